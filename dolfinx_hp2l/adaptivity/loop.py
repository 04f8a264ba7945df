"""Solve, estimate, mark, choose, refine."""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from dolfinx_hp2l.adaptivity import (
    choice,
    data_checks,
    estimation,
    kinks,
    marking,
    refinement,
    strides,
)
from dolfinx_hp2l.adaptivity.estimation import Estimate
from dolfinx_hp2l.adaptivity.estimators.goals import Goal
from dolfinx_hp2l.adaptivity.history import (
    REASONS,
    Calibration,
    Record,
    Step,
    error_bound,
    is_gaining,
    line,
    reason_to_stop,
)
from dolfinx_hp2l.adaptivity.refinement import Plan, Refinement
from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.meshes.geometry import Geometry
from dolfinx_hp2l.meshes.hierarchy import MeshHierarchy
from dolfinx_hp2l.meshes.subcells import is_simplex
from dolfinx_hp2l.meshes.tags import Tag, Tags, check_transferable, checked_tags
from dolfinx_hp2l.problems.adaptable import Adaptable, PetscOptions
from dolfinx_hp2l.problems.definition import Define, Definition
from dolfinx_hp2l.problems.hp_problem import HpProblem
from dolfinx_hp2l.spaces.hp_space import Degrees, HpSpace

# The error of the transferred solution is the last estimate. A solve cuts it by this factor; by
# more for a goal, whose error is about the square of the solution's.
_REDUCTION, _GOAL_REDUCTION = 1e-4, 1e-8


def _check_limits(rtol: float, atol: float, max_dofs: float | None, max_steps: int) -> None:
    for name, tolerance in (("rtol", rtol), ("atol", atol)):
        if not 0 <= tolerance < np.inf:
            raise ValueError(f"{name} must be a number of at least 0, not {tolerance}.")
    for name, limit in (
        ("max_dofs", 1 if max_dofs is None else max_dofs),
        ("max_steps", max_steps),
    ):
        if not limit >= 1:
            raise ValueError(f"{name} must be at least 1, not {limit}.")


def _is_idle(space: HpSpace, plan: Plan) -> bool:
    gains = any(map(np.any, (plan.split, plan.singular, np.greater(plan.degrees, space.degrees))))
    return not on_any_rank(space.mesh.comm, gains)


def _given(**arguments: object) -> dict[str, object]:
    """Those that are not None; a replaced step need not know the others."""
    return {name: value for name, value in arguments.items() if value is not None}


@dataclass(frozen=True, kw_only=True)
class _Loop:
    """The arguments of `adaptive_steps` that hold for every step."""

    define: Define
    rtol: float
    max_dofs: int | None
    problem: Callable[..., Adaptable]
    goal: Goal | None
    atol: float
    max_steps: int
    strategy: str
    max_degree: int | None
    verbose: bool
    petsc_options_prefix: str
    petsc_options: PetscOptions | None
    configure: Callable[[Adaptable], None] | None
    hierarchy: MeshHierarchy | None
    estimate: Callable[..., Estimate]
    mark: Callable[[Estimate], NDArray[np.bool_]]
    choose: Callable[..., Plan]
    refine: Callable[..., Refinement]

    def solved(
        self,
        space: HpSpace,
        tags: dict[str, Tag],
        geometry: Geometry | None,
        guesses: list[fem.Function],
        error: float,
    ) -> tuple[Step, list[fem.Function], Definition]:
        """A step without its history, all its solutions, and its forms."""
        options = _given(petsc_options=self.petsc_options, hierarchy=self.hierarchy)
        problem = self.problem(
            space, self.define, petsc_options_prefix=self.petsc_options_prefix, tags=tags, **options
        )
        if not isinstance(problem, Adaptable):
            raise TypeError(f"problem must make a problem such as HpProblem, not {type(problem)}.")
        try:
            if guesses:
                problem.start_from(guesses, error, _GOAL_REDUCTION if self.goal else _REDUCTION)
            if self.configure is not None:
                self.configure(problem)
            problem.solve()
            estimate = self.estimate(problem, **_given(goal=self.goal))
        finally:
            problem.destroy()
        if geometry is not None:
            estimate = estimation.with_geometry_error(estimate, geometry)
        solutions, values = problem.solutions, problem.eigenvalues
        functions = None if values is None else solutions[: len(values)]
        numbers = (problem.iterations, (), False, None)
        step = Step(solutions[0], space, tags, estimate, *numbers, values, functions, geometry)
        return step, solutions, problem.definition

    def advanced(self, step: Step) -> list[Refinement] | str:
        """The refinements that lead to the next space, or the reason that there is none."""
        space, estimate, gaining = step.space, step.estimate, is_gaining(step.history)
        marked, limit = self.mark(estimate), self.max_dofs or np.inf
        own = (self.mark, self.choose, self.refine) == (
            marking.mark,
            choice.choose,
            refinement.refine,
        )
        if own and gaining and self.hierarchy is None and self.strategy != "h":
            remaining = max(self.rtol * estimate.norm, self.atol) / error_bound(estimate)
            chain = strides.long_step(step, marked, remaining, self.strategy, self.max_degree)
            if chain and chain[-1].space.num_dofs <= limit:
                return chain
            marked = strides.short_step(estimate, marked, remaining)
        plan = self.choose(estimate, marked, self.strategy, self.max_degree)
        if self.choose is choice.choose and not gaining:
            # Lowering and raising the same cells could otherwise go on for ever.
            kept = np.maximum(plan.degrees, space.degrees)
            plan = plan._replace(degrees=np.where(plan.split, plan.degrees, kept))
        if _is_idle(space, plan):
            may_split = self.strategy != "p" and is_simplex(space.mesh.basix_cell())
            return "round-off" if may_split else "max_degree"
        if self.hierarchy is not None and np.ndim(plan.singular):
            plan = Plan(plan.degrees, np.any(plan.singular, axis=1) | np.asarray(plan.split))
        refined = self.refine(space, plan, step.tags, **_given(geometry=step.geometry))
        return "max_dofs" if refined.space.num_dofs > limit else [refined]

    def steps(
        self, space: HpSpace, tags: dict[str, Tag], geometry: Geometry | None
    ) -> Iterator[Step]:
        """Each step, from this first space."""
        history: list[Record] = []
        guesses: list[fem.Function] = []
        doubts: list[str] = []
        first_mesh, first_tags = space.mesh, tags
        calibration, accuracy, start = Calibration(), 1.0, time.perf_counter()

        def say(text: str) -> None:
            if self.verbose and first_mesh.comm.rank == 0:
                print(text, flush=True)

        def distrust(message: str | None) -> None:
            if message is not None:
                doubts.append(message)
                warnings.warn(message, RuntimeWarning, stacklevel=4)

        while True:
            step, solutions, definition = self.solved(space, tags, geometry, guesses, accuracy)
            error = calibration.corrected(step.estimate)
            accuracy = error.details.accuracy if error.details else error.relative
            cells = space.mesh.topology.index_map(space.mesh.topology.dim).size_global
            numbers = (space.num_dofs, cells, space.min_degree, space.max_degree)
            seconds = time.perf_counter() - start
            history.append(Record(*numbers, error.total, error.relative, step.iterations, seconds))
            step = replace(step, estimate=error, history=tuple(history))
            say(line(history))
            outcome: list[Refinement] | str | None = reason_to_stop(
                error, history, self.rtol, self.atol
            )
            if outcome is None and len(history) >= self.max_steps:
                outcome = "max_steps"
            try:
                if len(history) == 1 and self.strategy != "p":
                    distrust(data_checks.fixed_interpolant(definition, self.rtol))
                if outcome == "tolerance":
                    goals = [self.goal(step.u, dict(tags))] if self.goal else []
                    distrust(data_checks.jump_in_cells(definition, *goals))
                    outcome = "data" if doubts else outcome
                outcome = outcome or self.advanced(step)
                if isinstance(outcome, str) and geometry is None:
                    kinks.warn_of_kinks(first_mesh, first_tags, space.mesh, tags, accuracy)
            except BaseException:
                # This step is good, so the caller gets it before the failure.
                yield step
                raise
            del definition
            if isinstance(outcome, str):
                say(f"Stopped: {REASONS[outcome]}.")
                yield replace(step, converged=outcome == "tolerance", reason=outcome)
                return
            paused = time.perf_counter()
            yield step
            start += time.perf_counter() - paused
            guesses = solutions
            for refined in outcome:
                guesses = [refined.transfer(u) for u in guesses]
                if refined.space.mesh is not space.mesh:
                    space.release_spaces()
                space, tags, geometry = refined.space, refined.tags, refined.geometry
            if self.hierarchy is not None:
                self.hierarchy.append(space.mesh)


def adaptive_steps(
    mesh: Mesh,
    define: Define,
    rtol: float = 1e-6,
    max_dofs: int | None = 200_000,
    tags: Tags | None = None,
    *,
    problem: Callable[..., Adaptable] = HpProblem,
    goal: Goal | None = None,
    geometry: Geometry | None = None,
    atol: float = 0.0,
    max_steps: int = 500,
    degrees: Degrees = 2,
    shape: tuple[int, ...] = (),
    strategy: str = "hp",
    max_degree: int | None = None,
    verbose: bool = True,
    petsc_options_prefix: str = "hp2l_",
    petsc_options: PetscOptions | None = None,
    configure: Callable[[Adaptable], None] | None = None,
    hierarchy: MeshHierarchy | None = None,
    estimate: Callable[..., Estimate] = estimation.estimate,
    mark: Callable[[Estimate], NDArray[np.bool_]] = marking.mark,
    choose: Callable[..., Plan] = choice.choose,
    refine: Callable[..., Refinement] = refinement.refine,
) -> Iterator[Step]:
    """Adapt mesh and degrees as `adapt` does, with the same arguments, and yield each step.

    It is collective, and does not warn if the tolerance is not met.
    """
    arguments = dict(locals())
    _check_limits(rtol, atol, max_dofs, max_steps)
    space, first_tags = HpSpace(mesh, degrees, shape), checked_tags(mesh, tags)
    check_transferable(first_tags)
    choice.check_options(mesh, strategy, max_degree)
    if geometry is not None:
        if hierarchy is not None:
            raise NotImplementedError("A hierarchy needs nested meshes, which geometry= prevents.")
        fitted = refinement.refine(space, Plan(space.degrees), first_tags, geometry=geometry)
        space, first_tags, geometry = fitted.space, fitted.tags, fitted.geometry
    loop = _Loop(**{each.name: arguments[each.name] for each in fields(_Loop)})
    return loop.steps(space, first_tags, geometry)


def adapt(
    mesh: Mesh,
    define: Define,
    rtol: float = 1e-6,
    max_dofs: int | None = 200_000,
    tags: Tags | None = None,
    *,
    problem: Callable[..., Adaptable] = HpProblem,
    goal: Goal | None = None,
    geometry: Geometry | None = None,
    atol: float = 0.0,
    max_steps: int = 500,
    degrees: Degrees = 2,
    shape: tuple[int, ...] = (),
    strategy: str = "hp",
    max_degree: int | None = None,
    verbose: bool = True,
    petsc_options_prefix: str = "hp2l_",
    petsc_options: PetscOptions | None = None,
    configure: Callable[[Adaptable], None] | None = None,
    hierarchy: MeshHierarchy | None = None,
    estimate: Callable[..., Estimate] = estimation.estimate,
    mark: Callable[[Estimate], NDArray[np.bool_]] = marking.mark,
    choose: Callable[..., Plan] = choice.choose,
    refine: Callable[..., Refinement] = refinement.refine,
) -> Step:
    """Adapt mesh and degrees until the solution is accurate, and return the last step. Collective.

    If the tolerance is not met, it warns. An exception that ends the loop, `KeyboardInterrupt`
    included, has the last good step, or None, as its attribute `result`.

    Args:
        mesh: The first mesh, which is not changed. Cells other than intervals, triangles and
            tetrahedra are never split.
        define: `define(V, tags)` returns what `problem` needs, by default `(a, L, bcs)`, built
            from `V`, `V.mesh` and `tags`.
        rtol: The bound on the estimate, relative to the norm of the solution, or to the goal.
        max_dofs: No space after the first has more dofs than this.
        tags: The MeshTags and Functions that `define` needs, by name. It gets them on each mesh.
        problem: `HpProblem`, `HpNonlinearProblem`, or as
            `functools.partial(HpEigenproblem, count=3)`.
        goal: `goal(u, tags)` returns a functional of the Function `u`, as a UFL form. The loop
            then makes its value accurate, rather than the solution.
        geometry: The true shape of curved boundaries and interfaces.
        atol: An estimate below this is also accepted.
        max_steps: The greatest number of solves.
        degrees: Those of the first space, as for `HpSpace`.
        shape: The shape of the values, as for `HpSpace`.
        strategy: "hp", "h" or "p", as for `choose`.
        max_degree: The greatest degree, as for `choose`.
        verbose: Whether rank 0 prints a line for each step.
        petsc_options_prefix: As for `HpProblem`.
        petsc_options: As for `HpProblem`. After the first step `ksp_rtol`, or `snes_rtol`,
            refers to the residual of the transferred solution, and is 1e-4 by default.
        configure: Called with each problem before it is solved, as to attach a null space.
        hierarchy: A `MeshHierarchy` that ends in `mesh`. Each refined mesh is appended to it,
            and the solver gets it. Cells are then only bisected, even at singular vertices.
        estimate: Replaces the step `estimate(problem)`. It gets `goal=` if there is one.
        mark: Replaces the step `mark(estimate)`.
        choose: Replaces the step `choose(estimate, marked, strategy, max_degree)`.
        refine: Replaces the step `refine(space, plan, tags)`. It gets `geometry=` if there is one.

    Raises:
        ConvergenceError: If a solve fails.
    """
    arguments, step = dict(locals()), None
    try:
        for step in adaptive_steps(**arguments):  # noqa: B007
            pass
    except BaseException as error:
        error.result = step  # type: ignore[attr-defined]
        if step is not None:
            error.add_note(f"The last good step, of {step.space.num_dofs} dofs, is in its .result.")
        raise
    assert step is not None and step.reason is not None
    if step.reason not in ("tolerance", "data"):
        warnings.warn(
            f"adapt stopped at a relative estimate of {step.estimate.relative:.1e}, short of "
            f"rtol = {rtol:g}: {REASONS[step.reason]}.",
            RuntimeWarning,
            stacklevel=2,
        )
    return step
