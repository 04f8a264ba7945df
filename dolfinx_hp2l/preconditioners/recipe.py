"""The plain data that the policy takes and gives: sizes, findings and a recipe."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import NamedTuple

from dolfinx_hp2l.spaces.lines import Stretch


class SmootherKind(StrEnum):
    """The patches of a Gauss-Seidel sweep, the strongest first."""

    VERTEX_STARS = auto()
    EDGE_STARS = auto()
    LINES = auto()
    BLOCKS = auto()


class SpaceKind(StrEnum):
    """The coarse functions: those of vertices, also of edges, also of faces, or all there are."""

    LINEAR = auto()
    QUADRATIC = auto()
    BUBBLES = auto()
    ALL = auto()

    @property
    def top_dim(self) -> int:
        """The highest dimension of an entity with a coarse function."""
        return _TOP_DIMS[self]


_TOP_DIMS = {kind: dim for dim, kind in enumerate(SpaceKind)}


class SolverKind(StrEnum):
    """The solver on the coarse level."""

    MULTIFRONTAL = auto()
    PIVOTING = auto()
    AGGREGATION = auto()
    MULTIGRID = auto()
    JACOBI = auto()
    CUSTOM = auto()
    TWO_LEVEL = auto()
    HIERARCHICAL = auto()
    HIERARCHICAL_JACOBI = auto()

    @property
    def factorises(self) -> bool:
        """Whether it is direct."""
        return self in (SolverKind.MULTIFRONTAL, SolverKind.PIVOTING)


class Coarse(NamedTuple):
    """A coarse level."""

    space: SpaceKind
    solver: SolverKind

    def cycles(self, components: int) -> int:
        """Those of aggregation. For a scalar under a smoother, a second one pays."""
        return 2 if components == 1 and self.space != SpaceKind.ALL else 1


@dataclass(frozen=True)
class Recipe:
    """What to build. Recipes are equal if they have the same parts.

    Attributes:
        smoother: None if the coarse level has all dofs of the skeleton.
        coarse: None for the smoother alone.
        lagged: Whether the coarse solver is still that of earlier values.
        definite: Whether the matrix is taken to be Hermitian positive definite, so that CG and
            Cholesky's factorisation serve.
        may_resonate: Whether the smoother is to be used even if a patch is nearly singular.
        reason: Why the policy chose it.
    """

    smoother: SmootherKind | None
    coarse: Coarse | None
    lagged: bool = False
    definite: bool = field(default=False, compare=False)
    may_resonate: bool = field(default=False, compare=False)
    reason: str = field(default="", compare=False)

    def __str__(self) -> str:
        parts = [f"sweeps on {self.smoother}"] if self.smoother else []
        if self.coarse is not None:
            old = " of earlier values" * self.lagged
            parts.append(f"{self.coarse.solver} solver{old} on {self.coarse.space} functions")
        return ", ".join([*parts, "for a definite matrix" if self.definite else "for any matrix"])

    @property
    def is_direct(self) -> bool:
        """Whether it factorises the matrix, after the elimination of cell blocks."""
        return self.smoother is None and self.coarse is not None and self.coarse.solver.factorises

    @property
    def is_diagonal(self) -> bool:
        """Whether it only scales the rows, and needs no copy of the matrix."""
        return self.coarse is not None and self.coarse.solver == SolverKind.JACOBI

    @property
    def is_exact(self) -> bool:
        """Whether one application solves."""
        return self.is_direct and not self.lagged


class Sizes(NamedTuple):
    """A space and the machine, in counts over all ranks.

    Attributes:
        tdim: The dimension of the mesh.
        simplices: Whether its cells are simplices.
        components: The scalar values that a function has at a point.
        cells: The number of cells.
        blocks: By dimension, the mesh entities that have dofs.
        rows: By dimension, their dofs.
        ranks: The number of ranks.
        has_hypre: Whether BoomerAMG is at hand.
        fields: The number of scalar fields, if the space is mixed.
        real: Whether PETSc's scalars are.
        stretch: That of the cells, if it is enough for lines.
    """

    tdim: int
    simplices: bool
    components: int
    cells: int
    blocks: tuple[int, ...]
    rows: tuple[int, ...]
    ranks: int = 1
    has_hypre: bool = True
    fields: int = 1
    real: bool = True
    stretch: Stretch | None = None

    @property
    def degree(self) -> float:
        """The mean degree on the edges."""
        return 1 + self.rows[1] / max(self.blocks[1] * self.components, 1)


class Progress(NamedTuple):
    """How a solve is going, in decimal digits of the residual.

    Attributes:
        steps: The iterations with the present recipe.
        pace: The iterations for a digit, of late; infinity after a breakdown.
        digits: The digits still to gain.
        gained: Those that the steps have gained.
    """

    steps: int
    pace: float
    digits: float
    gained: float = 0.0


@dataclass(frozen=True)
class Findings:
    """What is known of the present matrix and its solves.

    Attributes:
        entries: The entries of the skeleton's matrix, on and above the diagonal.
        assembled: Whether PETSc has the entries of the whole matrix, which is regular.
        condensed: Whether cell blocks are eliminated.
        symmetric: Whether the matrix equals its transpose.
        hermitian: Whether it equals its conjugate transpose.
        indefinite: Whether it has proved not to be positive definite.
        short_waves: Whether that showed before any coarse level was made, as it does if many waves
            fit into the domain.
        mass_share: The share of its rows in which terms without derivatives weigh much.
        skew_share: That in which convection does.
        fixed_share: That of the Dirichlet rows.
        memory: The bytes that each rank may still take.
        built: The recipe that stands.
        drift: How far the values have moved since its coarse solver was set up.
        paces: The iterations for a digit that recipes have shown, the latest last.
        age: How far the values have moved since the first of those.
        abandoned: The recipes that were given up as too slow.
        failed: The smoothers and coarse levels that could not be set up.
        solves: The solves that have been finished with these very values.
        digits: The digits that a solve gains.
        progress: That of the solve under way.
        steered: Whether the Krylov method is ours, which can change recipes as it goes.
        must_be_exact: Whether one application is taken for the solution.
    """

    entries: int
    condensed: bool = True
    symmetric: bool = True
    hermitian: bool = True
    indefinite: bool = False
    short_waves: bool = False
    mass_share: float = 0.0
    skew_share: float = 0.0
    fixed_share: float = 0.0
    memory: float = math.inf
    built: Recipe | None = None
    drift: float = 0.0
    paces: Mapping[Recipe, float] = field(default_factory=dict)
    age: float = 0.0
    abandoned: frozenset[Recipe] = frozenset()
    failed: frozenset[SmootherKind | Coarse] = frozenset()
    solves: int = 0
    digits: float = 9.0
    progress: Progress | None = None
    steered: bool = True
    must_be_exact: bool = False
    assembled: bool = True

    @property
    def definite(self) -> bool:
        """Whether the matrix is Hermitian positive definite, as far as is known."""
        return self.hermitian and not self.indefinite

    @property
    def oscillatory(self) -> bool:
        """Whether it is indefinite in the way of a wave equation, rather than nonsymmetric."""
        return (self.symmetric or self.hermitian) and not self.definite
