"""Which cells to refine."""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_hp2l.adaptivity.estimation import Estimate
from dolfinx_hp2l.adaptivity.expansions import dofs_per_degree
from dolfinx_hp2l.parallel.quantiles import cuts

# Cells this close to the threshold go with it, so that round-off does not break a symmetry.
_TIE = 1e-3
# Errors from quadrature and from interpolated data arise on a cell, but not in its expansion.
_LEAST_SHARE = 0.01


def own_squares(estimate: Estimate) -> NDArray[np.float64]:
    """The part of each cell's squared error that refining that cell can remove."""
    details = estimate.details
    if details is None:
        return estimate.cells**2
    share = details.hidden_share + (1 - details.hidden_share) * details.expansion.own
    return estimate.cells**2 * np.maximum(share, _LEAST_SHARE)


def gains(estimate: Estimate) -> NDArray[np.float64]:
    """What one refinement of each cell removes of its squared error, for each added dof."""
    # What a singularity hides from two more degrees, one more layer of cells does not remove.
    squares = own_squares(estimate) / (estimate.details.saturation if estimate.details else 1)
    return squares / dofs_per_degree(estimate.space.mesh, estimate.space.degrees + 1)


def mark(estimate: Estimate, fraction: float = 0.7, method: str = "gain") -> NDArray[np.bool_]:
    """Mark the cells to refine, on all ranks together. Collective.

    Args:
        estimate: The errors.
        fraction: Above 0 and at most 1; see `method`.
        method: "doerfler" marks the fewest cells that hold `fraction` of the squared estimate.
            "gain" is Doerfler's rule for the error that arises on each cell, without what other
            cells pollute it with, and takes first the cells with most error per added dof.
            "maximum" marks the cells whose error is at least `fraction` of the greatest.

    Returns:
        Whether each owned cell is marked. A cell without error never is.
    """
    if method not in ("gain", "doerfler", "maximum"):
        raise ValueError(f'method must be "gain", "doerfler" or "maximum", not {method!r}.')
    if not 0 < fraction <= 1:
        raise ValueError(f"fraction must be above 0 and at most 1, not {fraction}.")
    mesh = estimate.space.mesh
    squares = priorities = estimate.cells**2
    if method == "gain":
        squares, priorities = own_squares(estimate), gains(estimate)
    if method == "maximum":
        threshold = fraction**2 * mesh.comm.allreduce(squares.max(initial=0), MPI.MAX)
    else:
        groups = np.zeros(len(squares), dtype=np.intp)
        threshold = -cuts(mesh.comm, -priorities, squares, groups, np.array([fraction]))[0]
    return (priorities >= threshold * (1 - _TIE)) & (squares > 0)
