"""Checks the space that a user hands to a preconditioner, and decomposes it."""

from dataclasses import replace

import basix
import numpy as np
from dolfinx.fem import FunctionSpace

from dolfinx_hp2l.spaces.decomposition import Decomposition, DegreePart, decompose
from dolfinx_hp2l.spaces.hp_space import HpSpace

_CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


def _check_element(V: FunctionSpace) -> None:
    element = V.ufl_element()
    if element.is_mixed:
        raise NotImplementedError(
            "For a mixed space call attach(problem). Or split it with PETSc's fieldsplit, take the "
            "sub-solvers from pc.getFieldSplitSubKSP(), and call attach(sub_ksp, W.sub(i)) on the "
            "one for a Lagrange field."
        )
    cell = V.mesh.topology.cell_name()
    if cell not in _CELLS:
        raise NotImplementedError(f"Cells of type {cell} are not supported; use one of {_CELLS}.")
    lagrange = getattr(element, "element_family", None) == basix.ElementFamily.P
    if not lagrange or element.discontinuous:
        name = f"{'discontinuous ' * element.discontinuous}{element.family_name}"
        raise NotImplementedError(
            f"The space has {name} elements, but the method needs continuous Lagrange elements. "
            'Use ("Lagrange", degree), or another preconditioner for this space.'
        )


def decomposition_of(space: FunctionSpace | HpSpace) -> Decomposition:
    """The blocks of a Lagrange space, of a field of a mixed space, or of an HpSpace. Collective."""
    if isinstance(space, HpSpace):
        return space.decomposition
    if not isinstance(space, FunctionSpace):
        raise TypeError(
            f"The space must be a dolfinx FunctionSpace or an HpSpace, not {type(space).__name__}."
        )
    _check_element(space)
    V, rows = space, None
    if len(space.component()) > 0:
        # A fieldsplit keeps the rows of a field in the order that they have in the whole space.
        V, parent_dofs = space.collapse()
        owned = np.ravel(parent_dofs)[: V.dofmap.index_map.size_local * V.dofmap.index_map_bs]
        rows = np.argsort(np.argsort(owned)).astype(np.int32)
    node_map = V.dofmap.index_map
    nodes = np.arange(node_map.size_local + node_map.num_ghosts, dtype=np.int32)
    return replace(decompose(node_map, [DegreePart(V, nodes)]), rows=rows)
