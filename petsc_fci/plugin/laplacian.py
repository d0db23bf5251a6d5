"""The regularised inverse Laplacian, as a Python PC."""

from ..errors import FCIError
from ..hooks import hook, is_text, show
from ..linalg.host import spectral_context
from ..routes.fourier.matrix import FourierOperator
from ..runtime import PC, Vec, Viewer
from .succession import Context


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
        self._fourier = fourier
        self._floor = fourier.floor

    @hook
    def apply(self, pc: PC, x: Vec, y: Vec) -> None:
        self._fourier.invert_laplacian(x.array_r.view(complex), y.array_w.view(complex))

    applyTranspose = apply

    def view(self, pc: PC, viewer: Viewer) -> None:
        if is_text(viewer):
            show(viewer, [f"inverse Laplacian by FFT, eigenvalues below {self._floor:.6g} raised to it"])
