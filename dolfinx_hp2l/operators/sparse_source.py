"""Reads an assembled PETSc matrix into a block matrix, by plans that last while its nonzeros do."""

import numpy as np
from petsc4py import PETSc

from dolfinx_hp2l.compat.petsc import SparsePart, sparse_parts
from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.kernels.graph import Indices
from dolfinx_hp2l.kernels.loading import Survey, load_rows
from dolfinx_hp2l.kernels.matrix import BlockMatrix
from dolfinx_hp2l.kernels.row_plan import Pattern, RowPlan, plan_rows
from dolfinx_hp2l.operators.layout import Layout


class SparseSource:
    """The way from PETSc's arrays to the owned rows of one layout."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._planned_for: list[tuple[int, ...]] = []
        self._plans: list[tuple[Indices, RowPlan]] = []

    def _plan(self, A: BlockMatrix, part: SparsePart) -> tuple[Indices, RowPlan]:
        layout, others = self._layout, part.global_columns
        places = layout.places if others is None else layout.ghost_places(others)
        blocks = np.append(np.arange(layout.num_eliminated, dtype=np.int32), layout.owned_skeleton)
        pattern = Pattern(part.starts, part.columns, layout.matrix_rows, places)
        # Of a symmetric matrix two ranks have each entry between them, and only one may add it.
        once = others is not None and A.symmetric
        levels = layout.levels.take(layout.block_of) if once else None
        return places, plan_rows(A, blocks, pattern, others is not None, levels)

    def load(self, matrix: PETSc.Mat, A: BlockMatrix, survey: Survey) -> int:
        """Overwrite the owned panels of `A.upper`, and count the nonzeros that have no place.

        All else in `A` must be zero. Collective.
        """
        layout, strays = self._layout, 0
        with sparse_parts(matrix) as parts:
            patterns = [(*part.pattern, A.symmetric and len(parts) > 1) for part in parts]
            if on_any_rank(layout.comm, patterns != self._planned_for):
                self._plans.clear()
                self._plans.extend(self._plan(A, part) for part in parts)
                self._planned_for = patterns
            for part, (places, plan) in zip(parts, self._plans, strict=True):
                pattern = Pattern(part.starts, part.columns, layout.matrix_rows, places)
                adding = part.global_columns is not None
                strays += load_rows(A, layout.block_of, pattern, plan, part.values, survey, adding)
        return strays

    @property
    def placed(self) -> int:
        """The number of entries that have gone into panels."""
        return sum(plan.placed for _, plan in self._plans)

    @property
    def nbytes(self) -> int:
        """The memory held."""
        return sum(plan.runs.nbytes + plan.sources.nbytes for _, plan in self._plans)
