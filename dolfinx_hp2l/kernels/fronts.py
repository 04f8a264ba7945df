"""The symbolic part of a multifrontal factorisation: its tree of fronts, and their rows.

Rows come in *groups*, numbered in their order of elimination. A front eliminates the rows of one
or more groups, its *pivots*, and hands an update on its *boundary* rows to its parent.
"""

import inspect
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dolfinx_hp2l.kernels.compiled import inlined, kernel
from dolfinx_hp2l.kernels.graph import (
    INDEX_LIMIT,
    Indices,
    Lists,
    check_index_range,
    list_span,
    members,
    select,
    starts_from,
    transpose,
)
from dolfinx_hp2l.kernels.simd import advanced
from dolfinx_hp2l.kernels.unions import append_all_new, append_new, four_from, mapped

# Nanoseconds for a front, for an entry of the factor, for one of an update, and for a flop. Those
# for the factor include some solves.
_FRONT, _FACTOR_ENTRY, _UPDATE_ENTRY, FLOP = 1500.0, 16.0, 1.5, 0.031


class Fronts(NamedTuple):
    """Fronts in postorder. A row's *place* is its position in the elimination.

    Attributes:
        rows: The row at each place.
        places: The place of each row.
        firsts: The place of each front's first pivot.
        parents: The parent of each front, or -1.
        children: The fronts below each.
        boundaries: The places of each front's boundary, ascending.
    """

    rows: Indices
    places: Indices
    firsts: Indices
    parents: Indices
    children: Lists
    boundaries: Lists

    @property
    def times(self) -> NDArray[np.float64]:
        """The nanoseconds that each is predicted to take."""
        pivots, boundaries = 1.0 * np.diff(self.firsts), 1.0 * np.diff(self.boundaries.starts)
        return inspect.unwrap(_time)(pivots, boundaries)


def elimination_tree(patterns: Sequence[Lists], groups: Indices) -> tuple[Indices, Indices]:
    """The parent of each group, and the number of later groups in its columns of the factor.

    `patterns` are the nonzeros of a matrix and, unless it is symmetric, of its transpose.
    """
    count = int(groups.max(initial=-1)) + 1
    rows_of, every = members(groups, count), np.ones(count, dtype=np.bool_)
    earlier = []
    for pattern in patterns:
        later = Lists(np.zeros(count + 1, np.int32), np.empty(len(pattern.items) + 1, np.int32))
        _later_groups(pattern, groups, rows_of, np.full(count + 1, -1, np.int32), later)
        earlier.append(transpose(later._replace(items=later.items[: later.starts[-1]]), every))
    parents, seen = np.full((2, count), -1, dtype=np.int32)
    counts = np.zeros(count, dtype=np.int32)
    _climb(earlier[0], earlier[-1], parents, seen, counts)
    return parents, counts


@inlined
def _append_later(
    pattern: Lists,
    row: int,
    numbers: Indices,
    least: int,
    seen: Indices,
    stamp: int,
    union: Indices,
    end: np.intp,
) -> np.intp:
    """`append_new` for the `numbers` of a row's columns, from the `least` on."""
    at, stop = list_span(pattern, row)
    while at < stop:
        four = mapped(numbers, four_from(pattern.items, at, stop))
        end = append_new(four, (least, len(seen)), seen, stamp, union, end)
        at = advanced(at, 4)
    return end


@kernel
def _later_groups(
    pattern: Lists, groups: Indices, rows_of: Lists, seen: Indices, later: Lists
) -> None:
    end = np.intp(0)
    for group in range(len(seen) - 1):
        for row in rows_of.items[rows_of.starts[group] : rows_of.starts[group + 1]]:
            end = _append_later(pattern, row, groups, group + 1, seen, group, later.items, end)
        later.starts[group + 1] = end


@kernel
def _climb(one: Lists, other: Lists, parents: Indices, seen: Indices, counts: Indices) -> None:
    """A row of the factor has the paths up the tree from its entries in the matrix."""
    for group in range(len(parents)):
        seen[group] = group
        for earlier in (one, other):
            for start in earlier.items[earlier.starts[group] : earlier.starts[group + 1]]:
                at = np.uint32(start)
                while seen[at] != group:
                    seen[at] = group
                    counts[at] += 1
                    if parents[at] < 0:
                        parents[at] = group
                    at = np.uint32(parents[at])


@inlined
def _time(pivots: float, boundary: float) -> float:
    flops = pivots * (pivots * (pivots / 3 + boundary) + boundary**2)
    entries = pivots * (pivots / 2 + boundary)
    return _FRONT + _FACTOR_ENTRY * entries + _UPDATE_ENTRY * boundary**2 / 2 + FLOP * flops


@kernel
def _amalgamate(
    parents: Indices,
    pivots: Indices,
    boundaries: NDArray[np.float64],
    below: Indices,
    front_of: Indices,
    front_parents: Indices,
) -> int:
    """Merge groups into their parents where that saves time, and number the fronts."""
    for group in range(len(parents)):
        parent = parents[group]
        if parent >= 0:
            apart = _time(pivots[group], boundaries[group])
            apart += _time(pivots[parent], boundaries[parent])
            if _time(pivots[group] + pivots[parent], boundaries[parent]) < apart:
                pivots[parent] += pivots[group]
                pivots[group] = 0
            below[parent] += below[group] + (pivots[group] > 0)
    # From the roots down, `below` becomes the next free number in each subtree.
    count = 0
    for group in range(len(parents) - 1, -1, -1):
        parent, is_front = parents[group], pivots[group] > 0
        size = below[group] + is_front
        if parent < 0:
            below[group], count = count, count + size
        else:
            below[group] = below[parent]
            below[parent] += size
        front_of[group] = below[group] + size - 1 if is_front else front_of[parent]
        if is_front:
            front_parents[front_of[group]] = front_of[parent] if parent >= 0 else -1
    return count


def analyse(patterns: Sequence[Lists], groups: Indices, separator_rows: float) -> Fronts:
    """The fronts for `patterns` and `groups`, as `elimination_tree` takes them.

    No group may be empty. One that is on a front's boundary has about `separator_rows` rows there.
    """
    parents, counts = elimination_tree(patterns, groups)
    below, front_of, front_parents = np.zeros((3, len(parents)), dtype=np.int32)
    pivots = np.bincount(groups, minlength=len(parents)).astype(np.int32)
    count = _amalgamate(parents, pivots, counts * separator_rows, below, front_of, front_parents)
    firsts, rows = members(front_of[groups], count)
    places = np.empty_like(rows)
    places[rows] = np.arange(len(rows), dtype=np.int32)
    tree = front_parents[:count]
    capacity = int(counts[pivots > 0].sum(dtype=np.int64) * 4 * separator_rows) + len(rows) + 2
    while True:
        # Untouched memory costs nothing, so the capacity is generous.
        boundaries = Lists(
            np.zeros(count + 1, np.int32), np.empty(min(capacity, INDEX_LIMIT), np.int32)
        )
        fronts = Fronts(rows, places, firsts, tree, members(tree, count), boundaries)
        seen = np.full(len(rows) + 1, -1, dtype=np.int32)
        if _find_boundaries(fronts, patterns[0], patterns[-1], len(patterns), seen):
            break
        check_index_range(capacity + 1)
        capacity *= 4
    # Transposing sorts the lists.
    unsorted = boundaries._replace(items=boundaries.items[: boundaries.starts[-1]])
    by_place = transpose(unsorted, np.ones(len(rows), dtype=np.bool_))
    return fronts._replace(boundaries=transpose(by_place, np.ones(count, dtype=np.bool_)))


@kernel
def _find_boundaries(fronts: Fronts, one: Lists, other: Lists, sides: int, seen: Indices) -> bool:
    (starts, items), children, end = fronts.boundaries, fronts.children, np.intp(0)
    for front in range(len(fronts.parents)):
        after = np.intp(fronts.firsts[front + 1])
        if end + len(seen) - after >= len(items):
            return False
        for side in range(sides):
            pattern = other if side else one
            for row in fronts.rows[fronts.firsts[front] : after]:
                end = _append_later(pattern, row, fronts.places, after, seen, front, items, end)
        for child in children.items[children.starts[front] : children.starts[front + 1]]:
            span = list_span(fronts.boundaries, child)
            end = append_all_new(items, span, (after, len(seen)), seen, front, items, end)
        starts[front + 1] = end
    return True


class Share(NamedTuple):
    """What one of several ranks does: whole subtrees of its own, and then all fronts above them.

    Attributes:
        own: The fronts of its subtrees, ascending.
        top: The fronts that every rank eliminates, ascending.
        roots: The roots of all ranks' subtrees that have a parent.
        owners: The rank of each of those.
        panel_starts: Where each front's columns of a factor start, and their end.
        update_starts: Where each front's update starts, and the room for all.
    """

    own: Indices
    top: Indices
    roots: Indices
    owners: Indices
    panel_starts: NDArray[np.int64]
    update_starts: NDArray[np.int64]


@kernel
def _sum_subtrees(parents: Indices, values: NDArray[np.float64]) -> None:
    for front in range(len(parents)):
        if parents[front] >= 0:
            values[parents[front]] += values[front]


def _subtrees(fronts: Fronts, times: NDArray[np.float64], ranks: int) -> tuple[Indices, Indices]:
    """Roots and their ranks, from splitting the largest subtree for as long as that may help."""
    totals, roots = times.copy(), np.flatnonzero(fronts.parents < 0).astype(np.int32)
    _sum_subtrees(fronts.parents, totals)
    best, above = (np.inf, roots, 0 * roots), 0.0
    for _ in range(8 * (ranks - 1) + (ranks > 1)):
        roots = roots[np.argsort(-totals[roots], kind="stable")]
        loads, owners = np.zeros(ranks), np.arange(len(roots), dtype=np.int32) % ranks
        for index, root in enumerate(roots[: 16 * ranks]):
            owners[index] = loads.argmin()
            loads[owners[index]] += totals[root]
        if above + loads.max() < best[0]:
            best = (above + loads.max(), roots, owners)
        if len(roots) == 0:
            break
        above += times[roots[0]]
        roots = np.concatenate([roots[1:], select(fronts.children, roots[:1]).items])
    return best[1:]


def share_of(fronts: Fronts, rank: int, ranks: int) -> Share:
    """One rank's share."""
    pivots, boundaries = (
        np.diff(at).astype(np.int64) for at in (fronts.firsts, fronts.boundaries[0])
    )
    roots, owners = _subtrees(fronts, fronts.times, ranks)
    owner_of = np.full(len(pivots), -1, dtype=np.int32)
    owner_of[roots] = owners
    is_root, depths = owner_of >= 0, np.zeros_like(owner_of)
    _descend(fronts.parents, owner_of, depths)
    own, top = (np.flatnonzero(owner_of == each).astype(np.int32) for each in (rank, -1))
    here = (owner_of == rank) | (owner_of < 0)
    # Updates lie on two stacks, by the parity of their depth, so that none is ever moved.
    sizes, starts = boundaries**2, np.zeros(len(pivots) + 1, dtype=np.int64)
    _stack(np.concatenate([own, top]), fronts.children, sizes * ~is_root, depths, starts)
    starts[:-1] += depths % 2 * starts[-1]
    lasting = 2 * starts[-1] + starts_from(sizes[roots], np.int64)
    starts[roots], starts[-1] = lasting[:-1], lasting[-1]
    panel_starts = starts_from(here * pivots * (pivots + boundaries), np.int64)
    sent = fronts.parents[roots] >= 0
    return Share(own, top, roots[sent], owners[sent], panel_starts, starts)


@kernel
def _descend(parents: Indices, owners: Indices, depths: Indices) -> None:
    for front in range(len(parents) - 1, -1, -1):
        if parents[front] >= 0:
            depths[front] = depths[parents[front]] + 1
            owners[front] = max(owners[front], owners[parents[front]])


@kernel
def _stack(
    order: Indices,
    children: Lists,
    sizes: NDArray[np.int64],
    depths: Indices,
    starts: NDArray[np.int64],
) -> None:
    even = odd = 0
    for front in order:
        freed = 0
        for child in children.items[children.starts[front] : children.starts[front + 1]]:
            freed += sizes[child]
        if depths[front] % 2:
            starts[front], odd, even = odd, odd + sizes[front], even - freed
        else:
            starts[front], even, odd = even, even + sizes[front], odd - freed
        starts[-1] = max(starts[-1], even, odd)
