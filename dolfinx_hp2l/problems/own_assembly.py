"""What `LinearProblem` and `NonlinearProblem` share: DOLFINx's matrix and forms, made on demand."""

import functools
from collections.abc import Sequence
from typing import TypeAlias

import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_hp2l.assembly.form_kernels import CompileOptions
from dolfinx_hp2l.assembly.uniform_assembly import UniformSystem
from dolfinx_hp2l.preconditioners.pc import context_of

Forms: TypeAlias = ufl.BaseForm | fem.Form | Sequence["Forms"] | None
Kind = str | Sequence[Sequence[str]] | None


def without_integrals(form: ufl.BaseForm) -> ufl.ZeroBaseForm:
    """A stand-in for which DOLFINx compiles nothing and allocates no entries."""
    return ufl.ZeroBaseForm(form.arguments())


def takes_elements(ksp: PETSc.KSP) -> bool:
    """Whether the next solve can do without an assembled matrix."""
    context = context_of(ksp.getPC())
    return context is not None and context.takes_elements(ksp.getPC())


class OwnAssembly:
    """Goes before one of DOLFINx's problem classes, whose constructor is given empty forms.

    Scripts and subclasses read the attributes in which that class keeps its matrix and its compiled
    forms. So those are deleted, and cached properties of the same names make them when first read.

    Attributes:
        ufl_forms: The bilinear and the linear form, as given.
    """

    _guards_solve = True
    # The names of DOLFINx's properties for the bilinear and the linear form.
    _FORMS: tuple[str, str]
    ufl_forms: tuple[Forms, Forms]
    _system: UniformSystem | None = None

    def _choose_assembly(
        self, forms: tuple[Forms, Forms], options: CompileOptions, plain: bool, base: type
    ) -> tuple[Forms, Forms]:
        """The forms to give to the constructor of `base`."""
        self.ufl_forms, self._options = forms, options
        self._compiled: dict[int, fem.Form] = {}
        inherited = all(getattr(type(self), n) is getattr(base, n) for n in ("A", *self._FORMS))
        self._system = UniformSystem.of(*forms, options) if plain and inherited else None
        if self._system is None:
            return forms
        return without_integrals(forms[0]), without_integrals(forms[1])

    def _forget_stand_ins(self) -> None:
        self._matrix_prefix = self._A.getOptionsPrefix()
        vars(self).pop("_A").destroy()
        for name in self._FORMS:
            del vars(self)[f"_{name}"]

    def _compile(self, index: int) -> fem.Form:
        options = {name: dict(each or {}) for name, each in self._options.items()}
        self._compiled[index] = fem.form(self.ufl_forms[index], dtype=PETSc.ScalarType, **options)
        return self._compiled[index]

    @functools.cached_property
    def _A(self) -> PETSc.Mat:
        assert self._system is not None
        matrix = self._system.create_matrix()
        matrix.setOptionsPrefix(self._matrix_prefix)
        self._replace_matrix(self._system.unassembled, matrix)
        return matrix

    def _replace_matrix(self, old: PETSc.Mat, new: PETSc.Mat) -> None:
        raise NotImplementedError

    def __del__(self) -> None:
        # DOLFINx's destructor would make the matrix in order to destroy it.
        for name in ("_solver", "_snes", "_A", "_b", "_x", "_P_mat"):
            if vars(self).get(name) is not None:
                vars(self)[name].destroy()
        if self._system is not None:
            self._system.unassembled.destroy()
