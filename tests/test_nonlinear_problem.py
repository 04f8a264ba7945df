"""hp2l.NonlinearProblem against DOLFINx's class with a direct solver."""

import gc
import weakref

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from ufl import dx, grad, inner

import dolfinx_hp2l as hp2l
from hp_cases import DIRECT, constant
from solver_cases import clamped, irregular, lagrange, new_prefix, side

pytestmark = pytest.mark.ranks(1, 2)
# Left to itself, the solver would factorise so small a matrix.
ITERATE = {"pc_hp2l_smoother": "blocks"}


class Diffusion:
    """A conductivity that grows with the solution, from a guess with wrong boundary values."""

    def __init__(self):
        self.V = lagrange(irregular("triangle", 10), 3)
        self.growth, self.source = constant(self.V.mesh, 1), constant(self.V.mesh, 20)

    def problem(self, module, **options):
        u, v = fem.Function(self.V), ufl.TestFunction(self.V)
        F = (inner((1 + self.growth * u**2) * grad(u), grad(v)) - inner(self.source, v)) * dx
        return module.NonlinearProblem(
            F,
            u,
            bcs=[clamped(self.V, value=0.2)],
            petsc_options_prefix=new_prefix(),
            petsc_options=(DIRECT if module is petsc else ITERATE) | options,
        )


def assert_same_solution(ours, theirs, tolerance=1e-8):
    assert theirs.solver.getConvergedReason() > 0
    assert (ours.x - theirs.x).norm() < tolerance * theirs.x.norm()


def built_no_matrix(problem):
    return problem.solver.getJacobian()[0].getType() == "python"


def residuals_of_solving(problem):
    norms = []
    problem.solver.setMonitor(lambda _, step, norm: norms.append(norm))
    problem.solve()
    return np.array(norms)


@pytest.mark.parametrize(
    ("options", "unassembled"),
    [
        pytest.param({}, True, marks=pytest.mark.complex),
        ({"snes_linesearch_type": "basic", "snes_linesearch_damping": 0.9}, True),
        ({"snes_linesearch_type": "cp"}, True),
        ({"snes_type": "ksponly"}, True),
        ({"snes_lag_jacobian": 2}, True),
        ({"snes_lag_preconditioner": 2}, False),
        ({"snes_type": "newtontr", "snes_tr_delta0": 100}, False),
    ],
)
def test_it_takes_the_steps_of_a_direct_solver(options, unassembled):
    case = Diffusion()
    exact = {name: value for name, value in options.items() if name != "snes_lag_preconditioner"}
    ours, theirs = case.problem(hp2l, **options), case.problem(petsc, **exact)
    norms, expected = residuals_of_solving(ours), residuals_of_solving(theirs)
    assert len(norms) == len(expected)
    assert norms == pytest.approx(expected, rel=0.05, abs=1e-9 * expected[0])
    assert_same_solution(ours, theirs)
    assert built_no_matrix(ours) == unassembled


@pytest.mark.parametrize("kind", ["vinewtonrsls", "vinewtonssls"])
def test_bounds(kind):
    case = Diffusion()
    floor, ceiling = fem.Function(case.V), fem.Function(case.V)
    floor.x.array[:], ceiling.x.array[:] = -1, 0.9
    problems = [case.problem(each, snes_type=kind, snes_rtol=1e-10) for each in (hp2l, petsc)]
    for problem in problems:
        problem.solver.setVariableBounds(floor.x.petsc_vec, ceiling.x.petsc_vec)
        problem.solve()
    assert problems[0].x.max()[1] == pytest.approx(0.9)
    assert_same_solution(*problems, 1e-7)


def test_later_steps_are_solved_less_accurately_unless_a_tolerance_is_set():
    case, tolerances = Diffusion(), {}
    for name, options in {"default": {}, "set": {"ksp_rtol": 1e-10}}.items():
        problem, seen = case.problem(hp2l, **options), tolerances.setdefault(name, [])
        ksp = problem.solver.getKSP()
        ksp.setMonitor(lambda ksp, *_, seen=seen: seen.append(ksp.getTolerances()[0]))
        problem.solve()
        assert seen[0] == ksp.getTolerances()[0] == 1e-10
    assert (max(tolerances["default"]), max(tolerances["set"])) == (1e-4, 1e-10)


def test_a_failure_raises_and_leaves_the_first_guess():
    case = Diffusion()
    problem = case.problem(hp2l, snes_max_it=2)
    problem.u.x.array[:] = 0.1
    with pytest.raises(hp2l.ConvergenceError, match="after 2 steps"):
        problem.solve()
    assert (problem.u.x.array == 0.1).all()
    case.growth.value = 0
    problem.solve()
    assert problem.solver.getIterationNumber() == 1


def test_an_operator_that_was_never_factorised_multiplies():
    ours, theirs = (Diffusion().problem(module) for module in (hp2l, petsc))
    products = []
    for problem in (ours, theirs):
        problem.x.array[:] = np.sin(np.arange(problem.x.getLocalSize()))
        J = problem.solver.getJacobian()[0]
        problem.solver.computeJacobian(problem.x, J, J)
        products.append([problem.b.copy(), problem.b.copy()])
        J.mult(problem.x, products[-1][0])
        J.multTranspose(problem.x, products[-1][1])
    assert built_no_matrix(ours)
    for product, expected in zip(*products, strict=True):
        assert (product - expected).norm() < 1e-13 * expected.norm()


def test_a_problem_is_freed_without_the_garbage_collector():
    problem = Diffusion().problem(hp2l)
    problem.solve()
    alive, enabled = weakref.ref(problem), gc.isenabled()
    gc.disable()
    del problem
    freed = alive() is None
    if enabled:
        gc.enable()
    assert freed


def test_a_neo_hookean_block_on_quadrilaterals():
    V = lagrange(domain := irregular("quadrilateral", 5), 3, (2,))
    problems = []
    for module, options in ((hp2l, ITERATE), (petsc, DIRECT)):
        u = fem.Function(V)
        F = ufl.Identity(2) + grad(u)
        energy = inner(F, F) / 2 - ufl.ln(ufl.det(F)) + ufl.ln(ufl.det(F)) ** 2 + 0.1 * u[1]
        problem = module.NonlinearProblem(
            ufl.derivative(energy * dx(degree=6), u, ufl.TestFunction(V)),
            u,
            bcs=[clamped(V, side(domain, 0, 0))],
            petsc_options_prefix=new_prefix(),
            petsc_options=options,
        )
        problem.solve()
        problems.append(problem)
    assert built_no_matrix(problems[0])
    assert problems[0].solver.getIterationNumber() == problems[1].solver.getIterationNumber() > 2
    assert_same_solution(*problems)


@pytest.mark.parametrize("kind", ["mixed", "mpi", "nest"])
def test_several_fields(kind):
    domain, results = irregular("triangle", 4), []
    element = basix.ufl.element("Lagrange", "triangle", 2)
    for module in (hp2l, petsc):
        if kind == "mixed":
            W = fem.functionspace(domain, basix.ufl.mixed_element([element, element]))
            unknown = fem.Function(W)
            (u, w), (v, z) = ufl.split(unknown), ufl.TestFunctions(W)
        else:
            if module is hp2l:
                spaces = [fem.functionspace(domain, element) for _ in range(2)]
            u, w = unknown = [fem.Function(V) for V in spaces]
            v, z = (ufl.TestFunction(V) for V in spaces)
        x = ufl.SpatialCoordinate(domain)
        F = [
            (inner(grad(u), grad(v)) + inner(u + u * w - x[0], v)) * dx,
            (inner(grad(w), grad(z)) + inner(w - u**2 - x[1], z)) * dx,
        ]
        problem = module.NonlinearProblem(
            sum(F) if kind == "mixed" else F,
            unknown,
            kind=None if kind == "mixed" else kind if module is hp2l else "mpi",
            petsc_options_prefix=new_prefix(),
            petsc_options=DIRECT if module is petsc else None,
        )
        problem.solve()
        results.append([f.x.array.copy() for f in ([unknown] if kind == "mixed" else unknown)])
    assert np.allclose(*results, atol=1e-8)
