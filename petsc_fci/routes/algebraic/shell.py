"""The wave route on a matrix that can only multiply."""

from ..polynomial import engines_for
from ..problem import Problem
from ..route import Candidate
from ..stepping import damped_wave


def candidates(problem: Problem) -> list[Candidate]:
    if problem.matrix.entries:
        return []
    # The steps of a series are fused, where leapfrog's would be whole products.
    has_series = engines_for(problem.structure).series is not None
    return [damped_wave(problem, problem.predict("sparse wave"), reserve=has_series)]
