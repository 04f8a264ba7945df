"""A coarse level that knows multi-point constraints, such as periodicity."""

from typing import cast

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import interpolation_matrix
from petsc4py import PETSc
from scipy.sparse import csr_array

from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.operators.actions import Action, Owner, product
from dolfinx_hp2l.operators.conversion import aij_matrix
from dolfinx_hp2l.preconditioners.fields.algebra import add_diagonal, diagonal_of, scale, submatrix
from dolfinx_hp2l.preconditioners.fields.field import Field


class TiedLinears(Owner):
    """The functions of degree 1 in a field that obey its constraints. Collective.

    The cycle's own coarse level takes a slave dof for a Dirichlet one, so it lacks the smooth
    functions that are not zero there.

    Attributes:
        V: The space of degree 1.
        matrix: The Galerkin matrix on it. Slave and Dirichlet dofs have only a diagonal entry.
    """

    def __init__(self, field: Field, A: PETSc.Mat, free: Values) -> None:
        """`A` is the field's block of the matrix, and `free` marks its rows that are unknowns."""
        super().__init__()
        fine, comm = field.collapsed, field.comm
        self.V = fem.functionspace(fine.mesh, ("Lagrange", 1, fine.value_shape))
        with Owner() as owner:
            interpolation = owner.own(interpolation_matrix(self.V, fine))
            interpolation.assemble()
            columns = interpolation.getSizes()[1]
            rows = csr_array(interpolation.getValuesCSR()[::-1], (len(free), columns[1]))
            rows = rows[np.argsort(field.places)]
            rows.data[np.abs(rows.data) < 1e-12] = 0
            rows.eliminate_zeros()
            P = owner.own(aij_matrix(comm, rows, columns[0]))
            at_vertices = rows.multiply(np.abs(rows) > 1 - 1e-9).tocsr()
            vertices = owner.own(aij_matrix(comm, at_vertices, columns[0]))
            self._used = product(vertices, transposed=True)(free) != 0
            scale(P, free, None)
            # A slave vertex takes its value from its masters, wherever they are.
            own, ties = field.rows - field.offset, cast(csr_array, field.ties)
            all_ties = owner.own(aij_matrix(comm, ties, ties.shape[0]))
            values = owner.own(owner.own(submatrix(all_ties, own, own)).matMult(P))
            self._P = self.own(P.matMult(owner.own(vertices.transposeMatMult(values))))
        scale(self._P, None, self._used)
        self._AP = self.own(A.matMult(self._P))
        self._R = self.own(self._P.hermitianTranspose(PETSc.Mat()))
        self._RA = self.own(self._R.matMult(A))
        self.matrix = self.own(self._R.matMult(self._AP))
        typical = comm.allreduce(np.abs(diagonal_of(self.matrix)).max(initial=0), max)
        add_diagonal(self.matrix, ~self._used * (typical or 1.0))

    def around(self, cycle: Action, coarse: Action) -> Action:
        """A coarse correction before and after `cycle`, which is symmetric if the parts are."""
        P, R, AP, RA = map(product, (self._P, self._R, self._AP, self._RA))

        def corrected(b: Values) -> Values:
            load = R(b)
            x = cycle(b - AP(coarse(load)))
            return x + P(coarse(load - RA(x)))

        return corrected
