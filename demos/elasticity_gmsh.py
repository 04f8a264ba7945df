# %% [markdown]
# # 3D elasticity on a Gmsh mesh, in parallel
#
# A steel tube is clamped at one end and pulled down at the other. Gmsh meshes it with curved
# tetrahedra, the displacement is cubic, and beam theory checks the deflection.
#
#     mpiexec -n 2 python elasticity_gmsh.py

# %%
import os
import time

from mpi4py import MPI

import gmsh
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import LinearProblem
from dolfinx.io.gmsh import model_to_mesh
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

import dolfinx_hp2l as hp2l

comm = MPI.COMM_WORLD
cell_size = 0.045 if "HP2L_DEMO_SMALL" in os.environ else 0.025
length, outer, inner = 0.8, 0.08, 0.05  # m
young, poisson, force = 210e9, 0.3, 50e3  # Pa, 1, N

# %% [markdown]
# The first rank makes the mesh, and DOLFINx distributes it.

# %%
CLAMPED, LOADED = 1, 2
gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
if comm.rank == 0:
    occ = gmsh.model.occ
    rod, bore = (occ.addCylinder(0, 0, 0, length, 0, 0, radius) for radius in (outer, inner))
    [(_, tube)], _ = occ.cut([(3, rod)], [(3, bore)])
    occ.synchronize()
    faces = sorted(occ.getEntities(2), key=lambda face: occ.getCenterOfMass(*face)[0])
    gmsh.model.addPhysicalGroup(3, [tube], 1)
    gmsh.model.addPhysicalGroup(2, [faces[0][1]], CLAMPED)
    gmsh.model.addPhysicalGroup(2, [faces[-1][1]], LOADED)
    gmsh.option.setNumber("Mesh.MeshSizeMin", cell_size)
    gmsh.option.setNumber("Mesh.MeshSizeMax", cell_size)
    gmsh.option.setNumber("Mesh.ElementOrder", 2)
    gmsh.option.setNumber("Mesh.HighOrderOptimize", 1)
    gmsh.model.mesh.generate(3)
data = model_to_mesh(gmsh.model, comm, 0)
gmsh.finalize()
domain, tags = data.mesh, data.facet_tags

# %%
mu = young / (2 * (1 + poisson))
lame = 2 * mu * poisson / (1 - 2 * poisson)
area = np.pi * (outer**2 - inner**2)


def stress(w):
    return 2 * mu * ufl.sym(ufl.grad(w)) + lame * ufl.div(w) * ufl.Identity(3)


V = fem.functionspace(domain, ("Lagrange", 3, (3,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
loaded_end = ufl.ds(LOADED, domain=domain, subdomain_data=tags, degree=5)
a = ufl.inner(stress(u), ufl.grad(v)) * ufl.dx(degree=5)
L = ufl.inner(ufl.as_vector([0, 0, -force / area]), v) * loaded_end
fixed = fem.locate_dofs_topological(V, 2, tags.find(CLAMPED))
bc = fem.dirichletbc(np.zeros(3, dtype=default_scalar_type), fixed, V)

problem = LinearProblem(a, L, bcs=[bc], petsc_options_prefix="tube_")
hp2l.attach(problem)

start = time.perf_counter()
uh = problem.solve()
seconds = time.perf_counter() - start

# %% [markdown]
# Timoshenko's beam deflects by $F L^3 / (3 E I) + F L / (\kappa \mu A)$, with $\kappa$ about 0.59
# for a tube this thick.

# %%
inertia = np.pi / 4 * (outer**4 - inner**4)
results = {
    "iterations": problem.solver.getIterationNumber(),
    "deflection": -comm.allreduce(fem.assemble_scalar(fem.form(uh[2] * loaded_end))).real / area,
    "beam theory": force * length**3 / (3 * young * inertia) + force * length / (0.59 * mu * area),
}
if comm.rank == 0:
    print(f"{3 * V.dofmap.index_map.size_global:,} unknowns on {comm.size} rank(s)")
    print(f"{results['iterations']} iterations; assembly and solve took {seconds:.1f} s")
    for name in ("deflection", "beam theory"):
        print(f"{name}: {1e3 * results[name]:.4f} mm")

# %% [markdown]
# The picture shows the von Mises stress on the deformed surface. It peaks at the top and bottom of
# the clamped end, where the bending moment is greatest.

# %%
magnification = 60
deviator = ufl.dev(stress(uh))
von_mises = ufl.sqrt(1.5 * ufl.inner(deviator, deviator))
x, normal = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
position = x + magnification * uh
outward = (x[1] * normal[1] + x[2] * normal[2]) / outer

# These are evaluated at the corners of each boundary facet.
domain.topology.create_connectivity(2, 3)
boundary = mesh.exterior_facet_indices(domain.topology)
kind = fem.IntegralType.exterior_facet
facets = fem.compute_integration_domains(kind, domain.topology, boundary).reshape(-1, 2)
corners = np.array([[0.0, 0], [1, 0], [0, 1]])
sampled = fem.Expression(ufl.as_vector([*position, von_mises / 1e6, outward]), corners).eval(
    domain, facets
)
pieces = comm.gather(sampled.real.reshape(-1, 3, 5))
if comm.rank == 0:
    triangles = np.vstack(pieces)
    scale = plt.cm.ScalarMappable(cmap="turbo")
    colours = scale.to_rgba(triangles[..., 3].mean(axis=1))
    colours[triangles[..., 4].mean(axis=1) < -0.1, :3] *= 0.3  # The bore lies in shadow.
    surface = Poly3DCollection(triangles[..., :3], facecolor=colours, edgecolor="k", linewidth=0.15)
    figure = plt.figure(figsize=(9, 4.5), layout="constrained")
    axes = figure.add_subplot(projection="3d")
    axes.add_collection3d(surface)
    axes.set(xlim=(0, length), ylim=(-0.1, 0.1), zlim=(-0.2, 0.1))
    axes.set_box_aspect((length, 0.2, 0.3), zoom=1.5)
    axes.view_init(elev=18, azim=-40)
    axes.set_axis_off()
    surface.set_clip_on(False)
    figure.colorbar(scale, ax=axes, label="von Mises stress (MPa)", shrink=0.7, pad=0.2)
    figure.suptitle(f"Cantilevered tube, displacement magnified {magnification} times")
    figure.savefig("elasticity_gmsh.png", dpi=120)
