"""The steps of an adaptive loop, and what their sequence tells."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_hp2l.adaptivity.estimation import Estimate
from dolfinx_hp2l.meshes.geometry import Geometry
from dolfinx_hp2l.meshes.tags import Tag
from dolfinx_hp2l.spaces.hp_space import HpSpace

# The steps over which the loop must gain if it is to go on lowering degrees.
_RECENT = 5
# A calibration multiplies the squared estimate by no more than this.
_GREATEST_FACTOR = 25
_HEADER = "step      dofs    cells  degrees   estimate   relative  iterations  seconds\n"
REASONS = {
    "tolerance": "the estimate meets the tolerance",
    "max_dofs": "the next space would have more than max_dofs dofs",
    "max_steps": "max_steps steps were taken",
    "round-off": "the error or the cells that hold it are at the limit of double precision",
    "max_degree": "the cells that hold the error have the greatest degree and may not be split",
    "data": "the estimate meets the tolerance, but does not see the error in the data",
}


class Record(NamedTuple):
    """The numbers of one step.

    Attributes:
        dofs: The number of dofs, those with Dirichlet values included.
        cells: The number of cells.
        min_degree: The least degree.
        max_degree: The greatest degree.
        estimate: The estimated error.
        relative: That over the norm of the solution.
        iterations: Those of the linear solve.
        seconds: The time spent in the loop so far, on this rank.
    """

    dofs: int
    cells: int
    min_degree: int
    max_degree: int
    estimate: float
    relative: float
    iterations: int
    seconds: float


@dataclass(frozen=True, eq=False)
class Step:
    """One solution of the adaptive loop.

    Attributes:
        u: The solution, a Lagrange Function; of an eigenproblem, the first eigenfunction.
        space: Its space, whose `mesh` is the step's mesh.
        tags: The tags and Functions on that mesh.
        estimate: Its estimated error.
        iterations: Those of its linear solves.
        history: For each step up to this one, a named tuple of `dofs`, `cells`, `min_degree`,
            `max_degree`, `estimate`, `relative`, `iterations` and `seconds` so far.
        converged: Whether the estimate meets the tolerance.
        reason: Why this step is the last: "tolerance", "max_dofs", "max_steps", "round-off",
            "max_degree" or "data". None if it is not.
        eigenvalues: Those of an eigenproblem, ascending; otherwise None.
        eigenfunctions: Their Functions, orthonormal in m; otherwise None.
        geometry: The `Geometry` on the step's mesh, if one was given.
    """

    u: fem.Function = field(repr=False)
    space: HpSpace
    tags: dict[str, Tag] = field(repr=False)
    estimate: Estimate
    iterations: int
    history: tuple[Record, ...] = field(repr=False)
    converged: bool
    reason: str | None
    eigenvalues: NDArray[np.float64] | None = None
    eigenfunctions: list[fem.Function] | None = field(default=None, repr=False)
    geometry: Geometry | None = field(default=None, repr=False)

    @property
    def goal(self) -> complex | None:
        """The value of the goal, if one was given."""
        return self.estimate.goal


def line(history: Sequence[Record]) -> str:
    """What is printed for the last step."""
    index, record = len(history) - 1, history[-1]
    degrees = f"{record.min_degree}-{record.max_degree}"
    return _HEADER * (index == 0) + (
        f"{index:4d} {record.dofs:9d} {record.cells:8d} {degrees:>8} {record.estimate:10.3e} "
        f"{record.relative:10.3e} {record.iterations:11d} {record.seconds:8.1f}"
    )


def error_bound(estimate: Estimate) -> float:
    """What must meet the tolerance: the estimate, unless it is small by chance."""
    return max(estimate.total, estimate.details.doubt if estimate.details else 0)


def reason_to_stop(
    estimate: Estimate, history: Sequence[Record], rtol: float, atol: float
) -> str | None:
    """The reason for stopping that the estimates themselves give."""
    details = estimate.details
    if error_bound(estimate) <= max(rtol * estimate.norm, atol):
        return "tolerance"
    # Rounding errors can add up to more than is usual, which shows as a lack of progress.
    stalled = len(history) > 3 and estimate.total > 0.9 * history[-4].estimate
    if details is None or error_bound(estimate) > details.round_off * (30 if stalled else 1):
        return None
    # A constant has no energy to relate its error to.
    return "tolerance" if estimate.norm <= details.no_energy else "round-off"


def is_gaining(history: Sequence[Record]) -> bool:
    """Whether the last step has more dofs, or a clearly lower estimate, than each recent one."""
    *earlier, last = history[-_RECENT:]
    return all(last.dofs > each.dofs or last.estimate < 0.99 * each.estimate for each in earlier)


class Calibration:
    """Corrects estimates that are all too low by one factor, as at singularities of the data.

    The distance between two solutions tells by how much the squared error has fallen between
    them. If the squared estimate has fallen by less, it is that much too low.
    """

    def __init__(self) -> None:
        self._squares: list[float] = []
        self._gains: list[float] = []

    def corrected(self, estimate: Estimate) -> Estimate:
        """The estimate of the next step, times the factor since its square was twice as great."""
        gain = estimate.details.gain if estimate.details else None
        if gain is None:
            self._squares, self._gains = [], []
        self._squares.append(square := estimate.total**2)
        self._gains.append(gain or 0.0)
        since = [i for i, each in enumerate(self._squares) if each > 2 * square]
        if not since or estimate.details is None or square < (30 * estimate.details.round_off) ** 2:
            return estimate
        factor = sum(self._gains[since[-1] + 1 :]) / (self._squares[since[-1]] - square)
        return replace(estimate, cells=estimate.cells * np.clip(factor, 1, _GREATEST_FACTOR) ** 0.5)
