"""Linear problems in a variable-degree space."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from dolfinx_hp2l.assembly import hp_assembly
from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.meshes.hierarchy import MeshHierarchy
from dolfinx_hp2l.preconditioners.options import scoped_options
from dolfinx_hp2l.problems.attach import own_solve
from dolfinx_hp2l.problems.definition import Define, Definition, Tags
from dolfinx_hp2l.problems.solving import raise_at_iteration_limit, solve_or_explain
from dolfinx_hp2l.spaces.hp_space import HpSpace

_RTOL = 1e-10


class HpSystem:
    """The matrix, vectors and solver of two forms in one space. All methods are collective.

    Attributes:
        A: The matrix.
        b: The right-hand side.
        x: The solution.
    """

    def __init__(
        self, space: HpSpace, a: hp_assembly.KernelsByDegree, L: hp_assembly.KernelsByDegree
    ) -> None:
        self.space, self._a, self._L = space, a, L
        self.A = hp_assembly.create_matrix(space, a)
        self.x, self.b = self.A.createVecs()

    def _create_solver(
        self, prefix: str, options: Mapping[str, Any] | None, hierarchy: MeshHierarchy | None = None
    ) -> None:
        self._prefix, self._options = prefix, dict(options or {})
        self.solver = solver = PETSc.KSP().create(self.space.mesh.comm)
        solver.setOptionsPrefix(prefix)
        solver.setOperators(self.A)
        for name in ("A", "b", "x"):
            getattr(self, name).setOptionsPrefix(f"{prefix}{name}_")
        with scoped_options(prefix, self._options):
            if "pc_type" in PETSc.Options(prefix):
                solver.setTolerances(rtol=_RTOL)
                solver.setErrorIfNotConverged(True)
                solver.setPostSolve(raise_at_iteration_limit)
                solver.setFromOptions()
            else:
                solver.setFromOptions()
                if "ksp_type" not in PETSc.Options(prefix):
                    solver.setType(PETSc.KSP.Type.PREONLY)
                own_solve(solver, self.space, hierarchy=hierarchy)

    def _assemble(self, fixed: NDArray[np.bool_], values: NDArray[Any]) -> None:
        """Assemble the system for the correction to `values` that is zero where `fixed`.

        Both have a row per node. `b` becomes the residual, and `A` gets identity rows and columns.
        """
        owned = self.space.index_map.size_local
        rows = np.flatnonzero(fixed[:owned])
        hp_assembly.assemble_matrix(self.A, self.space, self._a)
        load = hp_assembly.assemble_vector(self.space, self._L)
        start = self.x.duplicate()
        start.array[:] = values[:owned].ravel()
        self.A.mult(start, self.b)
        residual = load - self.b.array_r
        self.b.array[:] = residual
        self.b.array[rows] = 0
        start.destroy()
        if on_any_rank(self.space.mesh.comm, not np.isfinite(residual).all()):
            raise ValueError(
                "The assembled system has NaN or infinite entries. Check the coefficients in a and "
                "L, and the boundary values, for singularities at nodes or quadrature points."
            )
        self.A.zeroRowsColumns((rows + self.A.getOwnershipRange()[0]).astype(PETSc.IntType))

    def _solve(self) -> None:
        with scoped_options(self._prefix, self._options):
            solve_or_explain(self.solver, self.b, lambda: self.solver.solve(self.b, self.x))

    def destroy(self) -> None:
        """Free the PETSc objects now. Collective."""
        for name in ("solver", "A", "b", "x"):
            if hasattr(self, name):
                getattr(self, name).destroy()

    def __del__(self) -> None:
        self.destroy()


class HpProblem(HpSystem):
    """A linear variational problem in an `HpSpace`. All methods are collective.

    Args:
        space: The space.
        define: `define(V, tags)` returns `(a, L, bcs)` on the plain Lagrange space `V`. It is
            called here, once for each degree in use.
        petsc_options_prefix: The prefix of the solver's options.
        tags: The MeshTags that `define` needs, by name.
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
        petsc_options: Mapping[str, Any] | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
        hierarchy: MeshHierarchy | None = None,
    ) -> None:
        if not isinstance(space, HpSpace):
            raise TypeError(
                f"HpProblem needs an HpSpace, not a {type(space).__name__}. For a plain space use "
                "LinearProblem."
            )
        if not petsc_options_prefix:
            raise ValueError("petsc_options_prefix must not be empty.")
        options = {"form_compiler_options": form_compiler_options, "jit_options": jit_options}
        self.definition = Definition(space, define, tags, options)
        kernels = {p: self.definition.kernels(p) for p in space.numbering.degrees_in_use}
        super().__init__(space, *({p: pair[i] for p, pair in kernels.items()} for i in (0, 1)))
        self._create_solver(petsc_options_prefix, petsc_options, hierarchy)
        self._u: fem.Function | None = None

    @property
    def u(self) -> fem.Function:
        """The Function that `solve` returned."""
        if self._u is None:
            raise RuntimeError("The problem has not been solved. Call its solve() first.")
        return self._u

    def assemble(self) -> tuple[PETSc.Mat, PETSc.Vec]:
        """Assemble `A` and `b`, for a solver of your own.

        `space.to_function(x)` turns the solution of A x = b into a Function.
        """
        fixed, values = self.definition.dirichlet(self.space)
        self._assemble(fixed, values)
        self.b.array[:] += values[: self.space.index_map.size_local].ravel()
        # New handles, which stay valid after the problem has freed its own.
        return copy.copy(self.A), copy.copy(self.b)

    def solve(self, guess: Any = None) -> fem.Function:
        """Assemble with the present values of all coefficients, and solve.

        Args:
            guess: Anything that `HpSpace.interpolate` takes. The solver then finds the correction
                to it, so `ksp_rtol` is relative to the residual of the guess.

        Returns:
            A plain Function of the space's greatest degree, the same one at every call.

        Raises:
            ConvergenceError: If the solver fails.
        """
        owned = self.space.index_map.size_local
        fixed, values = self.definition.dirichlet(self.space)
        self._assemble(fixed, values)
        # Dirichlet values stay out of the solve, so that their scale cannot sway its tolerance.
        is_fixed, start = fixed[:owned].ravel(), values[:owned].ravel()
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
        self._solve()
        self.b.array[:] = load
        self.x.array[:] += start
        self._u = self.space.to_function(self.x, self._u)
        return self._u
