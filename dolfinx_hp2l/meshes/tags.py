"""The user's data on a mesh, MeshTags and Functions, and their passage to a refined mesh."""

from collections.abc import Mapping
from typing import TypeAlias

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, meshtags

from dolfinx_hp2l.compat.meshes import belongs_to
from dolfinx_hp2l.meshes.entities import cell_entities, num_owned_cells, over_touching_cells
from dolfinx_hp2l.meshes.remeshing import Descent
from dolfinx_hp2l.meshes.subcells import containing_entities
from dolfinx_hp2l.parallel.ghosts import combine, with_ghosts
from dolfinx_hp2l.parallel.routing import Array

Tag: TypeAlias = MeshTags | fem.Function
Tags = Mapping[str, Tag]

# The families whose space on a refined mesh contains that on the mesh itself.
_NESTED = tuple(basix.ElementFamily[name] for name in ("P", "DPC", "RT", "BDM", "N1E", "N2E"))


def can_transfer(element: ufl.AbstractFiniteElement) -> bool:
    """Whether Functions of this element pass exactly to a refined mesh."""
    if element.is_mixed:
        return all(map(can_transfer, element.sub_elements))
    return not element.is_quadrature and element.element_family in _NESTED


def _check_element(name: str, element: ufl.AbstractFiniteElement) -> None:
    if not can_transfer(element):
        raise NotImplementedError(
            f"{name} has the element {element}, which a refined mesh cannot hold exactly. "
            "Interpolate it into a DG space. Lagrange and DG, Raviart-Thomas, BDM and Nedelec "
            "spaces, and mixed spaces of these, are supported."
        )


def checked_tags(mesh: Mesh, tags: Tags | None) -> dict[str, Tag]:
    """The user's tags as a dictionary."""
    if tags is None:
        return {}
    if not isinstance(tags, Mapping) or not all(isinstance(each, Tag) for each in tags.values()):
        raise TypeError(
            'tags must be a dictionary of MeshTags and Functions, as tags={"facets": facet_tags}.'
        )
    for name, each in tags.items():
        is_tags = isinstance(each, MeshTags)
        if not (belongs_to(each, mesh) if is_tags else each.function_space.mesh is mesh):
            raise ValueError(f"tags[{name!r}] belongs to another mesh.")
    return dict(tags)


def check_transferable(tags: Tags) -> None:
    """Raise if a Function among the tags cannot pass to a refined mesh."""
    for name, each in tags.items():
        if isinstance(each, fem.Function):
            _check_element(f"tags[{name!r}]", each.function_space.ufl_element())


def tags_of_cells(mesh: Mesh, tags: MeshTags, untagged: float) -> Array:
    """The tag on each entity (columns) of each owned cell (rows). Collective.

    `untagged` must be less than all values, and gives the result its type.
    """
    entities, index_map = cell_entities(mesh, tags.dim), mesh.topology.index_map(tags.dim)
    values = np.full(index_map.size_local + index_map.num_ghosts, untagged)
    values[tags.indices] = tags.values
    combine(mesh.comm, index_map, values, MPI.MAX)
    return values[entities[: num_owned_cells(mesh)]]


def _carried_tags(descent: Descent, old: Mesh, tags: MeshTags) -> MeshTags:
    dim, dtype = tags.dim, tags.values.dtype
    untagged = float(np.finfo(np.float64).min) if dtype.kind == "f" else -(2**63)
    of_parents = descent.inherited(tags_of_cells(old, tags, untagged))
    outer = containing_entities(old.basix_cell(), descent.weights, dim)
    of_cells = np.where(outer >= 0, np.take_along_axis(of_parents, outer, axis=1), untagged)
    values = over_touching_cells(descent.mesh, dim, of_cells, MPI.MAX)
    tagged = np.flatnonzero(values != untagged).astype(np.int32)
    result = meshtags(descent.mesh, dim, tagged, values[tagged].astype(dtype))
    result.name = tags.name
    return result


def _reorient(V: fem.FunctionSpace, dofs: Array, to_reference: bool) -> None:
    """Turn the dofs of each owned cell from the mesh's orientation to the cell's, or back."""
    if V.element.needs_dof_transformations:
        V.mesh.topology.create_entity_permutations()
        orientations = V.mesh.topology.get_cell_permutation_info()[: len(dofs)]
        apply = V.element.Tt_apply if to_reference else V.element.Tt_inv_apply
        if len(dofs):
            apply(dofs.reshape(-1), orientations, 1)


def _restricted(descent: Descent, V: fem.FunctionSpace, W: fem.FunctionSpace, dofs: Array) -> Array:
    """From a row of dofs of `V` for each old cell, a row of dofs of `W` for each new cell."""
    element = V.ufl_element()
    if element.is_mixed:
        parts = np.split(dofs, np.cumsum([each.dim for each in element.sub_elements])[:-1], axis=1)
        return np.hstack(
            [_restricted(descent, V.sub(i), W.sub(i), part.copy()) for i, part in enumerate(parts)]
        )
    scalar, size = element.basix_element, dofs.shape[1]
    _reorient(V, dofs, to_reference=True)
    dofs = descent.restricted(scalar, dofs.reshape(len(dofs), scalar.dim, size // scalar.dim))
    _reorient(W, dofs, to_reference=False)
    return dofs.reshape(-1, size)


def _carried_function(descent: Descent, old: Mesh, u: fem.Function) -> fem.Function:
    V, element = u.function_space, u.function_space.ufl_element()
    _check_element(f"The Function {u.name!r}", element)
    W = fem.functionspace(descent.mesh, element)
    owned = u.x.array.reshape(-1, V.dofmap.bs)[: V.dofmap.index_map.size_local]
    dofs = with_ghosts(old.comm, V.dofmap.index_map, owned)[V.dofmap.list[: num_owned_cells(old)]]
    dofs = _restricted(descent, V, W, dofs.reshape(-1, V.element.space_dimension))
    result = fem.Function(W, name=u.name, dtype=u.dtype)
    rows, nodes = result.x.array.reshape(-1, W.dofmap.bs), W.dofmap.list[: len(dofs)]
    # A rank may own a node that only its ghost cells touch.
    counts = np.zeros((len(rows), 1))
    rows[nodes], counts[nodes] = dofs.reshape(*nodes.shape, W.dofmap.bs), 1
    for array in (rows, counts):
        combine(old.comm, W.dofmap.index_map, array, MPI.SUM)
    rows /= counts
    return result


def carried(descent: Descent, old: Mesh, tag: Tag) -> Tag:
    """The same Function on the new mesh, or the tags on the parts of their entities. Collective."""
    carry = _carried_tags if isinstance(tag, MeshTags) else _carried_function
    return carry(descent, old, tag)
