"""Where the entries of compressed sparse rows go in block storage. Values do not shape it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dolfinx_hp2l.kernels.compiled import inlined, kernel
from dolfinx_hp2l.kernels.graph import Indices
from dolfinx_hp2l.kernels.matrix import BlockMatrix, Values, prefetch_run
from dolfinx_hp2l.kernels.simd import LANES, advanced
from dolfinx_hp2l.kernels.unions import four_from, mapped

# How many rows ahead of their use sparse rows are fetched.
_ROWS_AHEAD = 24


class Pattern(NamedTuple):
    """The nonzeros of compressed sparse rows, and their numbering in a block matrix.

    Attributes:
        starts: Where each row starts in `columns`.
        columns: The column of each entry.
        row_at: For each row of the block matrix, the sparse row that fills it.
        places: For each column, its column in the block matrix, or -1.
    """

    starts: NDArray[np.integer]
    columns: NDArray[np.integer]
    row_at: Indices
    places: Indices


class RowPlan(NamedTuple):
    """Runs of rows of one block that have the same columns, as all its rows usually do.

    Attributes:
        runs: For each run its block, its first row in that, its number of rows, and the lowest
            of their sparse rows.
        sources: Run after run, for each column of the panel and four more, the entry or -1.
        longest: The most entries in a row.
        placed: The number of entries that go into panels.
        homeless: The number of entries for which there is no place.
    """

    runs: Indices
    sources: NDArray[np.signedinteger]
    longest: int
    placed: int
    homeless: int


def plan_rows(
    A: BlockMatrix,
    blocks: Indices,
    pattern: Pattern,
    skip_empty: bool,
    levels: Indices | None = None,
) -> RowPlan:
    """Plan the rows of the ascending `blocks`.

    With `levels` for the rows of `A`, entries whose column has a lower one than their row stay out.
    """
    levels = np.empty(0, dtype=np.int32) if levels is None else levels
    sizes = np.diff(A.offsets).take(blocks).astype(np.int64)
    # Untouched memory costs nothing, so there is room for a run a row.
    runs = np.empty((sizes.sum(), 4), dtype=np.int32)
    longest = int(np.diff(pattern.starts).max(initial=0))
    narrow = longest <= np.iinfo(np.int16).max
    sources = np.empty(sizes @ (A.widths.take(blocks) + LANES), np.int16 if narrow else np.int32)
    # Shifted by one, as a place may be -1.
    column_of = np.full(len(A.diagonal) + LANES, -1, dtype=np.int32)
    count, size, *totals = _plan_rows(
        A, blocks, pattern, skip_empty, levels, column_of, runs, sources
    )
    runs.resize((count, 4), refcheck=False)
    sources.resize(size, refcheck=False)
    return RowPlan(runs, sources, longest, *totals)


@inlined
def span_of(pattern: Pattern, row: int) -> tuple[np.intp, np.intp]:
    """The first entry and the length of the sparse row that fills a row of the block matrix."""
    at = np.uint32(pattern.row_at[np.uint64(row)])
    return np.intp(pattern.starts[at]), np.intp(
        pattern.starts[np.uint32(at + 1)] - pattern.starts[at]
    )


@inlined
def prefetch_row(pattern: Pattern, entries: Values, row: int) -> None:
    """Start to bring into the cache the entries of a row some way after this one."""
    at = np.uint32(
        max(pattern.row_at[np.uint64(min(row + _ROWS_AHEAD, len(pattern.row_at) - 1))], 0)
    )
    prefetch_run(entries, np.intp(pattern.starts[at]), np.intp(pattern.starts[np.uint32(at + 1)]))


@inlined
def _same_columns(pattern: Pattern, start: int, other: int, length: int) -> bool:
    differences = 0
    for k in range(length):
        differences |= pattern.columns[np.uint64(start + k)] ^ pattern.columns[np.uint64(other + k)]
    return differences == 0


@kernel
def _plan_rows(
    A: BlockMatrix,
    blocks: Indices,
    pattern: Pattern,
    skip_empty: bool,
    levels: Indices,
    column_of: Indices,
    runs: Indices,
    sources: NDArray[np.signedinteger],
) -> tuple[int, np.intp, int, int]:
    count = placed = homeless = 0
    end = np.intp(0)
    for block in blocks:
        first, width = np.intp(A.offsets[block]), np.intp(A.widths[block])
        columns, marked = A.column_starts[block], False
        planned, planned_length, found, lost = np.intp(0), np.intp(-1), 0, 0
        for i in range(A.offsets[block + 1] - first):
            start, length = span_of(pattern, first + i)
            if skip_empty and length == 0:
                planned_length = np.intp(-1)
                continue
            prefetch_row(pattern, pattern.columns, first + i)
            if length != planned_length or not _same_columns(pattern, start, planned, length):
                c = np.intp(0)
                while c < width:
                    column_of[np.uint32(A.columns[np.uint64(columns + c)] + 1)] = c
                    sources[np.uint64(end + c)] = -1
                    c = advanced(c, 1)
                planned, planned_length, found, lost, marked = start, length, 0, 0, True
                k = np.intp(0)
                while k < length:
                    four = four_from(pattern.columns, start + k, start + length)
                    p0, p1, p2, p3 = places = mapped(pattern.places, four)
                    targets = mapped(column_of, (p0 + 1, p1 + 1, p2 + 1, p3 + 1))
                    for lane in range(4):
                        inside, place, column = k + lane < length, places[lane], targets[lane]
                        has_place = inside & (column >= 0)
                        sources[np.uint64(end + width + (column - width) * has_place)] = k + lane
                        found += 1 if has_place else 0
                        is_lost = inside & (column < 0) & ((place < 0) | (place >= first))
                        lost += 1 if is_lost else 0
                    k = advanced(k, 4)
                for j in range(width if len(levels) else 0):
                    if levels[A.columns[columns + j]] < levels[first]:
                        sources[end + j] = -1
                for lane in range(LANES):
                    sources[np.uint64(end + width + lane)] = -1
                runs[count, 0], runs[count, 1], runs[count, 2] = block, i, 0
                runs[count, 3] = len(pattern.starts)
                count, end = count + 1, end + width + LANES
            runs[count - 1, 2] += 1
            runs[count - 1, 3] = min(runs[count - 1, 3], pattern.row_at[np.uint64(first + i)])
            placed, homeless = placed + found, homeless + lost
        c = np.intp(0)
        while marked and c < width:
            column_of[np.uint32(A.columns[np.uint64(columns + c)] + 1)] = -1
            c = advanced(c, 1)
    return count, end, placed, homeless
