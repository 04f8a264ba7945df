"""Block Jacobi and block symmetric Gauss-Seidel over the levels of a hierarchical basis.

The matrix in that basis is never formed. Each level keeps only its own rows: their diagonal block,
their couplings to the nodal basis of the levels below, and their interpolation from there. All
levels work in place on one array, so a cycle costs the same however many levels share the rows.

Gauss-Seidel runs from the top level down and back. That has the spectrum of the opposite order,
which Bank's survey analyses, and solves on the lowest level once instead of twice.
"""

from collections.abc import Callable
from contextlib import ExitStack
from copy import copy

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse import csr_array, eye_array, kron, vstack

from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.operators.conversion import aij_matrix
from dolfinx_hp2l.operators.facts import MatrixFacts
from dolfinx_hp2l.parallel.routing import fetch
from dolfinx_hp2l.preconditioners.hierarchical.inner_iterations import InnerIteration
from dolfinx_hp2l.spaces.levels import Levels

_Magnitudes = NDArray[np.float64]


class _Ordering:
    """The owned dofs sorted by level, so that the levels up to any one come first.

    Attributes:
        dofs: The local row of the matrix at each place.
        ends: `ends[r, j]` is the number of dofs that rank r has on the levels up to j.
    """

    def __init__(self, comm: MPI.Comm, basis: Levels, isolated: NDArray[np.bool_]) -> None:
        self._rank, width = comm.rank, basis.components
        present = np.unique(np.concatenate(comm.allgather(np.unique(basis.levels))))
        levels = np.searchsorted(present, basis.levels)
        nodes = np.lexsort((basis.blocks, levels))
        dofs = (nodes[:, None] * width + np.arange(width)).ravel()
        self.dofs = dofs if basis.rows is None else basis.rows[dofs]
        isolated = isolated if basis.rows is None else isolated[basis.rows]
        self._blocks = np.repeat(basis.blocks[nodes], width)
        counts = np.bincount(levels, minlength=len(present))
        self.ends = np.array(comm.allgather(np.cumsum(counts) * width))

        # Dirichlet dofs neither take part in a coarser function nor have one of their own.
        rows = csr_array(kron(basis.interpolation, eye_array(width), format="csr"))[dofs]
        sources = np.column_stack([np.full(len(dofs), comm.rank), _inverse(dofs), isolated])
        columns, rows.indices[:] = np.unique(rows.indices, return_inverse=True)
        self._owners, self._places, fixed = fetch(comm, sources, columns.astype(np.int64)).T
        rows.data[(fixed[rows.indices] > 0) | isolated[dofs].repeat(np.diff(rows.indptr))] = 0
        rows.eliminate_zeros()
        self._interpolation = rows

    def span(self, level: int) -> slice:
        """The places of a level."""
        ends = self.ends[self._rank]
        return slice(int(ends[level - 1]) if level else 0, int(ends[level]))

    def block_sizes(self, level: int) -> NDArray[np.intp]:
        return np.unique(self._blocks[self.span(level)], return_counts=True)[1]

    def interpolation(self, level: int) -> csr_array:
        """The rows of a level, with the columns of the matrix on the levels below."""
        rows = self._interpolation[self.span(level)]
        firsts = np.cumsum([0, *self.ends[:, level - 1]])
        columns = firsts[self._owners[rows.indices]] + self._places[rows.indices]
        return csr_array((rows.data, columns, rows.indptr), shape=(rows.shape[0], firsts[-1]))

    def prolongation(self, level: int) -> csr_array:
        """The same, below the identity on the lower levels."""
        rows, first = self.interpolation(level), self.ends[: self._rank, level - 1].sum()
        identity = eye_array(self.span(level).start, rows.shape[1], k=first, format="csr")
        return csr_array(vstack([identity, rows], format="csr"))


class _Level:
    """The rows of one level above the lowest.

    Attributes:
        interpolation: From the levels below to this one.
        couplings: The rows of this level, then its columns transposed, in the nodal basis below.
        inner: The iteration for the diagonal block.
    """

    interpolation: PETSc.Mat
    couplings: tuple[PETSc.Mat, ...]
    inner: InnerIteration

    def __init__(self, comm: MPI.Comm, span: slice, r: Values, x: Values, own: Callable) -> None:
        def view(array: Values) -> PETSc.Vec:
            return own(PETSc.Vec().createWithArray(array, (len(array), None), comm=comm))

        self._r, self._x, self._w = r[span], x[span], np.zeros_like(x[span])
        self._r_here, self._x_here, self._w_here = view(self._r), view(self._x), view(self._w)
        self._r_below, self._x_below = view(r[: span.start]), view(x[: span.start])

    def descend(self, transposed: bool) -> None:
        """Iterate on this level, and add what remains of its residual to the levels below."""
        self.inner.start(self._r, self._w, transposed)
        self.interpolation.multTransposeAdd(self._r_here, self._r_below, self._r_below)
        if self.couplings:
            np.negative(self._w, out=self._x)
            columns = self.couplings[not transposed]
            columns.multTransposeAdd(self._x_here, self._r_below, self._r_below)

    def ascend(self, transposed: bool) -> None:
        """Complete the solution on this level from that below."""
        if self.couplings:
            self.couplings[transposed].mult(self._x_below, self._r_here)
            np.negative(self._r, out=self._r)
            self.inner.resume(self._r, self._w, transposed)
        self.interpolation.multAdd(self._x_below, self._w_here, self._x_here)


class Multilevel:
    """One cycle over the levels of a hierarchical basis. All methods are collective.

    Attributes:
        sizes: The number of dofs on each level that has any, from the lowest.
        num_values: The number of matrix entries, on all ranks, in the levels above the lowest.
        positive: Whether the matrix is Hermitian, and all that was factorised was definite.
        nbytes: The memory held on this rank.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        facts: MatrixFacts,
        basis: Levels,
        multiplicative: bool,
        make_inner: Callable[[PETSc.Mat, NDArray[np.intp], _Magnitudes], InnerIteration],
        make_lowest: Callable[[PETSc.Mat, _Magnitudes], InnerIteration],
    ) -> None:
        """Set up Gauss-Seidel if `multiplicative`, else Jacobi.

        The makers get a level's diagonal block and the scale of the round-off in its rows, and
        `make_inner` between them the sizes of its dense blocks.
        """
        comm = matrix.comm.tompi4py()
        ordering = _Ordering(comm, basis, facts.isolated)
        self.sizes = np.diff(ordering.ends.sum(axis=0), prepend=0).tolist()
        self._dofs = ordering.dofs if len(self.sizes) > 1 else np.arange(len(ordering.dofs))
        self._r, self._x = (np.zeros(len(self._dofs), dtype=PETSc.ScalarType) for _ in range(2))
        self._bottom, self._levels = ordering.span(0), []
        self.nbytes, entries = 3 * self._r.nbytes + self._dofs.nbytes, 0
        with ExitStack() as owned:

            def own(made: PETSc.Object) -> PETSc.Object:
                owned.callback(made.destroy)
                return made

            # `copy` takes a reference. The top matrix keeps the caller's order of rows; those
            # below are sorted by level.
            A, rows, magnitudes = own(copy(matrix)), self._dofs, facts.magnitudes
            for index in range(len(self.sizes) - 1, 0, -1):
                level = _Level(comm, ordering.span(index), self._r, self._x, own)
                below = ordering.span(index).start
                level.interpolation = own(aij_matrix(comm, ordering.interpolation(index), below))
                Q = own(aij_matrix(comm, ordering.prolongation(index)[_inverse(rows)], below))
                here = own(_index_set(A, rows[below:]))
                products = [own(A.matMult(Q))]
                if multiplicative and not facts.symmetric:
                    products.append(own(A.transposeMatMult(Q)))
                kept = [own(M.createSubMatrix(here)) for M in products if multiplicative]
                level.couplings = (*kept[:1], *kept[-1:])
                diagonal = own(A.createSubMatrix(here, here))
                sizes = ordering.block_sizes(index)
                level.inner = own(make_inner(diagonal, sizes, magnitudes[rows[below:]]))
                sparse = sum(map(_num_entries, (level.interpolation, *kept)))
                entries += sparse + _num_entries(diagonal)
                self.nbytes += sparse * (self._r.itemsize + 4) + level.inner.nbytes
                self._levels.append(level)
                coarser, magnitudes = own(Q.transposeMatMult(products[0])), _restrict(Q, magnitudes)
                for used in (A, Q, here, diagonal, *products):
                    used.destroy()
                A, rows = own(_detached(coarser)), np.arange(below)
            self._lowest = own(make_lowest(A, magnitudes))
            self._owned = owned.pop_all()
        self.nbytes += self._lowest.nbytes
        self.num_values = comm.allreduce(entries)
        iterations = [self._lowest, *(level.inner for level in self._levels)]
        self.positive = facts.hermitian and all(iteration.positive for iteration in iterations)

    def apply(self, b: Values, x: Values, transposed: bool) -> None:
        """Put the result of one cycle for the owned values `b` into `x`."""
        np.take(b, self._dofs, out=self._r, mode="wrap")
        for level in self._levels:
            level.descend(transposed)
        self._lowest.start(self._r[self._bottom], self._x[self._bottom], transposed)
        for level in reversed(self._levels):
            level.ascend(transposed)
        x[self._dofs] = self._x

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._owned.close()


def _inverse(permutation: NDArray[np.intp]) -> NDArray[np.intp]:
    inverse = np.empty_like(permutation)
    inverse[permutation] = np.arange(len(permutation))
    return inverse


def _index_set(matrix: PETSc.Mat, rows: NDArray[np.intp]) -> PETSc.IS:
    indices = (rows + matrix.getOwnershipRange()[0]).astype(PETSc.IntType)
    return PETSc.IS().createGeneral(indices, matrix.comm)


def _num_entries(matrix: PETSc.Mat) -> int:
    return int(matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"])


def _detached(product: PETSc.Mat) -> PETSc.Mat:
    """Swap a product for a copy, since PETSc keeps the factors of a product alive."""
    entries = product.copy()
    product.destroy()
    return entries


def _restrict(Q: PETSc.Mat, magnitudes: _Magnitudes) -> _Magnitudes:
    coarse, fine = Q.createVecs()
    fine.array_w[:] = magnitudes
    Q.multTranspose(fine, coarse)
    restricted = np.abs(coarse.array_r)
    coarse.destroy()
    fine.destroy()
    return restricted
