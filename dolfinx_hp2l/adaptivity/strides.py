"""Several steps of the loop in one, while the tolerance is far away.

A cell is refined when its gain passes a threshold that falls from step to step. What would pass it
before the tolerance is met can as well be refined now, and more than once where the decay of the
error tells what each degree, or each layer of cells at a singular vertex, will leave.
"""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from dolfinx_hp2l.adaptivity.choice import choose
from dolfinx_hp2l.adaptivity.history import Step
from dolfinx_hp2l.adaptivity.marking import gains
from dolfinx_hp2l.adaptivity.refinement import Plan, Refinement, can_split, refine
from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.meshes.cell_shapes import around_vertices, cell_corners
from dolfinx_hp2l.parallel.routing import fetch, gathered
from dolfinx_hp2l.spaces.hp_space import degree_limit

# An ordinary step cuts the squared error by about this factor, and a long one by that.
_ORDINARY, _LONG = 0.3, 1.2e-3
# The last step aims at this part of the squared tolerance.
_AIM = 0.7
# The dofs grow, so the threshold must fall by this power of the factor on the squared error.
_POWER = 1.13
# A decay faster than this is trusted for up to so many degrees at once.
_CLEAR_DECAY, _MOST_DEGREES = 0.45, 3
# A layer is a third as wide as the last, and at most so many are added at once.
_SHRINKING, _MOST_LAYERS = 3.0, 12
# The degree rises from layer to layer by this multiple of the singularity's exponent.
_SLOPE = 0.75
# Below this exponent one layer does less than an ordinary step.
_STRONG = 0.3


def _repeats(
    excess: NDArray[np.float64], factor: NDArray[np.float64], most: int
) -> NDArray[np.int32]:
    """How often `excess` must be multiplied by `factor` to fall below 1, from 1 to `most`."""
    needed = np.log(np.maximum(excess, 1)) / -np.log(np.clip(factor, 1e-4, 0.99))
    return np.clip(np.ceil(needed), 1, most).astype(np.int32)


def _outer(layers: NDArray[np.int32], exponents: NDArray[np.float64]) -> NDArray[np.int32]:
    """By how much the degree of the next layer in each cell exceeds that of the innermost."""
    return (np.maximum(layers.max(axis=1) - 1, 0) * _SLOPE * exponents + 0.5).astype(np.int32)


def _graded(
    step: Step, plan: Plan, layers: NDArray[np.int32], exponents: NDArray[np.float64], top: int
) -> list[Refinement]:
    """Carry out a plan with this many layers at each vertex (columns) of each cell (rows)."""
    space, tags, geometry, comm = step.space, step.tags, step.geometry, step.space.mesh.comm
    points = gathered(comm, cell_corners(space.mesh)[layers > 1])
    counts, chain = gathered(comm, layers[layers > 1]), []
    # The outermost layer keeps a high degree, and the others descend from it.
    core = np.maximum(np.minimum(plan.degrees, 2), plan.degrees - _outer(layers, exponents))
    for done in range(1, counts.max(initial=1) + 1):
        degrees = np.maximum(core, np.minimum(core + _outer(layers, exponents), top))
        last = done >= counts.max(initial=1)
        # Numbering the dofs of many degrees is the dearest part of a space that is never used.
        given = degrees if last else comm.allreduce(degrees.max(initial=1), MPI.MAX)
        refined = refine(space, plan._replace(degrees=given), tags, last, geometry)
        chain.append(refined)
        if not last:
            space, tags, geometry = refined.space, refined.tags, refined.geometry
            distances, nearest = KDTree(points).query(cell_corners(space.mesh), p=np.inf)
            layers = np.where(distances == 0, np.maximum(counts[nearest] - done, 0), 0)
            exponents = fetch(comm, exponents, refined.parents)
            at_limit = (~can_split(space.mesh)).astype(np.int32)
            inherited = fetch(comm, np.column_stack([core, degrees]), refined.parents)
            core = np.where(layers.any(axis=1), *inherited.T)
            layers[around_vertices(space.mesh, at_limit, MPI.MAX) > 0] = 0
            plan = Plan(core, False, layers > 0)
    return chain


def long_step(
    step: Step, marked: NDArray[np.bool_], remaining: float, strategy: str, max_degree: int | None
) -> list[Refinement]:
    """The refinements of a long step, or none if an ordinary one is due. Collective.

    Args:
        step: The last step.
        marked: The cells that an ordinary step would refine.
        remaining: The tolerance over the estimate; zero if there is no tolerance to aim at.
        strategy: As for `choose`.
        max_degree: As for `choose`.
    """
    estimate, mesh, degrees = step.estimate, step.space.mesh, step.space.degrees
    details, priorities = estimate.details, gains(estimate)
    if details is None or remaining == 0:
        return []
    # A goal's error is a product of two errors already.
    wanted = _AIM * (remaining**2 if estimate.goal is None else remaining)
    if wanted >= _ORDINARY and not on_any_rank(mesh.comm, (details.exponents < _STRONG).any()):
        return []
    # The short step comes first, while steps are cheap.
    wanted /= _LONG ** max(np.floor(np.log(wanted / _ORDINARY**2) / np.log(_LONG)), 0)
    # Until the solution has a correct digit or two, its errors say little about those to come.
    ahead = min(max(wanted, details.accuracy**2) / _ORDINARY, 1) ** _POWER
    threshold = ahead * mesh.comm.allreduce(priorities[marked].min(initial=np.inf), MPI.MIN)
    if not 0 < threshold < np.inf:
        return []
    # The margin keeps round-off from breaking a symmetry.
    excess, top = priorities / threshold * (1 + 1e-3), max_degree or degree_limit(mesh)
    plan, decay = choose(estimate, excess >= 1, strategy, max_degree), details.expansion.decay
    clear = (plan.degrees > degrees) & (decay < _CLEAR_DECAY)
    raised = np.minimum(degrees + _repeats(excess, decay**2, _MOST_DEGREES), top)
    plan = plan._replace(degrees=np.where(clear, raised, plan.degrees))
    singular = np.broadcast_to(plan.singular, cell_corners(mesh).shape[:2])
    changed = np.any(plan.split) or singular.any() or (plan.degrees > degrees).any()
    if not on_any_rank(mesh.comm, changed):
        return []
    # In 3D the exponents are those of edges, and one layer at a vertex gains much more.
    leaves = _SHRINKING ** (-2 * details.exponents)
    layers = _repeats(
        np.maximum(excess, min(1 / wanted, 2)),
        leaves,
        _MOST_LAYERS if mesh.topology.dim == 2 else 1,
    )
    layers = around_vertices(mesh, layers[:, None] * singular, MPI.MAX)
    return _graded(step, plan, layers, details.exponents, top)
