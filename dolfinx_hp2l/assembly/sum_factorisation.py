"""Element matrices on quadrilaterals and hexahedra, summed over one axis at a time.

The sum over the points of an axis turns that axis into pairs of a test and a trial function of its
coordinate. Terms that then have the same derivatives along the remaining axes are added. With n
functions and about n points to an axis, a hexahedron takes n^7 operations in place of n^9 (Melenk,
Gerdes and Schwab, 2001). Each sum is a dense product over a chunk of cells.
"""

import itertools
from collections.abc import Callable
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray

from dolfinx_hp2l.assembly.reference_rules import Derivative, Reals, TensorBasis
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.kernels.quadrature import add_gathered, survey_factors

# For each axis, the orders of the derivatives of the test and the trial function.
_Term = tuple[tuple[int, int], ...]
# For each axis and each sum along it: its first term, and its table by term and point, and by pair.
_Sums = list[list[tuple[int, Reals]]]


def _pairs(functions: int, half: bool) -> tuple[NDArray[np.intp], ...]:
    every = np.ones((functions, functions))
    return np.nonzero(np.triu(every) if half else every)


def _plan_sums(basis: TensorBasis, terms: tuple[_Term, ...], half: bool) -> _Sums:
    """Terms that are to be added must be adjacent. `half` keeps one triangle of the first axis."""
    sums: _Sums = []
    for axis, line in enumerate(basis.lines):
        tests, trials = _pairs(line.shape[2], half and axis == 0)
        groups = [list(group) for _, group in itertools.groupby(terms, lambda term: term[1:])]
        tables = [
            np.vstack([line[s][:, tests] * line[t][:, trials] for (s, t), *_ in group])
            for group in groups
        ]
        sums.append([(terms.index(g[0]), table) for g, table in zip(groups, tables, strict=True)])
        terms = tuple(group[0][1:] for group in groups)
    return sums


def _sources(basis: TensorBasis, half: bool, transposed: bool) -> NDArray[np.uint32]:
    """For each entry of the matrix, or of its transpose, its place among a cell's sums."""
    n, axes = basis.lines[0].shape[2], len(basis.lines)
    indices = np.unravel_index(basis.places, (n,) * axes)
    first = np.zeros((n, n), dtype=np.uint32)
    pairs = _pairs(n, half)
    first[pairs] = np.arange(len(pairs[0]))
    sources = first[indices[0][:, None], indices[0]]
    for index in indices[1:]:
        sources = (sources * n + index[:, None].astype(np.uint32)) * n + index.astype(np.uint32)
    if half:
        sources = np.where(basis.places[:, None] <= basis.places, sources, sources.T)
    return np.ascontiguousarray(sources.T if transposed else sources)


class SumFactorisation:
    """The products of pointwise factors with a basis of tensor products."""

    def __init__(self, basis: TensorBasis, derivatives: list[Derivative]) -> None:
        self._derivatives = derivatives
        self._points = [line.shape[1] for line in basis.lines]
        self._sums: Callable[[tuple[_Term, ...], bool], _Sums] = cache(partial(_plan_sums, basis))
        self._sources = cache(partial(_sources, basis))

    def _summed(self, factors: Values, used: NDArray[np.bool_], half: bool) -> Values:
        """By cell, the sums for factors by point, cell and two derivatives."""
        terms = {
            tuple(zip(self._derivatives[s], self._derivatives[t], strict=True)): (s, t)
            for s, t in np.argwhere(used).tolist()
        }
        order = tuple(sorted(terms, key=lambda term: term[::-1]))
        data = np.stack([factors[:, :, *terms[term]] for term in order])
        for points, sums in zip(self._points, self._sums(order, half), strict=True):
            data = data.reshape(len(data) * points, -1)
            summed = np.empty((len(sums), data.shape[1], sums[0][1].shape[1]), dtype=data.dtype)
            for (first, table), out in zip(sums, summed, strict=True):
                np.matmul(data[first * points :][: len(table)].T, table, out=out)
            data = summed
        return data.reshape(factors.shape[1], -1)

    def add(self, factors: Values, rows: NDArray[np.intp], tensors: Values) -> None:
        """As `DenseProducts.add`."""
        used, symmetric = survey_factors(factors)
        for c, d in np.ndindex(symmetric.shape):
            if used[c, :, d].any() and not (symmetric[c, d] and c > d):
                half = bool(symmetric[c, d] and c == d)
                sums = self._summed(factors[:, :, c, :, d], used[c, :, d], half)
                add_gathered(sums, self._sources(half, False), c, d, rows, tensors)
                if symmetric[c, d] and c != d:
                    add_gathered(sums, self._sources(False, True), d, c, rows, tensors)
