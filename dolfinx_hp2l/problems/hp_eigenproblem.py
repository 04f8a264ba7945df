"""Hermitian eigenproblems in a variable-degree space."""

from collections.abc import Sequence
from functools import cached_property, partial

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from dolfinx_hp2l.assembly import hp_assembly
from dolfinx_hp2l.assembly.definiteness import is_hermitian, is_semidefinite
from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.meshes.hierarchy import MeshHierarchy
from dolfinx_hp2l.meshes.tags import Tags
from dolfinx_hp2l.preconditioners.options import scoped_options
from dolfinx_hp2l.problems.adaptable import ErrorEquation, PetscOptions
from dolfinx_hp2l.problems.definition import (
    CompilerOptions,
    Define,
    Definition,
    Forms,
    checked_form,
    with_quadrature,
)
from dolfinx_hp2l.problems.eigenpairs import Pencil, create_eps
from dolfinx_hp2l.problems.hp_system import NOT_SOLVED, RTOL, HpSystem, check_arguments
from dolfinx_hp2l.spaces.hp_space import HpSpace

# Eigenvalues count as zero if the next is this many times greater.
_JUMP = 1e4
# The norm's a + shift m has no eigenvalue below this part of the least one that is not zero.
_MARGIN = 0.05
# How often a shift is quadrupled in search of a bound on the spectrum.
_MOST_TRIALS = 40


class EigenDefinition(Definition):
    """The source problem of an eigenpair: `a` is a + shift m, and `L` is m(state, v)."""

    returns = "(a, m, bcs)"

    def has_data(self, degree: int) -> bool:
        """The load is an eigenfunction, which holds nothing that the mesh cannot show."""
        return False

    @cached_property
    def shift(self) -> fem.Constant:
        """What is added to every eigenvalue."""
        return fem.Constant(self.space.mesh, PETSc.ScalarType(0))

    @cached_property
    def masses(self) -> dict[int, ufl.Form]:
        """The form m, for each degree that has `forms`."""
        return {}

    def _pose(self, V: fem.FunctionSpace) -> Forms:
        first, second, bcs = self._call_define(V)
        a = with_quadrature(checked_form("a", first, 2, V), V)
        m = with_quadrature(checked_form("m", second, 2, V), V)
        self.masses[V.ufl_element().degree], state = m, fem.Function(V)
        shifted = checked_form("a + m", a + self.shift * m, 2, V)
        return Forms(V, shifted, ufl.action(m, state), bcs, state)


def _weights(
    values: NDArray[np.float64], count: int, errors: NDArray[np.float64], norms: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Factors that make each error relative, for the wanted eigenvalues and any that may cross.

    The squared energy error of an eigenfunction is about the error of its eigenvalue.
    """
    gaps = np.abs(values[:, None] - values[:count])
    slack = 2 * np.maximum(errors[:, None], errors[:count]) + 1e-9 * norms[:, None]
    return (gaps <= slack).any(axis=1) * norms[:count].max() / norms


def _count(counts: list[bool], _: PETSc.KSP, iteration: int, residual: float) -> None:
    counts.append(iteration > 0)


class HpEigenproblem(HpSystem):
    """a(u, v) = lambda m(u, v) in an `HpSpace`, solved by SLEPc. All methods are collective.

    Both forms must be Hermitian, and `m` positive semidefinite.

    Args:
        space: The space.
        define: `define(V, tags)` returns `(a, m, bcs)` on a Lagrange space `V` of one degree. The
            Dirichlet values must be zero.
        petsc_options_prefix: The prefix of the solver's options.
        tags: The MeshTags and Functions that `define` needs, by name.
        petsc_options: Options of EPS, and of the linear solver of its shift-and-invert, which is
            as in `HpProblem`.
        form_compiler_options: Passed to FFCx.
        jit_options: Passed to the C compiler's driver.
        hierarchy: The `MeshHierarchy` that ends in the mesh, for multilevel methods.
        count: How many eigenvalues to find, with their multiplicities.
        target: They are those nearest to this number; by default the lowest.

    Attributes:
        space: The space.
        eigenvalues: After `solve`, the eigenvalues in ascending order.
        solver: The EPS.

    Raises:
        ImportError: If slepc4py is not installed.
    """

    def __init__(
        self,
        space: HpSpace,
        define: Define,
        petsc_options_prefix: str = "hp2l_",
        tags: Tags | None = None,
        petsc_options: PetscOptions | None = None,
        form_compiler_options: CompilerOptions | None = None,
        jit_options: CompilerOptions | None = None,
        hierarchy: MeshHierarchy | None = None,
        *,
        count: int = 1,
        target: float | None = None,
    ) -> None:
        check_arguments("HpEigenproblem", space, petsc_options_prefix)
        if not isinstance(count, int | np.integer) or count < 1:
            raise ValueError(f"count must be an integer of at least 1, not {count!r}.")
        if target is not None and not (np.isrealobj(target) and np.isfinite(target)):
            raise ValueError(f"target must be a real number, not {target!r}.")
        self.count, self.target = int(count), target
        self.solver = create_eps(space.mesh.comm, petsc_options_prefix, petsc_options)
        options = {"form_compiler_options": form_compiler_options, "jit_options": jit_options}
        self.definition = definition = EigenDefinition(space, define, tags, options)
        super().__init__(space, *definition.by_degree(space))
        self._m = {degree: definition.compile(m, degree) for degree, m in definition.masses.items()}
        self.M = hp_assembly.create_matrix(space, self._m)
        self.create_solver(petsc_options_prefix, petsc_options, hierarchy)
        self.solver.getST().setKSP(self.ksp)
        self.eigenvalues: NDArray[np.float64] | None = None
        self.solutions: list[fem.Function] = []
        self.iterations = 0
        self._counts: list[bool] = []
        self.ksp.setMonitor(partial(_count, self._counts))
        self._guesses: Sequence[fem.Function] = ()

    @property
    def eigenfunctions(self) -> list[fem.Function]:
        """Those of `eigenvalues`, orthonormal in m."""
        if not self.solutions:
            raise RuntimeError(NOT_SOLVED)
        return self.solutions[: self.count]

    @property
    def u(self) -> fem.Function:
        """The first of `eigenfunctions`."""
        return self.eigenfunctions[0]

    def _probe(self) -> Values:
        """The dofs of a smooth function without symmetry."""
        low, high = self.space.bounding_box()
        slopes = np.array([0.9, 0.6, 0.4]) + np.arange(self.space.block_size)[:, None] / 3
        slopes /= np.linalg.norm(high - low)
        return self.space.to_dofs(lambda x: np.exp(slopes @ (x - low[:, None])))

    def _survey(self, probe: Values) -> tuple[float, float]:
        """The size of the low eigenvalues, roughly, and a bound below all that is at most zero."""
        comm, numbering = self.space.mesh.comm, self.space.numbering
        values, energies = self.space.node_values(probe), np.zeros(2)
        fit, indefinite = True, []
        for batch in numbering.batches(self.space.block_size):
            a, m = self._a[batch.degree], self._m[batch.degree]
            A, M = a.on_cells(batch.cells), m.on_cells(batch.cells)
            fit = fit and is_hermitian(A) and is_semidefinite(M)
            indefinite += [] if is_semidefinite(A) else [batch]
            # A penalty on the boundary would hide the scale.
            A = a.inside_cells().on_cells(batch.cells) if a.has_boundary_terms else A
            w = numbering.cell_values(batch, values).reshape(len(A), -1, 1)
            energies += [np.abs((w.conj() * (each @ w)).sum(axis=(1, 2))).sum() for each in (A, M)]
        stiffness, mass = comm.allreduce(energies)
        if on_any_rank(comm, not fit) or not (0 < mass < np.inf and 0 < stiffness < np.inf):
            raise ValueError(
                "HpEigenproblem needs a Hermitian form a and a Hermitian, positive semidefinite "
                "form m, both finite and not zero."
            )
        scale, shift = stiffness / mass / 100, 0.0
        for degree, cells in indefinite:
            A, M = self._a[degree].on_cells(cells), self._m[degree].on_cells(cells)
            while not is_semidefinite(A + shift * M) and shift < scale * 4.0**_MOST_TRIALS:
                shift = max(4 * shift, scale)
        shift = comm.allreduce(shift, MPI.MAX)
        if shift >= scale * 4.0**_MOST_TRIALS:
            raise ValueError(
                "No multiple of m makes a positive on every cell, so the spectrum has no known "
                "lower bound. Check the sign of a."
            )
        return scale, -shift

    def solve(self) -> tuple[NDArray[np.float64], list[fem.Function]]:
        """Assemble with the present values of all coefficients, and solve.

        Returns:
            `eigenvalues` and `eigenfunctions`.

        Raises:
            ConvergenceError: If the solver fails.
        """
        space, probe = self.space, self._probe()
        fixed, values = self.definition.dirichlet(space)
        if on_any_rank(space.mesh.comm, values.any()):
            raise ValueError("The Dirichlet values of an eigenproblem must be zero.")
        self.definition.shift.value = 0
        scale, bound = self._survey(probe)
        # The shift stays off the target, which may well be an eigenvalue.
        target = bound - scale if self.target is None else self.target
        pole = target if self.target is None else target - max(1e-3 * abs(target), scale)
        self.definition.shift.value = -pole
        for matrix, kernels, diagonal in ((self.A, self._a, 1), (self.M, self._m, 0)):
            hp_assembly.assemble_matrix(matrix, space, kernels)
            self.constrain(matrix, fixed, diagonal)
        pencil = Pencil(self.solver, self.A, self.M, ~self.owned(fixed), pole, bound - scale)
        guess = np.sum([*map(space.to_dofs, self._guesses)], axis=0) if self._guesses else None
        with scoped_options(self.prefix, self.options):
            if self.target is None and bound < 0:
                target = pencil.approach_lowest(scale)
            found, vectors = pencil.nearest(target, self.count, guess)
        self.iterations, self._counts[:] = sum(self._counts), []
        order = np.concatenate([np.argsort(found[: self.count]), np.arange(self.count, len(found))])
        self._values, self.eigenvalues = found[order], found[order][: self.count]
        self.solutions = [space.to_function(x) for x in pencil.aligned(vectors[order], probe)]
        self._lowest = self.eigenvalues[0] if self.target is None else bound
        return self.eigenvalues, self.eigenfunctions

    def start_from(self, solutions: Sequence[fem.Function], error: float, reduction: float) -> None:
        """For the adaptive loop: take guesses, and cut their `error` by the factor `reduction`."""
        self._guesses, tolerance = solutions, max(min(error, 1) * reduction, 10 * RTOL)
        if not self.has_option("eps_tol"):
            self.solver.setTolerances(tolerance)
        if not self.has_option("ksp_rtol"):
            self.ksp.setTolerances(rtol=tolerance / 10)

    def error_equation(self) -> ErrorEquation:
        """For the estimator: (a + shift m)(u, v) = (lambda + shift) m(u_h, v) for each pair."""
        if not self.solutions:
            raise RuntimeError(NOT_SOLVED)
        sizes = np.sort(np.abs(self._values))
        least = sizes[np.flatnonzero(sizes[1:] > _JUMP * sizes[:-1]).max(initial=-1) + 1]
        # A negative eigenvalue is mirrored: near zero it would magnify errors of quadrature.
        margin = max(_MARGIN * least, -self._lowest)
        self.definition.shift.value = shift = max(margin - self._lowest, 0)
        states = [u.copy() for u in self.solutions]
        for state, value in zip(states, self._values, strict=True):
            state.x.array[:] *= value + shift
        weigh = partial(_weights, self._values, self.count)
        return ErrorEquation(
            self.definition, self.solutions, self.prefix, self.options, states=states, weigh=weigh
        )
