"""What the solvers need to know of a matrix, found from its entries alone."""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from dolfinx_hp2l.compat.petsc import sparse_parts
from dolfinx_hp2l.kernels.compiled import kernel
from dolfinx_hp2l.kernels.loading import Survey
from dolfinx_hp2l.kernels.matrix import Values

# Relative to the sum of the absolute values in a row.
_ROUND_OFF = 1e-13


class MatrixFacts(NamedTuple):
    """Properties of a matrix.

    Attributes:
        symmetric: Whether it equals its transpose.
        hermitian: Whether it equals its conjugate transpose.
        magnitudes: The sum of the absolute values in each row.
        isolated: Whether a row has only its diagonal entry, as Dirichlet rows do.
        diagonal: The diagonal entries, at least of the isolated rows.
        places: Where each row of the PETSc matrix is in those arrays, if not at its own number.
    """

    symmetric: bool
    hermitian: bool
    magnitudes: NDArray[np.float64]
    isolated: NDArray[np.bool_]
    diagonal: Values
    places: NDArray[np.int32] | None = None

    def row_magnitudes(self) -> NDArray[np.float64]:
        """The magnitudes, by row of the PETSc matrix."""
        return self.magnitudes if self.places is None else self.magnitudes.take(self.places)

    def isolated_rows(self) -> tuple[NDArray[np.intp], Values]:
        """The isolated rows of the PETSc matrix, and their entries."""
        if self.places is None:
            return np.flatnonzero(self.isolated), self.diagonal[self.isolated]
        rows = np.flatnonzero(self.isolated[self.places])
        return rows, self.diagonal[self.places[rows]]


def is_sparse(matrix: PETSc.Mat) -> bool:
    """Whether the entries of a matrix can be read row by row."""
    return "aij" in (matrix.getType() or "") and matrix.getType() not in ("seqmaij", "mpimaij")


def element_source(matrix: PETSc.Mat) -> Any:
    """The context of a matrix that is given by its element matrices, or None."""
    context = matrix.getPythonContext() if matrix.getType() == "python" else None
    return context if hasattr(context, "add_to") else None


def probe_vector(size: int, seed: int) -> NDArray[np.float64]:
    """Numbers between 0 and 1 that are the same at every call and have no structure."""
    return np.random.default_rng(seed).random(size)


def judge(comm: MPI.Comm, survey: Survey, diagonal: Values) -> MatrixFacts:
    """The facts, from sums over the rows. Refuses what no solver can take. Collective."""
    isolated = np.empty(len(diagonal), dtype=np.bool_)
    flags = np.array(_judge(survey, diagonal, isolated))
    comm.Allreduce(MPI.IN_PLACE, flags, MPI.LOR)
    if flags[0]:
        raise ValueError(
            "The matrix has NaN or infinite entries. Check the coefficients of the form, and the "
            "mesh for degenerate cells."
        )
    if flags[1]:
        raise ValueError(
            "The matrix is singular: it has a row of zeros. Assemble it before solving, and give "
            "every dof an equation (the form must cover all cells) or a Dirichlet condition."
        )
    return MatrixFacts(not flags[2], not flags[3], survey.magnitudes, isolated, diagonal)


@kernel
def _judge(survey: Survey, diagonal: Values, isolated: NDArray[np.bool_]) -> tuple[bool, ...]:
    infinite = empty = asymmetric = not_hermitian = False
    for i in range(len(diagonal)):
        magnitude, product = survey.magnitudes[i], survey.product[i]
        noise = _ROUND_OFF * magnitude
        isolated[i] = magnitude - abs(diagonal[i].real) - abs(diagonal[i].imag) <= 0.01 * noise
        infinite |= not magnitude < np.inf
        empty |= magnitude == 0
        asymmetric |= abs(product - survey.transposed[i]) > noise
        not_hermitian |= abs(product - survey.transposed[i].conjugate()) > noise
    return infinite, empty, asymmetric, not_hermitian


def examine(matrix: PETSc.Mat) -> MatrixFacts:
    """The facts of a matrix that is not copied into blocks. Collective."""
    size = matrix.getLocalSize()[0]
    magnitudes = np.zeros(size)
    with sparse_parts(matrix) as parts:
        for starts, _, values, *_ in parts:
            _add_magnitudes(starts, values, magnitudes)
    numbers = probe_vector(size, matrix.comm.rank).astype(PETSc.ScalarType)
    probe, product = matrix.createVecs()
    probe.array[:] = numbers
    products = []
    for multiply in (matrix.mult, matrix.multTranspose):
        multiply(probe, product)
        products.append(product.array_r.copy())
    diagonal = matrix.getDiagonal(product).array_r.copy()
    probe.destroy()
    product.destroy()
    survey = Survey(numbers, products[0], products[1], magnitudes)
    return judge(matrix.comm.tompi4py(), survey, diagonal)


@kernel
def _add_magnitudes(
    starts: NDArray[np.integer], values: Values, magnitudes: NDArray[np.float64]
) -> None:
    for row in range(len(magnitudes)):
        for k in range(starts[row], starts[row + 1]):
            magnitudes[row] += abs(values[k].real) + abs(values[k].imag)
