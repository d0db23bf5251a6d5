"""Finite elements on any mesh: time steps, and a smoother with smaller spaces that hold the waves or the gradients."""

from ...linalg.tall import Spaces
from ...spectrum.conventions import Findings
from ..problem import Problem, Structure
from ..route import Candidate, Method
from ..stepping import WAVE, damped_wave
from . import coarse
from .elements import ElementKind, Mesh
from .wave import sliced_wave

_WAVE_MODELS = {
    ElementKind.EDGES: "sparse wave, edges",  # Gradients do not travel, so only their mass term moves them.
    ElementKind.HIGH_EDGES: "sparse wave, edges",
    ElementKind.HIGH_NODAL: "sparse wave, high order",  # The time step is short.
}


def _wave_candidates(problem: Problem) -> list[Candidate]:
    if not isinstance(problem.structure, Mesh):
        return []
    kind = problem.structure.elements.kind
    return [damped_wave(problem, problem.predict(_WAVE_MODELS.get(kind, "sparse wave")), reserve=kind.on_edges)]


def _recognise(found: Findings, spaces: Spaces) -> Structure | None:
    return Mesh(found, spaces) if found.operator.matrix.entries else None


METHOD = Method({WAVE: _wave_candidates, coarse.KEY: coarse.candidates}, _recognise, sliced_wave)
