"""A solver keeps what it promised before `attach`, and refuses only what LU cannot solve either."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

import dolfinx_hp2l as hp2l
from dolfinx_hp2l.preconditioners.coarse.skeleton import Skeleton
from dolfinx_hp2l.preconditioners.driver import Driver
from hp_cases import COMM, constant
from solver_cases import (
    Equation,
    clamped,
    direct_solution,
    distance,
    elasticity_forms,
    krylov_solver,
    lagrange,
    linear_problem,
    new_prefix,
    random_vector,
    side,
    square_space,
    viewed,
    weak_condition_forms,
)

pytestmark = pytest.mark.ranks(1, 2)
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def bare_solver(kind, preconditioner, A=None):
    ksp = PETSc.KSP().create(COMM)
    ksp.setOptionsPrefix(new_prefix())
    if A is not None:
        ksp.setOperators(A)
    ksp.setType(kind)
    ksp.getPC().setType(preconditioner)
    return ksp


def error_of(ksp, A):
    b, x = random_vector(A), A.createVecRight()
    ksp.solve(b, x)
    return distance(x, direct_solution(A, b))


@pytest.mark.parametrize("matrix_first", [False, True])
def test_the_tutorials_time_loop_gives_the_answer_of_lu(matrix_first):
    V = square_space()
    v, old, bc = ufl.TestFunction(V), fem.Function(V), clamped(V, value=1)
    a, L = fem.form(Equation(V, k=0.02, c=1).a), fem.form(old * v * ufl.dx)
    A = petsc.assemble_matrix(a, bcs=[bc])
    A.assemble()
    solver = bare_solver("preonly", "lu", A if matrix_first else None)
    solver.setTolerances(rtol=1e-2, max_it=1)
    hp2l.attach(solver, V)
    solver.setOperators(A)
    results = []
    for solve in (solver.solve, lambda b, x: direct_solution(A, b).copy(x)):
        old.interpolate(lambda x: np.exp(-20 * (x[0] - 0.5) ** 2))
        for _ in range(8):
            b = petsc.assemble_vector(L)
            petsc.apply_lifting(b, [a], [[bc]])
            b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
            petsc.set_bc(b, [bc])
            solve(b, old.x.petsc_vec)
            old.x.scatter_forward()
        results.append(old.x.petsc_vec.copy())
    assert distance(*results) < 1e-9


def test_a_factorisation_stays_exact_however_it_is_handed_over():
    V = square_space()
    A = Equation(V).matrix()
    only_pc, reset, gmres = (bare_solver(kind, "lu", A) for kind in ("preonly", "preonly", "gmres"))
    PETSc.Options(only_pc.getOptionsPrefix())["pc_hp2l_coarse_pc_type"] = "gamg"
    with pytest.warns(RuntimeWarning, match=r"factorisation.*attach\(ksp, V\)"):
        hp2l.attach(only_pc.getPC(), V)
    b, x = random_vector(A), A.createVecRight()
    only_pc.getPC().apply(b, x)
    assert distance(x, direct_solution(A, b)) < 1e-8
    hp2l.attach(reset, V)
    reset.setType("preonly")
    hp2l.attach(gmres, V)
    assert max(error_of(ksp, A) for ksp in (only_pc, reset, gmres)) < 1e-8


def test_a_sub_solver_that_was_no_factorisation_stays_one_fixed_application():
    V = square_space()
    A = Equation(V).matrix()
    ksp = bare_solver("preonly", "jacobi", A)
    hp2l.attach(ksp, V)
    errors = [error_of(ksp, A) for _ in range(6)]
    assert ksp.getType() == "preonly"
    assert 1e-3 < errors[0] < 1
    assert errors == pytest.approx([errors[0]] * 6, rel=1e-12)


@pytest.mark.parametrize("nonlinear", [False, True])
def test_a_penalty_under_the_users_method_neither_repeats_a_step_nor_ends_it_early(nonlinear):
    V = square_space()
    results = []
    for options in (LU, {"ksp_type": "cg", "pc_hp2l_smoother": "blocks"}):
        T, v = fem.Function(V), ufl.TestFunction(V)
        T.interpolate(lambda x: 1 + np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
        a = Equation(V, k=0.02, c=1).a + 1e8 * ufl.TrialFunction(V) * v * ufl.ds
        L = (T.copy() if nonlinear else T) * v * ufl.dx + 1e8 * v * ufl.ds
        if nonlinear:
            T.x.array[:] = 0
            problem = petsc.NonlinearProblem(
                ufl.action(a, T) - L, T, petsc_options_prefix=new_prefix(), petsc_options=options
            )
        else:
            problem = linear_problem(a, L, [], options, u=T)
        if options is not LU:
            hp2l.attach(problem)
        problem.solve()
        results.append(T.x.petsc_vec.copy())
    assert distance(*results) < 1e-7


@pytest.mark.ranks(1)
def test_a_penalty_does_not_hide_that_the_iterations_ran_out():
    forms = weak_condition_forms(square_space(), 1e14, 0)
    parts = {"pc_hp2l_smoother": "blocks", "pc_hp2l_coarse_space": "linear"}
    problem = linear_problem(*forms, [], parts | {"ksp_type": "preonly"})
    hp2l.attach(problem)
    problem.solver.setTolerances(rtol=1e-8, max_it=6)
    with pytest.raises(hp2l.ConvergenceError, match="MAX_IT"):
        problem.solve()
    assert problem.solver.getResidualNorm() < 1e-8 * problem.b.norm()


def test_a_problem_serves_again_after_ctrl_c_in_a_change_of_recipe(monkeypatch):
    problem = Equation(square_space(12), D=(1, 1e-6)).problem()
    hp2l.attach(problem)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Skeleton, "level", interrupt)
        with pytest.raises(KeyboardInterrupt):
            problem.solve()
    assert distance(problem.solve().x.petsc_vec, direct_solution(problem.A, problem.b)) < 1e-7


def test_options_that_undo_attach_warn():
    problem = Equation(square_space()).problem(options=LU)
    hp2l.attach(problem)
    PETSc.Options(problem.solver.getOptionsPrefix())["pc_type"] = "jacobi"
    with pytest.warns(RuntimeWarning, match="pc_type is jacobi.*after setFromOptions"):
        problem.solver.setFromOptions()


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_attaching_again_and_dropping_a_solver_do_not_warn():
    problem = Equation(square_space()).problem(options=LU)
    for _ in range(2):
        hp2l.attach(problem)
    assert distance(problem.solve().x.petsc_vec, direct_solution(problem.A, problem.b)) < 1e-8
    problem.solver.destroy()


@pytest.mark.parametrize("kind", [petsc.LinearProblem, hp2l.LinearProblem])
def test_a_condition_on_an_equal_space_is_refused(kind):
    V = square_space()
    problem = Equation(V).problem([clamped(lagrange(V.mesh))], kind_of_problem=kind)
    hp2l.attach(problem)
    with pytest.raises(ValueError, match="not on the space of the unknown"):
        problem.solve()


@pytest.mark.ranks(2, 3)
def test_a_condition_without_its_ghost_dofs_is_refused():
    V = square_space()
    dofs, owned = clamped(V).dof_indices()
    problem = Equation(V).problem([fem.dirichletbc(constant(V.mesh, 1), dofs[:owned], V)])
    hp2l.attach(problem)
    with pytest.raises(ValueError, match="ghost dofs"):
        problem.solve()


def strip(thickness, poisson, cells, fixed=True):
    domain = mesh.create_rectangle(COMM, [[0, 0], [1, thickness]], cells)
    V = lagrange(domain, 4, (2,))
    a, v = elasticity_forms(V, 2 * poisson / (1 - 2 * poisson))[0], ufl.TestFunction(V)
    problem = linear_problem(a, -v[1] * ufl.dx, [clamped(V, side(domain, 0, 0))] * fixed)
    hp2l.attach(problem)
    return problem


@pytest.mark.parametrize(("thickness", "cells"), [(3e-3, [100, 2]), (1e-3, [400, 1])])
def test_a_slender_cantilever_bends_as_beam_theory_says(thickness, cells):
    """As far as rounding in the matrix allows, which costs LU 0.2% for the thinner one."""
    tip = COMM.allreduce(-strip(thickness, 0.3, cells).solve().x.array.min(), max)
    assert tip == pytest.approx(1.5 * (1 - 0.3) / 2 / thickness**2, rel=2e-2)


def test_a_nearly_incompressible_body_gets_the_answer_of_lu():
    problem = strip(0.5, 0.49999999, [12, 6])
    assert distance(problem.solve().x.petsc_vec, direct_solution(problem.A, problem.b)) < 1e-4


@pytest.mark.parametrize(("thickness", "poisson"), [(3e-3, 0.3), (0.5, 0.3), (0.5, 0.49999999)])
def test_a_free_body_is_still_refused(thickness, poisson):
    with pytest.raises(ValueError, match="singular"):
        strip(thickness, poisson, [100, 2], fixed=False).solve()


@pytest.mark.parametrize(
    "given", [{"pc_hp2l_smoother": "blocks"}, {"pc_hp2l_method": "hierarchical"}, LU]
)
def test_an_obstacle_problem_on_the_inactive_set(given):
    V = square_space()
    floor, ceiling, results = fem.Function(V), fem.Function(V), []
    floor.x.array[:], ceiling.x.array[:] = -0.03, 10
    for options in (LU, given):
        w, equation = fem.Function(V), Equation(V, f=-1)
        problem = petsc.NonlinearProblem(
            ufl.action(equation.a, w) - equation.L,
            w,
            bcs=[clamped(V)],
            petsc_options_prefix=new_prefix(),
            petsc_options={"snes_type": "vinewtonrsls", **options},
        )
        problem.solver.setVariableBounds(floor.x.petsc_vec, ceiling.x.petsc_vec)
        if results:
            hp2l.attach(problem)
        results.append(problem.solve().x.petsc_vec.copy())
    assert results[0].min()[1] == pytest.approx(-0.03)
    assert distance(*results) < 1e-7
    assert "TwoLevelPC" in viewed(problem.solver)


@pytest.mark.parametrize("kind", ["cg", "gmres", "preonly"])
@pytest.mark.parametrize("place", ["apply", "update"])
def test_a_users_solver_serves_again_after_ctrl_c(kind, place, monkeypatch):
    V = square_space()
    A = Equation(V).matrix()
    ksp, b, x = krylov_solver(A, V, "direct", kind), random_vector(A), A.createVecRight()
    ksp.setNormType(PETSc.KSP.NormType.NORM_DEFAULT)

    def interrupt(*_):
        raise KeyboardInterrupt

    for _ in range(3):
        with monkeypatch.context() as patch:
            patch.setattr(Driver, place, interrupt)
            with pytest.raises((KeyboardInterrupt, PETSc.Error)):
                ksp.solve(b, x)
        b.scale(2.0)
    ksp.solve(b, x)
    assert distance(x, direct_solution(A, b)) < 1e-8
