"""Cuts simplices at points on their edges.

Every cell takes its cut edges one at a time, in an order that depends on their coordinates alone.
So neighbours divide their common face alike, whichever edges are cut, and the result is the same on
any number of ranks. With `with_longest_edges` this is the refinement of Plaza and Carey, Appl.
Numer. Math. 32 (2000), which keeps angles bounded; without it, cells can be made thin.

`cuts` has, for each edge (columns) of each owned cell (rows), the distance of the cut from the
edge's first vertex as a part of its length, or 0.
"""

from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from dolfinx_hp2l.compat.meshes import geometry_dofmap
from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.meshes.cell_shapes import cell_corners, edge_lengths
from dolfinx_hp2l.meshes.entities import agreed_by_cells, cell_entities
from dolfinx_hp2l.meshes.reference_cell import entity_vertices
from dolfinx_hp2l.parallel.ghosts import combine, global_indices, with_ghosts


class Pieces(NamedTuple):
    """The cells that this rank's cells are cut into.

    Attributes:
        vertices: The global index of each of their vertices.
        x: This rank's part of the points that those indices refer to.
        parents: The owned cell that each is part of.
        weights: The barycentric coordinates in it of each vertex.
    """

    vertices: NDArray[np.int64]
    x: NDArray[np.float64]
    parents: NDArray[np.intp]
    weights: NDArray[np.float64]


def _edge_order(mesh: Mesh, keys: NDArray[np.float64]) -> NDArray[np.intp]:
    """The edges of each owned cell by ascending key, and then by their midpoints."""
    middles = cell_corners(mesh)[:, entity_vertices(mesh.basix_cell(), 1)].sum(axis=2)
    return np.lexsort([*middles.transpose(2, 0, 1), keys])


def longest_edges(mesh: Mesh) -> NDArray[np.bool_]:
    """Which one edge of each owned cell is its longest."""
    order = _edge_order(mesh, -edge_lengths(mesh))
    return order[:, :1] == np.arange(order.shape[1])


def with_longest_edges(mesh: Mesh, chosen: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The chosen edges, and the longest edge of every triangle with a cut edge. Collective."""
    if mesh.topology.dim == 1:
        return chosen
    faces = np.array([of[1] for of in basix.cell.sub_entity_connectivity(mesh.basix_cell())[2]])
    places = np.argsort(_edge_order(mesh, -edge_lengths(mesh)), axis=1)
    longest = faces[np.arange(len(faces)), places[:, faces].argmin(axis=2)]
    edges, index_map = cell_entities(mesh, 1)[: len(chosen)], mesh.topology.index_map(1)
    of_faces = edges[:, faces].reshape(-1, 3)
    longest = np.take_along_axis(edges, longest, axis=1).ravel()
    cut, added = np.zeros(index_map.size_local + index_map.num_ghosts, np.int32), edges[chosen]
    while on_any_rank(mesh.comm, len(added)):
        cut[added] = 1
        combine(mesh.comm, index_map, cut, MPI.MAX)
        added = longest[cut[of_faces].any(axis=1) & (cut[longest] == 0)]
    return cut[edges] > 0


def agreed(mesh: Mesh, cuts: NDArray[np.float64]) -> NDArray[np.float64]:
    """One cut for each edge that some cell wants cut. Collective.

    It is the one nearest to an end, or the middle if cuts near both ends are wanted.
    """
    numbers = global_indices(mesh.topology.index_map(0))[cell_entities(mesh, 0)[: len(cuts)]]
    ends = numbers[:, entity_vertices(mesh.basix_cell(), 1)]
    flipped = ends[:, :, 0] > ends[:, :, 1]
    # Rounded so that 1 - t is exact, and the direction of an edge does not matter.
    wanted = np.where(flipped, 1 - cuts, 1 - (1 - cuts))
    low = agreed_by_cells(mesh, 1, np.where(cuts > 0, wanted, 1), MPI.MIN)
    high = agreed_by_cells(mesh, 1, np.where(cuts > 0, wanted, 0), MPI.MAX)
    chosen = np.where(low >= 0.5, high, np.where(high <= 0.5, low, 0.5))
    return np.where(high > 0, np.where(flipped, 1 - chosen, chosen), 0)


def _points(mesh: Mesh, cuts: NDArray[np.float64]) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """The global index of each owned cell's vertices and cuts, and this rank's points."""
    comm, vertex_map, edge_map = mesh.comm, mesh.topology.index_map(0), mesh.topology.index_map(1)
    vertices, edges = cell_entities(mesh, 0), cell_entities(mesh, 1)[: len(cuts)]
    old = np.empty((vertex_map.size_local + vertex_map.num_ghosts, 3))
    old[vertices] = mesh.geometry.x[geometry_dofmap(mesh)[:, : vertices.shape[1]]]
    cells, local = np.nonzero(cuts)
    a, b = old[vertices[cells, entity_vertices(mesh.basix_cell(), 1)[local].T]]
    t = cuts[cells, local, None]
    new = np.full((edge_map.size_local + edge_map.num_ghosts, 3), -np.inf)
    new[edges[cells, local]] = np.where(a == b, a, (1 - t) * a + t * b)
    combine(comm, edge_map, new, MPI.MAX)
    is_cut = np.isfinite(new[: edge_map.size_local, 0])
    x = np.vstack([old[: vertex_map.size_local], new[: edge_map.size_local][is_cut]])
    first = comm.exscan(len(x)) or 0
    of_vertices = with_ghosts(comm, vertex_map, first + np.arange(vertex_map.size_local))
    of_edges = with_ghosts(comm, edge_map, first + vertex_map.size_local + np.cumsum(is_cut) - 1)
    return np.hstack([of_vertices[vertices[: len(cuts)]], of_edges[edges]]), x


def cut_cells(mesh: Mesh, cuts: NDArray[np.float64], layered: NDArray[np.bool_]) -> Pieces:
    """Divide the owned cells, as if they were straight. Collective.

    Args:
        mesh: Of simplices.
        cuts: As `agreed` returns them.
        layered: The edges whose cuts peel off a thin layer; all cells must agree. They are cut
            last and from the shortest up, which leaves the right angles in the layer. The others
            are cut from the longest down.
    """
    ends, count = entity_vertices(mesh.basix_cell(), 1), mesh.topology.dim + 1
    order = _edge_order(mesh, np.where(layered, 1, -1) * edge_lengths(mesh))
    # A piece's points are vertices of its parent, or `count` plus the index of a cut edge.
    parents, points = np.arange(len(cuts)), np.tile(np.arange(count), (len(cuts), 1))
    for turn in order.T:
        edge = turn[parents]
        first, second = (points == ends[edge, end, None] for end in (0, 1))
        cut = (cuts[parents, edge] > 0) & first.any(axis=1) & second.any(axis=1)
        halves = [np.where(end, count + edge[:, None], points)[cut] for end in (first, second)]
        points = np.vstack([points[~cut], *halves])
        parents = np.concatenate([parents[~cut], parents[cut], parents[cut]])
    identity, t = np.eye(count), cuts[:, :, None]
    on_edges = (1 - t) * identity[ends[:, 0]] + t * identity[ends[:, 1]]
    weights = np.hstack([np.broadcast_to(identity, (len(cuts), count, count)), on_edges])
    numbers, x = _points(mesh, cuts)
    return Pieces(numbers[parents[:, None], points], x, parents, weights[parents[:, None], points])
