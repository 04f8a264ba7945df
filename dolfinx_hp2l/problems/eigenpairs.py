"""The eigenpairs of an assembled Hermitian pencil that are nearest to a number."""

from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import linalg, sparse

from dolfinx_hp2l.errors import ConvergenceError
from dolfinx_hp2l.operators.conversion import whole_rows
from dolfinx_hp2l.parallel.routing import gathered
from dolfinx_hp2l.preconditioners.options import scoped_options
from dolfinx_hp2l.problems.adaptable import PetscOptions
from dolfinx_hp2l.problems.solving import solve_or_explain

if TYPE_CHECKING:
    from slepc4py import SLEPc

# Rows are vectors, with this rank's entries.
Vectors = NDArray[Any]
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
        shifted: A - pole M, with identity rows at the other dofs.
        M: With zero rows there, so that their eigenvalues are infinite.
        free: Which owned dofs are free.
        pole: A number near the wanted eigenvalues.
        floor: A number below all eigenvalues.

    Attributes:
        iterations: Those of the linear solves so far.
    """

    def __init__(
        self, shifted: PETSc.Mat, M: PETSc.Mat, free: NDArray[np.bool_], pole: float, floor: float
    ) -> None:
        self._K, self._M, self._free, self._pole, self._floor = shifted, M, free, pole, floor
        self._comm, self.iterations = M.comm.tompi4py(), 0

    def _products(self, matrix: PETSc.Mat, left: Vectors, right: Vectors) -> NDArray[Any]:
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
        self, eps: "SLEPc.EPS", count: int, start: NDArray[Any], known: Vectors
    ) -> tuple[NDArray[np.float64], Vectors]:
        """At least `count` pairs near the pole, among those orthogonal to the known vectors."""
        given = [self._M.createVecRight() for _ in range(1 + len(known))]
        try:
            for vector, values in zip(given, (start, *known), strict=True):
                vector.array[:] = np.where(self._free, values, 0)
            eps.setDimensions(count, PETSc.DETERMINE, PETSc.DETERMINE)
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
            for vector in given:
                vector.destroy()

    def _iterate(
        self, eps: "SLEPc.EPS", target: float, count: int, guess: NDArray[Any] | None
    ) -> Vectors:
        """One Lanczos run sees one copy of a multiple eigenvalue, so others look for the rest."""
        random, size = np.random.default_rng(self._comm.rank), len(self._free)
        start = random.standard_normal(size) if guess is None else guess
        values, vectors = self._lanczos(eps, count, start, np.empty((0, size)))
        tolerance = eps.getTolerances()[0]
        while True:
            reach = np.sort(np.abs(values - target))[count - 1] + abs(target - self._pole)
            start = random.standard_normal(size)
            # Most often a rough look shows that no other eigenvalue is within reach.
            for accuracy in (_ROUGH_TOLERANCE, tolerance):
                eps.setTolerances(accuracy)
                try:
                    more, others = self._lanczos(eps, 1, start, vectors)
                finally:
                    eps.setTolerances(tolerance)
                if abs(more[0] - self._pole) > reach * (1 + 10 * accuracy + _TIE):
                    return vectors
                start = others[0]
            values, vectors = np.concatenate([values, more]), np.vstack([vectors, others])

    def nearest(
        self,
        eps: "SLEPc.EPS",
        ksp: PETSc.KSP,
        target: float,
        count: int,
        guess: NDArray[Any] | None,
    ) -> tuple[NDArray[np.float64], Vectors]:
        """The `count` pairs nearest to the target, and then their neighbours, nearest first.

        The neighbours are all that are as near as the last of those, and the next eigenvalue.

        Args:
            eps: From `create_eps`.
            ksp: Solves with the shifted matrix.
            target: The number.
            count: How many pairs are wanted.
            guess: A vector that has much of each of them.
        """
        eps.getST().setKSP(ksp)
        eps.setOperators(self._K, self._M)
        ksp.setMonitor(self._count)
        size, wanted = self._comm.allreduce(np.count_nonzero(self._free)), count + 1
        try:
            while True:
                dense = size <= max(_DENSE_DOFS, _DOFS_PER_VALUE * wanted)
                vectors = (
                    self._dense(target, wanted + 12)
                    if dense and size
                    else self._iterate(eps, target, wanted, guess)
                    if size
                    else np.empty((0, 0))
                )
                if len(vectors) < count:
                    raise ValueError(
                        f"The space has only {len(vectors)} eigenvalues, and count is {count}. "
                        "Start from a finer mesh or from higher degrees."
                    )
                values, vectors = self._ritz_pairs(vectors)
                order = np.argsort(np.abs(values - target), kind="stable")
                distances = np.abs(values - target)[order]
                farther = distances[distances > distances[count - 1] * (1 + _TIE)]
                if len(farther) or dense:
                    kept = order[distances <= farther.min(initial=np.inf) * (1 + _TIE)]
                    return values[kept], vectors[kept]
                wanted, guess = len(values) + 1, vectors.sum(axis=0)
        finally:
            ksp.monitorCancel()

    def _count(self, _: PETSc.KSP, iteration: int, residual: float) -> None:
        self.iterations += iteration > 0

    def aligned(self, vectors: Vectors, probe: NDArray[Any]) -> Vectors:
        """The vectors with the signs, or phases, that make their products with `probe` positive."""
        products = self._products(self._M, vectors, probe[None])
        return vectors * np.divide(
            products, np.abs(products), out=np.ones_like(products), where=products != 0
        )
