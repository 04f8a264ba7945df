"""A program written for version 0.1 keeps working. Add to these lists, and take nothing away."""

import inspect
import re
import tomllib
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc

import dolfinx_hp2l as hp2l
from hp_cases import box
from solver_cases import Equation, clamped, square_space

TOP = Path(__file__).parents[1]
# fmt: off
ADAPT = (  # noqa: E731
    lambda mesh, define, rtol=1e-6, max_dofs=200_000, tags=None, *, atol=0.0, max_steps=500,
    degrees=2, shape=(), strategy="hp", max_degree=None, verbose=True, petsc_options_prefix="hp2l_",
    petsc_options=None, configure=None, hierarchy=None, estimate=..., mark=..., choose=...,
    refine=...: 0
)
# A default of ... stands for any default.
CALLS = {
    "CompositeStepBiCG": lambda: 0,
    "CompositeStepCG": lambda: 0,
    "ConvergenceError": lambda message: 0,
    "Estimate": lambda space, cells, norm, norm_name="energy": 0,
    "HpProblem": lambda space, define, petsc_options_prefix="hp2l_", tags=None, petsc_options=None,
        form_compiler_options=None, jit_options=None, hierarchy=None: 0,
    "HpProblem.assemble": lambda self: 0,
    "HpProblem.destroy": lambda self: 0,
    "HpProblem.solve": lambda self, guess=None: 0,
    "HpSpace": lambda mesh, degrees, shape=(): 0,
    "HpSpace.degree_function": lambda self: 0,
    "HpSpace.interpolate": lambda self, f: 0,
    "HpSpace.to_dofs": lambda self, f: 0,
    "HpSpace.to_function": lambda self, dofs, out=None: 0,
    "LinearProblem": lambda a, L, *, petsc_options_prefix, bcs=None, u=None, P=None, kind=None,
        petsc_options=None, form_compiler_options=None, jit_options=None, entity_maps=None: 0,
    "LinearProblem.solve": lambda self: 0,
    "MeshHierarchy": lambda mesh: 0,
    "MeshHierarchy.ancestry": lambda self, mesh: 0,
    "MeshHierarchy.append": lambda self, mesh: 0,
    "Plan": lambda degrees, split=False, singular=False: 0,
    "Refinement.transfer": lambda self, u: 0,
    "Step": lambda u, space, tags, estimate, iterations, history, converged, reason: 0,
    "TwoLevelPC": lambda: 0,
    "adapt": ADAPT,
    "adaptive_steps": ADAPT,
    "attach": lambda target, V=None, method=None, *, hierarchy=None: 0,
    "cauchy_constants": lambda mesh, degree=None, *, coarse_degree=1, split="degree",
        coefficient=None: 0,
    "choose": lambda estimate, marked, strategy="hp", max_degree=None: 0,
    "estimate": lambda problem, method="reference", enrichment=2, flux=None: 0,
    "mark": lambda estimate, fraction=0.7, method="gain": 0,
    "plot_convergence": lambda history, ax=None, root=3, **style: 0,
    "plot_degrees": lambda space, ax=None, colorbar=True: 0,
    "refine": lambda space, plan, tags=None, rebalance=True: 0,
}
# fmt: on
ATTRIBUTES = {
    "CompositeStepBiCG": "composite_steps",
    "CompositeStepCG": "composite_steps",
    "Estimate": "space cells norm norm_name total relative",
    "HpProblem": "space A b x solver u",
    "HpSpace": "mesh degrees shape index_map block_size num_dofs min_degree max_degree",
    "LinearProblem": "a L A b x u solver",
    "MeshHierarchy": "num_vertices __len__",
    "Plan": "degrees split singular",
    "Record": "dofs cells min_degree max_degree estimate relative iterations seconds",
    "Refinement": "space tags parents",
    "Step": "u space tags estimate iterations history converged reason",
    "TwoLevelPC": "memory",
}
OPTIONS = {
    "method": "auto star bank hierarchical hierarchical_jacobi",
    "smoother": "auto vertex_stars edge_stars blocks",
    "coarse_space": "auto linear quadratic bubbles",
    "coarse_solver": "auto hierarchical hierarchical_jacobi",
    "coarse_ksp_type": "preonly",
    "coarse_pc_type": "lu",
    "memory_limit": "0.5",
    "hb_inner": "gauss_seidel jacobi exact",
    "hb_steps": "2",
    "hb_damping": "0.5",
    "hb_degree_levels": "1 2",
}


@pytest.mark.parametrize("name", CALLS)
def test_calls(name):
    assert name.partition(".")[0] in hp2l.__all__
    released = inspect.signature(CALLS[name]).parameters
    present = inspect.signature(attrgetter(name)(hp2l))
    positional = [old.name for old in released.values() if old.kind == old.POSITIONAL_OR_KEYWORD]
    assert list(present.bind_partial(*positional).arguments) == positional
    present.bind(**{old.name: 0 for old in released.values() if old.kind != old.VAR_KEYWORD})
    for old in released.values():
        if old.kind == old.VAR_KEYWORD:
            present.bind_partial(any_keyword=0)
        elif old.default is not old.empty:
            # `adapt` may hand its keywords on.
            declared = inspect.signature(hp2l.adaptive_steps).parameters | present.parameters
            default = declared[old.name].default
            assert default is not old.empty if old.default is ... else default == old.default


def test_attributes():
    def define(V, tags):
        equation = Equation(V)
        return equation.a, equation.L, [clamped(V)]

    mesh = box("triangle", 2)
    space = hp2l.HpSpace(mesh, 1)
    problem = hp2l.HpProblem(space, define)
    problem.solve()
    estimate, plan = hp2l.estimate(problem), hp2l.Plan(np.full(8, 2))
    step = hp2l.adapt(mesh, define, rtol=1e3, degrees=1, verbose=False)
    plain = Equation(square_space()).problem(kind_of_problem=hp2l.LinearProblem)
    objects = [space, problem, estimate, plan, hp2l.refine(space, plan), step, step.history[0]]
    objects += [plain, hp2l.attach(problem), hp2l.MeshHierarchy(mesh)]
    objects += [hp2l.CompositeStepCG(), hp2l.CompositeStepBiCG()]
    by_class = {type(each).__name__: each for each in objects}
    for kind, names in ATTRIBUTES.items():
        assert [name for name in names.split() if not hasattr(by_class[kind], name)] == [], kind
    assert isinstance(plain, LinearProblem)
    assert issubclass(hp2l.ConvergenceError, PETSc.Error)


@pytest.mark.parametrize("name", OPTIONS)
def test_options(name):
    equation = Equation(square_space())
    reference = equation.problem(options={"ksp_type": "preonly", "pc_type": "lu"}).solve().x.array
    for value in OPTIONS[name].split():
        problem = equation.problem(options={f"pc_hp2l_{name}": value})
        hp2l.attach(problem, hierarchy=hp2l.MeshHierarchy(equation.V.mesh))
        assert problem.solve().x.array == pytest.approx(reference, abs=1e-8)


def test_extras_and_make_targets():
    project = tomllib.loads((TOP / "pyproject.toml").read_text())["project"]
    assert project["name"] == "dolfinx-hp2l"
    extras = {"real", "complex", "plot", "demos", "test", "lint", "docs", "bench", "release"}
    assert extras <= set(project["optional-dependencies"])
    targets = re.findall(r"^(\w+):", (TOP / "Makefile").read_text(), re.MULTILINE)
    assert {"demo", "test", "bench", "lint", "docs", "docker"} <= set(targets)


def test_a_plan_still_unpacks_into_three():
    plan = hp2l.Plan(2, True, cuts=0.25)._replace(degrees=3)
    assert (*plan, plan.cuts) == (3, True, False, 0.25)
