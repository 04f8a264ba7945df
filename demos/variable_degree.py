# %% [markdown]
# # A degree for each cell
#
# The solution of $-\Delta u = f$ here is a gentle wave with one sharp peak. We give the cells near
# the peak degree 8, let the degree fall to 3 away from it, and compare with the uniform spaces.
#
#     python variable_degree.py
#     mpiexec -n 2 python variable_degree.py

# %%
import os

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_hp2l as hp2l

comm = MPI.COMM_WORLD
low, high = (2, 4) if "HP2L_DEMO_SMALL" in os.environ else (3, 8)
domain = mesh.create_unit_square(comm, 20, 20)

# %% [markdown]
# The problem is ordinary DOLFINx, inside a function of a uniform-degree space `V`. It is called
# once for each degree in use.


# %%
def exact(x, exp=np.exp, sin=np.sin):
    return exp(-600 * ((x[0] - 0.4) ** 2 + (x[1] - 0.6) ** 2)) + sin(2 * x[0] + x[1]) / 2


def define(V, tags):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    f = -ufl.div(ufl.grad(exact(ufl.SpatialCoordinate(V.mesh), ufl.exp, ufl.sin)))
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = ufl.inner(f, v) * ufl.dx(degree=20)
    g = fem.Function(V)
    g.interpolate(exact)
    boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(V.mesh.topology))
    return a, L, [fem.dirichletbc(g, boundary)]


# %% [markdown]
# Degrees are one integer, an array with one for each owned cell, or a function of the cells'
# midpoints. The solution is a plain `Function`, so UFL measures its error as usual.


# %%
def by_distance(x):
    distance = np.hypot(x[0] - 0.4, x[1] - 0.6)
    return np.clip(np.ceil(high - 45 * (distance - 0.1)), low, high).astype(int)


results, spaces = {}, {}
for name, degrees in {
    f"degree {low}": low,
    f"degree {high}": high,
    "variable": by_distance,
}.items():
    space = spaces[name] = hp2l.HpSpace(domain, degrees)
    problem = hp2l.HpProblem(space, define, petsc_options_prefix="variable_")
    uh = problem.solve()
    error = ufl.grad(uh - exact(ufl.SpatialCoordinate(domain), ufl.exp, ufl.sin))
    square = fem.assemble_scalar(fem.form(ufl.inner(error, error) * ufl.dx(degree=24)))
    results[name] = {"dofs": space.num_dofs, "error": np.sqrt(comm.allreduce(square).real)}
    if comm.rank == 0:
        print(
            f"{name:10}{space.num_dofs:7} dofs, H1 error {results[name]['error']:.1e}, "
            f"{problem.solver.getIterationNumber()} iterations"
        )

# %% [markdown]
# The variable degree has the accuracy of the high one, with a fifth of its dofs.

# %%
V = uh.function_space
owned = V.dofmap.index_map.size_local
nodes = comm.gather(np.column_stack([V.tabulate_dof_coordinates(), uh.x.array.real])[:owned])
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.6), layout="constrained")
hp2l.plot_degrees(space, left)
if comm.rank == 0:
    x, y, _, values = np.vstack(nodes).T
    figure.colorbar(right.tricontourf(x, y, values, 40))
    left.set_title(f"{space.num_dofs:,} dofs")
    right.set(title=f"Solution, with an H1 error of {results['variable']['error']:.0e}", aspect=1)
    figure.savefig("variable_degree.png", dpi=120)
