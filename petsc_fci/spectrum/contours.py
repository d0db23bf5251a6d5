"""Quadrature rules for contours at the origin, for a spectrum in the strip ``-rho2 <= Im <= 0``."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .rectangle import Rectangle

MAX_NODES = 64
_OUTLINE_POINTS = 181  # Of an ellipse, for a plot: one every two degrees.
_FIT_POINTS = 200  # Along the spectrum, at which the fixed step is fitted.


class Rule(NamedTuple):
    """``sum(weights * g(nodes))`` approximates the integral of ``g`` along the outline, divided by ``2 pi i``."""

    nodes: np.ndarray
    weights: np.ndarray
    outline: np.ndarray


def single_shift(separation: float) -> Rule:
    """Return the one node ``i * separation``."""
    node = np.array([1j * separation])
    return Rule(node, node, node[:0])


def _arcs(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the middles and lengths of a turn's arcs. An odd one goes above, to keep its node off the axis."""
    below = count // 2
    above = count - below
    arcs = np.concatenate([np.full(above, np.pi / above), np.full(below, np.pi / below)])
    return np.cumsum(arcs) - arcs / 2, arcs


def _placed(unit: Rule, separation: float, rho2: float) -> Rule:
    """Scale a contour until its nodes clear the strip, and move its first node to ``i * separation``."""
    scale = (rho2 / 2 + separation) / unit.nodes[0].imag
    offset = -scale * unit.nodes[0].real - 0.5j * rho2
    return Rule(scale * unit.nodes + offset, scale * unit.weights, scale * unit.outline + offset)


def ellipse(count: int, aspect: float, separation: float, rho2: float) -> Rule:
    """Return the paper's midpoint rule, anticlockwise on an ellipse whose width is ``aspect`` times its height."""
    angles, arcs = _arcs(count)
    nodes = aspect * np.cos(angles) + 1j * np.sin(angles)
    weights = (np.cos(angles) + 1j * aspect * np.sin(angles)) * arcs / (2 * np.pi)
    turn = np.linspace(0, 2 * np.pi, _OUTLINE_POINTS)
    outline = aspect * np.cos(turn) + 1j * np.sin(turn)
    return _placed(Rule(nodes, weights, outline), separation, rho2)


def rectangle(count: int, aspect: float, separation: float, rho2: float) -> Rule:
    """Return the midpoint rule by arc length on a rectangle whose width is ``aspect`` times its height."""
    outline = np.array([aspect, aspect + 1j, -aspect + 1j, -aspect - 1j, aspect - 1j, aspect])
    lengths = np.append(0, np.cumsum(np.abs(np.diff(outline))))
    corner_angles = lengths * 2 * np.pi / lengths[-1]
    angles, arcs = _arcs(count)
    nodes = np.interp(angles, corner_angles, outline)
    starts = np.interp(angles - arcs / 2, corner_angles, outline)
    ends = np.interp(angles + arcs / 2, corner_angles, outline)
    weights = (ends - starts) / (2j * np.pi)
    return _placed(Rule(nodes, weights, outline), separation, rho2)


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
        return cls("single shift", *single_shift(0), box)

    @property
    def factors(self) -> np.ndarray:
        """``sigma / z``, the factor of each shifted solution in the sum. A lone node has the factor 1."""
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
