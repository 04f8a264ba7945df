"""Gauss-Seidel on single blocks, as triangular solves with the skeleton's matrix L + D + U."""

from itertools import pairwise
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.kernels import substitution
from dolfinx_hp2l.kernels.graph import select, sum_over
from dolfinx_hp2l.kernels.matrix import BlockMatrix, Values
from dolfinx_hp2l.kernels.patches import Pivots
from dolfinx_hp2l.operators.block_operator import BlockOperator
from dolfinx_hp2l.parallel.ghosts import Halo
from dolfinx_hp2l.preconditioners.recipe import SmootherKind


class _Phase(NamedTuple):
    """This rank's blocks of one level, and the ghosts of higher levels that they may reach."""

    start: int
    end: int
    halo: Halo | None


class BlockSweeps:
    """A `Smoother` for an operator whose cell blocks are eliminated.

    The blocks go by their levels: all ranks sweep their inner blocks at once, and then take turns
    by colour on those between them. The operator must have no copies.
    """

    def __init__(self, operator: BlockOperator, kind: SmootherKind) -> None:
        self.kind, self._operator, layout, A = kind, operator, operator.layout, operator.A
        self._transposed: substitution.DiagonalInverses | None = None
        first = layout.first_skeleton
        end = first + len(layout.owned_skeleton)
        self._inverses = substitution.allocate_diagonal(A, operator.tiling, first, end)
        ghosts, sizes = layout.skeleton[end - first :], np.diff(A.offsets)
        last = layout.comm.allreduce(layout.levels.max(initial=0), MPI.MAX)
        ends = first + np.searchsorted(layout.levels[first:end], np.arange(last + 2))
        self._phases: list[_Phase] = []
        for level, (start, stop) in enumerate(pairwise(map(int, ends))):
            if level > 0 and start < stop:
                panels = select(layout.graph, np.arange(start, stop))
                unused = sum_over(panels, sizes * (layout.levels < level))
                self._inverses.widths[start - first : stop - first] -= unused
            active = level == 0 or start < stop
            later = ghosts[layout.levels[ghosts] > level] if active else ghosts[:0]
            halo = layout.row_halo(later) if level < max(last, 1) else None
            self._phases.append(_Phase(start, stop, halo))
        assert self._phases[0].halo is not None
        self._interface = self._phases[0].halo

    @property
    def nbytes(self) -> int:
        """The memory that the inverses take on this rank."""
        return self._inverses.values.nbytes + self._inverses.starts.nbytes

    def view(self, viewer: PETSc.Viewer) -> None:
        """Give the number of blocks."""
        count = self._operator.layout.comm.allreduce(len(self._inverses.starts) - 1)
        viewer.printfASCII(f"smoother: {self.kind}, {count} patches\n")

    def update(self) -> Pivots:
        """Invert the diagonal blocks."""
        operator, self._transposed = self._operator, None
        done = substitution.invert_diagonal(operator.A, self._inverses, operator.facts.magnitudes)
        return Pivots(not on_any_rank(operator.layout.comm, not done), False, 1.0)

    def _triangles(self, transposed: bool) -> tuple[BlockMatrix, substitution.DiagonalInverses]:
        A = self._operator.A
        if not transposed or A.symmetric:
            return A, self._inverses
        if self._transposed is None:
            self._transposed = self._inverses._replace(values=np.empty_like(self._inverses.values))
            magnitudes = self._operator.facts.magnitudes
            substitution.invert_diagonal(A.transposed(), self._transposed, magnitudes)
        return A.transposed(), self._transposed

    def forward(self, b: Values, x: Values, transposed: bool) -> None:
        """Solve (D + L) x = b. The owned rows of `b` become D x. Its ghosts are and stay zero."""
        triangles = self._triangles(transposed)
        for start, end, halo in self._phases:
            if start < end:
                substitution.forward(*triangles, start, end, b, x)
            if halo is not None:
                halo.move_to_owners(b)
        self._interface.update_ghosts(x)

    def backward(self, b: Values, x: Values, transposed: bool, multiply: bool) -> None:
        """Solve (D + U) x = b, to which its ghosts are added. If `multiply`, `b` becomes S x."""
        triangles = self._triangles(transposed)
        self._interface.move_to_owners(b)
        for start, end, halo in reversed(self._phases):
            if halo is not None:
                halo.update_ghosts(x)
            if start < end:
                substitution.backward(*triangles, start, end, b, x, multiply)
        if multiply:
            self._interface.move_to_owners(b)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for phase in self._phases:
            if phase.halo is not None:
                phase.halo.destroy()
