"""Assembly in a space of one degree, whose matrix goes straight into the preconditioner."""

import weakref
from collections.abc import Iterator, Sequence

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from dolfinx_hp2l.assembly.form_kernels import CompileOptions, FormKernels, owned_cells
from dolfinx_hp2l.assembly.hp_assembly import unrolled
from dolfinx_hp2l.assembly.native_code import with_native_flags
from dolfinx_hp2l.compat.forms import SCALAR, applies_to, create_cellwise_matrix
from dolfinx_hp2l.kernels.elements import add_elements
from dolfinx_hp2l.kernels.graph import Indices
from dolfinx_hp2l.kernels.loading import Survey
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.operators.block_operator import BlockOperator

Conditions = Sequence[fem.DirichletBC]
_ADD, _REVERSE = PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE


def _dofs(V: fem.FunctionSpace, cells: Indices) -> NDArray[np.integer]:
    """The dofs of each cell, or of each row of cells."""
    return unrolled(V.dofmap.list[cells].reshape(len(cells), -1), V.dofmap.bs)


def _local_size(V: fem.FunctionSpace) -> int:
    return (V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts) * V.dofmap.bs


class ElementMatrix:
    """The Python context of a PETSc matrix that is a sum of element matrices.

    Like an assembled matrix it keeps its values when the form's data change. Products with it go
    through the preconditioner's factors, once those have been made from it.
    """

    def __init__(self, V: fem.FunctionSpace, kernels: FormKernels) -> None:
        self._V, self._kernels = V, kernels
        self._fixed: NDArray[np.bool_] | None = None
        # The preconditioner may free it.
        self._operator: weakref.ref[BlockOperator] | None = None

    @property
    def has_values(self) -> bool:
        """Whether `update` has been called."""
        return self._fixed is not None

    def update(self, bcs: Conditions) -> None:
        """Take the present data; Dirichlet rows and columns become those of the identity."""
        self._kernels, self._operator = self._kernels.frozen(), None
        self._fixed = np.zeros(_local_size(self._V), dtype=np.bool_)
        for bc in bcs:
            if applies_to(bc, self._V):
                self._fixed[bc.dof_indices()[0]] = True

    def _dirichlet_dofs(self) -> NDArray[np.bool_]:
        if self._fixed is None:
            raise RuntimeError("The problem has not been solved. For its matrix, ask for its A.")
        return self._fixed

    def _elements(self) -> Iterator[tuple[Indices, NDArray[np.integer], Values]]:
        """Batches of cells, their dofs, and their matrices without Dirichlet rows and columns."""
        fixed = self._dirichlet_dofs()
        for cells, tensors in self._kernels.in_batches(owned_cells(self._V.mesh)):
            dofs = _dofs(self._V, cells)
            cell, place = np.nonzero(fixed[dofs])
            tensors[cell, place, :] = tensors[cell, :, place] = 0
            yield cells, dofs, tensors

    def add_to(self, operator: BlockOperator, survey: Survey) -> None:
        """Add this rank's element matrices to the operator's local matrix. Collective."""
        layout, dofmap = operator.layout, self._V.dofmap
        ghosts = unrolled(dofmap.index_map.ghosts[:, None], dofmap.bs).ravel()
        row_of = np.concatenate([layout.places, layout.ghost_places(ghosts)])
        for _, dofs, tensors in self._elements():
            add_elements(operator.A, layout.block_of, row_of[dofs], tensors, survey)
        rows = layout.places[self._dirichlet_dofs()[: len(layout.places)]]
        operator.A.diagonal[rows] = survey.magnitudes[rows] = 1
        survey.product[rows] = survey.transposed[rows] = survey.probe[rows]
        self._operator = weakref.ref(operator)

    def copy_to(self, matrix: PETSc.Mat) -> None:
        """Overwrite a sparse matrix. Collective."""
        dofmap = self._V.dofmap
        matrix.zeroEntries()
        for cells, _, tensors in self._elements():
            nodes = dofmap.list[cells].astype(PETSc.IntType)
            matrix.setValuesBlockedLocalRCV(nodes, nodes, tensors.reshape(len(cells), -1), _ADD)
        owned = self._dirichlet_dofs()[: dofmap.index_map.size_local * dofmap.bs]
        rows = np.flatnonzero(owned).astype(PETSc.IntType)[:, None]
        matrix.setValuesLocalRCV(rows, rows, np.ones(rows.shape, dtype=SCALAR), _ADD)
        matrix.assemble()

    def _multiply(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        if operator := self._operator and self._operator():
            operator.multiply(x.array_r, y.array_w, transposed)
            return
        given, product = (fem.Function(self._V, dtype=SCALAR).x for _ in range(2))
        owned = x.getLocalSize()
        given.array[:owned] = x.array_r
        given.scatter_forward()
        for _, dofs, tensors in self._elements():
            matrices = tensors.swapaxes(1, 2) if transposed else tensors
            np.add.at(product.array, dofs.ravel(), (matrices @ given.array[dofs, None]).ravel())
        product.scatter_reverse(la.InsertMode.add)
        y.array_w[:] = np.where(self._dirichlet_dofs(), given.array, product.array)[:owned]

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """`y = A x`."""
        self._multiply(x, y, False)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """`y = A' x`."""
        self._multiply(x, y, True)


def _is_on(form: ufl.Form, mesh: Mesh) -> bool:
    """Whether all of a form is on this mesh, of PETSc's scalars, with one set of tags a measure."""
    domain, data = mesh.ufl_domain(), form.subdomain_data()
    domains = {each.ufl_function_space().ufl_domain() for each in form.coefficients()}
    return (
        {*ufl.domain.extract_domains(form), *domains, *data} == {domain}
        and all(
            getattr(c, "dtype", None) == SCALAR for c in (*form.coefficients(), *form.constants())
        )
        and all(len({id(t) for t in tags if t is not None}) < 2 for tags in data[domain].values())
    )


def _space_of(a: object, L: object) -> fem.FunctionSpace | None:
    """The space, if `a` is a sum of element matrices on one Lagrange space of degree 2 or more."""
    if not isinstance(a, ufl.Form) or not isinstance(L, ufl.Form | ufl.ZeroBaseForm):
        return None
    spaces = [each.ufl_function_space() for each in (*a.arguments(), *L.arguments())]
    if len(a.arguments()) != 2 or len(spaces) != 3 or any(each != spaces[0] for each in spaces):
        return None
    V, element = spaces[0], spaces[0].ufl_element()
    suits = (
        isinstance(V, fem.FunctionSpace)
        and len(V.component()) == 0
        and not element.is_mixed
        and element.family_name == "P"
        and not element.discontinuous
        and element.degree > 1
        and not V.element.needs_dof_transformations
        and V.mesh.geometry.x.dtype == np.float64
        # The Jacobian has an integral, if a vanishing one, for each of the residual.
        and expand_derivatives(ufl.Form(a.integrals_by_type("interior_facet"))).empty()
        and all(_is_on(form, V.mesh) for form in (a, L) if isinstance(form, ufl.Form))
    )
    return V if suits else None


class UniformSystem:
    """The matrix and the vector of two forms. All methods are collective.

    Attributes:
        V: The space.
        unassembled: The matrix, as an `ElementMatrix`.
    """

    def __init__(self, V: fem.FunctionSpace, a: FormKernels, L: FormKernels) -> None:
        self.V, self._a, self._L = V, a, L
        self._elements = ElementMatrix(V, a)
        nodes, components = V.dofmap.index_map, V.dofmap.bs
        size = (nodes.size_local * components, nodes.size_global * components)
        self.unassembled = PETSc.Mat().createPython((size, size), self._elements, V.mesh.comm)

    @classmethod
    def of(cls, a: ufl.Form, L: ufl.BaseForm, options: CompileOptions) -> "UniformSystem | None":
        """The system, or None for forms that only DOLFINx can assemble."""
        V = _space_of(a, L)
        if V is None or "part" in (options.get("form_compiler_options") or ()):
            return None
        options = {**options, "jit_options": with_native_flags(V.mesh.comm, options["jit_options"])}
        size = V.element.space_dimension
        cellwise = ufl.Form([i for i in a.integrals() if i.integral_type() != "interior_facet"])
        try:
            matrices = FormKernels.compile(cellwise, V.mesh, (size, size), options)
            vectors = FormKernels.compile(
                L if isinstance(L, ufl.Form) else ufl.Form([]), V.mesh, (size,), options
            )
        except NotImplementedError:  # The preconditioner has no place for the dofs of ghost cells.
            return None
        return cls(V, matrices, vectors)

    def assemble_matrix(self, matrix: PETSc.Mat, bcs: Conditions) -> None:
        """Give the present values to `unassembled`, or to a matrix from `create_matrix`."""
        self._elements.update(bcs)
        self.unassembled.stateIncrease()
        if matrix != self.unassembled:
            self._elements.copy_to(matrix)

    def create_matrix(self) -> PETSc.Mat:
        """A sparse copy of `unassembled`, with its null spaces."""
        matrix = create_cellwise_matrix(self.V, owned_cells(self.V.mesh))
        if self._elements.has_values:
            self._elements.copy_to(matrix)
        for kind in ("NullSpace", "TransposeNullSpace", "NearNullSpace"):
            if space := getattr(self.unassembled, f"get{kind}")():
                getattr(matrix, f"set{kind}")(space)
        return matrix

    def assemble_vector(self, b: PETSc.Vec, bcs: Conditions, x: Values | None = None) -> None:
        """Overwrite the owned part of a ghosted vector with `L`, lifted by the Dirichlet values g.

        It is L - A g, and g in Dirichlet rows. Given an iterate `x`, x - g stands for g.
        """
        V, lift = self.V, np.zeros(_local_size(self.V), dtype=SCALAR)
        for bc in bcs:
            bc.set(lift, x, 1 if x is None else -1)
        lifted = np.flatnonzero(
            lift.reshape(-1, V.dofmap.bs).any(axis=1)[V.dofmap.list].any(axis=1)
        )
        cells = owned_cells(V.mesh)
        with b.localForm() as local:
            total = local.array_w
            total[:] = 0
            for batch, vectors in self._L.in_batches(cells):
                np.add.at(total, _dofs(V, batch).ravel(), vectors.ravel())
            for facets in self._L.between_cells:
                if len(facets.cells):
                    vectors = self._L.on_interior_facets(facets)
                    np.add.at(total, _dofs(V, facets.cells).ravel(), vectors.ravel())
            for batch, matrices in self._a.in_batches(cells[lifted[lifted < len(cells)]]):
                dofs = _dofs(V, batch)
                np.subtract.at(total, dofs.ravel(), (matrices @ lift[dofs, None]).ravel())
        b.ghostUpdate(_ADD, _REVERSE)
        for bc in bcs:
            bc.set(b.array_w, x, 1 if x is None else -1)
