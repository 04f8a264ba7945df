"""Nonlinear problems in a variable-degree space."""

import weakref
from collections.abc import Sequence
from functools import partial

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_hp2l.assembly import hp_assembly
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.meshes.hierarchy import MeshHierarchy
from dolfinx_hp2l.meshes.tags import Tags
from dolfinx_hp2l.preconditioners.options import scoped_options
from dolfinx_hp2l.problems.adaptable import PetscOptions
from dolfinx_hp2l.problems.definition import (
    CompilerOptions,
    Define,
    Definition,
    Forms,
    checked_form,
    with_quadrature,
)
from dolfinx_hp2l.problems.hp_problem import HpEquation
from dolfinx_hp2l.problems.hp_system import RTOL, check_arguments
from dolfinx_hp2l.problems.solving import solve_or_explain
from dolfinx_hp2l.spaces.hp_space import HpSpace, Interpolable

# A guess that misses the Dirichlet values by less than this part of its size just gets them.
_SMALL_MISMATCH = 1e-3


class NonlinearDefinition(Definition):
    """Newton's equation: `a` is the Jacobian at the state, and `L` is minus `F`."""

    returns, is_residual = "(F, u, bcs)", True

    def _pose(self, V: fem.FunctionSpace) -> Forms:
        F, u, bcs = self._call_define(V)
        if not isinstance(u, fem.Function) or u.function_space != V:
            raise TypeError("define must return (F, u, bcs), where u is a fem.Function(V).")
        residual = with_quadrature(checked_form("F", F, 1, V), V, nonlinear=True)
        if u not in residual.coefficients():
            raise ValueError("F does not depend on the Function u that define returns.")
        return Forms(V, ufl.derivative(residual, u, ufl.TrialFunction(V)), -residual, bcs, u)


class HpNonlinearProblem(HpEquation):
    """F(u; v) = 0 in an `HpSpace`, solved by Newton's method. All methods are collective.

    Args:
        space: The space.
        define: `define(V, tags)` returns `(F, u, bcs)` on a Lagrange space `V` of one degree,
            where `u` is a Function on `V` that it makes. The values of `u` are the first guess.
        petsc_options_prefix: The prefix of the solver's options.
        tags: The MeshTags and Functions that `define` needs, by name.
        petsc_options: Options of SNES and of its linear solver, which is as in `HpProblem`. By
            default Newton's method has a line search, and cuts the residual by 1e-10.
        form_compiler_options: Passed to FFCx.
        jit_options: Passed to the C compiler's driver.
        hierarchy: The `MeshHierarchy` that ends in the mesh, for multilevel methods.

    Attributes:
        space: The space.
        A: The Jacobian, with identity rows and columns at Dirichlet dofs.
        b: The residual.
        x: The dofs of the solution.
        solver: The SNES.
    """

    def __init__(
        self,
        space: HpSpace,
        define: Define,
        petsc_options_prefix: str = "hp2l_",
        tags: Tags | None = None,
        petsc_options: PetscOptions | None = None,
        form_compiler_options: CompilerOptions | None = None,
        jit_options: CompilerOptions | None = None,
        hierarchy: MeshHierarchy | None = None,
    ) -> None:
        check_arguments("HpNonlinearProblem", space, petsc_options_prefix)
        options = {"form_compiler_options": form_compiler_options, "jit_options": jit_options}
        super().__init__(NonlinearDefinition(space, define, tags, options))
        self._start = space.to_dofs(self.definition.forms(space.max_degree).state)
        self._iterate = space.to_function(self._start)
        self.solver = PETSc.SNES().create(space.mesh.comm)
        self.solver.setTolerances(rtol=RTOL)
        # A cycle would leave the problem to the garbage collector, which is not collective.
        proxy = weakref.proxy(self)
        self.solver.setFunction(partial(HpNonlinearProblem._residual, proxy), self.b)
        self.solver.setJacobian(partial(HpNonlinearProblem._jacobian, proxy), self.A)
        self.create_solver(petsc_options_prefix, petsc_options, hierarchy, self.solver)

    def _linearise_at(self, dofs: Values) -> None:
        self.definition.set_state(self.space.to_function(dofs, self._iterate))

    def _with_boundary_values(self, dofs: Values) -> Values:
        return np.where(self.owned(self._fixed), self.owned(self._values), dofs)

    def _residual(self, _: PETSc.SNES, x: PETSc.Vec, F: PETSc.Vec) -> None:
        self._linearise_at(self._with_boundary_values(x.array_r))
        # The line search backs off from a step at which F is not finite.
        with np.errstate(invalid="ignore", over="ignore"):
            load = hp_assembly.assemble_vector(self.space, self._L)
        F.array[:] = np.where(self.owned(self._fixed), 0, -load)

    def _jacobian(self, _: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, P: PETSc.Mat) -> None:
        self._linearise_at(self._with_boundary_values(x.array_r))
        hp_assembly.assemble_matrix(self.A, self.space, self._a)
        self.constrain(self.A, self._fixed)
        if J != P:
            J.assemble()

    def _lifted(self, guess: Values) -> Values:
        """The guess with the Dirichlet values, whose change the Jacobian spreads over the domain.

        A change at the boundary nodes alone would be steep, and can turn cells inside out.
        """
        start = self._with_boundary_values(guess)
        change, size = (
            self.space.mesh.comm.allreduce(np.abs(each).max(initial=0), MPI.MAX)
            for each in (start - guess, start)
        )
        if change <= _SMALL_MISMATCH * size:
            return start
        self._linearise_at(guess)
        hp_assembly.assemble_matrix(self.A, self.space, self._a)
        self.x.array[:] = guess - start
        self.A.mult(self.x, self.b)
        self.b.array[self.owned(self._fixed)] = 0
        # Without a load to spread, as where the Jacobian of a zero guess vanishes or is undefined.
        if not 0 < self.b.norm() < np.inf:
            return start
        self.constrain(self.A, self._fixed)
        self.solve_system()
        self.iterations = self.ksp.getIterationNumber()
        return start + self.x.array_r

    def solve(self, guess: Interpolable | None = None) -> fem.Function:
        """Solve with the present values of all coefficients.

        Args:
            guess: Anything that `HpSpace.interpolate` takes. By default it is the last solution,
                or at first the values that `define` gave to `u`.

        Returns:
            A Lagrange Function of the space's greatest degree, the same one at every call.

        Raises:
            ConvergenceError: If the solver fails. The last solution then stays as it was.
        """
        self._fixed, self._values = self.definition.dirichlet(self.space)
        self.iterations = 0
        start = self._lifted(self._start if guess is None else self.space.to_dofs(guess))
        self.x.array[:] = start
        with scoped_options(self.prefix, self.options):
            solve_or_explain(self.solver, self.b, lambda: self.solver.solve(None, self.x))
        self.x.array[:] = self._start = self._with_boundary_values(self.x.array_r)
        self.iterations += self.solver.getLinearSolveIterations()
        self.solutions = [self.space.to_function(self.x, *self.solutions)]
        return self.u

    def start_from(self, solutions: Sequence[fem.Function], error: float, reduction: float) -> None:
        """For the adaptive loop: take a guess, and cut its residual by the factor `reduction`."""
        (self._previous,) = solutions
        self._start = self.space.to_dofs(self._previous)
        if not self.has_option("snes_rtol"):
            self.solver.setTolerances(rtol=reduction)
        if not self.has_option("ksp_rtol"):
            self.ksp.setTolerances(rtol=max(reduction / 10, RTOL))
