"""The size of each cell, and its Laplacian, as if it were affine like its middle."""

from functools import cache

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from dolfinx_hp2l.compat.meshes import coordinate_element, geometry_dofmap
from dolfinx_hp2l.meshes.entities import agreed_by_cells, num_owned_cells
from dolfinx_hp2l.meshes.reference_cell import entity_vertices, lagrange, num_entities
from dolfinx_hp2l.parallel.routing import Array

# No piece of a cell may be a smaller part of its coordinates than this, or shorter than this.
_RELATIVE_RESOLUTION, _ABSOLUTE_RESOLUTION = 2.0**-44, 1e-70
# A metric is at least this part of its trace in every direction, so that it stays definite.
_LEAST_EIGENVALUE = 1e-9
_ALL = slice(None)


def cell_corners(mesh: Mesh, cells: Array | slice = _ALL) -> NDArray[np.float64]:
    """The vertices of the owned cells, or of some, of shape (cells, vertices, 3)."""
    vertices = num_entities(mesh.basix_cell(), 0)
    return mesh.geometry.x[geometry_dofmap(mesh)[: num_owned_cells(mesh), :vertices][cells]]


def cell_nodes(mesh: Mesh) -> NDArray[np.float64]:
    """The geometry nodes of each owned cell, of shape (cells, nodes, 3)."""
    return mesh.geometry.x[geometry_dofmap(mesh)[: num_owned_cells(mesh)]]


def edge_lengths(mesh: Mesh, cells: Array | slice = _ALL) -> NDArray[np.float64]:
    """The distance between the ends of each edge (columns) of the owned cells (rows)."""
    ends = cell_corners(mesh, cells)[:, entity_vertices(mesh.basix_cell(), 1)]
    return np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2)


def around_vertices(mesh: Mesh, values: Array, op: MPI.Op) -> Array:
    """`over_touching_cells` at each vertex (columns) of each owned cell (rows). Collective."""
    return agreed_by_cells(mesh, 0, values, op)


def jacobians(
    mesh: Mesh, nodes: NDArray[np.float64], points: NDArray[np.float64]
) -> NDArray[np.float64]:
    """For the cells with these nodes, at reference points, the image of each reference axis."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    table = element.tabulate(1, points)[1:, :, :, 0].transpose(1, 0, 2)
    axes = table.reshape(-1, element.dim) @ (nodes - nodes[:, :1])
    return axes.reshape(len(nodes), len(points), mesh.topology.dim, 3)


def inverse_jacobians(mesh: Mesh) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """In the middle of each owned cell, the gradient of each reference coordinate, and |det J|."""
    middle, tdim = basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True), mesh.topology.dim
    axes = jacobians(mesh, cell_nodes(mesh), middle)[:, 0]
    # Unit normals complete the axes. A Gram matrix would square the aspect ratio of a thin cell.
    if mesh.geometry.dim == tdim:
        normals = np.broadcast_to(np.eye(3)[tdim:], (len(axes), 3 - tdim, 3))
    else:
        normals = np.linalg.svd(axes)[2][:, tdim:]
    frames = np.concatenate([axes, normals], axis=1)
    return np.linalg.inv(frames).transpose(0, 2, 1)[:, :tdim], np.abs(np.linalg.det(frames))


def metrics(mesh: Mesh) -> NDArray[np.float64]:
    """For each owned cell, the G for which grad(v)' G grad(v) is |grad v|^2 dx on the reference."""
    gradients, volumes = inverse_jacobians(mesh)
    G = gradients @ gradients.transpose(0, 2, 1) * volumes[:, None, None]
    return G + _LEAST_EIGENVALUE * np.einsum("cii,jk->cjk", G, np.eye(mesh.topology.dim))


def finest_cuts(mesh: Mesh) -> NDArray[np.float64]:
    """The least part of each owned cell that floating point can cut off, in any direction."""
    slopes = np.abs(inverse_jacobians(mesh)[0]).max(axis=1)
    # Rounding the nodes of a curved cell bends it, the more the closer they lie.
    relative = _RELATIVE_RESOLUTION * coordinate_element(mesh).degree ** 2
    least = np.maximum(relative * np.abs(cell_corners(mesh)).max(axis=1), _ABSOLUTE_RESOLUTION)
    return (slopes * least).max(axis=1)


def heights(mesh: Mesh) -> NDArray[np.float64]:
    """That of each owned simplex (rows) over each of its facets (columns)."""
    gradients = inverse_jacobians(mesh)[0]
    return 1 / np.linalg.norm(np.hstack([gradients.sum(axis=1, keepdims=True), gradients]), axis=2)


def aspect_ratios(mesh: Mesh) -> NDArray[np.float64]:
    """The longest edge of each owned simplex over its least height."""
    return edge_lengths(mesh).max(axis=1) / heights(mesh).min(axis=1)


@cache
def reference_stiffness(cell: basix.CellType, degree: int) -> NDArray[np.float64]:
    """`[i, j]` is the matrix of the integral of dv/dx_i dw/dx_j, in the Lagrange basis."""
    points, weights = basix.make_quadrature(cell, 2 * degree)
    gradients = lagrange(cell, degree).element.tabulate(1, points)[1:, :, :, 0]
    return (gradients.transpose(0, 2, 1) * weights)[:, None] @ gradients
