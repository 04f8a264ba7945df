"""Triangular solves with the panels of a multifrontal factorisation.

They take four columns at a time, which keeps as many streams from memory going. The panels and `x`
need slack, and `w` has room for any front and two SIMD vectors.
"""

import numpy as np

from dolfinx_hp2l.kernels.compiled import inlined, kernel
from dolfinx_hp2l.kernels.fronts import Fronts, Share
from dolfinx_hp2l.kernels.graph import Indices, list_span
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.kernels.narrow_panels import four_columns
from dolfinx_hp2l.kernels.simd import (
    LANES,
    advanced,
    clear,
    entry,
    fma,
    load,
    prefetch,
    splat,
    store,
    subtract,
    totals,
)
from dolfinx_hp2l.kernels.unions import Four

# At least so many entries ahead of their use the panels are fetched.
_LEAD = 1024


@inlined
def _group(
    panels: Values, start: int, height: int, j: int, count: int
) -> tuple[Four, Four, tuple[complex, ...]]:
    """For `count` pivots of a panel from j: their columns, rows and reciprocals, or zeros."""
    columns, rows = four_columns(start + j * height, height, count), four_columns(j, 1, count)
    reciprocals = (
        1 / entry(panels, columns[0] + rows[0]),
        (count > 1) / entry(panels, columns[1] + rows[1]),
        (count > 2) / entry(panels, columns[2] + rows[2]),
        (count > 3) / entry(panels, columns[3] + rows[3]),
    )
    return columns, rows, reciprocals


@inlined
def _prefetch_columns(panels: Values, columns: Four, at: int) -> None:
    for column in columns:
        prefetch(panels, column + at)


@inlined
def _swap(w: Values, swaps: Indices, first: int, i: int) -> None:
    other = swaps[first + i] - 1
    w[i], w[other] = w[other], w[i]


@kernel
def forward(
    fronts: Fronts,
    share: Share,
    order: Indices,
    panels: Values,
    swaps: Indices,
    x: Values,
    w: Values,
) -> None:
    """Solve with a factor on the fronts in `order`, after the `swaps` if there are any."""
    for front in order:
        first, (k, end) = np.intp(fronts.firsts[front]), list_span(fronts.boundaries, front)
        pivots = fronts.firsts[front + 1] - first
        height, i, j = pivots + end - k, np.intp(0), np.intp(0)
        while i < pivots:
            store(w, i, load(x, first + i))
            i = advanced(i, LANES)
        clear(w, pivots, height)
        for pivot in range(pivots if len(swaps) else 0):
            _swap(w, swaps, first, pivot)
        lead = max(_LEAD, LANES * height)
        while j < pivots:
            count = min(pivots - j, LANES)
            columns, rows, reciprocals = _group(panels, share.panel_starts[front], height, j, count)
            (c0, c1, c2, c3), (_, j1, j2, j3), (r0, r1, r2, r3) = columns, rows, reciprocals
            x0 = entry(w, j) * r0
            x1 = (entry(w, j1) - entry(panels, c0 + j1) * x0) * r1
            x2 = (entry(w, j2) - entry(panels, c0 + j2) * x0 - entry(panels, c1 + j2) * x1) * r2
            x3 = entry(w, j3) - entry(panels, c0 + j3) * x0 - entry(panels, c1 + j3) * x1
            x3 = (x3 - entry(panels, c2 + j3) * x2) * r3
            for row, value in ((j3, x3), (j2, x2), (j1, x1), (j, x0)):
                x[np.uint64(first + row)] = value
            f0, f1, f2, f3 = splat(w, -x0), splat(w, -x1), splat(w, -x2), splat(w, -x3)
            i = j = j + count
            while i < height:
                _prefetch_columns(panels, columns, i + lead)
                part = fma(load(panels, c1 + i), f1, fma(load(panels, c0 + i), f0, load(w, i)))
                store(w, i, fma(load(panels, c3 + i), f3, fma(load(panels, c2 + i), f2, part)))
                i = advanced(i, LANES)
        while k < end:
            x[np.uint32(fronts.boundaries.items[np.uint64(k)])] += entry(w, height - end + k)
            k = advanced(k, 1)


@kernel
def multiply_by_middle(middle: Values, x: Values) -> None:
    """Multiply by the tridiagonal inverse of D."""
    carried = x.dtype.type(0)
    for i in range(len(x)):
        value, beside = x[i], middle[2 * i + 1]
        x[i] = middle[2 * i] * value + beside * entry(x, i + 1) + carried
        carried = beside * value


@kernel
def backward(
    fronts: Fronts,
    share: Share,
    order: Indices,
    panels: Values,
    swaps: Indices,
    x: Values,
    w: Values,
) -> None:
    """The transpose of `forward`."""
    zero = splat(w, 0)
    for index in range(len(order) - 1, -1, -1):
        front = order[index]
        first, (k, end) = np.intp(fronts.firsts[front]), list_span(fronts.boundaries, front)
        pivots = fronts.firsts[front + 1] - first
        height, j = pivots + end - k, (pivots - 1) & -LANES
        while k < end:
            w[np.uint64(height - end + k)] = x[np.uint32(fronts.boundaries.items[np.uint64(k)])]
            k = advanced(k, 1)
        store(w, height, zero)
        lead = max(_LEAD, LANES * height)
        while j >= 0:
            count = min(pivots - j, LANES)
            columns, rows, reciprocals = _group(panels, share.panel_starts[front], height, j, count)
            (c0, c1, c2, c3), (_, j1, j2, j3), (r0, r1, r2, r3) = columns, rows, reciprocals
            sum0 = sum1 = sum2 = sum3 = zero
            # From the bottom up, so that the rows just solved are needed last.
            i = j + count + ((height - j - count - 1) & -LANES)
            while i >= j + count:
                _prefetch_columns(panels, columns, i - lead)
                part = load(w, i)
                sum0 = fma(load(panels, c0 + i), part, sum0)
                sum1 = fma(load(panels, c1 + i), part, sum1)
                sum2 = fma(load(panels, c2 + i), part, sum2)
                sum3 = fma(load(panels, c3 + i), part, sum3)
                i = advanced(i, -LANES)
            at = len(w) - LANES
            store(w, at, subtract(load(x, first + j), totals(sum0, sum1, sum2, sum3)))
            x3 = entry(w, at + 3) * r3
            x2 = (entry(w, at + 2) - entry(panels, c2 + j3) * x3) * r2
            x1 = (entry(w, at + 1) - entry(panels, c1 + j3) * x3 - entry(panels, c1 + j2) * x2) * r1
            x0 = entry(w, at) - entry(panels, c0 + j3) * x3 - entry(panels, c0 + j2) * x2
            x0 = (x0 - entry(panels, c0 + j1) * x1) * r0
            for row, value in ((j3, x3), (j2, x2), (j1, x1), (j, x0)):
                w[np.uint64(row)] = x[np.uint64(first + row)] = value
            j -= LANES
        for i in range(pivots - 1 if len(swaps) else -1, -1, -1):
            _swap(x[first:], swaps, first, i)
