"""What a matrix is: its scaling, bounds, symmetry, grid and layers."""
