"""The numeric part of a multifrontal factorisation, after Duff and Reid.

The scaled matrix is P L R', where L and R are lower triangular and P swaps rows within a front
only. For a real definite matrix P is the identity and R is L. Any other symmetric one is
P L D L' P', where D has blocks of one or two rows. A front's columns of L or R are a *panel*,
stored by columns.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dolfinx_hp2l.kernels.compiled import inlined, kernel
from dolfinx_hp2l.kernels.foreign import address
from dolfinx_hp2l.kernels.fronts import Fronts, Share
from dolfinx_hp2l.kernels.graph import Indices
from dolfinx_hp2l.kernels.lapack import (
    Lapack,
    divide,
    factorise_square,
    factorise_symmetric_square,
    set_update,
)
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.kernels.narrow_panels import NARROW, divide_narrow
from dolfinx_hp2l.kernels.sparse import Sparse


class Kind(IntEnum):
    """Of a factorisation."""

    CHOLESKY, LDLT, LU = range(3)


class Factors(NamedTuple):
    """The factors on one rank.

    Attributes:
        left: The panels of L.
        right: The panels of R.
        swaps: By place, the row of its front, from 1, with which it was swapped.
        scales: By place, the factor on its row and its column.
        middle: For each place, its diagonal entry in the inverse of D, and the one below that.
    """

    left: Values
    right: Values
    swaps: Indices
    scales: NDArray[np.float64]
    middle: Values


class Work(NamedTuple):
    """Room for a factorisation.

    Attributes:
        updates: The updates that wait for their parents.
        positions: By place, its position in the present front.
        targets: The same for the boundary of one child.
        panel: L D on the present front, if there is a D.
    """

    updates: Values
    positions: Indices
    targets: Indices
    panel: Values


@inlined
def _span(fronts: Fronts, front: int) -> slice:
    """Where a front's boundary is in their list."""
    return slice(fronts.boundaries.starts[front], fronts.boundaries.starts[front + 1])


@inlined
def _add_rows(
    A: Sparse,
    fronts: Fronts,
    front: int,
    scales: NDArray[np.float64],
    positions: Indices,
    beyond: bool,
    panel: Values,
) -> None:
    """Put the pivots' rows of `A` into the panel's columns; if `beyond`, only below its square."""
    first, after = fronts.firsts[front], fronts.firsts[front + 1]
    height, least = (
        after - first + len(fronts.boundaries.items[_span(fronts, front)]),
        after if beyond else first,
    )
    for pivot in range(first, after):
        row, column = fronts.rows[pivot], panel[(pivot - first) * height :]
        for k in range(np.uint64(A.starts[row]), np.uint64(A.starts[row + 1])):
            place = np.uint32(fronts.places[np.uint32(A.columns[k])])
            if place >= least:
                column[np.uint32(positions[place])] = A.values[k] * scales[pivot] * scales[place]


@inlined
def _add_column(source: Values, targets: Indices, start: int, shift: int, column: Values) -> None:
    for i in range(np.uint64(start), np.uint64(len(targets))):
        column[np.uint32(targets[i] - shift)] += source[i]


@inlined
def _add_children(
    fronts: Fronts,
    share: Share,
    front: int,
    symmetric: bool,
    late: bool,
    left: Values,
    right: Values,
    work: Work,
) -> None:
    """Add their updates to the front's panels or, if `late`, to its own update."""
    pivots, size = (
        fronts.firsts[front + 1] - fronts.firsts[front],
        len(fronts.boundaries.items[_span(fronts, front)]),
    )
    height, children = pivots + size, fronts.children
    update = work.updates[share.update_starts[front] :]
    for child in children.items[children.starts[front] : children.starts[front + 1]]:
        boundary, inside = fronts.boundaries.items[_span(fronts, child)], 0
        targets = work.targets[: len(boundary)]
        for i in range(len(boundary)):
            targets[i] = work.positions[np.uint32(boundary[i])]
            inside += targets[i] < pivots
        for j in range(inside if late else 0, inside if symmetric and not late else len(boundary)):
            source = work.updates[share.update_starts[child] + j * len(boundary) :]
            if late:
                column = update[(targets[j] - pivots) * size :]
                _add_column(source, targets, j if symmetric else inside, np.intp(pivots), column)
            elif j < inside:
                _add_column(source, targets, j * symmetric, np.intp(0), left[targets[j] * height :])
            else:
                for i in range(inside):
                    right[targets[i] * height + targets[j]] += source[i]


@inlined
def _split_square(left: Values, right: Values, swaps: Indices, height: int) -> None:
    """From LAPACK's LU in the square of `left`, the squares of L and R; and swap the rest of R."""
    for j in range(len(swaps)):
        for i in range(j + 1):
            right[i * height + j] = left[j * height + i]
        left[j * height + j] = 1
    _swap_columns(right, swaps, height)


@inlined
def _swap_columns(panel: Values, swaps: Indices, height: int) -> None:
    """Below the square."""
    for j in range(len(swaps)):
        one, other = panel[j * height :], panel[(swaps[j] - 1) * height :]
        for i in range(len(swaps), height if swaps[j] - 1 != j else 0):
            one[i], other[i] = other[i], one[i]


@inlined
def _divide(lapack: Lapack, panel: Values, triangle: Values, pivots: int, size: int) -> None:
    if pivots <= NARROW:
        divide_narrow(panel, triangle, pivots, pivots + size, False)
    else:
        divide(lapack, address(panel, pivots), address(triangle, 0), pivots, size)


@inlined
def _take_middle(left: Values, below: Values, swaps: Indices, height: int, middle: Values) -> None:
    """From LAPACK's symmetric factors, the inverse of D, a unit L, and swaps as those of LU."""
    j = 0
    while j < len(swaps):
        a = left[j * (height + 1)]
        middle[2 * j], middle[2 * j + 1] = 1 / a if swaps[j] > 0 else 0, 0
        if swaps[j] < 0:
            b, c = below[j], left[(j + 1) * (height + 1)]
            determinant = a * c - b * b
            middle[2 * j], middle[2 * j + 1] = c / determinant, -b / determinant
            middle[2 * j + 2], middle[2 * j + 3] = a / determinant, 0
            swaps[j], swaps[j + 1], j = j + 1, -swaps[j], j + 1
        j += 1
    for j in range(len(swaps)):
        left[j * (height + 1)] = 1


@inlined
def _eliminate_symmetric(
    lapack: Lapack, left: Values, right: Values, swaps: Indices, size: int, middle: Values
) -> bool:
    """Turn the `left` panel into that of L, and put L D into `right`; whether they exist."""
    pivots, height = np.intp(len(swaps)), len(swaps) + size
    if not factorise_symmetric_square(
        lapack, address(left, 0), pivots, size, address(swaps, 0), address(right, 0)
    ):
        return False
    _take_middle(left, right, swaps, height, middle)
    _swap_columns(left, swaps, height)
    _divide(lapack, left, left, pivots, size)
    for i in range(pivots * height):
        right[np.uint64(i)] = left[np.uint64(i)]
    for j in range(pivots):
        before, after = max(j - 1, 0), min(j + 1, len(swaps) - 1)
        a, b, c = middle[2 * before + 1] * (j > 0), middle[2 * j], middle[2 * j + 1]
        earlier, own, later = right[before * height :], right[j * height :], right[after * height :]
        column = left[j * height :]
        for i in range(np.uint64(pivots), np.uint64(height)):
            column[i] = a * earlier[i] + b * own[i] + c * later[i]
    return True


@inlined
def _eliminate_pivots(
    lapack: Lapack, left: Values, right: Values, swaps: Indices, size: int, definite: bool
) -> bool:
    """Turn a front's panels into those of Cholesky's or the LU factors; whether they exist."""
    pivots = np.intp(len(swaps))
    if definite and pivots <= NARROW:
        return divide_narrow(left, left, pivots, pivots + size, definite)
    if not factorise_square(lapack, address(left, 0), pivots, size, definite, address(swaps, 0)):
        return False
    if not definite:
        _split_square(left, right, swaps, pivots + size)
    for side in range(1 if definite else 2):
        _divide(lapack, right if side else left, left if side else right, pivots, size)
    return True


@kernel
def factorise(
    A: Sparse,
    At: Sparse,
    kind: int,
    fronts: Fronts,
    share: Share,
    order: Indices,
    factors: Factors,
    work: Work,
    lapack: Lapack,
) -> bool:
    """Eliminate the fronts in `order`. Return False at a pivot that will not do."""
    symmetric = kind != Kind.LU
    for front in order:
        first, boundary = fronts.firsts[front], fronts.boundaries.items[_span(fronts, front)]
        pivots, size = np.intp(fronts.firsts[front + 1] - first), len(boundary)
        start, end = share.panel_starts[front], share.panel_starts[front + 1]
        left, right = factors.left[start:end], factors.right[start:end]
        for i in range(pivots):
            work.positions[first + i] = i
        for i in range(size):
            work.positions[np.uint32(boundary[i])] = pivots + i
        for side in range(1 if symmetric else 2):
            panel = right if side else left
            for i in range(len(panel)):
                panel[i] = 0
            _add_rows(
                A if side else At, fronts, front, factors.scales, work.positions, side > 0, panel
            )
        _add_children(fronts, share, front, symmetric, False, left, right, work)

        swaps = factors.swaps[first : first + pivots]
        if kind == Kind.LDLT:
            right, middle = work.panel, factors.middle[2 * first :]
            exists = _eliminate_symmetric(lapack, left, right, swaps, size, middle)
        else:
            exists = _eliminate_pivots(lapack, left, right, swaps, size, symmetric)
        if not exists:
            return False
        if size > 0:
            update = work.updates[share.update_starts[front] :]
            set_update(lapack, update, left, right, (pivots, size), symmetric)
            _add_children(fronts, share, front, symmetric, True, left, right, work)
    return True
