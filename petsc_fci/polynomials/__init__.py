"""The polynomials as maps from right-hand side to correction, on compiled kernels or on PETSc calls."""
