"""Coarse spaces, their matrices and their solvers."""
