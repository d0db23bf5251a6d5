"""Leapfrog for ``(K - mass) y = f`` on a grid, where ``K`` is a wide star with a line's operator along each axis."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np

from ...linalg.execution import Block, Execution
from ...linalg.matrix import Matrix
from ...linalg.partition import Partition, Rearrangement
from ...linalg.patch import Patch
from ...linalg.simd import FLOOR, aligned_zeros, vector_width
from ...linalg.vector_kernels import from_parts, pack_halves, to_parts
from ...linalg.wavefront import LineTables, Wavefront
from ...polynomials import fdtd_coefficients
from ...polynomials.leapfrog_coefficients import drive_factors, one_pole, period, phasor_weights
from ...polynomials.time_stepper import TimeStepper
from ..problem import extent_of
from ..route import Pace, RouteContext, Unsuitable
from ..stepping import Stepper, TimeScheme
from . import star_kernels
from .line_coefficients import FilteredLine, filtered_line
from .lines import ScalarStructure, Star
from .stencil_kernels import ITERATES

_REAL = np.dtype(np.float32)
_BUSY_ROWS = 8  # That count towards a wavefront's size: a PML's states are seldom touched.
_SAMPLE = 2000  # About how many points, of all ranks together, have a say in the frequency.
_SAME = 1e-7  # Of the stiffness. Weights that are this near to the usual ones are those in single precision.

# A wave slows down where the mass is above that which suits the time step, and also where it is below.
_SLOWED = 0.3
_LONGEST_PERIOD = 20  # Steps for each point of the longest axis. Most of a medium may have next to no mass.

_PERIODS = 5  # That an application lasts at least,
_STEPS_A_POINT = 3.5  # and likewise for the extent of the grid.
_COST = 0.1  # Of a step, in the units of `Engine`.
_FLOPS = 2  # For each entry.
_PACE = Pace(longest=3)


def usual_steps(theta: float, shape: np.ndarray) -> int:
    return round(max(_PERIODS * period(theta), _STEPS_A_POINT * extent_of(shape)))


class StarWave(TimeStepper[np.ndarray]):
    """Steps one real field, in single precision. ``mass`` is NaN at the points that stay zero.

    Attributes
    ----------
    theta
        The radians of a step, with the sign of the losses. It is 0 if the medium has no waves.
    """

    cost = _COST

    def __init__(
        self, partition: Partition, lines: Sequence[FilteredLine | None], mass: np.ndarray, execution: Execution
    ) -> None:
        super().__init__(partition.ranks, replace(execution, single=True))
        self._partition = partition
        self._lines = {axis: line for axis, line in enumerate(lines) if line is not None}
        self._reach = len(self._lines[0].weights) // 2
        self._lanes = vector_width(_REAL)
        self._patch = Patch.in_order(partition, self._reach)

        bounds = {axis: np.abs(line.couplings).sum(axis=1) / line.stretch.real**2 for axis, line in self._lines.items()}
        bound = np.where(np.isnan(mass), 0, partition.outer(np.add, bounds, _REAL))
        mass = np.nan_to_num(mass)
        self.theta = self._frequency(mass, bound)
        if not self.theta:
            return
        self.degree = usual_steps(self.theta, partition.shape)
        self._scales = partition.outer(np.multiply, {k: line.scales for k, line in self._lines.items()}, np.complex64)
        terms = fdtd_coefficients.electric(mass, bound, self.theta)
        self._source_scale = terms.source_scale / self._scales

        absorbs = [axis in self._lines and (self._lines[axis].stretch != 1).any() for axis in range(3)]
        counts = [star_kernels.STATES_AN_AXIS if has_layer else 0 for has_layer in absorbs]
        *states, rows = np.cumsum([ITERATES, *counts]).tolist()
        self._operator = self._create_operator(terms, tuple(states))
        self._fields = aligned_zeros(rows, self._patch.length, _REAL)
        self._source = aligned_zeros(1, self._patch.length, _REAL)
        self._wavefront = Wavefront(self._patch, _BUSY_ROWS * _REAL.itemsize, execution)
        self.threads = self._wavefront.threads
        self.name = self._describe()

    def _describe(self) -> str:
        size = " x ".join(str(length) for length in self._partition.shape if length > 1)
        words = ["wide star", f"{2 * self._reach * len(self._lines) + 1} points", f"grid {size}"]
        words.append(f"{self._patch.steps} steps a pass")
        if self._partition.phases.any():
            words.append("periodic")
        if len(self._fields) > ITERATES:
            words.append("filtered PML")
        return ", ".join([*words, "one real field"])

    def _frequency(self, mass: np.ndarray, bound: np.ndarray) -> float:
        ranks = self._partition.ranks
        sample = slice(None, None, int(self._partition.ranges[-1]) // _SAMPLE | 1)
        free = bound[sample] > 0
        shares = np.concatenate(ranks.gather(mass[sample][free] / bound[sample][free]))
        with_waves = shares.real[shares.real > 0]
        if not len(with_waves):
            return 0.0
        losses = sum(line.stretch.imag.sum() for line in self._lines.values()) or ranks.sum(mass.imag)
        lowest = 2 * math.pi / (_LONGEST_PERIOD * self._partition.shape.max())
        return math.copysign(max(fdtd_coefficients.frequency(with_waves, _SLOWED), lowest), losses)

    def _create_operator(self, terms: fdtd_coefficients.Electric, states: tuple) -> star_kernels.StarOperator:
        patch = self._patch
        coefficients = aligned_zeros(star_kernels.COEFFICIENT_ROWS, patch.length, _REAL)
        is_free = terms.source_scale > 0
        coefficients[star_kernels.DIAGONAL_ROW, patch.places] = (
            2 - terms.loss - terms.source_scale * terms.drude
        ) * is_free
        coefficients[star_kernels.MEMORY_ROW, patch.places] = (1 - terms.loss) * is_free
        coefficients[star_kernels.SCALE_ROW, patch.places] = terms.source_scale
        patch.exchange(coefficients)

        reach = self._reach
        tables = LineTables(patch, star_kernels.FILTER_ROWS + 2 * reach + 1, _REAL)
        weights = np.zeros((3, reach + 1), _REAL)
        for axis, line in self._lines.items():
            weights[axis] = line.weights[reach:]
            tables.store(axis, 0, np.concatenate([one_pole(line.stretch, self.theta), line.couplings.T]))
            differs = (line.couplings != 0) & (np.abs(line.couplings - line.weights) > _SAME * line.weights[reach])
            tables.flag(axis, axis, differs.any(axis=1))
            tables.flag(axis, star_kernels.LAYER_BIT + axis, line.stretch != 1)
        return star_kernels.StarOperator(tables.flags, coefficients, tuple(map(tuple, weights)), tables.tables, states)

    def drive(self, length: float) -> np.ndarray:
        """Return what drives about ``length`` times the usual steps."""
        return np.diff(fdtd_coefficients.current(self.theta, self.degree, length), prepend=0)

    def _load(self, group: Block, scales: Sequence[float]) -> np.ndarray:
        fields = self._fields
        fields[:ITERATES] = 0
        to_parts(group[0], self._source_scale, scales[0], self._patch.places, *fields[:ITERATES])
        self._patch.exchange(fields[:ITERATES])
        pack_halves(*fields[:ITERATES].view(np.uint32), self._source[0].view(np.uint32))
        fields[:] = 0
        return fields

    def _step(self, source: np.ndarray, fields: np.ndarray) -> None:
        patch = self._patch
        drive = drive_factors(source, 1, _REAL)
        front = self._wavefront
        arguments = (front.strides, front.jumps, drive, FLOOR[_REAL], fields, self._source, self._operator, self._lanes)
        # If no ghost is stepped, only the latest iterate is read there.
        exchanged = np.split(fields[:ITERATES], ITERATES) if patch.steps == 1 else [fields]
        front.run(
            range(len(drive)), [[patch.wave_exchange(rows)] for rows in exchanged], star_kernels.star_steps, *arguments
        )

    def _read(self, fields: np.ndarray, steps: int, factors: Sequence[float], group: Block) -> None:
        [y], [factor] = group, factors
        last = steps % ITERATES
        a, b = phasor_weights(self.theta)
        from_parts((fields[last], fields[1 - last]), self._patch.places, complex(a * factor), complex(b * factor), y)
        y *= self._scales


class _WideStarWave(StarWave):
    """The same for a host's matrix, whose vectors may have to be moved into boxes."""

    def __init__(
        self, matrix: Matrix, star: Star, lines: Sequence[FilteredLine | None], mass: np.ndarray, execution: Execution
    ) -> None:
        self._matrix = matrix
        self._rearrangement = Rearrangement(star.stencil.partition(matrix), star.reach)
        super().__init__(self._rearrangement.partition, lines, self._rearrangement.to_boxes(mass), execution)

    def _in_own_form(self, group: Block) -> AbstractContextManager[Block]:
        return self._rearrangement.in_boxes(group)

    def _read(self, fields: np.ndarray, steps: int, factors: Sequence[float], group: Block) -> None:
        super()._read(fields, steps, factors, group)
        self._matrix.count(steps, _FLOPS)


def wide_star_stepper(scalar: ScalarStructure, context: RouteContext) -> Stepper:
    """Return the time-stepper of a star of more than seven points with a PML."""
    symmetriser = context.symmetriser()
    analysis = context.problem.analysis
    matrix = analysis.matrix
    star = scalar.star
    assert star is not None
    lines = [line and filtered_line(line) for line in star.lines]
    if any(line is None and given is not None for line, given in zip(lines, star.lines, strict=True)):
        raise Unsuitable("filters cannot take the place of this PML")
    terms = star.terms(matrix, analysis.left, analysis.free)
    if terms is None:
        raise Unsuitable("some couplings do not follow the stretching of the PML")
    terms.mass[np.flatnonzero(np.logical_not(analysis.free))] = np.nan
    engine = _WideStarWave(matrix, star, lines, terms.mass, context.execution)
    if not engine.theta:
        raise Unsuitable("the rows show no waves")
    scheme = TimeScheme("leapfrog", engine.degree, engine.theta, engine.drive)
    return Stepper(engine, scheme, terms.before, free=analysis.free, pace=_PACE).by_symmetry(symmetriser)
