"""The one line that puts the preconditioner into a script."""

import functools
import warnings
from collections.abc import Callable
from typing import Protocol, TypeAlias, TypeVar, runtime_checkable

from dolfinx.fem import FunctionSpace
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from petsc4py import PETSc

from dolfinx_hp2l.meshes.hierarchy import MeshHierarchy
from dolfinx_hp2l.preconditioners.fields.pc import FieldsPC
from dolfinx_hp2l.preconditioners.options import scoped_options
from dolfinx_hp2l.preconditioners.pc import TwoLevelPC, context_of
from dolfinx_hp2l.problems.conditions import check_conditions
from dolfinx_hp2l.problems.fields import attach_fields, needs_fields
from dolfinx_hp2l.problems.solving import solve_or_explain
from dolfinx_hp2l.problems.taking_over import (
    NO_ITERATION,
    choose_krylov,
    factorises,
    own_solve,
    precondition,
    tighten_default_tolerance,
)
from dolfinx_hp2l.spaces.hp_space import HpSpace

Problem: TypeAlias = LinearProblem | NonlinearProblem
Result = TypeVar("Result")


@runtime_checkable
class HpSolvable(Protocol):
    """A problem on a space of variable degree."""

    solver: PETSc.KSP | PETSc.SNES
    space: HpSpace


def attach(
    target: Problem | HpSolvable | PETSc.SNES | PETSc.KSP | PETSc.PC,
    V: FunctionSpace | HpSpace | None = None,
    method: str | None = None,
    *,
    hierarchy: MeshHierarchy | None = None,
) -> TwoLevelPC | FieldsPC:
    """Precondition a problem, a solver or a PC with the two-level method. Collective.

    Given a problem or an SNES, it takes over the whole linear solve: it picks CG or GMRES to suit
    the matrix, stops at a relative residual of 1e-10, and makes the solve raise if that fails. A
    Krylov method, tolerance or failure policy that you chose stays. A KSP that was `preonly` with
    a factorisation is taken over likewise, and so stays an exact solve. Any other KSP, and a PC,
    only get the preconditioner.

    Args:
        target: A DOLFINx `LinearProblem` or `NonlinearProblem`, an `HpProblem`, or a PETSc `SNES`,
            `KSP` or `PC`. A DOLFINx problem may be mixed, blocked or a nest, or one of dolfinx_mpc.
        V: The space of the matrix: a continuous Lagrange space, such a field `W.sub(i)` of a mixed
            space, or an `HpSpace`. A problem knows its own.
        method: `"auto"`, `"star"`, `"bank"`, `"direct"`, `"hierarchical"` or
            `"hierarchical_jacobi"`. Without it the option `pc_hp2l_method` decides, whose default
            is `"auto"`.
        hierarchy: The `MeshHierarchy` that ends in the mesh of the space, for multilevel methods.

    Returns:
        The Python context of the preconditioner.

    Raises:
        NotImplementedError: If the space is not supported.
        ValueError: If a method or an option has an unknown value.
    """
    if isinstance(target, Problem):
        context: TwoLevelPC | FieldsPC
        if V is None and needs_fields(target):
            context = attach_fields(target, method, hierarchy)
        else:
            space = target.u.function_space if V is None else V
            context = own_solve(target.solver, space, method, hierarchy)
        if not hasattr(target, "_guards_solve"):
            target.__class__ = _with_guarded_solve(target.__class__)
        return context
    if isinstance(target, HpSolvable):
        return own_solve(target.solver, target.space, method, hierarchy)
    if not isinstance(target, PETSc.SNES | PETSc.KSP | PETSc.PC):
        raise TypeError(
            f"Cannot attach to a {type(target).__name__}. Give a LinearProblem, a NonlinearProblem "
            "or an HpProblem, or an SNES, KSP or PC with its space."
        )
    if V is None:
        raise ValueError("An SNES, KSP or PC does not know its space. Call attach(ksp, V).")
    if isinstance(target, PETSc.PC):
        was_exact = factorises(target)
        context = precondition(target, V, method, hierarchy, must_be_exact=was_exact)
        if was_exact:
            warnings.warn(
                "This PC was a factorisation, and its KSP may rely on that. Under preonly it will "
                "still factorise; a Krylov method will stop at its own tolerance. Call "
                "attach(ksp, V) instead, for an exact solve by the fastest method.",
                RuntimeWarning,
                stacklevel=2,
            )
        return context
    if isinstance(target, PETSc.SNES) or (
        target.getType() in NO_ITERATION and factorises(target.getPC())
    ):
        return own_solve(target, V, method, hierarchy)
    context = precondition(target.getPC(), V, method, hierarchy)
    if context.was_factorisation:
        tighten_default_tolerance(target)
    return context


def guarded_solve(problem: Problem, solve: Callable[[], Result]) -> Result:
    """Run a problem's solve. If it fails, raise the cause and leave the solution as it was."""
    unknowns = [problem.u] if hasattr(problem.u, "function_space") else list(problem.u)
    check_conditions(problem, [u.function_space for u in unknowns])
    before = [u.x.array.copy() for u in unknowns]
    nonlinear = isinstance(problem.solver, PETSc.SNES)
    ksp = problem.solver.getKSP() if nonlinear else problem.solver
    # One application of the preconditioner is no solve, whenever the script asks for it.
    if ksp.getType() in NO_ITERATION and context_of(ksp.getPC()):
        choose_krylov(ksp, {})
    # An active-set method reads the options anew at each change of its set.
    superseded = (
        ("ksp_type", "pc_type") if nonlinear and problem.solver.getType() == "vinewtonrsls" else ()
    )
    try:
        with scoped_options(ksp.getOptionsPrefix() or "", None, superseded):
            return solve_or_explain(problem.solver, problem.b, solve)
    except BaseException:
        for u, values in zip(unknowns, before, strict=True):
            u.x.array[:] = values
        raise


@functools.cache
def _with_guarded_solve(kind: type[Problem]) -> type:
    # A method stored on the problem itself would make a cycle, and leave the problem to the
    # garbage collector, which is not collective.
    @functools.wraps(kind.solve)
    def solve(problem: Problem, *arguments: object, **keywords: object) -> object:
        return guarded_solve(problem, lambda: kind.solve(problem, *arguments, **keywords))

    return type(kind.__name__, (kind,), {"solve": solve, "_guards_solve": True})
