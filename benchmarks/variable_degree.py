"""What a few cells of high degree cost: 1% of 20,000 triangles at degree 8, the rest at 2.

    python benchmarks/variable_degree.py

Each case runs in a process of its own, with compiled forms, and reports its best of three runs.
"""

import json
import os
import subprocess
import sys
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_hp2l as hp2l
from process_memory import peak_memory

MUMPS = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_7": 0,
}


def define(V, tags):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    tdim = V.mesh.topology.dim
    V.mesh.topology.create_connectivity(tdim - 1, tdim)
    dofs = fem.locate_dofs_topological(V, tdim - 1, mesh.exterior_facet_indices(V.mesh.topology))
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return a, ufl.conj(v) * ufl.dx, [fem.dirichletbc(fem.Function(V), dofs)]


DEGREES = {
    "uniform 2": lambda x: np.full(x.shape[1], 2),
    "1% at 8, together": lambda x: np.where((x[0] < 0.1) & (x[1] < 0.1), 8, 2),
    "1% at 8, scattered": lambda x: np.where(np.arange(x.shape[1]) % 100 == 0, 8, 2),
}
PLAIN = "DOLFINx + MUMPS, uniform 8"


def peak_megabytes():
    return peak_memory() / 2**20


def whole_call(name, domain):
    if name == PLAIN:
        a, L, bcs = define(fem.functionspace(domain, ("Lagrange", 8)), {})
        problem = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="p_", petsc_options=MUMPS)
    else:
        problem = hp2l.HpProblem(hp2l.HpSpace(domain, DEGREES[name]), define, "p_")
    problem.solve()
    return problem


def assemble_and_solve(name, domain):
    """The seconds and the growth of peak memory from an HpSpace to the solution's dofs."""
    space = hp2l.HpSpace(domain, DEGREES[name])
    before, start = peak_megabytes(), time.perf_counter()
    problem = hp2l.HpProblem(space, define, "p_")
    _, b = problem.assemble()
    problem.solver.solve(b, problem.x)
    return time.perf_counter() - start, peak_megabytes() - before


def measure(name):
    def square(n=100):
        return mesh.create_unit_square(MPI.COMM_SELF, n, n)

    whole_call(name, square(30))
    record, before = {}, peak_megabytes()
    if name != PLAIN:
        seconds, megabytes = zip(
            *(assemble_and_solve(name, square()) for _ in range(3)), strict=True
        )
        record = {"solve": min(seconds), "solve_memory": megabytes[0]}
    for _ in range(3):
        domain, start = square(), time.perf_counter()
        problem = whole_call(name, domain)
        record["whole"] = min(record.get("whole", np.inf), time.perf_counter() - start)
        record.setdefault("whole_memory", peak_megabytes() - before)
        record |= {
            "dofs": problem.A.getSize()[0],
            "iterations": problem.solver.getIterationNumber(),
        }
        del problem
    return record


def star_iterations(domain, top):
    """With a random degree from 1 to `top` on each cell."""
    cells = domain.topology.index_map(domain.topology.dim).size_local
    space = hp2l.HpSpace(domain, np.random.default_rng(0).integers(1, top + 1, cells))
    problem = hp2l.HpProblem(space, define, "p_", petsc_options={"pc_hp2l_method": "star"})
    problem.solve()
    return problem.solver.getIterationNumber()


def main():
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    print("| case | dofs | iterations | assemble + solve, s | MB | whole call, s | MB |")
    print("|---|---|---|---|---|---|---|")
    for name in (*DEGREES, PLAIN):
        r = json.loads(subprocess.check_output([sys.executable, __file__, name], env=one_thread))
        part = f"{r['solve']:.3f} | {r['solve_memory']:.0f}" if "solve" in r else " | "
        whole = f"{r['whole']:.3f} | {r['whole_memory']:.0f}"
        print(f"| {name} | {r['dofs']:,} | {r['iterations']} | {part} | {whole} |", flush=True)
    print("\nIterations of star to 1e-10 with random degrees:")
    print(
        "3,200 triangles, 1 to 12:",
        star_iterations(mesh.create_unit_square(MPI.COMM_SELF, 40, 40), 12),
    )
    print(
        "750 tetrahedra, 1 to 8:", star_iterations(mesh.create_unit_cube(MPI.COMM_SELF, 5, 5, 5), 8)
    )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(sys.argv[1])))
    else:
        main()
