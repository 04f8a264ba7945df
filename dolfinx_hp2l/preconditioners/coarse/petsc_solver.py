"""A KSP on the coarse level, with defaults that suit it, under the user's options."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from dolfinx_hp2l.compat.petsc import has_package
from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.preconditioners.coarse.direct import Multifrontal
from dolfinx_hp2l.preconditioners.coarse.null_spaces import petsc_null_space
from dolfinx_hp2l.preconditioners.coarse.regularity import check_factorisation, null_vectors
from dolfinx_hp2l.preconditioners.options import scoped_options
from dolfinx_hp2l.preconditioners.parts import (
    CoarseSolverFailed,
    Given,
    Level,
    NotDefinite,
    Singular,
    view_nested,
)
from dolfinx_hp2l.preconditioners.recipe import SolverKind

_COMPLEX = np.issubdtype(PETSc.ScalarType, np.complexfloating)
_FACTORISATIONS = ("lu", "cholesky", "redundant")
_MULTIGRIDS = ("gamg", "hypre", "ml")
# MUMPS's errors for workspace that is too small, and the percentages to add to it in turn.
_SHORT_OF_WORKSPACE = (-8, -9, -11, -12, -14, -15, -17, -20)
_WORKSPACES = (100, 400, 2000)
_WORKSPACE = "mat_mumps_icntl_14"

_SPARSE_LEVELS = {
    "coarsen_type": "HMIS",
    "interp_type": "ext+i",
    "P_max": "4",
    "strong_threshold": "0.5",
}
_SOR = {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": "1", "mg_levels_pc_type": "sor"}
# SOR fails on the singular blocks that aggregates with fewer dofs than rigid-body modes leave.
_CHEBYSHEV = {
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_max_it": "2",
    "mg_levels_pc_type": "jacobi",
}


def _multigrid(given: Given, symmetric: bool) -> dict[str, str]:
    tdim = given.space.tdim
    if not has_package("hypre") or _COMPLEX or given.space.num_components > 1:
        # GAMG's default coarsens a scalar too fast, and SOR has no transpose.
        coarsening = {"pc_gamg_aggressive_coarsening": "0"} if given.space.components == 1 else {}
        return {"pc_type": "gamg"} | coarsening | (_SOR if symmetric else {})
    if symmetric:
        chosen = {
            "relax_type_down": "l1-Gauss-Seidel",
            "relax_type_up": "backward-l1-Gauss-Seidel",
            "no_CF": "true",
        } | (_SPARSE_LEVELS if tdim == 3 else {})
    else:
        # Undamped, its transposed cycle takes seven times the iterations.
        chosen = {"relax_weight_all": "0.8"} | ({"strong_threshold": "0.5"} if tdim == 3 else {})
    return {"pc_type": "hypre"} | {f"pc_hypre_boomeramg_{k}": v for k, v in chosen.items()}


def _factorisation(given: Given, symmetric: bool) -> dict[str, str]:
    if has_package("mumps"):
        return {
            "pc_type": "cholesky" if symmetric else "lu",
            "pc_factor_mat_solver_type": "mumps",
            # Minimum degree in 2D; the inertia needs the last front on one rank.
            "mat_mumps_icntl_7": "0" if given.space.tdim < 3 else "7",
            "mat_mumps_icntl_13": "1",
        }
    if has_package("superlu_dist"):
        return {"pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"}
    return {"pc_type": "lu" if given.comm.size == 1 else "redundant"}


@contextmanager
def _lent_near_null_space(level: Level, modes: Values) -> Iterator[None]:
    """The matrix may be the user's, which must stay as it is."""
    lend = not level.matrix.getNearNullSpace() and modes.shape[1] > 1
    if lend:
        space = petsc_null_space(level.matrix, modes)
        level.matrix.setNearNullSpace(space)
        space.destroy()
    try:
        yield
    finally:
        if lend:
            level.matrix.setNearNullSpace(PETSc.NullSpace())


class PetscSolver:
    """A `CoarseSolver`."""

    def __init__(self, given: Given, kind: SolverKind, definite: bool) -> None:
        self._given, self._kind, self._definite = given, kind, definite
        self._prefix = f"{given.settings.prefix}coarse_"
        self._ksp = PETSc.KSP()
        self._vectors: tuple[PETSc.Vec, ...] = ()
        self._made_for: tuple[int, dict[str, str]] | None = None
        self._remedy: dict[str, str] = {}
        self._symmetric = False
        own = kind == SolverKind.MULTIFRONTAL
        self._own = Multifrontal(given.comm, given.space.tdim, definite) if own else None

    def _options(self) -> dict[str, str]:
        given, chosen = self._given, self._given.settings.coarse_options
        if self._kind.factorises and "pc_type" in chosen:
            chosen = {}  # The policy has overruled them, for a solve that must be exact.
        if self._own is not None:
            defaults = {"pc_type": "python"}
        elif self._kind == SolverKind.CUSTOM:
            factorises = chosen["pc_type"] in ("lu", "cholesky") and has_package("mumps")
            defaults = {"pc_factor_mat_solver_type": "mumps"} if factorises else {}
        elif self._kind == SolverKind.MULTIGRID:
            defaults = _multigrid(given, self._symmetric)
        elif "pc_factor_mat_solver_type" in chosen:
            defaults = {"pc_type": "lu"}
        else:
            defaults = _factorisation(given, self._symmetric)
        return {"ksp_type": "preonly", **defaults, **chosen, **self._remedy}

    def update(self, level: Level) -> None:
        """Set up, again if GAMG needs a safer smoother or MUMPS more workspace."""
        self._symmetric = level.symmetric
        for workspace in (*_WORKSPACES, None):
            # Some solvers read their options at the first solve.
            with scoped_options(self._prefix, options := self._options()):
                failure = self._set_up(level, options)
            if failure is None:
                return
            pc, self._made_for = self._ksp.getPC(), None
            code = pc.getFactorMatrix().getMumpsInfog(1) if self._takes_mumps else 0
            if self._kind == SolverKind.MULTIGRID and _SOR.items() <= options.items():
                self._remedy = _CHEBYSHEV
            elif code in _SHORT_OF_WORKSPACE and workspace is not None:
                self._remedy = {_WORKSPACE: str(workspace)}
            else:
                break
        reasons = PETSc.PC.FailedReason
        if failure == reasons.FACTOR_OUTMEMORY or code in (*_SHORT_OF_WORKSPACE, -13, -19):
            raise CoarseSolverFailed(
                f"The factorisation of the coarse level has run out of memory (MUMPS's code is "
                f"{code}). Use more ranks or machines, a smaller coarse space, or multigrid; or "
                f"give MUMPS more workspace with {self._prefix}{_WORKSPACE} and _23.",
                MemoryError,
            )
        if failure in (reasons.FACTOR_NUMERIC_ZEROPIVOT, reasons.FACTOR_STRUCT_ZEROPIVOT):
            raise Singular
        raise CoarseSolverFailed(
            f"The set-up of the coarse solver has failed, with the options {options}. Choose "
            f"another with {self._prefix}pc_type."
        )

    @property
    def _takes_mumps(self) -> bool:
        pc = self._ksp.getPC()
        return pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps"

    def _set_up(self, level: Level, options: dict[str, str]) -> int | None:
        """Return PETSc's reason if it fails."""
        if self._made_for != (level.matrix.id, options):
            self._create(level.matrix, options)
        pc = self._ksp.getPC()
        if self._own is not None:
            pc.setPythonContext(self._own)
            self._own.update(level)
            return None
        direct = pc.getType() in _FACTORISATIONS
        modes = np.empty((0, 0)) if direct else level.near_null_space()
        if not direct and null_vectors(level.matrix, level.magnitudes, modes).shape[1]:
            raise Singular
        pc.setReusePreconditioner(False)
        with _lent_near_null_space(level, modes):
            try:
                self._ksp.setUp()
                # After new values PETSc would leave this to the first solve.
                pc.setUp()
                pc.setUpOnBlocks()
            except PETSc.Error:
                if self._kind != SolverKind.MULTIGRID:
                    raise
                return PETSc.PC.FailedReason.SUBPC_ERROR
        pc.setReusePreconditioner(True)
        if reason := max(self._given.comm.allgather(pc.getFailedReason()), key=abs):
            return int(reason)
        if direct:
            check_factorisation(level, lambda b: self._run(pc.apply, b))
            inertia = self._takes_mumps and pc.getType() == "cholesky" and not _COMPLEX
            if self._definite and inertia and pc.getFactorMatrix().getMumpsInfog(12) > 0:
                raise NotDefinite
        elif on_any_rank(self._given.comm, not np.isfinite(self.solve(modes[:, 0], False)).all()):
            return PETSc.PC.FailedReason.SUBPC_ERROR
        return None

    def _create(self, matrix: PETSc.Mat, options: dict[str, str]) -> None:
        self.destroy()
        self._vectors = matrix.createVecs()
        self._ksp = PETSc.KSP().create(self._given.comm)
        self._ksp.setOptionsPrefix(self._prefix)
        self._ksp.setOperators(matrix)
        try:
            self._ksp.setFromOptions()
        except PETSc.Error as error:
            raise ValueError(
                f"PETSc refuses the options of the coarse solver, {options} under the prefix "
                f"{self._prefix}. Check their values. {error}"
            ) from None
        self._made_for = (matrix.id, options)

    @property
    def is_fixed(self) -> bool:
        """Whether it is the same linear operator at every call."""
        return self._ksp.getType() == PETSc.KSP.Type.PREONLY

    def _run(self, action: Callable[[PETSc.Vec, PETSc.Vec], None], load: Values) -> Values:
        x, b = self._vectors
        b.array_w[:] = load
        action(b, x)
        return x.array_r

    def solve(self, b: Values, transposed: bool) -> Values:
        """The solution, valid until the next call."""
        if self._own is not None:
            return self._own.solve(b, transposed)
        ksp = self._ksp
        return self._run(ksp.solveTranspose if transposed and not self._symmetric else ksp.solve, b)

    @property
    def nbytes(self) -> int:
        """An estimate of this rank's memory for factors or coarser levels."""
        if self._own is not None:
            return self._own.nbytes
        pc, entries = self._ksp.getPC(), 0.0
        local = PETSc.Mat.InfoType.LOCAL
        if pc.getType() in ("lu", "cholesky"):
            entries = pc.getFactorMatrix().getInfo(local)["nz_used"]
            if pc.getFactorSolverType() != "petsc":
                entries /= self._given.comm.size
        elif pc.getType() in (*_MULTIGRIDS, "redundant"):
            entries = 2 * pc.getOperators()[1].getInfo(local)["nz_used"]
        return int(entries) * (np.dtype(PETSc.ScalarType).itemsize + 4)

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe the KSP, indented."""
        view_nested(viewer, f"coarse solver: {self._kind}", self._ksp.view)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for made in (self._ksp, *self._vectors):
            made.destroy()
        self._made_for = None
