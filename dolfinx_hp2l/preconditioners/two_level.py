"""The two-level methods: a forward sweep, a coarse correction, and a backward sweep."""

import numpy as np
from petsc4py import PETSc

from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.operators.block_operator import BlockOperator
from dolfinx_hp2l.operators.facts import MatrixFacts
from dolfinx_hp2l.preconditioners import strategy
from dolfinx_hp2l.preconditioners.coarse.null_spaces import attach_slow_modes, rows_to_pin
from dolfinx_hp2l.preconditioners.coarse.solver import CoarseSolver
from dolfinx_hp2l.preconditioners.coarse.space import ALL_DOFS, TOP_DIMS, CoarseSpace
from dolfinx_hp2l.preconditioners.hierarchical.method import ITERATIONS, HierarchicalCoarseSolver
from dolfinx_hp2l.preconditioners.method import Context, logged
from dolfinx_hp2l.preconditioners.smoothers.blocks import BlockSweeps
from dolfinx_hp2l.preconditioners.smoothers.patches import Smoother


class TwoLevel:
    """The `Method` behind `bank`, `star` and `auto`.

    Attributes:
        operator: The matrix in blocks.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        with logged("Layout"):
            self.operator = BlockOperator(context.comm, context.space, context.name != "bank")
        solver = context.settings.choice("coarse_solver", ITERATIONS)
        self._solver = (
            CoarseSolver(context, fixed_pattern=True)
            if solver == "auto"
            else HierarchicalCoarseSolver(context, solver)
        )
        self._smoother: Smoother | BlockSweeps | None = None
        self._coarse: CoarseSpace | None = None
        self._made_for: tuple[object, ...] = ()
        self._smoothers: list[str] = []
        self._definite = False

    def update(self, matrix: PETSc.Mat) -> None:
        """Do the numeric work, and redo the rest only where the matrix has changed its kind."""
        with logged("Condense"):
            self.operator.load(matrix)
        self.make_levels(matrix)

    def make_levels(self, matrix: PETSc.Mat) -> None:
        """The part of `update` that follows the loading. It reads no value of `matrix`."""
        context, operator = self._context, self.operator
        while True:
            self._start_afresh_if_changed()
            positive = self._update_smoother()
            if self.sweeps_blocks and not positive:
                context.needs_patches = True
                continue
            self._definite = operator.facts.hermitian and positive and not context.indefinite
            if not self._update_coarse(matrix):
                continue
            if not self._solver.indefinite:
                return
            context.indefinite = True

    def _start_afresh_if_changed(self) -> None:
        context, operator = self._context, self.operator
        blocks = strategy.takes_block_sweeps(context, operator)
        with logged("Condense"):
            operator.share(copies=not blocks)
        made_for = (operator.layout, operator.A.symmetric, context.effort, blocks)
        if made_for != self._made_for:
            self._drop_coarse_level()
            self._drop_smoother()
            self._smoothers = ["blocks"] if blocks else strategy.smoother_names(context)
            self._smoother = BlockSweeps(operator) if blocks else None
            self._made_for = made_for
            self._x, self._t = operator.A.vector(), operator.A.vector()

    @property
    def sweeps_blocks(self) -> bool:
        """Whether the smoother is `BlockSweeps`, so that `cycle_and_multiply` is on offer."""
        return isinstance(self._smoother, BlockSweeps)

    def _drop_smoother(self) -> None:
        if self._smoother is not None:
            self._smoother.destroy()
        self._smoother = None

    def _drop_coarse_level(self) -> None:
        self._solver.destroy()
        if self._coarse is not None:
            self._coarse.destroy()
        self._coarse = None

    def _update_smoother(self) -> bool:
        """Return whether all pivots were positive."""
        with logged("Factor"):
            if isinstance(self._smoother, BlockSweeps):
                return self._smoother.update()
            while True:
                if self._smoother is None:
                    arguments = (self._context, self.operator, self._smoothers)
                    self._smoother = strategy.affordable_smoother(*arguments)
                findings = self._smoother.update()
                if not findings.resonant or len(self._smoothers) == 1:
                    return findings.positive and self.operator.positive
                self._context.indefinite = True
                self._drop_smoother()
                del self._smoothers[0]

    def _update_galerkin(self, top_dim: int) -> CoarseSpace:
        pinned = rows_to_pin(self.operator, self._context.null_space)
        with logged("Galerkin"):
            coarse = self._coarse
            stale = coarse is None or not coarse.fits(top_dim, pinned)
            if on_any_rank(self._context.comm, stale) or coarse is None:
                self._drop_coarse_level()
                coarse = self._coarse = CoarseSpace(
                    self.operator, top_dim, pinned, self.sweeps_blocks
                )
            coarse.update()
        return coarse

    def _update_coarse(self, matrix: PETSc.Mat) -> bool:
        """Return False, with the work undone, if the coarse level calls for another smoother."""
        context, operator, facts = self._context, self.operator, self.operator.facts
        first_time = self._coarse is None
        coarse = self._update_galerkin(strategy.coarse_top_dim(context, facts, self._definite))
        if first_time and coarse.top_dim == 0 and strategy.is_anisotropic(context, coarse):
            context.anisotropic = True
            if self.sweeps_blocks != strategy.takes_block_sweeps(context, operator):
                return False
            if top_dim := strategy.coarse_top_dim(context, facts, self._definite):
                coarse = self._update_galerkin(top_dim)
        top_dim, coarse_matrix = coarse.top_dim, coarse.matrix
        assert coarse_matrix is not None
        size = coarse_matrix.getSize()[0]
        multigrid = top_dim == 0 and strategy.wants_multigrid(
            context, facts, self._definite, size, self.sweeps_blocks
        )
        multigrid &= context.name == "auto"
        if multigrid or "pc_type" in context.settings.under("coarse_"):
            attach_slow_modes(operator.layout, coarse, matrix)
        if isinstance(self._solver, HierarchicalCoarseSolver):
            self._solver.keys = operator.layout.keys[coarse.blocks]
        magnitudes = coarse.magnitudes
        self._solver.update(coarse_matrix, magnitudes, facts.symmetric, self._definite, multigrid)
        return True

    @property
    def facts(self) -> MatrixFacts:
        """What is known of the matrix."""
        return self.operator.facts._replace(places=self.operator.layout.places)

    @property
    def suits_cg(self) -> bool:
        """Whether CG may use it."""
        return self._definite and self._solver.is_fixed

    def _smooth(self, backward: bool, transposed: bool) -> None:
        assert isinstance(self._smoother, Smoother) and self._coarse is not None
        # Around a direct solve, sweeps could only amplify its rounding errors.
        if self._coarse.top_dim != ALL_DOFS:
            with logged("Smooth"):
                self._smoother.sweep(self._x, self._t, backward, transposed)

    def cycle(self, b: Values, transposed: bool) -> Values:
        """Precondition the reduced system, on its owned rows. The result lasts until next call."""
        if self.sweeps_blocks:
            return self.cycle_and_multiply(b, multiply=False)[0]
        assert self._coarse is not None
        layout, x, t = self.operator.layout, self._x, self._t
        owned = layout.owned_rows
        x[owned.start :], t[owned] = 0, b
        layout.halo.update_ghosts(t)
        self._smooth(False, transposed)
        self._coarse.residual(x, t, self._solver.rhs, transposed)
        self._coarse.correct(self._solver.solve(transposed), x, t, transposed)
        self._smooth(True, transposed)
        return x[owned]

    def cycle_and_multiply(self, b: Values, multiply: bool = True) -> tuple[Values, Values]:
        """The result of `cycle`, and the reduced matrix times that."""
        assert isinstance(self._smoother, BlockSweeps) and self._coarse is not None
        owned, x, t = self.operator.layout.owned_rows, self._x, self._t
        t[owned] = b
        with logged("Smooth"):
            self._smoother.forward(t, x)
        self._coarse.restrict_outer(x, self._solver.rhs)
        self._coarse.prolong_outer(self._solver.solve(False), t)
        with logged("Smooth"):
            self._smoother.backward(t, x, multiply)
        return x[owned], t[owned]

    def apply(self, b: Values, x: Values, transposed: bool) -> None:
        """Eliminate, cycle, and substitute back."""
        operator = self.operator
        load = operator.condense(b, transposed)
        reduced = self.cycle(load[operator.layout.owned_rows], transposed)
        operator.expand(load, reduced, x, transposed)

    @property
    def nbytes(self) -> int:
        """The memory held on this rank."""
        assert self._smoother is not None and self._coarse is not None
        parts = (self.operator, self._smoother, self._coarse, self._solver)
        return sum(part.nbytes for part in parts) + 2 * self._x.nbytes

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe the levels."""
        assert self._smoother is not None and self._coarse is not None
        operator, owned = self.operator, self.operator.layout.owned_rows
        counts = [len(self._context.space.keys), operator.A.num_values, owned.stop - owned.start]
        counts += [self._smoother.num_patches, len(self._coarse.used)]
        blocks, values, reduced, patches, coarse = self._context.comm.allreduce(np.array(counts))
        space = {dim: name for name, dim in TOP_DIMS.items()}.get(self._coarse.top_dim, "all")
        storage = "symmetric" if operator.A.symmetric else "nonsymmetric"
        cells = f"eliminated, leaving {reduced} unknowns" if operator.condensed else "kept"
        viewer.printfASCII(f"matrix: {blocks} blocks, {values} values in {storage} storage\n")
        viewer.printfASCII(f"cell blocks: {cells}\n")
        viewer.printfASCII(f"smoother: {self._smoothers[0]}, {patches} patches\n")
        viewer.printfASCII(f"coarse space: {space}, {coarse} unknowns\n")
        self._solver.view(viewer)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._drop_smoother()
        self._drop_coarse_level()
        self.operator.destroy()
