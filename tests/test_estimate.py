"""The estimators against true errors, and against the theory and closed forms of Bank (1996)."""

import gc
import weakref

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc

import dolfinx_hp2l as hp2l
from dolfinx_hp2l.compat.meshes import geometry_dofmap
from hp_cases import (
    COMM,
    DIRECT,
    PHASE,
    box,
    cell_quadrature,
    constant,
    gradient_error,
    interpolant,
    marked,
    poisson,
    quarter_annulus,
    scattered_degrees,
    sine,
    sine_gradient,
    sine_problem,
    zero,
)

METHODS = ["reference", "hierarchical", "diagonal", "neumann", "laplace"]


def solved(domain, degrees, define, **arguments):
    problem = hp2l.HpProblem(hp2l.HpSpace(domain, degrees), define, "test_", **arguments)
    problem.solve()
    return problem


def solved_plain(domain, degree, define, kind=LinearProblem, tags=None):
    a, L, bcs = define(fem.functionspace(domain, ("Lagrange", degree)), tags)
    problem = kind(a, L, bcs=bcs, petsc_options_prefix="plain_", petsc_options=DIRECT)
    problem.solve()
    return problem


def torsion_gradient(x):
    """Of the solution of -lap u = 1 on the unit square, zero on its boundary, by Fourier series."""
    k = np.pi * np.arange(1, 400, 2).reshape(-1, *[1] * x[0].ndim)
    up, down = (np.exp(-k * y) / (1 + np.exp(-k)) for y in (1 - x[1], x[1]))
    along = 0.5 - x[0] - (4 / k**2 * np.cos(k * x[0]) * (up + down)).sum(axis=0)
    return along, -(4 / k**2 * np.sin(k * x[0]) * (up - down)).sum(axis=0)


TORSION = poisson(zero, lambda x: 1 + 0 * x[0])


@pytest.mark.parametrize("n", [2, 6])
def test_two_sided_bound_of_theorem_1(n):
    problem = solved(box("triangle", n), 1, TORSION)
    error = gradient_error(problem.u, torsion_gradient)
    beta = gradient_error(solved(box("triangle", n), 2, TORSION).u, torsion_gradient) / error
    gamma_squared = 2 / 3  # Of right triangles, by (3.21).
    estimate = hp2l.estimate(problem, "hierarchical", enrichment=1).total
    assert (1 - beta**2) * (1 - gamma_squared) * error**2 <= estimate**2 <= error**2
    reference = hp2l.estimate(problem, enrichment=1).total
    assert reference**2 == pytest.approx((1 - beta**2) * error**2, rel=1e-3)
    assert estimate <= reference


def test_closed_forms_for_linear_elements():
    domain = box("triangle", 4)
    domain.geometry.x[:, :2] += 0.05 * np.sin(7 * domain.geometry.x[:, [1, 0]])
    problem = solved(domain, 1, TORSION, petsc_options=DIRECT)
    cells = geometry_dofmap(domain)
    corners = domain.geometry.x[cells][:, :, :2]
    affine = np.concatenate([np.ones((len(cells), 3, 1)), corners], axis=2)
    area, grads = np.abs(np.linalg.det(affine)) / 2, np.linalg.inv(affine)[:, 1:].transpose(0, 2, 1)
    slope = np.einsum("cv,cvi->ci", problem.u.x.array[problem.u.function_space.dofmap.list], grads)
    # Edge function i is 4 times the product of the other two vertex functions; midpoints are exact.
    at_midpoints = (1 - np.eye(3)) / 2
    j, k = [1, 2, 0], [2, 0, 1]
    gradients = 4 * (
        at_midpoints[:, j, None] * grads[:, None, k] + at_midpoints[:, k, None] * grads[:, None, j]
    )
    A = np.einsum("c,cqix,cqjx->cij", area / 3, gradients, gradients)
    residual = area[:, None] / 3 * (1 - np.einsum("cqix,cx->ci", gradients, slope))
    names = np.sort([cells[:, j], cells[:, k]], axis=0).reshape(2, -1)
    _, edges, counts = np.unique(names, axis=1, return_inverse=True, return_counts=True)
    edges = edges.reshape(-1, 3)
    free = counts[edges] == 2

    def over_both_cells(values):
        return np.bincount(edges.ravel(), values.ravel())[edges]

    def norms(E):
        return np.sqrt(np.einsum("ci,cij,cj->c", E, A, E))

    diagonal = free * over_both_cells(residual) / over_both_cells(np.einsum("cii->ci", A))
    assert hp2l.estimate(problem, "diagonal", 1).cells == pytest.approx(norms(diagonal), abs=1e-11)

    mean_slope = np.stack([over_both_cells(slope[:, [i] * 3]) / 2 for i in (0, 1)], axis=2)
    flux = 2 / 3 * np.einsum("cix,cix->ci", mean_slope, -2 * area[:, None, None] * grads)
    systems = np.where(free[:, :, None] & free[:, None, :], A, np.eye(3))
    local = np.linalg.solve(systems, (free * (residual + flux))[:, :, None])[:, :, 0]
    for method in ("neumann", "laplace"):
        assert hp2l.estimate(problem, method, 1).cells == pytest.approx(norms(local), abs=1e-11)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(
    ("cell", "n", "high"), [("triangle", 4, 3), ("quadrilateral", 4, 2), ("tetrahedron", 3, 2)]
)
def test_every_method_is_near_the_true_error_on_any_number_of_ranks(cell, n, high):
    totals = {}
    for comm in [COMM, MPI.COMM_SELF][: COMM.size]:
        domain = box(cell, n, comm, mesh.GhostMode.none)
        problem = solved(domain, scattered_degrees(1, high), sine_problem(domain.topology.dim))
        error = gradient_error(problem.u, sine_gradient, 12)
        for method in METHODS:
            estimate = hp2l.estimate(problem, method)
            assert estimate.cells.shape == problem.space.degrees.shape
            low, top = (0.97, 1.01) if method == "reference" else (0.5, 2)
            assert low < estimate.total / error < top, method
            assert estimate.total == pytest.approx(totals.setdefault(method, estimate.total), 1e-3)


def test_cell_estimates_are_the_cells_errors():
    problem = solved(box("triangle", 4), scattered_degrees(1, 5), sine_problem(2))
    x, weights, _, gradients = cell_quadrature(problem.u, 20)
    errors = np.sqrt((np.abs(gradients - sine_gradient(x)[:2]) ** 2 * weights).sum(axis=(0, 2)))
    assert hp2l.estimate(problem).cells == pytest.approx(errors, abs=0.01 * errors.max())


@pytest.mark.parametrize("method", METHODS)
def test_error_in_dirichlet_data_counts(method):
    # The data vanish at all vertices, so the linear solution and its residual are zero.
    def gradient(x):
        return (
            2
            * np.pi
            * np.exp(-2 * np.pi * x[1])
            * [np.cos(2 * np.pi * x[0]), -np.sin(2 * np.pi * x[0])]
        )

    define = poisson(lambda x: np.sin(2 * np.pi * x[0]) * np.exp(-2 * np.pi * x[1]), zero)
    problem = solved(box("triangle", 2), 1, define)
    assert np.abs(problem.u.x.array).max() < 1e-14
    assert 0.5 < hp2l.estimate(problem, method).total / gradient_error(problem.u, gradient) < 2


def test_symmetry_that_hides_the_next_degree_does_not_fool_the_default():
    # u = x (1 - x) (1 - 2x) is odd about the middle of the only cell.
    problem = solved(box("interval", 1), 1, poisson(zero, lambda x: 6 - 12 * x[0]))
    assert hp2l.estimate(problem, enrichment=1).total < 1e-10
    assert hp2l.estimate(problem).total == pytest.approx(np.sqrt(1 / 5))


@pytest.mark.ranks(1, 2)
def test_peak_between_all_nodes_and_quadrature_points_is_seen():
    def define(V, tags):
        x = ufl.SpatialCoordinate(V.mesh)
        peak = ufl.exp(-2000 * ((x[0] - 0.64) ** 2 + (x[1] - 0.13) ** 2))
        a, _, bcs = TORSION(V, tags)
        return a, -ufl.inner(ufl.div(ufl.grad(peak)), ufl.TestFunction(V)) * ufl.dx(degree=6), bcs

    problem = solved(box("triangle", 1), 2, define)
    assert np.abs(problem.u.x.array).max(initial=0) < 1e-2
    # The energy of a Gaussian of height 1 is pi.
    assert 0.3 < hp2l.estimate(problem).total / np.sqrt(np.pi) < 2


def materials(V, tags):
    """Two materials, convection, reaction and a Robin side. The solution is PHASE * `sine`."""
    domain = V.mesh
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    dx = ufl.Measure("dx", domain, subdomain_data=tags["cells"])
    ds = ufl.Measure("ds", domain, subdomain_data=tags["facets"])
    k = interpolant(fem.functionspace(domain, ("DG", 1)), lambda x: 2 + x[0])
    wind = interpolant(fem.functionspace(domain, ("RT", 1)), lambda x: (1 + x[0], x[1]))

    def form(u):
        diffusion = k * ufl.inner(ufl.grad(u), ufl.grad(v))
        lower = ufl.inner(ufl.dot(wind, ufl.grad(u)) - 3 * u, v)
        return diffusion * dx(1) + 5 * diffusion * dx(2) + lower * dx + ufl.inner(u, v) * ds(2)

    exact = constant(domain, PHASE) * ufl.sin(3 * x[0] + 0.4) * ufl.cos(2 * x[1])
    left = fem.locate_dofs_topological(V, 1, tags["facets"].find(1))
    return form(u), form(exact), [fem.dirichletbc(interpolant(V, lambda x: PHASE * sine(x)), left)]


def errors_of_materials(u):
    """In the split norm, less its small boundary term, and in the H1 seminorm."""
    x, weights, values, gradients = cell_quadrature(u, 12)
    squares = (np.abs(gradients - PHASE * np.array(sine_gradient(x)[:2])) ** 2).sum(axis=0)
    split = (2 + x[0]) * np.where(x[0] > 0.5, 5, 1) * squares + 3 * np.abs(
        values - PHASE * sine(x)
    ) ** 2
    return np.sqrt([COMM.allreduce((each * weights).sum()) for each in (split, squares)])


@pytest.mark.ranks(1, 2)
@pytest.mark.complex
def test_nonsymmetric_form_with_tags_gets_the_split_norm_and_its_own_flux():
    domain = box("triangle", 4)
    problem = solved(domain, 1, materials, tags=marked(domain))
    error = errors_of_materials(problem.u)[0]
    estimate = hp2l.estimate(problem)
    assert estimate.norm_name == "split"
    assert estimate.total == pytest.approx(error, rel=0.03)
    for method in METHODS[1:]:
        assert 0.6 < hp2l.estimate(problem, method).total / error < 1.5, method


@pytest.mark.ranks(1, 2)
def test_plain_problems_with_and_without_their_ufl():
    domain = box("triangle", 4)
    problem = solved_plain(domain, 1, materials, tags=marked(domain))
    split, seminorm = errors_of_materials(problem.u)
    estimate = hp2l.estimate(problem)
    assert estimate.norm_name == "H1"
    assert estimate.total == pytest.approx(seminorm, rel=0.1)
    with pytest.raises(ValueError, match="flux="):
        hp2l.estimate(problem, "neumann")
    problem = solved_plain(domain, 1, materials, hp2l.LinearProblem, marked(domain))
    assert hp2l.estimate(problem).total == pytest.approx(split, rel=0.05)


@pytest.mark.parametrize(
    ("cell", "degree"), [("triangle", 3), ("quadrilateral", 2), ("tetrahedron", 2)]
)
def test_compiled_forms_give_the_error_at_any_degree(cell, degree):
    domain = box(cell, 3)
    tdim, fine = domain.topology.dim, fem.functionspace(domain, ("Lagrange", degree + 2))

    def factors(x):
        return np.sin(np.pi * x[:tdim])

    def gradient(x):
        others = [np.delete(factors(x), i, axis=0).prod(axis=0) for i in range(tdim)]
        return np.pi * np.cos(np.pi * x[:tdim]) * others

    def define(V, tags):
        a, _, bcs = TORSION(V, tags)
        f = interpolant(fine, lambda x: tdim * np.pi**2 * factors(x).prod(axis=0))
        return a, ufl.inner(f, ufl.TestFunction(V)) * ufl.dx, bcs

    problem = solved_plain(domain, degree, define)
    error, estimate = gradient_error(problem.u, gradient, 14), hp2l.estimate(problem)
    assert estimate.norm_name == "energy"
    assert estimate.total == pytest.approx(error, rel=0.1)
    assert 0.5 < hp2l.estimate(problem, "neumann", flux=ufl.grad).total / error < 2


def test_curved_cells():
    def exact(x):
        return np.log(x[0] ** 2 + x[1] ** 2)

    problem = solved(quarter_annulus(3), 2, poisson(exact, zero))
    x = ufl.SpatialCoordinate(problem.space.mesh)
    difference = ufl.grad(problem.u) - 2 * x / ufl.dot(x, x)
    error = np.sqrt(fem.assemble_scalar(fem.form(difference**2 * ufl.dx(degree=10))))
    assert hp2l.estimate(problem).total == pytest.approx(error, rel=0.02)


@pytest.mark.ranks(1, 2)
def test_null_space_of_a_neumann_problem_is_carried_to_the_enriched_space():
    def define(V, tags):
        return *poisson(zero, lambda x: np.pi**2 * np.cos(np.pi * x[0]))(V, tags)[:2], []

    problem = hp2l.HpProblem(hp2l.HpSpace(box("triangle", 4), 2), define, "test_")
    constants = PETSc.NullSpace().create(constant=True, comm=COMM)
    problem.A.setNullSpace(constants)
    error = gradient_error(problem.solve(), lambda x: (-np.pi * np.sin(np.pi * x[0]), 0 * x[0]))
    assert hp2l.estimate(problem).total == pytest.approx(error, rel=0.02)
    constants.destroy()


@pytest.mark.ranks(1, 2)
def test_bad_arguments_are_refused():
    domain = box("triangle", 4)
    problem = hp2l.HpProblem(hp2l.HpSpace(domain, 1), TORSION, "test_")
    with pytest.raises(RuntimeError, match="not been solved"):
        hp2l.estimate(problem)
    problem.solve()
    for arguments, message in [
        ({"method": "residual"}, "method must be"),
        ({"enrichment": 0}, "enrichment must be"),
        ({"flux": ufl.grad}, "only with"),
        ({"method": "neumann", "flux": lambda u: u}, "shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            hp2l.estimate(problem, **arguments)
    with pytest.raises(TypeError, match="HpProblem or a LinearProblem"):
        hp2l.estimate(problem.u)
    with pytest.raises(ValueError, match="NaN"):
        hp2l.Estimate(
            problem.space, np.full(len(problem.space.degrees), np.nan if COMM.rank == 0 else 1), 1
        )


@pytest.mark.parametrize("kind", [LinearProblem, hp2l.LinearProblem])
def test_an_estimated_problem_is_freed_at_once(kind):
    # The cycle collector would free it on one rank alone, which hangs.
    a, L, bcs = sine_problem(2)(fem.functionspace(box("triangle", 2), ("Lagrange", 2)), {})
    problem = kind(a, L, bcs=bcs, petsc_options_prefix="freed_", petsc_options=DIRECT)
    problem.solve()
    reference = weakref.ref(problem)
    gc.disable()
    try:
        hp2l.estimate(problem)
        del problem
        assert reference() is None
    finally:
        gc.enable()
