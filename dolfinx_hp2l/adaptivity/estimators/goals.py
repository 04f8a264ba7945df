"""A functional of the solution: its value, its error and its adjoint problem."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.map_integrands import map_integrands
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from dolfinx_hp2l.adaptivity.estimators.enrichment import Enrichment
from dolfinx_hp2l.adaptivity.estimators.global_problems import ErrorSystem
from dolfinx_hp2l.assembly import hp_assembly
from dolfinx_hp2l.compat.forms import SCALAR
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.meshes.tags import Tag
from dolfinx_hp2l.problems.definition import Definition, checked_form, with_quadrature
from dolfinx_hp2l.spaces.hp_space import copy_values

Goal = Callable[[fem.Function, dict[str, Tag]], ufl.Form]


class _FromOneSide(MultiFunction):
    """Restricts Functions on interior facets: UFL lets them go without, but not test functions."""

    expr = MultiFunction.reuse_if_untouched

    def restricted(self, term: Expr) -> Expr:
        return term

    def coefficient(self, term: Expr) -> Expr:
        return term("+")


def _functional(goal: Goal, definition: Definition, u: fem.Function) -> ufl.Form:
    V = u.function_space
    form = checked_form("The goal", goal(u, dict(definition.tags)), 0, V)
    if u not in form.coefficients():
        raise ValueError("goal(u, tags) must return a form that depends on u.")
    return with_quadrature(form, V, nonlinear=True)


def _value(goal: Goal, definition: Definition, u: fem.Function) -> complex:
    form = fem.form(_functional(goal, definition, u), SCALAR.type, **definition.options)
    return u.function_space.mesh.comm.allreduce(fem.assemble_scalar(form))


class _FrozenConjugates(MultiFunction):
    """Writes an expression in u and in the conjugate of a copy of u."""

    expr = MultiFunction.reuse_if_untouched

    def __init__(self, u: fem.Function) -> None:
        super().__init__()
        self._change = {u: u.copy()}

    def condition(self, term: Expr) -> Expr:
        return term

    def conj(self, term: Expr, z: Expr) -> Expr:
        return ufl.conj(ufl.replace(term.ufl_operands[0], self._change))

    def real(self, term: Expr, z: Expr) -> Expr:
        return (z + self.conj(term, z)) / 2

    def imag(self, term: Expr, z: Expr) -> Expr:
        return (z - self.conj(term, z)) / 2j

    def abs(self, term: Expr, z: Expr) -> Expr:
        return ufl.sqrt(z * self.conj(term, z))


def _derivative(form: ufl.Form, u: fem.Function) -> tuple[ufl.Form, bool]:
    """The derivative by u; or, with True, by its conjugate, if the form depends on that alone."""
    v = ufl.TestFunction(u.function_space)
    form = map_integrands(partial(map_expr_dag, _FromOneSide()), form, ["interior_facet"])
    if SCALAR.kind == "c":
        frozen = _FrozenConjugates(u)
        holomorphic = map_integrands(partial(map_expr_dag, frozen), apply_algebra_lowering(form))
        if u in holomorphic.coefficients():
            slope = expand_derivatives(ufl.derivative(holomorphic, u, v))
            return ufl.replace(slope, {v: ufl.conj(v)}), False
    return ufl.derivative(form, u, v), SCALAR.kind == "c"


def _adjoint_load(goal: Goal, enriched: Enrichment, u: fem.Function) -> Values:
    """The derivative of the goal at `u` for each owned dof of the enriched space."""
    definition, kernels = enriched.definition, {}
    for degree in enriched.space.numbering.degrees_in_use:
        state = fem.Function(enriched.space.uniform_space(degree))
        copy_values(u, state)
        slope, conjugated = _derivative(_functional(goal, definition, state), state)
        kernels[degree] = definition.compile(slope, degree, 1)
    load = hp_assembly.assemble_vector(enriched.space, kernels)
    return load.conj() if conjugated else load


class Adjoint(NamedTuple):
    """What the enriched space tells of a goal.

    Attributes:
        value: The goal at the solution.
        change: What it gains at the solution in the enriched space.
        z: The node values of the adjoint solution there, conjugated for use as a test function.
        weight: `z` less its interpolant in the space of the solution.
    """

    value: complex
    change: complex
    z: Values
    weight: Values


def solve_adjoint(goal: Goal, enriched: Enrichment, system: ErrorSystem, error: Values) -> Adjoint:
    """Solve the adjoint problem with the solver that has found the `error`. Collective."""
    definition, space, coarse = enriched.definition, enriched.space, enriched.definition.space
    u = coarse.interpolate(enriched.equation.solutions[0])
    improved = space.to_function(system.owned(enriched.solutions[0] + error))
    value, better = (_value(goal, definition, each) for each in (u, improved))
    if not np.isfinite(value):
        raise ValueError("The goal is NaN or infinite at the solution.")
    z = system.adjoint(_adjoint_load(goal, enriched, u))
    if definition.is_residual:
        # One Newton step leaves a residual whose effect can be as great as the goal's error.
        definition.set_state(improved)
        better += space.mesh.comm.allreduce(z @ hp_assembly.assemble_vector(space, enriched.L))
        enriched.select(0)
    weight = z - space.to_dofs(coarse.interpolate(space.to_function(z)))
    # Far from the solution, a step may leave the set on which the forms are defined.
    change = better - value if np.isfinite(better) else value
    return Adjoint(value, change, space.node_values(z.conj()), space.node_values(weight.conj()))
