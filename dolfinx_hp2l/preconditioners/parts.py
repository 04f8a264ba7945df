"""What the parts of a preconditioner offer one another, and how they report a setback.

Parts are built from a recipe and decide nothing. All their methods are collective.
"""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from dolfinx_hp2l.kernels.graph import Indices
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.kernels.patches import Pivots
from dolfinx_hp2l.kernels.sparse import Sparse
from dolfinx_hp2l.meshes.hierarchy import Ancestry
from dolfinx_hp2l.operators.facts import MatrixFacts
from dolfinx_hp2l.preconditioners.options import Settings
from dolfinx_hp2l.preconditioners.recipe import Recipe
from dolfinx_hp2l.preconditioners.steering import System
from dolfinx_hp2l.spaces.decomposition import Decomposition


class Setback(Exception):
    """Raised on every rank by a part that cannot be set up as its recipe says."""


class NotDefinite(Setback):
    """A negative pivot has shown that the matrix is not positive definite."""


class Singular(Setback):
    """The coarse level has a null vector that is not in the null space given with the matrix."""


class PartFailed(Setback):
    """A part has failed, which says nothing about the matrix.

    Attributes:
        kind: What to raise if no other part can take its place.
    """

    def __init__(self, message: str, kind: type[Exception] = ValueError) -> None:
        super().__init__(message)
        self.kind = kind


class SmootherFailed(PartFailed):
    """The smoother is too large, or one of its patches resonates."""


class CoarseSolverFailed(PartFailed):
    """The coarse solver is too large, inaccurate, or has reported a failure."""


class Given(NamedTuple):
    """All that a method is made from, apart from the matrix.

    Attributes:
        comm: The communicator of the PC.
        space: The blocks of the space.
        settings: The options.
        hierarchy: The levels and parents of the owned vertex blocks, if the user gave meshes.
    """

    comm: MPI.Intracomm
    space: Decomposition
    settings: Settings
    hierarchy: Ancestry | None = None


class NullSpaces(NamedTuple):
    """The null space of a matrix and its near null space. Either is false if there is none."""

    exact: PETSc.NullSpace
    near: PETSc.NullSpace


class Blocks(NamedTuple):
    """The owned rows of a matrix, as consecutive blocks on mesh entities.

    Attributes:
        counts: The number of vertices of each block's entity.
        vertices: The first global row of each of those, block after block.
        sizes: The number of rows of each block.
    """

    counts: Indices
    vertices: Indices
    sizes: Indices


def vertex_blocks(matrix: PETSc.Mat) -> Blocks:
    """The blocks of a matrix that has all its rows on vertices."""
    first, end = matrix.getOwnershipRange()
    firsts = np.arange(first, end, matrix.getBlockSize(), dtype=np.int32)
    return Blocks(np.ones_like(firsts), firsts, np.full_like(firsts, matrix.getBlockSize()))


class Summands(NamedTuple):
    """A symmetric matrix as the sum, over the ranks, of some parts and their transposes.

    Attributes:
        comm: The ranks.
        parts: This rank's, in its own numbering.
        indices: The global number of each of their rows. The owned ones come first.
        components: The number of rows of a node.
    """

    comm: MPI.Comm
    parts: list[Sparse]
    indices: NDArray[np.integer]
    components: int


class Level(NamedTuple):
    """A matrix for a coarse solver.

    Attributes:
        assemble: Gives the matrix, which is made once at most. Collective.
        magnitudes: For each owned row, the scale of its rounding errors.
        symmetric: Whether it equals its transpose.
        blocks: Gives its blocks.
        near_null_space: Gives the values (rows) of the vectors (columns) of least energy.
        summands: The matrix in a form that costs less than its assembly, if there is one.
    """

    assemble: Callable[[], PETSc.Mat]
    magnitudes: NDArray[np.float64]
    symmetric: bool
    blocks: Callable[[], Blocks]
    near_null_space: Callable[[], Values]
    summands: Summands | None = None

    @property
    def matrix(self) -> PETSc.Mat:
        """The assembled matrix. The first use is collective."""
        return self.assemble()


class Part(Protocol):
    """Anything that a recipe names."""

    @property
    def nbytes(self) -> int:
        """The memory held on this rank."""

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe it to an ASCII viewer."""

    def destroy(self) -> None:
        """Free the PETSc objects."""


class Smoother(Part, Protocol):
    """Local solves on an operator."""

    def update(self) -> Pivots:
        """Follow the operator's values."""


class Transfer(Part, Protocol):
    """The way between an operator and a coarse level."""

    def fits(self, pinned: Indices) -> bool:
        """Whether this rank's part still suits the operator, with these rows pinned."""

    def level(self, near_null_space: PETSc.NullSpace) -> Level:
        """The coarse level for the operator's present values."""


class CoarseSolver(Part, Protocol):
    """An exact or approximate inverse of a level's matrix."""

    @property
    def is_fixed(self) -> bool:
        """Whether it is the same linear operator at every call."""

    def update(self, level: Level) -> None:
        """Set up, keeping what does not depend on the values."""

    def solve(self, b: Values, transposed: bool) -> Values:
        """The solution on the owned rows, valid until the next call."""


class Loaded(NamedTuple):
    """A matrix as a method has taken it.

    Attributes:
        facts: By row of the matrix.
        entries: The number of those on and above the diagonal of the skeleton, on this rank.
        condensed: Whether cell blocks are eliminated.
        positive: Whether all their pivots were positive.
    """

    facts: MatrixFacts
    entries: int
    condensed: bool = True
    positive: bool = True


class Method(Part, Protocol):
    """A whole preconditioner."""

    @property
    def is_fixed(self) -> bool:
        """Whether it is the same linear operator at every call."""

    def load(self, matrix: PETSc.Mat) -> Loaded:
        """Take new values."""

    def build(self, recipe: Recipe, null_spaces: NullSpaces, keep_coarse: bool) -> None:
        """Set up for the loaded values. With `keep_coarse` a coarse solver that stands may stay."""

    def apply(self, b: Values, x: Values, transposed: bool) -> None:
        """Overwrite `x`. Both arrays are the owned parts of PETSc vectors."""

    def reduced(self, b: Values, transposed: bool, null_space: PETSc.NullSpace) -> System | None:
        """A smaller system for the load `b`, if it has one."""


@functools.cache
def logged(name: str) -> AbstractContextManager[object]:
    """Counts the body of a `with` as an event of `-log_view`."""
    return PETSc.Log.Event(f"HP2L{name}")


def view_nested(viewer: PETSc.Viewer, title: str, view: Callable[[PETSc.Viewer], None]) -> None:
    """Print a title, and a description indented below it."""
    viewer.printfASCII(f"{title}\n")
    viewer.pushASCIITab()
    view(viewer)
    viewer.popASCIITab()
