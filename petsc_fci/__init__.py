"""A contour-integration preconditioner for Helmholtz problems: ``-pc_type python -pc_python_type petsc_fci.FCI``.

The solver types load on first use, so that importing the package neither needs nor initialises PETSc.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import FCIError

if TYPE_CHECKING:
    from .plugin.fci import FCI
    from .plugin.laplacian import InverseLaplacian
    from .plugin.many import solve_many
    from .plugin.polynomial import Polynomial
    from .routes.fourier.matrix import create_fourier_matrix

__version__ = "0.2.0"
__all__ = ["FCI", "FCIError", "InverseLaplacian", "Polynomial", "create_fourier_matrix", "solve_many"]

_HOMES = {
    "FCI": ".plugin.fci",
    "InverseLaplacian": ".plugin.laplacian",
    "Polynomial": ".plugin.polynomial",
    "create_fourier_matrix": ".routes.fourier.matrix",
    "solve_many": ".plugin.many",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with import_module(".runtime", __name__).untrapped():
        return getattr(import_module(_HOMES[name], __name__), name)
