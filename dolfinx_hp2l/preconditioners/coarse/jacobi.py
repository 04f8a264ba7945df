"""Diagonal scaling, which is all that a mass matrix of low degree needs."""

import numpy as np
from petsc4py import PETSc

from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.kernels.pivots import ZERO_PIVOT
from dolfinx_hp2l.preconditioners.parts import Level


class Jacobi:
    """A `CoarseSolver`."""

    is_fixed = True

    def update(self, level: Level) -> None:
        """A zero on the diagonal takes the magnitude of its row."""
        diagonal = level.matrix.getDiagonal()
        regular = np.abs(diagonal.array_r) > ZERO_PIVOT * level.magnitudes
        self._reciprocals = 1 / np.where(regular, diagonal.array_r, level.magnitudes)
        diagonal.destroy()

    def solve(self, b: Values, transposed: bool) -> Values:
        """The scaled load."""
        return b * self._reciprocals

    @property
    def nbytes(self) -> int:
        """The memory held on this rank."""
        return self._reciprocals.nbytes

    def view(self, viewer: PETSc.Viewer) -> None:
        """Name it."""
        viewer.printfASCII("coarse solver: jacobi\n")

    def destroy(self) -> None:
        """It has no PETSc objects."""
