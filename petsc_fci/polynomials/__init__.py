"""Polynomials that approximate an inverse, each on the fastest engine allowed."""
