"""The meshes and forms of the cases in DOLFINx."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

from cases import conductivity
from dolfinx_hp2l.compat.meshes import geometry_dofmap


def gmsh_mesh(comm, dim, build, largest, smallest=0.0):
    """A mesh of the shapes that `build` makes with Gmsh's OpenCASCADE kernel."""
    import gmsh
    from dolfinx.io.gmsh import model_to_mesh

    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    if comm.rank == 0:
        build(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(dim, [tag for _, tag in gmsh.model.getEntities(dim)], 1)
        gmsh.option.setNumber("Mesh.MeshSizeMin", smallest)
        gmsh.option.setNumber("Mesh.MeshSizeMax", largest)
        gmsh.model.mesh.generate(dim)
    domain = model_to_mesh(gmsh.model, comm, 0, gdim=dim).mesh
    gmsh.finalize()
    return domain


def _box_with_hole(case, comm):
    def build(occ):
        if case.dim == 2:
            box, hole = occ.addRectangle(0, 0, 0, 1, 1), occ.addDisk(0.4, 0.55, 0, 0.2, 0.2)
        else:
            box, hole = occ.addBox(0, 0, 0, 1, 1, 1), occ.addSphere(0.4, 0.55, 0.5, 0.2)
        occ.cut([(case.dim, box)], [(case.dim, hole)])

    return gmsh_mesh(comm, case.dim, build, *[1 / case.cells_a_side] * 2)


def create_mesh(case, comm):
    """The mesh with all its entities, so that no solver is charged for making them."""
    sides = [case.cells_a_side] * case.dim
    if case.unstructured:
        domain = _box_with_hole(case, comm)
    elif case.dim == 2:
        domain = mesh.create_unit_square(comm, *sides)
    else:
        domain = mesh.create_unit_cube(comm, *sides)
    for dim in range(1, case.dim):
        domain.topology.create_connectivity(dim, case.dim)
    return domain


def define(case, domain):
    """The space, and the arguments `a`, `L` and `bcs` of a LinearProblem."""
    V = fem.functionspace(domain, ("Lagrange", case.degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    if case.unstructured:
        x = ufl.SpatialCoordinate(domain)
        k = conductivity(ufl, x[0], x[1])
        a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=2 * case.degree)
    else:
        a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    dofs = fem.locate_dofs_topological(
        V, case.dim - 1, mesh.exterior_facet_indices(domain.topology)
    )
    bc = fem.dirichletbc(default_scalar_type(0), dofs, V)
    return V, {"a": a, "L": ufl.conj(v) * ufl.dx, "bcs": [bc]}


def save_mesh(domain, path):
    """Write a serial mesh as plain arrays, so that another library can solve on the same one."""
    dim = domain.topology.dim
    facets = mesh.exterior_facet_indices(domain.topology)
    np.savez(
        path,
        points=domain.geometry.x,
        cells=geometry_dofmap(domain),
        boundary=mesh.entities_to_geometry(domain, dim - 1, facets),
    )
