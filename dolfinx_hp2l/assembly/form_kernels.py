"""The element tensors of a form on chosen cells: the one source of them for all problems."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, TypeAlias

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import IntegralType
from dolfinx.mesh import Mesh, MeshTags, exterior_facet_indices
from numpy.typing import NDArray

from dolfinx_hp2l.assembly.quadrature_kernel import EntityData, QuadratureKernel, quadrature_kernels
from dolfinx_hp2l.assembly.reference_rules import Reals
from dolfinx_hp2l.compat import forms as compat
from dolfinx_hp2l.compat.forms import SCALAR, CFunction, CppConstant, CppFunction, Options
from dolfinx_hp2l.compat.meshes import geometry_dofmap
from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.kernels.elements import call_for_rows
from dolfinx_hp2l.kernels.graph import Indices
from dolfinx_hp2l.kernels.matrix import Values

SubdomainData: TypeAlias = MeshTags | list[tuple[int, Indices]] | None
# `form_compiler_options` and `jit_options`, each of which may be absent.
CompileOptions = Mapping[str, Options | None]

# With fewer nodes in a cell, by the rank of the form, FFCx's own kernels are faster. On this many
# cells that repays compiling them for each degree.
_FEW_NODES, _MANY_CELLS = {1: 100, 2: 20}, 10_000
# The tensors of one batch stay in the cache.
_BATCH_BYTES = 2**21


class GeneratedKernel(NamedTuple):
    """A function of FFCx's that gives the whole tensor of an entity."""

    function: CFunction

    def add(self, tensors: Values, rows: NDArray[np.intp], data: EntityData) -> None:
        """Add the tensor of each entity to its row of `tensors`."""
        values = np.hstack([np.empty((len(rows), 0), dtype=SCALAR), *data.values])
        call_for_rows(self.function.address, tensors, rows, values, *data[1:])


class Integral(NamedTuple):
    """One kernel of a form, and where this rank applies it.

    Attributes:
        kind: The kind of mesh entity.
        kernel: What gives the tensors.
        coefficients: Those that it reads, by their places in `FormKernels`.
        constants: The same for constants.
        cells: The cells of each entity: two columns for interior facets, else one, ascending.
        local: The entity's index in each of those cells.
    """

    kind: IntegralType
    kernel: GeneratedKernel | QuadratureKernel
    coefficients: Sequence[int]
    constants: Sequence[int]
    cells: Indices
    local: Indices

    def on(self, chosen: NDArray[np.intp | np.bool_]) -> "Integral":
        """The integral over some of its entities."""
        return self._replace(cells=self.cells[chosen], local=self.local[chosen])

    def within(self, cells: Indices) -> tuple["Integral", NDArray[np.intp]]:
        """The part on some ascending cells, and where in `cells` each of its entities lies."""
        start, stop = np.searchsorted(self.cells[:, 0], np.array([cells[0], cells[-1] + 1]))
        rows = np.searchsorted(cells, self.cells[start:stop, 0])
        inside = cells[rows] == self.cells[start:stop, 0]
        return self.on(start + np.flatnonzero(inside)), rows[inside]


def _cells_and_places(kind: IntegralType, entities: Indices) -> tuple[Indices, Indices]:
    """The last two fields of an `Integral`, from DOLFINx's list of its entities."""
    entities = np.asarray(entities, np.int32)
    if kind == IntegralType.cell:
        entities = np.column_stack([entities, np.zeros_like(entities)])
    entities = entities.reshape(-1, 2 if kind == IntegralType.interior_facet else 1, 2)
    order = np.argsort(entities[:, 0, 0], kind="stable")
    return entities[order, :, 0], entities[order, :, 1]


def entity_dim(mesh: Mesh, kind: IntegralType) -> int:
    """The dimension of the entities of this kind of integral."""
    tdim = mesh.topology.dim
    return {"cell": tdim, "vertex": 0, "ridge": tdim - 2}.get(kind.name, tdim - 1)


def owned_cells(mesh: Mesh) -> Indices:
    """The cells that this rank owns."""
    return np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)


def integration_entities(mesh: Mesh, kind: IntegralType, data: SubdomainData, id: int) -> Indices:
    """This rank's part of subdomain `id` of `data`, or of the mesh for -1, as DOLFINx lists it."""
    topology, tdim = mesh.topology, mesh.topology.dim
    dim = entity_dim(mesh, kind)
    topology.create_entities(dim)
    if dim < tdim:
        topology.create_connectivity(dim, tdim)
        topology.create_connectivity(tdim, dim)
    if kind == IntegralType.interior_facet and mesh.comm.size > 1:
        unghosted = not on_any_rank(mesh.comm, topology.index_map(tdim).num_ghosts)
        if unghosted and on_any_rank(mesh.comm, len(topology.interprocess_facets())):
            raise ValueError("dS needs a mesh made with ghost_mode=GhostMode.shared_facet.")
    if id != -1 and (data is None or isinstance(data, list)):
        return dict(data or []).get(id, np.empty(0, dtype=np.int32))
    if id != -1:
        return fem.forms.get_integration_domains(kind, data, [id])[0][1]
    entities = np.arange(topology.index_map(dim).size_local, dtype=np.int32)
    if kind == IntegralType.exterior_facet:
        entities = exterior_facet_indices(topology)
    return fem.compute_integration_domains(kind, topology, entities)


def _kinds_by_quadrature(form: ufl.Form, mesh: Mesh, options: CompileOptions) -> list[IntegralType]:
    """The kinds of integral for which a `QuadratureKernel` is tried. All ranks agree."""
    elements = {argument.ufl_element() for argument in form.arguments()}
    if len(elements) != 1 or set(options.get("form_compiler_options") or ()) - {"scalar_type"}:
        return []
    (element,), tdim = elements, mesh.topology.dim
    cells = mesh.topology.index_map(tdim).size_global / mesh.comm.size
    nodes = element.dim // element.block_size
    if (
        element.is_mixed
        or element.element_family != basix.ElementFamily.P
        or (nodes < _FEW_NODES[len(form.arguments())] and cells > _MANY_CELLS)
    ):
        return []
    return [IntegralType.cell, IntegralType.exterior_facet][:tdim]


class _Snapshot(NamedTuple):
    """Copies of the dofs of each coefficient on all owned cells, the constants and the nodes."""

    values: list[Values]
    constants: list[Values]
    nodes: Reals


class CellTensors(Protocol):
    """What assembly and error estimates need of a form."""

    @property
    def between_cells(self) -> Sequence[Integral]: ...

    @property
    def has_boundary_terms(self) -> bool: ...

    def on_facet(self, local: int) -> "CellTensors": ...

    def inside_cells(self) -> "CellTensors": ...

    def on_cells(self, cells: Indices) -> Values: ...


@dataclass(frozen=True)
class FormKernels:
    """A compiled form that gives element tensors instead of assembling them.

    Attributes:
        mesh: The mesh.
        shape: The shape of a cell's tensor.
        integrals: The kernels and their entities.
        coefficients: The C++ Functions that the kernels read.
        constants: The C++ Constants that they read.
        snapshot: What they read instead, once `frozen`.
    """

    mesh: Mesh
    shape: tuple[int, ...]
    integrals: Sequence[Integral] = ()
    coefficients: Sequence[CppFunction] = ()
    constants: Sequence[CppConstant] = ()
    snapshot: _Snapshot | None = None

    @classmethod
    def compile(
        cls, form: ufl.Form, mesh: Mesh, shape: tuple[int, ...], options: CompileOptions
    ) -> "FormKernels":
        """Compile a UFL form, which may be empty, or load it from the cache. Collective.

        Raises:
            NotImplementedError: If it has one-sided integrals on ghost cells.
        """
        coefficients: dict[ufl.Coefficient, int] = {}
        constants: dict[ufl.Constant, int] = {}
        integrals, rest, jit_options = [], list(form.integrals()), options.get("jit_options")

        def add(
            kind: IntegralType,
            id: int,
            kernel: GeneratedKernel | QuadratureKernel,
            part: ufl.Form,
            read: Sequence[ufl.Coefficient],
        ) -> None:
            data = [each.subdomain_data() for each in part.integrals_by_type(kind.name)]
            tags = next((each for each in data if each is not None), None)
            places = (
                [coefficients.setdefault(each, len(coefficients)) for each in read],
                [constants.setdefault(each, len(constants)) for each in part.constants()],
            )
            entities = _cells_and_places(kind, integration_entities(mesh, kind, tags, id))
            integrals.append(Integral(kind, kernel, *places, *entities))

        for kind in _kinds_by_quadrature(form, mesh, options):
            part = ufl.Form(form.integrals_by_type(kind.name))
            kernels = None if part.empty() else quadrature_kernels(mesh.comm, part, jit_options)
            if kernels is not None:
                rest = [each for each in rest if each.integral_type() != kind.name]
                for kernel, ids in kernels:
                    for id in ids:
                        add(kind, id, kernel, part, part.coefficients())
        if rest:
            part, compiler_options = ufl.Form(rest), options.get("form_compiler_options")
            compiled, read = compat.compile_integrals(
                mesh.comm, part, compiler_options, jit_options
            )
            for kind, id, function in compiled:
                add(kind, id, GeneratedKernel(function), part, read)

        owned = len(owned_cells(mesh))
        on_ghosts = any((i.cells >= owned).any() for i in integrals if i.cells.shape[1] == 1)
        if on_any_rank(mesh.comm, on_ghosts):
            raise NotImplementedError("subdomain_data lists ghost cells; list owned cells only.")
        if coefficients or form.integrals_by_type("interior_facet"):
            compat.prepare_interpolation(mesh)
        functions = [compat.cpp_function(each) for each in coefficients]
        return cls(mesh, shape, integrals, functions, [compat.cpp_constant(c) for c in constants])

    @classmethod
    def of_compiled(cls, form: fem.Form, mesh: Mesh, shape: tuple[int, ...]) -> "FormKernels":
        """The kernels of a form that DOLFINx has compiled. Collective."""
        parts, coefficients, constants = compat.parts_of(form)
        places = range(len(coefficients)), range(len(constants))
        integrals = [
            Integral(kind, GeneratedKernel(function), *places, *_cells_and_places(kind, entities))
            for (kind, _, function), entities in parts
        ]
        compat.prepare_interpolation(mesh)
        return cls(mesh, shape, integrals, coefficients, constants)

    def frozen(self) -> "FormKernels":
        """A form without interior facets as it is now, whatever becomes of its data."""
        snapshot = _Snapshot(
            compat.packed_coefficients(self.mesh, self.coefficients, owned_cells(self.mesh)),
            [np.array(each.value) for each in self.constants],
            self.mesh.geometry.x.copy(),
        )
        return replace(self, snapshot=snapshot)

    @property
    def between_cells(self) -> list[Integral]:
        """The integrals over interior facets."""
        return [each for each in self.integrals if each.kind == IntegralType.interior_facet]

    def on_facet(self, local: int) -> "FormKernels":
        """The part of a form of facet integrals on the facet of each cell with this local index."""
        return replace(self, integrals=[i.on(i.local[:, 0] == local) for i in self.integrals])

    def inside_cells(self) -> "FormKernels":
        """The part that is integrated over cells."""
        return replace(self, integrals=[i for i in self.integrals if i.kind == IntegralType.cell])

    @property
    def has_boundary_terms(self) -> bool:
        """Whether `on_cells` has more than integrals over cells."""
        return len(self.inside_cells().integrals) + len(self.between_cells) < len(self.integrals)

    def on_cells(self, cells: Indices) -> Values:
        """For each of some ascending cells, the tensor of all integrals but those between cells."""
        tensors = np.zeros((len(cells), *self.shape), dtype=SCALAR)
        for integral in self.integrals:
            if integral.kind != IntegralType.interior_facet:
                part, rows = integral.within(cells)
                self.add(part, tensors, rows)
        return tensors

    def in_batches(self, cells: Indices) -> Iterator[tuple[Indices, Values]]:
        """As `on_cells`, a few cells at a time."""
        step = max(_BATCH_BYTES // (int(np.prod(self.shape)) * SCALAR.itemsize), 1)
        for start in range(0, len(cells), step):
            yield cells[start : start + step], self.on_cells(cells[start : start + step])

    def on_interior_facets(self, integral: Integral) -> Values:
        """The tensor of each facet of one of `between_cells`, on the dofs of both its cells."""
        tensors = np.zeros((len(integral.cells), *(2 * size for size in self.shape)), dtype=SCALAR)
        self.add(integral, tensors, np.arange(len(tensors)))
        return tensors

    def add(self, integral: Integral, tensors: Values, rows: NDArray[np.intp]) -> None:
        """Add the tensor of each entity of `integral` to its row of `tensors`."""
        if len(rows):
            self.call(integral, tensors, rows, self.pack(integral), self.coordinates(integral))

    def pack(self, integral: Integral) -> list[Values]:
        """The dofs of each coefficient that `integral` reads, on the cells of each entity."""
        cells = integral.cells.ravel()
        if self.snapshot:
            return [self.snapshot.values[place][cells] for place in integral.coefficients]
        read = [self.coefficients[place] for place in integral.coefficients]
        return compat.packed_coefficients(self.mesh, read, cells)

    def coordinates(self, integral: Integral) -> Reals:
        """The geometry nodes of the cells of each entity, of shape (cells, nodes, 3)."""
        nodes = self.snapshot.nodes if self.snapshot else self.mesh.geometry.x
        return nodes[geometry_dofmap(self.mesh)[integral.cells.ravel()]]

    def call(
        self,
        integral: Integral,
        tensors: Values,
        rows: NDArray[np.intp],
        values: list[Values],
        coordinates: Reals,
    ) -> None:
        """As `add`, with the results of `pack` and `coordinates` or replacements for them."""
        count = len(rows)
        permutations = np.zeros((count, 2), dtype=np.uint8)
        if integral.kind == IntegralType.interior_facet:
            permutations = compat.facet_permutations(self.mesh)[integral.cells, integral.local]
        given = self.snapshot.constants if self.snapshot else [c.value for c in self.constants]
        constants = [np.empty(0, SCALAR), *(np.ravel(given[i]) for i in integral.constants)]
        data = EntityData(
            [each.reshape(count, -1) for each in values],
            np.concatenate(constants),
            coordinates.reshape(count, -1, 3),
            integral.local,
            permutations,
        )
        integral.kernel.add(tensors, np.ascontiguousarray(rows, dtype=np.intp), data)
