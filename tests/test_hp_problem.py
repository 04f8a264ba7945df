"""HpProblem against DOLFINx's own assembly, exact solutions and convergence theory."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh
from dolfinx.fem.petsc import LinearProblem, assemble_matrix
from petsc4py import PETSc

import dolfinx_hp2l as hp2l
from hp_cases import (
    COMM,
    DIRECT,
    PHASE,
    boundary_dofs,
    box,
    constant,
    gradient_error,
    interpolant,
    marked,
    nodal_error,
    poisson,
    quarter_annulus,
    scattered_degrees,
    sine,
    sine_gradient,
    sine_problem,
    stress,
)

TIGHT = {"ksp_rtol": 1e-13}


def solve(domain, degrees, define, shape=(), tags=None, options=TIGHT):
    space = hp2l.HpSpace(domain, degrees, shape)
    return hp2l.HpProblem(space, define, "test_", tags=tags, petsc_options=options).solve()


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize(
    ("cell", "low", "high"),
    [
        ("interval", 2, 4),
        ("triangle", 1, 12),
        ("triangle", 4, 12),
        ("quadrilateral", 2, 5),
        ("tetrahedron", 2, 5),
        ("hexahedron", 2, 3),
    ],
)
def test_polynomials_of_the_least_degree_are_exact(cell, low, high):
    domain = box(cell, 2 if "hedron" in cell else 4, ghost_mode=mesh.GhostMode.none)
    direction = np.array([0.5, -0.7, 0.3]) * (np.arange(3) < domain.topology.dim)

    def exact(x):
        return (1 + direction @ x) ** low

    def load(x):
        return -low * (low - 1) * (direction @ direction) * (1 + direction @ x) ** max(low - 2, 0)

    u = solve(domain, scattered_degrees(low, high), poisson(exact, load))
    assert nodal_error(u, exact) < 1e-10


def everything(V, tags):
    """Every kind of term, with data that do not depend on the degree of V."""
    domain = V.mesh
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dx = ufl.Measure("dx", domain, subdomain_data=tags["cells"])
    ds = ufl.Measure("ds", domain, subdomain_data=tags["facets"])
    dS = ufl.Measure("dS", domain, subdomain_data=tags["facets"])
    dP = ufl.Measure("dP", domain, subdomain_data=tags["vertices"])
    k = interpolant(fem.functionspace(domain, ("DG", 1)), lambda x: 1 + x[0] * x[1])
    wind = interpolant(fem.functionspace(domain, ("RT", 1)), lambda x: (1 + x[1], -x[0]))
    c, n = constant(domain, 3 * PHASE), ufl.FacetNormal(domain)
    a = (
        k * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx
        + ufl.inner(ufl.dot(wind, ufl.grad(u)), v) * dx(1)
        + c * ufl.inner(u, v) * (dx(2) + ds(2))
        + 0.01 * ufl.avg(k) * ufl.inner(ufl.jump(ufl.grad(u), n), ufl.jump(ufl.grad(v), n)) * dS
    )
    L = ufl.inner(k, v) * (dx(2) + ds) + ufl.inner(c, ufl.avg(v)) * dS(3) + ufl.inner(c, v) * dP(1)
    left = fem.locate_dofs_topological(V, 1, tags["facets"].find(1))
    return a, L, [fem.dirichletbc(interpolant(V, lambda x: PHASE * (1 + x[1])), left)]


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.complex
def test_uniform_space_gives_the_solution_of_dolfinx():
    domain = box("triangle", 4)
    tags = marked(domain)
    u = solve(domain, 3, everything, tags=tags)
    a, L, bcs = everything(u.function_space, tags)
    plain = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="plain_", petsc_options=DIRECT)
    assert np.allclose(u.x.array, plain.solve().x.array, atol=1e-10, rtol=0)


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.complex
def test_residual_assembled_by_dolfinx_vanishes_on_the_space():
    domain = box("triangle", 4)
    tags = marked(domain)
    space = hp2l.HpSpace(domain, lambda x: 2 * scattered_degrees(1, 2)(x) - 1)
    u = hp2l.HpProblem(space, everything, "test_", tags, TIGHT).solve()
    a, L, _ = everything(u.function_space, tags)
    matrix, load = assemble_matrix(fem.form(a)), fem.assemble_vector(fem.form(L))
    matrix.assemble()
    load.scatter_reverse(la.InsertMode.add)
    product = fem.Function(u.function_space)
    matrix.mult(u.x.petsc_vec, product.x.petsc_vec)
    matrix.destroy()
    owned = u.function_space.dofmap.index_map.size_local
    residual = (load.array - product.x.array)[:owned]

    def rough(x):
        return x[0] * np.sin(97 * x[0] + 131 * x[1] ** 2)

    assert abs(COMM.allreduce(residual @ space.interpolate(rough).x.array[:owned])) < 1e-10
    outside = interpolant(u.function_space, rough)
    assert abs(COMM.allreduce(residual @ outside.x.array[:owned])) > 1e-3


@pytest.mark.ranks(2, 3)
@pytest.mark.parametrize(("cell", "n"), [("triangle", 5), ("tetrahedron", 2), ("triangle", 1)])
def test_same_solution_as_on_one_rank(cell, n):
    errors = []
    for comm in (COMM, MPI.COMM_SELF):
        domain = box(cell, n, comm)
        u = solve(domain, scattered_degrees(2, 5), sine_problem(domain.topology.dim))
        errors.append(gradient_error(u, sine_gradient, 12))
    assert errors[0] == pytest.approx(errors[1], rel=1e-8)


@pytest.mark.parametrize(
    ("cell", "p", "n"),
    [("triangle", 1, 8), ("triangle", 4, 4), ("quadrilateral", 3, 4), ("tetrahedron", 2, 3)],
)
def test_error_falls_at_the_rate_of_the_least_degree(cell, p, n):
    errors = []
    for domain in (box(cell, n), box(cell, 2 * n)):
        u = solve(
            domain, lambda x: np.where(x[0] < 0.5, p, p + 2), sine_problem(domain.topology.dim)
        )
        errors.append(gradient_error(u, sine_gradient, 14))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(p, abs=0.35)


@pytest.mark.ranks(1, 2)
def test_curved_cells_hold_linear_functions_from_the_degree_of_the_geometry():
    def exact(x):
        return 1 + x[0] - 2 * x[1]

    u = solve(quarter_annulus(3), scattered_degrees(2, 4), poisson(exact, lambda x: 0 * x[0]))
    assert nodal_error(u, exact) < 1e-10


@pytest.mark.ranks(1, 3)
def test_elasticity_with_conditions_on_single_components():
    def exact(x):
        return [x[0] * x[1], x[1] * (1 - x[0])]

    def define(V, tags):
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        sigma = stress(ufl.as_vector(exact(ufl.SpatialCoordinate(V.mesh))))
        L = (
            ufl.inner(sigma * ufl.FacetNormal(V.mesh), v) * ufl.ds
            - ufl.inner(ufl.div(sigma), v) * ufl.dx
        )
        left, top = (
            mesh.locate_entities_boundary(V.mesh, 1, lambda x, i=i: np.isclose(x[i], i))
            for i in (0, 1)
        )
        Q = V.sub(1).collapse()[0]
        bcs = [
            fem.dirichletbc(
                constant(V.mesh, 0), fem.locate_dofs_topological(V.sub(0), 1, left), V.sub(0)
            ),
            fem.dirichletbc(
                interpolant(Q, lambda x: exact(x)[1]),
                fem.locate_dofs_topological((V.sub(1), Q), 1, top),
                V.sub(1),
            ),
        ]
        return ufl.inner(stress(u), ufl.grad(v)) * ufl.dx, L, bcs

    u = solve(box("triangle", 4), scattered_degrees(2, 4), define, shape=(2,))
    assert nodal_error(u, exact) < 1e-10


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(("cell", "n", "high"), [("triangle", 12, 12), ("tetrahedron", 4, 5)])
def test_star_stays_within_twelve_iterations_with_random_degrees(cell, n, high):
    space = hp2l.HpSpace(box(cell, n), scattered_degrees(1, high))
    define = sine_problem(space.mesh.topology.dim)
    counts = {}
    for method in ("star", "bank"):
        problem = hp2l.HpProblem(space, define, "test_", None, {"pc_hp2l_method": method})
        assert nodal_error(problem.solve(), sine) < 0.3
        counts[method] = problem.solver.getIterationNumber()
    assert 1 < counts["star"] <= 12 < counts["bank"]


def test_guess_is_improved_by_the_factor_ksp_rtol():
    space = hp2l.HpSpace(box("triangle", 8), scattered_degrees(2, 5))
    exact = hp2l.HpProblem(space, sine_problem(2), "test_", None, DIRECT).solve()
    problem = hp2l.HpProblem(space, sine_problem(2), "test_", None, {"ksp_rtol": 1e-3})
    from_zero = np.abs(problem.solve().x.array - exact.x.array).max()
    assert np.abs(problem.solve(guess=sine).x.array - exact.x.array).max() < 1e-2 * from_zero


def test_dirichlet_data_are_taken_at_each_edges_own_degree():
    space = hp2l.HpSpace(box("triangle", 4), scattered_degrees(1, 5))
    u = hp2l.HpProblem(space, sine_problem(2), "test_").solve()
    dofs = boundary_dofs(u.function_space)
    assert np.allclose(u.x.array[dofs], space.interpolate(sine).x.array[dofs], atol=1e-14)


@pytest.mark.ranks(1, 2)
def test_matrix_and_vector_serve_any_solver():
    space = hp2l.HpSpace(box("triangle", 4), scattered_degrees(1, 5))
    problem = hp2l.HpProblem(space, sine_problem(2), "test_", petsc_options=TIGHT)
    expected = problem.solve().x.array.copy()
    A, b = problem.assemble()
    del problem
    assert A.getSize() == (space.num_dofs, space.num_dofs)
    solver, x = PETSc.KSP().create(COMM), b.duplicate()
    solver.setOperators(A)
    solver.setType("cg")
    solver.getPC().setType("jacobi")
    solver.setTolerances(rtol=1e-13)
    solver.solve(b, x)
    assert np.allclose(space.to_function(x).x.array, expected, atol=1e-9)
    solver.destroy()
    x.destroy()


@pytest.mark.ranks(1, 2)
def test_new_coefficient_values_are_used_and_define_runs_once_a_degree():
    domain, calls = box("triangle", 4), []
    k = constant(domain, 1)

    def define(V, tags):
        calls.append(V.ufl_element().degree)
        a, L, bcs = poisson(lambda x: 0 * x[0], sine)(V, tags)
        return k * a, L, bcs

    problem = hp2l.HpProblem(hp2l.HpSpace(domain, scattered_degrees(2, 3)), define, "test_")
    first = problem.solve().x.array.copy()
    k.value = 1e-12
    assert np.allclose(problem.solve().x.array * 1e-12, first, atol=1e-10)
    assert calls == [2, 3]


def test_fixed_quadrature_too_low_for_the_degree_is_raised():
    def define(V, tags):
        a, L, bcs = sine_problem(2)(V, tags)
        return a.integrals()[0].integrand() * ufl.dx(degree=2), L, bcs

    assert nodal_error(solve(box("triangle", 4), 6, define), sine) < 1e-6


def spoilt_definitions(domain):
    other = box("triangle", 2)
    W = fem.functionspace(domain, ("Lagrange", 1))
    foreign = marked(other)["cells"]

    def load(V, measure, f=1):
        return ufl.inner(f, ufl.TestFunction(V)) * measure

    return {
        "no subdomain_data": lambda V, a, L, bcs: (a, load(V, ufl.ds(1)), bcs),
        "belong to another mesh": lambda V, a, L, bcs: (
            a,
            load(V, ufl.dx(1, subdomain_data=foreign)),
            bcs,
        ),
        "of another mesh": lambda V, a, L, bcs: (
            a,
            load(V, ufl.dx(domain), constant(other, 1)),
            bcs,
        ),
        "type 'custom'": lambda V, a, L, bcs: (a, load(V, ufl.dc), bcs),
        r"TestFunction\(V\) alone": lambda V, a, L, bcs: (a, load(W, ufl.dx), bcs),
        "not on V": lambda V, a, L, bcs: (a, L, sine_problem(2)(W, {})[2]),
        "must return": lambda V, a, L, bcs: (a, L),
        "Block systems": lambda V, a, L, bcs: ([[a]], [L], bcs),
        "NaN": lambda V, a, L, bcs: (a, poisson(sine, lambda x: np.nan * x[0])(V, {})[1], bcs),
    }


@pytest.mark.ranks(1, 2)
def test_what_cannot_be_supported_is_refused_by_name():
    domain = box("triangle", 4)
    for message, spoil in spoilt_definitions(domain).items():
        with pytest.raises((TypeError, ValueError, NotImplementedError), match=message):
            solve(domain, 2, lambda V, tags, spoil=spoil: spoil(V, *sine_problem(2)(V, tags)))


@pytest.mark.ranks(2)
def test_interior_facets_need_ghosts():
    domain = box("triangle", 4, ghost_mode=mesh.GhostMode.none)
    with pytest.raises(ValueError, match="shared_facet"):
        solve(domain, 3, everything, tags=marked(domain))


def test_coarse_space_of_the_paper_follows_the_degrees(tmp_path):
    space = hp2l.HpSpace(box("triangle", 4), scattered_degrees(1, 4))
    problem = hp2l.HpProblem(space, sine_problem(2), "test_", None, {"pc_hp2l_method": "bank"})
    problem.solve()
    viewer = PETSc.Viewer().createASCII(str(tmp_path / "view"), comm=COMM)
    problem.solver.view(viewer)
    viewer.destroy()
    edges = space.mesh.topology.connectivity(2, 1).array.reshape(-1, 3)
    on_edges = edges.max() + 1 - len(np.unique(edges[space.degrees == 1]))
    unknowns = 25 + on_edges + np.count_nonzero(space.degrees >= 3)
    assert f" {unknowns} unknowns" in (tmp_path / "view").read_text()


def test_forms_are_compiled_once_for_all_degrees_and_meshes(tmp_path):
    def libraries_after_solving(n):
        space = hp2l.HpSpace(box("interval", n), scattered_degrees(1, 2))
        hp2l.HpProblem(space, sine_problem(1), "test_", jit_options={"cache_dir": tmp_path}).solve()
        return len(list(tmp_path.glob("*.so")))

    assert libraries_after_solving(8) == libraries_after_solving(9) == 2
