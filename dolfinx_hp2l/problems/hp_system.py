"""The linear system of two forms in a variable-degree space, and its solver."""

from collections.abc import Mapping

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from dolfinx_hp2l.assembly import hp_assembly
from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.meshes.hierarchy import MeshHierarchy
from dolfinx_hp2l.preconditioners.options import scoped_options
from dolfinx_hp2l.problems.adaptable import PetscOptions
from dolfinx_hp2l.problems.solving import raise_at_iteration_limit, solve_or_explain
from dolfinx_hp2l.problems.taking_over import own_solve
from dolfinx_hp2l.spaces.hp_space import HpSpace

RTOL = 1e-10
NOT_SOLVED = "The problem has not been solved. Call its solve() first."


def check_arguments(name: str, space: HpSpace, prefix: str) -> None:
    """Raise unless a problem of the class `name` can be made from these."""
    if not isinstance(space, HpSpace):
        raise TypeError(
            f"{name} needs an HpSpace, not a {type(space).__name__}. For one degree on all cells "
            "use HpSpace(mesh, degree)."
        )
    if not prefix:
        raise ValueError("petsc_options_prefix must not be empty.")


def null_modes(matrix: PETSc.Mat) -> list[Values]:
    """The owned entries of each vector of the null space that the user attached to a matrix."""
    null_space = matrix.getNullSpace()
    if not null_space.handle:
        return []
    constants = [np.ones(matrix.getLocalSize()[1], PETSc.ScalarType)] * null_space.hasConstant()
    return [vector.array_r for vector in null_space.getVecs()] + constants


class HpSystem:
    """The matrix and vectors of two forms in one space. All methods are collective.

    Arrays of `fixed` flags and of `values` have a row for each owned and ghost node.

    Attributes:
        space: The space.
        A: The matrix.
        b: The right-hand side.
        x: The solution.
        ksp: The linear solver, which `create_solver` makes.
        prefix: That of the solver's options.
        options: Those options.
    """

    def __init__(
        self, space: HpSpace, a: hp_assembly.KernelsByDegree, L: hp_assembly.KernelsByDegree
    ) -> None:
        self.space, self._a, self._L = space, a, L
        self.A = hp_assembly.create_matrix(space, a)
        self.x, self.b = self.A.createVecs()
        self.ksp, self.prefix = PETSc.KSP(), ""
        self.options: Mapping[str, object] = {}

    def create_solver(
        self,
        prefix: str,
        options: PetscOptions | None,
        hierarchy: MeshHierarchy | None = None,
        newton: PETSc.SNES | None = None,
    ) -> None:
        """Make `ksp`, on its own or as part of `newton`. With a `pc_type`, options describe it."""
        self.prefix, self.options = prefix, dict(options or {})
        self.ksp = ksp = newton.getKSP() if newton else PETSc.KSP().create(self.space.mesh.comm)
        solver = newton or ksp
        solver.setOptionsPrefix(prefix)
        ksp.setOperators(self.A)
        for name in ("A", "b", "x"):
            getattr(self, name).setOptionsPrefix(f"{prefix}{name}_")
        with scoped_options(prefix, self.options):
            if "pc_type" in PETSc.Options(prefix):
                ksp.setTolerances(rtol=RTOL)
                solver.setErrorIfNotConverged(True)
                if not newton:
                    ksp.setPostSolve(raise_at_iteration_limit)
                solver.setFromOptions()
            else:
                solver.setFromOptions()
                if "ksp_type" not in PETSc.Options(prefix):
                    ksp.setType(PETSc.KSP.Type.PREONLY)
                own_solve(solver, self.space, hierarchy=hierarchy)

    def has_option(self, name: str) -> bool:
        """Whether the user has set this option of the solver."""
        return name in self.options or name in PETSc.Options(self.prefix)

    def owned(self, rows: Values) -> Values:
        """From a row for each node to the owned dofs."""
        return rows[: self.space.index_map.size_local].ravel()

    def assemble_system(self, fixed: NDArray[np.bool_], values: Values) -> None:
        """Assemble the system for the correction to `values` that is zero where `fixed`.

        `b` becomes the residual, and `A` gets identity rows and columns.
        """
        hp_assembly.assemble_matrix(self.A, self.space, self._a)
        self.assemble_residual(fixed, values)
        self.constrain(self.A, fixed)

    def assemble_residual(self, fixed: NDArray[np.bool_], values: Values) -> None:
        """Set `b` to the load less `A` as it stands times `values`, and to zero where `fixed`."""
        start = self.x.duplicate()
        start.array[:] = self.owned(values)
        self.A.mult(start, self.b)
        start.destroy()
        residual = hp_assembly.assemble_vector(self.space, self._L) - self.b.array_r
        if on_any_rank(self.space.mesh.comm, not np.isfinite(residual).all()):
            raise ValueError(
                "The assembled system has NaN or infinite entries. Check the coefficients in the "
                "forms, and the boundary values, for singularities at nodes or quadrature points."
            )
        self.b.array[:] = np.where(self.owned(fixed), 0, residual)

    def constrain(self, matrix: PETSc.Mat, fixed: NDArray[np.bool_], diagonal: float = 1) -> None:
        """Clear the rows and columns of the fixed dofs, but for this `diagonal`."""
        rows = np.flatnonzero(self.owned(fixed)) + matrix.getOwnershipRange()[0]
        matrix.zeroRowsColumns(rows.astype(PETSc.IntType), diagonal)

    def null_functions(self) -> list[fem.Function]:
        """The null space of `A`."""
        return [self.space.to_function(mode) for mode in null_modes(self.A)]

    def solve_system(self, transposed: bool = False) -> None:
        """Solve for `x`, or raise `ConvergenceError`."""
        solve = self.ksp.solveTranspose if transposed else self.ksp.solve
        with scoped_options(self.prefix, self.options):
            solve_or_explain(self.ksp, self.b, lambda: solve(self.b, self.x))

    def destroy(self) -> None:
        """Free the PETSc objects now. Collective."""
        for name in ("solver", "ksp", "A", "M", "b", "x"):
            if hasattr(self, name):
                getattr(self, name).destroy()

    def __del__(self) -> None:
        self.destroy()
