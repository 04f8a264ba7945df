"""The automatic Krylov solver, and the composite-step methods."""
