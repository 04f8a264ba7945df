"""The terms of a form by the derivatives that they put on its arguments."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx.fem import FunctionSpace, IntegralType
from dolfinx.mesh import Mesh, exterior_facet_indices
from numpy.typing import NDArray
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.map_integrands import map_integrands
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from dolfinx_hp2l.assembly.form_kernels import integration_entities
from dolfinx_hp2l.meshes.entities import cell_entities
from dolfinx_hp2l.problems.definition import Forms

# Gets an argument and how often it is differentiated; None keeps the term as it is.
Rule = Callable[[ufl.Argument, int], Expr | int | None]
Flux = Callable[[Expr], Expr]


class _Substitution(MultiFunction):
    """Replaces arguments and their gradients."""

    expr = MultiFunction.reuse_if_untouched

    def __init__(self, rule: Rule) -> None:
        super().__init__()
        self._rule = rule

    def grad(self, term: Expr) -> Expr:
        inner, order = term, 0
        while isinstance(inner, ufl.classes.Grad):
            inner, order = inner.ufl_operands[0], order + 1
        new = self._rule(inner, order) if isinstance(inner, ufl.Argument) else None
        if new is None:
            return term
        return ufl.zero(term.ufl_shape) if isinstance(new, int) else new

    argument = grad


def _substituted(integrals: list[ufl.Integral], rule: Rule) -> ufl.Form:
    form = apply_derivatives(apply_algebra_lowering(ufl.Form(integrals)))
    return map_integrands(lambda integrand: map_expr_dag(_Substitution(rule), integrand), form)


def _within_cells(form: ufl.Form) -> list[ufl.Integral]:
    return [each for each in form.integrals() if each.integral_type() != "interior_facet"]


def principal_part(a: ufl.Form) -> ufl.Form:
    """The terms with derivatives on both arguments, without those on interior facets."""
    return _substituted(_within_cells(a), lambda argument, order: None if order else 0)


def reaction_part(a: ufl.Form) -> ufl.Form:
    """The terms with derivatives on neither argument, without those on interior facets."""
    return _substituted(_within_cells(a), lambda argument, order: 0 if order else None)


def laplacian(forms: Forms) -> ufl.Form:
    """The form of the H1 seminorm, on the space of these forms."""
    V = forms.V
    return ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx


def _inner_sides(mesh: Mesh, cells: NDArray[np.int32]) -> NDArray[np.int32]:
    """Pairs of a cell and a local facet of it that is not on the boundary."""
    facets = cell_entities(mesh, mesh.topology.dim - 1)[cells]
    rows, local = np.nonzero(~np.isin(facets, exterior_facet_indices(mesh.topology)))
    return np.column_stack([cells[rows], local]).astype(np.int32).ravel()


def outflow(form: ufl.Form, mesh: Mesh) -> ufl.Form:
    """The integral of (F . n) v over each cell's inner facets, where the form has F . grad(v)."""

    def normal_for_gradient(argument: ufl.Argument, order: int) -> Expr | int | None:
        if argument.number() > 0:
            return None
        if order > 1:
            raise NotImplementedError(
                "The flux of a form with second derivatives of the test function cannot be "
                "derived. Pass it, as flux=lambda u: k * ufl.grad(u), or use another method."
            )
        *free, axis = ufl.indices(len(argument.ufl_shape) + 1)
        normal = ufl.FacetNormal(mesh)[axis]
        return ufl.as_tensor(argument[tuple(free)] * normal, (*free, axis)) if order else 0

    integrals = list(form.integrals_by_type("cell"))
    tags = next((i.subdomain_data() for i in integrals if i.subdomain_data() is not None), None)
    sides: list[tuple[int, NDArray[np.int32]]] = []
    terms = []
    for integral in integrals:
        id = -1 if integral.subdomain_id() == "everywhere" else integral.subdomain_id()
        for each in id if isinstance(id, tuple) else (id,):
            cells = integration_entities(mesh, IntegralType.cell, tags, each)
            sides.append((len(sides), _inner_sides(mesh, np.asarray(cells, dtype=np.int32))))
            for term in _substituted([integral], normal_for_gradient).integrals():
                measure = ufl.Measure("ds", mesh, len(sides) - 1, subdomain_data=sides)
                terms += (term.integrand() * measure).integrals()
    return ufl.Form(terms)


def given_outflow(flux: Flux, V: FunctionSpace) -> ufl.Form:
    """As `outflow`, for F = flux(u)."""
    F, v = flux(ufl.TrialFunction(V)), ufl.TestFunction(V)
    if getattr(F, "ufl_shape", None) != ufl.grad(v).ufl_shape:
        raise ValueError(f"flux(u) must be a UFL expression of shape {ufl.grad(v).ufl_shape}.")
    return outflow(ufl.inner(F, ufl.grad(v)) * ufl.dx(V.mesh), V.mesh)
