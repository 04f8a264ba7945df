"""Refuses Dirichlet conditions that would give a wrong answer in silence."""

from collections.abc import Sequence

import numpy as np
from dolfinx.fem import DirichletBC, FunctionSpace
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem

from dolfinx_hp2l.compat.forms import applies_to
from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.parallel.ghosts import with_ghosts

_CHECKED = "hp2l_checked_conditions"


def _conditions(problem: LinearProblem | NonlinearProblem) -> list[DirichletBC]:
    if hasattr(problem, "bcs"):
        return list(problem.bcs or [])
    # DOLFINx's NonlinearProblem keeps them only among the arguments of its callbacks.
    keywords = problem.solver.getJacobian()[2][2]
    return list(keywords.get("bcs") or [])


def _differs_on_ghosts(V: FunctionSpace, bcs: Sequence[DirichletBC]) -> bool:
    """Whether this rank and the owner of a dof of its cells disagree on fixing it."""
    index_map, topology = V.dofmap.index_map, V.mesh.topology
    fixed = np.zeros((index_map.size_local + index_map.num_ghosts, V.dofmap.index_map_bs), np.int8)
    for bc in bcs:
        fixed.reshape(-1)[bc.dof_indices()[0]] = 1
    differs = (with_ghosts(V.mesh.comm, index_map, fixed[: index_map.size_local]) != fixed).any(
        axis=1
    )
    cells = V.dofmap.list[: topology.index_map(topology.dim).size_local]
    return bool(differs.any() and differs[cells].any())


def check_conditions(
    problem: LinearProblem | NonlinearProblem, spaces: Sequence[FunctionSpace]
) -> None:
    """Raise unless each condition is on one of the spaces, with its ghost dofs. Collective."""
    bcs = _conditions(problem)
    # A multi-point constraint puts the unknown on a space of its own.
    if (
        hasattr(problem, "_mpc")
        or hasattr(problem, "mpc")
        or problem.solver.getAttr(_CHECKED) == bcs
    ):
        return
    for index, bc in enumerate(bcs):
        if not any(applies_to(bc, V) for V in spaces):
            raise ValueError(
                f"The Dirichlet condition {index} is not on the space of the unknown, though it "
                "may be on an equal one. Make it on that very space, or on its W.sub(i)."
            )
    for V in spaces:
        own = [bc for bc in bcs if applies_to(bc, V)]
        comm = V.mesh.comm
        if comm.size > 1 and on_any_rank(comm, _differs_on_ghosts(V, own)):
            raise ValueError(
                "A Dirichlet condition fixes a dof on one rank and leaves it free on another. Give "
                "every rank its ghost dofs too, as locate_dofs_topological and "
                "locate_dofs_geometrical do by default."
            )
    problem.solver.setAttr(_CHECKED, bcs)
