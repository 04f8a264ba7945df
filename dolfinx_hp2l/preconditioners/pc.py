"""The PETSc preconditioner: one life cycle for all methods."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from dolfinx_hp2l.compat.petsc import close_solve, reuses_preconditioner
from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.operators.facts import element_source, is_sparse
from dolfinx_hp2l.preconditioners import strategy
from dolfinx_hp2l.preconditioners.coarse.space import TOP_DIMS
from dolfinx_hp2l.preconditioners.coarse_only import CoarseOnly, coarse_is_fine
from dolfinx_hp2l.preconditioners.hierarchical.method import (
    ITERATIONS,
    HierarchicalBasis,
    read_choices,
)
from dolfinx_hp2l.preconditioners.method import Context, Method, logged
from dolfinx_hp2l.preconditioners.options import Settings
from dolfinx_hp2l.preconditioners.smoothers.patches import CENTRES
from dolfinx_hp2l.preconditioners.two_level import TwoLevel
from dolfinx_hp2l.spaces.decomposition import Decomposition

METHODS: dict[str, Callable[[Context], Method]] = {
    "auto": TwoLevel,
    "bank": TwoLevel,
    "star": TwoLevel,
    **dict.fromkeys(ITERATIONS, HierarchicalBasis),
}
_SOLVING = "hp2l_solving"
_OPTIONS = ("method", "smoother", "memory_limit", "coarse_", "hb_")


class TwoLevelPC:
    """The Python context of the PETSc preconditioner.

    `attach` makes it and gives it a space. `pc.getPythonContext()` returns it. Its options are
    `-<prefix>pc_hp2l_*`; PETSc calls its methods.
    """

    def __init__(self) -> None:
        self._settings = Settings()
        self._space: Decomposition | None = None
        self._hierarchy: Any = None
        self._given_method: str | None = None
        self._context: Context | None = None
        self._method: Method | None = None
        self._made_by: Callable[[Context], Method] | None = None
        self._set_up_for: tuple[int, int] | None = None
        self._paired = False

    def _attach(
        self, prefix: str | None, space: Decomposition, method: str | None, hierarchy: Any
    ) -> None:
        if method is not None and method not in METHODS:
            raise ValueError(f"Unknown method {method!r}. Use one of: {', '.join(METHODS)}.")
        self._space, self._hierarchy, self._given_method = space, hierarchy, method
        self._read_options(prefix)

    def _read_options(self, prefix: str | None) -> str:
        """Check the options, and return the name of the method."""
        settings, before = self._settings, dict(self._settings.values)
        settings.read(prefix)
        try:
            settings.refuse_others(_OPTIONS)
            name = settings.choice("method", METHODS)
            settings.choice("smoother", CENTRES)
            settings.choice("coarse_space", TOP_DIMS)
            settings.choice("coarse_solver", ITERATIONS)
            settings.number("memory_limit", math.inf)
            read_choices(settings)
        except ValueError:
            settings.values = before
            raise
        if settings.values != before:
            self._release()
        return self._given_method or name

    def _release(self) -> None:
        if self._method is not None:
            self._method.destroy()
        self._method = self._context = self._set_up_for = None

    @property
    def memory(self) -> int:
        """The bytes held on all ranks, with an estimate for the coarse solver. Collective."""
        if self._method is None or self._context is None:
            return 0
        return int(self._context.comm.allreduce(self._method.nbytes))

    def setFromOptions(self, pc: PETSc.PC) -> None:
        """Read the options."""
        self._read_options(pc.getOptionsPrefix())

    def _check(self, pc: PETSc.PC, matrix: PETSc.Mat) -> Decomposition:
        if self._space is None:
            raise ValueError(
                "The preconditioner has no space: options alone cannot give it one. Call "
                "dolfinx_hp2l.attach(problem), or dolfinx_hp2l.attach(ksp, V), before solving."
            )
        if not is_sparse(matrix) and element_source(matrix) is None:
            raise TypeError(
                f"The preconditioner needs an assembled AIJ matrix, not one of type "
                f"{matrix.getType()}. Convert it with Mat.convert('aij'), give an AIJ matrix as "
                "the second operator, or, for a nest, attach to a block inside a fieldsplit."
            )
        if not matrix.isAssembled():
            raise ValueError("The matrix is not assembled. Call its assemble() before solving.")
        owned = len(self._space.nodes) * self._space.components
        if on_any_rank(pc.comm.tompi4py(), matrix.getLocalSize() != (owned, owned)):
            raise ValueError(
                f"The matrix does not come from the attached space: it is {matrix.getSize()[0]} x "
                f"{matrix.getSize()[1]}, and the space has {self._space.num_dofs} dofs, which must "
                "be on the same ranks. Attach the space on which the matrix was assembled."
            )
        return self._space

    def setUp(self, pc: PETSc.PC) -> None:
        """Set up for the present matrix. After the first time only the numeric work is redone."""
        operator, matrix = pc.getOperators()
        self._set_up_for = None
        space = self._check(pc, matrix)
        if self._context is None:
            name = self._read_options(pc.getOptionsPrefix())
            comm = pc.comm.tompi4py()
            self._context = Context(comm, space, self._settings, name, self._hierarchy)
        context = self._context
        reused = reuses_preconditioner(pc)
        context.paired = self._paired and operator == matrix and not reused
        with self._setting_up(pc, context):
            make = METHODS[context.name]
            if make is TwoLevel and coarse_is_fine(context, matrix):
                make = CoarseOnly
            if self._method is not None and make is not self._made_by:
                self._method.destroy()
                self._method = None
            if self._method is None:
                self._method, self._made_by = make(context), make
            self._method.update(matrix)
        self._set_up_for = (matrix.id, matrix.stateGet())

    @contextmanager
    def _setting_up(self, pc: PETSc.PC, context: Context) -> Iterator[None]:
        """Lend the context the null space, and leave nothing half made."""
        operator, matrix = pc.getOperators()
        context.null_space = matrix.getNullSpace() or operator.getNullSpace() or None
        try:
            with logged("SetUp"):
                yield
        except BaseException:
            self._release()
            raise
        finally:
            context.null_space = None

    def _ready(self, pc: PETSc.PC) -> Method:
        # PETSc does not set up again after a failure, or after new options.
        if self._set_up_for is None:
            self.setUp(pc)
        assert self._method is not None
        return self._method

    def takes_elements(self, pc: PETSc.PC) -> bool:
        """Whether the next set-up will happen, and can do without an assembled matrix."""
        name = self._read_options(pc.getOptionsPrefix())
        return METHODS[name] is TwoLevel and not reuses_preconditioner(pc)

    def _was_made_from(self, matrix: PETSc.Mat) -> bool:
        return self._set_up_for == (matrix.id, matrix.stateGet())

    def _patience(self, pc: PETSc.PC) -> int:
        """The iterations after which a solve that is not half done calls `_try_harder`, or 0."""
        context = self._context
        if context is None or not self._was_made_from(pc.getOperators()[1]):
            return 0
        if self._chose_blocks:
            return strategy.PATIENCE_WITH_BLOCKS[context.space.tdim]
        return 0 if strategy.next_effort(context) is None else strategy.PATIENCE[context.space.tdim]

    @property
    def _chose_blocks(self) -> bool:
        """Whether it sweeps over single blocks, and not because the user has asked for that."""
        blocks = isinstance(self._method, TwoLevel) and self._method.sweeps_blocks
        return blocks and self._settings.choice("smoother", CENTRES) == "auto"

    def _serve(self, ksp: PETSc.KSP) -> None:
        """Suit the next set-up to the Krylov method."""
        krylov = ksp.getPythonContext() if ksp.getType() == PETSc.KSP.Type.PYTHON else None
        self._paired = getattr(krylov, "takes_pairs", False)

    def _change_to_stars(self, pc: PETSc.PC) -> None:
        """From the values already loaded, which a reused or unassembled matrix must keep."""
        assert self._context is not None and isinstance(self._method, TwoLevel)
        with self._setting_up(pc, self._context):
            self._method.make_levels(pc.getOperators()[1])

    def _try_harder(self, pc: PETSc.PC, indefinite: bool) -> None:
        context = self._context
        assert context is not None
        if indefinite and not context.indefinite:
            context.indefinite = True
        elif self._chose_blocks:
            context.needs_patches = True
            self._change_to_stars(pc)
            return
        else:
            context.effort = strategy.next_effort(context) or context.effort
        self.setUp(pc)

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Suit the smoother to the Krylov method."""
        # An earlier solve that raised is still open, and PETSc would refuse all after the second.
        if pc.getAttr(_SOLVING):
            close_solve(pc, ksp)
        pc.setAttr(_SOLVING, True)
        self._serve(ksp)
        suits_blocks = self._paired and self._was_made_from(pc.getOperators()[0])
        if self._context is not None and self._chose_blocks and not suits_blocks:
            self._context.paired = False
            self._change_to_stars(pc)

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Note that a solve has ended."""
        pc.setAttr(_SOLVING, None)

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """`x = B b`."""
        with logged("Apply"):
            self._ready(pc).apply(b.array_r, x.array_w, False)

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """`x = B' b`."""
        with logged("Apply"):
            self._ready(pc).apply(b.array_r, x.array_w, True)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Describe the method, its sizes, its memory and its inner solvers."""
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        name = self._given_method or self._settings.choice("method", METHODS)
        viewer.printfASCII(f"hp2l two-level preconditioner, method: {name}\n")
        if self._method is None or self._context is None:
            viewer.printfASCII("not yet set up\n")
            return
        viewer.printfASCII(f"unknowns: {self._context.space.num_dofs}\n")
        viewer.printfASCII(f"memory: {self.memory / 1e6:.3g} MB\n")
        self._method.view(viewer)

    def reset(self, pc: PETSc.PC) -> None:
        """Free all that was made from the matrix."""
        self._release()

    def destroy(self, pc: PETSc.PC) -> None:
        """Free all that was made from the matrix."""
        self._release()
