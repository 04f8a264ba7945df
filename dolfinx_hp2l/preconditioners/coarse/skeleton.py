"""The coarse level that has all dofs of the skeleton, so that a solve on it needs no smoother."""

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from dolfinx_hp2l.errors import raised_on_all_ranks
from dolfinx_hp2l.kernels.graph import Indices
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.kernels.skeleton import block_rows
from dolfinx_hp2l.operators.block_operator import BlockOperator
from dolfinx_hp2l.operators.conversion import aij_matrix
from dolfinx_hp2l.preconditioners.coarse.null_spaces import modes_at_vertices
from dolfinx_hp2l.preconditioners.coarse.ordering import entity_blocks
from dolfinx_hp2l.preconditioners.parts import Level
from dolfinx_hp2l.preconditioners.recipe import SpaceKind


class Skeleton:
    """A `Transfer` that changes nothing. The operator must have copies."""

    def __init__(self, operator: BlockOperator, kind: SpaceKind, pinned: Indices) -> None:
        """`pinned` are owned rows that become Dirichlet rows."""
        self.kind, self._operator, self._pinned = kind, operator, pinned
        layout, owned = operator.layout, operator.layout.owned_rows
        counts = layout.comm.allgather(int(owned.stop - owned.start))
        self._shape = counts[layout.comm.rank], sum(counts)
        shift = sum(counts[: layout.comm.rank]) - int(owned.start)
        self._numbers = np.arange(shift, shift + len(layout.block_of), dtype=np.int32)
        layout.halo.update_ghosts(self._numbers)
        self._matrix = PETSc.Mat()

    def fits(self, pinned: Indices) -> bool:
        """Whether this rank's part still suits the operator, with these rows pinned."""
        return np.array_equal(pinned, self._pinned)

    def level(self, near_null_space: PETSc.NullSpace) -> Level:
        """The skeleton's matrix for the operator's present values."""
        layout, A = self._operator.layout, self._operator.A
        blocks, magnitudes = layout.owned_skeleton, self._operator.facts.magnitudes
        self._matrix.destroy()
        with raised_on_all_ranks(layout.comm):
            first = layout.first_skeleton
            rows = block_rows(A, first, first + len(blocks), self._numbers)
        pins = np.concatenate(layout.comm.allgather(self._numbers[self._pinned]))
        if len(pins):
            rows.values[np.isin(rows.columns, pins)] = 0
        for row in self._pinned:
            own = slice(*rows.starts[row - layout.owned_rows.start :][:2])
            rows.values[own] = magnitudes[row] * (rows.columns[own] == self._numbers[row])
        matrix = csr_array(rows[::-1], shape=self._shape)
        matrix.has_sorted_indices = layout.comm.size == 1
        sizes, linear = np.diff(A.offsets)[blocks], layout.space.is_linear
        block_size = layout.space.num_components if linear else 1
        self._matrix = aij_matrix(layout.comm, matrix, self._shape[0], block_size)

        def modes() -> Values:
            vertex_rows, found = modes_at_vertices(layout, near_null_space)
            whole = np.zeros((len(magnitudes), found.shape[1]), dtype=found.dtype)
            whole[vertex_rows] = found
            whole[self._pinned] = whole[self._operator.facts.isolated] = 0
            return whole[layout.owned_rows]

        return Level(
            lambda: self._matrix,
            magnitudes[layout.owned_rows],
            A.symmetric,
            lambda: entity_blocks(layout, blocks, self._numbers[A.offsets[:-1]], sizes),
            modes,
        )

    def restrict(self, r: Values) -> Values:
        """The load of the level."""
        if len(self._pinned):
            r = r.copy()
            r[self._pinned - self._operator.layout.owned_rows.start] = 0
        return r

    @property
    def nbytes(self) -> int:
        """The memory held on this rank."""
        entries = self._matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]
        return int(entries) * (self._operator.A.upper.itemsize + 4) + self._numbers.nbytes

    def view(self, viewer: PETSc.Viewer) -> None:
        """Give its size."""
        viewer.printfASCII(f"coarse space: {self.kind}, {self._shape[1]} unknowns\n")

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._matrix.destroy()
