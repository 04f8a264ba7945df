"""Copies the values of compressed sparse rows into block storage, and surveys them on the way."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dolfinx_hp2l.kernels.compiled import inlined, kernel
from dolfinx_hp2l.kernels.graph import Indices
from dolfinx_hp2l.kernels.matrix import (
    LEAD,
    BlockMatrix,
    Values,
    panel_column,
    prefetch_run,
    row_base,
)
from dolfinx_hp2l.kernels.row_plan import Pattern, RowPlan, prefetch_row, span_of
from dolfinx_hp2l.kernels.simd import (
    LANES,
    advanced,
    aligned_rows,
    entry,
    fma,
    gather,
    load,
    load_first,
    magnitude,
    per_line,
    prefetch,
    scatter_subtract,
    splat,
    store,
    totals,
)

# How many runs ahead of their use their entries are fetched.
_RUNS_AHEAD = 4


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


class _Work(NamedTuple):
    """What the kernel needs beside the matrices.

    Attributes:
        tile: Room for four sparse rows, each after four zeros in which the source -1 lies.
        probe: The probe, by sparse column.
        transposed: The sums for `Survey.transposed`, by sparse column.
        last_columns: The end of the array of columns, followed by a SIMD vector of zeros.
    """

    tile: Values
    probe: Values
    transposed: Values
    last_columns: NDArray[np.integer]


def load_rows(
    A: BlockMatrix,
    block_of: Indices,
    pattern: Pattern,
    plan: RowPlan,
    values: Values,
    survey: Survey,
    adding: bool = False,
) -> int:
    """Put the planned rows into `A`; if `A` is symmetric, their upper triangle.

    Args:
        A: The block matrix. Its diagonal and lower triangle must be zero where there is no entry.
        block_of: The block of each row of `A`.
        pattern: The nonzeros.
        plan: Their plan.
        values: Their values.
        survey: Sums to add to.
        adding: If not, the panels are overwritten, as are up to three entries after each.

    Returns:
        The number of nonzeros for which `A` has no place.
    """
    tile = aligned_rows(LANES, plan.longest + LANES, A.upper.dtype).ravel()
    probe, transposed = np.zeros((2, len(pattern.places)), dtype=A.upper.dtype)
    survey.probe.take(pattern.places, out=probe, mode="clip")
    last_columns = np.pad(pattern.columns[-plan.longest - LANES :], (0, LANES))
    work = _Work(tile, probe, transposed, last_columns)
    _load_upper(A, pattern, plan, values, survey, adding, work)
    if A.symmetric and plan.homeless == 0:
        return 0
    reached = np.column_stack([A.graph_starts[:-1], np.diff(A.offsets)])
    return _load_rest(A, A.symmetric, block_of, pattern, plan, values, reached)


@kernel
def _load_upper(
    A: BlockMatrix,
    pattern: Pattern,
    plan: RowPlan,
    values: Values,
    survey: Survey,
    adding: bool,
    work: _Work,
) -> None:
    tile, sums, sources = work.tile, A.scratch, np.intp(0)
    stride, zero, one = len(tile) // LANES, splat(tile, 0), splat(tile, 1)
    for run in range(len(plan.runs)):
        # The rows of a block usually follow one another.
        later = np.uint64(min(run + _RUNS_AHEAD, len(plan.runs) - 1))
        lowest = np.uint32(plan.runs[later, 3])
        coming = np.intp(pattern.starts[lowest])
        last_coming = np.intp(pattern.starts[np.uint32(lowest + plan.runs[later, 2])])
        prefetch_run(pattern.columns, coming, np.intp(pattern.starts[np.uint32(lowest + 1)]))

        block, i = np.intp(plan.runs[run, 0]), np.intp(plan.runs[run, 1])
        first, width = np.intp(A.offsets[np.uint64(block)]), np.intp(A.widths[np.uint64(block)])
        end = i + plan.runs[run, 2]
        lowest = np.uint32(plan.runs[run, 3])
        columns, start = pattern.columns, np.intp(pattern.starts[lowest])
        length = pattern.starts[np.uint32(lowest + 1)] - start
        # SIMD vectors must not run past the end of PETSc's array.
        if start + length + LANES > len(columns):
            columns, start = (
                work.last_columns,
                start + len(work.last_columns) - LANES - len(columns),
            )

        while i < end:
            # Rows beyond the run repeat its first one here, with no weight.
            count, row = min(end - i, LANES), first + i
            row1, row2, row3 = row + (count > 1), row + 2 * (count > 2), row + 3 * (count > 3)
            start0, start1 = span_of(pattern, row)[0], span_of(pattern, row1)[0]
            start2, start3 = span_of(pattern, row2)[0], span_of(pattern, row3)[0]
            v0 = splat(tile, survey.probe[np.uint64(row)])
            v1 = splat(tile, survey.probe[np.uint64(row1)] * (count > 1))
            v2 = splat(tile, survey.probe[np.uint64(row2)] * (count > 2))
            v3 = splat(tile, survey.probe[np.uint64(row3)] * (count > 3))
            sum0 = sum1 = sum2 = sum3 = size0 = size1 = size2 = size3 = zero
            k = np.intp(0)
            # At low degree most blocks have one row.
            while count == 1 and k < length:
                prefetch(values, coming)
                coming = min(coming + per_line(values), last_coming)
                a0 = load_first(values, start0 + k, length - k)
                store(tile, LANES + k, a0)
                sum0 = fma(a0, gather(work.probe, columns, start + k), sum0)
                size0 = fma(magnitude(a0), one, size0)
                scatter_subtract(work.transposed, columns, start + k, fma(a0, v0, zero))
                k = advanced(k, LANES)
            while k < length:
                prefetch(values, coming)
                left, coming = length - k, min(coming + per_line(values), last_coming)
                a0, a1 = load_first(values, start0 + k, left), load_first(values, start1 + k, left)
                a2, a3 = load_first(values, start2 + k, left), load_first(values, start3 + k, left)
                store(tile, LANES + k, a0)
                store(tile, LANES + k + stride, a1)
                store(tile, LANES + k + 2 * stride, a2)
                store(tile, LANES + k + 3 * stride, a3)
                v = gather(work.probe, columns, start + k)
                sum0, sum1 = fma(a0, v, sum0), fma(a1, v, sum1)
                sum2, sum3 = fma(a2, v, sum2), fma(a3, v, sum3)
                size0, size1 = fma(magnitude(a0), one, size0), fma(magnitude(a1), one, size1)
                size2, size3 = fma(magnitude(a2), one, size2), fma(magnitude(a3), one, size3)
                v = fma(a1, v1, fma(a0, v0, zero))
                scatter_subtract(work.transposed, columns, start + k, fma(a3, v3, fma(a2, v2, v)))
                k = advanced(k, LANES)
            store(sums, 0, totals(sum0, sum1, sum2, sum3))
            store(sums, LANES, totals(size0, size1, size2, size3))

            lane = np.intp(0)
            while lane < count:
                entries = tile[LANES + lane * stride :]
                survey.product[np.uint64(row)] += sums[np.uint64(lane)]
                survey.magnitudes[np.uint64(row)] += sums[np.uint64(LANES + lane)].real
                source = np.intp(plan.sources[np.uint64(sources + i)])
                A.diagonal[np.uint64(row)] += entry(entries, source)
                base, c = row_base(A, block, i), i + 1
                while c < width:
                    prefetch(A.upper, base + c + LEAD)
                    prefetch(values, coming)
                    coming = min(coming + LANES, last_coming)
                    part = gather(entries, plan.sources, sources + c)
                    if adding:
                        part = fma(one, part, load(A.upper, base + c))
                    store(A.upper, base + c, part)
                    c = advanced(c, LANES)
                lane, i, row = advanced(lane, 1), i + 1, row + 1

        prefetch_run(values, coming, last_coming)
        sources += width + LANES
    for column in range(len(pattern.places)):
        if pattern.places[column] >= 0:
            survey.transposed[np.uint32(pattern.places[column])] -= work.transposed[column]


@inlined
def _next_column(A: BlockMatrix, panel: int, block: int, reached: Indices) -> int:
    at = np.uint64(panel)
    k, column, end = np.intp(reached[at, 0]), reached[at, 1], A.graph_starts[np.uint64(panel + 1)]
    while k < end and A.neighbours[np.uint64(k)] < block:
        neighbour = A.neighbours[np.uint64(k)]
        column += A.offsets[np.uint32(neighbour + 1)] - A.offsets[np.uint32(neighbour)]
        k = advanced(k, 1)
    reached[at, 0], reached[at, 1] = k, column
    return column if k < end and A.neighbours[np.uint64(k)] == block else -1


@kernel
def _load_rest(
    A: BlockMatrix,
    symmetric: bool,
    block_of: Indices,
    pattern: Pattern,
    plan: RowPlan,
    values: Values,
    reached: Indices,
) -> int:
    """Load the lower triangle, and count the nonzeros that have no place.

    Blocks come in the order of each panel's neighbours, so `reached` keeps for each panel the last
    neighbour that was looked for, and its column.
    """
    strays = 0
    for run in range(len(plan.runs)):
        block, i, count = np.intp(plan.runs[run, 0]), plan.runs[run, 1], plan.runs[run, 2]
        first = np.intp(A.offsets[block] + i)
        start, length = span_of(pattern, first)
        for row in range(first, first + count):
            prefetch_row(pattern, values, row)
        last_other, column = np.intp(-1), 0
        for k in range(length):
            place = pattern.places[np.uint64(pattern.columns[np.uint64(start + k)])]
            other = np.intp(block_of[np.uint32(place)] if place >= 0 else -1)
            if (other > block and plan.homeless == 0) or (0 <= other <= block and symmetric):
                continue
            if other != last_other or other < 0:
                last_other, column = other, 0 if other == block else -1
                if other > block:
                    column = panel_column(A, block, other)
                elif 0 <= other < block:
                    column = _next_column(A, other, block, reached)
            at = np.uint64(other * (other > 0))
            base, j = (
                row_base(A, np.intp(at), np.intp(place - A.offsets[at])) + column + i,
                np.intp(0),
            )
            while j < count:
                value = values[np.uint64(span_of(pattern, first + j)[0] + k)]
                if column < 0:
                    strays += value != 0
                elif place < first + j:
                    A.lower[np.uint64(base + j)] = value
                j = advanced(j, 1)
    return strays
