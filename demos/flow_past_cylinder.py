# %% [markdown]
# # Steady flow past a cylinder
#
# This is the benchmark 2D-1 of Schäfer and Turek: the Navier-Stokes equations at a Reynolds number
# of 20, in a channel with a cylinder just off its axis. Velocity and pressure share a mixed space
# of Taylor-Hood elements, and Newton's method starts from rest. The one line needs no index sets,
# and no form for a preconditioner.
#
#     mpiexec -n 2 python flow_past_cylinder.py

# %%
import os

from mpi4py import MPI

import basix.ufl
import gmsh
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from dolfinx.io.gmsh import model_to_mesh
from matplotlib.tri import Triangulation

import dolfinx_hp2l as hp2l

comm = MPI.COMM_WORLD
cell_size = 0.06 if "HP2L_DEMO_SMALL" in os.environ else 0.02
length, height, centre, radius = 2.2, 0.41, 0.2, 0.05
viscosity, mean_speed = 1e-3, 0.2

# %% [markdown]
# The cells are curved, and five times smaller on the cylinder than far from it.

# %%
INLET, WALLS, CYLINDER = 1, 2, 3
gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
if comm.rank == 0:
    occ = gmsh.model.occ
    channel, disc = (
        occ.addRectangle(0, 0, 0, length, height),
        occ.addDisk(centre, centre, 0, radius, radius),
    )
    [(_, fluid)], _ = occ.cut([(2, channel)], [(2, disc)])
    occ.synchronize()
    curves = sorted(occ.getEntities(1), key=lambda curve: occ.getCenterOfMass(*curve)[0])
    inlet, circle, *walls, _ = (tag for _, tag in curves)
    gmsh.model.addPhysicalGroup(2, [fluid], 1)
    for group, members in {INLET: [inlet], WALLS: walls, CYLINDER: [circle]}.items():
        gmsh.model.addPhysicalGroup(1, members, group)
    gmsh.model.mesh.setSizeCallback(
        lambda dim, tag, x, y, z, size: cell_size * min(1, 4 * np.hypot(x - centre, y - centre))
    )
    gmsh.option.setNumber("Mesh.ElementOrder", 2)
    gmsh.model.mesh.generate(2)
data = model_to_mesh(gmsh.model, comm, 0, gdim=2)
gmsh.finalize()
domain, tags = data.mesh, data.facet_tags

# %%
velocity = basix.ufl.element("Lagrange", "triangle", 3, shape=(2,))
pressure = basix.ufl.element("Lagrange", "triangle", 2)
W = fem.functionspace(domain, basix.ufl.mixed_element([velocity, pressure]))
V = W.sub(0).collapse()[0]


def velocity_on(tag, direction, profile=np.ones_like):
    g = fem.Function(V)
    g.interpolate(lambda x: np.outer(direction, profile(x[1])))
    dofs = fem.locate_dofs_topological((W.sub(0), V), 1, tags.find(tag))
    return fem.dirichletbc(g, dofs, W.sub(0))


w = fem.Function(W)
(u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
dx = ufl.dx(degree=8)
F = (viscosity * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(ufl.grad(u) * u, v)) * dx
F -= (ufl.inner(p, ufl.div(v)) + ufl.inner(ufl.div(u), q)) * dx
inflow = velocity_on(INLET, (mean_speed, 0), lambda y: 6 * y * (height - y) / height**2)
bcs = [inflow, velocity_on(WALLS, (0, 0)), velocity_on(CYLINDER, (0, 0))]

problem = NonlinearProblem(F, w, bcs=bcs, petsc_options_prefix="flow_")
hp2l.attach(problem)  # The one line.
problem.solve()

# %% [markdown]
# The force on the cylinder is the residual for a test function that is a unit vector there. That
# is far more accurate than integrating the stress along it.

# %%
residual = fem.assemble_vector(problem.F).array


def coefficient(direction):
    test = fem.Function(W)
    velocity_on(CYLINDER, direction).set(test.x.array)
    test.x.scatter_forward()
    return -comm.allreduce(residual @ test.x.array).real / (mean_speed**2 * radius)


results = {"drag": coefficient((1, 0)), "lift": coefficient((0, 1))}
results["iterations"] = problem.solver.getLinearSolveIterations() / problem.solver.its
if comm.rank == 0:
    print(f"{W.dofmap.index_map.size_global:,} unknowns, {problem.solver.its} Newton steps")
    print(f"drag coefficient {results['drag']:.6f}; the reference value is 5.579535")
    print(f"lift coefficient {results['lift']:.6f}; the reference value is 0.010619")

# %% [markdown]
# The pressure peaks where the flow meets the cylinder, and the wake is steady.

# %%
corners = np.array([[0.0, 0], [1, 0], [0, 1], [0.5, 0.5], [0, 0.5], [0.5, 0]])
quarters = [[0, 5, 4], [5, 1, 3], [4, 3, 2], [3, 4, 5]]
shown = ufl.as_vector([*ufl.SpatialCoordinate(domain), ufl.sqrt(ufl.dot(u, u)), p])
cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
pieces = comm.gather(fem.Expression(shown, corners).eval(domain, cells).real.reshape(-1, 6, 4))
if comm.rank == 0:
    x, y, *fields = np.vstack(pieces).reshape(-1, 4).T
    triangles = Triangulation(x, y, np.arange(len(x)).reshape(-1, 6)[:, quarters].reshape(-1, 3))
    figure, panels = plt.subplots(2, figsize=(10, 4.4), layout="constrained")
    for axes, name, values, colours in zip(
        panels, ("speed", "pressure"), fields, ("viridis", "RdBu_r"), strict=True
    ):
        figure.colorbar(
            axes.tricontourf(triangles, values, 30, cmap=colours), format="%.2f", pad=0.01, aspect=8
        )
        axes.set(title=name, aspect="equal")
    figure.savefig("flow_past_cylinder.png", dpi=110)
