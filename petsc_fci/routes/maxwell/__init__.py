"""Yee grids."""
