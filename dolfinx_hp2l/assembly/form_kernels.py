"""The element tensors of a form on chosen cells, straight from FFCx's kernels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem, jit
from dolfinx.fem import IntegralType
from dolfinx.mesh import Mesh, exterior_facet_indices
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray
from petsc4py import PETSc

from dolfinx_hp2l.compat.forms import facet_permutations, packed_coefficients, prepare_interpolation
from dolfinx_hp2l.compat.meshes import geometry_dofmap
from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.kernels.compiled import kernel

SCALAR = np.dtype(PETSc.ScalarType)


@intrinsic
def _call(typing_context: Any, address: Any, pointers: Any) -> Any:
    """Call a C function that takes only pointers, given as integers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = ir.IntType(8).as_pointer()
        values = [builder.extract_value(arguments[1], i) for i in range(len(pointers))]
        prototype = ir.FunctionType(ir.VoidType(), [pointer] * len(values))
        function = builder.inttoptr(arguments[0], prototype.as_pointer())
        builder.call(function, [builder.inttoptr(value, pointer) for value in values])

    return types.void(address, pointers), generate


@kernel
def _tabulate(address: int, rows: NDArray[np.intp], starts: Any, strides: Any) -> None:
    """Entity i adds to row `rows[i]` of the first array, and reads row i of the others."""
    for i in range(len(rows)):
        _call(
            address,
            (
                starts[0] + rows[i] * strides[0],
                starts[1] + i * strides[1],
                starts[2],
                starts[3] + i * strides[3],
                starts[4] + i * strides[4],
                starts[5] + i * strides[5],
                0,
            ),
        )


class Integral(NamedTuple):
    """One kernel of a form, and where this rank applies it.

    Attributes:
        kind: The kind of mesh entity.
        id: The subdomain, or -1 for all of the mesh.
        address: The kernel.
        active: The coefficients that it reads.
        cells: The cells of each entity: two columns for interior facets, else one, ascending.
        local: The entity's index in each of those cells.
    """

    kind: IntegralType
    id: int
    address: int
    active: NDArray[np.int8]
    cells: NDArray[np.int32]
    local: NDArray[np.int32]

    def on(self, chosen: NDArray[Any]) -> "Integral":
        """The integral over some of its entities."""
        return self._replace(cells=self.cells[chosen], local=self.local[chosen])

    def within(self, cells: NDArray[np.int32]) -> tuple["Integral", NDArray[np.intp]]:
        """The part on some ascending cells, and where in `cells` each of its entities lies."""
        start, stop = np.searchsorted(self.cells[:, 0], [cells[0], cells[-1] + 1])
        rows = np.searchsorted(cells, self.cells[start:stop, 0])
        inside = cells[rows] == self.cells[start:stop, 0]
        return self.on(start + np.flatnonzero(inside)), rows[inside]


def _integrals(ufcx_form: Any, ffi: Any, domain: Any) -> list[Integral]:
    """The integrals of a compiled form; `domain(kind, index, id)` gives their entities."""
    integrals = []
    for kind in IntegralType:
        first, last = (ufcx_form.form_integral_offsets[kind.value + i] for i in (0, 1))
        for i in range(first, last):
            compiled = ufcx_form.form_integrals[i]
            address = int(ffi.cast("uintptr_t", getattr(compiled, f"tabulate_tensor_{SCALAR}")))
            enabled = [compiled.enabled_coefficients[j] for j in range(ufcx_form.num_coefficients)]
            id = ufcx_form.form_integral_ids[i]
            entities = np.asarray(domain(kind, i - first, id), np.int32)
            if kind == IntegralType.cell:
                entities = np.column_stack([entities, np.zeros_like(entities)])
            entities = entities.reshape(-1, 2 if kind == IntegralType.interior_facet else 1, 2)
            active = np.flatnonzero(enabled).astype(np.int8)
            integral = Integral(kind, id, address, active, entities[:, :, 0], entities[:, :, 1])
            integrals.append(integral.on(np.argsort(entities[:, 0, 0], kind="stable")))
    return integrals


def entity_dim(mesh: Mesh, kind: IntegralType) -> int:
    """The dimension of the entities of this kind of integral."""
    tdim = mesh.topology.dim
    return {"cell": tdim, "vertex": 0, "ridge": tdim - 2}.get(kind.name, tdim - 1)


def integration_entities(mesh: Mesh, kind: IntegralType, data: Any, id: int) -> NDArray[np.int32]:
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
    if id != -1 and isinstance(data, list):
        return dict(data).get(id, np.empty(0, dtype=np.int32))
    if id != -1:
        return fem.forms.get_integration_domains(kind, data, [id])[0][1]
    entities = np.arange(topology.index_map(dim).size_local, dtype=np.int32)
    if kind == IntegralType.exterior_facet:
        entities = exterior_facet_indices(topology)
    return fem.compute_integration_domains(kind, topology, entities)


@dataclass(frozen=True)
class FormKernels:
    """A compiled form that gives element tensors instead of assembling them.

    Attributes:
        mesh: The mesh.
        shape: The shape of a cell's tensor.
        integrals: The kernels and their entities.
        coefficients: The C++ Functions that the kernels read.
        constants: The C++ Constants that they read.
        module: Keeps the kernels loaded.
    """

    mesh: Mesh
    shape: tuple[int, ...]
    integrals: Sequence[Integral] = ()
    coefficients: Sequence[Any] = ()
    constants: Sequence[Any] = ()
    module: Any = None

    @classmethod
    def compile(
        cls, form: ufl.Form, mesh: Mesh, shape: tuple[int, ...], options: Mapping[str, Any]
    ) -> "FormKernels":
        """Compile a UFL form, or load it from FFCx's cache. Collective.

        Args:
            form: The form, which may be empty.
            mesh: Its mesh.
            shape: The shape of a cell's tensor.
            options: `form_compiler_options` and `jit_options`, each of which may be absent.
        """
        if form.empty():
            return cls(mesh, shape)
        compiler = {**(options.get("form_compiler_options") or {}), "scalar_type": SCALAR.type}
        ufcx_form, module, _ = jit.ffcx_jit(mesh.comm, form, compiler, options.get("jit_options"))
        (data,) = form.subdomain_data().values()

        def domain(kind: IntegralType, index: int, id: int) -> NDArray[np.int32]:
            tags = next((tags for tags in data[kind.name] if tags is not None), None)
            return integration_entities(mesh, kind, tags, id)

        used = [
            ufcx_form.original_coefficient_positions[i] for i in range(ufcx_form.num_coefficients)
        ]
        coefficients = [form.coefficients()[i]._cpp_object for i in used]
        constants = [constant._cpp_object for constant in form.constants()]
        integrals = _integrals(ufcx_form, module.ffi, domain)
        owned = mesh.topology.index_map(mesh.topology.dim).size_local
        on_ghosts = any((i.cells >= owned).any() for i in integrals if i.cells.shape[1] == 1)
        if on_any_rank(mesh.comm, on_ghosts):
            raise NotImplementedError("subdomain_data lists ghost cells; list owned cells only.")
        if coefficients or "interior_facet" in data:
            prepare_interpolation(mesh)
        return cls(mesh, shape, integrals, coefficients, constants, module)

    @classmethod
    def of_compiled(cls, form: fem.Form, mesh: Mesh, shape: tuple[int, ...]) -> "FormKernels":
        """The kernels of a form that DOLFINx has compiled, with cell and facet integrals."""
        if form.ufcx_form is None:
            return cls(mesh, shape)
        built = form._cpp_object
        integrals = _integrals(
            form.ufcx_form, form.module.ffi, lambda kind, index, id: built.domains(kind, index)
        )
        prepare_interpolation(mesh)
        return cls(mesh, shape, integrals, built.coefficients, built.constants, form.module)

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

    def on_cells(self, cells: NDArray[np.int32]) -> NDArray[Any]:
        """For each of some ascending cells, the tensor of all integrals but those between cells."""
        tensors = np.zeros((len(cells), *self.shape), dtype=SCALAR)
        for integral in self.integrals:
            if integral.kind != IntegralType.interior_facet:
                part, rows = integral.within(cells)
                self.add(part, tensors, rows)
        return tensors

    def add(self, integral: Integral, tensors: NDArray[Any], rows: NDArray[np.intp]) -> None:
        """Add the tensor of each entity of `integral` to its row of `tensors`."""
        if len(rows):
            self.call(integral, tensors, rows, self.pack(integral), self.coordinates(integral))

    def pack(self, integral: Integral) -> list[NDArray[Any]]:
        """The values of each coefficient on the cells of each entity."""
        if not self.coefficients:
            return []
        cells = integral.cells.ravel()
        return packed_coefficients(self.mesh, list(self.coefficients), integral.active, cells)

    def coordinates(self, integral: Integral) -> NDArray[np.float64]:
        """The geometry nodes of the cells of each entity, of shape (cells, nodes, 3)."""
        return self.mesh.geometry.x[geometry_dofmap(self.mesh)[integral.cells.ravel()]]

    def call(
        self,
        integral: Integral,
        tensors: NDArray[Any],
        rows: NDArray[np.intp],
        values: list[NDArray[Any]],
        coordinates: NDArray[np.float64],
    ) -> None:
        """As `add`, with the results of `pack` and `coordinates` or replacements for them."""
        count = len(rows)
        permutations = np.zeros((count, 2), dtype=np.uint8)
        if integral.kind == IntegralType.interior_facet:
            permutations = facet_permutations(self.mesh)[integral.cells, integral.local]
        nothing = np.empty((count, 0), dtype=SCALAR)
        arrays = [
            np.hstack([nothing, *(each.reshape(count, -1) for each in values)]),
            np.concatenate([nothing[0], *(np.ravel(each.value) for each in self.constants)]),
            coordinates.reshape(count, -1),
            integral.local,
            permutations,
        ]
        arrays = [tensors, *map(np.ascontiguousarray, arrays)]
        starts = np.array([array.ctypes.data for array in arrays], dtype=np.int64)
        strides = np.array([a.nbytes // max(len(a), 1) for a in arrays], dtype=np.int64)
        _tabulate(integral.address, np.ascontiguousarray(rows, dtype=np.intp), starts, strides)
