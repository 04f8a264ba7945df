"""Fill-reducing orders from the graph of the vertices alone, which is small at any degree.

Each edge, face or cell is eliminated with the first of its vertices. Vertices that separate the
mesh then separate the dofs, together with the edges and faces among them.
"""

from mpi4py import MPI

import numpy as np
from scipy.sparse import csr_array

from dolfinx_hp2l.compat.petsc import has_package
from dolfinx_hp2l.kernels.fronts import elimination_tree
from dolfinx_hp2l.kernels.graph import Indices, Lists, select
from dolfinx_hp2l.operators.conversion import aij_matrix
from dolfinx_hp2l.parallel.routing import gathered
from dolfinx_hp2l.spaces.decomposition import Decomposition


def _positions(graph: csr_array, tdim: int) -> Indices:
    """The position of each vertex in the elimination."""
    # In 2D minimum degree gives as little fill as nested dissection, in a tenth of the time.
    kind = "metisnd" if has_package("metis") and tdim == 3 else "nd"
    kind = "amd" if has_package("suitesparse") and kind == "nd" else kind
    matrix = aij_matrix(MPI.COMM_SELF, graph, graph.shape[0])
    orders = matrix.getOrdering(kind)
    positions = np.empty(graph.shape[0], dtype=np.int32)
    positions[orders[0].getIndices()] = np.arange(len(positions))
    for made in (matrix, *orders):
        made.destroy()
    return positions


def row_groups(pattern: Lists, corners: Lists, rows_of: Indices, tdim: int) -> Indices:
    """For each row of a matrix, the position of the vertex with which it is eliminated.

    Args:
        pattern: The nonzeros.
        corners: For each block, the first row of each of its vertices.
        rows_of: The number of rows of each block; blocks are consecutive.
        tdim: The dimension of the mesh.
    """
    size = len(pattern.starts) - 1
    is_vertex = np.zeros(size, dtype=np.bool_)
    is_vertex[corners.items] = True
    vertices = np.flatnonzero(is_vertex)
    starts, columns = select(pattern, vertices)
    graph = csr_array((np.ones(len(columns), np.bool_), columns, starts), (len(vertices), size))
    graph = graph[:, vertices]
    positions = np.empty(size, dtype=np.int32)
    positions[vertices] = _positions(graph + graph.T, tdim)
    return np.repeat(np.minimum.reduceat(positions[corners.items], corners.starts[:-1]), rows_of)


def linear_fill(comm: MPI.Comm, space: Decomposition) -> tuple[float, float]:
    """The entries and flops of the Cholesky factor of a scalar P1 matrix. Collective."""
    cells = gathered(comm, space.cell_keys[:, : space.num_corners])
    keys, vertices = np.unique(cells, return_inverse=True)
    starts = np.arange(0, cells.size + 1, cells.shape[1])
    incidence = csr_array(
        (np.ones(cells.size, np.bool_), vertices.ravel(), starts), (len(cells), len(keys))
    )
    graph = csr_array(incidence.T @ incidence)
    pattern = Lists(graph.indptr.astype(np.int32), graph.indices.astype(np.int32))
    counts = elimination_tree([pattern], _positions(graph, space.tdim))[1] + 1.0
    return float(counts.sum()), float(counts @ counts)
