"""The contour route: its plan, its shifted solves, its inner solve and Algorithm 1."""
