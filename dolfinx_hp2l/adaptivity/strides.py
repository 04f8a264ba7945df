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
from dolfinx_hp2l.adaptivity.estimation import Details, Estimate
from dolfinx_hp2l.adaptivity.history import Step
from dolfinx_hp2l.adaptivity.marking import gains, mark
from dolfinx_hp2l.adaptivity.refinement import Plan, Refinement, can_split, refine
from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.meshes.cell_shapes import around_vertices, cell_corners
from dolfinx_hp2l.parallel.routing import fetch, gathered
from dolfinx_hp2l.spaces.hp_space import degree_limit

# An ordinary step cuts the squared error by about this factor, and a long one by that.
_ORDINARY, _LONG = 0.3, 1.2e-3
# The last step aims at this part of the squared tolerance.
_AIM = 0.7
# It marks at least this part of the squared error.
_SHORTEST = 0.4
# The dofs grow, so the threshold must fall by this power of the factor on the squared error.
_POWER = 1.13
# So many dofs are few, and such an accuracy is soon reached.
_FEW_DOFS, _LOOSE = 1000, 3e-5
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
    core = np.asarray(plan.degrees)
    core = np.maximum(np.minimum(core, 2), core - _outer(layers, exponents))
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
            core = np.where(layers.any(axis=1), inherited[:, 0], inherited[:, 1])
            layers[around_vertices(space.mesh, at_limit, MPI.MAX) > 0] = 0
            plan = Plan(core, False, layers > 0)
    return chain


def _lowering(step: Step, details: Details, wanted: float) -> float:
    """The factor on an ordinary step's threshold, if the squared error is to fall by `wanted`."""
    # Ordinary steps come nearer to the fewest dofs, so they stay where a few cheap ones will do.
    if step.space.num_dofs < _FEW_DOFS and wanted * details.accuracy**2 > _LOOSE**2:
        return 1.0
    # The short step comes first, while steps are cheap.
    wanted /= _LONG ** max(np.floor(np.log(wanted / _ORDINARY**2) / np.log(_LONG)), 0)
    # Until the solution has a correct digit or two, its errors say little about those to come.
    return min(max(wanted, details.accuracy**2) / _ORDINARY, 1) ** _POWER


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
    details, priorities, comm = estimate.details, gains(estimate), step.space.mesh.comm
    # A goal's error is a product of two errors already.
    wanted = _AIM * (remaining**2 if estimate.goal is None else remaining)
    if details is None or wanted == 0:
        return []
    lowering = _lowering(step, details, wanted)
    threshold = lowering * comm.allreduce(priorities[marked].min(initial=np.inf), MPI.MIN)
    strong = on_any_rank(comm, (details.exponents < _STRONG).any())
    if not (0 < threshold < np.inf and (lowering < 1 or strong)):
        return []
    # The margin keeps round-off from breaking a symmetry.
    excess, top = priorities / threshold * (1 + 1e-3), max_degree or degree_limit(mesh)
    plan, decay = choose(estimate, excess >= 1, strategy, max_degree), details.expansion.decay
    singular = np.broadcast_to(plan.singular, cell_corners(mesh).shape[:2])
    cut, raised = singular.any(axis=1) | np.asarray(plan.split), np.greater(plan.degrees, degrees)
    # A cut cannot be undone, and may look needless once the neighbours are better. So a step is
    # long only if it cuts no cells but those at ridges that are known to be singular.
    doubtful = lowering < 1 and (cut & (details.exponents == 1)).any()
    if on_any_rank(comm, doubtful) or not on_any_rank(comm, (cut | raised).any()):
        return []
    higher = np.minimum(degrees + _repeats(excess, decay**2, _MOST_DEGREES), top)
    clear = raised & (decay < _CLEAR_DECAY) & (lowering < 1)
    plan = plan._replace(degrees=np.where(clear, higher, plan.degrees))
    excess = np.maximum(excess * (lowering < 1), min(1 / wanted, 2))
    layers = _repeats(excess, _SHRINKING ** (-2 * details.exponents), _MOST_LAYERS)
    # In 3D the exponents are those of edges, and one layer at a vertex gains much more.
    layers[(details.exponents == 1) | (mesh.topology.dim != 2)] = 1
    layers = around_vertices(mesh, layers[:, None] * singular, MPI.MAX)
    return _graded(step, plan, layers, details.exponents, top)


def short_step(
    estimate: Estimate, marked: NDArray[np.bool_], remaining: float
) -> NDArray[np.bool_]:
    """Fewer than the `marked` cells, if those would overshoot the tolerance. Collective."""
    fraction = max(1 - _AIM * remaining**2, _SHORTEST)
    return (
        mark(estimate, fraction) if fraction < 1 - _ORDINARY and estimate.goal is None else marked
    )
