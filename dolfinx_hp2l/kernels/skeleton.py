"""The skeleton's part of a block matrix, as compressed sparse rows."""

import numpy as np

from dolfinx_hp2l.kernels.compiled import kernel
from dolfinx_hp2l.kernels.graph import Indices, starts_from
from dolfinx_hp2l.kernels.matrix import BlockMatrix, row_base
from dolfinx_hp2l.kernels.sparse import Sparse


def block_rows(A: BlockMatrix, first: int, end: int, numbers: Indices) -> Sparse:
    """The rows of a range of blocks, without the columns of earlier ones.

    Column c gets the index `numbers[c]`. The columns of a row are in the order of `A`.
    """
    lengths = A.widths.copy()
    _add_earlier(A, first, end, lengths)
    starts = starts_from(np.repeat(lengths[first:end], np.diff(A.offsets[first : end + 1])))
    rows = Sparse(starts, np.empty(starts[-1], np.int32), np.empty(starts[-1], A.upper.dtype))
    _copy_rows(A, first, end, numbers, starts.copy(), rows)
    return rows


@kernel
def _add_earlier(A: BlockMatrix, first: int, end: int, lengths: Indices) -> None:
    for block in range(first, end):
        for other in A.neighbours[A.graph_starts[block] : A.graph_starts[block + 1]]:
            lengths[np.uint32(other)] += A.offsets[block + 1] - A.offsets[block]


@kernel
def _copy_rows(
    A: BlockMatrix, first: int, end: int, numbers: Indices, free: Indices, rows: Sparse
) -> None:
    lowest, after = A.offsets[first], A.offsets[end]
    for block in range(first, end):
        columns = A.columns[A.column_starts[block] :]
        for i in range(A.offsets[block + 1] - A.offsets[block]):
            row, base = A.offsets[block] + i, row_base(A, block, i)
            at, number = np.intp(free[row - lowest]) - i, numbers[row]
            rows.columns[at + i], rows.values[at + i] = number, A.diagonal[row]
            for c in range(i + 1, A.widths[block]):
                column, own = np.uint32(columns[np.uint64(c)]), np.uint64(at + c)
                rows.columns[own], rows.values[own] = numbers[column], A.upper[np.uint64(base + c)]
                if column < after:
                    other = np.uint32(np.intp(column) - lowest)
                    place = np.uint32(free[other])
                    rows.columns[place], rows.values[place] = number, A.lower[np.uint64(base + c)]
                    free[other] += 1
