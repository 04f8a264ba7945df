"""Nested fieldsplits with the two-level cycle on each Lagrange field.

Every split has two parts, and is block triangular. The outermost is between the primal fields
(`fieldsplit_0_`) and a constraint (`fieldsplit_1_`), if there is one. The others take groups of
primal fields in the order in which they depend on one another.
"""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc
from scipy.sparse.csgraph import connected_components

from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.kernels.graph import Indices
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.operators.actions import Action, Owner, through
from dolfinx_hp2l.preconditioners.fields.algebra import (
    ShellPC,
    add_diagonal,
    configure,
    diagonal_of,
    index_set,
    new_pc,
    scale,
    submatrix,
)
from dolfinx_hp2l.preconditioners.fields.choices import Choices
from dolfinx_hp2l.preconditioners.fields.field import Field, decompose_group, rows_of
from dolfinx_hp2l.preconditioners.fields.schur import INCOMPLETE_LU, Saddle, SchurInverse, multigrid
from dolfinx_hp2l.preconditioners.fields.survey import Survey
from dolfinx_hp2l.preconditioners.fields.ties import TiedLinears
from dolfinx_hp2l.preconditioners.options import scoped_options
from dolfinx_hp2l.preconditioners.pc import Attachment, TwoLevelPC, install
from dolfinx_hp2l.spaces.decomposition import Decomposition
from dolfinx_hp2l.spaces.lagrange import decomposition_of
from dolfinx_hp2l.spaces.levels import block_ancestry

Group = list[Field]
# A vector field shares its cycle with another field only if they couple this strongly.
_STRONG = 0.05
# Point smoothers, also that of the aggregates, diverge where the diagonal blocks are the small
# ones, as for Cahn-Hilliard.
_NODAL_MULTIGRID = {
    "pc_type": "gamg",
    "pc_gamg_agg_nsmooths": "0",
    "pc_gamg_aggressive_coarsening": "0",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": "1",
    "mg_levels_pc_type": "bjacobi",
}


def obstacle(survey: Survey) -> str | None:
    """Why the system cannot be split, if it cannot."""
    local = [*survey.primal, *survey.constraints]
    if not survey.primal:
        return "no field has a diagonal block of its own"
    if len(survey.constraints) > 1:
        return "it has more than one constraint field"
    if any(field.V.mesh is not survey.primal[0].V.mesh for field in survey.constraints):
        return "its constraint is on another mesh"
    if unfit := [field for field in local if not field.has_point_values]:
        return f"the package has no iterative solver for {unfit[0].family} elements"
    return None


def _share_a_cycle(survey: Survey, one: Field, other: Field) -> bool:
    plain = all(field.is_lagrange and field.ties is None for field in (one, other))
    if not plain or one.V.mesh is not other.V.mesh:
        return False
    if not (survey.feels(one, other) and survey.feels(other, one)):
        return False
    # A reaction between scalars acts on smooth errors, which the diagonal does not show.
    return one.components == other.components or abs(survey.strength(one, other)) > _STRONG


def _groups(survey: Survey) -> list[Group]:
    """The primal fields, each group after those that it depends on, as far as that can be."""
    fields = survey.primal
    joined = [[f is not g and _share_a_cycle(survey, f, g) for g in fields] for f in fields]
    count, labels = connected_components(np.array(joined))
    rest = [
        [f for f, label in zip(fields, labels, strict=True) if label == k] for k in range(count)
    ]
    groups = []
    while rest:
        waits = [
            sum(
                survey.feels(f, g) for other in rest if other is not own for f in own for g in other
            )
            for own in rest
        ]
        groups.append(rest.pop(int(np.argmin(waits))))
    return groups


def is_triangular(survey: Survey) -> bool:
    """Whether the fields are Lagrange, and can be solved exactly one after another."""
    fields = survey.fields
    plain = all(f in survey.primal and f.is_lagrange and f.ties is None for f in fields)
    if not plain or len(fields) == 1:
        return False
    depends = np.array([[survey.feels(f, g) for g in fields] for f in fields])
    return bool(connected_components(depends, connection="strong")[0] == len(fields))


class Fieldsplit:
    """The preconditioner. All methods are collective."""

    name = "fieldsplit"

    def __init__(self, choices: Choices) -> None:
        self._choices, self._owner = choices, Owner()
        self._pc = PETSc.PC()
        self._cycles: list[TwoLevelPC] = []
        self._matrices: list[PETSc.Mat] = []
        self._decompositions: dict[tuple[Field, ...], Decomposition] = {}
        self.given: PETSc.Mat | None = None

    def update(self, survey: Survey, rows: Indices, pins: Values) -> Action:
        """An approximate inverse of the matrix on `rows`, with `pins` added to its diagonal."""
        self.destroy()
        self._survey, self._pins, choices = survey, pins, self._choices
        # Each field gets a diagonal of about +1.
        self._left, self._right = np.ones_like(pins), np.ones(len(pins))
        for field in (*survey.primal, *survey.constraints):
            pivots = survey.pivots[field.rows][survey.free[field.rows]]
            sums = [len(pivots), np.log(np.abs(pivots)).sum(), (pivots.real / abs(pivots)).sum()]
            count, logarithms, signs = survey.comm.allreduce(np.array(sums))
            self._right[field.rows] = np.exp(-0.5 * logarithms / max(count, 1))
            self._left[field.rows] = self._right[field.rows] * (-1 if signs < 0 else 1)
        self._pc = self._owner.own(PETSc.PC().create(survey.comm))
        self._pc.setOptionsPrefix(choices.prefix)
        groups = _groups(survey)
        with scoped_options(choices.prefix, choices.options):
            if survey.constraints:
                matrix = self._saddle_point(self._pc, groups)
            else:
                matrix = self._matrix_of(groups)
                self._pc.setOperators(matrix)
                self._primal(self._pc, groups)
        solve, right = through(matrix, self._pc.apply), self._right[rows]
        left = right if choices.symmetric else self._left[rows]
        return lambda b: right * solve(left * b)

    def _chose(self, made: PETSc.PC | PETSc.KSP, name: str) -> bool:
        own = made.getOptionsPrefix().removeprefix(self._choices.prefix)
        return own + name in self._choices.options

    def _block(self, rows: Indices, columns: Indices, source: PETSc.Mat | None = None) -> PETSc.Mat:
        block = self._owner.own(submatrix(source or self._survey.matrix, rows, columns))
        scale(block, self._left[rows], self._right[columns])
        self._matrices.append(block)
        return block

    def _own_block(self, group: Group) -> PETSc.Mat:
        """The diagonal block of a group, from the user's preconditioning matrix if it has it."""
        rows, survey = rows_of(group), self._survey
        whole, given = survey.matrix, self.given
        if given and not on_any_rank(survey.comm, not diagonal_of(given)[rows].all()):
            whole = given
        block, pins = self._block(rows, rows, whole), (self._pins * self._left * self._right)[rows]
        diagonal = diagonal_of(block)
        # Dirichlet rows have a positive entry, whatever the sign of the equation.
        added = pins + np.where(survey.free[rows], 0, np.abs(diagonal) - diagonal)
        if on_any_rank(survey.comm, added.any()):
            add_diagonal(block, added)
        return block

    def _nest(self, parts: Sequence[Sequence[Field]], diagonal: Sequence[PETSc.Mat]) -> PETSc.Mat:
        one, other = map(rows_of, parts)
        both = rows_of([*parts[0], *parts[1]])
        blocks = [[diagonal[0], self._block(one, other)], [self._block(other, one), diagonal[1]]]
        comm = self._survey.comm
        first = comm.exscan(len(both)) or 0
        places = [
            (np.searchsorted(both, rows) + first).astype(PETSc.IntType) for rows in (one, other)
        ]
        sets = [self._owner.own(PETSc.IS().createGeneral(each, comm)) for each in places]
        return self._owner.own(PETSc.Mat().createNest(blocks, sets, sets, comm))

    def _matrix_of(self, groups: Sequence[Group]) -> PETSc.Mat:
        if len(groups) == 1:
            return self._own_block(groups[0])
        later = [field for group in groups[1:] for field in group]
        return self._nest(
            [groups[0], later], [self._own_block(groups[0]), self._matrix_of(groups[1:])]
        )

    def _split(self, pc: PETSc.PC, kind: str) -> list[PETSc.PC]:
        """Make `pc` the fieldsplit of its nest, and return the preconditioners of the parts."""
        pc.setType(PETSc.PC.Type.FIELDSPLIT)
        pc.setFieldSplitIS(*zip("01", pc.getOperators()[0].getNestISs()[0], strict=True))
        defaults = {"type": "schur", "schur_precondition": "a11", "schur_fact_type": kind}
        if self._choices.symmetric:
            defaults |= {"schur_fact_type": "diag", "schur_scale": "1"}
        defaults = {f"pc_fieldsplit_{name}": value for name, value in defaults.items()}
        defaults |= {f"fieldsplit_{part}_ksp_type": "preonly" for part in "01"}
        defaults = {name: value for name, value in defaults.items() if not self._chose(pc, name)}
        with scoped_options(pc.getOptionsPrefix(), defaults):
            pc.setFromOptions()
            pc.setUp()
            return [ksp.getPC() for ksp in pc.getFieldSplitSubKSP()]

    def _primal(self, pc: PETSc.PC, groups: Sequence[Group]) -> None:
        field, matrix = groups[0][0], pc.getOperators()[1]
        if self._chose(pc, "pc_type"):
            pc.setUp()
        elif len(groups) > 1:
            first, rest = self._split(pc, "lower")
            self._primal(first, groups[:1])
            self._primal(rest, groups[1:])
        elif not field.is_lagrange:
            # With no coupling between cells, the incomplete factorisation is complete.
            entries = matrix.getInfo()["nz_used"] / matrix.getSize()[0]
            cellwise = not field.is_continuous and entries <= field.cell_dofs.shape[1]
            configure(pc, INCOMPLETE_LU if cellwise else multigrid())
        elif field.ties is not None and field.element.degree > 1:
            self._tied_cycle(pc, groups[0])
        elif len(groups[0]) > 1 and self._decomposition(groups[0]).is_linear:
            self._nodal_multigrid(pc, self._decomposition(groups[0]))
        else:
            self._cycle(pc, self._decomposition(groups[0]))

    def _nodal_multigrid(self, pc: PETSc.PC, blocks: Decomposition) -> None:
        """For fields of degree 1 that must be smoothed and aggregated together."""
        matrix, order = pc.getOperators()[1], blocks.block_rows()
        with Owner() as owner:
            rows = owner.own(index_set(matrix, order))
            by_vertex = self._owner.own(matrix.permute(rows, rows))
        by_vertex.setBlockSize(blocks.num_components)
        inner = self._owner.own(new_pc(by_vertex, f"{pc.getOptionsPrefix()}nodal_"))
        configure(inner, _NODAL_MULTIGRID)
        cycle, back = through(by_vertex, inner.apply), np.argsort(order)
        self._shell(pc, lambda b: cycle(b[order])[back], "GAMG on the fields of each vertex")

    def _decomposition(self, group: Group) -> Decomposition:
        if tuple(group) not in self._decompositions:
            self._decompositions[tuple(group)] = decompose_group(group)
        return self._decompositions[tuple(group)]

    def _cycle(self, pc: PETSc.PC, blocks: Decomposition) -> None:
        method, hierarchy = self._choices.method, self._choices.hierarchy
        mesh = self._survey.primal[0].V.mesh
        ancestry = None if hierarchy is None else block_ancestry(hierarchy, mesh, blocks)
        shared = {
            name: value
            for name, value in self._choices.options.items()
            if name.startswith("pc_hp2l_") and not self._chose(pc, name)
        }
        named = "pc_hp2l_method" in shared or self._chose(pc, "pc_hp2l_method")
        if blocks.num_fields > 1 and method in (None, "auto") and not named:
            # The cheaper recipes of `auto` take the diagonal of a matrix for its main part.
            method = "star"
        with scoped_options(pc.getOptionsPrefix(), shared):
            self._cycles.append(install(pc, Attachment(blocks, method, ancestry)))
            pc.setUp()

    def _inner_cycle(self, matrix: PETSc.Mat, prefix: str, blocks: Decomposition) -> Action:
        pc = self._owner.own(new_pc(matrix, prefix))
        self._cycle(pc, blocks)
        return through(matrix, pc.apply)

    def _tied_cycle(self, pc: PETSc.PC, group: Group) -> None:
        (field,), matrix, prefix = group, pc.getOperators()[1], pc.getOptionsPrefix()
        linears = self._owner.own(TiedLinears(field, matrix, self._survey.free[field.rows]))
        cycle = self._inner_cycle(matrix, prefix, self._decomposition(group))
        coarse = self._inner_cycle(linears.matrix, f"{prefix}tied_", decomposition_of(linears.V))
        text = "the two-level cycle, between corrections of degree 1 that obey the constraints"
        self._shell(pc, linears.around(cycle, coarse), text)

    def _shell(self, pc: PETSc.PC, action: Action, description: str) -> None:
        pc.setType(PETSc.PC.Type.PYTHON)
        pc.setPythonContext(ShellPC(action, description))

    def _saddle_point(self, pc: PETSc.PC, groups: Sequence[Group]) -> PETSc.Mat:
        survey, (constraint,) = self._survey, self._survey.constraints
        rows, F = constraint.rows, self._matrix_of(groups)
        given = self.given and not on_any_rank(survey.comm, not diagonal_of(self.given)[rows].all())
        C = self._block(rows, rows, self.given if given else None)
        if given:
            # Users give the mass matrix with either sign.
            scale(C, np.sign(diagonal_of(C).real), None)
        matrix = self._nest([survey.primal, [constraint]], [F, C])
        pc.setOperators(matrix)
        primal, schur = self._split(pc, "upper")
        self._primal(primal, groups)
        if self._chose(schur, "pc_type"):
            return matrix
        if given:
            self._primal(schur, [[constraint]])
            return matrix
        G, B = matrix.getNestSubMatrix(0, 1), matrix.getNestSubMatrix(1, 0)
        pivots = (survey.pivots * self._left * self._right)[rows]
        saddle = Saddle(F, G, B, C, rows_of(survey.primal), through(F, primal.apply), pivots)
        inverse = self._owner.own(SchurInverse(survey, saddle, schur.getOptionsPrefix()))
        text = "a weighted mass matrix, a weighted Laplacian and a commutator for convection"
        self._shell(schur, inverse.build(self._choices.symmetric), text)
        return matrix

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe it."""
        self._pc.view(viewer)

    @property
    def nbytes(self) -> int:
        """The memory of the blocks and the cycles, as an average over the ranks."""
        entries = sum(matrix.getInfo()["nz_allocated"] for matrix in self._matrices)
        size = np.dtype(PETSc.ScalarType).itemsize + np.dtype(PETSc.IntType).itemsize
        return int(entries * size + sum(c.memory for c in self._cycles)) // self._pc.comm.size

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._owner.destroy()
        self._cycles.clear()
        self._matrices.clear()


class FactorsOfFields(Fieldsplit):
    """The direct solver for a triangular system, which is cheaper than one for the whole."""

    name = "multifrontal factorisation of each field"

    def __init__(self, choices: Choices) -> None:
        super().__init__(choices._replace(method="direct", options={}, hierarchy=None))
