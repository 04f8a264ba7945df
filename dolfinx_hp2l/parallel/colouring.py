"""Colours that keep neighbouring ranks apart."""

from mpi4py import MPI

import numpy as np

from dolfinx_hp2l.parallel.routing import Array


def colour_ranks(comm: MPI.Comm, blocks: Array, holders: Array) -> Array:
    """A colour for every rank, such that ranks with the same colour share no block. Collective.

    Rank `holders[i]` has a copy of this rank's block `blocks[i]`.
    """
    if comm.size == 1:
        return np.zeros(1, dtype=np.intp)
    order = np.argsort(blocks, kind="stable")
    blocks, holders = blocks[order], holders[order]
    codes = [holders * comm.size + comm.rank]
    for shift in range(1, np.bincount(blocks).max(initial=0)):
        same = blocks[shift:] == blocks[:-shift]
        codes.append(holders[shift:][same] * comm.size + holders[:-shift][same])
    one, other = np.divmod(
        np.concatenate(comm.allgather(np.unique(np.concatenate(codes)))), comm.size
    )
    later, earlier = np.maximum(one, other), np.minimum(one, other)
    colours = np.zeros(comm.size, dtype=np.intp)
    for rank in range(1, comm.size):
        taken = colours[earlier[later == rank]]
        colours[rank] = np.argmin(np.bincount(taken, minlength=len(taken) + 1) > 0)
    return colours
