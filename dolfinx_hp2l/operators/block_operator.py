"""A distributed matrix in block storage, with its cell blocks eliminated where they can be."""

from typing import Protocol, runtime_checkable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.kernels import condensation
from dolfinx_hp2l.kernels.loading import Survey
from dolfinx_hp2l.kernels.matrix import (
    BlockMatrix,
    Values,
    subtract_product,
    zero_matrix,
)
from dolfinx_hp2l.kernels.simd import with_slack
from dolfinx_hp2l.kernels.sparse import gather, scatter
from dolfinx_hp2l.kernels.tiles import tiling_for
from dolfinx_hp2l.operators.couplings import (
    SharedPairs,
    ghost_cell_pairs,
    interface_pairs,
    matrix_couplings,
    skeleton_pairs,
)
from dolfinx_hp2l.operators.facts import MatrixFacts, judge, probe_vector
from dolfinx_hp2l.operators.layout import Layout
from dolfinx_hp2l.operators.sparse_source import SparseSource
from dolfinx_hp2l.parallel.routing import Array
from dolfinx_hp2l.spaces.decomposition import Decomposition

# A matrix that leaves more of its cells' entries out, and has others, is not from the space.
_LEAST_COVERAGE = 0.8


@runtime_checkable
class ElementSource(Protocol):
    """The Python context of a matrix that is given by its element matrices."""

    def add_to(self, operator: "BlockOperator", survey: Survey) -> None:
        """Add this rank's element matrices to the operator's local matrix. Collective."""


def element_source(matrix: PETSc.Mat) -> ElementSource | None:
    """The context of a matrix that is given by its element matrices."""
    context = matrix.getPythonContext() if matrix.getType() == "python" else None
    return context if isinstance(context, ElementSource) else None


class BlockOperator:
    """A PETSc matrix as a block matrix on each rank. All methods are collective.

    The *reduced* matrix is the part on the skeleton blocks: the Schur complement if cell blocks are
    eliminated, else the whole matrix. Local vectors come from `A.vector()`.

    Attributes:
        layout: The blocks. `load` replaces it if the matrix does not fit or cannot be condensed.
        A: The local matrix, once `load` and `share` have run.
        tiling: How kernels best take its panels.
        has_copies: Whether other ranks have copies of its entries off the diagonal.
        facts: What the matrix turned out to be, by local row.
        positive: Whether all pivots of the elimination were positive.
    """

    def __init__(
        self, comm: MPI.Comm, space: Decomposition, eliminate: bool, any_pattern: bool = False
    ) -> None:
        """`any_pattern` admits matrices that have nothing to do with the cells of `space`."""
        self._comm, self._space, self._any_pattern = comm, space, any_pattern
        self.layout: Layout
        self.facts: MatrixFacts
        self.positive = True
        self.tiling = tiling_for(space.components)
        self.has_copies = self._summed = False
        self._arrange(eliminate, None, True)

    def _arrange(self, eliminate: bool, couplings: Array | None, symmetric: bool) -> None:
        if hasattr(self, "layout"):
            self.layout.destroy()
        self._eliminating, self._couplings = eliminate, couplings
        self.layout = Layout(self._comm, self._space, eliminate, couplings)
        self.A: BlockMatrix = zero_matrix(
            self.layout.offsets, self.layout.graph, PETSc.ScalarType, symmetric
        )
        self._scratch, self._x, self._blank = self.A.scratch.copy(), self.A.vector(), True
        self._pairs: dict[bool, SharedPairs] = {}
        self._probe = self.A.vector()
        self._probe[:] = probe_vector(len(self._probe), self._comm.rank)
        self.layout.halo.update_ghosts(self._probe)
        self._source = SparseSource(self.layout)
        self._updates = condensation.plan_updates(self.A, self.layout.num_eliminated)

    @property
    def condensed(self) -> bool:
        """Whether cell blocks are eliminated."""
        return self._eliminating

    def load(self, matrix: PETSc.Mat) -> None:
        """Take the values of a matrix, and eliminate. What it learns of the matrix it keeps."""
        while not self._try_loading(matrix):
            pass

    def drop_plans(self) -> None:
        """Free what only makes the next `load` faster."""
        self._source = SparseSource(self.layout)

    def _clear(self, owned_too: bool) -> None:
        layout, A = self.layout, self.A
        first_ghost = layout.first_skeleton + len(layout.owned_skeleton)
        A.diagonal[:] = A.upper[0 if owned_too else A.panel_starts[first_ghost] :] = 0
        if not A.symmetric:
            A.lower[:] = 0

    def _try_loading(self, matrix: PETSc.Mat) -> bool:
        layout, A = self.layout, self.A
        elements = element_source(matrix)
        if not self._blank:
            self._clear(owned_too=elements is not None)
        self._blank = False
        self._x[:] = 0
        survey = Survey(self._probe, self._x, A.vector(), np.zeros(len(A.diagonal)))
        if elements is not None:
            elements.add_to(self, survey)
        elif not self._copy_rows(matrix, survey):
            couplings = matrix_couplings(self._comm, self._space, matrix)
            self._arrange(False, couplings, A.symmetric)
            return False
        diagonal = A.diagonal.copy() if self._comm.size > 1 else A.diagonal
        for sums in (*survey[1:], diagonal):
            layout.halo.sum(sums)
        owned = survey._replace(probe=self._probe * (layout.matrix_rows >= 0))
        self.facts = judge(self._comm, owned, diagonal)
        if A.symmetric and not self.facts.symmetric:
            self.A = A._replace(lower=with_slack(len(A.upper), A.upper.dtype))
            self._pairs.clear()
            return False

        if self._eliminating and self._comm.size > 1 and not A.symmetric and elements is None:
            ghost_cell_pairs(layout, A).add_to_owners(A)
        outcome = condensation.eliminate(A, self._updates, self.facts.magnitudes)
        outcome = self._comm.allreduce(outcome, MPI.MAX)
        if outcome == condensation.UNSTABLE:
            self._arrange(False, self._couplings, A.symmetric)
            return False
        self.positive = outcome == condensation.POSITIVE
        layout.halo.sum(A.diagonal)
        self.has_copies = self._summed = False
        return True

    def share(self, copies: bool) -> None:
        """After `load`, sum the dense blocks to which several ranks have added.

        With `copies` every rank gets all those of its skeleton blocks, as patches need. Without,
        which is for a condensed matrix, each is only with the block of the lower level.
        """
        if self._comm.size == 1 or (self._summed and copies == self.has_copies):
            return
        assert not self.has_copies, "Only another load can take the copies back."
        if copies not in self._pairs:
            self._pairs[copies] = (skeleton_pairs if copies else interface_pairs)(
                self.layout, self.A
            )
        if copies:
            self._pairs[copies].sum(self.A)
        else:
            self._pairs[copies].move_to_owners(self.A)
        self.has_copies, self._summed = copies, True

    def _copy_rows(self, matrix: PETSc.Mat, survey: Survey) -> bool:
        """Whether every nonzero found a place."""
        layout, A = self.layout, self.A
        if not on_any_rank(self._comm, self._source.load(matrix, A, survey)):
            return True
        owned = layout.owners == self._comm.rank
        room = np.diff(A.offsets)[owned] @ A.widths[owned].astype(np.int64)
        placed, room = self._comm.allreduce(np.array([self._source.placed, room]))
        if placed < _LEAST_COVERAGE * room and self._couplings is None and not self._any_pattern:
            raise ValueError(
                "The matrix does not come from the attached space: its size is right, but its "
                "nonzeros are not those of the space's cells. Attach the space on which the "
                "matrix was assembled; for a field of a mixed space W that is W.sub(i)."
            )
        return False

    def condense(self, b: Values, transposed: bool) -> Values:
        """The local vector whose owned skeleton rows are the reduced load for PETSc's `b`."""
        load = self.A.vector()
        scatter(b, self.layout.places, load)
        if self._eliminating:
            A = self.A.transposed(transposed)
            condensation.condense(A, self.layout.num_eliminated, load, self._scratch)
            self.layout.halo.add_to_owners(load)
        return load

    def _spread(self, reduced: Values) -> Values:
        self._x[self.layout.owned_rows] = reduced
        self.layout.halo.update_ghosts(self._x)
        return self._x

    def expand(self, load: Values, reduced: Values, x: Values, transposed: bool) -> None:
        """Put into a PETSc vector's `x` the solution that completes that of the reduced system."""
        local = self._spread(reduced)
        if self._eliminating:
            A = self.A.transposed(transposed)
            condensation.expand(A, self.layout.num_eliminated, load, local, self._scratch)
        gather(local, self.layout.places, x)

    def multiply_reduced(self, x: Values, transposed: bool) -> Values:
        """The reduced matrix times `x`, on the owned skeleton rows."""
        layout, A, product = self.layout, self.A.transposed(transposed), self.A.vector()
        subtract_product(A, layout.owned_skeleton, self._spread(x), product, True, True)
        if not self.has_copies:
            layout.halo.add_to_owners(product)
        return np.negative(product[layout.owned_rows], out=product[layout.owned_rows])

    def multiply(self, x: Values, y: Values, transposed: bool) -> None:
        """`y = A x` for the values of PETSc vectors, through the factors."""
        layout, A, product = self.layout, self.A.transposed(transposed), self.A.vector()
        scatter(-x, layout.places, self._x)
        layout.halo.update_ghosts(self._x)
        condensation.subtract_eliminated(A, layout.num_eliminated, self._x, product, self._scratch)
        # With copies, what the skeleton blocks add to ghosts is added by their owners too.
        if self.has_copies:
            layout.halo.add_to_owners(product)
        subtract_product(A, layout.owned_skeleton, self._x, product, True, True)
        if not self.has_copies:
            layout.halo.add_to_owners(product)
        gather(product, layout.places, y)

    @property
    def nbytes(self) -> int:
        """The memory held on this rank."""
        facts = 2 * self.facts.magnitudes.nbytes + self.facts.isolated.nbytes
        plans = self._source.nbytes + self._updates.nbytes
        return self.A.nbytes + self.layout.nbytes + plans + facts + 2 * self._x.nbytes

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self.layout.destroy()
