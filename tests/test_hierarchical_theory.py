"""The hierarchical-basis preconditioners against dense formulas and the theorems of Bank."""

import numpy as np
import pytest
import scipy.linalg
from dolfinx import default_scalar_type
from dolfinx import mesh as dmesh

import dolfinx_hp2l as hp2l
from hierarchy_cases import (
    COMM,
    dense_basis,
    hierarchy_of,
    refine_all,
    refine_near,
    refinements,
)
from solver_cases import (
    Equation,
    dense,
    gathered,
    irregular,
    krylov_solver,
    lagrange,
    random_vector,
)

JACOBI, GAUSS_SEIDEL = "hierarchical_jacobi", "hierarchical"
# The inverses of the smoother's blocks may be rounded to single precision.
SLACK = 1e-5
COMPLEX = np.issubdtype(default_scalar_type, np.complexfloating)


def solver(A, meshes, V, method, **options):
    ksp = krylov_solver(A, V, options={f"pc_hp2l_{name}": value for name, value in options.items()})
    hp2l.attach(ksp, V, method, hierarchy=hierarchy_of(meshes) if len(meshes) > 1 else None)
    return ksp


def free_part(A):
    matrix = dense(A)
    free = np.flatnonzero(np.count_nonzero(matrix, axis=1) > 1)
    return matrix[np.ix_(free, free)], free


def dense_preconditioner(ksp, free):
    x, b = ksp.getOperators()[0].createVecs()
    columns = []
    for dof in free:
        b.array[:] = np.arange(*b.getOwnershipRange()) == dof
        ksp.getPC().apply(b, x)
        columns.append(gathered(x)[free])
    return np.array(columns).T


def reference(A, levels, method):
    """The inverse of D, or of (D + U) / D (D + L), in the hierarchical basis."""
    S = np.hstack(levels)
    H, level = S.T @ A @ S, np.repeat(np.arange(len(levels)), [V.shape[1] for V in levels])
    D, upper, lower = (H * keep(level[:, None], level) for keep in (np.equal, np.less, np.greater))
    B = D if method == JACOBI else (D + upper) @ np.linalg.solve(D, D + lower)
    return S @ np.linalg.solve(B, S.T)


def spectrum(B, A):
    """Of the survey's Rayleigh quotient, which has the preconditioner's inverse on top."""
    np.testing.assert_allclose(B, B.T, atol=1e-9 * abs(B).max())
    return scipy.linalg.eigvalsh(np.linalg.inv(A), B)


def towards_corner(mesh):
    return refine_near(mesh, [1.0] * mesh.topology.dim, repartition=True)


@pytest.mark.ranks(1, 2)
@pytest.mark.complex
@pytest.mark.parametrize(
    ("cell", "degree", "steps", "refine", "split"),
    [
        ("triangle", 4, 0, None, False),
        ("triangle", 1, 2, refine_all, False),
        ("triangle", 4, 4, towards_corner, True),
        ("tetrahedron", 2, 1, refine_all, False),
    ],
)
def test_is_the_block_iteration_in_the_hierarchical_basis(cell, degree, steps, refine, split):
    meshes = refinements(irregular(cell, 2), steps, refine)
    V = lagrange(meshes[-1], degree)
    A = Equation(V, b=3.0, c=1 + 9j if COMPLEX else 1.0).matrix()
    matrix, free = free_part(A)
    levels, b, x = dense_basis(meshes, V, free, split), random_vector(A), A.createVecRight()
    for method in (JACOBI, GAUSS_SEIDEL):
        pc = solver(A, meshes, V, method, hb_inner="exact", hb_degree_levels=1 + split).getPC()
        B = reference(matrix, levels, method)
        for apply, expected in ((pc.apply, B), (pc.applyTranspose, B.T)):
            apply(b, x)
            np.testing.assert_allclose(gathered(x)[free], expected @ gathered(b)[free], atol=1e-10)


@pytest.fixture(scope="module", params=["quadratic", "quartic", "refined"])
def two_levels(request):
    """A Laplacian with jumps on distorted cells, its split, and the cells' largest gamma."""
    degree = {"quadratic": 2, "quartic": 4, "refined": 1}[request.param]
    meshes = refinements(irregular("triangle", 3 if degree == 4 else 5), int(degree == 1))
    V = lagrange(meshes[-1], degree)
    jumps = 1.0 if degree == 1 else lambda x: 10 ** (2 * np.sin(40 * x[0] * x[1]))
    A = Equation(V, k=jumps).matrix()
    matrix, free = free_part(A)
    cells = hp2l.cauchy_constants(meshes[0], degree, split="mesh" if degree == 1 else "degree")
    coarse, fine = dense_basis(meshes, V, free)
    root = scipy.linalg.cholesky(matrix)
    gamma = np.cos(scipy.linalg.subspace_angles(root @ coarse, root @ fine).min())

    def preconditioner(method, **options):
        return dense_preconditioner(solver(A, meshes, V, method, **options), free)

    assert 0.5 < gamma <= COMM.allreduce(cells.max(), max) < 1
    return matrix, coarse, fine, gamma, preconditioner


def test_theorems_4_and_6_are_sharp(two_levels):
    A, _, _, gamma, preconditioner = two_levels
    jacobi = spectrum(preconditioner(JACOBI, hb_inner="exact"), A)
    np.testing.assert_allclose(jacobi[[0, -1]], [1 / (1 + gamma), 1 / (1 - gamma)])
    gauss_seidel = spectrum(preconditioner(GAUSS_SEIDEL, hb_inner="exact"), A)
    np.testing.assert_allclose(gauss_seidel[[0, -1]], [1, 1 / (1 - gamma**2)])


@pytest.mark.parametrize("inner", ["jacobi", "gauss_seidel"])
def test_theorems_5_and_7(two_levels, inner):
    A, coarse, fine, gamma, preconditioner = two_levels
    A22, one = fine.T @ A @ fine, np.eye(fine.shape[1])
    correction = coarse @ np.linalg.solve(coarse.T @ A @ coarse, coarse.T)

    def inner_error(B):
        return one - fine.T @ (B - correction) @ fine @ A22

    G = inner_error(preconditioner(JACOBI, hb_inner=inner))
    rho = abs(np.linalg.eigvals(G)).max()
    assert rho < 1
    for m in (1, 2, 3):
        B = preconditioner(JACOBI, hb_inner=inner, hb_steps=m)
        np.testing.assert_allclose(inner_error(B), np.linalg.matrix_power(G, m), atol=SLACK)
        low, *_, high = spectrum(B, A)
        assert 1 / (1 + gamma) / (1 + rho**m) - SLACK <= low
        assert high <= (1 + SLACK) / (1 - gamma) / (1 - rho**m)
        low, *_, high = spectrum(preconditioner(GAUSS_SEIDEL, hb_inner=inner, hb_steps=m), A)
        assert low >= 1 - SLACK
        assert high <= (1 + SLACK) / (1 - gamma**2) / (1 - rho ** (2 * m))


def test_jacobi_takes_the_given_damping_or_nearly_the_best():
    meshes = [irregular("triangle", 5)]
    V = lagrange(meshes[0], 2)
    A = Equation(V).matrix()
    matrix, free = free_part(A)
    coarse, fine = dense_basis(meshes, V, free)
    A22, correction = fine.T @ matrix @ fine, reference(matrix, [coarse], JACOBI)
    low, *_, high = scipy.linalg.eigvalsh(A22, np.diag(A22.diagonal()))
    for options, damping, rtol in (({"hb_damping": 0.3}, 0.3, SLACK), ({}, 2 / (low + high), 0.06)):
        B = dense_preconditioner(solver(A, meshes, V, JACOBI, hb_inner="jacobi", **options), free)
        found = (fine.T @ (B - correction) @ fine).diagonal() * A22.diagonal()
        np.testing.assert_allclose(found, damping, rtol=rtol)


def condition_number(ksp):
    """From the Lanczos matrix of a converged CG."""
    A = ksp.getOperators()[0]
    ksp.setComputeEigenvalues(True)
    ksp.setTolerances(rtol=1e-12)
    ksp.solve(random_vector(A), A.createVecRight())
    assert ksp.getConvergedReason() > 0
    eigenvalues = ksp.computeEigenvalues().real
    return eigenvalues.max() / eigenvalues.min()


@pytest.mark.parametrize("method", [JACOBI, GAUSS_SEIDEL])
@pytest.mark.parametrize("inner", ["exact", "gauss_seidel"])
@pytest.mark.parametrize("kind", ["uniform", "local"])
def test_theorems_8_to_11_condition_grows_at_most_like_levels_squared(method, inner, kind):
    mesh = dmesh.create_unit_square(COMM, 2, 2)
    if kind == "uniform":
        meshes, counts = refinements(mesh, 6), np.array([3, 5, 7])
    else:
        meshes = refinements(mesh, 31, lambda mesh: refine_near(mesh, [0.5, 0.5]))
        counts = np.array([4, 12, 32])
    conditions = []
    for k in counts:
        V = lagrange(meshes[k - 1], 1)
        ksp = solver(Equation(V).matrix(), meshes[:k], V, method, hb_inner=inner)
        conditions.append(condition_number(ksp))
    assert conditions[-1] > conditions[0] > 1.1
    # The theorems leave the constant open. Cubic growth would more than double it over this range.
    constants = conditions / counts**2
    assert constants.max() <= 1.2 * constants[0], conditions


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("method", [JACOBI, GAUSS_SEIDEL])
def test_as_a_coarse_solver_it_is_the_same_iteration(method):
    """For quadratics the coarse space is the whole space, so B = S + C - S A C and its mirror."""
    meshes = refinements(irregular("triangle", 2), 1)
    V = lagrange(meshes[-1], 2)
    A = Equation(V).matrix()
    matrix, free = free_part(A)
    options = {"coarse_solver": method, "hb_inner": "exact"}
    B = dense_preconditioner(solver(A, meshes, V, "bank", **options), free)
    C = reference(matrix, dense_basis(meshes, V, free), method)
    inner, outer = spectrum(C, matrix), spectrum(B, matrix)
    # Sweeps around an inexact correction can only shrink its error, and cannot remove it.
    assert 1e-3 < abs(1 - 1 / outer).max() < abs(1 - 1 / inner).max()
