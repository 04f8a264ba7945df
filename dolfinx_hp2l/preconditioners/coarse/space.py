"""The hierarchical coarse space: its prolongation and its Galerkin matrix."""

import functools

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse import csr_array

from dolfinx_hp2l.errors import raised_on_all_ranks
from dolfinx_hp2l.kernels.compiled import kernel
from dolfinx_hp2l.kernels.galerkin import Half, allocate_half, compute_half
from dolfinx_hp2l.kernels.graph import Indices, check_index_range, starts_from
from dolfinx_hp2l.kernels.matrix import Values, subtract_product
from dolfinx_hp2l.kernels.simd import advanced
from dolfinx_hp2l.kernels.sparse import Sparse, transpose_rows
from dolfinx_hp2l.kernels.transfer import prolong, restrict
from dolfinx_hp2l.operators.block_operator import BlockOperator
from dolfinx_hp2l.operators.layout import Layout
from dolfinx_hp2l.preconditioners.coarse.matrix import matrix_for, set_sum
from dolfinx_hp2l.preconditioners.coarse.null_spaces import modes_at_vertices
from dolfinx_hp2l.preconditioners.coarse.ordering import entity_blocks
from dolfinx_hp2l.preconditioners.parts import Blocks, Level, Summands
from dolfinx_hp2l.preconditioners.recipe import SpaceKind
from dolfinx_hp2l.spaces.decomposition import Decomposition
from dolfinx_hp2l.spaces.hierarchical import ReferenceEntity

# The entries from which W outgrows the caches, and the ratio up to which rows are alike in size.
_LARGE_TRANSFER, _EVEN_ROWS = 300_000, 1e6


def _reference_tables(layout: Layout) -> tuple[NDArray[np.float64], Indices]:
    """By kind of block and row: the coefficients of its closure's functions, and its component."""
    entities, size = layout.space.entities, layout.space.components
    most = max(len(entity.nodes) for entity in entities)
    values = np.zeros((len(entities), most, layout.closures.shape[1]))
    fields = np.zeros((len(entities), most, 1), dtype=np.int32)
    for kind, entity in enumerate(entities):
        if count := len(entity.nodes):
            values[kind, :count, : len(entity.closure)] = entity.values
            fields[kind, :count, 0] = 0 if entity.fields is None else entity.fields
    components = (fields * size + np.arange(size)).astype(np.int32)
    return np.repeat(values, size, axis=1), components.reshape(len(entities), -1)


class CoarseSpace:
    """A `Transfer` to one function for each component on each skeleton block up to a dimension.

    Functions are zero on isolated rows. One that vanishes on its own block, or is pinned, is left
    out, and the matrix has only a diagonal entry for it, so that nodes keep all their components.

    Attributes:
        kind: The entities that have functions.
        blocks: The owned blocks that have functions, in the order of the coarse nodes.
        used: Whether each owned function is in use.
        P: The prolongation to the local rows.
    """

    def __init__(self, operator: BlockOperator, kind: SpaceKind, pinned: Indices) -> None:
        """`pinned` are owned rows, of vertex blocks, whose functions are left out."""
        self._operator, layout = operator, operator.layout
        self.kind, self._isolated, self._pinned = kind, operator.facts.isolated, pinned
        components, comm = layout.space.num_components, layout.comm
        homes = layout.skeleton[layout.dims[layout.skeleton] <= kind.top_dim]
        self.blocks = homes[layout.owners[homes] == comm.rank]
        sizes = np.full(len(layout.keys), components, dtype=np.int32)
        self._num_owned, size = len(self.blocks) * components, len(homes) * components
        self._firsts = np.full(len(layout.keys), -1, dtype=np.int32)
        self._firsts[homes] = np.arange(0, size, components)
        self._halo = layout.halo_of(homes[len(self.blocks) :], self._firsts, sizes, size)
        self._indices = np.arange(size, dtype=PETSc.IntType)
        self._indices += sum(comm.allgather(self._num_owned)[: comm.rank])
        self._halo.update_ghosts(self._indices)

        values, row_components = _reference_tables(layout)
        used = np.zeros(size, dtype=np.int32)
        _find_free(
            homes, layout.offsets, layout.kinds, row_components, self._firsts, self._isolated, used
        )
        blocks = layout.block_of[pinned]
        used[self._firsts[blocks] + pinned - layout.offsets[blocks]] = 0
        self._halo.update_ghosts(used)
        self.used = used[: self._num_owned] > 0

        with raised_on_all_ranks(comm):
            self.P = self._prolongation(values, row_components, used)
            self._restriction = transpose_rows(self.P, layout.owned_rows, size)
            half = allocate_half(
                operator.A, operator.tiling, layout.block_of, self.P, self._restriction
            )
        self._halves: list[Half] = [half] if operator.A.symmetric else [half, half.twin()]
        self._at_ghosts = operator.A.vector()
        self._local = np.zeros(size, dtype=PETSc.ScalarType)
        self._matrix = PETSc.Mat()

    def _prolongation(
        self, values: NDArray[np.float64], components: Indices, used: Indices
    ) -> Sparse:
        layout = self._operator.layout
        counts = np.zeros(len(layout.keys), dtype=np.int32)
        _count_functions(layout.skeleton, layout.closures, self._firsts, counts)
        most = int(counts.astype(np.int64) @ np.diff(layout.offsets))
        check_index_range(most)
        starts = np.zeros(len(layout.block_of) + 1, dtype=np.int32)
        P = Sparse(starts, np.empty(most, dtype=np.int32), np.empty(most))
        blocks = (layout.skeleton, layout.offsets, layout.closures, layout.kinds)
        _fill_prolongation(*blocks, components, values, self._firsts, used, self._isolated, P)
        return P

    def fits(self, pinned: Indices) -> bool:
        """Whether this rank's part still suits the operator, with these rows pinned."""
        same_pins = np.array_equal(pinned, self._pinned)
        return same_pins and np.array_equal(self._operator.facts.isolated, self._isolated)

    def update(self, outer: bool) -> None:
        """Follow the operator's values.

        If `outer`, it then offers `restrict_outer` and `prolong_outer`; else `residual` and
        `correct`.
        """
        layout, A = self._operator.layout, self._operator.A
        first_copy = layout.owned_rows.stop if self._operator.has_copies else len(A.diagonal)
        dtype = self._transfer_type() if outer else A.upper.dtype
        self._halves = [half.with_values(dtype) for half in self._halves]
        for side, half in zip(A.sides, self._halves, strict=True):
            compute_half(side, layout.block_of, self.P, self._restriction, half, first_copy, outer)

    def _transfer_type(self) -> np.dtype[np.inexact]:
        """Single precision for a large W, whose products are bound by memory.

        That changes a cycle only by its rounding error times the root of the condition number.
        """
        dtype, facts = self._operator.A.upper.dtype, self._operator.facts
        if len(self._halves[0].W.columns) < _LARGE_TRANSFER or dtype != np.float64:
            return dtype
        least, most = (
            facts.magnitudes.min(where=~facts.isolated, initial=np.inf),
            facts.magnitudes.max(where=~facts.isolated, initial=0),
        )
        even = least > 1e-25 and most < min(1e25, _EVEN_ROWS * least)
        return np.dtype(np.float32) if even else dtype

    def level(self, near_null_space: PETSc.NullSpace) -> Level:
        """The Galerkin matrix, after `update`."""
        layout, A, components = self._operator.layout, self._operator.A, self._components
        shape = len(self._local), len(A.diagonal)
        self._local[:] = csr_array(self._restriction[::-1], shape) @ self._operator.facts.magnitudes
        magnitudes = np.abs(self._summed())
        typical = np.median(magnitudes[self.used]) if self.used.any() else 1.0
        magnitudes[~self.used] = typical
        size, unused = len(self._local), np.flatnonzero(~self.used).astype(np.int32)
        starts = starts_from(np.bincount(unused, minlength=size))
        diagonal = Sparse(starts, unused, np.full(len(unused), typical / 2, PETSc.ScalarType))
        half = [self._halves[0].WP, diagonal]

        @functools.cache
        def assemble() -> PETSc.Mat:
            parts = [*half, transpose_rows(self._halves[-1].WP, slice(0, size), size), diagonal]
            if not self._matrix:
                self._matrix = matrix_for(
                    layout.comm, parts, self._halo, self._num_owned, components
                )
            set_sum(self._matrix, parts, self._indices)
            return self._matrix

        def modes() -> Values:
            at_vertices = modes_at_vertices(layout, near_null_space)[1]
            whole = np.zeros((len(self.used), at_vertices.shape[1]), dtype=PETSc.ScalarType)
            whole[np.repeat(layout.dims[self.blocks] == 0, components)] = at_vertices
            return whole * self.used[:, None]

        def blocks() -> Blocks:
            sizes = np.full(len(self.blocks), components, dtype=np.int32)
            return entity_blocks(layout, self.blocks, self._global_firsts(), sizes)

        summands = Summands(layout.comm, half, self._indices, components) if A.symmetric else None
        return Level(assemble, magnitudes, A.symmetric, blocks, modes, summands)

    @property
    def _components(self) -> int:
        return self._operator.layout.space.num_components

    def _global_firsts(self) -> Indices:
        """The first global function of each local block, or -1; and -1 for the block -1."""
        return np.append(self._indices, -1)[np.append(self._firsts, -1)]

    def decomposition(self) -> Decomposition:
        """The coarse functions as a space of their own, with a node on each of their blocks."""
        layout, space = self._operator.layout, self._operator.layout.space
        nodes = (self._global_firsts() // self._components).astype(np.int64)
        entities = []
        for dim, own, closure, *_ in space.entities:
            count = int(len(own) > 0 and dim <= self.kind.top_dim)
            values = np.eye(len(closure))[-1:][:count]
            entities.append(ReferenceEntity(dim, np.arange(count), closure, values))
        points = space.vertex_points
        if points is not None:
            vertices = layout.keys[self.blocks[layout.dims[self.blocks] == 0]]
            points = points[np.searchsorted(space.keys[space.dims == 0], vertices)]
        return Decomposition(
            tdim=space.tdim,
            components=self._components,
            node_ranges=np.cumsum([0, *layout.comm.allgather(len(self.blocks))]),
            keys=nodes[self.blocks],
            nodes=np.arange(len(self.blocks), dtype=np.int32),
            offsets=np.arange(len(self.blocks) + 1, dtype=np.int32),
            kinds=layout.kinds[self.blocks],
            closures=nodes[layout.closures[self.blocks]],
            entities=tuple(entities),
            cell_keys=nodes[layout.locate(space.cell_keys)],
            vertex_points=points,
        )

    def _summed(self) -> Values:
        self._halo.add_to_owners(self._local)
        return self._local[: self._num_owned]

    def _spread(self, coarse: Values) -> Values:
        self._local[: self._num_owned] = coarse
        self._halo.update_ghosts(self._local)
        return self._local

    def residual(self, x: Values, t: Values, transposed: bool) -> Values:
        """P' (b - A x), given `t` = b - L x. Both have up-to-date ghosts."""
        rows, diagonal = self._operator.layout.owned_rows, self._operator.A.diagonal
        self._local[:] = 0
        _restrict(self.P, int(rows.start), int(rows.stop), diagonal, x, t, self._local)
        restrict(self._halves[-1 if transposed else 0], -1.0, x, self._local)
        return self._summed()

    def correct(self, coarse: Values, x: Values, t: Values, transposed: bool) -> None:
        """`x += P coarse` on all skeleton rows, keeping `t` = b - L x."""
        layout, A = self._operator.layout, self._operator.A.transposed(transposed)
        local = self._spread(coarse)
        first, end = int(layout.owned_rows.start), int(layout.owned_rows.stop)
        _prolong(self.P, first, end, A.diagonal, local, x, t, self._at_ghosts)
        prolong(self._halves[0 if transposed else -1], -1.0, local, t)
        if end < len(x):
            ghosts = layout.skeleton[len(layout.owned_skeleton) :]
            subtract_product(A, ghosts, self._at_ghosts, t, False, True)

    def restrict_outer(self, x: Values, transposed: bool) -> Values:
        """P' U x, where U leaves out the diagonal blocks."""
        self._local[:] = 0
        restrict(self._halves[-1 if transposed else 0], 1.0, x, self._local)
        return self._summed()

    def prolong_outer(self, coarse: Values, t: Values, transposed: bool) -> None:
        """`t += L P coarse`, with what is due to other ranks in the ghosts of `t`."""
        prolong(self._halves[0 if transposed else -1], 1.0, self._spread(coarse), t)

    @property
    def nbytes(self) -> int:
        """The memory held on this rank."""
        local = PETSc.Mat.InfoType.LOCAL
        entries = int(self._matrix.getInfo(local)["nz_allocated"]) if self._matrix else 0
        matrix = entries * (self._local.itemsize + self._indices.itemsize)
        sparse = [self.P, self._restriction, *self._halves[0][:2]]
        twins = sum(M.values.nbytes for half in self._halves[1:] for M in half[:2])
        return matrix + sum(M.nbytes for M in sparse) + twins + self._firsts.nbytes

    def view(self, viewer: PETSc.Viewer) -> None:
        """Give its kind and size."""
        size = self._operator.layout.comm.allreduce(self._num_owned)
        viewer.printfASCII(f"coarse space: {self.kind}, {size} unknowns\n")

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._halo.destroy()
        self._matrix.destroy()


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
    homes: Indices,
    offsets: Indices,
    kinds: Indices,
    components: Indices,
    firsts: Indices,
    isolated: NDArray[np.bool_],
    used: Indices,
) -> None:
    for block in homes:
        for i in range(offsets[block + 1] - offsets[block]):
            if not isolated[offsets[block] + i]:
                used[firsts[block] + components[kinds[block], i]] = 1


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
    components: Indices,
    values: NDArray[np.float64],
    firsts: Indices,
    used: Indices,
    isolated: NDArray[np.bool_],
    P: Sparse,
) -> None:
    end = 0
    for block in blocks:
        for i in range(offsets[block + 1] - offsets[block]):
            row, component = offsets[block] + i, components[kinds[block], i]
            for j in range(0 if isolated[row] else closures.shape[1]):
                other = closures[block, j]
                if other >= 0 and firsts[other] >= 0 and used[firsts[other] + component]:
                    P.columns[end] = firsts[other] + component
                    P.values[end] = values[kinds[block], i, j]
                    end += 1
            P.starts[row + 1] = end
