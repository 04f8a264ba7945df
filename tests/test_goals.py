"""Estimates of the error in a functional, against its true error."""

import functools

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_hp2l as hp2l
from adaptive_problems import L_TORSION, PATCH_MEAN, PROBLEMS, convection, patch_mean
from hp_cases import (
    COMM,
    PHASE,
    box,
    integral,
    interpolant,
    l_shape,
    marked,
    poisson,
    scattered_degrees,
    sine,
    sine_problem,
    unit_disc,
    zero,
)
from test_hp_nonlinear_problem import kirchhoff

adapt = functools.partial(hp2l.adapt, verbose=False)
adaptive_steps = functools.partial(hp2l.adaptive_steps, verbose=False)
TORSION = poisson(zero, lambda x: 1 + 0 * x[0])


def total(u, tags):
    return u * ufl.dx


def assert_honest(steps, exact, rtol):
    assert steps[-1].converged and abs(steps[-1].goal / exact - 1) < 2 * rtol
    for step in steps:
        assert 0.5 < step.estimate.total / abs(step.goal - exact) < 2


@pytest.mark.ranks(1, 3)
def test_torsional_rigidity_of_the_l():
    rtol = 1e-5 if COMM.size == 1 else 2e-3
    steps = list(adaptive_steps(l_shape(), TORSION, rtol, goal=total))
    assert_honest(steps, L_TORSION, rtol)
    assert steps[-1].goal == pytest.approx(integral(steps[-1].u * ufl.dx), rel=1e-12)
    if COMM.size > 1:
        alone = adapt(l_shape(MPI.COMM_SELF), TORSION, rtol, goal=total)
        assert [each[:4] for each in steps[-1].history] == [each[:4] for each in alone.history]


def test_nonlinear_goal_of_a_nonlinear_problem():
    # exp(u) - 1 is the harmonic function of the corner; each eighth of its fan is integrated in r.
    angles, weights = np.polynomial.legendre.leggauss(20)
    angles = (np.arange(6)[:, None] + (angles + 1) / 2) * np.pi / 4
    rim = np.array([np.cos(angles), np.sin(angles)])
    reach = 1 / np.abs(rim).max(axis=0)
    exact = (
        3 + (3 / 8 * reach ** (8 / 3) * PROBLEMS["corner"].exact(rim) @ weights).sum() * np.pi / 8
    )
    steps = adaptive_steps(
        l_shape(),
        kirchhoff,
        1e-5,
        problem=hp2l.HpNonlinearProblem,
        goal=lambda u, tags: ufl.exp(u) * ufl.dx,
    )
    assert_honest(list(steps), exact, 1e-5)


@pytest.mark.complex
@pytest.mark.parametrize("kind", ["linear", "conjugate", "square"])
def test_goal_on_facets(kind):
    def goal(u, tags):
        integrand = {"linear": u, "conjugate": ufl.conj(u), "square": ufl.inner(u, u)}[kind]
        return integrand * ufl.dS(3, subdomain_data=tags["facets"])

    domain = box("triangle", 4)
    define = poisson(lambda x: PHASE * sine(x), lambda x: 13 * PHASE * sine(x))
    line = PHASE * np.sin(1.9)
    exact = {"linear": line, "conjugate": np.conj(line)}.get(kind, 0) * np.sin(2) / 2
    exact = exact or abs(line) ** 2 * (0.5 + np.sin(4) / 8)
    problem = hp2l.HpProblem(hp2l.HpSpace(domain, 1), define, tags=marked(domain))
    problem.solve()
    estimate = hp2l.estimate(problem, goal=goal)
    assert estimate.total == pytest.approx(abs(estimate.goal - exact), rel=0.05)
    # The adjoint solution has its kink on the line, so the far cells count for less.
    middle = np.abs(mesh.compute_midpoints(domain, 2, np.arange(32, dtype=np.int32))[:, 0] - 0.5)
    assert estimate.cells[middle < 0.25].mean() > estimate.cells[middle > 0.25].mean()


def test_goal_in_3d():
    space = hp2l.HpSpace(box("tetrahedron", 2), scattered_degrees(1, 2))
    problem = hp2l.HpProblem(space, sine_problem(3))
    problem.solve()
    estimate = hp2l.estimate(problem, goal=total)
    exact = (np.cos(0.4) - np.cos(3.4)) / 3 * np.sin(2) / 2 * np.sin(1)
    assert estimate.total == pytest.approx(abs(estimate.goal - exact), rel=0.05)


def test_goal_on_a_disc():
    domain, geometry = unit_disc()
    result = adapt(domain, TORSION, 1e-6, goal=total, geometry=geometry)
    assert result.converged and result.goal == pytest.approx(np.pi / 8, rel=2e-6)


def test_local_goal_under_convection_needs_a_third_of_the_dofs():
    result = adapt(box("triangle", 4), convection, 1e-5, goal=patch_mean)
    assert result.converged and result.goal == pytest.approx(PATCH_MEAN, rel=2e-5)
    steps = adaptive_steps(box("triangle", 4), convection, 0, 3 * result.space.num_dofs)
    assert min(abs(integral(patch_mean(step.u, {})) / PATCH_MEAN - 1) for step in steps) > 1e-5


@pytest.mark.ranks(1, 2)
def test_bad_goals_are_refused():
    domain = box("triangle", 2)
    other = interpolant(fem.functionspace(box("triangle", 2), ("Lagrange", 1)), sine)
    for goal, message in [
        (lambda u, tags: u, "one UFL form"),
        (lambda u, tags: u.copy() * ufl.dx, "depends on u"),
        (lambda u, tags: u * ufl.ds(1), "no subdomain_data"),
        (lambda u, tags: u * other * ufl.dx(u.function_space.mesh), "another mesh"),
        (3, "must be a function"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            adapt(domain, TORSION, goal=goal)
