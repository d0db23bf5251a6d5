"""Scalar stencils."""
