"""Solve, estimate, mark, choose, refine."""

import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray

from dolfinx_hp2l.adaptivity import choice, data_checks, estimation, marking, refinement
from dolfinx_hp2l.adaptivity.estimation import Estimate
from dolfinx_hp2l.adaptivity.refinement import Plan, Refinement
from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.meshes.hierarchy import MeshHierarchy
from dolfinx_hp2l.meshes.subcells import is_simplex
from dolfinx_hp2l.problems.definition import Define, Tags, checked_tags
from dolfinx_hp2l.problems.hp_problem import HpProblem
from dolfinx_hp2l.spaces.hp_space import Degrees, HpSpace

# The error of the transferred solution is the last estimate. A solve cuts it by this factor.
_REDUCTION = 1e-4
# The steps over which the loop must gain if it is to go on lowering degrees.
_RECENT = 5
_HEADER = "step      dofs    cells  degrees   estimate   relative  iterations  seconds"
_REASONS = {
    "tolerance": "the estimate meets the tolerance",
    "max_dofs": "the next space would have more than max_dofs dofs",
    "max_steps": "max_steps steps were taken",
    "round-off": "the error or the cells that hold it are at the limit of double precision",
    "max_degree": "the cells that hold the error have the greatest degree and may not be split",
}


class Record(NamedTuple):
    """The numbers of one step.

    Attributes:
        dofs: The number of dofs, those with Dirichlet values included.
        cells: The number of cells.
        min_degree: The least degree.
        max_degree: The greatest degree.
        estimate: The estimated error.
        relative: That over the norm of the solution.
        iterations: Those of the linear solve.
        seconds: The time spent in the loop so far, on this rank.
    """

    dofs: int
    cells: int
    min_degree: int
    max_degree: int
    estimate: float
    relative: float
    iterations: int
    seconds: float


@dataclass(frozen=True, eq=False)
class Step:
    """One solution of the adaptive loop.

    Attributes:
        u: The solution, a plain Function.
        space: Its space, whose `mesh` is the step's mesh.
        tags: The tags on that mesh.
        estimate: Its estimated error.
        iterations: Those of its linear solve.
        history: For each step up to this one, a named tuple of `dofs`, `cells`, `min_degree`,
            `max_degree`, `estimate`, `relative`, `iterations` and `seconds` so far.
        converged: Whether the estimate meets the tolerance.
        reason: Why this step is the last: "tolerance", "max_dofs", "max_steps", "round-off" or
            "max_degree". None if it is not.
    """

    u: fem.Function = field(repr=False)
    space: HpSpace
    tags: dict[str, MeshTags] = field(repr=False)
    estimate: Estimate
    iterations: int
    history: tuple[Record, ...] = field(repr=False)
    converged: bool
    reason: str | None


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


def _met(estimate: Estimate, history: list[Record], rtol: float, atol: float) -> str | None:
    """The reason for stopping that the estimates themselves give."""
    if estimate.total <= max(rtol * estimate.norm, atol):
        return "tolerance"
    details = estimate.details
    # Rounding errors can add up to more than is usual, which shows as a lack of progress.
    stalled = len(history) > 3 and estimate.total > 0.9 * history[-4].estimate
    if details is None or estimate.total > details.round_off * (30 if stalled else 1):
        return None
    # A constant has no energy to relate its error to.
    return "tolerance" if estimate.norm <= details.no_energy else "round-off"


def _is_gaining(history: list[Record]) -> bool:
    """Whether the last step has more dofs, or a clearly lower estimate, than each recent one."""
    *earlier, last = history[-_RECENT:]
    return all(last.dofs > each.dofs or last.estimate < 0.99 * each.estimate for each in earlier)


def _is_idle(space: HpSpace, plan: Plan) -> bool:
    gains = any(map(np.any, (plan.split, plan.singular, np.greater(plan.degrees, space.degrees))))
    return not on_any_rank(space.mesh.comm, gains)


def _line(index: int, record: Record) -> str:
    degrees = f"{record.min_degree}-{record.max_degree}"
    return (
        f"{index:4d} {record.dofs:9d} {record.cells:8d} {degrees:>8} {record.estimate:10.3e} "
        f"{record.relative:10.3e} {record.iterations:11d} {record.seconds:8.1f}"
    )


def adaptive_steps(
    mesh: Mesh,
    define: Define,
    rtol: float = 1e-6,
    max_dofs: int | None = 200_000,
    tags: Tags | None = None,
    *,
    atol: float = 0.0,
    max_steps: int = 500,
    degrees: Degrees = 2,
    shape: tuple[int, ...] = (),
    strategy: str = "hp",
    max_degree: int | None = None,
    verbose: bool = True,
    petsc_options_prefix: str = "hp2l_",
    petsc_options: Mapping[str, Any] | None = None,
    configure: Callable[[HpProblem], None] | None = None,
    hierarchy: MeshHierarchy | None = None,
    estimate: Callable[[HpProblem], Estimate] = estimation.estimate,
    mark: Callable[[Estimate], NDArray[np.bool_]] = marking.mark,
    choose: Callable[..., Plan] = choice.choose,
    refine: Callable[..., Refinement] = refinement.refine,
) -> Iterator[Step]:
    """Adapt mesh and degrees until the solution is accurate, and yield each step. Collective.

    Args:
        mesh: The first mesh, which is not changed. Cells other than intervals, triangles and
            tetrahedra are never split.
        define: `define(V, tags)` returns `(a, L, bcs)`, built from `V`, `V.mesh` and `tags`.
        rtol: The bound on the estimate, relative to the norm of the solution.
        max_dofs: No space after the first has more dofs than this.
        tags: The MeshTags that `define` needs, by name.
        atol: An estimate below this is also accepted.
        max_steps: The greatest number of solves.
        degrees: Those of the first space, as for `HpSpace`.
        shape: The shape of the values, as for `HpSpace`.
        strategy: "hp", "h" or "p", as for `choose`.
        max_degree: The greatest degree, as for `choose`.
        verbose: Whether rank 0 prints a line for each step.
        petsc_options_prefix: As for `HpProblem`.
        petsc_options: As for `HpProblem`. After the first step `ksp_rtol` refers to the residual
            of the transferred solution, and is 1e-4 by default.
        configure: Called with each `HpProblem` before it is solved, as to attach a null space.
        hierarchy: A `MeshHierarchy` that ends in `mesh`. Each refined mesh is appended to it,
            and the solver gets it. Cells are then only bisected, even at singular vertices.
        estimate: Replaces the step `estimate(problem)`.
        mark: Replaces the step `mark(estimate)`.
        choose: Replaces the step `choose(estimate, marked, strategy, max_degree)`.
        refine: Replaces the step `refine(space, plan, tags)`.

    Raises:
        ConvergenceError: If a linear solve fails.
    """
    _check_limits(rtol, atol, max_dofs, max_steps)
    first_space = HpSpace(mesh, degrees, shape)
    first_tags = checked_tags(mesh, tags)
    choice.check_options(mesh, strategy, max_degree)

    def say(text: str) -> None:
        if verbose and mesh.comm.rank == 0:
            print(text, flush=True)

    def solved(
        space: HpSpace, tags: Tags, guess: fem.Function | None
    ) -> tuple[fem.Function, int, Estimate]:
        options = {**({} if guess is None else {"ksp_rtol": _REDUCTION}), **(petsc_options or {})}
        problem = HpProblem(space, define, petsc_options_prefix, tags, options, hierarchy=hierarchy)
        try:
            if configure is not None:
                configure(problem)
            return problem.solve(guess), problem.solver.getIterationNumber(), estimate(problem)
        finally:
            problem.destroy()

    def advanced(space: HpSpace, tags: Tags, error: Estimate, gaining: bool) -> Refinement | str:
        plan = choose(error, mark(error), strategy, max_degree)
        if choose is choice.choose and not gaining:
            # Lowering and raising the same cells could otherwise go on for ever.
            kept = np.maximum(plan.degrees, space.degrees)
            plan = plan._replace(degrees=np.where(plan.split, plan.degrees, kept))
        if _is_idle(space, plan):
            may_split = strategy != "p" and is_simplex(mesh.basix_cell())
            return "round-off" if may_split else "max_degree"
        if hierarchy is not None and np.ndim(plan.singular):
            plan = Plan(plan.degrees, np.any(plan.singular, axis=1) | np.asarray(plan.split))
        refined = refine(space, plan, tags)
        return "max_dofs" if refined.space.num_dofs > (max_dofs or np.inf) else refined

    def steps(space: HpSpace, tags: dict[str, MeshTags]) -> Iterator[Step]:
        history: list[Record] = []
        guess, start = None, time.perf_counter()
        while True:
            u, iterations, error = solved(space, tags, guess)
            cells = space.mesh.topology.index_map(space.mesh.topology.dim).size_global
            numbers = (space.num_dofs, cells, space.min_degree, space.max_degree)
            seconds = time.perf_counter() - start
            history.append(Record(*numbers, error.total, error.relative, iterations, seconds))
            say((_HEADER + "\n") * (len(history) == 1) + _line(len(history) - 1, history[-1]))
            outcome: Refinement | str | None = _met(error, history, rtol, atol)
            if outcome is None and len(history) >= max_steps:
                outcome = "max_steps"
            try:
                if len(history) == 1 and strategy != "p":
                    data_checks.warn_of_fixed_interpolants(space, define, tags, rtol)
                if outcome == "tolerance":
                    data_checks.warn_of_jumps_in_cells(space, define, tags)
                outcome = outcome or advanced(space, tags, error, _is_gaining(history))
            except BaseException:
                # This step is good, so the caller gets it before the failure.
                yield Step(u, space, tags, error, iterations, tuple(history), False, None)
                raise
            reason = outcome if isinstance(outcome, str) else None
            if reason is not None:
                say(f"Stopped: {_REASONS[reason]}.")
            paused = time.perf_counter()
            yield Step(
                u, space, tags, error, iterations, tuple(history), reason == "tolerance", reason
            )
            start += time.perf_counter() - paused
            if isinstance(outcome, str):
                return
            if hierarchy is not None:
                hierarchy.append(outcome.space.mesh)
            if outcome.space.mesh is not space.mesh:
                space.release_spaces()
            space, tags, guess = outcome.space, outcome.tags, outcome.transfer(u)

    return steps(first_space, first_tags)


def adapt(
    mesh: Mesh,
    define: Define,
    rtol: float = 1e-6,
    max_dofs: int | None = 200_000,
    tags: Tags | None = None,
    **options: Any,
) -> Step:
    """Adapt mesh and degrees until the solution is accurate. Collective.

    The arguments are those of `adaptive_steps`. If the tolerance is not met, it warns. An exception
    that ends the loop, `KeyboardInterrupt` included, has the last good step, or None, as its
    attribute `result`.

    Returns:
        The last step.

    Raises:
        ConvergenceError: If a linear solve fails.
    """
    step = None
    try:
        for step in adaptive_steps(mesh, define, rtol, max_dofs, tags, **options):  # noqa: B007
            pass
    except BaseException as error:
        error.result = step  # type: ignore[attr-defined]
        if step is not None:
            error.add_note(f"The last good step, of {step.space.num_dofs} dofs, is in its .result.")
        raise
    assert step is not None and step.reason is not None
    if not step.converged:
        warnings.warn(
            f"adapt stopped at a relative estimate of {step.estimate.relative:.1e}, above rtol = "
            f"{rtol:g}: {_REASONS[step.reason]}.",
            RuntimeWarning,
            stacklevel=2,
        )
    return step
