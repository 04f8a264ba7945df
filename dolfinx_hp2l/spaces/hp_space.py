"""Conforming Lagrange spaces with a degree per cell."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh, compute_midpoints
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from dolfinx_hp2l.compat.forms import prepare_interpolation
from dolfinx_hp2l.errors import raised_on_all_ranks
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.meshes.reference_cell import interpolation, ufl_lagrange
from dolfinx_hp2l.parallel.ghosts import with_ghosts
from dolfinx_hp2l.spaces.decomposition import Decomposition, DegreePart, decompose
from dolfinx_hp2l.spaces.hp_nodes import HpNodes

Degrees: TypeAlias = int | ArrayLike | Callable[[NDArray[np.float64]], ArrayLike] | fem.Function
Interpolable: TypeAlias = (
    ufl.core.expr.Expr | ArrayLike | Callable[[NDArray[np.float64]], ArrayLike]
)


def copy_values(u: fem.Function, out: fem.Function) -> None:
    """Interpolate between two of the spaces of `HpSpace.uniform_space`, ghosts included."""
    source, target = u.function_space, out.function_space
    degrees = source.ufl_element().degree, target.ufl_element().degree
    matrix, size = interpolation(source.mesh.basix_cell(), *degrees), source.dofmap.index_map_bs
    for component in range(size):
        values = u.x.array[component::size][source.dofmap.list]
        out.x.array[component::size][target.dofmap.list] = values @ matrix.T


def degree_limit(mesh: Mesh) -> int:
    """The highest degree that a cell of this mesh may have."""
    return 8 if mesh.topology.dim == 3 else 12


def _check_mesh(mesh: Mesh) -> None:
    if not isinstance(mesh, Mesh):
        raise TypeError(f"HpSpace needs a dolfinx.mesh.Mesh, not a {type(mesh).__name__}.")
    if mesh.basix_cell() in (basix.CellType.prism, basix.CellType.pyramid):
        raise NotImplementedError(
            f"HpSpace does not support {mesh.basix_cell().name} cells. Use intervals, triangles, "
            "quadrilaterals, tetrahedra or hexahedra."
        )
    if mesh.geometry.x.dtype != np.float64:
        raise NotImplementedError("HpSpace needs a mesh in double precision (dtype=np.float64).")


def _degrees_of(mesh: Mesh, function: fem.Function, num_cells: int) -> NDArray[np.int64]:
    V = function.function_space
    if V.mesh is not mesh or V.element.space_dimension != 1:
        raise ValueError(
            'A Function of degrees must be in the space ("DG", 0) on this mesh, as that of '
            "degree_function() is."
        )
    values = function.x.array[V.dofmap.list[:num_cells, 0]]
    if not np.allclose(values, np.rint(values.real), rtol=0, atol=1e-8):
        raise ValueError("A Function of degrees must have whole numbers as its values.")
    return np.rint(values.real).astype(np.int64)


def checked_degrees(mesh: Mesh, degrees: Degrees) -> NDArray[np.int32]:
    """One valid degree per owned cell, or an error on all ranks."""
    tdim, limit = mesh.topology.dim, degree_limit(mesh)
    num_cells = mesh.topology.index_map(tdim).size_local
    mesh.topology.create_connectivity(tdim, tdim)
    with raised_on_all_ranks(mesh.comm):
        if isinstance(degrees, fem.Function):
            degrees = _degrees_of(mesh, degrees, num_cells)
        elif callable(degrees):
            cells = np.arange(num_cells, dtype=np.int32)
            degrees = degrees(compute_midpoints(mesh, tdim, cells).T) if num_cells else []
        values = np.asarray(degrees)
        if values.size and values.dtype.kind not in "iu":
            raise TypeError(
                f"Degrees must be integers, not {values.dtype}. Round them and use .astype(int)."
            )
        if values.shape not in ((), (num_cells,)):
            raise ValueError(
                f"Degrees of shape {values.shape} were given on rank {mesh.comm.rank}, which owns "
                f"{num_cells} cells. Give one integer, or one per owned cell (no ghosts)."
            )
        if values.size and not 1 <= values.min() <= values.max() <= limit:
            raise ValueError(
                f"Degrees must lie between 1 and {limit} in {tdim}D, but range from "
                f"{values.min()} to {values.max()}. Clip them with np.clip(degrees, 1, {limit})."
            )
    return np.broadcast_to(values, num_cells).astype(np.int32)


class HpSpace:
    """A continuous Lagrange space with a degree per cell.

    An edge or face has the least degree of its cells. The dofs are the values at the nodes that
    DOLFINx's Lagrange element of each entity's degree has on that entity. All methods, and the
    constructor, are collective.

    Args:
        mesh: Of intervals, triangles, quadrilaterals, tetrahedra or hexahedra; it may be curved.
        degrees: One integer, one per owned cell, a function that gets the cells' midpoints, of
            shape (3, cells), and returns them, or a Function as from `degree_function`. From 1 to
            12, or to 8 in 3D.
        shape: The shape of the values: `()` for a scalar, `(3,)` for a displacement.

    Attributes:
        mesh: The mesh.
        shape: The shape of the values.
    """

    def __init__(self, mesh: Mesh, degrees: Degrees, shape: tuple[int, ...] = ()) -> None:
        _check_mesh(mesh)
        if not isinstance(shape, tuple | list) or not all(
            isinstance(size, int | np.integer) and size > 0 for size in shape
        ):
            raise TypeError(f"shape must be a tuple of positive integers, as (2,), not {shape!r}.")
        self.mesh, self.shape = mesh, tuple(map(int, shape))
        self._uniform_spaces: dict[int, fem.FunctionSpace] = {}
        self.numbering = HpNodes(mesh, checked_degrees(mesh, degrees), self.uniform_space)

    def with_degrees(self, degrees: NDArray[np.int32]) -> "HpSpace":
        """A space that shares this one's uniform spaces, and may exceed the limit on degrees."""
        other = copy.copy(self)
        other.numbering = HpNodes(self.mesh, degrees.astype(np.int32), self.uniform_space)
        vars(other).pop("decomposition", None)
        return other

    @property
    def degrees(self) -> NDArray[np.int32]:
        """The degree of each owned cell; read-only."""
        degrees = self.numbering.cell_degrees[: self.numbering.num_owned_cells]
        degrees.flags.writeable = False
        return degrees

    def uniform_space(self, degree: int) -> fem.FunctionSpace:
        """The Lagrange space of one degree on the whole mesh. Collective when first asked for."""
        if degree not in self._uniform_spaces:
            element = ufl_lagrange(self.mesh.basix_cell(), degree, self.shape)
            self._uniform_spaces[degree] = fem.functionspace(self.mesh, element)
        return self._uniform_spaces[degree]

    def release_spaces(self) -> None:
        """Forget the uniform spaces, each of which holds communicators; they can be made again."""
        self._uniform_spaces.clear()

    @cached_property
    def decomposition(self) -> Decomposition:
        parts = [
            DegreePart(self.uniform_space(q), nodes)
            for q, nodes in self.numbering.from_uniform.items()
        ]
        return decompose(self.index_map, parts)

    @property
    def index_map(self) -> IndexMap:
        """The distribution of the nodes. Node i has the dofs from `i * block_size`."""
        return self.numbering.index_map

    @property
    def block_size(self) -> int:
        """The number of dofs at a node."""
        return int(np.prod(self.shape))

    @property
    def num_dofs(self) -> int:
        """The number of dofs on all ranks, those with Dirichlet values included."""
        return self.index_map.size_global * self.block_size

    @property
    def min_degree(self) -> int:
        """The least degree on any rank."""
        return self.numbering.degrees_in_use[0]

    @property
    def max_degree(self) -> int:
        """The greatest degree on any rank."""
        return self.numbering.degrees_in_use[-1]

    def __repr__(self) -> str:
        return f"<HpSpace of degrees {self.min_degree} to {self.max_degree}, {self.num_dofs} dofs>"

    def bounding_box(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The least and the greatest coordinates of the whole mesh."""
        x = self.mesh.geometry.x
        extremes = np.array([(sign * x).max(axis=0, initial=-np.inf) for sign in (-1, 1)])
        self.mesh.comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
        return -extremes[0], extremes[1]

    def degree_function(self) -> fem.Function:
        """The degrees as a piecewise-constant Function, for forms and for output."""
        function = fem.Function(fem.functionspace(self.mesh, ("DG", 0)), name="degree")
        function.x.array[function.function_space.dofmap.list[:, 0]] = self.numbering.cell_degrees
        return function

    def to_function(
        self, dofs: PETSc.Vec | Values, out: fem.Function | None = None
    ) -> fem.Function:
        """The member of the space with these dofs, held exactly by a Lagrange Function.

        Args:
            dofs: The owned dofs.
            out: A Function that this method returned before, to overwrite.

        Returns:
            A Function in the Lagrange space of degree `max_degree`.
        """
        values = self.node_values(dofs)
        if out is None:
            dtype = np.result_type(values, PETSc.ScalarType)
            out = fem.Function(self.uniform_space(self.max_degree), name="u", dtype=dtype)
        rows, dofmap = out.x.array.reshape(-1, self.block_size), out.function_space.dofmap.list
        for batch in self.numbering.batches(ghosts=True):
            matrix = interpolation(self.mesh.basix_cell(), batch.degree, self.max_degree)
            local = self.numbering.cell_values(batch, values)
            for component in range(self.block_size):
                rows[:, component][dofmap[batch.cells]] = local[:, :, component] @ matrix.T
        out.x.scatter_forward()
        return out

    def _is_lagrange(self, f: fem.Function) -> bool:
        """Whether `f` has an element of `uniform_space`, on a whole space."""
        element, cell = f.ufl_element(), self.mesh.basix_cell()
        return (
            not (element.is_mixed or f.function_space.component())
            and element.sobolev_space == ufl.H1
            and element is ufl_lagrange(cell, element.degree, self.shape)
        )

    def _copy_nodes(self, f: fem.Function, values: Values) -> None:
        """Interpolate such a Function at each node, several times as fast as DOLFINx does."""
        source, rows = f.function_space, f.x.array.reshape(-1, self.block_size)
        for degree, nodes in self.numbering.from_uniform.items():
            cells = np.flatnonzero((self.numbering.entity_degrees == degree).any(axis=1))
            matrix = interpolation(self.mesh.basix_cell(), source.ufl_element().degree, degree)
            targets = nodes[self.uniform_space(degree).dofmap.list[cells]]
            for component in range(self.block_size):
                local = rows[source.dofmap.list[cells], component] @ matrix.T
                values[targets[targets >= 0], component] = local[targets >= 0]

    def to_dofs(self, f: Interpolable) -> Values:
        """The owned dofs of the interpolant of `f`, which is as for `interpolate`."""
        if np.isscalar(f) or isinstance(f, np.ndarray | tuple | list):
            f = fem.Constant(self.mesh, np.asarray(f, dtype=PETSc.ScalarType))
        is_ufl, cargo = isinstance(f, ufl.core.expr.Expr), self.mesh.ufl_domain().ufl_cargo()
        if (shape := getattr(f, "ufl_shape", self.shape)) != self.shape:
            raise ValueError(f"Values of shape {shape} do not fit a space of {self.shape}.")
        if is_ufl and any(d.ufl_cargo() is not cargo for d in ufl.domain.extract_domains(f)):
            raise ValueError(
                "The expression lives on another mesh. After `refine`, use its `transfer` first."
            )
        if not is_ufl and not callable(f):
            raise TypeError(
                f"Cannot interpolate a {type(f).__name__}. Give a Function, a UFL expression, a "
                "constant or a function of the coordinates."
            )
        values = np.zeros((self.numbering.num_local, self.block_size), dtype=PETSc.ScalarType)
        if isinstance(f, fem.Function) and self._is_lagrange(f):
            self._copy_nodes(f, values)
            return values[: self.index_map.size_local].ravel()
        prepare_interpolation(self.mesh)
        for degree, nodes in self.numbering.from_uniform.items():
            V, source = self.uniform_space(degree), f
            if is_ufl and not isinstance(f, fem.Function):
                points = V.element.interpolation_points
                source = fem.Expression(f, points, comm=self.mesh.comm, dtype=PETSc.ScalarType)
            cells = np.flatnonzero((self.numbering.entity_degrees == degree).any(axis=1))
            part = fem.Function(V)
            with raised_on_all_ranks(self.mesh.comm):
                if len(cells):
                    part.interpolate(source, cells.astype(np.int32))
            used = np.flatnonzero(nodes >= 0)
            values[nodes[used]] = part.x.array.reshape(-1, self.block_size)[used]
        return values[: self.index_map.size_local].ravel()

    def interpolate(self, f: Interpolable) -> fem.Function:
        """The member of the space that agrees with `f` at the nodes, as a Lagrange Function.

        Args:
            f: A Function or UFL expression on this mesh, a constant, or a function of an array of
                points of shape (3, n), as for `dolfinx.fem.Function.interpolate`.
        """
        return self.to_function(self.to_dofs(f))

    def node_values(self, dofs: PETSc.Vec | Values) -> Values:
        """From the owned dofs to a row for each owned and ghost node."""
        owned = dofs.array_r if isinstance(dofs, PETSc.Vec) else np.asarray(dofs)
        expected = self.index_map.size_local * self.block_size
        with raised_on_all_ranks(self.mesh.comm):
            if owned.shape != (expected,):
                raise ValueError(f"Expected this rank's {expected} dofs, got shape {owned.shape}.")
        owned = owned.astype(np.result_type(owned, np.float64), copy=False)
        return with_ghosts(self.mesh.comm, self.index_map, owned.reshape(-1, self.block_size))
