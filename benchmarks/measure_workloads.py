"""The process that times one workload for speed.py. It prints one JSON record a line."""

import json
import math
import re
import sys
import tempfile
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

import dolfinx_hp2l as hp2l
import peers
from cases import RTOL
from measure import COMM, report, right_hand_side
from measure_ranks import wait_asleep
from process_memory import peak_memory, touch_memory
from workloads import Workload, clamp

# A peer that is this many times slower than another is stopped, if it iterates, and not run again.
_CLOSE = 1.25


class Bench:
    """The matrix and the loads of a workload."""

    def __init__(self, workload, comm=COMM):
        self.workload, (self.V, a, L) = workload, workload.define(comm)
        bcs = [clamp(self.V)]
        self.A = assemble_matrix(fem.form(a), bcs=bcs)
        self.A.assemble()
        self.loads = [right_hand_side(L, bcs)]
        for step in range(1, workload.solves):
            load = self.loads[0].copy()
            load.array[:] *= np.cos(step * self.V.tabulate_dof_coordinates()[: load.local_size, 0])
            self.loads.append(load)

    def _attached(self):
        ksp = PETSc.KSP().create(self.A.comm)
        ksp.setType("preonly")
        ksp.getPC().setType("lu")
        hp2l.attach(ksp, self.V)
        ksp.setTolerances(rtol=RTOL)
        ksp.setOperators(self.A)
        return ksp

    def _peer(self, name):
        return peers.create_solver(name, self._copy, self.V, self.workload.definite, clamp)

    def run(self, name, limit=math.inf):
        """The record of one solver, with a time of infinity if it fails or passes the limit."""
        x, residual = self.A.createVecs()
        # What a peer is told about the matrix must help no other solver.
        self._copy = self.A if name == "hp2l" else self.A.copy()
        touch_memory()
        self.V.mesh.comm.Barrier()
        start = time.perf_counter()
        ksp = self._attached() if name == "hp2l" else self._peer(name)
        if limit < math.inf:
            ksp.setMonitor(
                lambda *_: time.perf_counter() - start > limit and ksp.setTolerances(max_it=1)
            )
        try:
            solved = all(ksp.solve(b, x) or ksp.getConvergedReason() > 0 for b in self.loads)
        except PETSc.Error:
            if name == "hp2l":
                raise
            solved = False
        self.V.mesh.comm.Barrier()
        record = {"seconds": time.perf_counter() - start if solved else math.inf}
        record |= {"iterations": ksp.getIterationNumber(), "unknowns": x.size}
        if name == "hp2l":
            self.A.mult(x, residual)
            record["residual"] = (residual - self.loads[-1]).norm() / self.loads[-1].norm()
            record["recipe"] = _recipe(ksp)
            record["peak"] = peak_memory()
        ksp.destroy()
        return record


def _recipe(ksp):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(ksp.comm.tompi4py().bcast(folder), "view")
        viewer = PETSc.Viewer().createASCII(str(path), comm=ksp.comm)
        ksp.view(viewer)
        viewer.destroy()
        found = re.search(r"recipe: (.*), for", path.read_text()) if ksp.comm.rank == 0 else None
    return found and found[1]


def race(bench, repeats, with_peers):
    """Solvers take turns, so that a slow spell of the machine falls on all alike."""
    names = peers.suited_to(bench.workload, bench.V) if with_peers else []
    times = dict.fromkeys(names, 0.0)
    for _ in range(repeats):
        report(name="hp2l", **bench.run("hp2l"))
        for name in names:
            limit = _CLOSE * min(filter(None, times.values()), default=math.inf)
            if times[name] <= limit:
                record = bench.run(name, limit)
                times[name] = min(times[name] or math.inf, record["seconds"])
                report(name=name, **record)


def against_one_rank(workload, repeats):
    shared, rounds = Bench(workload), []
    own = Bench(workload, MPI.COMM_SELF)
    for _ in range(repeats + 1):
        alone = own.run("hp2l") if COMM.rank == 0 else None
        wait_asleep()
        together = shared.run("hp2l")
        COMM.Barrier()
        side_by_side = max(COMM.allgather(own.run("hp2l")), key=lambda record: record["seconds"])
        rounds.append({"alone": alone, "together": together, "side_by_side": side_by_side})
    report(name="ranks", seconds=0, rounds=rounds[1:])


def main(case, repeats, with_peers=False):
    workload = Workload(**case)
    if COMM.size > 1:
        against_one_rank(workload, repeats)
        return
    Bench(workload.shrunk(4)).run("hp2l")  # Loads the kernels.
    race(Bench(workload), repeats, with_peers)


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
