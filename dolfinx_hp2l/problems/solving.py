"""Failures of the solves that this package owns."""

import warnings
from collections.abc import Callable
from typing import TypeVar

from petsc4py import PETSc

from dolfinx_hp2l.compat.petsc import unlock
from dolfinx_hp2l.errors import PETSC_ERR_NOT_CONVERGED, ConvergenceError

Result = TypeVar("Result")
_REMEDIES = {
    "DIVERGED_MAX_IT": "Raise ksp_max_it, loosen ksp_rtol, or choose a stronger preconditioner "
    "(pc_hp2l_method star, pc_hp2l_coarse_space quadratic).",
    "DIVERGED_NANORINF": "Check the right-hand side, the boundary values and the coefficients for "
    "NaN or infinity.",
    "DIVERGED_INDEFINITE_MAT": "The matrix is not positive definite: use ksp_type gmres.",
    "DIVERGED_INDEFINITE_PC": "The matrix is not positive definite: use ksp_type gmres.",
}
_FINDINGS = {"NaN": "DIVERGED_NANORINF", "indefinite": "DIVERGED_INDEFINITE_MAT"}
_GENERAL_REMEDY = (
    "Check that the problem is well posed (a singular matrix needs its null space attached and a "
    "consistent right-hand side), that convection is stabilised and waves are resolved, and that "
    "the matrix is not so ill-conditioned that rounding alone leaves this residual."
)


def _reason_name(solver: PETSc.KSP | PETSc.SNES) -> str:
    reason = solver.getConvergedReason()
    names = [name for name, code in vars(solver.ConvergedReason).items() if code == reason]
    return max(names, key=len, default=str(reason))


def _describe_failure(solver: PETSc.KSP | PETSc.SNES) -> str:
    if isinstance(solver, PETSc.SNES):
        if solver.getKSP().getConvergedReason() < 0:
            return _describe_failure(solver.getKSP())
        return (
            f"The nonlinear solve stopped with {_reason_name(solver)} after "
            f"{solver.getIterationNumber()} steps. Try a better initial guess, another line "
            "search, or a larger snes_max_it."
        )
    name = _reason_name(solver)
    return (
        f"The linear solve stopped with {name} after {solver.getIterationNumber()} iterations, "
        f"at a residual of {solver.getResidualNorm():.2e}. {_REMEDIES.get(name, _GENERAL_REMEDY)}"
    )


def _explanation(solver: PETSc.KSP | PETSc.SNES, error: PETSc.Error) -> BaseException:
    cause: BaseException = error
    while type(cause) is PETSc.Error and cause.__cause__ is not None:
        cause = cause.__cause__
    if type(cause) is not PETSc.Error:
        return cause
    inner = solver.getKSP() if isinstance(solver, PETSc.SNES) else solver
    if min(solver.getConvergedReason(), inner.getConvergedReason()) < 0:
        return ConvergenceError(_describe_failure(solver))
    if error.ierr != PETSC_ERR_NOT_CONVERGED:
        return error
    # PETSc's own methods raise in the midst of an iteration, before they set a reason.
    finding = str(error).rpartition("] ")[2].strip().rstrip(".")
    remedy = next((_REMEDIES[name] for word, name in _FINDINGS.items() if word in finding), None)
    return ConvergenceError(f"The solve stopped: {finding}. {remedy or _GENERAL_REMEDY}")


def solve_or_explain(
    solver: PETSc.KSP | PETSc.SNES, b: PETSc.Vec, solve: Callable[[], Result]
) -> Result:
    """Solve for `b`: turn PETSc's error codes into their causes, and never fail in silence."""
    # No frame may keep a name for what it raises. That cycle would leave the caller's problem to
    # the garbage collector, which is not collective.
    failures = []
    try:
        result = solve()
    except BaseException as error:
        unlock(b)
        if not isinstance(error, PETSc.Error):
            raise
        failures.append(_explanation(solver, error))
    if failures:
        raise failures.pop()
    if solver.getConvergedReason() < 0:
        # PETSc forgets to raise at the iteration limit once any earlier solve has raised.
        if solver.getErrorIfNotConverged():
            raise ConvergenceError(_describe_failure(solver))
        warnings.warn(_describe_failure(solver), RuntimeWarning, stacklevel=4)
    return result


def raise_at_iteration_limit(ksp: PETSc.KSP, *vectors: PETSc.Vec) -> None:
    """A post-solve hook that keeps the failure policy when the KSP is called directly."""
    limit = ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
    if limit and ksp.getErrorIfNotConverged():
        raise ConvergenceError(_describe_failure(ksp))
