"""What the parts of a preconditioner offer one another, and how they report a setback.

Parts are built from a recipe and decide nothing. All their methods are collective.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from dolfinx_hp2l.kernels.graph import Indices
from dolfinx_hp2l.kernels.matrix import Values


class Setback(Exception):
    """Raised on every rank by a part that cannot be set up as its recipe says."""


class NotDefinite(Setback):
    """A negative pivot has shown that the matrix is not positive definite."""


class Anisotropic(Setback):
    """The matrix couples far more strongly in one direction than the recipe assumes."""


class Singular(Setback):
    """The matrix has a null vector that is not in the null space given with it."""


class PartFailed(Setback):
    """A part has failed, which says nothing about the matrix.

    Attributes:
        part: Its name in the recipe.
        kind: What to raise if no other part can take its place.
    """

    def __init__(self, part: str, message: str, kind: type[Exception] = ValueError) -> None:
        super().__init__(message)
        self.part, self.kind = part, kind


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
    firsts = np.arange(*matrix.getOwnershipRange(), matrix.getBlockSize(), dtype=np.int32)
    return Blocks(np.ones_like(firsts), firsts, np.full_like(firsts, matrix.getBlockSize()))


class Level(NamedTuple):
    """A matrix for a coarse solver.

    Attributes:
        matrix: The matrix.
        magnitudes: For each owned row, the scale of its rounding errors.
        symmetric: Whether it equals its transpose.
        blocks: Gives its blocks.
        near_null_space: Gives the values (rows) of the vectors (columns) of least energy.
    """

    matrix: PETSc.Mat
    magnitudes: NDArray[np.float64]
    symmetric: bool
    blocks: Callable[[], Blocks]
    near_null_space: Callable[[], Values]
