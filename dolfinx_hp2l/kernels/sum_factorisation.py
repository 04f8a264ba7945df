"""Element matrices of tensor-product bases, summed over the points of one axis at a time.

Each sum turns an axis of points into one of *pairs* of a test and a trial function of that
coordinate. The pairs of the first axis lie along the SIMD vectors, a panel at a time, so all
sums are small dense products that stay in the cache.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dolfinx_hp2l.kernels.compiled import inlined, kernel
from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.kernels.quadrature import PANEL, panel_product
from dolfinx_hp2l.kernels.simd import advanced

Offsets = NDArray[np.intp]
Places = NDArray[np.uint32]


class SumPlan(NamedTuple):
    """The sums for the block between two components.

    Attributes:
        terms: For each term, where its factor is among those of one point.
        first: The pairs of the first axis: by panel and term, then by point and place in the panel.
        pairs: The test and the trial function of each of them.
        tables: The pairs of the other axes.
        products: The later sums, in order. Each has its table's offset, rows and columns; the
            offset and stride in `work` of what is summed; and those of the result.
        sources: For two functions of the other axes, where their sum ends up in `work`; and the
            transpose of that.
        dofs: The first dof of each function of the first axis (rows) and of the others (columns).
        work: Room for all sums of one panel.
    """

    terms: Offsets
    first: Values
    pairs: Offsets
    tables: Values
    products: Offsets
    sources: Places
    dofs: Places
    work: Values


@inlined
def _add_block(
    sums: Values, sources: Places, rows: Places, c: int, columns: Places, d: int, tensor: Values
) -> None:
    for i in range(len(rows)):
        row, at = tensor[np.uint64(rows[i] + c)][d:], sources[i]
        j = np.intp(0)
        while j < len(columns):
            row[columns[np.uint64(j)]] += sums[at[np.uint64(j)]]
            j = advanced(j, 1)


@kernel
def add_factorised(
    plan: SumPlan,
    factors: Values,
    shape: tuple[int, int],
    block: tuple[int, int, bool],
    rows: Offsets,
    tensors: Values,
) -> None:
    """Add one block of the element matrix of `factors[k]` to `tensors[rows[k]]`.

    Args:
        plan: The sums.
        factors: A row for each cell, of the given `shape`: points, and factors at each.
        shape: See `factors`.
        block: Its components, and whether its transpose is added too.
        rows: Where the matrices go.
        tensors: The matrices.
    """
    work, dofs, (c, d, mirrored) = plan.work, plan.dofs, block
    points, size = plan.first.shape[2] // PANEL, shape[1]
    others = shape[0] // points
    for cell in range(len(rows)):
        own, tensor = factors[cell], tensors[rows[cell]]
        for panel in range(len(plan.first)):
            for term in range(len(plan.terms)):
                left = (plan.terms[term], size, others * size, others, points)
                result = (term * others * PANEL, PANEL)
                panel_product(own, left, plan.first[panel, term], (0, PANEL), work, result)
            for product in range(len(plan.products)):
                at = plan.products[product]
                left = (at[0], 1, at[2], at[2], at[1])
                panel_product(plan.tables, left, work, (at[3], at[4]), work, (at[5], at[6]))
            for lane in range(min(PANEL, len(plan.pairs) - panel * PANEL)):
                i, j = plan.pairs[panel * PANEL + lane, 0], plan.pairs[panel * PANEL + lane, 1]
                _add_block(work[lane:], plan.sources[0], dofs[i], c, dofs[j], d, tensor)
                if mirrored and (c != d or i != j):
                    _add_block(work[lane:], plan.sources[1], dofs[j], d, dofs[i], c, tensor)
