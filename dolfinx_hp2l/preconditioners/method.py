"""What the PC asks of a method, and what it hands to it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

from mpi4py import MPI

from petsc4py import PETSc

from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.preconditioners.options import Settings
from dolfinx_hp2l.spaces.decomposition import Decomposition

# How hard `auto` tries. A solve that converges slowly raises it.
FAST, ROBUST, DIRECT = 0, 1, 2


@dataclass
class Context:
    """All that a method is made from, apart from the matrix.

    Attributes:
        comm: The communicator of the PC.
        space: The blocks of the space.
        settings: The options.
        name: The name of the method.
        hierarchy: The levels and parents of the owned vertex blocks, if the user gave meshes.
        null_space: That of the matrix, if it has one.
        effort: `FAST`, `ROBUST` or `DIRECT`.
        indefinite: Whether the matrix has proved to be indefinite.
        anisotropic: Whether it has proved to couple far more strongly in one direction.
        paired: Whether the Krylov method can take its products from the preconditioner.
        needs_patches: Whether sweeps over single blocks have proved slow or impossible.
    """

    comm: MPI.Intracomm
    space: Decomposition
    settings: Settings
    name: str
    hierarchy: Any = None
    null_space: PETSc.NullSpace | None = None
    effort: int = FAST
    indefinite: bool = False
    anisotropic: bool = False
    paired: bool = False
    needs_patches: bool = False


class Method(Protocol):
    """A preconditioner behind the life cycle of `TwoLevelPC`. All methods are collective."""

    @property
    def suits_cg(self) -> bool:
        """Whether it is a fixed Hermitian operator, and positive definite as far as is known."""

    @property
    def nbytes(self) -> int:
        """The memory held on this rank."""

    def update(self, matrix: PETSc.Mat) -> None:
        """Set up for a matrix, keeping what does not depend on its values."""

    def apply(self, b: Values, x: Values, transposed: bool) -> None:
        """Overwrite `x`. Both arrays are the owned parts of PETSc vectors."""

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe it to an ASCII viewer."""

    def destroy(self) -> None:
        """Free the PETSc objects."""


@contextmanager
def logged(name: str) -> Iterator[None]:
    """Count the body as an event of `-log_view`."""
    with PETSc.Log.Event(f"HP2L{name}"):
        yield
