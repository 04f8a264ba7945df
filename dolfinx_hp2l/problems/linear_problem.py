"""DOLFINx's LinearProblem with the two-level solver built in, and no full matrix."""

import functools
import hashlib
import platform
from collections.abc import Mapping, Sequence
from typing import Any

import dolfinx.fem.petsc
import llvmlite.binding
import ufl
from dolfinx import fem, jit
from petsc4py import PETSc

from dolfinx_hp2l.assembly.element_matrix import ElementMatrix
from dolfinx_hp2l.assembly.form_kernels import FormKernels
from dolfinx_hp2l.assembly.quadrature_form import QuadratureForm, pays
from dolfinx_hp2l.problems.attach import guarded_solve, own_solve, space_of

_FLAGS = "cffi_extra_compile_args"


@functools.cache
def _native_flags() -> list[str]:
    """Flags for this processor. They name it, so that a shared cache gives no other its code."""
    features = llvmlite.binding.get_host_cpu_features().flatten()
    processor = hashlib.sha1(features.encode()).hexdigest()[:12]
    return ["-O3", "-g0", "-march=native", f"-DHP2L_PROCESSOR_{processor}"]


def _with_native_flags(options: Mapping[str, Any] | None) -> dict[str, Any]:
    options = dict(options or {})
    chosen = jit.get_options(options)[_FLAGS] != jit.DOLFINX_DEFAULT_JIT_OPTIONS[_FLAGS][0]
    if not chosen and _FLAGS not in options and platform.machine() == "x86_64":
        options[_FLAGS] = _native_flags()
    return options


def _is_cellwise(a: Any, L: Any) -> bool:
    """Whether `a` is a sum of element matrices on a whole space of degree 2 or more."""
    if not isinstance(a, ufl.Form) or not isinstance(L, ufl.Form) or len(a.arguments()) != 2:
        return False
    V, W = (argument.ufl_function_space() for argument in a.arguments())
    kinds = {integral.integral_type() for integral in a.integrals()}
    return (
        V == W
        and len(V.component()) == 0
        and V.ufl_element().embedded_superdegree > 1
        and kinds <= {"cell", "exterior_facet"}
    )


class LinearProblem(dolfinx.fem.petsc.LinearProblem):
    """DOLFINx's `LinearProblem`, with the same arguments, solved as by `attach`.

    It condenses the element matrices as they are made, and builds no PETSc matrix unless that is
    needed: for interior facets, a form `P`, a `kind`, `entity_maps`, another preconditioner, or
    because you ask for `A`.
    """

    _guards_solve = True

    def __init__(
        self,
        a: Any,
        L: Any,
        *,
        petsc_options_prefix: str,
        bcs: Sequence[fem.DirichletBC] | None = None,
        u: Any = None,
        P: Any = None,
        kind: Any = None,
        petsc_options: dict[str, Any] | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        self.ufl_forms = (a, L)
        self._form: fem.Form | None = None
        self._unassembled = self._assembled = PETSc.Mat()
        self._solved = False
        cellwise = _is_cellwise(a, L) and P is None and kind is None and not entity_maps
        super().__init__(
            # DOLFINx would allocate the matrix of `a`.
            ufl.ZeroBaseForm(a.arguments()) if cellwise else a,
            L,
            petsc_options_prefix=petsc_options_prefix,
            bcs=bcs,
            u=u,
            P=P,
            kind=kind,
            petsc_options=petsc_options,
            form_compiler_options=form_compiler_options,
            jit_options=jit_options,
            entity_maps=entity_maps,
        )
        if petsc_options == {} and "ksp_type" not in PETSc.Options(petsc_options_prefix):
            # That is PETSc's default, not the user's choice.
            self.solver.setType(PETSc.KSP.Type.PREONLY)
        own_solve(self.solver, space_of(self))
        if cellwise:
            jit_options = _with_native_flags(jit_options)
            self._form = fem.form(
                a,
                dtype=PETSc.ScalarType,
                form_compiler_options=form_compiler_options,
                jit_options=jit_options,
            )
            V = a.arguments()[0].ufl_function_space()
            size = V.dofmap.list.shape[1] * V.dofmap.bs
            kernels, split = FormKernels.of_compiled(self._form, V.mesh, (size, size)), None
            if pays(V) and not form_compiler_options:
                split = QuadratureForm.split(a, kernels, V, jit_options)
            self._unassembled = ElementMatrix(split or kernels, V).create_matrix()
            self.solver.setOperators(self._unassembled, self._unassembled)

    @property
    def a(self) -> Any:
        """The compiled bilinear form."""
        return super().a if self._form is None else self._form

    @property
    def A(self) -> PETSc.Mat:
        """The matrix. The first call is collective, and later solves assemble it."""
        if self._form is None:
            return super().A
        if not self._assembled:
            self._assembled = dolfinx.fem.petsc.create_matrix(self._form)
            self._assembled.setOptionsPrefix(super().A.getOptionsPrefix())
            if self._solved:
                dolfinx.fem.petsc.assemble_matrix(self._assembled, self._form, bcs=self.bcs or [])
                self._assembled.assemble()
            self._replace_operators()
        return self._assembled

    def _replace_operators(self) -> None:
        operators = self.solver.getOperators()
        for kind in ("NullSpace", "TransposeNullSpace", "NearNullSpace"):
            if space := getattr(self._unassembled, f"get{kind}")():
                getattr(self._assembled, f"set{kind}")(space)
        self.solver.setOperators(
            *(self._assembled if each == self._unassembled else each for each in operators)
        )
        self._unassembled.destroy()

    def _needs_no_matrix(self) -> bool:
        pc = self.solver.getPC()
        return (
            bool(self._unassembled)
            and self.solver.getOperators() == (self._unassembled, self._unassembled)
            and pc.getType() == PETSc.PC.Type.PYTHON
            and getattr(pc.getPythonContext(), "takes_elements", lambda _: False)(pc)
        )

    def solve(self) -> Any:
        """Solve with the present values of all coefficients, and return `u`. Collective.

        Raises:
            ConvergenceError: If the solver fails. `u` is then as it was.
        """
        u = guarded_solve(
            self, self._solve_by_elements if self._needs_no_matrix() else super().solve
        )
        self._solved = True
        return u

    def _solve_by_elements(self) -> Any:
        elements, b = self._unassembled.getPythonContext(), self.b
        elements.bcs = self.bcs or []
        self._unassembled.stateIncrease()
        self.solver.getPC().setUp()
        with b.localForm() as local:
            local.array_w[:] = -elements.lifting
        dolfinx.fem.petsc.assemble_vector(b, self.L)
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        for bc in elements.bcs:
            bc.set(b.array_w)
        self.solver.solve(b, self.x)
        self.x.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        dolfinx.fem.petsc.assign(self.x, self.u)
        return self.u

    def __del__(self) -> None:
        if hasattr(self, "_solver"):
            super().__del__()
        for name in ("_unassembled", "_assembled"):
            if hasattr(self, name):
                getattr(self, name).destroy()
