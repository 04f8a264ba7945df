"""The nodes of a variable-degree space, numbered entity by entity."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.fem import FunctionSpace
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from dolfinx_hp2l.compat.meshes import ghosted_index_map
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.meshes.entities import cell_entities, over_touching_cells
from dolfinx_hp2l.meshes.reference_cell import entity_dims, interpolation, lagrange
from dolfinx_hp2l.parallel.ghosts import owning_ranks, with_ghosts
from dolfinx_hp2l.spaces.cell_basis import expand

# Dense element matrices are made for this many entries at a time.
_BATCH_ENTRIES = 1 << 19


class Batch(NamedTuple):
    """Cells of one degree, in ascending order."""

    degree: int
    cells: NDArray[np.int32]


class HpNodes:
    """The nodes of a scalar space with a degree per cell and the minimum rule between cells.

    An entity of degree q has the nodes that the Lagrange space of degree q has there, so DOLFINx's
    dofmaps settle every orientation. The nodes of an entity are consecutive, owned ones first.

    Attributes:
        mesh: The mesh.
        cell_degrees: The degree of each owned and ghost cell.
        degrees_in_use: The degrees of the cells of all ranks, ascending.
        entity_degrees: The degree of each entity (columns) of each cell (rows).
        entities: The index of each entity (columns) of each cell (rows) among all local entities.
        sizes: The number of nodes of each entity.
        starts: The first node of each entity.
        owners: The rank that owns each entity.
        index_map: The distribution of the nodes.
        from_uniform: By degree, the node that each node of the uniform space is, or -1.
    """

    def __init__(
        self, mesh: Mesh, degrees: NDArray[np.int32], uniform: Callable[[int], FunctionSpace]
    ) -> None:
        """Number the nodes. Collective.

        Args:
            mesh: The mesh.
            degrees: The degree of each owned cell.
            uniform: Gives the Lagrange space of one degree.
        """
        comm, tdim = mesh.comm, mesh.topology.dim
        self.mesh, self.cell_type, self.num_owned_cells = mesh, mesh.basix_cell(), len(degrees)
        self.degrees_in_use = sorted(set().union(*comm.allgather(np.unique(degrees).tolist())))
        self.cell_degrees = with_ghosts(comm, mesh.topology.index_map(tdim), degrees)
        by_dim = [over_touching_cells(mesh, dim, degrees, MPI.MIN) for dim in range(tdim)]
        by_dim.append(self.cell_degrees)
        offsets = np.cumsum([0, *map(len, by_dim)], dtype=np.int32)
        self.entities = np.hstack([cell_entities(mesh, d) + offsets[d] for d in range(tdim + 1)])
        self.entity_degrees = np.concatenate(by_dim)[self.entities]
        self._number(by_dim)
        self.from_uniform = {q: self._match(uniform(q), q) for q in self.degrees_in_use}
        self._row = np.empty(len(self.cell_degrees), dtype=np.int32)
        self._slots = {p: self._fill_slots(p, uniform) for p in self.degrees_in_use}

    def _number(self, degrees_by_dim: list[NDArray[np.int32]]) -> None:
        comm, dims = self.mesh.comm, entity_dims(self.cell_type)
        maps = [self.mesh.topology.index_map(dim) for dim in range(len(degrees_by_dim))]
        counts = np.zeros((len(maps), max(self.degrees_in_use) + 1), dtype=np.int32)
        for q in self.degrees_in_use:
            counts[dims, q] = [len(nodes) for nodes in lagrange(self.cell_type, q).own]
        self.sizes = np.concatenate([counts[d, of_dim] for d, of_dim in enumerate(degrees_by_dim)])
        self.owners = np.concatenate([owning_ranks(each, comm.rank) for each in maps])
        ghost = self.owners != comm.rank
        order = np.argsort(ghost, kind="stable")
        self.starts = np.empty_like(self.sizes)
        self.starts[order] = np.cumsum(self.sizes[order]) - self.sizes[order]
        num_owned = int(self.sizes[~ghost].sum())
        first = comm.exscan(num_owned) or 0
        by_dim = np.split(self.starts.astype(np.int64), np.cumsum([*map(len, degrees_by_dim)]))
        global_starts = np.concatenate(
            [with_ghosts(comm, m, by_dim[d][: m.size_local] + first) for d, m in enumerate(maps)]
        )
        shifts = np.repeat((global_starts - self.starts)[ghost], self.sizes[ghost])
        ghosts = shifts + np.arange(num_owned, num_owned + len(shifts))
        owners = np.repeat(self.owners[ghost], self.sizes[ghost])
        self.index_map = ghosted_index_map(comm, num_owned, ghosts, owners)

    def _match(self, V: FunctionSpace, degree: int) -> NDArray[np.int32]:
        """The node for each node of `V`; the owner of an entity decides the order within it."""
        dofmap, index_map = V.dofmap.list, V.dofmap.index_map
        nodes = np.full(index_map.size_local + index_map.num_ghosts, -1, dtype=np.int32)
        cells, local = np.nonzero(self.entity_degrees == degree)
        one_cell = np.full(len(self.sizes), -1, dtype=np.int64)
        one_cell[self.entities[cells, local]] = np.arange(len(cells))
        chosen = one_cell[one_cell >= 0]
        cells, local = cells[chosen], local[chosen]
        places = np.zeros(len(nodes) if self.mesh.comm.size > 1 else 0, dtype=np.int16)
        for entity, own in enumerate(lagrange(self.cell_type, degree).own):
            of_entity = cells[local == entity, None]
            dofs, starts = dofmap[of_entity, own], self.starts[self.entities[of_entity, entity]]
            nodes[dofs] = starts + np.arange(len(own))
            if len(places):
                places[dofs] = np.arange(len(own))
        if self.mesh.comm.size > 1:
            owned = index_map.size_local
            theirs = with_ghosts(self.mesh.comm, index_map, places[:owned])
            nodes[owned:] += theirs[owned:] - places[owned:]
        return nodes

    def _fill_slots(
        self, degree: int, uniform: Callable[[int], FunctionSpace]
    ) -> NDArray[np.int32]:
        cells = np.flatnonzero(self.cell_degrees == degree)
        self._row[cells] = np.arange(len(cells))
        element = lagrange(self.cell_type, degree)
        slots = np.full((len(cells), element.element.dim), -1, dtype=np.int32)
        for q in np.unique(self.entity_degrees[cells]).tolist():
            own = lagrange(self.cell_type, q).own
            places = np.concatenate(
                [mine[: len(used)] for mine, used in zip(element.own, own, strict=True)]
            )
            nodes = self.from_uniform[q][uniform(q).dofmap.list[cells][:, np.concatenate(own)]]
            slots[:, places] = np.maximum(slots[:, places], nodes)
        return slots

    @property
    def num_local(self) -> int:
        """The number of owned and ghost nodes."""
        return self.index_map.size_local + self.index_map.num_ghosts

    def slots(self, batch: Batch) -> NDArray[np.int32]:
        """The node in each slot of each cell, or -1."""
        return self._slots[batch.degree][self._row[batch.cells]]

    def batches(self, components: int | None = None, ghosts: bool = False) -> Iterator[Batch]:
        """The owned cells by degree.

        Args:
            components: If given, batches are small enough to hold their element matrices.
            ghosts: Whether to include the ghost cells.
        """
        degrees = self.cell_degrees if ghosts else self.cell_degrees[: self.num_owned_cells]
        for degree in np.unique(degrees).tolist():
            cells = np.flatnonzero(degrees == degree).astype(np.int32)
            step = len(cells) if components is None else self.batch_size(degree, components)
            for start in range(0, len(cells), step):
                yield Batch(degree, cells[start : start + step])

    def batch_size(self, degree: int, components: int) -> int:
        """For how many cells of this degree to hold element matrices at a time."""
        size = lagrange(self.cell_type, degree).element.dim * components
        return max(1, _BATCH_ENTRIES // size**2)

    def is_plain(self, batch: Batch) -> NDArray[np.bool_]:
        """Which cells have their own degree on all edges and faces."""
        beyond_vertices = entity_dims(self.cell_type) > 0
        return (self.entity_degrees[batch.cells][:, beyond_vertices] == batch.degree).all(axis=1)

    def cell_values(self, batch: Batch, values: Values) -> Values:
        """From a row per node to the rows at the nodes of each cell's Lagrange element."""
        result = values[self.slots(batch)]
        expand(self.cell_type, batch.degree, self.entity_degrees[batch.cells], result)
        return result

    def cell_bases(self, batch: Batch, degree: int | None = None) -> NDArray[np.float64]:
        """For each cell, the matrix from its slots to the nodal values of `degree`, or its own."""
        size = self._slots[batch.degree].shape[1]
        bases = np.tile(np.eye(size), (len(batch.cells), 1, 1))
        expand(self.cell_type, batch.degree, self.entity_degrees[batch.cells], bases)
        if degree in (None, batch.degree):
            return bases
        return interpolation(self.cell_type, batch.degree, degree) @ bases
