"""From the space to the solution: our problem classes against NGSolve and against DOLFINx's own.

    python benchmarks/assembly.py [case ...]

Times are CPU seconds on one core, the least of `--repeats` runs after one on a small mesh. They
include the space, the boundary conditions and the analysis of the forms, but not the C compiler.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

# BLAS reads these when it is loaded.
os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"))

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem import petsc
from ufl import dx, grad, inner

import dolfinx_hp2l as hp2l
from dolfinx_hp2l.assembly.quadrature_kernel import REMEMBERED

MUMPS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
NEWTON = {"snes_rtol": 1e-8, "snes_stol": 0, "snes_linesearch_type": "basic"}


class Case(NamedTuple):
    equation: str
    cell: str
    cells_a_side: int
    degree: int
    distorted: bool = False


CASES = {
    "diffusion-hexes-p4": Case("diffusion", "hexahedron", 11, 4),
    "diffusion-hexes-p7": Case("diffusion", "hexahedron", 6, 7),
    "distorted-hexes-p4": Case("diffusion", "hexahedron", 11, 4, distorted=True),
    "elasticity-hexes-p3": Case("elasticity", "hexahedron", 9, 3),
    "elasticity-tets-p3": Case("elasticity", "tetrahedron", 10, 3),
    "neo-hookean-tets-p3": Case("neo-hookean", "tetrahedron", 4, 3),
}


def create_mesh(case):
    """The unit cube, or for Newton's method a bar, with all its entities."""
    length = 6 if case.equation == "neo-hookean" else 1
    sides = [case.cells_a_side * length, case.cells_a_side, case.cells_a_side]
    domain = mesh.create_box(
        MPI.COMM_SELF, [[0, 0, 0], [length, 1, 1]], sides, mesh.CellType[case.cell]
    )
    if case.distorted:
        x = domain.geometry.x
        moves = np.random.default_rng(0).uniform(-0.2, 0.2, x.shape) / case.cells_a_side
        x += moves * ((x > 1e-9) & (x < 1 - 1e-9))
    for dim in (1, 2):
        domain.topology.create_connectivity(dim, 3)
    return domain


def fixed_facets(case, domain):
    if case.equation == "diffusion":
        return mesh.exterior_facet_indices(domain.topology)
    return mesh.locate_entities_boundary(domain, 2, lambda x: np.isclose(x[0], 0))


def pose(case, domain, module, options):
    """The problem, of the classes of `module`."""
    shape = () if case.equation == "diffusion" else (3,)
    V = fem.functionspace(domain, ("Lagrange", case.degree, shape))
    dofs = fem.locate_dofs_topological(V, 2, fixed_facets(case, domain))
    bcs = [fem.dirichletbc(np.zeros(shape, dtype=default_scalar_type), dofs, V)]
    u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), 1 + ufl.SpatialCoordinate(domain)[0]
    shared = {"bcs": bcs, "petsc_options_prefix": f"{module.__name__[-4:]}_"}
    if case.equation == "diffusion":
        return module.LinearProblem(k * inner(grad(u), grad(v)) * dx, v * dx, **shared)
    if case.equation == "elasticity":
        stress = 2 * ufl.sym(grad(u)) + 1.5 * ufl.div(u) * ufl.Identity(3)
        return module.LinearProblem(k * inner(stress, grad(v)) * dx, v[2] * dx, **shared)
    w = fem.Function(V)
    F = ufl.Identity(3) + grad(w)
    volume = ufl.ln(ufl.det(F))
    energy = k * ((inner(F, F) - 3) / 2 - volume + 0.75 * volume**2) + 2e-3 * w[2]
    residual = ufl.derivative(energy * dx(degree=2 * case.degree), w, v)
    return module.NonlinearProblem(residual, w, petsc_options=options | NEWTON, **shared)


def measure(case, domain, module, options, repeats):
    pose(case, create_mesh(case._replace(cells_a_side=2)), module, options).solve()
    seconds = []
    for _ in range(repeats):
        REMEMBERED.clear()
        start = time.process_time()
        problem = pose(case, domain, module, options)
        u = problem.solve()
        seconds.append(time.process_time() - start)
    last = u[2] if u.ufl_shape else u
    return {
        "seconds": min(seconds),
        "iterations": problem.solver.getIterationNumber(),
        "integral": fem.assemble_scalar(fem.form(last * dx(degree=case.degree + 2))),
        "dofs": problem.x.getSize(),
    }


def measure_ngsolve(case, domain, repeats):
    """Its result on the same mesh, from a process of its own, or None if it is not installed."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "mesh.npz"
        cells = np.arange(domain.topology.index_map(3).size_local, dtype=np.int32)
        np.savez(
            path,
            points=domain.geometry.x,
            cells=mesh.entities_to_geometry(domain, 3, cells),
            fixed=mesh.entities_to_geometry(domain, 2, fixed_facets(case, domain)),
        )
        script = Path(__file__).with_name("assembly_ngsolve.py")
        command = [sys.executable, script, path, case.equation, str(case.degree), str(repeats)]
        output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    return json.loads(output.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=list(CASES), metavar="case")
    parser.add_argument("--repeats", type=int, default=2)
    arguments = parser.parse_args()
    print("| case | dofs | ours, s (iterations) | peer | peer, s (iterations) | speed-up |")
    print("|---|---|---|---|---|---|")
    for name in arguments.cases:
        case = CASES[name]
        domain = create_mesh(case)
        own = measure(case, domain, hp2l, {}, arguments.repeats)
        if case.equation == "neo-hookean":
            peer, other = "DOLFINx, MUMPS", measure(case, domain, petsc, MUMPS, arguments.repeats)
        else:
            peer, other = "NGSolve, BDDC", measure_ngsolve(case, domain, arguments.repeats)
        row = f"| {name} | {own['dofs']:,} | {own['seconds']:.2f} ({own['iterations']}) | {peer} |"
        if other is None:
            print(f"{row} not installed | |", flush=True)
            continue
        if abs(own["integral"] / other["integral"] - 1) > 1e-5:
            raise SystemExit(f"The solutions of {name} differ: {own} and {other}.")
        speed_up = other["seconds"] / own["seconds"]
        print(
            f"{row} {other['seconds']:.2f} ({other['iterations']}) | {speed_up:.1f} |", flush=True
        )


if __name__ == "__main__":
    main()
