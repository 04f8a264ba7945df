"""A solved problem posed again at higher degrees, and the norm in which its error is measured."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import ufl
from numpy.typing import NDArray

from dolfinx_hp2l.adaptivity.estimators.element_cache import ElementCache
from dolfinx_hp2l.adaptivity.estimators.form_parts import laplacian, principal_part, reaction_part
from dolfinx_hp2l.compat.forms import SCALAR
from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.problems.adaptable import ErrorEquation
from dolfinx_hp2l.problems.definition import Forms
from dolfinx_hp2l.spaces.hp_nodes import Batch

# For each batch of an `Enrichment`, nodal values of shape (cells, nodes, components).
CellValues = list[Values]
# Boundary terms act as a penalty if they leave less than this part of the solution's squared norm.
_LEAST_INTERIOR = 0.1


class Norm:
    """The root of a sum over the cells of |w' A w|, for the element matrices A of some forms.

    Attributes:
        name: "energy", "split", "interior" or "H1"; see `estimate`.
        parts: The forms.
    """

    def __init__(self, name: str, parts: list[ElementCache], batches: list[Batch]) -> None:
        self.name, self.parts, self._batches = name, parts, batches
        self._num_cells = sum(len(batch.cells) for batch in batches)

    def squares(self, functions: Sequence[CellValues]) -> NDArray[np.float64]:
        """The squared norm of each function (rows) on each owned cell (columns)."""
        squares = np.zeros((len(functions), self._num_cells))
        for index, batch in enumerate(self._batches):
            w = np.stack([each[index].reshape(len(batch.cells), -1) for each in functions], axis=2)
            for part in self.parts:
                products = np.einsum("cif,cif->fc", w.conj(), part.matrices(batch) @ w)
                squares[:, batch.cells] += np.abs(products)
        return squares

    def nodal_squares(self, values: CellValues | None = None) -> NDArray[np.float64]:
        """As `squares` without cancellation between nodes, of one function or of all ones."""
        squares = np.zeros(self._num_cells)
        for index, batch in enumerate(self._batches):
            w = 1 if values is None else np.abs(values[index].reshape(len(batch.cells), -1))
            for part in self.parts:
                squares[batch.cells] += (part.diagonals(batch) * w**2).sum(axis=1)
        return squares


class Enrichment:
    """What all estimators start from. Collective.

    Attributes:
        equation: That of the error.
        definition: Its forms.
        extra: By how much each degree is raised.
        space: The enriched space.
        batches: Its owned cells.
        a: The bilinear form.
        L: The linear form, by degree.
        solutions: The value of each solution at each node of `space`.
        fixed: Which of these a Dirichlet condition prescribes.
        lift: The error in the boundary values at each node; zero where not `fixed`.
        origin: For the selected solution, the node values w for which L - a(w) is its residual.
    """

    def __init__(self, equation: ErrorEquation, extra: int) -> None:
        self.equation, self.definition, self.extra = equation, equation.definition, extra
        coarse = self.definition.space
        self.space = space = coarse.with_degrees(coarse.degrees + extra)
        self.batches = list(space.numbering.batches(space.block_size))
        self.solutions = [space.node_values(space.to_dofs(u)) for u in equation.solutions]
        a, self.L = self.definition.by_degree(space)
        self.a = ElementCache(a, check=True)
        self.fixed, self._boundary_values = self.definition.dirichlet(space)

    def select(self, index: int) -> None:
        """Pose the equation for the error of one of the solutions."""
        self.definition.set_state((self.equation.states or self.equation.solutions)[index])
        u = self.solutions[index]
        self.lift = np.where(self.fixed, self._boundary_values - u, 0)
        self.origin = np.zeros_like(u) if self.definition.is_residual else u

    def on_cells(self, node_values: Values) -> CellValues:
        """A member of the enriched space, cell by cell."""
        return [self.space.numbering.cell_values(batch, node_values) for batch in self.batches]

    def products(self, trial: CellValues, test: CellValues) -> Values:
        """The bilinear form of two functions on each owned cell."""
        products = np.zeros(len(self.space.degrees), dtype=SCALAR)
        for batch, u, v in zip(self.batches, trial, test, strict=True):
            images = self.a.matrices(batch) @ u.reshape(len(u), -1, 1)
            products[batch.cells] = (v.reshape(images.shape).conj() * images).sum(axis=(1, 2))
        return products

    def tabulate(self, build: Callable[[Forms], ufl.Form]) -> ElementCache:
        """The bilinear form that `build` makes from the problem of each degree."""
        definition, degrees = self.definition, self.space.numbering.degrees_in_use
        forms = {degree: build(definition.forms(degree)) for degree in degrees}
        return ElementCache({q: definition.compile(form, q) for q, form in forms.items()})

    @cached_property
    def norm(self) -> Norm:
        """The norm of the error. Ask for it after assembly, which has then made the matrices."""
        comm = self.space.mesh.comm
        if not on_any_rank(comm, not self.a.is_semidefinite(self.batches)):
            norm = Norm("energy", [self.a], self.batches)
        else:
            builders = (lambda f: principal_part(f.a), lambda f: reaction_part(f.a))
            parts = [self.tabulate(build) for build in builders if self.definition.has_ufl]
            norm = Norm("split", parts, self.batches)
        if any(form.has_boundary_terms for part in norm.parts for form in part.kernels.values()):
            norm = self._without_penalties(norm)
        if on_any_rank(comm, norm.nodal_squares().any()):
            return norm
        return Norm("H1", [self.tabulate(laplacian)], self.batches)

    def _without_penalties(self, whole: Norm) -> Norm:
        """Leave boundary terms out if, in the norm of the solution, they would hide its error."""
        parts = [
            ElementCache({degree: form.inside_cells() for degree, form in part.kernels.items()})
            for part in whole.parts
        ]
        interior, solutions = Norm("interior", parts, self.batches), self.solutions
        without, with_boundary = (
            self.space.mesh.comm.allreduce(norm.squares([*map(self.on_cells, solutions)]).sum())
            for norm in (interior, whole)
        )
        return interior if without < _LEAST_INTERIOR * with_boundary else whole
