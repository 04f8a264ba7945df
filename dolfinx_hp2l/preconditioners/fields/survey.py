"""What each field is in a system, found from the entries of the matrix.

Nothing here changes when a field or its equation is given other units.
"""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.operators.actions import Action, product
from dolfinx_hp2l.parallel.routing import norm
from dolfinx_hp2l.preconditioners.fields.algebra import (
    Reals,
    diagonal_of,
    dot,
    random_signs,
    square_sums,
)
from dolfinx_hp2l.preconditioners.fields.field import Field

# A field is a constraint if eliminating the others adds this much to its diagonal.
_SADDLE = 0.05
_ROUND_OFF = 1e-10


class Survey:
    """Facts about one matrix. Collective.

    Attributes:
        matrix: The matrix, of type AIJ.
        fields: All fields.
        primal: Those that their own diagonal block determines.
        constraints: Those that enforce a condition on other fields, as a pressure does.
        multipliers: Those that are one number or vector for the whole mesh.
        diagonal: The diagonal of the matrix.
        pivots: The same, but for constraints and multipliers an estimate of the diagonal of the
            Schur complement. None is zero.
        free: Whether a row has more than its diagonal entry, unlike a Dirichlet row.
        fixed: The other rows.
        symmetric: Whether the matrix equals its transpose.
        floating: The constraints that the matrix determines only up to a constant.
    """

    def __init__(self, matrix: PETSc.Mat, fields: Sequence[Field]) -> None:
        self.matrix, self.fields, self.comm = matrix, fields, matrix.comm.tompi4py()
        self.multiply, self._transposed = product(matrix), product(matrix, transposed=True)
        self.diagonal = diagonal_of(matrix)
        self.size = len(self.diagonal)
        others = square_sums(matrix, np.ones(self.size), diagonal=False)
        self._squares = others + np.abs(self.diagonal) ** 2
        self._refuse_nonsense()
        self.free = others > 0
        self.fixed = np.flatnonzero(~self.free)
        self._signs = random_signs(self.comm, self.size) * self.free
        self._columns = {f: self.multiply(self.only(f, self._signs)) for f in fields}
        self.pivots = self.diagonal.copy()
        self._classify()
        unknown = self.pivots == 0
        self.pivots[unknown] = np.sqrt(self._squares[unknown])
        self.symmetric = self._is_symmetric()
        self.floating = [
            f
            for f in self.constraints
            if self._on_constants(f) <= _ROUND_OFF and self.annihilates(self.constant(f))
        ]

    def _refuse_nonsense(self) -> None:
        if on_any_rank(self.comm, not np.isfinite(self._squares).all()):
            raise ValueError(
                "The matrix has NaN or infinite entries. Check the coefficients of the forms, and "
                "the mesh for degenerate cells."
            )
        if on_any_rank(self.comm, not self._squares.all()):
            raise ValueError(
                "The matrix is singular: it has a row of zeros. Give every dof an equation or a "
                "Dirichlet condition. A pressure dof has none if every velocity dof around it is "
                "fixed."
            )

    def only(self, field: Field, x: Values) -> Values:
        """`x` on the rows of a field, and zero on the others."""
        part = np.zeros_like(x)
        part[field.rows] = x[field.rows]
        return part

    def constant(self, field: Field) -> Values:
        """One on the free rows of a field."""
        return self.only(field, self.free.astype(PETSc.ScalarType))

    def annihilates(self, x: Values, transposed: bool = False) -> bool:
        """Whether `x` is a null vector of the matrix, up to rounding."""
        weights = np.abs(self.pivots) ** -0.5
        y = self._transposed(x) if transposed else self.multiply(x)
        return norm(self.comm, weights * y) <= _ROUND_OFF * norm(self.comm, x / weights)

    def has_same_fixed_rows(self, multiply: Action) -> bool:
        """Whether another matrix has the Dirichlet rows of this one."""
        fixed, probe = self.fixed, self._signs + 3
        return not on_any_rank(self.comm, (multiply(probe) != self.diagonal * probe)[fixed].any())

    def feels(self, field: Field, other: Field) -> bool:
        """Whether the equation of one field depends on another."""
        return on_any_rank(self.comm, self._columns[other][field.rows].any())

    def _echo(self, field: Field, other: Field, back: Values) -> complex:
        """Hutchinson's estimate of the mean of `-a_ij a_ji / (pivot_j scale_i)` summed over j.

        `back` is the transposed matrix times the random signs over the scales.
        """
        rows = other.rows[self.pivots[other.rows] != 0]
        total = dot(self.comm, back[rows], self._columns[field][rows] / self.pivots[rows])
        return -total / max(self.comm.allreduce(np.count_nonzero(self.free[field.rows])), 1)

    def _back(self, field: Field, scales: Values) -> Values:
        ratios = np.divide(self._signs, scales, out=np.zeros_like(scales), where=scales != 0)
        return self._transposed(self.only(field, ratios))

    def strength(self, field: Field, other: Field) -> complex:
        """What eliminating `other` adds to the diagonal of `field`, as a part of it."""
        return self._echo(field, other, self._back(field, self.diagonal))

    def _on_constants(self, field: Field) -> float:
        """The sum of the entries of a field's own block, against that of its diagonal."""
        ones = self.constant(field)
        total, diagonal = (dot(self.comm, ones, y) for y in (self.multiply(ones), self.diagonal))
        return abs(total / diagonal) if diagonal else 0.0

    def _classify(self) -> None:
        self.multipliers = [f for f in self.fields if f.is_global]
        local = [f for f in self.fields if not f.is_global]
        full = [f for f in local if not on_any_rank(self.comm, not self.diagonal[f.rows].all())]
        self.constraints = [f for f in local if f not in full]
        vectors = [f for f in full if f.components > 1]
        for field in (f for f in full if f not in vectors):
            added = max((self.strength(field, other).real for other in vectors), default=0)
            # Beside a diffusion, as in poroelasticity, it shows only on smooth functions.
            if added > _SADDLE * (1 if self.constraints else min(self._on_constants(field), 1)):
                self.constraints.append(field)
        self.primal = [f for f in local if f not in self.constraints]
        for field in self.constraints:
            self._eliminate(field, self.primal)
        for field in self.multipliers:
            self._eliminate(field, local)

    def _eliminate(self, field: Field, others: Sequence[Field]) -> None:
        """Add to a field's pivots, taking its columns for multiples of its rows."""
        for other in others:
            if self.feels(field, other):
                sizes = np.abs(self.pivots)
                weights = np.divide(1, sizes, out=np.zeros(self.size), where=sizes > 0)
                squares: Reals = square_sums(self.matrix, self.only(other, weights))
                factor = self._echo(field, other, self._back(field, squares))
                self.pivots[field.rows] += factor * squares[field.rows]

    def _is_symmetric(self) -> bool:
        difference = sum(self._columns.values()) - self._transposed(self._signs)
        return not on_any_rank(self.comm, (np.abs(difference) ** 2 > 1e-26 * self._squares).any())
