"""Elastic waves on Virieux's staggered grid, in the forms and numberings that seismic codes use.

Depth is the first axis. Normal stresses lie at even positions, and a displacement at the odd ones of its own axis.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations, product
from typing import Any

import earth
import numpy as np
import scipy.sparse as sp

_WEIGHTS = {2: {1: 1.0}, 4: {1: 9 / 8, 3: -1 / 24}}  # Of a first difference, by the half cells to either side.
_ODD_POSITIONS = {"before": (-1, -2), "after": (1, 0), "around": (-1, 0), "between": (1, -2)}
_REFLECTION = 1e-3


@dataclass(frozen=True)
class Elastic:
    """The sediments of `earth.medium`, with ``ppw`` points to the shortest wave, in a PML of ``layer`` cells.

    Attributes
    ----------
    faces
        Where the displacements along an axis lie: ``before`` each node, ``after`` it, ``around`` it or ``between`` two.
    surface
        Whether the top is free of stress, and has no PML.
    ratio, shear_loss
        That of the two speeds, and how many times lossier shear waves are. With no ``loss``, neither has a Q.
    thomsen
        Epsilon, delta and gamma, for a vertical axis of symmetry.
    form
        The PML is ``stretched``, ``multiplied`` through, or replaced by a ``sponge``.
    periodic
        Whether the last axis is, with no PML.
    """

    shape: Sequence[int]
    order: int = 2
    ppw: float = 10
    layer: int = 6
    faces: str = "before"
    surface: bool = True
    sea: bool = False
    ratio: float = 1.8
    loss: bool = True
    shear_loss: float = 1
    thomsen: tuple[float, float, float] = (0, 0, 0)
    form: str = "stretched"
    periodic: bool = False

    @property
    def _axes(self) -> range:
        return range(len(self.shape))

    def _positions(self, axis: int, odd: bool) -> np.ndarray:
        first, beyond = _ODD_POSITIONS[self.faces] if odd else (0, 0)
        return np.arange(first, 2 * self.shape[axis] + beyond, 2)

    def _mesh(self, odd_axes: Sequence[int]) -> list[np.ndarray]:
        return [
            each.ravel()
            for each in np.meshgrid(*(self._positions(a, a in odd_axes) for a in self._axes), indexing="ij")
        ]

    def points(self) -> np.ndarray:
        """Return the positions and the component of each unknown, component by component."""
        return np.concatenate([[*(mesh := self._mesh([a])), 0 * mesh[0] + a] for a in self._axes], axis=1)

    def _around(self, values: np.ndarray, odd_axes: Sequence[int]) -> np.ndarray:
        """Return the values at all the nodes that are nearest to each point."""
        mesh = self._mesh(odd_axes)
        corners = product(*([0, 1] if a in odd_axes else [0] for a in self._axes))
        nodes = ([np.clip((mesh[a] + corner[a]) // 2, 0, self.shape[a] - 1) for a in self._axes] for corner in corners)
        return np.array([values[tuple(each)] for each in nodes])

    def _depths(self, odd_axes: Sequence[int]) -> list[np.ndarray]:
        """Return for each axis how far the points lie in its layers, from 0 to 1."""
        depths = []
        for axis, positions in enumerate(self._mesh(odd_axes)):
            from_end = self.shape[axis] - 1 - positions / 2
            if axis or not self.surface:
                from_end = np.minimum(from_end, positions / 2)
            is_open = self.layer and not (self.periodic and axis == self._axes[-1])
            depths.append(np.maximum(1 - from_end / self.layer, 0) if is_open else 0 * from_end)
        return depths

    def _stretches(self, odd_axes: Sequence[int]) -> list[np.ndarray]:
        wavenumber = 2 * np.pi / (self.ppw * self.ratio * 1.5)  # About that of the mean P wave.
        peak = -1.5 * np.log(_REFLECTION) / (max(self.layer, 1) * wavenumber) * (self.form != "sponge")
        return [1 + 1j * peak * depth**2 for depth in self._depths(odd_axes)]

    def _derivative(self, axis: int, odd_axes: Sequence[int]) -> Any:
        """Return the derivative along an axis, of a field that lies at the odd positions of some axes."""
        sources = self._positions(axis, axis in odd_axes)
        moves = sources - self._positions(axis, axis not in odd_axes)[:, None]
        if self.periodic and axis == self._axes[-1]:
            moves = (moves + self.shape[axis]) % (2 * self.shape[axis]) - self.shape[axis]
        line = sum(weight * np.sign(moves) * (np.abs(moves) == half) for half, weight in _WEIGHTS[self.order].items())
        blocks = [line if a == axis else sp.identity(len(self._positions(a, a in odd_axes))) for a in self._axes]
        stretch = self._stretches(list(set(odd_axes) ^ {axis}))[axis]
        return sp.diags(1 / stretch) @ reduce(lambda first, second: sp.kron(first, second, "csr"), blocks)

    def _medium(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """Return the density, the two vertical moduli, and the angular frequency times the spacing."""
        speed, density, loss = earth.medium(self.shape)
        is_water = (speed == earth.WATER_SPEED) & self.sea
        shear_speed = np.where(is_water, 0, speed / self.ratio)
        loss = loss * self.loss
        frequency = 2 * np.pi / self.ppw * min(shear_speed[~is_water].min(), speed.min())
        compression = density * speed**2 * (1 - 1j * loss)
        return density, compression, density * shear_speed**2 * (1 - 1j * self.shear_loss * loss), frequency

    def matrix(self) -> Any:
        density, c33, c44, frequency = self._medium()
        epsilon, delta, gamma = (each * (c44 != 0) for each in self.thomsen)
        c11 = c33 * (1 + 2 * epsilon)
        c66 = c44 * (1 + 2 * gamma)
        c13 = np.sqrt((c33 - c44) * (c33 * (1 + 2 * delta) - c44)) - c44

        blocks = np.empty((len(self.shape),) * 2, object)
        for a, b in product(self._axes, repeat=2):
            normal = (c11 if a else c33) if a == b else c11 - 2 * c66 if a and b else c13
            blocks[a, b] = -self._derivative(a, []) @ sp.diags(normal.ravel()) @ self._derivative(b, [b])
        for a, b in combinations(self._axes, 2):
            around = self._around(c66 if a else c44, [a, b])
            shear = around.all(axis=0) / np.mean(1 / np.where(around != 0, around, 1), axis=0)
            shear[self._mesh([a, b])[0] < 0] *= not self.surface
            for i, j in (a, b), (b, a):
                divergence = self._derivative(j, [a, b]) @ sp.diags(shear)
                blocks[i, i] -= divergence @ self._derivative(j, [i])
                blocks[i, j] -= divergence @ self._derivative(i, [j])

        rows = []
        for a in self._axes:
            mass = frequency**2 * self._around(density, [a]).mean(axis=0) + 0j
            mass[self._mesh([a])[0] < 0] /= 1 + self.surface
            if self.form == "sponge":
                mass *= 1 + 3j * np.max(self._depths([a]), axis=0) ** 2
            blocks[a, a] -= sp.diags(mass)
            rows.append(np.prod(self._stretches([a]), axis=0) if self.form == "multiplied" else np.ones(len(mass)))
        matrix = sp.csr_matrix(sp.diags(np.concatenate(rows)) @ sp.bmat(blocks))
        matrix.eliminate_zeros()
        return matrix

    def numbering(
        self, by_cell: bool, axes: Sequence[int] | None = None, components: Sequence[int] | None = None
    ) -> Any:
        """Return the rows in another numbering, whose ``axes`` run from the slowest to the fastest."""
        *positions, component = self.points()
        cells = [(positions[a] + (self.faces != "after")) // 2 for a in reversed(self._axes if axes is None else axes)]
        places = component if components is None else np.argsort(components)[component]
        return np.lexsort([places, *cells] if by_cell else [*cells, places])

    def forces(self, count: int = 1) -> np.ndarray:
        """Return a column for each of some vertical forces, at random places just under the surface or the top PML."""
        points = self.points()
        random = np.random.default_rng(0)
        across = [2 * random.integers(self.layer, length - self.layer, count) for length in self.shape[1:]]
        wanted = np.array([np.full(count, 3 + 2 * self.layer * (not self.surface)), *across, np.zeros(count)])
        return np.array([(each == points.T).all(axis=1) for each in wanted.T], complex).T

    def problem(self, by_cell: bool = True, sources: int = 1) -> tuple[Any, np.ndarray]:
        order = self.numbering(by_cell)
        return self.matrix()[order][:, order].sorted_indices(), self.forces(sources)[order].squeeze()


def under_a_sea(shape: Sequence[int]) -> Any:
    return Elastic(shape, sea=True).matrix()


def shots(shape: Sequence[int], count: int) -> Any:
    return sp.csc_matrix(Elastic(shape).forces(count))
