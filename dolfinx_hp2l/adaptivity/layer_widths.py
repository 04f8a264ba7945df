"""How fast a layer would decay away from each facet of a simplex, by the user's own form.

The element matrix is tested with linear and quadratic functions. For a form with diffusion A, wind
b and reaction c, whatever they depend on,

    a(l, m) + a(m, l) - a(lm, 1) - a(1, lm) = 2 (A grad l, grad m),
    a(l, 1) - a(1, l) = (b, grad l),    a(1, 1) = (c, 1).

If l is the linear function that vanishes on a facet, these give the k for which exp(-k l) solves
the equation. The components of a system are added up.
"""

import math
from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from petsc4py import PETSc

from dolfinx_hp2l.adaptivity.estimators.enrichment import CellValues
from dolfinx_hp2l.assembly.form_kernels import CellTensors
from dolfinx_hp2l.compat.meshes import geometric_dimension
from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.meshes.cell_shapes import cell_nodes, heights, inverse_jacobians, jacobians
from dolfinx_hp2l.meshes.entities import agreed_by_cells, cell_entities
from dolfinx_hp2l.meshes.reference_cell import lagrange
from dolfinx_hp2l.meshes.subcells import is_simplex
from dolfinx_hp2l.parallel.ghosts import combine
from dolfinx_hp2l.parallel.routing import Array
from dolfinx_hp2l.spaces.hp_nodes import Batch
from dolfinx_hp2l.spaces.hp_space import HpSpace

# The bilinear form, by enriched degree.
Form = Mapping[int, CellTensors]

# A cell this many times higher than the width of a layer does not resolve it.
STEEP = 24
# A facet is the lid of a stack of layers if one of its cells is this many times higher.
_LID = 5
# Diffusion below this part of the element matrix is lost in its rounding errors.
_ROUND_OFF = 1e-14
# The number of entries of the element matrices that are held at once.
_CHUNK = 2**21


class Rates(NamedTuple):
    """The height of some cells (rows) over the width of a layer at each facet (columns).

    Attributes:
        of_form: For a layer that wind or reaction make.
        of_cell: The same if the solution also has half a wave across the facet, as it has through
            the thickness of a plate.
        of_tails: That by which a stack of thin cells may have left a tail. In 2D a stack reaches
            so far that only a layer of the form does, on the other side of an interface.
        diffusion: That across the facet, integrated over the cell, over the squared height.
    """

    of_form: NDArray[np.float64]
    of_cell: NDArray[np.float64]
    of_tails: NDArray[np.float64]
    diffusion: NDArray[np.float64]


@cache
def _products(cell: basix.CellType, degree: int) -> NDArray[np.float64]:
    """The nodal values (rows) of the product of each two barycentric coordinates."""
    linear = lagrange(cell, 1).at(lagrange(cell, degree).element.points)
    return (linear[:, :, None] * linear[:, None]).reshape(len(linear), -1)


def _moments(space: HpSpace, form: Form, cells: NDArray[np.int32]) -> Array:
    """`[cell, i, j, k, l]` is the form of the trial function l_k l_l and the test one l_i l_j."""
    degree, size, count = min(form), space.block_size, space.mesh.topology.dim + 1
    inside, products = form[degree].inside_cells(), _products(space.mesh.basix_cell(), degree)
    nodes, parts = len(products), [np.empty((0, count**2, count**2))]
    step = max(1, _CHUNK // (nodes * size) ** 2)
    for start in range(0, len(cells), step):
        matrices = inside.on_cells(cells[start : start + step]).reshape(
            -1, nodes, size, nodes, size
        )
        parts.append(products.T @ np.einsum("cikjk->cij", matrices) @ products)
    return np.concatenate(parts).reshape(len(cells), *[count] * 4)


def decay_rates(space: HpSpace, form: Form, cells: NDArray[np.int32]) -> Rates:
    """Those of some ascending cells."""
    moments = _moments(space, form, cells)
    # The coordinates add up to one, so a sum over an index lowers the degree.
    linear, with_one = moments.sum(axis=(2, 4)), moments.sum(axis=(3, 4)) + moments.sum(axis=(1, 2))
    diffusion = (linear + linear.transpose(0, 2, 1) - with_one) / 2
    wind, reaction = linear.sum(axis=1) - linear.sum(axis=2), linear.sum(axis=(1, 2))[:, None]
    across = np.einsum("cii->ci", diffusion)
    noise = _ROUND_OFF * np.abs(linear).max(axis=(1, 2))[:, None] + np.finfo(np.float64).tiny
    across = np.where(np.abs(across) > noise, across, noise)
    # A reaction that is lost in the round-off of the diffusion along another direction.
    reaction = np.where(np.abs(reaction) > 1e3 * noise, reaction, 0)
    # [cell, facet, i]: the part of the gradient of l_i that lies in the facet.
    along = np.abs(across[:, None] - diffusion**2 / across[:, :, None]).max(axis=2)
    drift = wind / (2 * across)

    def rate(sink: Array) -> NDArray[np.float64]:
        return (np.sqrt(drift**2 + sink + 0j) - drift).real

    sink, waves = reaction / across, np.pi**2 * along / np.abs(across)
    of_form, of_cell = rate(sink), rate(sink + waves)
    of_tails = of_cell if space.mesh.topology.dim == 3 else of_form
    return Rates(of_form, of_cell, of_tails, np.abs(across) / space.block_size)


def can_have_layers(mesh: Mesh) -> bool:
    """Whether the mesh is one of triangles in the plane, or of tetrahedra."""
    return is_simplex(mesh.basix_cell()) and 1 < mesh.topology.dim == geometric_dimension(mesh)


def lids(mesh: Mesh) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Which facets of each owned cell have a far thinner cell behind, and which a far thicker."""
    own = heights(mesh)
    low, high = (agreed_by_cells(mesh, mesh.topology.dim - 1, own, op) for op in (MPI.MIN, MPI.MAX))
    return own > _LID * low, _LID * own < high


def squared_tails(
    space: HpSpace, form: Form, batches: list[Batch], solution: CellValues
) -> NDArray[np.float64]:
    """The squared norm of what a layer has beyond its thin cells, on each owned cell. Collective.

    In the thick cell that follows, no higher degree shows it. It shows as a jump J of the flux,
    which a layer of width w and diffusion k evens out with the energy J^2 w / 2k for each area.
    """
    mesh, squares = space.mesh, np.zeros(len(space.degrees))
    if not can_have_layers(mesh):
        return squares
    above, below = lids(mesh)
    if not on_any_rank(mesh.comm, above.any()):
        return squares
    tdim, sides, corners = mesh.topology.dim, above | below, basix.geometry(mesh.basix_cell())
    cells = np.flatnonzero(sides.any(axis=1)).astype(np.int32)
    rates, diffusion = np.zeros((2, *sides.shape))
    found = decay_rates(space, form, cells)
    rates[cells], diffusion[cells] = found.of_tails, found.diffusion
    own, volumes = heights(mesh), inverse_jacobians(mesh)[1][:, None] / math.factorial(tdim)
    conductivities, facets = diffusion * own**2 / volumes, cell_entities(mesh, tdim - 1)
    index_map, nodes = mesh.topology.index_map(tdim - 1), cell_nodes(mesh)
    components = mesh.comm.allreduce(max((each.shape[2] for each in solution), default=0), MPI.MAX)
    jumps = np.zeros((index_map.size_local + index_map.num_ghosts, components), PETSc.ScalarType)
    middles = (corners.sum(axis=0) - corners) / tdim
    inward = np.vstack([-np.ones(tdim), np.eye(tdim)])[:, :, None]
    for (degree, batch), values in zip(batches, solution, strict=True):
        rows = sides[batch].any(axis=1)
        cells, table = batch[rows], lagrange(mesh.basix_cell(), degree).element.tabulate(1, middles)
        inverses = np.linalg.inv(jacobians(mesh, nodes[cells], middles)[..., :tdim])
        gradients = inverses @ (table[1:, :, :, 0].swapaxes(0, 1) @ values[rows, None])
        normals = inverses @ inward
        slopes = (normals * gradients).sum(axis=2) / np.linalg.norm(normals, axis=2)
        np.add.at(jumps, facets[cells], slopes * conductivities[cells, :, None])
    combine(mesh.comm, index_map, jumps, MPI.SUM)
    cells, local = np.nonzero(above & (rates > STEEP))
    squared = (np.abs(jumps[facets[cells, local]]) ** 2).sum(axis=1)
    tails = squared * tdim * volumes[cells, 0] / (2 * (rates * conductivities)[cells, local])
    return np.bincount(cells, tails, len(squares))
