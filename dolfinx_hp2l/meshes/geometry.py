"""The true shape of curved boundaries and interfaces."""

import copy
from collections.abc import Mapping
from functools import cached_property

import numpy as np
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray

from dolfinx_hp2l.compat.meshes import belongs_to, coordinate_element, geometric_dimension
from dolfinx_hp2l.errors import on_any_rank, raised_on_all_ranks
from dolfinx_hp2l.meshes import curving
from dolfinx_hp2l.meshes.cad import CadSurfaces
from dolfinx_hp2l.meshes.cell_shapes import cell_corners, cell_nodes
from dolfinx_hp2l.meshes.cutting import Cuts, agreed
from dolfinx_hp2l.meshes.reference_cell import lagrange, ufl_lagrange
from dolfinx_hp2l.meshes.remeshing import Descent, cut_mesh
from dolfinx_hp2l.meshes.subcells import is_simplex
from dolfinx_hp2l.meshes.surfaces import Projection, Projections, Surfaces, place
from dolfinx_hp2l.meshes.tags import carried

# The degrees of the coordinate element, by dimension: few, as each compiles all forms anew.
_DEGREES = {2: (4, 8, 12), 3: (4, 6, 8)}
# The degree rises if a cell would be more distorted than this.
_MOST_DISTORTION = 0.1
# A cell of the first mesh is cut, at most so often, if its Jacobian falls to this part of itself.
_REPAIRS, _FLAT = 3, 0.05


class Geometry:
    """The true surfaces of curved boundaries and interfaces, for `adapt` and `refine`.

    Args:
        facet_tags: Tags on the facets of the mesh.
        projections: For each tag of curved facets, a function that maps points of shape (3, n) to
            the nearest points of their surface. Facets with other tags, or none, keep their shape.

    Example:
        ```python
        geometry = hp2l.Geometry(facet_tags, {5: lambda x: x / np.linalg.norm(x, axis=0)})
        result = hp2l.adapt(mesh, define, rtol=1e-8, geometry=geometry)
        ```
    """

    def __init__(self, facet_tags: MeshTags, projections: Mapping[int, Projection]) -> None:
        if not isinstance(facet_tags, MeshTags) or facet_tags.values.dtype.kind != "i":
            raise TypeError("A Geometry needs the MeshTags of the facets, with integer values.")
        tdim = facet_tags.topology.dim
        if tdim == 1 or facet_tags.dim != tdim - 1:
            raise ValueError(
                "A Geometry needs tags on the facets of a mesh in 2D or 3D, not on entities of "
                f"dimension {facet_tags.dim} in {tdim}D."
            )
        if not isinstance(projections, Mapping) or not all(
            isinstance(tag, int | np.integer) and callable(each)
            for tag, each in projections.items()
        ):
            raise TypeError("projections must map tags to functions, as {5: onto_cylinder}.")
        self._tags = facet_tags
        self._surfaces: Surfaces = Projections(projections)
        # The mesh of the tags, once it has been fitted.
        self._mesh: Mesh | None = None

    @classmethod
    def from_gmsh(cls, model: object, facet_tags: MeshTags) -> "Geometry":
        """The curves or surfaces in the physical groups of Gmsh's current model. Collective.

        Args:
            model: `gmsh.model`. One rank must keep the model until the last refinement. The others
                may pass None, and need not initialise Gmsh.
            facet_tags: The tags that `dolfinx.io.gmsh.model_to_mesh` made from it.
        """
        geometry = cls(facet_tags, {})
        comm = facet_tags.topology.comm
        with raised_on_all_ranks(comm):
            if model is not None and not hasattr(model, "getClosestPoint"):
                raise TypeError(f"from_gmsh needs gmsh.model, not a {type(model).__name__}.")
        geometry._surfaces = CadSurfaces(comm, model is not None, facet_tags.dim)
        return geometry

    @cached_property
    def distortion(self) -> NDArray[np.float64]:
        """The error from missing the surfaces, relative to the solution on each owned cell.

        Collective. Only the geometry of a `Refinement` has it.
        """
        if self._mesh is None:
            raise ValueError("No mesh has been fitted yet. Use the geometry that `refine` returns.")
        return curving.distortion(self._mesh, self._tags, self._surfaces)

    def classified(self, mesh: Mesh) -> "Geometry":
        """The same geometry, checked against its mesh and ready for `refined`. Collective."""
        if not belongs_to(self._tags, mesh):
            raise ValueError(
                "The facet tags of the geometry belong to another mesh. After `refine`, go on with "
                "the geometry that it returns."
            )
        if geometric_dimension(mesh) != mesh.topology.dim:
            raise NotImplementedError(
                f"A Geometry needs a mesh that fills its space, not a {mesh.topology.dim}D mesh "
                f"with {geometric_dimension(mesh)} coordinates. Give model_to_mesh gdim=2."
            )
        if self._mesh is not None:
            return self
        return self._on(self._surfaces.classified(mesh, self._tags), None)

    def carried(self, descent: Descent, old: Mesh) -> "Geometry":
        """The geometry on a mesh that `refined` made from `old`. Collective."""
        if descent.mesh is self._mesh:
            return self
        return self._on(carried(descent, old, self._tags), descent.mesh)

    def _on(self, tags: MeshTags, mesh: Mesh | None) -> "Geometry":
        other = copy.copy(self)
        vars(other).pop("distortion", None)
        vars(other).update(_tags=tags, _mesh=mesh)
        return other

    def refined(self, mesh: Mesh, cuts: Cuts | None, degree: int) -> Descent:
        """The mesh with these cuts, curved for a solution of this degree. Collective."""
        if not self._surfaces.numbers:
            return cut_mesh(mesh, cuts)
        present, degrees = coordinate_element(mesh).degree, _DEGREES[mesh.topology.dim]
        higher = [each for each in degrees if each > present]
        degree = max(present, min(each for each in degrees if each >= min(degree, degrees[-1])))
        if self._mesh is None:
            return self._fitted(cut_mesh(mesh, cuts), mesh, degree)
        places = np.zeros((len(self.distortion), 1, 1)) if cuts is None else cuts.places
        thinnest = np.minimum(places, 1 - places).min(axis=(1, 2), where=places > 0, initial=1)
        if higher and on_any_rank(mesh.comm, (self.distortion > _MOST_DISTORTION * thinnest).any()):
            # Thin cells could not take up the gap later, so it is closed before they are cut off.
            closer = self._fitted(Descent.unchanged(mesh), mesh, max(degree, higher[0]))
            cuts = cuts and Cuts(*map(closer.inherited, cuts))
            return closer.then(self.carried(closer, mesh).refined(closer.mesh, cuts, degree))
        if cuts is None and degree == present:
            return Descent.unchanged(mesh)
        return self._fitted(cut_mesh(mesh, cuts), mesh, degree)

    def _fitted(self, descent: Descent, old: Mesh, degree: int) -> Descent:
        """The cells of a refinement of `old`, curved at this degree."""
        best, inverted = None, None
        repairs = _REPAIRS if self._mesh is None and is_simplex(old.basix_cell()) else 0
        for attempt in range(repairs + 1):
            tags = carried(descent, old, self._tags)
            curved, least, least_inside = self._curved(descent.mesh, tags, degree)
            if not on_any_rank(old.comm, (least_inside <= 0).any()):
                best = descent.then(curved)
            elif inverted is None:
                inverted = cell_corners(curved.mesh)[least_inside <= 0].mean(axis=1)
            if attempt == repairs:
                break
            repaired = self._without_flat_cells(curved, descent.mesh, tags, least < _FLAT)
            if repaired.mesh is descent.mesh:
                break
            descent = descent.then(repaired)
        if best is None:
            middle = np.concatenate(old.comm.allgather(inverted))[0]
            raise ValueError(
                f"The cell at {place(middle)} would invert if it followed the geometry. Check the "
                "projections, or make the first mesh finer along the surface there."
            )
        return best

    def _curved(
        self, mesh: Mesh, tags: MeshTags, degree: int
    ) -> tuple[Descent, NDArray[np.float64], NDArray[np.float64]]:
        """A fitted copy of the mesh, and the `least_jacobians` of its owned cells."""
        cell, descent, signs = (
            mesh.basix_cell(),
            Descent.unchanged(mesh),
            curving.orientations(mesh),
        )
        # From a parabola the nodes fall on the surface more evenly than from a chord.
        for stage in [2] * (coordinate_element(mesh).degree == 1) + [degree]:
            points = lagrange(cell, stage).element.points
            element = descent.mesh.ufl_domain().ufl_coordinate_element().basix_element
            table = element.tabulate(0, points)[0, :, :, 0]
            table = np.where(np.abs(table - np.rint(table)) < 1e-13, np.rint(table), table)
            new = ufl_lagrange(cell, stage, (mesh.topology.dim,))
            descent = descent.reshaped(new, table @ cell_nodes(descent.mesh))
            changed = curving.fit(descent.mesh, carried(descent, mesh, tags), self._surfaces)
        if self._mesh is None:
            changed = np.arange(len(descent.parents))
        signs, ratios = descent.inherited(signs), np.ones((2, len(descent.parents)))
        ratios[:, changed] = curving.least_jacobians(descent.mesh, changed, signs[changed])
        return descent, ratios[0], ratios[1]

    def _without_flat_cells(
        self, curved: Descent, mesh: Mesh, tags: MeshTags, flat: NDArray[np.bool_]
    ) -> Descent:
        """Halve the chords of the cells that are `flat` in the curved copy of the mesh.

        Two facets of a cell on one smooth surface meet at a straight angle, until the edge across
        them is cut.
        """
        on_surface = np.isin(curving.facet_numbers(mesh, tags), self._surfaces.numbers)
        chords = curving.chords(mesh, on_surface)
        chords &= np.isin(Descent.unchanged(mesh).parents, curved.parents[flat])[:, None]
        return cut_mesh(mesh, Cuts(agreed(mesh, 0.5 * chords[:, :, None]), np.zeros_like(chords)))
