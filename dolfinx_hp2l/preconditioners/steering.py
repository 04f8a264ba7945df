"""What a Krylov method and the preconditioner know of each other. All methods are collective."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from petsc4py import PETSc

from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.operators.facts import MatrixFacts
from dolfinx_hp2l.preconditioners.recipe import Progress, Recipe

Pair = Callable[[Values], tuple[Values, Values]]


class System(NamedTuple):
    """A linear system A y = b for a correction, with a preconditioner B.

    Attributes:
        load: b.
        pair: Gives B r and A B r, which last until its next call.
        expand: Makes the correction from y.
        name: How `-ksp_view` calls it.
    """

    load: Values
    pair: Pair
    expand: Callable[[Values], Values]
    name: str = "whole"


class Steering(Protocol):
    """A preconditioner that can change its recipe while a solve with its own matrix goes on."""

    @property
    def facts(self) -> MatrixFacts:
        """Those of the matrix."""

    @property
    def recipe(self) -> Recipe:
        """The one that stands."""

    @property
    def solves(self) -> int:
        """The number that have been finished with these very values."""

    @property
    def suits_cg(self) -> bool:
        """Whether it is a fixed Hermitian operator, and positive definite as far as is known."""

    def apply(self, b: Values, x: Values, transposed: bool) -> None:
        """Overwrite `x` with the preconditioned `b`."""

    def reduced(self, b: Values, transposed: bool, null_space: PETSc.NullSpace) -> System | None:
        """A smaller system for the load `b`, if it has one."""

    def is_slow(self, progress: Progress) -> bool:
        """Whether another recipe would now finish sooner."""

    def change(self, progress: Progress, indefinite: bool) -> bool:
        """Give up the recipe, or only take the matrix for `indefinite`; whether anything is new."""

    def finish(self, steps: int, digits: float, trial: bool = False) -> None:
        """Note that a solve or a trial has ended, whose last `steps` gained `digits`."""


class Supervisor(Protocol):
    """Looks after a solve by a Krylov method that does not steer."""

    def steers(self, ksp: PETSc.KSP) -> bool:
        """Whether this KSP's method does steer, and needs no looking after."""

    def try_out(self, ksp: PETSc.KSP, b: PETSc.Vec) -> None:
        """Iterate until the recipe has proved good, before the solve starts."""

    def complete(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        """Go on with a solve that has stopped too early."""
