"""A first guess from the solutions of earlier solves with one matrix, after Fischer (1998)."""

from collections import deque

from mpi4py import MPI

import numpy as np

from dolfinx_hp2l.kernels.matrix import Values

# The most solutions, and the number of the latest with which it then starts again.
_KEPT, _LATEST = 10, 4
# A load of which less than this part is new adds only the errors of the solves.
_NEW_PART = 1e-7


class EarlierSolutions:
    """Solutions whose loads are orthonormal. All methods are collective."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._loads: list[Values] = []
        self._solutions: list[Values] = []
        self._latest: deque[tuple[Values, Values]] = deque(maxlen=_LATEST)

    def _weights(self, b: Values) -> Values:
        return self._comm.allreduce(np.array([np.vdot(load, b) for load in self._loads]))

    def guess(self, b: Values) -> Values | None:
        """The combination of least residual, once the loads have been seen to vary."""
        if len(self._loads) < 2:
            return None
        return sum(map(np.multiply, self._weights(b), self._solutions), np.zeros_like(b))

    def add(self, x: Values, product: Values) -> None:
        """Keep a solution, given with the matrix times it. Both arrays must stay as they are."""
        self._latest.append((x, product))
        if len(self._latest) == 1:
            return
        pairs = [(x, product)]
        if len(self._loads) in (0, _KEPT):
            self._loads, self._solutions, pairs = [], [], list(self._latest)
        for pair in pairs:
            self._extend(*pair)

    def _extend(self, x: Values, product: Values) -> None:
        x, product = x.copy(), product.copy()
        before = self._comm.allreduce(np.vdot(product, product).real)
        for _ in range(2 if self._loads else 0):
            pairs = zip(self._weights(product), self._loads, self._solutions, strict=True)
            for weight, load, solution in pairs:
                product -= weight * load
                x -= weight * solution
        after = self._comm.allreduce(np.vdot(product, product).real)
        if after > _NEW_PART**2 * before:
            self._loads.append(product / np.sqrt(after))
            self._solutions.append(x / np.sqrt(after))
