"""Warns when a loop without a geometry resolves how the mesh misses a curved surface."""

import warnings
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from dolfinx_hp2l.compat.meshes import coordinate_element, geometric_dimension, geometry_dofmap
from dolfinx_hp2l.meshes import curving
from dolfinx_hp2l.meshes.cell_shapes import inverse_jacobians
from dolfinx_hp2l.meshes.entities import cell_entities
from dolfinx_hp2l.meshes.reference_cell import entity_vertices
from dolfinx_hp2l.meshes.tags import Tags
from dolfinx_hp2l.parallel.ghosts import global_indices
from dolfinx_hp2l.parallel.routing import route_to_owners

# Facets that meet at an angle in this range, up to a twelfth of a turn, may stand for a curve.
_LEAST_KINK, _GREATEST_KINK = 1e-7, 0.53
# The mesh is graded toward kinks if the facets there have shrunk by this factor.
_GRADED = 8
_REMEDY = (
    "If the surface is smooth, give its true shape as geometry=hp2l.Geometry(...). If the mesh is "
    "exact, geometry=hp2l.Geometry(facet_tags, {}) says so."
)


class _Walls(NamedTuple):
    """Facets of the boundary and of interfaces, as seen from their owned cells.

    Attributes:
        cells: The cell of each.
        facets: Its index in the cell.
        kinks: The slight angle to the next facet at each of its ends or edges (columns), or 0.
        sizes: Its diameter.
    """

    cells: NDArray[np.intp]
    facets: NDArray[np.intp]
    kinks: NDArray[np.float64]
    sizes: NDArray[np.float64]


def _inward(mesh: Mesh, cells: NDArray[np.intp], facet: int, ridge: int) -> NDArray[np.float64]:
    """In some cells, the unit tangent that leads from the middle of a ridge into a facet."""
    cell, tdim = mesh.basix_cell(), mesh.topology.dim
    corners = basix.geometry(cell)
    ends = corners[entity_vertices(cell, tdim - 2)[ridge]]
    across = corners[entity_vertices(cell, tdim - 1)[facet]].mean(axis=0) - ends.mean(axis=0)
    nodes = mesh.geometry.x[geometry_dofmap(mesh)[cells]]
    jacobians = curving.square_jacobians(mesh, nodes, ends.mean(axis=0, keepdims=True))[:, 0]
    inward, along = across @ jacobians, (ends[-1] - ends[0]) @ jacobians
    if tdim == 3:
        inward -= along * ((inward * along).sum(axis=1) / (along**2).sum(axis=1))[:, None]
    return inward / np.linalg.norm(inward, axis=1, keepdims=True)


def _angles(
    ridges: NDArray[np.int64], facets: NDArray[np.int64], inward: NDArray[np.float64]
) -> NDArray[np.float64]:
    """For each row, by how much the surface turns at its ridge, if just two facets meet there."""
    pairs, first = np.unique(np.column_stack([ridges, facets]), axis=0, return_index=True)
    sums = np.zeros((ridges.max(initial=0) + 1, inward.shape[1]))
    np.add.at(sums, pairs[:, 0], inward[first])
    angles = 2 * np.arcsin(np.minimum(np.linalg.norm(sums, axis=1) / 2, 1))
    return np.where(np.bincount(pairs[:, 0], minlength=len(sums)) == 2, angles, 0)[ridges]


def _walls(mesh: Mesh, tags: Tags) -> _Walls:
    cell, tdim = mesh.basix_cell(), mesh.topology.dim
    cells, facets = np.nonzero(curving.wall_facets(mesh, tags))
    rims = np.array([of[tdim - 2] for of in basix.cell.sub_entity_connectivity(cell)[tdim - 1]])
    inward = np.empty((len(cells), rims.shape[1], tdim))
    for (facet, column), ridge in np.ndenumerate(rims):
        inward[facets == facet, column] = _inward(mesh, cells[facets == facet], facet, ridge)

    def numbers(dim: int, local: NDArray[np.intp]) -> NDArray[np.int64]:
        entities = cell_entities(mesh, dim)[cells[:, None], local]
        return global_indices(mesh.topology.index_map(dim))[entities].ravel()

    of_ridges = numbers(tdim - 2, rims[facets])
    of_facets = numbers(tdim - 1, np.repeat(facets[:, None], rims.shape[1], axis=1))
    owned = mesh.topology.index_map(tdim - 2).size_local
    route, ridges = route_to_owners(mesh.comm, owned, of_ridges)
    angles = _angles(ridges, route.deliver(of_facets), route.deliver(inward.reshape(-1, tdim)))
    angles = route.answer(angles).reshape(inward.shape[:2])
    vertices = entity_vertices(cell, tdim - 1)[facets]
    corners = mesh.geometry.x[geometry_dofmap(mesh)[cells[:, None], vertices]]
    sides = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
    rounding = 1e-12 * np.abs(corners).max(axis=(1, 2)) / sides.min(axis=1)
    slight = (angles > _LEAST_KINK + rounding[:, None]) & (angles < _GREATEST_KINK)
    return _Walls(cells, facets, np.where(slight, angles, 0), sides.max(axis=1))


def _likely_error(mesh: Mesh, walls: _Walls) -> float:
    """The relative error from missing smooth surfaces, for a solution of even energy density."""
    degree, volumes, square = coordinate_element(mesh).degree, inverse_jacobians(mesh)[1], 0.0
    for facet in np.unique(walls.facets).tolist():
        chosen = walls.facets == facet
        points, weights = curving.facet_quadrature(mesh.basix_cell(), facet, 7)
        at = curving.on_facet(mesh, walls.cells[chosen], facet, points)
        # The gaps of an interpolated circle, by its kinks and by its turning. One kink is a corner.
        by_kinks = np.sort(walls.kinks[chosen], axis=1)[:, -2] / (10 * degree**2)
        turning = np.linalg.norm(np.ptp(at.normals, axis=1), axis=1)
        gaps = np.maximum(by_kinks, (turning / (4 * degree)) ** (degree + 1))[:, None] * at.sizes
        square += curving.distortion_by_gaps(mesh, at, gaps, weights) @ volumes[walls.cells[chosen]]
    return float(np.sqrt(mesh.comm.allreduce(square) / mesh.comm.allreduce(volumes.sum())))


def warn_of_kinks(first: Mesh, first_tags: Tags, last: Mesh, tags: Tags, accuracy: float) -> None:
    """Warn if the first mesh's shape, not the domain's, may have decided a result. Collective.

    Args:
        first: The first mesh of the loop.
        first_tags: The user's tags on it, by which interfaces are known.
        last: Its last mesh.
        tags: The tags on that.
        accuracy: The relative estimate of the last solution, in the energy norm.
    """
    if first.topology.dim == 1 or geometric_dimension(first) != first.topology.dim:
        return

    def least_size(walls: _Walls) -> float:
        sizes = walls.sizes[walls.kinks.any(axis=1)]
        return first.comm.allreduce(sizes.min(initial=np.inf), MPI.MIN)

    walls = _walls(first, first_tags)
    error, size = _likely_error(first, walls), least_size(walls)
    if error > max(accuracy, 1e-12):
        cause = (
            f"The facets of the mesh seem to approximate a curved surface, with a relative error "
            f"of about {error:.0e} in the solution. The estimate of {accuracy:.0e} leaves that out."
        )
    elif np.isfinite(size) and least_size(_walls(last, tags)) < size / _GRADED:
        cause = (
            "The mesh was graded toward nearly flat kinks between facets, as if they were corners. "
            "Gradients and stresses there grow without bound as the tolerance falls."
        )
    else:
        return
    warnings.warn(f"{cause} {_REMEDY}", RuntimeWarning, stacklevel=4)
