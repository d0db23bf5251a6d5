"""What takes any matrix: a factorisation, Krylov methods, the ILU polynomial, and leapfrog on a shell's products."""

from functools import partial
from importlib import import_module

from ..problem import Problem
from ..route import Candidate, Method

_MODULES = {"wave": ".shell", "krylov": ".krylov", "direct": ".direct", "factorised": ".factorised"}


def _candidates(module: str, problem: Problem) -> list[Candidate]:
    """A small matrix needs only the factorisation, so each route is imported when it is first asked."""
    return import_module(module, __name__).candidates(problem)


METHOD = Method({key: partial(_candidates, module) for key, module in _MODULES.items()})
