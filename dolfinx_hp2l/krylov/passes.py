"""One run of CG or flexible GMRES on a system that is given by functions of arrays."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.krylov.paired_cg import Pair, paired_cg

Reason = PETSc.KSP.ConvergedReason
Action = Callable[[Values], Values]
_RESTART = 100
_LONGEST_CG = 1000
# GMRES gives up at half its patience if this much of the residual is left.
_HOPELESS = 0.3


class System(NamedTuple):
    """A linear system for a correction.

    Attributes:
        multiply: Its matrix.
        precondition: Its preconditioner.
        load: Its right-hand side.
        expand: Makes the correction from its solution.
        pair: If there is one, gives a preconditioned vector together with its product.
    """

    multiply: Action
    precondition: Action
    load: Values
    expand: Action
    pair: Pair | None = None


class _Shell:
    """A function of arrays as the context of a PETSc matrix or preconditioner."""

    def __init__(self, action: Action) -> None:
        self._action = action

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._action(x.array_r)

    apply = mult


@dataclass
class Pass:
    """An iteration that goes on until its recurrences reach a tolerance or stop making progress.

    Attributes:
        use_cg: Whether to run CG.
        tolerance: The residual to reach.
        max_steps: The most iterations.
        divergence: The growth of the residual at which to give up.
        patience: If not zero, the iterations in which it must get halfway to the tolerance.
        report: Gets the residual after each iteration, and returns a reason to stop, or 0.
        correction: While it runs, gives the present correction.
    """

    use_cg: bool
    tolerance: float
    max_steps: int
    divergence: float
    patience: int
    report: Callable[[float], int]
    correction: Callable[[], Values] | None = None
    _norms: list[float] = field(default_factory=list)

    def run(self, comm: MPI.Comm, system: System) -> tuple[Values, int]:
        """The correction, and the reason for stopping: `DIVERGED_MAX_IT` also for too slow."""
        iterate = self._run_paired if self.use_cg and system.pair else self._run_petsc
        try:
            x, reason = iterate(comm, system)
        finally:
            self.correction = None
        if len(self._norms) == 1 and reason > 0:
            # The elimination alone has solved it, which counts as an iteration.
            self.report(self._norms[0])
        return system.expand(x), reason

    def _run_paired(self, comm: MPI.Comm, system: System) -> tuple[Values, int]:
        assert system.pair is not None
        x = np.zeros_like(system.load)
        self.correction = lambda: system.expand(x)
        return x, paired_cg(comm, system.pair, system.load, x, self._test)

    def _run_petsc(self, comm: MPI.Comm, system: System) -> tuple[Values, int]:
        sizes = (len(system.load), comm.allreduce(len(system.load)))
        matrix = PETSc.Mat().createPython((sizes, sizes), _Shell(system.multiply), comm)
        ksp = PETSc.KSP().create(comm)
        x, b = matrix.createVecs()
        with ExitStack() as stack:
            for made in (matrix, x, b, ksp):
                stack.callback(made.destroy)
            ksp.setOperators(matrix)
            ksp.setType("cg" if self.use_cg else "fgmres")
            ksp.setGMRESRestart(_RESTART)
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(_Shell(system.precondition))
            ksp.setConvergenceTest(lambda _, __, norm: self._test(norm))
            b.array_w[:] = system.load
            self.correction = lambda: system.expand(ksp.buildSolution(x.duplicate()).array_r)
            ksp.solve(b, x)
            return x.array_r.copy(), ksp.getConvergedReason()

    def _test(self, norm: float) -> int:
        norms, steps = self._norms, len(self._norms)
        norms.append(norm)
        if steps > 0 and (verdict := self.report(norm)):
            return verdict
        if not math.isfinite(norm):
            return Reason.DIVERGED_NANORINF
        # Below this the recurrences no longer follow the true residual.
        floor = (1e-16 if self.use_cg else 1e-13) * max(norms)
        stagnant = not self.use_cg and steps > 5 and 0.9 * norms[-6] < norm < 1e-8 * norms[0]
        if norm <= max(self.tolerance, floor) or stagnant:
            return Reason.CONVERGED_RTOL
        if steps > 5 and norm > self.divergence * max(norms[:3]):
            return Reason.DIVERGED_DTOL
        due = self.patience and steps > 0 and steps % self.patience == 0
        slow = due and norm**2 > self.tolerance * norms[-self.patience - 1]
        # Only GMRES's residual falls steadily enough to be judged sooner.
        early = not self.use_cg and 0 < steps == self.patience // 2
        slow = slow or (early and norm > _HOPELESS * norms[0])
        if slow or steps >= min(self.max_steps, _LONGEST_CG if self.use_cg else _RESTART):
            return Reason.DIVERGED_MAX_IT
        return Reason.CONVERGED_ITERATING
