"""The KSP on the coarse level."""

import functools

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.operators.facts import probe_vector
from dolfinx_hp2l.preconditioners.coarse.band_cholesky import BandCholesky
from dolfinx_hp2l.preconditioners.method import FAST, Context, logged
from dolfinx_hp2l.preconditioners.options import scoped_options

COMPLEX = np.issubdtype(PETSc.ScalarType, np.complexfloating)
# By the dimension of the mesh: the coarse nodes beyond which multigrid beats a factorisation, and
# those up to which PETSc's own Cholesky beats MUMPS.
_MULTIGRID_NODES = {1: np.inf, 2: 400_000, 3: 5_000}
_FACTOR_WORK = 2_000
_OWN_CHOLESKY_SIZE = {1: np.inf, 2: 8_000, 3: 1_000}
# The first of those where an iteration more is cheap.
_EARLY_MULTIGRID_NODES = {1: np.inf, 2: 10_000, 3: 5_000}
# An eigenvalue this small, against the rounding errors of the matrix, is zero.
_SINGULAR = 1e-15
# One step of inverse iteration overestimates it by less than the ratio of the two.
_SUSPICIOUS = 1e-9
_FACTORISATIONS = ("lu", "cholesky", "redundant")
_MULTIGRIDS = ("gamg", "hypre", "ml")

_has = functools.cache(PETSc.Sys.hasExternalPackage)


def _takes_hypre(context: Context) -> bool:
    return bool(_has("hypre")) and not COMPLEX and context.space.components == 1


def _boomeramg(tdim: int, symmetric: bool) -> dict[str, str]:
    if not symmetric:
        # Undamped, its transposed cycle takes seven times the iterations.
        return {"relax_weight_all": "0.8"} | ({"strong_threshold": "0.5"} if tdim == 3 else {})
    one_sweep_each_way = {
        "relax_type_down": "l1-Gauss-Seidel",
        "relax_type_up": "backward-l1-Gauss-Seidel",
        "no_CF": "true",
    }
    sparse_levels = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": "4"}
    return one_sweep_each_way | (sparse_levels if tdim == 3 else {})


def multigrid_pays(context: Context, size: int, cheap_iterations: bool = False) -> bool:
    """Whether a matrix of linears with this many rows is too large to factorise at a profit."""
    space = context.space
    # In 2D GAMG is no faster there, and takes twice the time where coefficients jump.
    if cheap_iterations and (space.tdim == 3 or _takes_hypre(context)):
        return size > _EARLY_MULTIGRID_NODES[space.tdim] * space.components
    limit = _MULTIGRID_NODES[space.tdim] * space.components
    if space.tdim == 3:
        # A factorisation costs the square of the size, and saves a share of the fine level's work.
        limit = max(limit, np.sqrt(_FACTOR_WORK * space.num_dofs / np.sqrt(context.comm.size)))
    return bool(size > limit * (1 if context.effort == FAST else 20))


class CoarseSolver:
    """A PETSc KSP with defaults that suit its matrix, under the user's options. All is collective.

    Attributes:
        ksp: The solver, once `update` has run.
        indefinite: Whether a matrix that was taken for definite has proved not to be.
    """

    def __init__(self, context: Context, fixed_pattern: bool = False) -> None:
        """`fixed_pattern` promises that a matrix keeps its nonzeros until `destroy`."""
        self._context, self._fixed_pattern = context, fixed_pattern
        self._band: BandCholesky | None = None
        self.ksp: PETSc.KSP = PETSc.KSP()
        self._vectors: tuple[PETSc.Vec, ...] = ()
        self._made_for: tuple[int, dict[str, str]] | None = None
        self.indefinite = self._symmetric = False

    def _defaults(self, size: int, symmetric: bool, definite: bool, amg: bool) -> dict[str, str]:
        context = self._context
        if amg and _takes_hypre(context):
            chosen = _boomeramg(context.space.tdim, symmetric)
            return {"pc_type": "hypre"} | {f"pc_hypre_boomeramg_{k}": v for k, v in chosen.items()}
        if amg and not symmetric:
            # PETSc's SOR has no transpose, and its default smoother has.
            return {"pc_type": "gamg", "pc_gamg_aggressive_coarsening": "0"}
        if amg:
            return {
                "pc_type": "gamg",
                "pc_gamg_aggressive_coarsening": "0",
                "mg_levels_ksp_type": "richardson",
                "mg_levels_ksp_max_it": "1",
                "mg_levels_pc_type": "sor",
            }
        alone = context.comm.size == 1
        small = size <= _OWN_CHOLESKY_SIZE[context.space.tdim]
        if symmetric and definite and alone and (small or not _has("mumps")):
            return {
                "pc_type": "cholesky",
                "pc_factor_mat_solver_type": "petsc",
                "pc_factor_mat_ordering_type": "nd",
                "pc_factor_zeropivot": "0",
                "pc_factor_shift_type": "none",
            }
        if _has("mumps"):
            return {
                "pc_type": "cholesky" if symmetric else "lu",
                "pc_factor_mat_solver_type": "mumps",
                # Minimum degree in 2D; the inertia needs the last front on one rank.
                "mat_mumps_icntl_7": "0" if context.space.tdim < 3 else "7",
                "mat_mumps_icntl_13": "1",
                "mat_mumps_icntl_14": "20" if definite else "200",
            }
        if _has("superlu_dist"):
            return {"pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"}
        return {"pc_type": "lu" if alone else "redundant"}

    def _band_for(self, matrix: PETSc.Mat) -> BandCholesky | None:
        if self._band is None and self._fixed_pattern:
            with logged("CoarseSetUp"):
                self._band = BandCholesky(matrix)
        return self._band if self._band is not None and self._band.pays else None

    @property
    def _takes_band(self) -> bool:
        pc = self.ksp.getPC()
        return pc.getType() == "python" and pc.getPythonContext() is self._band

    def update(
        self,
        matrix: PETSc.Mat,
        magnitudes: NDArray[np.float64],
        symmetric: bool,
        definite: bool,
        multigrid: bool,
    ) -> None:
        """Set up for a matrix whose rows have rounding errors on the scale of `magnitudes`.

        If it is taken for `definite` and is not, `indefinite` is set and the solver is unfit.
        """
        context, chosen = self._context, self._context.settings.under("coarse_")
        self._symmetric = symmetric
        chosen.pop("space", None)
        chosen.pop("solver", None)
        defaults = self._defaults(matrix.getSize()[0], symmetric, definite, multigrid)
        band = (
            self._band_for(matrix) if symmetric and definite and not (multigrid or chosen) else None
        )
        if band is not None:
            defaults = {"pc_type": "python"}
        elif "pc_type" in chosen:
            factorises = chosen["pc_type"] in ("lu", "cholesky") and _has("mumps")
            defaults = {"pc_factor_mat_solver_type": "mumps"} if factorises else {}
        elif "pc_factor_mat_solver_type" in chosen:
            defaults = {"pc_type": "lu"}
        options = {"ksp_type": "preonly", **defaults, **chosen}
        prefix = f"{context.settings.prefix}coarse_"
        with logged("CoarseSetUp"), scoped_options(prefix, options):
            if self._made_for != (matrix.id, options):
                self._destroy_ksp()
                self._vectors = matrix.createVecs()
                self.ksp = PETSc.KSP().create(context.comm)
                self.ksp.setOptionsPrefix(prefix)
                self.ksp.setOperators(matrix)
                self._configure(options)
                if band is not None:
                    self.ksp.getPC().setPythonContext(band)
                self._made_for = (matrix.id, options)
            self.ksp.setUp()
            # After new values PETSc would leave this to the first solve.
            self.ksp.getPC().setUp()
            self.ksp.getPC().setUpOnBlocks()
            if band is not None and band.failed:
                self.indefinite = True
                return
            # Some solvers read their options at the first solve.
            failed = on_any_rank(context.comm, self.ksp.getPC().getFailedReason() != 0)
            self.indefinite = definite and not failed and self._proves_indefinite()
            if not failed and not self._is_singular(matrix, magnitudes):
                return
            if definite and failed and options.get("pc_factor_mat_solver_type") == "petsc":
                self.indefinite = True
                return
        self._made_for = None
        raise ValueError(
            "The matrix is singular on the coarse level"
            + (", where its factorisation failed" if failed else "")
            + ". Add a Dirichlet condition, or attach the null space with Mat.setNullSpace. If "
            "the matrix is regular, it may be singular to working precision; if not, choose "
            f"another {context.settings.prefix}coarse_space, or a coarse solver with the options "
            f"{prefix}pc_type and {prefix}pc_factor_*."
        )

    def _configure(self, options: dict[str, str]) -> None:
        try:
            self.ksp.setFromOptions()
        except PETSc.Error as error:
            raise ValueError(
                f"PETSc refuses the options of the coarse solver, {options} under the prefix "
                f"{self.ksp.getOptionsPrefix()}. Check their values. {error}"
            ) from None

    @property
    def is_fixed(self) -> bool:
        """Whether it is the same linear operator at every call."""
        return self.ksp.getType() == PETSc.KSP.Type.PREONLY

    def _proves_indefinite(self) -> bool:
        pc = self.ksp.getPC()
        if pc.getType() == "cholesky":
            package, factor = pc.getFactorSolverType(), pc.getFactorMatrix()
            if package == "petsc":
                return bool(factor.getInertia()[0] > 0)
            if package == "mumps" and not COMPLEX:
                return bool(factor.getMumpsInfog(12) > 0)
        if pc.getType() not in _MULTIGRIDS:
            return False
        x, b = self._vectors
        b.array[:] = probe_vector(b.getLocalSize(), self._context.comm.rank)
        probe = PETSc.KSP().create(self._context.comm)
        probe.setType("cg")
        probe.setPC(pc)
        probe.setTolerances(rtol=1e-2, max_it=5)
        probe.solve(b, x)
        reason, reasons = probe.getConvergedReason(), PETSc.KSP.ConvergedReason
        probe.destroy()
        return bool(reason < 0 and reason != reasons.DIVERGED_MAX_IT)

    def _is_singular(self, matrix: PETSc.Mat, magnitudes: NDArray[np.float64]) -> bool:
        """By inverse iteration where the solver is direct; else whether constants are null."""
        comm, scale = self._context.comm, np.sqrt(magnitudes)
        x, b = self._vectors
        if self.ksp.getPC().getType() not in _FACTORISATIONS and not self._takes_band:
            x.set(1)
            matrix.mult(x, b)
            return bool(
                b.norm(PETSc.NormType.NORM_1) < _SINGULAR * comm.allreduce(magnitudes.sum())
            )
        mode = probe_vector(len(scale), comm.rank).astype(PETSc.ScalarType)
        growth = np.sqrt(comm.allreduce(np.vdot(mode, mode).real))
        for threshold in (_SUSPICIOUS, _SINGULAR):
            b.array[:] = scale * mode / growth
            self.ksp.getPC().apply(b, x)
            mode = scale * x.array_r
            growth = np.sqrt(comm.allreduce(np.vdot(mode, mode).real))
            if growth < 1 / threshold:
                return False
        return True

    @property
    def rhs(self) -> Values:
        """The array in which `solve` expects the right-hand side."""
        return self._vectors[1].array_w

    def solve(self, transposed: bool) -> Values:
        """The solution, valid until the next call."""
        x, b = self._vectors
        with logged("CoarseSolve"):
            (self.ksp.solveTranspose if transposed and not self._symmetric else self.ksp.solve)(
                b, x
            )
        return x.array_r

    @property
    def nbytes(self) -> int:
        """An estimate of this rank's memory for factors or coarser levels."""
        if self._band is not None and self._takes_band:
            return self._band.nbytes
        pc, entries = self.ksp.getPC(), 0.0
        local = PETSc.Mat.InfoType.LOCAL
        if pc.getType() in ("lu", "cholesky"):
            entries = pc.getFactorMatrix().getInfo(local)["nz_used"]
            if pc.getFactorSolverType() != "petsc":
                entries /= self._context.comm.size
        elif pc.getType() in (*_MULTIGRIDS, "redundant"):
            entries = 2 * pc.getOperators()[1].getInfo(local)["nz_used"]
        return int(entries) * (np.dtype(PETSc.ScalarType).itemsize + 4)

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe the KSP, indented."""
        viewer.printfASCII("coarse solver:\n")
        viewer.pushASCIITab()
        self.ksp.view(viewer)
        viewer.popASCIITab()

    def _destroy_ksp(self) -> None:
        for made in (self.ksp, *self._vectors):
            made.destroy()
        self._made_for = None

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._destroy_ksp()
        self._band = None
