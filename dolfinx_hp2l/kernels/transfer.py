"""Products with the half W of a Galerkin product, which take a cycle between its levels.

The rows of the components of a vector have the same columns, and are taken together.
"""

import numpy as np

from dolfinx_hp2l.kernels.compiled import inlined, kernel
from dolfinx_hp2l.kernels.galerkin import Half, rows_alike
from dolfinx_hp2l.kernels.matrix import LEAD, Values
from dolfinx_hp2l.kernels.simd import (
    Simd,
    advanced,
    between,
    columns_at_once,
    fma,
    gather_nodes,
    lane_sum,
    load,
    prefetch,
    splat,
    subtract_at_nodes,
)


@inlined
def _rows_from(half: Half, row: int) -> tuple[int, np.intp, np.intp, np.intp]:
    """The rows with the same columns.

    Returns:
        Their number, first entry and length, and how far ahead the columns to fetch are.
    """
    count = rows_alike(half, row)
    start = np.intp(half.W.starts[np.uint64(row)])
    length = half.W.starts[np.uint64(row + 1)] - start
    return count, start, length, count * length if count > 1 else np.intp(LEAD)


@inlined
def _prefetch_step(half: Half, count: int, column: np.intp, value: np.intp) -> np.intp:
    """Start to fetch at these places. Returns that of the value for the next step."""
    prefetch(half.W.columns, column)
    prefetch(half.W.values, value)
    return value + count * columns_at_once(half.tiling.node)


@inlined
def _before_end(half: Half, vector: Simd, left: int) -> Simd:
    return (
        vector
        if columns_at_once(half.tiling.node) == len(half.tiling.node)
        else between(vector, 0, left)
    )


@kernel
def restrict(half: Half, factor: float, x: Values, y: Values) -> None:
    """`y += factor W x`."""
    (starts, columns, values), row = half.W, np.intp(0)
    while row < len(starts) - 1:
        count, k, length, ahead = _rows_from(half, row)
        end, coming = k + length, k + LEAD
        sum0 = sum1 = sum2 = splat(x, 0)
        while k < end:
            coming = _prefetch_step(half, count, k + ahead, coming)
            part = _before_end(half, gather_nodes(half.tiling.node, x, columns, k), end - k)
            sum0 = fma(load(values, k), part, sum0)
            if count > 1:
                sum1 = fma(load(values, k + length), part, sum1)
            if count > 2:
                sum2 = fma(load(values, k + 2 * length), part, sum2)
            k = advanced(k, columns_at_once(half.tiling.node))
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
        end, coming, x0 = k + length, k + LEAD, splat(y, -factor * x[np.uint64(row)])
        x1 = splat(y, -factor * x[np.uint64(row + (count > 1))])
        x2 = splat(y, -factor * x[np.uint64(row + count - 1)])
        while k < end:
            coming = _prefetch_step(half, count, k + ahead, coming)
            part = fma(load(values, k), x0, zero)
            if count > 1:
                part = fma(load(values, k + length), x1, part)
            if count > 2:
                part = fma(load(values, k + 2 * length), x2, part)
            subtract_at_nodes(half.tiling.node, y, columns, k, _before_end(half, part, end - k))
            k = advanced(k, columns_at_once(half.tiling.node))
        row += count
