"""Gauss-Jordan inversion of one small dense matrix, in place, four pivots at a time.

A pivot clears its row and column and subtracts a product c r' from the matrix; after all pivots
the matrix is minus its inverse. Four such products wait and are subtracted together, which keeps
the arithmetic in registers. Pivots are taken in order, so they are those of the LDU factorisation.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dolfinx_hp2l.kernels.compiled import inlined
from dolfinx_hp2l.kernels.graph import Indices
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.kernels.pivots import ZERO_PIVOT, is_positive
from dolfinx_hp2l.kernels.simd import (
    LANES,
    advanced,
    between,
    clear,
    fma,
    gather,
    load,
    splat,
    store,
)


class Square(NamedTuple):
    """Room to invert a matrix whose rows are padded with zeros to whole SIMD vectors.

    Attributes:
        entries: The matrix by rows; if symmetric, only the tiles from the diagonal on.
        magnitudes: For each row, the size against which its pivot is judged.
        diagonal: The diagonal before inversion.
        columns: The four vectors c that wait.
        rows: The four vectors r that wait, negated.
        row_starts: Where each row starts in `entries`.
    """

    entries: Values
    magnitudes: NDArray[np.float64]
    diagonal: Values
    columns: Values
    rows: Values
    row_starts: Indices


def square(size: int, dtype: DTypeLike) -> Square:
    """Room for matrices of up to `size` rows, with their padding."""
    diagonal, columns, rows = (np.zeros(count * size, dtype) for count in (1, LANES, LANES))
    entries, row_starts = np.zeros(size * size, dtype), np.zeros(size, np.int32)
    return Square(entries, np.zeros(size), diagonal, columns, rows, row_starts)


@inlined
def _take_pivot(M: Square, p: int, padded: int, symmetric: bool, reciprocal: complex) -> None:
    """Make c and r from column and row `p`, as they will be after the products that wait."""
    tile, lane = p & -LANES, p & (LANES - 1)
    at, column = lane * padded, M.entries[p:]
    for side in range(1 if symmetric else 2):
        lines, factors = (M.rows, M.columns) if side else (M.columns, M.rows)
        factor0 = splat(lines, factors[np.uint64(p)] * (lane > 0))
        factor1 = splat(lines, factors[np.uint64(padded + p)] * (lane > 1))
        factor2 = splat(lines, factors[np.uint64(2 * padded + p)] * (lane > 2))
        scale, zero, j = splat(lines, -reciprocal), splat(lines, 0), np.intp(0)
        while j < padded:
            if side or (symmetric and j >= tile):
                part = load(M.entries, p * padded + j)
            else:
                part = gather(column, M.row_starts, j)
            if j == tile:
                part = between(part, lane, LANES)
            part = fma(factor1, load(lines, padded + j), fma(factor0, load(lines, j), part))
            part = fma(factor2, load(lines, 2 * padded + j), part)
            if not side:
                store(M.columns, at + j, part)
            if side or symmetric:
                store(M.rows, at + j, fma(scale, part, zero))
            j = advanced(j, LANES)
    while p < at:
        M.columns[np.uint64(p)] = M.rows[np.uint64(p)] = 0
        p = advanced(p, padded)
    M.columns[np.uint64(p)], M.rows[np.uint64(p)] = -1, reciprocal


@inlined
def _subtract_products(M: Square, n: int, padded: int, symmetric: bool) -> None:
    entries, c, r = M.entries, M.columns, M.rows
    i = np.intp(0)
    while i < n:
        a0, b0 = splat(c, c[np.uint64(i)]), splat(c, c[np.uint64(i + 1)])
        at = i + padded
        a1, b1 = splat(c, c[np.uint64(at)]), splat(c, c[np.uint64(at + 1)])
        at += padded
        a2, b2 = splat(c, c[np.uint64(at)]), splat(c, c[np.uint64(at + 1)])
        at += padded
        a3, b3 = splat(c, c[np.uint64(at)]), splat(c, c[np.uint64(at + 1)])
        j, at = i & -LANES if symmetric else np.intp(0), i * padded
        while j < padded:
            r0, r1 = load(r, j), load(r, padded + j)
            r2, r3 = load(r, 2 * padded + j), load(r, 3 * padded + j)
            first, second = load(entries, at + j), load(entries, at + padded + j)
            store(entries, at + j, fma(a3, r3, fma(a2, r2, fma(a1, r1, fma(a0, r0, first)))))
            second = fma(b3, r3, fma(b2, r2, fma(b1, r1, fma(b0, r0, second))))
            store(entries, at + padded + j, second)
            j = advanced(j, LANES)
        i = advanced(i, 2)


@inlined
def invert_square(M: Square, n: int, symmetric: bool) -> tuple[bool, bool]:
    """Replace a matrix of `n` rows by minus its inverse. A zero pivot takes its row's magnitude.

    Returns:
        Whether all pivots were positive, and whether one lost the sign of its diagonal entry.
    """
    padded, positive, resonant = (n + LANES - 1) & -LANES, True, False
    for i in range(padded):
        M.row_starts[i], M.diagonal[i] = i * padded, M.entries[np.uint64(i * (padded + 1))]
    for tile in range(0, n, LANES):
        clear(M.columns, np.intp(0), LANES * padded)
        clear(M.rows, np.intp(0), LANES * padded)
        for p in range(tile, min(tile + LANES, n)):
            pivot, at = M.entries[np.uint64(p * (padded + 1))], p
            while at < (p - tile) * padded:
                pivot += M.columns[np.uint64(at)] * M.rows[np.uint64(at)]
                at = advanced(at, padded)
            if abs(pivot) > ZERO_PIVOT * M.magnitudes[p]:
                positive &= is_positive(pivot)
                resonant |= (pivot * M.diagonal[p].conjugate()).real < 0
            else:
                pivot = M.magnitudes[p]
            _take_pivot(M, p, padded, symmetric, 1 / pivot)
        clear(M.entries, tile * padded, (tile + LANES) * padded)
        row = np.intp(0)
        while row < (tile if symmetric else n):
            store(M.entries, row * padded + tile, splat(M.entries, 0))
            row = advanced(row, 1)
        _subtract_products(M, n, padded, symmetric)
    return positive, resonant
