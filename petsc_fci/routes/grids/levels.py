"""The two grids of a star, and what lies between them."""

from typing import NamedTuple

import numpy as np

from ...linalg.execution import Execution
from ...linalg.patch import Partition, Patch
from ...linalg.simd import aligned_zeros
from ...spectrum.analysis import Analysis
from ..route import Unsuitable
from .fine import FineGrid
from .line_coefficients import line_stretch
from .line_kernels import Terms
from .lines import Star
from .smoothing_coefficients import richardson_steps
from .star import StarWave
from .transfer import Transfer
from .two_grid_coefficients import coarsen, radians

_COARSE_POINTS = 3.8  # To the shortest wavelength.
_STRETCHED_POINTS = 4.3  # The same along an axis with a PML, which shortens the waves and is hard to smooth.
_LARGEST_RATIO = 5  # The smoother's degree grows with it, and the coarse grid is nearly free long before.
_FEWEST_POINTS = 8  # Along an axis of the coarse grid.
_UNSAMPLED = 1.5  # How far a mass may exceed those of the sample. Beyond, it is rather what a wall has left over.


class Levels(NamedTuple):
    """The inverse is ``after`` times that of the fine grid, times ``before``. ``steps`` are the smoother's."""

    fine: FineGrid
    transfer: Transfer
    coarse: StarWave
    steps: np.ndarray
    before: np.ndarray
    after: np.ndarray | None
    share: float  # Of the coarse points in the fine.


def ratios(star: Star, mass: float) -> dict[int, float]:
    """Return the ratio of the spacings along each axis, for waves of up to this mass."""
    found = {}
    for axis, line in enumerate(star.lines):
        if line is not None:
            most = min(_LARGEST_RATIO, (line.free.stop - line.free.start) / _FEWEST_POINTS)
            points = _COARSE_POINTS if (line_stretch(line) == 1).all() else _STRETCHED_POINTS
            found[axis] = float(np.clip(2 * np.pi / (points * radians(line, mass)), 1, most))
    return found


def create_levels(analysis: Analysis, execution: Execution) -> Levels:
    matrix = analysis.matrix
    star = analysis.star
    assert star is not None
    terms = star.terms(matrix, analysis.left, analysis.free)
    if terms is None:
        raise Unsuitable("some rows do not follow the lines through the middle of the grid")
    partition = Partition.of(matrix, star.stencil)
    _require_no_obstacles(analysis, star, partition)
    largest = min(matrix.ranks.max(terms.mass.real.max(initial=0)), _UNSAMPLED * star.masses.real.max())
    patch = Patch.in_order(partition, 1)
    after = _take_out_density(analysis, star, partition, patch, terms) if matrix.ranks.any(len(terms.bands)) else None
    fine = FineGrid(partition, patch, star, terms, execution)

    by_axis = ratios(star, largest)
    lines = [line and coarsen(line, by_axis[axis], largest) for axis, line in enumerate(star.lines)]
    shape = np.array([1 if line is None else len(line.potential) for line in lines])
    slabs = Partition.in_slabs(matrix.ranks, shape, partition.phases)
    transfer = Transfer(partition, patch, lines, slabs)

    fine.store(terms.mass, fine.residual)
    potentials = {axis: line.potential for axis, line in enumerate(lines) if line is not None}
    mass = transfer.mean(fine.residual).astype(np.complex64) - slabs.outer(np.add, potentials, np.complex64)
    coarse = StarWave(slabs, [line and line.line for line in lines], mass, execution)
    if not coarse.theta:
        raise Unsuitable("the coarse grid shows no waves")
    pairs = [(given, line) for given, line in zip(star.lines, lines, strict=True) if given and line]
    steps = richardson_steps(pairs, star.masses)
    return Levels(fine, transfer, coarse, steps, terms.before, after, shape.prod() / matrix.size)


def _require_no_obstacles(analysis: Analysis, star: Star, partition: Partition) -> None:
    if analysis.free is True:
        return
    count = np.prod([line.free.stop - line.free.start for line in star.lines if line is not None])
    if partition.ranks.sum(analysis.free) != count:
        raise Unsuitable("there are Dirichlet rows inside the grid")


def _take_out_density(analysis: Analysis, star: Star, partition: Partition, patch: Patch, terms: Terms) -> np.ndarray:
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
