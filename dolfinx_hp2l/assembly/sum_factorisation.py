"""Element matrices on quadrilaterals and hexahedra, summed over one axis at a time.

The sum over the points of an axis turns that axis into pairs of a test and a trial function of its
coordinate. Terms that then have the same derivatives along the remaining axes are added. With n
functions and about n points to an axis, a hexahedron takes n^7 operations in place of n^9.
"""

import itertools

import numpy as np
from numpy.typing import NDArray

from dolfinx_hp2l.assembly.reference_rules import Derivative, Reals, TensorBasis
from dolfinx_hp2l.compat.forms import SCALAR
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.kernels.quadrature import PANEL, survey_factors
from dolfinx_hp2l.kernels.simd import aligned_rows
from dolfinx_hp2l.kernels.sum_factorisation import SumPlan, add_factorised

# For each axis, the orders of the derivatives of the test and the trial function.
_Term = tuple[tuple[int, int], ...]


def _pair_table(line: Reals, orders: tuple[int, int]) -> Reals:
    """The product of each test and each trial function of an axis, by point."""
    return line[orders[0]][:, :, None] * line[orders[1]][:, None, :]


def _later_sums(lines: list[Reals], terms: list[_Term]) -> tuple[Reals, list[tuple[int, ...]], int]:
    """The tables and products along these axes, and the panel at which their result starts.

    Before each sum the panels lie by the pairs made so far, then by term, then by point.
    """
    tables: list[Reals] = []
    products, start, made = [], 0, 1
    for axis, line in enumerate(lines):
        _, points, n = line.shape
        rest = int(np.prod([later.shape[1] for later in lines[axis + 1 :]]))
        groups = [list(group) for _, group in itertools.groupby(terms, lambda term: term[1:])]
        end, offsets = start + made * len(terms) * points * rest, []
        for group in groups:
            offsets.append(sum(map(len, tables)))
            tables.append(np.ravel([_pair_table(line, term[0]) for term in group]))
        for pair, (index, group), point in itertools.product(
            range(made), enumerate(groups), range(rest)
        ):
            source = start + (pair * len(terms) + terms.index(group[0])) * points * rest + point
            target = end + (pair * n * n * len(groups) + index) * rest + point
            in_work = (PANEL * each for each in (source, rest, target, len(groups) * rest))
            products.append((offsets[index], len(group) * points, n * n, *in_work))
        terms, start, made = [group[0][1:] for group in groups], end, made * n * n
    return np.concatenate(tables), products, start


def _plan(basis: TensorBasis, places: dict[_Term, int], components: int, half: bool) -> SumPlan:
    """`places` are those of the terms' factors. `half` keeps one triangle of the first axis."""
    terms = sorted(places, key=lambda term: term[::-1])
    line, *others = basis.lines
    points, n = line.shape[1:]
    pairs = np.argwhere(np.triu(np.ones((n, n)), 0 if half else -n))
    first = np.array([_pair_table(line, term[0])[:, *pairs.T] for term in terms], dtype=SCALAR)
    first = np.pad(first, [(0, 0), (0, 0), (0, -len(pairs) % PANEL)])
    first = first.reshape(len(terms), points, -1, PANEL).transpose(2, 0, 1, 3)
    tables, products, start = _later_sums(others, [term[1:] for term in terms])
    # The result lies by test and trial function of one axis, then by those of the next.
    axes, count = range(2 * len(others)), n ** len(others)
    result = np.arange(count**2).reshape([n] * len(axes)).transpose(*axes[::2], *axes[1::2])
    sources = PANEL * (start + result.reshape(count, count))
    return SumPlan(
        np.array([places[term] for term in terms], dtype=np.intp),
        np.ascontiguousarray(first).reshape(-1, len(terms), points * PANEL),
        np.ascontiguousarray(pairs),
        tables.astype(SCALAR),
        np.array(products, dtype=np.intp),
        np.array([sources, sources.T], dtype=np.uint32),
        (components * np.argsort(basis.places)).astype(np.uint32).reshape(n, count),
        aligned_rows(1, PANEL * (start + count**2), SCALAR)[0],
    )


class SumFactorisation:
    """The products of pointwise factors with a basis of tensor products."""

    def __init__(self, basis: TensorBasis, derivatives: list[Derivative]) -> None:
        self._basis, self._derivatives = basis, derivatives
        self._plans: dict[tuple[bytes, bool], SumPlan] = {}

    def _plan_for(self, used: NDArray[np.bool_], components: int, half: bool) -> SumPlan:
        """`used` tells which pairs of derivatives have a factor."""
        key, derivatives = (used.tobytes(), half), self._derivatives
        if key not in self._plans:
            places = {
                tuple(zip(derivatives[s], derivatives[t], strict=True)): s * components * len(used)
                + t
                for s, t in np.argwhere(used).tolist()
            }
            self._plans[key] = _plan(self._basis, places, components, half)
        return self._plans[key]

    def add(self, factors: Values, rows: NDArray[np.intp], tensors: Values) -> None:
        """As `DenseProducts.add`."""
        used, symmetric = survey_factors(factors)
        cells, points, components, count = factors.shape[:4]
        for c, d in np.ndindex(symmetric.shape):
            mirrored = bool(symmetric[c, d])
            if used[c, :, d].any() and not (mirrored and c > d):
                plan = self._plan_for(used[c, :, d], components, mirrored and c == d)
                plan = plan._replace(terms=plan.terms + (c * count * components + d) * count)
                shape = (points, (components * count) ** 2)
                flat = factors.reshape(cells, -1)
                add_factorised(plan, flat, shape, (c, d, mirrored), rows, tensors)
