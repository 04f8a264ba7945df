"""The hierarchical-basis methods, on a whole space or on the coarse level of the two-level one."""

from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.operators.facts import MatrixFacts, examine, is_sparse
from dolfinx_hp2l.preconditioners.coarse.null_spaces import choose_pins
from dolfinx_hp2l.preconditioners.coarse.solver import CoarseSolver
from dolfinx_hp2l.preconditioners.hierarchical.inner_iterations import (
    GaussSeidel,
    InnerIteration,
    Jacobi,
)
from dolfinx_hp2l.preconditioners.hierarchical.multilevel import Multilevel
from dolfinx_hp2l.preconditioners.method import Context, logged
from dolfinx_hp2l.preconditioners.options import Settings
from dolfinx_hp2l.spaces.levels import Levels, coarse_levels, hierarchical_levels

# The iteration over the levels, by the name of the method.
ITERATIONS = {"hierarchical": "symmetric Gauss-Seidel", "hierarchical_jacobi": "Jacobi"}


class Choices(NamedTuple):
    """The options `hb_*`."""

    inner: str
    steps: int
    damping: float
    degree_levels: int


def read_choices(settings: Settings) -> Choices:
    """Read and check the options. A damping of infinity stands for the best one."""
    steps = settings.number("hb_steps", 1)
    if steps % 1 != 0:
        raise ValueError(f"The option {settings.prefix}hb_steps must be an integer, not {steps}.")
    return Choices(
        settings.choice("hb_inner", ("jacobi", "exact"), "gauss_seidel"),
        int(steps),
        settings.number("hb_damping", np.inf),
        int(settings.choice("hb_degree_levels", ("2",), "1")),
    )


class _Exact:
    """An `InnerIteration` that is one call of a coarse solver."""

    def __init__(
        self, context: Context, matrix: PETSc.Mat, magnitudes: NDArray, facts: MatrixFacts
    ) -> None:
        self.solver = solver = CoarseSolver(context)
        self.positive = facts.hermitian and not context.indefinite
        try:
            solver.update(matrix, magnitudes, facts.symmetric, self.positive, False)
            if solver.indefinite:
                self.positive = False
                solver.update(matrix, magnitudes, facts.symmetric, False, False)
        except BaseException:
            solver.destroy()
            raise

    def start(self, b: Values, x: Values, transposed: bool) -> None:
        x[:] = 0
        self.resume(b, x, transposed)

    def resume(self, change: Values, x: Values, transposed: bool) -> None:
        self.solver.rhs[:] = change
        x += self.solver.solve(transposed)

    @property
    def nbytes(self) -> int:
        return self.solver.nbytes

    def destroy(self) -> None:
        self.solver.destroy()


class _Cycle:
    """A `Multilevel` as the options ask for it. All methods are collective."""

    _levels: Multilevel
    _lowest: _Exact

    def __init__(self, context: Context, name: str) -> None:
        self._context, self._name = context, name
        self._choices = read_choices(context.settings)

    def _build(self, matrix: PETSc.Mat, facts: MatrixFacts, basis: Levels) -> None:
        context, choices = self._context, self._choices

        def make_inner(block: PETSc.Mat, sizes: NDArray, magnitudes: NDArray) -> InnerIteration:
            if choices.inner == "gauss_seidel":
                return GaussSeidel(block, sizes, choices.steps)
            if choices.inner == "jacobi":
                damping = choices.damping if np.isfinite(choices.damping) else None
                return Jacobi(block, sizes, choices.steps, damping)
            # The user's options for the coarse solver are meant for the lowest level alone.
            settings = Settings()
            settings.prefix = f"{context.settings.prefix}hb_"
            return _Exact(replace(context, settings=settings), block, magnitudes, facts)

        def make_lowest(block: PETSc.Mat, magnitudes: NDArray) -> InnerIteration:
            self._lowest = _Exact(context, block, magnitudes, facts)
            return self._lowest

        self.destroy()
        with logged("Levels"):
            multiplicative = self._name == "hierarchical"
            self._levels = Multilevel(matrix, facts, basis, multiplicative, make_inner, make_lowest)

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
        viewer.printfASCII(f"hierarchical basis: block {ITERATIONS[self._name]}\n")
        viewer.printfASCII(f"unknowns by level, from the lowest: {sizes}\n")
        viewer.printfASCII(f"matrix entries above the lowest level: {self._levels.num_values}\n")
        viewer.printfASCII(f"inner iteration: {how}\n")
        self._lowest.solver.view(viewer)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        if hasattr(self, "_levels"):
            self._levels.destroy()


class HierarchicalBasis(_Cycle):
    """The `Method` behind `hierarchical` and `hierarchical_jacobi`."""

    def __init__(self, context: Context) -> None:
        super().__init__(context, context.name)
        split = self._choices.degree_levels == 2
        self._basis = hierarchical_levels(context.comm, context.space, context.hierarchy, split)

    def update(self, matrix: PETSc.Mat) -> None:
        """Set up all levels."""
        context, basis = self._context, self._basis
        if not is_sparse(matrix):
            raise TypeError(
                f"The method {context.name} needs an assembled matrix. Solve with DOLFINx's "
                "LinearProblem, and call attach on that."
            )
        self.facts = facts = examine(matrix)
        if context.null_space is not None:
            # A pinned dof has no hat on the lowest level, which is then free of null vectors.
            dofs = np.flatnonzero(np.repeat(basis.levels == 0, basis.components))
            rows = dofs if basis.rows is None else basis.rows[dofs]
            rows = rows[~facts.isolated[rows]]
            pins = choose_pins(context.comm, context.null_space, rows, facts.magnitudes[rows])
            facts = facts._replace(isolated=facts.isolated.copy())
            facts.isolated[rows[pins]] = True
        if matrix.getType() in ("seqaij", "mpiaij"):
            self._build(matrix, facts, basis)
            return
        with ExitStack() as cleanup:
            converted = matrix.convert(PETSc.Mat.Type.AIJ, PETSc.Mat())
            cleanup.callback(converted.destroy)
            self._build(converted, facts, basis)

    @property
    def suits_cg(self) -> bool:
        """Whether CG may use it."""
        return self._levels.positive and self.is_fixed

    def apply(self, b: Values, x: Values, transposed: bool) -> None:
        """One cycle."""
        self._levels.apply(b, x, transposed)


class HierarchicalCoarseSolver(_Cycle):
    """Stands in for the `CoarseSolver` of the two-level method, with one cycle for a solve.

    Attributes:
        keys: Those of the owned blocks that have coarse functions, to be set before `update`.
        rhs: The array in which `solve` expects the right-hand side.
        indefinite: Whether a matrix that was taken for definite has proved not to be.
    """

    keys: NDArray[np.int64]
    indefinite = False

    def update(
        self,
        matrix: PETSc.Mat,
        magnitudes: NDArray[np.float64],
        symmetric: bool,
        definite: bool,
        multigrid: bool,
    ) -> None:
        """As for a `CoarseSolver`."""
        context = self._context
        basis = coarse_levels(context.comm, context.space, context.hierarchy, self.keys)
        facts = examine(matrix)._replace(
            symmetric=symmetric, hermitian=definite, magnitudes=magnitudes
        )
        self._build(matrix, facts, basis)
        self.indefinite = definite and not self._levels.positive
        self.rhs, self._x = np.zeros((2, len(magnitudes)), dtype=PETSc.ScalarType)

    def solve(self, transposed: bool) -> Values:
        """The result of a cycle, valid until the next call."""
        self._levels.apply(self.rhs, self._x, transposed)
        return self._x
