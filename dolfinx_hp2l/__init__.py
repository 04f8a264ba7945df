"""Two-level preconditioner, variable degree and hp-adaptivity for DOLFINx."""

from dolfinx_hp2l import compat as _compat  # noqa: F401  (checks DOLFINx and loads MPI first)
from dolfinx_hp2l.adaptivity.choice import choose
from dolfinx_hp2l.adaptivity.estimation import Estimate, estimate
from dolfinx_hp2l.adaptivity.history import Step
from dolfinx_hp2l.adaptivity.loop import adapt, adaptive_steps
from dolfinx_hp2l.adaptivity.marking import mark
from dolfinx_hp2l.adaptivity.plots import plot_convergence, plot_degrees
from dolfinx_hp2l.adaptivity.refinement import Plan, Refinement, refine
from dolfinx_hp2l.errors import ConvergenceError
from dolfinx_hp2l.krylov.composite_step import CompositeStepBiCG, CompositeStepCG
from dolfinx_hp2l.meshes.geometry import Geometry
from dolfinx_hp2l.meshes.hierarchy import MeshHierarchy
from dolfinx_hp2l.preconditioners.pc import TwoLevelPC
from dolfinx_hp2l.problems.attach import attach
from dolfinx_hp2l.problems.hp_eigenproblem import HpEigenproblem
from dolfinx_hp2l.problems.hp_nonlinear_problem import HpNonlinearProblem
from dolfinx_hp2l.problems.hp_problem import HpProblem
from dolfinx_hp2l.problems.linear_problem import LinearProblem
from dolfinx_hp2l.problems.nonlinear_problem import NonlinearProblem
from dolfinx_hp2l.spaces.cauchy import cauchy_constants
from dolfinx_hp2l.spaces.hp_space import HpSpace

__version__ = "0.2.0"

__all__ = [
    "CompositeStepBiCG",
    "CompositeStepCG",
    "ConvergenceError",
    "Estimate",
    "Geometry",
    "HpEigenproblem",
    "HpNonlinearProblem",
    "HpProblem",
    "HpSpace",
    "LinearProblem",
    "MeshHierarchy",
    "NonlinearProblem",
    "Plan",
    "Refinement",
    "Step",
    "TwoLevelPC",
    "adapt",
    "adaptive_steps",
    "attach",
    "cauchy_constants",
    "choose",
    "estimate",
    "mark",
    "plot_convergence",
    "plot_degrees",
    "refine",
]
