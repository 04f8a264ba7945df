"""Lines of vertices along the short edges of stretched cells, as in a boundary layer or a plate.

An edge is short if those that lead across from its ends are much longer. All is collective.
"""

from itertools import count
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.kernels.small_blocks import Reals
from dolfinx_hp2l.meshes.cell_shapes import around_vertices, edge_lengths
from dolfinx_hp2l.meshes.reference_cell import entity_vertices
from dolfinx_hp2l.parallel.routing import fetch, route_to_owners, send_to_owners

Keys = NDArray[np.int64]

# The stretch from which an edge is short, and a mesh is worth a search.
_SHORT = 2.0
# The cells on each rank from which a mesh is first judged.
_SAMPLE = 500
# The vertices beyond which a line is cut, at about one in so many of its edges.
_LONGEST, _PIECE = 128, 61
# Added to lengths, so that a collapsed edge is left for the checks of the matrix to report.
_TINY = 1e-100


class Stretch(NamedTuple):
    """Means over a mesh. A cell's *stretch* is how many times as wide as thick it is.

    Attributes:
        worst: The root mean square of the stretches, in which the largest show.
        throughout: Their harmonic mean, which is large only if nearly all are, as in a plate.
        length: The root mean square, over the vertices, of the number on the same line.
    """

    worst: float
    throughout: float
    length: float


class Lines(NamedTuple):
    """The lines of a mesh. A line is named by the least global node of its vertices.

    Attributes:
        of_nodes: The line of each owned node. One that is on none is a line of its own.
        stretch: What they are like.
    """

    of_nodes: Keys
    stretch: Stretch


def _stretches_in_cells(ends: NDArray[np.intp], lengths: Reals) -> Reals:
    """For each edge (columns) of some cells: the shortest edge that meets it there, over itself."""
    meeting = (ends[:, None, :, None] == ends[None, :, None, :]).sum(axis=(2, 3)) == 1
    return np.array([lengths.T[each].min(axis=0) for each in meeting]).T / lengths


def _stretches(mesh: Mesh, ends: NDArray[np.intp], lengths: Reals) -> Reals:
    """The same, but against the edges of all cells at its ends that are not short themselves.

    Else cells that are short in two directions would join whole planes.
    """
    across = np.where(_stretches_in_cells(ends, lengths) > _SHORT, np.inf, lengths).T
    at_corners = [across[(ends == each).any(axis=1)].min(axis=0) for each in np.unique(ends)]
    return around_vertices(mesh, np.array(at_corners).T, MPI.MIN)[:, ends].min(axis=2) / lengths


def _mean(comm: MPI.Comm, values: Reals, power: int) -> float:
    """The power mean of the values of all ranks."""
    sums = np.array([(values**power).sum(), len(values)])
    comm.Allreduce(MPI.IN_PLACE, sums)
    return float((sums[0] / sums[1]) ** (1 / power))


def _joined(comm: MPI.Comm, edges: Keys, own: Keys) -> Keys:
    """For each of the `own` nodes, the least to which the edges of all ranks lead."""
    nodes, ends = np.unique(edges, return_inverse=True)
    graph = coo_array((np.ones(len(edges)), ends.reshape(-1, 2).T), (len(nodes), len(nodes)))
    pieces, piece_of = connected_components(graph, directed=False)
    route, places = route_to_owners(comm, len(own), nodes)
    names, known = own.copy(), nodes
    while True:
        least = np.full(pieces, np.iinfo(np.int64).max)
        np.minimum.at(least, piece_of, known)
        np.minimum.at(names, places, route.deliver(least[piece_of]))
        known = route.answer(names[places])
        if not on_any_rank(comm, (known < least[piece_of]).any()):
            return names


def find_lines(mesh: Mesh, corners: Keys, own: range, vertices: NDArray[np.intp]) -> Lines | None:
    """Those of a mesh that has stretched cells.

    Args:
        mesh: The mesh.
        corners: The global node at each vertex (columns) of each owned cell (rows).
        own: The global nodes that this rank owns.
        vertices: The local numbers of those at vertices.
    """
    comm, ends = mesh.comm, entity_vertices(mesh.basix_cell(), 1)
    sample = np.linspace(0, len(corners) - 1, min(len(corners), _SAMPLE)).astype(np.intp)
    sampled = _stretches_in_cells(ends, edge_lengths(mesh, sample) + _TINY)
    if not _mean(comm, sampled.max(axis=1), 2) > _SHORT:
        return None
    stretches = _stretches(mesh, ends, edge_lengths(mesh) + _TINY)
    cells, short = np.nonzero(stretches > _SHORT)
    edges = corners[cells[:, None], ends[short]]
    for cut in count():
        names = _joined(comm, edges, np.arange(own.start, own.stop, dtype=np.int64))
        (arrived,) = send_to_owners(comm, len(own), names[vertices])
        lengths = np.bincount(arrived, minlength=len(own)).astype(np.float64)
        if not on_any_rank(comm, (lengths > _LONGEST).any()):
            break
        too_long = fetch(comm, lengths, fetch(comm, names, edges[:, 0])) > _LONGEST
        edges = edges[~too_long | (edges.sum(axis=1) % _PIECE != cut)]
    by_cell = stretches.max(axis=1, initial=1)
    means = _mean(comm, by_cell, 2), _mean(comm, by_cell, -1), _mean(comm, lengths[arrived], 2)
    return Lines(names, Stretch(*means))
