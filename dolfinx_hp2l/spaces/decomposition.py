"""A space as the preconditioners see it: one block of dofs per mesh entity."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import basix
import numpy as np
from dolfinx.common import IndexMap
from dolfinx.fem import FunctionSpace
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from dolfinx_hp2l.compat.meshes import geometry_dofmap
from dolfinx_hp2l.kernels.compiled import kernel
from dolfinx_hp2l.kernels.graph import Indices, Lists, starts_from
from dolfinx_hp2l.spaces.hierarchical import ReferenceEntity, reference_entities

_BITS = 10


class DegreePart(NamedTuple):
    """The nodes that a space takes from a plain Lagrange space of one degree.

    Attributes:
        V: The plain space.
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

    @property
    def dims(self) -> NDArray[np.int8]:
        """The dimension of the mesh entity of each owned block."""
        return np.array([entity.dim for entity in self.entities], dtype=np.int8)[self.kinds]

    @property
    def num_dofs(self) -> int:
        """The number of dofs on all ranks."""
        return int(self.node_ranges[-1]) * self.components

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
    centres = mesh.geometry.x[geometry_dofmap(mesh)[:, :4]].sum(axis=1)
    centres -= centres.min(axis=0, initial=np.inf)
    grid = (centres * ((2**_BITS - 1) / centres.max(initial=1e-300))).astype(np.int64)
    spread = sum(((grid >> bit) & 1) << (3 * bit) for bit in range(_BITS))
    return spread @ np.array([1, 2, 4])


def decompose(node_map: IndexMap, parts: Sequence[DegreePart]) -> Decomposition:
    """Group the nodes of a space by mesh entity. Collective.

    Args:
        node_map: The distribution of the nodes of the whole space.
        parts: Where the nodes come from, in the same order on every rank.
    """
    mesh, components = parts[0].V.mesh, parts[0].V.dofmap.index_map_bs
    tdim = mesh.topology.dim
    num_owned, first = node_map.size_local, node_map.local_range[0]
    ghosts = np.array(node_map.ghosts, dtype=np.int64)
    per_part = [reference_entities(part.V.element.basix_element) for part in parts]
    entities = tuple(entity for group in per_part for entity in group)
    per_cell = len(per_part[0])
    closure_lists = _as_lists([entity.closure for entity in per_part[0]])
    # The dofmap is read-only, and kernels are compiled for one kind of array.
    tables = [
        (np.array(V.dofmap.list), np.array(nodes, np.int32), _as_lists([e.nodes for e in group]))
        for (V, nodes), group in zip(parts, per_part, strict=True)
    ]

    # Every cell names its entities; an owned block is then described by any one cell that has it.
    cell_keys = np.full((len(tables[0][0]), per_cell), -1, dtype=np.int64)
    kind_at = np.full(num_owned, -1, dtype=np.int32)
    cell_at = np.empty(num_owned, dtype=np.int32)
    for index, table in enumerate(tables):
        _name_entities(*table, index * per_cell, first, ghosts, cell_keys, kind_at, cell_at)

    least = np.flatnonzero(kind_at >= 0)
    kinds, cells = kind_at[least], cell_at[least]
    offsets = starts_from(np.array([len(entity.nodes) for entity in entities], np.int32)[kinds])
    blocks = Lists(offsets, np.empty(num_owned, dtype=np.int32))
    closures = np.full((len(kinds), per_cell), -1, dtype=np.int64)
    for index, table in enumerate(tables):
        _describe_blocks(
            *table, index * per_cell, closure_lists, cell_keys, kinds, cells, blocks, closures
        )

    points = None
    if components == mesh.ufl_domain().geometric_dimension > 1:
        corners = kinds % per_cell
        at_vertex = corners < len(basix.geometry(mesh.basix_cell()))
        geometry_nodes = geometry_dofmap(mesh)[cells[at_vertex], corners[at_vertex]]
        points = mesh.geometry.x[geometry_nodes, :components].astype(np.float64)
    return Decomposition(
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
        compact_order=np.argsort(_z_curve(mesh)[cells], kind="stable") if tdim == 3 else None,
    )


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
