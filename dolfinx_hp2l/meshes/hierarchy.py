"""The levels and parents of the vertices of a mesh that arose by refinement."""

from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from dolfinx_hp2l.compat.meshes import geometry_dofmap
from dolfinx_hp2l.errors import on_any_rank, raised_on_all_ranks
from dolfinx_hp2l.meshes.directory import Directory
from dolfinx_hp2l.parallel.ghosts import combine, global_indices
from dolfinx_hp2l.parallel.routing import fetch, look_up, send_rows, send_to_owners

# The dimensions of the entities at whose centres refinement puts vertices.
_SPLIT_DIMS = {
    "interval": (1,),
    "triangle": (1,),
    "tetrahedron": (1,),
    "quadrilateral": (1, 2),
    "hexahedron": (1, 2, 3),
}
# A new vertex may be moved, as onto a curved boundary, by this part of its entity's diameter.
_MAX_SHIFT = 0.25


class Ancestry(NamedTuple):
    """Where the owned vertices of a mesh come from.

    Attributes:
        levels: The level of each; 0 for the vertices of the first mesh.
        parents: The global indices of the vertices at whose centre it was made, padded with -1.
    """

    levels: NDArray[np.int32]
    parents: NDArray[np.int64]


class _Vertices(NamedTuple):
    """The owned vertices of a mesh. `sides` tells apart those on the two lips of a crack."""

    x: NDArray[np.float64]
    sides: NDArray[np.float64]

    @property
    def keys(self) -> NDArray[np.int64]:
        """A hash of the coordinates."""
        keys = np.zeros(len(self.x), dtype=np.uint64)
        for column in (self.x + 0.0).view(np.uint64).T:  # The sum turns -0 into 0.
            keys = (keys ^ column ^ (column >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
            keys ^= keys >> np.uint64(29)
        return keys.view(np.int64)

    def find_in(self, other: "_Vertices", comm: MPI.Intracomm) -> NDArray[np.int64]:
        """The global index of each vertex among the `other` ones, or -1."""
        labels = np.arange(len(other.x)) + (comm.exscan(len(other.x)) or 0)
        directory = Directory(comm, other.keys, np.hstack(other), labels)
        return directory.nearest(self.keys, np.hstack(self))


def _owned_entities(mesh: Mesh, dim: int) -> NDArray[np.int32]:
    """The local vertices of each owned entity."""
    topology = mesh.topology
    topology.create_entities(dim)
    topology.create_connectivity(dim, 0)
    width = len(basix.topology(mesh.basix_cell())[dim][0])
    vertices = topology.connectivity(dim, 0).array.reshape(-1, width)
    return vertices[: topology.index_map(dim).size_local]


def _mean_direction(rays: NDArray[np.float64]) -> NDArray[np.float64]:
    """The integral of the unit vector over the cones spanned by `rays[:, i]`, up to a factor."""
    rays = rays / np.linalg.norm(rays, axis=2, keepdims=True)
    if rays.shape[1] == 1:
        return rays[:, 0]
    following = np.roll(rays, -1, axis=1)
    normals = np.cross(rays, following)
    sines = np.linalg.norm(normals, axis=2, keepdims=True)
    angles = np.arctan2(sines, (rays * following).sum(axis=2, keepdims=True))
    if rays.shape[1] == 2:
        return np.tan(angles[:, 0] / 2) * rays.sum(axis=1)
    orientation = np.sign((normals[:, 0] * rays[:, 2]).sum(axis=1, keepdims=True))
    return orientation * (angles * normals / sines).sum(axis=1)


def _vertices(mesh: Mesh) -> _Vertices:
    tdim, index_map = mesh.topology.dim, mesh.topology.index_map(0)
    cells = _owned_entities(mesh, tdim)
    corners = mesh.geometry.x[geometry_dofmap(mesh)[: len(cells), : cells.shape[1]]].astype(float)
    x = np.full((index_map.size_local + index_map.num_ghosts, 3), -np.inf)
    x[cells] = corners
    combine(mesh.comm, index_map, x, MPI.MAX)
    plain = _Vertices(x[: index_map.size_local], np.zeros((index_map.size_local, 3)))
    keys = plain.keys
    keys = np.sort(send_rows(mesh.comm, keys % mesh.comm.size, keys)[0])
    if not on_any_rank(mesh.comm, (keys[1:] == keys[:-1]).any()):
        return plain
    # The mean direction into the domain is the same on every refinement of the mesh.
    sides, edges = np.zeros_like(x), np.array(basix.topology(mesh.basix_cell())[1])
    for corner in range(cells.shape[1]):
        others = edges[(edges == corner).any(axis=1)].sum(axis=1) - corner
        with np.errstate(invalid="ignore", divide="ignore"):
            directions = _mean_direction(corners[:, others] - corners[:, [corner]])
        np.add.at(sides, cells[:, corner], np.nan_to_num(directions))
    combine(mesh.comm, index_map, sides, MPI.SUM)
    return plain._replace(sides=sides[: index_map.size_local])


class _CellMates:
    """For each vertex, the other vertices of its cells, all by global index. Collective."""

    def __init__(self, mesh: Mesh, x: NDArray[np.float64]) -> None:
        cells = _owned_entities(mesh, mesh.topology.dim).astype(np.int64)
        numbers = global_indices(mesh.topology.index_map(0))
        first, second = np.nonzero(~np.eye(cells.shape[1], dtype=bool))
        pairs = np.sort(cells[:, first] * len(numbers) + cells[:, second], axis=None)
        vertices, mates = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], max(len(numbers), 1))
        points = fetch(mesh.comm, x, numbers)[mates]
        vertices, mates = numbers[vertices], numbers[mates]
        self._by_place = Directory(mesh.comm, vertices, points, mates)
        self._by_number = Directory(mesh.comm, vertices, mates[:, None].astype(float), mates)

    def include(self, vertices: NDArray[np.int64], others: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Whether each vertex shares a cell with the matching one of the `others`."""
        return self._by_number.nearest(vertices, others[:, None].astype(float)) == others

    def between(self, entities: NDArray[np.int64], x: NDArray[np.float64]) -> NDArray[np.int64]:
        """For each entity, the mate of all its vertices that lies at or near `x`, or -1."""
        found = np.full(len(entities), -1)
        # The tip of a crack has two mates at one place, so every corner may name a candidate.
        for corner in entities.T:
            open_ = np.flatnonzero(found < 0)
            candidates = self._by_place.nearest(corner[open_], x[open_])
            shared = np.all([self.include(other[open_], candidates) for other in entities.T], 0)
            found[open_[shared]] = candidates[shared]
        return found


def _refuse_if(comm: MPI.Comm, flag: object, cause: str) -> None:
    if on_any_rank(comm, flag):
        raise ValueError(
            f"The mesh is not one refinement of the last mesh in the hierarchy: {cause}. Append "
            "the result of every call of refine or uniform_refine in turn, and do not move the "
            "vertices of a mesh after appending it."
        )


class MeshHierarchy:
    """A sequence of refined meshes, for the multilevel hierarchical-basis preconditioner.

    It holds no mesh and no communicator, only a few numbers for each vertex and edge of the last
    mesh, spread over the ranks. All methods are collective.

    Args:
        mesh: The coarsest mesh.

    Example:
        ```python
        hierarchy = hp2l.MeshHierarchy(mesh)
        for _ in range(4):
            mesh.topology.create_entities(1)
            mesh = dolfinx.mesh.refine(mesh)[0]
            hierarchy.append(mesh)
        ```
    """

    def __init__(self, mesh: Mesh) -> None:
        self._layout = self._layout_of(mesh)
        vertices = _vertices(mesh)
        width = 2 ** max(_SPLIT_DIMS[self._layout[0]])
        size = len(vertices.x)
        self._counts: list[int] = []
        self._keep(mesh, vertices, Ancestry(np.zeros(size, np.int32), np.full((size, width), -1)))

    def __len__(self) -> int:
        """The number of levels."""
        return len(self._counts)

    def __repr__(self) -> str:
        return f"<MeshHierarchy of {len(self)} levels and {self._counts[-1]} vertices>"

    @property
    def num_vertices(self) -> tuple[int, ...]:
        """The global number of vertices of each mesh."""
        return tuple(self._counts)

    @staticmethod
    def _layout_of(mesh: Mesh) -> tuple[str, int]:
        if not isinstance(mesh, Mesh):
            raise TypeError(
                f"A MeshHierarchy takes a dolfinx.mesh.Mesh, not a {type(mesh).__name__}. "
                "Of the tuple that refine returns, pass the first item."
            )
        name = mesh.topology.cell_name()
        if name not in _SPLIT_DIMS:
            raise NotImplementedError(
                f"A MeshHierarchy takes cells of these kinds: {', '.join(_SPLIT_DIMS)}; not {name}."
            )
        return name, mesh.comm.size

    def _check_layout(self, mesh: Mesh) -> None:
        layout = self._layout_of(mesh)
        with raised_on_all_ranks(mesh.comm):
            if layout != self._layout:
                raise ValueError(
                    "The hierarchy has {} cells on {} ranks, but the mesh has {} cells on {}. "
                    "Start a new MeshHierarchy for it.".format(*self._layout, *layout)
                )

    def _keep(self, mesh: Mesh, vertices: _Vertices, ancestry: Ancestry) -> None:
        numbers = global_indices(mesh.topology.index_map(0))
        dims = _SPLIT_DIMS[self._layout[0]]
        self._entities = [numbers[_owned_entities(mesh, dim)] for dim in dims]
        self._vertices, self._ancestry = vertices, ancestry
        self._counts.append(mesh.topology.index_map(0).size_global)

    def _carried_to(self, comm: MPI.Comm, size: int, renumbered: NDArray[np.int64]) -> Ancestry:
        """The ancestry in another numbering of the vertices. Those it lacks get level -1."""
        levels, parents = self._ancestry
        parents, kept = look_up(comm, renumbered, parents), renumbered >= 0
        places, *rows = send_to_owners(comm, size, renumbered[kept], levels[kept], parents[kept])
        carried = Ancestry(np.full(size, -1, np.int32), np.full((size, parents.shape[1]), -1))
        carried.levels[places], carried.parents[places] = rows
        return carried

    def append(self, mesh: Mesh) -> None:
        """Add a level.

        Args:
            mesh: The last mesh after one uniform or local refinement, in any numbering and
                partition. A mesh with no new vertices adds no level.

        Raises:
            ValueError: If it is no such refinement. The hierarchy then stays as it was.
        """
        self._check_layout(mesh)
        comm, vertices = mesh.comm, _vertices(mesh)
        size = len(vertices.x)
        renumbered = self._vertices.find_in(vertices, comm)
        levels, parents = self._carried_to(comm, size, renumbered)
        found = comm.allreduce(np.count_nonzero(levels >= 0))
        _refuse_if(comm, found != self._counts[-1], "it lacks some of that mesh's vertices")

        mates, births = _CellMates(mesh, vertices.x), np.zeros(size, dtype=np.intp)
        for old_entities in self._entities:
            entities = look_up(comm, renumbered, old_entities)
            x = fetch(comm, vertices.x, entities.ravel()).reshape(*entities.shape, 3)
            # The first and last vertices of an entity share a cell until the entity is split.
            split = ~mates.include(entities[:, 0], entities[:, -1])
            entities, x = entities[split], x[split]
            centres = x.mean(axis=1)
            children = mates.between(entities, centres)
            cause = "an edge or face of that mesh is neither kept nor halved"
            _refuse_if(comm, (children < 0).any(), cause)
            shifts = np.linalg.norm(fetch(comm, vertices.x, children) - centres, axis=1)
            diameters = np.linalg.norm(x[:, 0] - x[:, -1], axis=1)
            _refuse_if(comm, (shifts > _MAX_SHIFT * diameters).any(), cause)
            places, entities = send_to_owners(comm, size, children, entities)
            parents[places, : entities.shape[1]] = entities
            births += np.bincount(places, minlength=size)
        _refuse_if(comm, (births != (levels < 0)).any(), "a new vertex halves no edge or face")

        if mesh.topology.index_map(0).size_global > found:
            levels[levels < 0] = len(self)
            self._keep(mesh, vertices, Ancestry(levels, parents))

    def ancestry(self, mesh: Mesh) -> Ancestry:
        """The level and the parents of each owned vertex of a mesh.

        Args:
            mesh: Any mesh of the sequence, in any numbering and partition.

        Raises:
            ValueError: If the mesh is not in the sequence.
        """
        self._check_layout(mesh)
        comm, vertices = mesh.comm, _vertices(mesh)
        total = mesh.topology.index_map(0).size_global
        if total in self._counts:
            renumbered = self._vertices.find_in(vertices, comm)
            renumbered[self._ancestry.levels > self._counts.index(total)] = -1
            ancestry = self._carried_to(comm, len(vertices.x), renumbered)
            if not on_any_rank(comm, (ancestry.levels < 0).any()):
                return ancestry
        raise ValueError(
            f"The mesh, with {total} vertices, is not in the hierarchy, whose last mesh has "
            f"{self._counts[-1]}. Call hierarchy.append(mesh) after each refinement."
        )
