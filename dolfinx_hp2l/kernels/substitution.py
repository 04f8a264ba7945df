"""Block triangular solves with a symmetric matrix L + D + U, where D has its diagonal blocks.

Each reads the matrix once, in the order of its storage. Unlike elsewhere, L and U leave out the
whole of the diagonal blocks.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dolfinx_hp2l.kernels.compiled import inlined, kernel
from dolfinx_hp2l.kernels.graph import Indices, starts_from
from dolfinx_hp2l.kernels.matrix import (
    LEAD,
    BlockMatrix,
    Values,
    add_outer_tile,
    clear_slack,
    outer_tile_product,
    row_base,
)
from dolfinx_hp2l.kernels.pivots import ZERO_PIVOT, is_positive
from dolfinx_hp2l.kernels.simd import (
    LANES,
    advanced,
    between,
    clear,
    entry,
    fma,
    load,
    prefetch,
    splat,
    store,
    store_first,
    subtract,
)

# How many entries ahead of their use columns and inverses are fetched.
_SHORT_LEAD = 1024
# How many blocks ahead of their inversion they are fetched.
_BLOCKS_AHEAD = 4


class DiagonalInverses(NamedTuple):
    """The inverses of the diagonal blocks in a range, by columns that are padded to whole packs.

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
    starts: Any = starts_from(sizes * ((sizes + LANES - 1) & -LANES), np.int64)
    scratch = np.zeros(sizes.max(initial=0) + LANES, dtype=A.upper.dtype)
    widths = A.widths[first:end].copy()
    return DiagonalInverses(
        int(first), widths, starts, np.empty(starts[-1], A.upper.dtype), scratch
    )


@kernel
def invert_diagonal(
    A: BlockMatrix, inverses: DiagonalInverses, magnitudes: NDArray[np.float64]
) -> bool:
    """Invert by Gauss-Jordan elimination, unless a block is not positive definite."""
    M, factors = inverses.values, inverses.scratch
    for k in range(len(inverses.starts) - 1):
        block, origin = inverses.first + k, inverses.starts[k]
        first = np.intp(A.offsets[block])
        n = A.offsets[block + 1] - first
        height = (n + LANES - 1) & -LANES
        later = min(block + _BLOCKS_AHEAD, len(A.widths) - 1)
        for i in range(A.offsets[later + 1] - A.offsets[later]):
            prefetch(A.upper, row_base(A, later, i) + i + 1)
        clear(M, origin, inverses.starts[k + 1])
        for i in range(n):
            base, j = row_base(A, block, i), np.intp(i + 1)
            M[np.uint64(origin + i * height + i)] = A.diagonal[np.uint64(first + i)]
            while j < n:
                value = A.upper[np.uint64(base + j)]
                M[np.uint64(origin + i * height + j)] = value
                M[np.uint64(origin + j * height + i)] = value
                j = advanced(j, 1)
        for p in range(n):
            pivot = M[np.uint64(origin + p * height + p)]
            if not (is_positive(pivot) and abs(pivot) > ZERO_PIVOT * magnitudes[first + p]):
                return False
            reciprocal, j = 1 / pivot, np.intp(0)
            while j < n:
                factors[np.uint64(j)] = M[np.uint64(origin + j * height + p)] * reciprocal
                j = advanced(j, 1)
            factors[p] = reciprocal
            tile = np.intp(0)
            while tile < n:
                zero, own = splat(M, 0), origin + p * height + tile
                unit = between(splat(M, 1), p - tile, p - tile + 1)
                keep = subtract(splat(M, 1), unit)
                column = subtract(unit, fma(keep, load(M, own), zero))
                store(M, own, zero)
                j, at = np.intp(0), origin + tile
                while j < n:
                    change = fma(splat(M, factors[np.uint64(j)]), column, zero)
                    store(M, at, fma(keep, load(M, at), change))
                    j, at = advanced(j, 1), at + height
                tile = advanced(tile, LANES)
    return True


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
