"""Bad input raises an error with cause and remedy on every rank, and changes nothing."""

import gc
import weakref

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc

import dolfinx_hp2l as hp2l
from hp_cases import COMM, DIRECT, box
from solver_cases import (
    BOUND,
    Equation,
    assert_drop_in,
    assert_ksp_solves,
    assert_solved,
    clamped,
    dense,
    each_method,
    irregular,
    krylov_solver,
    lagrange,
    linear_problem,
    memory,
    new_prefix,
    random_vector,
    square_space,
)

pytestmark = pytest.mark.ranks(1, 2, 3)
UNSUPPORTED = (TypeError, ValueError, NotImplementedError)
UNSOLVABLE = (ValueError, hp2l.ConvergenceError)


def assert_problem_fails(problem, kinds, *patterns, method=None):
    problem.u.x.array[:] = 7
    with pytest.raises(kinds) as caught:
        hp2l.attach(problem, method=method)
        problem.solve()
    for pattern in patterns:
        caught.match(f"(?is){pattern}")
    assert np.all(problem.u.x.array == 7)


def assert_ksp_fails(ksp, kinds, *patterns):
    """PETSc wraps what a PC raises; the cause must come with it."""
    A = ksp.getOperators()[0]
    is_sparse = A.getType().endswith("aij") and "baij" not in A.getType()
    before = dense(A) if is_sparse else None
    x = random_vector(A, 1)
    with pytest.raises(PETSc.Error) as caught:
        ksp.solve(random_vector(A), x)
    with pytest.raises(kinds) as cause:
        raise caught.value.__cause__
    for pattern in patterns:
        cause.match(f"(?is){pattern}")
    assert np.array_equal(x.array_r, random_vector(A, 1).array_r)
    if is_sparse:
        assert np.array_equal(dense(A), before, equal_nan=True)


def element(family, degree, **arguments):
    return basix.ufl.element(family, "triangle", degree, **arguments)


UNSUPPORTED_SPACES = {
    "dg": (lambda: element("DG", 3), "continuous Lagrange"),
    "nedelec": (lambda: element("N1curl", 2), "Lagrange"),
    "crouzeix-raviart": (lambda: element("CR", 1), "Lagrange"),
    "mini": (
        lambda: basix.ufl.enriched_element([element("P", 1), element("Bubble", 3)]),
        "Lagrange",
    ),
    "mixed": (
        lambda: basix.ufl.mixed_element([element("P", 2, shape=(2,)), element("P", 1)]),
        "fieldsplit",
    ),
}


@pytest.mark.parametrize("name", UNSUPPORTED_SPACES)
def test_an_unsupported_space_with_a_bare_ksp(name):
    make_element, remedy = UNSUPPORTED_SPACES[name]
    V = fem.functionspace(irregular("triangle", 3), make_element())
    ksp = PETSc.KSP().create(COMM)
    ksp.getPC().setType("jacobi")
    with pytest.raises(UNSUPPORTED, match=remedy):
        hp2l.attach(ksp, V)
    assert ksp.getPC().getType() == "jacobi"


def test_a_refused_problem_keeps_its_own_solver():
    V = fem.functionspace(irregular("triangle", 3), ("DG", 0))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    problem = linear_problem(u * v * ufl.dx, 3 * v * ufl.dx, [], DIRECT)
    assert_problem_fails(problem, UNSUPPORTED, "continuous Lagrange")
    assert np.allclose(problem.solve().x.array, 3)
    assert problem.solver.getPC().getType() == "lu"


def test_wrong_arguments():
    V = square_space()
    with pytest.raises(TypeError, match="KSP"):
        hp2l.attach(Equation(V).matrix(), V)
    with pytest.raises((TypeError, ValueError), match=r"(?i)space"):
        hp2l.attach(PETSc.KSP().create(COMM))
    with pytest.raises(TypeError, match=r"(?i)space"):
        hp2l.attach(PETSc.KSP().create(COMM), V.mesh)


class Identity:
    def mult(self, A, x, y):
        x.copy(y)


@pytest.mark.parametrize("kind", ["dense", "python"])
def test_an_unsupported_matrix_type(kind):
    V = square_space(3)
    A = Equation(V).matrix()
    if kind == "python":
        other = PETSc.Mat().createPython(A.getSizes(), Identity(), comm=COMM)
    else:
        other = A.convert(kind, PETSc.Mat())
    assert_ksp_fails(krylov_solver(other, V), UNSUPPORTED, kind, "aij")


def test_a_matrix_of_another_size():
    V = square_space()
    assert_ksp_fails(krylov_solver(Equation(square_space(5)).matrix(), V), ValueError, "space")


@pytest.mark.ranks(1)
@each_method
def test_a_matrix_of_the_same_size_from_another_space(method):
    # Both have 13 x 13 nodes.
    A = Equation(square_space(4, 3)).matrix()
    assert_ksp_fails(krylov_solver(A, square_space(3, 4), method), ValueError, "space")


def test_the_pc_chosen_by_options_without_a_space():
    ksp = PETSc.KSP().create(COMM)
    ksp.setOperators(Equation(square_space()).matrix())
    ksp.setOptionsPrefix(new_prefix())
    database = PETSc.Options(ksp.getOptionsPrefix())
    database["pc_type"], database["pc_python_type"] = "python", "dolfinx_hp2l.TwoLevelPC"
    ksp.setFromOptions()
    assert_ksp_fails(ksp, ValueError, "space", "attach")


def test_an_unknown_method():
    problem = Equation(square_space()).problem()
    assert_problem_fails(problem, ValueError, "jacobi", "bank", "star", method="jacobi")


@pytest.mark.parametrize(
    ("option", "value", "remedy"),
    [
        ("pc_hp2l_method", "stars", "bank"),
        ("pc_hp2l_coarse_space", "cubic", "quadratic"),
        ("pc_hp2l_memory_limit", "plenty", "positive"),
        ("pc_hp2l_memory_limit", "-1", "positive"),
    ],
)
def test_an_unknown_option_value(option, value, remedy):
    problem = Equation(square_space()).problem(options={option: value})
    assert_problem_fails(problem, ValueError, option, value, remedy)


@each_method
@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("place", [(0, 0), (13, 14), (3, 12), (12, 3)], ids=str)
def test_one_bad_entry_on_one_rank(method, value, place):
    V = square_space(4)
    A = Equation(V, c=1).matrix([])
    if COMM.rank == COMM.size - 1:
        A.setValueLocal(*V.dofmap.list[0, list(place)], value)
    A.assemble()
    assert_ksp_fails(krylov_solver(A, V, method), ValueError, "NaN")


@each_method
def test_a_solver_recovers_from_nan_in_a_coefficient(method):
    equation = Equation(square_space())
    problem = equation.problem()
    assert_drop_in(problem, method)
    if COMM.rank == 0:
        equation.k.x.array[0] = np.nan
    problem.u.x.array[:] = 7
    with pytest.raises(UNSOLVABLE, match="NaN"):
        problem.solve()
    assert np.all(problem.u.x.array == 7)
    equation.k.x.array[:] = 2
    assert_solved(problem, BOUND[method])


def fail_and_repair(equation, problem, fault):
    data = {"matrix": equation.k, "load": equation.f}.get(fault)
    if data is None:
        problem.bcs = []
    else:
        data.x.array[:] = np.nan
    with pytest.raises(UNSOLVABLE, match="singular" if data is None else "coefficients"):
        problem.solve()
    equation.k.x.array[:] = equation.f.x.array[:] = 1
    problem.bcs = [clamped(equation.V)]


@pytest.mark.parametrize("fault", ["matrix", "load", "conditions"])
@pytest.mark.parametrize("options", [None, {"ksp_type": "cg"}, {"ksp_type": "gmres"}])
@pytest.mark.parametrize("kind", [LinearProblem, hp2l.LinearProblem])
def test_failures_leave_a_problem_usable_and_free_to_go(kind, options, fault):
    equation = Equation(square_space())
    expected = equation.problem(options=DIRECT).solve().x.array
    problem = equation.problem(options=options, kind_of_problem=kind)
    hp2l.attach(problem)
    gc.disable()
    try:
        # PETSc refuses a third solve after two that did not end.
        for _ in range(3):
            assert np.allclose(problem.solve().x.array, expected, rtol=0, atol=1e-9)
            fail_and_repair(equation, problem, fault)
        # The cycle collector would free it on one rank alone, which hangs.
        reference = weakref.ref(problem)
        del problem
        assert reference() is None
    finally:
        gc.enable()


def test_nan_in_the_right_hand_side():
    problem = Equation(square_space(), f=lambda x: np.where(x[0] < 0.1, np.nan, 1)).problem()
    assert_problem_fails(problem, UNSOLVABLE, "NaN", "right-hand side")


@each_method
@pytest.mark.parametrize("degree", [1, 4])
@pytest.mark.parametrize("f", [1, 0], ids=["inconsistent", "consistent"])
def test_a_singular_matrix_without_a_null_space(method, degree, f):
    equation = Equation(lagrange(box("triangle", 6), degree), f=lambda x: f + x[0] - 0.5)
    assert_problem_fails(equation.problem([]), UNSOLVABLE, "singular", "null space", method=method)


@each_method
def test_a_region_without_any_equation(method):
    problem = Equation(square_space(), k=lambda x: 1.0 * (x[0] < 0.5)).problem()
    assert_problem_fails(problem, UNSOLVABLE, "singular", method=method)


def test_a_failed_coarse_factorisation():
    too_little_memory = {
        "pc_hp2l_coarse_space": "quadratic",
        "pc_hp2l_coarse_pc_type": "lu",
        "pc_hp2l_coarse_pc_factor_mat_solver_type": "mumps",
        "pc_hp2l_coarse_mat_mumps_icntl_23": 1,
    }
    problem = Equation(square_space(50, 3)).problem(options=too_little_memory)
    assert_problem_fails(problem, (*UNSOLVABLE, MemoryError), "coarse", "pc_hp2l_coarse_")


def test_stars_that_exceed_the_memory_limit():
    V = lagrange(irregular("tetrahedron", 4))
    A = Equation(V).matrix()
    star = krylov_solver(A, V, "star")
    star.setUp()
    limit = {"pc_hp2l_memory_limit": 0.1 * memory(star) / COMM.size / 1e9}
    refused = Equation(V).problem(options=limit)
    assert_problem_fails(refused, MemoryError, "memory", "auto", method="star")
    lean = krylov_solver(A, V, "auto", options=limit)
    assert_ksp_solves(lean, BOUND["bank"])
    assert memory(lean) < memory(star)
