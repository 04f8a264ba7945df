"""The strength of the singularities at ridges: at vertices in 2D, and along edges in 3D.

Near a ridge the solution of -div(k grad u) = f has a term r^t g(angle), where -(k g')' = t^2 k g
on the circle around the ridge. Each cell is a sector of that circle with a k of its own. The
least t is 2/3 at a re-entrant right angle, and tends to zero where stiff sectors touch.
"""

from functools import cache

from mpi4py import MPI

import basix
import numpy as np
from numpy.typing import NDArray

from dolfinx_hp2l.adaptivity.estimators.enrichment import CellValues, Enrichment
from dolfinx_hp2l.meshes.cell_shapes import cell_corners
from dolfinx_hp2l.meshes.entities import cell_entities, over_touching_cells
from dolfinx_hp2l.meshes.reference_cell import entity_dims, lagrange
from dolfinx_hp2l.parallel.ghosts import global_indices
from dolfinx_hp2l.parallel.routing import route_to_owners

# Greater exponents count as 1, that of a smooth solution.
_REGULAR = 0.75
_LEAST_EXPONENT = 1e-7


@cache
def _reference_ridges(cell: basix.CellType) -> tuple[NDArray[np.intp], ...]:
    """The vertices of each ridge, the two facets that meet in it, and the vertices of facets."""
    *_, ridges, facets, _ = basix.topology(cell)
    sides = [[i for i, f in enumerate(facets) if set(ridge) <= set(f)] for ridge in ridges]
    return np.array(ridges), np.array(sides), np.array(facets)


def _angles(cell: basix.CellType, corners: NDArray[np.float64]) -> NDArray[np.float64]:
    """The angle of each cell (rows) at each of its ridges (columns)."""
    ridges, sides, facets = _reference_ridges(cell)
    start, end = corners[:, ridges[:, 0], None], corners[:, ridges[:, -1], None]
    arms, axes = (corners[:, facets[sides]] - start[:, :, None]).mean(axis=3), end - start
    axes /= np.maximum(np.linalg.norm(axes, axis=3, keepdims=True), 1e-300)
    arms -= axes * (axes * arms).sum(axis=3, keepdims=True)
    arms /= np.maximum(np.abs(arms).max(axis=3, keepdims=True), 1e-300)
    left, right = arms[:, :, 0], arms[:, :, 1]
    angles = np.arctan2(np.linalg.norm(np.cross(left, right), axis=2), (left * right).sum(axis=2))
    return np.maximum(angles, 1e-3)


def probes(enriched: Enrichment) -> list[CellValues]:
    """A constant, and each coordinate less its mean on the cell, in every component."""
    mesh, size = enriched.space.mesh, enriched.space.block_size
    cell, corners = mesh.basix_cell(), cell_corners(mesh)
    centred = corners - corners.mean(axis=1, keepdims=True)
    functions: list[CellValues] = [[] for _ in range(4)]
    for degree, cells in enriched.batches:
        x = lagrange(cell, 1).at(lagrange(cell, degree).element.points) @ centred[cells]
        for function, values in zip(
            functions, (1 + 0 * x[:, :, 0], *x.T.swapaxes(1, 2)), strict=True
        ):
            function.append(np.repeat(values[:, :, None], size, axis=2))
    return functions


def _diffusion(enriched: Enrichment, squares: NDArray[np.float64]) -> NDArray[np.float64]:
    """In proportion to k on each cell, from the norms of `probes`; zero if reaction dominates."""
    mesh = enriched.space.mesh
    cell, corners = mesh.basix_cell(), cell_corners(mesh)
    centred = corners - corners.mean(axis=1, keepdims=True)
    middle = basix.geometry(cell).mean(axis=0, keepdims=True)
    axes = lagrange(cell, 1).element.tabulate(1, middle)[1:, 0, :, 0] @ centred
    volumes = np.linalg.svd(axes, compute_uv=False).prod(axis=1)
    linear, spread = squares[1:].sum(axis=0), (centred**2).sum(axis=2).mean(axis=1)
    # The round-off in the norm of a constant is far below this.
    diffusive = (squares[0] * spread < linear) & (volumes > 0)
    return np.divide(linear, volumes, out=np.zeros_like(linear), where=diffusive)


def _fixed_facets(enriched: Enrichment) -> NDArray[np.bool_]:
    """Which facets (columns) of the owned cells have Dirichlet values in all components."""
    nodes, dim = enriched.space.numbering, enriched.space.mesh.topology.dim - 1
    facets = np.flatnonzero(entity_dims(nodes.cell_type) == dim)
    # An enriched facet has a node of its own, unless it is a triangle of degree 2.
    entities = nodes.entities[: nodes.num_owned_cells, facets]
    fixed = np.append(enriched.fixed.all(axis=1), False)
    return fixed[np.where(nodes.sizes[entities] > 0, nodes.starts[entities], -1)]


def _least_exponents(
    ridges: NDArray[np.int64], facets: NDArray[np.int64], sectors: NDArray[np.float64]
) -> NDArray[np.float64]:
    """For each sector, the exponent of its ridge, by linear elements on the circle.

    Args:
        ridges: The ridge of each sector.
        facets: Its two facets.
        sectors: Its k, its angle, and whether each of its facets is fixed.
    """
    _, ridge = np.unique(ridges, return_inverse=True)
    codes = ridge[:, None] * (facets.max(initial=0) + 1) + facets
    _, first, place = np.unique(codes, return_index=True, return_inverse=True)
    sizes = np.bincount(ridge[first // 2])
    place = place.reshape(-1, 2) - (np.cumsum(sizes) - sizes)[ridge, None]
    exponents = np.ones(len(sizes))
    diffusive = np.bincount(ridge, sectors[:, 0] == 0) == 0
    for size in np.unique(sizes[diffusive]).tolist():
        members = np.flatnonzero((sizes == size) & diffusive)
        rows = np.flatnonzero(np.isin(ridge, members))
        which, (k, angles) = np.searchsorted(members, ridge[rows]), sectors[rows, :2].T
        K, M = np.zeros((2, len(members), size, size))
        pairs = which[:, None, None], place[rows, :, None], place[rows, None]
        np.add.at(K, pairs, (k / angles)[:, None, None] * np.array([[1, -1], [-1, 1]]))
        np.add.at(M, pairs, (k * angles)[:, None, None] * np.array([[2, 1], [1, 2]]) / 6)
        fixed = np.zeros((len(members), size), dtype=bool)
        np.logical_or.at(fixed, (which[:, None], place[rows]), sectors[rows, 2:] > 0)
        scales = ~fixed / np.sqrt(M.sum(axis=2))
        for matrix in (K, M):
            matrix *= scales[:, :, None] * scales[:, None]
            np.einsum("rii->ri", matrix)[...] += fixed
        inverse = np.linalg.inv(np.linalg.cholesky(M))
        values = np.linalg.eigvalsh(inverse @ K @ inverse.transpose(0, 2, 1))
        # Without a fixed facet the least eigenvalue is that of the constants.
        least = np.where(fixed.any(axis=1), values[:, 0], values[:, 1])
        exponents[members] = np.sqrt(np.maximum(least, _LEAST_EXPONENT**2))
    return exponents[ridge]


def singular_exponents(
    enriched: Enrichment, squares: NDArray[np.float64], rough: NDArray[np.bool_]
) -> NDArray[np.float64]:
    """The exponent at each ridge (columns) of each owned cell (rows), or 1. Collective.

    Args:
        enriched: The problem.
        squares: The squared norms of its `probes`.
        rough: The cells on which the solution may be singular. Only their ridges are examined.
    """
    mesh, count = enriched.space.mesh, len(rough)
    tdim = mesh.topology.dim
    if tdim == 1:
        return np.ones((count, 1))
    ridges, facets = (cell_entities(mesh, tdim - codim)[:count] for codim in (2, 1))
    examined = over_touching_cells(mesh, tdim - 2, rough.astype(np.int32), MPI.MAX) > 0
    cells, local = np.nonzero(examined[ridges])
    sides = cells[:, None], _reference_ridges(mesh.basix_cell())[1][local]
    angles = _angles(mesh.basix_cell(), cell_corners(mesh))[cells, local]
    k, fixed = _diffusion(enriched, squares)[cells], _fixed_facets(enriched)[sides]
    ridge_map, facet_map = (mesh.topology.index_map(tdim - codim) for codim in (2, 1))
    names = global_indices(ridge_map)[ridges[cells, local]].astype(np.int64)
    route, places = route_to_owners(mesh.comm, ridge_map.size_local, names)
    found = _least_exponents(
        places,
        route.deliver(global_indices(facet_map)[facets[sides]].astype(np.int64)),
        route.deliver(np.column_stack([k, angles, fixed])),
    )
    exponents = np.ones(ridges.shape)
    exponents[cells, local] = route.answer(found)
    return np.where(exponents < _REGULAR, exponents, 1)


def saturation(
    exponents: NDArray[np.float64], degrees: NDArray[np.int32], extra: int
) -> NDArray[np.float64]:
    """The squared error of each cell over the part of it that `extra` more degrees remove.

    At a ridge of exponent t the error falls only like p^(-2t) with the degree p.
    """
    return np.where(exponents < 1, 1 / (1 - (degrees / (degrees + extra)) ** (4 * exponents)), 1)
