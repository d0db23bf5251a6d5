"""Two ways to give leapfrog on a grid a PML. Both are exact only at the driving frequency, which is all that counts.

*Filtered.* Each factor ``1 / s`` of the stretching becomes a one-pole filter in time, ``w = b v + psi`` and then
``psi <- a w - b v``, whose response at ``theta`` is ``1 / s``. The time step stays that of the interior.

*Viscous.* Rows are turned so that their mass term is real, which leaves ``B1 - i N``, and ``N`` acts as a viscosity.
The diagonal mass ``D`` of each row is the least that keeps its own symbol within the limits of stability:

    D (u+ - 2 cos(theta) u + u-) + B1 u + N (cos(theta) u - u-) / sin(theta) + g (u+ - u-) = c f.
"""

import math
from dataclasses import replace
from itertools import product

import numpy as np

from ..analysis.layers import Layers
from ..analysis.operator import Operator
from ..kernels.stencil import COMPLEX, CONSTANT, FILTER_ROWS, Filters
from ..numerics.leapfrog import Recurrence
from .stencil import Bands

_HEADROOM = 1.03
_LAYER_HEADROOM = 1.15  # Where the coefficients change quickly, a row's own symbol is a poor bound.


def _one_pole(stretch: np.ndarray, theta: float) -> tuple[np.ndarray, np.ndarray]:
    t = stretch * (1 - np.exp(1j * theta))
    b = 1 / (t.real - t.imag / math.tan(theta))
    return np.where(stretch == 1, 1, b), np.where(stretch == 1, 1, -b * t.imag / math.sin(theta))


def create_filters(bands: Bands, layers: Layers, theta: float, lanes: int) -> Filters:
    """Return the kernel's tables, and add to the bands the couplings that the ends of the layers lack."""
    stencil, patch, moves = bands.stencil, bands.patch, bands.stencil.moves.tolist()
    grid = bands.coefficients[:, : patch.length].reshape(-1, *patch.shape)
    tables = np.ones((3, FILTER_ROWS, max(patch.shape) * lanes), bands.coefficients.dtype)
    pairs, clear = np.zeros((3, 2), np.int64), np.array([[0, length] for length in patch.shape[::-1]])
    for axis in np.flatnonzero((stencil.shape > 1) & (stencil.phases == 0)):
        pairs[axis] = [moves.index([step * (k == axis) for k in range(3)]) for step in (-1, 1)]
        at = patch.corner[axis] + np.arange(patch.shape[2 - axis])
        inside, at = (at >= 0) & (at < stencil.shape[axis]), np.clip(at, 0, stencil.shape[axis] - 1)
        lower, upper, node = np.where(
            inside, [*layers.midpoints[2 * axis : 2 * axis + 2, at], layers.nodes[axis, at]], 1
        )
        ghosts, weights = np.where(inside, layers.ghosts[2 * axis : 2 * axis + 2, at], np.nan), np.ones((2, len(at)))
        if bands.form == CONSTANT and stencil.weights is not None:
            weights = np.nan_to_num(ghosts, nan=1) * stencil.weights[pairs[axis], None]
        else:
            for end, position in zip(*np.nonzero(ghosts > 0), strict=True):
                missing, opposite = (grid[2 + pairs[axis, k]].swapaxes(0, 2 - axis)[position] for k in (end, 1 - end))
                missing += (missing == 0) * ghosts[end, position] * opposite
        rows = weights[0], *_one_pole(lower, theta), weights[1], *_one_pole(upper, theta), *_one_pole(node, theta)
        values = np.repeat(rows, lanes if axis else 1, axis=1)
        tables[axis, :, : values.shape[1]] = values
        stretched = np.concatenate([[-1], np.flatnonzero((lower != 1) | (upper != 1) | (node != 1)), [len(at)]])
        gap = np.diff(stretched).argmax()
        clear[axis] = stretched[gap] + 1, stretched[gap + 1]
    clear[0, 0] = -(-clear[0, 0] // lanes) * lanes
    clear[0, 1] = max(clear[0, 1] // lanes * lanes, clear[0, 0])
    absorbs = (layers.nodes != 1).any(axis=1) | (layers.midpoints != 1).reshape(3, -1).any(axis=1)  # On any rank.
    return Filters(pairs, clear, tables, 3 * np.append(0, np.cumsum(absorbs)))


def _mass_phases(entries: np.ndarray, bands: Bands) -> tuple[np.ndarray, np.ndarray]:
    """Return the unit factor that makes each row's sum negative, and the rows that lack neighbours and copy it."""
    sums = (entries[0].sum(axis=0) + 1j * entries[1].sum(axis=0)).astype(np.complex64)
    whole = ((entries[0] != 0) | (entries[1] != 0)).all(axis=0) & (sums != 0)
    turns = np.where(whole, sums.conj() / np.where(whole, np.abs(sums), 1), 0).reshape(bands.patch.shape)
    for _, axis in product(range(int(bands.patch.reach.max()) + 1), range(3)):
        lines = turns.swapaxes(0, axis)
        for target, source in ((lines[1:], lines[:-1]), (lines[:-1], lines[1:])):
            np.copyto(target, source.copy(), where=target == 0)
    return np.where(turns == 0, 1, turns).ravel(), np.flatnonzero(~whole & (sums != 0))


def _turn(entries: np.ndarray, turns: np.ndarray, where: np.ndarray | slice) -> None:
    for real, imag in entries.swapaxes(0, 1):
        real[where], imag[where] = (
            turns.real * real[where] - turns.imag * imag[where],
            turns.real * imag[where] + turns.imag * real[where],
        )


def viscous_bands(operator: Operator, dtype: np.dtype) -> tuple[Bands, float, np.ndarray] | None:
    """Return the viscous recurrence of a stencil, its ``theta``, and the factors of the rows."""
    ranks, count = operator.ranks, operator.matrix.local_size
    bands = Bands.store(operator, Recurrence(np.ones(count), np.zeros(count), 0j, np.zeros(count), 1), dtype, COMPLEX)
    if bands is None:
        return None
    patch, moves = bands.patch, np.concatenate([np.zeros((1, 3)), bands.stencil.moves])
    real, imag = entries = bands.coefficients[1:, : patch.length].reshape(2, len(moves), patch.length)  # Of -B.
    angles = list(product(*(np.linspace(0, np.pi, 2 * reach if reach else 1) for reach in patch.reach)))
    waves = np.cos(np.array(angles) @ moves.T).astype(dtype)
    turns, copied = _mass_phases(entries, bands)
    _turn(entries, turns, slice(None))
    side = 1 if ranks.sum((waves[-1] @ imag)[patch.places]) >= 0 else -1
    # A copied phase is slightly off. Turn such a row on until none of its derivatives feeds a wave.
    slopes = (waves[0] - waves[1:]) @ (real[:, copied] + 1j * side * imag[:, copied])
    excess = np.where(np.abs(phases := np.angle(slopes)) < 0.5, phases, 0).max(axis=0, initial=0)
    _turn(entries, further := np.exp(-1j * side * excess), copied)
    turns[copied] *= further
    stiffness, loss = -waves @ real, waves @ imag
    loss *= side
    low, high, lossiness = stiffness.min(axis=0), stiffness.max(axis=0), np.abs(loss).max(axis=0)
    lossiness = np.where(high > 0, lossiness / np.maximum(high, 1e-30), np.inf)
    lossiness[copied] = np.inf  # Cut short, a wide stencil's symbol says nothing of the frequency.
    clear = lossiness <= 0.02 + ranks.min(lossiness[patch.places])
    share = np.where(clear & (low < 0), -low / np.maximum(high - low, 1e-30), 0)[patch.places]
    if not 0 < (top := ranks.max(share)) < 0.9:
        return None
    theta = 2 * math.asin(math.sqrt(top / _HEADROOM))
    cosine, sine = math.cos(theta), math.sin(theta)
    lumped = np.maximum(loss[0], 0)  # What acts on a smooth field is plain damping.
    loss -= lumped
    imag[0] -= side * lumped
    stiffness -= math.tan(theta / 2) * loss
    mass = np.maximum(
        -np.where(clear, 1, _LAYER_HEADROOM).astype(dtype) * stiffness.min(axis=0) / (2 - 2 * cosine),
        _HEADROOM * (stiffness + 2 / sine * loss).max(axis=0) / (2 + 2 * cosine),
    )
    friction = lumped / (2 * sine)
    gain = np.where(mass > 0, 1 / np.maximum(mass + friction, 1e-30), 0).astype(dtype)
    entries *= gain
    real[0] += 2 * cosine * mass * gain
    bands.coefficients[0, : patch.length] = (mass - friction) * gain
    patch.exchange(bands.coefficients)
    return replace(bands.as_viscous(side * theta), gain=gain[patch.places]), side * theta, turns[patch.places]
