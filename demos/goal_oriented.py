# %% [markdown]
# # A mesh for one number
#
# A wind carries a substance across a square, toward thin layers at two of its walls. We want only
# its mean in a patch upstream. With `goal=` the loop solves the adjoint problem too, and refines
# where errors reach the patch. It leaves the layers nearly alone.
#
#     python goal_oriented.py
#     mpiexec -n 2 python goal_oriented.py

# %%
import os

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_hp2l as hp2l

comm = MPI.COMM_WORLD
rtol = 1e-3 if "HP2L_DEMO_SMALL" in os.environ else 1e-8

domain = mesh.create_unit_square(comm, 4, 4)
patch = mesh.locate_entities(domain, 2, lambda x: (np.abs(x[:2] - 0.375) < 0.13).all(axis=0))
tags = {"cells": mesh.meshtags(domain, 2, patch, 1)}


def define(V, tags):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = 0.01 * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(u.dx(0) + 0.5 * u.dx(1), v)
    walls = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(V.mesh.topology))
    return a * ufl.dx, ufl.conj(v) * ufl.dx, [fem.dirichletbc(fem.Function(V), walls)]


def mean(u, tags):
    return 16 * u * ufl.dx(1, subdomain_data=tags["cells"])


steps = list(hp2l.adaptive_steps(domain, define, rtol, tags=tags, goal=mean))
result = steps[-1]

# %% [markdown]
# For comparison, the loop in the energy norm gets as many dofs. The last goal serves as the exact
# value for both.

# %%
dofs = result.space.num_dofs
others = list(hp2l.adaptive_steps(domain, define, 0, dofs, tags, verbose=False))
values = [comm.allreduce(fem.assemble_scalar(fem.form(mean(s.u, s.tags)))) for s in others]
errors = np.abs(np.array(values) / result.goal - 1)
results = {"mean": result.goal, "estimate": result.estimate.relative, "without": errors[-1]}
if comm.rank == 0:
    print(f"The mean is {result.goal.real:.9f}. Without the goal its error is {errors[-1]:.0e}.")

# %%
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(14, 4.2), layout="constrained")
hp2l.plot_degrees(result.space, left)
hp2l.plot_degrees(others[-1].space, middle)
if comm.rank == 0:
    for ax, title in ((left, "For the mean in the patch"), (middle, "For the energy norm")):
        ax.add_patch(plt.Rectangle((0.25, 0.25), 0.25, 0.25, fill=False, color="red", lw=2))
        ax.set_title(title)
    counts = [step.space.num_dofs for step in steps]
    true = [abs(step.goal / result.goal - 1) for step in steps[:-1]]
    right.semilogy([s.space.num_dofs for s in others], errors, "s-", c="grey", label="energy norm")
    right.semilogy(counts[:-1], true, "o-", label="goal")
    right.semilogy(counts, [s.estimate.relative for s in steps], "k+", ms=10, label="its estimate")
    right.set(xlabel="dofs", ylabel="relative error of the mean")
    right.legend()
    figure.savefig("goal_oriented.png", dpi=90)
