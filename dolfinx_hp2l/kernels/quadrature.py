"""Pointwise factors, and their sums over quadrature points.

*Factors* are arrays by point and cell, then by component and derivative of the test function, then
by those of the trial function. The dofs of element matrices are numbered node by node.
"""

from functools import cache

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dolfinx_hp2l.kernels.compiled import inlined, kernel
from dolfinx_hp2l.kernels.foreign import address, call
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.kernels.simd import LANES, advanced, fma, load, splat, store

_PANEL = 2 * LANES
# Factors that differ from their transposes by this little do so by rounding.
_ROUND_OFF = 1e-14
_UNIT_INTERVAL = np.array([0.0, 0, 0, 1, 0, 0])


def evaluate_factors(function: int, inputs: Values, constants: Values, factors: Values) -> None:
    """Add to `factors` what a pointwise form makes of `inputs`, by entry, point and cell."""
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
    sums = (_weights(len(factors)) @ factors.reshape(len(factors), -1)).reshape(factors.shape[1:])
    sizes, skews = np.abs(sums), np.abs(sums - sums.transpose(0, 3, 4, 1, 2))
    bounds = _ROUND_OFF * np.einsum("kcsdt->kcd", sizes)
    symmetric = (np.einsum("kcsdt->kcd", skews) <= bounds).all(axis=0)
    return sizes.sum(axis=0) != 0, symmetric & symmetric.T


@cache
def _weights(count: int) -> NDArray[np.float64]:
    return np.random.default_rng(0).uniform(1, 2, count)


@kernel
def add_gathered(
    sums: Values,
    sources: NDArray[np.uint32],
    c: int,
    d: int,
    rows: NDArray[np.intp],
    tensors: Values,
) -> None:
    """Add `sums[k][sources]` to the part of `tensors[rows[k]]` between components c and d."""
    n = len(sources)
    components = tensors.shape[1] // n
    for k in range(len(rows)):
        own, tensor = sums[k], tensors[rows[k]]
        for i in range(n):
            row, at = tensor[i * components + c], sources[i]
            j, column = np.intp(0), np.intp(d)
            while j < n:
                row[np.uint64(column)] += own[at[np.uint64(j)]]
                j, column = advanced(j, 1), column + components


class DenseProducts:
    """Element matrices as the products B' (D B) of a table of the basis with the factors."""

    def __init__(self, table: NDArray[np.float64], dtype: DTypeLike) -> None:
        """`table` is by derivative, point and function."""
        padded = np.pad(table.swapaxes(0, 1), [(0, 0), (0, 0), (0, -table.shape[2] % _PANEL)])
        tiles = padded.reshape(table.shape[0] * table.shape[1], -1, LANES).swapaxes(0, 1)
        self._basis = np.ascontiguousarray(tiles, dtype).reshape(len(tiles), -1)

    def add(self, factors: Values, rows: NDArray[np.intp], tensors: Values) -> None:
        """Add the element matrix of `factors[:, k]` to `tensors[rows[k]]`."""
        basis, (used, symmetric) = self._basis, survey_factors(factors)
        panel, tile = (np.empty(n, basis.dtype) for n in (2 * basis.shape[1], LANES * _PANEL))
        _add_products(basis, factors, used.any(axis=(1, 3)), symmetric, rows, tensors, panel, tile)


@inlined
def _fill_panel(
    left: Values, right: Values, D: Values, cell: int, c: int, d: int, panel: Values
) -> None:
    """D B for the trial functions of two vectors."""
    count = D.shape[3]
    for q in range(len(D)):
        for s in range(count):
            first = second = splat(panel, 0)
            t = np.intp(0)
            while t < count:
                factor = splat(panel, D[q, cell, c, s, d, np.uint64(t)])
                first = fma(factor, load(left, (q * count + t) * LANES), first)
                second = fma(factor, load(right, (q * count + t) * LANES), second)
                t = advanced(t, 1)
            store(panel, (q * count + s) * _PANEL, first)
            store(panel, (q * count + s) * _PANEL + LANES, second)


@inlined
def _fill_tile(tests: Values, panel: Values, tile: Values) -> None:
    """The product of a vector of test functions with a panel."""
    a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(panel, 0)
    k = np.intp(0)
    while k < len(tests):
        a, b = load(panel, 2 * k), load(panel, 2 * k + LANES)
        test = splat(panel, tests[np.uint64(k)])
        a0, b0 = fma(test, a, a0), fma(test, b, b0)
        test = splat(panel, tests[np.uint64(k + 1)])
        a1, b1 = fma(test, a, a1), fma(test, b, b1)
        test = splat(panel, tests[np.uint64(k + 2)])
        a2, b2 = fma(test, a, a2), fma(test, b, b2)
        test = splat(panel, tests[np.uint64(k + 3)])
        a3, b3 = fma(test, a, a3), fma(test, b, b3)
        k = advanced(k, LANES)
    sums = (a0, b0, a1, b1, a2, b2, a3, b3)
    for index in range(len(sums)):
        store(tile, index * LANES, sums[index])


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
    components = len(used)
    n = tensors.shape[1] // components
    for cell in range(len(rows)):
        tensor = tensors[rows[cell]]
        for c in range(components):
            for d in range(components):
                mirrored = symmetric[c, d]
                if not used[c, d] or (mirrored and c > d):
                    continue
                half = mirrored and c == d
                for column in range(0, n, _PANEL):
                    first = column // LANES
                    _fill_panel(basis[first], basis[first + 1], factors, cell, c, d, panel)
                    end = min(column + _PANEL, n)
                    for row in range(0, end if half else n, LANES):
                        _fill_tile(basis[row // LANES], panel, tile)
                        for i in range(row, min(row + LANES, n)):
                            j = max(i, column) if half else column
                            own = np.uint64(i * components + c)
                            while j < end:
                                value = tile[np.uint64((i - row) * _PANEL + j - column)]
                                other = np.uint64(j * components + d)
                                tensor[own, other] += value
                                if mirrored and own != other:
                                    tensor[other, own] += value
                                j = advanced(j, 1)
