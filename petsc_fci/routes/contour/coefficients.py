"""Quadrature rules for contours at the origin, for a spectrum in the strip ``-rho2 <= Im <= 0``."""

from typing import NamedTuple

import numpy as np

_OUTLINE_POINTS = 181  # Of an ellipse, for a plot: one every two degrees.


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
    circle_angles = np.linspace(0, 2 * np.pi, _OUTLINE_POINTS)
    outline = aspect * np.cos(circle_angles) + 1j * np.sin(circle_angles)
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
