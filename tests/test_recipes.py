"""Recipes on real matrices: the direct solver, escalation, time loops and changing values."""

import re

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc

import dolfinx_hp2l as hp2l
from dolfinx_hp2l.kernels import graph
from dolfinx_hp2l.operators.block_operator import BlockOperator
from dolfinx_hp2l.operators.facts import examine
from dolfinx_hp2l.preconditioners.coarse import ordering
from dolfinx_hp2l.preconditioners.pc import Attachment, install
from dolfinx_hp2l.spaces.decomposition import decompose_fields
from hp_cases import COMM, box
from solver_cases import (
    Equation,
    assembled,
    assert_drop_in,
    assert_ksp_solves,
    assert_solved,
    clamped,
    dense,
    direct_solution,
    distance,
    elasticity_forms,
    gathered,
    irregular,
    krylov_solver,
    lagrange,
    linear_problem,
    memory,
    random_vector,
    side,
    square_space,
    viewed,
)

pytestmark = pytest.mark.ranks(1, 2)
BLOCKS = {"pc_hp2l_smoother": "blocks"}


def recipe_of(solver):
    return re.search(r"recipe: (.*)", viewed(solver))[1]


def is_direct(solver):
    return "on all functions" in recipe_of(solver) and "jacobi" not in recipe_of(solver)


@pytest.mark.ranks(1, 2, 3, 4)
@pytest.mark.complex
@pytest.mark.parametrize(("cell", "n"), [("triangle", 7), ("tetrahedron", 2)])
@pytest.mark.parametrize("data", [{}, {"b": 30}, {"c": -200}])
def test_one_application_of_the_direct_method_is_a_dense_solve(cell, n, data):
    V = lagrange(irregular(cell, n), 4)
    A = Equation(V, **data).matrix()
    ksp, b, x = krylov_solver(A, V, "direct"), random_vector(A), A.createVecRight()
    ksp.setUp()
    for apply, matrix in ((ksp.getPC().apply, dense(A)), (ksp.getPC().applyTranspose, dense(A).T)):
        apply(b, x)
        exact = np.linalg.solve(matrix, gathered(b))
        assert abs(gathered(x) - exact).max() < 1e-10 * abs(exact).max()
    assert "multifrontal" in recipe_of(ksp)


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.complex
@pytest.mark.parametrize(("cell", "n", "degree"), [("triangle", 9, 1), ("tetrahedron", 2, 3)])
def test_a_symmetric_matrix_with_no_diagonal_has_one_factor_until_it_loses_symmetry(
    cell, n, degree
):
    """No pivot of one row will do at first. In 3D the fronts are wide, and are taken in strips."""
    V = lagrange(irregular(cell, n), degree, (2,))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    weight, skew = (
        1 + 1j if np.iscomplexobj(PETSc.ScalarType(0)) else 1,
        fem.Constant(V.mesh, PETSc.ScalarType(0)),
    )

    def coupling(i, j):
        return ufl.inner(ufl.grad(u[i]), ufl.grad(v[j])) + ufl.inner(u[i], v[j])

    a = weight * (coupling(0, 1) + (1 + skew) * coupling(1, 0)) * ufl.dx
    A = assembled(a)
    ksp, b, x = krylov_solver(A, V, "direct"), random_vector(A), A.createVecRight()
    for value, kind in [(0, "ldlt"), (1, "lu")]:
        skew.value = value
        assembled(a).copy(A, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        ksp.setUp()
        ksp.getPC().apply(b, x)
        exact = np.linalg.solve(dense(A), gathered(b))
        assert abs(gathered(x) - exact).max() < 1e-10 * abs(exact).max()
        assert f"type: {kind}, multifrontal" in viewed(ksp)


def test_pivots_that_no_front_has_are_left_to_mumps():
    """A skew matrix on an interval has zeros on its diagonal, and fronts of odd size."""
    V = lagrange(box("interval", 2001), 1)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    A = assembled((u.dx(0) * v - u * v.dx(0)) * ufl.dx)
    ksp = krylov_solver(A, V, "direct", "gmres")
    assert_ksp_solves(ksp, 1)
    assert "pivoting" in recipe_of(ksp)


@pytest.mark.parametrize("options", [None, {"ksp_type": "cg"}])
def test_a_slow_iteration_ends_in_a_factorisation_under_any_krylov_method(options):
    equation = Equation(lagrange(irregular("tetrahedron", 4), 4), D=(1, 1e-4, 1e-4))
    problem = equation.problem(options=options)
    assert_drop_in(problem, bound=20)
    assert is_direct(problem.solver)
    assert "after a slow iteration" in viewed(problem.solver)


def test_a_slow_iteration_that_may_not_factorise_goes_on_with_stars():
    V = lagrange(irregular("triangle", 6), 4, (2,))
    a, L = elasticity_forms(V, volume_modulus=1e5)
    problem = linear_problem(
        a, L, [clamped(V)], {"pc_hp2l_coarse_space": "quadratic", "ksp_type": "preonly"}
    )
    assert_drop_in(problem, bound=150)
    assert "stars" in recipe_of(problem.solver)


def test_one_indefinite_matrix_does_not_turn_cg_off_for_good():
    equation = Equation(square_space())
    problem = equation.problem(options=BLOCKS)
    hp2l.attach(problem)
    for reaction, method in [(1, "cg"), (-30, "fgmres"), (-15, "cg")]:
        equation.c.x.array[:] = reaction
        assert_solved(problem, 40)
        assert f"Krylov method: {method}" in viewed(problem.solver)


def test_a_time_loop_moves_to_a_factorisation_though_it_assembles_at_each_step():
    equation = Equation(square_space(12))
    problem, direct = equation.problem(), []
    hp2l.attach(problem)
    for step in range(6):
        equation.f.interpolate(lambda x, step=step: np.cos(3 * step * x[0]))
        assert_solved(problem, 40)
        direct.append(is_direct(problem.solver))
    assert (direct[0], direct[-1]) == (False, True)


def test_a_time_loop_that_may_not_factorise_starts_from_earlier_solutions():
    equation = Equation(square_space())
    problem, counts = equation.problem(options=BLOCKS), []
    hp2l.attach(problem)
    for step in range(14):
        equation.f.interpolate(lambda x, step=step: np.cos(1 + 0.02 * step * x[0]))
        u = problem.solve()
        assert distance(u.x.petsc_vec, direct_solution(problem.A, problem.b)) < 1e-8
        counts.append(problem.solver.getIterationNumber())
    assert max(counts[6:]) < counts[0] / 2


def test_slightly_changed_values_keep_the_factors_and_others_do_not():
    equation = Equation(lagrange(irregular("tetrahedron", 5), 4))
    problem = equation.problem()
    assert_drop_in(problem, "direct", bound=1)
    for change, lagged in [(1e-5, True), (1.0, False)]:
        equation.k.interpolate(lambda x, change=change: 1 + change * x[0])
        assert_solved(problem, 4)
        assert ("earlier values" in recipe_of(problem.solver)) == lagged


@pytest.mark.parametrize(("degree", "words"), [(2, "jacobi"), (4, "sweeps on blocks, for")])
def test_a_mass_dominated_matrix_has_no_coarse_level_until_it_needs_one(degree, words):
    equation = Equation(lagrange(box("tetrahedron", 10 if degree == 2 else 6), degree), c=1e6)
    problem = equation.problem()
    assert_drop_in(problem, bound=45)
    assert words in recipe_of(problem.solver)
    equation.c.x.array[:] = 0
    assert_solved(problem, 40)
    assert words not in recipe_of(problem.solver)


def test_multigrid_has_the_rigid_body_modes_and_leaves_the_users_matrix_alone():
    counts = []
    for n in (6, 12):
        V = lagrange(irregular("tetrahedron", n), 1, (3,))
        V.mesh.geometry.x[:, 0] *= 4
        options = {"pc_hp2l_coarse_pc_type": "gamg", "ksp_type": "preonly"}
        problem = linear_problem(*elasticity_forms(V), [clamped(V, side(V.mesh, 0, 0))], options)
        assert_drop_in(problem, bound=80)
        assert not problem.A.getNearNullSpace()
        assert "near null space" in viewed(problem.solver) or "bs=6" in viewed(problem.solver)
        counts.append(problem.solver.getIterationNumber())
    assert counts[1] < 1.5 * counts[0]


@pytest.mark.ranks(1, 3)
def test_a_coarse_level_can_be_a_two_level_method():
    options = BLOCKS | {"pc_hp2l_coarse_space": "quadratic", "pc_hp2l_coarse_solver": "two_level"}
    counts = []
    for n in (6, 24):
        problem = Equation(square_space(n)).problem(options=options)
        assert_drop_in(problem, bound=20)
        assert re.search(
            "coarse space: quadratic.*coarse space: linear", viewed(problem.solver), re.S
        )
        counts.append(problem.solver.getIterationNumber())
    assert counts[1] <= counts[0] + 3


@pytest.mark.ranks(1, 3)
def test_fields_of_different_degrees_share_one_cycle():
    elements = [basix.ufl.element("P", "triangle", p, shape=s) for p, s in [(4, (2,)), (1, None)]]
    counts = []
    for n in (6, 24):
        W = fem.functionspace(irregular("triangle", n), basix.ufl.mixed_element(elements))
        w, z = ufl.TrialFunction(W), ufl.TestFunction(W)
        coupling = (w[0] - w[2]) * (z[0] - z[2])
        A = assembled((ufl.inner(ufl.grad(w), ufl.grad(z)) + ufl.inner(w, z) + coupling) * ufl.dx)
        ksp = krylov_solver(A, square_space(), options=BLOCKS | {"pc_hp2l_coarse_space": "linear"})
        fields = [W.sub(0).sub(0), W.sub(0).sub(1), W.sub(1)]
        install(ksp.getPC(), Attachment(decompose_fields(W.dofmap.index_map, fields)))
        assert_ksp_solves(ksp, 30)
        counts.append(ksp.getIterationNumber())
    assert 3 < counts[1] <= counts[0] + 3


@pytest.mark.parametrize("limit", [1_000, 4_000])
def test_lists_beyond_32_bit_offsets_are_refused_on_every_rank(limit, monkeypatch):
    problem = Equation(square_space(16)).problem()
    hp2l.attach(problem)
    monkeypatch.setattr(graph, "INDEX_LIMIT", limit if COMM.rank == 0 else 2**31 - 1)
    with pytest.raises(OverflowError, match=r"limit is .* more ranks"):
        problem.solve()


def test_mumps_gets_more_workspace_and_a_lack_of_memory_is_named():
    mumps = {"pc_hp2l_coarse_pc_type": "lu", "pc_hp2l_coarse_pc_factor_mat_solver_type": "mumps"}
    equation = Equation(lagrange(box("tetrahedron", 6), 4))
    assert_drop_in(equation.problem(options=mumps | {"pc_hp2l_coarse_mat_mumps_icntl_14": -90}))
    capped = {"pc_hp2l_coarse_mat_mumps_icntl_23": 1, "pc_hp2l_coarse_space": "bubbles"}
    problem = equation.problem(options=mumps | capped)
    hp2l.attach(problem)
    with pytest.raises(MemoryError, match="out of memory"):
        problem.solve()


def test_a_near_null_space_that_is_null_serves_as_the_null_space():
    V = square_space()
    A = Equation(V).matrix([])
    constants, b, x = (
        PETSc.NullSpace().create(constant=True, comm=COMM),
        random_vector(A),
        A.createVecRight(),
    )
    constants.remove(b)
    A.setNearNullSpace(constants)
    ksp = krylov_solver(A, V, kind="gmres", options=BLOCKS)
    ksp.solve(b, x)
    assert distance(A * x, b) < 1e-9
    assert 1 < ksp.getIterationNumber() < 30


@pytest.mark.ranks(1)
def test_fixed_dofs_do_not_add_to_the_fill():
    V, sizes = lagrange(box("tetrahedron", 6), 4), []
    for bcs in ([], [clamped(V)]):
        options = BLOCKS | {"pc_hp2l_coarse_space": "quadratic"}
        ksp = krylov_solver(Equation(V, c=1).matrix(bcs), V, options=options)
        ksp.setUp()
        sizes.append(memory(ksp))
    assert sizes[1] < sizes[0]


@pytest.mark.ranks(1)
@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("metis"), reason="needs METIS")
def test_the_dearest_order_gives_the_smallest_factors(monkeypatch):
    V, sizes = lagrange(box("tetrahedron", 6), 3), []
    A = Equation(V, c=1).matrix([])
    for vertex, block in ((np.inf, np.inf), (0, np.inf), (0, 0)):
        monkeypatch.setattr(ordering, "METIS_VERTEX", vertex)
        monkeypatch.setattr(ordering, "_METIS_BLOCK", block)
        ksp = krylov_solver(A, V, "direct")
        assert_ksp_solves(ksp, 1)
        sizes.append(memory(ksp))
    assert sizes[2] < min(sizes[:2])
    assert sizes[0] != sizes[1]


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.complex
@pytest.mark.parametrize(("reaction", "negative"), [(0, False), (1, False), (-300, True)])
def test_a_probe_of_negative_energy_shows_waves_before_any_factorisation(reaction, negative):
    V = square_space()
    A = Equation(V, c=reaction).matrix([])
    operator = BlockOperator(COMM, decompose_fields(V.dofmap.index_map, [V]), eliminate=True)
    operator.load(A)
    assert operator.facts.negative == examine(A).negative == negative
    assert (np.linalg.eigvalsh(dense(A))[0] < -1e-10) == negative
    operator.destroy()
