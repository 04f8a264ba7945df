"""Dense inverses of the submatrices on patches of blocks, and Gauss-Seidel sweeps over them.

A patch of one block gives the paper's smoother; overlapping patches give multiplicative Schwarz.
An inverse is stored in strips of four rows, padded with zeros to whole SIMD vectors. When the
matrix is symmetric a strip starts at the diagonal, where it holds half of the 4 x 4 tile.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dolfinx_hp2l.kernels.compiled import inlined, kernel
from dolfinx_hp2l.kernels.graph import Indices, Lists, starts_from, sum_over
from dolfinx_hp2l.kernels.inversion import Square, invert_square, square
from dolfinx_hp2l.kernels.matrix import (
    LEAD,
    BlockMatrix,
    Values,
    clear_slack,
    outer_row_product,
    prefetch_ahead,
    subtract_outer_row,
    subtract_tile,
    tile_product,
)
from dolfinx_hp2l.kernels.simd import (
    LANES,
    advanced,
    between,
    clear,
    fma,
    load,
    prefetch,
    splat,
    store,
    subtract,
    totals,
)

# How many blocks ahead of their use panels are fetched.
_VISITS_AHEAD = 24


class Inverses(NamedTuple):
    """The inverses on a family of patches.

    Attributes:
        starts: Where the blocks of each patch start in `blocks`.
        blocks: The blocks of the patches, ascending within each.
        value_starts: Where each inverse starts in `values`.
        values: The inverses, in single or double precision.
        scratch: Room for three vectors on any patch.
    """

    starts: Indices
    blocks: Indices
    value_starts: NDArray[np.int64]
    values: Values
    scratch: Values


def inverse_sizes(A: BlockMatrix, patches: Lists) -> NDArray[np.int64]:
    """The number of scalars in the inverse on each patch."""
    padded = (sum_over(patches, np.diff(A.offsets)).astype(np.int64) + LANES - 1) & -LANES
    return padded * (padded + LANES) // 2 if A.symmetric else padded**2


def allocate_inverses(A: BlockMatrix, patches: Lists, dtype: DTypeLike) -> Inverses:
    """Room for the inverses, for `invert` to fill."""
    starts = starts_from(inverse_sizes(A, patches), np.int64)
    largest = sum_over(patches, np.diff(A.offsets)).max(initial=0)
    return Inverses(
        *patches,
        starts.astype(np.int64, copy=False),
        np.empty(starts[-1], dtype=dtype),
        np.zeros((3, largest + 2 * LANES), dtype=A.upper.dtype),
    )


class Pivots(NamedTuple):
    """What inversion has shown of the patches.

    Attributes:
        positive: Whether all are positive definite.
        resonant: Whether a pivot has lost the sign of its diagonal entry.
        condition: The largest diagonal entry of an inverse times the magnitude of its row, which
            estimates the worst condition number.
    """

    positive: bool
    resonant: bool
    condition: float


def invert(A: BlockMatrix, inverses: Inverses, magnitudes: NDArray[np.float64]) -> Pivots:
    """Invert `A` on every patch. A zero pivot is replaced by the magnitude of its row."""
    largest = inverses.scratch.shape[1]
    places = np.full(len(A.widths), -1, dtype=np.int32)
    M = square(largest, A.upper.dtype)
    transpose = M.entries if A.symmetric else np.zeros_like(M.entries)
    return Pivots(*_invert(A, A.symmetric, inverses, magnitudes, places, M, transpose))


@inlined
def _extract(
    A: BlockMatrix,
    panels: Values,
    block: int,
    last: int,
    places: Indices,
    stride: int,
    rows: Values,
) -> None:
    """Copy the part of a block's panel that lies in the patch, whose `last` block is given."""
    first, width = A.offsets[block], A.widths[block]
    n, row = A.offsets[block + 1] - first, places[block]
    k, other, column = A.graph_starts[block], np.intp(block), 0
    while True:
        size = A.offsets[other + 1] - A.offsets[other]
        if places[other] >= 0:
            base, at = A.panel_starts[block] - 1 + column, row * stride + places[other]
            for i in range(n):
                c = i + 1 if other == block else 0
                while c + LANES <= size:
                    store(rows, at + c, load(panels, base + c))
                    c = advanced(c, LANES)
                for _ in range(LANES - 1):
                    if c < size:
                        rows[np.uint64(at + c)] = panels[np.uint64(base + c)]
                        c += 1
                base += width - i - 2
                at += stride
        column += size
        if other >= last or k == A.graph_starts[block + 1]:
            break
        other = np.intp(A.neighbours[k])
        k += 1
    for i in range(n):
        rows[(row + i) * (stride + 1)] = A.diagonal[first + i]


@kernel
def _invert(
    A: BlockMatrix,
    symmetric: bool,
    inverses: Inverses,
    magnitudes: NDArray[np.float64],
    places: Indices,
    M: Square,
    transpose: Values,
) -> tuple[bool, bool, float]:
    all_positive, any_resonant, condition = True, False, 0.0
    values, entries = inverses.values, M.entries
    for patch in range(len(inverses.starts) - 1):
        blocks = inverses.blocks[inverses.starts[patch] : inverses.starts[patch + 1]]
        n, visit = np.intp(0), inverses.starts[patch] + _VISITS_AHEAD
        for block in blocks:
            places[block] = n
            coming = inverses.blocks[min(visit, len(inverses.blocks) - 1)]
            prefetch_ahead(A, A.upper, np.intp(coming), np.intp(0))
            visit += 1
            for row in range(A.offsets[block], A.offsets[block + 1]):
                M.magnitudes[n] = magnitudes[row]
                n += 1
        padded, last = (n + LANES - 1) & -LANES, np.intp(blocks[-1])
        for side in range(1 if symmetric else 2):
            rows, panels = (transpose, A.lower) if side else (entries, A.upper)
            clear(rows, np.intp(0), padded * padded)
            for block in blocks:
                _extract(A, panels, np.intp(block), last, places, padded, rows)
        for block in blocks:
            places[block] = -1
        for i in range(n):
            j = i & -LANES if symmetric else np.intp(0)
            while j < i:
                entries[np.uint64(i * padded + j)] = transpose[np.uint64(j * padded + i)]
                j = advanced(j, 1)

        positive, resonant = invert_square(M, n, symmetric)
        all_positive, any_resonant = all_positive & positive, any_resonant | resonant
        place = inverses.value_starts[patch]
        for i in range(padded):
            condition = max(condition, abs(entries[np.uint64(i * (padded + 1))]) * M.magnitudes[i])
            c = i & -LANES if symmetric else np.intp(0)
            weight = splat(values, -0.5 if symmetric else -1.0)
            while c < padded:
                store(values, place, fma(weight, load(entries, i * padded + c), splat(values, 0)))
                weight, place, c = splat(values, -1.0), place + LANES, advanced(c, LANES)
    return all_positive, any_resonant, condition


@inlined
def _multiply(
    values: Values,
    place: int,
    lead: int,
    padded: int,
    symmetric: bool,
    r: Values,
    Kr: Values,
    Ktr: Values,
) -> None:
    """The products of the stored part of an inverse, and of its transpose, with `r`."""
    clear(Ktr, np.intp(0), padded)
    i = np.intp(0)
    while i < padded:
        first = i if symmetric else np.intp(0)
        length = padded - first
        r0, r1 = splat(r, r[np.uint32(i)]), splat(r, r[np.uint32(i + 1)])
        r2, r3 = splat(r, r[np.uint32(i + 2)]), splat(r, r[np.uint32(i + 3)])
        sum0 = sum1 = sum2 = sum3 = splat(r, 0)
        c = 0
        while c < length:
            at = first + c
            k0, k1 = load(values, place + c), load(values, place + length + c)
            k2, k3 = load(values, place + 2 * length + c), load(values, place + 3 * length + c)
            prefetch(values, place + lead + LANES * c)
            part = load(r, at)
            sum0, sum1 = fma(k0, part, sum0), fma(k1, part, sum1)
            sum2, sum3 = fma(k2, part, sum2), fma(k3, part, sum3)
            store(Ktr, at, fma(k3, r3, fma(k2, r2, fma(k1, r1, fma(k0, r0, load(Ktr, at))))))
            c = advanced(c, LANES)
        store(Kr, i, totals(sum0, sum1, sum2, sum3))
        place += int(LANES * length)
        i = advanced(i, LANES)


@kernel
def sweep(
    A: BlockMatrix,
    symmetric: bool,
    transposed: bool,
    inverses: Inverses,
    order: Indices,
    x: Values,
    t: Values,
) -> None:
    """Solve on the patches in `order`, one after another, for the residual of `x`.

    `t` holds b - L x throughout, so that the residual t - (D + U) x and the update both read one
    panel. If `transposed`, `A` is the transpose of the matrix that was inverted.
    """
    r, Kr, Ktr = inverses.scratch[0], inverses.scratch[1], inverses.scratch[2]
    clear_slack(x)
    direction = -1 if len(order) > 0 and order[0] > order[-1] else 1
    for patch in order:
        start, end = inverses.starts[np.uint32(patch)], inverses.starts[np.uint32(patch + 1)]
        blocks = inverses.blocks[start:end]
        place, after = (
            inverses.value_starts[np.uint32(patch)],
            inverses.value_starts[np.uint32(patch + 1)],
        )
        visit = start + direction * _VISITS_AHEAD
        n = 0
        for block in blocks:
            first = np.intp(A.offsets[np.uint64(block)])
            i, size = np.intp(0), A.offsets[np.uint64(block + 1)] - first
            coming = np.uint32(
                inverses.blocks[np.uint64(min(max(visit, 0), len(inverses.blocks) - 1))]
            )
            prefetch_ahead(A, A.upper, np.intp(coming), np.intp(0))
            prefetch(A.columns, A.column_starts[coming])
            prefetch(A.columns, A.column_starts[coming] + 16)
            visit += 1
            if size == 1:
                at, width, i = np.uint64(first), A.widths[np.uint64(block)], np.intp(1)
                product = A.diagonal[at] * x[at] + outer_row_product(A, block, width, x)
                r[np.uint64(n)] = t[at] - product
            while i < size:
                store(r, n + i, subtract(load(t, first + i), tile_product(A, np.intp(block), i, x)))
                i = advanced(i, LANES)
            n += size
        store(r, n, splat(r, 0))
        padded = (n + LANES - 1) & -LANES
        lead = direction * (after - place + LEAD)
        _multiply(inverses.values, place, lead, padded, symmetric, r, Kr, Ktr)
        c = 0
        while c < padded:
            step = fma(splat(r, symmetric or not transposed), load(Kr, c), splat(r, 0))
            store(r, c, fma(splat(r, symmetric or transposed), load(Ktr, c), step))
            c = advanced(c, LANES)
        n = 0
        for block in blocks:
            first = np.intp(A.offsets[np.uint64(block)])
            i, size = np.intp(0), A.offsets[np.uint64(block + 1)] - first
            if size == 1:
                x[np.uint64(first)], i = x[np.uint64(first)] + r[np.uint64(n)], np.intp(1)
                subtract_outer_row(A, block, A.widths[np.uint64(block)], r[np.uint64(n)], t)
            while i < size:
                subtract_tile(A, np.intp(block), i, r, n + i, t)
                step = between(load(r, n + i), 0, size - i)
                store(x, first + i, fma(splat(r, 1), step, load(x, first + i)))
                i = advanced(i, LANES)
            n += size


@kernel
def take_over(A: BlockMatrix, blocks: Indices, values: Values, x: Values, t: Values) -> None:
    """Set `x` on `blocks` to `values`, as a sweep elsewhere has, and keep `t` = b - L x."""
    step, k = A.scratch, 0
    for visit in range(len(blocks)):
        coming = np.intp(blocks[min(visit + _VISITS_AHEAD // 4, len(blocks) - 1)])
        prefetch_ahead(A, A.lower, coming, np.intp(0))
        block = np.intp(blocks[visit])
        first = np.intp(A.offsets[block])
        i, size = np.intp(0), A.offsets[block + 1] - first
        while i < size:
            row = np.uint64(first + i)
            step[np.uint64(i)], x[row] = values[k] - x[row], values[k]
            i, k = advanced(i, 1), k + 1
        i = np.intp(0)
        while i < size:
            subtract_tile(A, block, i, step, i, t)
            i = advanced(i, LANES)
