"""Finds the walls at which the solution has a layer, and peels stacks of thin cells off them.

A wall is a connected, nearly flat set of facets, on the boundary or inside. All edges that leave it
are cut at once, so that each layer is a sheet of prisms. Walls that meet are peeled in different
steps, which grades their corner in both directions.
"""

from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dolfinx_hp2l.adaptivity.directions import Directions
from dolfinx_hp2l.adaptivity.estimation import Details
from dolfinx_hp2l.adaptivity.layer_widths import STEEP, decay_rates, lids
from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.meshes import curving, stacks
from dolfinx_hp2l.meshes.cell_shapes import around_vertices, aspect_ratios, heights
from dolfinx_hp2l.meshes.entities import vertex_numbers
from dolfinx_hp2l.meshes.reference_cell import entity_vertices
from dolfinx_hp2l.parallel.routing import Array, gathered

Flags = NDArray[np.bool_]

# A cell is thin from this aspect ratio on.
_THIN = 12
# The error faces a facet if it gathers so much on its side, and varies so little along it.
_ONE_SIDED, _ALONG = 0.3, 0.2
# A thick cell is at a singular wall if it varies even less, and the form's rate is below this.
_ALONG_SINGULAR, _MILD = 0.1, 6
# An unmarked cell may ask for a layer if it has this part of the greatest error, and a slower decay
# than the first of these in a thin body, or than the second under strong wind or reaction.
_NOTABLE, _BODY_DECAY, _FORM_DECAY = 0.2, 0.35, 0.5
# Among thin cells the error has many directions, so a wall there needs this share of its square.
_LEAST_CLAIM = 0.1
# Where an exponential layer is cut, in its own widths, by dimension.
_DEPTHS = {2: np.array([4.0, 18.0]), 3: np.array([4.0])}
# The layers at a singular wall, which has no width, shrink by this factor; so many come at once.
_GRADING, _MOST_LEVELS = 0.15, {2: 4, 3: 1}
# The cosine of the greatest angle between two facets of one wall.
_FLAT = 0.85


class Symptoms(NamedTuple):
    """What is known of the error on each owned cell.

    Attributes:
        details: Those of the estimate.
        sizes: Its norm.
        directions: Its directions.
        marked: Whether the cell is to be refined.
        rough: Whether it is, and a higher degree would gain too little.
    """

    details: Details
    sizes: NDArray[np.float64]
    directions: Directions
    marked: Flags
    rough: Flags


class _Facets(NamedTuple):
    """Facets that may have a layer, each as seen from one of its cells.

    Attributes:
        vertices: The global indices of their vertices.
        normals: At each vertex, the unit normal into the cell.
        middles: Their midpoints.
        widths: That of an exponential layer, or 0 at a singular wall.
        levels: The number of layers that a singular wall is to get, or 0.
        claims: How urgently the cell asks for the layer; 0 if it only follows its wall.
    """

    vertices: NDArray[np.int64]
    normals: NDArray[np.float64]
    middles: NDArray[np.float64]
    widths: NDArray[np.float64]
    levels: NDArray[np.float64]
    claims: NDArray[np.float64]


def _touches(mesh: Mesh, cells: Flags) -> Flags:
    return around_vertices(mesh, cells.astype(np.int32), MPI.MAX).any(axis=1)


def _at_singular_edges(details: Details) -> Flags:
    """Which owned cells touch one. Those are graded toward it, and their thinness is no layer."""
    mesh = details.space.mesh
    return _touches(mesh, (details.at_ridges < 1).any(axis=1) & (mesh.topology.dim == 3))


def among_thin_cells(details: Details) -> Flags:
    """Which owned cells share a vertex with a thin one, away from singular edges. Collective."""
    mesh = details.space.mesh
    return _touches(mesh, aspect_ratios(mesh) > _THIN) & ~_at_singular_edges(details)


def _faces(cell: basix.CellType, error: Directions, along: float) -> Flags:
    """Whether the error of each owned cell varies only across each facet, and gathers at it."""
    ends = entity_vertices(cell, 1)
    # [facet, edge]: the side of the edge that the facet is on, or 0 if the edge lies in it.
    apexes = np.arange(ends.max() + 1)[:, None]
    sides = (ends[:, 0] == apexes) * 1.0 - (ends[:, 1] == apexes)
    gathers = error.sides[:, None] * sides > _ONE_SIDED
    return np.where(sides == 0, error.strengths[:, None] < along, gathers).all(axis=2)


def _rates(details: Details, facets: Flags) -> NDArray[np.float64]:
    """The three `Rates` of the cells that have one of these facets, and zero on the others."""
    rates, cells = np.zeros((3, *facets.shape)), np.flatnonzero(facets.any(axis=1))
    rates[:, cells] = decay_rates(details.space, details.kernels, cells.astype(np.int32))[:3]
    return rates


def _claims(error: Symptoms, outer: Flags, faces: Flags, on_stack: Flags) -> NDArray[np.float64]:
    """How urgently each owned cell asks for a layer at each of its facets."""
    details, mesh = error.details, error.details.space.mesh
    marked, rough = error.marked[:, None], error.rough[:, None]
    decay = details.expansion.decay[:, None]
    greatest = mesh.comm.allreduce(error.sizes.max(initial=0), MPI.MAX)
    notable = error.sizes[:, None] > _NOTABLE * greatest
    suspect = outer & (rough | (notable & (decay > _BODY_DECAY)))
    tails = on_stack & rough & (details.hidden_share[:, None] > 0.5)
    rates, own = _rates(details, suspect | (faces & marked) | tails), heights(mesh)
    by_form, steep, has_tail = rates > STEEP

    # No direction is asked for here, as wind hides it under oscillations.
    certain = suspect & by_form & (rough | (decay > _FORM_DECAY))
    # The rim of a thin body has a layer, while that of a stack of thin cells has none.
    stacked = (lids(mesh)[1] & (own == own.min(axis=1, keepdims=True))).any(axis=1)
    rims = suspect & steep & ~by_form & ~_touches(mesh, stacked)[:, None]
    singular = _faces(mesh.basix_cell(), error.directions, _ALONG_SINGULAR) & (rates[0] < _MILD)
    singular |= faces & (aspect_ratios(mesh) > _THIN)[:, None] & (own < own.mean(1, keepdims=True))
    shown = faces & np.where(outer, steep & marked, by_form & rough)
    likely = rims | (outer & rough & singular) | shown | (tails & has_tail)
    likely &= by_form | ~_at_singular_edges(details)[:, None]

    shares = error.sizes**2 / mesh.comm.allreduce(error.sizes @ error.sizes)
    return np.maximum(certain, likely * np.where(among_thin_cells(details), shares, 1)[:, None])


def _candidates(error: Symptoms) -> _Facets | None:
    """Those of all ranks, if some cell asks for a layer."""
    mesh = error.details.space.mesh
    cell, tdim = mesh.basix_cell(), mesh.topology.dim
    outer = curving.facet_numbers(mesh, None) != curving.FREE
    faces, on_stack = _faces(cell, error.directions, _ALONG), lids(mesh)[0]
    claims = _claims(error, outer, faces, on_stack)
    if not mesh.comm.allreduce(claims.sum()) > _LEAST_CLAIM:
        return None
    of_form, rates, of_tails = _rates(error.details, outer | faces | on_stack)
    steep = (
        (outer & (rates > STEEP)) | (faces & (of_form > STEEP)) | (on_stack & (of_tails > STEEP))
    )
    parts = []
    for facet, local in enumerate(entity_vertices(cell, tdim - 1)):
        cells = np.flatnonzero((steep | (outer & faces))[:, facet])
        at = curving.on_facet(mesh, cells, facet, basix.geometry(cell)[local])
        slopes, exponential = at.slopes.mean(axis=1), steep[cells, facet]
        widths = exponential / (slopes * np.maximum(rates[cells, facet], STEEP))
        # As many layers again as made the cell thin, so that few steps reach any depth.
        levels = np.rint(np.log(at.sizes[:, 0] * slopes) / -np.log(_GRADING)) + 1
        levels = np.clip(levels, 1, _MOST_LEVELS[tdim]) * ~exponential
        vertices = vertex_numbers(mesh)[cells][:, local]
        parts.append((vertices, -at.normals, at.x.mean(1), widths, levels, claims[cells, facet]))
    columns: list[Array] = [np.concatenate(each) for each in zip(*parts, strict=True)]
    facets = _Facets(*(gathered(mesh.comm, each) for each in columns))
    # In an order that does not depend on the partition.
    order = np.lexsort([*facets.normals[:, 0].T, *facets.middles.T])
    return _Facets._make(each[order] for each in facets)


def _pairs(rows: NDArray[np.intp], columns: NDArray[np.intp], *shape: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)


def _walls_to_peel(facets: _Facets, vertices: NDArray[np.intp], edges: NDArray[np.intp]) -> Flags:
    """Which facets are on walls with a claim, of which no two share a vertex or an edge.

    Args:
        facets: The candidates.
        vertices: Their vertices, numbered from 0.
        edges: The pairs of those that an edge of the mesh joins.
    """
    count, size = int(vertices.max()) + 1, vertices.shape[1]
    corners = _pairs(np.arange(vertices.size), vertices.ravel(), vertices.size, count)
    one, other = (corners @ corners.T).nonzero()
    normals, exponential = facets.normals.reshape(-1, 3), np.repeat(facets.widths > 0, size)
    joined = (normals[one] * normals[other]).sum(axis=1) > _FLAT
    joined &= exponential[one] == exponential[other]
    neighbours = _pairs(one[joined] // size, other[joined] // size, len(vertices), len(vertices))
    total, walls = connected_components(neighbours, directed=False)
    members = _pairs(np.repeat(walls, size), vertices.ravel(), total, count)
    links = _pairs(edges[:, 0], edges[:, 1], count, count)
    meet = sparse.csr_array(members @ (links + links.T + sparse.eye_array(count)) @ members.T)
    chosen = np.zeros(total, dtype=bool)
    for wall in np.flatnonzero(np.bincount(walls, facets.claims) > _LEAST_CLAIM).tolist():
        chosen[wall] = not chosen[meet.indices[meet.indptr[wall] : meet.indptr[wall + 1]]].any()
    return chosen[walls]


def peeling_cuts(error: Symptoms) -> NDArray[np.float64] | None:
    """The `cuts` that peel layers, or None if the solution has no unresolved one. Collective."""
    mesh, facets = error.details.space.mesh, _candidates(error)
    if facets is None:
        return None
    numbers, vertices = np.unique(facets.vertices, return_inverse=True)
    vertices, rows = vertices.reshape(facets.vertices.shape), vertex_numbers(mesh)
    # The place of each owned cell's vertices among those; all others share a further one.
    rows = np.where(np.isin(rows, numbers), np.searchsorted(numbers, rows), len(numbers))
    ends = rows[:, entity_vertices(mesh.basix_cell(), 1)]
    edges = gathered(mesh.comm, ends[(ends < len(numbers)).all(axis=2)])
    chosen = _walls_to_peel(facets, vertices, edges)

    normals, (widths, levels) = np.zeros((len(numbers) + 1, 3)), np.zeros((2, len(numbers) + 1))
    np.add.at(normals, vertices[chosen], facets.normals[chosen])
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 0.1)
    np.maximum.at(widths, vertices[chosen], facets.widths[chosen, None])
    np.maximum.at(levels, vertices[chosen], facets.levels[chosen, None])
    parallel = stacks.parallel_stacks(mesh, normals[rows], widths[rows], _DEPTHS[mesh.topology.dim])
    cuts = stacks.as_cuts(mesh, [parallel, stacks.geometric_stacks(mesh, levels[rows], _GRADING)])
    return cuts if on_any_rank(mesh.comm, cuts.any()) else None
