"""A contour-integration preconditioner for Helmholtz problems: ``-pc_type python -pc_python_type petsc_fci.FCI``.

The solver types load on first use, so that importing the package neither needs nor initialises PETSc.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import FCIError

if TYPE_CHECKING:
    from .operators.fourier import create_fourier_matrix
    from .solvers.fci import FCI
    from .solvers.laplacian import InverseLaplacian
    from .solvers.many import solve_many
    from .solvers.polynomial import Polynomial

__version__ = "0.1.0"
__all__ = ["FCI", "FCIError", "InverseLaplacian", "Polynomial", "create_fourier_matrix", "solve_many"]

_HOMES = {
    "FCI": ".solvers.fci",
    "InverseLaplacian": ".solvers.laplacian",
    "Polynomial": ".solvers.polynomial",
    "create_fourier_matrix": ".operators.fourier",
    "solve_many": ".solvers.many",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)
