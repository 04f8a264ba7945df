"""A posteriori error estimates from the user's own forms."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from numpy.typing import NDArray
from petsc4py import PETSc

from dolfinx_hp2l.adaptivity.estimators.enrichment import CellValues, Enrichment
from dolfinx_hp2l.adaptivity.estimators.form_parts import Flux
from dolfinx_hp2l.adaptivity.estimators.global_problems import hierarchical_error, reference_error
from dolfinx_hp2l.adaptivity.estimators.local_problems import neumann_error
from dolfinx_hp2l.adaptivity.estimators.oscillation import squared_oscillation
from dolfinx_hp2l.adaptivity.expansions import Expansion, expand_solution
from dolfinx_hp2l.adaptivity.plain_problem import plain_definition
from dolfinx_hp2l.errors import raised_on_all_ranks
from dolfinx_hp2l.problems.hp_problem import HpProblem
from dolfinx_hp2l.spaces.hp_nodes import Batch
from dolfinx_hp2l.spaces.hp_space import HpSpace

_METHODS = ("reference", "hierarchical", "diagonal", "neumann", "laplace")
# The error function is wanted to a few digits only.
_ERROR_RTOL = 1e-4
# The relative error of nodal values that assembly and evaluation cannot avoid, for each degree.
_NODAL_ROUND_OFF = 10 * np.finfo(np.float64).eps


@dataclass(frozen=True)
class Details:
    """What an estimator knows beyond the size of the error.

    Attributes:
        space: The space of the solution.
        batches: The owned cells, by enriched degree.
        solution: The solution on them.
        error: The error function on them.
        hidden_share: The share of each cell's squared estimate that `error` does not show.
        round_off: The norm of the rounding errors in the solution.
        no_energy: A norm of the solution up to this cannot be told from zero.
    """

    space: HpSpace
    batches: list[Batch]
    solution: CellValues
    error: CellValues
    hidden_share: NDArray[np.float64]
    round_off: float
    no_energy: float

    @cached_property
    def expansion(self) -> Expansion:
        """The expansion of the improved solution."""
        return expand_solution(self.space, self.batches, self.solution, self.error)


@dataclass(frozen=True, eq=False)
class Estimate:
    """The estimated error of a solution. Making one is collective.

    To steer the adaptive steps by indicators of your own, use
    `dataclasses.replace(estimate, cells=indicators)`.

    Attributes:
        space: The space of the solution.
        cells: The norm of the error on each owned cell.
        norm: The norm of the solution.
        norm_name: Which norm that is: "energy", "split", "interior" or "H1"; see `estimate`.
        total: The norm of the error on the whole mesh: the root of the sum of squares of `cells`.
    """

    space: HpSpace
    cells: NDArray[np.float64] = field(repr=False)
    norm: float
    norm_name: str = "energy"
    details: Details | None = field(default=None, repr=False)
    total: float = field(init=False)

    def __post_init__(self) -> None:
        comm = self.space.mesh.comm
        with raised_on_all_ranks(comm):
            cells = np.asarray(self.cells, dtype=np.float64)
            if cells.shape != self.space.degrees.shape:
                raise ValueError(f"An estimate needs one number per owned cell, not {cells.shape}.")
            if not (np.isfinite(cells) & (cells >= 0)).all():
                raise ValueError(
                    "The estimate is negative, NaN or infinite on some cells. Check the "
                    "coefficients and boundary values for singularities at nodes."
                )
        object.__setattr__(self, "cells", cells)
        object.__setattr__(self, "total", float(np.sqrt(comm.allreduce(cells @ cells))))

    @property
    def relative(self) -> float:
        """`total` over `norm`; zero if both are."""
        return self.total / self.norm if self.norm > 0 else np.inf if self.total > 0 else 0.0


def _null_modes(problem: HpProblem | LinearProblem) -> Sequence[fem.Function]:
    """The null space that the user attached to the matrix, as Functions."""
    null_space = problem.solver.getOperators()[0].getNullSpace()
    if not null_space.handle:
        return []
    vectors = [vector.array_r for vector in null_space.getVecs()]
    vectors += [np.ones_like(problem.x.array_r)] * null_space.hasConstant()
    if isinstance(problem, HpProblem):
        return [problem.space.to_function(vector) for vector in vectors]
    modes = [fem.Function(problem.u.function_space) for _ in vectors]
    for mode, vector in zip(modes, vectors, strict=True):
        mode.x.array[: len(vector)] = vector
        mode.x.scatter_forward()
    return modes


def _solver_options(problem: HpProblem | LinearProblem) -> dict[str, Any]:
    """The user's choice of solver, without what is meant for the accuracy of the solution."""
    options = problem._options if isinstance(problem, HpProblem) else {}
    # The variants of the two-level method are all slower at high degree than its default.
    own = (
        "pc_hp2l_method",
        "ksp_rtol",
        "ksp_atol",
        "ksp_monitor",
        "ksp_view",
        "ksp_converged",
        "ksp_error_if",
    )
    kept = {name: value for name, value in options.items() if not name.startswith(own)}
    return {"ksp_rtol": _ERROR_RTOL, **kept}


def estimate(
    problem: HpProblem | LinearProblem,
    method: str = "reference",
    enrichment: int = 2,
    flux: Flux | None = None,
) -> Estimate:
    """Estimate the error of a solved problem by raising the degree of every cell. Collective.

    The estimate includes the errors in the Dirichlet data, and sources too narrow for the mesh.
    The numbers below are those of section 4 of R. E. Bank, Hierarchical bases and the finite
    element method, Acta Numerica 5 (1996).

    The norm is the energy norm if `a` is Hermitian and positive semidefinite on every cell.
    Otherwise ("split") its square is the sum over the cells of |a2(w, w)| + |a0(w, w)|, where a2
    has the terms of `a` with derivatives on both arguments and a0 those with none; or, where only
    compiled forms are at hand or there are no such terms, the H1 seminorm ("H1"). Boundary terms
    that make up over 90% of the solution's squared norm, as penalties do, are left out
    ("interior").

    Args:
        problem: An `HpProblem`, or a `LinearProblem` on a Lagrange space, after `solve()`.
        method: "reference" solves in the whole enriched space (4.1), "hierarchical" in the added
            functions alone (4.4), and "diagonal" with a block for each edge, face and cell
            (4.19). "neumann" solves a problem on each cell (4.25), and "laplace" does so with a
            multiple of the Laplacian (4.30).
        enrichment: By how much the degrees are raised. With 1, symmetry can hide the error.
        flux: For "neumann" and "laplace": `flux(u)` is the UFL expression that multiplies
            `grad(v)` in `a`. By default it is derived from the forms.

    Raises:
        ConvergenceError: If the solve for the error fails.
    """
    if method not in _METHODS:
        raise ValueError(f"method must be one of {', '.join(_METHODS)}, not {method!r}.")
    if not isinstance(enrichment, int | np.integer) or not 1 <= enrichment <= 4:
        raise ValueError(f"enrichment must be an integer from 1 to 4, not {enrichment!r}.")
    if flux is not None and method not in ("neumann", "laplace"):
        raise ValueError('flux is used only with the methods "neumann" and "laplace".')
    if isinstance(problem, HpProblem):
        definition = problem.definition
    elif isinstance(problem, LinearProblem):
        definition = plain_definition(problem)
        if problem.solver.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_ITERATING:
            raise RuntimeError("The problem has not been solved. Call its solve() first.")
    else:
        raise TypeError(f"estimate needs an HpProblem or a LinearProblem, not {type(problem)}.")

    enriched = Enrichment(definition, problem.u, int(enrichment))
    if method == "reference":
        prefix = f"{problem.solver.getOptionsPrefix()}estimate_"
        error = reference_error(enriched, prefix, _solver_options(problem), _null_modes(problem))
    elif method in ("hierarchical", "diagonal"):
        error = hierarchical_error(enriched, diagonal=method == "diagonal")
    else:
        error = neumann_error(enriched, flux, laplace=method == "laplace")

    def total(squares: NDArray[np.float64]) -> float:
        return float(np.sqrt(definition.space.mesh.comm.allreduce(squares.sum())))

    solution, hidden = enriched.on_cells(enriched.u), squared_oscillation(enriched)
    size = total(enriched.squared_nodal_norms(solution))
    noise = _NODAL_ROUND_OFF * enriched.space.max_degree
    limits = noise * size, np.sqrt(noise) * size
    squares = enriched.squared_norms(error) + hidden
    hidden_share = hidden / np.where(squares > 0, squares, 1)
    return Estimate(
        definition.space,
        np.sqrt(squares),
        total(enriched.squared_norms(solution)),
        enriched.norm_name,
        Details(definition.space, enriched.batches, solution, error, hidden_share, *limits),
    )
