"""The matrices of seismic inversion: a compact stencil with a density, a Q, a PML and a free surface.

No scaling makes them symmetric, since the averages that make the stencil compact act on each equation from the left.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

WATER_SPEED = 1500
WATER_DEPTH = 0.15  # As a share of the grid.
REFLECTION = 1e-3  # Of the PML.
AVERAGE = 1 / 12  # The weight of each neighbour, which makes the scheme of fourth order.


def medium(shape: Sequence[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the speed, the density and 1 / Q of a sea over dipping beds and a fast dome. Depth is the first axis."""
    depth, *across = np.meshgrid(*(np.linspace(0, 1, length) for length in shape), indexing="ij")
    bed = np.floor(7 * (depth + 0.1 * sum(across) * depth))
    is_dome = sum((x - 0.55) ** 2 for x in across) < 0.3 * (depth - 0.6)
    is_water = depth < WATER_DEPTH
    speed = np.where(is_water, WATER_SPEED, np.where(is_dome, 4400, 1600 + 280 * bed))
    density = np.where(is_water, 1000, np.where(is_dome, 2200, 1800 + 70 * bed))
    return speed, density, np.where(is_water, 0, 1 / (60 + 20 * bed))


def _product(blocks: Sequence[Any]) -> Any:
    return reduce(lambda first, second: sp.kron(first, second, "csr"), blocks)


def _stretch(positions: np.ndarray, length: int, layer: int, kh: float, has_surface: bool) -> np.ndarray:
    inside = np.maximum(positions - (length - 1 - layer), 0 if has_surface else np.maximum(layer - positions, 0))
    return 1 - 1.5j * np.log(REFLECTION) / (layer * kh) * (inside / layer) ** 2


def acoustic(shape: Sequence[int], ppw: float = 5, layer: int = 8) -> Any:
    """Return the matrix, with so many points to a wavelength in the water and so many in the PML."""
    speed, density, loss = medium(shape)
    kh = 2 * np.pi / ppw * WATER_SPEED / speed * (1 + 0.5j * loss)
    averages = [sp.diags([AVERAGE, 1 - 2 * AVERAGE, AVERAGE], [-1, 0, 1], (length, length)) for length in shape]
    matrix = -_product(averages) @ sp.diags((kh**2 / density).ravel())
    for axis, length in enumerate(shape):
        nodes, faces = (
            _stretch(positions, length, layer, kh.real.mean(), has_surface=axis == 0)
            for positions in (np.arange(length), np.arange(length + 1) - 0.5)
        )
        difference = sp.diags([-1.0, 1.0], [-1, 0], (length + 1, length))
        divergence = sp.diags(1 / nodes) @ difference.T @ sp.diags(1 / faces)
        padded = np.pad(density, [(int(k == axis),) * 2 for k in range(len(shape))], "edge")
        at_faces = (np.delete(padded, 0, axis) + np.delete(padded, -1, axis)) / 2
        gradient = _product([difference if k == axis else sp.identity(size) for k, size in enumerate(shape)])
        averaged = _product([divergence if k == axis else average for k, average in enumerate(averages)])
        matrix += averaged @ sp.diags(1 / at_faces.ravel()) @ gradient
    return sp.csr_matrix(matrix)


def anelliptic(shape: Sequence[int], eta: float = 0.1, ppw: float = 5, layer: int = 8) -> Any:
    """Return the same with the fourth-order term of a VTI medium below the sea, where epsilon - delta is ``eta``."""
    speed, density, _ = medium(shape)
    kh = 2 * np.pi / ppw * WATER_SPEED / speed
    seconds = []
    for axis, length in enumerate(shape):
        nodes, faces = (
            _stretch(positions, length, layer, kh.mean(), has_surface=axis == 0)
            for positions in (np.arange(length), np.arange(length + 1) - 0.5)
        )
        difference = sp.diags([-1.0, 1.0], [-1, 0], (length + 1, length))
        line = sp.diags(1 / nodes) @ difference.T @ sp.diags(1 / faces) @ difference
        seconds.append(_product([line if k == axis else sp.identity(size) for k, size in enumerate(shape)]))
    weight = np.where(speed > WATER_SPEED, 2 * eta / (kh**2 * density), 0)
    return sp.csr_matrix(acoustic(shape, ppw, layer) - seconds[0] @ sp.diags(weight.ravel()) @ sum(seconds[1:]))


def shots(shape: Sequence[int], count: int, layer: int = 8) -> Any:
    """Return sparse columns with a unit source each, at random places just under the surface."""
    random = np.random.default_rng(0)
    places = [np.ones(count, int), *(random.integers(layer, length - layer, count) for length in shape[1:])]
    rows = np.ravel_multi_index(places, shape)
    return sp.csc_matrix((np.ones(count, complex), (rows, np.arange(count))), (np.prod(shape), count))
