"""The choice of one array in a file that holds several."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from ...errors import FCIError
from .limit import Limit

_SUITESPARSE_NAMES = ("Problem.A", "Problem/A", "Problem.b", "Problem/b")


@dataclass(frozen=True)
class Wanted:
    """The array to take: that of this ``name``, which ``option`` gave, or else the only one whose shape ``fits``."""

    name: str | None
    fits: Callable[[tuple[int, ...]], bool]
    option: str
    limit: Limit

    def pick(self, shapes: Mapping[str, Any]) -> str:
        """Return the array's name, given the shapes of all by name."""
        listing = ", ".join(f"{key} {tuple(shape)}" for key, shape in shapes.items()) or "no numeric array"
        if self.name is not None:
            name = self.name.lstrip("/")
            if name not in shapes:
                raise FCIError(f"{self.option} {self.name} is not in the file, which holds {listing}")
            return name
        fitting = [key for key, shape in shapes.items() if self.fits(tuple(shape))]
        preferred = [key for key in fitting if key in _SUITESPARSE_NAMES]
        candidates = preferred or fitting
        if len(candidates) != 1:
            problem = "several arrays fit" if candidates else "no array fits"
            raise FCIError(f"{problem}; it holds {listing}: choose with {self.option}")
        return candidates[0]
