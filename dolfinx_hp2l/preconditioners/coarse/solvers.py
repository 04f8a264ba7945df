"""The solvers that need no more than a level's matrix."""

from dolfinx_hp2l.preconditioners.coarse.aggregation import Aggregation
from dolfinx_hp2l.preconditioners.coarse.jacobi import Jacobi
from dolfinx_hp2l.preconditioners.coarse.petsc_solver import PetscSolver
from dolfinx_hp2l.preconditioners.parts import CoarseSolver, Given
from dolfinx_hp2l.preconditioners.recipe import Coarse, SolverKind


def solver_for(given: Given, coarse: Coarse, definite: bool) -> CoarseSolver:
    """One that has yet to be given its level."""
    if coarse.solver == SolverKind.JACOBI:
        return Jacobi()
    if coarse.solver == SolverKind.AGGREGATION:
        return Aggregation(given.comm, coarse.cycles(given.space.num_components))
    return PetscSolver(given, coarse.solver, definite)
