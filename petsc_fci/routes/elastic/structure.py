"""Find an elastic grid in the entries of a matrix, and the stretching of its PML."""

import math
from dataclasses import replace

import numpy as np

from ...linalg.dissection import GRID_WIDTH, Dissection
from ...linalg.grid import Grid
from ...linalg.sparse import sample_rows
from ...linalg.staggered import Unknowns
from ...linalg.staggered_kernels import COMPONENT
from ...polynomials.leapfrog_coefficients import STEEPEST
from ...spectrum.conventions import Findings
from ..problem import Structure, extent_of
from .coefficients import SCHEMES, Layers, RowTerms, coupling_stretches, phases_along, row_terms
from .kernels import read_rows

_PIECE = 2048  # Rows that are taken apart at a time.
_SAMPLE = 3000  # Rows, of all ranks together, that describe the medium.
# Radians. Different Qs of the two waves give the moduli phases that differ by less, and a PML reaches far more.
_MODULI_PHASE = 0.15
_KRYLOV_SLOWNESS = 6  # As measured with a PML, on which only ILU(0) and Kaczmarz sweeps converge.
_FLAT = 1e-6  # Radians. A smaller phase is rounding.


class ElasticStructure(Structure):
    """Displacements or velocities on a staggered grid.

    Attributes
    ----------
    points
        As in `Unknowns`.
    sample
        The terms of some rows of all ranks.
    side
        1 if the losses put the spectrum below the real axis, and otherwise -1.
    """

    def __init__(self, found: Findings, unknowns: Unknowns) -> None:
        super().__init__(found)
        matrix = self.matrix
        self.points = unknowns.points
        self.grid: Grid = unknowns.grid
        [self.scheme] = (each for each in SCHEMES if each.slots is unknowns.slots)

        count = math.ceil(_SAMPLE * matrix.local_size / matrix.size)
        points, entries = self._gathered(sample_rows(matrix.local_size, count))
        self.grid = replace(self.grid, stretching=self._stretching(_unstretched_cell(points, entries)))
        self.layers = self._layers()
        self.sample = row_terms(self.scheme, entries, points, self.layers)
        losses = self.grid.stretching.imag.sum() or np.sin(np.angle(self.sample.mass)).sum()
        self.side = 1 if losses >= 0 else -1

    @property
    def extent(self) -> float:
        return extent_of(self.grid.shape)

    @property
    def length(self) -> float:
        return self.extent

    @property
    def krylov_slowness(self) -> float:
        return _KRYLOV_SLOWNESS

    def estimate_dissection(self) -> Dissection:
        """A cross-section has all components, and is as thick as the stencil reaches."""
        short, middle, long = np.sort(self.grid.shape).tolist()
        reach = self.scheme.reach
        section = self.grid.components * reach * short * middle
        return Dissection.of(self.matrix.size, section, GRID_WIDTH * middle / reach, long / reach)

    def terms(self, dtype: np.dtype) -> RowTerms:
        """Return those of this rank's rows, with their couplings in a given precision."""
        count = self.matrix.local_size
        pieces = []
        for rows in np.array_split(np.arange(count), count // _PIECE + 1):
            terms = row_terms(self.scheme, self._entries(rows), self.points[rows], self.layers)
            pieces.append(terms._replace(couplings=terms.couplings.astype(dtype, order="F")))
        return RowTerms(*map(np.concatenate, zip(*pieces, strict=True)))

    def _entries(self, rows: np.ndarray) -> np.ndarray:
        """Return rows of the scaled operator in their slots. A Dirichlet row is empty."""
        slots = self.scheme.slots
        entries = np.zeros((len(rows), slots.max() + 2), complex)
        with self.matrix.rows() as stored:
            read_rows(stored, self.found.operator.left, self.points, self.grid.periods, slots, rows, entries)
        if isinstance(self.found.free, np.ndarray):
            entries[~self.found.free[rows]] = 0
        return entries

    def _gathered(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the points and the entries of a few rows of each rank."""
        points, entries = zip(*self.matrix.ranks.gather((self.points[rows], self._entries(rows))), strict=True)
        return np.concatenate(points), np.concatenate(entries)

    def _stretching(self, anchor: np.ndarray | None) -> np.ndarray:
        """Read the lines of cells through one that is not stretched. A layer deepens towards its end."""
        shape = self.grid.shape
        phases = np.full((3, 2 * shape.max()), np.nan)
        if anchor is not None:
            is_off = self.points[: self.matrix.local_size, :COMPONENT] >> 1 != anchor
            points, entries = self._gathered(np.flatnonzero(is_off.sum(axis=1) <= 1))
            for axis in self.scheme.axes:
                on_line = (np.delete(points[:, :COMPONENT] >> 1 == anchor, axis, axis=1)).all(axis=1)
                for turn in (0, 1):
                    chosen = on_line & (points[:, COMPONENT] == self.scheme.axes_from(axis)[-turn])
                    phases[axis, points[chosen, axis]] = phases_along(self.scheme, entries[chosen], turn)
        side = np.sign(np.nansum(phases))
        return 1 + 1j * side * np.array([_profile(side * line) for line in phases])

    def _layers(self) -> Layers:
        """The grid ends with the outermost rows that are equations."""
        ranks = self.matrix.ranks
        stretching = self.grid.stretching
        steps = self.scheme.steps
        stretches = np.ones((*stretching.shape, len(steps) + 1), complex)
        outside = np.zeros((*stretching.shape, len(steps)), bool)
        for axis in self.scheme.axes:
            end = 2 * self.grid.shape[axis]
            is_periodic = bool(self.grid.phases[axis])
            stretches[axis, :end] = coupling_stretches(self.scheme, stretching[axis, :end], is_periodic)
            positions = self.points[: self.matrix.local_size, axis][self.found.free]
            reached = np.arange(stretching.shape[1])[:, None] + steps
            outside[axis] = ((reached < ranks.min(positions)) | (reached > ranks.max(positions))) & (not is_periodic)
        return Layers(stretches, outside)


def _unstretched_cell(points: np.ndarray, entries: np.ndarray) -> np.ndarray | None:
    """Return a cell amid the whole rows whose couplings have one phase, if there are any."""
    squares = entries[:, :-1] ** 2
    spreads = np.abs(np.angle(squares * squares[:, :1].conj())).max(axis=1) / 2
    plain = points[squares.all(axis=1) & (spreads < _MODULI_PHASE), :COMPONENT]
    return np.median(plain, axis=0).astype(int) >> 1 if len(plain) else None


def _profile(phases: np.ndarray) -> np.ndarray:
    """Return ``sigma`` along an axis, given its phases where they could be read."""
    known = np.flatnonzero(np.isfinite(phases))
    if not phases[known].max(initial=0) > _MODULI_PHASE:
        return np.zeros(len(phases))
    measured = np.tan(np.clip(phases[known], 0, STEEPEST))
    sigma = np.interp(np.arange(known[0], known[-1] + 1), known, measured)
    sigma = np.maximum(np.minimum.accumulate(sigma), np.minimum.accumulate(sigma[::-1])[::-1])
    sigma[sigma < sigma.min() + _FLAT] = 0
    return np.pad(sigma, (known[0], len(phases) - 1 - known[-1]), "reflect", reflect_type="odd")
