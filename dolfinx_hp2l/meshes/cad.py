"""The surfaces of a Gmsh model that only one rank holds."""

import importlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags, meshtags
from numpy.typing import NDArray

from dolfinx_hp2l.errors import raised_on_all_ranks
from dolfinx_hp2l.meshes.cell_shapes import cell_corners
from dolfinx_hp2l.meshes.curving import FREE, facet_numbers
from dolfinx_hp2l.meshes.entities import over_touching_cells
from dolfinx_hp2l.meshes.reference_cell import entity_vertices
from dolfinx_hp2l.meshes.surfaces import Points, place
from dolfinx_hp2l.parallel.routing import Array, Route

# Facets on these keep their shape.
_FLAT, _WITHOUT_CAD = ("Line", "Plane"), ("Discrete curve", "Discrete surface")
# The number of facets that are on no surface of the model.
_UNCLAIMED = -1
# The vertices of a facet lie on its surface within this part of its diameter.
_NEAR = 0.25


def _gmsh() -> ModuleType:
    return importlib.import_module("gmsh")


class CadSurfaces:
    """`Surfaces` that are the curves, in 3D the surfaces, of Gmsh's current model. Collective.

    They go by their own tags, so that the edges and corners within a physical group stay sharp.
    """

    def __init__(self, comm: MPI.Comm, has_model: bool, dim: int) -> None:
        self._dim, self._model_name = dim, ""
        groups: dict[int, list[int]] = {}
        kinds: dict[int, str] = {}
        with raised_on_all_ranks(comm):
            if has_model and _gmsh().isInitialized():
                model = _gmsh().model
                self._model_name = model.getCurrent()
                for _, group in model.getPhysicalGroups(dim):
                    groups[group] = np.abs(model.getEntitiesForPhysicalGroup(dim, group)).tolist()
                    kinds |= {each: model.getType(dim, each) for each in groups[group]}
        self._root = comm.allreduce(comm.rank if groups else comm.size, MPI.MIN)
        if self._root == comm.size:
            raise ValueError(
                f"No rank has a Gmsh model with physical groups of dimension {dim}. Add one for "
                "each curved boundary and interface, and call from_gmsh before gmsh.finalize()."
            )
        self._groups, self._kinds = comm.bcast((groups, kinds), self._root)
        if set(self._kinds.values()) <= set(_WITHOUT_CAD):
            raise ValueError(
                "The Gmsh model has a mesh but no CAD geometry, as after reading a .msh file. Open "
                "the .geo or STEP file, or give projections to hp2l.Geometry."
            )
        self.numbers = [
            tag for tag, kind in self._kinds.items() if kind not in _FLAT + _WITHOUT_CAD
        ]

    def name(self, number: int) -> str:
        return f"Gmsh's {'curve' if self._dim == 1 else 'surface'} {number}"

    def classified(self, mesh: Mesh, facet_tags: MeshTags) -> MeshTags:
        numbers = facet_numbers(mesh, facet_tags)
        cells, facets = np.nonzero(numbers != FREE)
        vertices = entity_vertices(mesh.basix_cell(), self._dim)[facets]
        corners = cell_corners(mesh)[cells[:, None], vertices]
        numbers[cells, facets] = self._ask(
            mesh.comm, self._carriers, numbers[cells, facets], corners
        )
        values = over_touching_cells(mesh, self._dim, numbers, MPI.MAX)
        tagged = np.flatnonzero(values != FREE).astype(np.int32)
        return meshtags(mesh, self._dim, tagged, values[tagged].astype(np.int32))

    def nearest(self, comm: MPI.Comm, numbers: NDArray[np.int64], points: Points) -> Points:
        return self._ask(comm, self._nearest, numbers, points)

    def _ask(
        self, comm: MPI.Comm, question: Callable[[Array, Array], Array], numbers: Array, x: Array
    ) -> Array:
        """Have the rank with the model answer for each row."""
        route = Route(comm, np.full(len(numbers), self._root))
        numbers, x = route.deliver(numbers), route.deliver(x)
        with raised_on_all_ranks(comm), self._current(needed=len(numbers) > 0):
            answers = question(numbers, x)
        return route.answer(answers)

    @contextmanager
    def _current(self, needed: bool) -> Iterator[None]:
        """Make the model Gmsh's current one for a while."""
        if not needed:
            yield
            return
        gmsh, gone = _gmsh(), RuntimeError(
            "The Gmsh model of the geometry is gone. Call gmsh.finalize(), gmsh.clear() or "
            "gmsh.model.remove() only after the last refinement."
        )  # fmt: skip
        if not gmsh.isInitialized() or self._model_name not in gmsh.model.list():
            raise gone
        before = gmsh.model.getCurrent()
        if before != self._model_name:
            gmsh.model.setCurrent(self._model_name)
        try:
            if not set(self._kinds) <= {tag for _, tag in gmsh.model.getEntities(self._dim)}:
                raise gone
            yield
        finally:
            if before != self._model_name:
                gmsh.model.setCurrent(before)

    def _nearest(self, numbers: NDArray[np.int64], points: Points) -> Points:
        result = points.copy()
        for number in np.unique(numbers).tolist():
            result[numbers == number] = self._projected(number, points[numbers == number])
        return result

    def _projected(self, entity: int, points: Points) -> Points:
        model, dim = _gmsh().model, self._dim
        images, parameters = model.getClosestPoint(dim, entity, points.ravel())
        images = np.reshape(images, (-1, 3))
        if images.shape != points.shape:
            raise ValueError(
                f"Gmsh cannot find the points of {self.name(entity)} near {place(points[0])}. "
                "Build the model with the OpenCASCADE kernel, or give projections to hp2l.Geometry."
            )
        # Gmsh stops at a tolerance that is large against tiny cells; a Gauss-Newton step follows.
        tangents = np.reshape(model.getDerivative(dim, entity, parameters), (-1, dim, 3))
        steps = (points - images)[:, None] @ np.linalg.pinv(tangents, 1e-10)
        polished = np.reshape(model.getValue(dim, entity, parameters + steps.ravel()), (-1, 3))
        before, after = (np.linalg.norm(each - points, axis=1) for each in (images, polished))
        return np.where((after <= before)[:, None], polished, images)

    def _carriers(self, groups: NDArray[np.int64], corners: Points) -> NDArray[np.int64]:
        """For each facet, the entity of its physical group that it lies on."""
        carriers, least = np.full(len(groups), _UNCLAIMED), np.full(len(groups), np.inf)
        reach = _NEAR * np.linalg.norm(np.ptp(corners, axis=1), axis=1)
        # The middle tells a flat cap from the cylinder on whose rim its vertices lie.
        samples = np.hstack([corners, corners.mean(axis=1, keepdims=True)])
        weights = np.append(np.ones(corners.shape[1]), 0.1)
        curved = [group for group, each in self._groups.items() if set(each) & set(self.numbers)]
        for group in np.intersect1d(groups, curved).tolist():
            for entity in self._groups[group]:
                low, high = np.reshape(_gmsh().model.getBoundingBox(self._dim, entity), (2, 3))
                outside = np.maximum(low - corners, corners - high).max(axis=(1, 2))
                facets = np.flatnonzero((groups == group) & (outside < reach))
                if len(facets) == 0 or self._kinds[entity] in _WITHOUT_CAD:
                    continue
                x = samples[facets].reshape(-1, 3)
                gaps = np.linalg.norm(self._projected(entity, x) - x, axis=1).reshape(
                    len(facets), -1
                )
                scores = gaps @ weights + np.maximum(outside[facets], 0)
                wins = (scores < least[facets]) & (gaps[:, :-1].max(axis=1) < reach[facets])
                carriers[facets[wins]], least[facets[wins]] = entity, scores[wins]
        for facet in np.flatnonzero(np.isin(groups, curved) & (carriers == _UNCLAIMED))[:1]:
            raise ValueError(
                f"The facet at {place(samples[facet, -1])} has the tag {groups[facet]}, but does "
                "not lie on that physical group of the Gmsh model. Use the mesh and the facet tags "
                "that were made from this model, and do not move or scale the mesh."
            )
        return carriers
