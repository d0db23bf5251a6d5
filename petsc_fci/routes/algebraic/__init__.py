"""What takes any matrix: a factorisation, Krylov methods, the ILU polynomial, and leapfrog on a shell's products."""

from ..problem import Problem
from ..route import Candidate, Method, Offer
from ..stepping import WAVE, damped_wave
from . import direct, factorised, krylov


def _wave_on_a_shell(problem: Problem) -> list[Candidate]:
    if problem.matrix.entries:
        return []
    has_series = problem.engines.series is not None  # Its steps are fused, where leapfrog's would be whole products.
    return [damped_wave(problem, problem.predict("sparse wave"), reserve=has_series)]


METHOD = Method(
    (
        Offer(WAVE, _wave_on_a_shell),
        Offer(krylov.KEY, krylov.candidates),
        Offer(direct.KEY, direct.candidates, factorises=True),
        Offer(factorised.KEY, factorised.candidates),
    )
)
