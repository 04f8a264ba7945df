"""Pairs of blocks: those that a matrix couples, and those that several ranks hold."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from dolfinx_hp2l.compat.petsc import sparse_parts
from dolfinx_hp2l.kernels.graph import Indices, spans, starts_from
from dolfinx_hp2l.kernels.matrix import BlockMatrix
from dolfinx_hp2l.kernels.packing import ADD, READ, WRITE, move_blocks, pair_columns
from dolfinx_hp2l.operators.layout import Layout
from dolfinx_hp2l.parallel.routing import Array, Route, copy_to_owners, owners_of, swap
from dolfinx_hp2l.spaces.decomposition import Decomposition


def matrix_couplings(comm: MPI.Comm, space: Decomposition, matrix: PETSc.Mat) -> Array:
    """The keys of coupled blocks, on all ranks that need whole rows of either. Collective."""
    rows, ranges = space.block_rows(), space.node_ranges * space.components
    block_at = np.empty(len(rows), dtype=np.intp)
    block_at[rows] = np.repeat(
        np.arange(len(space.keys)), np.diff(space.offsets) * space.components
    )
    gather = csr_array(
        (np.ones(len(rows), dtype=np.bool_), rows, space.offsets * space.components),
        shape=(len(space.keys), len(rows)),
    )
    found = []
    with sparse_parts(matrix) as parts:
        for starts, columns, _, global_columns, _ in parts:
            keys = space.keys[block_at]
            if global_columns is not None:
                route = Route(comm, owners_of(global_columns, ranges))
                keys = route.answer(keys[route.deliver(global_columns) - ranges[comm.rank]])
            names, labels = np.unique(keys, return_inverse=True)
            pattern = csr_array(
                (np.ones(len(columns), dtype=np.bool_), labels[columns], starts),
                shape=(len(rows), len(names)),
            )
            blocks, others = (gather @ pattern).nonzero()
            found.append(np.column_stack([space.keys[blocks], names[others]]))
    pairs = np.concatenate(found)
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    if comm.size == 1:
        return pairs
    mirrored = copy_to_owners(comm, pairs[:, ::-1], pairs[:, 1:], space.node_ranges)
    pairs = np.concatenate([pairs, mirrored])
    closures = space.with_lines(comm, space.closures[np.searchsorted(space.keys, pairs[:, 0])])
    return np.concatenate([pairs, copy_to_owners(comm, pairs, closures, space.node_ranges)])


class _End(NamedTuple):
    """Pairs of blocks in the order of a message, and the number of entries for each rank."""

    pairs: Indices
    columns: Indices
    counts: Array


def _end(A: BlockMatrix, pairs: Indices, per_rank: Array) -> _End:
    rows, columns = np.diff(A.offsets).take(pairs).T
    sizes = np.where(pairs[:, 0] == pairs[:, 1], rows * (rows - 1) // 2, rows * columns)
    counts = np.diff(starts_from(sizes, np.int64)[starts_from(per_rank)])
    return _End(pairs, pair_columns(A, pairs), counts)


class SharedPairs:
    """Dense blocks to which several ranks add, summed by the owner of their rows."""

    def __init__(self, layout: Layout, A: BlockMatrix, pairs: Indices) -> None:
        """Collective. `pairs` are the rows and columns of the blocks that other ranks own."""
        self._comm = layout.comm
        route = Route(layout.comm, layout.owners.take(pairs[:, 0]))
        away = pairs.take(route.order, axis=0).astype(np.int32, copy=False)
        keys = swap(layout.comm, layout.keys.take(away), route.sent, route.received)
        self._away = _end(A, away, route.sent)
        self._home = _end(A, layout.locate(keys), route.received)

    def _move(self, A: BlockMatrix, source: _End, target: _End, how: int) -> None:
        for side in A.sides:
            buffer = np.empty(source.counts.sum(), dtype=A.upper.dtype)
            move_blocks(side, source.pairs, source.columns, buffer, READ)
            arrived = swap(self._comm, buffer, source.counts, target.counts)
            move_blocks(side, target.pairs, target.columns, arrived, how)

    def add_to_owners(self, A: BlockMatrix) -> None:
        """Complete the blocks on the ranks that own them. Collective."""
        self._move(A, self._away, self._home, ADD)

    def move_to_owners(self, A: BlockMatrix) -> None:
        """Complete the blocks on their owners, and zero them here."""
        self.add_to_owners(A)
        zeros = np.zeros(self._away.counts.sum(), dtype=A.upper.dtype)
        for side in A.sides:
            move_blocks(side, self._away.pairs, self._away.columns, zeros, WRITE)

    def sum(self, A: BlockMatrix) -> None:
        """Complete the blocks on all ranks, apart from the diagonal entries. Collective."""
        self.add_to_owners(A)
        self._move(A, self._home, self._away, WRITE)


def _pairs_of(layout: Layout, blocks: Array) -> Array:
    starts, items = layout.graph
    counts = starts[blocks + 1] - starts[blocks]
    return np.column_stack([np.repeat(blocks, counts), items[spans(starts[blocks], counts)]])


def ghost_cell_pairs(layout: Layout, A: BlockMatrix) -> SharedPairs:
    """The couplings of owned blocks with cells that other ranks eliminate. Collective."""
    ghost_cells = np.arange(layout.num_eliminated, layout.first_skeleton)
    pairs = _pairs_of(layout, ghost_cells)
    return SharedPairs(layout, A, pairs[layout.owners[pairs[:, 1]] == layout.comm.rank])


def skeleton_pairs(layout: Layout, A: BlockMatrix) -> SharedPairs:
    """The couplings among skeleton blocks that more than one rank holds. Collective."""
    shared = layout.skeleton[layout.shared[layout.skeleton]]
    pairs = np.concatenate([np.column_stack([shared, shared]), _pairs_of(layout, shared)])
    keys = layout.keys.take(pairs)
    pairs = np.where((keys[:, 0] > keys[:, 1])[:, None], pairs[:, ::-1], pairs)
    foreign = layout.owners.take(pairs[:, 0]) != layout.comm.rank
    return SharedPairs(layout, A, pairs.compress(foreign, axis=0))


def interface_pairs(layout: Layout, A: BlockMatrix) -> SharedPairs:
    """The couplings among blocks between ranks, for the owner of the lower level. Collective."""
    interface = np.flatnonzero(layout.levels)
    pairs = np.concatenate([np.column_stack([interface, interface]), _pairs_of(layout, interface)])
    levels = layout.levels.take(pairs)
    pairs = np.where((levels[:, 0] > levels[:, 1])[:, None], pairs[:, ::-1], pairs)
    # Of a symmetric matrix, only the owner of an inner block has loaded its couplings.
    loaded = (levels[:, 1] > 0) | (not A.symmetric)
    foreign = (layout.owners.take(pairs[:, 0]) != layout.comm.rank) & loaded
    return SharedPairs(layout, A, pairs.compress(foreign, axis=0))
