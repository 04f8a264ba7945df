"""The distributed block matrix: its layout, loading, condensation and properties."""
