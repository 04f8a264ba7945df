"""What the solvers need to know of a matrix, found from its entries alone."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from dolfinx_hp2l.compat.petsc import sparse_parts
from dolfinx_hp2l.kernels.compiled import kernel
from dolfinx_hp2l.kernels.graph import Indices, spans
from dolfinx_hp2l.kernels.loading import Survey
from dolfinx_hp2l.kernels.matrix import Values

# Relative to the sum of the absolute values in a row.
_ROUND_OFF = 1e-13
# A probe lies this close to 1, so that its product also shows the sums of the rows.
_PROBE_RANGE = 1 / 16
# A row that sums to this part of its magnitude has much of a mass matrix: derivatives sum to zero.
_MASS_ROW = 0.04
# One whose products with the probe differ by this part from its column's has much convection.
_SKEW_ROW = 1e-3
# The rows that tell a share to within a few hundredths.
_SAMPLE = 1000


class MatrixFacts(NamedTuple):
    """Properties of a matrix. The arrays go by row.

    Attributes:
        symmetric: Whether it equals its transpose.
        hermitian: Whether it equals its conjugate transpose.
        negative: Whether the probe has negative energy, which proves it not positive definite.
        spread: The ratio of the largest magnitude to the least.
        mass_share: Of the rows that are not isolated, those in which terms without derivatives
            weigh much.
        skew_share: Those in which the skew-symmetric part does.
        fixed_share: Of all rows, those that are isolated.
        magnitudes: The sum of the absolute values in each row.
        isolated: Whether a row has only its diagonal entry, as Dirichlet rows do.
        diagonal: The diagonal entries, at least of the isolated rows.
        probed: Its product with a vector that is the same for all matrices of its size.
    """

    symmetric: bool
    hermitian: bool
    negative: bool
    spread: float
    mass_share: float
    skew_share: float
    fixed_share: float
    magnitudes: NDArray[np.float64]
    isolated: NDArray[np.bool_]
    diagonal: Values
    probed: Values

    def on_rows(self, rows: Indices) -> "MatrixFacts":
        """The same, with only these rows in the arrays."""
        arrays = {name: getattr(self, name).take(rows) for name in self._fields[7:]}
        return self._replace(**arrays)


def relative_change(comm: MPI.Comm, old: MatrixFacts, new: MatrixFacts) -> float:
    """About how much the rows of a matrix have changed, as a root mean square. Collective."""
    sums = np.array([np.inf, 1.0])
    if len(old.isolated) == len(new.isolated) and np.array_equal(old.isolated, new.isolated):
        change = np.abs(new.probed / new.magnitudes - old.probed / old.magnitudes) / _PROBE_RANGE
        change += np.abs(new.magnitudes - old.magnitudes) / np.minimum(
            new.magnitudes, old.magnitudes
        )
        sums = np.array([change @ change, len(change)])
    comm.Allreduce(MPI.IN_PLACE, sums)
    return float(np.sqrt(sums[0] / sums[1]))


def is_sparse(matrix: PETSc.Mat) -> bool:
    """Whether the entries of a matrix can be read row by row."""
    return "aij" in (matrix.getType() or "") and matrix.getType() not in ("seqmaij", "mpimaij")


def random_vector(size: int, seed: int) -> NDArray[np.float64]:
    """Numbers between 0 and 1 that are the same at every call and have no structure."""
    return np.random.default_rng(seed).random(size)


def probe_vector(size: int, seed: int) -> NDArray[np.float64]:
    """The vector with which a `Survey` is made."""
    return 1 - _PROBE_RANGE * random_vector(size, seed)


def judge(comm: MPI.Comm, survey: Survey, diagonal: Values) -> MatrixFacts:
    """The facts, from sums over the rows. Refuses what no solver can take. Collective.

    The survey's probe must be zero on ghosts.
    """
    isolated = np.empty(len(diagonal), dtype=np.bool_)
    maxima, energy, counts = map(np.array, _judge(survey, diagonal, isolated))
    comm.Allreduce(MPI.IN_PLACE, maxima, MPI.MAX)
    comm.Allreduce(MPI.IN_PLACE, counts)
    negative = bool(comm.allreduce(energy) < 0)
    infinite, empty, asymmetric, not_hermitian, free, heavy, skew, rows = counts.tolist()
    if infinite:
        raise ValueError(
            "The matrix has NaN or infinite entries. Check the coefficients of the form, and the "
            "mesh for degenerate cells."
        )
    if empty:
        raise ValueError(
            "The matrix is singular: it has a row of zeros. Assemble it before solving, and give "
            "every dof an equation (the form must cover all cells) or a Dirichlet condition."
        )
    spread, free = float(maxima[0]) / -float(maxima[1]), max(free, 1)
    numbers = spread, heavy / free, skew / free, 1 - free / max(rows, 1)
    arrays = survey.magnitudes, isolated, diagonal, survey.product
    return MatrixFacts(not asymmetric, not not_hermitian, negative, *numbers, *arrays)


@kernel
def _judge(
    survey: Survey, diagonal: Values, isolated: NDArray[np.bool_]
) -> tuple[tuple[float, float], float, tuple[int, ...]]:
    infinite = empty = asymmetric = not_hermitian = free = heavy = skew = 0
    largest, least, energy = 0.0, np.inf, 0.0
    for i in range(len(diagonal)):
        magnitude, product = survey.magnitudes[i], survey.product[i]
        noise = _ROUND_OFF * magnitude
        isolated[i] = magnitude - abs(diagonal[i].real) - abs(diagonal[i].imag) <= 0.01 * noise
        infinite += not magnitude < np.inf
        empty += magnitude == 0
        asymmetric += abs(product - survey.transposed[i]) > noise
        not_hermitian += abs(product - survey.transposed[i].conjugate()) > noise
        if not isolated[i]:
            free, heavy = free + 1, heavy + (product.real > _MASS_ROW * magnitude)
            skew += abs(product - survey.transposed[i]) > _SKEW_ROW * magnitude
            energy += survey.probe[i].real * (product.real + noise)
        largest, least = max(largest, magnitude), min(least, magnitude)
    counts = infinite, empty, asymmetric, not_hermitian, free, heavy, skew, len(diagonal)
    return (largest, -least), energy, counts


def mass_share(matrix: PETSc.Mat) -> float:
    """About that of the facts, from a sample of the rows. Collective."""
    size = matrix.getLocalSize()[0]
    rows = (size * random_vector(min(size, _SAMPLE // matrix.comm.size + 1), 0)).astype(np.intp)
    sums, magnitudes, nonzeros = np.zeros((3, len(rows)))
    with sparse_parts(matrix) as parts:
        for starts, _, values, *_ in parts:
            lengths = starts[rows + 1] - starts[rows]
            entries = values[spans(starts[rows], lengths)]
            samples = np.repeat(np.arange(len(rows)), lengths)
            sums += np.bincount(samples, entries.real, len(rows))
            magnitudes += np.bincount(samples, abs(entries.real) + abs(entries.imag), len(rows))
            nonzeros += np.bincount(samples, entries != 0, len(rows))
    free = nonzeros > 1
    counts = np.array([np.count_nonzero(free & (sums > _MASS_ROW * magnitudes)), free.sum()])
    heavy, all_free = matrix.comm.tompi4py().allreduce(counts * size / max(len(rows), 1))
    return float(heavy / max(all_free, 1))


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
        total = 0.0
        for k in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            total += abs(values[k].real) + abs(values[k].imag)
        magnitudes[row] += total
