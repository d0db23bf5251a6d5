"""The rectangle that encloses a spectrum, and a contour beside it."""

from dataclasses import dataclass

import numpy as np

_POINTS_AN_EDGE = 129  # Odd, so that the middle of each edge is among them.
_FIT_POINTS = 200  # Along the spectrum, at which the fixed step is fitted.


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
    def gap(self) -> float:
        """The distance from the real axis."""
        return max(-self.im_max, self.im_min, 0)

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


@dataclass(frozen=True)
class Contour:
    """A rule of some ``shape``, beside the ``box`` that holds the spectrum of the direct or the ``doubled`` form."""

    shape: str
    nodes: np.ndarray
    weights: np.ndarray
    outline: np.ndarray
    box: Rectangle
    doubled: bool = False

    @classmethod
    def unshifted(cls, box: Rectangle) -> "Contour":
        return cls("single shift", np.zeros(1, complex), np.zeros(1, complex), np.zeros(0, complex), box)

    @property
    def factors(self) -> np.ndarray:
        """``sigma / z``, the factor of each shifted solution in the sum. A single node has the factor 1."""
        return np.ones(1, complex) if len(self.nodes) == 1 else self.weights / self.nodes

    def fixed_step(self) -> complex:
        """Return the step ``d`` that best fits ``d * sum(factors / (x - nodes))`` to ``1 / x`` along the box."""
        if len(self.nodes) == 1:
            return 1 + 0j
        box = self.box
        x = np.linspace(box.re_min, box.re_max, _FIT_POINTS) + 0.5j * (box.im_min + box.im_max)
        response = x * (self.factors / (x[:, None] - self.nodes)).sum(axis=1)
        return complex(response.conj().sum() / np.vdot(response, response))

    def describe(self) -> list[str]:
        """Return lines for a viewer."""
        form = "doubled" if self.doubled else "direct"
        lines = [f"form: {form}", f"contour: {self.shape}, nodes J = {len(self.nodes)}"]
        for z, sigma in zip(self.nodes, self.weights, strict=True):
            lines.append(f"  z = {z:.4g}, sigma = {sigma:.4g}")
        return lines
