"""Newton's method in a variable-degree space, on its own and in the adaptive loop."""

import functools
import gc
import weakref

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.optimize import brentq

import dolfinx_hp2l as hp2l
from adaptive_problems import PROBLEMS
from hp_cases import (
    COMM,
    boundary_dofs,
    box,
    constant,
    gradient_error,
    interpolant,
    l_shape,
    nodal_error,
    scattered_degrees,
    unit_disc,
)

adapt = functools.partial(hp2l.adapt, problem=hp2l.HpNonlinearProblem, verbose=False)
STRAIN = np.array([[-0.4, 0.5, 0], [0, 0.2, 0.1], [0, 0, -0.2]])


def bratu(rate, first_guess=lambda x: 0 * x[0]):
    def define(V, tags):
        u, v = interpolant(V, first_guess), ufl.TestFunction(V)
        source = constant(V.mesh, rate) * ufl.exp(u)
        F = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx - ufl.inner(source, v) * ufl.dx
        return F, u, [fem.dirichletbc(constant(V.mesh, 0), boundary_dofs(V), V)]

    return define


@pytest.mark.parametrize(("height", "bracket"), [(0, (0, 4.8)), (2.5, (4.8, 20))])
def test_first_guess_chooses_the_branch_of_bratus_problem(height, bracket):
    t = brentq(lambda t: t - np.sqrt(2 * 3) * np.cosh(t / 4), *bracket)
    result = adapt(box("interval", 3), bratu(3, lambda x: 4 * height * x[0] * (1 - x[0])), 1e-5)
    error = gradient_error(result.u, lambda x: [-t * np.tanh((x[0] - 0.5) * t / 2)])
    size = gradient_error(result.u, lambda x: [0 * x[0]])
    assert result.converged and 0.3 < error / size / result.estimate.relative < 2


def test_bratus_problem_on_a_disc():
    domain, geometry = unit_disc()
    result = adapt(domain, bratu(1), 1e-3, geometry=geometry)
    b = 3 - np.sqrt(8)
    assert nodal_error(result.u, lambda x: np.log(8 * b / (1 + b * (x**2).sum(0)) ** 2)) < 1e-4


@pytest.mark.ranks(1, 2)
def test_failed_newton_solve_leaves_the_last_good_step():
    # The rate is beyond the fold at 3.5138, but below that of the first mesh.
    with pytest.raises(hp2l.ConvergenceError, match="nonlinear solve") as caught:
        adapt(box("interval", 2), bratu(3.6), degrees=1)
    assert caught.value.result.space.num_dofs >= 3
    assert np.isfinite(caught.value.result.u.x.array).all()


def test_failed_solve_leaves_the_solution_and_the_problem_is_freed_at_once():
    domain = box("interval", 4)
    rate = constant(domain, 1)

    def define(V, tags):
        F, u, bcs = bratu(0)(V, tags)
        return F - ufl.inner(rate * ufl.exp(u), ufl.TestFunction(V)) * ufl.dx, u, bcs

    problem = hp2l.HpNonlinearProblem(hp2l.HpSpace(domain, 3), define, "test_")
    good = problem.solve().x.array.copy()
    assert np.allclose(problem.solve().x.array, good, atol=1e-12)
    rate.value = 4
    with pytest.raises(hp2l.ConvergenceError):
        problem.solve()
    assert np.allclose(problem.u.x.array, good, atol=1e-12)
    rate.value = 1
    assert np.allclose(problem.solve().x.array, good, atol=1e-12)
    gc.collect()
    reference = weakref.ref(problem)
    del problem
    assert reference() is None


def kirchhoff(V, tags):
    """-div(exp(u) grad u) = 0, so that exp(u) is harmonic."""
    u, v = fem.Function(V), ufl.TestFunction(V)
    g = interpolant(V, lambda x: np.log(1 + PROBLEMS["corner"].exact(x)))
    F = ufl.inner(ufl.exp(u) * ufl.grad(u), ufl.grad(v)) * ufl.dx
    return F, u, [fem.dirichletbc(g, boundary_dofs(V))]


@pytest.mark.ranks(1, 3)
def test_nonlinear_diffusion_at_a_reentrant_corner():
    newton_steps = []

    def estimate(problem):
        newton_steps.append(problem.solver.getIterationNumber())
        return hp2l.estimate(problem)

    rtol = 2e-3 if COMM.size == 1 else 4e-2
    result = adapt(l_shape(), kirchhoff, rtol, estimate=estimate)
    assert result.converged and result.space.num_dofs < 1000
    assert max(newton_steps[1:]) <= 3
    transform = result.u.copy()
    transform.x.array[:] = np.exp(result.u.x.array) - 1
    assert 0.5 < PROBLEMS["corner"].errors(transform)[0] / result.estimate.relative < 2
    if COMM.size > 1:
        alone = adapt(l_shape(MPI.COMM_SELF), kirchhoff, rtol)
        assert [each[:4] for each in result.history] == [each[:4] for each in alone.history]


def neo_hookean(V, tags):
    """A block whose boundary is sheared and squeezed by more than its nodes are apart."""
    u, dim = fem.Function(V), V.mesh.topology.dim
    F = ufl.Identity(dim) + ufl.grad(u)
    volume = ufl.ln(ufl.det(F))
    energy = (ufl.inner(F, F) / 2 - volume + volume**2) * ufl.dx
    g = interpolant(V, lambda x: (STRAIN @ x)[:dim])
    return ufl.derivative(energy, u, ufl.TestFunction(V)), u, [fem.dirichletbc(g, boundary_dofs(V))]


def test_large_boundary_displacement_does_not_invert_cells_in_3d():
    space = hp2l.HpSpace(box("tetrahedron", 2), scattered_degrees(1, 2), (3,))
    u = hp2l.HpNonlinearProblem(space, neo_hookean, "test_").solve()
    assert nodal_error(u, lambda x: STRAIN @ x) < 1e-9


def test_hyperelastic_block_against_a_manufactured_solution():
    def exact(x, m):
        return [0.2 * m.sin(2 * x[1]) * x[0], -0.15 * m.exp(x[0]) * x[1] ** 2]

    def define(V, tags):
        residual, u, _ = neo_hookean(V, tags)
        w = ufl.as_vector(exact(ufl.SpatialCoordinate(V.mesh), ufl))
        load = ufl.replace(ufl.algorithms.expand_derivatives(residual), {u: w})
        g = interpolant(V, lambda x: exact(x, np))
        return residual - load, u, [fem.dirichletbc(g, boundary_dofs(V))]

    result = adapt(box("triangle", 2), define, 2e-3, shape=(2,), max_degree=3)
    assert result.converged and len(result.history) > 1
    assert nodal_error(result.u, lambda x: exact(x, np)) < 2e-4


@pytest.mark.ranks(1, 2)
def test_bad_definitions_are_refused():
    space = hp2l.HpSpace(box("interval", 4), 1)
    for spoil, message in [
        (lambda V, F, u, bcs: (F, F, bcs), r"u is a fem.Function\(V\)"),
        (lambda V, F, u, bcs: (F, u.copy(), bcs), "does not depend"),
        (lambda V, F, u, bcs: (ufl.derivative(F, u), u, bcs), r"TestFunction\(V\) alone"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            hp2l.HpNonlinearProblem(space, lambda V, t, spoil=spoil: spoil(V, *bratu(1)(V, t)))
