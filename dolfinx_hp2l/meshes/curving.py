"""Fits the cells of a mesh to true surfaces, and measures how well they fit.

Vertices, edges and faces go onto their surfaces in turn, and each displacement is blended into the
cells around. On simplices the blending turns a polynomial displacement into a polynomial of the
same degree, which keeps the order of accuracy (Lenoir, SIAM J. Numer. Anal. 23, 1986). On
quadrilaterals and hexahedra it is linear (Gordon and Hall, Int. J. Numer. Meth. Eng. 7, 1973).
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh, MeshTags, exterior_facet_indices
from numpy.typing import NDArray

from dolfinx_hp2l.compat.meshes import coordinate_element, geometry_dofmap
from dolfinx_hp2l.errors import raised_on_all_ranks
from dolfinx_hp2l.meshes.cell_shapes import cell_nodes, jacobians
from dolfinx_hp2l.meshes.entities import agreed_by_cells, cell_entities, over_touching_cells
from dolfinx_hp2l.meshes.reference_cell import entity_dims, entity_vertices, lagrange
from dolfinx_hp2l.meshes.subcells import is_simplex
from dolfinx_hp2l.meshes.surfaces import Contacts, Points, Surfaces, onto_surfaces, place
from dolfinx_hp2l.meshes.tags import Tags, tags_of_cells
from dolfinx_hp2l.parallel.ghosts import combine, global_indices, with_ghosts
from dolfinx_hp2l.parallel.routing import send_to_owners

# The values of `facet_numbers` on untagged facets: inside a material, and on its boundary.
FREE, UNTAGGED = -(2**63), 1 - 2**63
# Distances below this part of the greatest coordinate are rounding errors of the projections.
_NOISE = 1e-14
# A vertex, and any other node, may move by this part of its facet's diameter.
_FARTHEST_VERTEX, _FARTHEST_NODE = 0.25, 0.6


def facet_numbers(mesh: Mesh, tags: MeshTags | None) -> NDArray[np.int64]:
    """The tag of each facet (columns) of each owned cell, or FREE or UNTAGGED. Collective."""
    tdim = mesh.topology.dim
    facets, index_map = cell_entities(mesh, tdim - 1), mesh.topology.index_map(tdim - 1)
    mesh.topology.create_connectivity(tdim - 1, tdim)
    numbers = np.full(index_map.size_local + index_map.num_ghosts, FREE)
    numbers[exterior_facet_indices(mesh.topology)] = UNTAGGED
    combine(mesh.comm, index_map, numbers, MPI.MAX)
    numbers = numbers[facets[: mesh.topology.index_map(tdim).size_local]]
    return numbers if tags is None else np.maximum(numbers, tags_of_cells(mesh, tags, FREE))


def wall_facets(mesh: Mesh, tags: Tags) -> NDArray[np.bool_]:
    """Which facets of each owned cell are on the boundary, tagged, or between two materials."""
    tdim, walls = mesh.topology.dim, facet_numbers(mesh, None) != FREE
    for each in tags.values():
        if isinstance(each, MeshTags) and each.dim >= tdim - 1:
            values = tags_of_cells(mesh, each, -np.inf)
            if each.dim == tdim:
                low, high = (
                    agreed_by_cells(mesh, tdim - 1, values, op) for op in (MPI.MIN, MPI.MAX)
                )
                walls |= low != high
            else:
                # The tag 0 is often that of all other facets.
                walls |= np.isfinite(values) & (values != 0)
    return walls


class FacetPoints(NamedTuple):
    """Some points (second axis) on one facet of some cells (first axis).

    Attributes:
        x: Their coordinates.
        normals: The unit normal out of the cell.
        slopes: One over the height of the cell there.
        sizes: The diameter of the facet.
    """

    x: Points
    normals: Points
    slopes: NDArray[np.float64]
    sizes: NDArray[np.float64]


def square_jacobians(mesh: Mesh, nodes: Points, points: Points) -> NDArray[np.float64]:
    """The `jacobians` of a mesh that fills its space."""
    return jacobians(mesh, nodes, points)[..., : mesh.topology.dim]


def on_facet(mesh: Mesh, cells: NDArray[np.intp], facet: int, points: Points) -> FacetPoints:
    """The images in some cells of reference points on their facet of this local index."""
    cell, tdim = mesh.basix_cell(), mesh.topology.dim
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    nodes, vertices = mesh.geometry.x[geometry_dofmap(mesh)[cells]], entity_vertices(cell, tdim - 1)
    outward = basix.cell.facet_outward_normals(cell)[facet]
    outward = outward / np.ptp(basix.geometry(cell) @ outward)
    J = square_jacobians(mesh, nodes, points)
    # At a cusp of the domain the map is singular.
    J[np.linalg.det(J) == 0] = np.eye(tdim)
    normals = np.zeros((len(cells), len(points), 3))
    normals[:, :, :tdim] = np.linalg.solve(J, outward)
    slopes, corners = np.linalg.norm(normals, axis=2), nodes[:, vertices[facet]]
    sizes = np.linalg.norm(corners[:, None] - corners[:, :, None], axis=3).max(axis=(1, 2))
    x = element.tabulate(0, points)[0, :, :, 0] @ nodes
    return FacetPoints(x, normals / slopes[:, :, None], slopes, sizes[:, None] + 0 * slopes)


@cache
def _blending(cell: basix.CellType, degree: int, dim: int) -> tuple[NDArray[np.intp], Points]:
    """The nodes inside the entities of a dimension, and how their displacement moves all nodes."""
    element, corners = lagrange(cell, degree), basix.geometry(cell)
    linear = np.maximum(lagrange(cell, 1).at(element.element.points), 0)
    own = [element.own[entity] for entity in np.flatnonzero(entity_dims(cell) == dim)]
    columns = []
    for vertices, nodes in zip(entity_vertices(cell, dim), own, strict=True):
        near = linear[:, vertices]
        total = near.sum(axis=1, keepdims=True)
        if is_simplex(cell):
            shadow = near + (1 - total) / len(vertices)
            factor = np.prod(near / np.maximum(shadow, 1e-14), axis=1, keepdims=True)
        else:
            shadow, factor = near / np.maximum(total, 1e-14), total
        columns.append(factor * element.at(shadow @ corners[vertices])[:, nodes])
    matrix = np.hstack(columns)
    return np.concatenate(own), np.where(np.abs(matrix) < 1e-13, 0, matrix)


def _noise(mesh: Mesh) -> float:
    return _NOISE * mesh.comm.allreduce(np.abs(mesh.geometry.x).max(initial=0), MPI.MAX)


def _contacts(mesh: Mesh, numbers: NDArray[np.int64], surfaces: Surfaces, dim: int) -> Contacts:
    """The surfaces of the owned nodes inside those entities of a dimension that lie on one."""
    cell, tdim, index_map = mesh.basix_cell(), mesh.topology.dim, mesh.geometry.index_map()
    element = lagrange(cell, coordinate_element(mesh).degree)
    inside = _blending(cell, element.element.degree, dim)[0]
    parts = []
    for facet, entity in enumerate(np.flatnonzero(entity_dims(cell) == tdim - 1)):
        cells = np.flatnonzero(numbers[:, facet] != FREE)
        local = np.intersect1d(element.closure[entity], inside)
        at = on_facet(mesh, cells, facet, element.element.points[local])
        nodes = global_indices(index_map)[geometry_dofmap(mesh)[cells][:, local]].ravel()
        of_nodes = np.repeat(numbers[cells, facet], len(local))
        parts.append((nodes, of_nodes, at.normals.reshape(-1, 3), at.sizes.ravel()))
    columns = map(np.concatenate, zip(*parts, strict=True))
    pairs = Contacts(*send_to_owners(mesh.comm, index_map.size_local, *columns))
    # In an order that does not depend on the partition, with each surface once for each node.
    pairs = pairs.where(np.lexsort([*pairs.normals.T, -pairs.sizes, pairs.numbers, pairs.points]))
    curved = np.isin(pairs.numbers, surfaces.numbers)
    repeated = np.zeros(len(curved), dtype=bool)
    repeated[1:] = (pairs.points[1:] == pairs.points[:-1]) & (
        pairs.numbers[1:] == pairs.numbers[:-1]
    )
    return pairs.where(np.isin(pairs.points, pairs.points[curved]) & ~(repeated & curved))


def _check_moves(
    mesh: Mesh, surfaces: Surfaces, contacts: Contacts, moves: Points, farthest: float
) -> None:
    contacts = contacts.where(np.isin(contacts.numbers, surfaces.numbers))
    distances = np.linalg.norm(moves[contacts.points], axis=1)
    sideways = moves[contacts.points, mesh.topology.dim :].any(axis=1)
    with raised_on_all_ranks(mesh.comm):
        for index in np.flatnonzero((distances > farthest * contacts.sizes) | sideways)[:1]:
            point, number = contacts.points[index], int(contacts.numbers[index])
            start = mesh.geometry.x[point]
            raise ValueError(
                f"The projection onto {surfaces.name(number)} moves the node at {place(start)} to "
                f"{place(start + moves[point])}, far from its facet of diameter "
                f"{contacts.sizes[index]:.3g}. Check the projection and the tags: the vertices of "
                "the facets must lie on the surface, or near it."
            )


def fit(mesh: Mesh, tags: MeshTags, surfaces: Surfaces) -> NDArray[np.intp]:
    """Move the nodes of a mesh in DOLFINx's default Lagrange element, in place. Collective.

    Returns:
        The owned cells that changed.
    """
    comm, x, index_map = mesh.comm, mesh.geometry.x, mesh.geometry.index_map()
    numbers, noise = facet_numbers(mesh, tags), _noise(mesh)
    dofmap, changed = geometry_dofmap(mesh)[: len(numbers)], np.zeros(len(numbers), dtype=bool)
    for dim in range(mesh.topology.dim):
        inside, blending = _blending(mesh.basix_cell(), coordinate_element(mesh).degree, dim)
        if len(inside) == 0:
            continue
        contacts, owned = _contacts(mesh, numbers, surfaces, dim), x[: index_map.size_local]
        moves = onto_surfaces(comm, surfaces, owned, contacts, noise) - owned
        _check_moves(mesh, surfaces, contacts, moves, _FARTHEST_NODE if dim else _FARTHEST_VERTEX)
        of_cells = with_ghosts(comm, index_map, moves)[dofmap[:, inside]]
        cells = of_cells.any(axis=(1, 2))
        blended = np.full_like(x, -np.inf)
        np.maximum.at(blended, dofmap[cells], blending @ of_cells[cells])
        combine(comm, index_map, blended, MPI.MAX)
        x += np.where(np.isfinite(blended), blended, 0)
        changed |= cells
    return np.flatnonzero(changed)


def orientations(mesh: Mesh) -> NDArray[np.float64]:
    """The sign of the Jacobian in the middle of each owned cell."""
    middle = basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True)
    return np.sign(np.linalg.det(square_jacobians(mesh, cell_nodes(mesh), middle)[:, 0]))


def least_jacobians(
    mesh: Mesh, cells: NDArray[np.intp], signs: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The least Jacobian over the greatest, on each of some cells and inside it.

    They are negative where the Jacobian lacks the given sign.
    """
    cell, degree = mesh.basix_cell(), coordinate_element(mesh).degree
    rim = lagrange(cell, degree).element.points
    points = np.vstack([rim, basix.make_quadrature(cell, 2 * degree + 2)[0]])
    ratios = np.empty((2, len(cells)))
    for part in _chunks(len(cells), len(points)):
        nodes = mesh.geometry.x[geometry_dofmap(mesh)[cells[part]]]
        values = np.linalg.det(square_jacobians(mesh, nodes, points)) * signs[part, None]
        values /= np.maximum(np.abs(values).max(axis=1, keepdims=True), np.finfo(float).tiny)
        ratios[:, part] = values.min(axis=1), values[:, len(rim) :].min(axis=1)
    return ratios[0], ratios[1]


def _chunks(cells: int, points: int) -> Iterator[slice]:
    step = max(1, 2**18 // points)
    return (slice(start, start + step) for start in range(0, cells, step))


def chords(mesh: Mesh, facets: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Which edges of the owned cells have their ends, but no more, on chosen facets. Collective."""
    cell, tdim = mesh.basix_cell(), mesh.topology.dim
    closures, found = basix.cell.sub_entity_connectivity(cell)[tdim - 1], []
    for dim in (1, 0):
        entities = cell_entities(mesh, dim)[: len(facets)]
        incidence = np.array([np.isin(range(entities.shape[1]), of[dim]) for of in closures])
        flags = (facets @ incidence).astype(np.int32)
        found.append(over_touching_cells(mesh, dim, flags, MPI.MAX)[entities] > 0)
    return ~found[0] & found[1][:, entity_vertices(cell, 1)].all(axis=2)


def facet_quadrature(cell: basix.CellType, facet: int, degree: int) -> tuple[Points, Points]:
    """Points on a facet of the reference cell, and weights whose sum is one."""
    corners = basix.geometry(cell)
    tdim = corners.shape[1]
    kind = basix.cell.subentity_types(cell)[tdim - 1][facet]
    points, weights = basix.make_quadrature(kind, degree, basix.QuadratureType.gauss_jacobi)
    vertices = corners[entity_vertices(cell, tdim - 1)[facet]]
    return lagrange(kind, 1).at(points) @ vertices, weights / weights.sum()


def distortion_by_gaps(
    mesh: Mesh, at: FacetPoints, gaps: NDArray[np.float64], weights: Points
) -> NDArray[np.float64]:
    """The squared error that gaps between facets and surface cause, over a cell's energy.

    Moving the boundary by g changes the solution there by g du/dn. That change decays into the
    domain over the wavelength of g, or over the height of the cell if a layer made it thinner.
    """
    decay = np.pi * coordinate_element(mesh).degree / at.sizes + at.slopes
    # The energy density at the boundary is taken as twice the cell's mean.
    return (2 * gaps**2 * decay * mesh.topology.dim * at.slopes) @ weights


def distortion(mesh: Mesh, tags: MeshTags, surfaces: Surfaces) -> NDArray[np.float64]:
    """The error that missing the surfaces causes, relative to each cell's solution. Collective."""
    numbers, noise = facet_numbers(mesh, tags), _noise(mesh)
    squares, degree = np.zeros(len(numbers)), coordinate_element(mesh).degree
    for facet, of_cells in enumerate(numbers.T):
        cells = np.flatnonzero(np.isin(of_cells, surfaces.numbers))
        points, weights = facet_quadrature(mesh.basix_cell(), facet, 2 * degree + 2)
        at = on_facet(mesh, cells, facet, points)
        x = at.x.reshape(-1, 3)
        images = surfaces.nearest(mesh.comm, np.repeat(of_cells[cells], len(points)), x)
        gaps = np.linalg.norm(images - x, axis=1).reshape(at.slopes.shape)
        squares[cells] += distortion_by_gaps(mesh, at, np.maximum(gaps - 10 * noise, 0), weights)
    return np.sqrt(squares)
