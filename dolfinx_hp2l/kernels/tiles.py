"""Products with a tile of a panel beyond its diagonal block, compiled for a tiling."""

from typing import NamedTuple

from dolfinx_hp2l.kernels.compiled import inlined
from dolfinx_hp2l.kernels.matrix import BlockMatrix, Values, tile_at
from dolfinx_hp2l.kernels.simd import (
    FOUR,
    LANES,
    ONE,
    Count,
    Simd,
    advanced,
    columns_at_once,
    entry,
    fma,
    gather_nodes,
    load,
    prefetch,
    splat,
    subtract_at_nodes,
    totals,
)


class Tiling(NamedTuple):
    """How a panel is taken.

    Attributes:
        height: The rows of a tile: two, three or four.
        node: The columns that are read together: one, two or three. It divides every block's size.
    """

    height: Count
    node: Count


ANY_TILING = Tiling(FOUR, ONE)


def tiling_for(components: int) -> Tiling:
    """The fastest for a space with so many components at each node."""
    size = next(size for size in (3, 2, 1) if components % size == 0)
    return Tiling(ONE * size if size == 3 else FOUR, ONE * size)


@inlined
def _prefetch_step(panels: Values, coming: int, step: int, height: Count) -> int:
    prefetch(panels, coming)
    if len(height) == LANES:
        prefetch(panels, coming + (step >> 1))
    return coming + step


@inlined
def outer_tile_product(
    A: BlockMatrix, tiling: Tiling, tile: tuple[int, int, int], x: Values, coming: int, pace: int
) -> tuple[Simd, int]:
    """U x on a tile, without its diagonal block. `tile` is the block, row and last column.

    A burst of prefetches would stall, so they go from `coming` at a `pace` for each SIMD vector
    that is read. Where they have got to is returned too.
    """
    (block, i, width), (height, node) = tile, tiling
    rows, base0, base1, base2, base3, columns, _ = tile_at(A, block, i, height)
    sum0 = sum1 = sum2 = sum3 = splat(x, 0)
    c, step = i + rows, pace * min(rows, len(height)) * columns_at_once(node) // LANES
    while c < width:
        part = gather_nodes(node, x, A.columns, columns + c)
        sum0 = fma(load(A.upper, base0 + c), part, sum0)
        sum1 = fma(load(A.upper, base1 + c), part, sum1)
        if len(height) > 2:
            sum2 = fma(load(A.upper, base2 + c), part, sum2)
        if len(height) > 3:
            sum3 = fma(load(A.upper, base3 + c), part, sum3)
        c = advanced(c, columns_at_once(node))
        coming = _prefetch_step(A.upper, coming, step, height)
    return totals(sum0, sum1, sum2, sum3), coming


@inlined
def add_outer_tile(
    A: BlockMatrix,
    tiling: Tiling,
    tile: tuple[int, int, int],
    x: Values,
    at: int,
    sign: float,
    y: Values,
    coming: int,
    pace: int,
) -> int:
    """`y += sign L x[at:]` beyond the diagonal block, with the prefetches of the above."""
    (block, i, width), (height, node) = tile, tiling
    rows, base0, base1, base2, base3, columns, _ = tile_at(A, block, i, height)
    whole = len(height) < LANES
    x0 = splat(x, -sign * entry(x, at))
    x1 = splat(x, -sign * entry(x, at + 1) if whole | (rows > 1) else 0)
    x2 = splat(x, -sign * entry(x, at + 2) if whole | (rows > 2) else 0)
    x3 = splat(x, -sign * entry(x, at + 3) if rows > 3 else 0)
    c, step = i + rows, pace * min(rows, len(height)) * columns_at_once(node) // LANES
    while c < width:
        part = fma(load(A.lower, base1 + c), x1, fma(load(A.lower, base0 + c), x0, splat(x, -0.0)))
        if len(height) > 2:
            part = fma(load(A.lower, base2 + c), x2, part)
        if len(height) > 3:
            part = fma(load(A.lower, base3 + c), x3, part)
        subtract_at_nodes(node, y, A.columns, columns + c, part)
        c = advanced(c, columns_at_once(node))
        if pace != 0:
            coming = _prefetch_step(A.lower, coming, step, height)
    return coming
