"""The hierarchical-basis methods."""
