"""Sequences of refined meshes, and their hierarchical bases built from coordinates alone."""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh

import dolfinx_hp2l as hp2l

COMM = MPI.COMM_WORLD


def everywhere(array):
    return np.concatenate(COMM.allgather(array))


def coordinates(mesh):
    """Of all vertices, by global index."""
    mesh.topology.create_connectivity(0, mesh.topology.dim)
    owned = np.arange(mesh.topology.index_map(0).size_local, dtype=np.int32)
    return everywhere(dmesh.compute_midpoints(mesh, 0, owned))


def refine_near(mesh, point, repartition=False):
    """Bisect the edges that end at a point."""
    mesh.topology.create_entities(1)
    at_point = (coordinates(mesh)[:, : len(point)] == point).all(axis=1)
    ends = mesh.topology.index_map(0).local_to_global(mesh.topology.connectivity(1, 0).array)
    marked = np.flatnonzero(at_point[ends].reshape(-1, 2).any(axis=1)).astype(np.int32)
    if not repartition:
        return dmesh.refine(mesh, marked)[0]
    partitioner = dmesh.create_cell_partitioner(dmesh.GhostMode.shared_facet, 2)
    return dmesh.refine(mesh, marked, partitioner)[0]


def refine_all(mesh):
    for dim in range(1, mesh.topology.dim):
        mesh.topology.create_entities(dim)
    bisect = mesh.topology.cell_name() in ("interval", "triangle")
    return dmesh.refine(mesh)[0] if bisect else dmesh.uniform_refine(mesh)


def refinements(mesh, steps, refine=refine_all):
    """A mesh and its refinements."""
    meshes = [mesh]
    for _ in range(steps):
        meshes.append(refine(meshes[-1]))
    return meshes


def hierarchy_of(meshes):
    hierarchy = hp2l.MeshHierarchy(meshes[0])
    for mesh in meshes[1:]:
        hierarchy.append(mesh)
    return hierarchy


def simplices(mesh):
    """The vertices of all cells, by global index."""
    topology = mesh.topology
    cells = topology.connectivity(topology.dim, 0).array.reshape(-1, topology.dim + 1)
    owned = cells[: topology.index_map(topology.dim).size_local]
    return everywhere(topology.index_map(0).local_to_global(owned.ravel()).reshape(owned.shape))


def vertex_functions(mesh, points):
    """The value of each vertex function (columns) at each point (rows)."""
    x, cells, tdim = coordinates(mesh), simplices(mesh), mesh.topology.dim
    corners = np.concatenate([x[cells, :tdim], np.ones((*cells.shape, 1))], axis=2)
    weights = np.column_stack([points[:, :tdim], np.ones(len(points))]) @ np.linalg.inv(corners)
    homes, rows = weights.min(axis=2).argmax(axis=0), np.arange(len(points))
    values = np.zeros((len(points), len(x)))
    values[rows[:, None], cells[homes]] = weights[homes, rows]
    return values


def dense_basis(meshes, V, free, split=False):
    """For each level, its functions as columns on the `free` dofs of a scalar space."""
    points = everywhere(V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local])[free]
    families = [vertex_functions(mesh, points) for mesh in meshes]
    if split:
        cells, linear = simplices(meshes[-1]), families[-1]
        first, second = np.triu_indices(cells.shape[1], 1)
        ends = np.unique(np.sort([cells[:, first].ravel(), cells[:, second].ravel()], 0), axis=1)
        families.append(4 * linear[:, ends[0]] * linear[:, ends[1]])
    families.append(np.eye(len(points)))
    levels, taken = [], np.zeros(len(points), dtype=bool)
    for family in families:
        peaks = family.argmax(axis=0)
        new = (family.max(axis=0) > 1 - 1e-9) & ~taken[peaks]
        taken[peaks[new]] = True
        levels += [family[:, new]] * int(new.any())
    return levels
