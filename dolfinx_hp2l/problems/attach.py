"""The one line that puts the preconditioner into a script."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from petsc4py import PETSc

from dolfinx_hp2l.compat.petsc import stop_diagonal_scaling
from dolfinx_hp2l.krylov.automatic import AutomaticKrylov, neglects_small_rows
from dolfinx_hp2l.krylov.composite_step import CompositeStepBiCG, CompositeStepCG
from dolfinx_hp2l.preconditioners.pc import TwoLevelPC
from dolfinx_hp2l.problems.solving import raise_at_iteration_limit, solve_or_explain
from dolfinx_hp2l.spaces.lagrange import decomposition_of
from dolfinx_hp2l.spaces.levels import block_ancestry

_RTOL, _PETSC_RTOL = 1e-10, 1e-5
_COMPOSITE_STEP = (CompositeStepCG, CompositeStepBiCG)
_NORM_CHOSEN_FOR = "hp2l_norm_chosen_for"
_NO_ITERATION = (None, "preonly", "none")
# The side on which each Krylov method must precondition to see the true residual.
_TRUE_NORM_SIDES = {
    **dict.fromkeys(("cg", "fcg", "pipecg", "groppcg", "cr", "bicg"), PETSc.PC.Side.LEFT),
    **dict.fromkeys(("richardson", "chebyshev"), PETSc.PC.Side.LEFT),
    **dict.fromkeys(("gmres", "lgmres", "dgmres"), PETSc.PC.Side.RIGHT),
    **dict.fromkeys(("bcgs", "bcgsl", "cgs", "tfqmr"), PETSc.PC.Side.RIGHT),
}


def attach(
    target: Any, V: Any = None, method: str | None = None, *, hierarchy: Any = None
) -> TwoLevelPC:
    """Precondition a problem, a KSP or a PC with the two-level method. Collective.

    Given a problem, it takes over the whole linear solve: it picks CG or GMRES to suit the matrix,
    stops at a relative residual of 1e-10, and makes `problem.solve()` raise if that fails. A Krylov
    method, tolerance or failure policy that you chose stays. Given a KSP or a PC, it sets the
    preconditioner and nothing else.

    Args:
        target: A DOLFINx `LinearProblem` or `NonlinearProblem`, an `HpProblem`, or a PETSc `KSP` or
            `PC`.
        V: The space of the matrix: a continuous Lagrange space, such a field `W.sub(i)` of a mixed
            space, or an `HpSpace`. A problem knows its own.
        method: `"auto"`, `"star"`, `"bank"`, `"hierarchical"` or `"hierarchical_jacobi"`. Without
            it the option `pc_hp2l_method` decides, whose default is `"auto"`.
        hierarchy: The `MeshHierarchy` that ends in the mesh of the space, for multilevel methods.

    Returns:
        The Python context of the preconditioner.

    Raises:
        NotImplementedError: If the space is not supported.
        ValueError: If a method or an option has an unknown value.
    """
    if isinstance(target, PETSc.KSP | PETSc.PC):
        if V is None:
            raise ValueError("A KSP or PC does not know its space. Call attach(ksp, V).")
        return _install(
            target.getPC() if isinstance(target, PETSc.KSP) else target, V, method, hierarchy
        )
    if isinstance(target, LinearProblem | NonlinearProblem):
        own = space_of(target)
        context = own_solve(target.solver, own if V is None else V, method, hierarchy)
        if not hasattr(target, "_guards_solve"):
            target.__class__ = _with_guarded_solve(target.__class__)
        return context
    if isinstance(getattr(target, "solver", None), PETSc.KSP) and hasattr(target, "space"):
        return own_solve(target.solver, target.space, method, hierarchy)
    raise TypeError(
        f"Cannot attach to a {type(target).__name__}. Give a LinearProblem, a NonlinearProblem or "
        "an HpProblem, or a KSP or PC with its space; for an SNES that is attach(snes.getKSP(), V)."
    )


def _install(pc: PETSc.PC, space: Any, method: str | None, hierarchy: Any) -> TwoLevelPC:
    if np.finfo(PETSc.ScalarType).bits != 64:
        raise NotImplementedError("The preconditioner needs a PETSc built in double precision.")
    # All that can fail comes first, so that a refused call leaves the solver as it was.
    context = TwoLevelPC()
    blocks = decomposition_of(space)
    ancestry = None if hierarchy is None else block_ancestry(hierarchy, space.mesh, blocks)
    context._attach(pc.getOptionsPrefix(), blocks, method, ancestry)
    # A change of type makes PETSc set up again.
    pc.setType(PETSc.PC.Type.NONE)
    pc.setType(PETSc.PC.Type.PYTHON)
    pc.setPythonContext(context)
    return context


def _options_in_force(solver: PETSc.KSP | PETSc.SNES) -> dict[str, Any]:
    """The options under a solver's prefix, unless it has never read them.

    Those of an earlier solver with the same prefix can linger in the database.
    """
    if solver.getType() is None:
        return {}
    return PETSc.Options(solver.getOptionsPrefix() or "").getAll()


def _choose_krylov(ksp: PETSc.KSP, options: dict[str, Any]) -> None:
    kind, side = ksp.getType(), None
    chose_norm = "ksp_norm_type" in options or "ksp_pc_side" in options
    # GMRES is also what PETSc leaves when the options name no method.
    by_default = kind == "gmres" and options and "ksp_type" not in options and not chose_norm
    if kind in _NO_ITERATION or by_default:
        ksp.setType(PETSc.KSP.Type.PYTHON)
        ksp.setPythonContext(AutomaticKrylov())
    elif not chose_norm and ksp.getNormType() == PETSc.KSP.NormType.PRECONDITIONED:
        side = _TRUE_NORM_SIDES.get(kind)
        if kind == "python" and isinstance(ksp.getPythonContext(), _COMPOSITE_STEP):
            side = PETSc.PC.Side.LEFT
    if side is not None:
        ksp.setPCSide(side)
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        ksp.setAttr(_NORM_CHOSEN_FOR, kind)
    given = float(options.get("ksp_rtol") or _RTOL)
    if ksp.getTolerances()[0] == _PETSC_RTOL and (given != _PETSC_RTOL or kind in _NO_ITERATION):
        # PETSc reads no tolerance for a direct solve, so a looser one may be another solver's.
        ksp.setTolerances(rtol=min(given, _RTOL))


def own_solve(
    solver: PETSc.KSP | PETSc.SNES, space: Any, method: str | None = None, hierarchy: Any = None
) -> TwoLevelPC:
    """Take over a solver, keeping the Krylov method, tolerance and failure policy it was given."""
    nonlinear = isinstance(solver, PETSc.SNES)
    ksp = solver.getKSP() if nonlinear else solver
    options = _options_in_force(ksp)
    context = _install(ksp.getPC(), space, method, hierarchy)
    _choose_krylov(ksp, options)
    context._serve(ksp)
    # A scaled matrix fits neither the coarse space nor the residuals that are checked afterwards.
    stop_diagonal_scaling(ksp)
    if f"{'snes' if nonlinear else 'ksp'}_error_if_not_converged" not in options:
        solver.setErrorIfNotConverged(True)
    if not nonlinear:
        ksp.setPostSolve(raise_at_iteration_limit)
    return context


def space_of(problem: LinearProblem | NonlinearProblem) -> Any:
    """The space of a problem that is not a block problem."""
    if not hasattr(problem.u, "function_space"):
        raise NotImplementedError(
            "A block problem cannot be preconditioned as a whole. Split it with PETSc's fieldsplit "
            "(pc_type fieldsplit), take the sub-solvers from pc.getFieldSplitSubKSP(), and call "
            "attach(sub_ksp, V) on the one for a Lagrange space V."
        )
    return problem.u.function_space


def _norm_was_fooled(solver: PETSc.KSP | PETSc.SNES) -> bool:
    """Whether the user's Krylov method has stopped too early in the norm that we gave it."""
    ours = isinstance(solver, PETSc.KSP) and solver.getAttr(_NORM_CHOSEN_FOR) == solver.getType()
    converged = solver.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_RTOL
    return bool(ours and converged and neglects_small_rows(solver))


def guarded_solve(problem: LinearProblem | NonlinearProblem, solve: Callable[[], Any]) -> Any:
    """Run a problem's solve. If it fails, raise the cause and leave the solution as it was."""
    before = problem.u.x.array.copy()
    ksp = problem.solver.getKSP() if isinstance(problem, NonlinearProblem) else problem.solver
    pc = ksp.getPC()
    # One application of the preconditioner is no solve, whenever the script asks for it.
    if ksp.getType() in _NO_ITERATION and pc.getType() == PETSc.PC.Type.PYTHON:
        _choose_krylov(ksp, {})
    try:
        u = solve_or_explain(problem.solver, problem.b, solve)
        if _norm_was_fooled(problem.solver):
            ksp.setPCSide(PETSc.PC.Side.LEFT)
            ksp.setNormType(PETSc.KSP.NormType.PRECONDITIONED)
            ksp.setAttr(_NORM_CHOSEN_FOR, None)
            u = solve_or_explain(problem.solver, problem.b, solve)
        return u
    except Exception:
        problem.u.x.array[:] = before
        raise


@functools.cache
def _with_guarded_solve(kind: Any) -> type:
    # A method stored on the problem itself would make a cycle, and leave the problem to the
    # garbage collector, which is not collective.
    @functools.wraps(kind.solve)
    def solve(problem: Any, *arguments: Any, **keywords: Any) -> Any:
        return guarded_solve(problem, lambda: kind.solve(problem, *arguments, **keywords))

    return type(kind.__name__, (kind,), {"solve": solve, "_guards_solve": True})
