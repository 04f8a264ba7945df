"""The blocks that one rank works on, and their order."""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_hp2l.errors import raised_on_all_ranks
from dolfinx_hp2l.kernels.compiled import kernel
from dolfinx_hp2l.kernels.graph import (
    Indices,
    lists_from_rows,
    spans,
    starts_from,
    upper_graph,
)
from dolfinx_hp2l.parallel.colouring import colour_ranks
from dolfinx_hp2l.parallel.ghosts import Halo
from dolfinx_hp2l.parallel.routing import Array, Route, copy_to_owners, owners_of
from dolfinx_hp2l.spaces.decomposition import Decomposition

# Neighbouring cells ask for the same ghosts, so the results of this many searches are kept.
_RECENT_GHOSTS = 2**14


def _partitioned(order: Array, first: NDArray[np.bool_]) -> Array:
    """The same order, but with the blocks that are `first` before the others."""
    return np.concatenate([order[first[order]], order[~first[order]]])


class Layout:
    """A rank's blocks: its own, and ghosts for all others of the cells that touch them.

    So a rank has whole rows of the matrix for all blocks around the vertices that it owns, and
    around each line whose first vertex it owns. If cell blocks are to be eliminated they come
    first; the others are the *skeleton*. In either group the owned blocks come before the ghosts.
    Local *rows* are numbered block after block.

    Attributes:
        comm: The communicator.
        space: The decomposition.
        num_eliminated: The number of owned blocks to eliminate.
        first_skeleton: The first skeleton block.
        skeleton: The skeleton blocks.
        owned_skeleton: The owned ones of them.
        owned_rows: Their rows.
        keys: The key of each block.
        owners: The rank that owns each block.
        kinds: The index in `space.entities` of each block.
        dims: The dimension of the mesh entity of each block.
        closures: As in the decomposition, but with local block indices.
        shared: Whether another rank has the block too.
        offsets: The first row of each block.
        block_of: The block of each row.
        graph: The later neighbours of each block.
        matrix_rows: For each row, the local row of the PETSc matrix, or -1 for a ghost.
        places: For each local row of the PETSc matrix, its row here.
        halo: Ties ghost rows to their owners.
        block_halo: The same for arrays with one entry a block.
        colours: For each rank a colour that no rank with which it shares blocks has.
        levels: An order of coupled blocks on which all ranks agree: 1 plus the owner's colour. If
            cell blocks are eliminated, *inner* blocks, whose cells are all their owner's, have 0.
            Owned blocks then go by rising level, and ghosts by falling level.
    """

    def __init__(
        self, comm: MPI.Comm, space: Decomposition, eliminate: bool, couplings: Array | None = None
    ) -> None:
        """Collective. `couplings` are pairs of keys that are coupled though they share no cell."""
        self.comm, self.space = comm, space
        cliques = [
            np.ascontiguousarray(space.cell_blocks),
            *([] if couplings is None else [couplings]),
        ]
        self._ghost_keys = np.empty(0, dtype=np.int64)
        foreign_cells = cliques[0][:0]
        if comm.size > 1:
            touched = space.with_lines(comm, cliques[0])
            foreign_cells = copy_to_owners(comm, cliques[0], touched, space.node_ranges)
            cliques.append(foreign_cells)
            self._add_ghosts(*cliques)
        route, asked = self._ask_owners()
        if couplings is not None:
            self._add_ghosts(route.answer(space.closures[asked]))
            route, asked = self._ask_owners()

        num_owned, num_ghosts = len(space.keys), len(self._ghost_keys)
        kinds = np.concatenate([space.kinds, route.answer(space.kinds[asked])])
        dims = np.array([entity.dim for entity in space.entities], dtype=np.int8)[kinds]
        leading = (dims == space.tdim) & eliminate
        order = np.arange(num_owned + num_ghosts)
        if eliminate and space.compact_order is not None:
            order[:num_owned] = space.compact_order
        self.colours = colour_ranks(comm, asked, route.sources)
        levels = self._owned_levels(foreign_cells, eliminate)
        levels = np.concatenate([levels, route.answer(levels[asked])])
        if eliminate and comm.size > 1:
            order[:num_owned] = _partitioned(order[:num_owned], levels == 0)
            outer = order[num_owned - np.count_nonzero(levels[:num_owned]) : num_owned]
            outer[:] = outer[np.argsort(dims[outer], kind="stable")]
            order[num_owned:] = num_owned + np.argsort(-levels[num_owned:], kind="stable")
        order = _partitioned(order, leading)
        self.num_eliminated = int(np.count_nonzero(leading[:num_owned]))
        self.first_skeleton = int(np.count_nonzero(leading))
        self.skeleton = np.arange(self.first_skeleton, len(order), dtype=np.int32)
        self.owned_skeleton = self.skeleton[: num_owned - self.num_eliminated]
        position = np.empty(len(order), dtype=np.int32)
        position[order] = np.arange(len(order), dtype=np.int32)

        first, end = space.node_ranges[comm.rank : comm.rank + 2]
        self._owned_at = np.empty(end - first, dtype=np.int32)
        self._owned_at[space.keys - first] = position[:num_owned]
        self._ghosts = position[num_owned:]
        self.keys = np.concatenate([space.keys, self._ghost_keys])[order]
        self.kinds, self.dims = kinds[order], dims[order]
        self.levels = levels[order]
        self.closures = np.empty((len(order), space.closures.shape[1]), dtype=np.int32)
        self._locate(space.closures, position[:num_owned], self.closures)
        self._locate(route.answer(space.closures[asked]), self._ghosts, self.closures)
        with raised_on_all_ranks(comm):
            self.graph = upper_graph(lists_from_rows(*map(self.locate, cliques)), len(order))

        owners = owners_of(self._ghost_keys, space.node_ranges)
        self.owners = np.full(len(order), comm.rank, dtype=np.int32)
        self.owners[self._ghosts] = owners
        self.shared = np.zeros(len(order), dtype=np.bool_)
        self.shared[self._ghosts] = self.shared[position[asked]] = True
        remote = route.answer(position[asked])
        self.block_halo = Halo(comm, num_owned + num_ghosts, self._ghosts, owners, remote)
        self._number_rows(position[:num_owned])

    def _owned_levels(self, foreign_cells: Array, eliminate: bool) -> Indices:
        space, level = self.space, 1 + self.colours[self.comm.rank]
        if not eliminate:
            return np.full(len(space.keys), level, dtype=np.int32)
        first, end = space.node_ranges[self.comm.rank : self.comm.rank + 2]
        levels = np.zeros(len(space.keys), dtype=np.int32)
        keys = np.unique(foreign_cells[(foreign_cells >= first) & (foreign_cells < end)])
        levels[np.searchsorted(space.keys, keys)] = level
        return levels

    def _add_ghosts(self, *tables: Array) -> None:
        first, end = self.space.node_ranges[self.comm.rank : self.comm.rank + 2]
        foreign = [keys[(keys >= end) | ((keys < first) & (keys >= 0))] for keys in tables]
        self._ghost_keys = np.unique(np.concatenate([self._ghost_keys, *foreign]))

    def _ask_owners(self) -> tuple[Route, Array]:
        """A route to the owners of the ghosts, and the blocks that this rank is asked for."""
        route = Route(self.comm, owners_of(self._ghost_keys, self.space.node_ranges))
        return route, np.searchsorted(self.space.keys, route.deliver(self._ghost_keys))

    def _number_rows(self, owned: Indices) -> None:
        space = self.space
        nodes = np.array([len(entity.nodes) for entity in space.entities], dtype=np.int32)
        sizes = (nodes * space.components)[self.kinds]
        self.offsets = starts_from(sizes)
        start = self.first_skeleton
        self.owned_rows = slice(*self.offsets[[start, start + len(self.owned_skeleton)]])
        self.block_of = np.empty(self.offsets[-1], dtype=np.int32)
        self.matrix_rows = np.full(self.offsets[-1], -1, dtype=np.int32)
        rows = space.block_rows()
        self.places = np.empty(len(rows), dtype=np.int32)
        _number_rows(self.offsets, owned, rows, self.block_of, self.matrix_rows, self.places)
        self._ghost_rows = spans(self.offsets[self._ghosts], sizes[self._ghosts])
        self.halo = self.row_halo(self._ghosts)

    def row_halo(self, ghosts: Indices) -> Halo:
        """A halo for the rows of some ghost blocks. Collective."""
        return self.halo_of(ghosts, self.offsets[:-1], np.diff(self.offsets), len(self.block_of))

    def halo_of(self, ghosts: Indices, starts: Indices, sizes: Indices, length: int) -> Halo:
        """A halo for an array with `sizes[b]` entries from `starts[b]` for block b. Collective."""
        remote = starts.copy()
        self.block_halo.update_ghosts(remote)
        sizes = sizes[ghosts]
        return Halo(
            self.comm,
            length,
            spans(starts[ghosts], sizes),
            np.repeat(self.owners[ghosts], sizes),
            spans(remote[ghosts], sizes),
        )

    def _locate(self, keys: Array, rows: Indices, blocks: Indices) -> None:
        first = self.space.node_ranges[self.comm.rank]
        ghosts = self._ghost_keys, self._ghosts, np.zeros(_RECENT_GHOSTS, dtype=np.int32)
        _locate(keys, first, self._owned_at, *ghosts, rows, blocks)

    def locate(self, keys: Array) -> Indices:
        """The local block for each entry of a table of keys; -1 stays."""
        blocks = np.empty(keys.shape, dtype=np.int32)
        self._locate(np.ascontiguousarray(keys), np.arange(len(keys), dtype=np.int32), blocks)
        return blocks

    def ghost_places(self, columns: Array) -> Indices:
        """The row here of each global column of another rank, or -1. Collective."""
        indices = self.matrix_rows + self.space.node_ranges[self.comm.rank] * self.space.components
        self.halo.update_ghosts(indices)
        rows = self._ghost_rows[np.argsort(indices[self._ghost_rows])]
        found = np.searchsorted(indices[rows], columns)
        known = np.append(indices[rows], -1)[found] == columns
        return np.where(known, np.append(rows, -1)[found], -1).astype(np.int32)

    @property
    def nbytes(self) -> int:
        """The memory held, apart from the graph, which the block matrix counts."""
        arrays = [*vars(self).values(), *vars(self.space).values()]
        return sum(array.nbytes for array in arrays if isinstance(array, np.ndarray))

    def destroy(self) -> None:
        """Free the PETSc objects. Collective."""
        self.halo.destroy()
        self.block_halo.destroy()


@kernel
def _locate(
    keys: NDArray[np.int64],
    first: int,
    owned_at: Indices,
    ghost_keys: NDArray[np.int64],
    ghosts: Indices,
    recent: Indices,
    rows: Indices,
    blocks: Indices,
) -> None:
    for i in range(len(keys)):
        for j in range(keys.shape[1]):
            key, block = keys[i, j], -1
            if first <= key < first + len(owned_at):
                block = owned_at[key - first]
            elif key >= 0:
                slot = key & (_RECENT_GHOSTS - 1)
                low = high = np.intp(recent[slot])
                if ghost_keys[low] != key:
                    low, high = np.intp(0), np.intp(len(ghost_keys) - 1)
                while low < high:
                    middle = (low + high) >> 1
                    if ghost_keys[middle] < key:
                        low = middle + 1
                    else:
                        high = middle
                block, recent[slot] = ghosts[low], low
            blocks[rows[i], j] = block


@kernel
def _number_rows(
    offsets: Indices,
    owned: Indices,
    rows: Indices,
    block_of: Indices,
    matrix_rows: Indices,
    places: Indices,
) -> None:
    for block in range(len(offsets) - 1):
        for row in range(offsets[block], offsets[block + 1]):
            block_of[row] = block
    k = 0
    for block in owned:
        for row in range(offsets[block], offsets[block + 1]):
            matrix_rows[row], places[rows[k]] = rows[k], row
            k += 1
