"""The regularised inverse Laplacian, as a Python PC."""

import numpy as np

from ..errors import FCIError
from ..hooks import hook, is_text, show
from ..linalg.host import spectral_context
from ..routes.fourier.matrix import FourierOperator
from ..runtime import PC, Vec, Viewer
from .succession import Context

_LEAST_FLOOR = 1e-6  # Of the largest eigenvalue. It keeps the constant mode finite if there is no potential.


class InverseLaplacian(Context):
    """``-pc_type python -pc_python_type petsc_fci.InverseLaplacian``, for a matrix from `create_fourier_matrix`.

    It divides each Fourier mode by its eigenvalue in ``S``, or by the largest ``Re V`` if that is larger.
    """

    def __init__(self) -> None:
        super().__init__()
        self._floor = 0.0

    @hook
    def setUp(self, pc: PC) -> None:
        fourier = spectral_context(pc.getOperators()[1])
        if not isinstance(fourier, FourierOperator):
            raise FCIError(
                f"-{pc.getOptionsPrefix() or ''}pc_python_type petsc_fci.InverseLaplacian needs a matrix from "
                "petsc_fci.create_fourier_matrix; for an assembled one, use the PC type bjacobi"
            )
        self._fft = fourier.fft
        largest = max(axis.max() for axis in fourier.symbols)
        self._floor = max(self._fft.ranks.max(fourier.potential.real), _LEAST_FLOOR * largest)
        self._symbols = fourier.symbols

    @hook
    def apply(self, pc: PC, x: Vec, y: Vec) -> None:
        shape = self._fft.local_shape
        self._fft.convolve(
            x.array_r.view(complex).reshape(shape),
            self._symbols,
            lambda symbol: 1 / np.maximum(symbol, self._floor),
            y.array_w.view(complex).reshape(shape),
        )

    applyTranspose = apply

    def view(self, pc: PC, viewer: Viewer) -> None:
        if is_text(viewer):
            show(viewer, [f"inverse Laplacian by FFT, eigenvalues below {self._floor:.6g} raised to it"])
