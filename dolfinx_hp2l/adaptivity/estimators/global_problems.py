"""Error functions from the assembled enriched problem; the numbers are those of Bank (1996)."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import cache
from typing import Protocol, TypeVar

from mpi4py import MPI

import basix
import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import linalg, sparse

from dolfinx_hp2l.adaptivity.estimators.enrichment import Enrichment
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.meshes.reference_cell import entity_dims, interpolation, lagrange
from dolfinx_hp2l.operators.conversion import aij_matrix
from dolfinx_hp2l.problems.hp_system import HpSystem
from dolfinx_hp2l.problems.solving import solve_or_explain

# Options that are meant for the solution, not for its error. The variants of the two-level method
# are all slower at high degree than its default.
_OWN_OPTIONS = (
    *("pc_hp2l_method", "snes_", "eps_", "st_", "ksp_rtol", "ksp_atol", "ksp_monitor"),
    *("ksp_view", "ksp_converged", "ksp_error_if"),
)
# Stacks of dense blocks, each with its first rows and first columns.
Blocks = Sequence[tuple[NDArray[np.intp], NDArray[np.intp], Values]]


class _Destroyable(Protocol):
    def destroy(self) -> object: ...


_Kept = TypeVar("_Kept", bound=_Destroyable)


@cache
def complement(cell: basix.CellType, dim: int, degree: int, extra: int) -> NDArray[np.float64]:
    """What an entity of this enriched degree adds to the original space, as nodal values.

    The columns are orthonormal, and span the same functions however the entity is oriented. A
    cell keeps its original functions too: that makes the added ones orthogonal to them in energy.
    """
    entity = int(np.searchsorted(entity_dims(cell), dim))
    high, low = (lagrange(cell, q).own[entity] for q in (degree, degree - extra))
    if dim == entity_dims(cell)[-1] or len(low) == 0:
        return np.eye(len(high))
    return linalg.null_space(interpolation(cell, degree - extra, degree)[np.ix_(high, low)].T)


class ErrorSystem(HpSystem):
    """The assembled system for the error of the selected solution, less its lift."""

    def __init__(self, enriched: Enrichment) -> None:
        super().__init__(enriched.space, enriched.a.for_assembly(), enriched.L)
        self._enriched = enriched
        self.assemble_system(enriched.fixed, enriched.origin + enriched.lift)

    def error(self) -> Values:
        """The node values of the error that `x` stands for."""
        return np.where(self._enriched.fixed, self._enriched.lift, self.space.node_values(self.x))

    def prepare(self, rtol: float) -> None:
        """Make the solver that the user chose for the problem itself, with this tolerance."""
        equation = self._enriched.equation
        basis: list[PETSc.Vec] = []
        for mode in equation.null_modes:
            vector = self.A.createVecRight()
            vector.array[:] = self.space.to_dofs(mode)
            for other in basis:
                vector.axpy(-vector.dot(other), other)
            vector.normalize()
            basis.append(vector)
        if basis:
            null_space = PETSc.NullSpace().create(vectors=basis, comm=self.A.comm)
            self.A.setNullSpace(null_space)
            null_space.destroy()
        kept = {key: on for key, on in equation.options.items() if not key.startswith(_OWN_OPTIONS)}
        self.create_solver(f"{equation.prefix}estimate_", {"ksp_rtol": rtol, **kept})

    def _solve_in_range(self, transposed: bool) -> None:
        if self.A.getNullSpace().handle:
            self.A.getNullSpace().remove(self.b)
        self.solve_system(transposed)

    def reference_errors(self) -> list[Values]:
        """For each solution, that in the whole enriched space (4.1) less it, as node values."""
        enriched, errors = self._enriched, []
        for index in range(len(enriched.solutions)):
            if index:
                # Further solutions are eigenfunctions, which vanish where A was cleared.
                enriched.select(index)
                self.assemble_residual(enriched.fixed, enriched.origin)
            self._solve_in_range(transposed=False)
            errors.append(self.error())
        return errors

    def adjoint(self, load: Values) -> Values:
        """The owned dofs of the z with a(v, z) = load(v) for all free v, and no conjugation."""
        self.b.array[:] = np.where(self.owned(self._enriched.fixed), 0, load)
        self._solve_in_range(transposed=True)
        return np.where(self.owned(self._enriched.fixed), 0, self.x.array_r)


def _as_petsc(comm: MPI.Intracomm, local: sparse.csr_array) -> PETSc.Mat:
    """The matrix with each rank's `local` on its diagonal."""
    rows, columns = local.shape
    csr = local.data, local.indices.astype(np.int64) + (comm.exscan(columns) or 0), local.indptr
    return aij_matrix(comm, sparse.csr_array(csr, (rows, comm.allreduce(columns))), columns)


def _from_blocks(shape: tuple[int, int], blocks: Blocks) -> sparse.csr_array:
    entries = [np.empty((3, 0))]
    for rows, columns, values in blocks:
        i, j = np.indices(values.shape[-2:])
        parts = np.broadcast_arrays(rows[:, None, None] + i, columns[:, None, None] + j, values)
        entries.append(np.reshape(parts, (3, -1)))
    i, j, values = np.hstack(entries)
    return sparse.csr_array((values, (i.real.astype(int), j.real.astype(int))), shape=shape)


def _added_functions(enriched: Enrichment) -> tuple[PETSc.Mat, NDArray[np.intp], NDArray[np.bool_]]:
    """A basis of W, the number of its functions on each owned entity, and which are cells."""
    space, nodes = enriched.space, enriched.space.numbering
    degrees, dims = np.zeros((2, len(nodes.sizes)), dtype=int)
    degrees[nodes.entities], dims[nodes.entities] = (
        nodes.entity_degrees,
        entity_dims(nodes.cell_type),
    )
    owned = np.flatnonzero((nodes.owners == space.mesh.comm.rank) & (dims > 0))
    kinds, inverse = np.unique(np.column_stack([dims, degrees])[owned], axis=0, return_inverse=True)
    identity = np.eye(space.block_size)
    bases = [
        np.kron(complement(nodes.cell_type, d, q, enriched.extra), identity)
        for d, q in kinds.tolist()
    ]
    sizes = np.array([basis.shape[1] for basis in bases], dtype=np.intp)[inverse.ravel()]
    rows, columns = nodes.starts[owned] * space.block_size, np.cumsum(sizes) - sizes
    blocks = [
        (rows[inverse.ravel() == k], columns[inverse.ravel() == k], b) for k, b in enumerate(bases)
    ]
    local = _from_blocks((space.index_map.size_local * space.block_size, int(sizes.sum())), blocks)
    return _as_petsc(space.mesh.comm, local), sizes, dims[owned] == space.mesh.topology.dim


def _inverse_blocks(A: PETSc.Mat, sizes: NDArray[np.intp], chosen: NDArray[np.bool_]) -> PETSc.Mat:
    """The inverses of the chosen diagonal blocks, and zero elsewhere."""
    pointers, columns, values = A.getValuesCSR()
    rows = np.repeat(np.arange(len(pointers) - 1), np.diff(pointers))
    block, starts = np.repeat(np.arange(len(sizes)), sizes)[rows], np.cumsum(sizes) - sizes
    i, j = rows - starts[block], columns - A.getOwnershipRange()[0] - starts[block]
    inside = chosen[block] & (j >= 0) & (j < sizes[block])
    block, i, j, values = block[inside], i[inside], j[inside], values[inside]
    inverses = []
    for size in np.unique(sizes[chosen & (sizes > 0)]):
        members, entries = np.flatnonzero(chosen & (sizes == size)), sizes[block] == size
        dense = np.zeros((len(members), size, size), dtype=values.dtype)
        dense[np.searchsorted(members, block[entries]), i[entries], j[entries]] = values[entries]
        inverses.append((starts[members], starts[members], np.linalg.pinv(dense, rcond=1e-14)))
    return _as_petsc(A.comm.tompi4py(), _from_blocks((int(sizes.sum()),) * 2, inverses))


def hierarchical_error(enriched: Enrichment, diagonal: bool) -> Values:
    """The solution in W (4.4), or its approximation by one block for each entity (4.19).

    The cells' own functions are eliminated first, so that those of edges and faces extend into the
    cells with least energy.
    """
    with ExitStack() as stack:

        def kept(item: _Kept) -> _Kept:
            stack.callback(item.destroy)
            return item

        system = kept(ErrorSystem(enriched))
        basis, sizes, is_cell = _added_functions(enriched)
        A = kept(system.A.ptap(kept(basis)))
        x, b = map(kept, A.createVecs())
        residual, y = map(kept, A.createVecs())
        basis.multTranspose(system.b, b)
        in_cells = kept(_inverse_blocks(A, sizes, is_cell))
        # S has the Schur complement in the rows of edges and faces, and zero in those of cells.
        S = kept(kept(A.matMult(in_cells)).matMult(A))
        S.aypx(-1, A, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        on_sides = kept(_inverse_blocks(S, sizes, ~is_cell))

        def update(inverse: PETSc.Mat) -> None:
            A.mult(x, residual)
            residual.aypx(-1, b)
            inverse.multAdd(residual, x, x)

        update(in_cells)
        if diagonal:
            update(on_sides)
        else:
            A.mult(x, residual)
            residual.aypx(-1, b)
            # Round-off in the rows of cells is outside the range of S.
            residual.array[np.repeat(is_cell, sizes)] = 0
            _solve(kept(PETSc.KSP().create(A.comm)), S, on_sides, residual, y)
            x.axpy(1, y)
        update(in_cells)
        basis.mult(x, system.x)
        return system.error()


def _solve(solver: PETSc.KSP, S: PETSc.Mat, inverse: PETSc.Mat, b: PETSc.Vec, x: PETSc.Vec) -> None:
    solver.setOperators(S, inverse)
    solver.setType(PETSc.KSP.Type.GMRES)
    solver.setGMRESRestart(100)
    solver.getPC().setType(PETSc.PC.Type.MAT)
    solver.setTolerances(rtol=1e-8, max_it=2000)
    solver.setErrorIfNotConverged(True)
    solve_or_explain(solver, b, lambda: solver.solve(b, x))
