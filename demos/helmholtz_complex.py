# %% [markdown]
# # Complex Helmholtz: a Luneburg lens
#
# A plane wave $e^{ikx}$ meets a lens whose index of refraction is $n^2 = 2 - (r/R)^2$, which
# focuses it at the far rim. We solve $-\Delta u - k^2 n^2 u = 0$ with the absorbing condition
# $\partial_n u - iku = g$, where $g$ lets the incident wave in. The matrix is complex symmetric
# and indefinite; `attach` sees that and takes GMRES.
#
# This demo needs a complex build of DOLFINx, such as that of `pip install ".[complex,plot]"`.

# %%
import os
import sys

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import LinearProblem
from matplotlib.tri import Triangulation

import dolfinx_hp2l as hp2l

comm = MPI.COMM_WORLD
if not np.issubdtype(default_scalar_type, np.complexfloating):
    if comm.rank == 0:
        print("This demo needs a complex build of DOLFINx, and this one is real.")
    sys.exit()

# %% [markdown]
# The coarse space must resolve the waves. Four cells to the shortest wavelength, at the centre of
# the lens, keep the iteration count low, whatever the degree.

# %%
wavelengths = 5 if "HP2L_DEMO_SMALL" in os.environ else 10
k, radius = 2 * np.pi * wavelengths, 0.3
domain = mesh.create_unit_square(comm, 6 * wavelengths, 6 * wavelengths)
V = fem.functionspace(domain, ("Lagrange", 5))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
x, normal = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)

strength = fem.Constant(domain, default_scalar_type(0))
r_squared = ufl.real((x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2)
index_squared = 1 + strength * ufl.max_value(1 - r_squared / radius**2, 0)
incident = ufl.exp(1j * k * x[0])

dx, ds = ufl.dx(degree=12), ufl.ds(degree=12)
a = (ufl.inner(ufl.grad(u), ufl.grad(v)) - k**2 * index_squared * ufl.inner(u, v)) * dx
a -= 1j * k * ufl.inner(u, v) * ds
L = ufl.inner(1j * k * (normal[0] - 1) * incident, v) * ds

problem = LinearProblem(a, L, petsc_options_prefix="lens_")
hp2l.attach(problem)

# %% [markdown]
# Without the lens the solution is the incident wave, which measures the error. Then we put the
# lens in and solve the same problem again.

# %%
uh = problem.solve()
square = fem.assemble_scalar(fem.form(ufl.inner(uh - incident, uh - incident) * dx))
error = np.sqrt(comm.allreduce(square).real)

strength.value = 1
uh = problem.solve()
owned = V.dofmap.index_map.size_local
points = np.vstack(comm.allgather(V.tabulate_dof_coordinates()[:owned, :2]))
values = np.concatenate(comm.allgather(uh.x.array[:owned]))
focus = points[np.abs(values).argmax()]
results = {"error": error, "iterations": problem.solver.getIterationNumber(), "focus": focus}
if comm.rank == 0:
    print(f"{len(values):,} unknowns, {wavelengths} wavelengths across")
    print(f"Without the lens the L2 error is {error:.1e}.")
    print(f"With it the solve takes {results['iterations']} iterations.")
    print(f"The wave is strongest at ({focus[0]:.2f}, {focus[1]:.2f}); the rim is at (0.70, 0.50).")

# %%
if comm.rank == 0:
    triangles, peak = Triangulation(*points.T), np.abs(values).max()
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.6), layout="constrained")
    levels = np.linspace(-peak, peak, 41)
    wave = left.tricontourf(triangles, values.real, levels, cmap="RdBu_r")
    amplitude = right.tricontourf(triangles, np.abs(values), 40, cmap="magma")
    for axes, picture, title in [(left, wave, "Re u"), (right, amplitude, "|u|")]:
        axes.add_patch(plt.Circle((0.4, 0.5), radius, fill=False, color="grey", linestyle="--"))
        axes.set(title=title, aspect="equal")
        figure.colorbar(picture, format="%.1f")
    figure.savefig("helmholtz_complex.png", dpi=100)
