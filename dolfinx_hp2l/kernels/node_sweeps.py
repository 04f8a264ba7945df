"""What a cycle of algebraic multigrid does with matrices of small blocks."""

import numpy as np

from dolfinx_hp2l.kernels.compiled import inlined, kernel
from dolfinx_hp2l.kernels.node_rows import NodeRows, row_span
from dolfinx_hp2l.kernels.simd import ONE, Count, advanced, entry, prefetch
from dolfinx_hp2l.kernels.small_blocks import (
    Reals,
    add_product,
    add_scaled_columns,
    registers,
)

# How many entries ahead of their use the blocks are fetched.
_LEAD = 768


@inlined
def _prefetch_block(A: NodeRows, k: int, sign: int) -> None:
    size = len(A.height) * len(A.width)
    for line in range(0, size if size > 1 else 0, 9):
        prefetch(A.values, k * size + line + sign * _LEAD)


@inlined
def _add_row_product(A: NodeRows, node: int, x: Reals, sign: int, sums: Reals, at: int) -> None:
    terms, (k, end) = registers(A.height, A.width), row_span(A, node)
    while k < end:
        _prefetch_block(A, k, sign)
        add_scaled_columns((A.height, A.width), terms, 0, A.values, k, x, A.columns[np.uint64(k)])
        k = advanced(k, 1)
    for i in range(len(A.height)):
        total = 0.0
        for j in range(len(A.width)):
            total += terms[i * len(A.width) + j]
        sums[np.uint64(at * len(A.height) + i)] += total


@inlined
def _add_transposed_row(A: NodeRows, node: int, factors: Reals, fetching: bool, y: Reals) -> None:
    k, end = row_span(A, node)
    while k < end:
        if fetching:
            _prefetch_block(A, k, np.intp(1))
        add_product((ONE, A.height, A.width), y, A.columns[np.uint64(k)], factors, 0, A.values, k)
        k = advanced(k, 1)


@kernel
def sweep(U: NodeRows, inverses: Reals, backward: bool, t: Reals, x: Reals, y: Reals) -> None:
    """Gauss-Seidel on U' + D + U: `x = D^-1 (t - U x)` node by node, and `y -= U' x`.

    Backward, `t` is b - U' x for the old x. Forward, it is b, and the same array as `y`.
    """
    size, count, sign = len(U.height), len(U.starts) - 1, -1 if backward else 1
    for step in range(count):
        node = count - 1 - step if backward else step
        sums, negatives = registers(U.height, ONE), registers(U.height, ONE)
        _add_row_product(U, node, x, sign, sums, np.intp(0))
        for i in range(size):
            sums[i] -= entry(t, node * size + i)
        add_product((ONE, U.height, U.height), negatives, 0, sums, 0, inverses, node)
        for i in range(size):
            x[np.uint64(node * size + i)] = -negatives[i]
        _add_transposed_row(U, node, negatives, False, y)


@kernel
def restrict_difference(P: NodeRows, x: Reals, less: Reals, coarse: Reals) -> None:
    """`coarse += P' (x - less)`."""
    size = len(P.height)
    for node in range(len(P.starts) - 1):
        factors = registers(P.height, ONE)
        for i in range(size):
            factors[i] = entry(x, node * size + i) - entry(less, node * size + i)
        _add_transposed_row(P, node, factors, True, coarse)


@kernel
def prolong(P: NodeRows, coarse: Reals, x: Reals) -> None:
    """`x += P coarse`."""
    for node in range(len(P.starts) - 1):
        _add_row_product(P, node, coarse, np.intp(1), x, node)


@kernel
def invert_blocks(blocks: Reals, height: Count, magnitudes: Reals) -> float:
    """Invert them in place. Returns the least pivot, against the magnitude of its row."""
    size, least = len(height), np.inf
    for node in range(len(magnitudes) // size):
        M = blocks[node * size * size :]
        for p in range(size):
            least = min(least, M[p * size + p] / magnitudes[node * size + p])
            reciprocal, M[p * size + p] = 1 / M[p * size + p], 1.0
            for j in range(size):
                M[p * size + j] *= reciprocal
            for i in range(size):
                if i != p:
                    factor, M[i * size + p] = M[i * size + p], 0.0
                    for j in range(size):
                        M[i * size + j] -= factor * M[p * size + j]
    return least
