"""Unions of lists of indices, in kernels.

Where an item is appended depends on whether the one before was new, and the processor looks up no
other until it knows that. So items go in fours, which takes a quarter of the time.
"""

import numpy as np
from numpy.typing import NDArray

from dolfinx_hp2l.kernels.compiled import inlined
from dolfinx_hp2l.kernels.simd import advanced

Four = tuple[int, int, int, int]


@inlined
def four_from(items: NDArray[np.int32], at: int, end: int) -> Four:
    """The items from `at`. The last before `end` stands in for those beyond."""
    return (
        items[np.uint64(at)],
        items[np.uint64(min(at + 1, end - 1))],
        items[np.uint64(min(at + 2, end - 1))],
        items[np.uint64(min(at + 3, end - 1))],
    )


@inlined
def mapped(table: NDArray[np.int32], four: Four) -> Four:
    """The entries of a table at four places."""
    a, b, c, d = four
    return table[np.uint32(a)], table[np.uint32(b)], table[np.uint32(c)], table[np.uint32(d)]


@inlined
def _is_new(item: int, wanted: tuple[int, int], seen: NDArray[np.int32], stamp: int) -> bool:
    at = np.uint32(item + 1)
    new = (seen[at] != stamp) & (np.uint32(item - wanted[0]) < np.uint32(wanted[1] - wanted[0]))
    seen[at] = stamp
    return new


@inlined
def append_new(
    four: Four,
    wanted: tuple[int, int],
    seen: NDArray[np.int32],
    stamp: int,
    union: NDArray[np.int32],
    end: np.intp,
) -> np.intp:
    """Append at `end` the items in the range `wanted` that lack the `stamp`; return the new end.

    Item i has its stamp in `seen[i + 1]`, so that -1 may be padding. `union[end]` must exist.
    """
    a, b, c, d = four
    new_a, new_b = _is_new(a, wanted, seen, stamp), _is_new(b, wanted, seen, stamp)
    new_c, new_d = _is_new(c, wanted, seen, stamp), _is_new(d, wanted, seen, stamp)
    union[np.uint64(end)] = a
    union[np.uint64(end + new_a)] = b
    union[np.uint64(end + new_a + new_b)] = c
    union[np.uint64(end + new_a + new_b + new_c)] = d
    return end + new_a + new_b + new_c + new_d


@inlined
def append_all_new(
    items: NDArray[np.int32],
    span: tuple[int, int],
    wanted: tuple[int, int],
    seen: NDArray[np.int32],
    stamp: int,
    union: NDArray[np.int32],
    end: np.intp,
) -> np.intp:
    """`append_new` for the items in a span."""
    at, stop = np.intp(span[0]), np.intp(span[1])
    while at < stop:
        end = append_new(four_from(items, at, stop), wanted, seen, stamp, union, end)
        at = advanced(at, 4)
    return end
