"""The PETSc preconditioner for several fields."""

from collections.abc import Sequence
from typing import Protocol

from petsc4py import PETSc

from dolfinx_hp2l.compat.petsc import close_solve
from dolfinx_hp2l.operators.actions import assign
from dolfinx_hp2l.preconditioners.fields.choices import Choices
from dolfinx_hp2l.preconditioners.fields.field import Field
from dolfinx_hp2l.preconditioners.fields.system import FieldSystem
from dolfinx_hp2l.preconditioners.options import MethodName, options_under, parse_settings
from dolfinx_hp2l.preconditioners.parts import logged
from dolfinx_hp2l.preconditioners.pc import warn_if_replaced

_OPTIONS = ("pc_hp2l_", "pc_fieldsplit_", "fieldsplit_")
_SOLVING = "hp2l_solving"


class Supervisor(Protocol):
    """Looks after a solve by a user's Krylov method."""

    def complete(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        """Go on with a solve that has stopped too early."""


class FieldsPC:
    """The Python context of the preconditioner that `attach` gives a problem with several fields.

    PETSc calls its methods.
    """

    def __init__(self, fields: Sequence[Field], choices: Choices, supervisor: Supervisor) -> None:
        self._fields, self._choices, self._supervisor = fields, choices, supervisor
        self._systems: dict[bool, FieldSystem] = {}
        self._up_to_date: set[bool] = set()
        self._transposed = False

    def setFromOptions(self, pc: PETSc.PC) -> None:
        """Read the options."""
        prefix, method = pc.getOptionsPrefix() or "", self._choices.method
        if method not in (None, *MethodName):
            raise ValueError(f"Unknown method {method!r}. Use one of: {', '.join(MethodName)}.")
        found = {
            start + k: v for start in _OPTIONS for k, v in options_under(prefix + start).items()
        }
        if PETSc.Options(prefix).getAll().get("pc_type") == PETSc.PC.Type.FIELDSPLIT:
            # The others describe the preconditioner that this one replaces.
            found = {name: value for name, value in found.items() if _OPTIONS[0] in name}
        parse_settings(prefix + _OPTIONS[0], options_under(prefix + _OPTIONS[0]))
        self._choose(self._choices._replace(options={**self._choices.options, **found}))

    def _choose(self, choices: Choices) -> None:
        if choices != self._choices:
            self._choices = choices
            self._release()

    def _release(self) -> None:
        for system in self._systems.values():
            system.destroy()
        self._systems.clear()
        self._up_to_date.clear()

    def system(self, pc: PETSc.PC, transposed: bool = False) -> FieldSystem:
        """The solver for the matrix of the last set-up, or for its transpose."""
        if transposed not in self._systems:
            self._systems[transposed] = FieldSystem(self._fields, self._choices, transposed)
        if transposed not in self._up_to_date:
            with logged("SetUp"):
                self._systems[transposed].update(*pc.getOperators())
            self._up_to_date.add(transposed)
        return self._systems[transposed]

    @property
    def memory(self) -> int:
        """The bytes held on all ranks, with an estimate for the coarse solvers. Collective."""
        return int(self._fields[0].comm.allreduce(sum(s.nbytes for s in self._systems.values())))

    def setUp(self, pc: PETSc.PC) -> None:
        """Note that the matrix is new. The work waits until the kind of solve is known."""
        self._up_to_date.clear()

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Suit the preconditioner to the Krylov method."""
        # An earlier solve that raised is still open, and PETSc would refuse all after the second.
        if pc.getAttr(_SOLVING):
            pc.setAttr(_SOLVING, None)
            close_solve(pc, ksp)
        pc.setAttr(_SOLVING, True)
        kind = ksp.getType().removeprefix("pipe")
        self._choose(self._choices._replace(symmetric=kind in ("cg", "cr", "minres", "symmlq")))

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Have the answer checked field by field."""
        if pc.getAttr(_SOLVING):
            self._supervisor.complete(ksp, b, x, self._transposed and ksp.getType() != "bicg")
        pc.setAttr(_SOLVING, None)

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec, transposed: bool = False) -> None:
        """`x = B b`."""
        self._transposed = transposed
        assign(x, self.system(pc, transposed).apply(b.array_r))

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """The same for the transposed matrix."""
        self.apply(pc, b, x, transposed=True)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Describe the fields and their solvers."""
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        viewer.printfASCII(f"hp2l preconditioner for {len(self._fields)} field(s)\n")
        if not self._up_to_date:
            viewer.printfASCII("not yet set up\n")
            return
        self._systems[min(self._up_to_date)].view(viewer)

    def reset(self, pc: PETSc.PC) -> None:
        """Free all that was made from the matrix."""
        self._release()

    def destroy(self, pc: PETSc.PC) -> None:
        """Free all that was made from the matrix. Warn if an option is taking its place."""
        self._release()
        warn_if_replaced(pc)
