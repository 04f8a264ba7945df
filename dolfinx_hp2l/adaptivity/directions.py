"""Along which edges of a simplex the error varies, and at which of their ends it gathers."""

from functools import cache
from typing import NamedTuple

import basix
import numpy as np
from numpy.typing import NDArray

from dolfinx_hp2l.adaptivity.estimation import Details
from dolfinx_hp2l.meshes.reference_cell import entity_vertices, lagrange

# The side is read from at most this many of the highest degrees.
_TERMS = 4
_TINY = np.finfo(np.float64).tiny


class Directions(NamedTuple):
    """Of the improved solution's derivative along each edge (columns) of each owned cell (rows).

    The derivative is by the edge's own parameter, so stretching a cell changes nothing.

    Attributes:
        strengths: The squared norm of the terms beyond the cell's degree, over the cell's greatest.
        sides: Where its highest terms gather: from -1 at the edge's first end to 1 at the other.
    """

    strengths: NDArray[np.float64]
    sides: NDArray[np.float64]


@cache
def _edge_tables(
    cell: basix.CellType, degree: int
) -> tuple[NDArray[np.float64], NDArray[np.intp], NDArray[np.float64]]:
    """The highest orthonormal polynomials in the derivative along each edge.

    Returns:
        For each edge the matrix from nodal values to their coefficients; their degrees; and for
        each edge the matrix of their first moments along it, scaled to a norm of one.
    """
    legendre = basix.PolynomialType.legendre
    points, weights = basix.make_quadrature(cell, 2 * degree)
    modes = basix.tabulate_polynomials(legendre, cell, degree - 1, points)
    sizes = [basix.polynomials.dim(legendre, cell, q) for q in range(degree)]
    degrees = np.searchsorted(sizes, np.arange(len(modes)), side="right")
    highest = degrees >= max(1, degree - _TERMS)
    modes, degrees = modes[highest], degrees[highest]
    gradients = lagrange(cell, degree).element.tabulate(1, points)[1:, :, :, 0]
    ends, linear = entity_vertices(cell, 1), lagrange(cell, 1).at(points).T
    tangents = np.diff(basix.geometry(cell)[ends], axis=1)[:, 0]
    to_modes = np.tensordot(tangents, (modes * weights) @ gradients, 1)
    along = (linear[ends[:, 1]] - linear[ends[:, 0]]) / linear[ends].sum(axis=1)
    moments = (modes * (weights * along)[:, None]) @ modes.T
    return to_modes, degrees, moments / np.abs(np.linalg.eigvalsh(moments[0])).max()


def directions(details: Details) -> Directions:
    """Those of an estimate."""
    space, cell = details.space, details.space.mesh.basix_cell()
    strengths, sides = np.zeros((2, len(space.degrees), len(entity_vertices(cell, 1))))
    for (degree, cells), u, e in zip(details.batches, details.solution, details.error, strict=True):
        to_modes, degrees, moments = _edge_tables(cell, degree)
        values = (u - u[:, :1] + e).transpose(1, 0, 2)
        modes = to_modes @ values.reshape(len(values), -1)
        firsts = (modes.conj() * (moments @ modes)).real.sum(axis=1)
        squares = np.abs(modes) ** 2
        beyond = squares[:, degrees >= space.degrees[cells[0]]].sum(axis=1)
        firsts, total, beyond = (
            each.reshape(len(each), len(cells), -1).sum(axis=2).T
            for each in (firsts, squares.sum(axis=1), beyond)
        )
        strengths[cells], sides[cells] = beyond, firsts / (total + _TINY)
    return Directions(strengths / (strengths.max(axis=1, keepdims=True) + _TINY), sides)
