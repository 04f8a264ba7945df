"""Fill-reducing orders from the graph of the vertices alone, which is small at any degree.

Each edge, face or cell is eliminated with the first of its vertices. Vertices that separate the
mesh then separate the dofs, together with the edges and faces among them.
"""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from dolfinx_hp2l.compat.petsc import has_package
from dolfinx_hp2l.kernels.fronts import elimination_tree
from dolfinx_hp2l.kernels.graph import Indices, Lists, select, spans, starts_from
from dolfinx_hp2l.operators.conversion import aij_matrix
from dolfinx_hp2l.operators.layout import Layout
from dolfinx_hp2l.preconditioners.parts import Blocks

# Nanoseconds: METIS's order for a vertex, a flop, and an entry of the factor in all its uses.
_METIS, _FLOP, _ENTRY = 6500, 0.031, 30


def _positions(graph: csr_array, kind: str) -> Indices:
    """The position of each vertex in PETSc's ordering of this kind."""
    matrix = aij_matrix(MPI.COMM_SELF, graph, graph.shape[0])
    matrix.setOption(PETSc.Mat.Option.STRUCTURALLY_SYMMETRIC, True)
    orders = matrix.getOrdering(kind)
    positions = np.empty(graph.shape[0], dtype=np.int32)
    positions[orders[0].getIndices()] = np.arange(len(positions))
    for made in (matrix, *orders):
        made.destroy()
    return positions


def _metis_pays(graph: csr_array, positions: Indices, width: float, ranks: int) -> bool:
    """Whether its order saves, against this one, more than its own time."""
    pattern = Lists(graph.indptr.astype(np.int32), graph.indices.astype(np.int32))
    counts = elimination_tree([pattern], positions)[1].astype(np.float64)
    # The share that it saves grows with the length of the factor's columns.
    mean = counts.mean()
    saved = _FLOP * width**3 * (counts @ counts) * mean / (mean + 130)
    saved += _ENTRY * width**2 * counts.sum() * mean / (mean + 420)
    return saved > _METIS * len(counts) * ranks**0.5


def _best_positions(graph: csr_array, tdim: int, width: float, ranks: int) -> Indices:
    # In 2D PETSc's dissection by level sets gives a third more flops than METIS's, in a ninth of
    # the time.
    positions = _positions(graph, "amd" if tdim == 3 and has_package("amd") else "nd")
    if tdim == 3 and has_package("metis") and _metis_pays(graph, positions, width, ranks):
        return _positions(graph, "metisnd")
    return positions


def row_groups(
    pattern: Lists, corners: Lists, rows_of: Indices, tdim: int, width: float, ranks: int
) -> Indices:
    """For each row of a matrix, the position of the vertex with which it is eliminated.

    Args:
        pattern: The nonzeros.
        corners: For each block, the first row of each of its vertices.
        rows_of: The number of rows of each block; blocks are consecutive.
        tdim: The dimension of the mesh.
        width: The rows of a separator for each of its vertices.
        ranks: The number of ranks that share the factorisation.
    """
    size, firsts = len(pattern.starts) - 1, starts_from(rows_of)[:-1]
    is_vertex = np.zeros(size, dtype=np.bool_)
    is_vertex[corners.items] = True
    vertices, sizes = firsts[is_vertex[firsts]], rows_of[is_vertex[firsts]]
    count, rows = len(vertices), spans(vertices, sizes)
    vertex_of = np.full(size, count, dtype=np.int32)
    vertex_of[rows] = np.repeat(np.arange(count, dtype=np.int32), sizes)
    # The row of a fixed component may have only its diagonal, so the longest stands for a vertex.
    lengths = np.diff(pattern.starts).astype(np.int64)[rows]
    longest = np.maximum.reduceat(lengths * size + rows, starts_from(sizes)[:-1]) % size
    starts, columns = select(pattern, longest)
    graph = csr_array(
        (np.ones(len(columns), np.bool_), vertex_of[columns], starts), (count, count + 1)
    )
    graph = graph[:, :count]
    graph.sum_duplicates()
    graph = graph + graph.T
    # A fixed vertex has no place among the others. Eliminated with it, its edges would join up
    # with those of all other fixed vertices.
    keys = _best_positions(graph, tdim, width, ranks) + count * (np.diff(graph.indptr) <= 1)
    earliest = np.minimum.reduceat(keys[vertex_of[corners.items]], corners.starts[:-1])
    return np.repeat(earliest % count, rows_of).astype(np.int32)


def entity_blocks(layout: Layout, blocks: Indices, firsts: Indices, sizes: Indices) -> Blocks:
    """Describe a level whose owned rows are `sizes` on each of these blocks.

    `firsts` has the level's first global row on every local block.
    """
    entities = layout.space.entities
    corners = [sum(entities[other].dim == 0 for other in entity.closure) for entity in entities]
    counts = np.array(corners, dtype=np.int32).take(layout.kinds.take(blocks))
    # Vertices come first in a closure.
    places = spans(blocks.astype(np.int64) * layout.closures.shape[1], counts)
    return Blocks(counts, firsts.take(layout.closures.take(places)).astype(np.int32), sizes)
