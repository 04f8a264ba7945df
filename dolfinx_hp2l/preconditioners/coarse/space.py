"""The hierarchical coarse space: its prolongation and its Galerkin matrix."""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from dolfinx_hp2l.kernels.compiled import kernel
from dolfinx_hp2l.kernels.galerkin import Half, allocate_half, compute_half
from dolfinx_hp2l.kernels.graph import Indices, starts_from
from dolfinx_hp2l.kernels.matrix import Values, subtract_product
from dolfinx_hp2l.kernels.simd import advanced
from dolfinx_hp2l.kernels.sparse import Sparse, add_product, add_transposed_product, transpose_rows
from dolfinx_hp2l.operators.block_operator import BlockOperator
from dolfinx_hp2l.operators.layout import Layout
from dolfinx_hp2l.parallel.routing import Array
from dolfinx_hp2l.preconditioners.coarse.matrix import matrix_for, set_sum

# The highest dimension of the entities that have a coarse function.
TOP_DIMS = {"linear": 0, "quadratic": 1, "bubbles": 2}
# In place of such a dimension: the coarse space is that of all kept dofs.
ALL_DOFS = 4


def _reference_values(layout: Layout) -> NDArray[np.float64]:
    """`[kind, i, j]` is the coefficient at node i of the function of entity j of the closure."""
    entities = layout.space.entities
    most = max(len(entity.nodes) for entity in entities)
    table = np.zeros((len(entities), most, layout.closures.shape[1]))
    for kind, entity in enumerate(entities):
        table[kind, : len(entity.nodes), : len(entity.closure)] = entity.values
    return table


class CoarseSpace:
    """One function for each component on each kept block up to a dimension. All is collective.

    Functions are zero on isolated rows. One that vanishes on its own block, or is pinned, is left
    out, and the matrix has only a diagonal entry for it, so that nodes keep all their components.

    Attributes:
        blocks: The owned blocks that have functions, in the order of the coarse nodes.
        matrix: The Galerkin matrix, once `update` has run.
        used: Whether each owned function is in use.
        magnitudes: For each owned function, the scale of the round-off in its row of `matrix`.
        P: The prolongation to the local rows.
    """

    def __init__(
        self, operator: BlockOperator, top_dim: int, pinned: Array, outer: bool = False
    ) -> None:
        """`pinned` are owned rows, of vertex blocks, whose functions are left out.

        If `outer`, it serves `BlockSweeps` by `restrict_outer` and `prolong_outer`. Otherwise it
        serves a `Smoother` by `residual` and `correct`.
        """
        self._outer = outer
        self._operator, layout = operator, operator.layout
        self.top_dim, self._isolated, self._pinned = top_dim, operator.facts.isolated, pinned
        components, comm = layout.space.components, layout.comm
        homes = layout.kept[layout.dims[layout.kept] <= top_dim]
        self.blocks = homes[layout.owners[homes] == comm.rank]
        sizes = np.full(len(layout.keys), components, dtype=np.int32)
        if top_dim == ALL_DOFS:
            sizes = np.diff(layout.offsets)
        starts = starts_from(sizes[homes])
        self._num_owned, size = int(starts[len(self.blocks)]), int(starts[-1])
        self._firsts = np.full(len(layout.keys), -1, dtype=np.int32)
        self._firsts[homes] = starts[:-1]
        self._halo = layout.halo_of(homes[len(self.blocks) :], self._firsts, sizes, size)
        self._indices = np.arange(size, dtype=PETSc.IntType) + sum(
            comm.allgather(self._num_owned)[: comm.rank]
        )
        self._halo.update_ghosts(self._indices)

        used = np.zeros(size, dtype=np.int32)
        self._first_row = int(layout.owned_rows.start)
        if top_dim == ALL_DOFS:
            used[:] = 1
        else:
            _find_free(homes, layout.offsets, components, self._isolated, used)
        blocks = layout.block_of[pinned]
        used[self._firsts[blocks] + pinned - layout.offsets[blocks]] = 0
        self._halo.update_ghosts(used)
        self.used = used[: self._num_owned] > 0

        self.P = self._selection(used) if top_dim == ALL_DOFS else self._prolongation(used)
        self._restriction = transpose_rows(self.P, layout.owned_rows, size)
        half = allocate_half(operator.A, layout.block_of, self.P, self._restriction)
        self._halves: list[Half] = [half] if operator.A.symmetric else [half, half.twin()]
        self._at_ghosts = operator.A.vector()
        self._local = np.zeros(size, dtype=PETSc.ScalarType)
        self.matrix: PETSc.Mat | None = None
        self.magnitudes = np.empty(0)

    def _selection(self, used: Indices) -> Sparse:
        counts = np.concatenate([np.zeros(self._first_row, dtype=np.int32), used])
        columns = np.flatnonzero(used).astype(np.int32)
        return Sparse(starts_from(counts), columns, np.ones(len(columns)))

    def _prolongation(self, used: Indices) -> Sparse:
        layout = self._operator.layout
        counts = np.zeros(len(layout.keys), dtype=np.int32)
        _count_functions(layout.kept, layout.closures, self._firsts, counts)
        most = int(counts.astype(np.int64) @ np.diff(layout.offsets))
        starts = np.zeros(len(layout.block_of) + 1, dtype=np.int32)
        P = Sparse(starts, np.empty(most, dtype=np.int32), np.empty(most))
        blocks = (layout.kept, layout.offsets, layout.closures, layout.kinds)
        functions = (_reference_values(layout), self._firsts, used, self._isolated)
        _fill_prolongation(*blocks, layout.space.components, *functions, P)
        return P

    def fits(self, top_dim: int, pinned: Array) -> bool:
        """Whether this rank's part still suits the operator."""
        return (
            top_dim == self.top_dim
            and np.array_equal(pinned, self._pinned)
            and np.array_equal(self._operator.facts.isolated, self._isolated)
        )

    def update(self) -> PETSc.Mat:
        """Compute the Galerkin matrix from the operator's present values."""
        layout, A, owned = self._operator.layout, self._operator.A, self._num_owned
        self._local[:] = 0
        magnitudes = self._operator.facts.magnitudes.astype(A.upper.dtype, copy=False)
        add_product(self._restriction, 1.0, magnitudes, self._local)
        self._halo.add_to_owners(self._local)
        self.magnitudes = np.abs(self._local[:owned])
        first_copy = layout.owned_rows.stop if self._operator.has_copies else len(A.diagonal)
        transfers = (layout.block_of, self.P, self._restriction)
        for side, half in zip((A, A.transposed()), self._halves, strict=False):
            compute_half(side, *transfers, half, first_copy, self._outer)
        typical = np.median(self.magnitudes[self.used]) if self.used.any() else 1.0
        self.magnitudes[~self.used] = typical
        size, unused = len(self._local), np.flatnonzero(~self.used).astype(np.int32)
        starts = starts_from(np.bincount(unused, minlength=size))
        parts = [
            self._halves[0].WP,
            transpose_rows(self._halves[-1].WP, slice(0, size), size),
            Sparse(starts, unused, np.full(len(unused), typical, PETSc.ScalarType)),
        ]
        if self.matrix is None:
            self.matrix = matrix_for(layout.comm, parts, self._halo, owned, layout.space.components)
        set_sum(self.matrix, parts, self._indices)
        return self.matrix

    def residual(self, x: Values, t: Values, coarse: Values, transposed: bool) -> None:
        """`coarse = P' (b - A x)`, given `t` = b - L x. Both have up-to-date ghosts."""
        rows, diagonal = self._operator.layout.owned_rows, self._operator.A.diagonal
        self._local[:] = 0
        _restrict(self.P, int(rows.start), int(rows.stop), diagonal, x, t, self._local)
        add_product(self._halves[-1 if transposed else 0].W, -1.0, x, self._local)
        self._halo.add_to_owners(self._local)
        coarse[:] = self._local[: self._num_owned]

    def correct(self, coarse: Values, x: Values, t: Values, transposed: bool) -> None:
        """`x += P coarse` on all kept rows, keeping `t` = b - L x."""
        layout, A = self._operator.layout, self._operator.A.transposed(transposed)
        self._local[: self._num_owned] = coarse
        self._halo.update_ghosts(self._local)
        first, end = int(layout.owned_rows.start), int(layout.owned_rows.stop)
        _prolong(self.P, first, end, A.diagonal, self._local, x, t, self._at_ghosts)
        add_transposed_product(self._halves[0 if transposed else -1].W, -1.0, self._local, t)
        if end < len(x):
            ghosts = layout.kept[len(layout.owned_kept) :]
            subtract_product(A, ghosts, self._at_ghosts, t, False, True)

    def restrict_outer(self, x: Values, coarse: Values) -> None:
        """`coarse = P' U x`, where U leaves out the diagonal blocks."""
        self._local[:] = 0
        add_product(self._halves[0].W, 1.0, x, self._local)
        self._halo.add_to_owners(self._local)
        coarse[:] = self._local[: self._num_owned]

    def prolong_outer(self, coarse: Values, t: Values) -> None:
        """`t += U' P coarse`, with what is due to other ranks in the ghosts of `t`."""
        self._local[: self._num_owned] = coarse
        self._halo.update_ghosts(self._local)
        add_transposed_product(self._halves[0].W, 1.0, self._local, t)

    @property
    def nbytes(self) -> int:
        """The memory held on this rank."""
        assert self.matrix is not None
        entries = int(self.matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_allocated"])
        matrix = entries * (self._local.itemsize + self._indices.itemsize)
        sparse = [self.P, self._restriction, *self._halves[0]]
        twins = sum(M.values.nbytes for half in self._halves[1:] for M in half)
        return matrix + sum(M.nbytes for M in sparse) + twins + self._firsts.nbytes

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._halo.destroy()
        if self.matrix is not None:
            self.matrix.destroy()


@kernel
def _restrict(
    P: Sparse, first: int, end: int, diagonal: Values, x: Values, t: Values, coarse: Values
) -> None:
    for row in range(first, end):
        value, k = t[row] - 0.5 * diagonal[row] * x[row], np.intp(P.starts[row])
        while k < P.starts[row + 1]:
            coarse[np.uint32(P.columns[np.uint64(k)])] += P.values[np.uint64(k)] * value
            k = advanced(k, 1)


@kernel
def _prolong(
    P: Sparse,
    first: int,
    end: int,
    diagonal: Values,
    coarse: Values,
    x: Values,
    t: Values,
    at_ghosts: Values,
) -> None:
    for row in range(first, len(x)):
        value, k = x.dtype.type(0), np.intp(P.starts[row])
        while k < P.starts[row + 1]:
            value += P.values[np.uint64(k)] * coarse[np.uint32(P.columns[np.uint64(k)])]
            k = advanced(k, 1)
        x[row] += value
        if row < end:
            t[row] += 0.5 * diagonal[row] * value
        else:
            at_ghosts[row] = value


@kernel
def _find_free(
    homes: Indices, offsets: Indices, components: int, isolated: NDArray[np.bool_], used: Indices
) -> None:
    for node in range(len(homes)):
        first = offsets[homes[node]]
        for row in range(first, offsets[homes[node] + 1]):
            if not isolated[row]:
                used[node * components + (row - first) % components] = 1


@kernel
def _count_functions(blocks: Indices, closures: Indices, firsts: Indices, counts: Indices) -> None:
    for block in blocks:
        for j in range(closures.shape[1]):
            counts[block] += closures[block, j] >= 0 and firsts[closures[block, j]] >= 0


@kernel
def _fill_prolongation(
    blocks: Indices,
    offsets: Indices,
    closures: Indices,
    kinds: Indices,
    components: int,
    values: NDArray[np.float64],
    firsts: Indices,
    used: Indices,
    isolated: NDArray[np.bool_],
    P: Sparse,
) -> None:
    end = 0
    for block in blocks:
        node = component = 0
        for row in range(offsets[block], offsets[block + 1]):
            for j in range(0 if isolated[row] else closures.shape[1]):
                other = closures[block, j]
                if other >= 0 and firsts[other] >= 0 and used[firsts[other] + component]:
                    P.columns[end] = firsts[other] + component
                    P.values[end] = values[kinds[block], node, j]
                    end += 1
            P.starts[row + 1] = end
            component += 1
            if component == components:
                node, component = node + 1, 0
