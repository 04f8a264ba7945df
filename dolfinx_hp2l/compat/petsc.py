"""Calls into PETSc's C library that petsc4py does not wrap."""

import ctypes
import functools
import itertools
import os
import sys
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple, TypeVar

import numpy as np
from dolfinx.fem.petsc import get_petsc_lib
from numpy.typing import NDArray
from petsc4py import PETSc

Scalar = TypeVar("Scalar", bound=np.generic)


@functools.cache
def _petsc_library() -> ctypes.CDLL:
    return ctypes.CDLL(str(get_petsc_lib()))


class SparsePart(NamedTuple):
    """A rank's rows of a matrix, in its own columns or in the `global_columns` of other ranks.

    Parts with the same `pattern` have the same nonzeros.
    """

    starts: NDArray[np.integer]
    columns: NDArray[np.integer]
    values: NDArray[np.inexact]
    global_columns: NDArray[np.integer] | None
    pattern: tuple[int, ...]


def _view(address: ctypes.c_void_p, size: int, dtype: type[Scalar]) -> NDArray[Scalar]:
    if size == 0 or not address.value:
        return np.zeros(size, dtype=dtype)
    memory = (ctypes.c_char * (int(size) * np.dtype(dtype).itemsize)).from_address(address.value)
    return np.frombuffer(memory, dtype=dtype)


def _call(name: str, *arguments: object) -> None:
    if code := getattr(_petsc_library(), name)(*arguments):
        raise PETSc.Error(code)


@contextmanager
def sparse_parts(matrix: PETSc.Mat) -> Iterator[list[SparsePart]]:
    """PETSc's own arrays of an assembled matrix, to be read inside the body only. Collective."""
    index, pointer, by_reference = (
        np.ctypeslib.as_ctypes_type(PETSc.IntType),
        ctypes.c_void_p,
        ctypes.byref,
    )
    with ExitStack() as stack:
        if matrix.getType() not in ("seqaij", "mpiaij"):
            matrix = matrix.convert("aij", PETSc.Mat())
            stack.callback(matrix.destroy)
        handles, column_map = [pointer(matrix.handle)], pointer()
        parts: list[SparsePart] = []
        if matrix.getType() == "mpiaij":
            whole, handles = handles[0], [pointer(), pointer()]
            _call("MatMPIAIJGetSeqAIJ", whole, *map(by_reference, [*handles, column_map]))
        for handle in handles:
            rows, width, done = index(), index(), ctypes.c_int()
            starts, columns, values = pointer(), pointer(), pointer()
            structure = (handle, index(0), 0, 0, *map(by_reference, (rows, starts, columns, done)))
            _call("MatGetRowIJ", *structure)
            stack.callback(_call, "MatRestoreRowIJ", *structure)
            _call("MatSeqAIJGetArrayRead", handle, by_reference(values))
            stack.callback(_call, "MatSeqAIJRestoreArrayRead", handle, by_reference(values))
            _call("MatGetSize", handle, None, by_reference(width))
            identity, state = ctypes.c_int64(), ctypes.c_int64()
            _call("PetscObjectGetId", handle, by_reference(identity))
            _call("MatGetNonzeroState", handle, by_reference(state))
            row_starts = _view(starts, rows.value + 1, PETSc.IntType)
            parts.append(
                SparsePart(
                    row_starts,
                    _view(columns, row_starts[-1], PETSc.IntType),
                    _view(values, row_starts[-1], PETSc.ScalarType),
                    _view(column_map, width.value, PETSc.IntType) if parts else None,
                    (identity.value, state.value, columns.value or 0, int(row_starts[-1])),
                )
            )
        yield parts


def reuses_preconditioner(pc: PETSc.PC) -> bool:
    """Whether `setReusePreconditioner` is in force."""
    flag = ctypes.c_int(0)
    _call("PCGetReusePreconditioner", ctypes.c_void_p(pc.handle), ctypes.byref(flag))
    return bool(flag.value)


def unlock(vector: PETSc.Vec) -> None:
    """Undo the lock that PETSc leaves on a right-hand side when a solve raises."""
    handle, locks = ctypes.c_void_p(vector.handle), ctypes.c_int64(0)
    _call("VecLockGet", handle, ctypes.byref(locks))
    if locks.value > 0:
        _call("VecLockReadPop", handle)


def stop_diagonal_scaling(ksp: PETSc.KSP) -> None:
    """Undo `ksp_diagonal_scale`, in the versions of PETSc that have it."""
    if hasattr(_petsc_library(), "KSPSetDiagonalScale"):
        _call("KSPSetDiagonalScale", ctypes.c_void_p(ksp.handle), 0)


def close_solve(pc: PETSc.PC, ksp: PETSc.KSP) -> None:
    """Tell a preconditioner that a solve has ended. PETSc allows it only two open ones."""
    _call("PCPostSolve", ctypes.c_void_p(pc.handle), ctypes.c_void_p(ksp.handle))


def set_supported_norms(ksp: PETSc.KSP, norms: list[int]) -> None:
    """Let a Python KSP take these norms, the first by default, and only left preconditioning."""
    # petsc4py does not wrap this call. Priority 0 withdraws a pair of norm and side.
    declare = _petsc_library().KSPSetSupportedNorm
    declare.argtypes = [ctypes.c_void_p, ctypes.c_int, ctypes.c_int, ctypes.c_int64]
    for place, norm in enumerate(norms):
        for side, priority in enumerate([len(norms) - place, 0, 0]):
            declare(ksp.handle, norm, side, priority)


@functools.cache
def has_package(name: str) -> bool:
    """Whether PETSc was built with this library."""
    return bool(PETSc.Sys.hasExternalPackage(name))


def given_at_start(name: str, value: str | None) -> bool:
    """Whether an option has this value on the command line or in `PETSC_OPTIONS`."""
    words = [*sys.argv, *os.environ.get("PETSC_OPTIONS", "").split()]
    return (f"-{name}", value or "") in itertools.pairwise(words)


def inactive_set_reader(snes: PETSc.SNES) -> Callable[[], NDArray[np.int32] | None]:
    """Gives the global rows on which an active-set method solves, while the SNES is solving."""
    # A reference from its own preconditioner would keep the SNES alive for ever.
    reference = weakref.ref(snes)

    def read() -> NDArray[np.int32] | None:
        solver = reference()
        if solver is None or solver.getType() != PETSc.SNES.Type.VINEWTONRSLS:
            return None
        return solver.getVIInactiveSet().getIndices()

    return read
