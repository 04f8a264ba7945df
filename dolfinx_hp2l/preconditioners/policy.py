"""Every choice of method, as pure functions of settings, sizes and findings.

The settings admit some recipes, and the one of least predicted time is chosen. A solve that is
slow only changes the prediction: there is no other way of escalation.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

from dolfinx_hp2l.preconditioners import costs
from dolfinx_hp2l.preconditioners.options import MethodName, Settings
from dolfinx_hp2l.preconditioners.paces import expected_pace, stars_carry_convection, usual_pace
from dolfinx_hp2l.preconditioners.recipe import (
    Coarse,
    Findings,
    Progress,
    Recipe,
    Sizes,
    SmootherKind,
    SolverKind,
    SpaceKind,
)

# The iterations after which the pace is first judged.
FIRST_JUDGED = 4
# No more iterations are thought to remain than this multiple of those done: a start may mislead.
_FORESIGHT = 20
# Nor more than this multiple of what their mean pace would need: CG comes off its plateaus.
_PLATEAU = 2
# Once a solve has been seen, predictions are multiplied by these: a pace tends to worsen, and that
# of an untried iteration is a guess. Stars are dear to try. So are multigrid, and any iteration on
# short waves, against a factorisation in 2D. For them this holds from the start.
_STANDING_RISK, _UNTRIED_RISK = 1.15, 1.5
# Beyond degree 2 a factorisation must save this many nanoseconds, as it takes the most memory.
_DIRECT_MARGIN = 8e6
# A recipe that stands gives way only to one that saves this many, so that solves repeat.
_CHANGE_MARGIN = 1e6
# From the third solve with a matrix, this many more are expected for each that has been done.
_MORE_SOLVES = 3
# The relative change of values up to which a coarse solver may stay, and up to which paces hold.
_SMALL_CHANGE, _MODEST_CHANGE = 0.05, 0.3
# With this share of heavy rows, and on a mesh with an inside, a smoother alone is worth a try.
_MASS_SHARE, _FEW_VERTICES = 0.6, 200
# The ranks beyond which it does not pay that each has the whole matrix, unless that is small.
_MULTIFRONTAL_RANKS, _SMALL_LEVEL = 8, 20_000
_WHOLE_MULTIGRIDS = [
    Coarse(SpaceKind.ALL, s) for s in (SolverKind.AGGREGATION, SolverKind.MULTIGRID)
]


def condenses(settings: Settings) -> bool:
    """Whether to eliminate the cell blocks."""
    return settings.method != MethodName.BANK


def _is_mass_dominated(settings: Settings, sizes: Sizes, mass_share: float) -> bool:
    heavy = mass_share >= _MASS_SHARE and sizes.blocks[0] > _FEW_VERTICES
    return heavy and settings.leaves_all_free


def suits_jacobi(settings: Settings, sizes: Sizes, mass_share: float) -> bool:
    """Whether diagonal scaling is worth a try. Beyond degree 2, sweeps repay their set-up."""
    return sizes.degree <= 2 and _is_mass_dominated(settings, sizes, mass_share)


def _smoothers(settings: Settings, sizes: Sizes) -> list[SmootherKind]:
    if settings.smoother is not None:
        return [settings.smoother]
    if settings.method == MethodName.BANK:
        return [SmootherKind.BLOCKS]
    # These would be the same as blocks.
    idle = {SmootherKind.EDGE_STARS: sizes.tdim < 3, SmootherKind.LINES: sizes.stretch is None}
    return [kind for kind in SmootherKind if not idle.get(kind)]


def _spaces(settings: Settings, sizes: Sizes) -> list[SpaceKind]:
    if settings.coarse_space is not None:
        return [settings.coarse_space]
    if settings.method == MethodName.BANK:
        return [SpaceKind.BUBBLES if sizes.tdim < 3 else SpaceKind.QUADRATIC]
    return [SpaceKind.LINEAR, SpaceKind.QUADRATIC]


def _solvers(
    settings: Settings, sizes: Sizes, findings: Findings, space: SpaceKind
) -> Iterator[SolverKind]:
    if settings.coarse_solver is not None:
        yield settings.coarse_solver
        return
    if "pc_type" in settings.coarse_options:
        yield SolverKind.CUSTOM
        return
    rows = sum(costs.coarse_rows(sizes, findings, space))
    small = rows <= _SMALL_LEVEL
    one_level = costs.spans_skeleton(sizes, findings, SpaceKind.LINEAR)
    if not settings.coarse_options and (sizes.ranks <= _MULTIFRONTAL_RANKS or small):
        yield SolverKind.MULTIFRONTAL
    yield SolverKind.PIVOTING
    free = one_level or settings.method == MethodName.AUTO
    factor_options = any(name.startswith(("pc_factor", "mat_")) for name in settings.coarse_options)
    linear = one_level or space == SpaceKind.LINEAR
    # On an interval the factors have no fill.
    if free and linear and sizes.tdim > 1 and not (findings.oscillatory or factor_options):
        if findings.definite and sizes.real and not settings.coarse_options:
            yield SolverKind.AGGREGATION
        yield SolverKind.MULTIGRID


def _parts(
    settings: Settings, sizes: Sizes, findings: Findings
) -> Iterator[tuple[SmootherKind | None, Coarse | None]]:
    """The smoothers and coarse levels that the settings admit."""
    if settings.method.startswith(MethodName.HIERARCHICAL) and not findings.must_be_exact:
        yield None, Coarse(SpaceKind.ALL, SolverKind(settings.method))
        return
    if findings.must_be_exact or settings.method == MethodName.DIRECT:
        free = replace(settings, coarse_solver=None) if findings.must_be_exact else settings
        kinds = list(_solvers(free, sizes, findings, SpaceKind.ALL))
        direct = [kind for kind in kinds if kind.factorises]
        for kind in direct or ([SolverKind.PIVOTING] if findings.must_be_exact else kinds):
            yield None, Coarse(SpaceKind.ALL, kind)
        return
    unbound = settings.leaves_all_free
    jacobi = findings.assembled and suits_jacobi(settings, sizes, findings.mass_share)
    if jacobi:
        yield None, Coarse(SpaceKind.ALL, SolverKind.JACOBI)
    if costs.spans_skeleton(sizes, findings, SpaceKind.LINEAR) and settings.coarse_solver is None:
        kinds = list(_solvers(settings, sizes, findings, SpaceKind.ALL))
        yield from ((None, Coarse(SpaceKind.ALL, kind)) for kind in kinds)
        return
    for space in _spaces(settings, sizes):
        for kind in _solvers(settings, sizes, findings, space):
            # Around a direct solve, sweeps could only amplify its rounding errors.
            if (
                kind.factorises
                and costs.spans_skeleton(sizes, findings, space)
                and settings.smoother is None
            ):
                yield None, Coarse(SpaceKind.ALL, kind)
            else:
                yield from ((each, Coarse(space, kind)) for each in _smoothers(settings, sizes))
    if unbound:
        kinds = list(_solvers(settings, sizes, findings, SpaceKind.ALL))
        yield from ((None, Coarse(SpaceKind.ALL, kind)) for kind in kinds)
    if _is_mass_dominated(settings, sizes, findings.mass_share) and not jacobi:
        yield SmootherKind.BLOCKS, None


def _candidates(settings: Settings, sizes: Sizes, findings: Findings) -> list[Recipe]:
    recipes = [
        Recipe(smoother, coarse)
        for smoother, coarse in dict.fromkeys(_parts(settings, sizes, findings))
        if smoother not in findings.failed and coarse not in findings.failed
    ]
    if settings.method == MethodName.STAR and recipes:
        recipes = [recipe for recipe in recipes if recipe.smoother in (None, recipes[0].smoother)]
    built = findings.built
    may_lag = findings.steered and not settings.method.startswith(MethodName.HIERARCHICAL)
    if (
        built
        and built.coarse
        and may_lag
        and not built.is_diagonal
        and 0 < findings.drift <= _SMALL_CHANGE
    ):
        recipes += [replace(each, lagged=True) for each in recipes if each.coarse == built.coarse]
    return recipes


def predicted_time(sizes: Sizes, findings: Findings, recipe: Recipe) -> float:
    """For the rest of this solve, and for those that are likely to follow with this matrix."""
    cost, progress = costs.of_recipe(sizes, findings, recipe), findings.progress
    more = _MORE_SOLVES * findings.solves * (findings.solves > 1)
    steps = 1.0 + more
    if not recipe.is_exact:
        digits = (progress.digits if progress else findings.digits) + more * findings.digits
        steps = max(steps, expected_pace(sizes, findings, recipe) * digits)
    time = cost.set_up + steps * cost.step
    stars = recipe.smoother in (SmootherKind.VERTEX_STARS, SmootherKind.EDGE_STARS)
    stars &= not stars_carry_convection(sizes, findings)
    plane_gamble = sizes.tdim < 3 and (recipe.coarse in _WHOLE_MULTIGRIDS or findings.short_waves)
    if (findings.paces or stars or plane_gamble) and not recipe.is_exact:
        time *= _STANDING_RISK if recipe in findings.paces or recipe.lagged else _UNTRIED_RISK
    built = findings.built
    if recipe == built:
        return time
    if built and (recipe.smoother, recipe.coarse) != (built.smoother, built.coarse):
        time += _CHANGE_MARGIN * sizes.ranks
    spanning = recipe.coarse is not None and costs.spans_skeleton(
        sizes, findings, recipe.coarse.space
    )
    return time + _DIRECT_MARGIN * sizes.ranks * (spanning and sizes.degree > 2)


def _reason(findings: Findings, alone: bool) -> str:
    if findings.must_be_exact:
        return "one application has to solve"
    if findings.abandoned:
        return "the fastest by prediction, after a slow iteration"
    if findings.failed:
        return "the fastest by prediction, after a part could not be set up"
    if alone:
        return "the options leave no choice"
    if findings.solves > 1:
        return "the fastest by prediction, for many solves with this matrix"
    return "the fastest by prediction"


def choose(settings: Settings, sizes: Sizes, findings: Findings) -> Recipe | None:
    """The recipe to go on with, or None if every one has a part that has failed."""
    candidates = _candidates(settings, sizes, findings)
    untried = [recipe for recipe in candidates if recipe not in findings.abandoned]
    if any(recipe.is_exact for recipe in findings.abandoned):
        untried = [recipe for recipe in untried if recipe.is_exact]
    memory = min(findings.memory, settings.memory_limit)
    fitting = [r for r in untried if costs.of_recipe(sizes, findings, r).memory <= memory]
    # What seems too large is still tried if there is nothing else: it knows its true size.
    standing = [recipe for recipe in candidates if recipe == findings.built]
    choices = fitting or standing or untried or candidates
    if not choices:
        return None
    best = min(choices, key=lambda recipe: predicted_time(sizes, findings, recipe))
    return replace(
        best,
        definite=findings.definite,
        may_resonate=best.smoother == _smoothers(settings, sizes)[-1],
        reason=_reason(findings, len({(r.smoother, r.coarse) for r in candidates}) == 1),
    )


def _most_steps(progress: Progress) -> float:
    """The most iterations that are thought to remain. As many as are done may always follow."""
    by_mean_pace = _PLATEAU * progress.digits / progress.gained if progress.gained > 0 else math.inf
    return progress.steps * min(max(by_mean_pace, 1), _FORESIGHT)


def is_news(progress: Progress, judged: Progress | None) -> bool:
    """Whether a solve may seem slow, though it did not when it was last `judged`."""
    if judged is None or judged.pace * judged.digits > _most_steps(judged):
        return True
    longer = progress.pace * progress.digits > judged.pace * judged.digits
    return longer or progress.pace > _STANDING_RISK * judged.pace


def is_slow(settings: Settings, sizes: Sizes, findings: Findings) -> bool:
    """Whether another recipe would finish sooner than the one that stands."""
    built = findings.built
    assert built is not None
    as_expected = findings.paces[built] <= usual_pace(sizes, findings, built)
    if as_expected or predicted_time(sizes, findings, built) <= _DIRECT_MARGIN:
        return False
    return choose(settings, sizes, findings) != built


def has_choices(settings: Settings, sizes: Sizes, findings: Findings) -> bool:
    """Whether the settings admit a recipe that would converge differently from the standing one."""
    kinds = {
        (recipe.smoother, recipe.coarse and (recipe.coarse.space, recipe.coarse.solver.factorises))
        for recipe in _candidates(settings, sizes, findings)
    }
    return len(kinds) > 1


def after_failure(
    settings: Settings, findings: Findings, part: SmootherKind | Coarse | None, by_size: bool
) -> Findings:
    """The findings once a part has failed, `by_size` or otherwise."""
    assert part is not None
    parts = {part}
    if by_size and isinstance(part, Coarse) and part.solver.factorises:
        parts |= {Coarse(part.space, kind) for kind in SolverKind if kind.factorises}
    if by_size and isinstance(part, SmootherKind) and settings.method != MethodName.AUTO:
        # Who asks for stars is told that they do not fit.
        parts |= set(SmootherKind)
    return replace(findings, failed=findings.failed | parts)


def proves_singular(sizes: Sizes, findings: Findings, recipe: Recipe) -> bool:
    """Whether the matrix is singular if this recipe's coarse level is.

    Convection, or a constraint between fields, may spoil that level alone.
    """
    return recipe.smoother is None or (findings.symmetric and sizes.fields == 1)


def with_progress(findings: Findings, progress: Progress) -> Findings:
    """The findings while a solve is under way."""
    assert findings.built is not None
    pace, paces = progress.pace, dict(findings.paces)
    if progress.steps:
        pace = min(pace, _most_steps(progress) / max(progress.digits, 1))
    paces.pop(findings.built, None)
    return replace(findings, progress=progress, paces=paces | {findings.built: pace})


def after_solve(findings: Findings, steps: int, digits: float, trial: bool = False) -> Findings:
    """The findings once the standing recipe has gained `digits` in its last `steps`."""
    paces, built = dict(findings.paces), findings.built
    if built is not None and steps >= (FIRST_JUDGED if built in paces else 1):
        paces.pop(built, None)
        paces[built] = steps / max(digits, 0.1)
    return replace(findings, paces=paces, solves=findings.solves + (not trial), progress=None)


def after_new_values(old: Findings, new: Findings, change: float) -> Findings:
    """What still holds of `old`, beside the `new` findings of a matrix that is `change` away."""
    if change == 0:
        return replace(old, assembled=new.assembled)
    new = replace(new, built=old.built, drift=old.drift + change, digits=old.digits)
    alike = (old.symmetric, old.hermitian) == (new.symmetric, new.hermitian) and not old.indefinite
    if not alike or old.age + change > _MODEST_CHANGE:
        return replace(new, drift=math.inf)
    paces = {recipe: pace for recipe, pace in old.paces.items() if not recipe.lagged}
    return replace(new, paces=paces, age=old.age + change)
