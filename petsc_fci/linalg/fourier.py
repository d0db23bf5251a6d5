"""A matrix-free operator whose derivative part the FFT diagonalises."""

from collections.abc import Callable, Sequence

import numpy as np

from ..errors import FCIError
from ..runtime import IS_REAL, SPAN, Comm, Mat, PETSc, Vec, as_scalars, untrapped
from ..shutdown import forget, watch
from .collectives import Collectives
from .fft import SlabFFT


class FourierOperator:
    """The Python context of ``S - V``."""

    def __init__(self, fft: SlabFFT, symbols: Sequence[np.ndarray], potential: np.ndarray) -> None:
        self.fft, self.symbols, self.potential = fft, symbols, potential

    create, destroy = staticmethod(watch), staticmethod(forget)

    def mult(self, mat: Mat, x: Vec, y: Vec) -> None:
        with untrapped():
            self.apply(x.array_r.view(complex), y.array_w.view(complex))
        y.stateIncrease()

    def apply(self, x: np.ndarray, y: np.ndarray) -> None:
        field, out = x.reshape(self.potential.shape), y.reshape(self.potential.shape)
        self.fft.convolve(field, self.symbols, lambda symbol: symbol, out)
        for chunk in self.fft.chunks(out):
            out[chunk] -= self.potential[chunk] * field[chunk]

    def multTranspose(self, mat: Mat, x: Vec, y: Vec) -> None:
        """The symbols are even, so the matrix is symmetric. The transpose of its real form is that of the adjoint."""
        if not IS_REAL:
            self.mult(mat, x, y)
            return
        self.apply(x.array_r.view(complex).conj(), image := np.empty(self.potential.size, complex))
        y.setArray(as_scalars(image.conj()))

    def getDiagonal(self, mat: Mat, diagonal: Vec) -> None:
        values = sum(symbol.mean() for symbol in self.symbols) - self.potential.ravel()
        diagonal.setArray(values.real.repeat(2) if IS_REAL else values)


def fourier_context(mat: Mat) -> FourierOperator | None:
    """Return the context of a matrix from `create_fourier_matrix`, and None for any other."""
    context = mat.getPythonContext() if mat.getType() == "python" else None
    return context if isinstance(context, FourierOperator) else None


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
    if len(axes) not in (2, 3) or any(axis.ndim != 1 or not axis.size for axis in axes):
        raise FCIError("create_fourier_matrix needs a one-dimensional symbol for each of two or three axes")
    if not all(np.isrealobj(axis) and np.allclose(axis[1:], axis[:0:-1], rtol=1e-12, atol=0) for axis in axes):
        raise FCIError("create_fourier_matrix needs real symbols that are even in the frequency, in fftfreq's order")
    fft = SlabFFT(ranks, [len(axis) for axis in axes])
    with ranks.agreement():
        found = potential(fft.rows) if callable(potential) else potential
        wanted = fft.local_shape if callable(potential) else fft.shape
        if np.shape(found) != wanted:
            raise FCIError(f"create_fourier_matrix needs a potential of shape {wanted}, not {np.shape(found)}")
        local = np.array(found if callable(potential) else found[fft.rows], complex, order="C")
    sizes = (SPAN * local.size, SPAN * int(np.prod(fft.shape)))
    mat = PETSc.Mat().createPython((sizes, sizes), FourierOperator(fft, axes, local), comm=ranks.comm)
    mat.setUp()
    return mat
