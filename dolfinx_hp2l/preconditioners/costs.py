"""What recipes cost, from counts alone, so that ranks agree and runs repeat.

Times are nanoseconds on one core, summed over the ranks. Only their ratios matter. They were fitted
to the workloads of `make bench`.
"""

import functools
import math
from typing import NamedTuple

from dolfinx_hp2l.kernels.fronts import FLOP
from dolfinx_hp2l.preconditioners.recipe import (
    Coarse,
    Findings,
    Recipe,
    Sizes,
    SmootherKind,
    SolverKind,
    SpaceKind,
)

# Python's share of an iteration, and of the set-up of a part.
_STEP_OVERHEAD, _PART_OVERHEAD = 1e5, 1e6
# METIS's order, for a vertex.
METIS_VERTEX = 6000


class Cost(NamedTuple):
    """The time of a set-up, that of an iteration, and the bytes on each rank."""

    set_up: float = 0.0
    step: float = 0.0
    memory: float = 0.0


def skeleton_dims(sizes: Sizes, findings: Findings) -> range:
    """The dimensions of the entities whose blocks are not eliminated."""
    return range(sizes.tdim + (not findings.condensed))


def coarse_rows(sizes: Sizes, findings: Findings, space: SpaceKind) -> list[int]:
    """The functions of a coarse space, by the dimension of their entities."""
    return _coarse_rows(sizes, skeleton_dims(sizes, findings), space)


@functools.lru_cache
def _coarse_rows(sizes: Sizes, dims: range, space: SpaceKind) -> list[int]:
    if space == SpaceKind.ALL:
        return [sizes.rows[dim] for dim in dims]
    functions = [min(sizes.rows[dim], sizes.blocks[dim] * sizes.components) for dim in dims]
    return [count * (dim <= space.top_dim) for dim, count in enumerate(functions)]


def spans_skeleton(sizes: Sizes, findings: Findings, space: SpaceKind) -> bool:
    """Whether a coarse space is that of the whole skeleton."""
    rows = (coarse_rows(sizes, findings, each) for each in (space, SpaceKind.ALL))
    return next(rows) == next(rows)


def _thickness_of_a_ball(vertices: int) -> float:
    return 1 + vertices ** (1 / 3) / 2.5


def _thickness(sizes: Sizes, findings: Findings) -> float:
    """A body's vertices for two on its surface, which Euler's formula gives."""
    vertices, edges = sizes.blocks[:2]
    if edges == 0:
        edges = findings.entries // sizes.components**2 - vertices // 2
    surface = edges - sizes.cells - vertices if sizes.simplices else 2 * (vertices - sizes.cells)
    # Entries beyond the cells' own would make a body seem thin; its share of cells cannot.
    at_least = 1 / max(1 - sizes.cells / (7 * vertices), 0.1) if sizes.simplices else 1
    return max(min(2 * vertices / max(surface, 1), _thickness_of_a_ball(vertices)), at_least)


def _linear_fill(sizes: Sizes, findings: Findings) -> tuple[float, float]:
    """The entries and flops of the Cholesky factor of a scalar P1 matrix on the mesh.

    A body is taken for a plate, with more flops if it is bulky. That is right within a factor of
    two for cubes, brackets and sheets, and several times too much for a beam.
    """
    vertices = max(sizes.blocks[0], 2)
    if sizes.tdim == 1:
        return 2 * vertices, 4 * vertices
    if sizes.tdim == 2:
        return 2.3 * vertices * math.log2(vertices), 19 * vertices**1.5
    thickness = _thickness(sizes, findings)
    levels = math.log2(vertices / thickness + 1) * (1.0 if sizes.simplices else 1.2)
    flops = max(1.9, 3.4 * thickness / _thickness_of_a_ball(vertices))
    return 2 * levels * vertices * thickness, flops * levels * (vertices * thickness) ** 1.5


def _factorisation(sizes: Sizes, findings: Findings, rows: list[int], kind: SolverKind) -> Cost:
    own = kind == SolverKind.MULTIFRONTAL
    # For each of its vertices, a separator has this many edges and faces.
    shares = {1: (1,), 2: (1, 1), 3: (1, 3, 2) if sizes.simplices else (1, 2, 1)}[sizes.tdim]
    terms = zip(shares, rows, sizes.blocks, strict=False)
    width = sum(share * count / max(blocks, 1) for share, count, blocks in terms)
    fill = _linear_fill(sizes, findings)
    sides = 1 if findings.symmetric else 2
    entries, flops = width**2 * fill[0] + 10 * sum(rows), width**3 * fill[1]
    pivoting = 1.25 if own and findings.symmetric and not findings.definite else 1
    numeric = sides * pivoting * (13 * entries + FLOP * flops)
    vertices = sizes.blocks[0] * sizes.ranks
    ordering = _PART_OVERHEAD + 800 * vertices
    if sizes.tdim == 3:
        # Nested dissection, or else the greater fill of minimum degree.
        ordering += min(METIS_VERTEX * vertices, 2 * numeric + 500 * vertices if own else math.inf)
    if not own:
        return Cost(
            1.5 * numeric + (2000 * sum(rows) + 3 * _PART_OVERHEAD) * sizes.ranks + ordering,
            2.5 * entries + (200 * sum(rows) + _STEP_OVERHEAD) * sizes.ranks,
            14 * sides * entries / sizes.ranks,
        )
    # Every rank orders the whole matrix, and eliminates the fronts at the top of the tree.
    repeats = 1 + 0.15 * (sizes.ranks - 1) * math.log2(sizes.ranks)
    matrix = 2 * findings.entries * (sum(rows) / sum(coarse_rows(sizes, findings, SpaceKind.ALL)))
    return Cost(
        repeats * numeric + (12 * sides * matrix + 400 * sum(rows)) * sizes.ranks + ordering,
        repeats * 1.1 * entries + 15 * sum(rows) * sizes.ranks,
        13 * sides * entries * repeats / sizes.ranks + 16 * sides * matrix,
    )


def coarse_solver(sizes: Sizes, findings: Findings, coarse: Coarse) -> Cost:
    """Of the solver on a coarse level."""
    rows = coarse_rows(sizes, findings, coarse.space)
    if coarse.solver.factorises:
        return _factorisation(sizes, findings, rows, coarse.solver)
    neighbours = (3, 7, 15)[sizes.tdim - 1] if sizes.simplices else 3**sizes.tdim
    entries = sum(rows) * sizes.components * neighbours
    if coarse.solver == SolverKind.AGGREGATION:
        blocks = entries / sizes.components**2
        # Every rank has the smallest levels, and all vectors but the first.
        repeats = 1 + 0.1 * (sizes.ranks - 1)
        cycle = _STEP_OVERHEAD * sizes.ranks**1.5 + repeats * (3.8 * blocks + 1.6 * entries)
        set_up = 5 * _PART_OVERHEAD * sizes.ranks + repeats * (55 * blocks + 27 * entries)
        return Cost(
            set_up, coarse.cycles(sizes.components) * cycle, 40 * entries * repeats / sizes.ranks
        )
    work = entries * (1 if sizes.ranks == 1 else 1.4)
    if sizes.has_hypre and sizes.components == 1:
        return Cost(2 * _PART_OVERHEAD * sizes.ranks + 230 * work, 11 * work)
    return Cost(5 * _PART_OVERHEAD * sizes.ranks + 120 * work + 13_000 * sum(rows), 8 * work)


def smoother(sizes: Sizes, findings: Findings, kind: SmootherKind) -> Cost:
    """Of a sweep each way and a product."""
    dims, sides = skeleton_dims(sizes, findings), 1 if findings.symmetric else 2
    rows, entries = sum(sizes.rows[dim] for dim in dims), findings.entries
    if kind == SmootherKind.BLOCKS:
        blocks = sum(sizes.blocks[dim] for dim in dims)
        passes = 1.0 + 0.3 * (sides - 1) if findings.condensed else 2.5
        return Cost(_PART_OVERHEAD + 40 * rows, passes * (1.5 * entries + 25 * blocks) + 8 * rows)
    # The patches that hold a block of each dimension.
    if kind == SmootherKind.VERTEX_STARS:
        centres, holders = sizes.blocks[0], (1, 2, 3, 4) if sizes.simplices else (1, 2, 4, 8)
    elif kind == SmootherKind.LINES:
        # For each line, the mesh that is left without its length has this many entities.
        columns = 2 if sizes.tdim == 2 else 6 if sizes.simplices else 4
        length = sizes.stretch.length if sizes.stretch else 1
        centres, holders = math.ceil(sizes.blocks[0] * columns / length), (1, 1, 1, 1)
    else:
        centres, holders = sum(sizes.blocks[:2]), (1, 3, 3, 6) if sizes.simplices else (1, 3, 4, 12)
    visits = sum(holders[dim] * sizes.rows[dim] for dim in dims)
    block_visits = sum(holders[dim] * sizes.blocks[dim] for dim in dims)
    size = visits / centres * (1 if kind == SmootherKind.VERTEX_STARS else 1.4)
    return Cost(
        _PART_OVERHEAD + sides**0.5 * visits * (150 + size * (4 + 0.1 * size)),
        (1.2 + 1.7 * visits / rows) * entries * (1 + sides) / 2
        + 110 * block_visits
        + 150 * centres
        + 0.4 * sides * visits * size,
        4 * sides * visits * size / 2 / sizes.ranks,
    )


def of_recipe(sizes: Sizes, findings: Findings, recipe: Recipe) -> Cost:
    """Of a recipe, without the set-up of parts that stand already."""
    # Between ranks an iteration has some ten exchanges.
    overhead = _STEP_OVERHEAD * sizes.ranks * (1 if sizes.ranks == 1 else 3)
    built, parts = findings.built, [Cost(step=overhead)]
    rows = sum(coarse_rows(sizes, findings, SpaceKind.ALL))
    if recipe.is_diagonal:
        return Cost(step=overhead + 1.6 * findings.entries + 10 * rows)
    if built and built.is_diagonal:
        parts.append(Cost(2 * _PART_OVERHEAD + 50 * findings.entries))  # The copy into blocks.
    if recipe.smoother is not None:
        cost = smoother(sizes, findings, recipe.smoother)
        parts.append(Cost(step=cost.step) if built and built.smoother == recipe.smoother else cost)
    if recipe.coarse is not None:
        share = sum(coarse_rows(sizes, findings, recipe.coarse.space)) / rows
        transfer = Cost(8 * findings.entries, 2.2 * findings.entries + 10 * rows)
        if recipe.smoother is not None:
            set_up = _PART_OVERHEAD + (5 + 30 * share + 300 * share**2) * findings.entries
            set_up += 150 * sum(sizes.blocks[: sizes.tdim])
            transfer = Cost(set_up, 5 * share**0.7 * findings.entries)
        both = [transfer, coarse_solver(sizes, findings, recipe.coarse)]
        if built and built.coarse == recipe.coarse:
            kept = recipe.lagged or findings.drift == 0
            both = [Cost(0.7 * cost.set_up * (not kept), cost.step) for cost in both]
        parts += both
    if not findings.definite:
        parts.append(Cost(step=_STEP_OVERHEAD + 45 * rows))  # Orthogonalisation.
    if not findings.steered:
        parts.append(Cost(step=2.2 * findings.entries * (sum(sizes.rows) / rows) ** 2))
    return Cost(*map(sum, zip(*parts, strict=True)))
