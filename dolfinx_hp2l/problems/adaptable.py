"""What the adaptive loop and the estimator ask of a problem."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_hp2l.problems.definition import Definition
from dolfinx_hp2l.spaces.hp_space import HpSpace

PetscOptions = Mapping[str, object]
Weigh = Callable[[NDArray[np.float64], NDArray[np.float64]], NDArray[np.float64]]


class ErrorEquation(NamedTuple):
    """The linear problem a(e, v) = r(v) that the error e of each solution solves.

    Attributes:
        definition: Gives `a`, the residual and the Dirichlet data at any degree.
        solutions: One Function, or one for each eigenvalue.
        prefix: That of the options of the problem's solver.
        options: Those options.
        null_modes: The null space of `a`.
        previous: The solution in the space before this one, if it is known.
        states: For each solution, what the forms read; by default the solution itself.
        weigh: From the squared norms of the errors and of the solutions, the factor of each
            squared error in their sum.
    """

    definition: Definition
    solutions: Sequence[fem.Function]
    prefix: str
    options: PetscOptions
    null_modes: Sequence[fem.Function] = ()
    previous: fem.Function | None = None
    states: Sequence[fem.Function] | None = None
    weigh: Weigh | None = None


@runtime_checkable
class Adaptable(Protocol):
    """A problem that the adaptive loop can solve. All methods are collective.

    The loop makes one for each step, as
    `problem(space, define, petsc_options_prefix=..., tags=...)`, with `petsc_options=` and
    `hierarchy=` if it was given them.

    Attributes:
        space: The space.
        definition: Its forms.
        iterations: Those of all linear solves in the last `solve`.
        solutions: What `solve` found, as Functions; the next step starts from them.
        eigenvalues: Those of the first `solutions`, or None if it is no eigenproblem.
    """

    space: HpSpace
    definition: Definition
    iterations: int
    solutions: list[fem.Function]
    eigenvalues: NDArray[np.float64] | None

    def start_from(self, solutions: Sequence[fem.Function], error: float, reduction: float) -> None:
        """Let `solve` start from these, and stop when their relative `error` is cut this much."""

    def solve(self) -> object:
        """Solve, or raise."""

    def error_equation(self) -> ErrorEquation:
        """What the estimator solves."""

    def destroy(self) -> None:
        """Free the PETSc objects."""
