"""A few global unknowns beside a sparse matrix, and null vectors of that matrix."""

from collections.abc import Sequence

import numpy as np

from dolfinx_hp2l.kernels.graph import Indices
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.operators.actions import Action, product
from dolfinx_hp2l.parallel.routing import gathered
from dolfinx_hp2l.preconditioners.fields.algebra import numbering
from dolfinx_hp2l.preconditioners.fields.field import rows_of
from dolfinx_hp2l.preconditioners.fields.survey import Survey


def pins(survey: Survey, vectors: Sequence[Values], rows: Indices) -> Values:
    """An addition to the diagonal, on a few of `rows`, that no sum of `vectors` escapes.

    It makes a matrix with those null vectors regular, and changes any other by a low rank, which
    costs a Krylov method an iteration or two. Collective.
    """
    comm, added = survey.comm, np.zeros_like(survey.pivots)
    rest = np.reshape([(x * survey.free)[rows] for x in vectors], (len(vectors), len(rows)))
    sizes = [comm.allreduce(np.abs(x).max(initial=0), max) for x in rest]
    # Gauss's elimination with partial pivoting.
    for k, size in enumerate(sizes):
        largest, rank = max(comm.allgather((np.abs(rest[k]).max(initial=0), comm.rank)))
        if largest > 1e-8 * size:
            column = None
            if rank == comm.rank:
                at = np.abs(rest[k]).argmax()
                added[rows[at]], column = survey.pivots[rows[at]], rest[:, at]
            column = comm.bcast(column, rank)
            rest = rest - np.outer(column / column[k], rest[k])
    return added


class Border:
    """The rows and columns of the global multipliers. Collective.

    Attributes:
        inner: The other local rows.
        columns: The columns of the matrix for the multipliers.
    """

    def __init__(self, survey: Survey) -> None:
        self._survey, comm = survey, survey.comm
        self.inner = rows_of([*survey.primal, *survey.constraints])
        self._own = np.concatenate([self.inner[:0], *(f.rows for f in survey.multipliers)])
        numbers = numbering(comm, survey.size, self._own)
        self._places = numbers[self._own]
        units = [numbers == k for k in range(comm.allreduce(len(self._own)))]
        self.columns = [survey.multiply(unit) for unit in units]
        self._rows = [product(survey.matrix, transposed=True)(unit) for unit in units]

    def around(self, solve: Action, symmetric: bool) -> Action:
        """An inverse of the whole matrix by block elimination, from one on the `inner` rows.

        If `symmetric`, it is block diagonal, and positive definite if `solve` is.
        """
        if not self.columns:
            return solve
        comm, inner, own = self._survey.comm, self.inner, self._own
        rows, columns = np.array(self._rows), np.array(self.columns)
        answers = np.array([solve(column[inner]) for column in columns])
        corner, rows = gathered(comm, columns.T[own]), rows[:, inner]
        coupled = comm.allreduce(rows @ answers.T)
        # Multipliers may differ in their units.
        schur = corner - coupled
        if symmetric:
            schur = np.diag(np.abs(corner.diagonal()) + np.abs(coupled.diagonal()))
        scales = np.abs(schur).max(axis=1, keepdims=True, initial=1e-300)
        inverse = np.linalg.pinv(schur / scales, rcond=1e-300) / scales.T

        def bordered(b: Values) -> Values:
            x, first, load = np.empty_like(b), solve(b[inner]), gathered(comm, b[own])
            multipliers = inverse @ (load if symmetric else load - comm.allreduce(rows @ first))
            x[inner] = first if symmetric else first - multipliers @ answers
            x[own] = multipliers[self._places]
            return x

        return bordered
