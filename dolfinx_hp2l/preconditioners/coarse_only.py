"""The method for spaces that are their own coarse space: the coarse solver on the matrix itself."""

from petsc4py import PETSc

from dolfinx_hp2l.kernels.matrix import Values
from dolfinx_hp2l.operators.facts import examine
from dolfinx_hp2l.preconditioners.coarse.solver import CoarseSolver, multigrid_pays
from dolfinx_hp2l.preconditioners.coarse.space import TOP_DIMS
from dolfinx_hp2l.preconditioners.method import DIRECT, Context
from dolfinx_hp2l.preconditioners.strategy import wants_multigrid

# By the dimension of the mesh: the dofs up to which factorising quadratics beats two levels.
_SMALL_QUADRATICS = {1: 10**9, 2: 5_000, 3: 1_500}


def _top_dim(context: Context) -> int:
    """The highest dimension of an entity with dofs, or 3 if an entity has several nodes."""
    sizes = [(len(entity.nodes), entity.dim) for entity in context.space.entities]
    return max(3 if size > 1 else dim for size, dim in sizes if size > 0)


def coarse_is_fine(context: Context, matrix: PETSc.Mat) -> bool:
    """Whether the coarse solver can take the whole matrix as it is."""
    space, top_dim = context.space, _top_dim(context)
    if context.null_space is not None or matrix.getType() == "python":
        return False
    if context.effort == DIRECT:
        return top_dim < 3
    chosen = context.settings.under("coarse_")
    if chosen.get("solver", "auto") != "auto":
        return False
    iterative = "pc_type" in chosen or multigrid_pays(context, space.num_dofs)
    if iterative and space.components > 1 and not matrix.getNearNullSpace():
        return False
    if chosen.get("space", "auto") != "auto":
        return top_dim <= TOP_DIMS[chosen["space"]]
    small = space.num_dofs <= _SMALL_QUADRATICS[space.tdim]
    return top_dim == 0 or (top_dim < 3 and (small or (context.name == "bank" and space.tdim < 3)))


class CoarseOnly:
    """A `Method` with one level."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._solver = CoarseSolver(context)
        self._definite = False

    def update(self, matrix: PETSc.Mat) -> None:
        """Set up the solver."""
        context, self.facts = self._context, examine(matrix)
        facts = self.facts
        while True:
            self._definite = facts.hermitian and not context.indefinite
            multigrid = (
                context.effort != DIRECT
                and _top_dim(context) == 0
                and wants_multigrid(context, facts, self._definite, context.space.num_dofs)
            )
            self._solver.update(
                matrix, facts.magnitudes, facts.symmetric, self._definite, multigrid
            )
            if not self._solver.indefinite:
                return
            context.indefinite = True

    @property
    def suits_cg(self) -> bool:
        """Whether CG may use it."""
        return self._definite and self._solver.is_fixed

    @property
    def nbytes(self) -> int:
        """The memory held on this rank."""
        return self._solver.nbytes

    def apply(self, b: Values, x: Values, transposed: bool) -> None:
        """Solve."""
        self._solver.rhs[:] = b
        x[:] = self._solver.solve(transposed)

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe it."""
        viewer.printfASCII("one level: the coarse solver takes the whole matrix\n")
        self._solver.view(viewer)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._solver.destroy()
