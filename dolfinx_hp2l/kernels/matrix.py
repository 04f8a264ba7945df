"""The block storage of Bank's two-level paper (section 2), and products with it.

The matrix is structurally symmetric and has one column index per dense block. The diagonal is
stored first, then the strict upper triangle by rows, then, unless the matrix is symmetric, the
strict lower triangle by columns. The rows of one block form a *panel*: with n rows and w columns
(the block's own n, then those of its later neighbours), row i holds the columns from i + 1 to w.
Kernels take a panel in *tiles* of four rows, and read its columns from a list that is spelt out
from the block indices once.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dolfinx_hp2l.kernels.compiled import inlined, kernel
from dolfinx_hp2l.kernels.graph import Indices, Lists, starts_from, sum_over
from dolfinx_hp2l.kernels.simd import (
    FOUR,
    LANES,
    Count,
    Simd,
    advanced,
    between,
    fma,
    gather,
    lane_sum,
    load,
    per_line,
    prefetch,
    scatter_subtract,
    splat,
    store,
    subtract,
    totals,
    with_slack,
)

# Real or complex, as PETSc's scalars are. NumPy's stubs have no arithmetic for `np.inexact`.
Values = NDArray[Any]
# How many entries ahead of its use a stream of panels is fetched.
LEAD = 1536


class BlockMatrix(NamedTuple):
    """A square matrix of dense blocks.

    Vectors that it multiplies are allocated by `vector`.

    Attributes:
        offsets: The first row of each block.
        graph_starts: Where the later neighbours of each block start in `neighbours`.
        neighbours: The block column of each dense block of the upper triangle.
        widths: The number of columns of each panel.
        panel_starts: Where each panel starts in `upper` and `lower`.
        column_starts: Where the columns of each panel start in `columns`.
        columns: The columns of each panel, and three places in a vector's slack.
        diagonal: The diagonal entries.
        upper: The panels of the matrix.
        lower: The panels of its transpose; the same array as `upper` when it is symmetric.
        scratch: Room for one row of any panel.
    """

    offsets: Indices
    graph_starts: Indices
    neighbours: Indices
    widths: Indices
    panel_starts: NDArray[np.int64]
    column_starts: NDArray[np.int64]
    columns: Indices
    diagonal: Values
    upper: Values
    lower: Values
    scratch: Values

    @property
    def symmetric(self) -> bool:
        """Whether only one triangle is stored."""
        return self.upper is self.lower

    @property
    def num_values(self) -> int:
        """The number of scalars stored."""
        return len(self.diagonal) + len(self.upper) * (1 if self.symmetric else 2)

    @property
    def nbytes(self) -> int:
        """The memory held."""
        return sum(array.nbytes for array in self) - self.symmetric * self.lower.nbytes

    def transposed(self, wanted: bool = True) -> "BlockMatrix":
        """The transpose, if wanted, on the same memory."""
        return self._replace(upper=self.lower, lower=self.upper) if wanted else self

    @property
    def sides(self) -> list["BlockMatrix"]:
        """Itself and, unless it is symmetric, its transpose."""
        return [self] if self.symmetric else [self, self.transposed()]

    def vector(self) -> Values:
        """A vector of zeros."""
        return with_slack(len(self.diagonal), self.diagonal.dtype)


def zero_matrix(offsets: Indices, graph: Lists, dtype: DTypeLike, symmetric: bool) -> BlockMatrix:
    """A matrix of zeros with the given blocks and upper graph."""
    sizes = np.diff(offsets)
    widths = sizes + sum_over(graph, sizes)
    entries = sizes.astype(np.int64) * (2 * widths - sizes - 1) // 2
    panel_starts = starts_from(entries, np.int64)
    upper = with_slack(panel_starts[-1], dtype)
    column_starts = starts_from(widths + (LANES - 1), np.int64)
    columns = np.empty(column_starts[-1], dtype=np.int32)
    _spell_columns(offsets, graph, column_starts, columns)
    return BlockMatrix(
        offsets,
        graph.starts,
        graph.items,
        widths,
        panel_starts,
        column_starts,
        columns,
        diagonal=with_slack(offsets[-1], dtype),
        upper=upper,
        lower=upper if symmetric else with_slack(panel_starts[-1], dtype),
        scratch=with_slack(int(widths.max(initial=0)) + 2 * LANES, dtype),
    )


@kernel
def _spell_columns(
    offsets: Indices, graph: Lists, starts: NDArray[np.int64], columns: Indices
) -> None:
    for block in range(len(offsets) - 1):
        at = starts[block]
        for k in range(graph.starts[block] - 1, graph.starts[block + 1]):
            other = block if k < graph.starts[block] else graph.items[k]
            column = offsets[other]
            while column < offsets[other + 1]:
                columns[np.uint64(at)] = column
                at, column = at + 1, column + 1
        for lane in range(LANES - 1):
            columns[np.uint64(at + lane)] = offsets[-1] + (block & 1) + lane


@inlined
def row_base(A: BlockMatrix, block: int, i: int) -> int:
    """Column c of row i of a panel is stored at `row_base + c`."""
    at = np.uint64(block)
    return A.panel_starts[at] + i * (A.widths[at] - 1) - ((i * (i + 1)) >> 1) - 1


@inlined
def panel_column(A: BlockMatrix, block: int, other: int) -> int:
    """The column of a block's panel at which another block starts, or -1."""
    column = A.offsets[block + 1] - A.offsets[block]
    for k in range(A.graph_starts[block], A.graph_starts[block + 1]):
        neighbour = A.neighbours[k]
        if neighbour == other:
            return column
        column += A.offsets[neighbour + 1] - A.offsets[neighbour]
    return -1


@inlined
def tile_at(
    A: BlockMatrix, block: int, i: int, height: Count
) -> tuple[int, int, int, int, int, int, np.intp]:
    """The number of rows of a tile, their bases, and the base and end of its columns.

    Rows beyond the block repeat the last one. A `height` below four must divide the block's.
    """
    at = np.uint64(block)
    rows, width = A.offsets[np.uint64(block + 1)] - A.offsets[at] - i, np.intp(A.widths[at])
    base0 = A.panel_starts[at] + i * (width - 1) - ((i * (i + 1)) >> 1) - 1
    base1 = base0 + (width - i - 2) * ((len(height) < LANES) | (rows > 1))
    base2 = base1 + (width - i - 3) * ((len(height) < LANES) | (rows > 2))
    base3 = base2 + (width - i - 4) * (rows > 3)
    return rows, base0, base1, base2, base3, A.column_starts[at], width


@inlined
def tile_product(A: BlockMatrix, block: int, i: int, x: Values) -> Simd:
    """(D + U) x on the tile from row i of a block. The slack of `x` must be zero."""
    rows, base0, base1, base2, base3, columns, width = tile_at(A, block, i, FOUR)
    zero, part = splat(x, 0), gather(x, A.columns, columns + i)
    own = fma(load(A.diagonal, A.offsets[np.uint64(block)] + i), part, zero)
    sum0 = fma(between(load(A.upper, base0 + i), 1, LANES), part, zero)
    sum1 = fma(between(load(A.upper, base1 + i), 2, LANES), part, zero)
    sum2 = fma(between(load(A.upper, base2 + i), 3, LANES), part, zero)
    sum3 = zero
    c = i + LANES
    while c < width:
        part = gather(x, A.columns, columns + c)
        sum0, sum1 = (
            fma(load(A.upper, base0 + c), part, sum0),
            fma(load(A.upper, base1 + c), part, sum1),
        )
        sum2, sum3 = (
            fma(load(A.upper, base2 + c), part, sum2),
            fma(load(A.upper, base3 + c), part, sum3),
        )
        c = advanced(c, LANES)
    return between(fma(splat(x, 1), own, totals(sum0, sum1, sum2, sum3)), 0, rows)


@inlined
def subtract_tile(A: BlockMatrix, block: int, i: int, x: Values, at: int, y: Values) -> None:
    """`y -= L x[at:]` on the columns of the tile from row i of a block. Spoils the slack of `y`."""
    rows, base0, base1, base2, base3, columns, width = tile_at(A, block, i, FOUR)
    zero = splat(x, 0)
    x0 = splat(x, x[np.uint64(at)])
    x1 = splat(x, x[np.uint64(at + (rows > 1))] * (rows > 1))
    x2 = splat(x, x[np.uint64(at + 2 * (rows > 2))] * (rows > 2))
    x3 = splat(x, x[np.uint64(at + 3 * (rows > 3))] * (rows > 3))
    part = fma(between(load(A.lower, base0 + i), 1, LANES), x0, zero)
    part = fma(between(load(A.lower, base1 + i), 2, LANES), x1, part)
    part = fma(between(load(A.lower, base2 + i), 3, LANES), x2, part)
    scatter_subtract(y, A.columns, columns + i, part)
    c = i + LANES
    while c < width:
        part = fma(load(A.lower, base1 + c), x1, fma(load(A.lower, base0 + c), x0, zero))
        part = fma(load(A.lower, base3 + c), x3, fma(load(A.lower, base2 + c), x2, part))
        scatter_subtract(y, A.columns, columns + c, part)
        c = advanced(c, LANES)


@inlined
def outer_row_product(A: BlockMatrix, block: int, width: int, x: Values) -> complex:
    """U x on a block of one row, as most are at degrees 2 and 3."""
    base, columns = A.panel_starts[np.uint64(block)] - 1, A.column_starts[np.uint64(block)]
    total, c = splat(x, 0), np.intp(1)
    while c < width:
        total = fma(load(A.upper, base + c), gather(x, A.columns, columns + c), total)
        c = advanced(c, LANES)
    return lane_sum(total)


@inlined
def subtract_outer_row(A: BlockMatrix, block: int, width: int, factor: complex, y: Values) -> None:
    """`y -= factor` times the column of L below a block of one row."""
    base, columns = A.panel_starts[np.uint64(block)] - 1, A.column_starts[np.uint64(block)]
    factors, zero, c = splat(y, factor), splat(y, 0), np.intp(1)
    while c < width:
        scatter_subtract(y, A.columns, columns + c, fma(load(A.lower, base + c), factors, zero))
        c = advanced(c, LANES)


@inlined
def prefetch_run(array: Values, start: int, end: int) -> None:
    """Start to bring a range into the cache: processors do not foresee how tiles are read."""
    line = per_line(array)
    while start < end:
        prefetch(array, start)
        prefetch(array, start + line)
        start = advanced(start, 2 * line)


@inlined
def prefetch_ahead(A: BlockMatrix, panels: Values, block: int, lead: int) -> None:
    """Start to bring into the cache as much as a block's panel, `lead` entries after it."""
    start, end = A.panel_starts[np.uint64(block)], A.panel_starts[np.uint64(block + 1)]
    prefetch_run(panels, start + lead, end + lead)


@inlined
def clear_slack(x: Values) -> None:
    """Zero the SIMD vector after the end of a vector."""
    store(x, len(x), splat(x, 0))


@kernel
def subtract_product(
    A: BlockMatrix, blocks: Indices, x: Values, y: Values, rows: bool, columns: bool
) -> None:
    """`y -= A x` over the panels of `blocks`: D + U if `rows`, and L if `columns`."""
    clear_slack(x)
    for block in blocks:
        first = np.intp(A.offsets[np.uint64(block)])
        i, n = np.intp(0), A.offsets[np.uint64(block + 1)] - first
        prefetch_ahead(A, A.upper if rows else A.lower, np.intp(block), np.intp(LEAD))
        if n == 1:
            width, at = A.widths[np.uint64(block)], np.uint64(first)
            if rows:
                y[at] -= A.diagonal[at] * x[at] + outer_row_product(A, block, width, x)
            if columns:
                subtract_outer_row(A, block, width, x[at], y)
            continue
        while i < n:
            if rows:
                product = tile_product(A, np.intp(block), i, x)
                store(y, first + i, subtract(load(y, first + i), product))
            if columns:
                subtract_tile(A, np.intp(block), i, x, first + i, y)
            i = advanced(i, LANES)


@inlined
def match_columns(
    A: BlockMatrix, blocks: Indices, first: int, last: int, column: int, columns: Indices
) -> None:
    """Place a dense matrix on the ascending `blocks[first:last]` in the panel of the first one.

    The dense matrix has that block at `column`; `columns` gets the panel's column for each.
    """
    block = blocks[first]
    k, other, start = A.graph_starts[block], block, 0
    for wanted in range(first, last):
        while other != blocks[wanted]:
            start += A.offsets[other + 1] - A.offsets[other]
            other = A.neighbours[k]
            k += 1
        place, end = np.intp(start), start + A.offsets[other + 1] - A.offsets[other]
        while place < end:
            columns[np.uint64(column)] = place
            place, column = advanced(place, 1), column + 1
