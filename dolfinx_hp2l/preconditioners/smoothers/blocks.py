"""Gauss-Seidel on single blocks as two triangular solves, which also give the next product.

For the reduced matrix S = L + D + U, with W = P' U and the coarse matrix C, a forward sweep, a
coarse correction and a backward sweep make z = (D + U)^-1 (D + W' C^-1 W) (D + L)^-1 r. The last
solve has (D + U) z as its load, and adds L z to that while each panel is at hand. So z and S z
together read the matrix twice, where sweeps over patches and a product read it five times or more.
"""

from itertools import pairwise
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.kernels import substitution
from dolfinx_hp2l.kernels.graph import select, sum_over
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.operators.block_operator import BlockOperator
from dolfinx_hp2l.parallel.ghosts import Halo


class _Phase(NamedTuple):
    """This rank's blocks of one level, and the ghosts of higher levels that they may reach."""

    start: int
    end: int
    halo: Halo | None


class BlockSweeps:
    """The sweeps on a symmetric operator whose cells are eliminated. All methods are collective.

    The blocks go by their levels: all ranks sweep their inner blocks at once, and then take turns
    by colour on those between them. The operator must have no copies.
    """

    def __init__(self, operator: BlockOperator) -> None:
        self._operator, layout, A = operator, operator.layout, operator.A
        first = layout.first_kept
        end = first + len(layout.owned_kept)
        self._inverses = substitution.allocate_diagonal(A, first, end)
        ghosts, sizes = layout.kept[end - first :], np.diff(A.offsets)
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

    @property
    def num_patches(self) -> int:
        """The number of blocks on this rank."""
        return len(self._inverses.starts) - 1

    def update(self) -> bool:
        """Invert the diagonal blocks. Return whether all are positive definite, as they must be."""
        operator = self._operator
        done = substitution.invert_diagonal(operator.A, self._inverses, operator.facts.magnitudes)
        return not on_any_rank(operator.layout.comm, not done)

    def forward(self, b: Values, x: Values) -> None:
        """Solve (D + L) x = b. The owned rows of `b` become D x. Its ghosts are and stay zero."""
        for start, end, halo in self._phases:
            if start < end:
                substitution.forward(self._operator.A, self._inverses, start, end, b, x)
            if halo is not None:
                halo.move_to_owners(b)
        self._interface.update_ghosts(x)

    def backward(self, b: Values, x: Values, multiply: bool) -> None:
        """Solve (D + U) x = b, to which its ghosts are added. If `multiply`, `b` becomes S x."""
        self._interface.move_to_owners(b)
        for start, end, halo in reversed(self._phases):
            if halo is not None:
                halo.update_ghosts(x)
            if start < end:
                substitution.backward(self._operator.A, self._inverses, start, end, b, x, multiply)
        if multiply:
            self._interface.move_to_owners(b)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for phase in self._phases:
            if phase.halo is not None:
                phase.halo.destroy()
