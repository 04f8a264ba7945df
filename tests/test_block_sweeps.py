"""Sweeps over single blocks, and the Krylov methods that take their products from them."""

import re

import numpy as np
import pytest
import scipy.linalg
from petsc4py import PETSc

import dolfinx_hp2l as hp2l
from dolfinx_hp2l.preconditioners.coarse import space
from hp_cases import COMM, box
from solver_cases import (
    BOUND,
    Equation,
    assert_drop_in,
    assert_solved,
    dense,
    distance,
    gathered,
    irregular,
    irregular_arrays,
    krylov_solver,
    lagrange,
    partitioned,
    random_vector,
    residual,
    square_space,
    viewed,
)

pytestmark = pytest.mark.ranks(1, 2, 3)
BLOCKS = {"pc_hp2l_smoother": "blocks", "pc_hp2l_coarse_space": "linear"}


def smoother_of(solver):
    return re.search(r"smoother: (\w+)", viewed(solver))[1]


def scattered_mesh():
    """Nearly every block lies between ranks."""
    cells, points = irregular_arrays("triangle", 3)
    return partitioned(cells, points, np.random.default_rng(0).integers(COMM.size, size=len(cells)))


MESHES = {
    "triangles": lambda: irregular("triangle", 3),
    "scattered": scattered_mesh,
    "tetrahedra": lambda: irregular("tetrahedron", 1),
}


def applied(ksp, b):
    ksp.setUp()
    x = b.duplicate()
    ksp.getPC().apply(b, x)
    return x


@pytest.mark.complex
@pytest.mark.parametrize("name", MESHES)
def test_the_cycle_is_a_symmetric_product_of_projections(name):
    """So the spectrum of BA is in (0, 1], which a wrong order between ranks would break."""
    V = lagrange(MESHES[name](), 4)
    A = Equation(V, c=1).matrix([])
    ksp, unit = krylov_solver(A, V, options=BLOCKS), A.createVecRight()
    columns = []
    for row in range(unit.size):
        unit.array[:] = np.arange(*unit.owner_range) == row
        columns.append(gathered(applied(ksp, unit)))
    B, root = np.array(columns), scipy.linalg.cholesky(dense(A))
    assert abs(B - B.T).max() < 1e-11 * abs(B).max()
    spectrum = scipy.linalg.eigvalsh(root @ B @ root.T)
    assert spectrum[0] > 0.1
    assert spectrum[-1] == pytest.approx(1, abs=1e-10)


@pytest.mark.complex
@pytest.mark.parametrize("name", MESHES)
def test_the_residuals_of_cg_are_those_of_its_iterates(name):
    equation = Equation(lagrange(MESHES[name](), 5), c=1, f=lambda x: np.sin(5 * x[0]) + x[1])
    problem, errors = equation.problem([], options=BLOCKS | {"ksp_type": "preonly"}), []
    hp2l.attach(problem)

    def compare(ksp, step, norm):
        x = ksp.buildSolution(problem.b.duplicate())
        errors.append(abs(norm / problem.b.norm() - residual(problem.A, x, problem.b)))

    problem.solver.setMonitor(compare)
    assert_solved(problem, BOUND["auto"])
    assert smoother_of(problem.solver) == "blocks"
    assert len(errors) > 4
    assert max(errors) < 1e-10


@pytest.mark.complex
@pytest.mark.parametrize("name", MESHES)
def test_the_nonsymmetric_cycle_has_a_transpose_and_gives_its_product(name):
    equation = Equation(lagrange(MESHES[name](), 4), b=5, c=1)
    A = equation.matrix([])
    ksp = krylov_solver(A, equation.V, kind="gmres", options=BLOCKS)
    b, c, x = random_vector(A, 1), random_vector(A, 2), A.createVecRight()
    forward = applied(ksp, b)
    ksp.getPC().applyTranspose(c, x)
    assert x.tDot(b) == pytest.approx(forward.tDot(c), rel=1e-11)

    problem = equation.problem([], options=BLOCKS | {"ksp_type": "preonly"})
    hp2l.attach(problem)
    problem.solver.setConvergenceHistory()
    assert_solved(problem, BOUND["auto"])
    assert smoother_of(problem.solver) == "blocks"
    true = residual(problem.A, problem.x, problem.b) * problem.b.norm()
    assert problem.solver.getConvergenceHistory()[-1] == pytest.approx(true, rel=0.05, abs=1e-14)


@pytest.mark.parametrize(
    ("data", "options", "smoother"),
    [
        ({}, None, "blocks"),
        ({}, {"ksp_type": "cg"}, "blocks"),
        ({}, {"pc_hp2l_method": "star"}, "vertex_stars"),
        ({"b": 5}, None, "blocks"),
    ],
)
def test_blocks_serve_easy_problems_under_any_krylov_method(data, options, smoother):
    problem = Equation(lagrange(irregular("tetrahedron", 4), 4), **data).problem(options=options)
    assert_drop_in(problem)
    assert smoother_of(problem.solver) == smoother


def test_a_later_choice_of_krylov_method_keeps_the_element_matrices_of_the_last_solve():
    equation = Equation(square_space())
    problem = equation.problem(kind_of_problem=hp2l.LinearProblem)
    problem.solve()
    equation.k.x.array[:] = 2
    problem.solver.setType("cg")
    problem.solver.setInitialGuessNonzero(True)
    x = problem.x.copy()
    x.scale(0.9)
    problem.solver.solve(problem.b, x)
    assert distance(x, problem.x) < 1e-6


def test_a_frozen_preconditioner_stays_that_of_its_own_matrix():
    equation = Equation(square_space())
    problem = equation.problem()
    assert_drop_in(problem)
    b = random_vector(problem.A)
    before = applied(problem.solver, b)
    problem.solver.getPC().setReusePreconditioner(True)
    equation.k.interpolate(lambda x: 1 + x[0])
    assert_solved(problem, BOUND["auto"])
    assert distance(applied(problem.solver, b), before) < 1e-12


@pytest.mark.parametrize("method", ["auto", "star"])
def test_rounding_does_not_set_cg_back_on_a_singular_matrix(method):
    problem = Equation(lagrange(box("triangle", 60), 3), f=lambda x: x[0] - 0.5).problem([])
    problem.A.setNullSpace(PETSc.NullSpace().create(constant=True, comm=COMM))
    hp2l.attach(problem, method=method)
    problem.solver.setConvergenceHistory()
    assert residual(problem.A, problem.solve().x.petsc_vec, problem.b) < 1.1e-10
    norms = problem.solver.getConvergenceHistory()
    assert (norms[1:] < 10 * np.minimum.accumulate(norms)[:-1]).all()


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(("wind", "solver"), [(0, "aggregation"), (1, "type: (gamg|hypre)")])
def test_multigrid_takes_a_large_coarse_level(wind, solver):
    problem = Equation(lagrange(box("tetrahedron", 17), 2), b=wind).problem()
    hp2l.attach(problem)
    assert residual(problem.A, problem.solve().x.petsc_vec, problem.b) < 1.1e-10
    assert problem.solver.getIterationNumber() <= 20
    assert re.search(f"smoother: blocks.*{solver}", viewed(problem.solver), re.DOTALL)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(("scale", "rounded"), [(1, True), (1e11, True), (1e-60, False)])
def test_a_large_transfer_is_rounded_where_that_is_harmless(scale, rounded, monkeypatch):
    V = square_space()
    A, results = Equation(V, k=scale).matrix(), []
    for large in (np.inf, 0):
        monkeypatch.setattr(space, "_LARGE_TRANSFER", large)
        ksp = krylov_solver(A, V, options=BLOCKS | {"pc_hp2l_coarse_space": "linear"})
        results.append(gathered(applied(ksp, random_vector(A))) * ((dense(A) != 0).sum(axis=1) > 1))
    change = np.linalg.norm(results[1] - results[0]) / np.linalg.norm(results[0])
    assert change < 1e-6
    assert (change > 1e-12) == rounded


@pytest.mark.parametrize("gains", [False, True])
def test_a_matrix_may_change_its_nonzeros_in_place(gains):
    V = square_space()
    A = Equation(V, c=1).matrix([])
    ksp, b = krylov_solver(A, V, options=BLOCKS), random_vector(A)
    applied(ksp, b)
    before, (first, end) = A.getInfo()["nz_used"], A.getOwnershipRange()
    if gains:
        A.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        A.setValues([first, end - 1], [first, end - 1], [1, -1, -1, 1], addv=True)
        A.assemble()
    else:
        A.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, False)
        A.zeroRows([first + 20], 3.0)
    assert np.sign(A.getInfo()["nz_used"] - before) == (1 if gains else -1)
    assert distance(applied(ksp, b), applied(krylov_solver(A, V, options=BLOCKS), b)) < 1e-6
