"""Problems that users bring: everyday ones, some that are hard for an iteration, and degree 1.

Each is clamped at x = 0. The Gmsh bodies are a plate with a hole and a drilled angle bracket.
"""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from discretisation import gmsh_mesh


def _plate(occ):
    occ.cut([(2, occ.addRectangle(0, 0, 0, 2, 1))], [(2, occ.addDisk(0.7, 0.4, 0, 0.2, 0.2))])


def _bracket(occ):
    legs = [(3, occ.addBox(0, 0, 0, *extent)) for extent in ((0.3, 1, 1.2), (2, 1, 0.3))]
    occ.cut(occ.fuse(legs[:1], legs[1:])[0], [(3, occ.addCylinder(1.4, 0.5, -1, 0, 0, 2, 0.2))])


def _box(comm, cell, counts, height=1.0):
    corner = [1.0] * (len(counts) - 1) + [height]
    create = mesh.create_rectangle if len(counts) == 2 else mesh.create_box
    return create(comm, [0 * np.array(corner), corner], counts, mesh.CellType[cell])


def _distorted(comm, cell, dim, n):
    domain = _box(comm, cell, [n] * dim)
    x = domain.geometry.x[:, :dim]
    inner = (abs(x - 0.5) < 0.5 - 1e-12).all(axis=1)
    angles = 977 * x[inner] @ [1, 1.618, 2.414][:dim]
    x[inner] += 0.15 / n * np.sin(angles[:, None] * np.arange(1, dim + 1))
    return domain


def _wall_layer(comm, cell, dim, n):
    domain = _box(comm, cell, [n] * dim)
    y = domain.geometry.x[:, 1]
    y[:] = np.expm1(8 * y) / np.expm1(8)
    return domain


# From a communicator and the number of cells along a unit length.
MESHES = {
    "plate": lambda comm, n: gmsh_mesh(comm, 2, _plate, 1 / n),
    "bracket": lambda comm, n: gmsh_mesh(comm, 3, _bracket, 1 / n),
    "quadrilaterals": lambda comm, n: _distorted(comm, "quadrilateral", 2, round(n)),
    "hexahedra": lambda comm, n: _distorted(comm, "hexahedron", 3, round(n)),
    "layer-2d": lambda comm, n: _wall_layer(comm, "triangle", 2, round(n)),
    "layer-3d": lambda comm, n: _wall_layer(comm, "tetrahedron", 3, round(n)),
    "sheet": lambda comm, n: _box(comm, "tetrahedron", [round(n), round(n), 2], 0.005),
}


@dataclass(frozen=True)
class Workload:
    """Elasticity if it has a Poisson's ratio; else -div((1 + x) grad u) + w . grad u + c u = 1 + y.

    Convection is stabilised along streamlines. Several `solves` have different loads.
    """

    body: str
    resolution: float
    degree: int
    poisson: float | None = None
    wind: float = 0.0
    reaction: float = 0.0
    solves: int = 1

    @property
    def definite(self):
        return self.wind == 0 and self.reaction >= 0

    def shrunk(self, factor):
        return replace(self, resolution=max(2, self.resolution / factor))

    def define(self, comm=MPI.COMM_WORLD):
        """The space and the two forms."""
        domain = MESHES[self.body](comm, self.resolution)
        dim, x = domain.geometry.dim, ufl.SpatialCoordinate(domain)
        V = fem.functionspace(domain, ("Lagrange", self.degree, (dim,) if self.poisson else ()))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        if self.poisson:
            lame = fem.Constant(domain, 2 * self.poisson / (1 - 2 * self.poisson))
            strains = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
            return V, (2 * strains + lame * ufl.div(u) * ufl.div(v)) * ufl.dx, -v[dim - 1] * ufl.dx
        a = (1 + x[0]) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        if self.reaction:
            a += self.reaction * u * v * ufl.dx
        if self.wind:
            along = ufl.as_vector([1, x[0] - 0.5, 0.3][:dim])
            upwinded = v + ufl.CellDiameter(domain) / 6 * ufl.dot(along, ufl.grad(v))
            a += self.wind * ufl.dot(along, ufl.grad(u)) * upwinded * ufl.dx
        return V, a, (1 + x[1]) * v * ufl.dx


def clamp(V):
    """The Dirichlet condition."""
    dim = V.mesh.topology.dim - 1
    wall = mesh.locate_entities_boundary(V.mesh, dim, lambda x: x[0] < 1e-9)
    return fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, dim, wall))


EVERYDAY = {
    "diffusion-2d-p2": Workload("plate", 1 / 0.0075, 2),
    "diffusion-2d-p3": Workload("plate", 1 / 0.011, 3),
    "diffusion-3d-p2": Workload("bracket", 1 / 0.035, 2),
    "diffusion-3d-p3": Workload("bracket", 1 / 0.055, 3),
    "quads-p6": Workload("quadrilaterals", 70, 6),
    "hexes-p2": Workload("hexahedra", 24, 2),
    "hexes-p4": Workload("hexahedra", 11, 4),
    "solid-2d-p2": Workload("plate", 1 / 0.011, 2, poisson=0.3),
    "solid-2d-p4": Workload("plate", 50, 4, poisson=0.3),
    "solid-3d-p2": Workload("bracket", 1 / 0.055, 2, poisson=0.3),
    "solid-3d-p3": Workload("bracket", 1 / 0.09, 3, poisson=0.3),
}
HARD = {
    "rubber-2d-p4": Workload("plate", 50, 4, poisson=0.4999),
    "rubber-3d-p3": Workload("bracket", 1 / 0.09, 3, poisson=0.499),
    "sheet-3d-p3": Workload("sheet", 24, 3, poisson=0.3),
    "layer-2d-p4": Workload("layer-2d", 100, 4),
    "layer-3d-p3": Workload("layer-3d", 15, 3),
    "wind-2d-p3": Workload("plate", 1 / 0.011, 3, wind=1e4),
    "wind-3d-p3": Workload("bracket", 1 / 0.055, 3, wind=1e3),
    "waves-2d-p5": Workload("plate", 50, 5, reaction=-(120.0**2)),
    "waves-3d-p4": Workload("bracket", 12.5, 4, reaction=-(20.0**2)),
    "steps-2d-p3": Workload("plate", 50, 3, reaction=1e3, solves=50),
    "steps-3d-p3": Workload("bracket", 1 / 0.09, 3, reaction=1e3, solves=50),
}
LINEAR = {
    "diffusion-2d-p1": Workload("plate", 1 / 0.004, 1),
    "diffusion-3d-p1": Workload("bracket", 1 / 0.02, 1),
    "solid-2d-p1": Workload("plate", 1 / 0.006, 1, poisson=0.3),
    "solid-3d-p1": Workload("bracket", 1 / 0.035, 1, poisson=0.3),
}
GROUPS = {"everyday": EVERYDAY, "hard": HARD, "degree 1": LINEAR}
WORKLOADS = EVERYDAY | HARD | LINEAR
# Quadratic elasticity with about a hundred thousand dofs, and with a million.
SOLIDS = [Workload("bracket", n, 2, poisson=0.3) for n in (16.6, 39)]
