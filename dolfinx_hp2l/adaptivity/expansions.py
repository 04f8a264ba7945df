"""How a piecewise polynomial's gradient is spread over the degrees, cell by cell."""

from functools import cache
from typing import NamedTuple

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.meshes.cell_shapes import metrics, reference_stiffness
from dolfinx_hp2l.meshes.reference_cell import lagrange
from dolfinx_hp2l.meshes.subcells import is_simplex
from dolfinx_hp2l.spaces.hp_nodes import Batch
from dolfinx_hp2l.spaces.hp_space import HpSpace

# The decay is fitted to at most this many of the highest degrees.
_FITTED = 4
_TINY = np.finfo(np.float64).tiny


class Expansion(NamedTuple):
    """What the expansion of the improved solution says about each owned cell.

    Attributes:
        decay: The factor by which the error of its best approximation falls with each degree.
        own: The squared error of its best approximation at the cell's degree, over the squared
            seminorm of the error function. It is small where the error comes from elsewhere.
        one_lower: The same at one degree less.
        at_vertices: In proportion to the squared gradient of the error at each vertex (columns).
        at_edges: The same at the midpoint of each edge.
    """

    decay: NDArray[np.float64]
    own: NDArray[np.float64]
    one_lower: NDArray[np.float64]
    at_vertices: NDArray[np.float64]
    at_edges: NDArray[np.float64]


def dofs_per_degree(mesh: Mesh, degrees: NDArray[np.int32]) -> NDArray[np.float64]:
    """In proportion to the dofs that a cell gains on reaching its degree."""
    return (degrees - 0.5) ** (mesh.topology.dim - 1)


@cache
def _graded_basis(cell: basix.CellType, degree: int) -> tuple[Values, Values, Values]:
    """Legendre polynomials by degree, without the constant.

    Returns:
        The matrix from nodal values to their coefficients, their `reference_stiffness`, and which
        of them (rows) has which degree (columns).
    """
    points = lagrange(cell, degree).element.points
    values = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, points).T
    if is_simplex(cell):
        sizes = [
            basix.polynomials.dim(basix.PolynomialType.legendre, cell, q) for q in range(degree + 1)
        ]
        degrees = np.searchsorted(sizes, np.arange(len(values)), side="right")
    else:
        degrees = np.indices((degree + 1,) * points.shape[1]).max(axis=0).ravel()
    order = np.argsort(degrees, kind="stable")[1:]
    stiffness = values[:, order].T @ reference_stiffness(cell, degree) @ values[:, order]
    return np.linalg.inv(values)[order], stiffness, degrees[order, None] == np.arange(degree + 1)


@cache
def _gradients(cell: basix.CellType, degree: int) -> NDArray[np.float64]:
    """Those of the basis at the vertices, and then at the midpoints of the edges."""
    corners = basix.geometry(cell)
    points = np.vstack([corners, corners[basix.topology(cell)[1]].mean(axis=1)])
    return lagrange(cell, degree).element.tabulate(1, points)[1:, :, :, 0]


def _squared_gradients(
    cell: basix.CellType, degree: int, G: NDArray[np.float64], values: Values
) -> NDArray[np.float64]:
    """In proportion to |grad w|^2 at those points, from values of shape (cells, nodes, any)."""
    gradients = _gradients(cell, degree) @ values[:, None]
    return np.einsum("civk,cij,cjvk->cv", gradients.conj(), G, gradients).real


def _squares_by_degree(
    cell: basix.CellType, degree: int, G: NDArray[np.float64], values: Values
) -> NDArray[np.float64]:
    """The squared H1 seminorm of what each degree adds to a function's best approximation.

    Args:
        cell: The type of the cells.
        degree: The degree of the function.
        G: Their `metrics`.
        values: Nodal values, of shape (cells, nodes, functions, components).

    Returns:
        An array of shape (cells, functions, degree + 1).
    """
    to_coefficients, stiffness, of_degree = _graded_basis(cell, degree)
    factors = np.linalg.cholesky(np.tensordot(G, stiffness, 2))
    differences = (values - values[:, :1]).reshape(*values.shape[:2], -1)
    orthonormal = factors.transpose(0, 2, 1) @ (to_coefficients @ differences)
    squares = (np.abs(orthonormal) ** 2).reshape(len(values), -1, *values.shape[2:]).sum(axis=3)
    return squares.transpose(0, 2, 1) @ of_degree


def expand_solution(
    space: HpSpace, batches: list[Batch], solution: list[Values], error: list[Values]
) -> Expansion:
    """Expand the sum of a solution and its error function, both given on enriched batches."""
    cell, G, count = space.mesh.basix_cell(), metrics(space.mesh), len(space.degrees)
    # The metric of a very thin cell is singular in floating point.
    G = G + 1e-10 * np.einsum("cii->c", G)[:, None, None] * np.eye(G.shape[1])
    decay, own, one_lower = np.zeros((3, count))
    vertices, edges = map(len, basix.topology(cell)[:2])
    at_points = np.zeros((count, vertices + edges))
    result = Expansion(decay, own, one_lower, at_points[:, :vertices], at_points[:, vertices:])
    for (degree, cells), u, e in zip(batches, solution, error, strict=True):
        squares = _squares_by_degree(cell, degree, G[cells], np.stack([u + e, e], axis=2))
        # tails[:, q] is the squared error of the best approximation of degree q - 1.
        tails = np.cumsum(squares[:, 0, ::-1], axis=1)[:, ::-1] + _TINY
        # The linear part says nothing about smoothness, unless there is too little else.
        fitted = np.arange(min(max(2, degree + 1 - _FITTED), degree - 1), degree + 1)
        centred = fitted - fitted.mean()
        result.decay[cells] = np.exp(np.log(tails[:, fitted]) @ centred / (2 * centred @ centred))
        p = space.degrees[cells[0]]
        # Where the error function vanishes, the ratios are large but finite.
        seminorms = squares[:, 1].sum(axis=1) + 1e-30 * tails[:, 0] + _TINY
        result.own[cells], result.one_lower[cells] = tails[:, [p + 1, p]].T / seminorms
        at_points[cells] = _squared_gradients(cell, degree, G[cells], e)
    return result
