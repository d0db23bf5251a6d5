"""Views of a PETSc Mat, bounds on its spectrum, and communication."""
