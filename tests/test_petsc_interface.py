"""What PETSc users expect of a PC: options, view, log events and destroy."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import dolfinx_hp2l as hp2l
from solver_cases import (
    BOUND,
    Equation,
    assert_drop_in,
    assert_ksp_solves,
    assert_solved,
    distance,
    krylov_solver,
    memory,
    random_vector,
    square_space,
    viewed,
)


def one_application(method=None, **options):
    V = square_space()
    A = Equation(V).matrix()
    ksp, x = krylov_solver(A, V, method, "preonly", options=options), A.createVecRight()
    ksp.setNormType(ksp.NormType.NONE)
    ksp.solve(random_vector(A), x)
    return x


@pytest.mark.ranks(1, 2, 3)
def test_method_option_is_the_method_argument():
    bank, star = one_application("bank"), one_application("star")
    assert distance(bank, star) > 1e-3
    assert distance(one_application(pc_hp2l_method="bank"), bank) < 1e-12
    assert distance(one_application(pc_hp2l_method="star"), star) < 1e-12


@pytest.mark.ranks(1, 2, 3)
def test_method_option_in_a_problems_own_options():
    problem = Equation(square_space()).problem(options={"pc_hp2l_method": "bank"})
    assert_drop_in(problem, bound=BOUND["bank"])
    assert re.search(r"method\W+bank", viewed(problem.solver))


def coarse_size(view):
    """The rows of the first matrix that a view shows under the coarse solver's prefix."""
    return int(re.search(r"rows=(\d+)", view[view.index("pc_hp2l_coarse_)") :])[1])


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize(("name", "size"), [("linear", 49), ("quadratic", 169), ("bubbles", 241)])
def test_coarse_space_option(name, size):
    # The 6 x 6 mesh has 49 vertices, 120 edges and 72 cells.
    problem = Equation(square_space(), c=1).problem([], options={"pc_hp2l_coarse_space": name})
    assert_drop_in(problem, "bank")
    assert coarse_size(viewed(problem.solver)) == size


@pytest.mark.ranks(1, 2, 3)
def test_coarse_solver_takes_options_under_its_prefix():
    options = {"pc_hp2l_coarse_ksp_type": "preonly", "pc_hp2l_coarse_pc_type": "gamg"}
    problem = Equation(square_space(16)).problem(options=options)
    assert_drop_in(problem)
    assert "type: gamg" in viewed(problem.solver)


@pytest.mark.ranks(1, 2, 3)
def test_an_iterative_coarse_solver():
    options = {
        "pc_hp2l_coarse_ksp_type": "cg",
        "pc_hp2l_coarse_pc_type": "jacobi",
        "pc_hp2l_coarse_ksp_rtol": 1e-3,
    }
    problem = Equation(square_space()).problem(options=options)
    assert_drop_in(problem)
    assert "type: jacobi" in viewed(problem.solver)


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("method", ["bank", "star"])
def test_view_shows_method_sizes_memory_and_inner_solver(method):
    problem = Equation(square_space()).problem()
    hp2l.attach(problem, method=method)
    assert "TwoLevelPC" in viewed(problem.solver), "a view before set-up must work too"
    assert_solved(problem, BOUND[method])
    text = viewed(problem.solver)
    assert re.search(rf"method\W+{method}", text)
    assert re.search(r"memory.*\d", text)
    assert re.search(r"\b625\b", text[text.index("TwoLevelPC") : text.index("pc_hp2l_coarse_)")])
    assert re.search(rf"\n +KSP Object: \({problem.solver.getOptionsPrefix()}pc_hp2l_coarse_", text)
    assert re.search(r"type: (cholesky|lu)|band Cholesky", text), (
        "the coarse solve is direct by default"
    )


@pytest.mark.ranks(1, 2, 3)
def test_memory_is_global_and_follows_the_size():
    sizes = []
    for n in (12, 24):
        V = square_space(n)
        ksp = krylov_solver(Equation(V).matrix(), V, "star")
        ksp.setUp()
        assert len(set(V.mesh.comm.allgather(memory(ksp)))) == 1
        sizes.append(memory(ksp))
    assert sizes[0] > 8 * 49**2, "at least one number for each unknown"
    assert 2 < sizes[1] / sizes[0] < 6


@pytest.mark.ranks(1, 2, 3)
def test_the_pc_can_be_reset_and_replaced():
    V = square_space()
    A = Equation(V).matrix()
    ksp = krylov_solver(A, V)
    assert isinstance(ksp.getPC().getPythonContext(), hp2l.TwoLevelPC)
    assert_ksp_solves(ksp, BOUND["auto"])
    ksp.reset()
    ksp.setOperators(A)
    assert_ksp_solves(ksp, BOUND["auto"])
    ksp.getPC().setType("jacobi")
    assert_ksp_solves(ksp, 500)
    ksp.destroy()
    assert A.getRefCount() == 1, "the destroyed PC still holds the matrix"


SCRIPT = """
from solver_cases import Equation, hp2l, square_space

problem = Equation(square_space()).problem(options={})
hp2l.attach(problem)
problem.solve()

# This one lives until the interpreter ends.
own = Equation(square_space()).problem(kind_of_problem=hp2l.LinearProblem)
"""


def test_options_from_the_environment_and_log_events():
    options = "-log_view -case1_ksp_view -case1_pc_hp2l_method bank -options_left"
    finished = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        cwd=Path(__file__).parent,
        env=os.environ | {"PETSC_OPTIONS": options},
        capture_output=True,
        text=True,
    )
    assert finished.returncode == 0, finished.stderr
    assert "Exception ignored" not in finished.stderr
    assert re.search(r"method\W+bank", finished.stdout)
    assert "There are no unused options" in finished.stdout
    counts = dict(re.findall(r"^(HP2L\w+) +(\d+)", finished.stdout, re.MULTILINE))
    assert "1" in counts.values(), "no event for the set-up"
    assert max(map(int, counts.values())) > 3, "no event for the iterations"
