"""Compressed sparse rows, for prolongations and their products."""

from typing import NamedTuple

import numpy as np

from dolfinx_hp2l.kernels.compiled import kernel
from dolfinx_hp2l.kernels.graph import Indices, accumulate
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.kernels.simd import advanced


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
    accumulate(Pt.starts)
    k = np.intp(0)
    for row in range(first, end):
        while k < P.starts[np.uint64(row + 1)] - P.starts[first]:
            place = np.uint32(Pt.starts[np.uint32(columns[np.uint64(k)])] + ranks[np.uint64(k)])
            Pt.columns[place], Pt.values[place] = row, values[np.uint64(k)]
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
