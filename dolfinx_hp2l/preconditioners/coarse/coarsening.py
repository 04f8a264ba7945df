"""From one level of smoothed aggregation to the next. All is collective."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_hp2l.compat.petsc import sparse_parts
from dolfinx_hp2l.errors import raised_on_all_ranks
from dolfinx_hp2l.kernels import aggregation, node_rows
from dolfinx_hp2l.kernels.graph import Indices, members, spans, starts_from
from dolfinx_hp2l.kernels.node_rows import NodeRows
from dolfinx_hp2l.kernels.small_blocks import Reals
from dolfinx_hp2l.kernels.sparse import Sparse
from dolfinx_hp2l.parallel.routing import Array, fetch, gathered, owners_of, send_rows
from dolfinx_hp2l.preconditioners.parts import Level, Summands

# The damping of the prolongation's smoother, times an estimate for the eigenvalues of D^-1 A.
_DAMPING = 1.7
# With fewer entries, times the root of the ranks, exchanges cost more than sharing a level saves.
_SHARED_ENTRIES = 700_000
# The share of nodes left from which coarsening has stalled.
_STALLED = 0.6
_NO_GHOSTS = np.empty(0, dtype=np.int32)


class NodeLevel(NamedTuple):
    """A level's matrix, with what its coarsening needs.

    Attributes:
        comm: The ranks among which its nodes are shared out.
        matrix: The rows of the owned nodes. Its columns are those nodes, and then the ghosts.
        ghosts: The global numbers of the ghosts.
        magnitudes: For each owned row, the scale of its rounding errors.
        modes: The vectors of least energy, by owned node, component and mode.
    """

    comm: MPI.Comm
    matrix: NodeRows
    ghosts: Array
    magnitudes: Reals
    modes: Reals

    def with_ghosts(self, owned: Array) -> Array:
        """An array by owned node, extended to the ghosts."""
        if self.comm.size == 1:
            return owned
        return np.concatenate([owned, fetch(self.comm, owned, self.ghosts)])


def _summed_by_owners(
    comm: MPI.Comm, owned: int, rows: Indices, columns: Indices, blocks: Reals
) -> tuple[NodeRows, Array]:
    """The owned rows of the sum of all ranks' blocks, and the ghosts among their columns."""
    if comm.size == 1:
        return node_rows.summed(rows, columns, blocks, (owned, owned)), _NO_GHOSTS
    ranges = np.cumsum([0, *comm.allgather(owned)])
    first, end = ranges[comm.rank : comm.rank + 2].tolist()
    entries: list[Array] = [rows, columns, blocks]
    away = np.flatnonzero((rows < first) | (rows >= end))
    arrived = send_rows(comm, owners_of(rows[away], ranges), *(each[away] for each in entries))
    rows, columns, blocks = (np.concatenate(pair) for pair in zip(entries, arrived, strict=True))
    rows[away], columns[away] = first - 1, first
    foreign = np.flatnonzero((columns < first) | (columns >= end))
    ghosts, places = np.unique(columns[foreign], return_inverse=True)
    columns[foreign] = end + places
    shape = owned, owned + len(ghosts)
    return node_rows.summed(rows - first, columns - first, blocks, shape), ghosts


def _from_summands(summands: Summands, rows: int) -> tuple[NodeRows, Array]:
    comm, parts, indices, size = summands
    numbers = (indices[::size] // size).astype(np.int32)
    with raised_on_all_ranks(comm):
        half = node_rows.from_scalars(parts, size, len(numbers))
        pairs = numbers.take(half.rows), numbers.take(half.columns)
        blocks = np.empty((2 * len(half.columns), size, size))
        np.concatenate([half.blocks, half.blocks.swapaxes(1, 2)], out=blocks)
    both = np.concatenate(pairs), np.concatenate(pairs[::-1])
    return _summed_by_owners(comm, rows // size, *both, blocks)


def _from_petsc(matrix: PETSc.Mat) -> tuple[NodeRows, Array]:
    size, ghosts, matrices = matrix.getBlockSize(), _NO_GHOSTS, []
    nodes = matrix.getLocalSize()[0] // size
    with sparse_parts(matrix) as parts, raised_on_all_ranks(matrix.comm.tompi4py()):
        for starts, columns, values, numbers, _ in parts:
            local = np.asarray(columns, np.int32)
            if numbers is not None:
                ghosts, places = np.unique(numbers // size, return_inverse=True)
                local = ((nodes + places) * size + numbers % size).astype(np.int32)[columns]
            matrices.append(Sparse(np.asarray(starts, np.int32), local, values))
        return node_rows.from_scalars(matrices, size, nodes + len(ghosts)), ghosts


def by_nodes(comm: MPI.Comm, level: Level) -> NodeLevel:
    """The first level."""
    summands, modes = level.summands, level.near_null_space()
    A, ghosts = _from_summands(summands, len(modes)) if summands else _from_petsc(level.matrix)
    shape = len(A.starts) - 1, len(A.height), modes.shape[1]
    return NodeLevel(comm, A, ghosts, level.magnitudes, modes.reshape(shape))


def prolongation(level: NodeLevel, diagonal: Reals, inverses: Reals) -> tuple[NodeRows, Reals]:
    """P, whose columns are the aggregates of all ranks, and the modes on the owned ones.

    `diagonal` has the diagonal blocks, and `inverses` theirs. No aggregate spans two ranks.
    """
    comm, A, (nodes, size, count) = level.comm, level.matrix, level.modes.shape
    scales = level.with_ghosts(1 / np.sqrt(np.diagonal(diagonal, 0, 1, 2)))
    strengths, sums = np.empty(len(A.columns), np.float32), np.empty(nodes)
    aggregation.measure_strengths(A, scales.ravel(), strengths, sums)
    aggregates = np.full(nodes, -1, dtype=np.int32)
    own = aggregation.aggregate(A.pattern, strengths, aggregates)
    # With these weights the rows of the next level have the magnitude one.
    weighted = level.modes * np.sqrt(level.magnitudes).reshape(nodes, size, 1)
    bases, modes = np.zeros((2, own, count, count))
    aggregation.orthonormalise(members(aggregates, own), weighted, bases, modes)
    counts = np.array(comm.allgather(own))
    aggregates[aggregates >= 0] += counts[: comm.rank].sum()
    bases = gathered(comm, bases, counts)

    damped = inverses * np.minimum(_DAMPING / (1 + sums / np.sqrt(size)), 1)[:, None, None]
    tentative = level.with_ghosts(aggregates), level.with_ghosts(level.modes).ravel(), bases.ravel()
    with raised_on_all_ranks(comm):
        P = node_rows.room_for(nodes, len(A.columns), size, count)
        places = np.full(len(bases), -1, dtype=np.int32)
        aggregation.smooth(A, strengths, damped.ravel(), *tentative, places, P)
    return P.trimmed(), modes


def _with_ghost_rows(level: NodeLevel, P: NodeRows) -> NodeRows:
    comm, lengths = level.comm, np.diff(P.starts)
    if comm.size == 1:
        return P
    firsts = P.starts[:-1] + np.int64(sum(comm.allgather(len(P.columns))[: comm.rank]))
    firsts, added = fetch(comm, np.column_stack([firsts, lengths]), level.ghosts).T
    places = spans(firsts, added)
    columns = np.concatenate([P.columns, fetch(comm, P.columns, places)])
    blocks = np.concatenate([P.blocks, fetch(comm, P.blocks, places)])
    starts = starts_from(np.concatenate([lengths, added]))
    return NodeRows(starts, columns, blocks.ravel(), P.height, P.width)


def next_level(level: NodeLevel, P: NodeRows, modes: Reals) -> NodeLevel:
    """That of the Galerkin matrix, with the `modes` of the owned aggregates."""
    comm, whole, ghosts = level.comm, _with_ghost_rows(level, P), _NO_GHOSTS
    ranges = np.cumsum([0, *comm.allgather(len(modes))])
    with raised_on_all_ranks(comm):
        AP = node_rows.product(level.matrix, whole, ranges[-1])
        C = node_rows.product(node_rows.transposed(P, ranges[-1]), AP, ranges[-1])
    # Coarsening stalls once all strong couplings lie between ranks.
    shrinks = ranges[-1] < _STALLED * comm.allreduce(len(level.modes))
    large = comm.allreduce(len(C.values)) > _SHARED_ENTRIES * comm.size**0.5
    if comm.size > 1 and shrinks and large:
        C, ghosts = _summed_by_owners(comm, len(modes), C.rows, C.columns, C.blocks)
    elif comm.size > 1:
        parts = modes, C.rows, C.columns, C.blocks
        modes, rows, columns, blocks = (gathered(comm, part) for part in parts)
        comm, C = MPI.COMM_SELF, node_rows.summed(rows, columns, blocks, (len(modes), len(modes)))
    # An aggregate may have too few dofs to tell all modes apart.
    unused = np.diagonal(modes, 0, 1, 2) == 0
    C.blocks[C.rows == C.columns] += unused[:, :, None] * np.eye(modes.shape[1])
    return NodeLevel(comm, C, ghosts, np.ones(unused.size), modes)
