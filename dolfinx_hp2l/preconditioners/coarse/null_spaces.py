"""Carries null spaces and rigid-body modes to the coarse level, by their values at vertices."""

import itertools
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_hp2l.kernels.graph import spans
from dolfinx_hp2l.operators.block_operator import BlockOperator
from dolfinx_hp2l.operators.layout import Layout
from dolfinx_hp2l.parallel.routing import Array
from dolfinx_hp2l.preconditioners.coarse.regularity import null_vectors, orthonormal
from dolfinx_hp2l.spaces.decomposition import Decomposition


def _vertex_rows(layout: Layout) -> Array:
    vertices = layout.owned_skeleton[layout.dims[layout.owned_skeleton] == 0]
    return spans(layout.offsets[vertices], np.full(len(vertices), layout.space.num_components))


def _values_at(null_space: PETSc.NullSpace, rows: Array) -> Array:
    columns = [vector.array_r[rows] for vector in null_space.getVecs()]
    columns += [np.ones(len(rows))] * null_space.hasConstant()
    return np.array(columns, dtype=PETSc.ScalarType).reshape(len(columns), len(rows)).T.copy()


def range_projector(layout: Layout, null_space: PETSc.NullSpace) -> Callable[[Array], Array]:
    """Projects owned skeleton rows, in place, on the range of their Hermitian matrix. Collective.

    Rounding puts residuals outside it, which CG amplifies ten-thousandfold before it recovers.
    """
    basis, comm = _values_at(null_space, layout.matrix_rows[layout.owned_rows]), layout.comm
    dual = np.linalg.pinv(comm.allreduce(basis.conj().T @ basis)) @ basis.conj().T

    def project(values: Array) -> Array:
        values -= basis @ comm.allreduce(dual @ values)
        return values

    return project


def rows_to_pin(operator: BlockOperator, null_space: PETSc.NullSpace) -> Array:
    """Owned vertex rows such that no null vector vanishes on those of all ranks. Collective.

    The coarse functions that remain without them span no null vector, so their matrix is regular.
    """
    layout, facts = operator.layout, operator.facts
    if not null_space:
        return np.empty(0, dtype=np.int32)
    rows = _vertex_rows(layout)
    rows = rows[~facts.isolated[rows]]
    return rows[
        choose_pins(layout.comm, null_space, layout.matrix_rows[rows], facts.magnitudes[rows])
    ]


def choose_pins(
    comm: MPI.Comm, null_space: PETSc.NullSpace, rows: Array, magnitudes: Array
) -> Array:
    """The places, among these local rows of the matrix, of those to pin. Collective."""
    # The stiffest rows hold the rest best.
    values, pinned = _values_at(null_space, rows) * np.sqrt(magnitudes)[:, None], []
    for _ in range(values.shape[1]):
        norms = np.linalg.norm(values, axis=1)
        best = norms.argmax() if len(rows) else None
        offers = comm.allgather((0.0, None) if best is None else (norms[best], values[best]))
        winner = int(np.argmax([offer[0] for offer in offers]))
        norm, direction = offers[winner]
        if norm == 0:
            break
        if winner == comm.rank:
            pinned.append(best)
        values -= np.outer(values @ direction.conj(), direction / norm**2)
    return np.array(pinned, dtype=np.intp)


def vertex_modes(
    given: PETSc.NullSpace, rows: Array, space: Decomposition, points: Array | None
) -> Array:
    """A near null space on the `rows` of some vertices: the given one, or the rigid-body modes."""
    if given:
        return _values_at(given, rows)
    count = space.num_components
    modes = [np.tile(np.eye(count)[i], len(rows) // count) for i in range(count)]
    if points is not None:
        for i, j in itertools.combinations(range(count), 2):
            rotation = np.zeros_like(points)
            rotation[:, i], rotation[:, j] = -points[:, j], points[:, i]
            modes.append(rotation.ravel())
    return np.column_stack(modes).astype(PETSc.ScalarType)


def modes_at_vertices(layout: Layout, given: PETSc.NullSpace) -> tuple[Array, Array]:
    """The owned rows of vertices, and the near null space on them."""
    space, rows = layout.space, _vertex_rows(layout)
    points = space.vertex_points
    if points is not None:
        keys = layout.keys[layout.block_of[rows[:: space.components]]]
        points = points[np.searchsorted(space.keys[space.dims == 0], keys)]
    return rows, vertex_modes(given, layout.matrix_rows[rows], space, points)


def petsc_null_space(matrix: PETSc.Mat, modes: Array) -> PETSc.NullSpace:
    """The span of some columns. Collective."""
    modes = orthonormal(matrix.comm.tompi4py(), modes)
    vectors = [matrix.createVecRight() for _ in modes.T]
    for vector, mode in zip(vectors, modes.T, strict=True):
        vector.array[:] = mode
    space = PETSc.NullSpace().create(vectors=vectors, comm=matrix.comm)
    for vector in vectors:
        vector.destroy()
    return space


def null_part(
    matrix: PETSc.Mat, magnitudes: Array, near: PETSc.NullSpace
) -> PETSc.NullSpace | None:
    """The part of a near null space that is null, if there is one. Collective."""
    found = null_vectors(matrix, magnitudes, _values_at(near, np.arange(len(magnitudes))))
    return petsc_null_space(matrix, found) if found.shape[1] else None
