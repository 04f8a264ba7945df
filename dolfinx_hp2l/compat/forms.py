"""The C and C++ objects behind forms, Functions and boundary conditions."""

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import NamedTuple, Protocol

from mpi4py import MPI

import basix
import dolfinx.fem.petsc
import numpy as np
import ufl
from cffi import FFI
from dolfinx import fem, jit
from dolfinx.fem import IntegralType
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from petsc4py import PETSc

SCALAR = np.dtype(PETSc.ScalarType)
Options = Mapping[str, object]
# DOLFINx numbers the coefficients that an integral reads with 8 bits.
_MOST_COEFFICIENTS = 128


class CppFunction(Protocol):
    """The C++ object of a Function."""

    function_space: fem.FunctionSpace


class CppConstant(Protocol):
    """The C++ object of a Constant."""

    value: NDArray[np.inexact]


class CFunction(NamedTuple):
    """A function that FFCx has generated, and the module that keeps it loaded."""

    address: int
    module: ModuleType


class CompiledIntegral(NamedTuple):
    """An integral of a compiled form; `id` is its subdomain, or -1 for all of the mesh."""

    kind: IntegralType
    id: int
    function: CFunction


def _integrals(module: ModuleType, form: FFI.CData) -> list[CompiledIntegral]:
    integrals = []
    for kind in IntegralType:
        for i in range(*(form.form_integral_offsets[kind.value + end] for end in (0, 1))):
            pointer = getattr(form.form_integrals[i], f"tabulate_tensor_{SCALAR}")
            function = CFunction(int(module.ffi.cast("uintptr_t", pointer)), module)
            integrals.append(CompiledIntegral(kind, form.form_integral_ids[i], function))
    return integrals


def compile_integrals(
    comm: MPI.Comm, form: ufl.Form, compiler_options: Options | None, jit_options: Options | None
) -> tuple[list[CompiledIntegral], list[ufl.Coefficient]]:
    """The integrals of a form, and the coefficients that they read. Collective."""
    options = {**(compiler_options or {}), "scalar_type": SCALAR.type}
    compiled, module, _ = jit.ffcx_jit(comm, form, options, dict(jit_options or {}))
    used = [compiled.original_coefficient_positions[i] for i in range(compiled.num_coefficients)]
    return _integrals(module, compiled), [form.coefficients()[i] for i in used]


def parts_of(
    form: fem.Form,
) -> tuple[list[tuple[CompiledIntegral, NDArray[np.int32]]], list[CppFunction], list[CppConstant]]:
    """The integrals of DOLFINx's form with their entities, its coefficients and its constants."""
    built, parts = form._cpp_object, []
    integrals = [] if form.ufcx_form is None else _integrals(form.module, form.ufcx_form)
    for place, integral in enumerate(integrals):
        index = [earlier.kind for earlier in integrals[:place]].count(integral.kind)
        try:
            parts.append((integral, built.domains(integral.kind, index)))
        except RuntimeError:  # This rank has no data for the subdomain.
            parts.append((integral, np.empty(0, dtype=np.int32)))
    return parts, list(built.coefficients), list(built.constants)


def _form_without_kernel(
    mesh: Mesh,
    cells: NDArray[np.int32],
    spaces: Sequence[fem.FunctionSpace],
    coefficients: Sequence[CppFunction],
) -> object:
    integrals = {IntegralType.cell: [(0, 0, cells, np.arange(len(coefficients), dtype=np.int8))]}
    arguments = [V._cpp_object for V in spaces]
    return fem.form_cpp_class(SCALAR)(
        arguments, integrals, list(coefficients), [], False, [], mesh._cpp_object
    )


def create_cellwise_matrix(V: fem.FunctionSpace, cells: NDArray[np.int32]) -> PETSc.Mat:
    """DOLFINx's matrix for a form on these cells, with no need to compile one. Collective."""
    return dolfinx.cpp.fem.petsc.create_matrix(
        _form_without_kernel(V.mesh, cells, [V, V], []), None
    )


def cpp_function(function: fem.Function) -> CppFunction:
    """The C++ object of a Function."""
    return function._cpp_object


def cpp_constant(constant: fem.Constant) -> CppConstant:
    """The C++ object of a Constant."""
    return constant._cpp_object


def applies_to(bc: fem.DirichletBC, V: fem.FunctionSpace) -> bool:
    """Whether a condition is on `V` or on a part of it."""
    return bool(V._cpp_object.contains(bc._cpp_object.function_space))


def is_on_mesh(function: CppFunction, mesh: Mesh) -> bool:
    """Whether a C++ Function lives on this mesh."""
    return function.function_space.mesh is mesh._cpp_object


def facet_permutations(mesh: Mesh) -> NDArray[np.uint8]:
    """How each facet (columns) of each cell (rows) is rotated and reflected. Collective."""
    mesh.topology.create_entity_permutations()
    facets = len(basix.topology(mesh.basix_cell())[-2])
    return mesh.topology.get_facet_permutations().reshape(-1, facets)


def prepare_interpolation(mesh: Mesh) -> None:
    """Do the collective part of interpolating or packing a Function ahead of time."""
    mesh.topology.create_entity_permutations()


def packed_coefficients(
    mesh: Mesh, coefficients: Sequence[CppFunction], cells: NDArray[np.int32]
) -> list[NDArray[np.inexact]]:
    """The values of each C++ Function on `cells`, as FFCx's functions read them."""
    values: list[NDArray[np.inexact]] = []
    for start in range(0, len(coefficients), _MOST_COEFFICIENTS):
        some = coefficients[start : start + _MOST_COEFFICIENTS]
        form = _form_without_kernel(mesh, cells, [], some)
        packed = dolfinx.cpp.fem.pack_coefficients(form)[IntegralType.cell, 0]
        sizes = [f.function_space.element.space_dimension for f in some]
        values += np.split(packed.reshape(len(cells), sum(sizes)), np.cumsum(sizes)[:-1], axis=1)
    return values


def basix_element_of(function: CppFunction) -> basix.finite_element.FiniteElement | None:
    """The Basix element of a C++ Function, or None for mixed and quadrature elements."""
    try:
        return basix.finite_element.FiniteElement(function.function_space.element.basix_element)
    except RuntimeError:
        return None
