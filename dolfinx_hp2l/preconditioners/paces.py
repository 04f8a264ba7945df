"""How fast recipes converge: their *pace*, in iterations for a digit of the residual."""

import math

from dolfinx_hp2l.preconditioners.costs import spans_skeleton
from dolfinx_hp2l.preconditioners.recipe import (
    Findings,
    Recipe,
    Sizes,
    SmootherKind,
    SolverKind,
    SpaceKind,
)

# Iterations for a digit on Poisson's equation in 2D, with a direct solve on the P1 level.
_PACES = {
    SmootherKind.BLOCKS: 1.3,
    SmootherKind.LINES: 1.2,
    SmootherKind.EDGE_STARS: 0.9,
    SmootherKind.VERTEX_STARS: 0.7,
}
# Where blocks take d times their usual iterations, a smoother takes d to this power times its own.
_SENSITIVITY = {
    SmootherKind.BLOCKS: 1.0,
    SmootherKind.LINES: 1.0,
    SmootherKind.EDGE_STARS: 0.85,
    SmootherKind.VERTEX_STARS: 0.55,
    None: 1.0,
}
# Cells of this stretch take no more iterations than regular ones. Beyond it, those of each
# smoother grow with this power of the stretch.
_REGULAR_STRETCH = 1.7
_STRETCH_POWERS = {
    SmootherKind.BLOCKS: 0.85,
    SmootherKind.LINES: 0.17,
    SmootherKind.EDGE_STARS: 0.8,
    SmootherKind.VERTEX_STARS: 0.6,
}
# The share of lines with a Dirichlet node from which a thin body is held.
_HELD_LINES = 0.6
# How many times its usual iterations a recipe that has broken down is taken to need.
_BREAKDOWN = 1000
# The share of rows from which convection matters, and the degree from which stars are cheap.
_SKEW_SHARE, _HIGH_DEGREE = 0.2, 6


def stars_carry_convection(sizes: Sizes, findings: Findings) -> bool:
    """At high degree in 2D they take no longer than blocks, whose pace hangs on their order."""
    convection = findings.skew_share > _SKEW_SHARE and not findings.hermitian
    return convection and sizes.tdim == 2 and sizes.degree >= _HIGH_DEGREE


def _stretch_factor(
    sizes: Sizes, findings: Findings, smoother: SmootherKind, space: SpaceKind
) -> float:
    """How many times the iterations of a regular mesh."""
    if sizes.stretch is None:
        return 1.0
    worst, throughout = (max(each / _REGULAR_STRETCH, 1) for each in sizes.stretch[:2])
    # The coarse functions lock where a thin body bends, which it cannot if a face is held.
    held = findings.fixed_share * sizes.degree * sizes.stretch.length > _HELD_LINES
    bends = sizes.components == sizes.tdim and not held
    locking = 1.0 if space == SpaceKind.LINEAR else 0.65
    return worst ** _STRETCH_POWERS[smoother] * throughout ** (bends * locking)


def usual_pace(sizes: Sizes, findings: Findings, recipe: Recipe) -> float:
    """The iterations for a digit on a problem of this kind that has no trouble of its own."""
    vectors, coarse = sizes.components > 1, recipe.coarse
    if coarse is None:
        return 1.0
    if recipe.smoother is None:
        if recipe.is_direct:
            return 1 / max(-math.log10(findings.drift + 1e-16) - 0.5, 0.5)
        if coarse.solver == SolverKind.AGGREGATION:
            return 2.0 if vectors else 1.5
        return 2.0 if recipe.is_diagonal else 2.5 if vectors else 1.3
    if spans_skeleton(sizes, findings, coarse.space) and coarse.solver.factorises:
        return 0.2
    pace = _PACES[recipe.smoother] * (1.6 if sizes.tdim == 3 else 1.0)
    pace *= 0.8 if sizes.degree <= 2 else 1.0
    pace *= _stretch_factor(sizes, findings, recipe.smoother, coarse.space)
    convection = findings.skew_share * (not findings.hermitian)
    if stars_carry_convection(sizes, findings):
        if recipe.smoother == SmootherKind.VERTEX_STARS:
            return pace
        pace *= 2
    if coarse.space == SpaceKind.LINEAR:
        # P1 locks in elasticity, resolves too few waves, and is unstable under convection.
        waves = min(3 * sizes.degree - 3, 8) if findings.oscillatory else 1.0
        pace *= (1.8 if vectors else 1.0) * waves * (1 + min(sizes.degree, 6) * convection)
    else:
        pace *= 1.0 if findings.oscillatory else 0.75 * (1 + 0.5 * convection)
    if coarse.solver == SolverKind.AGGREGATION:
        return 1.15 * pace
    return pace * (1.0 if coarse.solver.factorises else 1.55 if vectors else 1.15)


def _sensitivity(recipe: Recipe) -> float:
    if recipe.is_direct:
        return 1.0 * recipe.lagged
    rich = recipe.coarse is not None and recipe.coarse.space != SpaceKind.LINEAR
    direct = recipe.coarse is not None and recipe.coarse.solver.factorises
    return _SENSITIVITY[recipe.smoother] * (0.9 if rich else 1.0) * (0.9 if direct else 1.0)


def expected_pace(sizes: Sizes, findings: Findings, recipe: Recipe) -> float:
    """The pace that a recipe has shown, or the one that the last recipe's suggests for it."""
    if recipe in findings.paces:
        return findings.paces[recipe]
    usual = usual_pace(sizes, findings, recipe)
    # Without a proper coarse level a recipe may be slow for reasons of its own.
    telling = [
        each for each in findings.paces if each.coarse and not (each.is_diagonal or each.is_direct)
    ]
    if not telling or recipe.is_direct:
        return usual
    last = telling[-1]
    difficulty = min(findings.paces[last] / usual_pace(sizes, findings, last), _BREAKDOWN)
    power = _sensitivity(recipe) / _sensitivity(last) * (0.7 if last.lagged else 1.0)
    return usual * difficulty ** (power if difficulty > 1 else 1.0)
