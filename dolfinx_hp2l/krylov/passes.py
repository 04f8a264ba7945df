"""One run of CG or flexible GMRES on a system that is given by functions of arrays."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.krylov.cg import paired_cg
from dolfinx_hp2l.preconditioners.policy import FIRST_JUDGED, is_news
from dolfinx_hp2l.preconditioners.recipe import Progress
from dolfinx_hp2l.preconditioners.steering import Pair, System

Reason = PETSc.KSP.ConvergedReason
INDEFINITE = (Reason.DIVERGED_INDEFINITE_MAT, Reason.DIVERGED_INDEFINITE_PC)
_RESTART = 100
_LONGEST_CG = 1000


class _Shell:
    """Both matrix and PC of a method that multiplies only what it has just preconditioned."""

    def __init__(self, pair: Pair) -> None:
        self._pair = pair

    def apply(self, _: PETSc.PC, r: PETSc.Vec, z: PETSc.Vec) -> None:
        z.array_w[:], self._product = self._pair(r.array_r)

    def mult(self, _: PETSc.Mat, z: PETSc.Vec, product: PETSc.Vec) -> None:
        product.array_w[:] = self._product


def digits_between(larger: float, smaller: float) -> float:
    """The decimal logarithm of a ratio of norms, within the range of double precision."""
    if not (larger > 0 and smaller < math.inf):
        return 0.0
    return min(math.log10(larger) - math.log10(max(smaller, 1e-300)), 16.0)


@dataclass
class Pass:
    """An iteration that goes on until its recurrences reach a tolerance or stop making progress.

    Attributes:
        use_cg: Whether to run CG.
        tolerance: The residual to reach.
        target: The residual at which the solve will probably end.
        max_steps: The most iterations.
        divergence: The growth of the residual at which to give up.
        report: Gets the residual after each iteration, and returns a reason to stop, or 0.
        is_slow: Is asked now and then whether to give up.
        earlier_steps: Those of earlier passes with the same preconditioner.
        earlier_digits: The digits that they have gained.
        correction: While it runs, gives the present correction.
        gave_up: The progress at which `is_slow` has stopped it.
    """

    use_cg: bool
    tolerance: float
    target: float
    max_steps: int
    divergence: float
    report: Callable[[float], int]
    is_slow: Callable[[Progress], bool] = lambda _: False
    earlier_steps: int = 0
    earlier_digits: float = 0.0
    correction: Callable[[], Values] | None = None
    gave_up: Progress | None = None
    _norms: list[float] = field(default_factory=list)
    _measures: list[float] = field(default_factory=list)
    _next_judged: int = FIRST_JUDGED
    _judged: Progress | None = None

    def run(self, comm: MPI.Comm, system: System) -> tuple[Values, int]:
        """The correction, and the reason for stopping: `DIVERGED_MAX_IT` also for too slow."""
        try:
            x, reason = (self._run_cg if self.use_cg else self._run_fgmres)(comm, system)
        finally:
            self.correction = None
        if len(self._norms) == 1 and reason > 0:
            # The elimination alone has solved it, which counts as an iteration.
            self.report(self._norms[0])
        return system.expand(x), reason

    @property
    def steps(self) -> int:
        """The iterations so far."""
        return max(len(self._norms) - 1, 0)

    @property
    def digits_gained(self) -> float:
        """In a norm that falls steadily."""
        return digits_between(self._measures[0], self._measures[-1]) if self._measures else 0.0

    def _run_cg(self, comm: MPI.Comm, system: System) -> tuple[Values, int]:
        x = np.zeros_like(system.load)
        self.correction = lambda: system.expand(x)
        return x, paired_cg(comm, system.pair, system.load, x, self._test)

    def _run_fgmres(self, comm: MPI.Comm, system: System) -> tuple[Values, int]:
        sizes, shell = (len(system.load), comm.allreduce(len(system.load))), _Shell(system.pair)
        matrix = PETSc.Mat().createPython((sizes, sizes), shell, comm)
        ksp = PETSc.KSP().create(comm)
        x, b = matrix.createVecs()
        with ExitStack() as stack:
            for made in (matrix, x, b, ksp):
                stack.callback(made.destroy)
            ksp.setOperators(matrix)
            ksp.setType("fgmres")
            # A restart would ask for another product, so the pass ends before it.
            ksp.setGMRESRestart(_RESTART + 1)
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(shell)
            ksp.setConvergenceTest(lambda _, __, norm: self._test(norm, norm))
            b.array_w[:] = system.load
            self.correction = lambda: system.expand(ksp.buildSolution(x.duplicate()).array_r)
            ksp.solve(b, x)
            return x.array_r.copy(), ksp.getConvergedReason()

    def _progress(self) -> Progress:
        window = len(self._measures) // 2
        gained = digits_between(self._measures[-1 - window], self._measures[-1])
        pace = window / gained if gained > 0 else math.inf
        left = digits_between(self._norms[-1], self.target)
        steps, digits = self.earlier_steps + self.steps, self.earlier_digits + self.digits_gained
        return Progress(steps, pace, left, digits)

    def _test(self, norm: float, measure: float) -> int:
        norms, steps = self._norms, len(self._norms)
        norms.append(norm)
        if measure < math.inf:
            self._measures.append(measure)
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
        if steps >= min(self.max_steps, _LONGEST_CG if self.use_cg else _RESTART):
            return Reason.DIVERGED_MAX_IT
        if steps >= self._next_judged:
            self._next_judged += max(2, steps // 4)
            if is_news(progress := self._progress(), self._judged):
                self._judged = progress
                if self.is_slow(progress):
                    self.gave_up = progress
                    return Reason.DIVERGED_MAX_IT
        return Reason.CONVERGED_ITERATING
