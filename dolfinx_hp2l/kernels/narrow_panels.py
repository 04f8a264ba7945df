"""What LAPACK does slowly on a panel of few columns. Here it goes in tiles of four by four.

A panel is stored by columns of one `height`, and needs slack.
"""

import numpy as np

from dolfinx_hp2l.kernels.compiled import inlined
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.kernels.simd import (
    LANES,
    Simd,
    advanced,
    entry,
    fma,
    load,
    splat,
    store,
    store_first,
    subtract,
)
from dolfinx_hp2l.kernels.unions import Four

# The columns up to which this is the faster way.
NARROW = 96
_Tile = tuple[Simd, Simd, Simd, Simd]


@inlined
def four_columns(start: int, height: int, count: int) -> Four:
    """Where four columns start. Those beyond `count` repeat the first."""
    steps = height * (count > 1), 2 * height * (count > 2), 3 * height * (count > 3)
    return start, start + steps[0], start + steps[1], start + steps[2]


@inlined
def _reduced(X: Values, T: Values, height: int, columns: Four, i: int, j: int) -> _Tile:
    """The tile of X at row i and column j, less that of X T' from the earlier columns."""
    sum0 = sum1 = sum2 = sum3 = splat(X, 0)
    at = np.intp(0)
    while at < columns[0]:
        part = load(X, at + i)
        sum0 = fma(part, splat(X, entry(T, at + j)), sum0)
        sum1 = fma(part, splat(X, entry(T, at + j + 1)), sum1)
        sum2 = fma(part, splat(X, entry(T, at + j + 2)), sum2)
        sum3 = fma(part, splat(X, entry(T, at + j + 3)), sum3)
        at = advanced(at, height)
    c0, c1, c2, c3 = columns
    x0, x1 = subtract(load(X, c0 + i), sum0), subtract(load(X, c1 + i), sum1)
    return x0, x1, subtract(load(X, c2 + i), sum2), subtract(load(X, c3 + i), sum3)


@inlined
def _store_tile(X: Values, columns: Four, i: int, rows: int, tile: _Tile) -> None:
    # The first column comes last, as others may stand on its place.
    for lane in (3, 2, 1, 0):
        if rows >= LANES:
            store(X, columns[lane] + i, tile[lane])
        else:
            store_first(X, columns[lane] + i, rows, tile[lane])


@inlined
def _factorise_corner(X: Values, height: int, j: int, count: int) -> bool:
    for k in range(j, j + count):
        column = X[k * height :]
        if not column[k].real > 0:
            return False
        reciprocal = 1 / np.sqrt(column[k].real)
        for i in range(k, j + count):
            column[i] *= reciprocal
        for later in range(k + 1, j + count):
            for i in range(later, j + count):
                X[later * height + i] -= column[i] * column[later]
    return True


@inlined
def divide_narrow(X: Values, T: Values, pivots: int, height: int, factorising: bool) -> bool:
    """Multiply the rows of X below its square by the inverse transpose of the lower triangle of T.

    If `factorising`, X is T, whose square first becomes its Cholesky factor, if it has one.
    """
    for j in range(0, pivots, LANES):
        count = min(pivots - j, LANES)
        columns, rows = four_columns(j * height, height, count), four_columns(j, 1, count)
        if factorising:
            _store_tile(X, columns, j, count, _reduced(X, T, height, columns, j, j))
            if not _factorise_corner(X, height, j, count):
                return False
        (c0, c1, c2, c3), (j0, j1, j2, j3) = columns, rows
        r0, r1 = splat(X, 1 / entry(T, c0 + j0)), splat(X, 1 / entry(T, c1 + j1))
        r2, r3 = splat(X, 1 / entry(T, c2 + j2)), splat(X, 1 / entry(T, c3 + j3))
        zero, i = splat(X, 0), j + count if factorising else pivots
        while i < height:
            x0, x1, x2, x3 = _reduced(X, T, height, columns, i, j)
            x0 = fma(x0, r0, zero)
            x1 = fma(fma(x0, splat(X, -entry(T, c0 + j1)), x1), r1, zero)
            x2 = fma(x0, splat(X, -entry(T, c0 + j2)), x2)
            x2 = fma(fma(x1, splat(X, -entry(T, c1 + j2)), x2), r2, zero)
            x3 = fma(x0, splat(X, -entry(T, c0 + j3)), x3)
            x3 = fma(x1, splat(X, -entry(T, c1 + j3)), x3)
            x3 = fma(fma(x2, splat(X, -entry(T, c2 + j3)), x3), r3, zero)
            _store_tile(X, columns, i, height - i, (x0, x1, x2, x3))
            i = advanced(i, LANES)
    return True
