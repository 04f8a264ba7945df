"""Forms and data that could make the adaptive loop claim an accuracy that it does not have."""

import functools
import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

import dolfinx_hp2l as hp2l
from adaptive_problems import checkerboard, checkered
from dolfinx_hp2l.adaptivity.estimators import element_cache, enrichment
from hp_cases import (
    DIRECT,
    boundary_dofs,
    box,
    constant,
    gradient_error,
    interpolant,
    nodal_error,
    sine,
    sine_gradient,
)

pytestmark = pytest.mark.ranks(1, 2)
adapt = functools.partial(hp2l.adapt, verbose=False)


def penalised(weight, g=sine, f=lambda x: 13 * sine(x)):
    def define(V, tags):
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        penalty = constant(V.mesh, weight)
        a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + ufl.inner(penalty * u, v) * ufl.ds
        L = ufl.inner(interpolant(V, f), v) * ufl.dx
        return a, L + ufl.inner(penalty * interpolant(V, g), v) * ufl.ds, []

    return define


@pytest.mark.parametrize("weight", [1e8, 1e20])
def test_a_penalty_does_not_hide_the_error(weight):
    result = adapt(box("triangle", 2), penalised(weight), 2e-3)
    size = gradient_error(fem.Function(result.u.function_space), sine_gradient)
    assert (result.converged, result.estimate.norm_name) == (True, "interior")
    assert gradient_error(result.u, sine_gradient) < 2.2e-3 * size


def test_a_penalty_in_a_plain_problem():
    a, L, _ = penalised(1e12)(fem.functionspace(box("triangle", 4), ("Lagrange", 2)), {})
    problem = LinearProblem(a, L, petsc_options_prefix="penalty_", petsc_options=DIRECT)
    error = gradient_error(problem.solve(), sine_gradient)
    assert 0.5 < hp2l.estimate(problem).total / error < 2


@pytest.mark.parametrize("weight", [1, 1e12])
def test_a_constant_under_a_robin_condition_converges(weight):
    result = adapt(
        box("triangle", 2), penalised(weight, lambda x: 3 + 0 * x[0], lambda x: 0 * x[0])
    )
    assert result.converged and len(result.history) <= 3
    assert nodal_error(result.u, lambda x: 3 + 0 * x[0]) < 1e-9


def test_degrees_do_not_go_up_and_down_for_ever(monkeypatch):
    # With the boundary term in the norm, the expansions underrate what a degree buys.
    monkeypatch.setattr(enrichment, "_LEAST_INTERIOR", 0)
    define = penalised(1e8, lambda x: np.exp(3 * x[0]) * np.sin(3 * x[1]), lambda x: 0 * x[0])
    assert adapt(box("triangle", 2), define, 2e-3, max_steps=30).converged


def test_a_form_with_no_norm_of_its_own():
    def define(V, tags):
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        L = ufl.inner(interpolant(V, lambda x: 20 * np.cos(20 * x[0])), v) * ufl.dx
        inflow = fem.locate_dofs_geometrical(V, lambda x: x[0] == 0)
        return ufl.inner(u.dx(0), v) * ufl.dx, L, [fem.dirichletbc(fem.Function(V), inflow)]

    problem = hp2l.HpProblem(hp2l.HpSpace(box("interval", 2), 2), define, petsc_options=DIRECT)
    problem.solve()
    estimate = hp2l.estimate(problem)
    assert estimate.norm_name == "H1" and estimate.relative > 0.1


def with_coefficient(coefficient):
    def define(V, tags):
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a = coefficient(V) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        bc = fem.dirichletbc(interpolant(V, lambda x: x[0]), boundary_dofs(V))
        return a, ufl.ZeroBaseForm((v,)), [bc]

    return define


def jump_at(place):
    def coefficient(V):
        x = ufl.SpatialCoordinate(V.mesh)
        return ufl.conditional(x[0] < ufl.real(constant(V.mesh, place)), 1.0, 10.0)

    return coefficient


def cellwise(f):
    return lambda V: interpolant(fem.functionspace(V.mesh, ("DG", 0)), f)


@pytest.mark.complex
@pytest.mark.parametrize(
    ("coefficient", "message"),
    [(jump_at(0.52), "conditional"), (cellwise(lambda x: 1 + x[0]), "has degree 0")],
)
def test_data_that_no_degree_resolves_get_a_warning(coefficient, message):
    with pytest.warns(RuntimeWarning, match=message):
        result = adapt(box("interval", 2), with_coefficient(coefficient))
    assert (result.converged, result.reason) == (False, "data")


@pytest.mark.parametrize(
    ("coefficient", "message"),
    [(jump_at(0.52), "conditional"), (cellwise(lambda x: np.exp(9 * x[0])), "has degree 0")],
)
def test_the_same_warnings_in_3d(coefficient, message):
    with pytest.warns(RuntimeWarning, match=message):
        adapt(box("tetrahedron", 2), with_coefficient(coefficient), 0.3)


def test_a_failure_while_checking_data_leaves_the_step():
    first = box("interval", 2)

    def coefficient(V):
        if V.mesh is not first:
            raise OSError("no data for this mesh")
        return cellwise(lambda x: 1 + x[0])(V)

    with pytest.raises(OSError, match="no data") as caught:
        adapt(first, with_coefficient(coefficient))
    assert caught.value.result.space.mesh is first


@pytest.mark.parametrize("coefficient", [jump_at(0.5), cellwise(lambda x: 1 + 9 * (x[0] > 0.5))])
def test_a_jump_between_cells_gets_none(coefficient):
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        result = adapt(box("interval", 2), with_coefficient(coefficient))
    assert nodal_error(result.u, lambda x: np.minimum(10 * x[0], 4.5 + x[0]) / 5.5) < 1e-9


@pytest.mark.parametrize(("contrast", "rtol"), [(10, 1e-2), (1e3, 0.3)])
def test_the_error_that_no_degree_removes_at_a_checkerboard_counts(contrast, rtol):
    domain = box("triangle", 2)
    result = adapt(domain, checkerboard, rtol, tags=checkered(domain, contrast))
    true = np.sqrt(result.estimate.norm**2 - np.sqrt(contrast))
    assert result.converged and result.estimate.total == pytest.approx(true, rel=0.1)


def test_and_so_it_does_along_an_edge():
    domain = box("tetrahedron", 2)
    problem = hp2l.HpProblem(hp2l.HpSpace(domain, 2), checkerboard, tags=checkered(domain, 1e3))
    problem.solve()
    estimate = hp2l.estimate(problem)
    assert 0.8 < estimate.total / np.sqrt(estimate.norm**2 - np.sqrt(1e3)) < 2


def test_the_steps_calibrate_the_estimate_at_a_singular_load():
    def define(V, tags):
        a, _, bcs = with_coefficient(lambda V: 1)(V, tags)
        x, dx = ufl.SpatialCoordinate(V.mesh), ufl.dx(degree=2 * V.ufl_element().degree + 2)
        return a, ufl.inner(0.24 * x[0] ** -1.4, ufl.TestFunction(V)) * dx, bcs

    result = adapt(box("interval", 2), define, 0.1)
    true = gradient_error(result.u, lambda x: [0.6 * x[0] ** -0.4], 400)
    assert result.converged and 0.75 < result.estimate.total / true < 1.5


def test_element_matrices_that_are_not_kept_are_made_again(monkeypatch):
    problem = hp2l.HpProblem(hp2l.HpSpace(box("triangle", 2), 2), penalised(1e8))
    problem.solve()
    kept = hp2l.estimate(problem)
    monkeypatch.setattr(element_cache, "_KEPT_BYTES", 0)
    assert hp2l.estimate(problem).cells == pytest.approx(kept.cells, rel=1e-10)
