"""The Fourier matrix and the Born series."""
