"""The lowest hierarchical function of each entity of a reference cell.

These are the linear function of a vertex, the quadratic one of an edge and the bubble of a face or
a cell: on a simplex the product of the barycentric coordinates of the entity's vertices, and on a
tensor-product cell a product of x, 1 - x and x (1 - x) along the axes.
"""

from typing import NamedTuple

import basix
import numpy as np
from numpy.typing import NDArray

_SIMPLICES = (basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)


class ReferenceEntity(NamedTuple):
    """A vertex, edge, face or the interior of a reference element.

    Attributes:
        dim: Its dimension.
        nodes: The element's nodes that belong to it.
        closure: The entities in its closure, numbered through all dimensions; itself last.
        values: `values[i, j]` is the coefficient at `nodes[i]` of the function of `closure[j]`.
        fields: In a space of several scalar fields, the field of each node.
    """

    dim: int
    nodes: NDArray[np.intp]
    closure: NDArray[np.intp]
    values: NDArray[np.float64]
    fields: NDArray[np.intp] | None = None


# By the hash of the element: an adaptive loop asks for the same few at every step.
_ENTITIES: dict[int, list[ReferenceEntity]] = {}


def _entity_function(
    cell: basix.CellType, vertices: list[int], points: NDArray[np.float64]
) -> NDArray[np.float64]:
    """The function of the entity with these vertices, scaled to 1 at its midpoint."""
    if cell in _SIMPLICES:
        barycentric = np.column_stack([1 - points.sum(axis=1), points])
        return np.prod(len(vertices) * barycentric[:, vertices], axis=1)
    middle = basix.geometry(cell)[vertices].mean(axis=0)
    along_axes = np.select(
        [middle == 0, middle == 1], [1 - points, points], 4 * points * (1 - points)
    )
    return np.prod(along_axes, axis=1)


def reference_entities(element: basix.finite_element.FiniteElement) -> list[ReferenceEntity]:
    """The entities of a scalar Lagrange element, in the order of their dimensions."""
    if element.hash() not in _ENTITIES:
        _ENTITIES[element.hash()] = _collocated(element)
    return _ENTITIES[element.hash()]


def _collocated(element: basix.finite_element.FiniteElement) -> list[ReferenceEntity]:
    cell = element.cell_type
    listed = [
        (dim, vertices, np.array(nodes, dtype=np.intp))
        for dim, of_dim in enumerate(basix.topology(cell))
        for vertices, nodes in zip(of_dim, element.entity_dofs[dim], strict=True)
    ]
    # Collocation gives the coefficients in any basis, nodal or not, and in any dof order.
    points = basix.create_lattice(
        cell, element.degree, basix.LatticeType.gll, True, basix.LatticeSimplexMethod.warp
    )
    functions = np.column_stack([_entity_function(cell, item[1], points) for item in listed])
    basis = element.tabulate(0, points.astype(element.dtype))[0, :, :, 0]
    coefficients = np.linalg.solve(basis, functions)
    entities = []
    for dim, vertices, nodes in listed:
        closure = np.flatnonzero([set(other) <= set(vertices) for _, other, _ in listed])
        entities.append(ReferenceEntity(dim, nodes, closure, coefficients[np.ix_(nodes, closure)]))
    return entities
