"""New meshes whose cells know where they lie in the old one."""

from typing import Any, NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, meshtags
from numpy.typing import NDArray

from dolfinx_hp2l.compat.meshes import geometry_dofmap, placed_mesh, refined_in_place
from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.meshes.cell_shapes import cell_corners
from dolfinx_hp2l.meshes.entities import cell_entities, over_touching_cells
from dolfinx_hp2l.meshes.reference_cell import ufl_lagrange
from dolfinx_hp2l.meshes.subcells import containing_entities, restriction
from dolfinx_hp2l.parallel.ghosts import combine, global_indices
from dolfinx_hp2l.parallel.routing import fetch

# An edge is cut this many times nearer to a singular vertex than to its other end.
_PULL = 2


class Descent(NamedTuple):
    """A mesh, and for each of its owned cells the cell of an older mesh that contains it.

    Attributes:
        mesh: The new mesh.
        parents: The global index of that cell.
        weights: For each of a cell's vertices, small integers in proportion to its barycentric
            coordinates in the parent. So tiny cells are placed as exactly as large ones.
    """

    mesh: Mesh
    parents: NDArray[np.int64]
    weights: NDArray[np.uint8]

    @classmethod
    def unchanged(cls, mesh: Mesh) -> "Descent":
        """Each cell is its own parent."""
        parents = np.arange(*mesh.topology.index_map(mesh.topology.dim).local_range)
        identity = np.eye(mesh.ufl_cell().num_vertices, dtype=np.uint8)
        return cls(mesh, parents, np.tile(identity, (len(parents), 1, 1)))

    def inherited(self, rows: NDArray[Any]) -> NDArray[Any]:
        """From a row for each owned cell of the old mesh, the parent's row. Collective."""
        return fetch(self.mesh.comm, rows, self.parents)

    def restricted(
        self, element: basix.finite_element.FiniteElement, dofs: NDArray[Any]
    ) -> NDArray[Any]:
        """From each old cell's dofs, of shape (cells, dofs, any), each new cell's. Collective."""
        result, vertices = self.inherited(dofs), basix.geometry(element.cell_type)
        patterns, inverse = np.unique(self.weights, axis=0, return_inverse=True)
        for index, weights in enumerate(patterns):
            if not np.array_equal(weights, np.eye(len(vertices))):
                corners = weights @ vertices / weights.sum(axis=1, keepdims=True)
                cells = inverse.ravel() == index
                result[cells] = restriction(element, corners) @ result[cells]
        return result

    def carried(self, old: Mesh, tags: MeshTags) -> MeshTags:
        """Tags of the old mesh on the entities that its tagged ones were cut into. Collective."""
        dim, dtype = tags.dim, tags.values.dtype
        untagged = np.finfo(np.float64).min if dtype.kind == "f" else np.int64(-(2**63))
        entities, index_map = cell_entities(old, dim), old.topology.index_map(dim)
        values = np.full(index_map.size_local + index_map.num_ghosts, untagged)
        values[tags.indices] = tags.values
        combine(old.comm, index_map, values, MPI.MAX)
        of_parents = self.inherited(values[entities[: _num_owned_cells(old)]])
        outer = containing_entities(old.basix_cell(), self.weights, dim)
        of_cells = np.where(outer >= 0, np.take_along_axis(of_parents, outer, axis=1), untagged)
        values = over_touching_cells(self.mesh, dim, of_cells, MPI.MAX)
        tagged = np.flatnonzero(values != untagged).astype(np.int32)
        result = meshtags(self.mesh, dim, tagged, values[tagged].astype(dtype))
        result.name = tags.name
        return result

    def moved(self, ranks: NDArray[np.intp], ghosts: bool) -> "Descent":
        """The same cells on other ranks, with or without a layer of ghosts. Collective."""
        geometry = self.mesh.geometry
        nodes = global_indices(geometry.index_map())[geometry_dofmap(self.mesh)[: len(ranks)]]
        x = geometry.x[: geometry.index_map().size_local]
        element = self.mesh.ufl_domain().ufl_coordinate_element()
        return self._rebuilt(element, nodes, x, ranks, ghosts)

    def _rebuilt(
        self,
        element: Any,
        nodes: NDArray[np.int64],
        x: NDArray[np.float64],
        ranks: NDArray[np.intp] | None = None,
        ghosts: bool = False,
    ) -> "Descent":
        """The same cells with another geometry: `x` has this rank's part of the `nodes`."""
        mesh, comm = self.mesh, self.mesh.comm
        ranks = np.full(len(nodes), comm.rank) if ranks is None else ranks
        others = np.empty((len(ranks), 0), dtype=np.intp)
        if ghosts:
            dim = mesh.topology.dim - 1
            facets = cell_entities(mesh, dim)[: len(ranks)]
            sides = [over_touching_cells(mesh, dim, ranks, op)[facets] for op in (MPI.MIN, MPI.MAX)]
            others = np.sort(np.hstack(sides), axis=1)
        wanted = (others != ranks[:, None]) & (np.diff(others, axis=1, prepend=-1) > 0)
        wanted = np.column_stack([np.ones(len(ranks), dtype=bool), wanted])
        offsets = np.concatenate([[0], np.cumsum(wanted.sum(axis=1))])
        destinations = np.column_stack([ranks, others])[wanted]
        new = placed_mesh(comm, element, nodes, x[:, : mesh.geometry.dim], destinations, offsets)
        new.name = mesh.name
        origins = np.asarray(new.topology.original_cell_index[: _num_owned_cells(new)])
        return Descent(new, fetch(comm, self.parents, origins), fetch(comm, self.weights, origins))


def _num_owned_cells(mesh: Mesh) -> int:
    return mesh.topology.index_map(mesh.topology.dim).size_local


def has_ghosts(mesh: Mesh) -> bool:
    """Whether the mesh has a layer of ghost cells, or may be meant to. Collective."""
    cells = mesh.topology.index_map(mesh.topology.dim)
    # With all cells on one rank there is no telling, and ghosts do no harm.
    return on_any_rank(mesh.comm, cells.num_ghosts or cells.size_local == cells.size_global)


def _with_geometry(descent: Descent, element: Any, x: NDArray[np.float64]) -> Descent:
    """The cells of `descent` with these geometry nodes, of shape (cells, nodes, 3)."""
    dofmap = fem.functionspace(descent.mesh, element).dofmap
    index_map, nodes = dofmap.index_map, dofmap.list[: len(x)]
    points = np.full((index_map.size_local + index_map.num_ghosts, 3), -np.inf)
    points[nodes] = x
    combine(descent.mesh.comm, index_map, points, MPI.MAX)
    return descent._rebuilt(
        element, global_indices(index_map)[nodes], points[: index_map.size_local]
    )


def _split_straight(
    coarse: Descent, split: NDArray[np.bool_], toward: NDArray[np.bool_]
) -> Descent:
    """DOLFINx's refinement of an affine mesh whose cells are whole cells of the old one."""
    mesh, identity = coarse.mesh, np.eye(coarse.weights.shape[1], dtype=np.uint8)
    edges = np.unique(cell_entities(mesh, 1)[: len(split)][split])
    fine, parents = refined_in_place(mesh, edges)
    # A child's vertex is a vertex of the parent or the midpoint of an edge.
    options = np.vstack([identity, identity[basix.topology(mesh.basix_cell())[1]].any(axis=1)])
    corners = cell_corners(mesh)[parents]
    offsets = options / options.sum(axis=1, keepdims=True) @ (corners - corners[:, :1])
    distances = np.abs((cell_corners(fine) - corners[:, :1])[:, :, None] - offsets[:, None])
    weights = options[distances.max(axis=3).argmin(axis=2)]
    flags = toward[parents, None]
    slides = (weights * flags).any(axis=2) & (weights * ~flags).any(axis=2)
    weights[slides] *= np.broadcast_to(np.where(flags, _PULL, 1), weights.shape)[slides].astype(
        np.uint8
    )
    cells, vertices = np.nonzero(slides)
    points = (weights[slides][:, :, None] / (_PULL + 1) * corners[cells]).sum(axis=1)
    fine.geometry.x[geometry_dofmap(fine)[cells, vertices]] = points
    return Descent(fine, coarse.parents[parents], weights)


def split_edges(mesh: Mesh, split: NDArray[np.bool_], toward: NDArray[np.bool_]) -> Descent:
    """Cut some edges in two, and those that conformity needs. Collective.

    Children stay on their parent's rank. Those of a curved cell get its map, so the domain stays
    as it is.

    Args:
        mesh: Of simplices.
        split: Which edges (columns) of the owned cells (rows) to cut.
        toward: Which of their vertices draw the cuts to themselves; all cells must agree.
    """
    whole, element = Descent.unchanged(mesh), mesh.ufl_domain().ufl_coordinate_element()
    if element.degree == 1:
        return _split_straight(whole, split, toward)
    linear = ufl_lagrange(mesh.basix_cell(), 1, (mesh.geometry.dim,))
    straight = _with_geometry(whole, linear, cell_corners(mesh))
    fine = _split_straight(straight, straight.inherited(split), straight.inherited(toward))
    nodes = mesh.geometry.x[geometry_dofmap(mesh)[: len(split)]]
    return _with_geometry(fine, element, fine.restricted(element.basix_element, nodes))
