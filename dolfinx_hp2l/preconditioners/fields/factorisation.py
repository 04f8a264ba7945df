"""Direct solvers for a whole system."""

from functools import partial
from typing import cast

import basix
import numpy as np
from petsc4py import PETSc

from dolfinx_hp2l.compat.petsc import has_package
from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.kernels.graph import Indices
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.operators.actions import Action, Owner, through
from dolfinx_hp2l.preconditioners.coarse.direct import Multifrontal
from dolfinx_hp2l.preconditioners.fields.algebra import (
    add_diagonal,
    configure,
    new_pc,
    numbering,
    submatrix,
)
from dolfinx_hp2l.preconditioners.fields.choices import Choices
from dolfinx_hp2l.preconditioners.fields.field import Field
from dolfinx_hp2l.preconditioners.fields.survey import Survey
from dolfinx_hp2l.preconditioners.parts import Blocks, Level, PartFailed

# This part of the Schur complement, added to the diagonal of a constraint, lets a saddle point be
# eliminated in any order. The Krylov method takes the error away.
_SHIFT = 1e-12


def guide_of(survey: Survey) -> Field | None:
    """A field whose vertex dofs have the graph of the mesh that all fields are on, if any has."""
    local = [*survey.primal, *survey.constraints]
    if any(field.V.mesh is not local[0].V.mesh for field in local):
        return None
    return next((f for f in survey.primal if f.is_continuous and f.element.entity_dofs[0][0]), None)


def _blocks(survey: Survey, rows: Indices) -> Blocks:
    """Each row as a block, with the rows that the guide has at the vertices of its entity."""
    guide = cast(Field, guide_of(survey))
    at_vertices = [dofs[0] * guide.components for dofs in guide.element.entity_dofs[0]]
    corners = guide.on_cells(numbering(survey.comm, survey.size, rows))[:, at_vertices]
    table = np.empty((survey.size, len(at_vertices)), dtype=np.int32)
    topology = basix.topology(guide.V.mesh.basix_cell())
    for field in (*survey.primal, *survey.constraints):
        dofs = field.cell_dofs
        touches = np.zeros((dofs.shape[1], len(at_vertices)), dtype=np.bool_)
        for entities, their_dofs in zip(topology, field.V.ufl_element().entity_dofs, strict=True):
            for vertices, each in zip(entities, their_dofs, strict=True):
                touches[np.ix_(each, vertices)] = True
        seen = np.empty(int(dofs.max(initial=0)) + 1, dtype=np.intp)
        seen[dofs.ravel()] = np.arange(dofs.size)
        cells, places = np.divmod(seen[field.rows - field.offset], dofs.shape[1])
        table[field.rows] = np.where(touches[places], corners[cells], -1)
    table = table[rows]
    counts = np.count_nonzero(table >= 0, axis=1).astype(np.int32)
    return Blocks(counts, table[table >= 0], np.ones_like(counts))


def level_of(survey: Survey, matrix: PETSc.Mat, rows: Indices | None = None) -> Level:
    """A matrix on some rows of the system, or on all, as direct solvers take it."""
    own = np.arange(survey.size, dtype=np.int32) if rows is None else rows
    blocks, no_modes = partial(_blocks, survey, own), partial(np.empty, (len(own), 0))
    return Level(lambda: matrix, np.abs(survey.pivots[own]), survey.symmetric, blocks, no_modes)


def _shifted(survey: Survey, rows: Indices, added: Values, owner: Owner) -> PETSc.Mat:
    matrix, comm = survey.matrix, survey.comm
    if on_any_rank(comm, len(rows) < survey.size):
        matrix = owner.own(submatrix(matrix, rows, rows))
    if on_any_rank(comm, added.any()):
        matrix = owner.own(matrix.copy()) if matrix is survey.matrix else matrix
        add_diagonal(matrix, added[rows])
    return matrix


class OwnFactors:
    """The package's multifrontal solver. It keeps its analysis while the nonzeros stay."""

    name = "multifrontal factorisation"

    def __init__(self, choices: Choices) -> None:
        self._solvers: dict[bool, Multifrontal] = {}

    def update(self, survey: Survey, rows: Indices, pins: Values) -> Action:
        """The inverse of the matrix on `rows`, with `pins` added to its diagonal. Collective."""
        comm, added = survey.comm, pins.copy()
        for field in survey.constraints:
            added[field.rows] += _SHIFT * survey.pivots[field.rows]
        tdim = survey.primal[0].V.mesh.topology.dim
        positive = not (np.iscomplexobj(added) or on_any_rank(comm, (survey.pivots < 0).any()))
        hopeful = survey.symmetric and positive and not survey.constraints
        with Owner() as owner:
            matrix = _shifted(survey, rows, added, owner)
            level = level_of(survey, matrix, rows)
            for definite in (True, False) if hopeful else (False,):
                solver = self._solvers.get(definite) or Multifrontal(comm, tdim, definite)
                self._solvers = {definite: solver}
                if solver.factorise(level):
                    return partial(solver.solve, transposed=False)
        raise PartFailed("The multifrontal factorisation met a zero pivot.")

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe it."""
        for solver in self._solvers.values():
            viewer.printfASCII(f"type: {solver.name}\n")

    @property
    def nbytes(self) -> int:
        """The memory held on this rank."""
        return sum(solver.nbytes for solver in self._solvers.values())

    def destroy(self) -> None:
        """Free the factors."""
        self._solvers.clear()


def general_lu(ranks: int) -> dict[str, str]:
    """The options for the best LU factorisation with pivoting that PETSc has."""
    if has_package("mumps"):
        return {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": "100"}
    if has_package("superlu_dist"):
        return {"pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"}
    shift = {"pc_factor_shift_type": "nonzero", "redundant_pc_factor_shift_type": "nonzero"}
    return {"pc_type": "lu" if ranks == 1 else "redundant"} | shift


class GeneralFactors:
    """PETSc's LU factorisation, which pivots, and needs to know nothing of the mesh."""

    name = "LU factorisation"

    def __init__(self, choices: Choices) -> None:
        self._prefix, self._owner = choices.prefix, Owner()
        self._pc = PETSc.PC()

    def update(self, survey: Survey, rows: Indices, pins: Values) -> Action:
        """The inverse of the matrix on `rows`, with `pins` added to its diagonal. Collective."""
        options, reasons = general_lu(survey.comm.size), PETSc.PC.FailedReason
        # Delayed pivots can outgrow MUMPS's estimate of its workspace.
        for more in ({}, {"mat_mumps_icntl_14": "1000"}):
            self.destroy()
            matrix = _shifted(survey, rows, pins, self._owner)
            self._pc = self._owner.own(new_pc(matrix, self._prefix))
            configure(self._pc, options | more)
            failures = set(survey.comm.allgather(self._pc.getFailedReason())) - {reasons.NOERROR}
            if not failures:
                return through(matrix, self._pc.apply)
            if reasons.FACTOR_OUTMEMORY not in failures:
                raise ValueError(
                    "The matrix is singular. Give every field the boundary conditions that it "
                    "needs, use a stable pair of elements for a constraint, or attach the null "
                    "space with Mat.setNullSpace."
                )
        raise MemoryError("The LU factorisation ran out of memory. Use more machines.")

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe it."""
        self._pc.view(viewer)

    @property
    def nbytes(self) -> int:
        """The memory held on this rank."""
        entries = self._pc.getFactorMatrix().getInfo()["nz_used"] / self._pc.comm.size
        return int(entries * np.dtype(PETSc.ScalarType).itemsize)

    def destroy(self) -> None:
        """Free the factors."""
        self._owner.destroy()
