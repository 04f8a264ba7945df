"""Smoothed-aggregation multigrid for a real, positive definite matrix on vertices.

Large levels are shared out as the matrix is. Every rank has all of the small ones.
"""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy.linalg import lapack
from scipy.sparse import bsr_array

from dolfinx_hp2l.kernels import node_sweeps
from dolfinx_hp2l.kernels.small_blocks import Reals
from dolfinx_hp2l.operators.actions import Owner
from dolfinx_hp2l.parallel.ghosts import Halo
from dolfinx_hp2l.parallel.routing import gathered, owners_of
from dolfinx_hp2l.preconditioners.coarse.coarsening import (
    NodeLevel,
    by_nodes,
    next_level,
    prolongation,
)
from dolfinx_hp2l.preconditioners.parts import CoarseSolverFailed, Level, NotDefinite

# The rows up to which a level is solved exactly.
_DENSE_ROWS = 250
# A level with no more than this share of the nodes of the one above gets two cycles.
_CHEAP_SHARE = 0.25
# A pivot between these, against the magnitude of its row, may be a rounding error.
_NEGATIVE_PIVOT, _TINY_PIVOT = -1e-12, 1e-14


def _check_pivot(comm: MPI.Comm, least: float) -> None:
    least = comm.allreduce(least, MPI.MIN)
    if least < _NEGATIVE_PIVOT:
        raise NotDefinite
    if not least > _TINY_PIVOT:
        raise CoarseSolverFailed("A level of the multigrid solver is close to singular.")


def _inverted(level: NodeLevel, blocks: Reals) -> Reals:
    inverses, size = blocks.copy(), level.matrix.height
    _check_pivot(level.comm, node_sweeps.invert_blocks(inverses.ravel(), size, level.magnitudes))
    return inverses


class _Interface:
    """What a rank's sweeps leave out of a matrix: the couplings with other ranks, less a diagonal.

    Attributes:
        rows: Those that have such couplings.
        shifts: The diagonal, which makes sweeps converge where those couplings outweigh a block.
    """

    def __init__(self, level: NodeLevel, inverses: Reals) -> None:
        """`inverses` are those of the diagonal blocks."""
        nodes, size, _ = level.modes.shape
        B, shape = level.matrix.chosen(level.matrix.columns >= nodes), (nodes, len(level.ghosts))
        couplings = bsr_array((B.blocks, B.columns - nodes, B.starts), size * np.array(shape))
        self.rows = np.flatnonzero(np.repeat(np.diff(B.starts), size))
        self._couplings = couplings.tocsr()[self.rows]
        ranges = np.cumsum([0, *level.comm.allgather(nodes * size)])
        numbers = (level.ghosts[:, None] * size + np.arange(size)).ravel()
        owners = owners_of(numbers, ranges)
        ghosts = np.arange(len(numbers)), owners, numbers - ranges[owners]
        self.halo = Halo(level.comm, nodes * size, *ghosts)
        sums = abs(self._couplings).sum(axis=1)
        # No eigenvalue of a block is below this.
        least = 1 / abs(inverses[self.rows // size]).sum(axis=2).max(axis=1)
        self.shifts = 0.5 * np.maximum(sums - 0.5 * least, 0)

    def product(self, x: Reals) -> Reals:
        """On its rows. Collective."""
        return self._couplings @ self.halo.fetch(x) - self.shifts * x[self.rows]


class _DenseSolve:
    """The last level's."""

    def __init__(self, level: NodeLevel) -> None:
        A, size = level.matrix, len(level.magnitudes)
        dense = bsr_array((A.blocks, A.columns, A.starts), (size, size)).toarray()
        self._factor, failed = lapack.dpotrf(dense, lower=True)
        pivots = self._factor.diagonal()
        least = min(pivots[failed - 1], 0) if failed else pivots.min(initial=1) ** 2
        _check_pivot(level.comm, least)
        self.sizes, self.nbytes = [size], self._factor.nbytes

    def solve(self, b: Reals) -> Reals:
        return lapack.dpotrs(self._factor, b, lower=True)[0] if len(b) else b


class _Cycles:
    """Each is a backward sweep, a correction from the next level, and a forward sweep."""

    def __init__(self, level: NodeLevel, count: int, owner: Owner) -> None:
        self._comm, self._count, self._interface = level.comm, count, None
        A, rows = level.matrix, level.matrix.rows
        diagonal = np.zeros((len(level.modes), len(A.height), len(A.width)))
        diagonal[rows[rows == A.columns]] = A.blocks.compress(rows == A.columns, axis=0)
        self._U = A.chosen((rows < A.columns) & (A.columns < len(diagonal)))
        self._inverses = _inverted(level, diagonal)
        self._P, modes = prolongation(level, diagonal, self._inverses)
        if level.comm.size > 1:
            self._interface = interface = _Interface(level, self._inverses)
            owner.own(interface.halo)
            nodes, components = np.divmod(interface.rows, len(A.height))
            diagonal[nodes, components, components] += interface.shifts
            self._inverses = _inverted(level, diagonal)
        coarse, all_nodes = next_level(level, self._P, modes), level.comm.allreduce(len(diagonal))
        self._coarse_comm, self._counts = coarse.comm, coarse.comm.allgather(len(coarse.magnitudes))
        self._next: _DenseSolve | _Cycles
        if coarse.comm.size == 1 and len(coarse.magnitudes) <= _DENSE_ROWS:
            self._next = _DenseSolve(coarse)
        else:
            cheap = coarse.comm.allreduce(len(coarse.modes)) <= _CHEAP_SHARE * all_nodes
            self._next = _Cycles(coarse, 2 if cheap else 1, owner)
        self._vectors = np.zeros((3, len(level.magnitudes)))
        self.sizes: list[int] = [all_nodes * len(A.height), *self._next.sizes]
        held = (self._U, self._P, self._inverses, self._vectors)
        self.nbytes: int = sum(each.nbytes for each in held) + self._next.nbytes

    def _correction(self, residual: Reals) -> Reals:
        """All of it, from this rank's terms of the whole coarse residual."""
        if self._comm.size == 1:
            return self._next.solve(residual)
        comm, counts = self._coarse_comm, self._counts
        self._comm.Allreduce(MPI.IN_PLACE, residual)
        own = residual[sum(counts[: comm.rank]) :][: counts[comm.rank]]
        return gathered(comm, self._next.solve(own), np.array(counts))

    def solve(self, b: Reals) -> Reals:
        (x, t, y), inverses, interface = self._vectors, self._inverses.ravel(), self._interface
        x[:], t[:] = 0, b
        for left in reversed(range(self._count)):
            # A backward sweep leaves the residual y - t.
            y[:] = b
            node_sweeps.sweep(self._U, inverses, True, t, x, y)
            if interface is not None:
                y[interface.rows] -= interface.product(x)
            residual = np.zeros(self.sizes[1])
            node_sweeps.restrict_difference(self._P, y, t, residual)
            node_sweeps.prolong(self._P, self._correction(residual), x)
            t[:] = b
            if interface is not None:
                t[interface.rows] -= (before := interface.product(x))
            node_sweeps.sweep(self._U, inverses, False, t, x, t)
            if interface is not None and left:
                t[interface.rows] += before - interface.product(x)
        return x


class Aggregation:
    """A `CoarseSolver` that takes some cycles from zero. All methods are collective."""

    is_fixed = True
    _first: _Cycles

    def __init__(self, comm: MPI.Comm, cycles: int) -> None:
        self._comm, self._cycles, self._owner = comm, cycles, Owner()

    def update(self, level: Level) -> None:
        """Make all levels anew."""
        self.destroy()
        self._first = _Cycles(by_nodes(self._comm, level), self._cycles, self._owner)

    def solve(self, b: Reals, transposed: bool) -> Reals:
        """The solution, valid until the next call."""
        return self._first.solve(b)

    @property
    def nbytes(self) -> int:
        """The memory held on this rank."""
        return self._first.nbytes

    def view(self, viewer: PETSc.Viewer) -> None:
        """Give the sizes of the levels."""
        sizes = ", ".join(map(str, self._first.sizes))
        viewer.printfASCII(f"coarse solver: aggregation, on levels of {sizes} unknowns\n")

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._owner.destroy()
