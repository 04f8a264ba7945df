"""Linear problems in a variable-degree space."""

import copy
from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from dolfinx_hp2l.meshes.hierarchy import MeshHierarchy
from dolfinx_hp2l.meshes.tags import Tags
from dolfinx_hp2l.problems.adaptable import ErrorEquation, PetscOptions
from dolfinx_hp2l.problems.definition import CompilerOptions, Define, Definition
from dolfinx_hp2l.problems.hp_system import NOT_SOLVED, HpSystem, check_arguments
from dolfinx_hp2l.spaces.hp_space import HpSpace, Interpolable


class HpEquation(HpSystem):
    """What the problems with one solution share; see `Adaptable` for the attributes."""

    eigenvalues: NDArray[np.float64] | None = None

    def __init__(self, definition: Definition) -> None:
        super().__init__(definition.space, *definition.by_degree(definition.space))
        self.definition, self.iterations = definition, 0
        self.solutions: list[fem.Function] = []
        self._previous: fem.Function | None = None

    @property
    def u(self) -> fem.Function:
        """The Function that `solve` returned."""
        if not self.solutions:
            raise RuntimeError(NOT_SOLVED)
        return self.solutions[0]

    def error_equation(self) -> ErrorEquation:
        """For the estimator: the problem, linearised at the solution, with its residual."""
        modes = self.null_functions()
        return ErrorEquation(
            self.definition, [self.u], self.prefix, self.options, modes, self._previous
        )


class HpProblem(HpEquation):
    """A linear variational problem in an `HpSpace`. All methods are collective.

    Args:
        space: The space.
        define: `define(V, tags)` returns `(a, L, bcs)` on a Lagrange space `V` of one
            degree. It is called here, once for each degree in use.
        petsc_options_prefix: The prefix of the solver's options.
        tags: The MeshTags and Functions that `define` needs, by name.
        petsc_options: Options of the solver. With `pc_type` they describe the whole solver;
            without it the two-level method solves to a relative residual of 1e-10.
        form_compiler_options: Passed to FFCx.
        jit_options: Passed to the C compiler's driver.
        hierarchy: The `MeshHierarchy` that ends in the mesh, for multilevel methods.

    Attributes:
        space: The space.
        A: The matrix, with identity rows and columns at Dirichlet dofs.
        b: The right-hand side.
        x: The dofs of the solution.
        solver: The KSP.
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
        check_arguments("HpProblem", space, petsc_options_prefix)
        options = {"form_compiler_options": form_compiler_options, "jit_options": jit_options}
        super().__init__(Definition(space, define, tags, options))
        self.create_solver(petsc_options_prefix, petsc_options, hierarchy)
        self.solver = self.ksp

    def assemble(self) -> tuple[PETSc.Mat, PETSc.Vec]:
        """Assemble `A` and `b`, for a solver of your own.

        `space.to_function(x)` turns the solution of A x = b into a Function.
        """
        fixed, values = self.definition.dirichlet(self.space)
        self.assemble_system(fixed, values)
        self.b.array[:] += self.owned(values)
        # New handles, which stay valid after the problem has freed its own.
        return copy.copy(self.A), copy.copy(self.b)

    def solve(self, guess: Interpolable | None = None) -> fem.Function:
        """Assemble with the present values of all coefficients, and solve.

        Args:
            guess: Anything that `HpSpace.interpolate` takes. The solver then finds the correction
                to it, so `ksp_rtol` is relative to the residual of the guess.

        Returns:
            A Lagrange Function of the space's greatest degree, the same one at every call.

        Raises:
            ConvergenceError: If the solver fails.
        """
        guess = self._previous if guess is None else guess
        fixed, values = self.definition.dirichlet(self.space)
        self.assemble_system(fixed, values)
        # Dirichlet values stay out of the solve, so that their scale cannot sway its tolerance.
        is_fixed, start = self.owned(fixed), self.owned(values)
        load = self.b.array_r + start
        if guess is not None:
            self.x.array[:] = np.where(is_fixed, 0, -self.space.to_dofs(guess))
            self.A.multAdd(self.x, self.b, self.b)
            start = start - self.x.array_r
            self.x.set(0)
            # What a singular matrix cannot match is small against the load, not against this.
            null_spaces = [self.A.getTransposeNullSpace(), self.A.getNullSpace()]
            for null_space in [each for each in null_spaces if each.handle][:1]:
                null_space.remove(self.b)
        self.x.array[is_fixed] = 0
        self.solve_system()
        self.b.array[:] = load
        self.x.array[:] += start
        self.iterations = self.ksp.getIterationNumber()
        self.solutions = [self.space.to_function(self.x, *self.solutions)]
        return self.u

    def start_from(self, solutions: Sequence[fem.Function], error: float, reduction: float) -> None:
        """For the adaptive loop: take a guess, and cut its residual by the factor `reduction`."""
        (self._previous,) = solutions
        if not self.has_option("ksp_rtol"):
            self.ksp.setTolerances(rtol=reduction)
