"""The entities of each cell, and values on them."""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from dolfinx_hp2l.meshes.reference_cell import num_entities
from dolfinx_hp2l.parallel.ghosts import combine, global_indices
from dolfinx_hp2l.parallel.routing import Array


def num_owned_cells(mesh: Mesh) -> int:
    """The number of cells that this rank owns."""
    return int(mesh.topology.index_map(mesh.topology.dim).size_local)


def cell_entities(mesh: Mesh, dim: int) -> NDArray[np.int32]:
    """The entities of dimension `dim` of each owned and ghost cell. Collective."""
    topology = mesh.topology
    if dim == topology.dim:
        cells = topology.index_map(dim)
        return np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)[:, None]
    topology.create_entities(dim)
    topology.create_connectivity(topology.dim, dim)
    per_cell = num_entities(mesh.basix_cell(), dim)
    return topology.connectivity(topology.dim, dim).array.reshape(-1, per_cell)


def vertex_numbers(mesh: Mesh) -> NDArray[np.int64]:
    """The global index of each vertex (columns) of each owned cell (rows). Collective."""
    vertices = cell_entities(mesh, 0)[: num_owned_cells(mesh)]
    return global_indices(mesh.topology.index_map(0))[vertices]


def over_touching_cells(mesh: Mesh, dim: int, values: Array, op: MPI.Op) -> Array:
    """For each entity, the least or greatest (`op`) of the `values` of its owned cells.

    Collective; cells on other ranks count. `values` has a row per owned cell, which holds one
    value or one for each of the cell's entities.
    """
    entities = cell_entities(mesh, dim)[: len(values)]
    index_map = mesh.topology.index_map(dim)
    whole = np.iinfo(values.dtype) if values.dtype.kind == "i" else None
    low, high = (whole.min, whole.max) if whole else (-np.inf, np.inf)
    ufunc, start = (np.minimum, high) if op == MPI.MIN else (np.maximum, low)
    result = np.full(index_map.size_local + index_map.num_ghosts, start, dtype=values.dtype)
    per_entity = np.broadcast_to(values if values.ndim == 2 else values[:, None], entities.shape)
    ufunc.at(result, entities.ravel(), per_entity.ravel())
    combine(mesh.comm, index_map, result, op)
    return result


def agreed_by_cells(mesh: Mesh, dim: int, values: Array, op: MPI.Op) -> Array:
    """`over_touching_cells` at each entity (columns) of each owned cell (rows). Collective."""
    return over_touching_cells(mesh, dim, values, op)[cell_entities(mesh, dim)[: len(values)]]
