"""New meshes whose cells know where they lie in the old one."""

from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from dolfinx_hp2l.compat.meshes import geometric_dimension, geometry_dofmap, placed_mesh
from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.meshes.cell_shapes import cell_nodes
from dolfinx_hp2l.meshes.cutting import Cuts, cut_cells
from dolfinx_hp2l.meshes.entities import agreed_by_cells, num_owned_cells
from dolfinx_hp2l.meshes.reference_cell import num_entities, ufl_lagrange
from dolfinx_hp2l.meshes.subcells import restriction
from dolfinx_hp2l.parallel.ghosts import combine, global_indices
from dolfinx_hp2l.parallel.routing import Array, fetch


class Descent(NamedTuple):
    """A mesh, and for each of its owned cells the cell of an older mesh that contains it.

    All methods are collective. The meshes that they make have no ghosts, but for `moved`.

    Attributes:
        mesh: The new mesh.
        parents: The global index of that cell.
        weights: For each of a cell's vertices, its barycentric coordinates in the parent. So tiny
            cells are placed as exactly as large ones.
    """

    mesh: Mesh
    parents: NDArray[np.int64]
    weights: NDArray[np.float64]

    @classmethod
    def unchanged(cls, mesh: Mesh) -> "Descent":
        """Each cell is its own parent."""
        parents = np.arange(*mesh.topology.index_map(mesh.topology.dim).local_range)
        identity = np.eye(num_entities(mesh.basix_cell(), 0))
        return cls(mesh, parents, np.tile(identity, (len(parents), 1, 1)))

    def then(self, later: "Descent") -> "Descent":
        """The descent from the old mesh of `later`, which descends from this one's new mesh."""
        weights = later.weights @ later.inherited(self.weights)
        return Descent(later.mesh, later.inherited(self.parents), weights)

    def inherited(self, rows: Array) -> Array:
        """From a row for each owned cell of the old mesh, the parent's row."""
        return fetch(self.mesh.comm, rows, self.parents)

    def restricted(self, element: basix.finite_element.FiniteElement, dofs: Array) -> Array:
        """From each old cell's dofs, of shape (cells, dofs, any), each new cell's."""
        result, vertices = self.inherited(dofs), basix.geometry(element.cell_type)
        parts = np.flatnonzero((self.weights != np.eye(len(vertices))).any(axis=(1, 2)))
        patterns, inverse = np.unique(self.weights[parts], axis=0, return_inverse=True)
        for index, weights in enumerate(patterns):
            cells = parts[inverse.ravel() == index]
            result[cells] = restriction(element, weights @ vertices) @ result[cells]
        return result

    def moved(self, ranks: NDArray[np.intp], ghosts: bool) -> "Descent":
        """The same cells on other ranks, with or without a layer of ghosts."""
        mesh, geometry = self.mesh, self.mesh.geometry
        others = np.empty((len(ranks), 0), dtype=np.intp)
        if ghosts:
            dim = mesh.topology.dim - 1
            sides = [agreed_by_cells(mesh, dim, ranks, op) for op in (MPI.MIN, MPI.MAX)]
            others = np.sort(np.hstack(sides), axis=1)
        repeated = (others == ranks[:, None]) | (np.diff(others, axis=1, prepend=-1) == 0)
        holders = np.column_stack([ranks, np.where(repeated, -1, others)])
        nodes = global_indices(geometry.index_map())[geometry_dofmap(mesh)[: len(ranks)]]
        x = geometry.x[: geometry.index_map().size_local]
        return self.rebuilt(mesh.ufl_domain().ufl_coordinate_element(), nodes, x, holders)

    def reshaped(self, element: ufl.AbstractFiniteElement, x: NDArray[np.float64]) -> "Descent":
        """The same cells with these geometry nodes, of shape (cells, nodes, 3)."""
        dofmap = fem.functionspace(self.mesh, element).dofmap
        index_map, nodes = dofmap.index_map, dofmap.list[: len(x)]
        points = np.full((index_map.size_local + index_map.num_ghosts, 3), -np.inf)
        # Of values that differ by round-off, the greatest does not depend on the partition.
        np.maximum.at(points, nodes, x)
        combine(self.mesh.comm, index_map, points, MPI.MAX)
        numbers = global_indices(index_map)[nodes]
        return self.rebuilt(element, numbers, points[: index_map.size_local])

    def rebuilt(
        self,
        element: ufl.AbstractFiniteElement,
        nodes: NDArray[np.int64],
        x: NDArray[np.float64],
        holders: NDArray[np.intp] | None = None,
    ) -> "Descent":
        """A new mesh, with a cell for each of `parents`.

        Args:
            element: Its coordinate element.
            nodes: The global indices of each cell's nodes.
            x: This rank's part of the nodes.
            holders: For each cell its owner, and then the ranks where it is a ghost, or -1. By
                default the cells stay.
        """
        comm = self.mesh.comm
        holders = np.full((len(nodes), 1), comm.rank) if holders is None else holders
        offsets = np.concatenate([[0], np.cumsum((holders >= 0).sum(axis=1))])
        x = x[:, : geometric_dimension(self.mesh)]
        new = placed_mesh(comm, element, nodes, x, holders[holders >= 0], offsets)
        new.name = self.mesh.name
        origins = np.asarray(new.topology.original_cell_index[: num_owned_cells(new)])
        return Descent(new, fetch(comm, self.parents, origins), fetch(comm, self.weights, origins))


def has_ghosts(mesh: Mesh) -> bool:
    """Whether the mesh has a layer of ghost cells, or may be meant to. Collective."""
    cells = mesh.topology.index_map(mesh.topology.dim)
    # With all cells on one rank there is no telling, and ghosts do no harm.
    return on_any_rank(mesh.comm, cells.num_ghosts or cells.size_local == cells.size_global)


def cut_mesh(mesh: Mesh, cuts: Cuts | None) -> Descent:
    """The mesh of the pieces that `cut_cells` makes. Collective.

    Children stay on their parent's rank. Those of a curved cell get its map, so the domain stays
    as it is.
    """
    whole, element = Descent.unchanged(mesh), mesh.ufl_domain().ufl_coordinate_element()
    if cuts is None or not on_any_rank(mesh.comm, cuts.places.any()):
        return whole
    pieces = cut_cells(mesh, cuts)
    unbuilt = Descent(mesh, whole.parents[pieces.parents], pieces.weights)
    if element.degree == 1:
        return unbuilt.rebuilt(element, pieces.vertices, pieces.x)
    linear = ufl_lagrange(mesh.basix_cell(), 1, (geometric_dimension(mesh),))
    fine = unbuilt.rebuilt(linear, pieces.vertices, pieces.x)
    return fine.reshaped(element, fine.restricted(element.basix_element, cell_nodes(mesh)))
