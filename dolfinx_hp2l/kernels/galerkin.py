"""The Galerkin product of a block matrix with a sparse prolongation, by halves.

With W(A) = P' (D / 2 + U), the Galerkin matrix is W(A) P plus the transpose of W(A') P. W is much
sparser than A, and also gives the coarse residual and the effect of a coarse correction.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dolfinx_hp2l.kernels import graph
from dolfinx_hp2l.kernels.compiled import inlined, kernel
from dolfinx_hp2l.kernels.graph import Indices, Lists, list_span
from dolfinx_hp2l.kernels.matrix import (
    LEAD,
    BlockMatrix,
    Values,
    row_base,
    subtract_outer_row,
)
from dolfinx_hp2l.kernels.simd import LANES, advanced, clear, entry, with_slack
from dolfinx_hp2l.kernels.sparse import Sparse
from dolfinx_hp2l.kernels.tiles import Tiling, add_outer_tile
from dolfinx_hp2l.kernels.unions import append_all_new, four_from


class Half(NamedTuple):
    """W and W P, over the rows of a matrix that `Pt`, the transpose of P, lists.

    Attributes:
        W: Its columns and values have slack.
        WP: The product.
        repeats: Whether each row has the columns of the one before.
        tiling: That of the matrix.
    """

    W: Sparse
    WP: Sparse
    repeats: NDArray[np.bool_]
    tiling: Tiling

    def with_values(self, dtype: DTypeLike) -> "Half":
        """Itself, or the same with room for another type of values in W."""
        if self.W.values.dtype == dtype:
            return self
        return self._replace(W=self.W._replace(values=with_slack(len(self.W.values), dtype)))

    def twin(self) -> "Half":
        """The same nonzeros, with values of their own."""
        W, WP = (
            M._replace(values=with_slack(len(M.values), M.values.dtype)) for M in (self.W, self.WP)
        )
        return self._replace(W=W, WP=WP)


def allocate_half(A: BlockMatrix, tiling: Tiling, block_of: Indices, P: Sparse, Pt: Sparse) -> Half:
    """The nonzeros, which values do not shape, for `compute_half` to fill."""
    size, capacity = len(Pt.starts) - 1, 32 * len(Pt.columns) + LANES
    starts, repeats = np.zeros((2, size + 1), dtype=np.int32), np.zeros(size + LANES, np.bool_)
    while True:
        # Untouched memory costs nothing, so the capacity is generous.
        columns = [np.empty(min(capacity, graph.INDEX_LIMIT), dtype=np.int32) for _ in starts]
        seen, listed = np.full((2, len(A.widths) + 1), -1, dtype=np.int32)
        marks = (seen, listed, np.full(size + 1, -1, dtype=np.int32), repeats)
        if _find_nonzeros(A, block_of, P, Pt, *marks, *starts, *columns):
            break
        graph.check_index_range(capacity + 1)
        capacity *= 8
    columns[0][starts[0, -1] :][:LANES] = 0
    W, WP = (
        Sparse(at, each[: at[-1]], with_slack(at[-1], A.upper.dtype))
        for at, each in zip(starts, columns, strict=True)
    )
    return Half(W, WP, repeats, tiling)


@inlined
def rows_alike(half: Half, row: int) -> int:
    """How many rows from this one on have the same columns, up to the size of a node."""
    most = len(half.tiling.node)
    second = (most > 1) & half.repeats[np.uint64(row + 1)]
    return int(1 + second + ((most > 2) & second & half.repeats[np.uint64(row + 2)]))


@inlined
def _on_same_blocks(Pt: Sparse, block_of: Indices, coarse: int) -> bool:
    """Whether a function lives where the one before does, as the components of a vector do."""
    before, start, end = Pt.starts[coarse - 1], Pt.starts[coarse], Pt.starts[coarse + 1]
    same, k = end - start == start - before, np.intp(0)
    while same and k < end - start:
        same = block_of[Pt.columns[before + k]] == block_of[Pt.columns[start + k]]
        k = advanced(k, 1)
    return same


@inlined
def _repeat_row(starts: Indices, columns: Indices, row: int) -> np.intp:
    source, target = columns[starts[row - 1] : starts[row]], columns[starts[row] :]
    for k in range(len(source)):
        target[k] = source[k]
    starts[row + 1] = starts[row] + len(source)
    return np.intp(starts[row + 1])


@kernel
def _find_nonzeros(
    A: BlockMatrix,
    block_of: Indices,
    P: Sparse,
    Pt: Sparse,
    seen: Indices,
    listed: Indices,
    coarse_seen: Indices,
    repeats: NDArray[np.bool_],
    fine_starts: Indices,
    coarse_starts: Indices,
    fine_columns: Indices,
    coarse_columns: Indices,
) -> bool:
    fine_end = coarse_end = np.intp(0)
    every = (0, graph.INDEX_LIMIT)
    for coarse in range(len(coarse_seen) - 1):
        if coarse > 0 and _on_same_blocks(Pt, block_of, coarse):
            ends = (
                2 * fine_end - fine_starts[coarse - 1],
                2 * coarse_end - coarse_starts[coarse - 1],
            )
            if max(ends) + LANES >= len(fine_columns):
                return False
            repeats[coarse] = True
            fine_end = _repeat_row(fine_starts, fine_columns, coarse)
            coarse_end = _repeat_row(coarse_starts, coarse_columns, coarse)
            continue
        count, block = np.intp(0), np.intp(-1)
        for fine in Pt.columns[Pt.starts[coarse] : Pt.starts[coarse + 1]]:
            previous, block = block, np.intp(block_of[np.uint32(fine)])
            if block != previous:
                listed[np.uint64(count)] = block
                count += seen[np.uint64(block + 1)] != coarse
                seen[np.uint64(block + 1)] = coarse
                span = list_span(Lists(A.graph_starts, A.neighbours), block)
                count = append_all_new(A.neighbours, span, every, seen, coarse, listed, count)
        # The functions on the listed blocks are first collected with repeats, then sifted in place.
        collected = coarse_end
        for each in listed[:count]:
            row, end = np.intp(A.offsets[np.uint32(each)]), np.intp(A.offsets[np.uint32(each + 1)])
            k, last = np.intp(P.starts[np.uint64(row)]), np.intp(P.starts[np.uint64(end)])
            if max(fine_end + end - row, collected + last - k) + LANES >= len(fine_columns):
                return False
            while row < end:
                fine_columns[np.uint64(fine_end)] = row
                fine_end, row = fine_end + 1, advanced(row, 1)
            at, collected = collected, collected + last - k
            while k < last:
                for lane, column in enumerate(four_from(P.columns, k, last)):
                    coarse_columns[np.uint64(at + lane)] = column
                k, at = advanced(k, 4), at + 4
        span = coarse_end, collected
        coarse_end = append_all_new(
            coarse_columns, span, every, coarse_seen, coarse, coarse_columns, coarse_end
        )
        fine_starts[coarse + 1], coarse_starts[coarse + 1] = fine_end, coarse_end
    return True


def compute_half(
    A: BlockMatrix,
    block_of: Indices,
    P: Sparse,
    Pt: Sparse,
    half: Half,
    first_copy: int,
    outer: bool,
) -> None:
    """Fill `half` from the values of `A`.

    In W P the columns of W from `first_copy` on count half, as another rank adds the same. If
    `outer`, W itself leaves out the diagonal blocks of `A`.
    """
    size, dtype = len(half.tiling.node), A.upper.dtype
    longest = np.diff(half.W.starts).max(initial=0)
    rows = (np.zeros(size * length, dtype) for length in (longest, len(Pt.starts) - 1))
    work = _Rows(A.vector(), A.vector(), *rows)
    _compute_half(A.transposed(), block_of, P, Pt, half, int(first_copy), outer, work)


class _Rows(NamedTuple):
    """Room for the rows of a half.

    Attributes:
        outer: What the blocks off the diagonal give to a row of W, by column.
        inner: What the diagonal blocks give.
        fine: The rows of W for one node, interleaved, by entry.
        coarse: Those of W P, by column.
    """

    outer: Values
    inner: Values
    fine: Values
    coarse: Values


@inlined
def _sum_row(
    At: BlockMatrix, tiling: Tiling, block_of: Indices, Pt: Sparse, coarse: int, rows: _Rows
) -> None:
    """Add a row of W to the `outer` and `inner` rows."""
    weights, k, end = At.scratch, np.intp(Pt.starts[coarse]), Pt.starts[coarse + 1]
    while k < end:
        block = np.intp(block_of[np.uint32(Pt.columns[np.uint64(k)])])
        first, width = np.intp(At.offsets[np.uint64(block)]), At.widths[np.uint64(block)]
        size = At.offsets[np.uint64(block + 1)] - first
        if len(tiling.node) == 1 and size == 1:
            weight, k = Pt.values[np.uint64(k)], k + 1
            rows.inner[np.uint64(first)] += 0.5 * weight * At.diagonal[np.uint64(first)]
            subtract_outer_row(At, block, width, -weight, rows.outer)
            continue
        clear(weights, np.intp(0), size)
        while k < end and Pt.columns[np.uint64(k)] < first + size:
            fine, weight = np.uint32(Pt.columns[np.uint64(k)]), Pt.values[np.uint64(k)]
            i = np.intp(fine) - first
            weights[np.uint64(i)] = weight
            rows.inner[fine] += 0.5 * weight * At.diagonal[fine]
            base, c = row_base(At, block, i), i + 1
            while c < size:
                rows.inner[np.uint64(first + c)] += weight * At.lower[np.uint64(base + c)]
                c = advanced(c, 1)
            k = advanced(k, 1)
        i, coming = np.intp(0), At.panel_starts[np.uint64(block)] + LEAD
        while i < size:
            tile = (block, i, width)
            coming = add_outer_tile(At, tiling, tile, weights, i, 1.0, rows.outer, coming, LANES)
            i = advanced(i, len(tiling.height))


@kernel
def _compute_half(
    At: BlockMatrix,
    block_of: Indices,
    P: Sparse,
    Pt: Sparse,
    half: Half,
    first_copy: int,
    outer: bool,
    rows: _Rows,
) -> None:
    W, WP, size, coarse = half.W, half.WP, len(half.tiling.node), np.intp(0)
    while coarse < len(W.starts) - 1:
        count, start = rows_alike(half, coarse), np.intp(W.starts[coarse])
        length = W.starts[coarse + 1] - start
        for lane in range(count):
            _sum_row(At, half.tiling, block_of, Pt, coarse + lane, rows)
            k = np.intp(0)
            while k < length:
                fine = np.uint32(W.columns[np.uint64(start + k)])
                value = rows.outer[fine] + rows.inner[fine]
                W.values[np.uint64(start + lane * length + k)] = (
                    rows.outer[fine] if outer else value
                )
                rows.fine[np.uint64(size * k + lane)] = value
                rows.outer[fine] = rows.inner[fine] = 0
                k = advanced(k, 1)

        k = np.intp(0)
        while k < length:
            fine = np.uint32(W.columns[np.uint64(start + k)])
            share = 0.5 if fine >= first_copy else 1.0
            j, last = np.intp(P.starts[fine]), P.starts[np.uint32(fine + 1)]
            while j < last:
                at, weight = size * P.columns[np.uint64(j)], share * P.values[np.uint64(j)]
                for lane in range(size):
                    rows.coarse[np.uint64(at + lane)] += weight * entry(rows.fine, size * k + lane)
                j = advanced(j, 1)
            k = advanced(k, 1)
        k, length = np.intp(WP.starts[coarse]), WP.starts[coarse + 1] - WP.starts[coarse]
        while k < WP.starts[coarse + 1]:
            at = size * WP.columns[np.uint64(k)]
            for lane in range(size):
                if lane < count:
                    WP.values[np.uint64(k + lane * length)] = rows.coarse[np.uint64(at + lane)]
                rows.coarse[np.uint64(at + lane)] = 0
            k = advanced(k, 1)
        coarse += count
