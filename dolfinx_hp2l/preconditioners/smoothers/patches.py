"""Gauss-Seidel sweeps over patches of blocks, in one order across all ranks."""

from itertools import pairwise
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.kernels import patches
from dolfinx_hp2l.kernels.compiled import kernel
from dolfinx_hp2l.kernels.graph import (
    Indices,
    Lists,
    members,
    select,
    spans,
    starts_from,
    sum_over,
    transpose,
)
from dolfinx_hp2l.kernels.matrix import BlockMatrix, Values
from dolfinx_hp2l.kernels.simd import LANES
from dolfinx_hp2l.operators.block_operator import BlockOperator
from dolfinx_hp2l.operators.layout import Layout
from dolfinx_hp2l.parallel.ghosts import Halo
from dolfinx_hp2l.parallel.routing import fetch, owners_of
from dolfinx_hp2l.preconditioners.recipe import SmootherKind
from dolfinx_hp2l.spaces.lines import Lines

# The dimension of the entities around which patches are made.
_CENTRES = {SmootherKind.VERTEX_STARS: 0, SmootherKind.EDGE_STARS: 1}
# Inverses are kept in single precision while their rounding errors stay far below 1.
_SINGLE_CONDITION = 1e5
_SINGLE_RANGE = 1e25
# The time to start on a tile, and that for an entry of an inverse, in entries of the matrix.
_TILE_START = 80
_INVERSE_ENTRY = 0.4


def make_patches(layout: Layout, kind: SmootherKind) -> Lists:
    """The skeleton blocks around each owned vertex or edge, or along lines; any other is alone.

    With edge stars, a vertex has a patch with its edges: that halves the iterations.
    Single blocks are in the paper's order: vertices, edges, cells.
    """
    if kind == SmootherKind.LINES and layout.space.lines is not None:
        return _columns(layout, layout.space.lines)
    centre = _CENTRES.get(kind, -1)
    held = np.full(layout.closures.shape, -1, dtype=np.int32)
    _find_centres(layout.skeleton, layout.closures, layout.dims, centre, held)
    starts = np.arange(0, held.size + 1, held.shape[1], dtype=np.int32)
    around = transpose(Lists(starts, held.ravel()), layout.owners == layout.comm.rank)
    centres = np.flatnonzero(np.diff(around.starts))
    if centre < 0:
        centres = centres[np.argsort(layout.dims[centres], kind="stable")]
    return select(around, centres)


def _columns(layout: Layout, lines: Lines) -> Lists:
    """Blocks whose vertices lie on the same lines are one patch, with the owner of the first line.

    These are the blocks of the mesh that is left if each line shrinks to a vertex.
    """
    vertices = np.flatnonzero(layout.dims == 0)
    names = fetch(layout.comm, lines.of_nodes, layout.keys[vertices])
    names, numbers = np.unique(names, return_inverse=True)
    # Other blocks, and the padding of a closure, are on a last line that counts for nothing.
    line_of = np.full(len(layout.keys) + 1, len(names), dtype=np.int32)
    line_of[vertices] = numbers
    on = np.sort(line_of[layout.closures[layout.first_skeleton :, : layout.space.num_corners]])
    ours = owners_of(names, layout.space.node_ranges)[on[:, 0]] == layout.comm.rank
    on[:, 1:][on[:, 1:] == on[:, :-1]] = len(names)
    # A sum of random numbers tells one set from another, far faster than a sort of the rows.
    tags = np.append(np.random.default_rng(0).integers(2**59, size=len(names)), 0)
    sets_of_lines = tags[on[ours]].sum(axis=1)
    _, firsts, columns = np.unique(sets_of_lines, return_index=True, return_inverse=True)
    patches = members(columns.astype(np.int32), len(firsts))
    return select(Lists(patches.starts, layout.skeleton[ours][patches.items]), np.argsort(firsts))


@kernel
def _find_centres(
    blocks: Indices, closures: Indices, dims: Values, centre: int, held: Indices
) -> None:
    for block in blocks:
        held[block, 0], count = block, 0
        for j in range(closures.shape[1]):
            other = closures[block, j]
            if other >= 0 and (dims[other] == centre or dims[other] < dims[block] <= centre):
                held[block, count] = other
                count += 1


def _work(A: BlockMatrix, blocks: Lists) -> Values:
    """The time of a sweep on each patch, in entries of the matrix."""
    tiles = (np.diff(A.offsets) + LANES - 1) // LANES
    panels = sum_over(blocks, tiles * (LANES * A.widths + _TILE_START))
    return panels + _INVERSE_ENTRY * patches.inverse_sizes(A, blocks)


def _schedule(layout: Layout, A: BlockMatrix, blocks: Lists) -> Indices:
    """The phase of each patch. Those that other ranks see run in the phase of this rank's colour.

    The others fill the phases evenly, so that no rank waits.
    """
    num_phases, colour = layout.colours.max() + 1, layout.colours[layout.comm.rank]
    work, seen = _work(A, blocks), sum_over(blocks, layout.shared) > 0
    room = np.full(num_phases, work.sum() / num_phases)
    room[colour] = max(room[colour] - work[seen].sum(), 0)
    inner = work[~seen]
    ends = np.cumsum(room) * inner.sum() / max(room.sum(), 1)
    phase = np.full(len(work), colour, dtype=np.int32)
    phase[~seen] = np.searchsorted(ends[:-1], np.cumsum(inner))
    return phase


class _Phase(NamedTuple):
    """Patches that a rank sweeps between two exchanges.

    Attributes:
        patches: The patches, in order.
        changed: The blocks here that other ranks change meanwhile.
        halo: Ties the rows of each of those to the one rank that changes it.
    """

    patches: Indices
    changed: Indices
    halo: Halo


def _phase(layout: Layout, blocks: Lists, first: int, end: int) -> _Phase:
    comm, own = layout.comm, blocks.items[blocks.starts[first] : blocks.starts[end]]
    writers, remote = np.zeros((2, len(layout.keys)), dtype=np.int32)
    if comm.size > 1:
        writers[own], remote[own] = comm.rank + 1, layout.offsets[own]
        layout.block_halo.sum(writers)
        layout.block_halo.sum(remote)
        writers[own] = 0
    changed = np.flatnonzero(writers).astype(np.int32)
    sizes = layout.offsets[changed + 1] - layout.offsets[changed]
    sources = (np.repeat(writers[changed] - 1, sizes), spans(remote[changed], sizes))
    halo = Halo(comm, len(layout.block_of), spans(layout.offsets[changed], sizes), *sources)
    return _Phase(np.arange(first, end, dtype=np.int32), changed, halo)


class PatchSweeps:
    """A `Smoother`: multiplicative Schwarz on the skeleton of an operator that has copies.

    Ranks that share blocks take turns on them, so a sweep is that of one rank in another order.
    """

    def __init__(self, operator: BlockOperator, kind: SmootherKind) -> None:
        self.kind, blocks = kind, make_patches(operator.layout, kind)
        layout, ends = operator.layout, np.array([0, len(blocks.starts) - 1])
        if layout.colours.any():
            # The patches of a phase lie together in memory, as the kernel's prefetching expects.
            phases = _schedule(layout, operator.A, blocks)
            blocks = select(blocks, np.argsort(phases, kind="stable"))
            ends = starts_from(np.bincount(phases, minlength=layout.colours.max() + 1))
        self._operator, self._patches = operator, blocks
        self._forward = [_phase(layout, blocks, *span) for span in pairwise(ends)]
        self._backward = [
            phase._replace(patches=phase.patches[::-1].copy()) for phase in reversed(self._forward)
        ]
        self._inverses: patches.Inverses | None = None
        self._double = np.issubdtype(operator.A.upper.dtype, np.complexfloating)

    @property
    def _dtype(self) -> np.dtype:
        return self._operator.A.upper.dtype if self._double else np.dtype(np.float32)

    @property
    def nbytes(self) -> int:
        """The memory that the inverses take on this rank, or will take."""
        return (
            int(patches.inverse_sizes(self._operator.A, self._patches).sum()) * self._dtype.itemsize
        )

    def view(self, viewer: PETSc.Viewer) -> None:
        """Give the kind and number of the patches."""
        count = self._operator.layout.comm.allreduce(len(self._patches.starts) - 1)
        viewer.printfASCII(f"smoother: {self.kind}, {count} patches\n")

    def update(self) -> patches.Pivots:
        """Invert on the patches, and tell what those of all ranks are like."""
        A, magnitudes = self._operator.A, self._operator.facts.magnitudes
        comm = self._operator.layout.comm
        lowest, highest = magnitudes.min(initial=1), magnitudes.max(initial=1)
        self._double |= on_any_rank(comm, lowest < 1 / _SINGLE_RANGE or highest > _SINGLE_RANGE)
        while True:
            if self._inverses is None or self._inverses.values.dtype != self._dtype:
                self._inverses = None
                self._inverses = patches.allocate_inverses(A, self._patches, self._dtype)
            pivots = patches.invert(A, self._inverses, magnitudes)
            condition = np.nan_to_num(pivots.condition, nan=np.inf)
            findings = np.array([not pivots.positive, pivots.resonant, condition])
            comm.Allreduce(MPI.IN_PLACE, findings, MPI.MAX)
            if self._double or findings[2] < _SINGLE_CONDITION:
                return patches.Pivots(not findings[0], bool(findings[1]), findings[2])
            self._double = True

    def sweep(self, x: Values, t: Values, backward: bool, transposed: bool) -> None:
        """Improve `x`, given and keeping `t` = b - L x. Both have up-to-date ghosts."""
        A = self._operator.A.transposed(transposed)
        for phase in self._backward if backward else self._forward:
            patches.sweep(A, A.symmetric, transposed, self._inverses, phase.patches, x, t)
            if len(self._forward) > 1:
                patches.take_over(A, phase.changed, phase.halo.fetch(x), x, t)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for phase in self._forward:
            phase.halo.destroy()
