"""Smoothed aggregation, on the P1 level of a higher degree and on a whole matrix of degree 1."""

import numpy as np
import pytest
import scipy.linalg
from petsc4py import PETSc
from scipy.sparse import bsr_array, random_array

from dolfinx_hp2l.kernels import node_rows
from dolfinx_hp2l.kernels.sparse import Sparse
from dolfinx_hp2l.preconditioners import costs
from dolfinx_hp2l.preconditioners.coarse import aggregation, coarsening
from hp_cases import COMM, box
from solver_cases import (
    Equation,
    assembled,
    assert_ksp_solves,
    clamped,
    dense,
    elasticity_forms,
    gathered,
    graded,
    irregular,
    krylov_solver,
    lagrange,
    side,
    viewed,
)

pytestmark = pytest.mark.ranks(1, 2, 3)


@pytest.fixture(autouse=True)
def aggregation_on_many_levels(monkeypatch):
    """These problems are so small that they would be factorised."""

    def cost(sizes, findings, coarse):
        return costs.Cost(0 if coarse.solver == "aggregation" else 1e15)

    monkeypatch.setattr(costs, "coarse_solver", cost)
    monkeypatch.setattr(aggregation, "_DENSE_ROWS", 20)
    monkeypatch.setattr(coarsening, "_SHARED_ENTRIES", 500)


def cantilever(domain, degree):
    V = lagrange(domain, degree, (domain.geometry.dim,))
    return assembled(elasticity_forms(V)[0], [clamped(V, side(domain, 0, 0))]), V


def diffusion(domain, degree, **data):
    V = lagrange(domain, degree)
    return Equation(V, **data).matrix([clamped(V, side(domain, 0, 0))]), V


def assert_aggregation_solves(A, V, bound):
    ksp = krylov_solver(A, V, rtol=1e-9)
    assert_ksp_solves(ksp, bound, tolerance=1e-6)
    assert "coarse solver: aggregation" in viewed(ksp)


@pytest.mark.parametrize(
    ("problem", "cell", "n"),
    [(diffusion, "triangle", 16), (cantilever, "triangle", 11), (cantilever, "tetrahedron", 4)],
)
@pytest.mark.parametrize("cycles", [1, 2])
def test_cycles_are_symmetric_and_contract_every_error(problem, cell, n, cycles, monkeypatch):
    monkeypatch.setattr("dolfinx_hp2l.preconditioners.recipe.Coarse.cycles", lambda *_: cycles)
    A, V = problem(irregular(cell, n), 1)
    ksp, (b, x), columns = krylov_solver(A, V), A.createVecs(), []
    ksp.setUp()
    for unit in np.eye(A.getSize()[0]):
        b.array[:] = unit[slice(*A.getOwnershipRange())]
        ksp.getPC().apply(b, x)
        columns.append(gathered(x))
    B = np.array(columns)
    assert abs(B - B.T).max() < 1e-11 * abs(B).max()
    eigenvalues = scipy.linalg.eigvalsh(B, dense(A), type=2)
    # Galerkin corrections are projections, so none overshoots.
    assert eigenvalues.max() < 1 + 1e-9
    assert 1 - 0.75**cycles < eigenvalues.min() < 0.99


@pytest.mark.parametrize(
    ("problem", "cell", "sizes", "degree", "bound"),
    [
        (diffusion, "triangle", (12, 96), 1, 17),
        (diffusion, "triangle", (12, 64), 2, 13),
        (diffusion, "hexahedron", (5, 16), 1, 14),
        (cantilever, "triangle", (12, 64), 1, 25),
        (cantilever, "tetrahedron", (4, 8), 2, 28),
    ],
)
def test_iterations_stay_bounded_under_refinement(problem, cell, sizes, degree, bound):
    for n in sizes:
        assert_aggregation_solves(*problem(irregular(cell, n), degree), bound)


def test_petscs_multigrid_stands_in_if_aggregation_fails(monkeypatch):
    def cost(sizes, findings, coarse):
        return costs.Cost({"aggregation": 0, "multigrid": 1e9}.get(coarse.solver, 1e15))

    monkeypatch.setattr(costs, "coarse_solver", cost)
    monkeypatch.setattr(aggregation, "_TINY_PIVOT", 1)
    domain = irregular("triangle", 24)
    for problem in (diffusion, cantilever):
        A, V = problem(domain, 1)
        ksp = krylov_solver(A, V)
        assert_ksp_solves(ksp, 40)
        assert "coarse solver: multigrid" in viewed(ksp)


def test_inclusions_grading_and_stretched_cells():
    def stiff_inclusions(x):
        return np.where(np.sin(14 * x[0]) * np.sin(14 * x[1]) > 0.3, 1e5, 1)

    assert_aggregation_solves(*diffusion(irregular("triangle", 40), 1, k=stiff_inclusions), 24)
    assert_aggregation_solves(*diffusion(graded(), 1), 20)
    assert_aggregation_solves(*diffusion(box("triangle", 40), 1, D=(1, 1e-4)), 20 * COMM.size)


def test_rigid_body_modes_serve_far_from_the_origin():
    domain = irregular("triangle", 24)
    domain.geometry.x[:, 1] += 1e5
    assert_aggregation_solves(*cantilever(domain, 1), 25)


def test_rows_under_a_penalty_are_left_to_the_sweeps():
    V = lagrange(irregular("triangle", 24), 1)
    A = Equation(V).matrix([])
    diagonal = A.getDiagonal()
    diagonal.array[V.tabulate_dof_coordinates()[: diagonal.local_size, 0] < 1e-9] = 1e25
    A.setDiagonal(diagonal)
    assert_aggregation_solves(A, V, 17)


def test_a_matrix_with_a_dominant_diagonal_gets_no_aggregates():
    V = lagrange(irregular("triangle", 12), 1)
    A = Equation(V).matrix()
    A.shift(1e4)
    ksp = krylov_solver(A, V, "bank")
    assert_ksp_solves(ksp, 4)
    assert "on levels of 169, 0 unknowns" in viewed(ksp)


@pytest.mark.ranks(3, 4)
def test_ranks_may_have_no_vertices():
    assert_aggregation_solves(*cantilever(box("triangle", 1), 1), 12)


def test_an_indefinite_matrix_goes_to_another_solver():
    A, V = diffusion(irregular("triangle", 24), 1, c=-40)
    ksp = krylov_solver(A, V, kind="gmres")
    assert_ksp_solves(ksp, 2)
    assert "for any matrix" in viewed(ksp)


def test_a_singular_matrix_is_refused():
    V = lagrange(irregular("triangle", 24), 1, (2,))
    with pytest.raises(PETSc.Error) as caught:
        krylov_solver(assembled(elasticity_forms(V)[0]), V).setUp()
    assert "singular" in str(caught.value.__cause__)


@pytest.mark.ranks(1)
def test_products_of_blocks_grow_their_room_and_agree_with_scipy():
    def as_dense(M):
        return bsr_array((M.blocks, M.columns, M.starts), (120, 120)).toarray()

    scalars = random_array((120, 120), density=0.04, format="csr", rng=0)
    A = node_rows.from_scalars([Sparse(scalars.indptr, scalars.indices, scalars.data)], 3, 40)
    product = node_rows.product(node_rows.transposed(A, 40), A, 40)
    assert np.allclose(as_dense(product), (scalars.T @ scalars).toarray())
