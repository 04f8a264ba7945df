"""Whether to split a cell, to grade the mesh toward its vertex, or to change its degree."""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray

from dolfinx_hp2l.adaptivity.anisotropy import directed
from dolfinx_hp2l.adaptivity.estimation import Estimate
from dolfinx_hp2l.adaptivity.expansions import Expansion, dofs_per_degree
from dolfinx_hp2l.adaptivity.marking import gains
from dolfinx_hp2l.adaptivity.refinement import Plan, can_split, checked_flags
from dolfinx_hp2l.adaptivity.singular_edges import toward_singular_edges
from dolfinx_hp2l.errors import raised_on_all_ranks
from dolfinx_hp2l.meshes.cell_shapes import around_vertices
from dolfinx_hp2l.meshes.subcells import is_simplex
from dolfinx_hp2l.spaces.hp_space import degree_limit

# A cell whose error falls by less than this factor with each degree is better split.
_SLOWEST_DECAY = 0.6
# A vertex is singular if in all of its cells the squared gradient of the error is this many times
# greater there than at the other vertices, and in one of them the decay is slower than this.
_DOMINANCE, _SINGULAR_DECAY = 10, 0.5
# A cell loses a degree that buys less than this part of what any marked cell stands to gain.
_IDLE = 0.1
# Above this degree the halves of a cell do as well with one degree less.
_HIGH_DEGREE = 4


def check_options(mesh: Mesh, strategy: str, max_degree: int | None) -> None:
    """Raise if `choose` cannot work with these arguments."""
    if strategy not in ("hp", "h", "p"):
        raise ValueError(f'strategy must be "hp", "h" or "p", not {strategy!r}.')
    if max_degree not in (None, *range(1, degree_limit(mesh) + 1)):
        raise ValueError(f"max_degree must be from 1 to {degree_limit(mesh)}, not {max_degree!r}.")
    if strategy == "h" and not is_simplex(mesh.basix_cell()):
        raise NotImplementedError(
            f"Cells of type {mesh.basix_cell().name} cannot be split locally, since DOLFINx has "
            'no hanging nodes. Use strategy="p", or triangles or tetrahedra.'
        )


def _singular_vertices(
    mesh: Mesh, expansion: Expansion, splittable: NDArray[np.bool_], marked: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Which vertices of each owned cell are singular and have a marked cell."""

    def in_some_cell(flags: NDArray[np.bool_]) -> NDArray[np.bool_]:
        return around_vertices(mesh, flags.astype(np.int32), MPI.MAX) > 0

    runner_up = np.sort(expansion.at_vertices, axis=1)[:, -2:-1]
    dominant = (expansion.at_vertices > _DOMINANCE * runner_up) & splittable[:, None]
    return (
        ~in_some_cell(~dominant)
        & in_some_cell(expansion.decay > _SINGULAR_DECAY)
        & in_some_cell(marked)
    )


def choose(
    estimate: Estimate, marked: ArrayLike, strategy: str = "hp", max_degree: int | None = None
) -> Plan:
    """Decide how to refine the marked cells, and where to lower the degree. Collective.

    On each cell the solution, improved by the estimator's error function, is expanded in
    polynomials that are orthogonal in the H1 seminorm. Where the terms decay fast the degree is
    raised, and elsewhere the cell is split. The mesh is graded toward a vertex at which the error
    gathers in all of its cells. An unmarked cell whose last term is negligible loses a degree.
    Where the solution has a layer, or the error a clear direction, the cuts make thin cells.

    Args:
        estimate: The result of `estimate`.
        marked: Whether each owned cell is to be refined.
        strategy: "hp"; "h" only splits cells, and "p" only changes degrees. On quadrilaterals and
            hexahedra "hp" is "p".
        max_degree: No degree is raised above this; by default 12, or 8 in 3D.
    """
    mesh, degrees = estimate.space.mesh, estimate.space.degrees
    check_options(mesh, strategy, max_degree)
    with raised_on_all_ranks(mesh.comm):
        marked = checked_flags("marked", marked, degrees.shape)
    splittable = can_split(mesh) & (strategy != "p")
    if strategy == "h":
        return Plan(degrees, marked & splittable)
    if estimate.details is None:
        raise ValueError(
            "Choosing degrees needs the error function. Put your indicators into an estimate that "
            'has it, by dataclasses.replace(estimate, cells=...), or use strategy="h".'
        )
    expansion = estimate.details.expansion
    singular = _singular_vertices(mesh, expansion, splittable, marked)
    graded = singular.any(axis=1)
    smooth = (expansion.decay < _SLOWEST_DECAY) & (estimate.details.hidden_share < 0.5)
    top = max_degree or degree_limit(mesh)
    raised = marked & ~graded & (degrees < top) & (smooth | ~splittable)
    split = marked & ~graded & ~raised & splittable

    least = mesh.comm.allreduce(gains(estimate)[marked].min(initial=np.inf), MPI.MIN)
    losses = estimate.cells**2 * expansion.one_lower / dofs_per_degree(mesh, degrees)
    idle = ~marked & ~graded & (degrees > 1) & (losses < _IDLE * least) & np.isfinite(least)
    lowered = idle | (
        split & (degrees > _HIGH_DEGREE) & (~smooth | (degrees == degree_limit(mesh)))
    )
    plan = Plan(degrees + raised - lowered, split, singular)
    plan = toward_singular_edges(plan, estimate.details, top)
    return directed(plan, estimate, marked, top) if strategy == "hp" else plan
