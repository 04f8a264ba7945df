"""Moves dense blocks between a block matrix and the buffer of a message."""

import numpy as np

from dolfinx_hp2l.kernels.compiled import kernel
from dolfinx_hp2l.kernels.graph import Indices
from dolfinx_hp2l.kernels.matrix import BlockMatrix, Values, row_base
from dolfinx_hp2l.kernels.simd import advanced, prefetch

READ, ADD, WRITE = 0, 1, 2
# How many blocks ahead of their use their rows are fetched.
_PAIRS_AHEAD = 8


def pair_columns(A: BlockMatrix, pairs: Indices) -> Indices:
    """For each pair of blocks, the column of the later one in the panel of the earlier one."""
    columns = np.zeros(len(pairs), dtype=np.int32)
    _pair_columns(A, pairs, columns)
    return columns


@kernel
def _pair_columns(A: BlockMatrix, pairs: Indices, columns: Indices) -> None:
    for pair in range(len(pairs)):
        panel, other = min(pairs[pair, 0], pairs[pair, 1]), max(pairs[pair, 0], pairs[pair, 1])
        # A panel's columns ascend. This search has no branch to mispredict.
        start, wanted = A.column_starts[panel], A.offsets[other]
        low, span = start, np.intp(A.widths[panel])
        while span > 1:
            half = span >> 1
            low += half * (A.columns[np.uint64(low + half)] <= wanted)
            span -= half
        columns[pair] = low - start


@kernel
def move_blocks(A: BlockMatrix, pairs: Indices, columns: Indices, buffer: Values, how: int) -> None:
    """Move the dense blocks at `pairs`, row by row, to (`READ`) or from a buffer.

    `columns` are from `pair_columns`. Of a diagonal block only the strict upper triangle moves.
    """
    k = np.intp(0)
    for pair in range(len(pairs)):
        coming = min(pair + _PAIRS_AHEAD, len(pairs) - 1)
        block, other = np.intp(pairs[coming, 0]), np.intp(pairs[coming, 1])
        panel, values = min(block, other), A.lower if block > other else A.upper
        row = np.intp(0)
        while row < A.offsets[panel + 1] - A.offsets[panel]:
            prefetch(values, row_base(A, panel, row) + columns[coming] + 2)
            row = advanced(row, 1)

        block, other = np.intp(pairs[pair, 0]), np.intp(pairs[pair, 1])
        rows = np.intp(A.offsets[block + 1] - A.offsets[block])
        width = np.intp(A.offsets[other + 1] - A.offsets[other])
        panel, values, count, length = block, A.upper, rows, width
        row_step, step = width, np.intp(1)
        if block > other:
            panel, values, count, length = other, A.lower, width, rows
            row_step, step = step, row_step
        for i in range(count):
            j = np.intp(i + 1 if block == other else 0)
            place = row_base(A, panel, i) + columns[pair] + j
            slot = k + i * row_step + j * step - (((i + 1) * (i + 2)) >> 1 if j else 0)
            end = place + length - j
            while how == READ and place < end:
                buffer[np.uint64(slot)] = values[np.uint64(place)]
                place, slot = advanced(place, 1), slot + step
            while how == ADD and place < end:
                values[np.uint64(place)] += buffer[np.uint64(slot)]
                place, slot = advanced(place, 1), slot + step
            while place < end:
                values[np.uint64(place)] = buffer[np.uint64(slot)]
                place, slot = advanced(place, 1), slot + step
        k += (rows * (rows - 1)) >> 1 if block == other else rows * width
