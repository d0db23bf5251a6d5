"""What PETSc sees: the Python types, their options, and the KSP around them."""
