"""Products with the half W of a Galerkin product, which take a cycle between its levels.

The rows of the components of a vector have the same columns, and are taken together.
"""

import numpy as np

from dolfinx_hp2l.kernels.compiled import inlined, kernel
from dolfinx_hp2l.kernels.galerkin import Half
from dolfinx_hp2l.kernels.matrix import LEAD, Values
from dolfinx_hp2l.kernels.simd import (
    LANES,
    Simd,
    advanced,
    between,
    fma,
    gather,
    lane_sum,
    load,
    prefetch,
    scatter_subtract,
    splat,
)


@inlined
def _rows_from(half: Half, row: int) -> tuple[int, np.intp, np.intp, np.intp]:
    """Up to three rows with the same columns.

    Returns:
        Their number, first entry and length, and how far ahead the columns to fetch are.
    """
    second = half.repeats[np.uint64(row + 1)]
    count = 1 + second + (second & half.repeats[np.uint64(row + 2)])
    start = np.intp(half.W.starts[np.uint64(row)])
    length = half.W.starts[np.uint64(row + 1)] - start
    return count, start, length, count * length if count > 1 else np.intp(LEAD)


@inlined
def _entries(values: Values, at: int) -> Simd:
    prefetch(values, at + LEAD)
    return load(values, at)


@kernel
def restrict(half: Half, factor: float, x: Values, y: Values) -> None:
    """`y += factor W x`."""
    (starts, columns, values), row = half.W, np.intp(0)
    while row < len(starts) - 1:
        count, k, length, ahead = _rows_from(half, row)
        end = k + length
        sum0 = sum1 = sum2 = splat(x, 0)
        while k < end:
            prefetch(columns, k + ahead)
            part = between(gather(x, columns, k), 0, end - k)
            sum0 = fma(_entries(values, k), part, sum0)
            if count > 1:
                sum1 = fma(_entries(values, k + length), part, sum1)
            if count > 2:
                sum2 = fma(_entries(values, k + 2 * length), part, sum2)
            k = advanced(k, LANES)
        y[np.uint64(row)] += factor * lane_sum(sum0)
        if count > 1:
            y[np.uint64(row + 1)] += factor * lane_sum(sum1)
        if count > 2:
            y[np.uint64(row + 2)] += factor * lane_sum(sum2)
        row += count


@kernel
def prolong(half: Half, factor: float, x: Values, y: Values) -> None:
    """`y += factor W' x`."""
    (starts, columns, values), row, zero = half.W, np.intp(0), splat(y, 0)
    while row < len(starts) - 1:
        count, k, length, ahead = _rows_from(half, row)
        end, x0 = k + length, splat(y, -factor * x[np.uint64(row)])
        x1 = splat(y, -factor * x[np.uint64(row + (count > 1))])
        x2 = splat(y, -factor * x[np.uint64(row + count - 1)])
        while k < end:
            prefetch(columns, k + ahead)
            part = fma(_entries(values, k), x0, zero)
            if count > 1:
                part = fma(_entries(values, k + length), x1, part)
            if count > 2:
                part = fma(_entries(values, k + 2 * length), x2, part)
            scatter_subtract(y, columns, k, between(part, 0, end - k))
            k = advanced(k, LANES)
        row += count
