"""One solve, as a series of Krylov passes, each for a correction to the true residual."""

import math
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.krylov.passes import INDEFINITE, Pass, Reason, digits_between
from dolfinx_hp2l.krylov.recycling import EarlierSolutions
from dolfinx_hp2l.operators.facts import MatrixFacts, examine, is_sparse
from dolfinx_hp2l.parallel import routing
from dolfinx_hp2l.preconditioners.pc import context_of
from dolfinx_hp2l.preconditioners.recipe import Progress
from dolfinx_hp2l.preconditioners.steering import System

# A residual of this many rounding errors in A x cannot be improved.
_ROUND_OFF = 4 * np.finfo(np.float64).eps
# If it is above this part of the load, only a factorisation can tell that the matrix is regular.
_WORST_TRUSTED = 1e-4
# Rows within this ratio of one another all show in the norm of the residual.
EVEN_ROWS = 1e4
# With rows scaled to one size, a tolerance counts as missed beyond this factor.
_SCALED_SLACK = 100
# The digits that a recipe must gain in a trial.
_TRIAL_DIGITS = 2.0


class Solve:
    """A solve with a KSP's operators, tolerances and monitors. All methods are collective.

    Attributes:
        x: The solution so far.
        facts: Those of the matrix, if they can be had.
        running: The pass under way, or the last one.
        method: How the last correction was made.
    """

    def __init__(
        self, ksp: PETSc.KSP, b: Values, x: Values, transposed: bool, iterations: int = 0
    ) -> None:
        self._ksp, self._b, self.x, self._transposed = ksp, b, x, transposed
        self._comm: MPI.Comm = ksp.comm.tompi4py()
        self._pc, self._A = ksp.getPC(), ksp.getOperators()[0]
        # After new values PETSc would leave this to the first application.
        self._pc.setUp()
        ours = context_of(self._pc)
        self._steering = ours.steering(self._pc, self._A) if ours else None
        self.facts: MatrixFacts | None = self._steering.facts if self._steering else None
        if self.facts is None and is_sparse(self._A):
            self.facts = examine(self._A)
        self._in, self._out = self._A.createVecs()
        hermitian = self.facts is not None and self.facts.hermitian
        self._use_cg = hermitian and ours is not None and ours.suits_cg(self._pc)
        self.running: Pass | None = None
        self.method = "none was needed"
        self._fixed = np.empty(0, dtype=np.intp)
        self._iterations = self._changed_at = iterations
        self._verdict, self._target, self._norm_at_change = 0, 0.0, 0.0
        self._users_test = ksp.getConvergenceTest() is not None
        self._refining = True

    def __enter__(self) -> "Solve":
        return self

    def __exit__(self, *_: object) -> None:
        self._in.destroy()
        self._out.destroy()
        self.running = None

    def _norm(self, values: Values) -> float:
        return routing.norm(self._comm, values)

    def _through(self, action: Callable[[PETSc.Vec, PETSc.Vec], None], x: Values) -> Values:
        self._in.array_w[:] = x
        action(self._in, self._out)
        return self._out.array_r

    def _multiply(self, x: Values) -> Values:
        return self._through(self._A.multTranspose if self._transposed else self._A.mult, x)

    def _precondition(self, r: Values) -> Values:
        if self._steering is None:
            action = self._pc.applyTranspose if self._transposed else self._pc.apply
            return self._through(action, r).copy()
        z = np.empty_like(r)
        self._steering.apply(r, z, self._transposed)
        return z

    def _residual(self, x: Values) -> Values:
        residual = self._b - self._multiply(x)
        residual[self._fixed] = 0
        return residual

    def _lift(self) -> tuple[Values, Values]:
        """The solution on the Dirichlet rows alone, and the load that then remains."""
        facts, start = self.facts, np.zeros_like(self.x)
        if facts is not None and (facts.symmetric or not self._transposed):
            self._fixed = fixed = np.flatnonzero(facts.isolated)
            self.x[fixed] = start[fixed] = self._b[fixed] / facts.diagonal[fixed]
        return start, self._residual(start) if self._norm(start[self._fixed]) != 0 else self._b

    @property
    def repeats_matrix(self) -> bool:
        """Whether the last solve is known to have had the same values."""
        return self._steering is not None and self._steering.solves > 0

    @property
    def _is_exact(self) -> bool:
        return self._steering is not None and self._steering.recipe.is_exact

    def run(self, earlier: EarlierSolutions | None = None) -> int:
        """Solve, and return the reason for stopping."""
        rtol, atol, _, max_it = self._ksp.getTolerances()
        start, load = self._lift()
        norm = self._norm(load)
        # The scale of the Dirichlet rows has nothing to do with that of the others.
        reference = norm if load is self._b else min(norm, self._norm(self._b))
        if self._ksp.getInitialGuessNonzero() and norm != 0:
            residual = self._residual(self.x)
            norm = self._norm(residual)
        else:
            self.x, residual = start, load
        self._target = max(rtol * reference, atol)
        tolerance = 0.0 if self._users_test else self._target
        if self._report(norm, 0):
            return self._verdict
        earlier = None if self._is_exact or norm <= tolerance else earlier
        if earlier is not None and (guess := earlier.guess(load)) is not None:
            guess_residual = self._residual(guess := guess + start)
            if (guess_norm := self._norm(guess_residual)) < norm:
                self.x, residual, norm = guess, guess_residual, guess_norm
                self._record(norm)
        self._norm_at_change = norm
        while not norm <= tolerance:
            if not math.isfinite(norm + reference):
                return Reason.DIVERGED_NANORINF
            if self._iterations >= max_it:
                return Reason.DIVERGED_MAX_IT
            trial, trial_residual, trial_norm, reason = self._correct(residual, tolerance)
            if self._verdict:
                self.x = trial
                return self._verdict
            stalled = not trial_norm < 0.9 * norm
            noise = self._noise(trial) if not trial_norm <= tolerance else 0.0
            # Of an ill-conditioned matrix, the best answer may have a larger residual than zero.
            at_noise = trial_norm <= noise and (self._is_exact or trial_norm < reference)
            if trial_norm < norm or at_noise or self._iterations >= max_it:
                self.x, residual, norm = trial, trial_residual, trial_norm
            self._record(norm)
            if norm <= tolerance or self._iterations >= max_it:
                continue
            settled = at_noise and (stalled or norm <= 0.1 * noise)
            if settled and (self._is_exact or norm <= _WORST_TRUSTED * reference):
                break
            if reason > 0 and not (stalled or settled):
                continue
            if self._change_course(reason, stalled or settled, norm):
                continue
            if settled and self._coarse_level_is_regular:
                break
            if stalled:
                return reason if reason == Reason.DIVERGED_NANORINF else Reason.DIVERGED_BREAKDOWN
        if not math.isfinite(reference):
            return Reason.DIVERGED_NANORINF
        if self._steering is not None:
            gained = digits_between(self._norm_at_change, norm)
            self._steering.finish(self._iterations - self._changed_at, gained)
        if earlier is not None and not self._is_exact:
            earlier.add(self.x - start, load - residual)
        if norm <= atol:
            return Reason.CONVERGED_ATOL
        return self._serve_small_rows(load, residual, max(rtol, tolerance / reference))

    @property
    def _coarse_level_is_regular(self) -> bool:
        recipe = self._steering.recipe if self._steering else None
        return bool(
            recipe and recipe.coarse and recipe.coarse.solver.factorises and not recipe.lagged
        )

    def complete(self) -> int:
        """Go on from a solution that another method has found, if huge rows have misled that."""
        _, load = self._lift()
        rtol = self._ksp.getTolerances()[0]
        return self._serve_small_rows(load, self._residual(self.x), rtol, _SCALED_SLACK)

    def _serve_small_rows(
        self, load: Values, residual: Values, rtol: float, slack: float = 1
    ) -> int:
        """Go on while huge rows, as of a penalty term, hide the residual of the others."""
        if self.facts is None or self.facts.spread <= EVEN_ROWS:
            return Reason.CONVERGED_RTOL
        scale, max_it = self.facts.magnitudes, self._ksp.getTolerances()[3]
        wanted = rtol * self._norm(load / scale) + _ROUND_OFF * self._norm(self.x)
        scaled = self._norm(residual / scale)
        if scaled <= slack * wanted:
            return Reason.CONVERGED_RTOL
        while scaled > wanted and self._iterations < max_it:
            norm = self._norm(residual)
            self._target = 0.1 * wanted / scaled * norm
            trial, trial_residual, trial_norm, reason = self._correct(residual, self._target)
            trial_scaled = self._norm(trial_residual / scale)
            stalled = not trial_scaled < 0.5 * scaled
            if not stalled:
                self.x, residual, scaled = trial, trial_residual, trial_scaled
                self._record(trial_norm)
            troubled = (reason < 0 or stalled) and scaled > _SCALED_SLACK * wanted
            changed = (
                troubled
                and self._iterations < max_it
                and self._change_course(reason, stalled, norm)
            )
            if stalled and not changed:
                break
        if scaled <= _SCALED_SLACK * wanted:
            return Reason.CONVERGED_RTOL
        return Reason.DIVERGED_MAX_IT if self._iterations >= max_it else Reason.DIVERGED_BREAKDOWN

    def try_out(self) -> None:
        """Iterate until a recipe has gained a few digits without seeming slow."""
        steering, divergence = self._steering, self._ksp.getTolerances()[2]
        assert steering is not None
        _, load = self._lift()
        norm = self._norm(load)
        self._target = max(self._ksp.getTolerances()[0], 1e-10) * norm
        while 0 < norm < math.inf and not self._is_exact:

            def enough(_: float) -> int:
                assert self.running is not None
                return Reason.CONVERGED_ITS * (self.running.digits_gained > _TRIAL_DIGITS)

            self.running = trial = Pass(
                self._use_cg, self._target, self._target, 100, divergence, enough, steering.is_slow
            )
            reason = trial.run(self._comm, self._system(load))[1]
            patient = reason == Reason.DIVERGED_MAX_IT and trial.gave_up is None
            if reason > 0 or patient or not self._change_course(reason, False, norm):
                steering.finish(trial.steps, trial.digits_gained, trial=True)
                return

    def _noise(self, x: Values) -> float:
        """The residual that rounding alone leaves."""
        if self.facts is None:
            return 0.0
        scaled = self.facts.magnitudes * np.abs(x)
        scaled[self._fixed] = 0
        return _ROUND_OFF * self._norm(scaled)

    def _change_course(self, reason: int, stalled: bool, norm: float) -> bool:
        """After a pass that failed, take a safer method or another recipe, if there is one."""
        progress = self.running.gave_up if self.running else None
        if self._is_exact and self._refining:
            self._refining = False
            return True
        if progress is None and reason == Reason.DIVERGED_MAX_IT and not stalled:
            return True
        if progress is None:
            progress = Progress(0, math.inf, digits_between(norm, self._target))
        steering, used_cg = self._steering, self._use_cg
        if steering is not None and steering.change(progress, reason in INDEFINITE):
            self._use_cg, self._refining = steering.suits_cg, True
            self._changed_at, self._norm_at_change = self._iterations, norm
            return True
        self._use_cg &= progress.steps > 0
        return used_cg or progress.steps > 0

    def _record(self, norm: float) -> None:
        self._ksp.setResidualNorm(math.inf if math.isnan(norm) else norm)

    def _report(self, norm: float, steps: int = 1) -> int:
        self._iterations += steps
        self._ksp.setIterationNumber(self._iterations)
        self._record(norm)
        self._ksp.logConvergenceHistory(norm)
        self._ksp.monitor(self._iterations, norm)
        if self._users_test:
            self._verdict = self._ksp.callConvergenceTest(self._iterations, norm)
        return self._verdict

    def _null_space(self) -> PETSc.NullSpace:
        return self._A.getTransposeNullSpace() if self._transposed else self._A.getNullSpace()

    def _system(self, residual: Values) -> System:
        def pair(r: Values) -> tuple[Values, Values]:
            z = self._precondition(r)
            return z, self._multiply(z)

        null_space = self._null_space() if self._use_cg else PETSc.NullSpace()
        steering = self._steering
        reduced = steering.reduced(residual, self._transposed, null_space) if steering else None
        return reduced or System(residual, pair, np.copy)

    def _correct(self, residual: Values, tolerance: float) -> tuple[Values, Values, float, int]:
        """A better solution, its residual, the norm of that, and why its iteration stopped."""
        refining = self._is_exact and self._refining
        if refining:
            self.running, self.method = None, "none, as the solve is direct"
            trial, reason = self._precondition(residual), Reason.CONVERGED_ITS
        else:
            _, _, divergence, max_it = self._ksp.getTolerances()
            limits = (tolerance, self._target, max_it - self._iterations, divergence)
            self.running = Pass(self._use_cg, *limits, self._report)
            self.running.earlier_steps = self._iterations - self._changed_at
            self.running.earlier_digits = digits_between(self._norm_at_change, self._norm(residual))
            if self._steering is not None and not self._is_exact:
                self.running.is_slow = self._steering.is_slow
            system = self._system(residual)
            self.method = f"{'cg' if self._use_cg else 'fgmres'} on the {system.name} system"
            trial, reason = self.running.run(self._comm, system)
        trial[self._fixed] = 0
        trial += self.x
        if null_space := self._null_space():
            self._in.array_w[:] = trial
            null_space.remove(self._in)
            trial[:] = self._in.array_r
        residual = self._residual(trial)
        norm = self._norm(residual)
        if refining:
            before, self.x = self.x, trial
            self._report(norm)
            self.x = before
        return trial, residual, norm, reason
