"""The eigenpairs of an assembled Hermitian pencil that are nearest to a number."""

from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import linalg, sparse

from dolfinx_hp2l.errors import ConvergenceError
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.operators.conversion import whole_rows
from dolfinx_hp2l.parallel.routing import gathered
from dolfinx_hp2l.preconditioners.options import scoped_options
from dolfinx_hp2l.problems.adaptable import PetscOptions
from dolfinx_hp2l.problems.solving import solve_or_explain

if TYPE_CHECKING:
    from slepc4py import SLEPc

# Rows are vectors, with this rank's entries.
Vectors = Values
_TOLERANCE, _ROUGH_TOLERANCE = 1e-9, 1e-3
# Eigenvalues whose distances from the target differ by less than this part are equally near.
_TIE = 1e-6
# Lanczos's method needs many more dofs than eigenvalues; with fewer the matrices are dense.
_DENSE_DOFS, _DOFS_PER_VALUE = 200, 6


def create_eps(comm: MPI.Comm, prefix: str, options: PetscOptions | None) -> "SLEPc.EPS":
    """Krylov-Schur with shift-and-invert about zero, unless the options say otherwise."""
    try:
        from slepc4py import SLEPc
    except ImportError as error:
        raise ImportError(
            "HpEigenproblem needs slepc4py, built for the PETSc that DOLFINx uses. Install it as "
            "you did petsc4py, as by `conda install -c conda-forge slepc4py`."
        ) from error
    eps = SLEPc.EPS().create(comm)
    eps.setOptionsPrefix(prefix)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.getST().setType(SLEPc.ST.Type.SINVERT)
    eps.setTarget(0.0)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    eps.setTolerances(_TOLERANCE)
    with scoped_options(prefix, options):
        eps.setFromOptions()
    return eps


class Pencil:
    """A x = lambda M x on the free dofs. All methods are collective.

    Args:
        eps: From `create_eps`, with a solver for the shifted matrix.
        shifted: A - pole M, with identity rows at the other dofs.
        M: With zero rows there, so that their eigenvalues are infinite.
        free: Which owned dofs are free.
        pole: A number near the wanted eigenvalues.
        floor: A number below all eigenvalues.
    """

    def __init__(
        self,
        eps: "SLEPc.EPS",
        shifted: PETSc.Mat,
        M: PETSc.Mat,
        free: NDArray[np.bool_],
        pole: float,
        floor: float,
    ) -> None:
        self._eps, self._K, self._M, self._free = eps, shifted, M, free
        self._pole, self._floor, self._tolerance = pole, floor, eps.getTolerances()[0]
        self._comm = comm = M.comm.tompi4py()
        self._size, self._none = comm.allreduce(np.count_nonzero(free)), np.empty((0, len(free)))
        self._random = np.random.default_rng(comm.rank)
        eps.setOperators(shifted, M)

    def _products(self, matrix: PETSc.Mat, left: Vectors, right: Vectors) -> Values:
        x, y = matrix.createVecs()
        columns = []
        for vector in right:
            x.array[:] = vector
            matrix.mult(x, y)
            columns.append(left.conj() @ y.array_r)
        x.destroy()
        y.destroy()
        return self._comm.allreduce(np.transpose(columns))

    def _ritz_pairs(self, vectors: Vectors) -> tuple[NDArray[np.float64], Vectors]:
        """Rayleigh-Ritz: its values have the square of the vectors' error."""
        K, M = (self._products(matrix, vectors, vectors) for matrix in (self._K, self._M))
        values, combinations = self._comm.bcast(linalg.eigh(K, M))
        return values + self._pole, combinations.T @ vectors

    def _dense(self, target: float, most: int) -> Vectors:
        if not self._size:
            return self._none
        free = np.flatnonzero(gathered(self._comm, self._free.astype(np.int8)))
        K, M = (
            sparse.csr_array(whole_rows(matrix)[::-1], matrix.getSize())[free][:, free].toarray()
            for matrix in (self._K, self._M)
        )
        # M is singular, or nearly so on a graded mesh, so the reciprocal pencil is solved.
        reciprocals, columns = linalg.eigh(M, K + (self._pole - self._floor) * M)
        finite = np.flatnonzero(reciprocals > 1e-13 * reciprocals.max(initial=0))
        nearest = finite[np.argsort(np.abs(1 / reciprocals[finite] + self._floor - target))[:most]]
        vectors = np.zeros((len(nearest), self._M.getSize()[0]), dtype=PETSc.ScalarType)
        vectors[:, free] = (columns[:, nearest] / np.sqrt(reciprocals[nearest])).T
        return self._comm.bcast(vectors)[:, slice(*self._M.getOwnershipRange())]

    def _lanczos(
        self, count: int, start: Values | None, known: Vectors, tolerance: float
    ) -> tuple[NDArray[np.float64], Vectors]:
        """At least `count` pairs near the pole, among those orthogonal to the known vectors."""
        eps, start = (
            self._eps,
            self._random.standard_normal(len(self._free)) if start is None else start,
        )
        given = [self._M.createVecRight() for _ in range(1 + len(known))]
        try:
            for vector, values in zip(given, (start, *known), strict=True):
                vector.array[:] = np.where(self._free, values, 0)
            # A basis that has held a deflation space gives wrong vectors once it is enlarged.
            basis = type(eps.getBV())().create(self._comm)
            eps.setBV(basis)
            basis.destroy()
            eps.setDimensions(count, PETSc.DETERMINE, PETSc.DETERMINE)
            eps.setTolerances(tolerance)
            eps.setInitialSpace(given[:1])
            eps.setDeflationSpace(given[1:])
            solve_or_explain(eps.getST().getKSP(), given[0], eps.solve)
            if eps.getConverged() < count:
                raise ConvergenceError(
                    f"SLEPc found {eps.getConverged()} of {count} eigenvalues in "
                    f"{eps.getIterationNumber()} restarts. Raise eps_max_it, loosen eps_tol, or "
                    "give a target near the wanted eigenvalues."
                )
            values, vectors = [], []
            for index in range(eps.getConverged()):
                values.append(eps.getEigenpair(index, given[0]).real + self._pole)
                vectors.append(np.where(self._free, given[0].array_r, 0))
            return np.array(values), np.array(vectors)
        finally:
            eps.setTolerances(self._tolerance)
            for vector in given:
                vector.destroy()

    def _iterate(self, target: float, count: int, guess: Values | None) -> Vectors:
        """One Lanczos run sees one copy of a multiple eigenvalue, so others look for the rest."""
        values, vectors = self._lanczos(count, guess, self._none, self._tolerance)
        while True:
            reach = np.sort(np.abs(values - target))[count - 1] + abs(target - self._pole)
            start = None
            # Most often a rough look shows that no other eigenvalue is within reach.
            for accuracy in (_ROUGH_TOLERANCE, self._tolerance):
                more, others = self._lanczos(1, start, vectors, accuracy)
                if abs(more[0] - self._pole) > reach * (1 + 10 * accuracy + _TIE):
                    return vectors
                start = others[0]
            values, vectors = np.concatenate([values, more]), np.vstack([vectors, others])

    def approach_lowest(self, scale: float) -> float:
        """Move a pole that is below all eigenvalues up toward them, and return it.

        Seen from far below, as from the bound of a singular potential, they all look alike. The
        pole stays at least `scale` below the lowest.
        """
        while self._size > _DENSE_DOFS:
            lowest = self._lanczos(1, None, self._none, _ROUGH_TOLERANCE)[0][0]
            distance = lowest - self._pole
            margin = max(30 * _ROUGH_TOLERANCE * distance, abs(lowest) / 2, scale)
            if 4 * margin > distance:
                break
            self._K.axpy(margin - distance, self._M, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
            self._pole = self._floor = lowest - margin
            self._eps.setOperators(self._K, self._M)
        return self._pole

    def nearest(
        self, target: float, count: int, guess: Values | None
    ) -> tuple[NDArray[np.float64], Vectors]:
        """The `count` pairs nearest to the target, and then their neighbours, nearest first.

        The neighbours are all that are as near as the last of those, and the next eigenvalue.
        A `guess` is a vector that has much of each.
        """
        wanted = count + 1
        while True:
            dense = self._size <= max(_DENSE_DOFS, _DOFS_PER_VALUE * wanted)
            vectors = (
                self._dense(target, wanted + 12) if dense else self._iterate(target, wanted, guess)
            )
            if len(vectors) < count:
                raise ValueError(
                    f"The space has only {len(vectors)} eigenvalues, and count is {count}. Start "
                    "from a finer mesh or from higher degrees."
                )
            values, vectors = self._ritz_pairs(vectors)
            order = np.argsort(np.abs(values - target), kind="stable")
            distances = np.abs(values - target)[order]
            farther = distances[distances > distances[count - 1] * (1 + _TIE)]
            if len(farther) or dense:
                kept = order[distances <= farther.min(initial=np.inf) * (1 + _TIE)]
                return values[kept], vectors[kept]
            wanted, guess = len(values) + 1, vectors.sum(axis=0)

    def aligned(self, vectors: Vectors, probe: Values) -> Vectors:
        """The vectors with the signs, or phases, that make their products with `probe` positive."""
        products = self._products(self._M, vectors, probe[None])
        return vectors * np.divide(
            products, np.abs(products), out=np.ones_like(products), where=products != 0
        )
