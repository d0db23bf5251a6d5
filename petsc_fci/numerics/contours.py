"""Quadrature rules for contours around the origin, for a spectrum in the strip ``-rho2 <= Im <= 0``.

Each rule returns nodes ``z`` and weights ``sigma``, anticlockwise from the upper right, such that
``sum(sigma * g(z))`` approximates the integral of ``g`` over the contour, divided by ``2 pi i``.
No node comes closer to the strip than the separation.
"""

import numpy as np

MAX_NODES = 64

Rule = tuple[np.ndarray, np.ndarray]


def single_shift(separation: float) -> Rule:
    """Return the one node ``i * separation``."""
    node = np.array([1j * separation])
    return node, node.copy()


def _halves(count: int) -> tuple[int, int]:
    """Share nodes between the two sides of the strip. An odd one goes above: on the axis it would meet the spectrum."""
    return (count + 1) // 2, count // 2


def ellipse(count: int, aspect: float, separation: float, rho2: float) -> Rule:
    """Return the midpoint rule on an ellipse of width ``aspect`` times its height, whose first node is ``i eps``."""
    above, below = _halves(count)
    arcs = np.concatenate([np.full(above, np.pi / above), np.full(below, np.pi / below)])
    angles = np.cumsum(arcs) - arcs / 2
    radius = (rho2 / 2 + separation) / np.sin(angles[0])
    nodes = aspect * radius * (np.cos(angles) - np.cos(angles[0])) + 1j * (radius * np.sin(angles) - rho2 / 2)
    return nodes, radius * (np.cos(angles) + 1j * aspect * np.sin(angles)) * arcs / (2 * np.pi)


def rectangle(count: int, aspect: float, separation: float, rho2: float) -> Rule:
    """Return a rule on a rectangle of width ``aspect`` times its height, whose first node is ``i eps``.

    The upright edges cross the spectrum and carry no node: each half of one counts towards the nearest node.
    """
    above, below = _halves(count)
    width = aspect * (rho2 + 2 * separation)
    right = width / (2 * above)
    paths = []
    for number, start, direction, level in (
        (above, right, -1, separation),
        (below, right - width, 1, -rho2 - separation),
    ):
        ends = start + direction * width * np.arange(number + 1) / number + 1j * level
        nodes = (ends[1:] + ends[:-1]) / 2
        ends[[0, -1]] = ends[[0, -1]].real - 0.5j * rho2
        paths.append((nodes, np.diff(ends) / (2j * np.pi)))
    return np.concatenate([nodes for nodes, _ in paths]), np.concatenate([weights for _, weights in paths])


def coefficients(nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return ``sigma / z``, the factor of each shifted solution in the sum. A lone node has the factor 1."""
    return np.ones(1, complex) if len(nodes) == 1 else weights / nodes


def fixed_step(nodes: np.ndarray, factors: np.ndarray, spectrum: np.ndarray) -> complex:
    """Return the step ``d`` that best fits ``d * sum(factors / (x - nodes))`` to ``1 / x`` on sample points."""
    response = spectrum * (factors / (spectrum[:, None] - nodes)).sum(axis=1)
    return complex(response.conj().sum() / np.vdot(response, response))


def outline(shape: str, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return a closed curve through the nodes: the ellipse that they lie on, or else a polygon."""
    if len(nodes) == 1:
        return nodes[:0]
    if shape not in ("ellipse", "circle"):
        return np.append(nodes, nodes[0])
    arc = np.pi / _halves(len(nodes))[0]
    normal = weights[0] * 2 * np.pi / arc
    height, width = normal.real / max(np.cos(arc / 2), 1e-300), normal.imag / np.sin(arc / 2)
    if len(nodes) == 2:  # Both nodes are at the ends of the upright axis.
        height = abs(nodes[0] - nodes[1]) / 2
    height *= np.sign(width)
    centre = nodes[0] - abs(width) * np.cos(arc / 2) - 1j * height * np.sin(arc / 2)
    angles = np.linspace(0, 2 * np.pi, 181)
    return centre + abs(width) * np.cos(angles) + 1j * height * np.sin(angles)
