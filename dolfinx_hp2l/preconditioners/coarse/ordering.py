"""Fill-reducing orders, mostly from the graph of the vertices alone, which is small at any degree.

Each edge, face or cell is eliminated with the first of its vertices. Vertices that separate the
mesh then separate the dofs, together with the edges and faces among them. The graph of all blocks
has better separators, which repay their time only in a large factorisation.
"""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from dolfinx_hp2l.compat.petsc import has_package
from dolfinx_hp2l.kernels.fronts import FLOP, Fronts, analyse, elimination_tree
from dolfinx_hp2l.kernels.graph import Indices, Lists, select, spans, starts_from
from dolfinx_hp2l.operators.conversion import aij_matrix
from dolfinx_hp2l.operators.layout import Layout
from dolfinx_hp2l.preconditioners.costs import METIS_VERTEX
from dolfinx_hp2l.preconditioners.parts import Blocks

# Nanoseconds for an entry of the factor in all its uses, and for METIS's order for a block.
_ENTRY, _METIS_BLOCK = 30, 12_000
# The share of the time that the graph of all blocks saves, if there are dofs on faces.
_BLOCKS_SAVE = 0.17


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


def _graph(pattern: Lists, firsts: Indices, sizes: Indices) -> csr_array:
    """That of the blocks with these first rows and sizes."""
    size, count, rows = len(pattern.starts) - 1, len(firsts), spans(firsts, sizes)
    block_of = np.full(size, count, dtype=np.int32)
    block_of[rows] = np.repeat(np.arange(count, dtype=np.int32), sizes)
    # The row of a fixed component may have only its diagonal, so the longest stands for a block.
    lengths = np.diff(pattern.starts).astype(np.int64)[rows]
    longest = np.maximum.reduceat(lengths * size + rows, starts_from(sizes)[:-1]) % size
    starts, columns = select(pattern, longest)
    entries = np.ones(len(columns), np.bool_), block_of[columns], starts
    graph = csr_array(entries, (count, count + 1))[:, :count]
    graph.sum_duplicates()
    return graph + graph.T


def _metis_pays(graph: csr_array, positions: Indices, width: float, ranks: int) -> bool:
    """Whether its order saves, against this one, more than its own time."""
    pattern = Lists(graph.indptr.astype(np.int32), graph.indices.astype(np.int32))
    counts = elimination_tree([pattern], positions)[1].astype(np.float64)
    # The share that it saves grows with the length of the factor's columns.
    mean = counts.mean()
    saved = FLOP * width**3 * (counts @ counts) * mean / (mean + 130)
    saved += _ENTRY * width**2 * counts.sum() * mean / (mean + 420)
    return saved > METIS_VERTEX * len(counts) * ranks**0.5


def _by_vertices(patterns: Sequence[Lists], blocks: Blocks, tdim: int, ranks: int) -> Fronts:
    (counts, corners, sizes), rows = blocks, len(patterns[0].starts) - 1
    firsts, is_corner = starts_from(sizes)[:-1], np.zeros(rows, dtype=np.bool_)
    is_corner[corners] = True
    vertices = firsts[is_corner[firsts]]
    # A separator has its vertices, and the edges and faces among them.
    own, lower = sizes @ (counts == 1), sizes @ (counts < tdim + 1)
    width = (own + (lower - own) / tdim**1.3) / np.count_nonzero(counts == 1)
    graph = _graph(patterns[0], vertices, sizes[is_corner[firsts]])
    # In 2D PETSc's dissection by level sets gives a third more flops than METIS's, in a ninth of
    # the time.
    positions = _positions(graph, "amd" if tdim == 3 and has_package("amd") else "nd")
    if tdim == 3 and has_package("metis") and _metis_pays(graph, positions, width, ranks):
        positions = _positions(graph, "metisnd")
    # A fixed vertex has no place among the others. Eliminated with it, its edges would join up
    # with those of all other fixed vertices.
    keys = np.empty(rows, dtype=np.int32)
    keys[vertices] = positions + len(vertices) * (np.diff(graph.indptr) <= 1)
    earliest = np.minimum.reduceat(keys[corners], starts_from(counts)[:-1])
    return analyse(patterns, np.repeat(earliest % len(vertices), sizes), width)


def best_fronts(patterns: Sequence[Lists], blocks: Blocks, tdim: int, ranks: int) -> Fronts:
    """The fronts that take the least time in all, on so many ranks.

    `patterns` are as for `analyse`, and `blocks` describes all rows.
    """
    fronts, sizes = _by_vertices(patterns, blocks, tdim, ranks), blocks.sizes
    has_faces = tdim == 3 and blocks.counts.max() > 2
    pays = _BLOCKS_SAVE * fronts.times.sum() > _METIS_BLOCK * len(sizes) * ranks**0.5
    if not (has_faces and pays and has_package("metis")):
        return fronts
    positions = _positions(_graph(patterns[0], starts_from(sizes)[:-1], sizes), "metisnd")
    other = analyse(patterns, np.repeat(positions, sizes), float(sizes.mean()))
    return min(fronts, other, key=lambda each: each.times.sum())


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
