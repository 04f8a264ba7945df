"""The PETSc preconditioners, their policy and their parts."""
