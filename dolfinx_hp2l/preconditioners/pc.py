"""The PETSc preconditioner: its life cycle and its options."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_hp2l.compat.petsc import close_solve, reuses_preconditioner, unlock
from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.kernels.graph import Indices
from dolfinx_hp2l.meshes.hierarchy import Ancestry
from dolfinx_hp2l.operators.block_operator import element_source
from dolfinx_hp2l.operators.facts import is_sparse
from dolfinx_hp2l.preconditioners.driver import Driver
from dolfinx_hp2l.preconditioners.options import MethodName, Settings, options_under, parse_settings
from dolfinx_hp2l.preconditioners.parts import Given, logged
from dolfinx_hp2l.preconditioners.steering import Steering, Supervisor
from dolfinx_hp2l.spaces.decomposition import Decomposition

_SOLVING = "hp2l_solving"
_REPLACING = "hp2l_replacing"
# These apply a fixed linear operator, on which an outer method may rely.
_STATIONARY = ("preonly", "none", "richardson", "chebyshev")


class Attachment(NamedTuple):
    """What `attach` knows beyond the options.

    Attributes:
        space: The blocks of the space.
        method: If given, it wins over the option.
        hierarchy: The levels and parents of the owned vertex blocks, if the user gave meshes.
        supervisor: Looks after the solves of Krylov methods that do not steer.
        steered: Whether the Krylov method steers, as far as is known before a solve.
        factorised: Whether the PC was a factorisation, so that `preonly` must stay exact.
        inactive_set: During an active-set Newton step, gives the global rows of its matrix.
        must_be_exact: Whether one application must solve, as far as is known before a solve.
    """

    space: Decomposition
    method: str | None = None
    hierarchy: Ancestry | None = None
    supervisor: Supervisor | None = None
    steered: bool = False
    factorised: bool = False
    inactive_set: Callable[[], Indices | None] | None = None
    must_be_exact: bool = False


def install(pc: PETSc.PC, attachment: Attachment) -> "TwoLevelPC":
    """Make a PC the two-level method. If that is refused, the PC stays as it was."""
    if np.finfo(PETSc.ScalarType).bits != 64:
        raise NotImplementedError("The preconditioner needs a PETSc built in double precision.")
    if attachment.method not in (None, *MethodName):
        names = ", ".join(MethodName)
        raise ValueError(f"Unknown method {attachment.method!r}. Use one of: {names}.")
    context = TwoLevelPC(attachment)
    context.setFromOptions(pc)
    set_context(pc, context)
    return context


def set_context(pc: PETSc.PC, context: object) -> None:
    """Make a PC a Python one, which PETSc will set up anew."""
    pc.setAttr(_REPLACING, True)
    pc.setType(PETSc.PC.Type.NONE)
    pc.setAttr(_REPLACING, None)
    pc.setType(PETSc.PC.Type.PYTHON)
    pc.setPythonContext(context)


def warn_if_replaced(pc: PETSc.PC) -> None:
    """For the `destroy` of a context: warn if an option is taking its place."""
    # PETSc holds no reference to a PC that it frees, and petsc4py one or two for this call.
    if pc.getRefCount() <= 2 or pc.getAttr(_REPLACING):
        return
    prefix = pc.getOptionsPrefix() or ""
    other = PETSc.Options(prefix).getAll().get("pc_type")
    if other not in (None, PETSc.PC.Type.PYTHON):
        warnings.warn(
            f"The two-level preconditioner is being replaced, and the option {prefix}pc_type "
            f"is {other}. To keep it, call attach after setFromOptions, or drop that option.",
            RuntimeWarning,
            stacklevel=2,
        )


def context_of(pc: PETSc.PC) -> "TwoLevelPC | None":
    """The context of a PC, if it is the two-level method."""
    context = pc.getPythonContext() if pc.getType() == PETSc.PC.Type.PYTHON else None
    return context if isinstance(context, TwoLevelPC) else None


class TwoLevelPC:
    """The Python context of the PETSc preconditioner.

    `attach` makes it and gives it a space. `pc.getPythonContext()` returns it. Its options are
    `-<prefix>pc_hp2l_*`; PETSc calls its methods.
    """

    def __init__(self, attachment: Attachment | None = None) -> None:
        self._attachment = attachment
        # Options outlive their stay in PETSc's database.
        self._options: dict[str, str] = {}
        self._settings = Settings()
        self._comm = MPI.COMM_SELF
        self._driver: Driver | None = None
        self._set_up_for: tuple[int, int] | None = None
        self._load, self._transposed = PETSc.Vec(), False

    @property
    def was_factorisation(self) -> bool:
        """Whether it has taken the place of one, and so is exact under `preonly`."""
        return self._attachment is not None and self._attachment.factorised

    @property
    def memory(self) -> int:
        """The bytes held on all ranks, with an estimate for the coarse solver. Collective."""
        return 0 if self._driver is None else int(self._comm.allreduce(self._driver.nbytes))

    def setFromOptions(self, pc: PETSc.PC) -> None:
        """Read the options."""
        prefix = f"{pc.getOptionsPrefix() or ''}pc_hp2l_"
        options = self._options | options_under(prefix)
        settings = parse_settings(prefix, options)
        if self._attachment is not None and self._attachment.method is not None:
            settings = replace(settings, method=MethodName(self._attachment.method))
        if settings != self._settings:
            self._release()
        self._options, self._settings = options, settings

    def _release(self) -> None:
        if self._driver is not None:
            self._driver.destroy()
        self._driver = self._set_up_for = None

    def _checked_rows(self, attachment: Attachment, matrix: PETSc.Mat) -> Indices | None:
        """Refuse a matrix that does not suit the space. Return its rows there, if not all."""
        if not is_sparse(matrix) and element_source(matrix) is None:
            raise TypeError(
                f"The preconditioner needs an assembled AIJ matrix, not one of type "
                f"{matrix.getType()}. Convert it with Mat.convert('aij'), give an AIJ matrix as "
                "the second operator, or, for a nest, attach to a block inside a fieldsplit."
            )
        if not matrix.isAssembled():
            raise ValueError("The matrix is not assembled. Call its assemble() before solving.")
        space, comm = attachment.space, self._comm
        owned, rows = len(space.nodes) * space.components, None
        if matrix.getSize()[0] < space.num_dofs and attachment.inactive_set is not None:
            rows = attachment.inactive_set()
        size = owned if rows is None else len(rows)
        if on_any_rank(comm, matrix.getLocalSize() != (size, size)):
            raise ValueError(
                f"The matrix does not come from the attached space: it is {matrix.getSize()[0]} x "
                f"{matrix.getSize()[1]}, and the space has {space.num_dofs} dofs, which must be on "
                "the same ranks. Attach the space on which the matrix was assembled. For a Newton "
                "solver with bounds, call attach(snes, V)."
            )
        first = int(space.node_ranges[comm.rank]) * space.components
        return None if rows is None else (rows - first).astype(np.int32)

    def setUp(self, pc: PETSc.PC) -> None:
        """Set up for the present matrix. After the first time only the numeric work is redone."""
        attachment, (operator, matrix) = self._attachment, pc.getOperators()
        if attachment is None:
            raise ValueError(
                "The preconditioner has no space: options alone cannot give it one. Call "
                "dolfinx_hp2l.attach(problem), or dolfinx_hp2l.attach(ksp, V), before solving."
            )
        self._set_up_for, self._comm = None, pc.comm.tompi4py()
        rows = self._checked_rows(attachment, matrix)
        if self._driver is None or not self._driver.is_ready:
            self._release()
            self.setFromOptions(pc)
            given = Given(self._comm, attachment.space, self._settings, attachment.hierarchy)
            self._driver = Driver(given, attachment.steered, attachment.must_be_exact, rows)
        with self._guarded(), logged("SetUp"):
            self._driver.update(matrix, matrix.getNullSpace() or operator.getNullSpace())
        self._set_up_for = (matrix.id, matrix.stateGet())

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """Leave nothing half made."""
        try:
            yield
        except BaseException:
            self._release()
            raise

    def _ready(self, pc: PETSc.PC) -> Driver:
        # PETSc does not set up again after a failure, or after new options.
        if self._set_up_for is None or self._driver is None or not self._driver.is_ready:
            self.setUp(pc)
        assert self._driver is not None
        return self._driver

    def takes_elements(self, pc: PETSc.PC) -> bool:
        """Whether the next set-up will happen, and can do without an assembled matrix."""
        self.setFromOptions(pc)
        hierarchical = self._settings.method.startswith(MethodName.HIERARCHICAL)
        return not hierarchical and not reuses_preconditioner(pc)

    def suits_cg(self, pc: PETSc.PC) -> bool:
        """Whether it is a fixed Hermitian operator, and positive definite as far as is known."""
        return self._ready(pc).suits_cg

    def steering(self, pc: PETSc.PC, matrix: PETSc.Mat) -> Steering | None:
        """The means to steer a solve with `matrix`, if it has been set up for this very one."""
        driver = self._ready(pc)
        return driver if self._set_up_for == (matrix.id, matrix.stateGet()) else None

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Suit the recipe to the Krylov method."""
        # An earlier solve that raised is still open, and PETSc would refuse all after the second.
        if pc.getAttr(_SOLVING):
            pc.setAttr(_SOLVING, None)
            close_solve(pc, ksp)
        pc.setAttr(_SOLVING, True)
        self._load, self._transposed = b, False
        with self._unlocking():
            # After new values PETSc would leave this to the first application.
            pc.setUp()
            self._prepare(self._ready(pc), pc, ksp, b)

    def _prepare(self, driver: Driver, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec) -> None:
        assert self._attachment is not None
        supervisor, kind = self._attachment.supervisor, ksp.getType()
        own_matrix = self.steering(pc, ksp.getOperators()[0]) is not None
        steered = supervisor is not None and supervisor.steers(ksp) and own_matrix
        stationary = kind in _STATIONARY or ksp.getNormType() == PETSc.KSP.NormType.NONE
        exact = self._attachment.factorised and kind in _STATIONARY[:2]
        if not (own_matrix or exact) and reuses_preconditioner(pc):
            return  # Another recipe would be another preconditioner than the one to be reused.
        unproven = driver.start_solve(steered, exact, own_matrix and not stationary)
        if unproven and own_matrix and not steered and supervisor and driver.has_choices:
            with logged("SetUp"):
                supervisor.try_out(ksp, b)

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Note that a solve has ended."""
        supervisor = self._attachment.supervisor if self._attachment else None
        ended = pc.getAttr(_SOLVING) and self._driver is not None
        if ended and supervisor is not None and not supervisor.steers(ksp):
            with self._unlocking():
                supervisor.complete(ksp, b, x, self._transposed and ksp.getType() != "bicg")
        pc.setAttr(_SOLVING, None)
        self._load = PETSc.Vec()

    @contextmanager
    def _unlocking(self, *vectors: PETSc.Vec) -> Iterator[None]:
        """PETSc leaves right-hand sides locked when an error or Ctrl-C passes through it."""
        try:
            yield
        except BaseException:
            for vector in filter(None, (*vectors, self._load)):
                unlock(vector)
            self._load = PETSc.Vec()
            raise

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """`x = B b`."""
        self._transposed = False
        with self._unlocking(b), logged("Apply"):
            self._ready(pc).apply(b.array_r, x.array_w, False)

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """`x = B' b`."""
        self._transposed = True
        with self._unlocking(b), logged("Apply"):
            self._ready(pc).apply(b.array_r, x.array_w, True)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Describe the method, its sizes, its memory and its inner solvers."""
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        viewer.printfASCII(f"hp2l two-level preconditioner, method: {self._settings.method}\n")
        if self._driver is None or self._attachment is None or not self._driver.is_ready:
            viewer.printfASCII("not yet set up\n")
            return
        viewer.printfASCII(f"unknowns: {self._attachment.space.num_dofs}\n")
        viewer.printfASCII(f"memory: {self.memory / 1e6:.3g} MB\n")
        self._driver.view(viewer)

    def reset(self, pc: PETSc.PC) -> None:
        """Free all that was made from the matrix."""
        self._release()

    def destroy(self, pc: PETSc.PC) -> None:
        """Free all that was made from the matrix. Warn if an option is taking its place."""
        self._release()
        warn_if_replaced(pc)
