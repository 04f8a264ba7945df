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
from dolfinx_hp2l.preconditioners.coarse.space import CoarseSpace


def _vertex_rows(layout: Layout) -> Array:
    vertices = layout.owned_kept[layout.dims[layout.owned_kept] == 0]
    return spans(layout.offsets[vertices], np.full(len(vertices), layout.space.components))


def _values_at(null_space: PETSc.NullSpace, rows: Array) -> Array:
    columns = [vector.array_r[rows] for vector in null_space.getVecs()]
    columns += [np.ones(len(rows))] * null_space.hasConstant()
    return np.array(columns, dtype=PETSc.ScalarType).reshape(len(columns), len(rows)).T.copy()


def range_projector(layout: Layout, null_space: PETSc.NullSpace) -> Callable[[Array], Array]:
    """Projects owned kept rows, in place, on the range of a Hermitian reduced matrix. Collective.

    Rounding puts residuals outside it, which CG amplifies ten-thousandfold before it recovers.
    """
    basis, comm = _values_at(null_space, layout.matrix_rows[layout.owned_rows]), layout.comm
    dual = np.linalg.pinv(comm.allreduce(basis.conj().T @ basis)) @ basis.conj().T

    def project(values: Array) -> Array:
        values -= basis @ comm.allreduce(dual @ values)
        return values

    return project


def rows_to_pin(operator: BlockOperator, null_space: PETSc.NullSpace | None) -> Array:
    """Owned vertex rows such that no null vector vanishes on those of all ranks. Collective.

    The coarse functions that remain without them span no null vector, so their matrix is regular.
    """
    layout, facts = operator.layout, operator.facts
    if null_space is None:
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


def _vertex_points(layout: Layout) -> Array | None:
    space = layout.space
    if space.vertex_points is None:
        return None
    keys = layout.keys[layout.owned_kept[layout.dims[layout.owned_kept] == 0]]
    return space.vertex_points[np.searchsorted(space.keys[space.dims == 0], keys)]


def _rigid_motions(points: Array | None, components: int, num_vertices: int) -> Array:
    modes = [np.tile(np.eye(components)[i], num_vertices) for i in range(components)]
    if points is not None:
        for i, j in itertools.combinations(range(components), 2):
            rotation = np.zeros_like(points)
            rotation[:, i], rotation[:, j] = -points[:, j], points[:, i]
            modes.append(rotation.ravel())
    return np.column_stack(modes)


def attach_slow_modes(layout: Layout, coarse: CoarseSpace, fine: PETSc.Mat) -> None:
    """Give the coarse matrix the near null space of the fine one, or the rigid-body modes."""
    rows, components = _vertex_rows(layout), layout.space.components
    given = fine.getNearNullSpace()
    if given:
        at_vertices = _values_at(given, layout.matrix_rows[rows])
    elif components == 1 and coarse.top_dim == 0:
        return
    else:
        at_vertices = _rigid_motions(_vertex_points(layout), components, len(rows) // components)
    modes = np.zeros((len(coarse.used), at_vertices.shape[1]), dtype=PETSc.ScalarType)
    modes[np.repeat(layout.dims[coarse.blocks] == 0, components)] = at_vertices
    for _ in range(2):
        squares, directions = np.linalg.eigh(layout.comm.allreduce(modes.conj().T @ modes))
        independent = squares > 1e-24 * squares.max(initial=0)
        modes = modes @ (directions[:, independent] / np.sqrt(squares[independent]))
    assert coarse.matrix is not None
    vectors = [coarse.matrix.createVecRight() for _ in modes.T]
    for vector, mode in zip(vectors, modes.T, strict=True):
        vector.array[:] = mode
    slow = PETSc.NullSpace().create(vectors=vectors, comm=layout.comm)
    coarse.matrix.setNearNullSpace(slow)
    for made in (slow, *vectors):
        made.destroy()
