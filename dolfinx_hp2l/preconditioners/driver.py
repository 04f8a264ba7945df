"""The one caller of the policy: it gathers findings, and has a method build what is chosen."""

from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_hp2l.compat.petsc import has_package
from dolfinx_hp2l.kernels.graph import Indices
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.operators.facts import MatrixFacts, is_sparse, mass_share, relative_change
from dolfinx_hp2l.preconditioners import policy
from dolfinx_hp2l.preconditioners.coarse.null_spaces import null_part
from dolfinx_hp2l.preconditioners.hierarchical.method import HierarchicalBasis
from dolfinx_hp2l.preconditioners.inactive_set import OnInactiveSet
from dolfinx_hp2l.preconditioners.memory import free_memory
from dolfinx_hp2l.preconditioners.one_level import OneLevel, is_coarse_level
from dolfinx_hp2l.preconditioners.options import MethodName, parse_settings
from dolfinx_hp2l.preconditioners.parts import (
    Given,
    Level,
    Method,
    NotDefinite,
    NullSpaces,
    PartFailed,
    Singular,
    SmootherFailed,
    view_nested,
)
from dolfinx_hp2l.preconditioners.recipe import (
    Coarse,
    Findings,
    Progress,
    Recipe,
    Sizes,
    SolverKind,
    SpaceKind,
)
from dolfinx_hp2l.preconditioners.steering import System
from dolfinx_hp2l.preconditioners.two_level import TwoLevel

# With fewer on a rank it is not worth asking the machine for its memory.
_FEW_ENTRIES = 2_000_000
_SINGULAR = (
    "The matrix is singular, at least to working precision. Add a Dirichlet condition, or attach "
    "the null space with Mat.setNullSpace."
)


def _sizes(given: Given) -> Sizes:
    space = given.space
    counts = np.bincount(space.kinds, minlength=len(space.entities))
    dims, nodes = np.array([(entity.dim, len(entity.nodes)) for entity in space.entities]).T
    by_dim = [np.bincount(dims, each, 4) for each in (counts, counts * nodes * space.components)]
    blocks, rows = given.comm.allreduce(np.array(by_dim, dtype=np.int64)).tolist()
    real = PETSc.ScalarType is PETSc.RealType
    hypre = real and has_package("hypre")
    simplices = space.num_corners == space.tdim + 1
    cells = given.comm.allreduce(len(space.cell_keys))
    counted = (space.num_components, cells, tuple(blocks), tuple(rows), given.comm.size)
    stretch = space.lines.stretch if space.lines else None
    return Sizes(space.tdim, simplices, *counted, hypre, space.num_fields, real, stretch)


class Driver:
    """A preconditioner for one space, through all its matrices, and the `Steering` of its solves.

    Attributes:
        facts: Those of the present matrix.
    """

    facts: MatrixFacts
    _method: Method
    _findings: Findings

    def __init__(
        self, given: Given, steered: bool, exact: bool = False, inactive: Indices | None = None
    ) -> None:
        """`steered` and `exact` are as for `start_solve`, until that is called.

        `inactive` are the local rows that the matrices have, if not all.
        """
        self._exact = exact
        self._failure: tuple[type[Exception], str] = (ValueError, _SINGULAR)
        self._given, self._steered, self._inactive = given, steered, inactive
        self._sizes = _sizes(given)
        self._family: Callable[[Given], Method] | None = None
        self._matrix = PETSc.Mat()
        self._null_spaces = NullSpaces(PETSc.NullSpace(), PETSc.NullSpace())

    def update(self, matrix: PETSc.Mat, null_space: PETSc.NullSpace) -> None:
        """Set up for new values."""
        self._matrix, comm, settings = matrix, self._given.comm, self._given.settings
        self._null_spaces = NullSpaces(null_space, matrix.getNearNullSpace())
        first = self._family is None
        assembled = is_sparse(matrix) and not null_space and self._inactive is None
        if first:
            # The copy into blocks would cost more than the whole solve.
            hopeful = assembled and policy.suits_jacobi(settings, self._sizes, 1.0)
            diagonal = hopeful and policy.suits_jacobi(settings, self._sizes, mass_share(matrix))
        else:
            diagonal = self.recipe.is_diagonal
        renewed = self._suit_method(assembled, diagonal)
        facts, entries, condensed, positive = self._method.load(matrix)
        indefinite = facts.negative or not positive
        findings = Findings(
            comm.allreduce(entries),
            condensed,
            facts.symmetric,
            facts.hermitian,
            indefinite=indefinite,
            short_waves=indefinite and (facts.symmetric or facts.hermitian),
            mass_share=facts.mass_share,
            skew_share=facts.skew_share,
            fixed_share=facts.fixed_share,
            steered=self._steered,
            must_be_exact=self._exact,
            assembled=assembled,
        )
        if not renewed:
            change = relative_change(comm, self.facts, facts)
            findings = policy.after_new_values(self._findings, findings, change)
        elif diagonal and assembled:
            findings = replace(
                findings, built=Recipe(None, Coarse(SpaceKind.ALL, SolverKind.JACOBI))
            )
        self.facts, self._findings = facts, findings
        if findings.entries > _FEW_ENTRIES * comm.size:
            # What the standing parts hold is free for the next.
            memory = free_memory(comm) + (0 if renewed else self._method.nbytes / 2)
            self._learn(memory=comm.allreduce(memory, MPI.MIN))
        self._build()

    def _suit_method(self, assembled: bool, diagonal: bool, exact: bool = False) -> bool:
        """Make the method that can take the matrix, unless it stands. Return whether it is new."""
        given, family = self._given, _two_level
        if given.settings.method.startswith(MethodName.HIERARCHICAL) and not exact:
            family = HierarchicalBasis
        elif assembled and (diagonal or is_coarse_level(given, self._matrix)):
            family = OneLevel
        if family is self._family:
            return False
        self._drop_method()
        method = family(given)
        if self._inactive is not None:
            method = OnInactiveSet(given, method, self._inactive)
        self._method, self._family = method, family
        return True

    def _learn(self, **news: object) -> None:
        self._findings = replace(self._findings, **news)  # type: ignore[arg-type]

    def _choose(self) -> Recipe | None:
        return policy.choose(self._given.settings, self._sizes, self._findings)

    def _build(self) -> None:
        """Build what the policy chooses, and ask again after each setback."""
        settings = self._given.settings
        while recipe := self._choose():
            findings = self._findings
            standing = findings.built is not None and findings.built.coarse == recipe.coarse
            keep = standing and (recipe.lagged or findings.drift == 0)
            self._learn(built=None)
            if self._suit_method(findings.assembled, recipe.is_diagonal, recipe.is_exact):
                _, entries, condensed, positive = self._method.load(self._matrix)
                self._learn(entries=self._given.comm.allreduce(entries), condensed=condensed)
                if recipe.definite and not positive:
                    self._learn(indefinite=True)
                    continue
            findings = self._findings
            try:
                self._method.build(recipe, self._null_spaces, keep)
            except NotDefinite:
                self._learn(indefinite=True)
            except PartFailed as setback:
                self._failure = (setback.kind, str(setback))
                part = recipe.smoother if isinstance(setback, SmootherFailed) else recipe.coarse
                short = setback.kind is MemoryError
                self._findings = policy.after_failure(settings, findings, part, short)
            except Singular:
                if self._adopt_null_space():
                    return
                if policy.proves_singular(self._sizes, findings, recipe):
                    raise ValueError(_SINGULAR) from None
                self._findings = policy.after_failure(settings, findings, recipe.coarse, False)
            else:
                self._learn(built=recipe, drift=findings.drift if keep else 0.0)
                return
        raise self._failure[0](self._failure[1])

    def _adopt_null_space(self) -> bool:
        """Start again if a part of the near null space is null, and has not been given as such."""
        exact, near = self._null_spaces
        found = None if exact or not near else null_part(self._matrix, self.facts.magnitudes, near)
        if found is None:
            return False
        self._drop_method()
        self.update(self._matrix, found)
        return True

    def start_solve(self, steered: bool, must_be_exact: bool, may_change: bool) -> bool:
        """Suit the recipe to the Krylov method, and to the number of solves.

        Returns:
            Whether the recipe has yet to show that it converges well.
        """
        findings, self._steered, self._exact = self._findings, steered, must_be_exact
        same = (findings.steered, findings.must_be_exact) == (steered, must_be_exact)
        if not same:
            self._learn(steered=steered, must_be_exact=must_be_exact)
        if not same or (may_change and findings.solves > 1 and not self.recipe.is_exact):
            self._rebuild_if_changed()
        return not (self.recipe.is_exact or self.recipe in self._findings.paces)

    def _rebuild_if_changed(self) -> bool:
        recipe, standing = self._choose(), self.recipe
        if recipe is not None and (recipe, recipe.definite) == (standing, standing.definite):
            return False
        self._build()
        return (self.recipe, self.recipe.definite) != (standing, standing.definite)

    @property
    def is_ready(self) -> bool:
        """Whether the last set-up was finished."""
        return self._family is not None and self._findings.built is not None

    @property
    def recipe(self) -> Recipe:
        """The one that stands."""
        assert self._findings.built is not None
        return self._findings.built

    @property
    def solves(self) -> int:
        """The number that have been finished with these very values."""
        return self._findings.solves

    @property
    def has_choices(self) -> bool:
        """Whether the settings admit another recipe."""
        given = self._given
        return policy.has_choices(given.settings, self._sizes, self._findings)

    @property
    def suits_cg(self) -> bool:
        """Whether it is a fixed Hermitian operator, and positive definite as far as is known."""
        return self.recipe.definite and self._method.is_fixed

    def apply(self, b: Values, x: Values, transposed: bool) -> None:
        """Overwrite `x` with the preconditioned `b`."""
        self._method.apply(b, x, transposed)

    def reduced(self, b: Values, transposed: bool, null_space: PETSc.NullSpace) -> System | None:
        """A smaller system for the load `b`, if there is one."""
        if self.suits_cg and not null_space:
            null_space = self._null_spaces.exact
        return self._method.reduced(b, transposed, null_space)

    def is_slow(self, progress: Progress) -> bool:
        """Whether another recipe would now finish sooner."""
        findings = policy.with_progress(self._findings, progress)
        return policy.is_slow(self._given.settings, self._sizes, findings)

    def change(self, progress: Progress, indefinite: bool) -> bool:
        """Give up the recipe, or only take the matrix for `indefinite`; whether anything is new."""
        if indefinite and self._findings.definite:
            self._learn(indefinite=True)
        else:
            findings = policy.with_progress(self._findings, progress)
            self._findings = replace(findings, abandoned=findings.abandoned | {self.recipe})
        return self._rebuild_if_changed()

    def finish(self, steps: int, digits: float, trial: bool = False) -> None:
        """Note that a solve or a trial has ended, whose last `steps` gained `digits`."""
        self._findings = policy.after_solve(self._findings, steps, digits, trial)

    @property
    def is_fixed(self) -> bool:
        """Whether it is the same linear operator at every call."""
        return self._method.is_fixed

    @property
    def nbytes(self) -> int:
        """The memory held on this rank."""
        return self._method.nbytes

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe the recipe, why it was chosen, and its parts."""
        recipe = self.recipe
        if self._family is not HierarchicalBasis:
            viewer.printfASCII(f"recipe: {recipe}\n")
            viewer.printfASCII(f"chosen as: {recipe.reason}\n")
        self._method.view(viewer)

    def _drop_method(self) -> None:
        if self._family is not None:
            self._method.destroy()
            del self._method
        self._family = None

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._drop_method()
        self._matrix = PETSc.Mat()
        self._null_spaces = NullSpaces(PETSc.NullSpace(), PETSc.NullSpace())


def _two_level(given: Given) -> Method:
    return TwoLevel(given, policy.condenses(given.settings), _NestedSolver)


class _NestedSolver:
    """A `CoarseSolver` that is one cycle of a two-level method, under the coarse options."""

    def __init__(self, given: Given) -> None:
        outer = given.settings
        options = {"smoother": "blocks", "coarse_space": "linear", **outer.coarse_options}
        settings = parse_settings(f"{outer.prefix}coarse_", options)
        self._driver = Driver(given._replace(settings=settings), steered=False)

    def update(self, level: Level) -> None:
        self._driver.update(level.matrix, PETSc.NullSpace())
        self._x = np.zeros(len(level.magnitudes), dtype=PETSc.ScalarType)

    def solve(self, b: Values, transposed: bool) -> Values:
        self._driver.apply(b, self._x, transposed)
        return self._x

    @property
    def is_fixed(self) -> bool:
        return self._driver.is_fixed

    @property
    def nbytes(self) -> int:
        return self._driver.nbytes

    def view(self, viewer: PETSc.Viewer) -> None:
        view_nested(viewer, "coarse solver: two_level", self._driver.view)

    def destroy(self) -> None:
        self._driver.destroy()
