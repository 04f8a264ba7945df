"""Pointwise factors, and their sums over quadrature points.

*Factors* are arrays by cell and point, then by component and derivative of the test function, then
by those of the trial function. The dofs of element matrices are numbered node by node.
"""

from functools import cache

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dolfinx_hp2l.kernels.compiled import inlined, kernel
from dolfinx_hp2l.kernels.foreign import address, call
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.kernels.simd import LANES, advanced, aligned_rows, fma, load, splat, store

# A panel is as many numbers as two SIMD vectors hold.
PANEL = 2 * LANES
# Factors that differ from their transposes by this little do so by rounding.
_ROUND_OFF = 1e-14
_UNIT_INTERVAL = np.array([0.0, 0, 0, 1, 0, 0])


def evaluate_factors(function: int, inputs: Values, constants: Values, factors: Values) -> None:
    """Add to `factors` what a pointwise form makes of `inputs`, by entry, cell and point."""
    inputs = inputs.reshape(len(inputs), -1)
    at_point = np.empty(len(inputs), dtype=inputs.dtype)
    _evaluate(function, inputs, constants, _UNIT_INTERVAL, at_point, factors.reshape(-1))


@kernel
def _evaluate(
    function: int, inputs: Values, constants: Values, x: Values, at_point: Values, factors: Values
) -> None:
    size = len(factors) // inputs.shape[1]
    fixed = (address(constants, 0), address(at_point, 0), address(x, 0), 0, 0, 0)
    for point in range(inputs.shape[1]):
        for i in range(len(at_point)):
            at_point[i] = inputs[i, point]
        call(function, (address(factors, point * size), *fixed))


def survey_factors(factors: Values) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Which factors are not all zero, and between which components they are symmetric."""
    # A sum over each cell's points, with weights that have no structure, speaks for all of them.
    cells, points, *shape = factors.shape
    sums = (_weights(points) @ factors.reshape(cells, points, -1)).reshape(cells, *shape)
    sizes, skews = np.abs(sums), np.abs(sums - sums.transpose(0, 3, 4, 1, 2))
    bounds = _ROUND_OFF * np.einsum("kcsdt->kcd", sizes)
    symmetric = (np.einsum("kcsdt->kcd", skews) <= bounds).all(axis=0)
    return sizes.sum(axis=0) != 0, symmetric & symmetric.T


@cache
def _weights(count: int) -> NDArray[np.float64]:
    return np.random.default_rng(0).uniform(1, 2, count)


@inlined
def panel_product(
    A: Values,
    left: tuple[int, int, int, int, int],
    B: Values,
    right: tuple[int, int],
    C: Values,
    result: tuple[int, int],
) -> None:
    """C = A B in flat arrays, where each row of B and C is one panel.

    `left` holds the offset of A, its strides between rows and between columns, and its numbers of
    rows and columns. `right` and `result` hold an offset and the stride between rows.
    """
    start, row_step, column_step, rows, columns = left
    row = np.intp(0)
    while row < rows:
        # Rows beyond the last repeat it.
        row1 = row + (row + 1 < rows)
        row2 = row1 + (row + 2 < rows)
        row3 = row2 + (row + 3 < rows)
        A0, A1 = A[start + row * row_step :], A[start + row1 * row_step :]
        A2, A3 = A[start + row2 * row_step :], A[start + row3 * row_step :]
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(B, 0)
        k, at = np.intp(0), np.intp(right[0])
        while k < columns * column_step:
            a, b = load(B, at), load(B, at + LANES)
            factor = splat(B, A0[np.uint64(k)])
            a0, b0 = fma(factor, a, a0), fma(factor, b, b0)
            factor = splat(B, A1[np.uint64(k)])
            a1, b1 = fma(factor, a, a1), fma(factor, b, b1)
            factor = splat(B, A2[np.uint64(k)])
            a2, b2 = fma(factor, a, a2), fma(factor, b, b2)
            factor = splat(B, A3[np.uint64(k)])
            a3, b3 = fma(factor, a, a3), fma(factor, b, b3)
            k, at = advanced(k, column_step), at + right[1]
        _store_row(C, result[0] + row * result[1], a0, b0)
        _store_row(C, result[0] + row1 * result[1], a1, b1)
        _store_row(C, result[0] + row2 * result[1], a2, b2)
        _store_row(C, result[0] + row3 * result[1], a3, b3)
        row = advanced(row, 4)


@inlined
def _store_row(C: Values, at: int, first: object, second: object) -> None:
    store(C, at, first)
    store(C, at + LANES, second)


class DenseProducts:
    """Element matrices as the products B' (D B) of a table of the basis with the factors."""

    def __init__(self, table: NDArray[np.float64], dtype: DTypeLike) -> None:
        """`table` is by derivative, point and function."""
        padded = np.pad(table.swapaxes(0, 1), [(0, 0), (0, 0), (0, -table.shape[2] % PANEL)])
        panels = padded.reshape(table.shape[0] * table.shape[1], -1, PANEL).swapaxes(0, 1)
        self._basis = np.ascontiguousarray(panels, dtype).reshape(len(panels), -1)

    def add(self, factors: Values, rows: NDArray[np.intp], tensors: Values) -> None:
        """Add the element matrix of `factors[k]` to `tensors[rows[k]]`."""
        basis, (used, symmetric) = self._basis, survey_factors(factors)
        panel, tile = (aligned_rows(1, n, basis.dtype)[0] for n in (basis.shape[1], PANEL**2))
        _add_products(basis, factors, used.any(axis=(1, 3)), symmetric, rows, tensors, panel, tile)


@inlined
def _fill_panel(trials: Values, D: Values, c: int, d: int, panel: Values) -> None:
    """D B for a panel of trial functions."""
    count = D.shape[2]
    for q in range(len(D)):
        for s in range(count):
            first = second = splat(panel, 0)
            t = np.intp(0)
            while t < count:
                factor, at = splat(panel, D[q, c, s, d, np.uint64(t)]), (q * count + t) * PANEL
                first = fma(factor, load(trials, at), first)
                second = fma(factor, load(trials, at + LANES), second)
                t = advanced(t, 1)
            _store_row(panel, (q * count + s) * PANEL, first, second)


@kernel
def _add_products(
    basis: Values,
    factors: Values,
    used: NDArray[np.bool_],
    symmetric: NDArray[np.bool_],
    rows: NDArray[np.intp],
    tensors: Values,
    panel: Values,
    tile: Values,
) -> None:
    components, terms = len(used), basis.shape[1] // PANEL
    n = tensors.shape[1] // components
    for cell in range(len(rows)):
        tensor = tensors[rows[cell]]
        for pair in range(components * components):
            c, d = divmod(pair, components)
            mirrored = symmetric[c, d]
            if not used[c, d] or (mirrored and c > d):
                continue
            half = mirrored and c == d
            for column in range(0, n, PANEL):
                _fill_panel(basis[column // PANEL], factors[cell], c, d, panel)
                end = min(column + PANEL, n)
                for row in range(0, end if half else n, PANEL):
                    count = min(PANEL, n - row)
                    tests = (0, 1, PANEL, count, terms)
                    panel_product(basis[row // PANEL], tests, panel, (0, PANEL), tile, (0, PANEL))
                    for i in range(row, row + count):
                        j, own = max(i, column) if half else column, np.uint64(i * components + c)
                        while j < end:
                            value = tile[np.uint64((i - row) * PANEL + j - column)]
                            other = np.uint64(j * components + d)
                            tensor[own, other] += value
                            if mirrored and own != other:
                                tensor[other, own] += value
                            j = advanced(j, 1)
