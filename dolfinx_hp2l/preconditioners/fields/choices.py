"""What the user has asked of the solver for several fields."""

from collections.abc import Mapping
from typing import NamedTuple

from dolfinx_hp2l.meshes.hierarchy import MeshHierarchy


class Choices(NamedTuple):
    """The options and arguments.

    Attributes:
        prefix: The prefix under which the inner solvers read `options`.
        options: Those of PETSc's fieldsplit, and `pc_hp2l_*` for every cycle.
        method: The method of the cycles, if one was given to `attach`.
        hierarchy: The meshes for their multilevel methods.
        symmetric: Whether the Krylov method needs a positive definite preconditioner.
    """

    prefix: str
    options: Mapping[str, str]
    method: str | None
    hierarchy: MeshHierarchy | None
    symmetric: bool = False
