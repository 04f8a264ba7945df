"""The adaptive loop: its accuracy, its economy, and how it ends."""

import dataclasses
import functools
import itertools

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_hp2l as hp2l
from adaptive_problems import PROBLEMS
from dolfinx_hp2l.compat.meshes import geometry_dofmap
from hp_cases import (
    COMM,
    DIRECT,
    PHASE,
    box,
    from_arrays,
    gradient_error,
    l_shape,
    marked,
    nodal_error,
    poisson,
    quarter_annulus,
    sine,
    sine_gradient,
    sine_problem,
    stress,
    zero,
)

adapt = functools.partial(hp2l.adapt, verbose=False)
adaptive_steps = functools.partial(hp2l.adaptive_steps, verbose=False)
CORNER = poisson(PROBLEMS["corner"].exact, zero)


def test_exponential_convergence_at_a_reentrant_corner():
    dofs, errors = [], []
    for index, step in enumerate(adaptive_steps(l_shape(), CORNER, rtol=8e-7)):
        relative, absolute = PROBLEMS["corner"].errors(step.u)
        assert index < 3 or 0.5 < step.estimate.total / absolute < 2
        assert step.iterations <= 20
        dofs.append(step.space.num_dofs)
        errors.append(relative)
    assert (step.converged, step.reason) == (True, "tolerance")
    assert [record.dofs for record in step.history] == dofs
    for error, most in ((1e-4, 2500), (1e-6, 8000)):
        assert min(n for n, each in zip(dofs, errors, strict=True) if each <= error) <= most


def test_h_only_converges_at_the_best_algebraic_rate():
    history = adapt(l_shape(), CORNER, rtol=2e-3, strategy="h").history
    assert {(record.min_degree, record.max_degree) for record in history} == {(2, 2)}
    dofs, estimates = np.log([(record.dofs, record.estimate) for record in history[8:]]).T
    assert np.polyfit(dofs, estimates, 1)[0] == pytest.approx(-1, abs=0.15)


@pytest.mark.ranks(3)
def test_same_steps_as_on_one_rank():
    together, alone = (adapt(l_shape(comm), CORNER, 1e-2).history for comm in (COMM, MPI.COMM_SELF))
    assert [record[:4] for record in together] == [record[:4] for record in alone]
    assert together[-1].estimate == pytest.approx(alone[-1].estimate, rel=1e-3)


@pytest.mark.ranks(4)
def test_matrix_is_balanced_from_six_cells():
    result = adapt(l_shape(), CORNER, 3e-3)
    A, _ = hp2l.HpProblem(result.space, CORNER).assemble()
    shares = COMM.allgather(A.getValuesCSR()[0][-1])
    assert max(shares) <= 1.5 * np.mean(shares)


def test_fichera_corner():
    fichera = PROBLEMS["fichera"]
    define = poisson(fichera.exact, zero)

    def with_load(V, tags):
        a, _, bcs = define(V, tags)
        x, dx = ufl.SpatialCoordinate(V.mesh), ufl.dx(degree=2 * V.ufl_element().degree)
        return a, -0.75 * ufl.inner(ufl.dot(x, x) ** -0.75, ufl.TestFunction(V)) * dx, bcs

    result = adapt(fichera.mesh(COMM), with_load, rtol=0.06, max_degree=3)
    relative, absolute = fichera.errors(result.u)
    assert relative < 0.07
    assert 0.5 < result.estimate.total / absolute < 2
    assert result.space.num_dofs < 1500


@pytest.mark.ranks(1, 2)
def test_singular_edge_gets_long_thin_cells():
    # The L times an interval: 3 of the 7 cubes, with the re-entrant edge on the z axis.
    whole = PROBLEMS["fichera"].mesh(MPI.COMM_SELF)
    cells = geometry_dofmap(whole)
    points = whole.geometry.x * [1, -1, 1]
    used, cells = np.unique(cells[points[cells, 2].min(axis=1) >= 0], return_inverse=True)
    domain = from_arrays("tetrahedron", cells.reshape(-1, 4), points[used])
    result = adapt(domain, CORNER, 1e-2, max_degree=4)
    x = np.vstack(COMM.allgather(result.space.mesh.geometry.x))
    distances = np.hypot(x[:, 0], x[:, 1])
    assert result.converged and result.space.num_dofs < 5500
    assert distances[distances > 0].min() < 0.2 / len(np.unique(x[distances == 0, 2]))
    assert gradient_error(result.u, corner_gradient, 20) < 1.2e-2 * result.estimate.norm


def corner_gradient(x):
    angle, size = np.arctan2(x[1], x[0]) % (2 * np.pi) / 3, 2 / 3 * np.hypot(*x[:2]) ** (-1 / 3)
    return -size * np.sin(angle), size * np.cos(angle), 0 * size


def test_elasticity_with_a_clamped_side_and_tags():
    def define(V, tags):
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        ds = ufl.Measure("ds", V.mesh, subdomain_data=tags["facets"])
        left = fem.locate_dofs_topological(V, 1, tags["facets"].find(1))
        a = ufl.inner(stress(u), ufl.grad(v)) * ufl.dx
        return a, ufl.conj(v[1]) * ds(2), [fem.dirichletbc(fem.Function(V), left)]

    domain = box("triangle", 4)
    steps = list(
        adaptive_steps(domain, define, 4e-3, tags=marked(domain), shape=(2,), max_degree=4)
    )
    first, last = steps[0].estimate, steps[-1].estimate
    assert steps[-1].converged
    # By Galerkin orthogonality the energy grows by as much as the squared error falls.
    assert last.norm**2 - first.norm**2 == pytest.approx(first.total**2 - last.total**2, rel=0.3)
    x = steps[-1].space.mesh.geometry.x
    near = [np.count_nonzero(np.hypot(x[:, 0], x[:, 1] - y) < 0.05) for y in (0, 0.5, 1)]
    assert min(near[0], near[2]) > 4 * near[1]


def test_peak_that_the_first_mesh_misses_is_found():
    def peak(x):
        return np.exp(-2000 * ((x[0] - 0.64) ** 2 + (x[1] - 0.13) ** 2))

    def gradient(x):
        return 1 - 4000 * (x[0] - 0.64) * peak(x), -4000 * (x[1] - 0.13) * peak(x)

    def load(x):
        return 8000 * (1 - 2000 * ((x[0] - 0.64) ** 2 + (x[1] - 0.13) ** 2)) * peak(x)

    result = adapt(box("triangle", 1), poisson(lambda x: x[0], load), rtol=1e-2)
    error = gradient_error(result.u, gradient, 60)
    # The exact solution has the energy 1 + pi.
    assert error < 1.1e-2 * np.sqrt(1 + np.pi)


@pytest.mark.complex_only
def test_complex_solution():
    define = poisson(lambda x: PHASE * sine(x), lambda x: 13 * PHASE * sine(x))
    result = adapt(box("triangle", 4), define, rtol=3e-3, max_degree=3)
    error = gradient_error(result.u, lambda x: PHASE * np.array(sine_gradient(x)))
    assert error == pytest.approx(result.estimate.total, rel=0.05)


@pytest.mark.ranks(1, 2)
def test_quadrilaterals_get_only_higher_degrees():
    domain = box("quadrilateral", 4)
    result = adapt(domain, sine_problem(2), rtol=2e-3)
    assert result.history[-1].cells == 16
    assert gradient_error(result.u, sine_gradient) < 2.1e-3 * result.estimate.norm
    with pytest.warns(RuntimeWarning, match="greatest degree"):
        assert adapt(domain, sine_problem(2), max_degree=2).reason == "max_degree"
    with pytest.raises(NotImplementedError, match="hanging nodes"):
        adapt(domain, sine_problem(2), strategy="h")


def test_curved_mesh_is_refined_on_its_own_geometry():
    def exact(x):
        return np.log(x[0] ** 2 + x[1] ** 2)

    result = adapt(quarter_annulus(2), poisson(exact, zero), rtol=3e-3, max_degree=2)
    assert result.history[-1].cells > 16
    assert result.space.mesh.ufl_domain().ufl_coordinate_element().degree == 2
    assert nodal_error(result.u, exact) < 1e-3


def test_unresolved_waves_do_not_use_up_iterations():
    def define(V, tags):
        a, L, bcs = poisson(lambda x: np.sin(24 * x[0] + 32 * x[1]), zero)(V, tags)
        return a - 1600 * ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx, L, bcs

    problem = hp2l.HpProblem(hp2l.HpSpace(box("triangle", 6), 6), define, "waves_")
    direct = hp2l.HpProblem(problem.space, define, "direct_", petsc_options=DIRECT)
    assert np.allclose(problem.solve().x.array, direct.solve().x.array, rtol=0, atol=1e-6)
    assert problem.solver.getIterationNumber() <= 20


def test_degrees_that_buy_nothing_are_lowered():
    result = adapt(l_shape(), CORNER, rtol=5e-3, degrees=6)
    assert result.space.min_degree < 6


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("exact", [zero, lambda x: 3 + 0 * x[0], lambda x: x[0] * x[1]])
def test_solution_that_is_already_exact_ends_the_loop(exact):
    result = adapt(box("triangle", 2), poisson(exact, zero), petsc_options=DIRECT)
    assert (len(result.history), result.converged) == (1, True)
    assert nodal_error(result.u, exact) < 1e-12


@pytest.mark.parametrize(
    ("limits", "reason"), [({"max_dofs": 100}, "max_dofs"), ({"max_steps": 3}, "max_steps")]
)
def test_limits_are_kept_and_named(limits, reason):
    with pytest.warns(RuntimeWarning, match=reason):
        result = adapt(l_shape(), CORNER, **limits)
    assert (result.converged, result.reason) == (False, reason)
    assert result.space.num_dofs <= limits.get("max_dofs", np.inf)
    assert len(result.history) == limits.get("max_steps", len(result.history))


def test_tolerance_below_round_off_ends_the_loop():
    with pytest.warns(RuntimeWarning, match="double precision"):
        result = adapt(box("triangle", 2), sine_problem(2), rtol=1e-18, degrees=10)
    assert result.reason == "round-off"
    assert gradient_error(result.u, sine_gradient) < 1e-11


@pytest.mark.ranks(1, 2)
def test_failed_solve_raises_and_leaves_the_last_good_step():
    def starve(problem):
        if problem.space.num_dofs > 100:
            problem.solver.setTolerances(rtol=1e-14, max_it=1)

    with pytest.raises(hp2l.ConvergenceError) as caught:
        adapt(l_shape(), CORNER, degrees=3, configure=starve)
    last = caught.value.result
    assert last.space.num_dofs <= 100
    assert PROBLEMS["corner"].errors(last.u)[1] == pytest.approx(last.estimate.total, rel=0.3)


def test_interrupt_leaves_the_last_good_step():
    calls = itertools.count()

    def mark(estimate):
        if next(calls) == 2:
            raise KeyboardInterrupt
        return hp2l.mark(estimate)

    with pytest.raises(KeyboardInterrupt) as caught:
        adapt(l_shape(), CORNER, mark=mark)
    assert len(caught.value.result.history) == 3


def test_every_step_can_be_replaced():
    def estimate(problem):
        return dataclasses.replace(hp2l.estimate(problem, "diagonal"), norm=1e3)

    result = adapt(
        l_shape(),
        CORNER,
        rtol=1e-4,
        estimate=estimate,
        mark=lambda estimate: estimate.cells > 0,
        choose=lambda estimate, marked, *_: hp2l.Plan(2, marked),
    )
    assert [record.cells for record in result.history] == [6, 12, 24, 48, 96][: len(result.history)]
    assert result.estimate.total <= 0.1 < result.history[-2].estimate


@pytest.mark.ranks(1, 2)
def test_hierarchy_gets_every_mesh():
    domain = l_shape()
    hierarchy = hp2l.MeshHierarchy(domain)
    options = {"pc_hp2l_method": "hierarchical"}
    steps = adaptive_steps(domain, CORNER, 5e-2, hierarchy=hierarchy, petsc_options=options)
    counts = [step.space.mesh.topology.index_map(0).size_global for step in steps]
    assert hierarchy.num_vertices == tuple(sorted(set(counts)))
    assert len(hierarchy) > 2


@pytest.mark.ranks(1, 2)
def test_a_line_a_step_on_the_first_rank_and_pictures(capsys):
    result = hp2l.adapt(l_shape(), CORNER, rtol=5e-2)
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == (len(result.history) + 2) * (COMM.rank == 0)
    ax = hp2l.plot_degrees(result.space)
    if COMM.rank == 0:
        assert int(lines[-2].split()[1]) == result.space.num_dofs
        assert len(ax.collections[0].get_paths()) == result.history[-1].cells
        curve = hp2l.plot_convergence(result.history).lines[0]
        assert curve.get_ydata()[-1] == result.estimate.relative


@pytest.mark.ranks(1, 2)
def test_bad_arguments_are_refused_before_the_first_solve():
    for arguments in ({"rtol": -1}, {"max_dofs": 0}, {"strategy": "r"}, {"max_degree": 13}):
        with pytest.raises(ValueError, match=next(iter(arguments))):
            adaptive_steps(l_shape(), CORNER, **arguments)
