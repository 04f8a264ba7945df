"""Between PETSc's matrices and compressed sparse rows."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from dolfinx_hp2l.compat.petsc import sparse_parts
from dolfinx_hp2l.kernels.graph import starts_from
from dolfinx_hp2l.kernels.sparse import Sparse
from dolfinx_hp2l.parallel.routing import gathered


def aij_matrix(
    comm: MPI.Comm | PETSc.Comm, rows: csr_array, local_columns: int, block_size: int = 1
) -> PETSc.Mat:
    """A PETSc matrix from each rank's rows, whose columns are global. Collective.

    On one rank it may share its memory with `rows`.
    """
    rows = rows if rows.has_sorted_indices else rows.sorted_indices()
    arrays = (rows.indptr, rows.indices, rows.data)
    kinds = (PETSc.IntType, PETSc.IntType, PETSc.ScalarType)
    csr = [array.astype(kind, copy=False) for array, kind in zip(arrays, kinds, strict=True)]
    sizes = ((rows.shape[0], None), (local_columns, rows.shape[1]))
    if comm.size == 1:
        return PETSc.Mat().createAIJWithArrays(sizes, csr, bsize=block_size, comm=comm)
    matrix = PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)
    matrix.setBlockSize(block_size)
    return matrix


def whole_rows(matrix: PETSc.Mat) -> Sparse:
    """All rows on every rank, valid while the matrix stays as it is. Collective."""
    comm = matrix.comm.tompi4py()
    if matrix.getType() == "seqaij":
        with sparse_parts(matrix) as ((starts, columns, values, *_),):
            return Sparse(np.asarray(starts, np.int32), np.asarray(columns, np.int32), values)
    own_starts, columns, values = matrix.getValuesCSR()
    whole_starts = starts_from(gathered(comm, np.diff(own_starts)))
    return Sparse(
        whole_starts, gathered(comm, columns.astype(np.int32, copy=False)), gathered(comm, values)
    )
