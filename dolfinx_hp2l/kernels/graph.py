"""Ragged lists of indices, and the graph of a block matrix."""

from typing import NamedTuple, overload

import numpy as np
from numpy.typing import NDArray

from dolfinx_hp2l.kernels.compiled import kernel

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
    if dtype is np.int32:
        check_index_range(int(np.sum(sizes, dtype=np.int64)))
    starts = np.zeros(len(sizes) + 1, dtype=dtype)
    np.cumsum(sizes, out=starts[1:])
    return starts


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
    starts = np.zeros(len(wanted) + 2, dtype=np.int32)
    items = np.empty(len(lists.items), dtype=np.int32)
    _transpose(lists, wanted, starts, items)
    return Lists(starts[:-1], items[: starts[-1]])


def members(labels: Indices, count: int) -> Lists:
    """For each label below `count`, the indices that have it, in ascending order."""
    singles = Lists(np.arange(len(labels) + 1, dtype=np.int32), labels)
    return transpose(singles, np.ones(count, dtype=np.bool_))


@kernel
def _transpose(lists: Lists, wanted: NDArray[np.bool_], starts: Indices, items: Indices) -> None:
    for item in lists.items:
        if item >= 0 and wanted[item]:
            starts[item + 2] += 1
    for i in range(2, len(starts)):
        starts[i] += starts[i - 1]
    for i in range(len(lists.starts) - 1):
        for k in range(lists.starts[i], lists.starts[i + 1]):
            item = lists.items[k]
            if item >= 0 and wanted[item]:
                items[starts[item + 1]] = i
                starts[item + 1] += 1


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
def _lower_graph(cliques: Lists, cliques_of: Lists, seen_from: Indices, graph: Lists) -> int:
    end = 0
    for block in range(len(graph.starts) - 1):
        for k in range(cliques_of.starts[block], cliques_of.starts[block + 1]):
            clique = cliques_of.items[k]
            for j in range(cliques.starts[clique], cliques.starts[clique + 1]):
                other = graph.items[np.uint64(end)] = cliques.items[np.uint64(j)]
                mark = np.uint32(other + 1)
                end += (other >= 0) & (other < block) & (seen_from[mark] != block)
                seen_from[mark] = block
        graph.starts[block + 1] = end
    return end


def sum_over(lists: Lists, values: NDArray[np.integer] | NDArray[np.bool_]) -> Indices:
    """The sum of `values` over each list."""
    sums = np.zeros(len(lists.starts) - 1, dtype=np.int32)
    _sum_over(lists, values.astype(np.int32, copy=False), sums)
    return sums


@kernel
def _sum_over(lists: Lists, values: Indices, sums: Indices) -> None:
    for i in range(len(sums)):
        for k in range(lists.starts[i], lists.starts[i + 1]):
            if lists.items[k] >= 0:
                sums[i] += values[lists.items[k]]
