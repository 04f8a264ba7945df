"""Weighted quantiles of values that are spread over the ranks."""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

_SIGN = np.uint64(1 << 63)


def cuts(
    comm: MPI.Comm,
    keys: NDArray[np.float64],
    weights: NDArray[np.float64],
    groups: NDArray[np.intp],
    fractions: NDArray[np.float64],
) -> NDArray[np.float64]:
    """For each group, the least key that with all below it has this fraction of the weight.

    It is NaN for a group without weight. Collective. The key is found byte by byte from
    histograms, so nothing is gathered or sorted.
    """
    # As integers in the order of the floats.
    bits = np.ascontiguousarray(keys, dtype=np.float64).view(np.uint64)
    bits = np.where(bits & _SIGN, ~bits, bits | _SIGN)
    found, rows = np.zeros(len(fractions), dtype=np.uint64), np.arange(len(fractions))
    missing = None
    for shift in np.arange(0, 64, 8, dtype=np.uint64)[::-1]:
        digits = ((bits >> shift) & np.uint64(255)).astype(np.intp)
        sums: NDArray[np.float64] = np.bincount(
            256 * groups + digits, weights, 256 * len(rows)
        ).astype(np.float64)
        comm.Allreduce(MPI.IN_PLACE, sums)
        sums = sums.reshape(-1, 256)
        below = sums.cumsum(axis=1)
        missing = fractions * below[:, -1] if missing is None else np.minimum(missing, below[:, -1])
        digit = ((below >= missing[:, None]) & (sums > 0)).argmax(axis=1)
        missing -= (below - sums)[rows, digit]
        found |= digit.astype(np.uint64) << shift
        kept = digits == digit[groups]
        bits, weights, groups = bits[kept], weights[kept], groups[kept]
    return np.where(found & _SIGN, found ^ _SIGN, ~found).view(np.float64)
