"""Meshes, problems and measurements shared by the variable-degree and adaptivity tests."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, graph, mesh
from dolfinx.mesh import CellType, GhostMode

from dolfinx_hp2l import Geometry
from dolfinx_hp2l.compat.meshes import geometry_dofmap

COMM = MPI.COMM_WORLD
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
PHASE = 1 + 0.5j if np.issubdtype(default_scalar_type, np.complexfloating) else 1.0


def from_arrays(cell, cells, points, comm=COMM, order=1, ghost_mode=GhostMode.shared_facet):
    points, cells = np.asarray(points, dtype=float), np.asarray(cells, dtype=np.int64)
    element = basix.ufl.element("Lagrange", cell, order, shape=(points.shape[1],))
    # ParMETIS fails, on one rank alone, if no two cells are neighbours.
    method = [graph.partitioner_scotch()] if len(cells) == 1 and dolfinx.has_ptscotch else []
    partitioner = mesh.create_cell_partitioner(*method, ghost_mode, 2)
    if comm.rank > 0:
        points, cells = points[:0], cells[:0]
    return mesh.create_mesh(comm, cells, ufl.Mesh(element), points, partitioner)


def box(cell, n, comm=COMM, ghost_mode=GhostMode.shared_facet):
    kind = CellType[cell]
    if cell == "interval":
        return mesh.create_unit_interval(comm, n, ghost_mode=ghost_mode)
    if cell in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(comm, n, n, kind, ghost_mode=ghost_mode)
    return mesh.create_unit_cube(comm, n, n, n, kind, ghost_mode=ghost_mode)


def l_shape(comm=COMM):
    points = [(0, 0), (1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1)]
    return from_arrays("triangle", [(0, i, i + 1) for i in range(1, 7)], points, comm)


def quarter_annulus(n, comm=COMM):
    """Second-order triangles between the radii 1 and 2."""
    V = fem.functionspace(box("triangle", n, MPI.COMM_SELF), ("Lagrange", 2))
    s, t, _ = V.tabulate_dof_coordinates().T
    points = (1 + s)[:, None] * np.column_stack([np.cos(np.pi / 2 * t), np.sin(np.pi / 2 * t)])
    return from_arrays("triangle", V.dofmap.list, points, comm, order=2)


def unit_disc(comm=COMM):
    """Six straight triangles, and the geometry that makes a disc of them."""
    angles = np.pi / 3 * np.arange(6)
    points = np.vstack([[0, 0], np.column_stack([np.cos(angles), np.sin(angles)])])
    domain = from_arrays("triangle", [(0, i, i % 6 + 1) for i in range(1, 7)], points, comm)
    domain.topology.create_connectivity(1, 2)
    rim = mesh.meshtags(domain, 1, mesh.exterior_facet_indices(domain.topology), 1)
    return domain, Geometry(rim, {1: lambda x: x / np.linalg.norm(x, axis=0)})


def scattered_degrees(low, high):
    """Degrees that look random, and do not depend on the partition."""

    def degrees(x):
        noise = np.floor(1000 * np.sin(np.array([127.1, 311.7, 74.7]) @ x + 0.3) + 0.123)
        return low + noise.astype(int) % (high - low + 1)

    return degrees


def marked(domain):
    """Two materials, two sides, an interface and a vertex."""

    def tag(dim, *places):
        domain.topology.create_entities(dim)
        domain.topology.create_connectivity(dim, 2)
        found = [mesh.locate_entities(domain, dim, place) for place in places]
        values = np.repeat(np.arange(1, len(found) + 1, dtype=np.int32), [*map(len, found)])
        order = np.argsort(np.concatenate(found))
        return mesh.meshtags(domain, dim, np.concatenate(found)[order], values[order])

    sides = (lambda x, at=at: np.isclose(x[0], at) for at in (0, 1, 0.5))
    return {
        "cells": tag(2, lambda x: x[0] < 0.51, lambda x: x[0] > 0.49),
        "facets": tag(1, *sides),
        "vertices": tag(0, lambda x: np.isclose(x[0], 0.75) & np.isclose(x[1], 0.5)),
    }


def constant(domain, value):
    return fem.Constant(domain, np.asarray(value, dtype=default_scalar_type))


def boundary_dofs(V):
    tdim = V.mesh.topology.dim
    V.mesh.topology.create_connectivity(tdim - 1, tdim)
    return fem.locate_dofs_topological(V, tdim - 1, mesh.exterior_facet_indices(V.mesh.topology))


def interpolant(V, f):
    function = fem.Function(V)
    function.interpolate(f)
    return function


def poisson(g, f):
    """-lap u = f with u = g on the boundary. All such problems share their compiled forms."""

    def define(V, tags):
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        L = ufl.inner(interpolant(V, f), v) * ufl.dx
        return a, L, [fem.dirichletbc(interpolant(V, g), boundary_dofs(V))]

    return define


def stress(w):
    return 2 * ufl.sym(ufl.grad(w)) + 3 * ufl.div(w) * ufl.Identity(2)


def zero(x):
    return 0 * x[0]


def sine(x):
    return np.sin(3 * x[0] + 0.4) * np.cos(2 * x[1]) * np.cos(x[2])


def sine_problem(tdim):
    return poisson(sine, lambda x: (9, 13, 14)[tdim - 1] * sine(x))


def integral(form):
    compiled = fem.form(form)
    return compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))


def nodal_error(u, f):
    """The greatest difference between a Function and `f` at the Function's nodes."""
    difference = u.x.array - interpolant(u.function_space, f).x.array
    return u.function_space.mesh.comm.allreduce(np.abs(difference).max(initial=0), MPI.MAX)


def cell_quadrature(u, degree):
    """Points (3, cells, n), weights, values and gradients of a scalar u on affine owned cells."""
    domain = u.function_space.mesh
    tdim = domain.topology.dim
    owned = domain.topology.index_map(tdim).size_local
    points, weights = basix.make_quadrature(domain.basix_cell(), degree)
    corners = domain.geometry.x[geometry_dofmap(domain)[:owned]]
    linear = basix.ufl.element("Lagrange", domain.basix_cell(), 1).tabulate(1, points)
    jacobians = np.einsum("cvi,jv->cij", corners[:, :, :tdim], linear[1:, 0])
    table = u.function_space.element.basix_element.tabulate(1, points)[..., 0]
    local = u.x.array[u.function_space.dofmap.list[:owned]] @ table.transpose(0, 2, 1)
    gradients = np.einsum("cji,jcq->icq", np.linalg.inv(jacobians), local[1:])
    x = np.einsum("qv,cvi->icq", linear[0], corners)
    return x, np.abs(np.linalg.det(jacobians))[:, None] * weights, local[0], gradients


def gradient_error(u, gradient, degree=30):
    """The H1 seminorm of the error on affine cells, without compiling a form."""
    x, weights, _, gradients = cell_quadrature(u, degree)
    squares = np.abs(gradients - np.array(gradient(x))[: len(gradients)]) ** 2
    return np.sqrt(u.function_space.mesh.comm.allreduce((squares * weights).sum()))


def sine_gradient(x):
    a, b, c = 3 * x[0] + 0.4, 2 * x[1], x[2]
    return (
        3 * np.cos(a) * np.cos(b) * np.cos(c),
        -2 * np.sin(a) * np.sin(b) * np.cos(c),
        -np.sin(a) * np.cos(b) * np.sin(c),
    )
