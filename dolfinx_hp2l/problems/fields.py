"""The one line for mixed, block and nest problems, and for multi-point constraints."""

from collections.abc import Sequence

from dolfinx.fem import FunctionSpace
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from petsc4py import PETSc

from dolfinx_hp2l.compat.constraints import constraints_of, tie_rows
from dolfinx_hp2l.krylov.automatic import UsersKrylov
from dolfinx_hp2l.krylov.fields import FieldsKrylov, FieldsSupervisor
from dolfinx_hp2l.meshes.hierarchy import MeshHierarchy
from dolfinx_hp2l.preconditioners.fields.choices import Choices
from dolfinx_hp2l.preconditioners.fields.factorisation import general_lu
from dolfinx_hp2l.preconditioners.fields.field import Field, fields_of
from dolfinx_hp2l.preconditioners.fields.pc import FieldsPC
from dolfinx_hp2l.preconditioners.fields.system import announce_factorisation
from dolfinx_hp2l.preconditioners.options import scoped_options
from dolfinx_hp2l.preconditioners.pc import set_context
from dolfinx_hp2l.problems.taking_over import options_in_force, take_over


def _spaces(problem: LinearProblem | NonlinearProblem) -> list[FunctionSpace]:
    unknowns = problem.u if isinstance(problem.u, Sequence) else [problem.u]
    return [u.function_space for u in unknowns]


def needs_fields(problem: LinearProblem | NonlinearProblem) -> bool:
    """Whether it is more than one field without constraints."""
    blocks = isinstance(problem.u, Sequence)
    return blocks or _spaces(problem)[0].ufl_element().is_mixed or bool(constraints_of(problem))


def _refuse_without_lagrange(fields: Sequence[Field]) -> None:
    if not any(field.is_lagrange for field in fields):
        raise NotImplementedError(
            f"None of the fields ({', '.join(field.family for field in fields)}) is continuous "
            "Lagrange on simplices, quadrilaterals or hexahedra, so the method has nothing to "
            "speed up. Keep DOLFINx's problem class and a direct solver or, for H(div) and "
            "H(curl), use PETSc's fieldsplit with hypre's ADS or AMS."
        )


def attach_fields(
    problem: LinearProblem | NonlinearProblem,
    method: str | None = None,
    hierarchy: MeshHierarchy | None = None,
) -> FieldsPC:
    """Take over the linear solves of such a problem. If that is refused, nothing changes."""
    spaces, solver = _spaces(problem), problem.solver
    fields = fields_of(spaces, [tie_rows(each) for each in constraints_of(problem)])
    _refuse_without_lagrange(fields)
    nonlinear = isinstance(solver, PETSc.SNES)
    ksp = solver.getKSP() if nonlinear else solver
    options, pc = options_in_force(ksp), ksp.getPC()
    choices = Choices(f"{ksp.getOptionsPrefix() or ''}hp2l_", {}, method, hierarchy)
    context = FieldsPC(fields, choices, FieldsSupervisor())
    context.setFromOptions(pc)
    if nonlinear and solver.getType() == PETSc.SNES.Type.VINEWTONRSLS:
        ksp.setType(PETSc.KSP.Type.PREONLY)
        with scoped_options(pc.getOptionsPrefix(), general_lu(pc.comm.size)):
            pc.setFromOptions()
        if "snes_error_if_not_converged" not in options:
            solver.setErrorIfNotConverged(True)
        announce_factorisation("vinewtonrsls solves on a changing part of its fields")
        return context
    set_context(pc, context)
    take_over(solver, options)
    if UsersKrylov().steers(ksp):
        ksp.setPythonContext(FieldsKrylov(nonlinear))
    return context
