"""Element tensors: made by FFCx's functions, and added straight into block storage."""

import numpy as np
from numpy.typing import NDArray

from dolfinx_hp2l.kernels.compiled import kernel
from dolfinx_hp2l.kernels.foreign import call
from dolfinx_hp2l.kernels.graph import Indices
from dolfinx_hp2l.kernels.loading import Survey
from dolfinx_hp2l.kernels.matrix import BlockMatrix, Values, match_columns, row_base
from dolfinx_hp2l.kernels.simd import advanced


def call_for_rows(
    function: int, tensors: Values, rows: NDArray[np.intp], *arguments: NDArray[np.number]
) -> None:
    """Call a function of FFCx's for each entity i, to add to `tensors[rows[i]]`.

    It reads all of the second of its `arguments`, the constants, and row i of the others.
    """
    arrays = [tensors, *map(np.ascontiguousarray, arguments)]
    starts = np.array([array.ctypes.data for array in arrays], dtype=np.int64)
    strides = np.array([array.nbytes // max(len(array), 1) for array in arrays], dtype=np.int64)
    _call_for_rows(function, rows, starts, strides)


@kernel
def _call_for_rows(
    function: int, rows: NDArray[np.intp], starts: NDArray[np.int64], strides: NDArray[np.int64]
) -> None:
    for i in range(len(rows)):
        tensor, values = starts[0] + rows[i] * strides[0], starts[1] + i * strides[1]
        nodes, local = starts[3] + i * strides[3], starts[4] + i * strides[4]
        call(function, (tensor, values, starts[2], nodes, local, starts[5] + i * strides[5], 0))


def add_elements(
    A: BlockMatrix, block_of: Indices, rows: Indices, tensors: Values, survey: Survey
) -> None:
    """Add `tensors[k]` on the rows and columns `rows[k]`, which are whole blocks or negative.

    A symmetric `A` takes one triangle. `survey` gets the sums over all entries.
    """
    size = rows.shape[1]
    indices = np.zeros((4, size), dtype=np.int32)
    _survey(rows, tensors, survey, np.zeros(size), np.zeros(size, tensors.dtype))
    _add(A, A.symmetric, block_of, rows, tensors, *indices)


@kernel
def _survey(rows: Indices, tensors: Values, survey: Survey, probe: Values, sums: Values) -> None:
    size = len(probe)
    for k in range(len(rows)):
        for i in range(size):
            probe[i] = survey.probe[rows[k, i]].real * (rows[k, i] >= 0)
            sums[i] = 0
        for i in range(size):
            if rows[k, i] >= 0:
                product, magnitude, weight = tensors.dtype.type(0), 0.0, probe[i]
                for j in range(size):
                    value = tensors[k, i, j]
                    product += value * probe[j]
                    sums[j] += value * weight
                    magnitude += abs(value.real) + abs(value.imag)
                survey.product[rows[k, i]] += product
                survey.magnitudes[rows[k, i]] += magnitude
        for i in range(size):
            if rows[k, i] >= 0:
                survey.transposed[rows[k, i]] += sums[i]


@kernel
def _add(
    A: BlockMatrix,
    symmetric: bool,
    block_of: Indices,
    rows: Indices,
    tensors: Values,
    blocks: Indices,
    starts: Indices,
    order: Indices,
    columns: Indices,
) -> None:
    for k in range(len(rows)):
        # The element's blocks in ascending order, and its rows in the order of those.
        count = 0
        for row in rows[k]:
            if row >= 0 and row == A.offsets[block_of[row]]:
                place = count
                while place > 0 and blocks[place - 1] > block_of[row]:
                    blocks[place] = blocks[place - 1]
                    place = advanced(place, -1)
                blocks[place] = block_of[row]
                count += 1
        size = 0
        for b in range(count):
            starts[b] = size - A.offsets[blocks[b]]
            size += A.offsets[blocks[b] + 1] - A.offsets[blocks[b]]
        b = 0
        for i in range(rows.shape[1]):
            if rows[k, i] >= 0:
                while blocks[b] != block_of[rows[k, i]]:
                    b = b + 1 if b + 1 < count else 0
                order[starts[b] + rows[k, i]] = i

        tensor, column = tensors[k], np.intp(0)
        for b in range(count):
            block = np.intp(blocks[b])
            match_columns(A, blocks, b, count, column, columns)
            for i in range(A.offsets[block + 1] - A.offsets[block]):
                base, own = row_base(A, block, i), np.uint32(order[column])
                A.diagonal[A.offsets[block] + i] += tensor[own, own]
                c = column = column + 1
                while c < size:
                    at, other = (
                        np.uint64(base + columns[np.uint64(c)]),
                        np.uint32(order[np.uint64(c)]),
                    )
                    A.upper[at] += tensor[own, other]
                    if not symmetric:
                        A.lower[at] += tensor[other, own]
                    c = advanced(c, 1)
