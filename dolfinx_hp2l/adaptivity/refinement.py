"""Carries out a plan: a new space, with the tags and the solution handed on."""

from typing import Any, NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import ArrayLike, NDArray

from dolfinx_hp2l.errors import on_any_rank, raised_on_all_ranks
from dolfinx_hp2l.meshes.balance import balanced_ranks
from dolfinx_hp2l.meshes.cell_shapes import around_vertices, cell_corners, edge_lengths
from dolfinx_hp2l.meshes.reference_cell import lagrange
from dolfinx_hp2l.meshes.remeshing import Descent, has_ghosts, split_edges
from dolfinx_hp2l.meshes.subcells import is_simplex
from dolfinx_hp2l.parallel.ghosts import combine
from dolfinx_hp2l.problems.definition import Tags, checked_tags
from dolfinx_hp2l.spaces.hp_space import HpSpace, checked_degrees

# An edge is not halved once its length is this small a part of its coordinates, or this short.
_RELATIVE_RESOLUTION, _ABSOLUTE_RESOLUTION = 2.0**-42, 1e-70


class Plan(NamedTuple):
    """What is to become of each owned cell.

    Attributes:
        degrees: Its new degree, which its children inherit.
        split: Whether to bisect its longest edge.
        singular: For each of its vertices (columns), whether to grade the mesh toward it: all
            edges that meet there are cut, at a third of their length.
    """

    degrees: ArrayLike
    split: ArrayLike = False
    singular: ArrayLike = False


class Refinement:
    """The result of `refine`.

    Attributes:
        space: The new space. Its mesh is the old one if no cell was split or moved.
        tags: The tags, on that mesh.
        parents: For each owned cell, the global index of the old cell that contains it.
    """

    def __init__(
        self, space: HpSpace, tags: dict[str, MeshTags], old: Mesh, descent: Descent
    ) -> None:
        self.space, self.tags, self.parents = space, tags, descent.parents
        self._old, self._descent = old, descent

    def transfer(self, u: fem.Function) -> fem.Function:
        """The same function on the new mesh, exactly, in the same element. Collective.

        Args:
            u: A continuous or discontinuous Lagrange Function on the old mesh.
        """
        if not isinstance(u, fem.Function) or u.function_space.mesh is not self._old:
            raise ValueError("transfer needs a Function on the mesh that was refined.")
        V, element = u.function_space, u.function_space.ufl_element()
        if not can_transfer(element):
            raise NotImplementedError(f"transfer supports Lagrange and DG spaces, not {element}.")
        size, owned = (
            V.dofmap.index_map_bs,
            self._old.topology.index_map(self._old.topology.dim).size_local,
        )
        values = u.x.array.reshape(-1, size)[V.dofmap.list[:owned]]
        values = self._descent.restricted(element.basix_element, values)
        result = fem.Function(
            fem.functionspace(self.space.mesh, element), name=u.name, dtype=u.dtype
        )
        dofmap, rows = result.function_space.dofmap, result.x.array.reshape(-1, size)
        # A rank may own a node that only its ghost cells touch.
        counts = np.zeros((len(rows), 1))
        rows[dofmap.list[: len(values)]], counts[dofmap.list[: len(values)]] = values, 1
        for array in (rows, counts):
            combine(self._old.comm, dofmap.index_map, array, MPI.SUM)
        rows /= counts
        return result


def can_transfer(element: Any) -> bool:
    """Whether `Refinement.transfer` takes Functions of this UFL element."""
    return (
        not (element.is_mixed or element.is_quadrature)
        and element.family_name == "P"
        and element.basix_element.dof_transformations_are_permutations
    )


def can_split(mesh: Mesh) -> NDArray[np.bool_]:
    """Which owned cells are simplices whose children floating point can tell apart."""
    least = _RELATIVE_RESOLUTION * np.abs(cell_corners(mesh)).max(axis=(1, 2))
    resolved = edge_lengths(mesh).max(axis=1) > np.maximum(least, _ABSOLUTE_RESOLUTION)
    return resolved & is_simplex(mesh.basix_cell())


def checked_flags(name: str, given: ArrayLike, shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """One boolean, or an array of them, in this shape."""
    flags = np.asarray(given)
    if (flags.size and flags.dtype != bool) or flags.shape not in ((), shape):
        raise ValueError(
            f"{name} must be booleans with a row for each owned cell, of shape {shape}, not "
            f"{flags.dtype} of shape {flags.shape}."
        )
    return np.broadcast_to(flags.astype(bool), shape)


def _cuts(mesh: Mesh, plan: Plan) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Which edges of each owned cell to cut, and which of its vertices are singular."""
    lengths = edge_lengths(mesh)
    with raised_on_all_ranks(mesh.comm):
        split = checked_flags("split", plan.split, (len(lengths),))
        singular = checked_flags(
            "singular", plan.singular, (len(lengths), mesh.ufl_cell().num_vertices)
        )
        cut = split | singular.any(axis=1)
        if cut.any() and not is_simplex(mesh.basix_cell()):
            raise NotImplementedError(
                f"Cells of type {mesh.basix_cell().name} cannot be split locally, since DOLFINx "
                "has no hanging nodes. Change only their degrees, or use triangles or tetrahedra."
            )
        if (cut & ~can_split(mesh)).any():
            raise ValueError(
                "A cell is too small to be split in double precision. Move the origin to the "
                "point toward which the mesh is refined."
            )
    singular = around_vertices(mesh, singular.astype(np.int32), MPI.MAX) > 0
    longest = lengths.argmax(axis=1)[:, None] == np.arange(lengths.shape[1])
    at_singular = singular[:, basix.topology(mesh.basix_cell())[1]].any(axis=2)
    return (longest & split[:, None]) | at_singular, singular


def _work(cell: basix.CellType, degrees: NDArray[np.int32]) -> NDArray[np.float64]:
    """The number of entries of each element matrix."""
    used, inverse = np.unique(degrees, return_inverse=True)
    return np.array([lagrange(cell, p).element.dim ** 2.0 for p in used.tolist()])[inverse]


def refine(
    space: HpSpace, plan: Plan, tags: Tags | None = None, rebalance: bool = True
) -> Refinement:
    """Change degrees and split cells, with DOLFINx's conforming refinement. Collective.

    The children of a curved cell follow its map, so the domain does not change.

    Args:
        space: The present space.
        plan: The result of `choose`, or your own `Plan(degrees, split)`.
        tags: MeshTags of any dimension, by name, to hand on to the children.
        rebalance: Whether to move cells between ranks when their shares of the matrix differ.
    """
    mesh, comm = space.mesh, space.mesh.comm
    old_tags, degrees = checked_tags(mesh, tags), checked_degrees(mesh, plan.degrees)
    split, singular = _cuts(mesh, plan)
    descent = (
        split_edges(mesh, split, singular)
        if on_any_rank(comm, split.any())
        else Descent.unchanged(mesh)
    )
    if comm.size > 1:
        ranks = np.full(len(descent.parents), comm.rank)
        if rebalance:
            work = _work(mesh.basix_cell(), descent.inherited(degrees))
            ranks = balanced_ranks(comm, cell_corners(descent.mesh).mean(axis=1), work)
        ghosts = has_ghosts(mesh)
        if on_any_rank(comm, (ranks != comm.rank).any()) or (ghosts and descent.mesh is not mesh):
            descent = descent.moved(ranks, ghosts)
    if descent.mesh is mesh:
        return Refinement(space.with_degrees(degrees), old_tags, mesh, descent)
    descent.mesh.name = mesh.name
    new_tags = {name: descent.carried(mesh, each) for name, each in old_tags.items()}
    new_space = HpSpace(descent.mesh, descent.inherited(degrees), space.shape)
    return Refinement(new_space, new_tags, mesh, descent)
