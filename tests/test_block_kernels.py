"""The compiled kernels against plain dense algebra."""

import numpy as np
import pytest
from petsc4py import PETSc
from scipy import sparse

from dolfinx_hp2l.kernels import condensation, patches, substitution
from dolfinx_hp2l.kernels.elements import add_elements
from dolfinx_hp2l.kernels.galerkin import allocate_half, compute_half
from dolfinx_hp2l.kernels.graph import Lists, lists_from_rows, starts_from, upper_graph
from dolfinx_hp2l.kernels.loading import Survey, load_rows
from dolfinx_hp2l.kernels.matrix import subtract_product, zero_matrix
from dolfinx_hp2l.kernels.row_plan import Pattern, plan_rows
from dolfinx_hp2l.kernels.sparse import Sparse, transpose_rows
from dolfinx_hp2l.kernels.tiles import tiling_for
from dolfinx_hp2l.kernels.transfer import prolong, restrict

pytestmark = pytest.mark.complex
SCALAR = np.dtype(PETSc.ScalarType)
CELLS, BLOCKS = 6, 16


class Sample:
    """A random matrix in which each of the first blocks is coupled to a clique of the others."""

    def __init__(self, symmetric, seed, node=1, largest=10):
        self.rng = rng = np.random.default_rng(seed)
        sizes, self.tiling = (
            node * rng.integers(1, max(largest // node, 1) + 1, BLOCKS),
            tiling_for(node),
        )
        self.offsets, self.size = starts_from(sizes), sizes.sum()
        self.block_of = np.repeat(np.arange(BLOCKS, dtype=np.int32), sizes)
        others = [rng.choice(np.arange(CELLS, BLOCKS), 4, replace=False) for _ in range(CELLS)]
        self.cliques = np.column_stack([np.arange(CELLS), others]).astype(np.int32)
        self.graph = upper_graph(lists_from_rows(self.cliques), BLOCKS)
        self.symmetric, self.elements = symmetric, []
        self.dense = np.diag(np.full(self.size, 30, dtype=SCALAR))
        for clique in self.cliques:
            rows = rng.permutation(self.rows_of(clique))
            tensor = self.random(len(rows), len(rows))
            self.elements.append((rows, (tensor + tensor.T) / 2 if symmetric else tensor))
            self.dense[np.ix_(rows, rows)] += self.elements[-1][1]
        self.all = np.arange(BLOCKS, dtype=np.int32)
        self.A, self.survey = self.blank()
        self.strays = self.load(self.dense, self.A, self.survey)

    def rows_of(self, blocks):
        return np.flatnonzero(np.isin(self.block_of, blocks)).astype(np.int32)

    def random(self, *shape):
        values = self.rng.standard_normal(shape)
        return values + 1j * self.rng.standard_normal(shape) if SCALAR.kind == "c" else values

    def vector(self, values):
        vector = self.A.vector()
        vector[:] = values
        return vector

    def blank(self):
        A = zero_matrix(self.offsets, self.graph, SCALAR, self.symmetric)
        survey = Survey(A.vector(), A.vector(), A.vector(), np.zeros(self.size))
        survey.probe[:] = self.rng.random(self.size)
        return A, survey

    def load(self, dense, A, survey):
        order = self.rng.permutation(self.size).astype(np.int32)
        shuffled = sparse.csr_array(dense[np.ix_(order, order)])
        inverse = np.argsort(order).astype(np.int32)
        pattern = Pattern(shuffled.indptr, shuffled.indices, inverse, order)
        plan = plan_rows(A, self.all, pattern, False)
        return load_rows(A, self.block_of, pattern, plan, shuffled.data, survey)

    def eliminate(self):
        updates = condensation.plan_updates(self.A, CELLS)
        return condensation.eliminate(self.A, updates, self.survey.magnitudes)

    def product(self, A, x, blocks=None, rows=True, columns=True):
        y = A.vector()
        subtract_product(
            A, self.all if blocks is None else blocks, self.vector(x), y, rows, columns
        )
        return -y


@pytest.fixture(params=[(symmetric, seed) for symmetric in (True, False) for seed in range(3)])
def sample(request):
    return Sample(*request.param)


def assert_equal(values, expected, tolerance=1e-12):
    assert np.abs(values - expected).max() < tolerance * np.abs(expected).max()


def test_products(sample):
    x, A, dense = sample.random(sample.size), sample.A, sample.dense
    assert_equal(sample.product(A, x), dense @ x)
    assert_equal(sample.product(A.transposed(), x), dense.T @ x)
    assert_equal(sample.product(A, x, columns=False), np.triu(dense) @ x)
    assert_equal(sample.product(A, x, rows=False), np.tril(dense, -1) @ x)


def test_loading_surveys_the_rows_and_counts_strays(sample):
    dense = sample.dense
    assert sample.strays == 0
    assert_equal(sample.survey.product, dense @ sample.survey.probe)
    assert_equal(sample.survey.transposed, dense.T @ sample.survey.probe)
    assert_equal(sample.survey.magnitudes, (abs(dense.real) + abs(dense.imag)).sum(axis=1))
    dense[0, sample.offsets[1]] = 1
    assert sample.load(dense, *sample.blank()) == 1


def test_loading_overwrites_panels_from_rows_with_different_columns(sample):
    kept = sample.rng.random(sample.dense.shape) < 0.9
    dense, (A, survey) = sample.dense * (kept & kept.T), sample.blank()
    A.upper[:] = 7
    assert sample.load(dense, A, survey) == 0
    x = sample.random(sample.size)
    assert_equal(sample.product(A, x), dense @ x)


def test_adding_elements(sample):
    A, survey = sample.blank()
    for rows, tensor in sample.elements:
        add_elements(A, sample.block_of, rows[None], np.ascontiguousarray(tensor[None]), survey)
    x, expected = sample.random(sample.size), sample.dense - 30 * np.eye(sample.size)
    assert_equal(sample.product(A, x), expected @ x)
    assert_equal(survey.product, expected @ survey.probe)
    assert_equal(survey.transposed, expected.T @ survey.probe)


@pytest.mark.parametrize("transposed", [False, True])
def test_condensation(sample, transposed):
    assert sample.eliminate() != condensation.UNSTABLE
    A, dense = sample.A.transposed(transposed), sample.dense.T if transposed else sample.dense
    cut, scratch = sample.offsets[CELLS], A.scratch.copy()
    x = sample.random(sample.size)
    schur = np.linalg.inv(np.linalg.inv(dense)[cut:, cut:])
    reduced = sample.product(A, x, sample.all[CELLS:])
    assert_equal(reduced[cut:], schur @ x[cut:])
    whole = sample.vector(-reduced)
    condensation.subtract_eliminated(A, CELLS, sample.vector(x), whole, scratch)
    assert_equal(-whole, dense @ x)

    b, solution = sample.vector(dense @ x), sample.vector(x)
    condensation.condense(A, CELLS, b, scratch)
    assert_equal(b[cut:], schur @ x[cut:])
    solution[:cut] = 7
    condensation.expand(A, CELLS, b, solution, scratch)
    assert_equal(solution, x)


def test_a_zero_pivot_stops_the_elimination(sample):
    sample.A.diagonal[0] = 0
    assert sample.eliminate() == condensation.UNSTABLE


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("dtype", [SCALAR, np.float32][: 1 if SCALAR.kind == "c" else 2])
def test_a_sweep_is_multiplicative_schwarz(sample, transposed, dtype):
    groups = [np.sort(sample.rng.choice(BLOCKS, size, replace=False)) for size in (1, 3, 5, 2, 6)]
    lists = Lists(starts_from([len(g) for g in groups]), np.concatenate(groups).astype(np.int32))
    inverses = patches.allocate_inverses(sample.A, lists, dtype)
    patches.invert(sample.A, inverses, sample.survey.magnitudes)
    dense, order = sample.dense.T if transposed else sample.dense, np.int32([3, 0, 4, 1, 2])
    b, expected = sample.random(sample.size), sample.random(sample.size)
    x, t = sample.vector(expected), sample.vector(b - np.tril(dense, -1) @ expected)
    A = sample.A.transposed(transposed)
    patches.sweep(A, sample.symmetric, transposed, inverses, order, x, t)
    for patch in order:
        rows = sample.rows_of(groups[patch])
        expected[rows] += np.linalg.solve(dense[np.ix_(rows, rows)], (b - dense @ expected)[rows])
    assert_equal(x, expected, 1e-6 if dtype == np.float32 else 1e-12)
    assert_equal(t, b - np.tril(dense, -1) @ x)


@pytest.mark.parametrize("node", [1, 2, 3])
@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_prolongation_and_galerkin_product(symmetric, seed, node):
    sample = Sample(symmetric, seed, node)
    size, coarse = sample.size, 9
    dense = sample.rng.random((size, coarse)) * (sample.rng.random((size, coarse)) < 0.3)
    # Runs of two and of four functions that live on the same blocks, as components do.
    dense[:, [1, 4, 5, 6]] = dense[:, [0, 3, 3, 3]] * sample.rng.random((size, 4))
    rows = sparse.csr_array(dense)
    P = Sparse(rows.indptr, rows.indices, rows.data)
    Pt = transpose_rows(P, slice(0, size), coarse)

    def half(A, outer=False):
        made = allocate_half(A, sample.tiling, sample.block_of, P, Pt)
        compute_half(A, sample.block_of, P, Pt, made, size, outer)
        shapes = ((made.W, size), (made.WP, coarse))
        W, WP = (sparse.csr_array(M[::-1], (coarse, width)).toarray() for M, width in shapes)
        x, y, z = sample.random(size), np.zeros(coarse, SCALAR), np.zeros(size, SCALAR)
        restrict(made, 2.0, x, y)
        assert_equal(y, 2 * W @ x)
        prolong(made, -3.0, y, z)
        assert_equal(z, -3 * W.T @ y)
        return W, WP

    (W, WP), (outer, same) = half(sample.A), half(sample.A, outer=True)
    assert_equal(WP + half(sample.A.transposed())[1].T, dense.T @ sample.dense @ dense)
    assert_equal(W, dense.T @ (np.triu(sample.dense) + np.triu(sample.dense, 1)) / 2)
    assert_equal(outer, dense.T @ (sample.dense * (sample.block_of[:, None] < sample.block_of)))
    assert_equal(same, WP)


@pytest.mark.parametrize("node", [1, 2, 3])
@pytest.mark.parametrize(("seed", "largest"), [(0, 10), (1, 10), (2, 4), (3, 1)])
def test_block_triangular_solves(seed, largest, node):
    sample = Sample(True, seed, node, largest)
    # Pivots must be real.
    dense, (A, survey) = sample.dense.real.astype(SCALAR), sample.blank()
    sample.load(dense, A, survey)
    inverses = substitution.allocate_diagonal(A, sample.tiling, 0, BLOCKS)
    assert substitution.invert_diagonal(A, inverses, survey.magnitudes)
    lower = dense * (sample.block_of[:, None] >= sample.block_of)
    load = sample.random(sample.size)
    b, x = sample.vector(load), A.vector()
    for span in ((0, 7), (7, BLOCKS)):
        substitution.forward(A, inverses, *span, b, x)
    assert_equal(lower @ x, load)
    assert_equal(b, (lower + lower.T - dense) @ x)

    b[:] = load
    for span in ((7, BLOCKS), (0, 7)):
        substitution.backward(A, inverses, *span, b, x, True)
    assert_equal(lower.T @ x, load)
    assert_equal(b, dense @ x)
    A.diagonal[-1] *= -1
    assert not substitution.invert_diagonal(A, inverses, survey.magnitudes)
