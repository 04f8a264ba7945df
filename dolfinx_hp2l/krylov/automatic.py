"""The Krylov solver of the problems that this package solves whole."""

import math
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_hp2l.compat.petsc import set_supported_norms, unlock
from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.krylov.passes import Pass, Reason, System
from dolfinx_hp2l.operators.facts import MatrixFacts, examine, is_sparse
from dolfinx_hp2l.preconditioners.coarse.null_spaces import range_projector
from dolfinx_hp2l.preconditioners.pc import TwoLevelPC
from dolfinx_hp2l.preconditioners.two_level import TwoLevel

# A residual of this many rounding errors in A x cannot be improved ...
_ROUND_OFF = 4 * np.finfo(np.float64).eps
# ... but one above this part of the right-hand side is still a failure.
_WORST_ACCEPTED = 1e-4
# Rows within this ratio of one another all show in the norm of the residual.
_EVEN_ROWS = 1e4
# A user's Krylov method may miss its tolerance by this factor once rows are scaled to one size.
_SCALED_SLACK = 100


def neglects_small_rows(ksp: PETSc.KSP) -> bool:
    """Whether a finished solve owes its small relative residual to a few huge rows. Collective."""
    A, pc = ksp.getOperators()[0], ksp.getPC()
    context = pc.getPythonContext() if pc.getType() == "python" else None
    facts = getattr(getattr(context, "_method", None), "facts", None)
    if facts is None and not is_sparse(A):
        return False
    scale = (facts or examine(A)).row_magnitudes()
    b, x = ksp.getRhs(), ksp.getSolution()
    product = b.duplicate()
    A.mult(x, product)
    vectors = [(b.array_r - product.array_r) / scale, b.array_r / scale, x.array_r]
    product.destroy()
    squares = ksp.comm.tompi4py().allreduce(np.array([np.vdot(v, v).real for v in vectors]))
    residual, load, solution = np.sqrt(squares)
    return bool(residual > _SCALED_SLACK * ksp.getTolerances()[0] * load + _ROUND_OFF * solution)


class _Solve:
    """One solve, as a series of Krylov passes, each for a correction to the true residual.

    Attributes:
        x: The solution so far.
        running: The pass under way, or the last one.
        use_cg: Whether passes run CG.
    """

    def __init__(self, ksp: PETSc.KSP, b: Values, x: Values, transposed: bool) -> None:
        self._ksp, self._b, self.x, self._transposed = ksp, b, x, transposed
        self._comm: MPI.Comm = ksp.comm.tompi4py()
        self._pc, self._A = ksp.getPC(), ksp.getOperators()[0]
        # After new values PETSc would leave this to the first application.
        self._pc.setUp()
        context = self._pc.getPythonContext() if self._pc.getType() == "python" else None
        ours = context if isinstance(context, TwoLevelPC) else None
        method = ours._ready(self._pc) if ours else None
        # The preconditioner, if it knows this very matrix.
        self._ours = ours if ours and ours._was_made_from(self._A) else None
        self._facts: MatrixFacts | None = getattr(method, "facts", None) if self._ours else None
        if self._facts is None and is_sparse(self._A):
            self._facts = examine(self._A)
        self._in, self._out = self._A.createVecs()
        self.use_cg = bool(self._facts and self._facts.hermitian and method and method.suits_cg)
        self.running: Pass | None = None
        self._fixed = np.empty(0, dtype=np.intp)
        self._iterations = self._verdict = 0
        self._users_test = ksp.getConvergenceTest() is not None

    def destroy(self) -> None:
        self._in.destroy()
        self._out.destroy()
        self.running = None

    @property
    def two_level(self) -> TwoLevel | None:
        """The method, if the passes can iterate on its reduced system."""
        method = self._ours._ready(self._pc) if self._ours else None
        return method if isinstance(method, TwoLevel) else None

    def _norm(self, values: Values) -> float:
        return math.sqrt(self._comm.allreduce(np.vdot(values, values).real))

    def _through(self, action: Callable[[PETSc.Vec, PETSc.Vec], None], x: Values) -> Values:
        self._in.array_w[:] = x
        action(self._in, self._out)
        return self._out.array_r

    def _multiply(self, x: Values) -> Values:
        return self._through(self._A.multTranspose if self._transposed else self._A.mult, x)

    def _precondition(self, x: Values) -> Values:
        return self._through(self._pc.applyTranspose if self._transposed else self._pc.apply, x)

    def _residual(self, x: Values) -> Values:
        residual = self._b - self._multiply(x)
        residual[self._fixed] = 0
        return residual

    def _start(self) -> tuple[Values, Values]:
        """Solve the Dirichlet rows. Return the load that then remains, and the residual."""
        facts, start = self._facts, np.zeros(len(self.x), self.x.dtype)
        if facts is not None and (facts.symmetric or not self._transposed):
            self._fixed, diagonal = facts.isolated_rows()
            self.x[self._fixed] = start[self._fixed] = self._b[self._fixed] / diagonal
        load = self._residual(start) if self._norm(start[self._fixed]) != 0 else self._b
        if not self._ksp.getInitialGuessNonzero() or self._norm(load) == 0:
            self.x = start
            return load, load
        return load, self._residual(self.x)

    def run(self) -> int:
        """Solve, and return the reason for stopping."""
        rtol, atol, _, max_it = self._ksp.getTolerances()
        load, residual = self._start()
        # The scale of the Dirichlet rows has nothing to do with that of the others.
        reference = min(self._norm(load), self._norm(self._b))
        tolerance = 0.0 if self._users_test else max(rtol * reference, atol)
        norm = self._norm(residual)
        if self._report(norm, 0):
            return self._verdict
        while not norm <= tolerance:
            if not math.isfinite(norm + reference):
                return Reason.DIVERGED_NANORINF
            if self._iterations >= max_it:
                return Reason.DIVERGED_MAX_IT
            trial, trial_residual, reason = self._pass(residual, tolerance)
            if self._verdict:
                self.x = trial
                return self._verdict
            trial_norm = self._norm(trial_residual)
            stalled = not trial_norm < 0.9 * norm
            if trial_norm < norm or self._iterations >= max_it:
                self.x, residual, norm = trial, trial_residual, trial_norm
            self._record(norm)
            if norm <= tolerance or self._iterations >= max_it:
                continue
            noise = self._noise()
            if norm <= min(noise, _WORST_ACCEPTED * reference):
                if stalled or norm <= 0.1 * noise:
                    break
            elif (reason < 0 or stalled) and not self._change_course(reason, stalled) and stalled:
                return reason if reason == Reason.DIVERGED_NANORINF else Reason.DIVERGED_BREAKDOWN
        if not math.isfinite(reference):
            return Reason.DIVERGED_NANORINF
        if norm <= atol:
            return Reason.CONVERGED_ATOL
        self._serve_small_rows(load, residual, max(rtol, tolerance / reference))
        return Reason.CONVERGED_RTOL

    def _serve_small_rows(self, load: Values, residual: Values, rtol: float) -> None:
        """Go on while huge rows, as of a penalty term, hide the residual of the others."""
        if self._facts is None:
            return
        sizes, free = self._facts.magnitudes, ~self._facts.isolated
        largest = self._comm.allreduce(sizes.max(initial=0, where=free), MPI.MAX)
        if not on_any_rank(self._comm, (free & (sizes < largest / _EVEN_ROWS)).any()):
            return
        scale = self._facts.row_magnitudes()
        wanted = rtol * self._norm(load / scale) + _ROUND_OFF * self._norm(self.x)
        scaled = self._norm(residual / scale)
        while scaled > wanted and self._iterations < self._ksp.getTolerances()[3]:
            reduction = 0.1 * wanted / scaled
            trial, residual, _ = self._pass(residual, reduction * self._norm(residual))
            before, scaled = scaled, self._norm(residual / scale)
            if not scaled < 0.5 * before:
                return
            self.x = trial
            self._record(self._norm(residual))

    def _noise(self) -> float:
        """The residual that rounding alone leaves."""
        if self._facts is None:
            return 0.0
        scaled = self._facts.row_magnitudes() * np.abs(self.x)
        scaled[self._fixed] = 0
        return _ROUND_OFF * self._norm(scaled)

    def _change_course(self, reason: int, stalled: bool) -> bool:
        """After a pass that failed, take a safer method or a stronger preconditioner if any."""
        drop_cg = self.use_cg and (stalled or reason != Reason.DIVERGED_MAX_IT)
        self.use_cg &= not drop_cg
        if self._ours is None or not self._ours._patience(self._pc):
            return drop_cg
        indefinite = reason in (Reason.DIVERGED_INDEFINITE_MAT, Reason.DIVERGED_INDEFINITE_PC)
        self._ours._try_harder(self._pc, indefinite)
        self.use_cg &= self._ours._ready(self._pc).suits_cg
        return True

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
        method, transposed = self.two_level, self._transposed
        if method is None:
            return System(self._multiply, self._precondition, residual, np.copy)
        operator = method.operator
        load = operator.condense(residual, transposed)

        def expand(reduced: Values) -> Values:
            whole = np.empty_like(residual)
            operator.expand(load, reduced, whole, transposed)
            return whole

        null_space = self._null_space() if self.use_cg else None
        project = range_projector(operator.layout, null_space) if null_space else np.asarray

        def pair(r: Values) -> tuple[Values, Values]:
            z, product = method.cycle_and_multiply(r)
            return z, project(product)

        return System(
            lambda x: project(operator.multiply_reduced(x, transposed)),
            lambda r: method.cycle(r, transposed),
            project(load[operator.layout.owned_rows]),
            expand,
            pair if method.sweeps_blocks else None,
        )

    def _pass(self, residual: Values, tolerance: float) -> tuple[Values, Values, int]:
        """A better solution, its residual, and why its iteration stopped."""
        _, _, divergence, max_it = self._ksp.getTolerances()
        patience = self._ours._patience(self._pc) if self._ours else 0
        steps = max_it - self._iterations
        self.running = Pass(self.use_cg, tolerance, steps, divergence, patience, self._report)
        trial, reason = self.running.run(self._comm, self._system(residual))
        trial += self.x
        if null_space := self._null_space():
            self._in.array_w[:] = trial
            null_space.remove(self._in)
            trial[:] = self._in.array_r
        return trial, self._residual(trial), reason


class AutomaticKrylov:
    """The Python context of a KSP that fits its method to the matrix, and checks its answer.

    It runs CG on Hermitian positive definite matrices and flexible GMRES on others, on the
    condensed system where the preconditioner has it, and stops on the recomputed residual.

    Attributes:
        takes_pairs: Tells the preconditioner that its cycle may give the products as well.
    """

    takes_pairs = True

    def __init__(self) -> None:
        self._solving: _Solve | None = None
        self._last = "chosen at each solve"

    def create(self, ksp: PETSc.KSP) -> None:
        """Make the true residual the default norm, which a later change of type forgets."""
        norms = PETSc.KSP.NormType
        set_supported_norms(ksp, [norms.UNPRECONDITIONED, norms.PRECONDITIONED, norms.NONE])

    def _solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        try:
            self._solving = solve = _Solve(ksp, b.array_r, x.array_r.copy(), transposed)
            with np.errstate(all="ignore"):
                ksp.setConvergedReason(solve.run())
        except BaseException:
            unlock(b)
            raise
        finally:
            if self._solving is not None:
                self._solving.destroy()
            self._solving = None
        x.array_w[:] = solve.x
        system = "condensed" if solve.two_level and solve.two_level.operator.condensed else "whole"
        self._last = f"{'cg' if solve.use_cg else 'fgmres'} on the {system} system"

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve A x = b."""
        self._solve(ksp, b, x, False)

    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve A' x = b."""
        self._solve(ksp, b, x, True)

    def buildSolution(self, ksp: PETSc.KSP, x: PETSc.Vec) -> None:
        """The present iterate, for monitors."""
        solve = self._solving
        if solve is None:
            ksp.getSolution().copy(x)
            return
        correction = solve.running.correction if solve.running else None
        x.array_w[:] = solve.x if correction is None else solve.x + correction()

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        """Name the method of the last solve."""
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII(f"Krylov method: {self._last}\n")
