"""The PETSc types: the preconditioner, the fixed-point solver and what they are made of."""
