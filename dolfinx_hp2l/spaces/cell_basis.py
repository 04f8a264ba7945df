"""The basis of a cell whose edges and faces have degrees of their own.

A cell of degree p has one *slot* for each node of the Lagrange element of degree p. An edge or
face of degree q < p keeps the values at its own degree-q nodes in its first slots and leaves the
others unused. `expand` turns slots into the values at the nodes of degree p.
"""

from functools import cache

import basix
import numpy as np
from numpy.typing import NDArray

from dolfinx_hp2l.meshes.reference_cell import entity_dims, interpolation, lagrange


@cache
def _entity_expansion(cell: basix.CellType, p: int, q: int, entity: int) -> NDArray[np.float64]:
    """From the slots of an entity of degree q, and the values around it, to its nodal values."""
    high, low = lagrange(cell, p), lagrange(cell, q)
    up, down = interpolation(cell, q, p)[high.own[entity]], interpolation(cell, p, q)
    rim_high = np.setdiff1d(high.closure[entity], high.own[entity])
    rim_low = np.setdiff1d(low.closure[entity], low.own[entity])
    matrix = np.zeros((len(up), high.element.dim))
    matrix[:, high.own[entity][: len(low.own[entity])]] = up[:, low.own[entity]]
    matrix[:, rim_high] = up[:, rim_low] @ down[np.ix_(rim_low, rim_high)]
    return matrix[:, high.closure[entity]]


def expand(
    cell: basix.CellType, degree: int, entity_degrees: NDArray[np.int32], slots: NDArray[np.inexact]
) -> None:
    """Overwrite slots with nodal values.

    Args:
        cell: The type of the cells.
        degree: Their degree.
        entity_degrees: The degree of each entity (columns) of each cell (rows).
        slots: Of shape (cells, nodes, any).
    """
    element = lagrange(cell, degree)
    # Edges come before the faces that they bound.
    for entity in np.flatnonzero((entity_degrees < degree).any(axis=0) & (entity_dims(cell) > 0)):
        own, closure = element.own[entity], element.closure[entity]
        of_entity = entity_degrees[:, entity]
        for lower in np.unique(of_entity[of_entity < degree]).tolist():
            rows = np.flatnonzero(of_entity == lower)[:, None]
            matrix = _entity_expansion(cell, degree, lower, int(entity))
            slots[rows, own] = matrix @ slots[rows, closure]
