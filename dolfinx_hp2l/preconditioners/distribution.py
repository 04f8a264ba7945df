"""Messages between the ranks that share blocks."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_hp2l.spaces.routing import Array, Route, owners_of


def send_to_owners(comm: MPI.Comm, rows: Array, keys: Array, ranges: Array) -> Array:
    """Send `rows[i]` once to every other rank that owns one of `keys[i]`; return what arrives."""
    foreign = (keys >= 0) & ((keys < ranges[comm.rank]) | (keys >= ranges[comm.rank + 1]))
    which, where = np.nonzero(foreign)
    codes = np.unique(which * comm.size + owners_of(keys[which, where], ranges))
    return Route(comm, codes % comm.size).deliver(rows[codes // comm.size])


class Halo:
    """Ties the ghost entries of a local array to the entries of their owners."""

    def __init__(
        self, comm: MPI.Comm, size: int, ghosts: Array, owners: Array, remote: Array
    ) -> None:
        """`array[ghosts[i]]` copies `array[remote[i]]` of rank `owners[i]`. Collective."""
        self._ghosts, self._forest = ghosts.astype(np.intp), None
        if comm.size > 1:
            self._forest = PETSc.SF().create(comm)
            sources = np.column_stack([owners, remote]).astype(PETSc.IntType)
            self._forest.setGraph(size, None, sources.ravel())

    def fetch(self, array: Array) -> Array:
        """The values that the owners have for the ghosts. Collective."""
        copies = np.empty(len(self._ghosts), dtype=array.dtype)
        if self._forest is not None:
            arguments = (MPI.Datatype.fromcode(array.dtype.char), array, copies, MPI.REPLACE)
            self._forest.bcastBegin(*arguments)
            self._forest.bcastEnd(*arguments)
        return copies

    def update_ghosts(self, array: Array) -> None:
        """Overwrite the ghosts with the values of their owners. Collective."""
        if self._forest is not None:
            array[self._ghosts] = self.fetch(array)

    def add_to_owners(self, array: Array) -> None:
        """Add the ghosts to their owners. Collective."""
        if self._forest is not None:
            arguments = (
                MPI.Datatype.fromcode(array.dtype.char),
                array[self._ghosts],
                array,
                MPI.SUM,
            )
            self._forest.reduceBegin(*arguments)
            self._forest.reduceEnd(*arguments)

    def move_to_owners(self, array: Array) -> None:
        """Add the ghosts to their owners, and zero them. Collective."""
        self.add_to_owners(array)
        array[self._ghosts] = 0

    def sum(self, array: Array) -> None:
        """Give every copy of an entry the sum of them all. Collective."""
        self.add_to_owners(array)
        self.update_ghosts(array)

    def destroy(self) -> None:
        """Free the PETSc object. Collective."""
        if self._forest is not None:
            self._forest.destroy()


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
