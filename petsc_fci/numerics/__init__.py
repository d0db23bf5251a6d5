"""Contours and polynomial coefficients, on plain arrays."""
