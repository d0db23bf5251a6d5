"""The factorised route: a fitted polynomial of the matrix, preconditioned by ILU. It needs no theory."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ...polynomials.fitted import Factorisation, FittedInverse
from ...polynomials.shifted import Shifted
from ...polynomials.tuning import REDUCTION
from ..polynomial import PolynomialRoute
from ..problem import Problem
from ..route import Candidate, RouteContext

KEY = "factorised"

_FITTED_REDUCTION = REDUCTION / 20  # A polynomial does worse on other vectors than on the one that it was fitted to.


class _Form(NamedTuple):
    """The level of fill, a shift of the factored matrix in units of the mass term, and the polynomial's degree."""

    fill: int | None
    diagonal_shift: complex
    degree: int
    relative_cost: float  # Its work and its memory, over those of the first form.


# ILU of an unshifted Helmholtz matrix is unstable on coarse grids. These are kept in reserve, so their work only ranks
# them.
_WITH_ILU = (
    _Form(fill=0, diagonal_shift=-0.5j, degree=20, relative_cost=1),
    _Form(fill=0, diagonal_shift=1, degree=40, relative_cost=1.5),
    _Form(fill=2, diagonal_shift=-0.5j, degree=40, relative_cost=2.5),
)
_ALONE = _Form(fill=None, diagonal_shift=0, degree=60, relative_cost=2.6)


def candidates(problem: Problem) -> list[Candidate]:
    def candidate(form: _Form, variant: str, reason: str) -> Candidate:
        build = partial(FactorisedRoute, form)
        prediction = problem.predict("ILU polynomial", form.relative_cost)
        prediction = replace(prediction, memory=form.relative_cost * prediction.memory)
        return Candidate(KEY, variant, reason, prediction, build, reserve=True)

    found = []
    if problem.matrix.entries:
        for form in _WITH_ILU:
            variant = f"ILU({form.fill}) and {'a damping' if form.diagonal_shift.imag else 'a real'} shift"
            found.append(candidate(form, variant, f"{variant} need only the entries"))
    return [*found, candidate(_ALONE, "no ILU", "a polynomial alone needs only products")]


class FactorisedRoute(PolynomialRoute):
    bounded = False

    def __init__(self, form: _Form, context: RouteContext) -> None:
        self._form = form
        super().__init__(context)

    def _create_inverse(self, context: RouteContext) -> FittedInverse:
        operator = context.analysis.operator
        form = self._form
        factors = None
        if form.fill is not None:
            factors = Factorisation.of(
                operator, form.fill, form.diagonal_shift, context.settings.prefix + "fci_shifted_"
            )
        return FittedInverse(Shifted(operator), context.execution, factors, (form.degree, _FITTED_REDUCTION))
