"""Curved domains, and measurements on curved cells that compile no form."""

from contextlib import contextmanager

import basix
import numpy as np
from dolfinx import mesh

from dolfinx_hp2l.compat.meshes import geometry_dofmap
from hp_cases import COMM, from_arrays


def onto_sphere(radius=1.0, centre=(0, 0, 0), axes=(1, 1, 1)):
    """The projection onto a circle or sphere, or with `axes=(1, 1, 0)` onto a cylinder."""
    centre, axes = np.array(centre, dtype=float)[:, None], np.array(axes)[:, None]

    def project(x):
        radial = (x - centre) * axes
        return x - radial + radius * radial / np.linalg.norm(radial, axis=0)

    return project


def tagged(domain, places):
    """Tags on the facets all of whose vertices are at `places[tag]`; the first that fits counts."""
    dim = domain.topology.dim - 1
    domain.topology.create_entities(dim)
    found = [mesh.locate_entities(domain, dim, place) for place in places.values()]
    facets, first = np.unique(np.concatenate(found), return_index=True)
    values = np.repeat(list(places), [len(each) for each in found]).astype(np.int32)
    return mesh.meshtags(domain, dim, facets, values[first])


def on(projection):
    return lambda x: np.linalg.norm(projection(x + 1e-14) - x, axis=0) < 1e-9


def polygon(sides, comm=COMM):
    """Triangles around the centre of the unit disc."""
    angles = 2 * np.pi * np.arange(sides) / sides + 0.3
    points = np.vstack([[0, 0], np.column_stack([np.cos(angles), np.sin(angles)])])
    cells = [(0, i + 1, (i + 1) % sides + 1) for i in range(sides)]
    return from_arrays("triangle", cells, points, comm)


def octahedron():
    points = np.vstack([[0, 0, 0], np.eye(3), -np.eye(3)])
    return from_arrays(
        "tetrahedron", [(0, i, j, k) for i in (1, 4) for j in (2, 5) for k in (3, 6)], points
    )


def quadrature(domain, degree):
    """Reference points, and on each owned cell their images, Jacobians and signed weights."""
    tdim = domain.topology.dim
    points, weights = basix.make_quadrature(domain.basix_cell(), degree)
    element = domain.ufl_domain().ufl_coordinate_element().basix_element
    table = element.tabulate(1, points)[..., 0]
    nodes = domain.geometry.x[geometry_dofmap(domain)[: domain.topology.index_map(tdim).size_local]]
    jacobians = (table[1:] @ (nodes - nodes[:, :1])[:, None, :, :tdim]).transpose(0, 2, 1, 3)
    return points, table[0] @ nodes, jacobians, np.linalg.det(jacobians) * weights


def volumes(domain):
    """That of each owned cell. A cell that folds over counts for less than it covers."""
    weights = quadrature(domain, 24 if domain.topology.dim == 2 else 14)[3]
    assert (weights * weights[:, :1] > 0).all()
    return np.abs(weights.sum(axis=1))


def volume(domain):
    return COMM.allreduce(volumes(domain).sum())


@contextmanager
def gmsh_mesh(build, dim, size, order=1, root=0):
    """The model, None on the other ranks, and the mesh data of what `build(gmsh.model)` makes."""
    import gmsh
    from dolfinx.io.gmsh import model_to_mesh

    if COMM.rank == root:
        gmsh.initialize(interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        build(gmsh.model)
        for name in ("Min", "Max"):
            gmsh.option.setNumber(f"Mesh.MeshSize{name}", size)
        gmsh.model.mesh.generate(dim)
        gmsh.model.mesh.setOrder(order)
    try:
        yield gmsh.model if COMM.rank == root else None, model_to_mesh(gmsh.model, COMM, root, dim)
    finally:
        if gmsh.isInitialized():
            gmsh.finalize()


def one_group_each(model, dim):
    """One physical group of all cells, and one of all facets."""
    model.occ.synchronize()
    for each in (dim, dim - 1):
        model.addPhysicalGroup(each, [tag for _, tag in model.getEntities(each)], 1)
