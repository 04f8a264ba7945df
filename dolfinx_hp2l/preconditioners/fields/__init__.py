"""Systems of several fields: PETSc's fieldsplit around the cycle, or one factorisation."""
