"""Finds rows of a table that is spread over the ranks in no particular order."""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_hp2l.kernels.compiled import kernel
from dolfinx_hp2l.parallel.routing import Route, send_rows


class Directory:
    """A table of labelled points, filed under keys that need not be distinct. Collective."""

    def __init__(
        self,
        comm: MPI.Intracomm,
        keys: NDArray[np.int64],
        points: NDArray[np.float64],
        labels: NDArray[np.int64],
    ) -> None:
        self._comm = comm
        keys, points, labels = send_rows(comm, keys % comm.size, keys, points, labels)
        order = np.argsort(keys)
        self._keys, self._points, self._labels = keys[order], points[order], labels[order]

    def nearest(self, keys: NDArray[np.int64], points: NDArray[np.float64]) -> NDArray[np.int64]:
        """For each key, the label of its point that is nearest to the given one, or -1."""
        route = Route(self._comm, keys % self._comm.size)
        keys, points = route.deliver(keys), route.deliver(points)
        first, last = self._keys.searchsorted(keys, "left"), self._keys.searchsorted(keys, "right")
        found = np.full(len(keys), -1, dtype=np.int64)
        _nearest(self._points, self._labels, first, last, points, found)
        return route.answer(found)


@kernel
def _nearest(
    table: NDArray[np.float64],
    labels: NDArray[np.int64],
    first: NDArray[np.intp],
    last: NDArray[np.intp],
    points: NDArray[np.float64],
    found: NDArray[np.int64],
) -> None:
    for i in range(len(found)):
        least = np.inf
        for row in range(first[i], last[i]):
            distance = 0.0
            for axis in range(points.shape[1]):
                distance += (table[row, axis] - points[i, axis]) ** 2
            if distance < least:
                least, found[i] = distance, labels[row]
