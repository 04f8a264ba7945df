"""Static condensation: Gaussian elimination of the leading blocks of a block matrix, in place.

Those blocks must not couple with one another, and the neighbours of each must be a clique. Their
panels become rows of the factors of A = (D + L) D^-1 (D + U), and the panels of the remaining
blocks become the Schur complement.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dolfinx_hp2l.kernels.compiled import inlined, kernel
from dolfinx_hp2l.kernels.graph import Indices
from dolfinx_hp2l.kernels.matrix import (
    LEAD,
    BlockMatrix,
    Values,
    clear_slack,
    row_base,
    subtract_tile,
    tile_product,
)
from dolfinx_hp2l.kernels.pivots import ZERO_PIVOT, is_positive
from dolfinx_hp2l.kernels.simd import (
    LANES,
    Simd,
    advanced,
    aligned_rows,
    between,
    clear,
    entry,
    fma,
    load,
    load_strided,
    prefetch,
    splat,
    store,
    subtract,
)
from dolfinx_hp2l.kernels.tiles import ANY_TILING, add_outer_tile, outer_tile_product

POSITIVE, INDEFINITE, UNSTABLE = 0, 1, 2
# Beyond this growth of the entries a block is too close to singular to be eliminated.
_MAX_GROWTH = 1e4
# The rows of a panel that are changed together.
_ROWS = 2 * LANES


class Updates(NamedTuple):
    """For each remaining block, the eliminated blocks that change its panel.

    Attributes:
        num_eliminated: The number of blocks to eliminate.
        starts: Where the list of each block starts.
        blocks: The eliminated blocks, ascending in each list.
        columns: The column of their panels at which the remaining block starts.
    """

    num_eliminated: int
    starts: Indices
    blocks: Indices
    columns: Indices

    @property
    def nbytes(self) -> int:
        """The memory held."""
        return self.starts.nbytes + self.blocks.nbytes + self.columns.nbytes


def plan_updates(A: BlockMatrix, count: int) -> Updates:
    """Plan the elimination of the first `count` blocks. Values do not shape it."""
    blocks, columns = np.empty((2, A.graph_starts[count]), dtype=np.int32)
    updates = Updates(int(count), np.zeros(len(A.widths) + 2, dtype=np.int32), blocks, columns)
    if count:
        _plan_updates(A, updates)
    return updates


@kernel
def _plan_updates(A: BlockMatrix, updates: Updates) -> None:
    starts = updates.starts
    for k in range(len(updates.blocks)):
        starts[np.uint32(A.neighbours[k] + 2)] += 1
    for block in range(2, len(starts)):
        starts[block] += starts[block - 1]
    for block in range(updates.num_eliminated):
        column = A.offsets[block + 1] - A.offsets[block]
        for k in range(A.graph_starts[block], A.graph_starts[block + 1]):
            other = np.uint32(A.neighbours[np.uint32(k)] + 1)
            place = np.uint32(starts[other])
            updates.blocks[place], updates.columns[place] = block, column
            starts[other] = place + 1
            column += A.offsets[other] - A.offsets[np.uint32(other - 1)]


class _Work(NamedTuple):
    """Room for an elimination.

    Attributes:
        reciprocals: Those of the pivots.
        factors: Two SIMD vectors of multipliers for each pivot of one block.
        changes: Two halves, each with a SIMD vector for what is not wanted and one for each
            column of a panel.
        place_of: For each column of that panel, where its SIMD vector is in `changes`.
    """

    reciprocals: Values
    factors: Values
    changes: Values
    place_of: Indices


def eliminate(A: BlockMatrix, updates: Updates, magnitudes: NDArray[np.float64]) -> int:
    """Eliminate the leading blocks.

    Args:
        A: The matrix.
        updates: The plan.
        magnitudes: The size of the entries of each row, against which pivots are judged.

    Returns:
        `POSITIVE` if all pivots were, `UNSTABLE` if the matrix is now spoilt, else `INDEFINITE`.
    """
    if updates.num_eliminated == 0:
        return POSITIVE
    reciprocals = np.empty(A.offsets[updates.num_eliminated], dtype=A.upper.dtype)
    factors, changes = aligned_rows(2, _ROWS * len(A.scratch), A.upper.dtype)
    work = _Work(reciprocals, factors, changes, np.zeros(len(A.diagonal) + LANES, dtype=np.int32))
    return _eliminate(A, 1 if A.symmetric else 2, updates, magnitudes, work)


@inlined
def _combine_rows(
    panels: Values, at: int, width: int, count: int, factors: Values
) -> tuple[Simd, ...]:
    """Sixteen entries of the sum of a panel's first rows times `factors`, from `at` on."""
    sum0 = sum1 = sum2 = sum3 = splat(panels, 0)
    j = np.intp(0)
    while j < count:
        f = splat(panels, factors[np.uint64(j)])
        sum0 = fma(f, load(panels, at), sum0)
        sum1 = fma(f, load(panels, at + LANES), sum1)
        sum2 = fma(f, load(panels, at + 2 * LANES), sum2)
        sum3 = fma(f, load(panels, at + 3 * LANES), sum3)
        j, at = advanced(j, 1), at + width - j - 2
    return sum0, sum1, sum2, sum3


@inlined
def _factor(
    A: BlockMatrix, sides: int, block: int, magnitudes: NDArray[np.float64], work: _Work
) -> int:
    """Turn a block's panel into rows of the factors."""
    first, width = np.intp(A.offsets[block]), np.intp(A.widths[block])
    outcome, origin = POSITIVE, A.panel_starts[block] - 1
    for i in range(A.offsets[block + 1] - first):
        pivot, target = A.diagonal[np.uint64(first + i)], row_base(A, block, i)
        for side in range(sides if i else 0):
            panels, others = (A.lower, A.upper) if side else (A.upper, A.lower)
            j, base = np.intp(0), origin
            while j < i:
                factor = others[np.uint64(base + i)] * work.reciprocals[np.uint64(first + j)]
                work.factors[np.uint64(j)] = factor
                pivot -= factor * panels[np.uint64(base + i)] * (side == 0)
                j, base = advanced(j, 1), base + width - j - 2
            c = i + 1
            while c < width:
                prefetch(panels, target + c + LEAD)
                prefetch(panels, target + c + LEAD + 2 * LANES)
                for part in _combine_rows(panels, origin + c, width, np.intp(i), work.factors):
                    change = between(part, 0, width - c)
                    store(panels, target + c, subtract(load(panels, target + c), change))
                    c += LANES
        magnitude = magnitudes[np.uint64(first + i)]
        if not ZERO_PIVOT * magnitude < abs(pivot) < _MAX_GROWTH * magnitude:
            return UNSTABLE
        if not is_positive(pivot):
            outcome = INDEFINITE
        A.diagonal[np.uint64(first + i)], work.reciprocals[np.uint64(first + i)] = pivot, 1 / pivot
    return outcome


@inlined
def _add_change(
    A: BlockMatrix, panels: Values, others: Values, block: int, column: int, both: bool, work: _Work
) -> None:
    """Add to `changes` what a factored block takes from four rows at `column`, or `both` fours."""
    at, half = np.uint64(block), len(work.changes) // 2
    zero, one = splat(panels, 0), splat(panels, 1)
    first, width, origin = np.intp(A.offsets[at]), np.intp(A.widths[at]), A.panel_starts[at] - 1
    n, columns = A.offsets[np.uint64(block + 1)] - first, A.column_starts[at]
    j, base = np.intp(0), origin + column
    while j < n:
        reciprocal = splat(panels, work.reciprocals[np.uint64(first + j)])
        store(work.factors, _ROWS * j, fma(load(others, base), reciprocal, zero))
        if both:
            store(
                work.factors, _ROWS * j + LANES, fma(load(others, base + LANES), reciprocal, zero)
            )
        j, base = advanced(j, 1), base + width - j - 2
    c = column & -LANES
    while c < width:
        low0 = low1 = low2 = low3 = high0 = high1 = high2 = high3 = zero
        j, base = np.intp(0), origin + c
        while j < n:
            a0, a1 = splat(panels, entry(panels, base)), splat(panels, entry(panels, base + 1))
            a2, a3 = splat(panels, entry(panels, base + 2)), splat(panels, entry(panels, base + 3))
            f = load(work.factors, _ROWS * j)
            low0, low1 = fma(f, a0, low0), fma(f, a1, low1)
            low2, low3 = fma(f, a2, low2), fma(f, a3, low3)
            if both:
                f = load(work.factors, _ROWS * j + LANES)
                high0, high1 = fma(f, a0, high0), fma(f, a1, high1)
                high2, high3 = fma(f, a2, high2), fma(f, a3, high3)
            j, base = advanced(j, 1), base + width - j - 2
        for low, high in ((low0, high0), (low1, high1), (low2, high2), (low3, high3)):
            place = np.intp(work.place_of[np.uint32(A.columns[np.uint64(columns + c)])])
            store(work.changes, place, fma(one, low, load(work.changes, place)))
            if both:
                store(work.changes, place + half, fma(one, high, load(work.changes, place + half)))
            c += 1


@inlined
def _add_row_change(
    A: BlockMatrix, panels: Values, others: Values, block: int, column: int, work: _Work
) -> None:
    """As `_add_change` for one row, with the lanes along it."""
    at, factors = np.uint64(block), work.factors
    first, width, origin = np.intp(A.offsets[at]), np.intp(A.widths[at]), A.panel_starts[at] - 1
    n, columns = A.offsets[np.uint64(block + 1)] - first, A.column_starts[at]
    j, base = np.intp(0), origin + column
    while j < n:
        factors[np.uint64(j)] = others[np.uint64(base)] * work.reciprocals[np.uint64(first + j)]
        j, base = advanced(j, 1), base + width - j - 2
    # The row goes after the factors, at its own columns.
    c = column
    while c < width:
        for part in _combine_rows(panels, origin + c, width, n, factors):
            store(factors, c, part)
            c += LANES
    c = column
    while c < width:
        place = np.uint32(work.place_of[np.uint32(A.columns[np.uint64(columns + c)])])
        work.changes[place] += factors[np.uint64(c)]
        c = advanced(c, 1)


@kernel
def _eliminate(
    A: BlockMatrix, sides: int, updates: Updates, magnitudes: NDArray[np.float64], work: _Work
) -> int:
    # Each panel is changed once, by all its eliminated neighbours. Those are factored when first
    # needed, so that they are still in the cache.
    outcome, factored, changes = POSITIVE, np.intp(0), work.changes
    half = len(changes) // 2
    for block in range(updates.num_eliminated, len(A.widths) + 1):
        start, end = np.intp(updates.starts[block]), np.intp(updates.starts[block + 1])
        needed = updates.num_eliminated - 1
        if block < len(A.widths):
            needed = updates.blocks[end - 1] if start < end else -1
        while factored <= needed:
            outcome = max(outcome, _factor(A, sides, factored, magnitudes, work))
            factored += 1
        if outcome == UNSTABLE or block == len(A.widths):
            break
        if start == end:
            continue

        first, width = np.intp(A.offsets[block]), np.intp(A.widths[block])
        n, columns = A.offsets[block + 1] - first, A.column_starts[block]
        c = np.intp(0)
        while c < width:
            work.place_of[np.uint32(A.columns[np.uint64(columns + c)])] = LANES * (c + 1)
            c = advanced(c, 1)
        for tile in range(0, n, _ROWS):
            both = n - tile > LANES
            for side in range(sides):
                panels, others = (A.lower, A.upper) if side else (A.upper, A.lower)
                k = start
                while k < end:
                    source, column = updates.blocks[np.uint64(k)], updates.columns[np.uint64(k)]
                    # Two calls let the compiler make two loops.
                    if both:
                        _add_change(A, panels, others, np.intp(source), column + tile, True, work)
                    elif n - tile == 1:
                        _add_row_change(A, panels, others, np.intp(source), column + tile, work)
                    else:
                        _add_change(A, panels, others, np.intp(source), column + tile, False, work)
                    k = advanced(k, 1)
                i = tile
                while i < min(tile + _ROWS, n):
                    lane = LANES + (i - tile if i - tile < LANES else half + i - tile - LANES)
                    base, c = row_base(A, block, i), np.intp(i + 1)
                    change = changes[np.uint64(lane + LANES * i)] * (side == 0)
                    if not abs(change) <= _MAX_GROWTH * magnitudes[np.uint64(first + i)]:
                        return UNSTABLE
                    A.diagonal[np.uint64(first + i)] -= change
                    while c < width:
                        prefetch(panels, base + c + LEAD)
                        part = load_strided(changes, lane + LANES * c)
                        store(panels, base + c, subtract(load(panels, base + c), part))
                        c = advanced(c, LANES)
                    i = advanced(i, 1)
                clear(changes, np.intp(0), LANES * (width + 1))
                clear(changes, half, half + both * LANES * (width + 1))
        for row in range(first, first + n):
            work.place_of[np.uint64(row)] = 0
    return outcome


@kernel
def condense(A: BlockMatrix, count: int, b: Values, scratch: Values) -> None:
    """Forward substitution: leave in `b` the right-hand side of the Schur complement."""
    for block in range(count):
        first = np.intp(A.offsets[np.uint64(block)])
        n = A.offsets[np.uint64(block + 1)] - first
        i, coming = np.intp(0), A.panel_starts[np.uint64(block)] + LEAD
        while i < n:
            x = np.uint64(i)
            scratch[x] = b[np.uint64(first + i)] / A.diagonal[np.uint64(first + i)]
            base, c = row_base(A, block, i), i + 1
            prefetch(A.lower, coming)
            prefetch(A.lower, coming + 2 * LANES)
            coming += n - i
            while c < n:
                b[np.uint64(first + c)] -= A.lower[np.uint64(base + c)] * scratch[x]
                c = advanced(c, 1)
            i = advanced(i, 1)
        i = np.intp(0)
        while i < n:
            tile = (block, i, A.widths[np.uint64(block)])
            coming = add_outer_tile(A, ANY_TILING, tile, scratch, i, -1.0, b, coming, LANES)
            i = advanced(i, LANES)


@kernel
def expand(A: BlockMatrix, count: int, b: Values, x: Values, scratch: Values) -> None:
    """Back substitution: complete `x` on the eliminated blocks, from `b` as `condense` left it."""
    clear_slack(x)
    for block in range(count):
        first = np.intp(A.offsets[np.uint64(block)])
        n = A.offsets[np.uint64(block + 1)] - first
        i, coming = np.intp(0), A.panel_starts[np.uint64(block)] + LEAD
        while i < n:
            tile = (block, i, A.widths[np.uint64(block)])
            product, coming = outer_tile_product(A, ANY_TILING, tile, x, coming, LANES)
            store(scratch, i, subtract(load(b, first + i), product))
            i = advanced(i, LANES)
        i = n - 1
        while i >= 0:
            value, base, c = scratch[np.uint64(i)], row_base(A, block, i), n - 1
            prefetch(A.upper, coming)
            prefetch(A.upper, coming + 2 * LANES)
            coming += n - i
            while c > i:
                value -= A.upper[np.uint64(base + c)] * x[np.uint64(first + c)]
                c = advanced(c, -1)
            x[np.uint64(first + i)] = value / A.diagonal[np.uint64(first + i)]
            i = advanced(i, -1)


@kernel
def subtract_eliminated(A: BlockMatrix, count: int, x: Values, y: Values, scratch: Values) -> None:
    """`y -= (A - S) x`, where A is the matrix before elimination and S its Schur complement."""
    clear_slack(x)
    for block in range(count):
        first = np.intp(A.offsets[block])
        n = A.offsets[block + 1] - first
        for tile in range(0, n, LANES):
            store(scratch, 0, tile_product(A, block, tile, x))
            for i in range(min(LANES, n - tile)):
                y[first + tile + i] -= scratch[i]
                scratch[i] /= A.diagonal[first + tile + i]
            subtract_tile(A, block, tile, scratch, np.intp(0), y)
