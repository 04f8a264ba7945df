"""The Galerkin product of a block matrix with a sparse prolongation, in two steps.

With W(A) = P' (D / 2 + U), the Galerkin matrix is W(A) P plus the transpose of W(A') P. W is much
sparser than A, and also gives the coarse residual and the effect of a coarse correction.
"""

from collections.abc import Callable

import numpy as np

from dolfinx_hp2l.blocks.compiled import kernel
from dolfinx_hp2l.blocks.graph import Indices
from dolfinx_hp2l.blocks.matrix import LEAD, BlockMatrix, Values, prefetch_ahead, subtract_tile
from dolfinx_hp2l.blocks.simd import LANES, advanced, clear
from dolfinx_hp2l.blocks.sparse import Sparse


def _filled(fill: Callable[[Sparse], bool], size: int, capacity: int, dtype: np.dtype) -> Sparse:
    """A matrix with `size` rows. Untouched memory costs nothing, so `capacity` is generous."""
    starts = np.zeros(size + 1, dtype=np.int32)
    while not fill(M := Sparse(starts, np.empty(capacity, np.int32), np.empty(capacity, dtype))):
        capacity = 8 * capacity + 1
    return Sparse(starts, M.columns[: starts[-1]], M.values[: starts[-1]])


def restricted_half(A: BlockMatrix, block_of: Indices, Pt: Sparse) -> Sparse:
    """W(A), over the rows of `A` that `Pt`, the transpose of P, lists. Values do not shape it."""

    def fill(W: Sparse) -> bool:
        seen, listed = np.full((2, len(A.widths)), -1, dtype=np.int32)
        return _restricted_half(A.transposed(), block_of, Pt, seen, listed, A.vector(), W)

    return _filled(fill, len(Pt.starts) - 1, 6 * len(Pt.values), A.upper.dtype)


@kernel
def _restricted_half(
    At: BlockMatrix,
    block_of: Indices,
    Pt: Sparse,
    seen: Indices,
    listed: Indices,
    row: Values,
    W: Sparse,
) -> bool:
    weights, end = At.scratch, 0
    for coarse in range(len(W.starts) - 1):
        count, k = 0, np.intp(Pt.starts[coarse])
        while k < Pt.starts[coarse + 1]:
            block = np.intp(block_of[np.uint32(Pt.columns[k])])
            first = np.intp(At.offsets[block])
            size = At.offsets[block + 1] - first
            prefetch_ahead(At, At.lower, block, np.intp(LEAD))
            clear(weights, np.intp(0), size)
            while k < Pt.starts[coarse + 1] and Pt.columns[k] < first + size:
                fine = np.uint32(Pt.columns[k])
                weights[np.uint64(fine - first)] = -Pt.values[k]
                row[fine] += 0.5 * Pt.values[k] * At.diagonal[fine]
                k = advanced(k, 1)
            i = np.intp(0)
            while i < size:
                subtract_tile(At, block, i, weights, i, row)
                i = advanced(i, LANES)
            j, other = np.intp(At.graph_starts[block]), np.uint32(block)
            while True:
                if seen[other] != coarse:
                    seen[other], listed[count] = coarse, other
                    count += 1
                if j == At.graph_starts[block + 1]:
                    break
                j, other = advanced(j, 1), np.uint32(At.neighbours[j])
        for each in listed[:count]:
            column, last = np.intp(At.offsets[each]), At.offsets[each + 1]
            if end + last - column > len(W.columns):
                return False
            while column < last:
                at = np.uint64(column)
                W.columns[np.uint64(end)], W.values[np.uint64(end)], row[at] = column, row[at], 0
                end, column = end + 1, advanced(column, 1)
        W.starts[coarse + 1] = end
    return True


def half_galerkin(W: Sparse, P: Sparse, first_ghost: int) -> Sparse:
    """W P. Columns of `W` from `first_ghost` on count half, as another rank adds the same."""
    size = len(W.starts) - 1

    def fill(G: Sparse) -> bool:
        return _half_galerkin(W, P, first_ghost, np.full(size, -1, dtype=np.int32), G)

    return _filled(fill, size, 32 * size, W.values.dtype)


@kernel
def _half_galerkin(W: Sparse, P: Sparse, first_ghost: int, slot_of: Indices, G: Sparse) -> bool:
    end = 0
    for coarse in range(len(slot_of)):
        row_start = end
        for k in range(W.starts[coarse], W.starts[coarse + 1]):
            fine = np.uint32(W.columns[np.uint32(k)])
            value = W.values[np.uint32(k)] * (0.5 if fine >= first_ghost else 1.0)
            entry = np.intp(P.starts[fine])
            while entry < P.starts[np.uint32(fine + 1)]:
                column = np.uint32(P.columns[np.uint32(entry)])
                if slot_of[column] < row_start:
                    if end == len(G.columns):
                        return False
                    slot_of[column], G.columns[end], G.values[end] = end, column, 0
                    end += 1
                G.values[np.uint32(slot_of[column])] += value * P.values[np.uint32(entry)]
                entry = advanced(entry, 1)
        G.starts[coarse + 1] = end
    return True
