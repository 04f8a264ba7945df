"""Block matrices, dense factors, condensation and sweeps, on NumPy and Numba alone."""
