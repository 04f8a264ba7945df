"""Meshes and index maps, as each version of DOLFINx has them."""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx.common import IndexMap
from dolfinx.fem import CoordinateElement
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray


def geometry_dofmap(mesh: Mesh) -> NDArray[np.int32]:
    """The geometry nodes of each cell."""
    geometry = mesh.geometry
    return geometry.dofmaps[0] if hasattr(type(geometry), "dofmaps") else geometry.dofmap


def geometric_dimension(mesh: Mesh) -> int:
    """The number of coordinates. After `uniform_refine`, `mesh.geometry.dim` is always 3."""
    return int(mesh.ufl_domain().ufl_coordinate_element().reference_value_shape[0])


def coordinate_element(mesh: Mesh) -> CoordinateElement:
    """The element that maps the reference cell to the cells of the mesh."""
    geometry = mesh.geometry
    return geometry.cmaps[0] if hasattr(type(geometry), "cmaps") else geometry.cmap


def belongs_to(tags: MeshTags, mesh: Mesh) -> bool:
    """Whether the tags mark entities of this mesh."""
    return getattr(tags.topology, "_cpp_object", tags.topology) is mesh.topology._cpp_object


def ghosted_index_map(
    comm: MPI.Comm, num_owned: int, ghosts: NDArray[np.int64], owners: NDArray[np.int32]
) -> IndexMap:
    """An index map from the global indices of its ghosts and their owners. Collective."""
    return IndexMap(comm, num_owned, ghosts.astype(np.int64), owners.astype(np.int32), 1731)


def placed_mesh(
    comm: MPI.Comm,
    element: ufl.AbstractFiniteElement,
    cells: NDArray[np.int64],
    x: NDArray[np.float64],
    ranks: NDArray[np.integer],
    offsets: NDArray[np.integer],
) -> Mesh:
    """A mesh in which cell i goes to `ranks[offsets[i]:offsets[i + 1]]`, its owner first."""
    graph = dolfinx.graph.adjacencylist(ranks.astype(np.int32), offsets.astype(np.int32))
    return dolfinx.mesh.create_mesh(comm, cells, element, x, lambda *_: graph._cpp_object)
