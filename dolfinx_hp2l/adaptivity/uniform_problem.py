"""A solved DOLFINx LinearProblem, seen as a problem that can be posed at a higher degree."""

from functools import partial

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.mesh import exterior_facet_indices
from numpy.typing import NDArray
from petsc4py import PETSc

from dolfinx_hp2l.assembly.form_kernels import FormKernels
from dolfinx_hp2l.assembly.subcell_kernels import SubcellKernels, can_subdivide
from dolfinx_hp2l.compat.forms import is_on_mesh
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.meshes.entities import cell_entities
from dolfinx_hp2l.meshes.reference_cell import entity_dims, lagrange
from dolfinx_hp2l.meshes.tags import Tags
from dolfinx_hp2l.parallel.ghosts import combine
from dolfinx_hp2l.problems.adaptable import ErrorEquation
from dolfinx_hp2l.problems.definition import Definition, Forms, Posed
from dolfinx_hp2l.problems.hp_system import NOT_SOLVED, null_modes
from dolfinx_hp2l.spaces.hp_space import HpSpace


def _uniform_space(problem: LinearProblem) -> HpSpace:
    if not isinstance(problem.u, fem.Function):
        raise NotImplementedError("estimate does not support block systems.")
    V = problem.u.function_space
    element = V.ufl_element()
    continuous = element.sobolev_space == ufl.H1 and not element.is_mixed
    if not continuous or element.family_name != "P" or element.is_symmetric:
        raise NotImplementedError(f"estimate needs a continuous Lagrange space, not {element}.")
    return HpSpace(V.mesh, element.degree, tuple(V.value_shape))


def _forms_on(problem: LinearProblem, V: fem.FunctionSpace, tags: Tags) -> Posed:
    def on_V(form: ufl.BaseForm) -> ufl.BaseForm:
        if not isinstance(form, ufl.Form):
            return form
        return ufl.replace(form, {w: ufl.Argument(V, w.number()) for w in form.arguments()})

    a, L = problem.ufl_forms
    return on_V(a), on_V(L), []


class UniformDefinition(Definition):
    """The forms of a problem of one degree at any degree. Its boundary values count as exact."""

    def __init__(self, problem: LinearProblem) -> None:
        self._problem = problem
        # A bound method would leave the problem to the garbage collector, which is not collective.
        super().__init__(_uniform_space(problem), partial(_forms_on, problem), None, {})

    def _fixed_entities(self) -> NDArray[np.bool_]:
        """Which components (last axis) are prescribed on each entity of each owned cell."""
        V, mesh = self._problem.u.function_space, self.space.mesh
        tdim, owned = mesh.topology.dim, len(self.space.degrees)
        flags = np.zeros(len(self._problem.u.x.array), dtype=bool)
        for bc in self._problem.bcs:
            flags[bc.dof_indices()[0]] = True
        flags = flags.reshape(-1, self.space.block_size)[V.dofmap.list[:owned]]
        element = V.element.basix_element
        closures = [nodes for of_dim in element.entity_closure_dofs for nodes in of_dim]
        has_nodes = [bool(nodes) for of_dim in element.entity_dofs for nodes in of_dim]
        all_set = np.stack([flags[:, nodes].all(axis=1) for nodes in closures], axis=1)
        fixed = all_set & np.array(has_nodes)[:, None]
        # An entity without nodes of its own is fixed if it is part of a fixed boundary facet.
        outer = np.isin(
            cell_entities(mesh, tdim - 1)[:owned], exterior_facet_indices(mesh.topology)
        )
        for local, facet in enumerate(np.flatnonzero(entity_dims(mesh.basix_cell()) == tdim - 1)):
            parts = [set(nodes) <= set(closures[facet]) for nodes in closures]
            fixed[:, parts] |= (all_set[:, facet] & outer[:, [local]])[:, None]
        return fixed

    def dirichlet(self, space: HpSpace) -> tuple[NDArray[np.bool_], Values]:
        """As `Definition.dirichlet`, for a space of one degree."""
        nodes, entities = space.numbering, self._fixed_entities()
        counts = np.zeros((nodes.num_local, space.block_size), dtype=np.int32)
        for batch in nodes.batches():
            for entity, own in enumerate(lagrange(nodes.cell_type, batch.degree).own):
                np.add.at(counts, nodes.slots(batch)[:, own], entities[:, [entity]])
        combine(space.mesh.comm, space.index_map, counts, MPI.MAX)
        return counts > 0, (counts > 0) * space.node_values(space.to_dofs(self._problem.u))


class CompiledDefinition(UniformDefinition):
    """The same for a problem that has kept only its compiled forms."""

    has_ufl = False

    def __init__(self, problem: LinearProblem) -> None:
        super().__init__(problem)
        self._V = problem.u.function_space
        size = self._V.element.space_dimension
        self._compiled = [
            FormKernels.of_compiled(problem.a, self._V.mesh, (size, size)),
            FormKernels.of_compiled(problem.L, self._V.mesh, (size,)),
        ]
        for form in self._compiled:
            on_mesh = all(is_on_mesh(f, self._V.mesh) for f in form.coefficients)
            if form.between_cells or not on_mesh or not can_subdivide(form):
                raise NotImplementedError(
                    "DOLFINx's LinearProblem keeps only compiled forms, from which no estimate "
                    "can be made if they have dS integrals or coefficients of mixed, quadrature "
                    "or submesh spaces. Use dolfinx_hp2l.LinearProblem, which keeps the UFL."
                )

    def kernels(self, degree: int) -> tuple[SubcellKernels, SubcellKernels]:  # type: ignore[override]
        """Stand-ins for `a` and `L` at this degree."""
        a, L = (SubcellKernels(form, self._V, degree) for form in self._compiled)
        return a, L

    def _pose(self, V: fem.FunctionSpace) -> Forms:
        """There is no UFL, and other forms are compiled on the problem's own space."""
        return Forms(self._V, ufl.Form([]), ufl.Form([]), [])

    def compile(self, form: ufl.Form, degree: int, rank: int = 2) -> SubcellKernels:  # type: ignore[override]
        """A stand-in for a form at this degree, on the same functions as `kernels`."""
        shape = self._compiled[0].shape[:rank]
        return SubcellKernels(FormKernels.compile(form, self._V.mesh, shape, {}), self._V, degree)

    def sampled_load(self, degree: int) -> tuple[FormKernels, basix.finite_element.FiniteElement]:
        """`L` at the only degree there is, and its element."""
        return self._compiled[1], self._V.element.basix_element


def error_equation(problem: LinearProblem) -> ErrorEquation:
    """That of a solved problem, from what it has kept of its forms. Collective."""
    forms = getattr(problem, "ufl_forms", None)
    has_ufl = forms is not None and not any(isinstance(form, fem.Form) for form in forms)
    definition = (UniformDefinition if has_ufl else CompiledDefinition)(problem)
    if problem.solver.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_ITERATING:
        raise RuntimeError(NOT_SOLVED)
    modes = []
    for vector in null_modes(problem.solver.getOperators()[0]):
        modes.append(fem.Function(problem.u.function_space))
        modes[-1].x.array[: len(vector)] = vector
        modes[-1].x.scatter_forward()
    return ErrorEquation(definition, [problem.u], problem.solver.getOptionsPrefix(), {}, modes)
