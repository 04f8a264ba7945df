"""The numeric part of a multifrontal factorisation, after Duff and Reid.

The scaled matrix is P L R', where L and R are lower triangular and P swaps rows within a front
only. For a real definite matrix P is the identity and R is L. A front's columns of either factor
are a *panel*, stored by columns.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dolfinx_hp2l.kernels.compiled import inlined, kernel
from dolfinx_hp2l.kernels.foreign import address
from dolfinx_hp2l.kernels.fronts import Fronts, Share
from dolfinx_hp2l.kernels.graph import Indices
from dolfinx_hp2l.kernels.lapack import Lapack, divide, factorise_square, set_update
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.kernels.narrow_panels import NARROW, divide_narrow
from dolfinx_hp2l.kernels.sparse import Sparse


class Factors(NamedTuple):
    """The factors on one rank.

    Attributes:
        left: The panels of L.
        right: The panels of R.
        swaps: By place, the row of its front, from 1, with which it was swapped.
        scales: By place, the factor on its row and its column.
    """

    left: Values
    right: Values
    swaps: Indices
    scales: NDArray[np.float64]


class Work(NamedTuple):
    """Room for a factorisation.

    Attributes:
        updates: The updates that wait for their parents.
        positions: By place, its position in the present front.
        targets: The same for the boundary of one child.
    """

    updates: Values
    positions: Indices
    targets: Indices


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
    definite: bool,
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
        for j in range(inside if late else 0, inside if definite and not late else len(boundary)):
            source = work.updates[share.update_starts[child] + j * len(boundary) :]
            if late:
                column = update[(targets[j] - pivots) * size :]
                _add_column(source, targets, j if definite else inside, np.intp(pivots), column)
            elif j < inside:
                _add_column(source, targets, j * definite, np.intp(0), left[targets[j] * height :])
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
        one, other = right[j * height :], right[(swaps[j] - 1) * height :]
        for i in range(len(swaps), height if swaps[j] - 1 != j else 0):
            one[i], other[i] = other[i], one[i]


@inlined
def _eliminate_pivots(
    lapack: Lapack, left: Values, right: Values, swaps: Indices, size: int, definite: bool
) -> bool:
    """Turn a front's panels into those of the factors; whether they exist."""
    pivots = len(swaps)
    narrow = pivots <= NARROW
    if not (narrow and definite):
        if not factorise_square(
            lapack, address(left, 0), pivots, size, definite, address(swaps, 0)
        ):
            return False
        if not definite:
            _split_square(left, right, swaps, pivots + size)
    for side in range(1 if definite else 2):
        panel, triangle = (right, left) if side else (left, right)
        if not narrow:
            divide(lapack, address(panel, pivots), address(triangle, 0), pivots, size)
        elif not divide_narrow(panel, triangle, pivots, pivots + size, definite):
            return False
    return True


@kernel
def factorise(
    A: Sparse,
    At: Sparse,
    definite: bool,
    fronts: Fronts,
    share: Share,
    order: Indices,
    factors: Factors,
    work: Work,
    lapack: Lapack,
) -> bool:
    """Eliminate the fronts in `order`. Return False at a pivot that will not do."""
    for front in order:
        first, boundary = fronts.firsts[front], fronts.boundaries.items[_span(fronts, front)]
        pivots, size = np.intp(fronts.firsts[front + 1] - first), len(boundary)
        start, end = share.panel_starts[front], share.panel_starts[front + 1]
        left, right = factors.left[start:end], factors.right[start:end]
        for i in range(pivots):
            work.positions[first + i] = i
        for i in range(size):
            work.positions[np.uint32(boundary[i])] = pivots + i
        for side in range(1 if definite else 2):
            panel = right if side else left
            for i in range(len(panel)):
                panel[i] = 0
            _add_rows(
                A if side else At, fronts, front, factors.scales, work.positions, side > 0, panel
            )
        _add_children(fronts, share, front, definite, False, left, right, work)

        swaps = factors.swaps[first : first + pivots]
        if not _eliminate_pivots(lapack, left, right, swaps, size, definite):
            return False
        if size > 0:
            update = address(work.updates, share.update_starts[front])
            set_update(lapack, update, address(left, pivots), address(right, pivots), pivots, size)
            _add_children(fronts, share, front, definite, True, left, right, work)
    return True
