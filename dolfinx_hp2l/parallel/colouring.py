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
    blocks, holders = blocks[order], holders[order].astype(np.int64)
    codes = [holders * comm.size + comm.rank]
    for shift in range(1, np.bincount(blocks).max(initial=0)):
        same = blocks[shift:] == blocks[:-shift]
        codes.append(holders[shift:][same] * comm.size + holders[:-shift][same])
    pairs = np.concatenate(comm.allgather(np.unique(np.concatenate(codes))))
    return greedy_colours(comm.size, *np.divmod(pairs, comm.size))


def greedy_colours(size: int, one: Array, other: Array) -> Array:
    """For each vertex of a graph in turn, the least colour that its earlier neighbours lack."""
    later, earlier = np.maximum(one, other), np.minimum(one, other)
    order = np.argsort(later)
    starts = np.searchsorted(later[order], np.arange(size + 1)).tolist()
    neighbours, colours = earlier[order].tolist(), [-1] * size
    for vertex in range(size):
        taken = {colours[each] for each in neighbours[starts[vertex] : starts[vertex + 1]]}
        colours[vertex] = min(set(range(len(taken) + 1)) - taken)
    return np.array(colours, dtype=np.intp)
