"""Element matrices that an estimate needs twice: to assemble them, and to take norms."""

from collections.abc import Iterable, Mapping
from typing import cast

import numpy as np
from numpy.typing import NDArray

from dolfinx_hp2l.assembly.definiteness import is_semidefinite
from dolfinx_hp2l.assembly.form_kernels import FormKernels
from dolfinx_hp2l.assembly.hp_assembly import KernelsByDegree
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.spaces.hp_nodes import Batch

# What a rank keeps of one form. The matrices beyond this are made again when they are needed.
_KEPT_BYTES = 2**27


class ElementCache:
    """The element matrices of one form, by batch.

    Attributes:
        kernels: The form, by degree.
    """

    def __init__(self, kernels: Mapping[int, FormKernels], check: bool = False) -> None:
        """With `check`, each matrix is tested for `is_semidefinite` when it is first made."""
        self.kernels, self._semidefinite, self._room = kernels, check, _KEPT_BYTES
        self._matrices: dict[int, Values] = {}
        self._diagonals: dict[int, NDArray[np.float64]] = {}

    def matrices(self, batch: Batch) -> Values:
        """Those of one of the space's batches; not to be changed."""
        key = int(batch.cells[0])
        if key in self._matrices:
            return self._matrices[key]
        matrices = self.kernels[batch.degree].on_cells(batch.cells)
        if key not in self._diagonals:
            self._diagonals[key] = np.abs(np.diagonal(matrices, axis1=1, axis2=2))
            self._semidefinite = self._semidefinite and is_semidefinite(matrices)
        if matrices.nbytes <= self._room:
            self._matrices[key], self._room = matrices, self._room - matrices.nbytes
        return matrices

    def diagonals(self, batch: Batch) -> NDArray[np.float64]:
        """The sizes of their diagonal entries."""
        if batch.cells[0] not in self._diagonals:
            self.matrices(batch)
        return self._diagonals[batch.cells[0]]

    def is_semidefinite(self, batches: Iterable[Batch]) -> bool:
        """Whether all matrices of this rank are Hermitian and positive semidefinite."""
        for batch in batches:
            self.diagonals(batch)
        return self._semidefinite

    def for_assembly(self) -> KernelsByDegree:
        """Stand-ins for `kernels` that take their element matrices from here."""
        return {degree: cast(FormKernels, _Cached(self, degree)) for degree in self.kernels}


class _Cached:
    def __init__(self, cache: ElementCache, degree: int) -> None:
        self._cache, self._degree = cache, degree

    def on_cells(self, cells: NDArray[np.int32]) -> Values:
        return self._cache.matrices(Batch(self._degree, cells)).copy()

    def __getattr__(self, name: str) -> object:
        return getattr(self._cache.kernels[self._degree], name)
