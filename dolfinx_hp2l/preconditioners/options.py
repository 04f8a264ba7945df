"""The options under `pc_hp2l_`, and PETSc's database."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import StrEnum, auto
from fnmatch import fnmatchcase
from typing import NamedTuple

from petsc4py import PETSc

from dolfinx_hp2l.preconditioners.recipe import SmootherKind, SolverKind, SpaceKind

_NAMES: tuple[str, ...] = ("method", "smoother", "memory_limit", "coarse_*")
_NAMES += ("hb_inner", "hb_steps", "hb_damping", "hb_degree_levels", "hb_coarse_*")
_SPACES = (SpaceKind.LINEAR, SpaceKind.QUADRATIC, SpaceKind.BUBBLES)
_SOLVERS = (SolverKind.HIERARCHICAL, SolverKind.HIERARCHICAL_JACOBI, SolverKind.TWO_LEVEL)


class MethodName(StrEnum):
    """The values of the option `method`."""

    AUTO = auto()
    BANK = auto()
    STAR = auto()
    DIRECT = auto()
    HIERARCHICAL = auto()
    HIERARCHICAL_JACOBI = auto()


class BasisChoices(NamedTuple):
    """The options `hb_*`. A damping of infinity stands for the best one."""

    inner: str = "gauss_seidel"
    steps: int = 1
    damping: float = math.inf
    degree_levels: int = 1


@dataclass(frozen=True)
class Settings:
    """What the user has chosen. None leaves a part to the policy.

    Attributes:
        prefix: The full prefix of the options.
        memory_limit: In bytes on one rank.
        coarse_options: Those for the solver on the coarse level, without their prefix.
    """

    prefix: str = "pc_hp2l_"
    method: MethodName = MethodName.AUTO
    smoother: SmootherKind | None = None
    coarse_space: SpaceKind | None = None
    coarse_solver: SolverKind | None = None
    memory_limit: float = math.inf
    coarse_options: Mapping[str, str] = field(default_factory=dict)
    basis: BasisChoices = field(default_factory=BasisChoices)

    @property
    def leaves_all_free(self) -> bool:
        """Whether no method or part has been chosen, so that the policy may also do without."""
        chosen = self.smoother or self.coarse_space or self.coarse_solver or self.coarse_options
        return self.method == MethodName.AUTO and not chosen


def options_under(prefix: str) -> dict[str, str]:
    """What the database holds under a prefix, which thereby counts as used."""
    database = PETSc.Options(prefix)
    return {name: value or "" for name, value in database.getAll().items() if name in database}


def parse_settings(prefix: str, values: Mapping[str, str]) -> Settings:
    """Check the options, given without their prefix."""

    def choice(name: str, choices: Iterable[str], default: str = "auto") -> str:
        value, allowed = values.get(name, default), dict.fromkeys([default, *choices])
        if value not in allowed:
            raise ValueError(
                f"Unknown value {value!r} of the option {prefix}{name}. "
                f"Use one of: {', '.join(allowed)}."
            )
        return value

    def number(name: str, default: float) -> float:
        text = values.get(name, str(default))
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not value > 0:
            raise ValueError(
                f"Unknown value {text!r} of the option {prefix}{name}. Use a positive number."
            )
        return value

    for name in values:
        if not any(fnmatchcase(name, pattern) for pattern in _NAMES):
            raise ValueError(
                f"Unknown option {prefix}{name}. The options are: {', '.join(_NAMES)}."
            )
    steps = number("hb_steps", 1)
    if steps % 1 != 0:
        raise ValueError(f"The option {prefix}hb_steps must be an integer, not {steps}.")
    smoother = choice("smoother", SmootherKind)
    space, solver = choice("coarse_space", _SPACES), choice("coarse_solver", _SOLVERS)
    return Settings(
        prefix,
        MethodName(choice("method", MethodName)),
        None if smoother == "auto" else SmootherKind(smoother),
        None if space == "auto" else SpaceKind(space),
        None if solver == "auto" else SolverKind(solver),
        1e9 * number("memory_limit", math.inf),
        {
            name.removeprefix("coarse_"): value
            for name, value in values.items()
            if name.startswith("coarse_") and name not in ("coarse_space", "coarse_solver")
        },
        BasisChoices(
            choice("hb_inner", ("jacobi", "exact"), "gauss_seidel"),
            int(steps),
            number("hb_damping", math.inf),
            int(choice("hb_degree_levels", ("2",), "1")),
        ),
    )


@contextmanager
def scoped_options(
    prefix: str, options: Mapping[str, object] | None, hidden: Iterable[str] = ()
) -> Iterator[None]:
    """Put options into PETSc's database, and take the `hidden` out, for the length of the body."""
    database = PETSc.Options(prefix)
    options = dict(options or {})
    before = {name: value or "" for name, value in database.getAll().items()}
    # Setting an option again would make PETSc report it as unused.
    changed = [name for name in options if name not in before or before[name] != options[name]]
    taken = [name for name in hidden if name in before]
    try:
        for name in taken:
            del database[name]
        for name in changed:
            database[name] = options[name]
        yield
    finally:
        for name in changed + taken:
            del database[name]
            if name in before:
                database[name] = before[name]
                database.hasName(name)
