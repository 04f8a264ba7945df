"""The C++ objects behind forms and Functions."""

from typing import Any

import basix
import dolfinx
import numpy as np
from numpy.typing import NDArray


def facet_permutations(mesh: Any) -> NDArray[np.uint8]:
    """How each facet (columns) of each cell (rows) is rotated and reflected. Collective."""
    mesh.topology.create_entity_permutations()
    return mesh.topology.get_facet_permutations().reshape(-1, mesh.ufl_cell().num_facets)


def prepare_interpolation(mesh: Any) -> None:
    """Do the collective part of interpolating or packing a Function ahead of time."""
    mesh.topology.create_entity_permutations()


def packed_coefficients(
    mesh: Any, coefficients: list[Any], active: NDArray[np.int8], cells: NDArray[np.int32]
) -> list[NDArray[Any]]:
    """The values of each C++ Function on `cells`, as kernels read them; only `active` are set."""
    dtype, kind = dolfinx.default_scalar_type, dolfinx.fem.IntegralType.cell
    form = dolfinx.fem.form_cpp_class(dtype)(
        [], {kind: [(0, 0, cells, active)]}, coefficients, [], False, [], mesh._cpp_object
    )
    packed = dolfinx.cpp.fem.pack_coefficients(form)[kind, 0]
    sizes = [f.function_space.element.space_dimension for f in coefficients]
    return np.split(packed.reshape(len(cells), sum(sizes)), np.cumsum(sizes)[:-1], axis=1)


def basix_element_of(function: Any) -> Any:
    """The Basix element of a C++ Function, or None for mixed and quadrature elements."""
    try:
        return basix.finite_element.FiniteElement(function.function_space.element.basix_element)
    except RuntimeError:
        return None
