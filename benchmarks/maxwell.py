"""Maxwell's equations on Yee grids, in the forms and numberings that FDFD codes use. The first axis runs slowest."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

Material = Callable[[int, Sequence[np.ndarray]], Any]  # Of a component, and of coordinates that run from 0 to 1.

_PML_LOSS = 27.6  # A cubic profile's peak, times the wavenumber and the width, for a reflection of 1e-6.
_SPONGE_LOSS = 1.5


@dataclass(frozen=True)
class Axis:
    """So many cells, which shrink towards the middle by up to ``grading``, with ``layer`` absorbing ones at each end.

    ``ends`` is one of these:

    - ``removed``, ``kept``: conducting walls, without their rows or with Dirichlet rows;
    - ``forward``, ``backward``: as many nodes as cells, the first or the last of which has nothing beyond it.

    The last two are periodic if there is a Bloch ``phase``.
    """

    cells: int
    layer: int = 0
    ends: str = "removed"
    phase: complex = 0
    grading: float = 0
    size: float = 1

    def positions(self, odd: bool) -> np.ndarray:
        """Return the middles of the cells, or the nodes, in half cells."""
        if odd:
            return np.arange(1, 2 * self.cells, 2)
        first = 0 if self.ends in ("kept", "forward") else 2
        return np.arange(first, 2 * self.cells + (self.ends in ("kept", "backward")), 2)

    def depth(self, positions: np.ndarray) -> np.ndarray:
        from_end = np.minimum(positions, 2 * self.cells - positions) / 2
        return np.maximum(1 - from_end / self.layer, 0) if self.layer else 0 * from_end

    def lengths(self, positions: np.ndarray, wavenumber: float, stretched: bool) -> np.ndarray:
        lengths = self.size * (1 - self.grading * np.exp(-(((positions / (2 * self.cells) - 0.5) / 0.12) ** 2)))
        peak = stretched * _PML_LOSS / (wavenumber * self.size * max(self.layer, 1))
        return lengths * (1 + 1j * peak * self.depth(positions) ** 3)

    def difference(self) -> Any:
        """Return the differences of values at the nodes over each cell."""
        nodes = self.positions(odd=False) // 2
        spread = sp.lil_matrix(sp.identity(self.cells + 1, dtype=complex).tocsc()[:, nodes])
        if self.phase and self.ends == "forward":
            spread[-1, 0] = self.phase
        elif self.phase:
            spread[0, -1] = 1 / self.phase
        return sp.diags([-1.0, 1.0], [0, 1], (self.cells, self.cells + 1)) @ spread


def uniform(value: complex) -> Material:
    return lambda component, at: value


def ball(value: Any, radius: float = 0.16) -> Material:
    """Return a ball off the centre, in a vacuum. Three values make it anisotropic."""

    def material(component: int, at: Sequence[np.ndarray]) -> Any:
        inside = (at[0] - 0.56) ** 2 + (at[1] - 0.5) ** 2 + (at[2] - 0.48) ** 2 < radius**2
        return np.where(inside, np.broadcast_to(value, 3)[component], 1)

    return material


@dataclass(frozen=True)
class Maxwell:
    """``curl (1 / mu) curl - k² eps``, component by component.

    The ``form`` of the layers is a ``sponge``, or a PML that is ``stretched``, ``symmetrised`` or ``uniaxial``. Edges
    where ``conductor`` is true get Dirichlet rows.
    """

    axes: Sequence[Axis]
    form: str = "stretched"
    wavelength: float = 15
    eps: Material = field(default_factory=lambda: ball(2.25))
    mu: Material = field(default_factory=lambda: uniform(1))
    conductor: Material = field(default_factory=lambda: uniform(False))

    @classmethod
    def cube(cls, cells: int, form: str = "stretched", grading: float = 0, **others: Any) -> "Maxwell":
        return cls([Axis(cells, min(10, cells // 4), grading=grading)] * 3, form, **others)

    def points(self, on_faces: bool = False) -> np.ndarray:
        """Return the three positions, and the component, of each edge or face."""
        blocks = []
        for component in range(3):
            lines = [axis.positions((a == component) != on_faces) for a, axis in enumerate(self.axes)]
            blocks.append(np.reshape(np.meshgrid(*lines, [component], indexing="ij"), (4, -1)))
        return np.concatenate(blocks, axis=1)

    def _sample(self, material: Material, points: np.ndarray) -> np.ndarray:
        at = [positions / (2 * axis.cells) for positions, axis in zip(points, self.axes, strict=False)]
        return np.choose(points[3], [material(component, at) for component in range(3)])

    def _metric(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the stretched length along each component, and the area across it."""
        wavenumber = 2 * np.pi / self.wavelength
        lengths = [axis.lengths(points[a], wavenumber, self.form != "sponge") for a, axis in enumerate(self.axes)]
        along = np.choose(points[3], lengths)
        return along, lengths[0] * lengths[1] * lengths[2] / along

    def _curl(self, conjugate: bool) -> Any:
        def block(face: int, edge: int) -> Any:
            across = 3 - face - edge
            factors = [sp.identity(len(axis.positions(a == edge))) for a, axis in enumerate(self.axes)]
            factors[across] = self.axes[across].difference()
            return (-1 if (edge - face) % 3 == 1 else 1) * reduce(sp.kron, factors)

        curl = sp.bmat([[block(face, edge) if face != edge else None for edge in range(3)] for face in range(3)], "csr")
        return curl.conj() if conjugate else curl

    def matrix(self) -> Any:
        edges = self.points()
        faces = self.points(on_faces=True)
        length, area = self._metric(edges)
        face_length, face_area = self._metric(faces)
        eps = self._sample(self.eps, edges)
        if self.form == "sponge":
            depth = np.max([axis.depth(edges[a]) for a, axis in enumerate(self.axes)], axis=0)
            eps = eps * (1 + 1j * _SPONGE_LOSS * depth**2)
        weights = sp.diags(face_length / face_area / self._sample(self.mu, faces))
        mass = sp.diags((2 * np.pi / self.wavelength) ** 2 * eps * area / length)
        matrix = self._curl(conjugate=True).T @ weights @ self._curl(conjugate=False) - mass

        root = np.sqrt(length) / np.sqrt(area)
        left, right = {"stretched": (1 / area, length), "symmetrised": (root, root)}.get(self.form, (1, 1))
        free = ~self.fixed()
        matrix = sp.csr_matrix(sp.diags(left * free + 0j) @ matrix @ sp.diags(right * free + 0j) + sp.diags(1.0 - free))
        matrix.eliminate_zeros()
        return matrix

    def fixed(self) -> np.ndarray:
        edges = self.points()
        fixed = self._sample(self.conductor, edges).astype(bool)
        for a, axis in enumerate(self.axes):
            if axis.ends == "kept":
                fixed |= edges[a] % (2 * axis.cells) == 0
        return fixed

    def dipole(self) -> np.ndarray:
        """Return the load of a dipole along the last axis, beside the middle."""
        edges = self.points()
        wanted = [2 * share * axis.cells for share, axis in zip((0.33, 0.46, 0.5), self.axes, strict=True)]
        distances = np.abs(edges[:3].T - wanted).sum(axis=1) + np.where(edges[3] == edges[3].max(), 0, np.inf)
        return np.eye(1, len(distances), distances.argmin())[0] + 0j

    def problem(self) -> tuple[Any, np.ndarray]:
        return self.matrix(), self.dipole()

    def order(self, by_cell: bool, axes: Sequence[int] = range(3), components: Sequence[int] = range(3)) -> np.ndarray:
        """Return the rows in another numbering, whose ``axes`` run from the slowest to the fastest."""
        edges = self.points()
        cells = [(edges[a] - (self.axes[a].ends == "backward")) // 2 for a in reversed(axes)]
        places = np.argsort(components)[edges[3]]
        return np.lexsort([places, *cells] if by_cell else [*cells, places])


def waveguide(cells: int) -> Maxwell:
    """Return two periods of a toothed silicon strip on glass, in cells that are finest in the core."""

    def eps(component: int, at: Sequence[np.ndarray]) -> Any:
        half_width = np.where(np.sin(4 * np.pi * at[0]) > 0, 0.17, 0.14)
        half_height = 0.1
        height = at[2] - 0.5
        core = (np.abs(at[1] - 0.5) < half_width) & (np.abs(height) < half_height)
        return np.where(core, 12.1, np.where(height < 0, 2.1, 1))

    across = Axis(cells, min(10, cells // 4), grading=0.5)
    return Maxwell([Axis(cells, ends="forward", phase=1, size=0.5), across, across], wavelength=32, eps=eps)


def wrapped(cells: int) -> Maxwell:
    """Return a cube whose axes all wrap around behind their PML, as in many FDFD codes."""
    return Maxwell([Axis(cells, min(10, cells // 4), "forward", phase=1)] * 3)
