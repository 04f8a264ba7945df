"""A coarse solver on the user's matrix, of which it makes no copy."""

import functools

import numpy as np
from petsc4py import PETSc

from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.operators.facts import MatrixFacts, examine
from dolfinx_hp2l.preconditioners.coarse.null_spaces import vertex_modes
from dolfinx_hp2l.preconditioners.coarse.solvers import solver_for
from dolfinx_hp2l.preconditioners.parts import (
    CoarseSolver,
    Given,
    Level,
    Loaded,
    NullSpaces,
    logged,
    vertex_blocks,
)
from dolfinx_hp2l.preconditioners.recipe import Recipe, SolverKind


def is_coarse_level(given: Given, matrix: PETSc.Mat) -> bool:
    """Whether a coarse solver can take the matrix as it is, if that is regular."""
    space = given.space
    blocked = space.rows is None or space.components == 1
    return (
        space.is_linear
        and blocked
        and matrix.getType() in ("seqaij", "mpiaij")
        and matrix.getBlockSize() == space.num_components
        and space.num_fields == 1
        and given.settings.coarse_solver is None
    )


class OneLevel:
    """A `Method` for a matrix that `is_coarse_level`, or for diagonal scaling of any."""

    _facts: MatrixFacts
    _solver: CoarseSolver

    def __init__(self, given: Given) -> None:
        self._given = given
        self._matrix = PETSc.Mat()
        self._solver_for: tuple[int, SolverKind, bool] | None = None

    def load(self, matrix: PETSc.Mat) -> Loaded:
        """Take new values."""
        self._matrix, self._facts = matrix, examine(matrix)
        return Loaded(self._facts, int(matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]) // 2)

    def build(self, recipe: Recipe, null_spaces: NullSpaces, keep_coarse: bool) -> None:
        """Set up the solver."""
        assert recipe.coarse is not None
        matrix, facts, space = self._matrix, self._facts, self._given.space
        wanted = (matrix.id, recipe.coarse.solver, recipe.definite)
        if wanted == self._solver_for and keep_coarse:
            return
        if wanted != self._solver_for:
            self._drop_solver()
            self._solver = solver_for(self._given, recipe.coarse, recipe.definite)

        def modes() -> Values:
            rows = np.arange(len(facts.isolated))
            found = vertex_modes(null_spaces.near, rows, space, space.vertex_points)
            return found * ~facts.isolated[:, None]

        self._solver_for, blocks = None, functools.partial(vertex_blocks, matrix)
        with logged("CoarseSetUp"):
            self._solver.update(
                Level(lambda: matrix, facts.magnitudes, facts.symmetric, blocks, modes)
            )
        self._solver_for = wanted

    @property
    def is_fixed(self) -> bool:
        """Whether it is the same linear operator at every call."""
        return self._solver.is_fixed

    @property
    def nbytes(self) -> int:
        """The memory held on this rank."""
        return self._solver.nbytes

    def apply(self, b: Values, x: Values, transposed: bool) -> None:
        """Solve."""
        with logged("CoarseSolve"):
            x[:] = self._solver.solve(b, transposed)

    def reduced(self, b: Values, transposed: bool, null_space: PETSc.NullSpace) -> None:
        """There is no smaller system."""

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe it."""
        viewer.printfASCII("one level: the coarse solver takes the whole matrix\n")
        self._solver.view(viewer)

    def _drop_solver(self) -> None:
        if hasattr(self, "_solver"):
            self._solver.destroy()
            del self._solver
        self._solver_for = None

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._drop_solver()
        self._matrix = PETSc.Mat()
