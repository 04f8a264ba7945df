"""The adaptive loop on curved domains and thin layers, against exact solutions."""

import warnings

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_hp2l as hp2l
from adaptive_problems import Problem, unit_square
from curved_and_thin import (
    CASES,
    Case,
    boundary_facets,
    by_energy,
    by_gradient,
    gauss,
    octahedron,
    onto_unit_sphere,
    paraboloid,
    polygon,
    reaction_diffusion,
    solved,
    square_energy,
)
from dolfinx_hp2l.adaptivity.layer_widths import decay_rates
from dolfinx_hp2l.meshes.cell_shapes import cell_corners, heights
from geometry_cases import on, onto_sphere, tagged
from hp_cases import COMM, DIRECT, box, constant, from_arrays, quarter_annulus
from test_demos import in_an_empty_folder, run_demo  # noqa: F401

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def assert_honest(case, rtol, max_dofs, comm=COMM):
    result = solved(case, rtol, comm, max_dofs)
    assert result.converged
    assert case.error(result.u) < 2 * rtol
    return result


@pytest.mark.parametrize(
    ("name", "rtol", "max_dofs"),
    [
        ("disc", 1e-8, 600),
        ("ball", 5e-3, 5000),
        ("disc-layer", 1e-4, 1000),
        ("reaction", 1e-3, 1000),
        ("convection", 1e-2, 3000),
        ("line", 2e-2, 3000),
        ("plate", 1e-2, 7000),
    ],
)
def test_the_true_error_meets_the_tolerance_with_few_dofs(name, rtol, max_dofs):
    assert_honest(CASES[name], rtol, max_dofs)


@pytest.mark.complex
@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("name", ["disc-layer", "reaction"])
def test_the_result_does_not_depend_on_the_ranks(name):
    together, alone = (
        assert_honest(CASES[name], 1e-3, 1000, each) for each in (COMM, MPI.COMM_SELF)
    )
    assert together.space.num_dofs == alone.space.num_dofs
    assert together.estimate.total == pytest.approx(alone.estimate.total, rel=1e-2)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("cell", "n", "width", "rtol"), [("triangle", 4, 1e-6, 1e-4), ("tetrahedron", 2, 1e-3, 3e-2)]
)
def test_layers_are_found_on_turned_irregular_meshes(cell, n, width, rtol):
    def turned(comm):
        domain = box(cell, n, comm)
        x = domain.geometry.x[:, : domain.topology.dim]
        x += 0.25 / n * np.sin(37 * x + 91 * x[:, ::-1] + 1) * ((x > 0) & (x < 1))
        x[:] = x @ np.linalg.qr(np.random.default_rng(3).standard_normal((x.shape[1],) * 2))[0]
        return domain

    cube = 1 - 6 * width + 48 * width**2 / np.pi - 48 * width**3 / np.pi
    energy = square_energy(width) if cell == "triangle" else cube
    assert_honest(Case(turned, reaction_diffusion(width**2, 1), by_energy(energy), ()), rtol, 8000)


@pytest.mark.ranks(1, 2)
def test_layers_on_both_sides_of_an_interface():
    """The load jumps from 1 to 0 across the diagonal of a square with free sides."""
    width, domain = 1e-5, box("triangle", 4)
    load = fem.Function(fem.functionspace(domain, ("DG", 0)))
    load.interpolate(lambda x: x[0] > x[1])

    def define(V, tags):
        a, _, _ = reaction_diffusion(width**2, 1)(V, tags)
        return a, ufl.inner(tags["load"], ufl.TestFunction(V)) * ufl.dx, []

    result = hp2l.adapt(
        domain, define, 1e-4, 4000, {"load": load}, petsc_options=DIRECT, verbose=False
    )
    # Each half is one without flux, or with the value 1/2 on the diagonal, mirrored to a square.
    energy = 1 / 2 - np.sqrt(2) * width / 2 + 2 * width**2 / np.pi
    assert result.converged
    assert np.sqrt(abs(1 - result.estimate.norm**2 / energy)) < 2e-4


def test_a_front_across_the_cells_is_cut_in_its_own_direction():
    front = Problem(unit_square, 0, {}, lambda x, m: m.atan(60 * (x[0] - 0.37)))

    def bisecting(*arguments):
        return hp2l.choose(*arguments)._replace(cuts=0.0)

    def directed(*arguments):
        return hp2l.choose(*arguments)

    results = [
        hp2l.adapt(unit_square(COMM), front.define, 1e-2, verbose=False, choose=each, max_degree=4)
        for each in (directed, bisecting)
    ]
    assert front.errors(results[0].u)[0] < 2e-2
    assert results[0].space.num_dofs < 0.8 * results[1].space.num_dofs


@pytest.mark.complex
def test_the_width_of_a_layer_is_read_from_the_element_matrices():
    domain, (k, b, c) = box("triangle", 2), (1e-4, np.array([2.0, -1.0]), 300.0)

    def define(V, tags):
        a, L, bcs = reaction_diffusion(k, c)(V, tags)
        wind = ufl.dot(constant(V.mesh, b), ufl.grad(ufl.TrialFunction(V)))
        return a + ufl.inner(wind, ufl.TestFunction(V)) * ufl.dx, L, bcs

    problem = hp2l.HpProblem(hp2l.HpSpace(domain, 2), define)
    problem.solve()
    kernels = hp2l.estimate(problem).details.kernels
    rates = decay_rates(problem.space, kernels, np.arange(8, dtype=np.int32)).of_form
    x = cell_corners(domain)[:, :, :2]
    slopes = np.linalg.inv(np.dstack([x, np.ones((8, 3))]))[:, :2].swapaxes(1, 2)
    inflow = slopes @ b * heights(domain)
    expected = (np.sqrt(inflow**2 + 4 * k * c) - inflow) / (2 * k)
    assert rates / heights(domain) == pytest.approx(expected, rel=1e-6)


def test_a_plan_for_degrees_alone_peels_no_layer():
    domain = box("triangle", 2)
    steps = hp2l.adaptive_steps(
        domain, CASES["reaction"].define, max_steps=3, strategy="p", verbose=False
    )
    assert all(step.space.mesh is domain for step in steps)


def test_the_error_of_the_geometry_is_in_the_estimate():
    """At a high degree on a coarse geometry, that is nearly all of the error."""
    domain, case = polygon(COMM, 4), CASES["disc"]
    geometry = hp2l.Geometry(
        mesh.meshtags(domain, 1, boundary_facets(domain), 1), {1: onto_unit_sphere}
    )
    fitted = hp2l.refine(hp2l.HpSpace(domain, 2), hp2l.Plan(2), geometry=geometry)
    problem = hp2l.HpProblem(hp2l.HpSpace(fitted.space.mesh, 9), case.define)
    error, estimate = case.error(problem.solve()), hp2l.estimate(problem)
    by_geometry = (
        np.linalg.norm(fitted.geometry.distortion * estimate.details.sizes) / estimate.norm
    )
    assert estimate.relative < error / 4
    assert 0.5 < by_geometry / error < 3


def test_a_curved_interface_between_two_materials():
    """A disc of conductivity 10 inside a ring of conductivity 1, evenly heated."""
    angles = np.pi / 4 * np.arange(8)
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    points, i, j = (
        np.vstack(
            [
                ring / 2,
                np.column_stack([np.cos(angles + np.pi / 8), np.sin(angles + np.pi / 8)]),
                [0, 0],
            ]
        ),
        np.arange(8),
        np.arange(1, 9) % 8,
    )
    cells = np.hstack([[0 * i + 16, i, j], [i, j, i + 8], [j, i + 8, j + 8]]).T
    domain, circles = (
        from_arrays("triangle", cells, points),
        {1: onto_sphere(0.5), 2: onto_sphere()},
    )
    k = fem.Function(fem.functionspace(domain, ("DG", 0)))
    k.interpolate(lambda x: np.where(np.hypot(x[0], x[1]) < 0.4, 10, 1))

    def define(V, tags):
        a = tags["k"] * ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V)))
        return a * ufl.dx, *reaction_diffusion(1, 0)(V, tags)[1:]

    def exact(x):
        return paraboloid(x) / np.where((x.real**2).sum(axis=0) < 0.25, 40, 4)

    geometry = hp2l.Geometry(
        tagged(domain, {tag: on(each) for tag, each in circles.items()}), circles
    )
    result = hp2l.adapt(domain, define, 1e-6, 2000, {"k": k}, geometry=geometry, verbose=False)
    assert result.converged
    assert by_gradient(exact, gauss)(result.u) < 2e-6


@pytest.mark.ranks(1, 2)
def test_the_stress_of_le1():
    results = run_demo("le1_membrane")
    assert results["converged"]
    assert results["stress"] == pytest.approx(92.7, rel=2e-3)


def roof(comm):
    """Two straight facets that meet at a slight re-entrant angle."""
    points = [(0, 0), (1, 0), (2, 0), (0, 1), (1, 0.8), (2, 1)]
    return from_arrays("triangle", [(0, 1, 4), (0, 4, 3), (1, 2, 4), (2, 5, 4)], points, comm)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("domain", "rtol", "message"),
    [
        (lambda comm: polygon(comm, 16), 2e-2, "approximate a curved surface"),
        (lambda comm: quarter_annulus(3, comm), 1e-3, "approximate a curved surface"),
        (roof, 1e-3, "graded toward nearly flat kinks"),
        (lambda comm: polygon(comm, 6), 1e-2, None),
        (lambda comm: quarter_annulus(6, comm), 3e-2, None),
        (octahedron, 0.2, None),
    ],
)
def test_without_a_geometry_the_loop_warns_of_a_shape_that_decides(domain, rtol, message):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        hp2l.adapt(domain(COMM), reaction_diffusion(1, 0), rtol, verbose=False)
    texts = [str(each.message) for each in caught if each.category is RuntimeWarning]
    assert [message in text and "geometry=" in text for text in texts] == [True] * bool(message)


def test_an_empty_geometry_says_that_the_mesh_is_exact():
    domain = polygon(COMM, 16)
    geometry = hp2l.Geometry(mesh.meshtags(domain, 1, boundary_facets(domain), 1), {})
    assert hp2l.adapt(
        domain, reaction_diffusion(1, 0), 2e-2, geometry=geometry, verbose=False
    ).converged


def test_plots_have_visible_lines_round_ticks_and_a_third_axis_where_needed():
    ax = hp2l.plot_degrees(hp2l.HpSpace(box("triangle", 2), np.arange(1, 9)))
    ax.figure.canvas.draw()
    cells, luminance = ax.collections[0], [0.3, 0.59, 0.11, 0]
    assert np.abs((cells.get_facecolor() - cells.get_edgecolor()) @ luminance).min() > 0.4
    figure, (left, right) = plt.subplots(1, 2)
    solid = hp2l.plot_degrees(hp2l.HpSpace(box("tetrahedron", 1), np.arange(1, 7)), left, False)
    assert solid.name == "3d" and figure.axes == [right, solid]
    history = solved(CASES["reaction"], 1e-3).history
    ticks = hp2l.plot_convergence(history, right).get_xticks()
    assert len(ticks) >= 3 and {f"{tick:.0f}".rstrip("0") for tick in ticks} <= {"1", "2", "5"}
