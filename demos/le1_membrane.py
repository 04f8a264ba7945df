# %% [markdown]
# # The stress at a curved boundary, from a Gmsh model
#
# NAFEMS benchmark LE1 is a quarter of an elliptic membrane with an elliptic hole, pulled outward on
# its outer edge. The published stress at the point D of the hole is 92.7 MPa. Gmsh makes a few
# straight triangles, and `Geometry.from_gmsh` keeps their curved edges on the true ellipses as mesh
# and degrees adapt. Without it the loop would take the kinks between edges for corners, and the
# stress would grow with every step.

# %%
import os

from mpi4py import MPI

import basix
import gmsh
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.io.gmsh import model_to_mesh

import dolfinx_hp2l as hp2l

comm = MPI.COMM_WORLD
rtol = 1e-4 if "HP2L_DEMO_SMALL" in os.environ else 1e-6
young, poisson, pull = 210e3, 0.3, 10.0  # MPa, 1, MPa
LEFT, BOTTOM, OUTER, HOLE = 1, 2, 3, 4

# %% [markdown]
# Only the first rank has the model. It must keep it until the last refinement.

# %%
if comm.rank == 0:
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    ring, _ = occ.cut([(2, occ.addDisk(0, 0, 0, 3.25, 2.75))], [(2, occ.addDisk(0, 0, 0, 2, 1))])
    [(_, quarter)], _ = occ.intersect(ring, [(2, occ.addRectangle(0, 0, 0, 4, 4))])
    occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [quarter], 1)
    for _, curve in gmsh.model.getEntities(1):
        x, y, _ = occ.getCenterOfMass(1, curve)
        side = LEFT if x < 1e-6 else BOTTOM if y < 1e-6 else OUTER if y > 1 else HOLE
        gmsh.model.addPhysicalGroup(1, [curve], side)
    for name in ("Min", "Max"):
        gmsh.option.setNumber(f"Mesh.MeshSize{name}", 0.8)
    gmsh.model.mesh.generate(2)
data = model_to_mesh(gmsh.model, comm, 0, gdim=2)
geometry = hp2l.Geometry.from_gmsh(gmsh.model, data.facet_tags)

# %% [markdown]
# The membrane is in plane stress, and slides along its two lines of symmetry.


# %%
def stress(u):
    strain = ufl.sym(ufl.grad(u))
    volumetric = poisson / (1 - poisson) * ufl.tr(strain) * ufl.Identity(2)
    return young / (1 + poisson) * (strain + volumetric)


def define(V, tags):
    u, v, sides = ufl.TrialFunction(V), ufl.TestFunction(V), tags["sides"]
    a = ufl.inner(stress(u), ufl.grad(v)) * ufl.dx
    L = pull * ufl.inner(ufl.FacetNormal(V.mesh), v) * ufl.ds(OUTER, subdomain_data=sides)
    bcs = []
    for component, side in ((V.sub(0), LEFT), (V.sub(1), BOTTOM)):
        dofs = fem.locate_dofs_topological(component, 1, sides.find(side))
        bcs.append(fem.dirichletbc(default_scalar_type(0), dofs, component))
    return a, L, bcs


def stress_at_d(u):
    """The mean of the values in the cells at D = (2, 0)."""
    domain, corners = u.function_space.mesh, basix.geometry(basix.CellType.triangle)
    cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
    x = domain.geometry.x[mesh.entities_to_geometry(domain, 2, cells)[:, :3]]
    values = fem.Expression(stress(u)[1, 1], corners, comm).eval(domain, cells).reshape(-1, 3)
    at_d = np.linalg.norm(x - [2, 0, 0], axis=2) < 1e-10
    return float(np.concatenate(comm.allgather(values[at_d].real)).mean())


# %%
stresses = []
for step in hp2l.adaptive_steps(
    data.mesh, define, rtol, tags={"sides": data.facet_tags}, shape=(2,), geometry=geometry
):
    stresses.append(stress_at_d(step.u))
if comm.rank == 0:
    gmsh.finalize()
    print(f"The stress at D is {stresses[-1]:.3f} MPa; NAFEMS gives 92.7.")
results = {"stress": stresses[-1], "converged": step.converged, "dofs": step.space.num_dofs}

# %% [markdown]
# The solution is smooth, so the loop mostly raises degrees, and the cells stay large.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
hp2l.plot_degrees(step.space, left)
if comm.rank == 0:
    left.annotate("D", (2, 0), (-12, 2), textcoords="offset points")
    left.set_title(f"{step.space.num_dofs:,} dofs")
    right.axhline(92.7, color="gray", linestyle="--", label="NAFEMS")
    right.plot([record.dofs for record in step.history], stresses, marker="o", label="adapt")
    right.set(xlabel="degrees of freedom", ylabel="stress $\\sigma_{yy}$ at D (MPa)")
    right.legend()
    figure.savefig("le1_membrane.png", dpi=120)
