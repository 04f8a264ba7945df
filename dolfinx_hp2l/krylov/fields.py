"""The Krylov solver for several fields, which holds each of them to the tolerance."""

import math
import warnings
from collections.abc import Callable, Sequence

import numpy as np
from petsc4py import PETSc

from dolfinx_hp2l.compat.petsc import reuses_preconditioner, set_supported_norms, unlock
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.krylov.automatic import AutomaticKrylov
from dolfinx_hp2l.krylov.passes import Pass, Reason
from dolfinx_hp2l.operators.actions import Action, assign, product
from dolfinx_hp2l.parallel.routing import norm
from dolfinx_hp2l.preconditioners.fields.algebra import Reals, square_sums
from dolfinx_hp2l.preconditioners.fields.field import Field
from dolfinx_hp2l.preconditioners.fields.pc import FieldsPC
from dolfinx_hp2l.preconditioners.fields.survey import Survey
from dolfinx_hp2l.preconditioners.fields.system import FieldSystem
from dolfinx_hp2l.preconditioners.recipe import Progress
from dolfinx_hp2l.preconditioners.steering import System

# Against the terms that a row sums: the residual that rounding leaves, and the one that is
# accepted when the iteration cannot improve on it.
_ROUND_OFF, _STALLED = 2e-15, 1e-13
# A residual above this part of the right-hand side is a failure, unless the matrix is regular.
_WORST_ACCEPTED = 1e-4
# After the first of these many iterations, a solve that seems to need the second many more goes on
# to a more robust solver.
_SLOW, _SLOW_IF_DIRECT = (30, 300), (4, 20)
# A user's Krylov method may miss its tolerance by this factor in a field.
_SLACK = 100
_TIGHT = 1e-10


def allowance(survey: Survey, loads: Reals, noise: Reals, rtol: float) -> Reals:
    """Sizes for the rows, over which the residual of a field must have a norm of at most 1.

    A primal field is held to `rtol` of the load that its own block bears. That is so with rows
    scaled as for the energy norm, and also as for the solution, where penalty terms cannot hide
    the other rows. A constraint may be violated by as much as those errors would do.
    """
    comm, sizes = survey.comm, np.abs(survey.pivots)
    allowed = np.zeros(survey.size)

    def by_itself(field: Field) -> Reals:
        rows, both = field.rows, []
        for scale in (np.sqrt(sizes[rows]), sizes[rows]):
            parts = rtol * norm(comm, loads[rows] / scale), norm(comm, noise[rows] / scale)
            both.append(max(parts) * scale)
        return np.minimum(*both)

    for field in survey.primal:
        allowed[field.rows] = by_itself(field)
    for fields in filter(None, (survey.constraints, survey.multipliers)):
        passed_on = np.sqrt(square_sums(survey.matrix, (allowed / sizes) ** 2))
        for field in fields:
            allowed[field.rows] = np.maximum(by_itself(field), passed_on[field.rows])
    # A field that nothing drives is exactly zero.
    return np.where(allowed > 0, allowed, comm.allreduce(allowed.max(initial=0), max) or 1.0)


def _without(survey: Survey, vectors: Sequence[Values], x: Values) -> Values:
    for vector in vectors:
        x = x - survey.comm.allreduce(np.vdot(vector, x)) * vector
    return x


class _Solve:
    """One solve, as passes of flexible GMRES in the norm of the present `allowance`.

    Attributes:
        x: The solution so far.
        iterations: Their number.
    """

    def __init__(
        self, system: FieldSystem, multiply: Action, b: Values, x: Values, rtol: float
    ) -> None:
        self._system, self._multiply, self._rtol = system, multiply, rtol
        self._survey = survey = system.survey
        self._comm, self.x, self.iterations = survey.comm, x, 0
        fixed = np.zeros_like(b)
        x[survey.fixed] = fixed[survey.fixed] = b[survey.fixed] / survey.pivots[survey.fixed]
        load = (b - multiply(fixed)) * survey.free if norm(self._comm, fixed) else b
        self._load = _without(survey, system.left_null_vectors, load)
        self._unmet = load - self._load
        self._b = b - self._unmet
        if norm(self._comm, self._load) == 0:
            self.x = fixed
        self._first = self.residual = self._residual(self.x)

    def _residual(self, x: Values) -> Values:
        residual = (self._b - self._multiply(x)) * self._survey.free
        return _without(self._survey, self._system.left_null_vectors, residual)

    def _allowed(self, x: Values, round_off: float, *loads: Values) -> Reals:
        survey = self._survey
        own = np.empty_like(x)
        for field in survey.fields:
            own[field.rows] = self._multiply(survey.only(field, x * survey.free))[field.rows]
        terms = np.sqrt(square_sums(survey.matrix, np.abs(x) ** 2)) + np.abs(self._load)
        noise = round_off * (terms + np.abs(self._first)) * survey.free
        return allowance(survey, np.max(np.abs([own, *loads]), axis=0), noise, self._rtol)

    def _excess(self, residual: Values, allowed: Reals) -> float:
        """How many times its allowance the residual of the worst field is."""
        scaled = residual / allowed
        return float(np.max([norm(self._comm, scaled[f.rows]) for f in self._survey.fields]))

    def _is_within(self, allowed: Reals, stalled: bool = False) -> bool:
        if not self._excess(self.residual, allowed) <= 1:
            return False
        sizes = [norm(self._comm, each / allowed) for each in (self.residual, self._load)]
        sane = sizes[0] <= max(_WORST_ACCEPTED, 10 * self._rtol) * sizes[1]
        return sane or (stalled and self._system.is_proved_regular())

    def _is_solved(self, atol: float) -> bool:
        self.allowed = self._allowed(self.x, _ROUND_OFF)
        return norm(self._comm, self.residual) <= atol or self._is_within(self.allowed)

    def run(self, atol: float, max_it: int, report: Callable[[float], int], warm: bool) -> int:
        """Solve, and return the reason for stopping. `report` gets the residual of each step."""
        system, comm = self._system, self._comm
        if not math.isfinite(size := norm(comm, self.residual)):
            return Reason.DIVERGED_NANORINF
        self.allowed = np.ones(len(self.x))
        if size <= atol or (warm and self._is_solved(atol)):
            return Reason.CONVERGED_ATOL if size <= atol else Reason.CONVERGED_RTOL
        # One application shows how large each field will be.
        trial = self.x + _without(self._survey, system.null_vectors, system.apply(self.residual))
        residual = self._residual(trial)
        if system.is_direct and (left := norm(comm, residual)) < size:
            self.x, self.residual, self.iterations = trial, residual, 1
            report(left)
            if self._is_solved(atol):
                return Reason.CONVERGED_RTOL
        else:
            self.allowed = self._allowed(trial, _ROUND_OFF, self._load)
        while self.iterations < max_it:
            before = norm(comm, self.residual / self.allowed)
            trial, slow, verdict = self._pass(before, max_it, report)
            residual = self._residual(trial)
            after = norm(comm, residual / self.allowed)
            if after < before or verdict:
                self.x, self.residual = trial, residual
            if verdict or self._is_solved(atol):
                return verdict or Reason.CONVERGED_RTOL
            stalled = not after < 0.7 * before
            if stalled and self._is_within(self._allowed(self.x, _STALLED), stalled):
                return Reason.CONVERGED_RTOL
            if (stalled or slow) and system.can_try_harder and self.iterations < max_it:
                system.try_harder("the iteration on its fields converged too slowly")
            elif stalled and self.iterations < max_it:
                return Reason.DIVERGED_BREAKDOWN
        return Reason.DIVERGED_MAX_IT

    def _pass(
        self, start: float, max_it: int, report: Callable[[float], int]
    ) -> tuple[Values, bool, int]:
        """A better solution, whether the iteration was too slow, and the verdict of `report`."""
        system, allowed, verdict = self._system, self.allowed, 0
        weights, unit = self._survey.free / allowed, norm(self._comm, self.residual) / (start or 1)

        def count(size: float) -> int:
            nonlocal verdict
            self.iterations += 1
            verdict = report(size * unit)
            return verdict

        def pair(r: Values) -> tuple[Values, Values]:
            z = _without(self._survey, system.null_vectors, system.apply(r * allowed))
            return z, self._multiply(z) * weights

        def is_slow(progress: Progress) -> bool:
            first, most = _SLOW_IF_DIRECT if system.is_direct else _SLOW
            hopeless = progress.steps >= first and progress.pace * progress.digits > most
            return hopeless and system.can_try_harder

        goal, steps = min(0.5, start / 10), max_it - self.iterations
        iteration = Pass(False, goal, goal, steps, math.inf, count, is_slow, self.iterations)
        correction, _ = iteration.run(self._comm, System(self.residual * weights, pair, np.copy))
        return self.x + correction, iteration.gave_up is not None, verdict

    def check_consistency(self) -> None:
        """Refuse a load that no solution meets, and mention one that is nearly met."""
        comm, vectors = self._comm, self._system.left_null_vectors
        if not vectors or self._excess(self._unmet, self.allowed) <= _SLACK:
            return
        load = self._load + self._unmet
        sums = [
            [abs(comm.allreduce(np.vdot(v, load))), comm.allreduce(abs(v) @ abs(load))]
            for v in vectors
        ]
        part = max(net / gross for net, gross in sums if gross > 0)
        message = (
            f"The matrix is singular, and {100 * part:.2g}% of the load on its null space does not "
            "cancel, as when more flows into a closed domain than out."
        )
        if part > 0.1:
            raise ValueError(f"{message} There is no solution. Check the boundary conditions.")
        warnings.warn(f"{message} That part was left out.", RuntimeWarning, stacklevel=2)


def _start(ksp: PETSc.KSP, b: PETSc.Vec, x: Values, rtol: float, transposed: bool) -> _Solve:
    pc = ksp.getPC()
    # After new values PETSc would leave this to the first application.
    pc.setUp()
    context, multiply = pc.getPythonContext(), product(ksp.getOperators()[0], transposed)
    stale = reuses_preconditioner(pc)
    if stale and not context.system(pc, transposed).survey.has_same_fixed_rows(multiply):
        context.setUp(pc)
    return _Solve(context.system(pc, transposed), multiply, b.array_r.copy(), x, rtol)


def _has_fields_pc(ksp: PETSc.KSP) -> bool:
    """Whether its preconditioner is that for several fields."""
    pc = ksp.getPC()
    return pc.getType() == "python" and isinstance(pc.getPythonContext(), FieldsPC)


class FieldsKrylov:
    """The Python context of a KSP that stops when the true residual of every field is small."""

    def __init__(self, in_newton: bool) -> None:
        """Newton's method checks its own residual, and ends on loads that are mere noise."""
        self._in_newton = in_newton

    def create(self, ksp: PETSc.KSP) -> None:
        """Make the true residual the default norm, which a later change of type forgets."""
        norms = PETSc.KSP.NormType
        set_supported_norms(ksp, [norms.UNPRECONDITIONED, norms.PRECONDITIONED, norms.NONE])

    def _solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        if not _has_fields_pc(ksp):
            plain = AutomaticKrylov()
            (plain.solveTranspose if transposed else plain.solve)(ksp, b, x)
            return
        rtol, atol, _, max_it = ksp.getTolerances()
        warm, users_test = ksp.getInitialGuessNonzero(), ksp.getConvergenceTest() is not None
        solve = _start(ksp, b, x.array_r * warm, rtol, transposed)

        def report(size: float) -> int:
            ksp.setIterationNumber(solve.iterations)
            ksp.setResidualNorm(size if math.isfinite(size) else math.inf)
            ksp.logConvergenceHistory(size)
            ksp.monitor(solve.iterations, size)
            return ksp.callConvergenceTest(solve.iterations, size) if users_test else 0

        comm = ksp.comm.tompi4py()
        reason = report(norm(comm, solve.residual)) or solve.run(atol, max_it, report, warm)
        if reason > 0 and not self._in_newton:
            solve.check_consistency()
        ksp.setResidualNorm(np.nan_to_num(norm(comm, solve.residual), nan=math.inf))
        ksp.setConvergedReason(reason)
        assign(x, solve.x)

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool = False) -> None:
        """Solve A x = b."""
        try:
            with np.errstate(all="ignore"):
                self._solve(ksp, b, x, transposed)
        except BaseException:
            unlock(b)
            raise

    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve A' x = b."""
        self.solve(ksp, b, x, transposed=True)

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        """Name the method."""
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII("Krylov method: fgmres, with the tolerance held in each field\n")


class FieldsSupervisor:
    """Looks after the solves of other Krylov methods."""

    def complete(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        """Go on with any field that was too small to show in the norm of the method."""
        kind, (rtol, atol, _, max_it) = ksp.getType(), ksp.getTolerances()
        if kind == PETSc.KSP.Type.PYTHON and isinstance(ksp.getPythonContext(), FieldsKrylov):
            return
        # One application of the preconditioner is no solve.
        once = kind in ("preonly", "none")
        tested = ksp.getConvergedReason() == Reason.CONVERGED_RTOL and not ksp.getConvergenceTest()
        if not (once or tested):
            return
        rtol = min(rtol, _TIGHT) if once else min(_SLACK * rtol, math.sqrt(rtol))
        with np.errstate(all="ignore"):
            solve = _start(ksp, b, x.array_r.copy(), rtol, transposed)
            ksp.setConvergedReason(solve.run(atol, max_it, lambda _: 0, warm=True))
        ksp.setIterationNumber(ksp.getIterationNumber() + solve.iterations)
        assign(x, solve.x)
