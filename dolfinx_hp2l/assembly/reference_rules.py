"""Quadrature rules on a reference cell or on one of its facets, and basis functions at them."""

import itertools
from typing import NamedTuple

import basix
import basix.ufl
import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.float64]
# How often a function is differentiated along each axis of the reference cell.
Derivative = tuple[int, ...]
# Coordinates that agree to this many digits are the same.
_DIGITS = 12


class Rule(NamedTuple):
    """The points (rows) and weights of a quadrature rule."""

    points: Reals
    weights: Reals


def basix_rule(cell: basix.CellType, degree: int, scheme: str, facet: int | None) -> Rule:
    """The rule that FFCx takes on the cell, or on a facet, with its points in ascending order."""
    shape = cell if facet is None else basix.cell.subentity_types(cell)[-2][facet]
    points, weights = basix.make_quadrature(shape, degree, basix.quadrature.string_to_type(scheme))
    if facet is not None:
        corners = basix.geometry(cell)[basix.topology(cell)[-2][facet]]
        points = corners[0] + points @ (corners[1 : points.shape[1] + 1] - corners[0])
    order = np.lexsort(np.round(points, _DIGITS).T[::-1])
    return Rule(points[order], weights[order])


def derivatives_of_order(tdim: int, order: int) -> list[Derivative]:
    """The entries of a repeated gradient, in the order that UFL gives them."""
    return [
        tuple(axes.count(axis) for axis in range(tdim))
        for axes in itertools.product(range(tdim), repeat=order)
    ]


def tabulate(element: basix.ufl._ElementBase, derivatives: list[Derivative], at: Reals) -> Reals:
    """A scalar element's basis, by derivative, point and function."""
    table = element.tabulate(max(map(sum, derivatives)), at)
    return np.stack([table[basix.index(*each)].reshape(len(at), -1) for each in derivatives])


def _grid(points: Reals) -> tuple[list[Reals], NDArray[np.intp]] | None:
    """For points that form a grid, the coordinates along each axis and each point's place in it."""
    axes, places = [], []
    for column in points.T:
        _, first, place = np.unique(column.round(_DIGITS), return_index=True, return_inverse=True)
        axes.append(column[first])
        places.append(place)
    shape = tuple(map(len, axes))
    return (axes, np.ravel_multi_index(places, shape)) if np.prod(shape) == len(points) else None


class TensorBasis(NamedTuple):
    """A basis of products of functions of one coordinate, on a grid of points.

    Attributes:
        lines: For each axis, those functions by order of derivative, point and function.
        places: The place of each basis function in the grid of their products.
    """

    lines: list[Reals]
    places: NDArray[np.intp]

    @classmethod
    def of(cls, element: basix.ufl._ElementBase, order: int, at: Reals) -> "TensorBasis | None":
        """The factors of a scalar Lagrange element, if it and the ascending points have any."""
        if element.cell_type not in (basix.CellType.quadrilateral, basix.CellType.hexahedron):
            return None
        nodes, points = _grid(element.basix_element.points), _grid(at)
        nodal = element.basix_element.interpolation_is_identity
        if not nodal or nodes is None or points is None or (np.diff(points[1]) != 1).any():
            return None

        def legendre(x: Reals) -> Reals:
            line, kind = basix.CellType.interval, basix.PolysetType.standard
            return basix.polynomials.tabulate_polynomial_set(
                line, kind, element.degree, order, x.reshape(-1, 1)
            )

        lines = [
            np.linalg.solve(legendre(own)[0], legendre(x)).swapaxes(1, 2)
            for own, x in zip(nodes[0], points[0], strict=True)
        ]
        return cls(lines, nodes[1])

    def tabulate(self, derivatives: list[Derivative]) -> Reals:
        """The basis itself, by derivative, point and function."""
        tables = []
        for derivative in derivatives:
            table = np.ones((1, 1))
            for line, order in zip(self.lines, derivative, strict=True):
                table = np.kron(table, line[order])
            tables.append(table[:, self.places])
        return np.stack(tables)
