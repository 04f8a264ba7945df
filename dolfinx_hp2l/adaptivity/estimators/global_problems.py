"""Error functions from the assembled enriched problem; the numbers are those of Bank (1996)."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import cache
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import linalg, sparse

from dolfinx_hp2l.adaptivity.estimators.enrichment import CellValues, Enrichment
from dolfinx_hp2l.meshes.reference_cell import entity_dims, interpolation, lagrange
from dolfinx_hp2l.problems.hp_problem import HpSystem
from dolfinx_hp2l.problems.solving import solve_or_explain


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


def _assembled(enriched: Enrichment) -> HpSystem:
    """The system for the error, less its lift."""
    system = HpSystem(enriched.space, enriched.a, enriched.L)
    system._assemble(enriched.fixed, enriched.u + enriched.lift)
    return system


def _error(enriched: Enrichment, dofs: PETSc.Vec) -> CellValues:
    values = enriched.space.node_values(dofs)
    return enriched.on_cells(np.where(enriched.fixed, enriched.lift, values))


def _null_space(
    enriched: Enrichment, A: PETSc.Mat, modes: Sequence[fem.Function]
) -> PETSc.NullSpace:
    basis: list[PETSc.Vec] = []
    for mode in modes:
        vector = A.createVecRight()
        vector.array[:] = enriched.space.to_dofs(mode)
        for other in basis:
            vector.axpy(-vector.dot(other), other)
        vector.normalize()
        basis.append(vector)
    return PETSc.NullSpace().create(vectors=basis, comm=A.comm)


def reference_error(
    enriched: Enrichment,
    prefix: str,
    options: Mapping[str, Any],
    null_modes: Sequence[fem.Function],
) -> CellValues:
    """The solution in the whole enriched space (4.1), less the given one."""
    with ExitStack() as stack:
        system = _assembled(enriched)
        stack.callback(system.destroy)
        if null_modes:
            null_space = _null_space(enriched, system.A, null_modes)
            stack.callback(null_space.destroy)
            system.A.setNullSpace(null_space)
            null_space.remove(system.b)
        system._create_solver(prefix, options)
        system._solve()
        return _error(enriched, system.x)


def _as_petsc(comm: Any, local: Any) -> PETSc.Mat:
    """The matrix with each rank's `local` on its diagonal."""
    local = sparse.csr_array(local)
    columns = local.indices.astype(PETSc.IntType) + (comm.exscan(local.shape[1]) or 0)
    csr = (local.indptr.astype(PETSc.IntType), columns, local.data.astype(PETSc.ScalarType))
    sizes = [(size, comm.allreduce(size)) for size in local.shape]
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)


def _from_blocks(shape: tuple[Any, Any], blocks: Sequence[tuple[Any, Any, Any]]) -> Any:
    """A sparse matrix from stacks of dense blocks, each with its first rows and first columns."""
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
    local = _from_blocks((space.index_map.size_local * space.block_size, sizes.sum()), blocks)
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
    return _as_petsc(A.comm.tompi4py(), _from_blocks((sizes.sum(),) * 2, inverses))


def hierarchical_error(enriched: Enrichment, diagonal: bool) -> CellValues:
    """The solution in W (4.4), or its approximation by one block for each entity (4.19).

    The cells' own functions are eliminated first, so that those of edges and faces extend into the
    cells with least energy.
    """
    with ExitStack() as stack:

        def kept(item: Any) -> Any:
            stack.callback(item.destroy)
            return item

        system = kept(_assembled(enriched))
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
        return _error(enriched, system.x)


def _solve(solver: PETSc.KSP, S: PETSc.Mat, inverse: PETSc.Mat, b: PETSc.Vec, x: PETSc.Vec) -> None:
    solver.setOperators(S, inverse)
    solver.setType(PETSc.KSP.Type.GMRES)
    solver.setGMRESRestart(100)
    solver.getPC().setType(PETSc.PC.Type.MAT)
    solver.setTolerances(rtol=1e-8, max_it=2000)
    solver.setErrorIfNotConverged(True)
    solve_or_explain(solver, b, lambda: solver.solve(b, x))
