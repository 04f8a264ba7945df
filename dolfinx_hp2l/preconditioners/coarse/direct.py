"""A sparse direct solver for the matrices of finite elements.

General solvers spend most of their time, on all but large 3D problems, on the analysis and on
tiny fronts. Here the order comes from the vertices, and fronts are merged until LAPACK is
efficient on them. Pivots are chosen within a front only, so a result with a small one is checked.
"""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from dolfinx_hp2l.errors import on_any_rank, raised_on_all_ranks
from dolfinx_hp2l.kernels import front_solves, multifrontal
from dolfinx_hp2l.kernels.fronts import share_of
from dolfinx_hp2l.kernels.graph import Indices, Lists, spans
from dolfinx_hp2l.kernels.lapack import WORK_COLUMNS, lapack_for
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.kernels.multifrontal import Kind
from dolfinx_hp2l.kernels.simd import LANES, with_slack
from dolfinx_hp2l.kernels.sparse import Sparse, gather, transpose_rows
from dolfinx_hp2l.operators.conversion import whole_rows
from dolfinx_hp2l.parallel.routing import gathered
from dolfinx_hp2l.preconditioners.coarse.ordering import best_fronts
from dolfinx_hp2l.preconditioners.coarse.regularity import check_factorisation
from dolfinx_hp2l.preconditioners.memory import shortage
from dolfinx_hp2l.preconditioners.parts import Blocks, CoarseSolverFailed, Level, NotDefinite

# With all scaled pivots between this and its reciprocal, the matrix is regular and they suffice.
_SAFE_PIVOT = 1e-4
_NO_SWAPS = np.empty(0, dtype=np.int32)


class Multifrontal:
    """The Python context of a PC. All methods are collective.

    Every rank has the whole matrix, and the factors of its own subtrees and of the fronts above.
    """

    def __init__(self, comm: MPI.Comm, tdim: int, definite: bool) -> None:
        """Of a real `definite` matrix it takes Cholesky's factorisation."""
        definite = definite and np.isrealobj(np.zeros(0, PETSc.ScalarType))
        self._comm, self._tdim, self._definite = comm, tdim, definite
        self._pattern, self._kind = Lists(_NO_SWAPS, _NO_SWAPS), Kind.LU

    def _analyse(self, level: Level, sides: list[Sparse]) -> None:
        comm, patterns = self._comm, [Lists(*side[:2]) for side in sides]
        blocks = Blocks(*(gathered(comm, each) for each in level.blocks()))
        with raised_on_all_ranks(comm):
            self._fronts = fronts = best_fronts(patterns, blocks, self._tdim, comm.size)
            self._share = share = share_of(fronts, comm.rank, comm.size)
        sizes, pivoted = np.diff(fronts.firsts), self._kind == Kind.LDLT
        heights = sizes + np.diff(fronts.boundaries.starts)
        widest = sizes.astype(np.int64) * np.maximum(heights, WORK_COLUMNS)
        self._panel_size = pivoted * int(widest.max())
        numbers = len(sides) * share.panel_starts[-1] + share.update_starts[-1] + self._panel_size
        if lack := shortage(comm, int(numbers) * np.dtype(PETSc.ScalarType).itemsize):
            raise CoarseSolverFailed(
                f"The factorisation {lack}. Use more machines, or let the method auto iterate.",
                MemoryError,
            )
        panels = [with_slack(share.panel_starts[-1], PETSc.ScalarType) for _ in sides]
        swaps = np.zeros(len(fronts.rows), dtype=np.int32)
        scales, middle = np.empty(len(swaps)), np.zeros(2 * pivoted * len(swaps), PETSc.ScalarType)
        self._factors = multifrontal.Factors(panels[0], panels[-1], swaps, scales, middle)
        self._pattern = Lists(*(each.copy() for each in patterns[0]))
        self._counts = np.diff(level.matrix.getOwnershipRanges())
        self._own_places = fronts.places[slice(*level.matrix.getOwnershipRange())]
        self._top_places = spans(fronts.firsts[share.top], sizes[share.top])
        self._solved_here = np.zeros(len(fronts.rows), dtype=np.bool_)
        self._solved_here[spans(fronts.firsts[share.own], sizes[share.own])] = True
        self._solved_here[self._top_places] = comm.rank == 0
        here = np.concatenate([share.own, share.top])
        steps = spans(np.zeros_like(here), sizes[here]) * np.repeat(heights[here] + 1, sizes[here])
        self._pivots = np.repeat(share.panel_starts[here], sizes[here]) + steps
        self._room = np.zeros(heights.max() + 2 * LANES, dtype=PETSc.ScalarType)
        self._x = with_slack(len(fronts.rows), PETSc.ScalarType)

    def _pivot_sizes(self) -> NDArray[np.float64]:
        if self._kind != Kind.LDLT:
            return np.abs(self._factors.right[self._pivots]) ** (2 if self._definite else 1)
        diagonal, below = np.abs(self._factors.middle).reshape(-1, 2).T
        largest = np.maximum(diagonal, np.maximum(below, np.roll(below, 1)))
        return 1 / largest[self._solved_here]

    def update(self, level: Level) -> None:
        """Factorise, and raise a `Setback` unless the result can be trusted."""
        if not self.factorise(level):
            raise (
                NotDefinite
                if self._definite
                else CoarseSolverFailed("The factorisation has met a zero pivot.")
            )
        pivots = self._pivot_sizes()
        safe = pivots.min(initial=1) > _SAFE_PIVOT and pivots.max(initial=1) < 1 / _SAFE_PIVOT
        if on_any_rank(self._comm, not safe):
            check_factorisation(level, lambda b: self.solve(b, False))

    def factorise(self, level: Level) -> bool:
        """Return whether all pivots were positive, for Cholesky's, or else nonzero."""
        comm, A = self._comm, whole_rows(level.matrix)
        size = len(A.starts) - 1
        kind = Kind.CHOLESKY if self._definite else Kind.LDLT if level.symmetric else Kind.LU
        sides = [A, transpose_rows(A, slice(0, size), size)] if kind == Kind.LU else [A]
        if kind != self._kind or not all(map(np.array_equal, A[:2], self._pattern)):
            self._kind, self._pattern = kind, Lists(_NO_SWAPS, _NO_SWAPS)
            self._analyse(level, sides)
        fronts, share, factors = self._fronts, self._share, self._factors
        factors.scales[:] = gathered(comm, level.magnitudes, self._counts)[fronts.rows] ** -0.5
        with raised_on_all_ranks(comm):
            updates = np.empty(share.update_starts[-1], PETSc.ScalarType)
            panel = np.empty(self._panel_size, PETSc.ScalarType)
        work = multifrontal.Work(updates, np.empty(size, np.int32), np.empty(size, np.int32), panel)

        def fails_on(order: Indices) -> bool:
            matrix, lapack = (sides[0], sides[-1], int(kind)), lapack_for(updates.dtype)
            done = multifrontal.factorise(*matrix, fronts, share, order, factors, work, lapack)
            return on_any_rank(comm, not done)

        if fails_on(share.own):
            return False
        sizes = np.diff(fronts.boundaries.starts)
        for root, owner in zip(share.roots, share.owners, strict=True):
            comm.Bcast(updates[share.update_starts[root] :][: int(sizes[root]) ** 2], owner)
        return not fails_on(share.top)

    def solve(self, b: Values, transposed: bool) -> Values:
        """The solution on the owned rows."""
        comm, fronts, share, factors = self._comm, self._fronts, self._share, self._factors
        steps = [
            (factors.left, _NO_SWAPS if self._definite else factors.swaps),
            (factors.right, factors.swaps if self._kind == Kind.LDLT else _NO_SWAPS),
        ]
        down, up = steps[::-1] if transposed else steps
        x = self._x
        gather(gathered(comm, b, self._counts), fronts.rows, x)
        x *= factors.scales
        if comm.size > 1:
            x *= self._solved_here
        front_solves.forward(fronts, share, share.own, *down, x, self._room)
        if comm.size > 1:
            top = x[self._top_places]
            comm.Allreduce(MPI.IN_PLACE, top)
            x[self._top_places] = top
            front_solves.forward(fronts, share, share.top, *down, x, self._room)
        if self._kind == Kind.LDLT:
            front_solves.multiply_by_middle(factors.middle, x)
        if comm.size > 1:
            front_solves.backward(fronts, share, share.top, *up, x, self._room)
        front_solves.backward(fronts, share, share.own, *up, x, self._room)
        x *= factors.scales
        if comm.size > 1:
            x *= self._solved_here
            comm.Allreduce(MPI.IN_PLACE, x)
        solution = np.empty(len(self._own_places), dtype=x.dtype)
        gather(x, self._own_places, solution)
        return solution

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve A x = b."""
        x.array_w[:] = self.solve(b.array_r, False)

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve A' x = b."""
        x.array_w[:] = self.solve(b.array_r, True)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Give the kind and size of the factors."""
        fronts = len(self._fronts.parents)
        viewer.printfASCII(f"type: {self.name}, multifrontal, with {fronts} fronts\n")

    @property
    def name(self) -> str:
        """That of the kind of factorisation."""
        return self._kind.name.lower()

    @property
    def nbytes(self) -> int:
        """The memory held on this rank."""
        lists = (*self._fronts.boundaries, *self._pattern, *self._fronts[:2], *self._factors[2:])
        sides = 2 if self._kind == Kind.LU else 1
        return sum(each.nbytes for each in lists) + sides * self._factors.left.nbytes
