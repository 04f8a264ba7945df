"""True surfaces, known by their nearest points, and the points where several of them meet."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import ArrayLike, NDArray

from dolfinx_hp2l.errors import on_any_rank, raised_on_all_ranks

Points = NDArray[np.float64]
Projection = Callable[[Points], ArrayLike]

# Newton's method halves the distance to the line along which two surfaces touch.
_MOST_STEPS = 40
# A surface's normal is found by projecting from this part of a facet's diameter above it.
_PROBE = 1e-4
# Normals closer than this angle count as one.
_PARALLEL = 1e-6
# A point is on a surface if it is within this part of a facet's diameter.
_ON_SURFACE = 1e-6


class Surfaces(Protocol):
    """Surfaces, each with a number. The methods are collective."""

    def classified(self, mesh: Mesh, facet_tags: MeshTags) -> MeshTags:
        """The user's tags, with the values by which `numbers` knows their surfaces."""

    @property
    def numbers(self) -> list[int]:
        """Those of the surfaces. Facets with other values keep their shape."""

    def nearest(self, comm: MPI.Comm, numbers: NDArray[np.int64], points: Points) -> Points:
        """For each point (rows), the nearest one on the surface with the matching number."""

    def name(self, number: int) -> str:
        """What to call a surface in a message."""


class Projections:
    """`Surfaces` from the user's functions, by the tag of their facets."""

    def __init__(self, projections: Mapping[int, Projection]) -> None:
        self._projections = dict(projections)
        self.numbers = sorted(self._projections)

    def classified(self, mesh: Mesh, facet_tags: MeshTags) -> MeshTags:
        present = set().union(*mesh.comm.allgather(set(np.unique(facet_tags.values).tolist())))
        if missing := set(self.numbers) - present:
            raise ValueError(
                f"The geometry has a projection for tag {min(missing)}, which no facet has. The "
                f"facets have the tags {sorted(present)}."
            )
        return facet_tags

    def name(self, number: int) -> str:
        return f"the surface of tag {number}"

    def nearest(self, comm: MPI.Comm, numbers: NDArray[np.int64], points: Points) -> Points:
        result = points.copy()
        with raised_on_all_ranks(comm):
            for number in np.unique(numbers).tolist():
                result[numbers == number] = self._projected(number, points[numbers == number])
        return result

    def _projected(self, number: int, points: Points) -> Points:
        images = np.asarray(self._projections[number](points.T.copy()))
        if images.shape == (2, len(points)) and not points[:, 2].any():
            images = np.vstack([images, points[:, 2]])
        if images.shape != points.T.shape or images.dtype.kind not in "fiu":
            raise ValueError(
                f"The projection for tag {number} got points of shape {points.T.shape}, and must "
                f"return real ones of that shape, not {images.dtype} of shape {images.shape}."
            )
        if len(bad := points[~np.isfinite(images).all(axis=0)]):
            raise ValueError(
                f"The projection for tag {number} returns NaN or infinity at {place(bad[0])}. It "
                "must work near the facets; if they are far from the surface, use a finer mesh."
            )
        return images.T


def place(point: Points) -> str:
    """A point, for a message."""
    return "({:.6g}, {:.6g}, {:.6g})".format(*point)


class Contacts(NamedTuple):
    """Pairs of a point and a surface that it must lie on.

    Attributes:
        points: The index of the point.
        numbers: That of the surface. If it is none of the `Surfaces`, the point stays in its plane.
        normals: The unit normal of a facet at the point.
        sizes: The diameter of that facet.
    """

    points: NDArray[np.intp]
    numbers: NDArray[np.int64]
    normals: Points
    sizes: NDArray[np.float64]

    def where(self, chosen: NDArray[np.bool_] | NDArray[np.intp]) -> "Contacts":
        """Some of the pairs."""
        return Contacts._make(each[chosen] for each in self)


def _newton_steps(count: int, contacts: Contacts, gaps: Points) -> Points:
    """The shortest step of each point onto all the planes that lie `gaps` away."""
    points, normals = contacts.points, contacts.normals
    matrices, loads = np.zeros((count, 3, 3)), np.zeros((count, 3))
    np.add.at(matrices, points, normals[:, :, None] * normals[:, None])
    np.add.at(loads, points, normals * (normals * gaps).sum(axis=1, keepdims=True))
    steps, used = np.zeros((count, 3)), np.unique(points)
    inverses = np.linalg.pinv(matrices[used], _PARALLEL**2, hermitian=True)
    steps[used] = (inverses @ loads[used, :, None])[:, :, 0]
    return steps


def onto_surfaces(
    comm: MPI.Comm, surfaces: Surfaces, start: Points, contacts: Contacts, noise: float
) -> Points:
    """Move each point to where all of its surfaces meet, unless it is within `noise`. Collective.

    Raises:
        ValueError: If a projection is none, or the surfaces do not meet near a point.
    """

    def gaps_at(x: Points, pairs: Contacts) -> Points:
        here, curved = x[pairs.points], np.isin(pairs.numbers, surfaces.numbers)
        heights = ((start[pairs.points] - here) * pairs.normals).sum(axis=1, keepdims=True)
        gaps = heights * pairs.normals
        gaps[curved] = surfaces.nearest(comm, pairs.numbers[curved], here[curved]) - here[curved]
        return gaps

    def worst(pairs: Contacts, gaps: Points) -> NDArray[np.float64]:
        distances = np.zeros(len(start))
        np.maximum.at(distances, pairs.points, np.linalg.norm(gaps, axis=1))
        return distances

    x, gaps = start.copy(), gaps_at(start, contacts)
    is_off = worst(contacts, gaps)[contacts.points] > noise
    contacts, gaps = contacts.where(is_off), gaps[is_off]
    alone = np.bincount(contacts.points)[contacts.points] == 1
    x[contacts.points[alone]] += gaps[alone]
    pairs, gaps = contacts.where(~alone), gaps[~alone]
    best, least = x.copy(), worst(pairs, gaps)
    for _ in range(_MOST_STEPS):
        if not on_any_rank(comm, len(gaps)):
            break
        curved = np.isin(pairs.numbers, surfaces.numbers)
        lifts = np.maximum(_PROBE * pairs.sizes, 1e3 * noise)[:, None] * pairs.normals
        above = (x[pairs.points] + gaps + lifts)[curved]
        normals = above - surfaces.nearest(comm, pairs.numbers[curved], above)
        lengths = np.linalg.norm(normals, axis=1, keepdims=True)
        pairs.normals[curved] = np.divide(
            normals, lengths, pairs.normals[curved], where=lengths > 0
        )
        x += _newton_steps(len(x), pairs, gaps)
        gaps = gaps_at(x, pairs)
        distances = worst(pairs, gaps)
        better = pairs.points[distances[pairs.points] < least[pairs.points]]
        best[better], least[better] = x[better], distances[better]
        is_off = distances[pairs.points] > noise
        pairs, gaps = pairs.where(is_off), gaps[is_off]
    missed = np.linalg.norm(gaps_at(best, contacts), axis=1)
    with raised_on_all_ranks(comm):
        for index in np.flatnonzero(missed > _ON_SURFACE * contacts.sizes + 1e3 * noise)[:1]:
            point = contacts.points[index]
            raise ValueError(
                _why_missed(surfaces, contacts.numbers[contacts.points == point], start[point])
            )
    return best


def _why_missed(surfaces: Surfaces, numbers: NDArray[np.int64], point: Points) -> str:
    names = [surfaces.name(each) for each in numbers.tolist() if each in surfaces.numbers]
    if len(numbers) == 1:
        return (
            f"The projection onto {names[0]} moves its own image of {place(point)}. It must return "
            "the nearest point of the surface, and so leave the points of the surface in place."
        )
    names += ["the facets without a projection"] * (len(names) < len(numbers))
    return (
        f"The node at {place(point)} must lie on {' and on '.join(names)}, which do not meet near "
        "it. Check the projections and the tags, and give one to every curved surface there."
    )
