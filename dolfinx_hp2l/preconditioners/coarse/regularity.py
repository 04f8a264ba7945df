"""Whether the matrix of a coarse level is singular to working precision."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.operators.actions import product
from dolfinx_hp2l.operators.facts import random_vector
from dolfinx_hp2l.parallel.routing import norm
from dolfinx_hp2l.preconditioners.parts import CoarseSolverFailed, Level, Singular

# An eigenvalue this small, against the magnitudes of the rows, is a rounding error: singular
# matrices show 1e-18 to 1e-16, and just above it LU's answers are a fifth off.
_SINGULAR = 5e-16
# One step of inverse iteration overestimates it by less than the ratio of the two.
_SUSPICIOUS = 1e-10
# The backward error beyond which a factorisation has lacked pivots.
_UNSTABLE = 1e-10
# The energy of a vector that is known to be nearly null, and is null.
_NULL_ENERGY = 1e-15


def check_factorisation(level: Level, solve: Callable[[Values], Values]) -> None:
    """Raise if inverse iteration finds a null vector, or the solves are inaccurate. Collective."""
    comm, scale = level.matrix.comm.tompi4py(), np.sqrt(level.magnitudes)
    mode = random_vector(len(scale), comm.rank).astype(PETSc.ScalarType)
    growth = norm(comm, mode)
    for threshold in (_SUSPICIOUS, _SINGULAR):
        load = scale * mode / growth
        x = solve(load)
        mode = scale * x
        growth = norm(comm, mode)
        if not np.isfinite(growth):
            raise Singular
        if norm(comm, (load - product(level.matrix)(x)) / scale) > _UNSTABLE * (1 + growth):
            raise CoarseSolverFailed("The factorisation of the coarse level is inaccurate.")
        if growth < 1 / threshold:
            return
    raise Singular


def orthonormal(comm: MPI.Comm, vectors: Values) -> Values:
    """An orthonormal basis of the span of some distributed columns. Collective."""
    lengths = np.sqrt(comm.allreduce(np.sum(np.abs(vectors) ** 2, axis=0)))
    vectors = vectors / np.where(lengths > 0, lengths, 1)
    for _ in range(2):
        squares, directions = np.linalg.eigh(comm.allreduce(vectors.conj().T @ vectors))
        independent = squares > 1e-14 * squares.max(initial=0)
        vectors = vectors @ (directions[:, independent] / np.sqrt(squares[independent]))
    return vectors


def null_vectors(matrix: PETSc.Mat, magnitudes: NDArray[np.float64], vectors: Values) -> Values:
    """The combinations of some columns that have no energy. Collective."""
    comm, scale = matrix.comm.tompi4py(), np.sqrt(magnitudes)[:, None]
    basis = orthonormal(comm, scale * vectors) / scale
    if basis.shape[1] == 0:
        return basis
    products = np.column_stack([product(matrix)(column) for column in basis.T])
    _, energies, combinations = np.linalg.svd(comm.allreduce(basis.conj().T @ products))
    return basis @ combinations[energies < _NULL_ENERGY].conj().T
