"""Compiler flags for the processor at hand."""

import functools
import hashlib
import platform

from mpi4py import MPI

import llvmlite.binding
from dolfinx import jit

from dolfinx_hp2l.compat.forms import Options

_FLAGS = "cffi_extra_compile_args"


@functools.cache
def processor() -> str | None:
    """A name for this processor's instruction set, if the C compiler is known to find it."""
    if platform.machine() != "x86_64":
        return None
    features = llvmlite.binding.get_host_cpu_features().flatten()
    return hashlib.sha1(features.encode()).hexdigest()[:12]


def flags_for(comm: MPI.Comm, name: str | None) -> list[str] | None:
    """Native flags, if all ranks have the processor of this name. Collective.

    One rank compiles for all. The flags hold the name, so a shared cache gives no other its code.
    """
    if len(set(comm.allgather(name))) > 1 or name is None:
        return None
    return ["-O3", "-g0", "-march=native", f"-DHP2L_PROCESSOR_{name}"]


def with_native_flags(comm: MPI.Comm, options: Options | None) -> Options:
    """JIT options with native flags, unless the user has chosen flags. Collective."""
    options, flags = dict(options or {}), flags_for(comm, processor())
    default = jit.get_options(options)[_FLAGS] == jit.DOLFINX_DEFAULT_JIT_OPTIONS[_FLAGS][0]
    return {_FLAGS: flags, **options} if flags and default else options
