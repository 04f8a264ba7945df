"""SciPy's BLAS and LAPACK, for kernels. Matrices are stored by columns."""

import functools
from typing import NamedTuple

import numpy as np
from numba.extending import get_cython_function_address
from numpy.typing import DTypeLike, NDArray

from dolfinx_hp2l.kernels.compiled import inlined
from dolfinx_hp2l.kernels.foreign import address, call

_LEFT, _RIGHT, _NO, _TRANSPOSE = range(4)


class Lapack(NamedTuple):
    """The routines for one scalar type, and room for their arguments, which go by address."""

    potrf: int
    getrf: int
    trsm: int
    syrk: int
    gemm: int
    letters: NDArray[np.uint8]
    integers: NDArray[np.int32]
    scalars: NDArray[np.inexact]


@functools.cache
def lapack_for(dtype: DTypeLike) -> Lapack:
    """The routines for this scalar type."""
    letter = {"d": "d", "D": "z"}[np.dtype(dtype).char]
    libraries = {
        "potrf": "lapack",
        "getrf": "lapack",
        "trsm": "blas",
        "syrk": "blas",
        "gemm": "blas",
    }
    potrf, getrf, trsm, syrk, gemm = (
        get_cython_function_address(f"scipy.linalg.cython_{library}", letter + name)
        for name, library in libraries.items()
    )
    arguments = (
        np.array(list(b"LRNT"), np.uint8),
        np.zeros(4, np.int32),
        np.array([0, 1, -1], dtype),
    )
    return Lapack(potrf, getrf, trsm, syrk, gemm, *arguments)


@inlined
def _sizes(lapack: Lapack, pivots: int, boundary: int) -> tuple[int, int, int, int]:
    """The addresses of a panel's columns, its rows below the square, its height, and a status."""
    integers = lapack.integers
    integers[0], integers[1], integers[2] = pivots, boundary, pivots + boundary
    return address(integers, 0), address(integers, 1), address(integers, 2), address(integers, 3)


@inlined
def factorise_square(
    lapack: Lapack, panel: int, pivots: int, boundary: int, definite: bool, swaps: int
) -> bool:
    """Cholesky's or the LU factorisation of a panel's leading square; whether it exists."""
    columns, _, height, status = _sizes(lapack, pivots, boundary)
    if definite:
        call(lapack.potrf, (address(lapack.letters, _LEFT), columns, panel, height, status))
    else:
        call(lapack.getrf, (columns, columns, panel, height, swaps, status))
    return lapack.integers[3] == 0


@inlined
def divide(lapack: Lapack, rows: int, triangle: int, pivots: int, boundary: int) -> None:
    """Multiply a panel's `rows` below its square by the inverse transpose of a lower triangle."""
    columns, below, height, _ = _sizes(lapack, pivots, boundary)
    right, lower = address(lapack.letters, _RIGHT), address(lapack.letters, _LEFT)
    transpose, no = address(lapack.letters, _TRANSPOSE), address(lapack.letters, _NO)
    one = address(lapack.scalars, 1)
    call(
        lapack.trsm,
        (right, lower, transpose, no, below, columns, one, triangle, height, rows, height),
    )


@inlined
def set_update(
    lapack: Lapack, update: int, left: int, right: int, pivots: int, boundary: int
) -> None:
    """`update = -left right'`, from the rows of two panels; its lower triangle if they are one."""
    k, m, height, _ = _sizes(lapack, pivots, boundary)
    zero, minus = address(lapack.scalars, 0), address(lapack.scalars, 2)
    no, transpose = address(lapack.letters, _NO), address(lapack.letters, _TRANSPOSE)
    if left == right:
        lower = address(lapack.letters, _LEFT)
        call(lapack.syrk, (lower, no, m, k, minus, left, height, zero, update, m))
    else:
        call(
            lapack.gemm,
            (no, transpose, m, m, k, minus, left, height, right, height, zero, update, m),
        )
