# %% [markdown]
# # Eigenvalues of the L-shaped membrane
#
# The first mode of a membrane on three unit squares is singular at the re-entrant corner, the
# second less so, and the third is $\sin \pi x \sin \pi y$. One hp-mesh makes all three eigenvalues
# accurate to nine digits, from six triangles.
#
#     python eigenvalues_l_shape.py
#     mpiexec -n 2 python eigenvalues_l_shape.py

# %%
import functools
import os

from mpi4py import MPI

import basix.ufl
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_hp2l as hp2l

comm = MPI.COMM_WORLD
rtol = 2e-2 if "HP2L_DEMO_SMALL" in os.environ else 2e-5

points = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1)], float)
cells = np.array([(0, i, i + 1) for i in range(1, 7)])
if comm.rank > 0:
    points, cells = points[:0], cells[:0]
domain = mesh.create_mesh(comm, cells, basix.ufl.element("P", "triangle", 1, shape=(2,)), points)

# %% [markdown]
# `define` returns the two forms of $a(u, v) = \lambda\, m(u, v)$. `rtol` bounds the energy error of
# the eigenfunctions, so the relative error of the eigenvalues is about its square.


# %%
def define(V, tags):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    rim = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(V.mesh.topology))
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return a, ufl.inner(u, v) * ufl.dx, [fem.dirichletbc(fem.Function(V), rim)]


result = hp2l.adapt(domain, define, rtol, problem=functools.partial(hp2l.HpEigenproblem, count=3))

results = {
    "eigenvalues": result.eigenvalues,
    "errors": result.eigenvalues[[0, 2]] - [9.639723844021941, 2 * np.pi**2],
}
if comm.rank == 0:
    print("The eigenvalues are", *(f"{value:.9f}" for value in result.eigenvalues))
    print("The first and third are off by {:.0e} and {:.0e}.".format(*results["errors"]))

# %% [markdown]
# The mesh is graded toward the corner for the first mode; the others only ask for high degrees.

# %%
figure, axes = plt.subplots(1, 4, figsize=(14, 3.9), layout="constrained")
hp2l.plot_degrees(result.space, axes[0])
x = np.vstack(comm.allgather(result.u.function_space.tabulate_dof_coordinates()))
for ax, value, mode in zip(axes[1:], result.eigenvalues, result.eigenfunctions, strict=True):
    heights = np.concatenate(comm.allgather(mode.x.array.real))
    limit = np.abs(heights).max()
    ax.tricontourf(*x.T[:2], heights, np.linspace(-limit, limit, 22), cmap="RdBu_r")
    ax.fill([0, 1, 1, 0], [0, 0, -1, -1], "white")
    ax.plot([0, 1, 1, -1, -1, 0, 0], [0, 0, 1, 1, -1, -1, 0], "black", clip_on=False)
    ax.set(title=f"$\\lambda$ = {value:.8f}", aspect="equal")
    ax.set_axis_off()
if comm.rank == 0:
    axes[0].set_title(f"{result.space.num_dofs:,} dofs")
    figure.savefig("eigenvalues_l_shape.png", dpi=90)
