"""A direct solver for small definite matrices: LAPACK's band Cholesky, whole on every rank.

At such sizes a sparse solver spends its time on analysis and, in parallel, on messages.
"""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy.linalg import get_lapack_funcs

from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.kernels.graph import starts_from
from dolfinx_hp2l.parallel.routing import Array

# Beyond this many rows, or rows times the square of the bandwidth, MUMPS is faster.
_MOST_ROWS = 12_000
_MOST_WORK = 2.5e8


def _gathered(comm: MPI.Comm, values: Array, counts: Array | None = None) -> Array:
    if comm.size == 1:
        return values
    counts = np.array(comm.allgather(len(values))) if counts is None else counts
    whole = np.empty(counts.sum(), dtype=values.dtype)
    comm.Allgatherv(values, [whole, counts])
    return whole


def _narrow_order(lengths: Array, columns: Array) -> Array:
    """The rows in the reverse Cuthill-McKee order."""
    csr = (starts_from(lengths, PETSc.IntType), columns, np.ones(len(columns), PETSc.ScalarType))
    graph = PETSc.Mat().createAIJ(len(lengths), csr=csr, comm=PETSc.COMM_SELF)
    orders = graph.getOrdering(PETSc.Mat.OrderingType.RCM)
    order = orders[0].getIndices()
    for made in (graph, *orders):
        made.destroy()
    return order


class BandCholesky:
    """The Python context of a PC for matrices with one pattern of nonzeros. All is collective.

    Attributes:
        pays: Whether the matrix is small enough. If not, the object is of no further use.
        failed: Whether the last matrix was not positive definite.
    """

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._comm = comm = matrix.comm.tompi4py()
        self.pays, self.failed = 0 < matrix.getSize()[0] <= _MOST_ROWS, False
        if not self.pays:
            return
        self._counts = np.diff(matrix.getOwnershipRanges())
        self._owned = slice(*matrix.getOwnershipRange())
        starts, columns, _ = matrix.getValuesCSR()
        lengths = _gathered(comm, np.diff(starts), self._counts)
        columns = _gathered(comm, columns)
        order = _narrow_order(lengths, columns)
        # Rows with only their diagonal entry, as on a Dirichlet boundary, would lengthen the band.
        self._coupled, self._lone = order[lengths[order] > 1], np.flatnonzero(lengths == 1)
        self._lone_entries = starts_from(lengths)[self._lone]
        position = np.full(len(order), -1)
        position[self._coupled] = np.arange(len(self._coupled))
        rows, columns = np.repeat(position, lengths), position[columns]
        entries = np.flatnonzero((rows >= columns) & (columns >= 0))
        depths, columns = (rows - columns)[entries], columns[entries]
        self._shape = (int(depths.max(initial=0)) + 1, len(self._coupled))
        self.pays = self._shape[0] ** 2 * self._shape[1] <= _MOST_WORK and self._shape[1] > 0
        if not self.pays:
            return
        self._entries, self._places = entries, depths + self._shape[0] * columns
        self._band = self._diagonal = np.empty(0, dtype=PETSc.ScalarType)
        self._factorise, self._solve = get_lapack_funcs(("pbtrf", "pbtrs"), [self._band])

    def setUp(self, pc: PETSc.PC) -> None:
        """Factorise the present values."""
        values = _gathered(self._comm, pc.getOperators()[1].getValuesCSR()[2])
        self._diagonal = values[self._lone_entries]
        band = np.zeros(np.prod(self._shape), dtype=values.dtype)
        band[self._places] = values[self._entries]
        self._band, info = self._factorise(band.reshape(self._shape, order="F"), 1, overwrite_ab=1)
        self.failed = on_any_rank(self._comm, info != 0 or not (self._diagonal.real > 0).all())

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """`x = A^-1 b`."""
        whole = _gathered(self._comm, b.array_r.copy(), self._counts)
        whole[self._lone] /= self._diagonal
        whole[self._coupled] = self._solve(self._band, whole[self._coupled], 1, overwrite_b=1)[0]
        x.array_w[:] = whole[self._owned]

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Give the size of the band."""
        depth, rows = self._shape
        viewer.printfASCII(
            f"band Cholesky on every rank: {rows} rows, half bandwidth {depth - 1}\n"
        )

    @property
    def nbytes(self) -> int:
        """The memory held on this rank."""
        return sum(array.nbytes for array in vars(self).values() if isinstance(array, np.ndarray))
