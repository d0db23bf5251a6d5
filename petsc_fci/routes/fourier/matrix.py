"""A matrix-free operator whose derivative part the FFT diagonalises."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ...errors import FCIError
from ...hooks import forget, watch
from ...linalg.collectives import Collectives
from ...linalg.creation import create_python_matrix
from ...linalg.matrix import SpectralShell
from ...runtime import IS_REAL, SPAN, Comm, Mat, PETSc, Vec, as_scalars, untrapped
from .fft import SlabFFT

_DIMENSIONS = (2, 3)  # Slabs need a second axis, and space has no fourth.
_LEAST_FLOOR = 1e-6  # Of the largest eigenvalue. It keeps the constant mode finite if there is no potential.
_EVEN_RTOL = 1e-12  # Opposite frequencies may have symbols that differ by rounding.


class FourierOperator(SpectralShell):
    """The Python context of ``S - V``."""

    def __init__(self, fft: SlabFFT, symbols: Sequence[np.ndarray], potential: np.ndarray) -> None:
        self.fft = fft
        self.symbols = symbols
        self.potential = potential

    inverse_laplacian = "petsc_fci.InverseLaplacian"
    create = staticmethod(watch)
    destroy = staticmethod(forget)

    def mult(self, mat: Mat, x: Vec, y: Vec) -> None:
        with untrapped():
            self.apply(x.array_r.view(complex), y.array_w.view(complex))
        y.stateIncrease()

    def symbol_range(self) -> tuple[float, float]:
        return sum(symbol.min() for symbol in self.symbols), sum(symbol.max() for symbol in self.symbols)

    def apply(self, x: np.ndarray, y: np.ndarray) -> None:
        field = x.reshape(self.potential.shape)
        out = y.reshape(self.potential.shape)
        self.fft.convolve(field, self.symbols, lambda symbol: symbol, out)
        potential = self._single_potential if y.dtype == np.complex64 else self.potential
        for chunk in self.fft.chunks(out):
            out[chunk] -= potential[chunk] * field[chunk]

    @cached_property
    def _single_potential(self) -> np.ndarray:
        return self.potential.astype(np.complex64)

    @cached_property
    def floor(self) -> float:
        """The least eigenvalue that `invert_laplacian` divides by. The first use is collective."""
        largest = max(axis.max() for axis in self.symbols)
        return float(max(self.fft.ranks.max(self.potential.real), _LEAST_FLOOR * largest))

    def invert_laplacian(self, x: np.ndarray, y: np.ndarray) -> None:
        shape = self.potential.shape
        floor = self.floor
        self.fft.convolve(
            x.reshape(shape), self.symbols, lambda symbol: 1 / np.maximum(symbol, floor), y.reshape(shape)
        )

    def multTranspose(self, mat: Mat, x: Vec, y: Vec) -> None:
        """The symbols are even, so the matrix is symmetric. The transpose of its real form is that of the adjoint."""
        if not IS_REAL:
            self.mult(mat, x, y)
            return
        image = np.empty(self.potential.size, complex)
        self.apply(x.array_r.view(complex).conj(), image)
        y.setArray(as_scalars(image.conj()))

    def getDiagonal(self, mat: Mat, diagonal: Vec) -> None:
        values = sum(symbol.mean() for symbol in self.symbols) - self.potential.ravel()
        diagonal.setArray(values.real.repeat(2) if IS_REAL else values)


def create_fourier_matrix(
    symbols: Sequence[np.ndarray], potential: np.ndarray | Callable[[slice], np.ndarray], comm: Comm = None
) -> Mat:
    """Return the matrix-free operator ``S - V`` on a periodic grid, on which FCI can run the Born series.

    Parameters
    ----------
    symbols
        For each of two or three axes, the real eigenvalues of that axis's part of ``S``, in the order of
        ``numpy.fft.fftfreq`` and even in the frequency. For the negative Laplacian they are the squared wavenumbers.
    potential
        The diagonal ``V``, such as ``k**2 + 1j * damping``: an array of the grid's shape, or a function that returns
        the part of it for a slice of the first axis. Each rank keeps a copy of its own slab.
    comm
        The communicator; by default ``PETSc.COMM_WORLD``. Unknowns are in C order, in slabs along the first axis.
        In a real PETSc each takes two entries of a Vec, its real and its imaginary part.
    """
    ranks = Collectives(PETSc.COMM_WORLD if comm is None else PETSc.Comm(comm))
    axes = [np.asarray(symbol) for symbol in symbols]
    if len(axes) not in _DIMENSIONS or any(axis.ndim != 1 or not axis.size for axis in axes):
        raise FCIError("create_fourier_matrix needs a one-dimensional symbol for each of two or three axes")
    if not all(_is_real_and_even(axis) for axis in axes):
        raise FCIError("create_fourier_matrix needs real symbols that are even in the frequency, in fftfreq's order")
    fft = SlabFFT(ranks, [len(axis) for axis in axes])
    with ranks.agreement():
        local = _own_slab(potential, fft)
    sizes = (SPAN * local.size, SPAN * int(np.prod(fft.shape)))
    return create_python_matrix(sizes, FourierOperator(fft, axes, local), ranks.comm)


def _is_real_and_even(symbol: np.ndarray) -> bool:
    return np.isrealobj(symbol) and np.allclose(symbol[1:], symbol[:0:-1], rtol=_EVEN_RTOL, atol=0)


def _own_slab(potential: np.ndarray | Callable[[slice], np.ndarray], fft: SlabFFT) -> np.ndarray:
    """Return a copy of this rank's part of the potential."""
    if callable(potential):
        slab = potential(fft.rows)
        _require_shape(slab, fft.local_shape)
    else:
        _require_shape(potential, fft.shape)
        slab = potential[fft.rows]
    return np.array(slab, complex, order="C")


def _require_shape(potential: np.ndarray, shape: tuple[int, ...]) -> None:
    if np.shape(potential) != shape:
        raise FCIError(f"create_fourier_matrix needs a potential of shape {shape}, not {np.shape(potential)}")
