"""Problems with several fields give the direct solver's answer in every field.

A named method and coarse space rule out a factorisation, and a warning is an error here.
"""

import gc
import warnings

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from petsc4py import PETSc
from ufl import div, grad, inner

import dolfinx_hp2l as hp2l
import fields_cases as cases
from fields_cases import MUMPS, Case, Spaces, element, flow, thermoelasticity
from hp_cases import COMM
from solver_cases import irregular, irregular_arrays, new_prefix, partitioned, viewed
from test_leaks import spare_handles

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def square(n):
    return irregular("triangle", n)


def iterations(case, reference=None, method="star", options=None, tolerance=1e-8, **arguments):
    """Check the answer, and that a fieldsplit found it."""
    linear = {"pc_hp2l_coarse_space": "linear"} if method else {}
    problem = case.problem(linear | (options or {}), **arguments)
    hp2l.attach(problem, method=method)
    assert case.error(problem.solve(), reference) < tolerance
    assert "solver: fieldsplit" in viewed(problem.solver)
    return problem.solver.getIterationNumber()


def assert_factorised(case, reference=None):
    problem = case.problem(MUMPS)
    hp2l.attach(problem)
    assert case.error(problem.solve(), reference) < 1e-8
    assert "solver: multifrontal" in viewed(problem.solver)
    assert problem.solver.getIterationNumber() <= 4


def assert_scales(make, bound, sizes=(8, 24)):
    """Both solvers are right, and the iterations do not grow with the mesh."""
    counts = []
    for n in sizes:
        case = make(square(n))
        reference = case.reference()
        assert_factorised(case, reference)
        counts.append(iterations(case, reference))
    assert 3 < counts[-1] <= min(bound, 1.25 * counts[0] + 3), counts


@pytest.mark.parametrize(
    ("arguments", "bound"),
    [
        ({}, 35),
        ({"boundary": "enclosed"}, 35),
        ({"boundary": "pinned"}, 40),
        ({"contrast": 1e4, "viscosity": 1e20, "unit": -1e-7}, 45),
        ({"inertia": 1e5, "boundary": "enclosed"}, 35),
        ({"inertia": 1e3, "wind": 100}, 40),
        ({"wind": 100}, 45),
        ({"compliance": 1e-11, "viscosity": 1e6}, 35),
        ({"compliance": 1}, 30),
    ],
    ids=str,
)
def test_saddle_points(arguments, bound):
    assert_scales(lambda domain: flow(domain, **arguments), bound)


@pytest.mark.parametrize(
    ("make", "arguments", "bound"),
    [
        (thermoelasticity, {}, 25),
        (thermoelasticity, {"feedback": 1e7}, 30),
        (cases.reaction_diffusion, {"degree": 2}, 20),
        (cases.cahn_hilliard, {}, 20),
        (cases.plate, {}, 40),
    ],
)
def test_coupled_fields_of_very_different_units(make, arguments, bound):
    assert_scales(lambda domain: make(domain, **arguments), bound)


@pytest.mark.complex
@pytest.mark.parametrize(
    ("kind", "boundary"),
    [
        pytest.param("mixed", "outflow", marks=pytest.mark.ranks(1, 2)),
        pytest.param("mixed", "enclosed", marks=pytest.mark.ranks(1, 4)),
        pytest.param("mpi", "enclosed", marks=pytest.mark.ranks(1, 3)),
        pytest.param("nest", "outflow", marks=pytest.mark.ranks(1, 2)),
    ],
)
def test_every_kind_of_matrix(kind, boundary):
    inertia = 300j if np.iscomplexobj(default_scalar_type(0)) else 300
    case = flow(square(9), kind, boundary=boundary, inertia=inertia, wind=10)
    reference = case.reference()
    assert_factorised(case, reference)
    assert iterations(case, reference, make=hp2l.LinearProblem) <= 40


@pytest.mark.ranks(2)
@pytest.mark.parametrize("make", [thermoelasticity, cases.cahn_hilliard])
def test_coupled_fields_in_parallel(make):
    assert_scales(make, 30, sizes=(12,))


@pytest.mark.ranks(2)
def test_a_rank_without_cells():
    cells, points = irregular_arrays("triangle", 6)
    case = flow(partitioned(cells, points, np.ones(len(cells))), boundary="enclosed", wind=10)
    assert_factorised(case)
    iterations(case)


@pytest.mark.ranks(2)
def test_solvers_leave_no_communicator_behind():
    case = flow(square(4), "nest")
    options, before = {"fieldsplit_1_laplacian_pc_type": "gamg"}, spare_handles()
    for _ in range(20):
        case.problem(options, hp2l.LinearProblem).solve()
        gc.collect(1)
    # The order in which they are freed moves a few handles.
    assert len(before - spare_handles()) < 15


def test_a_hierarchy_of_meshes():
    coarse = square(6)
    coarse.topology.create_entities(1)
    hierarchy, fine = hp2l.MeshHierarchy(coarse), mesh.refine(coarse)[0]
    hierarchy.append(fine)
    case = thermoelasticity(fine)
    problem = case.problem()
    hp2l.attach(problem, method="hierarchical", hierarchy=hierarchy)
    assert case.error(problem.solve()) < 1e-8


def test_the_default_iterates_in_3d():
    counts = [iterations(flow(irregular("tetrahedron", n)), method=None) for n in (7, 9)]
    assert counts[1] <= min(60, counts[0] + 5), counts


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("make", [cases.reaction_diffusion, cases.cahn_hilliard])
def test_coupled_fields_of_degree_one(make):
    assert 3 < iterations(make(square(40), "mpi", degree=1)) <= 40


def test_a_discontinuous_pressure():
    def make(domain):
        return flow(domain, "mpi", pressure=element(domain, 0, family="DG"))

    assert_scales(make, 35)


def test_poroelasticity_with_no_drained_boundary():
    def make(domain):
        case = flow(domain)
        p, q = case.spaces.trials[1], case.spaces.tests[1]
        return case._replace(a=case.a - inner(grad(p), grad(q)) / 10 * ufl.dx)

    assert_scales(make, 30)


def test_a_long_channel_takes_no_more_iterations():
    domain = mesh.create_rectangle(COMM, [(0, 0), (30, 1)], (120, 4))
    assert iterations(flow(domain)) <= 35


def with_a_mean(domain, kind, of_pressure):
    """Neumann's problem, or an enclosed flow, with a global multiplier for the mean value."""
    if not hasattr(basix.ufl, "real_element") or hp2l.compat.DOLFINX_VERSION < (0, 11):
        pytest.skip("Real spaces came with DOLFINx 0.11.")
    fields = [element(domain, 2, True), element(domain, 1)] if of_pressure else [element(domain, 2)]
    spaces = Spaces(domain, [*fields, basix.ufl.real_element(domain.basix_cell())], kind)
    (u, *_, mean), (v, *_, rho) = spaces.trials, spaces.tests
    p, q, x = spaces.trials[-2], spaces.tests[-2], ufl.SpatialCoordinate(domain)
    a = inner(grad(u), grad(v)) + inner(mean, q) + inner(p, rho)
    L = inner(x[0], q) + inner(x[1], rho)
    if of_pressure:
        a -= inner(p, div(v)) + inner(div(u), q)
        L += inner(ufl.as_vector([x[1], x[0] ** 2]), v)
    bcs = [spaces.condition(0, cases.everywhere)] * of_pressure
    return Case(spaces, a * ufl.dx, L * ufl.dx, bcs, None)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(("of_pressure", "kind"), [(False, "nest"), (True, "mpi")])
def test_a_global_multiplier(of_pressure, kind):
    assert_scales(lambda domain: with_a_mean(domain, kind, of_pressure), 35)


@pytest.mark.parametrize("kind", ["mixed", "nest"])
@pytest.mark.parametrize("krylov", [{}, {"ksp_type": "minres", "ksp_rtol": 1e-11}], ids=str)
def test_the_users_preconditioning_form_is_used(kind, krylov):
    case = flow(square(8), kind)
    (u, p), (v, q) = case.spaces.trials, case.spaces.tests
    weight, reference = cases.constants(case.spaces.domain, 0), case.reference()
    P = (
        2 * inner(ufl.sym(grad(u)), grad(v)) + inner(p, q) / 2 + weight[0] * inner(p.dx(0), q.dx(0))
    ) * ufl.dx
    good = iterations(case, reference, None, krylov, P=P)
    weight.value[:] = 0.02
    assert good + 3 < iterations(case, reference, None, krylov, P=P)
    assert good <= (100 if krylov else 45)


@pytest.mark.parametrize("krylov", ["gmres", "bcgs"])
def test_a_users_krylov_method_neglects_no_field(krylov):
    case = thermoelasticity(square(8), feedback=1e7)
    iterations(case, options={"ksp_type": krylov, "ksp_rtol": 1e-11}, tolerance=1e-7)


def test_the_options_of_fieldsplit_apply():
    case = flow(square(8))
    reference = case.reference()
    exact = {"pc_fieldsplit_schur_fact_type": "full", "fieldsplit_0_pc_type": "lu"}
    exact |= {"fieldsplit_1_ksp_type": "gmres", "fieldsplit_1_ksp_rtol": 1e-12}
    assert iterations(case, reference, None, exact) <= 2
    # Those of a fieldsplit that `attach` replaces do not.
    assert 10 < iterations(case, reference, "star", exact | {"pc_type": "fieldsplit"}) < 35


@pytest.mark.parametrize("method", [None, "star"])
def test_new_values_and_the_transpose(method):
    case = flow(square(8), wind=30)
    problem = case.problem()
    hp2l.attach(problem, method=method)
    for viscosity in (1, 1, 1e3):
        case.constants.value[0] = viscosity
        assert case.error(problem.solve()) < 1e-8
    direct, x, expected = case.problem(MUMPS), problem.x.copy(), problem.x.copy()
    direct.solve()
    direct.solver.solveTranspose(problem.b, expected)
    problem.solver.solveTranspose(problem.b, x)
    assert (x - expected).norm() < 1e-8 * expected.norm()


@pytest.mark.parametrize("method", [None, "star"])
def test_a_fluid_at_rest_and_no_load_at_all(method):
    case = flow(square(8), boundary="enclosed")
    v, weight = case.spaces.tests[0], cases.constants(case.spaces.domain, 1e4)
    problem = case._replace(L=inner(weight[0], v[1]) * ufl.dx).problem()
    hp2l.attach(problem, method=method)
    u, p = case.values(problem.solve())
    assert np.abs(u).max() < 1e-9
    assert np.ptp(p) == pytest.approx(1e4)
    weight.value[:] = 0
    assert not problem.solve().x.array.any()


@pytest.mark.parametrize("method", [None, "star"])
def test_a_null_space_of_the_users(method):
    case = cases.two_scalars(square(8), "mixed", 2, np.eye(2), [(5, -5), (-5, 5)], where=None)
    v, x = case.spaces.tests, ufl.SpatialCoordinate(case.spaces.domain)
    case = case._replace(L=inner(x[0], v[0] - v[1]) * ufl.dx)
    problem = case.problem()
    problem.A.setNullSpace(PETSc.NullSpace().create(constant=True, comm=COMM))
    hp2l.attach(problem, method=method)
    problem.solve()
    assert (problem.A @ problem.x - problem.b).norm() < 1e-9 * problem.b.norm()
    assert abs(problem.x.sum()) < 1e-10


def test_a_tiny_coupling_to_a_huge_field_counts():
    domain = square(6)
    spaces = Spaces(domain, [element(domain, 2), element(domain, 0, family="DG")], "mpi")
    (u, c), (v, d) = spaces.trials, spaces.tests
    a = (inner(grad(u), grad(v)) + inner(c - 1e-10 * u, d)) * ufl.dx
    L = (1e10 * ufl.conj(v) + ufl.conj(d)) * ufl.dx
    iterations(Case(spaces, a, L, [spaces.condition(0, cases.at_left)], None))


def test_a_reused_preconditioner_and_other_conditions():
    case = flow(square(8), boundary="pinned", compliance=1)
    problem = case.problem()
    hp2l.attach(problem, method="star")
    problem.solve()
    problem.solver.getPC().setReusePreconditioner(True)
    case.constants.value[0] = 1.5
    assert case.error(problem.solve()) < 1e-8
    case.bcs.pop()
    problem.bcs[:] = case.bcs
    assert case.error(problem.solve()) < 1e-8


def test_a_penalty_hides_no_row():
    case = thermoelasticity(square(8))
    T, S = case.spaces.trials[1], case.spaces.tests[1]
    penalty = cases.constants(case.spaces.domain, 1e16)[0]
    a, L = case.a + penalty * inner(T, S) * ufl.ds, case.L + inner(5 * penalty, S) * ufl.ds
    iterations(case._replace(a=a, L=L, bcs=case.bcs[:1]))


@pytest.mark.ranks(1, 2)
def test_flow_into_a_closed_box_is_refused():
    case = flow(square(6), boundary="enclosed")
    case.bcs[0] = case.spaces.condition(0, cases.everywhere, lambda x: x[:2])
    problem = case.problem()
    hp2l.attach(problem)
    with pytest.raises(ValueError, match="more flows into a closed domain than out"):
        problem.solve()


@pytest.mark.ranks(1, 2)
def test_a_failure_raises_and_leaves_the_solution():
    case = flow(square(6), "nest")
    problem = case.problem({"ksp_max_it": 3})
    hp2l.attach(problem, method="star")
    with pytest.raises(hp2l.ConvergenceError, match="DIVERGED_MAX_IT"):
        problem.solve()
    case.constants.value[0] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        problem.solve()
    assert not any(u.x.array.any() for u in problem.u)
    case.constants.value[0] = 1
    problem.solver.setTolerances(max_it=100)
    assert case.error(problem.solve()) < 1e-8


def test_a_singular_system_raises():
    problem = cases.two_scalars(
        square(6), "mixed", 2, np.eye(2), np.zeros((2, 2)), where=None
    ).problem()
    hp2l.attach(problem)
    with pytest.raises((ValueError, hp2l.ConvergenceError), match="singular"):
        problem.solve()


def test_a_slow_iteration_ends_in_a_factorisation_and_says_so():
    case = flow(square(16), wind=3e4)
    # A preconditioning form makes the default iterate at any size.
    problem = case.problem(P=case.a)
    hp2l.attach(problem)
    with pytest.warns(RuntimeWarning, match="direct factorisation"):
        assert case.error(problem.solve()) < 1e-7


def test_a_slender_beam_gets_what_lu_gives():
    case = thermoelasticity(mesh.create_rectangle(COMM, [(0, 0), (1000, 1)], (500, 2)))
    problem = case.problem()
    hp2l.attach(problem)
    assert case.error(problem.solve()) < 0.05


def test_the_solver_may_be_changed_afterwards():
    case = flow(square(6), "nest", compliance=1)
    problem = case.problem(make=hp2l.LinearProblem)
    problem.solver.getPC().setType("lu")
    problem.solver.getPC().setFactorSolverType("mumps")
    assert case.error(problem.solve()) < 1e-8
    hp2l.attach(problem, method="star")
    problem.solver.setType("preonly")
    assert case.error(problem.solve()) < 1e-8


def test_newton_with_bounds():
    case = cases.reaction_diffusion(square(6), degree=2, rate=1, unit=1)
    w = fem.Function(case.spaces.W)
    problem = NonlinearProblem(
        ufl.action(case.a, w) - case.L,
        w,
        J=case.a,
        bcs=case.bcs,
        petsc_options_prefix=new_prefix(),
        petsc_options={"snes_type": "vinewtonrsls"},
    )
    bounds = problem.x.duplicate(), problem.x.duplicate()
    for bound, value in zip(bounds, (-1, 0.1), strict=True):
        bound.set(value)
    problem.solver.setVariableBounds(*bounds)
    with pytest.warns(RuntimeWarning, match="direct factorisation: vinewtonrsls"):
        hp2l.attach(problem)
    touching = problem.solve().x.array == 0.1
    residual = problem.b.array
    assert touching.any()
    assert residual[touching].max() < 0
    assert np.abs(residual[~touching]).max() < 1e-10


def darcy(domain, pressure):
    spaces = Spaces(domain, [element(domain, 1, family="RT"), *pressure], "mixed")
    (u, *p), (v, *q) = spaces.trials, spaces.tests
    a = inner(u, v) - inner(p[0], div(v)) - inner(div(u), q[0])
    a += sum(
        inner(grad(T), grad(S)) + inner(T - p[0], S) for T, S in zip(p[1:], q[1:], strict=True)
    )
    return Case(spaces, a * ufl.dx, ufl.conj(q[0]) * ufl.dx, [], None)


def test_a_system_that_cannot_be_split_says_so_once():
    domain = square(6)
    case = darcy(domain, [element(domain, 0, family="DG"), element(domain, 1)])
    problem = case.problem()
    hp2l.attach(problem)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            assert case.error(problem.solve()) < 1e-9
    assert ["no iterative solver for RT" in str(each.message) for each in caught] == [True]


def test_refusals_leave_the_solver_as_it_was():
    domain = square(4)
    without_lagrange = darcy(domain, [element(domain, 0, family="DG")]).problem(MUMPS)
    with pytest.raises(NotImplementedError, match=r"None of the fields \(RT, discontinuous P\)"):
        hp2l.attach(without_lagrange)
    misspelt = flow(domain).problem(MUMPS | {"pc_hp2l_smoother": "stars"})
    with pytest.raises(ValueError, match="Unknown value 'stars'"):
        hp2l.attach(misspelt)
    assert {each.solver.getPC().getType() for each in (without_lagrange, misspelt)} == {"lu"}


@pytest.mark.ranks(1, 2)
def test_newton_on_blocks():
    """Steady convection in a cavity with a warm wall: velocity, pressure and temperature."""
    domain = square(8)
    spaces = Spaces(
        domain, [element(domain, 2, True), element(domain, 1), element(domain, 2)], "mpi"
    )
    bcs = [
        spaces.condition(0, cases.everywhere),
        spaces.condition(2, cases.everywhere, lambda x: x[0] ** 2),
    ]

    def solve(options, method):
        u, p, T = unknowns = [fem.Function(V) for V in spaces.spaces]
        v, q, S = map(ufl.TestFunction, spaces.spaces)
        momentum = inner(grad(u), grad(v)) + inner(grad(u) * u, v) - inner(p, div(v))
        heat = inner(grad(T), grad(S)) + inner(ufl.dot(u, grad(T)), S)
        F = [each * ufl.dx for each in (momentum - inner(3e3 * T, v[1]), inner(div(u), q), heat)]
        options |= {"snes_rtol": 1e-11, "snes_stol": 0}
        problem = NonlinearProblem(
            F,
            unknowns,
            bcs=bcs,
            kind="mpi",
            petsc_options=options,
            petsc_options_prefix=new_prefix(),
        )
        if method:
            hp2l.attach(problem, method=method)
        problem.solve()
        return (
            unknowns,
            problem.solver.getIterationNumber(),
            problem.solver.getLinearSolveIterations(),
        )

    case = Case(spaces, None, None, bcs, None, floating=1)
    reference, steps, _ = solve(MUMPS | {"mat_mumps_icntl_24": 1}, None)
    for method, least, most in (("auto", 1, 4), ("star", 10, 50)):
        solution, own_steps, total = solve({}, method)
        assert case.error(solution, case.values(reference)) < 1e-8
        assert own_steps <= steps + 1
        assert least <= total / own_steps <= most
