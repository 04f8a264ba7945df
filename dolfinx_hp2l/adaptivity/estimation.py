"""A posteriori error estimates from the user's own forms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from dolfinx.fem.petsc import LinearProblem
from numpy.typing import NDArray

from dolfinx_hp2l.adaptivity import uniform_problem
from dolfinx_hp2l.adaptivity.estimators import ridges
from dolfinx_hp2l.adaptivity.estimators.enrichment import CellValues, Enrichment
from dolfinx_hp2l.adaptivity.estimators.form_parts import Flux
from dolfinx_hp2l.adaptivity.estimators.global_problems import ErrorSystem, hierarchical_error
from dolfinx_hp2l.adaptivity.estimators.goals import Adjoint, Goal, solve_adjoint
from dolfinx_hp2l.adaptivity.estimators.local_problems import neumann_error
from dolfinx_hp2l.adaptivity.estimators.oscillation import squared_oscillation
from dolfinx_hp2l.adaptivity.expansions import Expansion, expand_solution
from dolfinx_hp2l.adaptivity.layer_widths import squared_tails
from dolfinx_hp2l.assembly.form_kernels import FormKernels
from dolfinx_hp2l.errors import raised_on_all_ranks
from dolfinx_hp2l.meshes.geometry import Geometry
from dolfinx_hp2l.problems.adaptable import Adaptable
from dolfinx_hp2l.spaces.hp_nodes import Batch
from dolfinx_hp2l.spaces.hp_space import HpSpace

_METHODS = ("reference", "hierarchical", "diagonal", "neumann", "laplace")
# The error function is wanted to a few digits only. A goal's error is far smaller than its norm.
_ERROR_RTOL, _GOAL_RTOL = 1e-4, 1e-10
# The relative error of nodal values that assembly and evaluation cannot avoid, for each degree.
_NODAL_ROUND_OFF = 10 * np.finfo(np.float64).eps
# Where the error falls faster than this with each degree, the solution is not singular.
_SMOOTH_DECAY = 0.35


@dataclass(frozen=True)
class Details:
    """What an estimator knows beyond the size of the error.

    Attributes:
        space: The space of the solution.
        kernels: The bilinear form, by enriched degree.
        batches: The owned cells, by enriched degree.
        solution: The solution on them. Further eigenfunctions, or the adjoint solution of a goal,
            follow as further components.
        error: The error function on them, alike.
        expansion: That of their sum.
        hidden_share: The share of each cell's squared estimate that `error` does not show.
        at_ridges: For each ridge (columns) of each cell, the t of its singularity r^t, or 1.
        saturation: The factor on each cell's squared error for what those singularities hide.
        sizes: What a relative change of 1 in the form on each cell would add to its estimate.
        accuracy: The relative error in the norm, whether or not there is a goal.
        round_off: The rounding errors in the solution, in the measure of the estimate.
        no_energy: A norm of the solution up to this cannot be told from zero.
        gain: By how much the squared error has fallen since the previous solution, if known.
        doubt: How far the error of a goal may be from its estimate, in which errors can cancel.
    """

    space: HpSpace
    kernels: Mapping[int, FormKernels]
    batches: list[Batch]
    solution: CellValues
    error: CellValues
    expansion: Expansion
    hidden_share: NDArray[np.float64]
    at_ridges: NDArray[np.float64]
    saturation: NDArray[np.float64]
    sizes: NDArray[np.float64]
    accuracy: float
    round_off: float
    no_energy: float
    gain: float | None = None
    doubt: float = 0.0

    @property
    def exponents(self) -> NDArray[np.float64]:
        """The least of `at_ridges` on each cell."""
        return self.at_ridges.min(axis=1)


@dataclass(frozen=True, eq=False)
class Estimate:
    """The estimated error of a solution. Making one is collective.

    To steer the adaptive steps by indicators of your own, use
    `dataclasses.replace(estimate, cells=indicators)`.

    Attributes:
        space: The space of the solution.
        cells: The norm of the error on each owned cell.
        norm: The norm of the solution.
        norm_name: Which norm that is: "energy", "split", "interior" or "H1"; see `estimate`. For
            "goal", `total` is the goal's error and `norm` its size.
        goal: The value of the goal, if there is one.
        total: The norm of the error on the whole mesh: the root of the sum of squares of `cells`.
    """

    space: HpSpace
    cells: NDArray[np.float64] = field(repr=False)
    norm: float
    norm_name: str = "energy"
    details: Details | None = field(default=None, repr=False)
    goal: complex | None = None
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


def _ratio(part: NDArray[np.float64], whole: NDArray[np.float64]) -> NDArray[np.float64]:
    return part / np.where(whole > 0, whole, 1)


def _side_by_side(
    functions: Sequence[CellValues], factors: NDArray[np.float64], batches: list[Batch]
) -> CellValues:
    """One function with the components of all, each times its factor (rows) on each cell."""
    return [
        np.concatenate(
            [f[i] * scale[cells, None, None] for f, scale in zip(functions, factors, strict=True)],
            axis=2,
        )
        for i, (_, cells) in enumerate(batches)
    ]


def _rounding(enriched: Enrichment, function: CellValues) -> tuple[float, float]:
    """The norm of the rounding errors in a function, and one that cannot be told from zero."""
    size = np.sqrt(enriched.space.mesh.comm.allreduce(enriched.norm.nodal_squares(function).sum()))
    noise = _NODAL_ROUND_OFF * enriched.space.max_degree
    return noise * size, np.sqrt(noise) * size


def _in_norm(enriched: Enrichment, errors: list[CellValues]) -> Estimate:
    """The estimate in the norm of the problem, from the error function of each solution."""
    equation, space, batches = enriched.equation, enriched.definition.space, enriched.batches
    comm, count = space.mesh.comm, len(errors)
    solutions, others = [*map(enriched.on_cells, enriched.solutions)], ridges.probes(enriched)
    if equation.previous is not None:
        previous = enriched.space.node_values(enriched.space.to_dofs(equation.previous))
        step = enriched.on_cells(enriched.solutions[0] - previous)
        others.append([d + e for d, e in zip(step, errors[0], strict=True)])
    of_errors, of_solutions, of_probes, of_previous = np.split(
        enriched.norm.squares([*errors, *solutions, *others]), [count, 2 * count, 2 * count + 4]
    )
    error_sums, norms = (comm.allreduce(each.sum(axis=1)) for each in (of_errors, of_solutions))
    weights = equation.weigh(error_sums, norms) if equation.weigh else np.ones(1)
    factors = np.broadcast_to(np.sqrt(weights)[:, None], of_errors.shape)
    solution, error = (_side_by_side(each, factors, batches) for each in (solutions, errors))
    expansion = expand_solution(space, batches, solution, error)
    exponents = ridges.singular_exponents(enriched, of_probes, expansion.decay > _SMOOTH_DECAY)
    improved = [u + e for u, e in zip(solution, error, strict=True)]
    hidden = squared_tails(space, enriched.a.kernels, batches, improved)
    hidden = hidden + squared_oscillation(enriched)
    saturation = ridges.saturation(exponents.min(axis=1), space.degrees, enriched.extra)
    squares = saturation * (weights @ of_errors) + hidden
    norm = float(np.sqrt((weights * norms).max()))
    round_off, no_energy = np.sqrt(weights[0]) * np.array(_rounding(enriched, solutions[0]))
    details = Details(
        space,
        enriched.a.kernels,
        batches,
        solution,
        error,
        expansion,
        _ratio(hidden, squares),
        exponents,
        saturation,
        np.sqrt(weights @ of_solutions),
        float(_ratio(np.sqrt(comm.allreduce(squares.sum())), np.array(norm))),
        round_off,
        no_energy,
        comm.allreduce(of_previous.sum()) - error_sums[0] if len(of_previous) else None,
    )
    return Estimate(space, np.sqrt(squares), norm, enriched.norm.name, details)


def _as_shares(space: HpSpace, parts: NDArray[np.float64], total: float) -> NDArray[np.float64]:
    """Numbers whose squares are in proportion to `parts`, and add up to that of `total`."""
    return total * np.sqrt(_ratio(parts, np.array(space.mesh.comm.allreduce(parts.sum()))))


def _of_goal(enriched: Enrichment, primal: Estimate, adjoint: Adjoint) -> Estimate:
    """The goal's error, shared among the cells by the norms of the primal and adjoint errors."""
    space, batches, details = primal.space, enriched.batches, primal.details
    assert details is not None
    comm, z, weight = space.mesh.comm, *map(enriched.on_cells, (adjoint.z, adjoint.weight))
    of_error, of_weight, of_z = np.sqrt(enriched.norm.squares([details.error, weight, z]))
    # Both errors get one size on each cell, so that they have an equal say between h and p.
    factors = np.array([of_weight, of_error])
    factors = _ratio(factors, factors.max(axis=0))
    interpolant = [whole - part for whole, part in zip(z, weight, strict=True)]
    solution = _side_by_side([details.solution, interpolant], factors, batches)
    error = _side_by_side([details.error, weight], factors, batches)
    expansion = expand_solution(space, batches, solution, error)
    missed = comm.allreduce((details.saturation - 1) @ enriched.products(details.error, weight))
    # The adjoint of a complex goal may be that of its conjugate.
    is_real = np.isrealobj(adjoint.z)
    change = abs(adjoint.change + missed) if is_real else abs(adjoint.change) + abs(missed)
    hidden = primal.cells * np.sqrt(details.hidden_share) * of_weight
    parts = details.saturation * of_error * of_weight + hidden
    doubt = comm.allreduce(parts @ (np.minimum(expansion.own, 1) * expansion.decay**4))
    # Errors that happen to cancel must still tell where to refine.
    total = max(change + comm.allreduce(hidden.sum()), 1e-3 * doubt)
    round_off = details.round_off * np.sqrt(comm.allreduce(of_z @ of_z))
    round_off = round_off / 10 + _NODAL_ROUND_OFF * abs(adjoint.value)
    details = replace(
        details,
        solution=solution,
        error=error,
        expansion=expansion,
        hidden_share=_ratio(hidden, parts),
        sizes=details.sizes * of_z,
        round_off=round_off,
        no_energy=round_off,
        gain=None,
        doubt=doubt,
    )
    cells = _as_shares(space, parts, total)
    return Estimate(space, cells, abs(adjoint.value), "goal", details, adjoint.value)


def with_geometry_error(estimate: Estimate, geometry: Geometry) -> Estimate:
    """The estimate with the error of the cells' distance from the true surfaces. Collective."""
    details, space, squares = estimate.details, estimate.space, estimate.cells**2
    if details is None:
        cells = space.mesh.topology.index_map(space.mesh.topology.dim).size_global
        added = (geometry.distortion * estimate.norm) ** 2 / cells
        return replace(estimate, cells=np.sqrt(squares + added))
    if estimate.goal is None:
        added = (geometry.distortion * details.sizes) ** 2
        cells = np.sqrt(squares + added)
    else:
        squares, added = squares / (estimate.total or 1), geometry.distortion * details.sizes
        total = estimate.total + space.mesh.comm.allreduce(added.sum())
        cells = _as_shares(space, squares + added, total)
    share = _ratio(details.hidden_share * squares + added, squares + added)
    return replace(estimate, cells=cells, details=replace(details, hidden_share=share))


def _other_error(enriched: Enrichment, index: int, method: str, flux: Flux | None) -> CellValues:
    enriched.select(index)
    if method in ("hierarchical", "diagonal"):
        return enriched.on_cells(hierarchical_error(enriched, diagonal=method == "diagonal"))
    return neumann_error(enriched, flux, laplace=method == "laplace")


def estimate(
    problem: Adaptable | LinearProblem,
    method: str = "reference",
    enrichment: int = 2,
    flux: Flux | None = None,
    *,
    goal: Goal | None = None,
    geometry: Geometry | None = None,
) -> Estimate:
    """Estimate the error of a solved problem by raising the degree of every cell. Collective.

    The estimate includes the errors in the Dirichlet data, sources too narrow for the mesh, and
    what higher degrees cannot remove at singular corners and edges.
    The numbers below are those of section 4 of R. E. Bank, Hierarchical bases and the finite
    element method, Acta Numerica 5 (1996).

    The norm is the energy norm if `a` is Hermitian and positive semidefinite on every cell.
    Otherwise ("split") its square is the sum over the cells of |a2(w, w)| + |a0(w, w)|, where a2
    has the terms of `a` with derivatives on both arguments and a0 those with none; or, where only
    compiled forms are at hand or there are no such terms, the H1 seminorm ("H1"). Boundary terms
    that make up over 90% of the solution's squared norm, as penalties do, are left out
    ("interior").

    Args:
        problem: An `HpProblem`, `HpNonlinearProblem` or `HpEigenproblem`, or a `LinearProblem` on a
            Lagrange space, after `solve()`. For a nonlinear one, `a` is the Jacobian.
        method: "reference" solves in the whole enriched space (4.1), "hierarchical" in the added
            functions alone (4.4), and "diagonal" with a block for each edge, face and cell
            (4.19). "neumann" solves a problem on each cell (4.25), and "laplace" does so with a
            multiple of the Laplacian (4.30).
        enrichment: By how much the degrees are raised. With 1, symmetry can hide the error.
        flux: For "neumann" and "laplace": `flux(u)` is the UFL expression that multiplies
            `grad(v)` in `a`. By default it is derived from the forms.
        goal: `goal(u, tags)` returns a functional of the Function `u`, as a UFL form. Its error is
            then estimated, and shared among the cells by the adjoint solution.
        geometry: The `Geometry` on the problem's mesh, whose error then counts too.

    Raises:
        ConvergenceError: If the solve for the error fails.
    """
    if method not in _METHODS:
        raise ValueError(f"method must be one of {', '.join(_METHODS)}, not {method!r}.")
    if not isinstance(enrichment, int | np.integer) or not 1 <= enrichment <= 4:
        raise ValueError(f"enrichment must be an integer from 1 to 4, not {enrichment!r}.")
    if flux is not None and method not in ("neumann", "laplace"):
        raise ValueError('flux is used only with the methods "neumann" and "laplace".')
    if goal is not None and not (callable(goal) and method == "reference"):
        raise ValueError('goal must be a function goal(u, tags), and needs the method "reference".')
    if isinstance(problem, LinearProblem):
        equation = uniform_problem.error_equation(problem)
    elif isinstance(problem, Adaptable):
        equation = problem.error_equation()
    else:
        raise TypeError(f"estimate needs an HpProblem or a LinearProblem, not {type(problem)}.")
    if goal is not None and (equation.weigh or not equation.definition.has_ufl):
        raise NotImplementedError(
            "A goal needs an HpProblem, an HpNonlinearProblem or a dolfinx_hp2l.LinearProblem. For "
            "an eigenvalue, leave it out: its relative error is the square of the estimate's."
        )

    enriched = Enrichment(equation, int(enrichment))
    if method == "reference":
        enriched.select(0)
        system = ErrorSystem(enriched)
        try:
            system.prepare(_ERROR_RTOL if goal is None else _GOAL_RTOL)
            errors = system.reference_errors()
            adjoint = goal and solve_adjoint(goal, enriched, system, errors[0])
        finally:
            system.destroy()
        result = _in_norm(enriched, [*map(enriched.on_cells, errors)])
        result = _of_goal(enriched, result, adjoint) if adjoint else result
    else:
        indices = range(len(enriched.solutions))
        result = _in_norm(enriched, [_other_error(enriched, i, method, flux) for i in indices])
    return result if geometry is None else with_geometry_error(result, geometry)
