"""The fields of a system, and where their dofs are in its matrix."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from mpi4py import MPI

import basix
import numpy as np
import ufl
from basix.ufl import _ElementBase as Element
from basix.ufl import mixed_element
from dolfinx import la
from dolfinx.fem import DofMap, FunctionSpace, functionspace
from numpy.typing import NDArray
from scipy.sparse import csr_array

from dolfinx_hp2l.compat.meshes import geometric_dimension, geometry_dofmap
from dolfinx_hp2l.kernels.graph import Indices
from dolfinx_hp2l.parallel.ghosts import with_ghosts
from dolfinx_hp2l.parallel.routing import Array
from dolfinx_hp2l.spaces.decomposition import Decomposition, decompose_fields
from dolfinx_hp2l.spaces.lagrange import decomposition_of


def unrolled(nodes: Indices, size: int) -> Indices:
    """The dofs of nodes that have `size` each, along the last axis."""
    dofs: Indices = np.add(nodes[..., None] * size, np.arange(size), dtype=np.int32)
    return dofs.reshape(*nodes.shape[:-1], nodes.shape[-1] * size)


@dataclass(eq=False)
class Field:
    """A space that is not mixed, as a part of a system.

    Attributes:
        V: The space, perhaps a subspace of a mixed one.
        whole: The space of the block of the matrix that it is in.
        offset: The first local row of that block.
        ties: If there are multi-point constraints, the owned rows of the matrix that gives all
            dofs of `whole` from the free ones.
    """

    V: FunctionSpace
    whole: FunctionSpace
    offset: int
    ties: csr_array | None = None

    @property
    def comm(self) -> MPI.Intracomm:
        """The communicator of the mesh."""
        return self.V.mesh.comm

    @property
    def components(self) -> int:
        """The number of dofs at a node."""
        return int(self.V.ufl_element().block_size)

    @property
    def element(self) -> Element:
        """The element of one component."""
        element = self.V.ufl_element()
        return element.sub_elements[0] if element.sub_elements else element

    @property
    def family(self) -> str:
        """The name of its elements."""
        return "discontinuous " * bool(self.element.discontinuous) + self.element.family_name

    @property
    def is_lagrange(self) -> bool:
        """Whether the two-level method can take it."""
        element = self.element
        family = element.element_family == basix.ElementFamily.P and not element.discontinuous
        cell = self.V.mesh.topology.cell_name() not in ("prism", "pyramid")
        return family and cell and not self.is_global

    @property
    def is_continuous(self) -> bool:
        """Whether it is in H1."""
        return bool(self.element.sobolev_space == ufl.H1)

    @property
    def has_point_values(self) -> bool:
        """Whether its functions are mapped as scalars are, unlike those of H(div) and H(curl)."""
        return not self.element.is_quadrature and self.element.map_type == basix.MapType.identity

    @property
    def is_global(self) -> bool:
        """Whether it is one number, or one vector, for the whole mesh."""
        return bool(self.whole.dofmap.index_map.size_global == 1)

    @cached_property
    def cell_dofs(self) -> Indices:
        """The dofs of `whole`, owned or ghost, on each cell; the components of a node in turn."""
        return unrolled(self.V.dofmap.list, self.V.dofmap.bs)

    @cached_property
    def rows(self) -> Indices:
        """Its local rows of the matrix, ascending."""
        index_map, size = self.whole.dofmap.index_map, self.whole.dofmap.index_map_bs
        mine = np.full(size * (index_map.size_local + index_map.num_ghosts), self.V is self.whole)
        if self.V is not self.whole:
            mine[self.cell_dofs] = True
        return (np.flatnonzero(mine[: size * index_map.size_local]) + self.offset).astype(np.int32)

    def on_cells(self, by_row: Array) -> Array:
        """From a value for each local row of the matrix, those at `cell_dofs`. Collective."""
        index_map, size = self.whole.dofmap.index_map, self.whole.dofmap.index_map_bs
        owned = by_row[self.offset :][: size * index_map.size_local].reshape(-1, size)
        return with_ghosts(self.comm, index_map, owned).ravel()[self.cell_dofs]

    @cached_property
    def collapsed(self) -> FunctionSpace:
        """The space on its own. The first call is collective."""
        # A new space is made in a fraction of the time of `collapse`.
        return self.V if self.V is self.whole else functionspace(self.V.mesh, self.V.ufl_element())

    @cached_property
    def places(self) -> Indices:
        """Where among `rows` each owned dof of the collapsed space is."""
        dofmap = self.collapsed.dofmap
        return _places(
            [self], dofmap, unrolled(dofmap.list, dofmap.bs), self.cell_dofs + self.offset
        )

    @cached_property
    def volumes(self) -> NDArray[np.float64]:
        """The size of each cell against that of the reference cell, exact if it is affine."""
        mesh = self.V.mesh
        middle = basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True)
        element = mesh.ufl_domain().ufl_coordinate_element().sub_elements[0]
        slopes = element.tabulate(1, middle)[1:, 0]
        jacobians = slopes @ mesh.geometry.x[:, : geometric_dimension(mesh)][geometry_dofmap(mesh)]
        return np.sqrt(np.linalg.det(jacobians @ jacobians.transpose(0, 2, 1)))

    @cached_property
    def reference_integrals(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """On the reference cell, the integrals of the basis functions and of their products."""
        degree = 2 * self.element.embedded_superdegree
        points, weights = basix.make_quadrature(self.V.mesh.basix_cell(), degree)
        values = self.element.tabulate(0, points)[0]
        mass = np.kron(values.T * weights @ values, np.eye(self.components))
        return np.repeat(weights @ values, self.components), mass

    def summed(self, on_reference: NDArray[np.float64]) -> NDArray[np.float64]:
        """Assemble a vector that is `on_reference` times the volume on each cell. Collective."""
        dofmap, cells = self.whole.dofmap, self.num_owned_cells
        vector = la.vector(dofmap.index_map, dofmap.index_map_bs)
        shares = np.outer(self.volumes[:cells], on_reference).ravel()
        vector.array[:] = np.bincount(self.cell_dofs[:cells].ravel(), shares, len(vector.array))
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[self.rows - self.offset]

    @property
    def num_owned_cells(self) -> int:
        """The number of cells that this rank owns."""
        topology = self.V.mesh.topology
        return int(topology.index_map(topology.dim).size_local)


def _leaves(V: FunctionSpace) -> Iterator[FunctionSpace]:
    if V.ufl_element().is_mixed:
        for index in range(V.num_sub_spaces):
            yield from _leaves(V.sub(index))
    else:
        yield V


def fields_of(spaces: Sequence[FunctionSpace], ties: Sequence[csr_array]) -> list[Field]:
    """The fields of a matrix that has a block, and perhaps ties, for each space."""
    fields, offset = [], 0
    for whole, tied in zip(spaces, ties or [None] * len(spaces), strict=True):
        fields += [Field(V, whole, offset, tied) for V in _leaves(whole)]
        offset += whole.dofmap.index_map.size_local * whole.dofmap.index_map_bs
    return fields


def rows_of(fields: Sequence[Field]) -> Indices:
    """The local rows of some fields together, ascending."""
    return np.sort(np.concatenate([field.rows for field in fields]), kind="stable")


def _places(fields: Sequence[Field], dofmap: DofMap, dofs: Indices, rows: Indices) -> Indices:
    """Where among the rows of `fields` a space has its owned `dofs`, which on cells are `rows`."""
    index_map, size, own = dofmap.index_map, dofmap.index_map_bs, rows_of(fields)
    found = np.empty(size * (index_map.size_local + index_map.num_ghosts), dtype=np.int32)
    found[dofs] = rows
    places = np.empty(own.max(initial=0) + 1, dtype=np.int32)
    places[own] = np.arange(len(own))
    return places[found[: size * index_map.size_local]]


def decompose_group(fields: Sequence[Field]) -> Decomposition:
    """The blocks of some Lagrange fields together, for the matrix on their rows. Collective."""
    if len(fields) == 1:
        return replace(decomposition_of(fields[0].collapsed), rows=fields[0].places)
    scalars = [(field, index) for field in fields for index in range(field.components)]
    W = functionspace(fields[0].V.mesh, mixed_element([field.element for field, _ in scalars]))
    parts = list(_leaves(W))
    dofs = np.hstack([part.dofmap.list for part in parts])
    rows = np.hstack([f.cell_dofs[:, index :: f.components] + f.offset for f, index in scalars])
    blocks = decompose_fields(W.dofmap.index_map, parts)
    return replace(blocks, rows=_places(fields, W.dofmap, dofs, rows))
