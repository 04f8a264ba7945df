"""The benchmark problems: -div(k grad u) = 1 with u = 0 on the boundary."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Case:
    """A mesh of about `cells_a_side` simplices along each axis, and a Lagrange degree.

    A structured case has k = 1 on the unit square or cube. An unstructured one has a Gmsh mesh
    of the same box with a round hole, and the k of `conductivity`.
    """

    dim: int
    degree: int
    cells_a_side: int
    unstructured: bool = False

    @property
    def title(self):
        return f"{self.dim}D p={self.degree}" + (" Gmsh" if self.unstructured else "")

    def shrunk(self, factor):
        return replace(self, cells_a_side=max(2, round(self.cells_a_side / factor)))


CASES = {
    "2d-p8": Case(2, 8, 80),
    "2d-p4": Case(2, 4, 160),
    "3d-p4": Case(3, 4, 14),
    "3d-p6": Case(3, 6, 8),
    "2d-gmsh": Case(2, 8, 78, unstructured=True),
    "3d-gmsh": Case(3, 4, 14, unstructured=True),
}

# Pairs that differ about tenfold in unknowns.
SIZE_PAIRS = {
    "2d-p8": (Case(2, 8, 50), Case(2, 8, 158)),
    "3d-p4": (Case(3, 4, 11), Case(3, 4, 25)),
}

# Small enough for more ranks than cores.
RANK_CASES = {"2d-p8": Case(2, 8, 32), "3d-p4": Case(3, 4, 8)}

RTOL = 1e-8


def conductivity(library, x, y):
    """A smooth k that varies 55-fold, in the functions of `library` (UFL or NGSolve)."""
    return library.exp(2 * library.sin(9 * x) * library.cos(7 * y))
