"""Tests of stacks of element matrices, up to round-off."""

import numpy as np
from numpy.typing import NDArray

from dolfinx_hp2l.kernels.matrix import Values


def _slack(matrices: Values) -> NDArray[np.float64]:
    return 1e-11 * np.abs(np.diagonal(matrices, axis1=1, axis2=2)).max(axis=1)


def is_hermitian(matrices: Values) -> bool:
    """Whether all matrices are Hermitian, as their products with one irregular vector tell."""
    probe = np.sin(np.arange(1, matrices.shape[1] + 1) ** 2)
    skew = np.abs(matrices @ probe - (probe @ matrices).conj()).max(axis=1)
    return bool((skew <= _slack(matrices)).all())


def is_semidefinite(matrices: Values) -> bool:
    """Whether all matrices are Hermitian and positive semidefinite."""
    if not is_hermitian(matrices):
        return False
    shifted = matrices.copy()
    np.einsum("cii->ci", shifted)[...] += _slack(matrices)[:, None] + 1e-300
    try:
        np.linalg.cholesky(shifted)
    except np.linalg.LinAlgError:
        return False
    return True
