"""A solved problem posed again at higher degrees, and the norm in which its error is measured."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_hp2l.adaptivity.estimators.form_parts import laplacian, principal_part, reaction_part
from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.problems.definition import Definition
from dolfinx_hp2l.spaces.hp_nodes import Batch

# For each batch of an `Enrichment`, nodal values of shape (cells, nodes, components).
CellValues = list[NDArray[Any]]
# Boundary terms act as a penalty if they leave less than this part of the solution's squared norm.
_LEAST_INTERIOR = 0.1


class _Stored:
    """Kernels that hand out tensors computed before."""

    def __init__(self, kernels: Any, tensors: Mapping[int, NDArray[Any]]) -> None:
        self.between_cells, self._tensors = kernels.between_cells, tensors
        self.shape, self.add = getattr(kernels, "shape", None), getattr(kernels, "add", None)

    def on_cells(self, cells: NDArray[np.int32]) -> NDArray[Any]:
        return self._tensors[cells[0]].copy()


def _is_semidefinite(matrices: NDArray[Any]) -> bool:
    """Whether all matrices are Hermitian and positive semidefinite, up to round-off."""
    slack = 1e-11 * np.abs(np.diagonal(matrices, axis1=1, axis2=2)).max(axis=1)[:, None, None]
    if (np.abs(matrices - matrices.conj().transpose(0, 2, 1)) > slack).any():
        return False
    try:
        np.linalg.cholesky(matrices + (slack + 1e-300) * np.eye(matrices.shape[1]))
    except np.linalg.LinAlgError:
        return False
    return True


class Enrichment:
    """What all estimators start from. Collective.

    Attributes:
        definition: The problem.
        extra: By how much each degree is raised.
        space: The enriched space.
        batches: Its owned cells.
        a: The bilinear form, by degree.
        L: The linear form, by degree.
        matrices: The element matrices of `a`, for each batch.
        u: The solution's value at each node of `space`.
        fixed: Which of these a Dirichlet condition prescribes.
        lift: The error in the boundary values at each node; zero where not `fixed`.
        norm_name: "energy", "split", "interior" or "H1"; see `estimate`.
    """

    def __init__(self, definition: Definition, u: fem.Function, extra: int) -> None:
        self.definition, self.extra = definition, extra
        self.space = space = definition.space.with_degrees(definition.space.degrees + extra)
        self.batches = list(space.numbering.batches(space.block_size))
        kernels = {degree: definition.kernels(degree) for degree in space.numbering.degrees_in_use}
        self.matrices = [kernels[degree][0].on_cells(cells) for degree, cells in self.batches]
        stored = {b.cells[0]: each for b, each in zip(self.batches, self.matrices, strict=True)}
        self.a: dict[int, Any] = {q: _Stored(pair[0], stored) for q, pair in kernels.items()}
        self.L = {degree: pair[1] for degree, pair in kernels.items()}
        self.u = space.node_values(space.to_dofs(u))
        self.fixed, values = definition.dirichlet(space)
        self.lift = np.where(self.fixed, values - self.u, 0)
        self._norm: list[list[NDArray[Any]]] = []
        self._choose_norm({degree: pair[0] for degree, pair in kernels.items()})

    def _choose_norm(self, a: Mapping[int, Any]) -> None:
        comm, parts = self.space.mesh.comm, [a]
        if not on_any_rank(comm, not all(map(_is_semidefinite, self.matrices))):
            self.norm_name, self._norm = "energy", [self.matrices]
        elif self.definition.has_ufl:
            forms = self.definition.forms
            parts = [
                self._compile(lambda V, part=part: part(forms(V.ufl_element().degree).a))
                for part in (principal_part, reaction_part)
            ]
            self.norm_name, self._norm = "split", [self._matrices(part) for part in parts]
        else:
            parts = []
        if any(kernels.has_boundary_terms for part in parts for kernels in part.values()):
            self._drop_penalties(parts)
        if not on_any_rank(comm, self.squared_nodal_norms().any()):
            self.norm_name, self._norm = "H1", [self.tabulate(laplacian)]

    def _drop_penalties(self, parts: list[Mapping[int, Any]]) -> None:
        """Leave boundary terms out if, in the norm of the solution, they would hide its error."""
        comm, solution, whole = self.space.mesh.comm, self.on_cells(self.u), self._norm
        with_boundary = comm.allreduce(self.squared_norms(solution).sum())
        self._norm = [
            self._matrices({degree: kernels.inside_cells() for degree, kernels in part.items()})
            for part in parts
        ]
        if comm.allreduce(self.squared_norms(solution).sum()) < _LEAST_INTERIOR * with_boundary:
            self.norm_name = "interior"
        else:
            self._norm = whole

    def _compile(self, build: Any) -> Mapping[int, Any]:
        degrees = self.space.numbering.degrees_in_use
        return {degree: self.definition.compile(build, degree) for degree in degrees}

    def _matrices(self, kernels: Mapping[int, Any]) -> list[NDArray[Any]]:
        return [kernels[degree].on_cells(cells) for degree, cells in self.batches]

    def tabulate(self, build: Any) -> list[NDArray[Any]]:
        """For each batch, the element matrices of the form `build(V)`. Collective."""
        return self._matrices(self._compile(build))

    def on_cells(self, node_values: NDArray[Any]) -> CellValues:
        """A member of the enriched space, cell by cell."""
        return [self.space.numbering.cell_values(batch, node_values) for batch in self.batches]

    def _parts(self) -> Iterator[tuple[int, Batch, NDArray[Any]]]:
        for part in self._norm:
            for index, (batch, matrices) in enumerate(zip(self.batches, part, strict=True)):
                yield index, batch, matrices

    def squared_norms(self, values: CellValues) -> NDArray[np.float64]:
        """The square of a function's norm on each owned cell."""
        squares = np.zeros(len(self.space.degrees))
        for index, batch, matrices in self._parts():
            w = values[index].reshape(len(batch.cells), -1, 1)
            squares[batch.cells] += np.abs((w.conj() * (matrices @ w)).sum(axis=(1, 2)))
        return squares

    def squared_nodal_norms(self, values: CellValues | None = None) -> NDArray[np.float64]:
        """As `squared_norms` without cancellation between nodes; by default, of all ones."""
        squares = np.zeros(len(self.space.degrees))
        for index, batch, matrices in self._parts():
            w = 1 if values is None else np.abs(values[index].reshape(len(batch.cells), -1))
            squares[batch.cells] += (np.abs(np.diagonal(matrices, axis1=1, axis2=2)) * w**2).sum(1)
        return squares
