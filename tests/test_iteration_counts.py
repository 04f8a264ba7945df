"""The promised iteration counts of `bank`, `star` and the default."""

import functools

import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_vector
from petsc4py import PETSc

import dolfinx_hp2l as hp2l
from hp_cases import COMM, box
from solver_cases import (
    PAPER_EQUATIONS,
    Equation,
    assembled,
    clamped,
    direct_solution,
    distance,
    gmsh_mesh,
    irregular,
    krylov_solver,
    lagrange,
    random_vector,
    residual,
    viewed,
)

# R. E. Bank, "A two level solver for hp adaptive finite element equations", Table 2, n = 103,041.
TABLE_2 = {"poisson": 3, "anisotropic": 63, "helmholtz": 8, "reaction": 6}


@functools.cache
def paper_space():
    V = lagrange(box("triangle", 40), 8)
    assert V.dofmap.index_map.size_global == 103_041
    return V


@pytest.mark.parametrize("name", TABLE_2)
def test_bank_is_near_the_papers_count_in_its_norm(name):
    V = paper_space()
    equation = Equation(V, **PAPER_EQUATIONS[name])
    A, b = equation.matrix(), assemble_vector(fem.form(equation.L))
    clamped(V).set(b.array_w)
    ksp = krylov_solver(A, V, "bank", "gmres" if name == "helmholtz" else "cg", rtol=1e-6)
    ksp.setNormType(PETSc.KSP.NormType.PRECONDITIONED)
    x = A.createVecRight()
    ksp.solve(b, x)
    assert ksp.getConvergedReason() > 0
    assert ksp.getIterationNumber() <= 1.5 * TABLE_2[name] + 1
    assert distance(x, direct_solution(A, b)) < 1e-4


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("name", PAPER_EQUATIONS)
def test_default_on_the_papers_equations(name):
    problem = Equation(paper_space(), **PAPER_EQUATIONS[name]).problem(options={"ksp_rtol": 1e-8})
    hp2l.attach(problem)
    uh = problem.solve()
    assert residual(problem.A, uh.x.petsc_vec, problem.b) < 1.1e-8
    assert problem.solver.getIterationNumber() <= (60 if name == "anisotropic" else 15)
    may_factorise = name in ("anisotropic", "convection", "rotating")
    assert may_factorise or "recipe: sweeps" in viewed(problem.solver)


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("name", ["convection", "rotating"])
def test_convection_where_the_whole_matrix_may_not_be_factorised(name):
    options = {"ksp_rtol": 1e-8, "pc_hp2l_coarse_space": "linear"}
    problem = Equation(paper_space(), **PAPER_EQUATIONS[name]).problem(options=options)
    hp2l.attach(problem)
    uh = problem.solve()
    assert residual(problem.A, uh.x.petsc_vec, problem.b) < 1.1e-8
    assert problem.solver.getIterationNumber() <= 20 and "recipe: sweeps" in viewed(problem.solver)


def star_iterations(domain, degree):
    """CG iterations to a true residual of 1e-8, for Poisson with a random right-hand side."""
    V = lagrange(domain, degree)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    A = assembled(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, [clamped(V)])
    b, x = random_vector(A), A.createVecRight()
    ksp = krylov_solver(A, V, "star", rtol=1e-8)
    ksp.solve(b, x)
    iterations = ksp.getIterationNumber()
    ksp.destroy()
    assert residual(A, x, b) < 1.1e-8
    return iterations


STAR_BAR = 10 if COMM.size == 1 else 15


@pytest.mark.ranks(1, 2, 4)
@pytest.mark.parametrize(
    ("cell", "degree"),
    [("triangle", p) for p in range(2, 13)] + [("tetrahedron", p) for p in range(2, 7)],
)
def test_star_at_every_degree(cell, degree):
    assert star_iterations(irregular(cell, 12 if cell == "triangle" else 4), degree) <= STAR_BAR


def test_star_at_degree_8_in_3d():
    assert star_iterations(irregular("tetrahedron", 2), 8) <= STAR_BAR


@pytest.mark.ranks(1, 2, 4)
@pytest.mark.parametrize(("dim", "size", "degree"), [(2, 0.06, 8), (3, 0.2, 4)])
def test_star_on_gmsh_meshes(dim, size, degree):
    assert star_iterations(gmsh_mesh(dim, size), degree) <= STAR_BAR


@pytest.mark.parametrize(
    ("cell", "degree", "sides"),
    [("triangle", 4, (16, 64)), ("triangle", 8, (12, 36)), ("tetrahedron", 3, (6, 12))],
)
def test_star_does_not_grow_under_refinement(cell, degree, sides):
    coarse, fine = (star_iterations(irregular(cell, n), degree) for n in sides)
    # One more is a residual that ends just above the tolerance instead of just below.
    assert fine <= min(coarse + 1, STAR_BAR)
