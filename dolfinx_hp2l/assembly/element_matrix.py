"""A matrix that is never assembled: its element matrices go straight into the preconditioner."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from dolfinx_hp2l.assembly.form_kernels import SCALAR, FormKernels
from dolfinx_hp2l.assembly.quadrature_form import QuadratureForm
from dolfinx_hp2l.kernels.elements import add_elements
from dolfinx_hp2l.kernels.loading import Survey
from dolfinx_hp2l.operators.block_operator import BlockOperator

# The element matrices of one batch stay in the cache.
_BATCH_BYTES = 2**21


class ElementMatrix:
    """The Python context of the PETSc matrix of a form without interior facets.

    Products with it go through the factors that the preconditioner has made from it.

    Attributes:
        bcs: The Dirichlet conditions, whose rows and columns are those of the identity.
        lifting: By local dof, the matrix without conditions times the Dirichlet values.
    """

    def __init__(self, kernels: FormKernels | QuadratureForm, V: fem.FunctionSpace) -> None:
        self._V, self._kernels = V, kernels
        self._operator: BlockOperator | None = None
        self.bcs: Sequence[fem.DirichletBC] = ()
        self.lifting: NDArray[Any] = np.empty(0)

    def create_matrix(self) -> PETSc.Mat:
        """The PETSc matrix. Collective."""
        index_map, components = self._V.dofmap.index_map, self._V.dofmap.index_map_bs
        size = (index_map.size_local * components, index_map.size_global * components)
        return PETSc.Mat().createPython((size, size), self, self._V.mesh.comm)

    def _dirichlet(self, size: int) -> tuple[NDArray[Any], NDArray[Any]]:
        """By local dof, whether it has a condition, and its value."""
        fixed, values = np.zeros(size, dtype=np.bool_), np.zeros(size, dtype=SCALAR)
        for bc in self.bcs:
            if self._V._cpp_object.contains(bc._cpp_object.function_space):
                fixed[bc.dof_indices()[0]] = True
                bc.set(values)
        return fixed, values

    def add_to(self, operator: BlockOperator, survey: Survey) -> None:
        """Add this rank's element matrices to the operator's local matrix. Collective."""
        self._operator, layout = operator, operator.layout
        dofmap, mesh = self._V.dofmap, self._V.mesh
        components = np.arange(dofmap.bs, dtype=np.int32)
        ghosts = (dofmap.index_map.ghosts[:, None] * dofmap.bs + components).ravel()
        row_of = np.concatenate([layout.places, layout.ghost_places(ghosts)])
        fixed, values = self._dirichlet(len(row_of))
        self.lifting = np.zeros_like(values)

        num_cells = mesh.topology.index_map(mesh.topology.dim).size_local
        step = max(_BATCH_BYTES // (np.prod(self._kernels.shape) * SCALAR.itemsize), 1)
        for start in range(0, num_cells, step):
            cells = np.arange(start, min(start + step, num_cells), dtype=np.int32)
            tensors = self._kernels.on_cells(cells)
            dofs = (dofmap.list[cells, :, None] * dofmap.bs + components).reshape(len(cells), -1)
            cell, place = np.nonzero(fixed[dofs])
            moved = np.unique(cell[values[dofs[cell, place]] != 0])
            if len(moved):
                products = tensors[moved] @ values[dofs[moved], None]
                np.add.at(self.lifting, dofs[moved].ravel(), products.ravel())
            tensors[cell, place, :] = tensors[cell, :, place] = 0
            add_elements(operator.A, layout.block_of, row_of[dofs], tensors, survey)

        rows = layout.places[fixed[: len(layout.places)]]
        operator.A.diagonal[rows] = survey.magnitudes[rows] = 1
        survey.product[rows] = survey.transposed[rows] = survey.probe[rows]

    def _multiply(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        if self._operator is None:
            raise RuntimeError("The problem has not been solved. For its matrix, ask for its A.")
        self._operator.multiply(x.array_r, y.array_w, transposed)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """`y = A x`."""
        self._multiply(x, y, False)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """`y = A' x`."""
        self._multiply(x, y, True)
