"""How pivots are judged. Eliminations take them in order, which keeps symmetry, and watch them."""

from dolfinx_hp2l.kernels.compiled import inlined

# A pivot this small against its row of the matrix counts as zero.
ZERO_PIVOT = 1e-11


@inlined
def is_positive(pivot: complex) -> bool:
    """Whether a pivot is that of a Hermitian positive definite matrix."""
    return pivot.real > 1e6 * abs(pivot.imag)
