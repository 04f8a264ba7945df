"""The process that times DOLFINx solvers for speed.py. It prints one JSON record a line."""

import json
import sys
import time
from functools import cached_property

from mpi4py import MPI

import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, assemble_matrix, assemble_vector
from petsc4py import PETSc

import dolfinx_hp2l as hp2l
import peers
from cases import RTOL, Case
from discretisation import create_mesh, define, save_mesh
from process_memory import touch_memory

COMM = MPI.COMM_WORLD


def report(**record):
    if COMM.rank == 0:
        print(json.dumps(record), flush=True)


def right_hand_side(L, bcs):
    b = assemble_vector(fem.form(L))
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    for bc in bcs:
        bc.set(b.array_w)
    return b


class Bench:
    """One case, and the ways of solving it. Each returns the record of one timed solve."""

    def __init__(self, case, options, comm=COMM):
        self.case, self.options = case, {"ksp_rtol": RTOL} | options
        self.domain = create_mesh(case, comm)
        self.V, self.forms = define(case, self.domain)
        self.b = right_hand_side(self.forms["L"], self.forms["bcs"])

    def _clock(self):
        self.domain.comm.Barrier()
        return time.perf_counter()

    @cached_property
    def A(self):
        a = fem.form(self.forms["a"])
        start = self._clock()
        A = assemble_matrix(a, bcs=self.forms["bcs"])
        A.assemble()
        self.assembly_seconds = self._clock() - start
        return A

    def matrix(self):
        A, y = self.A, self.b.duplicate()
        start = self._clock()
        for _ in range(5):
            A.mult(self.b, y)
        seconds = (self._clock() - start) / 5
        unknowns, nonzeros = A.getSize()[0], A.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
        index, value = PETSc.IntType(0).itemsize, PETSc.ScalarType(0).itemsize
        return {
            "seconds": seconds,
            "unknowns": unknowns,
            "bytes": nonzeros * (index + value) + unknowns * index,
            "assembly": self.assembly_seconds,
        }

    def _timed_solve(self, create_solver):
        x, residual = self.b.duplicate(), self.b.duplicate()
        touch_memory()
        start = self._clock()
        ksp = create_solver()
        ksp.setUp()
        ready = self._clock()
        ksp.solve(self.b, x)
        end = self._clock()
        self.A.mult(x, residual)
        residual.axpy(-1, self.b)
        return ksp, {
            "seconds": end - start,
            "setup": ready - start,
            "iterations": ksp.getIterationNumber(),
            "residual": residual.norm() / self.b.norm(),
        }

    def peer(self, name):
        # A copy, so that what one solver learns or is told about the matrix helps no other.
        A = self.A.copy()
        ksp, record = self._timed_solve(lambda: peers.create_solver(name, A, self.V))
        ksp.destroy()
        A.destroy()
        return record

    def attached(self, before_start=lambda: None):
        problem = LinearProblem(
            **self.forms, petsc_options_prefix="hp2l_", petsc_options=self.options
        )
        problem.A.setValuesCSR(*self.A.getValuesCSR())  # Quicker than assembling again.
        problem.A.assemble()

        def attach():
            hp2l.attach(problem)
            return problem.solver

        before_start()
        ksp, record = self._timed_solve(attach)
        record["bytes"] = int(ksp.getPC().getPythonContext().memory)
        problem.A.scale(1.5)
        start = self._clock()
        ksp.setUp()
        ksp.getPC().setUp()
        record["setup_again"] = self._clock() - start
        return record

    def whole(self):
        """From the mesh to the solution: space, boundary condition, assembly and solve."""
        touch_memory()
        start = self._clock()
        _, forms = define(self.case, self.domain)
        problem = hp2l.LinearProblem(
            **forms, petsc_options_prefix="hp2l_", petsc_options=self.options
        )
        uh = problem.solve()
        seconds = self._clock() - start
        residual = right_hand_side(ufl.action(forms["a"], uh) - forms["L"], forms["bcs"])
        return {
            "seconds": seconds,
            "iterations": problem.solver.getIterationNumber(),
            "residual": residual.norm() / self.b.norm(),
            "integral": COMM.allreduce(fem.assemble_scalar(fem.form(uh * ufl.dx)).real, MPI.SUM),
        }

    def run(self, name):
        own = {"matrix": self.matrix, "hp2l": self.attached, "whole": self.whole}
        return own[name]() if name in own else self.peer(name)


def main(case, names, repeats, options, warm_up=True, mesh_file=None):
    case = Case(**case)
    names = [name for name in names if peers.is_available(name)]
    if warm_up:
        small = Bench(case.shrunk(case.cells_a_side / 3), options)
        for name in names:
            small.run(name)
    bench = Bench(case, options)
    if mesh_file:
        save_mesh(bench.domain, mesh_file)
    if set(names) - {"whole"}:
        bench.A  # noqa: B018  (assembly is not part of any solver's time limit)
    # Solvers take turns, so that a slow spell of the machine falls on all alike.
    for name in names * repeats:
        report(started=name)
        report(name=name, **bench.run(name))


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
