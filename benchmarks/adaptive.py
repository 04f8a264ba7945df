"""Dofs to each true error, for hp-adaptivity with its defaults and h-adaptivity at degree 2.

    python benchmarks/adaptive.py [--problems corner peak ...] [--strategies hp h] [--estimators]

The error is relative, in the H1 seminorm. The dofs are those of the first step that has it, in a
loop without a tolerance. The last columns are from `adapt` with the row's last error as `rtol`.
"""

import argparse
import time
from typing import NamedTuple

from mpi4py import MPI

import dolfinx_hp2l as hp2l
from adaptive_problems import PROBLEMS

COMM = MPI.COMM_WORLD
ERRORS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
METHODS = ("reference", "hierarchical", "diagonal", "neumann", "laplace")


class Row(NamedTuple):
    dofs: int
    error: float
    effectivity: float


def say(*cells):
    if COMM.rank == 0:
        print("| " + " | ".join(cells) + " |" if cells else "", flush=True)


def header(*cells):
    say()
    say(*cells)
    say(*["---"] * len(cells))


def run(problem, max_dofs, **options):
    """The steps until the true error is the problem's `rtol`."""
    rows = []
    for step in hp2l.adaptive_steps(
        problem.mesh(COMM), problem.define, 0, max_dofs, verbose=False, **options
    ):
        (relative, absolute), record = problem.errors(step.u), step.history[-1]
        rows.append(Row(record.dofs, relative, record.estimate / absolute))
        if relative <= problem.rtol:
            break
    return rows


def cost(rows, error, problem):
    if error < problem.rtol:
        return ""
    reached = next((row for row in rows if row.error <= error), None)
    return f"{reached.dofs:,}" if reached else f"over {rows[-1].dofs:,}"


def span(values):
    return f"{min(values):.2f} to {max(values):.2f}"


def whole_call(problem, max_dofs):
    """The dofs, seconds and true error over `rtol`, in the norm of the estimate."""
    start = time.process_time()
    result = hp2l.adapt(problem.mesh(COMM), problem.define, problem.rtol, max_dofs, verbose=False)
    seconds = time.process_time() - start
    honesty = problem.errors(result.u)[1] / result.estimate.norm / problem.rtol
    return f"{result.space.num_dofs:,}", f"{seconds:.1f}", f"{honesty:.2f}"


def compare_strategies(names, strategies, max_dofs):
    errors = (f"{error:.0e}" for error in ERRORS)
    header("problem", "method", *errors, "estimate / error", "dofs", "seconds", "error / rtol")
    for name in names:
        problem = PROBLEMS[name]
        for strategy in strategies:
            rows = run(problem, max_dofs, strategy=strategy)
            costs = [cost(rows, error, problem) for error in ERRORS]
            call = whole_call(problem, max_dofs) if strategy == "hp" else [""] * 3
            say(name, strategy, *costs, span([row.effectivity for row in rows[3:]]), *call)
        if problem.hermes:
            costs = [f"{problem.hermes[e]:,}" if e in problem.hermes else "" for e in ERRORS]
            say(name, "Hermes", *costs, *[""] * 4)


def effectivities(problem, max_dofs):
    """For each method, estimate over true error on the steps of the default loop."""
    ratios = {method: [] for method in METHODS}

    def estimate(solved):
        error = problem.errors(solved.u)[1]
        for method in METHODS:
            ratios[method].append(hp2l.estimate(solved, method).total / error)
        return hp2l.estimate(solved)

    run(problem, max_dofs, estimate=estimate)
    return ratios


def compare_estimators(names, max_dofs):
    header("problem", *METHODS)
    for name in names:
        say(name, *(span(each[3:]) for each in effectivities(PROBLEMS[name], max_dofs).values()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--strategies", nargs="+", choices=["hp", "h"], default=["hp"])
    parser.add_argument("--max-dofs", type=int, default=20_000)
    parser.add_argument("--estimators", action="store_true", help="compare the estimators instead")
    arguments = parser.parse_args()
    if arguments.estimators:
        compare_estimators(arguments.problems, arguments.max_dofs)
    else:
        compare_strategies(arguments.problems, arguments.strategies, arguments.max_dofs)
