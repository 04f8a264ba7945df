"""How accurately the linear system of a Newton step is solved.

Digits beyond the error of the linearisation are wasted. That error is predicted as in Eisenstat and
Walker's second choice (1996), but with a wide margin, so that the steps stay those of a direct
solver. The first step is solved in full, since the problem may be linear.
"""

from petsc4py import PETSc

# The default of the linear solver, and the least that any step gains.
_TIGHTEST, _LOOSEST = 1e-10, 1e-4
_MARGIN = 1e-2


def forcing_term(first: float, previous: float, present: float, target: float) -> float:
    """The relative tolerance, from norms of the residual and the one at which Newton stops."""
    enough = min(_TIGHTEST * first, _MARGIN * target) / present
    return min(max(_MARGIN * (present / previous) ** 2, enough, _TIGHTEST), _LOOSEST)


class StepTolerance:
    """Loosens the default tolerance of a SNES's Krylov method, for one step at a time."""

    def __init__(self) -> None:
        self._first = self._previous = 0.0
        self._loosened = False

    def loosen(self, snes: PETSc.SNES) -> None:
        """Before the linear solve of a step."""
        self.restore(snes)
        ksp, previous, present = snes.getKSP(), self._previous, snes.getFunctionNorm()
        self._previous = present
        if snes.getIterationNumber() == 0:
            self._first = present
        elif (
            snes.getType() == PETSc.SNES.Type.NEWTONLS
            and snes.getConvergedReason() == 0
            and not snes.getUseEW()
            and ksp.getTolerances()[0] == _TIGHTEST
            and min(previous, present) > 0
        ):
            rtol, atol, *_ = snes.getTolerances()
            target = max(rtol * self._first, atol)
            ksp.setTolerances(rtol=forcing_term(self._first, previous, present, target))
            self._loosened = True

    def restore(self, snes: PETSc.SNES) -> None:
        """After it."""
        if self._loosened:
            snes.getKSP().setTolerances(rtol=_TIGHTEST)
            self._loosened = False
