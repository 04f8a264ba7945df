"""Conjugate gradients with a preconditioner that also gives the product of its result.

The product of the search direction then follows by the same recurrence as the direction, as in
the method of Chronopoulos and Gear.
"""

import math
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_hp2l.kernels.compiled import kernel
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.preconditioners.steering import Pair


def paired_cg(
    comm: MPI.Comm, pair: Pair, b: Values, x: Values, test: Callable[[float, float], int]
) -> int:
    """Solve from `x` = 0 until `test` gives a reason. Collective.

    `pair(r)` returns z = B r and A z, for Hermitian A and B. `test` gets the norm of the residual,
    and the root of r' B r for the one before, which falls more steadily.
    """
    r, (p, Ap) = b.copy(), np.zeros((2, len(b)), dtype=b.dtype)
    squares, last_rz, pAp = np.array([np.vdot(r, r).real]), math.inf, 0.0
    while True:
        comm.Allreduce(MPI.IN_PLACE, squares)
        if reason := test(math.sqrt(squares[0]), math.sqrt(last_rz)):
            return reason
        z, Az = pair(r)
        sums = np.array(_products(z, r, Az, Ap))
        comm.Allreduce(MPI.IN_PLACE, sums)
        if not np.isfinite(sums).all():
            return PETSc.KSP.ConvergedReason.DIVERGED_NANORINF
        rz, zAz, zAp = sums
        if rz <= 0:
            return PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_PC
        beta, last_rz = rz / last_rz, rz
        pAp = zAz + beta * (2 * zAp + beta * pAp)
        if pAp <= 0:
            return PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT
        squares[0] = _step(rz / pAp, beta, z, Az, p, Ap, x, r)


@kernel
def _products(z: Values, r: Values, Az: Values, Ap: Values) -> tuple[float, float, float]:
    rz = zAz = zAp = 0.0
    for i in range(len(z)):
        conjugate = z[i].conjugate()
        rz += (conjugate * r[i]).real
        zAz += (conjugate * Az[i]).real
        zAp += (conjugate * Ap[i]).real
    return rz, zAz, zAp


@kernel
def _step(
    alpha: float, beta: float, z: Values, Az: Values, p: Values, Ap: Values, x: Values, r: Values
) -> float:
    squares = 0.0
    for i in range(len(z)):
        direction, product = z[i] + beta * p[i], Az[i] + beta * Ap[i]
        residual = r[i] - alpha * product
        p[i], Ap[i], r[i] = direction, product, residual
        x[i] += alpha * direction
        squares += (residual.conjugate() * residual).real
    return squares
