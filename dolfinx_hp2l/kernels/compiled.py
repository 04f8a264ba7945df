"""How kernels are compiled."""

import contextlib
import functools
import os
import sys
from collections.abc import Callable, Iterator
from types import FunctionType
from typing import TypeVar, cast

import numba
from numba.core import event

from dolfinx_hp2l.kernels.cache import KernelCache

_Result = TypeVar("_Result")
_RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK", "SLURM_PROCID")

# Kernels get all their memory from the caller, so they need no reference counting, which would
# dominate on small blocks. NaN and infinity keep their meaning.
_OPTIONS = {
    "_nrt": False,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "arcp"},
    "no_cfunc_wrapper": True,
}

# The frame of a suspended generator has no caller. Finishing it would give it one again.
_suspended: list[Iterator[object]] = []


def _detached(compile_for: Callable[[object], object], signature: object) -> object:
    """Compile in a frame that does not lead back to the callers' frames.

    Numba leaves tracebacks in reference cycles. Through them the callers' meshes and PETSc objects
    would outlive their scope on only the ranks that compile, and their destructors are collective.
    """
    frame = (compile_for(each) for each in [signature])
    _suspended.append(frame)
    return next(frame)


def kernel(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Compile a function that Python calls, and keep it on disk. It cannot allocate arrays."""
    compiled = numba.njit(**_OPTIONS)(function)
    compiled.compile = functools.partial(_detached, compiled.compile)
    with contextlib.suppress(OSError):  # The package was installed without its sources.
        compiled._cache = KernelCache(cast(FunctionType, function))  # noqa: SLF001
    return compiled


def inlined(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Compile a function that only kernels call."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


class _CompileNotice(event.Listener):
    """Says once, on the first rank, why the program waits."""

    silent = any(os.environ.get(name, "0") != "0" for name in _RANK_VARIABLES)

    def on_start(self, started: event.Event) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if not self.silent and module.startswith("dolfinx_hp2l."):
            self.silent = True
            print(
                "dolfinx_hp2l: compiling kernels for this machine; later runs load them from disk.",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _CompileNotice())
