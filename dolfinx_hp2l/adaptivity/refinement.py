"""Carries out a plan: a new space, with the tags and the solution handed on."""

from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray

from dolfinx_hp2l.errors import on_any_rank, raised_on_all_ranks
from dolfinx_hp2l.meshes import cutting
from dolfinx_hp2l.meshes.balance import balanced_ranks
from dolfinx_hp2l.meshes.cell_shapes import around_vertices, cell_corners, finest_cuts
from dolfinx_hp2l.meshes.entities import num_owned_cells
from dolfinx_hp2l.meshes.geometry import Geometry
from dolfinx_hp2l.meshes.reference_cell import entity_vertices, lagrange, num_entities
from dolfinx_hp2l.meshes.remeshing import Descent, cut_mesh, has_ghosts
from dolfinx_hp2l.meshes.subcells import is_simplex
from dolfinx_hp2l.meshes.tags import Tag, Tags, carried, check_transferable, checked_tags
from dolfinx_hp2l.spaces.hp_space import HpSpace, checked_degrees

# The edges at a singular vertex are cut at this part of their length.
_GRADING = 1 / 3


class _PlanTuple(NamedTuple):
    degrees: ArrayLike
    split: ArrayLike = False
    singular: ArrayLike = False


class Plan(_PlanTuple):
    """What is to become of each owned cell. It unpacks into `degrees, split, singular`.

    Attributes:
        degrees: Its new degree, which its children inherit.
        split: Whether to split it: as `cuts` says, or else by bisecting its longest edge.
        singular: For each of its vertices (columns), whether to grade the mesh toward it: all
            edges that meet there are cut, at a third of their length.
        cuts: For each of its edges (columns, in Basix's order), where to cut it if the cell is
            split: the distance from its first vertex as a part of its length, or 0 for no cut.
            No further edges are cut to keep the angles, so this can make thin cells. A third
            axis holds the cuts for a stack of layers, from the innermost on.
    """

    cuts: ArrayLike = 0.0

    def __new__(
        cls,
        degrees: ArrayLike,
        split: ArrayLike = False,
        singular: ArrayLike = False,
        cuts: ArrayLike = 0.0,
    ) -> "Plan":
        plan = super().__new__(cls, degrees, split, singular)
        plan.cuts = cuts
        return plan

    def _replace(self, **changes: ArrayLike) -> "Plan":  # type: ignore[override]
        return Plan(**(self._asdict() | {"cuts": self.cuts} | changes))


class Refinement:
    """The result of `refine`.

    Attributes:
        space: The new space. Its mesh is the old one if no cell was split, curved or moved.
        tags: The tags and Functions, on that mesh.
        parents: For each owned cell, the global index of the old cell that contains it.
        geometry: The `Geometry` on that mesh, if one was given.
    """

    def __init__(
        self,
        space: HpSpace,
        tags: dict[str, Tag],
        geometry: Geometry | None,
        old: Mesh,
        descent: Descent,
    ) -> None:
        self.space, self.tags, self.geometry = space, tags, geometry
        self.parents, self._old, self._descent = descent.parents, old, descent

    def transfer(self, u: fem.Function) -> fem.Function:
        """The same function on the new mesh, exactly, in the same element. Collective.

        Where a geometry moves the nodes of a cell, the function moves with them.

        Args:
            u: A Function on the old mesh: Lagrange or DG, Raviart-Thomas, BDM, Nedelec, or mixed.
        """
        if not isinstance(u, fem.Function) or u.function_space.mesh is not self._old:
            raise ValueError("transfer needs a Function on the mesh that was refined.")
        return carried(self._descent, self._old, u)


def can_split(mesh: Mesh) -> NDArray[np.bool_]:
    """Which owned cells are simplices whose children floating point can tell apart."""
    return (finest_cuts(mesh) < 1 / 8) & is_simplex(mesh.basix_cell())


def checked_flags(name: str, given: ArrayLike, shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """One boolean, or an array of them, in this shape."""
    flags = np.asarray(given)
    if (flags.size and flags.dtype != bool) or flags.shape not in ((), shape):
        raise ValueError(
            f"{name} must be booleans with a row for each owned cell, of shape {shape}, not "
            f"{flags.dtype} of shape {flags.shape}."
        )
    return np.broadcast_to(flags.astype(bool), shape)


def _checked_cuts(given: ArrayLike, shape: tuple[int, int]) -> NDArray[np.float64]:
    cuts = np.asarray(given, dtype=np.float64)
    fits = cuts.ndim == 0 or (cuts.ndim <= 3 and cuts.shape[:2] == shape)
    if not fits or not ((cuts >= 0) & (cuts < 1)).all():
        raise ValueError(
            "cuts must have a number of at least 0 and below 1 for each edge of each owned cell, "
            f"in the shape {shape}, or several along a third axis."
        )
    return cuts if cuts.ndim == 3 else np.broadcast_to(cuts, shape)[:, :, None]


def _cuts(mesh: Mesh, plan: Plan) -> cutting.Cuts | None:
    """Where to cut the cells, if any is split."""
    cell, count = mesh.basix_cell(), num_owned_cells(mesh)
    with raised_on_all_ranks(mesh.comm):
        split = checked_flags("split", plan.split, (count,))
        singular = checked_flags("singular", plan.singular, (count, num_entities(cell, 0)))
        directed = _checked_cuts(plan.cuts, (count, num_entities(cell, 1))) * split[:, None, None]
        cut = split | singular.any(axis=1)
        if cut.any() and not is_simplex(cell):
            raise NotImplementedError(
                f"Cells of type {cell.name} cannot be split locally, since DOLFINx has no hanging "
                "nodes. Change only their degrees, or use triangles or tetrahedra."
            )
        thinnest = np.minimum(directed, 1 - directed).min((1, 2), where=directed > 0, initial=1 / 8)
        if cut.any() and (cut & (finest_cuts(mesh) >= thinnest)).any():
            raise ValueError(
                "A cell is too small to be split in double precision. Move the origin to the "
                "point toward which the mesh is refined."
            )
    if not on_any_rank(mesh.comm, cut.any()):
        return None
    singular = around_vertices(mesh, singular.astype(np.int32), MPI.MAX) > 0
    first, second = singular[:, entity_vertices(cell, 1)].transpose(2, 0, 1)
    bisected = cutting.longest_edges(mesh) & (split & ~directed.any(axis=(1, 2)))[:, None]
    chosen = cutting.with_longest_edges(mesh, bisected | first | second)
    regular = np.where(first == second, 0.5, np.where(first, _GRADING, 1 - _GRADING)) * chosen
    missing = mesh.comm.allreduce(max(directed.shape[2], 1), MPI.MAX) - directed.shape[2]
    places = cutting.agreed(mesh, np.pad(directed, [(0, 0), (0, 0), (0, missing)]))
    layered = ((places > 0) & (places != 0.5)).any(axis=2)
    places[:, :, 0] += cutting.agreed(mesh, regular[:, :, None])[:, :, 0] * ~places.any(axis=2)
    return cutting.Cuts(places, layered)


def _work(cell: basix.CellType, degrees: NDArray[np.int32]) -> NDArray[np.float64]:
    """The number of entries of each element matrix."""
    used, inverse = np.unique(degrees, return_inverse=True)
    return np.array([lagrange(cell, p).element.dim ** 2.0 for p in used.tolist()])[inverse]


def _distributed(
    descent: Descent, old: Mesh, degrees: NDArray[np.int32], rebalance: bool
) -> Descent:
    """The new cells on the ranks that are to have them, with ghosts if the old mesh had any."""
    comm, ranks = old.comm, np.full(len(descent.parents), old.comm.rank)
    if rebalance:
        work = _work(old.basix_cell(), descent.inherited(degrees))
        ranks = balanced_ranks(comm, cell_corners(descent.mesh).mean(axis=1), work)
    ghosts = has_ghosts(old)
    if on_any_rank(comm, (ranks != comm.rank).any()) or (ghosts and descent.mesh is not old):
        return descent.moved(ranks, ghosts)
    return descent


def refine(
    space: HpSpace,
    plan: Plan,
    tags: Tags | None = None,
    rebalance: bool = True,
    geometry: Geometry | None = None,
) -> Refinement:
    """Change degrees and split cells, keeping the mesh conforming. Collective.

    Args:
        space: The present space.
        plan: The result of `choose`, or your own `Plan(degrees, split)`.
        tags: MeshTags of any dimension and Functions, by name, to hand on to the new mesh.
        rebalance: Whether to move cells between ranks when their shares of the matrix differ.
        geometry: The true surfaces, onto which the nodes go. Without it the children of a curved
            cell follow its map, so the domain does not change.
    """
    mesh, comm = space.mesh, space.mesh.comm
    old_tags, degrees = checked_tags(mesh, tags), checked_degrees(mesh, plan.degrees)
    check_transferable(old_tags)
    if geometry is not None and not isinstance(geometry, Geometry):
        raise TypeError(f"geometry must be an hp2l.Geometry, not a {type(geometry).__name__}.")
    geometry = geometry and geometry.classified(mesh, old_tags)
    cuts = _cuts(mesh, plan)
    if geometry is None:
        descent = cut_mesh(mesh, cuts)
    else:
        descent = geometry.refined(mesh, cuts, comm.allreduce(degrees.max(initial=1), MPI.MAX))
    if comm.size > 1:
        descent = _distributed(descent, mesh, degrees, rebalance)
    geometry = geometry and geometry.carried(descent, mesh)
    if descent.mesh is mesh:
        return Refinement(space.with_degrees(degrees), old_tags, geometry, mesh, descent)
    new_tags = {name: carried(descent, mesh, each) for name, each in old_tags.items()}
    new_space = HpSpace(descent.mesh, descent.inherited(degrees), space.shape)
    return Refinement(new_space, new_tags, geometry, mesh, descent)
