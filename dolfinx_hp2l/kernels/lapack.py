"""SciPy's BLAS and LAPACK, for kernels. Matrices are stored by columns."""

import functools
from typing import NamedTuple

import numpy as np
from numba.extending import get_cython_function_address
from numpy.typing import DTypeLike, NDArray

from dolfinx_hp2l.kernels.compiled import inlined
from dolfinx_hp2l.kernels.foreign import address, call
from dolfinx_hp2l.kernels.matrix import Values

_LEFT, _RIGHT, _NO, _TRANSPOSE, _CONVERT = range(5)
# The columns of workspace that `factorise_symmetric_square` takes.
WORK_COLUMNS = 64
# A triangle is computed in so many strips, of no fewer than so many columns.
_STRIPS, _NARROWEST_STRIP = 12, 32


class Lapack(NamedTuple):
    """The routines for one scalar type, and room for their arguments, which go by address."""

    potrf: int
    getrf: int
    sytrf: int
    syconv: int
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
    libraries = {"lapack": "potrf getrf sytrf syconv", "blas": "trsm syrk gemm"}
    routines = {
        name: get_cython_function_address(f"scipy.linalg.cython_{library}", letter + name)
        for library, names in libraries.items()
        for name in names.split()
    }
    return Lapack(
        **routines,
        letters=np.array(list(b"LRNTC"), np.uint8),
        integers=np.zeros(5, np.int32),
        scalars=np.array([0, 1, -1], dtype),
    )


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
def factorise_symmetric_square(
    lapack: Lapack, panel: int, pivots: int, boundary: int, swaps: int, work: int
) -> bool:
    """Bunch and Kaufman's P L D L' P' for a panel's leading square; whether D is regular.

    The square gets L and the diagonal of D, and `work` what lies below that diagonal.
    """
    columns, _, height, status = _sizes(lapack, pivots, boundary)
    lower, convert = address(lapack.letters, _LEFT), address(lapack.letters, _CONVERT)
    lapack.integers[4], room = WORK_COLUMNS * pivots, address(lapack.integers, 4)
    call(lapack.sytrf, (lower, columns, panel, height, swaps, work, room, status))
    if lapack.integers[3] != 0:
        return False
    call(lapack.syconv, (lower, convert, columns, panel, height, swaps, work, status))
    return True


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
    lapack: Lapack, update: Values, left: Values, right: Values, sizes: tuple[int, int], half: bool
) -> None:
    """`update = -left right'`, from the rows below the squares of two panels.

    `sizes` are their pivots and those rows. If `half`, only the lower triangle is wanted.
    """
    pivots, boundary = sizes
    k, m, height, rows = _sizes(lapack, pivots, boundary)
    zero, minus = address(lapack.scalars, 0), address(lapack.scalars, 2)
    no, transpose = address(lapack.letters, _NO), address(lapack.letters, _TRANSPOSE)
    if address(left, 0) == address(right, 0):
        lower, A, C = address(lapack.letters, _LEFT), address(left, pivots), address(update, 0)
        call(lapack.syrk, (lower, no, m, k, minus, A, height, zero, C, m))
        return
    width = max(boundary // _STRIPS & -8, _NARROWEST_STRIP) if half else boundary
    n = address(lapack.integers, 4)
    for j in range(0, boundary, width):
        lapack.integers[3], lapack.integers[4] = boundary - j, min(width, boundary - j)
        A, B = address(left, pivots + j), address(right, pivots + j)
        C = address(update, j * (boundary + 1))
        call(lapack.gemm, (no, transpose, rows, n, k, minus, A, height, B, height, zero, C, m))
