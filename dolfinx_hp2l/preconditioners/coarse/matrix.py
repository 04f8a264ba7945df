"""A PETSc matrix that is the sum of sparse parts from all ranks, in their local numberings."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_hp2l.kernels.graph import starts_from
from dolfinx_hp2l.kernels.sparse import Sparse
from dolfinx_hp2l.parallel.ghosts import Halo
from dolfinx_hp2l.parallel.routing import Array


def matrix_for(
    comm: MPI.Comm, parts: list[Sparse], halo: Halo, owned: int, components: int
) -> PETSc.Mat:
    """An empty matrix with room for the parts, whose first `owned` rows are here. Collective.

    Entries that several parts have are counted for each: merging them would cost more time.
    """
    lengths = np.diff([part.starts for part in parts]).sum(axis=0)
    passed = [starts_from((part.columns >= owned).view(np.int8))[part.starts] for part in parts]
    foreign = np.diff(passed).sum(axis=0)
    arriving = lengths.astype(np.int32)
    arriving[:owned] = 0
    halo.add_to_owners(arriving)
    size = comm.allreduce(owned)
    own_columns = np.minimum(arriving + lengths - foreign, owned)[:owned]
    other_columns = np.minimum(arriving + foreign, size - owned)[:owned]

    matrix = PETSc.Mat().create(comm)
    matrix.setSizes([(owned, size)] * 2)
    matrix.setType(PETSc.Mat.Type.AIJ)
    matrix.setPreallocationNNZ([n.astype(PETSc.IntType) for n in (own_columns, other_columns)])
    # Preallocation sets this only on ranks with rows, and assembly hangs if ranks differ in it.
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
    matrix.setBlockSize(components)
    return matrix


def set_sum(matrix: PETSc.Mat, parts: list[Sparse], indices: Array) -> None:
    """Make the matrix the sum of the parts. `indices` are the global numbers. Collective."""
    matrix.zeroEntries()
    for starts, columns, values in parts:
        rows = (starts.astype(PETSc.IntType, copy=False), indices.take(columns), values)
        matrix.setValuesIJV(*rows, PETSc.InsertMode.ADD_VALUES, indices)
    matrix.assemble()
