"""Lagrange elements on the reference cell."""

from functools import cache
from typing import NamedTuple

import basix
import basix.ufl
import numpy as np
import ufl
from numpy.typing import NDArray


class Lagrange(NamedTuple):
    """DOLFINx's default scalar Lagrange element, with its entities numbered through all dimensions.

    Attributes:
        element: The Basix element.
        own: The nodes of each entity.
        closure: The nodes on each entity and its boundary.
    """

    element: basix.finite_element.FiniteElement
    own: list[NDArray[np.intp]]
    closure: list[NDArray[np.intp]]

    def at(self, points: NDArray[np.float64]) -> NDArray[np.float64]:
        """The value of each basis function (columns) at reference points (rows)."""
        return self.element.tabulate(0, points)[0, :, :, 0]


@cache
def ufl_lagrange(
    cell: basix.CellType, degree: int, shape: tuple[int, ...] = ()
) -> ufl.AbstractFiniteElement:
    """The UFL element of `("Lagrange", degree, shape)`; making one takes seconds on hexahedra."""
    if shape:
        return basix.ufl.blocked_element(ufl_lagrange(cell, degree), shape=shape)
    return basix.ufl.element("Lagrange", cell, degree)


@cache
def lagrange(cell: basix.CellType, degree: int) -> Lagrange:
    """The element of this degree."""
    element = ufl_lagrange(cell, degree).basix_element
    own, closure = (
        [np.array(nodes, dtype=np.intp) for of_dim in table for nodes in of_dim]
        for table in (element.entity_dofs, element.entity_closure_dofs)
    )
    return Lagrange(element, own, closure)


def num_entities(cell: basix.CellType, dim: int) -> int:
    """The number of the reference cell's vertices, edges or faces."""
    return len(entity_vertices(cell, dim))


@cache
def entity_vertices(cell: basix.CellType, dim: int) -> NDArray[np.intp]:
    """The vertices (columns) of each entity (rows) of this dimension."""
    return np.array(basix.topology(cell)[dim], dtype=np.intp)


@cache
def entity_dims(cell: basix.CellType) -> NDArray[np.intp]:
    """The dimension of each entity of the reference cell."""
    return np.array([dim for dim, of_dim in enumerate(basix.topology(cell)) for _ in of_dim])


@cache
def interpolation(cell: basix.CellType, source: int, target: int) -> NDArray[np.float64]:
    """The matrix from the nodal values of degree `source` to those of degree `target`."""
    return lagrange(cell, source).at(lagrange(cell, target).element.points)
