"""PETSc's matrices and preconditioners as functions of arrays. All is collective."""

from collections.abc import Mapping

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from dolfinx_hp2l.compat.petsc import sparse_parts
from dolfinx_hp2l.kernels.compiled import kernel
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.operators.actions import Action, Owner
from dolfinx_hp2l.parallel.routing import Array, fetch
from dolfinx_hp2l.preconditioners.options import scoped_options

Reals = NDArray[np.float64]


def dot(comm: MPI.Comm, x: Array, y: Array) -> complex:
    """The sum of the products, with no conjugate."""
    return comm.allreduce(x @ y)


def random_signs(comm: MPI.Comm, size: int) -> Reals:
    """The same at every call."""
    return np.random.default_rng(comm.rank).integers(0, 2, size) * 2.0 - 1


def numbering(comm: MPI.Intracomm, size: int, rows: Array) -> NDArray[np.int64]:
    """For each of `size` local rows its global number in the submatrix of `rows`, or -1."""
    numbers = np.full(size, -1, dtype=np.int64)
    numbers[rows] = np.arange(len(rows)) + (comm.exscan(len(rows)) or 0)
    return numbers


def index_set(matrix: PETSc.Mat, rows: Array) -> PETSc.IS:
    """Some local rows of a matrix."""
    first = matrix.getOwnershipRange()[0]
    return PETSc.IS().createGeneral(rows.astype(PETSc.IntType) + first, matrix.comm)


def submatrix(
    matrix: PETSc.Mat, rows: Array, columns: Array, old: PETSc.Mat | None = None
) -> PETSc.Mat:
    """A block of a square matrix, in the place of an `old` one with the same nonzeros."""
    with Owner() as owner:
        sets = [owner.own(index_set(matrix, each)) for each in (rows, columns)]
        return matrix.createSubMatrix(*sets, old)


def _vector(matrix: PETSc.Mat, values: Array) -> PETSc.Vec:
    return PETSc.Vec().createWithArray(np.array(values, PETSc.ScalarType), comm=matrix.comm)


def scale(matrix: PETSc.Mat, left: Array | None, right: Array | None) -> None:
    """Multiply the rows and the columns."""
    with Owner() as owner:
        sides = [None if s is None else owner.own(_vector(matrix, s)) for s in (left, right)]
        matrix.diagonalScale(*sides)


def add_diagonal(matrix: PETSc.Mat, values: Array) -> None:
    """Add to the diagonal, which need not be among the nonzeros."""
    size, first = len(values), matrix.getOwnershipRange()[0]
    places = np.arange(size + 1, dtype=PETSc.IntType)
    csr = (places, places[:-1] + first, values.astype(PETSc.ScalarType))
    addition = PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.comm)
    with sparse_parts(matrix) as parts:
        complete = _has_diagonal(parts[0].starts, parts[0].columns)
    complete = matrix.comm.tompi4py().allreduce(complete, MPI.LAND)
    structure = PETSc.Mat.Structure
    matrix.axpy(1, addition, structure.SUBSET if complete else structure.DIFFERENT)
    addition.destroy()


@kernel
def _has_diagonal(starts: NDArray[np.integer], columns: NDArray[np.integer]) -> bool:
    for row in range(len(starts) - 1):
        k = starts[row]
        while k < starts[row + 1] and columns[k] != row:
            k += 1
        if k == starts[row + 1]:
            return False
    return True


def diagonal_of(matrix: PETSc.Mat) -> Values:
    """The owned diagonal entries."""
    with Owner() as owner:
        return owner.own(matrix.getDiagonal()).array_r.copy()


def square_sums(matrix: PETSc.Mat, weights: Reals, diagonal: bool = True) -> Reals:
    """The sum over j of `|a_ij|^2 weights_j` for each owned row i, with or without j = i."""
    sums = np.zeros(len(weights))
    with sparse_parts(matrix) as parts:
        for starts, columns, values, others, _ in parts:
            at = weights if others is None else fetch(matrix.comm.tompi4py(), weights, others)
            _add_square_sums(starts, columns, values, at, diagonal or others is not None, sums)
    return sums


@kernel
def _add_square_sums(
    starts: NDArray[np.integer],
    columns: NDArray[np.integer],
    values: Values,
    weights: Reals,
    diagonal: bool,
    sums: Reals,
) -> None:
    for row in range(len(sums)):
        total = 0.0
        for k in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            if diagonal or columns[k] != row:
                square = values[k].real ** 2 + values[k].imag ** 2
                total += square * weights[np.uint64(columns[k])]
        sums[row] += total


def configure(pc: PETSc.PC, defaults: Mapping[str, str]) -> None:
    """Set up one of PETSc's preconditioners. Options that are in the database win."""
    prefix = pc.getOptionsPrefix()
    with scoped_options(prefix, {**defaults, **PETSc.Options(prefix).getAll()}):
        pc.setFromOptions()
        pc.setUp()
        pc.setUpOnBlocks()


def new_pc(matrix: PETSc.Mat, prefix: str) -> PETSc.PC:
    """A preconditioner with no type yet."""
    pc = PETSc.PC().create(matrix.comm)
    pc.setOptionsPrefix(prefix)
    pc.setOperators(matrix)
    return pc


class ShellPC:
    """A function as the Python context of a PETSc preconditioner."""

    def __init__(self, action: Action, description: str) -> None:
        self._action, self._description = action, description

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """`x = B b`."""
        x.array_w[:] = self._action(b.array_r)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Say what it is."""
        viewer.printfASCII(f"{self._description}\n")
