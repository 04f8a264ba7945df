"""The hierarchical basis of a space: vertex functions, coarse to fine, then those of higher degree.

Every node has a level. The function of a node vanishes at the other nodes of its own level and of
all lower ones, so the basis is fixed by how each level interpolates from the levels below.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from scipy.sparse import csr_array, diags_array

from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.meshes.hierarchy import Ancestry, MeshHierarchy
from dolfinx_hp2l.meshes.reference_cell import num_entities
from dolfinx_hp2l.parallel.ghosts import global_indices
from dolfinx_hp2l.parallel.routing import fetch, look_up, send_to_owners
from dolfinx_hp2l.spaces.decomposition import Decomposition


class Levels(NamedTuple):
    """A hierarchical basis, by owned node.

    Attributes:
        components: The number of dofs at a node.
        levels: The level of each node.
        blocks: A label that the nodes of one mesh entity share.
        interpolation: Row i gives the value at node i, from those at lower levels, of a function
            that has no part on the level of i. Columns are global.
        rows: The local row of the matrix for each dof, if that is not the dof's own index.
    """

    components: int
    levels: NDArray[np.int32]
    blocks: NDArray[np.intp]
    interpolation: csr_array
    rows: NDArray[np.int32] | None = None


def block_ancestry(hierarchy: MeshHierarchy, mesh: Mesh, space: Decomposition) -> Ancestry:
    """The ancestry of the owned vertex blocks of a space, with keys for parents. Collective."""
    if not isinstance(hierarchy, MeshHierarchy):
        raise TypeError(f"hierarchy must be a MeshHierarchy, not a {type(hierarchy).__name__}.")
    comm, topology = mesh.comm, mesh.topology
    levels, parents = hierarchy.ancestry(mesh)
    corners = num_entities(mesh.basix_cell(), 0)
    cells = topology.connectivity(topology.dim, 0).array.reshape(-1, corners)
    vertices, first = np.unique(cells[: len(space.cell_keys)], return_index=True)
    places, found = send_to_owners(
        comm,
        len(levels),
        global_indices(topology.index_map(0))[vertices],
        space.cell_keys[:, :corners].ravel()[first],
    )
    keys = np.empty(len(levels), dtype=np.int64)
    keys[places] = found
    places, levels, parents = send_to_owners(
        comm, len(space.nodes), keys, levels, look_up(comm, keys, parents)
    )
    order = np.argsort(places)
    return Ancestry(levels[order], parents[order])


def _padded_rows(
    rows: NDArray[np.integer], columns: NDArray[np.int64], values: NDArray, shape: tuple[int, int]
) -> csr_array:
    """A matrix from tables with one line for each of `rows`. Negative columns are padding."""
    used = (columns >= 0) & (values != 0)
    rows = np.broadcast_to(rows[:, None], columns.shape)
    return csr_array((values[used], (rows[used], columns[used])), shape=shape)


def _mesh_levels(comm: MPI.Intracomm, space: Decomposition, ancestry: Ancestry | None) -> Levels:
    """The levels of the vertices, with all other nodes one level above them. Collective.

    The interpolation has rows for the vertices only.
    """
    shape = (len(space.nodes), int(space.node_ranges[-1]))
    vertices = space.nodes[space.offsets[:-1][space.dims == 0]]
    if ancestry is None:
        ancestry = Ancestry(np.zeros(len(vertices), np.int32), np.full((len(vertices), 1), -1))
    top = max(comm.allgather(ancestry.levels.max(initial=0))) + 1
    levels = np.full(shape[0], top, dtype=np.int32)
    levels[vertices] = ancestry.levels
    known = ancestry.parents >= 0
    weights = known / np.maximum(known.sum(axis=1, keepdims=True), 1)
    blocks = np.empty(shape[0], dtype=np.intp)
    blocks[space.nodes] = np.repeat(np.arange(len(space.kinds)), np.diff(space.offsets))
    interpolation = _padded_rows(vertices, ancestry.parents, weights, shape)
    return Levels(space.components, levels, blocks, interpolation, space.rows)


def coarse_levels(
    comm: MPI.Intracomm, space: Decomposition, ancestry: Ancestry | None, keys: NDArray[np.int64]
) -> Levels:
    """The levels of a coarse space of vertex, edge and interior functions. Collective.

    It has one node for each of the owned blocks with these `keys`, among them all vertices.
    """
    basis = _mesh_levels(comm, space, ancestry)
    nodes, numbers = keys - space.node_ranges[comm.rank], np.full(len(space.nodes), -1)
    numbers[nodes] = np.arange(len(nodes)) + (comm.exscan(len(nodes)) or 0)
    rows = basis.interpolation[nodes]
    columns = fetch(comm, numbers, rows.indices.astype(np.int64))
    shape = (len(nodes), comm.allreduce(len(nodes)))
    interpolation = csr_array((rows.data, columns, rows.indptr), shape=shape)
    return Levels(space.components, basis.levels[nodes], np.arange(len(nodes)), interpolation)


def _entity_functions(
    space: Decomposition, top_dim: int
) -> tuple[NDArray[np.int32], NDArray[np.float64], list[tuple[NDArray, NDArray, NDArray]]]:
    """The lowest functions of the entities up to a dimension, at the owned nodes.

    Returns:
        For each block, the node at which its own function peaks, and the values there of the
        functions of its closure; and for each kind of block, its blocks, their nodes, and the
        values at those.
    """
    peaks = np.empty(len(space.kinds), dtype=np.int32)
    at_peaks, groups = np.zeros(space.closures.shape), []
    for kind in np.unique(space.kinds):
        entity, blocks = space.entities[kind], np.flatnonzero(space.kinds == kind)
        wanted = [space.entities[other].dim <= top_dim for other in entity.closure]
        values = np.where(wanted & (abs(entity.values) > 1e-13), entity.values, 0)
        nodes = space.nodes[space.offsets[blocks, None] + np.arange(len(values))]
        peak = np.argmax(abs(entity.values[:, -1]).round(10))
        peaks[blocks], at_peaks[blocks, : len(wanted)] = nodes[:, peak], values[peak]
        groups.append((blocks, nodes, values))
    return peaks, at_peaks, groups


def hierarchical_levels(
    comm: MPI.Intracomm, space: Decomposition, ancestry: Ancestry | None, split: bool
) -> Levels:
    """The hierarchical basis of a whole space. Collective.

    Args:
        comm: The communicator.
        space: The space.
        ancestry: The result of `block_ancestry`; without it, all vertices are on level 0.
        split: Whether the quadratic functions get a level of their own, below the others
            that vanish at the vertices. Each takes the place of its entity's middle node.
    """
    dims, basis = space.dims, _mesh_levels(comm, space, ancestry)
    if not on_any_rank(comm, dims.any()):
        return basis
    levels, interpolation = basis.levels, basis.interpolation
    is_simplex = space.cell_keys.shape[1] == 2 ** (space.tdim + 1) - 1
    top_dim = 0 if not split else 1 if is_simplex else space.tdim
    peaks, at_peaks, groups = _entity_functions(space, top_dim)
    is_kept = np.zeros(len(levels), dtype=bool)
    is_kept[peaks[dims <= top_dim]] = True
    levels[~is_kept] += split  # In place, and so in `basis`.

    # From here on, columns count the blocks in the closures of the owned ones.
    numbers = np.full(len(levels), -1)
    first_node = space.node_ranges[comm.rank]
    numbers[space.keys - first_node] = np.arange(len(peaks)) + (comm.exscan(len(peaks)) or 0)
    closures = look_up(comm, numbers, space.closures)
    seen = np.unique(closures[closures >= 0])

    def local(blocks: NDArray[np.int64]) -> NDArray[np.int64]:
        return np.where(blocks >= 0, np.searchsorted(seen, blocks), -1)

    shape, columns = (len(levels), len(seen)), local(closures)
    functions = csr_array(shape)
    for blocks, nodes, values in groups:
        repeated = np.repeat(columns[blocks, : values.shape[1]], len(values), axis=0)
        functions += _padded_rows(nodes.ravel(), repeated, np.tile(values, (len(blocks), 1)), shape)

    # Values at the kept nodes fix the coefficients of the functions through a triangular system.
    is_vertex, seen_closures = fetch(comm, dims == 0, seen), local(fetch(comm, closures, seen))
    system = _padded_rows(
        np.arange(len(seen)), seen_closures, fetch(comm, at_peaks, seen), (len(seen), len(seen))
    )
    own = system.diagonal()
    term = inverse = diags_array(np.divide(1, own, out=np.zeros_like(own), where=own != 0))
    step = -inverse @ (system - diags_array(own))
    for _ in range(top_dim):
        term = step @ term
        inverse = inverse + term
    is_quadratic = is_kept.copy()
    is_quadratic[peaks[dims == 0]] = False
    rows = csr_array(
        diags_array(1.0 * ~is_kept) @ functions @ inverse
        + diags_array(1.0 * is_quadratic) @ functions @ diags_array(1.0 * is_vertex)
    )
    nodes = fetch(comm, peaks + first_node, seen)[rows.indices]
    rows = csr_array((rows.data, nodes, rows.indptr), shape=interpolation.shape)
    return basis._replace(interpolation=interpolation + rows)
