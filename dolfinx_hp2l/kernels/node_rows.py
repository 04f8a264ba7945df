"""Sparse matrices of small real blocks of one shape, as algebraic multigrid has them.

A *node* is a row of blocks. Its columns come in any order.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dolfinx_hp2l.kernels import graph
from dolfinx_hp2l.kernels.compiled import inlined, kernel
from dolfinx_hp2l.kernels.graph import Indices, Lists, list_span
from dolfinx_hp2l.kernels.simd import Count, advanced, entry
from dolfinx_hp2l.kernels.small_blocks import Reals, add_product
from dolfinx_hp2l.kernels.sparse import Sparse


class NodeRows(NamedTuple):
    """Compressed rows of blocks."""

    starts: Indices
    columns: Indices
    values: Reals
    height: Count
    width: Count

    @property
    def blocks(self) -> Reals:
        """The values, by block, row and column."""
        return self.values.reshape(-1, len(self.height), len(self.width))

    @property
    def pattern(self) -> Lists:
        """The columns of each node."""
        return Lists(self.starts, self.columns)

    @property
    def rows(self) -> Indices:
        """The node of each block."""
        return np.repeat(np.arange(len(self.starts) - 1, dtype=np.int32), np.diff(self.starts))

    @property
    def nbytes(self) -> int:
        """The memory held."""
        return self.starts.nbytes + self.columns.nbytes + self.values.nbytes

    def chosen(self, wanted: NDArray[np.bool_]) -> "NodeRows":
        """The matrix of some of its blocks."""
        starts, kept = graph.starts_from(wanted.view(np.int8))[self.starts], np.flatnonzero(wanted)
        values = self.blocks.take(kept, axis=0).ravel()
        return NodeRows(starts, self.columns.take(kept), values, self.height, self.width)

    def trimmed(self) -> "NodeRows":
        """Itself, once it has given back the room that it does not use."""
        count = int(self.starts[-1])
        self.columns.resize(count, refcheck=False)
        self.values.resize(count * len(self.height) * len(self.width), refcheck=False)
        return self


def zero_rows(pattern: Lists, height: int, width: int) -> NodeRows:
    """A matrix of zeros."""
    values = np.zeros(len(pattern.items) * height * width)
    return NodeRows(*pattern, values, (0,) * height, (0,) * width)


def room_for(nodes: int, blocks: int, height: int, width: int) -> NodeRows:
    """Zeros for a kernel to fill. Untouched memory costs nothing."""
    pattern = Lists(np.zeros(nodes + 1, np.int32), np.empty(blocks, np.int32))
    return zero_rows(pattern, height, width)


@inlined
def row_span(A: NodeRows, node: int) -> tuple[np.intp, np.intp]:
    """Where the blocks of a node start and end."""
    return list_span(Lists(A.starts, A.columns), node)


def _filled(
    fill: Callable[[Indices, NodeRows], bool],
    nodes: int,
    num_columns: int,
    shape: tuple[int, int],
    guess: int,
) -> NodeRows:
    """Run a kernel that gets `places` and a matrix, and says whether that had room enough."""
    while True:
        A = room_for(nodes, guess + num_columns + 1, *shape)
        if fill(np.full(num_columns, -1, dtype=np.int32), A):
            return A.trimmed()
        guess = 2 * guess + 1


@inlined
def place_of(
    A: NodeRows, column: int, places: Indices, first: int, end: np.intp
) -> tuple[np.intp, np.intp]:
    """Where a column is in the row from `first` to `end`, which may gain it; and the new end."""
    known = np.intp(places[np.uint32(column)])
    place = known if known >= first else end
    places[np.uint32(column)], A.columns[np.uint64(place)] = place, column
    return place, end + (known < first)


def from_scalars(parts: Sequence[Sparse], size: int, num_columns: int) -> NodeRows:
    """The sum of one or two matrices, in square blocks with so many columns of them."""
    nodes, entries = (len(parts[0].starts) - 1) // size, sum(len(part.columns) for part in parts)
    fill = functools.partial(_from_scalars, parts[0], parts[-1], len(parts))
    return _filled(fill, nodes, num_columns, (size, size), entries // size**2 + nodes)


@kernel
def _from_scalars(one: Sparse, other: Sparse, parts: int, places: Indices, A: NodeRows) -> bool:
    size, end = len(A.height), np.intp(0)
    for node in range(len(A.starts) - 1):
        if end + len(places) > len(A.columns):
            return False
        first = end
        for index in range(parts * size):
            part, i = other if index >= size else one, index % size
            k, stop = list_span(Lists(part.starts, part.columns), node * size + i)
            while k < stop:
                scalar = np.uint32(part.columns[np.uint64(k)])
                column = scalar // np.uint32(size)
                if places[column] < first:
                    places[column], A.columns[np.uint64(end)], end = end, column, end + 1
                at = (places[column] * size + i) * size + np.intp(scalar % np.uint32(size))
                A.values[np.uint64(at)] += part.values[np.uint64(k)]
                k = advanced(k, 1)
        A.starts[node + 1] = end
    return True


def transposed(A: NodeRows, num_columns: int) -> NodeRows:
    """The transpose of a matrix with so many columns of blocks."""
    pattern = graph.transpose(A.pattern, np.ones(num_columns, dtype=np.bool_))
    At = zero_rows(pattern, len(A.width), len(A.height))
    _transpose(A, At.starts.copy(), At.values)
    return At


@kernel
def _transpose(A: NodeRows, places: Indices, values: Reals) -> None:
    height, width = len(A.height), len(A.width)
    for k in range(len(A.columns)):
        place = places[np.uint32(A.columns[k])]
        places[np.uint32(A.columns[k])] = place + 1
        for i in range(height):
            for j in range(width):
                value = entry(A.values, (k * height + i) * width + j)
                values[np.uint64((place * width + j) * height + i)] = value


def product(A: NodeRows, B: NodeRows, num_columns: int) -> NodeRows:
    """A B, where B has so many columns of blocks."""
    fill, shape = functools.partial(_multiply, A, B), (len(A.height), len(B.width))
    return _filled(fill, len(A.starts) - 1, num_columns, shape, len(A.columns) + len(B.columns))


@kernel
def _multiply(A: NodeRows, B: NodeRows, places: Indices, C: NodeRows) -> bool:
    end = np.intp(0)
    for node in range(len(A.starts) - 1):
        if end + len(places) >= len(C.columns):
            return False
        (k, stop), first = row_span(A, node), end
        while k < stop:
            j, last = row_span(B, A.columns[np.uint64(k)])
            while j < last:
                place, end = place_of(C, B.columns[np.uint64(j)], places, first, end)
                add_product((A.height, A.width, B.width), C.values, place, A.values, k, B.values, j)
                j = advanced(j, 1)
            k = advanced(k, 1)
        C.starts[node + 1] = end
    return True


def summed(rows: Indices, columns: Indices, blocks: Reals, shape: tuple[int, int]) -> NodeRows:
    """The sum of some blocks, as a matrix with so many rows and columns. Row -1 stays out."""
    by_row, A = graph.members(rows, shape[0]), room_for(shape[0], len(rows), *blocks.shape[1:])
    _sum(by_row, columns, blocks.ravel(), np.full(shape[1], -1, dtype=np.int32), A)
    return A.trimmed()


@kernel
def _sum(by_row: Lists, columns: Indices, values: Reals, places: Indices, A: NodeRows) -> None:
    size, end = len(A.height) * len(A.width), np.intp(0)
    for node in range(len(A.starts) - 1):
        first = end
        for k in by_row.items[by_row.starts[node] : by_row.starts[node + 1]]:
            place, end = place_of(A, columns[k], places, first, end)
            for i in range(size):
                A.values[np.uint64(place * size + i)] += entry(values, k * size + i)
        A.starts[node + 1] = end
