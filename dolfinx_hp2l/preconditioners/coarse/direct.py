"""A sparse direct solver for the matrices of finite elements.

General solvers spend most of their time, on all but large 3D problems, on the analysis and on
tiny fronts. Here the order comes from the vertices, and fronts are merged until LAPACK is
efficient on them. Pivots are chosen within a front only, so the caller must check the result.
"""

from mpi4py import MPI

import numpy as np
from numpy.typing import DTypeLike
from petsc4py import PETSc

from dolfinx_hp2l.errors import on_any_rank, raised_on_all_ranks
from dolfinx_hp2l.kernels import multifrontal
from dolfinx_hp2l.kernels.fronts import analyse, share_of
from dolfinx_hp2l.kernels.graph import Indices, Lists, spans, starts_from
from dolfinx_hp2l.kernels.lapack import lapack_for
from dolfinx_hp2l.kernels.sparse import Sparse, transpose_rows
from dolfinx_hp2l.operators.conversion import whole_rows
from dolfinx_hp2l.parallel.routing import gathered
from dolfinx_hp2l.preconditioners.coarse.ordering import row_groups
from dolfinx_hp2l.preconditioners.parts import Level

_NO_SWAPS = np.empty(0, dtype=np.int32)


class Multifrontal:
    """The Python context of a PC. All methods are collective.

    Every rank has the whole matrix, and the factors of its own subtrees and of the fronts above.
    """

    def __init__(self, comm: MPI.Comm, tdim: int, definite: bool, dtype: DTypeLike) -> None:
        """It takes Cholesky's factorisation if `definite`, else LU, and stores it as `dtype`."""
        self._comm, self._tdim, self._definite, self._dtype = comm, tdim, definite, dtype
        self._pattern = Lists(_NO_SWAPS, _NO_SWAPS)

    def _analyse(self, level: Level, sides: list[Sparse]) -> None:
        comm, patterns = self._comm, [Lists(*side[:2]) for side in sides]
        counts, vertices, sizes = (gathered(comm, each) for each in level.blocks())
        with raised_on_all_ranks(comm):
            groups = row_groups(
                patterns[0], Lists(starts_from(counts), vertices), sizes, self._tdim
            )
            # A separator has its vertices, and the edges and faces among them.
            lower = sizes @ (counts < self._tdim + 1) / np.count_nonzero(counts == 1)
            own = sizes[counts == 1].mean()
            self._fronts = fronts = analyse(patterns, groups, own + (lower - own) / self._tdim**1.3)
            self._share = share = share_of(fronts, comm.rank, comm.size)
            panels = [np.empty(share.panel_starts[-1], self._dtype) for _ in sides]
        swaps = np.zeros(len(groups), dtype=np.int32)
        self._factors = multifrontal.Factors(panels[0], panels[-1], swaps, np.empty(len(groups)))
        self._pattern = Lists(*(each.copy() for each in patterns[0]))
        self._counts = np.diff(level.matrix.getOwnershipRanges())
        self._own_places = fronts.places[slice(*level.matrix.getOwnershipRange())]
        sizes = np.diff(fronts.firsts)
        self._top_places = spans(fronts.firsts[share.top], sizes[share.top])
        self._solved_here = np.zeros(len(groups), dtype=np.bool_)
        self._solved_here[spans(fronts.firsts[share.own], sizes[share.own])] = True
        self._solved_here[self._top_places] = comm.rank == 0
        heights = sizes + np.diff(fronts.boundaries.starts)
        self._room = np.empty(heights.max(), dtype=PETSc.ScalarType)

    def factorise(self, level: Level) -> bool:
        """Return whether all pivots were positive or, for LU, nonzero."""
        comm, A = self._comm, whole_rows(level.matrix)
        size = len(A.starts) - 1
        sides = [A] if self._definite else [A, transpose_rows(A, slice(0, size), size)]
        if not all(map(np.array_equal, A[:2], self._pattern)):
            self._analyse(level, sides)
        fronts, share, factors = self._fronts, self._share, self._factors
        factors.scales[:] = gathered(comm, level.magnitudes, self._counts)[fronts.rows] ** -0.5
        with raised_on_all_ranks(comm):
            updates = np.empty(share.update_starts[-1], self._dtype)
        work = multifrontal.Work(updates, np.empty(size, np.int32), np.empty(size, np.int32))

        def fails_on(order: Indices) -> bool:
            matrix, lapack = (sides[0], sides[-1], self._definite), lapack_for(self._dtype)
            done = multifrontal.factorise(*matrix, fronts, share, order, factors, work, lapack)
            return on_any_rank(comm, not done)

        if fails_on(share.own):
            return False
        sizes = np.diff(fronts.boundaries.starts)
        for root, owner in zip(share.roots, share.owners, strict=True):
            comm.Bcast(updates[share.update_starts[root] :][: int(sizes[root]) ** 2], owner)
        return not fails_on(share.top)

    def _solve(self, b: PETSc.Vec, solution: PETSc.Vec, transposed: bool) -> None:
        comm, fronts, share, factors = self._comm, self._fronts, self._share, self._factors
        steps = [
            (factors.left, _NO_SWAPS if self._definite else factors.swaps),
            (factors.right, _NO_SWAPS),
        ]
        down, up = steps[::-1] if transposed else steps
        x = gathered(comm, b.array_r, self._counts).take(fronts.rows)
        x *= factors.scales
        if comm.size > 1:
            x *= self._solved_here
        multifrontal.forward(fronts, share, share.own, *down, x, self._room)
        if comm.size > 1:
            x[self._top_places] = comm.allreduce(x[self._top_places])
            multifrontal.forward(fronts, share, share.top, *down, x, self._room)
            multifrontal.backward(fronts, share, share.top, *up, x, self._room)
        multifrontal.backward(fronts, share, share.own, *up, x, self._room)
        x *= factors.scales
        if comm.size > 1:
            x *= self._solved_here
            comm.Allreduce(MPI.IN_PLACE, x)
        x.take(self._own_places, out=solution.array_w, mode="clip")

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve A x = b."""
        self._solve(b, x, False)

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve A' x = b."""
        self._solve(b, x, True)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Give the kind and size of the factors."""
        kind, fronts = "cholesky" if self._definite else "lu", len(self._fronts.parents)
        viewer.printfASCII(
            f"type: {kind}, multifrontal: {fronts} fronts of {np.dtype(self._dtype)}\n"
        )

    @property
    def nbytes(self) -> int:
        """The memory held on this rank."""
        lists = (*self._fronts.boundaries, *self._pattern, *self._fronts[:2], *self._factors[2:])
        return sum(each.nbytes for each in lists) + self._factors.left.nbytes * (2 - self._definite)
