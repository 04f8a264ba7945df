"""Meshes and index maps, as each version of DOLFINx has them."""

from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from numpy.typing import NDArray


def geometry_dofmap(mesh: Any) -> NDArray[np.int32]:
    """The geometry nodes of each cell."""
    return mesh.geometry.dofmaps[0]


def geometric_dimension(mesh: Any) -> int:
    """The number of coordinates. After `uniform_refine`, `mesh.geometry.dim` is always 3."""
    return int(mesh.ufl_domain().geometric_dimension)


def coordinate_element(mesh: Any) -> Any:
    """The element that maps the reference cell to the cells of the mesh."""
    return mesh.geometry.cmaps[0]


def ghosted_index_map(
    comm: MPI.Comm, num_owned: int, ghosts: NDArray[np.int64], owners: NDArray[np.int32]
) -> Any:
    """An index map from the global indices of its ghosts and their owners. Collective."""
    return dolfinx.common.IndexMap(
        comm, num_owned, ghosts.astype(np.int64), owners.astype(np.int32), 1731
    )


def refined_in_place(mesh: Any, edges: NDArray[np.int32]) -> tuple[Any, NDArray[np.int32]]:
    """The mesh with these edges halved and no ghosts, and each cell's parent on the same rank."""
    fine, parents, _ = dolfinx.mesh.refine(mesh, edges.astype(np.int32), None)
    # The parents are listed in the order that the cells had before they were renumbered.
    first = mesh.comm.exscan(len(parents)) or 0
    return fine, parents[np.asarray(fine.topology.original_cell_index) - first]


def placed_mesh(
    comm: MPI.Comm,
    element: Any,
    cells: NDArray[np.int64],
    x: NDArray[np.float64],
    ranks: NDArray[np.integer],
    offsets: NDArray[np.integer],
) -> Any:
    """A mesh in which cell i goes to `ranks[offsets[i]:offsets[i + 1]]`, its owner first."""
    graph = dolfinx.graph.adjacencylist(ranks.astype(np.int32), offsets.astype(np.int32))
    return dolfinx.mesh.create_mesh(comm, cells, element, x, lambda *_: graph._cpp_object)
