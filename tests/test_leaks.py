"""Solvers that are made and dropped leave neither memory nor communicators behind."""

import gc
import resource
from pathlib import Path

import pytest
from petsc4py import PETSc

import dolfinx_hp2l as hp2l
from hp_cases import COMM
from solver_cases import METHODS, Equation, clamped, random_vector, square_space

SOLVERS, WARM_UP = 1300, 300


def spare_handles():
    """Those of the next 200 communicators.

    MPI gives out freed handles before new ones, so a leak shows here whatever its limit is.
    """
    taken = [COMM.Dup() for _ in range(200)]
    handles = {comm.py2f() for comm in taken}
    for comm in reversed(taken):
        comm.Free()
    return handles


@pytest.mark.ranks(1, 2)
def test_one_leaked_communicator_shows():
    before = spare_handles()
    leaked = COMM.Dup()
    assert spare_handles() != before
    leaked.Free()
    assert spare_handles() == before


def resident_bytes():
    with open("/proc/self/statm") as statm:
        return int(statm.read().split()[1]) * resource.getpagesize()


@pytest.mark.ranks(2)
@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="reads Linux's /proc")
def test_a_thousand_solvers():
    equation = Equation(square_space(2, 3))
    bcs = [clamped(equation.V)]
    A = equation.matrix(bcs)
    b, x = random_vector(A), A.createVecRight()

    def make_and_drop(index):
        method = METHODS[index % len(METHODS)]
        if index % 100 == 0:
            # UFL makes cycles, and under MPI the tests turn automatic collection off.
            gc.collect(1)
        if index % 10 == 0:
            problem = equation.problem(bcs)
            hp2l.attach(problem, method=method)
            problem.solve()
        elif index % 10 == 1:
            equation.problem(bcs, kind_of_problem=hp2l.LinearProblem).solve()
        else:
            ksp = PETSc.KSP().create(COMM)
            ksp.setOperators(A)
            hp2l.attach(ksp, equation.V, method=method)
            ksp.solve(b, x)
            assert ksp.getConvergedReason() > 0
            ksp.destroy()

    for index in range(WARM_UP):
        make_and_drop(index)
    communicators, memory = spare_handles(), resident_bytes()
    for index in range(WARM_UP, SOLVERS):
        make_and_drop(index)
    growth = resident_bytes() - memory
    assert spare_handles() == communicators
    # One forgotten PETSc vector a solver would be more than this.
    assert growth < 1500 * (SOLVERS - WARM_UP)
