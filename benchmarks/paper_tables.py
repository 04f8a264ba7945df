"""Regenerates Tables 1 to 3 of Bank's two-level paper, beside its figures, as Markdown.

    python benchmarks/paper_tables.py                       # all three sizes
    python benchmarks/paper_tables.py --sizes 40 --nodes gll_warped
    python benchmarks/paper_tables.py --sizes 40 80 --upwinding

The figures are counts, not times. They depend on the order of the sweeps, so run on one rank.
"""

import argparse
import sys

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from paper_problems import EQUATIONS, Discretisation, history, is_symmetric, paper_solver

COMM = MPI.COMM_WORLD
SIZES = (40, 80, 160)
# From the paper, by size: K and digits for each tolerance, and thousands of stored numbers.
PAPER = {
    3: {
        "Poisson": ((1, 4.95), (1, 5.59), (1, 6.21)),
        "anisotropic": ((2, 3.50), (1, 3.51), (1, 4.45)),
        "convection": ((1, 6.53), (1, 6.63), (1, 5.85)),
        "rotating": ((1, 6.78), (1, 6.24), (1, 5.78)),
        "Helmholtz": ((3, 3.54), (1, 3.55), (1, 4.45)),
        "reaction": ((1, 3.50), (1, 4.13), (1, 4.74)),
    },
    6: {
        "Poisson": ((3, 6.12), (3, 6.74), (1, 6.21)),
        "anisotropic": ((63, 6.15), (46, 6.00), (25, 6.05)),
        "convection": ((1, 6.49), (1, 6.64), (3, 6.59)),
        "rotating": ((1, 6.79), (1, 6.24), (4, 6.42)),
        "Helmholtz": ((8, 6.46), (6, 6.59), (4, 6.18)),
        "reaction": ((6, 6.42), (5, 6.54), (4, 6.40)),
    },
}
PAPER_STORAGE = {
    "A": ((135, 3101, 6100), (539, 12398, 24385), (2154, 45976, 97512)),
    "H": ((63, 63, 116), (250, 250, 462), (1000, 1000, 1846)),
    "GE(A)": ((526, 6628, 13153), (2820, 32495, 64579), (7295, 158375, 315108)),
    "GE(H)": ((247, 247, 484), (1361, 1361, 2684), (14744, 7217, 14280)),
    "GE(D)": ((0, 878, 1652), (0, 3505, 6600), (0, 14012, 26384)),
}
# The equations whose matrices stand for the symmetric and the nonsymmetric storage.
STORED = ("Poisson", "convection")
UPWINDING = {"none": 0, "over h / 8": 1 / 8, "over h": 1}


def factor_storage(matrix, symmetric):
    """The integers and the scalars in the factors of MUMPS, ordered by minimum degree."""
    direct = PETSc.PC().create(COMM)
    direct.setOperators(matrix)
    direct.setType("cholesky" if symmetric else "lu")
    direct.setFactorSolverType("mumps")
    direct.setFactorSetUpSolverType()
    factor = direct.getFactorMatrix()
    factor.setMumpsIcntl(7, 0)
    direct.setUp()
    counts = factor.getMumpsInfog(10), factor.getMumpsInfog(29)
    factor.destroy()
    direct.destroy()
    return counts


def storage(ksp, symmetric):
    """The integers and the scalars in each structure of Table 3."""
    method = ksp.getPC().getPythonContext()._driver._method
    A, H = method.operator.A, method._transfer._matrix
    indices = (A.offsets, A.graph_starts, A.neighbours, A.widths, A.panel_starts)
    entries, inverses = int(H.getInfo()["nz_used"]), method._smoother._inverses
    return {
        "A": (sum(map(len, indices)), A.num_values),
        "H": (entries + H.size[0] + 1, entries),
        "GE(A)": factor_storage(ksp.getOperators()[0], symmetric),
        "GE(H)": factor_storage(H, symmetric),
        "GE(D)": (sum(map(len, inverses[:3])), len(inverses.values)),
    }


def measure(space, equation, upwinding=0, with_storage=False, gmres=False):
    """The digits of each iterate, and perhaps the storage."""
    print(f"{equation}, {space.load.size} unknowns", file=sys.stderr)
    A = space.matrix(equation, upwinding)
    ksp = paper_solver(A, space.V, is_symmetric(equation))
    if gmres:
        ksp.setType("gmres")
        ksp.setGMRESRestart(400)
    record = {"digits": history(ksp, space.load, 1e-6)}
    if with_storage:
        record["storage"] = storage(ksp, is_symmetric(equation))
    ksp.destroy()
    A.destroy()
    return record


def outcome(digits, wanted):
    """K, with the 2 x 2 steps among them, the digits, and the digits of the true residual."""
    reached = np.flatnonzero(digits[:, 0] >= wanted)
    K = reached[0] if len(reached) else len(digits) - 1
    composite = np.count_nonzero(np.diff(digits[: K + 1, 0]) == 0)
    count = ("" if len(reached) else "over ") + str(K) + (f" ({composite})" if composite else "")
    return [count, f"{digits[K, 0]:.2f}", f"{digits[K, 1]:.2f}"]


def print_table(title, header, rows):
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def unknowns(size):
    return f"{(8 * size + 1) ** 2:,}"


def published(row, size, blanks):
    return row[SIZES.index(size)] if size in SIZES else [None] * blanks


def print_iterations(records, sizes):
    header = ["equation", "unknowns", "paper: K", "digits", "here: K", "digits", "true digits"]
    for number, wanted in enumerate(PAPER, 1):
        rows = []
        for equation in EQUATIONS:
            for size in sizes:
                K, digits = published(PAPER[wanted][equation], size, 2)
                theirs = [K, f"{digits:.2f}"] if K else ["", ""]
                ours = outcome(records[size, equation]["digits"], wanted)
                rows.append([equation * (size == sizes[0]), unknowns(size), *theirs, *ours])
        print_table(f"Table {number}: tolerance 1e-{wanted}", header, rows)


def print_storage(records, sizes):
    header = ["", "unknowns", "paper: int", "sym", "nonsym", "here: int", "sym", "nonsym"]
    rows = []
    for name, row in PAPER_STORAGE.items():
        for size in sizes:
            symmetric, general = (records[size, equation]["storage"][name] for equation in STORED)
            ours = [round(count / 1000) for count in (*symmetric, general[1])]
            counts = ["" if n is None else f"{n:,}" for n in (*published(row, size, 3), *ours)]
            rows.append([name * (size == sizes[0]), unknowns(size), *counts])
    print_table("Table 3: storage, in thousands of numbers", header, rows)


def print_upwinding(sizes, nodes):
    header = ["equation", "unknowns", "upwinding", "first digits", "K", "digits", "true digits"]
    rows = []
    for size in sizes:
        space = Discretisation(size, nodes)
        for equation in ("convection", "rotating"):
            for name, length in UPWINDING.items():
                digits = measure(space, equation, length)["digits"]
                first = digits[np.flatnonzero(digits[:, 0])[0], 0]
                rows.append([equation, unknowns(size), name, f"{first:.2f}", *outcome(digits, 6)])
    print_table("The convection rows with upwinding: tolerance 1e-6", header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES, help="cells a side")
    parser.add_argument("--nodes", choices=("equispaced", "gll_warped"), default="equispaced")
    parser.add_argument("--gmres", action="store_true", help="instead of composite steps")
    parser.add_argument("--upwinding", action="store_true", help="only the convection study")
    arguments = parser.parse_args()
    if COMM.size > 1:
        parser.error("run this on one rank")
    if arguments.upwinding:
        print_upwinding(arguments.sizes, arguments.nodes)
        return
    records = {}
    for size in arguments.sizes:
        space = Discretisation(size, arguments.nodes)
        for equation in EQUATIONS:
            records[size, equation] = measure(
                space, equation, with_storage=equation in STORED, gmres=arguments.gmres
            )
    print_iterations(records, arguments.sizes)
    print_storage(records, arguments.sizes)


if __name__ == "__main__":
    main()
