"""The two grids of a star, and what lies between them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...linalg.collectives import Collectives
from ...linalg.execution import Execution
from ...linalg.halo import Halo
from ...linalg.partition import Partition, Rearrangement, index_of
from ...linalg.patch import Patch
from ...linalg.row_kernels import Csr
from ...linalg.simd import aligned_zeros, vector_width
from ...linalg.threads import in_spans
from ...linalg.vector_kernels import from_parts, to_parts
from ...linalg.wavefront import LineTables, Wavefront
from ...spectrum.analysis import Analysis
from ..route import Unsuitable
from . import two_grid_kernels
from .line_coefficients import line_stretch
from .line_kernels import StarTerms
from .lines import Star
from .star import StarWave
from .two_grid_coefficients import CoarseLine, coarsen, radians, richardson_steps
from .two_grid_kernels import add_across, box_squares, padded

_REAL = np.dtype(np.float32)

_COARSE_POINTS = 3.8  # To the shortest wavelength.
_STRETCHED_POINTS = 4.3  # The same along an axis with a PML, which shortens the waves and is hard to smooth.
_LARGEST_RATIO = 5  # The smoother's degree grows with it, and the coarse grid is nearly free long before.
_FEWEST_POINTS = 8  # Along an axis of the coarse grid.
_UNSAMPLED = 1.5  # How far a mass may exceed those of the sample. Beyond, it is rather what a wall has left over.


class FineGrid:
    """Holds a right-hand side, a solution and its residual for ``K - mass``. Each is two rows of the ``patch``."""

    def __init__(self, partition: Partition, patch: Patch, star: Star, terms: StarTerms, execution: Execution) -> None:
        self._partition = partition
        self._lanes = vector_width(_REAL)
        self.patch = patch
        self._operator = self._create_operator(star)
        self._fields = aligned_zeros(two_grid_kernels.FIELD_ROWS, patch.length, _REAL)
        self._latest = 0  # The iterate that holds the solution.

        lines = {axis: line for axis, line in enumerate(star.lines) if line is not None}
        diagonal = partition.outer(np.add, {k: line.couplings[:, 1] for k, line in lines.items()}, np.complex64)
        diagonal -= terms.mass
        self._bands = None
        if partition.ranks.any(len(terms.bands)):
            self._bands = aligned_zeros(terms.bands.shape[1], patch.length, _REAL)
            for row, (band, values) in enumerate(zip(self._bands, terms.bands.T, strict=True)):
                band[patch.places] = values
                axis, side = divmod(row, 2)
                if axis in lines:
                    couplings = partition.outer(np.add, {axis: lines[axis].couplings[:, 2 * side]}, np.complex64)
                    diagonal -= (values - 1) * couplings
            patch.exchange(self._bands)
        self.store(diagonal, self._rows(two_grid_kernels.DIAGONAL_ROW))
        patch.exchange(self._rows(two_grid_kernels.DIAGONAL_ROW))

        rows = len(self._fields) + (0 if self._bands is None else len(self._bands))
        self._wavefront = Wavefront(patch, rows * _REAL.itemsize, execution)
        self.threads = self._wavefront.threads

    def _create_operator(self, star: Star) -> two_grid_kernels.FineOperator:
        """Couplings to a point beyond the ends need no table, since it is zero. That point needs one, to stay so."""
        tables = LineTables(self.patch, two_grid_kernels.TABLE_ROWS, _REAL)
        weights = np.zeros(3, _REAL)
        for axis, line in enumerate(star.lines):
            if line is None:
                continue
            weights[axis] = line.weights[0]
            lower, _, upper = line.couplings.T
            tables.store(axis, 0, np.array([lower.real, lower.imag, upper.real, upper.imag]))
            is_usual = np.isin([lower, upper], (0, line.weights[0])).all(axis=0) & (lower + upper != 0)
            tables.flag(axis, axis, ~is_usual, padding=True)
        return two_grid_kernels.FineOperator(tables.flags, tuple(weights), tables.tables)

    def _rows(self, first: int) -> np.ndarray:
        return self._fields[first : first + 2]

    @property
    def source(self) -> np.ndarray:
        return self._rows(two_grid_kernels.SOURCE_ROW)

    @property
    def solution(self) -> np.ndarray:
        return self._rows(2 * self._latest)

    @property
    def residual(self) -> np.ndarray:
        """The residual, which is up to date after `start` and `smooth`."""
        return self._rows(2 - 2 * self._latest)

    def store(self, values: np.ndarray, rows: np.ndarray, scale: float = 1) -> None:
        """Copy complex values of the own points, times a scale, into two rows."""
        to_parts(values, np.broadcast_to(1.0, len(values)), scale, self.patch.places, *rows)

    def read(self, rows: np.ndarray, scale: float, values: np.ndarray) -> None:
        """The reverse of `store`."""
        from_parts(rows, self.patch.places, complex(scale), 1j * scale, values)

    def start(self) -> None:
        """Start from zero, for the source that has been stored."""
        self.patch.exchange(self.source)
        self.solution[:] = 0
        self.residual[:] = self.source

    def smooth(self, steps: np.ndarray) -> None:
        """Take Richardson steps of these complex sizes, and find the residual."""
        first = self._latest
        factors = np.zeros((first + len(steps) + 1, 3), _REAL)
        factors[first:-1] = np.transpose([np.ones(len(steps)), steps.real, steps.imag])
        factors[-1] = (0, 1, 0)
        front = self._wavefront
        arguments = (front.strides, front.jumps, factors, self._fields, self._operator, self._bands)
        exchanges = [[self.patch.wave_exchange(self._rows(row))] for row in (0, 2)]
        front.run(range(first, len(factors)), exchanges, two_grid_kernels.richardson_steps, *arguments, self._lanes)
        self._latest = (first + len(steps)) % 2

    def residual_norm(self) -> float:
        """Return the norm of the residual, and leave zeros at other ranks' points in the own box."""
        self.residual[:, self.patch.strangers] = 0
        low, high = (corner - self.patch.corner for corner in self._partition.own_box())
        total = sum(box_squares(self.patch.as_grid(row), low, high) for row in self.residual)
        return math.sqrt(self._partition.ranks.sum(total))


def _add_product(matrix: Csr, source: np.ndarray, out: np.ndarray) -> None:
    planes, rows, line = out.shape
    in_spans(rows, add_across, matrix, source, out, rows_an_item=planes * line)


def _product(matrix: Csr, source: np.ndarray) -> np.ndarray:
    out = np.zeros((len(source), len(matrix.starts) - 1, source.shape[2]), np.float32)
    _add_product(matrix, source, out)
    return out


def _along_x(matrix: Csr, grid: np.ndarray) -> np.ndarray:
    """The kernel needs its vectors across the axis, so the grid is transposed. This is done where it is smallest."""
    nz, ny, nx = grid.shape
    transposed_grid = _product(matrix, np.ascontiguousarray(grid.reshape(nz * ny, nx).T)[None])[0]
    return np.ascontiguousarray(transposed_grid.T).reshape(nz, ny, len(transposed_grid))


class Transfer:
    """A rank's fine points reach a *window* of coarse ones, whose owners add up what the ranks restrict to them.

    A fine array is a real and an imaginary row of the patch, and a coarse one holds a rank's own points.
    """

    def __init__(self, fine: Partition, patch: Patch, lines: Sequence[CoarseLine | None], coarse: Partition) -> None:
        self._patch = patch
        self._interpolations: list[Csr] = []
        self._restrictions: list[Csr] = []
        self._means: list[Csr] = []
        windows = [self._add_axis(fine, axis, line) for axis, line in enumerate(lines)]
        self._shape = tuple(len(window) for window in windows[::-1])

        z, y, x = np.meshgrid(*windows[::-1], indexing="ij", sparse=True)
        first, end = coarse.own_range
        self._own = end - first
        self._places = index_of(coarse.numbering, (x, y, z)).ravel() - first
        foreign = np.flatnonzero((self._places < 0) | (self._places >= self._own))
        ghosts = self._places[foreign] + first
        self._places[foreign] = self._own + np.arange(len(foreign))
        self._halo = Halo(coarse.ranks, coarse.ranges, ghosts, self._places[foreign])
        self._buffer = np.zeros(self._own + len(foreign), complex)

    def _add_axis(self, fine: Partition, axis: int, line: CoarseLine | None) -> np.ndarray:
        """Store the matrices between the own indices of the patch and the window, and return that."""
        low, high = (corner[axis] for corner in fine.own_box())
        one = sp.identity(1, format="csr")
        given = (one, one, one) if line is None else (line.interpolation, line.restriction, line.mean)
        own_rows = [matrix[low:high].toarray() for matrix in given]
        window = np.flatnonzero(own_rows[0].any(axis=0) | own_rows[2].any(axis=0))
        interpolation, restriction, mean = in_patch = np.zeros((3, self._patch.shape[2 - axis], len(window)))
        first = low - self._patch.corner[axis]
        in_patch[:, first : first + high - low] = [rows[:, window] for rows in own_rows]
        self._interpolations.append(padded(interpolation))
        self._restrictions.append(padded(restriction.T))
        self._means.append(padded(mean.T))
        return window

    def restrict(self, rows: np.ndarray) -> np.ndarray:
        """Return a field on the coarse grid. It must be zero at the strangers, and the result holds until the next."""
        return self._coarsened(self._restrictions, rows)

    def mean(self, rows: np.ndarray) -> np.ndarray:
        """As `restrict`, for a coefficient."""
        return self._coarsened(self._means, rows)

    def _coarsened(self, matrices: list[Csr], rows: np.ndarray) -> np.ndarray:
        nz, ny, line = self._patch.shape
        window = np.empty(self._shape, complex)
        for part, row in zip((window.real, window.imag), rows, strict=True):
            grid = _product(matrices[2], self._patch.as_grid(row).reshape(1, nz, -1)).reshape(-1, ny, line)
            part[...] = _along_x(matrices[0], _product(matrices[1], grid))
        self._buffer[:] = 0
        self._buffer[self._places] = window.ravel()
        self._halo.add_to_owners(self._buffer[None])
        return self._buffer[: self._own]

    def add_interpolated(self, coarse: np.ndarray, rows: np.ndarray) -> None:
        """Add a coarse field to the own box of a fine one."""
        nz, ny, line = self._patch.shape
        self._buffer[: self._own] = coarse
        self._halo.exchange(self._buffer[None])
        window = self._buffer[self._places].reshape(self._shape)
        along_x, along_y, along_z = self._interpolations
        for part, row in zip((window.real, window.imag), rows, strict=True):
            grid = _product(along_y, _along_x(along_x, part.astype(np.float32)))
            _add_product(along_z, grid.reshape(1, -1, ny * line), self._patch.as_grid(row).reshape(1, nz, -1))


class Levels(NamedTuple):
    """The inverse is ``after`` times that of the fine grid, times ``before``. ``steps`` are the smoother's."""

    fine: FineGrid
    transfer: Transfer
    coarse: StarWave
    steps: np.ndarray
    before: np.ndarray
    after: np.ndarray | None
    share: float  # Of the coarse points in the fine.
    rearrangement: Rearrangement


def ratios(star: Star, mass: float) -> dict[int, float]:
    """Return the ratio of the spacings along each axis, for waves of up to this mass."""
    found = {}
    for axis, line in enumerate(star.lines):
        if line is not None:
            most = min(_LARGEST_RATIO, (line.free.stop - line.free.start) / _FEWEST_POINTS)
            points = _COARSE_POINTS if (line_stretch(line) == 1).all() else _STRETCHED_POINTS
            found[axis] = float(np.clip(2 * np.pi / (points * radians(line, mass)), 1, most))
    return found


def create_levels(analysis: Analysis, star: Star, execution: Execution) -> Levels:
    matrix = analysis.matrix
    terms = star.terms(matrix, analysis.left, analysis.free)
    if terms is None:
        raise Unsuitable("some rows do not follow the lines through the middle of the grid")
    partition = star.stencil.partition(matrix)
    _require_no_obstacles(analysis, star, partition)
    largest = min(matrix.ranks.max(terms.mass.real.max(initial=0)), _UNSAMPLED * star.masses.real.max())
    has_bands = matrix.ranks.any(len(terms.bands))
    after = _take_out_density(analysis, star, partition, terms) if has_bands else None

    rearrangement = Rearrangement(partition, 1)
    partition = rearrangement.partition
    terms = terms._replace(mass=rearrangement.to_boxes(terms.mass))
    if has_bands and rearrangement.moves:
        terms = terms._replace(bands=np.column_stack([rearrangement.to_boxes(band) for band in terms.bands.T]))
    patch = Patch.in_order(partition, 1)
    fine = FineGrid(partition, patch, star, terms, execution)

    by_axis = ratios(star, largest)
    lines = _coarse_lines(matrix.ranks, star, by_axis, largest)
    shape = np.array([1 if line is None else len(line.potential) for line in lines])
    reach = max(len(line.line.weights) // 2 for line in lines if line is not None)
    boxes = Partition.in_boxes(matrix.ranks, shape, partition.phases, reach)
    transfer = Transfer(partition, patch, lines, boxes)

    fine.store(terms.mass, fine.residual)
    potentials = {axis: line.potential for axis, line in enumerate(lines) if line is not None}
    mass = transfer.mean(fine.residual).astype(np.complex64) - boxes.outer(np.add, potentials, np.complex64)
    coarse = StarWave(boxes, [line and line.line for line in lines], mass, execution)
    if not coarse.theta:
        raise Unsuitable("the coarse grid shows no waves")
    pairs = [(given, line) for given, line in zip(star.lines, lines, strict=True) if given and line]
    steps = richardson_steps(pairs, star.masses)
    return Levels(fine, transfer, coarse, steps, terms.before, after, shape.prod() / matrix.size, rearrangement)


def _coarse_lines(ranks: Collectives, star: Star, by_axis: dict[int, float], mass: float) -> list[CoarseLine | None]:
    """Each axis is coarsened on a rank of its own, if there are enough."""
    owners = {axis: axis % ranks.size for axis in by_axis}
    own = {
        axis: coarsen(line, by_axis[axis], mass)
        for axis, line in enumerate(star.lines)
        if line is not None and owners[axis] == ranks.rank
    }
    return [ranks.from_rank(owners[axis], own.get(axis)) if axis in owners else None for axis in range(3)]


def _require_no_obstacles(analysis: Analysis, star: Star, partition: Partition) -> None:
    if analysis.free is True:
        return
    count = np.prod([line.free.stop - line.free.start for line in star.lines if line is not None])
    if partition.ranks.sum(analysis.free) != count:
        raise Unsuitable("there are Dirichlet rows inside the grid")


def _take_out_density(analysis: Analysis, star: Star, partition: Partition, terms: StarTerms) -> np.ndarray:
    """Change the terms, in place, to those for ``u / sqrt(density)``, and return that root.

    That leaves the couplings equal but for second differences of the density, and puts the rest into the mass.
    """
    if not analysis.symmetry.exact:
        raise Unsuitable("no density explains how the couplings vary")
    lines = {axis: line for axis, line in enumerate(star.lines) if line is not None}
    volumes = {}
    for axis, line in lines.items():
        sizes = np.abs(line.couplings)
        steps = np.divide(sizes[:-1, 2], sizes[1:, 0], out=np.ones(len(sizes) - 1), where=sizes[1:, 0] > 0)
        volumes[axis] = np.cumprod(np.append(1, steps))
    root = np.sqrt(np.abs(terms.before / analysis.symmetry.factors) * partition.outer(np.multiply, volumes, float))
    root = np.where(root > 0, root / partition.ranks.max(root), 1).astype(np.float32)

    patch = Patch.in_order(partition, 1)
    [padded] = roots = aligned_zeros(1, patch.length, np.float32)
    padded[patch.places] = root
    patch.exchange(roots)
    for axis, line in lines.items():
        for side, jump in enumerate((-patch.strides[axis], patch.strides[axis])):
            band = terms.bands[:, 2 * axis + side]
            change = band * (padded[patch.places + jump] / root - 1)
            terms.mass[:] -= change * partition.outer(np.add, {axis: line.couplings[:, 2 * side]}, np.complex64)
            band += change
    terms.before[:] /= root
    return root
