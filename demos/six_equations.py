# %% [markdown]
# # Six equations, one preconditioner
#
# These are the test problems of R. E. Bank, *A two level solver for hp adaptive finite element
# equations*: degree 8 on the unit square, with $u = 0$ on the boundary. All are cases of
#
# $$-\epsilon u_{xx} - u_{yy} + \beta u_x + \omega \left((y - 1/2) u_x - (x - 1/2) u_y\right)
# + \gamma u = 1,$$
#
# so one form with four constants serves them all. We solve each with the paper's method, `bank`,
# and with the default, and leave the choice of Krylov method to `attach`.

# %%
import os

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import LinearProblem
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

import dolfinx_hp2l as hp2l

comm = MPI.COMM_WORLD
cells_a_side = 16 if "HP2L_DEMO_SMALL" in os.environ else 32

equations = {  # epsilon, beta, omega, gamma
    "Poisson": (1, 0, 0, 0),
    "anisotropic": (1e-3, 0, 0, 0),
    "convection": (1, 1e3, 0, 0),
    "rotating convection": (1, 0, 1e3, 0),
    "Helmholtz": (1, 0, 0, -1e3),
    "reaction": (1, 0, 0, 1e3),
}

# %%
domain = mesh.create_unit_square(comm, cells_a_side, cells_a_side)
V = fem.functionspace(domain, ("Lagrange", 8))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
x, y = ufl.SpatialCoordinate(domain)
constants = fem.Constant(domain, np.zeros(4, dtype=default_scalar_type))
epsilon, beta, omega, gamma = constants

flux = ufl.as_vector([epsilon * u.dx(0), u.dx(1)])
velocity = ufl.as_vector([beta + omega * (y - 0.5), -omega * (x - 0.5)])
a = ufl.inner(flux, ufl.grad(v)) * ufl.dx
a += ufl.inner(ufl.dot(velocity, ufl.grad(u)) + gamma * u, v) * ufl.dx
L = ufl.conj(v) * ufl.dx

domain.topology.create_connectivity(1, 2)
boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
bcs = [fem.dirichletbc(default_scalar_type(0), boundary, V)]

# %% [markdown]
# The counts are to a true relative residual of $10^{-8}$. That is far stricter than the paper's
# rule, which measures the preconditioned residual.

# %%
owned = V.dofmap.index_map.size_local
results, solutions = {}, {}
if comm.rank == 0:
    print(f"Iterations for {V.dofmap.index_map.size_global:,} unknowns\n")
    print(f"{'':20}{'bank':>6}{'auto':>6}{'max |u|':>12}")
for name, values in equations.items():
    constants.value[:] = values
    result = results[name] = {}
    for method in ("bank", "auto"):
        problem = LinearProblem(
            a, L, bcs=bcs, petsc_options_prefix="six_", petsc_options={"ksp_rtol": 1e-8}
        )
        hp2l.attach(problem, method=method)
        uh = problem.solve()
        result[method] = problem.solver.getIterationNumber()
    solutions[name] = np.concatenate(comm.allgather(uh.x.array[:owned].real))
    result["peak"] = np.abs(solutions[name]).max()
    if comm.rank == 0:
        print(f"{name:20}{result['bank']:6}{result['auto']:6}{result['peak']:12.4e}", flush=True)

# %% [markdown]
# Anisotropy is the hard case, as the paper found: errors that are smooth along the strong
# direction and rough across it escape both the smoother and the coarse space. The default sees
# the slow iteration, and changes to a stronger method or to a factorisation.

# %%
points = comm.gather(V.tabulate_dof_coordinates()[:owned, :2])
if comm.rank == 0:
    triangles = Triangulation(*np.vstack(points).T)
    figure, grid = plt.subplots(2, 3, figsize=(13, 7), layout="constrained")
    for axes, (name, values) in zip(grid.flat, solutions.items(), strict=True):
        figure.colorbar(axes.tricontourf(triangles, values, 30), ticks=MaxNLocator(5))
        axes.set(title=f"{name}: {results[name]['auto']} iterations", aspect="equal")
    figure.savefig("six_equations.png", dpi=100)
