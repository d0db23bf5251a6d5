"""The rectangle that encloses a spectrum."""

from dataclasses import dataclass

import numpy as np

_POINTS_AN_EDGE = 129  # Odd, so that the middle of each edge is among them.


@dataclass(frozen=True)
class Rectangle:
    """A closed rectangle of the complex plane, with sides parallel to the axes."""

    re_min: float
    re_max: float
    im_min: float
    im_max: float

    @classmethod
    def around(cls, points: np.ndarray) -> "Rectangle":
        """Return the smallest rectangle that holds the points."""
        re, im = points.real, points.imag
        return cls(float(re.min()), float(re.max()), float(im.min()), float(im.max()))

    @property
    def width(self) -> float:
        return self.re_max - self.re_min

    @property
    def height(self) -> float:
        return self.im_max - self.im_min

    @property
    def vertices(self) -> np.ndarray:
        """The corners, anticlockwise from the lower left."""
        re = np.array([self.re_min, self.re_max, self.re_max, self.re_min])
        return re + 1j * np.array([self.im_min, self.im_min, self.im_max, self.im_max])

    @property
    def side(self) -> int:
        """1 if the rectangle lies mostly below the real axis, as the theory has it, and -1 if mostly above."""
        return 1 if self.im_min + self.im_max <= 0 else -1

    def boundary(self, per_edge: int = _POINTS_AN_EDGE) -> np.ndarray:
        """Return points on the boundary, where a polynomial has its largest modulus."""
        starts = self.vertices
        edges = np.roll(starts, -1) - starts
        return (starts[:, None] + edges[:, None] * np.linspace(0, 1, per_edge)).ravel()

    def shifted(self, z: complex) -> "Rectangle":
        """Return the enclosure of ``A - z``."""
        return Rectangle.around(self.vertices - z)

    def scaled(self, factor: complex) -> "Rectangle":
        """Return the enclosure of ``factor * A``."""
        return Rectangle.around(self.vertices * factor)

    def doubled(self) -> "Rectangle":
        """Return the enclosure of ``iC - I``, given that of a normalised ``A``.

        An eigenvalue ``m - 1`` of the doubled form solves ``m**2 + i g m = k``, where ``k`` and ``g`` are Rayleigh
        quotients of ``A1 + I`` and ``A2``. So ``|Re m| <= sqrt(rho1)``, and ``Im m`` lies between ``-g`` and 0.
        """
        reach = float(np.sqrt(self.re_max + 1))
        return Rectangle(-1 - reach, reach - 1, min(self.im_min, 0.0), max(self.im_max, 0.0))

    def __contains__(self, z: complex) -> bool:
        return self.re_min <= z.real <= self.re_max and self.im_min <= z.imag <= self.im_max

    def __str__(self) -> str:
        # Adding 0 turns a negative zero into a plain one.
        return f"[{self.re_min + 0:.6g}, {self.re_max + 0:.6g}] x [{self.im_min + 0:.6g}, {self.im_max + 0:.6g}]"
