"""Block triangular solves with a matrix L + D + U, where D has its diagonal blocks.

Each reads the matrix once, in the order of its storage. Unlike elsewhere, L and U leave out the
whole of the diagonal blocks.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dolfinx_hp2l.kernels.compiled import inlined, kernel
from dolfinx_hp2l.kernels.graph import Indices, starts_from
from dolfinx_hp2l.kernels.inversion import Square, invert_square, square
from dolfinx_hp2l.kernels.matrix import (
    LEAD,
    BlockMatrix,
    Values,
    add_outer_tile,
    clear_slack,
    outer_row_product,
    outer_tile_product,
    row_base,
    subtract_outer_row,
)
from dolfinx_hp2l.kernels.pivots import ZERO_PIVOT, is_positive
from dolfinx_hp2l.kernels.simd import (
    LANES,
    advanced,
    clear,
    entry,
    fma,
    gather,
    lane_sum,
    load,
    prefetch,
    scatter_subtract,
    splat,
    store,
    store_first,
    subtract,
)

# How many entries ahead of their use columns and inverses are fetched.
_SHORT_LEAD, _ROW_LEAD = 1024, 512
# How many blocks ahead of their inversion they are fetched.
_BLOCKS_AHEAD = 4


class DiagonalInverses(NamedTuple):
    """The inverses of the diagonal blocks in a range, by columns padded to whole SIMD vectors.

    Attributes:
        first: The first block.
        widths: For each block, the column from which its panel has only zeros.
        starts: Where each inverse starts in `values`.
        values: The inverses.
        scratch: Room for a vector on any block.
    """

    first: int
    widths: Indices
    starts: NDArray[np.int64]
    values: Values
    scratch: Values


def allocate_diagonal(A: BlockMatrix, first: int, end: int) -> DiagonalInverses:
    """Room for the inverses of the blocks from `first` to `end`, for `invert_diagonal` to fill."""
    sizes = np.diff(A.offsets[first : end + 1])
    starts = starts_from(np.where(sizes == 1, 1, sizes * ((sizes + LANES - 1) & -LANES)), np.int64)
    scratch = np.zeros(sizes.max(initial=0) + LANES, dtype=A.upper.dtype)
    widths = A.widths[first:end].copy()
    return DiagonalInverses(
        int(first), widths, starts, np.empty(starts[-1], A.upper.dtype), scratch
    )


def invert_diagonal(
    A: BlockMatrix, inverses: DiagonalInverses, magnitudes: NDArray[np.float64]
) -> bool:
    """Invert the diagonal blocks, and return whether all their pivots were positive."""
    return _invert_diagonal(A, inverses, magnitudes, square(len(inverses.scratch), A.upper.dtype))


@kernel
def _invert_diagonal(
    A: BlockMatrix, inverses: DiagonalInverses, magnitudes: NDArray[np.float64], M: Square
) -> bool:
    positive, values = True, inverses.values
    for k in range(len(inverses.starts) - 1):
        block, origin = inverses.first + k, inverses.starts[k]
        first = np.intp(A.offsets[block])
        n, pivot = A.offsets[block + 1] - first, A.diagonal[np.uint64(first)]
        if n == 1:
            magnitude = magnitudes[np.uint64(first)]
            pivot = pivot if abs(pivot) > ZERO_PIVOT * magnitude else magnitude
            positive, values[np.uint64(origin)] = positive & is_positive(pivot), 1 / pivot
            continue
        height = (n + LANES - 1) & -LANES
        later = min(block + _BLOCKS_AHEAD, len(A.widths) - 1)
        for i in range(A.offsets[later + 1] - A.offsets[later]):
            prefetch(A.upper, row_base(A, later, i) + i + 1)
        # The rows of the transpose's inverse are the columns that are wanted.
        clear(M.entries, np.intp(0), height * height)
        for i in range(n):
            base, j = row_base(A, block, i), np.intp(i + 1)
            M.entries[np.uint64(i * height + i)] = A.diagonal[np.uint64(first + i)]
            M.magnitudes[i] = magnitudes[np.uint64(first + i)]
            while j < n:
                M.entries[np.uint64(i * height + j)] = A.lower[np.uint64(base + j)]
                M.entries[np.uint64(j * height + i)] = A.upper[np.uint64(base + j)]
                j = advanced(j, 1)
        positive &= invert_square(M, n, False)[0]
        j = np.intp(0)
        while j < n * height:
            store(values, origin + j, subtract(splat(values, 0), load(M.entries, j)))
            j = advanced(j, LANES)
    return positive


@inlined
def _solve_block(
    inverses: DiagonalInverses, block: int, n: int, b: Values, at: int, x: Values, first: int
) -> None:
    """`x[first:] = ` the inverse of a block of `n` rows times `b[at:]`."""
    M, origin = inverses.values, inverses.starts[np.uint64(block - inverses.first)]
    height, i = (n + LANES - 1) & -LANES, np.intp(0)
    while i < n:
        total, j, place = splat(M, 0), np.intp(0), origin + i
        while j < n:
            total = fma(load(M, place), splat(M, entry(b, at + j)), total)
            j, place = advanced(j, 1), place + height
        store_first(x, first + i, n - i, total)
        i = advanced(i, LANES)


@inlined
def _prefetch_beside(A: BlockMatrix, inverses: DiagonalInverses, block: int, sign: int) -> None:
    """Start to fetch the columns and inverses that lie ahead, in the direction of `sign`."""
    at = A.column_starts[np.uint64(block + (sign < 0))] + sign * _SHORT_LEAD
    for line in range(4):
        prefetch(A.columns, at + sign * 16 * line)
    k = block - inverses.first
    size = inverses.starts[np.uint64(k + 1)] - inverses.starts[np.uint64(k)]
    at = inverses.starts[np.uint64(k + (sign < 0))] + sign * _SHORT_LEAD
    while size > 0:
        prefetch(inverses.values, at)
        prefetch(inverses.values, at + sign * 8)
        at, size = at + sign * 16, advanced(size, -16)


@inlined
def _reciprocal(inverses: DiagonalInverses, block: int) -> complex:
    return inverses.values[np.uint64(inverses.starts[np.uint64(block - inverses.first)])]


@inlined
def _prefetch_row(A: BlockMatrix, panels: Values, block: int, sign: int) -> None:
    """Start to fetch a few lines of the panels and columns ahead, in the direction of `sign`."""
    at = A.panel_starts[np.uint64(block)] + sign * _ROW_LEAD
    prefetch(panels, at)
    prefetch(panels, at + 8)
    prefetch(A.columns, A.column_starts[np.uint64(block)] + sign * _SHORT_LEAD)


@inlined
def _solve_pair(
    inverses: DiagonalInverses, block: int, b0: complex, b1: complex
) -> tuple[complex, complex]:
    """The inverse of a block of two rows, times a vector."""
    M, at = inverses.values, inverses.starts[np.uint64(block - inverses.first)]
    x0 = entry(M, at) * b0 + entry(M, at + LANES) * b1
    return x0, entry(M, at + 1) * b0 + entry(M, at + LANES + 1) * b1


@inlined
def _pair_product(A: BlockMatrix, block: int, width: int, x: Values) -> tuple[complex, complex]:
    """As `outer_row_product`, for a block of two rows."""
    base0, base1 = row_base(A, block, np.intp(0)), row_base(A, block, np.intp(1))
    sum0 = sum1 = splat(x, 0)
    c, columns = np.intp(2), A.column_starts[np.uint64(block)]
    while c < width:
        prefetch(A.upper, base0 + 2 * c - 2 * _ROW_LEAD)
        part = gather(x, A.columns, columns + c)
        sum0, sum1 = (
            fma(load(A.upper, base0 + c), part, sum0),
            fma(load(A.upper, base1 + c), part, sum1),
        )
        c = advanced(c, LANES)
    return lane_sum(sum0), lane_sum(sum1)


@inlined
def _subtract_pair(
    A: BlockMatrix, block: int, width: int, x0: complex, x1: complex, lead: int, y: Values
) -> None:
    """As `subtract_outer_row`, for a block of two rows."""
    base0, base1 = row_base(A, block, np.intp(0)), row_base(A, block, np.intp(1))
    factor0, factor1, zero = splat(y, x0), splat(y, x1), splat(y, 0)
    c, columns = np.intp(2), A.column_starts[np.uint64(block)]
    while c < width:
        prefetch(A.lower, base0 + 2 * c + lead)
        part = fma(load(A.lower, base1 + c), factor1, fma(load(A.lower, base0 + c), factor0, zero))
        scatter_subtract(y, A.columns, columns + c, part)
        c = advanced(c, LANES)


@kernel
def forward(
    A: BlockMatrix, inverses: DiagonalInverses, start: int, end: int, b: Values, x: Values
) -> None:
    """Solve (D + L) x = b on a range of blocks. `b` becomes b - L x, which there is D x."""
    for block in range(start, end):
        first = np.intp(A.offsets[np.uint64(block)])
        i, n = np.intp(0), A.offsets[np.uint64(block + 1)] - first
        coming = A.panel_starts[np.uint64(block)] + LEAD
        width = inverses.widths[np.uint64(block - inverses.first)]
        if n == 1:
            _prefetch_row(A, A.lower, block, np.intp(1))
            value = x[np.uint64(first)] = b[np.uint64(first)] * _reciprocal(inverses, block)
            subtract_outer_row(A, block, width, value, b)
            continue
        if n == 2:
            prefetch(A.columns, A.column_starts[np.uint64(block)] + _SHORT_LEAD)
            x0, x1 = _solve_pair(inverses, block, entry(b, first), entry(b, first + 1))
            x[np.uint64(first)], x[np.uint64(first + 1)] = x0, x1
            _subtract_pair(A, block, width, x0, x1, np.intp(2 * _ROW_LEAD), b)
            continue
        _prefetch_beside(A, inverses, block, np.intp(1))
        _solve_block(inverses, block, n, b, first, x, first)
        while i < n:
            coming = add_outer_tile(
                A, (block, i, width), x, first + i, -1.0, b, coming, np.intp(LANES)
            )
            i = advanced(i, LANES)


@kernel
def backward(
    A: BlockMatrix,
    inverses: DiagonalInverses,
    start: int,
    end: int,
    b: Values,
    x: Values,
    multiply: bool,
) -> None:
    """Solve (D + U) x = b on a range of blocks. If `multiply`, `b` becomes b + L x, or A x."""
    clear_slack(x)
    pace = -LANES // 2 if multiply else -LANES
    for block in range(end - 1, start - 1, -1):
        first = np.intp(A.offsets[np.uint64(block)])
        i, n = np.intp(0), A.offsets[np.uint64(block + 1)] - first
        coming = A.panel_starts[np.uint64(block + 1)] - LEAD
        width = inverses.widths[np.uint64(block - inverses.first)]
        if n == 1:
            _prefetch_row(A, A.upper, block, np.intp(-1))
            value = b[np.uint64(first)] - outer_row_product(A, block, width, x)
            value = x[np.uint64(first)] = value * _reciprocal(inverses, block)
            if multiply:
                subtract_outer_row(A, block, width, -value, b)
            continue
        if n == 2:
            prefetch(A.columns, A.column_starts[np.uint64(block)] - _SHORT_LEAD)
            x0, x1 = _pair_product(A, block, width, x)
            x0, x1 = _solve_pair(inverses, block, entry(b, first) - x0, entry(b, first + 1) - x1)
            x[np.uint64(first)], x[np.uint64(first + 1)] = x0, x1
            if multiply:
                _subtract_pair(A, block, width, -x0, -x1, np.intp(-2 * _ROW_LEAD), b)
            continue
        _prefetch_beside(A, inverses, block, np.intp(-1))
        while i < n:
            product, coming = outer_tile_product(A, (block, i, width), x, coming, pace)
            store(inverses.scratch, i, subtract(load(b, first + i), product))
            i = advanced(i, LANES)
        _solve_block(inverses, block, n, inverses.scratch, np.intp(0), x, first)
        i = np.intp(0)
        while multiply and i < n:
            coming = add_outer_tile(A, (block, i, width), x, first + i, 1.0, b, coming, pace)
            i = advanced(i, LANES)
