"""Turns a plan that treats all directions alike into one that follows layers."""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_hp2l.adaptivity.directions import directions
from dolfinx_hp2l.adaptivity.estimation import Estimate
from dolfinx_hp2l.adaptivity.layer_widths import can_have_layers, lids
from dolfinx_hp2l.adaptivity.layers import Symptoms, among_thin_cells, peeling_cuts
from dolfinx_hp2l.adaptivity.refinement import Plan
from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.meshes.entities import agreed_by_cells
from dolfinx_hp2l.spaces.hp_space import degree_limit

# The error has a clear direction if it varies so little along some edge. The edges along which it
# varies so much are then cut.
_CLEAR, _STRONG = 0.015, 0.25
# Cells at a degree that the user capped are split again and again, so a vaguer direction pays.
_CLEAR_IF_CAPPED = 0.1
# If it gathers so much at one end of an edge, the cut lies this near to that end.
_ONE_SIDED, _NEAR = 0.4, 0.25
# Up to this degree the decay on thin cells, which span several widths of a layer, says little.
_PATIENT_DEGREE = 5
# A thin cell with this part of the greatest error lifts its neighbours even if it is not marked.
_URGENT = 0.5
# A goal seldom needs a whole wall, so it peels only layers thinner than this part of a cell.
_DEEP = 0.03


def _is_deep(comm: MPI.Comm, cuts: NDArray[np.float64]) -> bool:
    return on_any_rank(comm, ((cuts > 0) & (np.minimum(cuts, 1 - cuts) < _DEEP)).any())


def directed(plan: Plan, estimate: Estimate, marked: NDArray[np.bool_], max_degree: int) -> Plan:
    """The plan with layers peeled off walls, or else with cuts along the error. Collective."""
    space, mesh, details = estimate.space, estimate.space.mesh, estimate.details
    if details is None or not can_have_layers(mesh) or estimate.total == 0:
        return plan
    if not on_any_rank(mesh.comm, marked.any()):
        return plan
    error, split, singular = directions(details), np.asarray(plan.split), np.asarray(plan.singular)
    rough = split | (singular.any(axis=1) & marked)
    cuts = peeling_cuts(Symptoms(details, estimate.cells, error, marked, rough))
    if cuts is not None and (estimate.goal is None or _is_deep(mesh.comm, cuts)):
        # An unresolved layer disturbs the solution everywhere, so the rest can wait.
        return Plan(space.degrees, cuts.any(axis=(1, 2)), np.zeros_like(singular), cuts)

    given = np.broadcast_to(plan.cuts, error.sides.shape)
    undecided, thin = split & ~given.any(axis=1), among_thin_cells(details)
    # What looks like the tail of a layer is mostly the error of the thin cells below.
    resolvable = (details.hidden_share < 0.5) | lids(mesh)[0].any(axis=1)
    patient = thin & undecided & resolvable & (space.degrees < min(_PATIENT_DEGREE, max_degree))
    degrees = np.where(thin, np.maximum(plan.degrees, space.degrees + patient), plan.degrees)
    # An edge has the least degree of its cells, and in a thin cell a poor edge spoils all of it.
    greatest = mesh.comm.allreduce(estimate.cells.max(initial=0), MPI.MAX)
    urgent = thin & (marked | (estimate.cells >= _URGENT * greatest))
    wanted = agreed_by_cells(mesh, 1, np.minimum(degrees, max_degree) * urgent, MPI.MAX)

    split, one_sided = split & ~patient, np.abs(error.sides) > _ONE_SIDED
    places = 0.5 + np.sign(error.sides) * (0.5 - _NEAR) * one_sided
    capped = (space.degrees >= max_degree) & (max_degree < degree_limit(mesh))
    clear = error.strengths.min(axis=1) < np.where(capped, _CLEAR_IF_CAPPED, _CLEAR)
    along = split & undecided & (thin | clear)
    cuts = given + places * ((error.strengths > _STRONG) & along[:, None])
    return Plan(np.maximum(degrees, wanted.max(axis=1)), split, singular, cuts)
