"""Compressed sparse rows, for prolongations and their products."""

from typing import NamedTuple

import numpy as np

from dolfinx_hp2l.kernels.compiled import inlined, kernel
from dolfinx_hp2l.kernels.graph import Indices
from dolfinx_hp2l.kernels.matrix import LEAD, Values
from dolfinx_hp2l.kernels.simd import advanced, prefetch


class Sparse(NamedTuple):
    """Compressed sparse rows."""

    starts: Indices
    columns: Indices
    values: Values

    @property
    def nbytes(self) -> int:
        """The memory held."""
        return sum(array.nbytes for array in self)


def transpose_rows(P: Sparse, rows: slice, num_columns: int) -> Sparse:
    """The transpose of some rows of `P`. They keep their numbers."""
    count = P.starts[rows.stop] - P.starts[rows.start]
    values = np.empty(count, P.values.dtype)
    Pt = Sparse(np.zeros(num_columns + 1, np.int32), np.empty(count, np.int32), values)
    _transpose_rows(P, int(rows.start), int(rows.stop), np.empty(count, np.int32), Pt)
    return Pt


@kernel
def _transpose_rows(P: Sparse, first: int, end: int, ranks: Indices, Pt: Sparse) -> None:
    columns, values = P.columns[P.starts[first] :], P.values[P.starts[first] :]
    for at in range(len(ranks)):
        ranks[at] = rank = Pt.starts[np.uint32(columns[at] + 1)]
        Pt.starts[np.uint32(columns[at] + 1)] = rank + 1
    for i in range(1, len(Pt.starts)):
        Pt.starts[i] += Pt.starts[i - 1]
    k = np.intp(0)
    for row in range(first, end):
        while k < P.starts[np.uint64(row + 1)] - P.starts[first]:
            place = np.uint32(Pt.starts[np.uint32(columns[np.uint64(k)])] + ranks[np.uint64(k)])
            Pt.columns[place], Pt.values[place] = row, values[np.uint64(k)]
            k = advanced(k, 1)


@inlined
def _term(M: Sparse, k: int, x: Values) -> complex:
    return M.values[np.uint64(k)] * x[np.uint32(M.columns[np.uint64(k)])]


@kernel
def add_product(M: Sparse, factor: float, x: Values, y: Values) -> None:
    """`y += factor M x`."""
    for row in range(len(M.starts) - 1):
        total, k, end = y.dtype.type(0), np.intp(M.starts[row]), M.starts[row + 1]
        # Four terms at a time, so that they do not wait for the total.
        while k + 4 <= end:
            prefetch(M.values, k + LEAD)
            prefetch(M.columns, k + LEAD)
            total += _term(M, k, x) + _term(M, k + 1, x) + _term(M, k + 2, x) + _term(M, k + 3, x)
            k = advanced(k, 4)
        while k < end:
            total += _term(M, k, x)
            k = advanced(k, 1)
        y[row] += factor * total


@inlined
def _add_term(M: Sparse, k: int, value: complex, y: Values) -> None:
    y[np.uint32(M.columns[np.uint64(k)])] += M.values[np.uint64(k)] * value


@kernel
def add_transposed_product(M: Sparse, factor: float, x: Values, y: Values) -> None:
    """`y += factor M' x`."""
    for row in range(len(M.starts) - 1):
        value, k, end = factor * x[row], np.intp(M.starts[row]), M.starts[row + 1]
        while k + 4 <= end:
            prefetch(M.values, k + LEAD)
            prefetch(M.columns, k + LEAD)
            for j in range(4):
                _add_term(M, k + j, value, y)
            k = advanced(k, 4)
        while k < end:
            _add_term(M, k, value, y)
            k = advanced(k, 1)


def gather(source: Values, places: Indices, target: Values) -> None:
    """`target[:] = source[places]`. NumPy would first widen the indices, at twice the cost."""
    _permute(_readable(source), places, target, False)


def scatter(source: Values, places: Indices, target: Values) -> None:
    """`target[places] = source`."""
    _permute(_readable(source), places, target, True)


def _readable(values: Values) -> Values:
    """PETSc's arrays may be read-only; with all made so, one kernel serves."""
    view = values.view()
    view.flags.writeable = False
    return view


@kernel
def _permute(source: Values, places: Indices, target: Values, scattering: bool) -> None:
    for i in range(len(places) if scattering else 0):
        target[np.uint32(places[i])] = source[i]
    for i in range(0 if scattering else len(places)):
        target[i] = source[np.uint32(places[i])]
