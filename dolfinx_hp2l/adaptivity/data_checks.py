"""Checks for data whose error no estimate sees: it is the same at every degree."""

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_hp2l.adaptivity.refinement import Plan, can_split, refine
from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.meshes.subcells import lattice_cells
from dolfinx_hp2l.meshes.tags import can_transfer
from dolfinx_hp2l.problems.definition import Definition

# Conditions are sampled this far inside a cell, so that a jump on its boundary does not count.
_INSET = 1e-5
_ROUND_OFF = 1e-10
_OF_PLACE_ALONE = (ufl.SpatialCoordinate, ufl.Constant, ufl.classes.ConstantValue)


def _functions(definition: Definition, degree: int) -> list[fem.Function]:
    """The Functions that `define` makes, rather than gets among the tags."""
    forms, given = definition.forms(degree), [id(tag) for tag in definition.tags.values()]
    return [f for f in (*forms.a.coefficients(), *forms.L.coefficients()) if id(f) not in given]


def fixed_interpolant(definition: Definition, rtol: float) -> str | None:
    """A message, if a Function changes with the mesh but not with the degree. Collective."""
    space, tags = definition.space, definition.tags
    comm, degree = space.mesh.comm, space.min_degree
    own, higher = (_functions(definition, q) for q in (degree, degree + 2))
    fixed = [
        index
        for index, (f, g) in enumerate(zip(own, higher, strict=False))
        if f.ufl_element() == g.ufl_element() and can_transfer(f.ufl_element())
    ]
    splittable = can_split(space.mesh)
    if not fixed or not on_any_rank(comm, splittable.any()):
        return None
    refined = refine(space, Plan(space.degrees, splittable), tags, rebalance=False)
    finer = _functions(definition.on(refined.space, refined.tags), degree)
    if [f.ufl_element() for f in finer] != [f.ufl_element() for f in own]:
        return None
    for index in fixed:
        old, new = refined.transfer(own[index]), finer[index]
        cells = slice(len(refined.parents))
        before, after = (
            f.x.array.reshape(-1, f.function_space.dofmap.bs)[f.function_space.dofmap.list[cells]]
            for f in (old, new)
        )
        change, size = (
            comm.allreduce(np.abs(values).max(initial=0), MPI.MAX)
            for values in (after - before, after)
        )
        if change > max(rtol, _ROUND_OFF) * size:
            return (
                f"The Function {new.name!r} of the forms has degree {new.ufl_element().degree} "
                "whatever that of V, and changes when the mesh is refined. If it approximates "
                "data, that error is not in the estimate. Write the data in UFL, interpolate them "
                "at the degree of V, or pass the Function of the first mesh among the tags."
            )
    return None


def _is_of_place_alone(condition: ufl.classes.Condition) -> bool:
    leaves = extract_type(condition, ufl.classes.Terminal)
    leaves = {leaf for leaf in leaves if not isinstance(leaf, ufl.classes.MultiIndex)}
    return (
        not condition.ufl_operands[0].ufl_free_indices
        and any(isinstance(leaf, ufl.SpatialCoordinate) for leaf in leaves)
        and all(isinstance(leaf, _OF_PLACE_ALONE) for leaf in leaves)
    )


def jump_in_cells(definition: Definition, *others: ufl.Form) -> str | None:
    """A message, if a `ufl.conditional` on the coordinates switches within cells. Collective."""
    space = definition.space
    _, a, L, *_ = definition.forms(space.min_degree)
    # All ranks must list them in one order, which sets do not give.
    switches = dict.fromkeys(
        ufl.conditional(node.ufl_operands[0], 1.0, 0.0)
        for form in (a, L, *others)
        for integral in form.integrals_by_type("cell")
        for node in unique_pre_traversal(integral.integrand())
        if isinstance(node, ufl.classes.Conditional) and _is_of_place_alone(node.ufl_operands[0])
    )
    if not switches:
        return None
    mesh, corners = space.mesh, basix.geometry(space.mesh.basix_cell())
    lattice = np.unique(np.concatenate(lattice_cells(mesh.basix_cell(), 3)), axis=0)
    points = lattice + _INSET * (corners.mean(axis=0) - lattice)
    expression = fem.Expression(ufl.as_vector(list(switches)), points, mesh.comm)
    values = expression.eval(mesh, np.arange(len(space.degrees), dtype=np.int32))
    if count := mesh.comm.allreduce(np.count_nonzero((values != values[:, :1]).any(axis=(1, 2)))):
        return (
            f"A conditional in the forms switches inside {count} of the cells. If the data jump "
            "there, quadrature can miss it, and the error can be far above the estimate. Make the "
            "first mesh follow the jump."
        )
    return None
