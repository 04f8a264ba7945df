"""The multi-point constraints of dolfinx_mpc, which need not be installed."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from scipy.sparse import csr_array

if TYPE_CHECKING:
    from dolfinx_mpc import MultiPointConstraint


def constraints_of(problem: LinearProblem | NonlinearProblem) -> list["MultiPointConstraint"]:
    """One for each block of a problem of dolfinx_mpc; none for other problems."""
    if not any(kind.__module__.startswith("dolfinx_mpc") for kind in type(problem).__mro__):
        return []
    found = problem.mpc if hasattr(problem, "mpc") else problem._mpc
    return list(found) if isinstance(found, Sequence) else [found]


def tie_rows(constraint: "MultiPointConstraint") -> csr_array:
    """The owned rows of the matrix that gives all dofs from the free ones; columns are global."""
    dofmap = constraint.function_space.dofmap
    index_map, size = dofmap.index_map, dofmap.index_map_bs
    owned = index_map.size_local * size
    starts = constraint.masters.offsets[: owned + 1]
    nodes, components = np.divmod(constraint.masters.array[: starts[-1]], size)
    masters = index_map.local_to_global(nodes.astype(np.int32)) * size + components
    shape = (owned, index_map.size_global * size)
    slaves = csr_array((constraint.coefficients()[0][: starts[-1]], masters, starts), shape)
    free = np.flatnonzero(np.asarray(constraint.is_slave)[:owned] == 0)
    places = (free, free + index_map.local_range[0] * size)
    return slaves + csr_array((np.ones(len(free)), places), shape)
