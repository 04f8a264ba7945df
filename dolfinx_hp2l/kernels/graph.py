"""Ragged lists of indices, and the graph of a block matrix."""

from typing import NamedTuple, overload

import numpy as np
from numpy.typing import NDArray

from dolfinx_hp2l.kernels.compiled import inlined, kernel
from dolfinx_hp2l.kernels.simd import advanced
from dolfinx_hp2l.kernels.unions import append_all_new

Indices = NDArray[np.int32]
INDEX_LIMIT = int(np.iinfo(np.int32).max)


def check_index_range(count: int) -> None:
    """Refuse a list that 32-bit offsets cannot address."""
    if count > INDEX_LIMIT:
        raise OverflowError(
            f"One rank's part of the problem needs a list of {count:,} or more entries, and the "
            f"limit is {INDEX_LIMIT:,}. Run it on more ranks."
        )


class Lists(NamedTuple):
    """List `i` is `items[starts[i]:starts[i + 1]]`. Negative items are padding."""

    starts: Indices
    items: Indices


@overload
def starts_from(sizes: NDArray[np.integer]) -> Indices: ...
@overload
def starts_from(sizes: NDArray[np.integer], dtype: type[np.int64]) -> NDArray[np.int64]: ...
def starts_from(
    sizes: NDArray[np.integer], dtype: type[np.integer] = np.int32
) -> NDArray[np.integer]:
    """The offsets of consecutive runs with these sizes, and their total."""
    starts = np.zeros(len(sizes) + 1, dtype=dtype)
    starts[1:] = sizes
    total = accumulate(starts)
    if dtype is np.int32:
        check_index_range(total)
    return starts


@kernel
def accumulate(sizes: NDArray[np.integer]) -> int:
    """Replace them by their running sums, and return the last."""
    total = 0
    for i in range(len(sizes)):
        total += sizes[i]
        sizes[i] = total
    return total


def spans(firsts: NDArray[np.integer], sizes: NDArray[np.integer]) -> Indices:
    """The ranges from `firsts[i]` to `firsts[i] + sizes[i]`, one after another."""
    starts = starts_from(sizes)
    shifts = np.repeat((firsts - starts[:-1]).astype(np.int32), sizes)
    return shifts + np.arange(starts[-1], dtype=np.int32)


def select(lists: Lists, chosen: NDArray[np.integer]) -> Lists:
    """The chosen lists, in the order given."""
    sizes = np.diff(lists.starts)[chosen]
    return Lists(starts_from(sizes), lists.items[spans(lists.starts[chosen], sizes)])


def lists_from_rows(*tables: Indices) -> Lists:
    """One list for each row of the tables."""
    sizes = np.repeat([table.shape[1] for table in tables], [len(table) for table in tables])
    return Lists(starts_from(sizes), np.concatenate([table.ravel() for table in tables]))


def transpose(lists: Lists, wanted: NDArray[np.bool_]) -> Lists:
    """For each wanted item, the lists that hold it, in ascending order."""
    starts = np.zeros(len(wanted) + 1, dtype=np.int32)
    items, ranks = (np.empty(len(lists.items), dtype=np.int32) for _ in range(2))
    _transpose(lists, wanted, ranks, starts, items)
    return Lists(starts, items[: starts[-1]])


def members(labels: Indices, count: int) -> Lists:
    """For each label below `count`, the indices that have it, in ascending order."""
    singles = Lists(np.arange(len(labels) + 1, dtype=np.int32), labels)
    return transpose(singles, np.ones(count, dtype=np.bool_))


@inlined
def list_span(lists: Lists, index: int) -> tuple[np.intp, np.intp]:
    """Where a list starts and ends."""
    return np.intp(lists.starts[np.uint32(index)]), np.intp(lists.starts[np.uint32(index + 1)])


@kernel
def _transpose(
    lists: Lists, wanted: NDArray[np.bool_], ranks: Indices, starts: Indices, items: Indices
) -> None:
    # With the ranks kept from the count, no place has to wait for the one before.
    for at in range(len(lists.items)):
        item, ranks[at] = lists.items[at], -1
        if item >= 0 and wanted[np.uint32(item)]:
            ranks[at] = rank = starts[np.uint32(item + 1)]
            starts[np.uint32(item + 1)] = rank + 1
    accumulate(starts)
    for i in range(len(lists.starts) - 1):
        k, end = list_span(lists, i)
        while k < end:
            rank = ranks[np.uint64(k)]
            if rank >= 0:
                items[np.uint32(starts[np.uint32(lists.items[np.uint64(k)])] + rank)] = i
            k = advanced(k, 1)


def upper_graph(cliques: Lists, num_blocks: int) -> Lists:
    """For each block, the later blocks that share a clique with it, in ascending order."""
    sizes = np.diff(cliques.starts).astype(np.int64)
    earlier = Lists(
        np.zeros(num_blocks + 1, dtype=np.int32),
        np.empty(int(sizes @ (sizes - 1)) // 2 + 1, dtype=np.int32),
    )
    every = np.ones(num_blocks, dtype=np.bool_)
    seen_from = np.full(num_blocks + 1, -1, dtype=np.int32)
    check_index_range(_lower_graph(cliques, transpose(cliques, every), seen_from, earlier))
    # Transposing sorts the lists.
    return transpose(earlier._replace(items=earlier.items[: earlier.starts[-1]]), every)


@kernel
def _lower_graph(cliques: Lists, cliques_of: Lists, seen: Indices, graph: Lists) -> int:
    end = np.intp(0)
    for block in range(len(graph.starts) - 1):
        k, stop = list_span(cliques_of, block)
        while k < stop:
            span = list_span(cliques, cliques_of.items[np.uint64(k)])
            end = append_all_new(cliques.items, span, (0, block), seen, block, graph.items, end)
            k = advanced(k, 1)
        graph.starts[block + 1] = end
    return int(end)


def sum_over(lists: Lists, values: NDArray[np.integer] | NDArray[np.bool_]) -> Indices:
    """The sum of `values` over each list."""
    sums = np.zeros(len(lists.starts) - 1, dtype=np.int32)
    _sum_over(lists, values.astype(np.int32, copy=False), sums)
    return sums


@kernel
def _sum_over(lists: Lists, values: Indices, sums: Indices) -> None:
    for i in range(len(sums)):
        (k, end), total = list_span(lists, i), 0
        while k < end:
            item = lists.items[np.uint64(k)]
            total += values[np.uint32(max(item, 0))] * (item >= 0)
            k = advanced(k, 1)
        sums[i] = total
