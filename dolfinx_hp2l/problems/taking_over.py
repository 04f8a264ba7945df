"""What `attach` changes in a PETSc solver, and which of the user's choices it keeps."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager

from dolfinx.fem import FunctionSpace
from petsc4py import PETSc

from dolfinx_hp2l.compat.petsc import given_at_start, inactive_set_reader, stop_diagonal_scaling
from dolfinx_hp2l.kernels.graph import Indices
from dolfinx_hp2l.krylov.automatic import NORM_CHOSEN_FOR, AutomaticKrylov, UsersKrylov
from dolfinx_hp2l.krylov.composite_step import CompositeStepBiCG, CompositeStepCG
from dolfinx_hp2l.meshes.hierarchy import MeshHierarchy
from dolfinx_hp2l.preconditioners.options import scoped_options
from dolfinx_hp2l.preconditioners.pc import Attachment, TwoLevelPC, context_of, install
from dolfinx_hp2l.problems.solving import raise_at_iteration_limit
from dolfinx_hp2l.spaces.hp_space import HpSpace
from dolfinx_hp2l.spaces.lagrange import decomposition_of
from dolfinx_hp2l.spaces.levels import block_ancestry

NO_ITERATION = (None, "preonly", "none")
_RTOL, _PETSC_RTOL = 1e-10, 1e-5
_FACTORISATIONS = ("lu", "cholesky", "qr", "svd", "redundant")
_COMPOSITE_STEP = (CompositeStepCG, CompositeStepBiCG)
# The side on which each Krylov method must precondition to see the true residual.
_TRUE_NORM_SIDES = {
    **dict.fromkeys(("cg", "fcg", "pipecg", "groppcg", "cr", "bicg"), PETSc.PC.Side.LEFT),
    **dict.fromkeys(("richardson", "chebyshev"), PETSc.PC.Side.LEFT),
    **dict.fromkeys(("gmres", "lgmres", "dgmres"), PETSc.PC.Side.RIGHT),
    **dict.fromkeys(("bcgs", "bcgsl", "cgs", "tfqmr"), PETSc.PC.Side.RIGHT),
}
# The options that end a solve sooner, and their values in a solver that is given none.
_TOLERANCES = {
    **{"ksp_rtol": _RTOL, "ksp_atol": 1e-50},
    **{"snes_rtol": 1e-8, "snes_atol": 1e-50, "snes_stol": 1e-8},
}
_NO_TEST = {
    "ksp_norm_type": "none",
    "ksp_convergence_test": "skip",
    "snes_convergence_test": "skip",
}


def factorises(pc: PETSc.PC) -> bool:
    """Whether one application of a PC solves, or did before `attach`."""
    ours = context_of(pc)
    return ours.was_factorisation if ours else pc.getType() in _FACTORISATIONS


def precondition(
    pc: PETSc.PC,
    space: FunctionSpace | HpSpace,
    method: str | None,
    hierarchy: MeshHierarchy | None,
    steered: bool = False,
    inactive_set: Callable[[], Indices | None] | None = None,
    must_be_exact: bool = False,
) -> TwoLevelPC:
    """Make a PC the two-level method. If that is refused, it stays as it was."""
    blocks = decomposition_of(space)
    ancestry = None if hierarchy is None else block_ancestry(hierarchy, space.mesh, blocks)
    known = (UsersKrylov(), steered, factorises(pc), inactive_set, must_be_exact)
    return install(pc, Attachment(blocks, method, ancestry, *known))


def without_stale_tolerances(
    prefix: str, given: Mapping[str, object] | None
) -> AbstractContextManager[None]:
    """Hide from a new solver the loose tolerances that an earlier one has left under its prefix.

    DOLFINx leaves `petsc_options` in PETSc's database. Options that no solver has read yet, and
    those with which the program was started, are meant for this one.
    """
    database = PETSc.Options(prefix)

    def is_stale(name: str, value: str | None) -> bool:
        loose = name in _NO_TEST and value == _NO_TEST[name]
        loose = loose or (name in _TOLERANCES and _number(value) > _TOLERANCES[name])
        meant = name in (given or {}) or given_at_start(prefix + name, value)
        return loose and not meant and PETSc.Options().used(prefix + name)

    return scoped_options(prefix, None, [k for k, v in database.getAll().items() if is_stale(k, v)])


def _number(text: str | None) -> float:
    try:
        return float(text or 0)
    except ValueError:  # PETSc takes words too.
        return 0.0


def options_in_force(solver: PETSc.KSP) -> dict[str, str]:
    """The options under a solver's prefix, unless it has never read them.

    Those of an earlier solver with the same prefix can linger in the database.
    """
    if solver.getType() is None:
        return {}
    return PETSc.Options(solver.getOptionsPrefix() or "").getAll()


def _leaves_method_open(ksp: PETSc.KSP, options: Mapping[str, str]) -> bool:
    named = options.keys() & {"ksp_type", "ksp_norm_type", "ksp_pc_side"}
    # GMRES is also what PETSc leaves when the options name no method.
    return ksp.getType() in NO_ITERATION or bool(ksp.getType() == "gmres" and options and not named)


def choose_krylov(ksp: PETSc.KSP, options: Mapping[str, str]) -> None:
    """Set the method, the norm and the tolerance, as far as the user has not."""
    kind, side = ksp.getType(), None
    chose_norm = "ksp_norm_type" in options or "ksp_pc_side" in options
    if _leaves_method_open(ksp, options):
        ksp.setType(PETSc.KSP.Type.PYTHON)
        ksp.setPythonContext(AutomaticKrylov())
    elif not chose_norm and ksp.getNormType() == PETSc.KSP.NormType.PRECONDITIONED:
        side = _TRUE_NORM_SIDES.get(kind)
        if kind == "python" and isinstance(ksp.getPythonContext(), _COMPOSITE_STEP):
            side = PETSc.PC.Side.LEFT
    if side is not None:
        ksp.setPCSide(side)
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        ksp.setAttr(NORM_CHOSEN_FOR, kind)
    given, (rtol, atol, _, max_it) = _number(options.get("ksp_rtol")) or _RTOL, ksp.getTolerances()
    if kind in NO_ITERATION and factorises(ksp.getPC()):
        # A direct solve has no use for limits, so loose ones were not meant for it.
        ksp.setTolerances(
            rtol=min(rtol, given, _RTOL), atol=min(atol, 1e-50), max_it=max(max_it, 10_000)
        )
    elif rtol == _PETSC_RTOL and (kind in NO_ITERATION or given != _PETSC_RTOL):
        ksp.setTolerances(rtol=min(given, _RTOL))


def tighten_default_tolerance(ksp: PETSc.KSP) -> None:
    """PETSc's is far from what a factorisation gives."""
    if ksp.getTolerances()[0] == _PETSC_RTOL:
        ksp.setTolerances(rtol=_RTOL)


def own_solve(
    solver: PETSc.KSP | PETSc.SNES,
    space: FunctionSpace | HpSpace,
    method: str | None = None,
    hierarchy: MeshHierarchy | None = None,
) -> TwoLevelPC:
    """Take over a solver, keeping the Krylov method, tolerance and failure policy it was given."""
    nonlinear = isinstance(solver, PETSc.SNES)
    ksp = solver.getKSP() if nonlinear else solver
    options = options_in_force(ksp)
    steered = _leaves_method_open(ksp, options) or UsersKrylov().steers(ksp)
    inactive_set = inactive_set_reader(solver) if nonlinear else None
    context = precondition(ksp.getPC(), space, method, hierarchy, steered, inactive_set)
    take_over(solver, options)
    return context


def take_over(solver: PETSc.KSP | PETSc.SNES, options: Mapping[str, str]) -> None:
    """Set all but the preconditioner, as far as the user's `options` have not."""
    nonlinear = isinstance(solver, PETSc.SNES)
    ksp = solver.getKSP() if nonlinear else solver
    choose_krylov(ksp, options)
    # A scaled matrix fits neither the coarse space nor the residuals that are checked afterwards.
    stop_diagonal_scaling(ksp)
    if f"{'snes' if nonlinear else 'ksp'}_error_if_not_converged" not in options:
        solver.setErrorIfNotConverged(True)
    if not nonlinear:
        ksp.setPostSolve(raise_at_iteration_limit)
