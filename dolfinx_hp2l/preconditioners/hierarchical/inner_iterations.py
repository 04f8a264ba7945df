"""Stationary iterations for the diagonal block of one level of a hierarchical basis."""

from copy import copy
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse import csr_array

from dolfinx_hp2l.kernels.graph import starts_from
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.operators.block_operator import BlockOperator
from dolfinx_hp2l.operators.conversion import aij_matrix
from dolfinx_hp2l.operators.facts import random_vector
from dolfinx_hp2l.preconditioners.recipe import SmootherKind
from dolfinx_hp2l.preconditioners.smoothers.patches import PatchSweeps
from dolfinx_hp2l.spaces.decomposition import Decomposition
from dolfinx_hp2l.spaces.hierarchical import ReferenceEntity

_ARNOLDI_STEPS = 20
# Arnoldi's largest eigenvalue is too small, and Jacobi diverges if that error goes uncorrected.
_SAFETY = 1.05


class InnerIteration(Protocol):
    """A linear iteration on owned values. All methods are collective.

    Attributes:
        positive: Whether all that it factorised was positive definite.
    """

    positive: bool

    @property
    def nbytes(self) -> int:
        """The memory held on this rank."""

    def start(self, b: Values, x: Values, transposed: bool) -> None:
        """Iterate from zero for the load `b`, and put the result into `x`."""

    def resume(self, change: Values, x: Values, transposed: bool) -> None:
        """Add `change` to the load, and iterate on from `x`, which holds the last result."""

    def destroy(self) -> None:
        """Free the PETSc objects."""


def _bare_blocks(matrix: PETSc.Mat, sizes: NDArray[np.intp]) -> Decomposition:
    """Consecutive blocks of these sizes, on no mesh: the matrix says how they are coupled."""
    comm, offsets = matrix.comm.tompi4py(), starts_from(sizes)
    known = np.unique(np.concatenate(comm.allgather(np.unique(sizes))))
    ranges = matrix.getOwnershipRanges().astype(np.int64)
    keys = (offsets[:-1] + ranges[comm.rank])[:, None]
    return Decomposition(
        tdim=1,
        components=1,
        node_ranges=ranges,
        keys=keys[:, 0],
        nodes=np.arange(offsets[-1], dtype=np.int32),
        offsets=offsets,
        kinds=np.searchsorted(known, sizes).astype(np.int32),
        closures=keys,
        entities=tuple(
            ReferenceEntity(0, np.arange(size), np.arange(1), np.ones((size, 1))) for size in known
        ),
        cell_keys=keys[:0],
    )


class GaussSeidel:
    """Steps of block symmetric Gauss-Seidel. It copies the matrix."""

    def __init__(self, matrix: PETSc.Mat, sizes: NDArray[np.intp], steps: int) -> None:
        comm, space = matrix.comm.tompi4py(), _bare_blocks(matrix, sizes)
        self._operator = operator = BlockOperator(comm, space, False, any_pattern=True)
        operator.load(matrix)
        operator.share(copies=True)
        operator.drop_plans()
        self._smoother = PatchSweeps(operator, SmootherKind.BLOCKS)
        self.positive = self._smoother.update().positive
        self._sweeps = [False, True] * steps
        self._x, self._t, self._change = (operator.A.vector() for _ in range(3))

    def start(self, b: Values, x: Values, transposed: bool) -> None:
        self._x[:] = self._t[:] = 0
        self.resume(b, x, transposed)

    def resume(self, change: Values, x: Values, transposed: bool) -> None:
        # Owned blocks come first and keep their order.
        self._change[: len(change)] = change
        self._operator.layout.halo.update_ghosts(self._change)
        self._t += self._change
        for backward in self._sweeps:
            self._smoother.sweep(self._x, self._t, backward, transposed)
        x[:] = self._x[: len(x)]

    @property
    def nbytes(self) -> int:
        return self._operator.nbytes + self._smoother.nbytes + 3 * self._x.nbytes

    def destroy(self) -> None:
        self._smoother.destroy()
        self._operator.destroy()


class _BlockDiagonal(GaussSeidel):
    """The inverse of the diagonal blocks, which is one sweep on a matrix that has no others."""

    def __init__(self, matrix: PETSc.Mat, sizes: NDArray[np.intp]) -> None:
        starts, columns, values = matrix.getValuesCSR()
        widths = np.repeat(sizes, sizes)
        firsts = np.repeat(starts_from(sizes)[:-1] + matrix.getOwnershipRange()[0], sizes)
        places = columns - np.repeat(firsts, np.diff(starts))
        values[(places < 0) | (places >= np.repeat(widths, np.diff(starts)))] = 0
        rows = csr_array((values, columns, starts), shape=(len(widths), matrix.size[1]))
        rows.eliminate_zeros()
        diagonal = aij_matrix(matrix.comm, rows, len(widths))
        super().__init__(diagonal, sizes, 1)
        diagonal.destroy()
        self._sweeps = [False]

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.start(b.array_r, x.array_w, False)


def _best_damping(matrix: PETSc.Mat, diagonal: _BlockDiagonal) -> float:
    """Two over the sum of the extreme eigenvalues of the block-scaled matrix."""

    class Scaling:
        apply = diagonal.apply

    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType(PETSc.KSP.Type.GMRES)
    ksp.setTolerances(rtol=1e-10, atol=0, max_it=_ARNOLDI_STEPS)
    ksp.setComputeEigenvalues(True)
    ksp.getPC().setType(PETSc.PC.Type.PYTHON)
    ksp.getPC().setPythonContext(Scaling())
    x, b = matrix.createVecs()
    x.array[:] = random_vector(x.local_size, matrix.comm.rank) - 0.5
    matrix.mult(x, b)
    ksp.solve(b, x)
    moduli = abs(ksp.computeEigenvalues())
    for petsc_object in (ksp, x, b):
        petsc_object.destroy()
    return float(2 / (moduli.min() + _SAFETY * moduli.max()))


class Jacobi:
    """Steps of damped block Jacobi. It keeps a reference to the matrix."""

    def __init__(
        self, matrix: PETSc.Mat, sizes: NDArray[np.intp], steps: int, damping: float | None
    ) -> None:
        self._matrix, self._steps = copy(matrix), steps  # A new reference, not new entries.
        self._diagonal = _BlockDiagonal(matrix, sizes)
        self.positive = self._diagonal.positive
        self.damping = damping or _best_damping(matrix, self._diagonal)
        self._x, self._product = matrix.createVecs()
        self._b = self._x.array_r.copy()

    def start(self, b: Values, x: Values, transposed: bool) -> None:
        self._b[:] = b
        self._diagonal.start(b, x, transposed)
        self._x.array_w[:] = self.damping * x
        self._iterate(self._steps - 1, x, transposed)

    def resume(self, change: Values, x: Values, transposed: bool) -> None:
        self._b += change
        self._iterate(self._steps, x, transposed)

    def _iterate(self, steps: int, x: Values, transposed: bool) -> None:
        multiply = self._matrix.multTranspose if transposed else self._matrix.mult
        for _ in range(steps):
            multiply(self._x, self._product)
            self._diagonal.start(self._b - self._product.array_r, x, transposed)
            self._x.array_w[:] += self.damping * x
        x[:] = self._x.array_r

    @property
    def nbytes(self) -> int:
        entries = self._matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]
        return int(entries) * (self._b.itemsize + 4) + self._diagonal.nbytes + 3 * self._b.nbytes

    def destroy(self) -> None:
        for owned in (self._matrix, self._diagonal, self._x, self._product):
            owned.destroy()
