"""The cycles on an operator's skeleton: a forward sweep, a coarse correction, a backward sweep.

They take and give its owned rows. A result lasts until the next call.
"""

from typing import Protocol

from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.operators.block_operator import BlockOperator
from dolfinx_hp2l.preconditioners.coarse.skeleton import Skeleton
from dolfinx_hp2l.preconditioners.coarse.space import CoarseSpace
from dolfinx_hp2l.preconditioners.parts import CoarseSolver, logged
from dolfinx_hp2l.preconditioners.smoothers.blocks import BlockSweeps
from dolfinx_hp2l.preconditioners.smoothers.patches import PatchSweeps

Correction = tuple[CoarseSpace, CoarseSolver]


class Cycle(Protocol):
    """A preconditioner B for the skeleton's matrix S. All methods are collective."""

    def apply(self, r: Values, transposed: bool) -> Values:
        """B r."""

    def pair(self, r: Values, transposed: bool) -> tuple[Values, Values]:
        """B r and S B r."""


def _solve(solver: CoarseSolver, b: Values, transposed: bool) -> Values:
    with logged("CoarseSolve"):
        return solver.solve(b, transposed)


class BlockCycle:
    """Sweeps on single blocks as two triangular solves, which also give the product.

    For S = L + D + U and the coarse matrix C, the cycle is
    z = (D + U)^-1 (D + L P C^-1 P' U) (D + L)^-1 r. The last solve has (D + U) z as its load, and
    adds L z to that while each panel is at hand. So z and S z together read the matrix twice, where
    sweeps over patches and a product read it five times or more.
    """

    def __init__(
        self, operator: BlockOperator, sweeps: BlockSweeps, correction: Correction | None
    ) -> None:
        self._owned, self._sweeps, self._correction = operator.layout.owned_rows, sweeps, correction
        self._x, self._t = operator.A.vector(), operator.A.vector()

    def apply(self, r: Values, transposed: bool) -> Values:
        """B r."""
        return self.pair(r, transposed, multiply=False)[0]

    def pair(self, r: Values, transposed: bool, multiply: bool = True) -> tuple[Values, Values]:
        """B r and S B r."""
        x, t = self._x, self._t
        t[self._owned] = r
        with logged("Smooth"):
            self._sweeps.forward(t, x, transposed)
        if self._correction is not None:
            space, solver = self._correction
            coarse = _solve(solver, space.restrict_outer(x, transposed), transposed)
            space.prolong_outer(coarse, t, transposed)
        with logged("Smooth"):
            self._sweeps.backward(t, x, transposed, multiply)
        return x[self._owned], t[self._owned]


class PatchCycle:
    """Sweeps over patches that may overlap."""

    def __init__(
        self, operator: BlockOperator, sweeps: PatchSweeps, correction: Correction | None
    ) -> None:
        self._operator, self._sweeps, self._correction = operator, sweeps, correction
        self._x, self._t = operator.A.vector(), operator.A.vector()

    def apply(self, r: Values, transposed: bool) -> Values:
        """B r."""
        layout, x, t = self._operator.layout, self._x, self._t
        x[layout.owned_rows.start :], t[layout.owned_rows] = 0, r
        layout.halo.update_ghosts(t)
        with logged("Smooth"):
            self._sweeps.sweep(x, t, False, transposed)
        if self._correction is not None:
            space, solver = self._correction
            coarse = _solve(solver, space.residual(x, t, transposed), transposed)
            space.correct(coarse, x, t, transposed)
        with logged("Smooth"):
            self._sweeps.sweep(x, t, True, transposed)
        return x[layout.owned_rows]

    def pair(self, r: Values, transposed: bool) -> tuple[Values, Values]:
        """B r and S B r."""
        z = self.apply(r, transposed)
        return z, self._operator.multiply_reduced(z, transposed)


class SkeletonSolve:
    """No sweeps: the coarse solver takes the whole skeleton."""

    def __init__(self, operator: BlockOperator, skeleton: Skeleton, solver: CoarseSolver) -> None:
        self._operator, self._skeleton, self._solver = operator, skeleton, solver

    def apply(self, r: Values, transposed: bool) -> Values:
        """B r."""
        return _solve(self._solver, self._skeleton.restrict(r), transposed)

    def pair(self, r: Values, transposed: bool) -> tuple[Values, Values]:
        """B r and S B r."""
        z = self.apply(r, transposed)
        return z, self._operator.multiply_reduced(z, transposed)
