"""The Fourier matrix, whose derivatives the FFT diagonalises, and the convergent Born series for it."""

from ...linalg.tall import Spaces
from ...polynomials.inverses import PolynomialInverse
from ...polynomials.shifted import Shifted
from ...spectrum.conventions import Findings
from ..polynomial import PolynomialRoute, recipe_for
from ..problem import Problem, Structure, extent_of
from ..route import Candidate, Method, RouteContext, Unsuitable
from .born import born_inverse
from .matrix import FourierOperator

_KEY = "born"


class _PeriodicGrid(Structure):
    def __init__(self, found: Findings, shape: tuple[int, ...]) -> None:
        super().__init__(found)
        self._shape = shape

    @property
    def extent(self) -> float:
        return extent_of(self._shape)


def _recognise(found: Findings, spaces: Spaces) -> Structure | None:
    context = found.operator.matrix.spectral
    return _PeriodicGrid(found, context.fft.shape) if isinstance(context, FourierOperator) else None


class _BornRoute(PolynomialRoute):
    def _create_inverse(self, context: RouteContext) -> PolynomialInverse:
        box = context.analysis.box
        return born_inverse(Shifted(context.analysis.operator, 0j, box), box, recipe_for(context, "born"), None)


def _candidates(problem: Problem) -> list[Candidate]:
    if not isinstance(problem.structure, _PeriodicGrid):
        raise Unsuitable("it needs a matrix from petsc_fci.create_fourier_matrix")
    if problem.analysis.obstacle:
        raise Unsuitable(str(problem.analysis.obstacle))
    return [Candidate(_KEY, "", "the FFT diagonalises the derivatives", problem.predict("Born series"), _BornRoute)]


METHOD = Method({_KEY: _candidates}, _recognise, series=born_inverse)
