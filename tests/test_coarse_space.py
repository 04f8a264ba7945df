"""The prolongation and the Galerkin matrix, on meshes with shuffled vertex numbers."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_hp2l.operators.block_operator import BlockOperator
from dolfinx_hp2l.preconditioners.coarse.space import CoarseSpace
from dolfinx_hp2l.preconditioners.recipe import SpaceKind
from dolfinx_hp2l.spaces.lagrange import decomposition_of
from solver_cases import COMM, Equation, assembled, clamped, dense, gathered, irregular, lagrange

pytestmark = pytest.mark.ranks(1, 2, 3)
NONE_PINNED = np.empty(0, dtype=np.int32)


def operator_of(V, A, eliminate=False):
    operator = BlockOperator(COMM, decomposition_of(V), eliminate)
    operator.load(A)
    operator.share(copies=True)
    return operator


def dense_prolongation(operator, coarse):
    """The whole prolongation on every rank, found by correcting zero with each unit vector."""
    coarse.update(outer=False)
    sizes = COMM.allgather(len(coarse.used))
    first, columns = sum(sizes[: COMM.rank]), []
    for unit in np.eye(sum(sizes), dtype=operator.A.upper.dtype):
        fine = operator.A.vector()
        coarse.correct(unit[first : first + len(coarse.used)], fine, operator.A.vector(), False)
        columns.append(fine[operator.layout.places])
    return np.concatenate(COMM.allgather(np.array(columns).T))


@pytest.mark.parametrize(
    ("cell", "n", "degree", "name", "reproduced"),
    [
        ("triangle", 3, 12, "linear", 1),
        ("triangle", 3, 5, "quadratic", 2),
        ("triangle", 3, 8, "bubbles", 2),
        ("tetrahedron", 2, 4, "linear", 1),
        ("tetrahedron", 2, 8, "quadratic", 2),
        ("tetrahedron", 2, 4, "bubbles", 2),
    ],
)
def test_it_spans_the_polynomials_of_its_degree(cell, n, degree, name, reproduced):
    V = lagrange(irregular(cell, n), degree)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    operator = operator_of(V, assembled(ufl.inner(u, v) * ufl.dx(degree=2), []))
    P = dense_prolongation(operator, CoarseSpace(operator, SpaceKind(name), NONE_PINNED))
    assert np.linalg.matrix_rank(P) == P.shape[1]

    def misfit(power):
        polynomial = fem.Function(V)
        polynomial.interpolate(lambda x: (1 + x[0] - 2 * x[1] + 0.5 * x[2]) ** power)
        values = gathered(polynomial.x.petsc_vec)
        return np.abs(P @ np.linalg.lstsq(P, values)[0] - values).max()

    assert misfit(reproduced) < 1e-11
    assert misfit(reproduced + 1) > 1e-4


@pytest.mark.complex
@pytest.mark.parametrize("eliminate", [False, True])
@pytest.mark.parametrize("wind", [0, 9])
def test_the_coarse_matrix_is_the_galerkin_product(eliminate, wind):
    V = lagrange(irregular("triangle", 4))
    A = Equation(V, b=wind, c=1).matrix([clamped(V)])
    operator = operator_of(V, A, eliminate)
    coarse = CoarseSpace(operator, SpaceKind.BUBBLES, NONE_PINNED)
    P, S = dense_prolongation(operator, coarse), dense(A)
    H = dense(coarse.level(PETSc.NullSpace()).matrix)
    kept = np.concatenate(
        COMM.allgather(operator.layout.places >= operator.layout.owned_rows.start)
    )
    used = np.concatenate(COMM.allgather(coarse.used))
    assert not P[np.count_nonzero(S, axis=1) == 1].any()
    S, P = np.linalg.inv(np.linalg.inv(S)[np.ix_(kept, kept)]), P[np.ix_(kept, used)]
    assert np.allclose(H[np.ix_(used, used)], P.T @ S @ P, rtol=0, atol=1e-11)
    assert np.all(np.count_nonzero(H[~used], axis=1) == 1)
