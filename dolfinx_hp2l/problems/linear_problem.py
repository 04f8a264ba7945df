"""DOLFINx's LinearProblem with the two-level solver built in, and no full matrix."""

import functools
from collections.abc import Sequence

import dolfinx.fem.petsc
from dolfinx import fem
from dolfinx.mesh import EntityMap
from petsc4py import PETSc

from dolfinx_hp2l.problems.attach import attach, guarded_solve
from dolfinx_hp2l.problems.own_assembly import Forms, Kind, OwnAssembly, takes_elements
from dolfinx_hp2l.problems.taking_over import without_stale_tolerances


class LinearProblem(OwnAssembly, dolfinx.fem.petsc.LinearProblem):
    """DOLFINx's `LinearProblem`, with the same arguments, solved as by `attach`.

    On a Lagrange space it computes the element matrices itself and condenses them as they are
    made. It builds a PETSc matrix only for another preconditioner, or because you ask for `A`.
    The first use of `A`, `a` or `L` is collective. Interior facet terms in `a`, several fields, a
    form `P`, a `kind` and `entity_maps` are assembled by DOLFINx.
    """

    _FORMS = ("a", "L")

    def __init__(
        self,
        a: Forms,
        L: Forms,
        *,
        petsc_options_prefix: str,
        bcs: Sequence[fem.DirichletBC] | None = None,
        u: fem.Function | Sequence[fem.Function] | None = None,
        P: Forms = None,
        kind: Kind = None,
        petsc_options: dict[str, object] | None = None,
        form_compiler_options: dict[str, object] | None = None,
        jit_options: dict[str, object] | None = None,
        entity_maps: Sequence[EntityMap] | None = None,
    ) -> None:
        options = {"form_compiler_options": form_compiler_options, "jit_options": jit_options}
        plain = P is None and kind is None and not entity_maps and not isinstance(u, Sequence)
        with without_stale_tolerances(petsc_options_prefix, petsc_options):
            super().__init__(
                *self._choose_assembly((a, L), options, plain, dolfinx.fem.petsc.LinearProblem),
                petsc_options_prefix=petsc_options_prefix,
                bcs=bcs,
                u=u,
                P=P,
                kind=kind,
                petsc_options=petsc_options,
                entity_maps=entity_maps,
                **options,
            )
            if petsc_options == {} and "ksp_type" not in PETSc.Options(petsc_options_prefix):
                # That is PETSc's default, not the user's choice.
                self.solver.setType(PETSc.KSP.Type.PREONLY)
            if self._system is not None:
                self._replace_matrix(self._A, self._system.unassembled)
                self._forget_stand_ins()
            attach(self)

    @functools.cached_property
    def _a(self) -> fem.Form:
        return self._compile(0)

    @functools.cached_property
    def _L(self) -> fem.Form:
        return self._compile(1)

    def _replace_matrix(self, old: PETSc.Mat, new: PETSc.Mat) -> None:
        self.solver.setOperators(*(new if old == A else A for A in self.solver.getOperators()))

    def solve(self) -> fem.Function | Sequence[fem.Function]:
        """Solve with the present values of all coefficients, and return `u`. Collective.

        Raises:
            ConvergenceError: If the solver fails. `u` is then as it was.
        """
        replaced = self._system is None or any(
            vars(self).get(name) is not self._compiled.get(index)
            for index, name in enumerate(("_a", "_L"))
        )
        return guarded_solve(self, super().solve if replaced else self._solve_by_elements)

    def _solve_by_elements(self) -> fem.Function:
        system, bcs = self._system, self.bcs or []
        assert system is not None
        alone = self.solver.getOperators() == (system.unassembled, system.unassembled)
        unassembled = alone and "_A" not in vars(self) and takes_elements(self.solver)
        system.assemble_matrix(system.unassembled if unassembled else self.A, bcs)
        system.assemble_vector(self.b, bcs)
        self.solver.solve(self.b, self.x)
        self.x.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        dolfinx.fem.petsc.assign(self.x, self.u)
        return self.u
