"""The choices of the two-level methods: smoother, coarse space and coarse solver."""

import math

import numpy as np

from dolfinx_hp2l.compat.petsc import sparse_parts
from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.operators.block_operator import BlockOperator
from dolfinx_hp2l.operators.facts import MatrixFacts
from dolfinx_hp2l.preconditioners.coarse.solver import COMPLEX, multigrid_pays
from dolfinx_hp2l.preconditioners.coarse.space import ALL_DOFS, TOP_DIMS, CoarseSpace
from dolfinx_hp2l.preconditioners.memory import free_memory
from dolfinx_hp2l.preconditioners.method import DIRECT, FAST, ROBUST, Context
from dolfinx_hp2l.preconditioners.smoothers.patches import CENTRES, Smoother, make_patches

# Less than this is not worth asking the machine about.
_SMALL_MEMORY = 2**26
# The squares of a row of linears, over that of its diagonal entry, sum to 1 + 1/4 if four
# neighbours couple equally, and to 1 + 1/2 if two take it all.
_ANISOTROPY = 1.36
# By the dimension of the mesh: the iterations that cost as much as a stronger set-up, those after
# which sweeps over single blocks may give way to stars, and the most dofs at which `auto` ends a
# slow solve by a factorisation.
PATIENCE = {1: 20, 2: 20, 3: 40}
PATIENCE_WITH_BLOCKS = {1: 15, 2: 15, 3: 30}
_LAST_RESORT_DOFS = {1: math.inf, 2: 2_000_000, 3: 200_000}
# In 3D, the most dofs of linears at which a slow solve goes on to factorise quadratics.
_FEW_LINEARS = 10_000


def next_effort(context: Context) -> int | None:
    """How hard to try after a slow solve, unless the user's choices rule that out."""
    if context.name != "auto" or context.settings.values.keys() - {"method"}:
        return None
    space = context.space
    may_factorise = space.num_dofs <= _LAST_RESORT_DOFS[space.tdim]
    if context.effort == FAST and (space.tdim == 3 or not may_factorise):
        return ROBUST
    return DIRECT if may_factorise and context.effort != DIRECT else None


def takes_block_sweeps(context: Context, operator: BlockOperator) -> bool:
    """Whether to smooth on single blocks by triangular solves, which need a definite matrix."""
    definite = operator.facts.hermitian and operator.positive and not context.indefinite
    possible = definite and operator.A.symmetric and operator.condensed
    if not possible or context.needs_patches or context.effort != FAST:
        return False
    chosen = context.settings.choice("smoother", CENTRES)
    if chosen != "auto":
        return chosen == "blocks"
    # They take two or three times the iterations of stars, which pays only if those are cheap.
    plane_vectors = context.space.tdim < 3 and context.space.components > 1
    return context.name == "auto" and context.paired and not (context.anisotropic or plane_vectors)


def smoother_names(context: Context) -> list[str]:
    """The smoothers to try, the strongest first. The next is for when one resonates."""
    chosen = context.settings.choice("smoother", CENTRES)
    if chosen != "auto":
        return [chosen]
    if context.name == "bank" or context.effort == DIRECT:
        return ["blocks"]
    if context.space.tdim < 3:
        return ["vertex_stars", "blocks"]
    strong = context.name == "star" or context.effort != FAST
    return ["vertex_stars"] * strong + ["edge_stars", "blocks"]


def affordable_smoother(context: Context, operator: BlockOperator, names: list[str]) -> Smoother:
    """The first smoother that fits in memory. Those before it leave `names`. Collective."""
    limit = 1e9 * context.settings.number("memory_limit", math.inf)
    while True:
        smoother = Smoother(operator, make_patches(operator.layout, CENTRES[names[0]]))
        needed = smoother.nbytes
        if on_any_rank(context.comm, needed > _SMALL_MEMORY):
            # Ill-conditioned patches take twice as much.
            limit = min(limit, free_memory(context.comm) / 2)
        # Blocks take less than the matrix itself.
        if names[0] == "blocks" or not on_any_rank(context.comm, needed > limit):
            return smoother
        smoother.destroy()
        if context.name != "auto" or len(names) == 1:
            break
        del names[0]
    needed, limit = max(context.comm.allgather((needed - limit, needed, limit)))[1:]
    raise MemoryError(
        f"The smoother on {names[0].replace('_', ' ')} needs {needed / 1e9:.3g} GB of memory on "
        f"one rank, and the limit is {limit / 1e9:.3g} GB. Use the method auto or bank, which take "
        f"leaner smoothers, more machines, or a larger {context.settings.prefix}memory_limit if "
        "you set one."
    )


def coarse_top_dim(context: Context, facts: MatrixFacts, definite: bool) -> int:
    """The highest dimension of the entities that get coarse functions."""
    space, name = context.space, context.settings.choice("coarse_space", TOP_DIMS)
    if name != "auto":
        return TOP_DIMS[name]
    if context.effort == DIRECT:
        return ALL_DOFS
    if context.name == "bank":
        return TOP_DIMS["bubbles" if space.tdim < 3 else "quadratic"]
    # Linears resolve too few waves, lock in elasticity, and miss what varies across anisotropy.
    if space.tdim < 3:
        plain = definite and not context.anisotropic and not COMPLEX and space.components == 1
        linear = plain and context.effort == FAST
    else:
        linears = context.comm.allreduce(np.count_nonzero(space.dims == 0)) * space.components
        waves = not definite and (facts.symmetric or facts.hermitian)
        linear = not waves and (context.effort == FAST or linears > _FEW_LINEARS)
    return TOP_DIMS["linear" if linear else "quadratic"]


def is_anisotropic(context: Context, linears: CoarseSpace) -> bool:
    """Whether a scalar 2D problem mostly couples its vertices in lines. Collective."""
    if context.space.tdim != 2 or context.space.components > 1:
        return False
    assert linears.matrix is not None
    diagonal = linears.matrix.getDiagonal()
    scale, ratios = np.abs(diagonal.array_r), np.zeros(len(linears.used))
    diagonal.destroy()
    with sparse_parts(linears.matrix) as parts:
        for starts, _, values, *_ in parts:
            rows = np.repeat(np.arange(len(scale)), np.diff(starts))
            ratios += np.bincount(rows, (np.abs(values) / scale[rows]) ** 2, len(scale))
    return bool(context.comm.allreduce(np.sum(ratios[linears.used] - _ANISOTROPY)) > 0)


def wants_multigrid(
    context: Context, facts: MatrixFacts, definite: bool, size: int, cheap_iterations: bool = False
) -> bool:
    """Whether to solve on linears with this many dofs by algebraic multigrid."""
    suitable = definite or not (facts.symmetric or facts.hermitian)
    return suitable and multigrid_pays(context, size, cheap_iterations)
