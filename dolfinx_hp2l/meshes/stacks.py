"""Where to cut edges so that stacks of thin cells lie along a wall.

The functions take values at each vertex (columns) of each owned simplex (rows), which are zero off
the wall. They return an array whose entry `[cell, edge, end, level]` is the distance of a level
from that end of the edge, as a part of its length, or 0.
"""

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.meshes.cell_shapes import around_vertices, cell_nodes, finest_cuts, jacobians
from dolfinx_hp2l.meshes.entities import agreed_by_cells
from dolfinx_hp2l.meshes.reference_cell import entity_vertices

Values = NDArray[np.float64]

# A level is not cut within this factor of the height of a vertex.
_CLEARANCE = 1.5
# A vertex below this part of the layer's width lies where the wall would go on.
_ON_WALL = 0.01
# The most edges in a path from the wall to a vertex that lies below the last level.
_MOST_HOPS = 6


def geometric_stacks(mesh: Mesh, levels: Values, ratio: float) -> Values:
    """So many levels on the edges that leave the wall, each `ratio` times the next. Collective."""
    at_ends = levels[:, entity_vertices(mesh.basix_cell(), 1), None]
    powers = np.arange(mesh.comm.allreduce(levels.max(initial=0), MPI.MAX), 0, -1)
    return ratio**powers * ((powers <= at_ends) & (at_ends[:, :, ::-1] == 0))


def parallel_stacks(mesh: Mesh, normals: Values, widths: Values, depths: Values) -> Values:
    """Levels at given distances from the wall. Collective.

    Where an earlier stack meets the wall, they also cross edges that start off it.

    Args:
        mesh: The mesh.
        normals: Those of the wall, toward the side of the stack.
        widths: The unit of the distances.
        depths: The distances, ascending.
    """
    corners, ends = basix.geometry(mesh.basix_cell()), entity_vertices(mesh.basix_cell(), 1)
    # The chord of a curved edge would leave the wall even where the edge runs along it.
    tangents = (corners - corners[:, None]) @ jacobians(mesh, cell_nodes(mesh), corners)
    heights, wall = np.where(widths > 0, 0, np.inf), np.dstack([normals, widths])

    def reached() -> Values:
        """`[cell, i, j]` is the height of vertex j as seen from vertex i."""
        return heights[:, :, None] + (tangents * wall[:, :, None, :3]).sum(axis=3)

    for _ in range(_MOST_HOPS):
        seen, units = reached(), wall[:, :, 3:]
        near = (seen > _ON_WALL * units) & (seen < _CLEARANCE * depths[-1] * units)
        seen = np.where(near & np.isinf(heights)[:, None], seen, np.inf)
        least = around_vertices(mesh, seen.min(axis=1), MPI.MIN)
        if not on_any_rank(mesh.comm, np.isfinite(least).any()):
            break
        offers = np.where((seen == least[:, None])[..., None], wall[:, :, None], -np.inf).max(
            axis=1
        )
        taken = np.dstack([around_vertices(mesh, offers[:, :, i], MPI.MAX) for i in range(4)])
        heights, wall = (
            np.minimum(heights, least),
            np.where(np.isinf(least)[..., None], wall, taken),
        )
    low, high = heights[:, ends, None], reached()[:, ends, ends[:, ::-1], None]
    levels = depths * wall[:, ends, 3:]
    crossed = (_CLEARANCE * low < levels) & (_CLEARANCE * levels < high) & (low[:, :, ::-1] > 0)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(crossed, (levels - low) / (high - low), 0)


def as_cuts(mesh: Mesh, stacks: list[Values]) -> Values:
    """The `cuts` of some stacks, without those too fine for floating point. Collective."""
    parts = np.concatenate(stacks, axis=3)
    parts *= parts > 8 * agreed_by_cells(mesh, 1, finest_cuts(mesh), MPI.MAX)[:, :, None, None]
    return np.where(parts[:, :, 1] > 0, 1 - parts[:, :, 1], parts[:, :, 0])
