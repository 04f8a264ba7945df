"""The composite-step conjugate gradient and biconjugate gradient methods of Bank and Chan.

CG and BiCG divide by the pivot p' A p, which may be zero or tiny unless A is definite. The next
iterate but one exists all the same. These methods reach it with a 2 x 2 pivot whenever the
iterate in between would be a peak of the residual, which needs no threshold. In exact arithmetic
all their other iterates are those of CG and BiCG.
"""

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from dolfinx_hp2l.compat.petsc import set_supported_norms

_Norm = PETSc.KSP.NormType
_Reason = PETSc.KSP.ConvergedReason
_Product = Callable[[PETSc.Vec, PETSc.Vec], complex]


class _Sequence:
    """The vectors of one Krylov sequence, for the matrix or for its transpose.

    Attributes:
        r: The residual.
        p: The direction; `Ap` is its image.
        s: A multiple of the next residual, which stays finite when the pivot vanishes.
        z: The latest preconditioned residual, of `r` or of `s`; `Az` is its image.
    """

    def __init__(self, ksp: PETSc.KSP, b: PETSc.Vec, transpose: bool, cleanup: ExitStack) -> None:
        A, pc = ksp.getOperators()[0], ksp.getPC()
        self.multiply = A.multTranspose if transpose else A.mult
        self._apply = pc.applyTranspose if transpose else pc.apply
        self._null_space = A.getTransposeNullSpace() if transpose else A.getNullSpace()
        vectors = [b.duplicate() for _ in range(6)]
        for vector in vectors:
            cleanup.callback(vector.destroy)
        self.r, self.p, self.Ap, self.s, self.z, self.Az = vectors

    def precondition(self, residual: PETSc.Vec) -> None:
        self._apply(residual, self.z)
        if self._null_space:
            self._null_space.remove(self.z)


class _Solve:
    """One solve. With a single sequence, which is then its own shadow, this is CG."""

    def __init__(
        self, ksp: PETSc.KSP, x: PETSc.Vec, sequences: list[_Sequence], product: _Product
    ) -> None:
        self.ksp, self.x, self.sequences, self.product = ksp, x, sequences, product
        self.main, self.shadow = sequences[0], sequences[-1]
        self.norm_type = ksp.getNormType()
        self.iteration = self.composite_steps = 0
        self.norm = 0.0

    def run(self) -> None:
        """Iterate from the residuals in the sequences until the KSP has a reason to stop."""
        if self._accept_residual():
            return
        for sequence in self.sequences:
            sequence.z.copy(sequence.p)
            sequence.multiply(sequence.p, sequence.Ap)
        while not self._step():
            pass

    def _report(self, norm: float) -> bool:
        """Tell PETSc of the current iterate, and return whether to stop."""
        norm = np.inf if np.isnan(norm) else norm  # petsc4py refuses NaN.
        ksp, self.norm = self.ksp, norm
        ksp.setIterationNumber(self.iteration)
        ksp.setResidualNorm(norm)
        ksp.logConvergenceHistory(norm)
        ksp.monitor(self.iteration, norm)
        reason = ksp.callConvergenceTest(self.iteration, norm)
        if not reason and self.iteration >= ksp.max_it:
            reason = _Reason.DIVERGED_MAX_IT
        ksp.setConvergedReason(reason)
        return bool(reason)

    def _break_down(self, *scalars: complex) -> bool:
        if not np.isfinite(scalars).all():
            failed = self.ksp.comm.tompi4py().allreduce(abs(self.ksp.getPC().getFailedReason()))
            reason = _Reason.DIVERGED_PCSETUP_FAILED if failed else _Reason.DIVERGED_NANORINF
        elif self.main.r.norm() == 0:
            reason = _Reason.CONVERGED_HAPPY_BREAKDOWN
        elif self.shadow is self.main:
            reason = _Reason.DIVERGED_BREAKDOWN
        else:
            reason = _Reason.DIVERGED_BREAKDOWN_BICG
        self.ksp.setConvergedReason(reason)
        return True

    def _preconditioned_norm(self, residual: PETSc.Vec) -> float:
        """The KSP's norm of `residual`, whose preconditioned form is in `z`."""
        if self.norm_type == _Norm.NATURAL:
            return float(np.sqrt(abs(residual.dot(self.main.z))))
        return self.main.z.norm() if self.norm_type == _Norm.PRECONDITIONED else 0.0

    def _accept_residual(self, preconditioned: bool = False) -> bool:
        """Report `r`. Unless that ends the solve, leave its preconditioned form in `z`."""
        main = self.main
        plain = self.norm_type == _Norm.UNPRECONDITIONED
        if plain and self._report(main.r.norm()):
            return True
        if not preconditioned:
            main.precondition(main.r)
        if not plain and self._report(self._preconditioned_norm(main.r)):
            return True
        if not preconditioned and self.shadow is not main:
            self.shadow.precondition(self.shadow.r)
        return False

    def _step(self) -> bool:
        main, shadow = self.main, self.shadow
        rho, pivot = self.product(main.r, shadow.p), self.product(main.Ap, shadow.p)
        if rho == 0 or not np.isfinite([rho, pivot]).all():
            return self._break_down(rho, pivot)
        scale = max(abs(rho), abs(pivot))
        weight = pivot / scale
        for sequence in self.sequences:
            sequence.r.copy(sequence.s)
            sequence.s.axpby(-rho / scale, weight, sequence.Ap)

        rises = main.s.norm() > abs(weight) * main.r.norm()
        if rises:
            for sequence in self.sequences:
                sequence.precondition(sequence.s)
                sequence.multiply(sequence.z, sequence.Az)
            if self._is_peak(weight, rho, pivot):
                return self._composite_step()
        if pivot == 0:
            return self._break_down(self.product(main.s, shadow.z))

        self.x.axpy(rho / pivot, main.p)
        for sequence in self.sequences:
            sequence.r.axpby(1 / weight, 0, sequence.s)
            if rises:
                sequence.z.scale(1 / weight)
                sequence.Az.scale(1 / weight)
        self.iteration += 1
        if self._accept_residual(preconditioned=rises):
            return True
        beta = self.product(main.r, shadow.z) / rho
        for sequence in self.sequences:
            sequence.p.aypx(beta, sequence.z)
            if rises:
                sequence.Ap.aypx(beta, sequence.Az)
            else:
                sequence.multiply(sequence.p, sequence.Ap)
        return False

    def _against_shadow(self, vector: PETSc.Vec) -> NDArray[np.inexact]:
        return np.array([self.product(vector, self.shadow.p), self.product(vector, self.shadow.z)])

    def _is_peak(self, weight: complex, rho: complex, pivot: complex) -> bool:
        """Whether the next residual, `s / weight`, also exceeds the one after it."""
        main = self.main
        # An iterate that gains in the norm of the stopping test may be the last one needed.
        watched = self.norm_type in (_Norm.PRECONDITIONED, _Norm.NATURAL)
        if watched and self._preconditioned_norm(main.s) < abs(weight) * self.norm:
            return False
        (_, lower), (upper, last) = self._against_shadow(main.Ap), self._against_shadow(main.Az)
        determinant = pivot * last - upper * lower
        if determinant == 0 or not np.isfinite(determinant):
            return False
        self.inverse = np.array([[last, -upper], [-lower, pivot]]) / determinant
        self.lengths = self.inverse @ [rho, self.product(main.r, self.shadow.z)]
        peak = main.s.norm()
        after = main.r.copy()
        after.maxpy(-self.lengths, [main.Ap, main.Az])
        is_peak = abs(weight) * after.norm() < peak
        after.destroy()
        return bool(is_peak)

    def _composite_step(self) -> bool:
        # The skipped iteration repeats the last iterate, so that counts and histories line up.
        self.iteration += 1
        if self._report(self.norm):
            return True
        self.iteration += 1
        self.composite_steps += 1
        self.x.maxpy(self.lengths, [self.main.p, self.main.z])
        for sequence in self.sequences:
            sequence.r.maxpy(-self.lengths, [sequence.Ap, sequence.Az])
            sequence.z.copy(sequence.s)
        if self._accept_residual():
            return True
        # The next direction is conjugate to both directions of this step, now `p` and `s`.
        images = (self.shadow.Ap, self.shadow.Az)
        betas = -self.inverse @ [self.product(self.main.z, image) for image in images]
        for sequence in self.sequences:
            sequence.p.aypx(betas[0], sequence.z)
            sequence.p.axpy(betas[1], sequence.s)
            sequence.multiply(sequence.p, sequence.Ap)
        return False


class _CompositeStep:
    """What PETSc calls on a Python KSP."""

    _title: str
    _two_sided: bool
    _hermitian = False

    composite_steps = 0
    """The number of 2 x 2 steps in the latest solve."""

    def create(self, ksp: PETSc.KSP) -> None:
        set_supported_norms(
            ksp, [_Norm.PRECONDITIONED, _Norm.UNPRECONDITIONED, _Norm.NATURAL, _Norm.NONE]
        )

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII(
                f"  {self._title}; 2 x 2 steps in the latest solve: {self.composite_steps}\n"
            )

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(ksp, b, x, transpose=False)

    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(ksp, b, x, transpose=True)

    def _solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transpose: bool) -> None:
        with ExitStack() as cleanup:
            main = _Sequence(ksp, b, transpose, cleanup)
            b.copy(main.r)
            if ksp.getInitialGuessNonzero():
                main.multiply(x, main.s)
                main.r.axpy(-1, main.s)
            sequences = [main]
            if self._two_sided:
                # Holding the shadow conjugated turns adjoints into the transposes that PETSc has.
                sequences.append(_Sequence(ksp, b, not transpose, cleanup))
                main.r.copy(sequences[1].r)
                sequences[1].r.conjugate()
            product = PETSc.Vec.dot if self._hermitian else PETSc.Vec.tDot
            solve = _Solve(ksp, x, sequences, product)
            solve.run()
        self.composite_steps = solve.composite_steps


class CompositeStepCG(_CompositeStep):
    """Composite-step CG, for a symmetric matrix and preconditioner, definite or not.

    Choose it with `ksp_type python` and `ksp_python_type dolfinx_hp2l.CompositeStepCG`. As with
    PETSc's CG, a complex matrix is taken to be Hermitian unless `ksp_cg_type` is `symmetric`.
    A 2 x 2 step counts as two iterations.
    """

    _title = "composite-step CG"
    _two_sided = False
    _hermitian = True

    def setFromOptions(self, ksp: PETSc.KSP) -> None:
        current = "hermitian" if self._hermitian else "symmetric"
        kind = PETSc.Options(ksp.getOptionsPrefix()).getString("ksp_cg_type", current).lower()
        if kind not in ("hermitian", "symmetric"):
            raise ValueError(f"ksp_cg_type must be hermitian or symmetric, not {kind!r}.")
        self._hermitian = kind == "hermitian"


class CompositeStepBiCG(_CompositeStep):
    """Composite-step BiCG, for any matrix and any preconditioner that have a transpose.

    Choose it with `ksp_type python` and `ksp_python_type dolfinx_hp2l.CompositeStepBiCG`.
    A 2 x 2 step counts as two iterations. It cures a zero pivot but not a breakdown of the
    Lanczos process, which ends the solve with `DIVERGED_BREAKDOWN_BICG`.
    """

    _title = "composite-step BiCG"
    _two_sided = True
