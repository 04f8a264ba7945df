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
    clear_slack,
    outer_row_product,
    row_base,
    subtract_outer_row,
)
from dolfinx_hp2l.kernels.pivots import ZERO_PIVOT, is_positive
from dolfinx_hp2l.kernels.simd import (
    LANES,
    TWO,
    Count,
    Simd,
    advanced,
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
from dolfinx_hp2l.kernels.tiles import Tiling, add_outer_tile, outer_tile_product

# How many entries ahead of their use columns and inverses are fetched.
_SHORT_LEAD, _ROW_LEAD = 1024, 512
# How many blocks ahead of their inversion they are fetched.
_BLOCKS_AHEAD = 4
# A block, its first row, and where its inverse starts.
_Place = tuple[int, np.intp, int]


class DiagonalInverses(NamedTuple):
    """The inverses of the diagonal blocks in a range, by columns padded to whole SIMD vectors.

    Attributes:
        first: The first block.
        widths: For each block, the column from which its panel has only zeros.
        starts: Where each inverse starts in `values`.
        values: The inverses.
        scratch: Room for a vector on any block.
        tiling: That of the panels.
        single_nodes: Whether every block is one node of the tiling.
    """

    first: int
    widths: Indices
    starts: NDArray[np.int64]
    values: Values
    scratch: Values
    tiling: Tiling
    single_nodes: bool


def allocate_diagonal(A: BlockMatrix, tiling: Tiling, first: int, end: int) -> DiagonalInverses:
    """Room for the inverses of the blocks from `first` to `end`, for `invert_diagonal` to fill."""
    sizes = np.diff(A.offsets[first : end + 1])
    starts = starts_from(np.where(sizes == 1, 1, sizes * ((sizes + LANES - 1) & -LANES)), np.int64)
    scratch = np.zeros(sizes.max(initial=0) + LANES, dtype=A.upper.dtype)
    widths = A.widths[first:end].copy()
    values, single = np.empty(starts[-1], A.upper.dtype), bool((sizes == len(tiling.node)).all())
    return DiagonalInverses(int(first), widths, starts, values, scratch, tiling, single)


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
def _prefetch_small(A: BlockMatrix, panels: Values, rows: Count, block: int, sign: int) -> None:
    """Start to fetch what the loop over a small block does not, in the direction of `sign`."""
    prefetch(A.columns, A.column_starts[np.uint64(block)] + sign * _SHORT_LEAD)
    if len(rows) == 1:
        at = A.panel_starts[np.uint64(block)] + sign * _ROW_LEAD
        prefetch(panels, at)
        prefetch(panels, at + 8)
    else:
        prefetch(A.columns, A.column_starts[np.uint64(block)] + sign * _SHORT_LEAD + 16)


@inlined
def _has_two_triangles(A: BlockMatrix) -> bool:
    return A.upper.ctypes.data != A.lower.ctypes.data


@inlined
def _solve_small(M: Values, origin: int, rows: Count, b: Values, at: int) -> Simd:
    """The inverse at `M[origin]` times `b[at:]`."""
    total = splat(M, -0.0)
    for j in range(len(rows)):
        total = fma(load(M, origin + LANES * j), splat(M, entry(b, at + j)), total)
    return total


@inlined
def _forward_small(
    A: BlockMatrix, inverses: DiagonalInverses, rows: Count, place: _Place, b: Values, x: Values
) -> None:
    """`forward` on a block of up to three `rows`."""
    (block, first, origin), M = place, inverses.values
    width = inverses.widths[np.uint64(block - inverses.first)]
    _prefetch_small(A, A.lower, rows, block, np.intp(1))
    if len(rows) == 1:
        value = x[np.uint64(first)] = entry(b, first) * entry(M, origin)
        subtract_outer_row(A, block, width, value, b)
        return
    prefetch(M, origin + _ROW_LEAD)
    store_first(x, first, len(rows), _solve_small(M, origin, rows, b, first))
    tiling, coming = Tiling(rows, inverses.tiling.node), A.panel_starts[np.uint64(block)] + LEAD
    add_outer_tile(A, tiling, (block, np.intp(0), width), x, first, -1.0, b, coming, LANES)


@inlined
def _backward_small(
    A: BlockMatrix,
    inverses: DiagonalInverses,
    rows: Count,
    place: _Place,
    b: Values,
    x: Values,
    multiply: bool,
) -> None:
    """`backward` on a block of up to three `rows`."""
    (block, first, origin), M, scratch = place, inverses.values, inverses.scratch
    width = inverses.widths[np.uint64(block - inverses.first)]
    _prefetch_small(A, A.upper, rows, block, np.intp(-1))
    if len(rows) == 1:
        value = entry(b, first) - outer_row_product(A, block, width, x)
        value = x[np.uint64(first)] = value * entry(M, origin)
        if multiply:
            if _has_two_triangles(A):
                _prefetch_small(A, A.lower, rows, block, np.intp(-1))
            subtract_outer_row(A, block, width, -value, b)
        return
    prefetch(M, origin - _ROW_LEAD)
    tiling, tile = Tiling(rows, inverses.tiling.node), (block, np.intp(0), width)
    coming = A.panel_starts[np.uint64(block + 1)] - LEAD
    store(scratch, 0, outer_tile_product(A, tiling, tile, x, coming, -LANES)[0])
    for j in range(len(rows)):
        scratch[j] = entry(b, first + j) - scratch[j]
    store_first(x, first, len(rows), _solve_small(M, origin, rows, scratch, np.intp(0)))
    if multiply:
        add_outer_tile(A, tiling, tile, x, first, 1.0, b, coming, -LANES * _has_two_triangles(A))


@inlined
def _place_of(A: BlockMatrix, inverses: DiagonalInverses, block: int) -> _Place:
    origin = inverses.starts[np.uint64(block - inverses.first)]
    return block, np.intp(A.offsets[np.uint64(block)]), origin


@inlined
def _place_of_node(inverses: DiagonalInverses, first_row: np.intp, block: int) -> _Place:
    """As `_place_of` if each block is one node, as at degree 2, without looking anything up."""
    size, k = len(inverses.tiling.node), block - inverses.first
    return block, first_row + size * k, k * (size * LANES if size > 1 else 1)


@kernel
def forward(
    A: BlockMatrix, inverses: DiagonalInverses, start: int, end: int, b: Values, x: Values
) -> None:
    """Solve (D + L) x = b on a range of blocks. `b` becomes b - L x, which there is D x."""
    tiling, first_row = inverses.tiling, np.intp(A.offsets[inverses.first])
    if inverses.single_nodes:
        for block in range(start, end):
            _forward_small(
                A, inverses, tiling.node, _place_of_node(inverses, first_row, block), b, x
            )
        return
    for block in range(start, end):
        place = _, first, _ = _place_of(A, inverses, block)
        i, n = np.intp(0), A.offsets[np.uint64(block + 1)] - first
        if n == len(tiling.node):
            _forward_small(A, inverses, tiling.node, place, b, x)
            continue
        if len(tiling.node) == 1 and n == 2:
            _forward_small(A, inverses, TWO, place, b, x)
            continue
        coming = A.panel_starts[np.uint64(block)] + LEAD
        width = inverses.widths[np.uint64(block - inverses.first)]
        _prefetch_beside(A, inverses, block, np.intp(1))
        _solve_block(inverses, block, n, b, first, x, first)
        while i < n:
            tile = (block, i, width)
            coming = add_outer_tile(A, tiling, tile, x, first + i, -1.0, b, coming, LANES)
            i = advanced(i, len(tiling.height))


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
    tiling, first_row = inverses.tiling, np.intp(A.offsets[inverses.first])
    if inverses.single_nodes:
        for block in range(end - 1, start - 1, -1):
            place = _place_of_node(inverses, first_row, block)
            _backward_small(A, inverses, tiling.node, place, b, x, multiply)
        return
    # Where both loops over a panel read the same triangle, each fetches half of the next.
    shared = multiply and not _has_two_triangles(A)
    pace = -LANES // 2 if shared else -LANES
    for block in range(end - 1, start - 1, -1):
        place = _, first, _ = _place_of(A, inverses, block)
        i, n = np.intp(0), A.offsets[np.uint64(block + 1)] - first
        if n == len(tiling.node):
            _backward_small(A, inverses, tiling.node, place, b, x, multiply)
            continue
        if len(tiling.node) == 1 and n == 2:
            _backward_small(A, inverses, TWO, place, b, x, multiply)
            continue
        coming = A.panel_starts[np.uint64(block + 1)] - LEAD
        width = inverses.widths[np.uint64(block - inverses.first)]
        _prefetch_beside(A, inverses, block, np.intp(-1))
        while i < n:
            product, coming = outer_tile_product(A, tiling, (block, i, width), x, coming, pace)
            store(inverses.scratch, i, subtract(load(b, first + i), product))
            i = advanced(i, len(tiling.height))
        _solve_block(inverses, block, n, inverses.scratch, np.intp(0), x, first)
        i, coming = np.intp(0), coming if shared else A.panel_starts[np.uint64(block + 1)] - LEAD
        while multiply and i < n:
            tile = (block, i, width)
            coming = add_outer_tile(A, tiling, tile, x, first + i, 1.0, b, coming, pace)
            i = advanced(i, len(tiling.height))
