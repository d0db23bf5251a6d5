"""The scaling and the symmetry of a matrix, and the bounds rho1 and rho2 on its spectrum."""
