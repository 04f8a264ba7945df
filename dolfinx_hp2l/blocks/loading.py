"""Copies the values of compressed sparse rows into block storage, and surveys them on the way."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dolfinx_hp2l.blocks.compiled import kernel
from dolfinx_hp2l.blocks.graph import Indices
from dolfinx_hp2l.blocks.matrix import BlockMatrix, Values, panel_column, row_base
from dolfinx_hp2l.blocks.row_plan import Pattern, RowPlan, prefetch_row, span_of
from dolfinx_hp2l.blocks.simd import (
    LANES,
    advanced,
    fma,
    gather,
    load,
    load_first,
    magnitude,
    scatter_subtract,
    splat,
    store,
    totals,
)


class Survey(NamedTuple):
    """What is summed over the entries as they are read, by row of the block matrix.

    Attributes:
        probe: A vector v of real numbers, given.
        product: A v.
        transposed: A' v.
        magnitudes: The sum of the absolute values in each row.
    """

    probe: Values
    product: Values
    transposed: Values
    magnitudes: NDArray[np.float64]


def load_rows(
    A: BlockMatrix,
    block_of: Indices,
    pattern: Pattern,
    plan: RowPlan,
    values: Values,
    survey: Survey,
    first_halved: int | None = None,
) -> int:
    """Put the planned rows into `A`; if `A` is symmetric, their upper triangle.

    Args:
        A: The block matrix. Its diagonal and lower triangle must be zero where there is no entry.
        block_of: The block of each row of `A`.
        pattern: The nonzeros.
        plan: Their plan.
        values: Their values.
        survey: Sums to add to.
        first_halved: Without it the panels are overwritten, as are up to three entries after each.
            With it they are added to, and from this block on entries count half.

    Returns:
        The number of nonzeros for which `A` has no place.
    """
    tile = np.zeros((LANES, (plan.longest + 2 * LANES) & -LANES), dtype=A.upper.dtype)
    places = np.zeros(plan.longest + LANES, dtype=np.int32)
    halved = -1 if first_halved is None else int(first_halved)
    _load_upper(A, pattern, plan, values, survey, halved, tile.ravel(), places)
    if A.symmetric and plan.homeless == 0:
        return 0
    return _load_rest(A, A.symmetric, block_of, pattern, plan, values)


@kernel
def _load_upper(
    A: BlockMatrix,
    pattern: Pattern,
    plan: RowPlan,
    values: Values,
    survey: Survey,
    first_halved: int,
    tile: Values,
    places: Indices,
) -> None:
    stride, sums, sources = len(tile) // LANES, A.scratch, np.intp(0)
    zero, one = splat(tile, 0), splat(tile, 1)
    for run in range(len(plan.runs)):
        block, i = np.intp(plan.runs[run, 0]), np.intp(plan.runs[run, 1])
        first, width = np.intp(A.offsets[np.uint64(block)]), np.intp(A.widths[np.uint64(block)])
        end = i + plan.runs[run, 2]
        start, length = span_of(pattern, first + i)
        prefetch_row(pattern, pattern.columns, first + i)
        k = np.intp(0)
        while k < length:
            places[np.uint64(k)] = pattern.places[np.uint64(pattern.columns[np.uint64(start + k)])]
            k = advanced(k, 1)
        weight = splat(tile, 0.5 if block >= first_halved else 1.0)

        while i < end:
            # Rows beyond the run repeat its first one here, with no weight.
            count, row = min(end - i, LANES), first + i
            row1, row2, row3 = row + (count > 1), row + 2 * (count > 2), row + 3 * (count > 3)
            start0, start1 = span_of(pattern, row)[0], span_of(pattern, row1)[0]
            start2, start3 = span_of(pattern, row2)[0], span_of(pattern, row3)[0]
            v0 = splat(tile, -survey.probe[np.uint64(row)])
            v1 = splat(tile, -survey.probe[np.uint64(row1)] * (count > 1))
            v2 = splat(tile, -survey.probe[np.uint64(row2)] * (count > 2))
            v3 = splat(tile, -survey.probe[np.uint64(row3)] * (count > 3))
            sum0 = sum1 = sum2 = sum3 = size0 = size1 = size2 = size3 = zero
            k = np.intp(0)
            while k < length:
                left = length - k
                a0, a1 = load_first(values, start0 + k, left), load_first(values, start1 + k, left)
                a2, a3 = load_first(values, start2 + k, left), load_first(values, start3 + k, left)
                # Each row of the tile follows a zero, which is the source -1.
                store(tile, 1 + k, a0)
                store(tile, 1 + k + stride, a1)
                store(tile, 1 + k + 2 * stride, a2)
                store(tile, 1 + k + 3 * stride, a3)
                v = gather(survey.probe, places, k)
                sum0, sum1 = fma(a0, v, sum0), fma(a1, v, sum1)
                sum2, sum3 = fma(a2, v, sum2), fma(a3, v, sum3)
                size0, size1 = fma(magnitude(a0), one, size0), fma(magnitude(a1), one, size1)
                size2, size3 = fma(magnitude(a2), one, size2), fma(magnitude(a3), one, size3)
                v = fma(a3, v3, fma(a2, v2, fma(a1, v1, fma(a0, v0, zero))))
                scatter_subtract(survey.transposed, places, k, v)
                k = advanced(k, LANES)
            store(sums, 0, totals(sum0, sum1, sum2, sum3))
            store(sums, LANES, totals(size0, size1, size2, size3))

            lane = np.intp(0)
            while lane < count:
                prefetch_row(pattern, values, row)
                survey.product[np.uint64(row)] += sums[np.uint64(lane)]
                survey.magnitudes[np.uint64(row)] += sums[np.uint64(LANES + lane)].real
                A.diagonal[np.uint64(row)] += tile[1 + lane * stride + plan.sources[sources + i]]
                entries, base, c = tile[1 + lane * stride :], row_base(A, block, i), i + 1
                while c < width:
                    part = gather(entries, plan.sources, sources + c)
                    if first_halved >= 0:
                        part = fma(weight, part, load(A.upper, base + c))
                    store(A.upper, base + c, part)
                    c = advanced(c, LANES)
                lane, i, row = advanced(lane, 1), i + 1, row + 1
        sources += width + LANES


@kernel
def _load_rest(
    A: BlockMatrix,
    symmetric: bool,
    block_of: Indices,
    pattern: Pattern,
    plan: RowPlan,
    values: Values,
) -> int:
    """Load the lower triangle, and count the nonzeros that have no place."""
    strays = 0
    for run in range(len(plan.runs)):
        block, i, count = np.intp(plan.runs[run, 0]), plan.runs[run, 1], plan.runs[run, 2]
        first = np.intp(A.offsets[block] + i)
        start, length = span_of(pattern, first)
        for row in range(first, first + count):
            prefetch_row(pattern, values, row)
        last_other, column = np.intp(-1), 0
        for k in range(length):
            place = pattern.places[pattern.columns[start + k]]
            other = np.intp(block_of[place] if place >= 0 else -1)
            if (other > block and plan.homeless == 0) or (0 <= other <= block and symmetric):
                continue
            if other != last_other or other < 0:
                last_other, column = other, 0 if other == block else -1
                if other >= 0 and other != block:
                    column = panel_column(A, min(block, other), max(block, other))
            for j in range(count):
                value = values[span_of(pattern, first + j)[0] + k]
                if column < 0:
                    strays += value != 0
                elif place < first + j:
                    base = row_base(A, other, np.intp(place - A.offsets[other]))
                    A.lower[base + column + i + j] = value
    return strays
