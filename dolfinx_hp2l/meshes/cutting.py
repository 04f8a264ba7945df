"""Cuts simplices at points on their edges.

Every cell takes its cut edges one at a time, in an order that depends on their coordinates alone.
So neighbours divide their common face alike, whichever edges are cut, and the result is the same on
any number of ranks. With `with_longest_edges` this is the refinement of Plaza and Carey, Appl.
Numer. Math. 32 (2000), which keeps angles bounded; without it, cells can be made thin.

`cuts`, of shape (owned cells, edges, levels), has the distance of each cut from the edge's first
vertex as a part of its length, or 0. The levels of an edge lead away from one of its ends, and are
cut in turn. So a stack of layers that is cut at once needs no more than one prism for each layer,
while a layer that is cut off later is divided by the diagonals of the earlier ones.
"""

import itertools
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from dolfinx_hp2l.compat.meshes import geometry_dofmap
from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.meshes.cell_shapes import cell_corners, edge_lengths
from dolfinx_hp2l.meshes.entities import agreed_by_cells, cell_entities, vertex_numbers
from dolfinx_hp2l.meshes.reference_cell import entity_vertices
from dolfinx_hp2l.parallel.ghosts import combine, with_ghosts

# Lengths that differ by less than this part are equal.
_TIE = 1e-6


class Cuts(NamedTuple):
    """How to cut the owned cells. The cells of an edge must agree on it.

    Attributes:
        places: The `cuts`, as `agreed` returns them.
        layered: The edges whose cuts peel off thin layers. They are cut last and from the shortest
            up, which leaves the right angles in the layer. The others go from the longest down.
    """

    places: NDArray[np.float64]
    layered: NDArray[np.bool_]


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
    """The chosen edges, and a longest edge of every triangle with a cut edge. Collective."""
    if mesh.topology.dim == 1:
        return chosen
    faces = np.array([of[1] for of in basix.cell.sub_entity_connectivity(mesh.basix_cell())[2]])
    lengths = edge_lengths(mesh)
    places = np.argsort(_edge_order(mesh, -lengths), axis=1)
    lengths = lengths[:, faces].reshape(-1, 3)
    # Of equally long edges any will do, and to insist on one would only spread the cuts.
    long = lengths >= (1 - _TIE) * lengths.max(axis=1, keepdims=True, initial=0)
    longest = faces[np.arange(len(faces)), places[:, faces].argmin(axis=2)]
    edges, index_map = cell_entities(mesh, 1)[: len(chosen)], mesh.topology.index_map(1)
    of_faces = edges[:, faces].reshape(-1, 3)
    longest = np.take_along_axis(edges, longest, axis=1).ravel()
    cut, added = np.zeros(index_map.size_local + index_map.num_ghosts, np.int32), edges[chosen]
    while on_any_rank(mesh.comm, len(added)):
        cut[added] = 1
        combine(mesh.comm, index_map, cut, MPI.MAX)
        is_cut = cut[of_faces] > 0
        added = longest[is_cut.any(axis=1) & ~(is_cut & long).any(axis=1)]
    return cut[edges] > 0


def agreed(mesh: Mesh, cuts: NDArray[np.float64]) -> NDArray[np.float64]:
    """One cut for each edge and level at which some cell wants one. Collective.

    It is the one nearest to an end, or the middle if cuts near both ends are wanted. Cuts that do
    not lead on from those of the earlier levels are left out.
    """
    ends = vertex_numbers(mesh)[:, entity_vertices(mesh.basix_cell(), 1)]
    flipped = ends[:, :, 0] > ends[:, :, 1]
    result, first, last = np.zeros(cuts.shape), *np.zeros((2, *flipped.shape))
    for level, given in enumerate(cuts.transpose(2, 0, 1)):
        # Rounded so that 1 - t is exact, and the direction of an edge does not matter.
        wanted = np.where(flipped, 1 - given, 1 - (1 - given))
        low = agreed_by_cells(mesh, 1, np.where(given > 0, wanted, 1), MPI.MIN)
        high = agreed_by_cells(mesh, 1, np.where(given > 0, wanted, 0), MPI.MAX)
        chosen = np.where(low >= 0.5, high, np.where(high <= 0.5, low, 0.5))
        chosen = np.where(flipped, 1 - chosen, chosen)
        kept = (high > 0) & ((first == 0) | ((chosen - last) * (0.5 - first) > 0))
        result[:, :, level] = chosen * kept
        first, last = np.where(first == 0, chosen * kept, first), np.where(kept, chosen, last)
    return result


def _points(mesh: Mesh, cuts: NDArray[np.float64]) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """The global index of each owned cell's vertices and cuts, and this rank's points."""
    comm, vertex_map, edge_map = mesh.comm, mesh.topology.index_map(0), mesh.topology.index_map(1)
    vertices, edges = cell_entities(mesh, 0), cell_entities(mesh, 1)[: len(cuts)]
    old = np.empty((vertex_map.size_local + vertex_map.num_ghosts, 3))
    old[vertices] = mesh.geometry.x[geometry_dofmap(mesh)[:, : vertices.shape[1]]]
    cells, local, levels = np.nonzero(cuts)
    a, b = old[vertices[cells, entity_vertices(mesh.basix_cell(), 1)[local].T]]
    t = cuts[cells, local, levels, None]
    new = np.full((edge_map.size_local + edge_map.num_ghosts, cuts.shape[2], 3), -np.inf)
    new[edges[cells, local], levels] = np.where(a == b, a, (1 - t) * a + t * b)
    combine(comm, edge_map, new, MPI.MAX)
    is_cut = np.isfinite(new[: edge_map.size_local, :, 0])
    x = np.vstack([old[: vertex_map.size_local], new[: edge_map.size_local][is_cut]])
    numbers = (comm.exscan(len(x)) or 0) + np.arange(len(x))
    of_edges = np.full(is_cut.shape, -1)
    of_edges[is_cut] = numbers[vertex_map.size_local :]
    of_edges = with_ghosts(comm, edge_map, of_edges)[edges].reshape(
        -1, cuts.shape[1] * cuts.shape[2]
    )
    of_vertices = with_ghosts(comm, vertex_map, numbers[: vertex_map.size_local])
    return np.hstack([of_vertices[vertices[: len(cuts)]], of_edges]), x


def _level_order(mesh: Mesh, cuts: NDArray[np.float64]) -> NDArray[np.intp]:
    """The order in which each owned cell takes the levels.

    A level leaves a triangle on one side and a quadrilateral on the other. No later level should
    cross the diagonal of that, so those around a vertex are taken from the outside in. Tetrahedra
    have no such freedom, as neighbours must divide their face alike.
    """
    keys = np.tile(np.arange(1, cuts.shape[2] + 1), (len(cuts), 1))
    if mesh.topology.dim == 2:
        first = np.take_along_axis(cuts, (cuts > 0).argmax(axis=2, keepdims=True), axis=2)
        starts = entity_vertices(mesh.basix_cell(), 1)[np.arange(3)[:, None], (first > 0.5) * 1]
        fans = [((starts == vertex) & (cuts > 0)).sum(axis=1) == 2 for vertex in range(3)]
        keys[np.any(fans, axis=0)] *= -1
    return keys.argsort(axis=1)


def cut_cells(mesh: Mesh, how: Cuts) -> Pieces:
    """Divide the owned simplices, as if they were straight. Collective."""
    cuts, layered = how
    ends, count = entity_vertices(mesh.basix_cell(), 1), mesh.topology.dim + 1
    order, levels = _edge_order(mesh, np.where(layered, 1, -1) * edge_lengths(mesh)), cuts.shape[2]
    # A piece's points are the vertices of its parent, and then its cuts by edge and level.
    parents, points = np.arange(len(cuts)), np.tile(np.arange(count), (len(cuts), 1))
    done, cells = np.zeros(cuts.shape), np.arange(len(cuts))
    for level, edge in itertools.product(_level_order(mesh, cuts).T, order.T):
        # The cut divides the part of the edge between the nearest earlier cuts, or its ends.
        place, earlier = cuts[cells, edge, level], done[cells, edge]
        gaps = np.where(earlier > 0, earlier - place[:, None], 0)
        sides = []
        for end, distances in enumerate((-gaps, gaps)):
            nearest = np.where(distances > 0, distances, np.inf).argmin(axis=1)
            point = np.where(
                (distances > 0).any(axis=1), count + edge * levels + nearest, ends[edge, end]
            )
            sides.append(points == point[parents, None])
        cut = (place[parents] > 0) & sides[0].any(axis=1) & sides[1].any(axis=1)
        new = (count + edge * levels + level)[parents[cut], None]
        points = np.vstack(
            [points[~cut], *(np.where(side[cut], new, points[cut]) for side in sides)]
        )
        parents = np.concatenate([parents[~cut], parents[cut], parents[cut]])
        done[cells, edge, level] = place
    identity, is_cut = np.eye(count), points >= count
    edges, level = np.divmod(np.where(is_cut, points - count, 0), levels)
    t = cuts[parents[:, None], edges, level, None]
    on_edges = (1 - t) * identity[ends[edges, 0]] + t * identity[ends[edges, 1]]
    weights = np.where(is_cut[:, :, None], on_edges, identity[np.minimum(points, count - 1)])
    numbers, x = _points(mesh, cuts)
    return Pieces(numbers[parents[:, None], points], x, parents, weights)
