"""Cells inside a reference cell: the children of a refinement, or the parts of a lattice."""

import itertools
from functools import cache

import basix
import numpy as np
from numpy.typing import NDArray

from dolfinx_hp2l.meshes.reference_cell import lagrange


def is_simplex(cell: basix.CellType) -> bool:
    """Whether the cell is an interval, a triangle or a tetrahedron."""
    count, dim = basix.geometry(cell).shape
    return count == dim + 1


@cache
def lattice_cells(cell: basix.CellType, parts: int) -> NDArray[np.float64]:
    """The corners of the cells that divide each edge of the reference cell into equal parts."""
    corners = basix.geometry(cell)
    dim = corners.shape[1]
    origins = np.array(list(itertools.product(range(parts), repeat=dim)))[:, None]
    if not is_simplex(cell):
        return (origins + corners) / parts
    # Freudenthal's triangulation of the simplex 1 >= y1 >= y2 >= ... >= 0, sheared onto ours.
    steps = np.eye(dim)[list(itertools.permutations(range(dim)))]
    paths = np.concatenate([0 * steps[:, :1], steps.cumsum(axis=1)], axis=1)
    x = -np.diff((origins[:, None] + paths).reshape(-1, dim + 1, dim), append=0)
    return x[(x >= 0).all(axis=(1, 2))] / parts


def restriction(
    element: basix.finite_element.FiniteElement, corners: NDArray[np.float64]
) -> NDArray[np.float64]:
    """The matrix from an element's dofs on the reference cell to its dofs on a cell inside it."""
    linear = lagrange(element.cell_type, 1).element.tabulate(1, element.points)[..., 0]
    values = element.tabulate(0, linear[0] @ corners)[0]
    if element.map_type != basix.MapType.identity:
        jacobians = np.tile((linear[1:, 0] @ corners).T, (len(values), 1, 1))
        inverses = np.ascontiguousarray(np.linalg.inv(jacobians))
        values = element.pull_back(values, jacobians, np.linalg.det(jacobians), inverses)
    matrix = element.interpolation_matrix @ values.transpose(2, 0, 1).reshape(-1, element.dim)
    return without_noise(matrix)


def without_noise(matrix: NDArray[np.float64]) -> NDArray[np.float64]:
    """An interpolation matrix in which a shared node keeps its value to the last bit."""
    return np.where(np.abs(matrix - np.rint(matrix)) < 1e-13, np.rint(matrix), matrix)


def containing_entities(
    cell: basix.CellType, weights: NDArray[np.float64], dim: int
) -> NDArray[np.int32]:
    """For each entity of each inner cell, the outer cell's entity that it is part of, or -1.

    Args:
        cell: The type of both cells.
        weights: For each corner of each inner cell, the vertex functions of the outer cell there.
        dim: The dimension of both entities.
    """
    entities = np.array(basix.topology(cell)[dim])
    supports = (weights > 1e-15) @ (1 << np.arange(weights.shape[2]))
    by_support = np.full(256, -1, dtype=np.int32)
    by_support[(1 << entities).sum(axis=1)] = np.arange(len(entities))
    return by_support[np.bitwise_or.reduce(supports[:, entities], axis=2)]
