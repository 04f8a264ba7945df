"""PETSc's objects as functions of arrays, and their lifetime. All is collective."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Protocol, Self, TypeVar

from petsc4py import PETSc

from dolfinx_hp2l.kernels.matrix import Values

Action = Callable[[Values], Values]


class Destroyable(Protocol):
    """A PETSc object, or something that holds some."""

    def destroy(self) -> object:
        """Free them."""


Made = TypeVar("Made", bound=Destroyable)


class Owner(ExitStack):
    """Destroys what it is given, at the same moment on all ranks."""

    def own(self, made: Made) -> Made:
        """Take an object, and return it."""
        self.callback(made.destroy)
        return made

    def destroy(self) -> None:
        """Destroy the objects, the last first."""
        self.close()

    def __enter__(self) -> Self:
        return self


def through(
    matrix: PETSc.Mat, method: Callable[[PETSc.Vec, PETSc.Vec], object], transposed: bool = False
) -> Action:
    """A method that maps vectors as the matrix or its transpose does, as a function."""

    def action(x: Values) -> Values:
        with Owner() as owner:
            source, target = map(owner.own, matrix.createVecs()[:: -1 if transposed else 1])
            assign(source, x)
            method(source, target)
            return target.array_r.copy()

    return action


def product(matrix: PETSc.Mat, transposed: bool = False) -> Action:
    """The product with a matrix."""
    return through(matrix, matrix.multTranspose if transposed else matrix.mult, transposed)


def assign(vector: PETSc.Vec, values: Values) -> None:
    """Set the owned entries. A nest takes them only when its array is given back."""
    with vector.getBuffer() as array:
        array[:] = values
