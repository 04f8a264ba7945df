"""Which rank gets which cell, so that each has the same share of the matrix."""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_hp2l.parallel.quantiles import cuts

# Cells move when a rank has this many times the mean work.
_TOLERATED = 1.15
# Cuts are slightly tilted, so that they do not meet whole rows of a structured mesh at once.
_TILT = 1e-3 * np.array([0.754, 0.569, 0.819])


def _imbalance(comm: MPI.Comm, ranks: NDArray[np.intp], work: NDArray[np.float64]) -> float:
    shares = comm.allreduce(np.bincount(ranks, work, comm.size).astype(np.float64))
    return float(shares.max() / shares.mean())


def _bisected(
    comm: MPI.Comm, points: NDArray[np.float64], work: NDArray[np.float64]
) -> NDArray[np.intp]:
    """Recursive coordinate bisection. A group is named by the first of its ranks."""
    groups, counts = np.zeros(len(points), dtype=np.intp), np.zeros(comm.size, dtype=np.intp)
    counts[0] = comm.size
    while counts.max() > 1:
        extremes = np.full((comm.size, 6), -np.inf)
        np.maximum.at(extremes, groups, np.hstack([points, -points]))
        comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
        longest = (extremes[:, :3] + extremes[:, 3:]).argmax(axis=1)
        keys = points[np.arange(len(points)), longest[groups]] + points @ _TILT
        lower = (counts + 1) // 2
        above = keys > cuts(comm, keys, work, groups, lower / np.maximum(counts, 1))[groups]
        groups += lower[groups] * (above & (counts[groups] > 1))
        divided = np.flatnonzero(counts > 1)
        upper, counts = counts[divided] - lower[divided], lower.copy()
        counts[divided + lower[divided]] = upper
    return groups


def balanced_ranks(
    comm: MPI.Comm, points: NDArray[np.float64], work: NDArray[np.float64]
) -> NDArray[np.intp]:
    """The rank for each of this rank's cells, given their midpoints and work. Collective."""
    present = np.full(len(points), comm.rank, dtype=np.intp)
    imbalance = _imbalance(comm, present, work)
    if imbalance <= _TOLERATED:
        return present
    proposed = _bisected(comm, points, work)
    return proposed if _imbalance(comm, proposed, work) < imbalance else present
