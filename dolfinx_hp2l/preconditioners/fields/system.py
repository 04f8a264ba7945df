"""The preconditioner for one matrix of several fields, and the choice among its kinds."""

import warnings
from collections.abc import Sequence
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.kernels.graph import Indices
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.operators.actions import Action, Owner, product
from dolfinx_hp2l.parallel.routing import norm
from dolfinx_hp2l.preconditioners.coarse.regularity import check_factorisation
from dolfinx_hp2l.preconditioners.fields.algebra import random_signs
from dolfinx_hp2l.preconditioners.fields.bordered import Border, pins
from dolfinx_hp2l.preconditioners.fields.choices import Choices
from dolfinx_hp2l.preconditioners.fields.factorisation import (
    GeneralFactors,
    OwnFactors,
    guide_of,
    level_of,
)
from dolfinx_hp2l.preconditioners.fields.field import Field
from dolfinx_hp2l.preconditioners.fields.split import (
    FactorsOfFields,
    Fieldsplit,
    is_triangular,
    obstacle,
)
from dolfinx_hp2l.preconditioners.fields.survey import Survey
from dolfinx_hp2l.preconditioners.parts import Part, Setback

# By the dimension of the mesh: the dofs up to which a factorisation is the faster solver, and
# those up to which it is worth trying after a slow iteration.
_FEW_DOFS = {1: np.inf, 2: 1_000_000, 3: 6_000}
_LAST_RESORT_DOFS = {1: np.inf, 2: 5_000_000, 3: 400_000}
# Each rank of the multifrontal solver holds the whole matrix.
_FEW_RANKS = 8


class Inverse(Part, Protocol):
    """An exact or approximate inverse of a system without its global multipliers."""

    name: str

    def __init__(self, choices: Choices) -> None: ...

    def update(self, survey: Survey, rows: Indices, pins: Values) -> Action:
        """Set up for the matrix on `rows`, with `pins` added to its diagonal."""


def plan(survey: Survey, choices: Choices, has_own_matrix: bool) -> list[type[Inverse]]:
    """The kinds to try, each after the failure of the one before."""
    direct: list[type[Inverse]] = [GeneralFactors]
    if guide_of(survey) is not None and survey.comm.size <= _FEW_RANKS:
        direct.insert(0, OwnFactors)
        if not (choices.symmetric or has_own_matrix) and is_triangular(survey):
            direct.insert(0, FactorsOfFields)
    method = choices.method or choices.options.get("pc_hp2l_method", "auto")
    if method == "direct" or obstacle(survey):
        return direct
    if method != "auto" or choices.options.keys() - {"pc_hp2l_method"}:
        return [Fieldsplit]
    if choices.symmetric and (survey.constraints or survey.multipliers):
        return [Fieldsplit]
    dofs, tdim = survey.matrix.getSize()[0], survey.primal[0].V.mesh.topology.dim
    if dofs <= _FEW_DOFS[tdim] and not has_own_matrix:
        return direct
    return [Fieldsplit, *(direct if dofs <= _LAST_RESORT_DOFS[tdim] else [])]


def announce_factorisation(reason: str) -> None:
    """Tell the user that nothing better was found."""
    message = f"dolfinx_hp2l solves this system by a direct factorisation: {reason}."
    warnings.warn(message, RuntimeWarning, stacklevel=3)


def _orthonormal(survey: Survey, vectors: Sequence[Values]) -> list[Values]:
    basis: list[Values] = []
    for x in vectors:
        rest = x - sum(survey.comm.allreduce(np.vdot(q, x)) * q for q in basis)
        if (size := norm(survey.comm, rest)) > 1e-8 * norm(survey.comm, x):
            basis.append(rest / size)
    return basis


def _vectors_of(null_space: PETSc.NullSpace, size: int) -> list[Values]:
    if not null_space:
        return []
    constant = [np.ones(size, dtype=PETSc.ScalarType)] * null_space.hasConstant()
    return constant + [vector.array_r.copy() for vector in null_space.getVecs()]


class FieldSystem:
    """All that is made from the matrix of a system, or from its transpose. All is collective.

    Attributes:
        survey: The facts about it.
        null_vectors: An orthonormal basis of its null space, as far as that is known.
        left_null_vectors: The same for its conjugate transpose.
    """

    survey: Survey

    def __init__(self, fields: Sequence[Field], choices: Choices, transposed: bool) -> None:
        self._fields, self._choices, self._transposed = fields, choices, transposed
        self._copies = Owner()
        self._inverse: Inverse | None = None
        self._signature: list[Values] = []
        self._warned = False

    def _as_aij(self, matrix: PETSc.Mat) -> PETSc.Mat:
        if not matrix.isAssembled():
            raise ValueError("The matrix is not assembled. Call its assemble() before solving.")
        if matrix.getType() not in ("seqaij", "mpiaij"):
            matrix = self._copies.own(matrix.convert("aij", PETSc.Mat()))
        return self._copies.own(matrix.transpose(PETSc.Mat())) if self._transposed else matrix

    def update(self, A: PETSc.Mat, P: PETSc.Mat) -> None:
        """Follow the matrix `A`, and the user's preconditioning matrix `P` if it is another."""
        comm, size = A.comm.tompi4py(), A.getLocalSize()[0]
        if on_any_rank(comm, size != sum(len(field.rows) for field in self._fields)):
            raise ValueError(
                "The matrix does not come from the spaces of the problem's solution. Choose an "
                "active-set method such as vinewtonrsls before you call attach."
            )
        spaces = [A.getNullSpace(), A.getTransposeNullSpace()][:: -1 if self._transposed else 1]
        right, left = (_vectors_of(space, size) for space in spaces)
        # DOLFINx assembles the matrix again for each solve, though it may not have changed.
        probe = random_signs(comm, size) * np.linspace(1, 2, size)
        signature = [*(product(each)(probe) for each in ([A] if P == A else [A, P])), *right, *left]
        if not on_any_rank(comm, not np.array_equal(signature, self._signature)):
            return
        self._signature = []
        self._copies.destroy()
        self.survey = survey = Survey(self._as_aij(A), self._fields)
        self._given = None if P == A else self._as_aij(P)
        constants = [survey.constant(field) for field in survey.floating]
        self.null_vectors = _orthonormal(survey, right + constants)
        guessed = [x for x in right + constants if survey.annihilates(x.conj(), transposed=True)]
        self.left_null_vectors = _orthonormal(survey, [x.conj() for x in left] + guessed)
        self._border = Border(survey)
        self._ladder = plan(survey, self._choices, self._given is not None)
        if reason := obstacle(survey):
            self._say_once(reason)
        self._build()
        self._signature = signature

    def _say_once(self, reason: str) -> None:
        if not self._warned:
            self._warned = True
            announce_factorisation(reason)

    def _build(self) -> None:
        survey, kind = self.survey, self._ladder[0]
        if type(self._inverse) is not kind:
            self._drop_inverse()
            self._inverse = kind(self._choices)
        assert self._inverse is not None
        if isinstance(self._inverse, Fieldsplit):
            self._inverse.given = self._given
        # The approximate Schur complement is regular as it is.
        pinned = survey.primal + ([] if kind is Fieldsplit else survey.constraints)
        rows = np.concatenate([self._border.inner[:0], *(field.rows for field in pinned)])
        added = pins(survey, [*self.null_vectors, *self._border.columns], rows)
        try:
            solve = self._inverse.update(survey, self._border.inner, added)
            self._solve = self._border.around(solve, self._choices.symmetric)
            return
        except (Setback, PETSc.Error, ValueError, MemoryError):
            if not self.can_try_harder:
                raise
        self.try_harder("its fields cannot be solved one at a time")

    @property
    def is_direct(self) -> bool:
        """Whether it is a factorisation."""
        return self._ladder[0] is not Fieldsplit

    @property
    def can_try_harder(self) -> bool:
        """Whether there is a more robust kind to go on to."""
        return len(self._ladder) > 1

    def is_proved_regular(self) -> bool:
        """Whether it is a stable factorisation, in which inverse iteration finds no null vector."""
        if not self.is_direct or self.can_try_harder:
            return False
        try:
            check_factorisation(level_of(self.survey, self.survey.matrix), self.apply)
        except Setback:
            return False
        return True

    def try_harder(self, reason: str) -> None:
        """Go on to the next kind, until the matrix changes."""
        if self._ladder.pop(0) is Fieldsplit:
            self._say_once(reason)
        self._build()

    def apply(self, b: Values) -> Values:
        """The approximate solution."""
        x, fixed, pivots = self._solve(b), self.survey.fixed, self.survey.pivots
        x[fixed] = b[fixed] / (np.abs(pivots[fixed]) if self._choices.symmetric else pivots[fixed])
        return x

    def view(self, viewer: PETSc.Viewer) -> None:
        """Name the fields, and describe the solver."""
        assert self._inverse is not None
        survey = self.survey
        for index, field in enumerate(survey.fields):
            role = "constraint" if field in survey.constraints else "primal"
            element, dofs = field.element, survey.comm.allreduce(len(field.rows))
            kind = f"{role}, {field.family} of degree {element.degree}"
            viewer.printfASCII(
                f"field {index}: {'global' if field.is_global else kind}, {dofs} dofs\n"
            )
        viewer.printfASCII(f"solver: {self._inverse.name}\n")
        self._inverse.view(viewer)

    @property
    def nbytes(self) -> int:
        """The memory held on this rank."""
        return self._inverse.nbytes if self._signature and self._inverse else 0

    def _drop_inverse(self) -> None:
        if self._inverse is not None:
            self._inverse.destroy()
        self._inverse = None

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._drop_inverse()
        self._copies.destroy()
        self._signature = []
