"""Element matrices as the dense products B' (D B) of a basis table with pointwise factors."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dolfinx_hp2l.kernels.compiled import inlined, kernel
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.kernels.simd import LANES, advanced, fma, load, splat, store

_PANEL = 2 * LANES
# Factors that differ from their transposes by this little do so by rounding.
_ROUND_OFF = 1e-15


def tiled_basis(table: NDArray[np.float64], dtype: DTypeLike) -> Values:
    """`table[point, slot, function]` with the functions in packs, each contiguous in memory."""
    padded = np.pad(table, [(0, 0), (0, 0), (0, -table.shape[2] % _PANEL)])
    tiles = padded.reshape(table.shape[0] * table.shape[1], -1, LANES).swapaxes(0, 1)
    return np.ascontiguousarray(tiles, dtype).reshape(len(tiles), -1)


def add_products(
    basis: Values, weights: NDArray[np.float64], factors: Values, rows: Any, tensors: Values
) -> None:
    """Add the element matrix of `factors[k]` to `tensors[rows[k]]`.

    Args:
        basis: From `tiled_basis`. A *slot* is the value of a function or one derivative.
        weights: The quadrature weights.
        factors: By cell and point, then component and slot of the test function, then those of
            the trial function.
        rows: Where the matrices go.
        tensors: Matrices whose dofs are numbered node by node.
    """
    panel, tile = np.empty(2 * basis.shape[1], basis.dtype), np.empty(LANES * _PANEL, basis.dtype)
    _add_products(basis, weights, factors, rows.astype(np.intp, copy=False), tensors, panel, tile)


@inlined
def _sizes(D: Values, c: int, d: int) -> tuple[float, float]:
    """The size of the factors between two components, and that of their unsymmetric part."""
    size = skew = 0.0
    for q in range(len(D)):
        for s in range(D.shape[2]):
            for t in range(D.shape[2]):
                value = D[q, c, s, d, t]
                difference = value - D[q, d, t, c, s]
                size += abs(value.real) + abs(value.imag)
                skew += abs(difference.real) + abs(difference.imag)
    return size, skew


@inlined
def _fill_panel(
    left: Values, right: Values, weights: Values, D: Values, c: int, d: int, panel: Values
) -> None:
    """D B for the trial functions of two packs."""
    slots = D.shape[2]
    for q in range(len(D)):
        for s in range(slots):
            first = second = splat(panel, 0)
            t = np.intp(0)
            while t < slots:
                factor = splat(panel, weights[q] * D[q, c, s, d, np.uint64(t)])
                first = fma(factor, load(left, (q * slots + t) * LANES), first)
                second = fma(factor, load(right, (q * slots + t) * LANES), second)
                t = advanced(t, 1)
            store(panel, (q * slots + s) * _PANEL, first)
            store(panel, (q * slots + s) * _PANEL + LANES, second)


@inlined
def _fill_tile(tests: Values, panel: Values, tile: Values) -> None:
    """The product of a pack of test functions with a panel."""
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
    weights: NDArray[np.float64],
    factors: Values,
    rows: NDArray[np.intp],
    tensors: Values,
    panel: Values,
    tile: Values,
) -> None:
    components = factors.shape[2]
    n = tensors.shape[1] // components
    for cell in range(len(rows)):
        D, tensor = factors[cell], tensors[rows[cell]]
        for pair in range(components * components):
            c, d = divmod(pair, components)
            size, skew = _sizes(D, min(c, d), max(c, d))
            symmetric = skew <= _ROUND_OFF * size
            if symmetric and (c > d or size == 0):
                continue
            half = symmetric and c == d
            for column in range(0, n, _PANEL):
                pack = column // LANES
                _fill_panel(basis[pack], basis[pack + 1], weights, D, c, d, panel)
                end = min(column + _PANEL, n)
                for row in range(0, end if half else n, LANES):
                    _fill_tile(basis[row // LANES], panel, tile)
                    for i in range(row, min(row + LANES, n)):
                        j, own = max(i, column) if half else column, np.uint64(i * components + c)
                        while j < end:
                            value = tile[np.uint64((i - row) * _PANEL + j - column)]
                            other = np.uint64(j * components + d)
                            tensor[own, other] += value
                            if symmetric and own != other:
                                tensor[other, own] += value
                            j = advanced(j, 1)
