"""The hierarchical-basis methods, on a whole space or on the coarse level of the two-level one."""

from contextlib import ExitStack

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.operators.facts import MatrixFacts, examine, is_sparse
from dolfinx_hp2l.preconditioners.coarse.null_spaces import choose_pins
from dolfinx_hp2l.preconditioners.coarse.petsc_solver import PetscSolver
from dolfinx_hp2l.preconditioners.hierarchical.inner_iterations import (
    GaussSeidel,
    InnerIteration,
    Jacobi,
)
from dolfinx_hp2l.preconditioners.hierarchical.multilevel import Multilevel
from dolfinx_hp2l.preconditioners.options import Settings
from dolfinx_hp2l.preconditioners.parts import (
    Given,
    Level,
    Loaded,
    NotDefinite,
    NullSpaces,
    logged,
    vertex_blocks,
)
from dolfinx_hp2l.preconditioners.recipe import Recipe, SolverKind
from dolfinx_hp2l.spaces.levels import Levels, coarse_levels, hierarchical_levels

# The iteration over the levels, by the name of the method.
_ITERATIONS = {"hierarchical": "symmetric Gauss-Seidel", "hierarchical_jacobi": "Jacobi"}


class _Exact:
    """An `InnerIteration` that is one call of a coarse solver."""

    def __init__(
        self, given: Given, matrix: PETSc.Mat, magnitudes: NDArray[np.float64], facts: MatrixFacts
    ) -> None:
        custom = "pc_type" in given.settings.coarse_options
        kind, self.positive = SolverKind.CUSTOM if custom else SolverKind.PIVOTING, facts.hermitian
        self.solver = PetscSolver(given, kind, self.positive)
        ones = np.ones((len(magnitudes), 1), dtype=PETSc.ScalarType)
        level = Level(
            lambda: matrix, magnitudes, facts.symmetric, lambda: vertex_blocks(matrix), lambda: ones
        )
        try:
            self.solver.update(level)
        except BaseException:
            self.solver.destroy()
            raise

    def start(self, b: Values, x: Values, transposed: bool) -> None:
        x[:] = self.solver.solve(b, transposed)

    def resume(self, change: Values, x: Values, transposed: bool) -> None:
        x += self.solver.solve(change, transposed)

    @property
    def nbytes(self) -> int:
        return self.solver.nbytes

    def destroy(self) -> None:
        self.solver.destroy()


class _Cycle:
    """A `Multilevel` as the options ask for it. All methods are collective."""

    _levels: Multilevel
    _lowest: _Exact

    def __init__(self, given: Given, name: str) -> None:
        self._given, self._name, self._choices = given, name, given.settings.basis

    def _build(self, matrix: PETSc.Mat, facts: MatrixFacts, basis: Levels) -> None:
        """The matrix is taken to be definite if the facts call it Hermitian."""
        given, choices = self._given, self._choices

        def make_inner(block: PETSc.Mat, sizes: NDArray, magnitudes: NDArray) -> InnerIteration:
            if choices.inner == "gauss_seidel":
                return GaussSeidel(block, sizes, choices.steps)
            if choices.inner == "jacobi":
                damping = choices.damping if np.isfinite(choices.damping) else None
                return Jacobi(block, sizes, choices.steps, damping)
            # The user's options for the coarse solver are meant for the lowest level alone.
            settings = Settings(f"{given.settings.prefix}hb_")
            return _Exact(given._replace(settings=settings), block, magnitudes, facts)

        def make_lowest(block: PETSc.Mat, magnitudes: NDArray) -> InnerIteration:
            self._lowest = _Exact(given, block, magnitudes, facts)
            return self._lowest

        self.destroy()
        with logged("Levels"):
            multiplicative = self._name == "hierarchical"
            self._levels = Multilevel(matrix, facts, basis, multiplicative, make_inner, make_lowest)
        if facts.hermitian and not self._levels.positive:
            raise NotDefinite

    @property
    def is_fixed(self) -> bool:
        """Whether it is the same linear operator at every call."""
        return self._lowest.solver.is_fixed

    @property
    def nbytes(self) -> int:
        """The memory held on this rank."""
        return self._levels.nbytes

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe it."""
        inner, steps, *_ = self._choices
        how = "exact" if inner == "exact" else f"{inner}, steps: {steps}"
        sizes = " ".join(map(str, self._levels.sizes))
        viewer.printfASCII(f"hierarchical basis: block {_ITERATIONS[self._name]}\n")
        viewer.printfASCII(f"unknowns by level, from the lowest: {sizes}\n")
        viewer.printfASCII(f"matrix entries above the lowest level: {self._levels.num_values}\n")
        viewer.printfASCII(f"inner iteration: {how}\n")
        self._lowest.solver.view(viewer)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        if hasattr(self, "_levels"):
            self._levels.destroy()
            del self._levels


class HierarchicalBasis(_Cycle):
    """The `Method` behind `hierarchical` and `hierarchical_jacobi`."""

    _facts: MatrixFacts

    def __init__(self, given: Given) -> None:
        super().__init__(given, given.settings.method)
        split, self._matrix = self._choices.degree_levels == 2, PETSc.Mat()
        self._basis = hierarchical_levels(given.comm, given.space, given.hierarchy, split)

    def load(self, matrix: PETSc.Mat) -> Loaded:
        """Take new values."""
        if not is_sparse(matrix):
            raise TypeError(
                f"The method {self._name} needs an assembled matrix. Solve with DOLFINx's "
                "LinearProblem, and call attach on that."
            )
        self._matrix, self._facts = matrix, examine(matrix)
        return Loaded(self._facts, len(self._facts.isolated), condensed=False)

    def build(self, recipe: Recipe, null_spaces: NullSpaces, keep_coarse: bool) -> None:
        """Set up all levels."""
        matrix, basis = self._matrix, self._basis
        facts = self._facts._replace(hermitian=recipe.definite)
        if null_spaces.exact:
            # A pinned dof has no function on the lowest level, which is then free of null vectors.
            dofs = np.flatnonzero(np.repeat(basis.levels == 0, basis.components))
            rows = dofs if basis.rows is None else basis.rows[dofs]
            rows = rows[~facts.isolated[rows]]
            pins = choose_pins(self._given.comm, null_spaces.exact, rows, facts.magnitudes[rows])
            facts = facts._replace(isolated=facts.isolated.copy())
            facts.isolated[rows[pins]] = True
        with ExitStack() as cleanup:
            if matrix.getType() not in ("seqaij", "mpiaij"):
                matrix = matrix.convert(PETSc.Mat.Type.AIJ, PETSc.Mat())
                cleanup.callback(matrix.destroy)
            self._build(matrix, facts, basis)

    def apply(self, b: Values, x: Values, transposed: bool) -> None:
        """One cycle."""
        self._levels.apply(b, x, transposed)

    def reduced(self, b: Values, transposed: bool, null_space: PETSc.NullSpace) -> None:
        """There is no smaller system."""


class HierarchicalCoarseSolver(_Cycle):
    """A `CoarseSolver` that is one cycle."""

    def __init__(self, given: Given, name: str, definite: bool, keys: NDArray[np.int64]) -> None:
        """`keys` are those of the owned blocks that have coarse functions."""
        super().__init__(given, name)
        self._definite = definite
        self._basis = coarse_levels(given.comm, given.space, given.hierarchy, keys)

    def update(self, level: Level) -> None:
        """Set up all levels."""
        facts = examine(level.matrix)._replace(
            symmetric=level.symmetric, hermitian=self._definite, magnitudes=level.magnitudes
        )
        self._build(level.matrix, facts, self._basis)
        self._x = np.zeros(len(level.magnitudes), dtype=PETSc.ScalarType)

    def solve(self, b: Values, transposed: bool) -> Values:
        """The result of a cycle, valid until the next call."""
        self._levels.apply(b, self._x, transposed)
        return self._x
