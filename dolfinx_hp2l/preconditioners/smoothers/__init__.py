"""Gauss-Seidel sweeps over blocks and patches."""
