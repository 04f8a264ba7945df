"""An approximate inverse of the Schur complement S = C - B F^-1 G of a constraint.

It is a sum of three terms, each of which rules in one regime:

    (M + C)^-1  +  (L + C)^-1  -  (L + C)^-1 B W N W G (L + C)^-1.

M is the mass matrix of the constraint, scaled to have the diagonal of S. For Stokes flow that
weights it by the inverse viscosity.

L = -B W G is a Laplacian. The diagonal matrix W acts as F^-1 does on smooth functions: it is the
response to a uniform force, over the lumped mass. In a short time step that gives the method of
Cahouet and Chabard; in a long channel or a porous medium, the lubrication or Darcy equation.

N is the skew part of F, and its term is Elman's least-squares commutator for convection.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from dolfinx_hp2l.compat.petsc import has_package
from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.kernels.graph import Indices
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.operators.actions import Action, Owner, product, through
from dolfinx_hp2l.parallel.routing import norm
from dolfinx_hp2l.preconditioners.fields.algebra import (
    add_diagonal,
    configure,
    diagonal_of,
    dot,
    new_pc,
    numbering,
    random_signs,
    scale,
    square_sums,
)
from dolfinx_hp2l.preconditioners.fields.factorisation import general_lu
from dolfinx_hp2l.preconditioners.fields.field import Field
from dolfinx_hp2l.preconditioners.fields.survey import Survey

INCOMPLETE_LU = {"pc_type": "bjacobi", "sub_pc_factor_shift_type": "nonzero"}
# By the dimension of the mesh: the rows up to which the Laplacian is factorised.
_FEW_ROWS = {1: np.inf, 2: 20_000, 3: 1_500}


def multigrid(components: int = 1) -> dict[str, str]:
    """The options for one cycle of algebraic multigrid."""
    real = not np.issubdtype(PETSc.ScalarType, np.complexfloating)
    if has_package("hypre") and real and components == 1:
        chosen = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": "4", "no_CF": "true"}
        return {"pc_type": "hypre"} | {f"pc_hypre_boomeramg_{k}": v for k, v in chosen.items()}
    return {"pc_type": "gamg", "pc_gamg_aggressive_coarsening": "0"}


class Saddle(NamedTuple):
    """The blocks [F G; B C] of a matrix, scaled so that F and S have positive diagonals.

    Attributes:
        primal_rows: The rows of F in the whole matrix.
        solve: An approximate inverse of F.
        pivots: An estimate of the diagonal of S.
    """

    F: PETSc.Mat
    G: PETSc.Mat
    B: PETSc.Mat
    C: PETSc.Mat
    primal_rows: Indices
    solve: Action
    pivots: Values


def mass_matrix(field: Field, size: int) -> PETSc.Mat:
    """That of a field, in the order of its rows among the `size` of the whole. Collective."""
    cells, rows = field.num_owned_cells, (len(field.rows), None)
    numbers = field.on_cells(numbering(field.comm, size, field.rows))[:cells].astype(PETSc.IntType)
    mass = field.reference_integrals[1]
    matrix = PETSc.Mat().create(field.comm)
    matrix.setSizes((rows, rows))
    matrix.setType(PETSc.Mat.Type.AIJ)
    matrix.setPreallocationCOO(numbers.repeat(len(mass)), np.tile(numbers, len(mass)).ravel())
    matrix.setValuesCOO(np.outer(field.volumes[:cells], mass).astype(PETSc.ScalarType).ravel())
    return matrix


class SchurInverse(Owner):
    """The approximation for one matrix. Collective."""

    def __init__(self, survey: Survey, saddle: Saddle, prefix: str) -> None:
        super().__init__()
        self._survey, self._saddle, self._prefix = survey, saddle, prefix
        self._comm, (self._field,) = survey.comm, survey.constraints
        self._free = survey.free[self._field.rows]
        self._G, self._B = product(saddle.G), product(saddle.B)
        self._C = diagonal_of(saddle.C) * self._free
        self._floats = self._field in survey.floating

    def _energy(self, z: Values) -> complex:
        """The product of `z` with `(S - C) z`."""
        return -dot(self._comm, z, self._B(self._saddle.solve(self._G(z))))

    def _probe(self) -> Values:
        return random_signs(self._comm, len(self._free)) * self._free / np.sqrt(self._sizes)

    @property
    def _sizes(self) -> Values:
        return np.abs(self._saddle.pivots)

    def _inverse(self, matrix: PETSc.Mat, name: str, options: dict[str, str]) -> Action:
        """A solver for `matrix + C`."""
        added = np.where(self._free, 1e-10 * diagonal_of(matrix), 0)
        empty = diagonal_of(matrix) == 0
        add_diagonal(matrix, added + empty * self._sizes)
        if on_any_rank(self._comm, self._C.any()):
            # Dirichlet rows may have either sign.
            C = self.own(self._saddle.C.copy())
            scale(C, self._free, None)
            matrix.axpy(1, C, PETSc.Mat.Structure.DIFFERENT)
        pc = self.own(new_pc(matrix, f"{self._prefix}{name}_"))
        configure(pc, options)
        return through(matrix, pc.apply)

    @property
    def _elliptic_solver(self) -> dict[str, str]:
        few = self._saddle.C.getSize()[0] <= _FEW_ROWS[self._field.V.mesh.topology.dim]
        return general_lu(self._comm.size) if few else multigrid()

    def _mass_term(self) -> Action:
        M = self.own(mass_matrix(self._field, self._survey.size))
        roots = np.sqrt(np.abs(self._saddle.pivots - self._C) * self._free / diagonal_of(M).real)
        scale(M, roots, roots)
        z = self._probe()
        M.scale(abs(self._energy(z) / dot(self._comm, z, product(M)(z))))
        # A mass matrix is known by row sums that are no smaller than its diagonal.
        sums = product(self._saddle.C)(self._free) * self._free
        diffusion = self._comm.allreduce(np.sum((self._C - sums).real / self._sizes))
        stiff = diffusion > 0.5 * self._comm.allreduce(np.count_nonzero(self._free))
        return self._inverse(M, "mass", self._elliptic_solver if stiff else INCOMPLETE_LU)

    def _mobility(self, partners: Sequence[Field]) -> Values:
        """The diagonal of W."""
        rows, survey = self._saddle.primal_rows, self._survey
        force, mass = np.zeros(survey.size), np.ones(survey.size)
        for field in partners:
            integrals, products = field.reference_integrals
            force[field.rows] = field.summed(integrals)
            mass[field.rows] = field.summed(products.diagonal() * products.sum() / products.trace())
        response = self._saddle.solve((force * survey.free)[rows]) / mass[rows]
        response.real = np.abs(response.real)
        least = 1 / diagonal_of(self._saddle.F)
        return np.where(np.abs(response) > np.abs(least), response, least)

    def _laplacian(self, W: Values) -> Action:
        with Owner() as owner:
            WG = owner.own(self._saddle.G.copy())
            scale(WG, -W, None)
            L = self.own(self._saddle.B.matMult(WG))
        if not self._floats:
            return self._inverse(L, "laplacian", self._elliptic_solver)
        # With one row pinned, it solves exactly for loads that sum to zero.
        comm, free = self._comm, self._free
        first = numbering(comm, len(free), np.flatnonzero(free)) == 0
        add_diagonal(L, first * diagonal_of(L))
        solve, count = (
            self._inverse(L, "laplacian", self._elliptic_solver),
            comm.allreduce(free.sum()),
        )

        def centred(x: Values) -> Values:
            return x - free * (dot(comm, free, x) / count)

        return lambda r: centred(solve(centred(r)))

    def _convection(self, W: Values) -> Action | None:
        F = self._saddle.F
        forth, back = product(F), product(F, transposed=True)
        z = random_signs(self._comm, len(W))
        sizes = np.sqrt(square_sums(F, np.ones(len(W))))
        if norm(self._comm, (forth(z) - back(z)) / sizes) <= 1e-10 * norm(self._comm, z):
            return None

        def convect(p: Values) -> Values:
            u = W * self._G(p)
            return self._B(W * (back(u) - forth(u))) / 2

        return convect

    def build(self, symmetric: bool) -> Action:
        """The function. If `symmetric`, it leaves out convection."""
        survey, comm, free = self._survey, self._comm, self._free
        W = self._mobility([field for field in survey.primal if survey.feels(self._field, field)])
        mass, laplacian = self._mass_term(), self._laplacian(W)
        convect = None if symmetric else self._convection(W)
        # A pressure that is fixed at one point leaves the constant with a tiny eigenvalue.
        weight: complex = 0
        if on_any_rank(comm, not free.all()) and not self._floats:
            energy = self._energy(free) + dot(comm, free, product(self._saddle.C)(free))
            weight = 1 / energy if energy else 0

        def solve(r: Values) -> Values:
            smooth = laplacian(r)
            if convect is not None:
                smooth += laplacian(convect(smooth))
            if weight:
                smooth += free * (weight * dot(comm, free, r))
            return mass(r) + smooth

        return solve
