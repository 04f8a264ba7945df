"""The true shape of curved boundaries and interfaces."""

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags, meshtags
from numpy.typing import NDArray

from dolfinx_hp2l.compat.meshes import belongs_to, coordinate_element, geometric_dimension
from dolfinx_hp2l.errors import on_any_rank, raised_on_all_ranks
from dolfinx_hp2l.meshes import curving
from dolfinx_hp2l.meshes.cad import CadSurfaces
from dolfinx_hp2l.meshes.cell_shapes import cell_corners, cell_nodes
from dolfinx_hp2l.meshes.cutting import Cuts, agreed
from dolfinx_hp2l.meshes.entities import over_touching_cells
from dolfinx_hp2l.meshes.reference_cell import lagrange, ufl_lagrange
from dolfinx_hp2l.meshes.remeshing import Descent, cut_mesh
from dolfinx_hp2l.meshes.subcells import is_simplex, without_noise
from dolfinx_hp2l.meshes.surfaces import Projection, Projections, Surfaces, place
from dolfinx_hp2l.meshes.tags import Tags, carried
from dolfinx_hp2l.meshes.untangling import untangle

# The degrees of the coordinate element, by dimension: few, as each compiles all forms anew.
_DEGREES = {2: (4, 8, 12), 3: (4, 6, 8)}
# The degree rises if a cell would be more distorted than this.
_MOST_DISTORTION = 0.1
# A cell of the first mesh is cut, at most so often, if its Jacobian falls to this part of itself.
_REPAIRS, _FLAT = 3, 0.05
# Inner nodes make way at degrees up to this.
_BENT = 4


class _Curved(NamedTuple):
    """A fitted copy of a mesh, which owned cells are flat, and the `least_jacobians` inside."""

    descent: Descent
    flat: NDArray[np.bool_]
    inside: NDArray[np.float64]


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

    def classified(self, mesh: Mesh, tags: Tags) -> "Geometry":
        """The same geometry, checked against its mesh and ready for `refined`. Collective.

        The interfaces that the user's other `tags` show keep their shape, too.
        """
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
        numbers = curving.facet_numbers(mesh, self._surfaces.classified(mesh, self._tags))
        numbers[(numbers == curving.FREE) & curving.wall_facets(mesh, tags)] = curving.UNTAGGED
        values = over_touching_cells(mesh, self._tags.dim, numbers, MPI.MAX)
        tagged = np.flatnonzero(values != curving.FREE).astype(np.int32)
        return self._on(meshtags(mesh, self._tags.dim, tagged, values[tagged]), None)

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
        """The cells of a refinement of `old`, curved at this degree. The first mesh is mended."""
        is_first, tries = self._mesh is None, []
        for attempt in range(_REPAIRS + 1):
            tags = carried(descent, old, self._tags)
            curved = self._curved(descent.mesh, tags, degree)
            tries.append((descent, curved))
            if not is_first or not on_any_rank(old.comm, curved.flat.any()):
                break
            # Cells with two facets on a surface can only be cut. For others bending costs less.
            cut = self._halved_chords(curved, descent.mesh, tags, least_facets=2)
            if cut.mesh is descent.mesh or attempt == _REPAIRS:
                curved = self._curved(descent.mesh, tags, degree, bend=True)
                tries.append((descent, curved))
                cut = self._halved_chords(curved, descent.mesh, tags, least_facets=0)
            if cut.mesh is descent.mesh:
                break
            descent = descent.then(cut)
        worst = [old.comm.allreduce(each.inside.min(initial=1), MPI.MIN) for _, each in tries]
        descent, curved = tries[int(np.argmax(worst))]
        with raised_on_all_ranks(old.comm):
            for middle in cell_corners(curved.descent.mesh)[curved.inside <= 0].mean(axis=1)[:1]:
                raise ValueError(
                    f"The cell at {place(middle)} would invert if it followed the geometry. Check "
                    "the projections, or make the first mesh finer along the surface there."
                )
        return descent.then(curved.descent)

    def _curved(self, mesh: Mesh, tags: MeshTags, degree: int, bend: bool = False) -> _Curved:
        """A fitted copy of the mesh; with `bend`, one whose inner nodes make way."""
        cell, descent = mesh.basix_cell(), Descent.unchanged(mesh)
        present = coordinate_element(mesh).degree
        # From a parabola the nodes fall on the surface more evenly than from a chord.
        lower = [each for each in (2, _BENT) if present <= each < degree]
        for stage in [*(lower if bend else lower[: present == 1]), degree]:
            element = descent.mesh.ufl_domain().ufl_coordinate_element().basix_element
            table = element.tabulate(0, lagrange(cell, stage).element.points)[0, :, :, 0]
            new = ufl_lagrange(cell, stage, (mesh.topology.dim,))
            descent = descent.reshaped(new, without_noise(table) @ cell_nodes(descent.mesh))
            facets = carried(descent, mesh, tags)
            changed = curving.fit(descent.mesh, facets, self._surfaces)
            if bend and stage <= _BENT:
                untangle(descent.mesh, curving.facet_numbers(descent.mesh, facets) != curving.FREE)
        if self._mesh is None:
            changed = np.arange(len(descent.parents))
        signs = descent.inherited(curving.orientations(mesh))
        ratios = np.ones((2, len(signs)))
        ratios[:, changed] = curving.least_jacobians(descent.mesh, changed, signs[changed])
        return _Curved(descent, ratios[0] < _FLAT, ratios[1])

    def _halved_chords(
        self, curved: _Curved, mesh: Mesh, tags: MeshTags, least_facets: int
    ) -> Descent:
        """Halve the chords of the cells that are flat once curved, and have so many fixed facets.

        Two facets of a cell on one smooth surface meet at a straight angle, until the edge across
        them is cut.
        """
        if not is_simplex(mesh.basix_cell()):
            return Descent.unchanged(mesh)
        numbers = curving.facet_numbers(mesh, tags)
        flat = np.isin(Descent.unchanged(mesh).parents, curved.descent.parents[curved.flat])
        flat &= (numbers != curving.FREE).sum(axis=1) >= least_facets
        chords = curving.chords(mesh, np.isin(numbers, self._surfaces.numbers)) & flat[:, None]
        return cut_mesh(
            mesh, Cuts(agreed(mesh, np.where(chords, 0.5, 0)[:, :, None]), np.zeros_like(chords))
        )
