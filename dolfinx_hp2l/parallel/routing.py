"""Sends the rows of arrays to other ranks, during set-up."""

import math
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

# Rows travel as they are, whatever their type.
Array = NDArray[Any]


def owners_of(indices: Array, ranges: Array) -> Array:
    """The rank that owns each global index."""
    return np.searchsorted(ranges, indices, side="right") - 1


def swap(comm: MPI.Comm, rows: Array, sent: Array, received: Array) -> Array:
    """Send `sent[r]` consecutive rows to each rank r, and get `received[r]` from it."""
    width = int(np.prod(rows.shape[1:]))
    arrived = np.empty((received.sum(), *rows.shape[1:]), dtype=rows.dtype)
    comm.Alltoallv([np.ascontiguousarray(rows), sent * width], [arrived, received * width])
    return arrived


class Route:
    """Carries each row of an array to a rank, and answers back. For set-up; all is collective.

    Attributes:
        order: The rows, sorted by destination.
        sent: The number of rows for each rank.
        received: The number of rows from each rank.
    """

    def __init__(self, comm: MPI.Comm, destinations: Array) -> None:
        self._comm = comm
        self.order = np.argsort(destinations, kind="stable")
        self.sent = np.bincount(destinations, minlength=comm.size)
        self.received = np.empty_like(self.sent)
        comm.Alltoall(self.sent, self.received)

    @property
    def sources(self) -> Array:
        """The rank that each delivered row comes from."""
        return np.repeat(np.arange(self._comm.size), self.received)

    def deliver(self, rows: Array) -> Array:
        """The rows that the other ranks address to this one."""
        return swap(self._comm, rows[self.order], self.sent, self.received)

    def answer(self, rows: Array) -> Array:
        """Return one row for each that was delivered, in the order in which those were given."""
        answers = swap(self._comm, rows, self.received, self.sent)
        answers[self.order] = answers.copy()
        return answers


def send_rows(comm: MPI.Comm, ranks: Array, *arrays: Array) -> list[Array]:
    """Send row i of each array to `ranks[i]`, and return the rows that arrive. Collective."""
    if comm.size == 1:
        return list(arrays)
    route = Route(comm, ranks)
    return [route.deliver(array) for array in arrays]


def route_to_owners(comm: MPI.Comm, size: int, indices: Array) -> tuple[Route, Array]:
    """A route to the owners of `indices`, where each rank owns the next `size`. Collective.

    Returns:
        The route, and the local index of each row that it delivers here.
    """
    starts = np.cumsum([0, *comm.allgather(size)])
    ranks = owners_of(indices, starts)
    route = Route(comm, ranks)
    return route, route.deliver(indices - starts[ranks])


def send_to_owners(comm: MPI.Comm, size: int, indices: Array, *arrays: Array) -> list[Array]:
    """The local indices that `route_to_owners` gives, and the rows of each array for them."""
    if comm.size == 1:
        return [indices, *arrays]
    route, places = route_to_owners(comm, size, indices)
    return [places, *map(route.deliver, arrays)]


def copy_to_owners(comm: MPI.Comm, rows: Array, keys: Array, ranges: Array) -> Array:
    """Send `rows[i]` once to every other rank that owns one of `keys[i]`; return what arrives."""
    foreign = (keys >= 0) & ((keys < ranges[comm.rank]) | (keys >= ranges[comm.rank + 1]))
    which, where = np.divmod(np.flatnonzero(foreign), keys.shape[1])
    codes = np.unique(which * comm.size + owners_of(keys[which, where], ranges))
    return Route(comm, codes % comm.size).deliver(rows[codes // comm.size])


def fetch(comm: MPI.Comm, owned: Array, indices: Array) -> Array:
    """The rows `indices` of an array whose rows are spread over the ranks in order. Collective."""
    if comm.size == 1:
        return owned[indices]
    route, places = route_to_owners(comm, len(owned), np.asarray(indices, dtype=np.int64))
    return route.answer(owned[places])


def look_up(comm: MPI.Comm, table: Array, indices: Array) -> Array:
    """As `fetch`, with an index of -1 left as it is."""
    found = indices.copy()
    found[indices >= 0] = fetch(comm, table, indices[indices >= 0])
    return found


def gathered(comm: MPI.Comm, rows: Array, counts: Array | None = None) -> Array:
    """The rows of all ranks, in order, on each. `counts` are their numbers. Collective."""
    if comm.size == 1:
        return rows
    counts = np.array(comm.allgather(len(rows))) if counts is None else counts
    whole = np.empty((counts.sum(), *rows.shape[1:]), dtype=rows.dtype)
    comm.Allgatherv(np.ascontiguousarray(rows), [whole, counts * int(np.prod(rows.shape[1:]))])
    return whole


def norm(comm: MPI.Comm, values: Array) -> float:
    """The Euclidean norm of the values of all ranks. Collective."""
    # A NumPy scalar takes longer to pickle than a short vector to sum.
    return math.sqrt(comm.allreduce(float(np.vdot(values, values).real)))
