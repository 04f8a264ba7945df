"""Assembly in a variable-degree space: each cell at its own degree."""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from dolfinx_hp2l.assembly.form_kernels import FormKernels
from dolfinx_hp2l.compat.forms import SCALAR
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.parallel.ghosts import combine, global_indices
from dolfinx_hp2l.spaces.hp_nodes import Batch
from dolfinx_hp2l.spaces.hp_space import HpSpace

# For each degree, one form of the problem.
KernelsByDegree = dict[int, FormKernels]
# The nodes of each entity, -1 in unused slots, and its tensor.
Tensors = tuple[NDArray[np.int32], Values]


def unrolled(nodes: NDArray[np.integer], components: int) -> NDArray[np.integer]:
    """From rows of nodes to rows of dofs. Negative stays negative."""
    return (nodes[:, :, None] * components + np.arange(components, dtype=nodes.dtype)).reshape(
        len(nodes), nodes.shape[1] * components
    )


def in_bases(tensors: Values, bases: NDArray[np.float64], components: int) -> Values:
    """B' t B, or B' t for vectors, for each tensor t and its scalar basis B."""
    count, size, slots = bases.shape
    transposed = bases.transpose(0, 2, 1)
    rows = transposed @ tensors.reshape(count, size, -1)
    if tensors.ndim == 2:
        return rows.reshape(count, slots * components)
    by_column = rows.reshape(count, slots * components, size, components).transpose(0, 1, 3, 2)
    both = (by_column.reshape(count, -1, size) @ bases).reshape(count, -1, components, slots)
    return both.transpose(0, 1, 3, 2).reshape(count, slots * components, slots * components)


def in_slots(space: HpSpace, batch: Batch, tensors: Values) -> Values:
    """Overwrite the tensors of Lagrange elements with those of the cells' slots."""
    constrained = np.flatnonzero(~space.numbering.is_plain(batch))
    if len(constrained):
        bases = space.numbering.cell_bases(Batch(batch.degree, batch.cells[constrained]))
        tensors[constrained] = in_bases(tensors[constrained], bases, space.block_size)
    return tensors


def _cell_tensors(space: HpSpace, kernels: KernelsByDegree) -> Iterator[Tensors]:
    for batch in space.numbering.batches(space.block_size):
        tensors = kernels[batch.degree].on_cells(batch.cells)
        yield space.numbering.slots(batch), in_slots(space, batch, tensors)


def facet_tensors(space: HpSpace, kernels: KernelsByDegree) -> Iterator[Tensors]:
    """The tensors of interior facets, each made at the greater degree of its two cells."""
    nodes, components = space.numbering, space.block_size
    for degree, form in kernels.items():
        for integral in form.between_cells:
            pairs = nodes.cell_degrees[integral.cells]
            for pair in np.unique(pairs[pairs.max(axis=1) == degree], axis=0):
                facets = np.flatnonzero((pairs == pair).all(axis=1))
                step = nodes.batch_size(degree, 2 * components)
                for start in range(0, len(facets), step):
                    part = integral.on(facets[start : start + step])
                    tensors = form.on_interior_facets(part)
                    sides = [Batch(int(pair[i]), part.cells[:, i]) for i in (0, 1)]
                    left, right = (nodes.cell_bases(side, degree) for side in sides)
                    bases = np.block([[left, 0 * right], [0 * left, right]])
                    slots = np.hstack([nodes.slots(side) for side in sides])
                    yield slots, in_bases(tensors, bases, components)


_SOURCES = (_cell_tensors, facet_tensors)


def create_matrix(space: HpSpace, kernels: KernelsByDegree) -> PETSc.Mat:
    """An AIJ matrix with room for a bilinear form. Collective."""
    nodes, comm, components = space.numbering, space.mesh.comm, space.block_size

    def incidence(cells: NDArray[np.int32]) -> sparse.csr_array:
        entities = nodes.entities[cells].reshape(
            len(cells), cells.shape[1] * nodes.entities.shape[1]
        )
        used = nodes.sizes[entities] > 0
        rows = np.concatenate([[0], np.cumsum(used.sum(axis=1))])
        data = (np.ones(rows[-1], dtype=bool), entities[used], rows)
        return sparse.csr_array(data, shape=(len(cells), len(nodes.sizes)))

    groups = [np.arange(nodes.num_owned_cells, dtype=np.int32)[:, None]]
    groups += [integral.cells for integral in kernels[space.max_degree].between_cells]
    together = sparse.vstack([incidence(cells) for cells in groups], format="csr")
    coupled = (together.T.tocsr() @ together).tocoo()
    # Row lengths in the diagonal and off-diagonal parts; too long where ranks meet.
    remote = nodes.owners[coupled.row] != nodes.owners[coupled.col]
    lengths = np.bincount(2 * coupled.row + remote, nodes.sizes[coupled.col], 2 * len(nodes.sizes))
    order = np.argsort(nodes.starts + (nodes.sizes > 0) / 2, kind="stable")
    lengths = np.repeat(lengths.reshape(-1, 2)[order], nodes.sizes[order], axis=0)
    combine(comm, space.index_map, lengths, MPI.SUM)
    owned = space.index_map.size_local
    lengths = np.minimum(lengths[:owned], [owned, space.index_map.size_global - owned])
    lengths = np.repeat(lengths.T * components, components, axis=1).astype(PETSc.IntType)
    size = (owned * components, space.num_dofs)
    matrix = PETSc.Mat().createAIJ(
        (size, size), bsize=components, nnz=tuple(lengths) if owned else 0, comm=comm
    )
    # A rank without rows has no lengths that would imply this, and assembly hangs if ranks differ.
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
    matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    return matrix


def assemble_matrix(matrix: PETSc.Mat, space: HpSpace, kernels: KernelsByDegree) -> None:
    """Overwrite `matrix` with a bilinear form, without boundary conditions. Collective."""
    # The last entry serves the unused slots, which PETSc skips.
    to_global = np.append(global_indices(space.index_map), -1).astype(PETSc.IntType)
    if matrix.assembled:
        matrix.zeroEntries()
    for source in _SOURCES:
        for slots, tensors in source(space, kernels):
            dofs = unrolled(to_global[slots], space.block_size)
            matrix.setValuesRCV(dofs, dofs, tensors.reshape(len(dofs), -1), addv=True)
    matrix.assemble()


def add_rows(total: Values, slots: NDArray[np.int32], rows: Values) -> None:
    """Add the vectors of cells to `total`, which has a row per node."""
    used = slots >= 0
    components = total.shape[1]
    dofs = unrolled(slots[used][:, None], components)
    np.add.at(total.reshape(-1), dofs.ravel(), rows.reshape(*slots.shape, components)[used].ravel())


def assemble_vector(space: HpSpace, kernels: KernelsByDegree) -> Values:
    """The owned entries of a linear form. Collective."""
    total = np.zeros((space.numbering.num_local, space.block_size), dtype=SCALAR)
    for source in _SOURCES:
        for slots, tensors in source(space, kernels):
            add_rows(total, slots, tensors)
    combine(space.mesh.comm, space.index_map, total, MPI.SUM)
    return total[: space.index_map.size_local].ravel()
