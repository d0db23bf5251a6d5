"""Into how many groups the ranks should be cut for many solves."""

import math

from ..linalg.memory import room_for
from ..linalg.redundant import COPY_BYTES
from ..routes.costs import ANALYSIS_WORK, FEWEST_DIRECTIONS, SOLVE_VECTORS, VECTOR_BYTES
from ..routes.route import Candidate
from .shortlist import Shortlist

_COPY_WORK = 150  # That of making a group's matrix, in products.
# For each doubling of the ranks, messages add this many times the work on one layer of a rank's cube of rows.
_LAYERS_A_DOUBLING = 16
_LEAST_GAIN = 1.2  # Predictions are rough, and groups take memory.
_MEMORY_SHARE = 0.5  # Of what is free. The batches need the rest.


def _speed(rows: int, ranks: int) -> float:
    """Return how many times faster than one rank these are."""
    return ranks / (1 + _LAYERS_A_DOUBLING * math.log2(ranks) / (rows / ranks) ** (1 / 3))


def group_count(shortlist: Shortlist, built: Candidate | None, solves: int, digits: float) -> int:
    """Return the user's number, or else that of the equal groups that should be quickest.

    All ranks together may have ``built`` a route already.
    """
    matrix = shortlist.problem.matrix
    ranks = matrix.ranks.size
    asked = shortlist.problem.settings["groups"]
    if asked or ranks == 1 or shortlist.is_brief or not matrix.entries:
        return min(asked or 1, ranks)
    copy_bytes = COPY_BYTES * matrix.total_nonzeros + (SOLVE_VECTORS + FEWEST_DIRECTIONS) * VECTOR_BYTES * matrix.size
    room = _MEMORY_SHARE * room_for(matrix.ranks, copy_bytes)

    def time(groups: int, candidate: Candidate) -> float:
        prediction = candidate.prediction
        share = math.ceil(solves / groups)
        work = share * prediction.work(digits, math.inf, in_batches=True)
        if groups == 1:
            is_built = built is not None and candidate.identity == built.identity
            return (work + (0 if is_built else prediction.setup)) / _speed(matrix.size, ranks) / _LEAST_GAIN
        members = ranks // groups
        if copy_bytes + prediction.memory > members * room:
            return math.inf
        return (work + prediction.setup + ANALYSIS_WORK + _COPY_WORK) / _speed(matrix.size, members)

    counts = [groups for groups in range(1, min(ranks, solves) + 1) if ranks % groups == 0]
    candidates = [each for each in shortlist.candidates if not each.reserve] or shortlist.candidates
    return min(counts, key=lambda groups: min(time(groups, each) for each in candidates))
