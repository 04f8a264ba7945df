"""DOLFINx's NonlinearProblem with the two-level solver built in, and no full Jacobian."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import dolfinx.fem.petsc
from dolfinx import fem
from dolfinx.mesh import EntityMap
from petsc4py import PETSc

from dolfinx_hp2l.assembly.uniform_assembly import Conditions, UniformSystem
from dolfinx_hp2l.problems.attach import attach, guarded_solve
from dolfinx_hp2l.problems.inexact_newton import StepTolerance
from dolfinx_hp2l.problems.own_assembly import Forms, Kind, OwnAssembly, takes_elements
from dolfinx_hp2l.problems.taking_over import without_stale_tolerances

# These only solve with the Jacobian and multiply by it.
_PLAIN_NEWTON = ("newtonls", "ksponly")
# With these options PETSc makes the Jacobian itself, from differences.
_DIFFERENCES = {"snes_fd", "snes_fd_color", "snes_mf", "snes_mf_operator"}


class _Callbacks(NamedTuple):
    """What the SNES calls. A reference to the problem would leave it to the garbage collector."""

    system: UniformSystem
    u: fem.Function
    bcs: Conditions
    tolerance: StepTolerance | None

    def _move_to(self, x: PETSc.Vec) -> None:
        self.u.x.array[: x.getLocalSize()] = x.array_r
        self.u.x.scatter_forward()

    def residual(self, snes: PETSc.SNES, x: PETSc.Vec, b: PETSc.Vec) -> None:
        if self.tolerance:
            self.tolerance.restore(snes)
        self._move_to(x)
        self.system.assemble_vector(b, self.bcs, self.u.x.array)
        b.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)

    def jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, P: PETSc.Mat) -> None:
        self._move_to(x)
        self.system.assemble_matrix(J, self.bcs)
        if self.tolerance:
            self.tolerance.loosen(snes)


class NonlinearProblem(OwnAssembly, dolfinx.fem.petsc.NonlinearProblem):
    """DOLFINx's `NonlinearProblem`, with the same arguments, solved as by `attach`.

    On a Lagrange space it computes the residual and the element Jacobians itself, and condenses
    those as they are made. It builds a PETSc matrix only where the SNES or the preconditioner
    needs one, or because you ask for `A`. The first use of `A`, `J` or `F` is collective. Interior
    facet terms in the Jacobian, several fields, a form `P`, a `kind` and `entity_maps` are
    assembled by DOLFINx.

    Unless you set `ksp_rtol`, steps after the first are solved only as far as Newton's method can
    use, and at least to 1e-4.
    """

    _FORMS = ("J", "F")
    _tolerance: StepTolerance | None = None

    def __init__(
        self,
        F: Forms,
        u: fem.Function | Sequence[fem.Function],
        *,
        petsc_options_prefix: str,
        bcs: Sequence[fem.DirichletBC] | None = None,
        J: Forms = None,
        P: Forms = None,
        kind: Kind = None,
        petsc_options: dict[str, object] | None = None,
        form_compiler_options: dict[str, object] | None = None,
        jit_options: dict[str, object] | None = None,
        entity_maps: Sequence[EntityMap] | None = None,
    ) -> None:
        options = {"form_compiler_options": form_compiler_options, "jit_options": jit_options}
        plain = P is None and kind is None and not entity_maps and isinstance(u, fem.Function)
        with without_stale_tolerances(petsc_options_prefix, petsc_options):
            chosen = {*(petsc_options or ()), *PETSc.Options(petsc_options_prefix).getAll()}
            plain = plain and not chosen & _DIFFERENCES
            forms = (fem.forms.derivative_block(F, u) if J is None else J, F)
            J, F = self._choose_assembly(forms, options, plain, dolfinx.fem.petsc.NonlinearProblem)
            self.bcs = [] if bcs is None else bcs
            super().__init__(
                F,
                u,
                petsc_options_prefix=petsc_options_prefix,
                bcs=self.bcs,
                J=J,
                P=P,
                kind=kind,
                petsc_options=petsc_options,
                entity_maps=entity_maps,
                **options,
            )
            if self._system is not None:
                self._tolerance = None if "ksp_rtol" in chosen else StepTolerance()
                callbacks = _Callbacks(self._system, u, self.bcs, self._tolerance)
                self.solver.setFunction(callbacks.residual, self.b)
                self.solver.setJacobian(callbacks.jacobian, None)
                self._replace_matrix(self._A, self._system.unassembled)
                self._forget_stand_ins()
            attach(self)
        # A lagged preconditioner's factors cannot stand for the present Jacobian in products.
        self._assemble_if_needed("snes_lag_preconditioner" in chosen)

    @functools.cached_property
    def _J(self) -> fem.Form:
        return self._compile(0)

    @functools.cached_property
    def _F(self) -> fem.Form:
        return self._compile(1)

    def _replace_matrix(self, old: PETSc.Mat, new: PETSc.Mat) -> None:
        *matrices, (callback, arguments, keywords) = self.solver.getJacobian()
        J, P = (new if old == A or not A else A for A in matrices)
        self.solver.setJacobian(callback, J, P, arguments, keywords)
        self.solver.getKSP().setOperators(J, P)

    def _assemble_if_needed(self, lagged: bool) -> None:
        snes = self.solver
        if self._system is not None:
            newton = snes.getType() in (None, *_PLAIN_NEWTON) and not snes.hasNPC()
            if lagged or not newton or not takes_elements(snes.getKSP()):
                self._A  # noqa: B018

    def solve(self) -> fem.Function | Sequence[fem.Function]:
        """Solve from the present values of `u`, and return it. Collective.

        Raises:
            ConvergenceError: If the solver fails. `u` is then as it was.
        """
        options = PETSc.Options(self.solver.getOptionsPrefix())
        self._assemble_if_needed("snes_lag_preconditioner" in options)
        try:
            return guarded_solve(self, super().solve)
        finally:
            if self._tolerance:
                self._tolerance.restore(self.solver)
