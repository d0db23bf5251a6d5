"""Why a matrix may be outside the contour theory."""

from enum import Enum


class Obstacle(Enum):
    """What keeps the imaginary part from being a damping term. The value is a clause for views and errors."""

    LOSSY = "the damping is not diagonal, as in a lossy material or at a port"
    DERIVATIVES = "the imaginary part contains derivatives, as in a PML"
    INDEFINITE = "the imaginary part is indefinite, as with a PML or with gain"
    FIRST_ORDER = "its rows are symmetric only with opposite signs, as in a first-order system"

    def __str__(self) -> str:
        return self.value


def breaks_theory(obstacle: Obstacle | None) -> bool:
    """Return whether the theory fails. A lossy matrix is inside it, and only hinders leapfrog on a complex field."""
    return obstacle not in (None, Obstacle.LOSSY)
