"""Moves inner nodes out of the way of facets that bulge into their cells."""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from dolfinx_hp2l.compat.meshes import coordinate_element, geometry_dofmap
from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.meshes.cell_shapes import cell_corners
from dolfinx_hp2l.meshes.curving import square_jacobians
from dolfinx_hp2l.meshes.reference_cell import entity_dims, lagrange
from dolfinx_hp2l.parallel.ghosts import combine

# Jacobians are raised toward this part of the straight cell's, until all have that part.
_AIM, _ENOUGH = 0.35, 0.25
_MOST_SWEEPS, _DAMPING = 100, 0.4


def _cofactors(J: NDArray[np.float64]) -> NDArray[np.float64]:
    """The derivative of the determinant by each entry."""
    if J.shape[-1] == 2:
        return J[..., ::-1, ::-1] * np.array([[1, -1], [-1, 1]])
    return np.cross(np.roll(J, -1, axis=-2), np.roll(J, -2, axis=-2))


def untangle(mesh: Mesh, kept: NDArray[np.bool_]) -> None:
    """Move the nodes of a mesh of low degree, in place, where Jacobians are small. Collective.

    Each sweep moves every free node by a damped Gauss-Newton step on the Jacobians that fall short.

    Args:
        mesh: In DOLFINx's default Lagrange element.
        kept: The facets (columns) of the owned cells that keep their shape.
    """
    cell, tdim, x = mesh.basix_cell(), mesh.topology.dim, mesh.geometry.x
    degree, index_map = coordinate_element(mesh).degree, mesh.geometry.index_map()
    element, points = lagrange(cell, degree), lagrange(cell, 2 * degree).element.points
    dofmap, corners = geometry_dofmap(mesh)[: len(kept)], cell_corners(mesh)
    fixed = np.zeros(len(x), dtype=np.int32)
    for facet, entity in enumerate(np.flatnonzero(entity_dims(cell) == tdim - 1)):
        fixed[dofmap[kept[:, facet]][:, element.closure[entity]]] = 1
    combine(mesh.comm, index_map, fixed, MPI.MAX)
    slopes = element.element.tabulate(1, points)[1:, :, :, 0].transpose(1, 2, 0)
    straight = lagrange(cell, 1).at(element.element.points) @ corners
    scales = np.linalg.det(square_jacobians(mesh, straight, points)).mean(axis=1, keepdims=True)
    active = np.flatnonzero(~np.isclose(straight, x[dofmap], rtol=1e-12, atol=0).all(axis=(1, 2)))
    for _ in range(_MOST_SWEEPS):
        J = square_jacobians(mesh, x[dofmap[active]], points)
        ratios = np.linalg.det(J) / scales[active]
        if not on_any_rank(mesh.comm, (ratios < _ENOUGH).any()):
            return
        rows, places = np.nonzero(ratios < _AIM)
        gradients = slopes[places] @ _cofactors(J[rows, places]) / scales[active[rows], :, None]
        pulls = gradients * (_AIM - ratios[rows, places, None, None])
        sums = np.zeros((len(x), tdim + 1))
        np.add.at(sums, dofmap[active[rows]], np.dstack([pulls, (gradients**2).sum(axis=2)]))
        combine(mesh.comm, index_map, sums, MPI.SUM)
        moved = (sums[:, -1] > 0) & (fixed == 0)
        # A node with little say, as at a cusp, would be sent far away for little gain.
        floor = np.zeros(len(x))
        sizes = np.abs(scales[active[rows]]) ** (1 / tdim)
        np.maximum.at(floor, dofmap[active[rows]], sizes**-2.0)
        combine(mesh.comm, index_map, floor, MPI.MAX)
        x[moved, :tdim] += _DAMPING * sums[moved, :-1] / (sums[moved, -1:] + floor[moved, None])
        active = np.union1d(active[rows], np.flatnonzero(moved[dofmap].any(axis=1)))
