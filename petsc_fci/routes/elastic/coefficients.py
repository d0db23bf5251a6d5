"""The rows of the elastic wave equation on a staggered grid, as real couplings over the stretching of a PML.

Up to a factor of its own, the row of a displacement ``u`` is

    sum over the axes of (1 / s) [sum_k (a_k / s_k) (u_k - u) + (1 / s_own) sum_m b_m v_m]  -  mass u.

The ``u_k`` are its neighbours along the axis, and the ``v_m`` the component along that axis, if it is another one.
``s`` and ``s_own`` are the stretchings at the row's own point, along the axis and along its component. ``s_k`` is that
of the stresses between the two neighbours. The moduli are never recovered, so any averaging, free surface or anisotropy
will do that keeps to these neighbours. Nor does it matter that a 2D grid looks the same with its components exchanged.

Only the phase of a stretching matters, since a real part is like a graded grid. So each is taken to be ``1 + i sigma``.
The common phase of the ``a_k`` and ``b_m`` is that of a Q. It is moved to the mass, where it acts as a friction.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from ...linalg.staggered_kernels import COMPONENT

# The weights of a staggered first difference, by its order of accuracy.
_DIFFERENCES = {2: np.array([-1.0, 1.0]), 4: np.array([1, -27, 27, -1]) / 24}
_LEAST_SHEAR = 0.01  # Of a solid, over its modulus of compression.
_LARGEST_GHOST = 2  # Times the opposite coupling. A wall half a step away doubles it.


@dataclass(frozen=True)
class Scheme:
    """The neighbours in a row, for the ``axes`` of a grid and an ``order`` of accuracy.

    A row takes the axes in turn from that of its component. Its slots are first its own component along each, and then
    the other components. Its diagonal comes last.
    """

    axes: tuple[int, ...]
    order: int

    @property
    def reach(self) -> int:
        """In cells."""
        return self.order - 1

    @property
    def steps(self) -> np.ndarray:
        """The moves to the neighbours along an axis, in half cells."""
        return 2 * np.delete(np.arange(-self.reach, self.reach + 1), self.reach)

    def axes_from(self, component: int) -> np.ndarray:
        return np.roll(self.axes, -self.axes.index(component))

    def neighbours(self, component: int) -> tuple[np.ndarray, np.ndarray]:
        """Return for each slot the move in half cells, and the neighbour's component."""
        own, *others = units = np.eye(3, dtype=int)[self.axes_from(component)]
        halves = range(-self.reach, self.reach + 1, 2)
        along = [step * unit for unit in units for step in self.steps]
        mixed = [first * own + second * other for other in others for first, second in product(halves, repeat=2)]
        other_components = np.repeat(self.axes_from(component)[1:], self.order**2)
        return np.array(along + mixed), np.append(np.full(len(along), component), other_components)

    @cached_property
    def slots(self) -> np.ndarray:
        """The table that `staggered_kernels` describes."""
        table = np.full((3, *3 * [4 * self.reach + 1]), -1, np.int8)
        for component in self.axes:
            moves, _ = self.neighbours(component)
            table[(component, *(moves + 2 * self.reach).T)] = np.arange(len(moves))
        return table

    def split(self, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return views of rows in slots: their own component by axis, the others by component, and the diagonal."""
        count = len(self.axes)
        along, mixed = np.split(entries[:, :-1], [count * len(self.steps)], axis=1)
        return along.reshape(-1, count, len(self.steps)), mixed.reshape(-1, count - 1, self.order**2), entries[:, -1]


SCHEMES = [Scheme(axes, order) for axes in ((0, 2), (0, 1, 2)) for order in _DIFFERENCES]


def phases_along(scheme: Scheme, entries: np.ndarray, turn: int) -> np.ndarray:
    """Return the phase of the stretching along the axis that these rows take in turn 0 or 1, or NaN.

    Nothing may be stretched across that axis. A mixed derivative then has that phase beside a derivative across the
    axis, or else beside the mass: a fluid has no shear.
    """
    along, mixed, diagonal = scheme.split(entries)
    across = (np.delete(along, turn, axis=1) ** 2).sum(axis=(1, 2))
    masses = (diagonal + along.sum(axis=(1, 2))) * along[:, turn].all(axis=1)
    ratios = np.where(across != 0, across, masses**2) * (mixed[:, 0] ** 2).sum(axis=1).conj()
    return np.where(ratios != 0, np.angle(ratios) / 2, np.nan)


def coupling_stretches(scheme: Scheme, stretching: np.ndarray, is_periodic: bool) -> np.ndarray:
    """Return for each position along an axis the ``s_k`` of its couplings, and then its own ``s``."""
    reach = scheme.reach
    if is_periodic:
        padded = np.pad(stretching, reach, "wrap")
    else:
        padded = np.pad(stretching, reach, "reflect", reflect_type="odd")
        padded[padded.imag * stretching.imag.sum() < 0] = 1
    difference = _DIFFERENCES[scheme.order]
    sums = np.zeros((len(stretching), 2 * reach + 1), complex)
    for (outer, first), (inner, second) in product(enumerate(difference), repeat=2):
        sums[:, outer + inner] += abs(first * second) / padded[2 * outer :][: len(stretching)]
    phases = -np.angle(np.delete(sums, reach, axis=1))
    return np.column_stack([1 + 1j * np.tan(phases), stretching])


class Layers(NamedTuple):
    """By axis and position: the `coupling_stretches`, and which neighbours would lie outside the grid."""

    stretches: np.ndarray
    outside: np.ndarray


class RowTerms(NamedTuple):
    """Rows, times their ``rotations``.

    Attributes
    ----------
    couplings, bound
        The real ones by slot, and a bound on the stiffness that they make.
    mass
        What they leave of the diagonal, negated.
    modulus
        The strongest coupling, which is that of a compression.
    is_whole
        Whether no wall is near. Otherwise the ``mass`` may be short by the couplings to it.
    is_fluid
        Whether it has next to no shear along some axis.
    """

    couplings: np.ndarray
    bound: np.ndarray
    mass: np.ndarray
    modulus: np.ndarray
    is_whole: np.ndarray
    is_fluid: np.ndarray
    rotations: np.ndarray


def row_terms(scheme: Scheme, entries: np.ndarray, points: np.ndarray, layers: Layers) -> RowTerms:
    """Take rows in slots apart."""
    turns = np.array([scheme.axes_from(component if component in scheme.axes else 0) for component in range(3)])
    axes = turns[points[:, COMPONENT]]
    positions = np.take_along_axis(points, axes, axis=1)
    stretches = layers.stretches[axes, positions]
    own = stretches[:, :, -1:]
    factors = own * stretches[:, :, :-1]

    along, mixed, diagonal = scheme.split(entries)
    rest = diagonal + along.sum(axis=(1, 2))
    along = along * factors
    stiffness = -along.sum(axis=(1, 2))
    rotations = np.exp(-1j * np.angle(np.where(stiffness != 0, stiffness, diagonal)))
    rest *= rotations
    along = (along * rotations[:, None, None]).real
    mixed = (mixed * (own[:, 1:] * own[:, :1] * rotations[:, None, None])).real
    moduli = -along.min(axis=2)
    modulus = moduli.max(axis=1)
    is_fluid = moduli.min(axis=1) < _LEAST_SHEAR * modulus
    is_unpaired = (along == 0) & (along[:, :, ::-1] != 0)
    is_outside = layers.outside[axes, positions]
    is_compressed = (moduli == modulus[:, None])[:, :, None]
    is_whole = ~(is_unpaired & (is_outside | is_compressed)).any(axis=(1, 2))

    # Where a PML ends at a wall, the loss on the diagonal is that of couplings to zeros. They mirror the opposite ones.
    ghosts = along[:, :, ::-1] * (is_unpaired & is_outside & (own != 1))
    of_ghosts = -(ghosts / factors).sum(axis=(1, 2))
    shares = np.divide(rest.imag, of_ghosts.imag, out=np.zeros(len(rest)), where=of_ghosts.imag != 0)
    shares = np.clip(shares, 0, _LARGEST_GHOST)
    along = along + ghosts * shares[:, None, None]

    couplings = np.column_stack([*along.swapaxes(0, 1), *mixed.swapaxes(0, 1)])
    bound = np.abs(couplings).sum(axis=1) - along.sum(axis=(1, 2))
    return RowTerms(couplings, bound, shares * of_ghosts - rest, modulus, is_whole, is_fluid, rotations)
