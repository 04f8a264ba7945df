"""Gauss-Seidel on single blocks as two triangular solves, which also give the next product.

For the reduced matrix S = L + D + U, with W = P' U and the coarse matrix C, a forward sweep, a
coarse correction and a backward sweep make z = (D + U)^-1 (D + W' C^-1 W) (D + L)^-1 r. The last
solve has (D + U) z as its load, and adds L z to that while each panel is at hand. So z and S z
together read the matrix twice, where sweeps over patches and a product read it five times or more.
"""

from itertools import pairwise

from dolfinx_hp2l.blocks import substitution
from dolfinx_hp2l.blocks.matrix import Values
from dolfinx_hp2l.errors import on_any_rank
from dolfinx_hp2l.preconditioners.block_operator import BlockOperator


class BlockSweeps:
    """The sweeps on a symmetric operator whose cells are eliminated. All methods are collective.

    Ranks take turns on their shared blocks by colour. So the ghosts of a later colour are part of
    U, and those of an earlier one, whose owners count that coupling, stay zero in `x`.

    Attributes:
        later: Ties the ghosts of a later colour to their owners.
    """

    def __init__(self, operator: BlockOperator) -> None:
        self._operator, layout = operator, operator.layout
        ends = [int(end) for end in layout.phase_ends]
        self._inverses = substitution.allocate_diagonal(operator.A, ends[0], ends[-1])
        colour, ghosts = layout.colours[layout.comm.rank], layout.kept[len(layout.owned_kept) :]
        ghosts = ghosts[layout.colours[layout.owners[ghosts]] > colour]
        self.later = layout.row_halo(ghosts)
        self._phases = list(pairwise(ends))
        # After each phase but the last, for the ranks whose turn it is.
        self._halos = [self.later][: len(ends) - 2]
        if len(self._phases) > 2:
            turns = range(len(self._phases) - 1)
            self._halos = [
                layout.row_halo(ghosts if turn == colour else ghosts[:0]) for turn in turns
            ]

    @property
    def nbytes(self) -> int:
        """The memory that the inverses take on this rank."""
        return self._inverses.values.nbytes + self._inverses.starts.nbytes

    @property
    def num_patches(self) -> int:
        """The number of blocks on this rank."""
        return len(self._inverses.starts) - 1

    def update(self) -> bool:
        """Invert the diagonal blocks. Return whether all are positive definite, as they must be."""
        operator = self._operator
        done = substitution.invert_diagonal(operator.A, self._inverses, operator.facts.magnitudes)
        return not on_any_rank(operator.layout.comm, not done)

    def forward(self, b: Values, x: Values) -> None:
        """Solve (D + L) x = b. The owned rows of `b` become D x, and its ghosts zero."""
        A, ghosts = self._operator.A, slice(self._operator.layout.owned_rows.stop, None)
        b[ghosts] = 0
        for phase, span in enumerate(self._phases):
            substitution.forward(A, self._inverses, *span, b, x)
            if phase < len(self._halos):
                self._halos[phase].add_to_owners(b)
        self.later.update_ghosts(x)
        b[ghosts] = 0

    def backward(self, b: Values, x: Values, multiply: bool) -> None:
        """Solve (D + U) x = b, to which its ghosts are added. If `multiply`, `b` becomes S x."""
        self.later.add_to_owners(b)
        b[self._operator.layout.owned_rows.stop :] = 0
        for phase, span in reversed(list(enumerate(self._phases))):
            if phase < len(self._halos):
                self._halos[phase].update_ghosts(x)
            substitution.backward(self._operator.A, self._inverses, *span, b, x, multiply)
        if multiply:
            self.later.add_to_owners(b)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for halo in (self.later, *self._halos):
            halo.destroy()
