"""A space as the preconditioners see it: one block of dofs per mesh entity."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.common import IndexMap
from dolfinx.fem import FunctionSpace
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from dolfinx_hp2l.compat.meshes import geometry_dofmap
from dolfinx_hp2l.kernels.compiled import kernel
from dolfinx_hp2l.kernels.graph import Indices, Lists, members, starts_from
from dolfinx_hp2l.parallel.routing import look_up
from dolfinx_hp2l.spaces.hierarchical import ReferenceEntity, reference_entities
from dolfinx_hp2l.spaces.lines import Lines, find_lines

_BITS = 10


class DegreePart(NamedTuple):
    """The nodes that a space takes from a Lagrange space of uniform degree.

    Attributes:
        V: That space.
        nodes: For each node of `V`, owned or ghost, its local index in the whole space, or -1.
            A mesh entity takes all of its nodes from one part.
    """

    V: FunctionSpace
    nodes: NDArray[np.int32]


@dataclass(frozen=True)
class Decomposition:
    """The owned nodes of a space in blocks, with a hierarchical coarse function for each block.

    A node carries `components` consecutive dofs. A block is named across ranks by its *key*, the
    least global index of its nodes; owned blocks are in the order of their keys.

    Attributes:
        tdim: The dimension of the cells.
        components: The number of dofs at a node.
        node_ranges: Rank r owns the nodes from `node_ranges[r]` to `node_ranges[r + 1]`.
        keys: The key of each owned block.
        nodes: The owned nodes, block after block.
        offsets: Where each block starts in `nodes`.
        kinds: The index in `entities` of each block.
        closures: For each block, the keys of the blocks on `entities[kind].closure`, the last of
            which is the block itself; -1 for entities without dofs, and as padding.
        entities: The kinds of block, the same on every rank.
        cell_keys: For each owned cell, the keys of the blocks on its entities, or -1.
        vertex_points: If the space may hold displacements, the coordinates of its owned vertices.
        rows: The local row of the matrix for each owned dof, if they differ.
        compact_order: An order of the owned blocks that keeps neighbours closer than their own.
        num_fields: The number of scalar fields, of any degrees, that share the blocks. Each has
            its own nodes and coarse functions.
        lines: Those of its vertices, if the cells are stretched and have dofs elsewhere too.
    """

    tdim: int
    components: int
    node_ranges: NDArray[np.int64]
    keys: NDArray[np.int64]
    nodes: NDArray[np.int32]
    offsets: NDArray[np.int32]
    kinds: NDArray[np.int32]
    closures: NDArray[np.int64]
    entities: tuple[ReferenceEntity, ...]
    cell_keys: NDArray[np.int64]
    vertex_points: NDArray[np.float64] | None = None
    rows: NDArray[np.int32] | None = None
    compact_order: NDArray[np.intp] | None = None
    num_fields: int = 1
    lines: Lines | None = None

    @property
    def num_components(self) -> int:
        """The number of scalar values that a function has at a point."""
        return self.components * self.num_fields

    @property
    def is_linear(self) -> bool:
        """Whether all dofs are at vertices."""
        return not any(entity.dim > 0 and len(entity.nodes) for entity in self.entities)

    @property
    def num_corners(self) -> int:
        """The number of vertices of a cell."""
        return sum(entity.dim == 0 for entity in self.entities[: self.cell_keys.shape[1]])

    @property
    def cell_blocks(self) -> NDArray[np.int64]:
        """`cell_keys`, up to the last entity that has dofs in some cell."""
        per_cell = self.cell_keys.shape[1]
        used = [kind % per_cell for kind, entity in enumerate(self.entities) if len(entity.nodes)]
        return self.cell_keys[:, : max(used) + 1]

    @property
    def dims(self) -> NDArray[np.int8]:
        """The dimension of the mesh entity of each owned block."""
        return np.array([entity.dim for entity in self.entities], dtype=np.int8)[self.kinds]

    @property
    def num_dofs(self) -> int:
        """The number of dofs on all ranks."""
        return int(self.node_ranges[-1]) * self.components

    def with_lines(self, comm: MPI.Comm, closures: NDArray[np.int64]) -> NDArray[np.int64]:
        """The keys of closures, with more columns for the lines of their vertices. Collective."""
        if self.lines is None:
            return closures
        lines = look_up(comm, self.lines.of_nodes, closures[:, : self.num_corners])
        return np.hstack([closures, lines])

    def block_rows(self) -> NDArray[np.int32]:
        """The local rows of the matrix, block after block."""
        dofs = self.nodes
        if self.components > 1:
            components = np.arange(self.components, dtype=np.int32)
            dofs = (dofs[:, None] * self.components + components).ravel()
        return dofs if self.rows is None else self.rows[dofs]


def _as_lists(arrays: Sequence[NDArray[np.intp]]) -> Lists:
    sizes = np.array([len(array) for array in arrays])
    return Lists(starts_from(sizes), np.concatenate(arrays).astype(np.int32))


def _z_curve(mesh: Mesh) -> NDArray[np.int64]:
    """The place of each cell on a space-filling curve through the mesh's bounding box."""
    x, nodes = mesh.geometry.x, geometry_dofmap(mesh)
    bits = np.arange(_BITS)
    spread = ((np.arange(2**_BITS)[:, None] >> bits) & 1) @ (1 << 3 * bits)
    centres = sum((x.take(nodes[:, i], axis=0) for i in range(4)), np.zeros(3)).T.copy()
    centres -= centres.min(axis=1, initial=np.inf, keepdims=True)
    grid = (centres * ((2**_BITS - 1) / centres.max(initial=1e-300))).astype(np.intp)
    return spread.take(grid[0]) + 2 * spread.take(grid[1]) + 4 * spread.take(grid[2])


def _compact_order(mesh: Mesh, cells: Indices) -> NDArray[np.intp]:
    """The blocks, given a cell of each, along a space-filling curve."""
    places = np.empty(len(geometry_dofmap(mesh)), dtype=np.int32)
    places[np.argsort(_z_curve(mesh), kind="stable")] = np.arange(len(places))
    return members(places.take(cells), len(places)).items.astype(np.intp)


class _Table(NamedTuple):
    """An element on all cells: its entities, its nodes on each cell, and those in the space."""

    entities: Sequence[ReferenceEntity]
    dofmap: Indices
    nodes: Indices

    def arrays(self) -> tuple[Indices, Indices, Lists]:
        return self.dofmap, self.nodes, _as_lists([entity.nodes for entity in self.entities])


def decompose(node_map: IndexMap, parts: Sequence[DegreePart]) -> Decomposition:
    """Group the nodes of a space by mesh entity. Collective.

    Args:
        node_map: The distribution of the nodes of the whole space.
        parts: Where the nodes come from, in the same order on every rank.
    """
    # The dofmap is read-only, and kernels are compiled for one kind of array.
    tables = [
        _Table(
            reference_entities(V.element.basix_element),
            np.array(V.dofmap.list),
            np.array(nodes, np.int32),
        )
        for V, nodes in parts
    ]
    return _decompose(parts[0].V.mesh, node_map, tables, parts[0].V.dofmap.index_map_bs)


def decompose_fields(node_map: IndexMap, fields: Sequence[FunctionSpace]) -> Decomposition:
    """Group by mesh entity the dofs of all the scalar subspaces of a mixed space. Collective."""
    own = [reference_entities(field.element.basix_element) for field in fields]
    firsts = np.cumsum([0] + [field.dofmap.list.shape[1] for field in fields])
    entities = [
        same[0]._replace(
            nodes=np.concatenate([e.nodes + at for e, at in zip(same, firsts, strict=False)]),
            values=np.vstack([entity.values for entity in same]),
            fields=np.repeat(np.arange(len(same)), [len(entity.nodes) for entity in same]),
        )
        for same in zip(*own, strict=True)
    ]
    dofmap = np.hstack([field.dofmap.list for field in fields])
    nodes = np.arange(node_map.size_local + node_map.num_ghosts, dtype=np.int32)
    space = _decompose(fields[0].mesh, node_map, [_Table(entities, dofmap, nodes)], 1)
    return replace(space, num_fields=len(fields))


def _decompose(
    mesh: Mesh, node_map: IndexMap, tables: Sequence[_Table], components: int
) -> Decomposition:
    tdim = mesh.topology.dim
    num_owned, first = node_map.size_local, node_map.local_range[0]
    ghosts = np.array(node_map.ghosts, dtype=np.int64)
    entities = tuple(entity for table in tables for entity in table.entities)
    per_cell = len(tables[0].entities)
    closure_lists = _as_lists([entity.closure for entity in tables[0].entities])

    # Every cell names its entities; an owned block is then described by any one cell that has it.
    cell_keys = np.full((len(tables[0].dofmap), per_cell), -1, dtype=np.int64)
    kind_at = np.full(num_owned, -1, dtype=np.int32)
    cell_at = np.empty(num_owned, dtype=np.int32)
    for index, table in enumerate(tables):
        _name_entities(
            *table.arrays(), index * per_cell, first, ghosts, cell_keys, kind_at, cell_at
        )

    least = np.flatnonzero(kind_at >= 0)
    kinds, cells = kind_at[least], cell_at[least]
    offsets = starts_from(np.array([len(entity.nodes) for entity in entities], np.int32)[kinds])
    blocks = Lists(offsets, np.empty(num_owned, dtype=np.int32))
    widest = max(len(entity.closure) for entity in entities if len(entity.nodes))
    closures = np.full((len(kinds), widest), -1, dtype=np.int64)
    for index, table in enumerate(tables):
        _describe_blocks(
            *table.arrays(),
            index * per_cell,
            closure_lists,
            cell_keys,
            kinds,
            cells,
            blocks,
            closures,
        )

    points, num_corners = None, len(basix.geometry(mesh.basix_cell()))
    at_vertex = np.flatnonzero(np.array([entity.dim == 0 for entity in entities])[kinds])
    if components == mesh.geometry.dim > 1:
        geometry_nodes = geometry_dofmap(mesh)[cells[at_vertex], kinds[at_vertex] % per_cell]
        points = mesh.geometry.x[geometry_nodes, :components].astype(np.float64)
    space = Decomposition(
        tdim=tdim,
        components=components,
        node_ranges=np.cumsum([0, *mesh.comm.allgather(num_owned)]),
        keys=least + first,
        nodes=blocks.items,
        offsets=offsets,
        kinds=kinds,
        closures=closures,
        entities=entities,
        cell_keys=cell_keys[: mesh.topology.index_map(tdim).size_local],
        vertex_points=points,
        # In 3D DOLFINx's order has fronts that outgrow the processor's cache.
        compact_order=_compact_order(mesh, cells) if tdim == 3 else None,
    )
    if space.is_linear or tdim == 1:
        return space
    corners, own = space.cell_keys[:, :num_corners], range(first, first + num_owned)
    return replace(space, lines=find_lines(mesh, corners, own, least[at_vertex]))


@kernel
def _name_entities(
    dofmap: Indices,
    nodes: Indices,
    entity_nodes: Lists,
    first_kind: int,
    first: int,
    ghosts: NDArray[np.int64],
    cell_keys: NDArray[np.int64],
    kind_at: Indices,
    cell_at: Indices,
) -> None:
    num_owned = len(kind_at)
    for cell in range(len(dofmap)):
        for entity in range(cell_keys.shape[1]):
            key = -1
            for k in range(entity_nodes.starts[entity], entity_nodes.starts[entity + 1]):
                node = nodes[dofmap[cell, entity_nodes.items[k]]]
                if node < 0:
                    break
                index = first + node if node < num_owned else ghosts[node - num_owned]
                if key < 0 or index < key:
                    key = index
            if key >= 0:
                cell_keys[cell, entity] = key
                if first <= key < first + num_owned:
                    kind_at[key - first], cell_at[key - first] = first_kind + entity, cell


@kernel
def _describe_blocks(
    dofmap: Indices,
    nodes: Indices,
    entity_nodes: Lists,
    first_kind: int,
    entity_closures: Lists,
    cell_keys: NDArray[np.int64],
    kinds: Indices,
    cells: Indices,
    blocks: Lists,
    closures: NDArray[np.int64],
) -> None:
    for block in range(len(kinds)):
        entity, cell = kinds[block] - first_kind, cells[block]
        if 0 <= entity < cell_keys.shape[1]:
            start, at = entity_nodes.starts[entity], blocks.starts[block]
            for i in range(blocks.starts[block + 1] - at):
                blocks.items[at + i] = nodes[dofmap[cell, entity_nodes.items[start + i]]]
            start = entity_closures.starts[entity]
            for j in range(entity_closures.starts[entity + 1] - start):
                closures[block, j] = cell_keys[cell, entity_closures.items[start + j]]
