"""Layers of long, thin cells around the singular edges of a 3D problem.

The solution is smooth along such an edge, so cells that are bisected toward it are mostly wasted.
"""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_hp2l.adaptivity.estimation import Details
from dolfinx_hp2l.adaptivity.refinement import Plan, can_split
from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.meshes.cell_shapes import around_vertices
from dolfinx_hp2l.meshes.reference_cell import entity_vertices

# The edges that leave a singular one are cut at this part of their length.
_GRADING = 0.2
# The error gathers at an edge if its squared gradient is so many times that at the other edges.
_DOMINANCE = 2
# Below this degree one more gains as much as a layer, for fewer dofs.
_LEAST_DEGREE = 5


def toward_singular_edges(plan: Plan, details: Details, max_degree: int) -> Plan:
    """Add a layer where the plan bisects cells whose error is at a singular edge. Collective."""
    mesh, degrees = details.space.mesh, details.space.degrees
    if mesh.topology.dim != 3 or not on_any_rank(mesh.comm, np.any(plan.split)):
        return plan
    ends = entity_vertices(mesh.basix_cell(), 1)

    def in_some_cell(at_vertices: NDArray[np.bool_]) -> NDArray[np.bool_]:
        return around_vertices(mesh, at_vertices.astype(np.int32), MPI.MAX) > 0

    def vertices_of(edges: NDArray[np.bool_]) -> NDArray[np.bool_]:
        return in_some_cell(edges @ (ends[:, :, None] == np.arange(4)).any(axis=1))

    singular, gradients = details.at_ridges < 1, details.expansion.at_edges
    others = gradients.max(axis=1, keepdims=True, where=~singular, initial=0)
    active = singular & (gradients > _DOMINANCE * others)
    split = np.asarray(plan.split)
    rough = split & vertices_of(active).any(axis=1)
    asks = active & (rough & (degrees >= min(_LEAST_DEGREE, max_degree)))[:, None]
    # Around the edge, a vertex that is graded or a cell too small to cut comes first.
    busy = in_some_cell(np.asarray(plan.singular) | ~can_split(mesh)[:, None])
    first, second = (vertices_of(asks) & ~busy)[:, ends].transpose(2, 0, 1)
    cuts = np.where(first, _GRADING, 1 - _GRADING) * ((first != second) & ~singular)
    cut = cuts.any(axis=1)
    raised = rough & ~cut & (degrees < max_degree)
    new = np.where(cut | raised, np.maximum(degrees + raised, plan.degrees), plan.degrees)
    return plan._replace(degrees=new, split=cut | (split & ~raised), cuts=cuts)
