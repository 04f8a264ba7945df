"""The two-level method: an operator in blocks, and the parts that a recipe puts on it."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.kernels.patches import Pivots
from dolfinx_hp2l.operators.block_operator import BlockOperator
from dolfinx_hp2l.preconditioners.coarse.null_spaces import range_projector, rows_to_pin
from dolfinx_hp2l.preconditioners.coarse.skeleton import Skeleton
from dolfinx_hp2l.preconditioners.coarse.solvers import solver_for
from dolfinx_hp2l.preconditioners.coarse.space import CoarseSpace
from dolfinx_hp2l.preconditioners.cycles import BlockCycle, Cycle, PatchCycle, SkeletonSolve
from dolfinx_hp2l.preconditioners.hierarchical.method import HierarchicalCoarseSolver
from dolfinx_hp2l.preconditioners.memory import shortage
from dolfinx_hp2l.preconditioners.parts import (
    CoarseSolver,
    Given,
    Loaded,
    NotDefinite,
    NullSpaces,
    Part,
    Smoother,
    SmootherFailed,
    logged,
)
from dolfinx_hp2l.preconditioners.recipe import Coarse, Recipe, SmootherKind, SolverKind, SpaceKind
from dolfinx_hp2l.preconditioners.smoothers.blocks import BlockSweeps
from dolfinx_hp2l.preconditioners.smoothers.patches import PatchSweeps
from dolfinx_hp2l.preconditioners.steering import System


class TwoLevel:
    """A `Method` that keeps, from one recipe or matrix to the next, the parts that still serve.

    Attributes:
        operator: The matrix in blocks.
    """

    _cycle: Cycle

    def __init__(self, given: Given, condense: bool, nest: Callable[[Given], CoarseSolver]) -> None:
        """`nest` makes a whole preconditioner into the solver of a coarse level."""
        self._given, self._nest = given, nest
        with logged("Layout"):
            self.operator = BlockOperator(given.comm, given.space, condense)
        self._smoother: Smoother | None = None
        self._pivots: Pivots | None = None
        self._transfer: CoarseSpace | Skeleton | None = None
        self._solver: CoarseSolver | None = None
        self._solver_for: tuple[SolverKind, bool] | None = None

    def load(self, matrix: PETSc.Mat) -> Loaded:
        """Take new values, and eliminate the cell blocks."""
        operator, storage = self.operator, self.operator.A.offsets
        was_symmetric, self._pivots = operator.A.symmetric, None
        with logged("Condense"):
            operator.load(matrix)
        layout, A = operator.layout, operator.A
        if A.offsets is not storage or A.symmetric != was_symmetric:
            self._drop_smoother()
            self._drop_transfer()
        first = layout.first_skeleton
        entries = A.panel_starts[first + len(layout.owned_skeleton)] - A.panel_starts[first]
        facts = operator.facts.on_rows(layout.places)
        return Loaded(facts, int(entries), operator.condensed, operator.positive)

    def build(self, recipe: Recipe, null_spaces: NullSpaces, keep_coarse: bool) -> None:
        """Set up the parts."""
        operator = self.operator
        can_substitute = operator.condensed and not operator.has_copies
        triangular = recipe.smoother == SmootherKind.BLOCKS and can_substitute
        with logged("Condense"):
            operator.share(copies=not triangular)
        with logged("Factor"):
            self._build_smoother(recipe, BlockSweeps if triangular else PatchSweeps)
        self._build_coarse_level(recipe, null_spaces, keep_coarse, triangular)
        smoother, transfer, solver = self._smoother, self._transfer, self._solver
        correction = (transfer, solver) if isinstance(transfer, CoarseSpace) and solver else None
        if isinstance(smoother, BlockSweeps):
            self._cycle = BlockCycle(operator, smoother, correction)
        elif isinstance(smoother, PatchSweeps):
            self._cycle = PatchCycle(operator, smoother, correction)
        else:
            assert isinstance(transfer, Skeleton) and solver is not None
            self._cycle = SkeletonSolve(operator, transfer, solver)

    def _build_smoother(self, recipe: Recipe, family: type[BlockSweeps | PatchSweeps]) -> None:
        kind = recipe.smoother
        if not (isinstance(self._smoother, family) and self._smoother.kind == kind):
            self._drop_smoother()
        if kind is None:
            return
        if self._smoother is None:
            self._smoother = family(self.operator, kind)
            # Ill-conditioned patches take twice as much. Blocks take less than the matrix itself.
            needed = self._smoother.nbytes * (kind != SmootherKind.BLOCKS)
            limit = self._given.settings.memory_limit
            if lack := shortage(self._given.comm, needed, limit, share=0.5):
                self._drop_smoother()
                raise SmootherFailed(
                    f"The smoother on {kind.replace('_', ' ')} {lack}. Use the method auto or "
                    "bank, which take leaner smoothers, more machines, or a larger "
                    f"{self._given.settings.prefix}memory_limit if you set one.",
                    MemoryError,
                )
        self._pivots = self._pivots or self._smoother.update()
        if recipe.definite and not self._pivots.positive:
            raise NotDefinite
        if self._pivots.resonant and not recipe.may_resonate:
            raise SmootherFailed(f"The matrix is nearly singular on one of the {kind}.")

    def _build_coarse_level(
        self, recipe: Recipe, null_spaces: NullSpaces, keep: bool, triangular: bool
    ) -> None:
        if recipe.coarse is None:
            self._drop_transfer()
            return
        space, kind = recipe.coarse
        pinned, transfer = rows_to_pin(self.operator, null_spaces.exact), self._transfer
        with logged("Galerkin"):
            stale = transfer is None or transfer.kind != space or not transfer.fits(pinned)
            if on_any_rank(self._given.comm, stale) or transfer is None:
                self._drop_transfer()
                make = Skeleton if space == SpaceKind.ALL else CoarseSpace
                transfer = self._transfer = make(self.operator, space, pinned)
            if isinstance(transfer, CoarseSpace):
                transfer.update(outer=triangular)
            if self._solver_for != (kind, recipe.definite):
                self._drop_solver()
            if keep and self._solver is not None:
                return
            level = transfer.level(null_spaces.near)
        solver = self._solver or self._make_solver(kind, recipe.definite, transfer)
        self._solver, self._solver_for = solver, None
        with logged("CoarseSetUp"):
            solver.update(level)
        self._solver_for = (kind, recipe.definite)

    def _make_solver(
        self, kind: SolverKind, definite: bool, transfer: CoarseSpace | Skeleton
    ) -> CoarseSolver:
        given = self._given
        if isinstance(transfer, CoarseSpace) and kind == SolverKind.TWO_LEVEL:
            return self._nest(given._replace(space=transfer.decomposition(), hierarchy=None))
        if isinstance(transfer, CoarseSpace) and kind.startswith(SolverKind.HIERARCHICAL):
            keys = self.operator.layout.keys[transfer.blocks]
            return HierarchicalCoarseSolver(given, kind, definite, keys)
        return solver_for(given, Coarse(transfer.kind, kind), definite)

    @property
    def is_fixed(self) -> bool:
        """Whether it is the same linear operator at every call."""
        return self._solver is None or self._solver.is_fixed

    def apply(self, b: Values, x: Values, transposed: bool) -> None:
        """Eliminate, cycle, and substitute back."""
        operator = self.operator
        load = operator.condense(b, transposed)
        reduced = self._cycle.apply(load[operator.layout.owned_rows], transposed)
        operator.expand(load, reduced, x, transposed)

    def reduced(self, b: Values, transposed: bool, null_space: PETSc.NullSpace) -> System:
        """The skeleton's system, kept in its range if a `null_space` is given."""
        operator, cycle = self.operator, self._cycle
        load = operator.condense(b, transposed)
        project = range_projector(operator.layout, null_space) if null_space else np.asarray

        def pair(r: Values) -> tuple[Values, Values]:
            z, product = cycle.pair(r, transposed)
            return z, project(product)

        def expand(reduced: Values) -> Values:
            whole = np.empty_like(b)
            operator.expand(load, reduced, whole, transposed)
            return whole

        name = "condensed" if operator.condensed else "whole"
        return System(project(load[operator.layout.owned_rows]), pair, expand, name)

    @property
    def _parts(self) -> list[Part]:
        return [part for part in (self._smoother, self._transfer, self._solver) if part is not None]

    @property
    def nbytes(self) -> int:
        """The memory held on this rank."""
        vectors = 2 * self.operator.A.diagonal.nbytes
        return self.operator.nbytes + sum(part.nbytes for part in self._parts) + vectors

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe the levels."""
        operator, owned = self.operator, self.operator.layout.owned_rows
        counts = [len(self._given.space.keys), operator.A.num_values, owned.stop - owned.start]
        blocks, values, reduced = self._given.comm.allreduce(np.array(counts))
        storage = "symmetric" if operator.A.symmetric else "nonsymmetric"
        cells = f"eliminated, leaving {reduced} unknowns" if operator.condensed else "kept"
        viewer.printfASCII(f"matrix: {blocks} blocks, {values} values in {storage} storage\n")
        viewer.printfASCII(f"cell blocks: {cells}\n")
        for part in self._parts:
            part.view(viewer)

    def _drop_smoother(self) -> None:
        if self._smoother is not None:
            self._smoother.destroy()
        self._smoother = self._pivots = None

    def _drop_solver(self) -> None:
        if self._solver is not None:
            self._solver.destroy()
        self._solver = self._solver_for = None

    def _drop_transfer(self) -> None:
        self._drop_solver()
        if self._transfer is not None:
            self._transfer.destroy()
        self._transfer = None

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._drop_smoother()
        self._drop_transfer()
        self.operator.destroy()
