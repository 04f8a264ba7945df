"""The Krylov solver of the problems that this package solves whole, and its care of others."""

import numpy as np
from petsc4py import PETSc

from dolfinx_hp2l.compat.petsc import set_supported_norms, unlock
from dolfinx_hp2l.krylov.passes import Reason, digits_between
from dolfinx_hp2l.krylov.recycling import EarlierSolutions
from dolfinx_hp2l.krylov.solve import EVEN_ROWS, Solve
from dolfinx_hp2l.preconditioners.pc import context_of

# The attribute of a KSP that names the method for which `attach` has chosen the true norm.
NORM_CHOSEN_FOR = "hp2l_norm_chosen_for"


class AutomaticKrylov:
    """The Python context of a KSP that fits its method to the matrix, and checks its answer.

    It runs CG on Hermitian positive definite matrices and flexible GMRES on others, on the
    condensed system where the preconditioner has it, and stops on the recomputed residual.
    """

    def __init__(self) -> None:
        self._solving: Solve | None = None
        self._last = "chosen at each solve"
        self._earlier: dict[bool, EarlierSolutions] = {}

    def create(self, ksp: PETSc.KSP) -> None:
        """Make the true residual the default norm, which a later change of type forgets."""
        norms = PETSc.KSP.NormType
        set_supported_norms(ksp, [norms.UNPRECONDITIONED, norms.PRECONDITIONED, norms.NONE])

    def _solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        try:
            with Solve(ksp, b.array_r, x.array_r.copy(), transposed) as solve:
                self._solving = solve
                if not solve.repeats_matrix:
                    comm = ksp.comm.tompi4py()
                    self._earlier = {side: EarlierSolutions(comm) for side in (False, True)}
                with np.errstate(all="ignore"):
                    ksp.setConvergedReason(solve.run(self._earlier.get(transposed)))
        except BaseException:
            unlock(b)
            raise
        finally:
            self._solving = None
        x.array_w[:], self._last = solve.x, solve.method

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve A x = b."""
        self._solve(ksp, b, x, False)

    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve A' x = b."""
        self._solve(ksp, b, x, True)

    def buildSolution(self, ksp: PETSc.KSP, x: PETSc.Vec) -> None:
        """The present iterate, for monitors."""
        solve = self._solving
        if solve is None:
            ksp.getSolution().copy(x)
            return
        correction = solve.running.correction if solve.running else None
        x.array_w[:] = solve.x if correction is None else solve.x + correction()

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        """Name the method of the last solve."""
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII(f"Krylov method: {self._last}\n")


class UsersKrylov:
    """The `Supervisor` of solves by other Krylov methods."""

    def steers(self, ksp: PETSc.KSP) -> bool:
        """Whether this KSP's method is `AutomaticKrylov`."""
        python = ksp.getType() == PETSc.KSP.Type.PYTHON
        return python and isinstance(ksp.getPythonContext(), AutomaticKrylov)

    def try_out(self, ksp: PETSc.KSP, b: PETSc.Vec) -> None:
        """Iterate until the recipe has proved good, as it cannot change during the solve."""
        load = b.array_r
        with Solve(ksp, load, np.zeros_like(load), False) as solve, np.errstate(all="ignore"):
            solve.try_out()

    def complete(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        """Count the solve, and go on with it if the norm that we chose has misled it."""
        pc, steps = ksp.getPC(), ksp.getIterationNumber()
        ours = context_of(pc)
        steering = ours.steering(pc, ksp.getOperators()[0]) if ours else None
        converged = ksp.getConvergedReason() == Reason.CONVERGED_RTOL
        if steering is not None and ksp.getConvergedReason() != Reason.CONVERGED_ITS:
            # A solve that has failed is taken to have gained little.
            steering.finish(steps, digits_between(1, ksp.getTolerances()[0]) if converged else 2)
        even = steering is not None and steering.facts.spread <= EVEN_ROWS
        if even or not converged or ksp.getAttr(NORM_CHOSEN_FOR) != ksp.getType():
            return
        solve = Solve(ksp, b.array_r, x.array_r.copy(), transposed, steps)
        with solve, np.errstate(all="ignore"):
            ksp.setConvergedReason(solve.complete())
        x.array_w[:] = solve.x
