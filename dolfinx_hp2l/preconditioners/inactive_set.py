"""A method for the matrix of an active-set Newton step, which has the rows of free dofs only."""

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from dolfinx_hp2l.kernels.graph import Indices
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.operators.conversion import aij_matrix
from dolfinx_hp2l.parallel.routing import fetch
from dolfinx_hp2l.preconditioners.parts import Given, Loaded, Method, NullSpaces
from dolfinx_hp2l.preconditioners.recipe import Recipe
from dolfinx_hp2l.preconditioners.steering import System


class OnInactiveSet:
    """Hands another `Method` the whole matrix, with Dirichlet rows for the dofs at their bounds."""

    def __init__(self, given: Given, method: Method, rows: Indices) -> None:
        """`rows` are the local rows in the whole matrix of those that are left."""
        self._given, self._method, self._rows = given, method, rows
        self._size = len(given.space.nodes) * given.space.components
        self._whole = PETSc.Mat()

    def load(self, matrix: PETSc.Mat) -> Loaded:
        """Take new values."""
        comm, space, rows = self._given.comm, self._given.space, self._rows
        first = space.node_ranges[comm.rank] * space.components
        starts, columns, values = matrix.getValuesCSR()
        active = np.setdiff1d(np.arange(self._size), rows, assume_unique=True)
        places = (
            np.concatenate([np.repeat(rows, np.diff(starts)), active]),
            np.concatenate([fetch(comm, rows + first, columns), active + first]),
        )
        values = np.concatenate([values, np.ones(len(active))])
        self._whole.destroy()
        self._whole = aij_matrix(
            comm, csr_array((values, places), (self._size, space.num_dofs)), self._size
        )
        loaded = self._method.load(self._whole)
        return loaded._replace(facts=loaded.facts.on_rows(rows))

    def build(self, recipe: Recipe, null_spaces: NullSpaces, keep_coarse: bool) -> None:
        """Set up. Null spaces do not outlast the bounds."""
        self._method.build(recipe, NullSpaces(PETSc.NullSpace(), PETSc.NullSpace()), keep_coarse)

    def _embedded(self, b: Values) -> Values:
        whole = np.zeros(self._size, dtype=b.dtype)
        whole[self._rows] = b
        return whole

    def apply(self, b: Values, x: Values, transposed: bool) -> None:
        """One cycle."""
        whole = np.empty(self._size, dtype=b.dtype)
        self._method.apply(self._embedded(b), whole, transposed)
        x[:] = whole[self._rows]

    def reduced(self, b: Values, transposed: bool, null_space: PETSc.NullSpace) -> System | None:
        """The other method's smaller system."""
        system = self._method.reduced(self._embedded(b), transposed, PETSc.NullSpace())
        if system is None:
            return None
        return system._replace(expand=lambda y: system.expand(y)[self._rows])

    @property
    def is_fixed(self) -> bool:
        """Whether it is the same linear operator at every call."""
        return self._method.is_fixed

    @property
    def nbytes(self) -> int:
        """The memory held on this rank."""
        return self._method.nbytes

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe it."""
        viewer.printfASCII("on the inactive set of a variational inequality\n")
        self._method.view(viewer)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._method.destroy()
        self._whole.destroy()
