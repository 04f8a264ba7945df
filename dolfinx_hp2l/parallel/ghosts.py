"""Ghost entries: of a DOLFINx index map, routed once; or of a `Halo`, exchanged many times."""

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap
from numpy.typing import NDArray
from petsc4py import PETSc

from dolfinx_hp2l.parallel.routing import Array, fetch, route_to_owners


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


def global_indices(index_map: IndexMap) -> NDArray[np.int64]:
    """The global index of each owned and ghost entry."""
    return np.concatenate([np.arange(*index_map.local_range, dtype=np.int64), index_map.ghosts])


def owning_ranks(index_map: IndexMap, rank: int) -> NDArray[np.int32]:
    """The owner of each owned and ghost entry."""
    return np.concatenate([np.full(index_map.size_local, rank, dtype=np.int32), index_map.owners])


def with_ghosts(comm: MPI.Comm, index_map: IndexMap, owned: Array) -> Array:
    """The rows of the owned entries of `index_map`, then those of its ghosts. Collective."""
    return np.concatenate([owned, fetch(comm, owned, index_map.ghosts)])


def combine(comm: MPI.Comm, index_map: IndexMap, values: Array, op: MPI.Op) -> None:
    """Replace each row of `values` by the `op` of the rows that all ranks have for that entry.

    Collective. `values` has a row for each owned and ghost entry; `op` is SUM, MIN or MAX.
    """
    if comm.size == 1:
        return
    owned, ghosts = values[: index_map.size_local], values[index_map.size_local :]
    ufunc = np.add if op == MPI.SUM else np.minimum if op == MPI.MIN else np.maximum
    route, places = route_to_owners(comm, len(owned), index_map.ghosts)
    ufunc.at(owned, places, route.deliver(ghosts))
    ghosts[:] = route.answer(owned[places])
