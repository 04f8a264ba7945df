"""Compares the hierarchical-basis methods with the others, and prints Markdown tables.

    python benchmarks/hierarchical_basis.py
    python benchmarks/hierarchical_basis.py --sections growth --shrink 1

All solves are CG on the Laplacian, with a random load, to a true relative residual of 1e-8.
Times are CPU seconds, and include set-up from the assembled matrix, with warm caches.
"""

import argparse
import itertools
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

import dolfinx_hp2l as hp2l

COMM = MPI.COMM_WORLD
# A method, whether it gets the meshes, and its options.
SOLVERS = {
    "`auto`": ("auto", False, {}),
    "`bank`": ("bank", False, {}),
    "`bank`, multilevel coarse solver": ("bank", True, {"coarse_solver": "hierarchical"}),
    "`star`, multilevel coarse solver": ("star", True, {"coarse_solver": "hierarchical"}),
    "`hierarchical`, two levels": ("hierarchical", False, {}),
    "`hierarchical`, multilevel": ("hierarchical", True, {}),
    "`hierarchical_jacobi`, multilevel": ("hierarchical_jacobi", True, {}),
}
VARIANTS = {
    "the defaults": {},
    "`hb_steps 2`": {"hb_steps": 2},
    "`hb_inner jacobi`": {"hb_inner": "jacobi"},
    "`hb_inner exact`": {"hb_inner": "exact"},
    "`hb_degree_levels 2`": {"hb_degree_levels": 2},
}
_numbers = itertools.count()


def refined(dim, uniform, local=0):
    """A box with two cells a side, refined everywhere and then at its centre, and its hierarchy."""
    domain = (mesh.create_unit_square if dim == 2 else mesh.create_unit_cube)(COMM, *[2] * dim)
    hierarchy = hp2l.MeshHierarchy(domain)
    for step in range(uniform + local):
        domain.topology.create_entities(1)
        reach, edges = 4 * 0.5 ** (step + 1), None
        if step >= uniform:
            edges = mesh.locate_entities(
                domain, 1, lambda x, r=reach: abs(x[:dim] - 0.5).max(0) <= r
            )
        domain = mesh.refine(domain, edges)[0]
        hierarchy.append(domain)
    return domain, hierarchy


class Laplacian:
    def __init__(self, degree, dim, uniform, local=0):
        domain, self.hierarchy = refined(dim, uniform, local)
        self.V = V = fem.functionspace(domain, ("Lagrange", degree))
        domain.topology.create_connectivity(dim - 1, dim)
        dofs = fem.locate_dofs_topological(V, dim - 1, mesh.exterior_facet_indices(domain.topology))
        a = ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
        self.A = assemble_matrix(
            fem.form(a), bcs=[fem.dirichletbc(default_scalar_type(0), dofs, V)]
        )
        self.A.assemble()
        self.x, self.b = self.A.createVecs()
        self.b.array[:] = np.random.default_rng(COMM.rank).standard_normal(self.b.local_size)

    def solve(self, method, multilevel, options):
        ksp = PETSc.KSP().create(COMM)
        ksp.setOptionsPrefix(f"solver{next(_numbers)}_")
        for name, value in options.items():
            PETSc.Options(ksp.getOptionsPrefix())[f"pc_hp2l_{name}"] = value
        ksp.setOperators(self.A)
        if method == "auto":
            # The default takes over such a solver with its own Krylov method, as in a problem.
            ksp.setType("preonly")
            ksp.getPC().setType("lu")
        else:
            ksp.setType("cg")
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
            ksp.setComputeEigenvalues(True)
        start = time.process_time()
        pc = hp2l.attach(ksp, self.V, method, hierarchy=self.hierarchy if multilevel else None)
        ksp.setTolerances(rtol=1e-8)
        ksp.setUp()
        middle = time.process_time()
        ksp.solve(self.b, self.x)
        end = time.process_time()
        if ksp.getConvergedReason() <= 0:
            raise RuntimeError(f"{method} with {options} did not converge.")
        eigenvalues = np.ones(1) if method == "auto" else ksp.computeEigenvalues().real
        record = {
            "iterations": ksp.its,
            "set-up": middle - start,
            "seconds": end - start,
            "cycle": (end - middle) / ksp.its,
            "memory": pc.memory,
            "condition": eigenvalues.max() / eigenvalues.min(),
        }
        ksp.destroy()
        return record


def print_table(title, header, rows):
    if COMM.rank == 0:
        print(f"\n### {title}\n")
        for row in (header, ["---"] * len(header), *rows):
            print("| " + " | ".join(map(str, row)) + " |", flush=True)


def warm_up():
    for degree in (1, 3):
        small = Laplacian(degree, 2, 2)
        for solver in SOLVERS.values():
            small.solve(*solver)


def methods(shrink):
    warm_up()
    cases = {"2D p=1": (1, 2, 8), "2D p=2": (2, 2, 7), "2D p=4": (4, 2, 6), "2D p=8": (8, 2, 4)}
    cases["3D p=2"] = (2, 3, 3)
    columns = []
    for degree, dim, steps in cases.values():
        problem = Laplacian(degree, dim, max(steps - shrink, 1))
        records = [problem.solve(*solver) for solver in SOLVERS.values()]
        cells = [f"{r['seconds']:.2f} ({r['iterations']}) {r['memory'] / 1e6:.0f}" for r in records]
        columns.append([f"{problem.b.size:,}", *cells])
    rows = zip(["unknowns", *SOLVERS], *columns, strict=True)
    print_table("Seconds (iterations) and MB", ["", *cases], rows)


def variants(shrink):
    columns = []
    for degree in (2, 4, 8):
        problem = Laplacian(degree, 2, max(3 - shrink, 1))
        for method in ("hierarchical", "hierarchical_jacobi"):
            columns.append(
                [problem.solve(method, False, o)["iterations"] for o in VARIANTS.values()]
            )
    header = [f"p={degree} {name}" for degree in (2, 4, 8) for name in ("GS", "Jacobi")]
    print_table("Iterations with two levels", ["", *header], zip(VARIANTS, *columns, strict=True))


def growth(shrink):
    cases = [("2D uniform", 2, steps, 0) for steps in (2, 4, 6, 8)]
    cases += [("2D local", 2, 2, steps) for steps in (5, 13, 29)]
    cases += [("3D uniform", 3, steps, 0) for steps in (2, 3, 4)]
    rows = []
    for name, dim, uniform, local in cases:
        problem = Laplacian(1, dim, max(uniform - shrink, 1), local >> shrink)
        records = [problem.solve(m, True, {}) for m in ("hierarchical", "hierarchical_jacobi")]
        cells = [f"{record['condition']:.1f} ({record['iterations']})" for record in records]
        rows.append([name, len(problem.hierarchy), f"{problem.b.size:,}", *cells])
    header = ["refinement", "levels", "unknowns", "Gauss-Seidel", "Jacobi"]
    print_table("Condition number (iterations) at degree 1", header, rows)


def work(shrink):
    warm_up()
    rows = []
    for local in (0, 15, 30):
        problem = Laplacian(1, 2, max(7 - shrink, 1), local >> shrink)
        record = problem.solve("hierarchical", True, {})
        times = [f"{1e3 * record['cycle']:.1f}", f"{record['set-up']:.2f}"]
        rows.append([len(problem.hierarchy), f"{problem.b.size:,}", *times])
    header = ["levels", "unknowns", "ms an iteration", "set-up, seconds"]
    print_table("Degree 1, with more and more levels of few unknowns", header, rows)


SECTIONS = {section.__name__: section for section in (methods, variants, growth, work)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--shrink", type=int, default=0, help="uniform refinements to leave out")
    arguments = parser.parse_args()
    for section in arguments.sections:
        SECTIONS[section](arguments.shrink)
