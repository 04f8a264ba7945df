"""A compiled form applied to the parts of each cell, which resolves more than its own degree."""

from collections.abc import Iterator

import basix
import numpy as np
from dolfinx.fem import FunctionSpace, IntegralType
from numpy.typing import NDArray

from dolfinx_hp2l.assembly.form_kernels import FormKernels, Integral, entity_dim
from dolfinx_hp2l.assembly.hp_assembly import in_bases
from dolfinx_hp2l.compat.forms import SCALAR, basix_element_of
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.meshes.reference_cell import lagrange
from dolfinx_hp2l.meshes.subcells import containing_entities, lattice_cells, restriction


def can_subdivide(kernels: FormKernels) -> bool:
    """Whether all coefficients can be evaluated anywhere in a cell."""
    return all(basix_element_of(each) is not None for each in kernels.coefficients)


def on_subcells(
    kernels: FormKernels, cells: NDArray[np.int32], parts: int
) -> Iterator[tuple[NDArray[np.float64], Values]]:
    """For each lattice cell, its corners and its tensor within each of some ascending cells."""
    mesh, cell = kernels.mesh, kernels.mesh.basix_cell()
    if parts == 1:
        yield basix.geometry(cell), kernels.on_cells(cells)
        return
    geometry = mesh.ufl_domain().ufl_coordinate_element().basix_element
    elements = [basix_element_of(each) for each in kernels.coefficients]
    packed = []
    for integral in kernels.integrals:
        if integral.kind != IntegralType.interior_facet:
            part, rows = integral.within(cells)
            if len(rows):
                packed.append((part, rows, kernels.pack(part), kernels.coordinates(part)))
    for corners in lattice_cells(cell, parts):
        tensors = np.zeros((len(cells), *kernels.shape), dtype=SCALAR)
        to_nodes = restriction(geometry, corners)
        to_dofs = [restriction(element, corners) for element in elements]
        linear = lagrange(cell, 1).at(corners)[None]
        for part, rows, values, coordinates in packed:
            outer = containing_entities(cell, linear, entity_dim(mesh, part.kind))[0]
            chosen, local = np.nonzero(part.local == outer)
            if len(chosen):
                inner = part._replace(
                    cells=part.cells[chosen], local=local.astype(np.int32)[:, None]
                )
                restricted = [
                    to_dofs[place] @ each[chosen].reshape(len(chosen), len(to_dofs[place]), -1)
                    for place, each in zip(part.coefficients, values, strict=True)
                ]
                kernels.call(
                    inner, tensors, rows[chosen], restricted, to_nodes @ coordinates[chosen]
                )
        yield corners, tensors


class SubcellKernels:
    """Stands in for the kernels of a higher degree than a form was compiled for.

    Each basis function of the higher degree is replaced by its interpolant in the form's own
    element on a lattice of subcells. These span a conforming space that contains the form's own.
    """

    between_cells: tuple[Integral, ...] = ()

    def __init__(self, kernels: FormKernels, V: FunctionSpace, degree: int) -> None:
        self._kernels, self._components = kernels, V.dofmap.index_map_bs
        self._target = V, degree
        self._own = V.element.basix_element
        self._high = lagrange(self._own.cell_type, degree)
        self._parts = -(-degree // self._own.degree)
        self.has_boundary_terms = kernels.has_boundary_terms

    def on_facet(self, local: int) -> "SubcellKernels":
        """As `FormKernels.on_facet`."""
        return SubcellKernels(self._kernels.on_facet(local), *self._target)

    def inside_cells(self) -> "SubcellKernels":
        """As `FormKernels.inside_cells`."""
        return SubcellKernels(self._kernels.inside_cells(), *self._target)

    def on_cells(self, cells: NDArray[np.int32]) -> Values:
        """As `FormKernels.on_cells`."""
        linear = lagrange(self._own.cell_type, 1).at(self._own.points)
        size = self._high.element.dim * self._components
        total = np.zeros((len(cells), *(size for _ in self._kernels.shape)), dtype=SCALAR)
        for corners, tensors in on_subcells(self._kernels, cells, self._parts):
            basis = self._own.interpolation_matrix @ self._high.at(linear @ corners)
            total += in_bases(
                tensors, np.broadcast_to(basis, (len(cells), *basis.shape)), self._components
            )
        return total
