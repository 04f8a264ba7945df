"""The size of each cell, and its Laplacian, as if it were affine."""

from functools import cache
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from dolfinx_hp2l.compat.meshes import geometry_dofmap
from dolfinx_hp2l.meshes.entities import cell_entities, over_touching_cells
from dolfinx_hp2l.meshes.reference_cell import lagrange


def cell_corners(mesh: Mesh) -> NDArray[np.float64]:
    """The vertices of each owned cell, of shape (cells, vertices, 3)."""
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    return mesh.geometry.x[geometry_dofmap(mesh)[:owned, : mesh.ufl_cell().num_vertices]]


def edge_lengths(mesh: Mesh) -> NDArray[np.float64]:
    """The distance between the ends of each edge (columns) of each owned cell (rows)."""
    ends = cell_corners(mesh)[:, basix.topology(mesh.basix_cell())[1]]
    return np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2)


def around_vertices(mesh: Mesh, values: NDArray[Any], op: MPI.Op) -> NDArray[Any]:
    """`over_touching_cells` at each vertex (columns) of each owned cell (rows). Collective."""
    return over_touching_cells(mesh, 0, values, op)[cell_entities(mesh, 0)[: len(values)]]


def metrics(mesh: Mesh) -> NDArray[np.float64]:
    """For each owned cell, the G for which grad(v)' G grad(v) is |grad v|^2 dx on the reference."""
    cell, corners = mesh.basix_cell(), cell_corners(mesh)
    middle = basix.geometry(cell).mean(axis=0, keepdims=True)
    axes = lagrange(cell, 1).element.tabulate(1, middle)[1:, 0, :, 0] @ (corners - corners[:, :1])
    lengths = np.linalg.norm(axes, axis=(1, 2), keepdims=True)
    # Scaled to unit size, since the determinant of a tiny cell underflows.
    gram = (axes / lengths) @ (axes / lengths).transpose(0, 2, 1)
    volumes = np.sqrt(np.linalg.det(gram))[:, None, None]
    return np.linalg.inv(gram) * volumes * lengths ** (mesh.topology.dim - 2)


@cache
def reference_stiffness(cell: basix.CellType, degree: int) -> NDArray[np.float64]:
    """`[i, j]` is the matrix of the integral of dv/dx_i dw/dx_j, in the Lagrange basis."""
    points, weights = basix.make_quadrature(cell, 2 * degree)
    gradients = lagrange(cell, degree).element.tabulate(1, points)[1:, :, :, 0]
    return (gradients.transpose(0, 2, 1) * weights)[:, None] @ gradients
