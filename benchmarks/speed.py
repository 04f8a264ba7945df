"""Times dolfinx_hp2l beside its peers and prints Markdown tables.

    python benchmarks/speed.py                                       # everything
    python benchmarks/speed.py --sections workloads --cases solid-3d-p2
    python benchmarks/speed.py --sections peers --cases 2d-p8 --solvers hp2l
    python benchmarks/speed.py --sections peers --option pc_hp2l_method=bank

Every time includes set-up, uses one thread a rank and warm caches, and is the best of a few runs
unless its table says otherwise. Residuals are recomputed from the solution.
"""

import argparse
import importlib.metadata
import importlib.util
import os
import platform
import re
import sys
import tempfile
import time
from operator import itemgetter
from pathlib import Path
from statistics import geometric_mean, median, quantiles

from cases import CASES, RANK_CASES, RTOL, SIZE_PAIRS
from chart import save_chart
from workers import measure, measure_ngsolve, measure_ranks, measure_workload, time_small_script
from workloads import EVERYDAY, GROUPS, SOLIDS, WORKLOADS

PEERS = {
    "pcmg": "PCMG, degree p to 1, SOR",
    "chebyshev": "PCMG, degree p to 1, Chebyshev",
    "boomeramg": "BoomerAMG",
    "mumps": "MUMPS Cholesky",
    "gamg": "GAMG",
}
# A peer that is this many times slower than another is not run again.
CLOSE = 1.6
SECTIONS = (
    "workloads",
    "solids",
    "workloads_parallel",
    "peers",
    "whole",
    "size",
    "parallel",
    "iterations",
    "startup",
)


def print_table(title, header, rows):
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def print_by_case(title, results, rows):
    """A column for each case, and a row for each label and function of a case's records."""
    print_table(
        title,
        ["", *(case.title for case in results)],
        [[label, *map(cell, results.values())] for label, cell in rows.items()],
    )


def is_accurate(record):
    # The recomputed residual differs from the recurrence's by rounding.
    return record.get("residual", 0) <= 2 * RTOL


def timing(record):
    if record is None:
        return "not installed"
    if "cap" in record:
        return f"over {record['cap']:g}"
    text = f"{record['seconds']:.2f} ({record['iterations']})"
    return text if is_accurate(record) else f"{text}, residual {record['residual']:.0e}"


def ratio(top, bottom):
    return f"{top / bottom:.2f}x"


def spread(ratios):
    low, middle, high = quantiles(ratios)
    return f"{middle:.2f}x ({low:.1f} to {high:.1f})"


def gain(rounds):
    return spread(each["alone"]["seconds"] / each["together"]["seconds"] for each in rounds)


def machine_limit(rounds):
    """The gain of two serial solves at once, which exchange no messages."""
    return spread(2 * each["alone"]["seconds"] / each["side_by_side"]["seconds"] for each in rounds)


def speed_up(records):
    """How many times faster than the fastest peer that reached the tolerance."""
    peers = [records[name] for name in PEERS if name in records]
    times = [peer["seconds"] for peer in peers if "seconds" in peer and is_accurate(peer)]
    caps = [peer["cap"] for peer in peers if "cap" in peer]
    if not times and not caps:
        return ""
    return ("" if times else "over ") + ratio(min(times or caps), records["hp2l"]["seconds"])


class Benchmark:
    """One method for each section."""

    def __init__(self, arguments):
        self.arguments = arguments
        self.options = dict(option.split("=", 1) for option in arguments.option)
        self.cases = self.chosen(CASES)

    def chosen(self, cases):
        wanted = [case for name, case in cases.items() if name in self.arguments.cases]
        return [case.shrunk(self.arguments.shrink) for case in wanted]

    def measure(self, case, names, results=(), **arguments):
        print(f"{case.title}, {case.cells_a_side} a side: {', '.join(names)}", file=sys.stderr)
        defaults = {"repeats": self.arguments.repeats, "options": self.options}
        return measure(case, names, dict(results), cap=self.arguments.cap, **defaults | arguments)

    def race(self, case, names):
        """Run each solver once, then repeat ours and the peers that might be the fastest."""
        records = self.measure(case, ["matrix", *names], repeats=1)
        times = {name: records.get(name, {}).get("seconds") for name in names if name in PEERS}
        times = {name: seconds for name, seconds in times.items() if seconds}
        close = [name for name in times if times[name] < CLOSE * min(times.values())]
        again = ["matrix", *(name for name in names if name == "hp2l" or name in close)]
        return self.measure(case, again, records, repeats=self.arguments.repeats - 1)

    def workload(self, workload, **arguments):
        print(workload, file=sys.stderr)
        defaults = {"repeats": min(self.arguments.repeats, 3)}
        return measure_workload(workload.shrunk(self.arguments.shrink), **defaults | arguments)

    def workloads(self):
        rows, groups = [], {group: {} for group in GROUPS}
        for (group, speed_ups), workloads in zip(groups.items(), GROUPS.values(), strict=True):
            for name in filter(self.arguments.cases.__contains__, workloads):
                records = self.workload(workloads[name], with_peers=True)
                ours = records.pop("hp2l")
                peer = min(records, key=lambda each, records=records: records[each]["seconds"])
                speed_ups[name] = records[peer]["seconds"] / ours["seconds"]
                theirs = f"{peer} {records[peer]['seconds']:.2f}"
                cells = [timing(ours), ours["recipe"], theirs, f"{speed_ups[name]:.2f}x"]
                rows.append([name, f"{ours['unknowns']:,}", *cells])
            if speed_ups:
                mean, least = geometric_mean(speed_ups.values()), min(speed_ups.values())
                rows.append(
                    [
                        f"**{group}: geometric mean; least**",
                        *[""] * 4,
                        f"**{mean:.2f}x; {least:.2f}x**",
                    ]
                )
        header = ["", "unknowns", "`hp2l.attach`", "its last recipe", "fastest peer", "speed-up"]
        print_table(f"Workloads, to a residual of {RTOL:g}: seconds (iterations)", header, rows)
        if self.arguments.chart:
            save_chart(self.arguments.chart, {k: v for k, v in groups.items() if v})

    def solids(self):
        rows, costs = [], []
        for workload in SOLIDS * ("solid-3d-p2" in self.arguments.cases):
            ours = self.workload(workload)["hp2l"]
            costs.append(1e6 * ours["seconds"] / ours["unknowns"])
            growth = [f"{costs[-1]:.2f}", ratio(costs[-1], costs[0]), f"{ours['peak'] / 1e9:.1f}"]
            rows.append([f"{ours['unknowns']:,}", timing(ours), *growth, ours["recipe"]])
        header = ["unknowns", "seconds (iterations)", "µs per unknown", "against the smaller"]
        print_table("Quadratic elasticity in 3D", [*header, "peak GB", "recipe"], rows)

    def workloads_parallel(self):
        rows = []
        for name, workload in EVERYDAY.items():
            if name in self.arguments.cases and workload.body in ("bracket", "hexahedra"):
                # Both cores are seldom undisturbed at once.
                repeats = 5 * self.arguments.repeats
                rounds = self.workload(workload, ranks=2, repeats=repeats)["ranks"]["rounds"]
                best = [
                    min((each[side] for each in rounds), key=itemgetter("seconds"))
                    for side in ("alone", "together")
                ]
                gains = ratio(*(each["seconds"] for each in best)), gain(rounds)
                rows.append([name, *map(timing, best), *gains, machine_limit(rounds)])
        header = ["", "1 rank", "2 ranks", "speed-up", "median (quartiles)", "the machine's limit"]
        print_table("Two ranks against one", header, rows)

    def peers(self):
        names = [name for name in ("hp2l", *PEERS) if name in self.arguments.solvers]
        results = {case: self.race(case, names) for case in self.cases}
        rows = {
            "unknowns": lambda r: f"{r['matrix']['unknowns']:,}",
            "DOLFINx assembly, not counted": lambda r: f"{r['matrix']['assembly']:.2f}",
            "one product with A": lambda r: f"{r['matrix']['seconds']:.4f}",
        }
        for name in names:
            rows[PEERS.get(name, "`hp2l.attach`")] = lambda r, name=name: timing(r.get(name))
        if "hp2l" in names and len(names) > 1:
            rows["speed-up over the fastest peer"] = speed_up
        title = f"From an assembled matrix to a residual of {RTOL:g}: seconds (iterations)"
        print_by_case(title, results, rows)
        if "hp2l" not in names:
            return
        rows = {
            "set-up, seconds": lambda r: f"{r['hp2l']['setup']:.2f}",
            "set-up + solve, in products with A": lambda r: (
                f"{r['hp2l']['seconds'] / r['matrix']['seconds']:.0f}"
            ),
            "recomputed residual": lambda r: f"{r['hp2l']['residual']:.1e}",
            "set-up again after new values, against the first": lambda r: ratio(
                r["hp2l"]["setup_again"], r["hp2l"]["setup"]
            ),
            "memory of the matrix, MB": lambda r: f"{r['matrix']['bytes'] / 1e6:.0f}",
            "memory of the PC, against the matrix": lambda r: ratio(
                r["hp2l"]["bytes"], r["matrix"]["bytes"]
            ),
        }
        print_by_case("Costs of `hp2l.attach`", results, rows)

    def whole(self):
        ours = "hp2l" in self.arguments.solvers
        theirs = "ngsolve" in self.arguments.solvers and importlib.util.find_spec("ngsolve")
        results = {}
        with tempfile.TemporaryDirectory() as folder:
            mesh_file = str(Path(folder, "mesh.npz"))
            for case in self.cases:
                results[case] = self.measure(case, ["whole"] if ours else [], mesh_file=mesh_file)
                if theirs:
                    results[case] |= measure_ngsolve(case, mesh_file, self.arguments.repeats)
        rows = {}
        if ours:
            rows["`hp2l.LinearProblem`"] = lambda r: timing(r["whole"])
            rows["its recomputed residual"] = lambda r: f"{r['whole']['residual']:.1e}"
        if "ngsolve" in self.arguments.solvers:
            rows["NGSolve, condensed BDDC, in its own norm"] = lambda r: timing(r.get("ngsolve"))
        if ours and theirs:
            rows["speed-up"] = lambda r: ratio(r["ngsolve"]["seconds"], r["whole"]["seconds"])
            rows["relative difference of the solutions' integrals"] = lambda r: (
                f"{abs(r['whole']['integral'] / r['ngsolve']['integral'] - 1):.0e}"
            )
        print_by_case("From space to solution, with assembly: seconds (iterations)", results, rows)

    def size(self):
        rows = []
        for name, pair in SIZE_PAIRS.items():
            if name not in self.arguments.cases:
                continue
            costs = []
            for case in pair:
                records = self.measure(case.shrunk(self.arguments.shrink), ["matrix", "hp2l"])
                unknowns, ours = records["matrix"]["unknowns"], records["hp2l"]
                costs.append(1e6 * ours["seconds"] / unknowns)
                growth = ratio(costs[-1], costs[0])
                rows.append([case.title, f"{unknowns:,}", timing(ours), f"{costs[-1]:.2f}", growth])
        header = ["", "unknowns", "seconds (iterations)", "µs per unknown", "against the smaller"]
        print_table("Ten times the size", header, rows)

    def parallel(self):
        # The best times of two sides may come from spells of very different speed; a round cannot.
        arguments = {"repeats": 2 * self.arguments.repeats + 1, "options": self.options}
        results = {case: measure_ranks(case, 2, **arguments) for case in self.cases}

        def typical(rounds, side):
            seconds = median(each[side]["seconds"] for each in rounds)
            return timing(rounds[0][side] | {"seconds": seconds})

        rows = {
            "1 rank": lambda rounds: typical(rounds, "alone"),
            "2 ranks": lambda rounds: typical(rounds, "together"),
            "speed-up (quartiles)": gain,
            "the machine's limit: two serial solves at once": machine_limit,
        }
        print_by_case("Two ranks against one: median seconds (iterations)", results, rows)

    def iterations(self):
        rows = []
        for case in self.chosen(RANK_CASES):
            records = [
                self.measure(case, ["hp2l"], ranks=ranks, repeats=1, warm_up=False)["hp2l"]
                for ranks in self.arguments.ranks
            ]
            counts = [r["iterations"] if is_accurate(r) else "not converged" for r in records]
            rows.append([f"{case.title}, {case.cells_a_side} cells a side", *counts])
        print_table("Iterations by number of ranks", ["", *self.arguments.ranks], rows)

    def startup(self):
        # The first round fills the caches.
        rounds = [
            [time_small_script(solver)[0] for solver in ("lu", "hp2l")]
            for _ in range(2 * self.arguments.repeats + 1)
        ]
        direct, warm = map(min, zip(*rounds, strict=True))
        with tempfile.TemporaryDirectory() as empty_cache:
            cold, notice = time_small_script("hp2l", NUMBA_CACHE_DIR=empty_cache)
        rows = [
            ["the script with LU", f"{direct:.2f}"],
            ["added by `attach`, compiled before", f"{warm - direct:.2f}"],
            ["added by `attach`, first run ever", f"{cold - direct:.1f}"],
        ]
        print_table("Start-up of a small script", ["", "seconds"], rows)
        print(f"\nThe first run printed: `{notice.strip()}`")


def describe_machine():
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    versions = [
        f"{package.name} {package.version}"
        for package in importlib.metadata.distributions()
        if re.fullmatch(r"(fenics.)?dolfinx(.solver.*)?|petsc4py|numba|ngsolve", package.name)
    ]
    processor = model[1] if model else platform.machine()
    return f"{processor}, {os.cpu_count()} cores; {', '.join(sorted(versions))}"


def parse_arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    choices = {
        "sections": SECTIONS,
        "cases": [*WORKLOADS, *CASES],
        "solvers": ["hp2l", *PEERS, "ngsolve"],
    }
    for name, values in choices.items():
        parser.add_argument(f"--{name}", nargs="+", choices=values, default=values)
    parser.add_argument("--repeats", type=int, default=5, help="runs of each solver")
    parser.add_argument("--cap", type=float, default=10, help="seconds before a peer is stopped")
    parser.add_argument("--chart", help="the file for a picture of the workloads")
    parser.add_argument("--shrink", type=float, default=1, help="divides the cells a side")
    parser.add_argument(
        "--ranks", type=int, nargs="+", default=[1, 2, 3, 4, 6, 8], help="for `iterations`"
    )
    parser.add_argument(
        "--option", action="append", default=[], metavar="NAME=VALUE", help="PETSc option for hp2l"
    )
    return parser.parse_args()


if __name__ == "__main__":
    arguments, start = parse_arguments(), time.perf_counter()
    print(describe_machine())
    benchmark = Benchmark(arguments)
    for section in SECTIONS:
        if section in arguments.sections:
            getattr(benchmark, section)()
    print(f"\nThe benchmark took {time.perf_counter() - start:.0f} s.")
