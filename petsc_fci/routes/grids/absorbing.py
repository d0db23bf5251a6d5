"""Two ways to give leapfrog on a grid a PML. Both are exact only at the driving frequency, which is all that counts.

*Filtered.* Each factor ``1 / s`` of the stretching becomes a one-pole filter in time, ``w = b v + psi`` and then
``psi <- a w - b v``, whose response at ``theta`` is ``1 / s``. The time step stays that of the interior.

*Viscous.* Rows are rotated so that their mass term is real, which leaves ``B1 - i N``, and ``N`` acts as a viscosity.
The diagonal mass ``D`` of each row is the least that keeps its own symbol within the limits of stability:

    D (u+ - 2 cos(theta) u + u-) + B1 u + N (cos(theta) u - u-) / sin(theta) + g (u+ - u-) = c f.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain, product

import numpy as np

from ...linalg.collectives import Collectives
from ...linalg.patch import Patch
from ...linalg.simd import vector_width
from ...linalg.threads import Span, in_spans
from ...polynomials.leapfrog_coefficients import Leapfrog, Recurrence, drive, one_pole
from ...spectrum.operator import Operator
from ..polynomial import engines_for
from ..route import RouteContext, Unsuitable
from ..stepping import Stepper, TimeScheme
from . import stencil_kernels
from .band_kernels import COMPLEX, CONSTANT, DIAGONAL_ROW, FIRST_BAND_ROW, MEMORY_ROW, multiply_rows
from .bands import Bands
from .layers import Layers, without_layers
from .lines import ScalarStructure
from .wave import StencilWave

_HEADROOM = 1.03  # Keeps the ends of a row's symbol off the limits of stability.
_LAYER_HEADROOM = 1.15  # Where the coefficients change quickly, a row's own symbol is a poor bound.
_LARGEST_SLIP = 0.5  # Radians. A derivative that is rotated further is not just a copied phase's error.
_CLEAR_LOSSINESS = 0.02  # A row lies outside the layers if its loss over its stiffness is this near to the least.
_MOST_NEGATIVE = 0.9  # The share of a symbol's range that may be negative. At 1, theta reaches pi.
_WEAK_LOSS = 0.05  # Radians, between a row's mass and its derivatives. That is a Q of 20.
_DROPPED_LOSS = 0.003  # Of a row's stiffness. An application gains two digits, so it can do without so small a term.
_ROUNDING = 1e-6  # Of single precision, in the sum of a row.
# The time step suits a medium a little slower than the mean. Waves take more steps in slower ones, and in faster ones.
_ABOVE_MEAN = 1.15
_VISCOUS_RAMP = (0.55, 1.0)  # Its share of the steps, and its power. Waves that run along a viscous layer die slowly.
_PIECE = 4096  # Rows whose symbols are sampled at a time. A wide stencil has a hundred samples in each.
_TINY = 1e-30  # Keeps a divisor positive, in single precision too.
_GROWTH_PER_STEP = 300.0  # Ten times that of plain leapfrog, since the rows of a layer are scaled on the way in.


def filtered_stepper(scalar: ScalarStructure, context: RouteContext) -> Stepper:
    symmetriser = context.symmetriser()
    operator = context.problem.analysis.operator
    execution = context.execution
    assert scalar.layers is not None
    unstretched = without_layers(operator.matrix, scalar.stencil, scalar.layers)
    if unstretched is None:
        raise Unsuitable("some couplings do not follow the stretching of the PML")
    plain, factors, box = unstretched

    leapfrog = Leapfrog.on(box)
    bands = Bands.store(plain, leapfrog.recurrence(plain.damping), execution.real)
    if bands is None or bands.stencil.is_complex:
        raise Unsuitable("without its PML the matrix is no real stencil")
    filters = _create_filters(bands, scalar.layers, leapfrog.theta, len(vector_width(execution.real)))
    engine = StencilWave(operator, bands, leapfrog.theta, leapfrog.mass, execution, True, filters)
    return replace(_stepper(context, engine, leapfrog.theta), before=factors / operator.left).by_symmetry(symmetriser)


def viscous_stepper(scalar: ScalarStructure, context: RouteContext) -> Stepper:
    """A transpose steps the transposed recurrence, so it needs no symmetry."""
    operator = context.problem.analysis.operator
    unrotated = replace(operator, left=np.abs(operator.left) + 0j)  # So that neighbours share a phase.
    viscous = _viscous_bands(unrotated, context.execution.real)
    if viscous is None:
        raise Unsuitable("the rows show no stencil with a frequency that leapfrog can follow")
    bands, theta, rotations = viscous
    factors = rotations * unrotated.left / operator.left
    if context.analysis.flipped:
        engine = StencilWave(operator, bands.transposed(), theta, 1, context.execution, True)
        return replace(
            _stepper(context, engine, theta, _VISCOUS_RAMP),
            after=factors * bands.rearrangement.to_host(bands.source_scale),
        )
    engine = StencilWave(operator, bands, theta, 1, context.execution, True)
    return replace(_stepper(context, engine, theta, _VISCOUS_RAMP), before=factors)


def _stepper(context: RouteContext, engine: StencilWave, theta: float, ramp: tuple[float, ...] = ()) -> Stepper:
    steps = engines_for(context.problem.structure).crossing_steps(theta)
    scheme = TimeScheme("leapfrog", steps, theta, lambda length: drive(theta, steps, length, *ramp))
    return Stepper(engine, scheme, growth_bound=_GROWTH_PER_STEP * steps)


def _create_filters(bands: Bands, layers: Layers, theta: float, lanes: int) -> stencil_kernels.Filters:
    """Return the kernel's tables, and add to the bands the couplings that the ends of the layers lack."""
    stencil = bands.stencil
    patch = bands.patch
    tables = np.ones((3, stencil_kernels.FILTER_ROWS, max(patch.shape) * lanes), bands.coefficients.dtype)
    pairs = np.zeros((3, 2), np.int64)
    clear = np.array([[0, length] for length in patch.shape[::-1]])
    for axis in np.flatnonzero((stencil.grid.shape > 1) & (stencil.grid.phases == 0)).tolist():
        pairs[axis] = _bands_along(stencil.moves, axis)
        stretches, ghosts = _layers_along(bands, layers, axis)
        if bands.form == CONSTANT and stencil.weights is not None:
            weights = np.nan_to_num(ghosts, nan=1) * stencil.weights[pairs[axis], None]
        else:
            weights = np.ones(ghosts.shape)
            _add_ghost_couplings(bands, axis, pairs[axis], ghosts)
        table = _filter_table(weights, stretches, theta)
        if axis > 0:  # A vector of points shares one position.
            table = np.repeat(table, lanes, axis=1)
        tables[axis, :, : table.shape[1]] = table
        clear[axis] = _widest_gap((stretches != 1).any(axis=0))

    # Along x the kernel corrects whole vectors.
    clear[0, 0] = math.ceil(clear[0, 0] / lanes) * lanes
    clear[0, 1] = max(clear[0, 1] // lanes * lanes, clear[0, 0])

    # An axis has states if it absorbs on any rank.
    absorbs = (layers.nodes != 1).any(axis=1) | (layers.midpoints != 1).reshape(3, -1).any(axis=1)
    states = np.where(absorbs, stencil_kernels.STATES_AN_AXIS, 0)
    return stencil_kernels.Filters(pairs, clear, tables, np.append(0, np.cumsum(states)))


def _bands_along(moves: np.ndarray, axis: int) -> tuple[int, int]:
    """Return the bands towards the lower and the upper neighbour."""
    up = np.eye(3, dtype=int)[axis]
    listed = moves.tolist()
    return listed.index((-up).tolist()), listed.index(up.tolist())


def _layers_along(bands: Bands, layers: Layers, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Return, by the patch's positions: the stretching below, above and at a node, and the ghosts below and above."""
    length = bands.stencil.grid.shape[axis]
    points = bands.patch.corner[axis] + np.arange(bands.patch.shape[2 - axis])
    inside = (points >= 0) & (points < length)
    points = np.clip(points, 0, length - 1)
    directions = slice(2 * axis, 2 * axis + 2)
    stretches = np.where(inside, [*layers.midpoints[directions, points], layers.nodes[axis, points]], 1)
    ghosts = np.where(inside, layers.ghosts[directions, points], np.nan)
    return stretches, ghosts


def _add_ghost_couplings(bands: Bands, axis: int, pair: np.ndarray, ghosts: np.ndarray) -> None:
    """Where a layer ends, fill in the missing coupling as a multiple of the opposite one."""
    patch = bands.patch
    grid = bands.coefficients[:, : patch.length].reshape(-1, *patch.shape)
    by_position = [grid[FIRST_BAND_ROW + band].swapaxes(0, 2 - axis) for band in pair]
    for end, position in zip(*np.nonzero(ghosts > 0), strict=True):
        missing = by_position[end][position]
        opposite = by_position[1 - end][position]
        np.copyto(missing, ghosts[end, position] * opposite.astype(float), where=missing == 0)


def _filter_table(weights: np.ndarray, stretches: np.ndarray, theta: float) -> np.ndarray:
    table = np.empty((stencil_kernels.FILTER_ROWS, weights.shape[1]))
    table[stencil_kernels.LOWER_WEIGHT] = weights[0]
    table[stencil_kernels.UPPER_WEIGHT] = weights[1]
    for row, stretch in zip(
        (stencil_kernels.LOWER_FILTER, stencil_kernels.UPPER_FILTER, stencil_kernels.SUM_FILTER), stretches, strict=True
    ):
        table[row], table[row + 1] = one_pole(stretch, theta)
    return table


def _widest_gap(stretched: np.ndarray) -> tuple[int, int]:
    """Return the longest range of positions of which none is stretched."""
    bounds = np.concatenate([[-1], np.flatnonzero(stretched), [len(stretched)]])
    gap = np.diff(bounds).argmax()
    return bounds[gap] + 1, bounds[gap + 1]


def _viscous_bands(operator: Operator, dtype: np.dtype) -> tuple[Bands, float, np.ndarray] | None:
    """Return the viscous recurrence of a stencil, its ``theta``, and the factors of the rows."""
    bands = _negated_bands(operator, dtype)
    if bands is None:
        return None
    patch = bands.patch
    real, imag = entries = bands.coefficients[DIAGONAL_ROW:].reshape(2, -1, bands.coefficients.shape[1])
    waves = _plane_waves(bands).astype(dtype)

    # Rotate the rows so that their mass term is real.
    rotations, copied = _mass_phases(entries, patch)
    _rotate(entries, rotations)
    side = 1 if operator.ranks.sum((waves[-1] @ imag)[patch.places]) >= 0 else -1
    further = np.ones_like(rotations)
    (further[copied],) = _in_pieces(partial(_phase_corrections, waves, side), entries[:, :, copied])

    # Where the imaginary part is only that of a mass term, as with a Q, put it on the diagonal. That halves the work.
    squares = np.append(0, (bands.stencil.moves**2).sum(axis=1)).astype(dtype)
    is_weak, cosines, sines, losses = _in_pieces(partial(_weak_losses, waves, squares, side), entries)
    is_weak[copied] = 0
    np.copyto(further, cosines - 1j * sines, where=is_weak > 0)
    _rotate(entries, further)
    rotations *= further
    imag *= 1 - is_weak
    imag[0] += is_weak * losses

    # The symbols of the rows outside the layers set the frequency.
    low, high, most_loss = _in_pieces(partial(_symbol_ranges, waves), entries)
    clear, negative_share = _clear_rows(operator.ranks, patch, low, high, most_loss, copied)
    if not 0 < negative_share < _MOST_NEGATIVE:
        return None
    theta = 2 * math.asin(math.sqrt(negative_share / _HEADROOM))

    # What acts on a smooth field is plain damping, and the rest a viscosity.
    lumped = np.maximum(side * (waves[0] @ imag), 0)
    imag[0] -= side * lumped

    # Solve each row's equation for the new iterate.
    for_lowest, for_highest = _in_pieces(partial(_stable_masses, waves, side, theta), entries)
    mass = np.maximum(np.where(clear, 1, _LAYER_HEADROOM).astype(dtype) * for_lowest, _HEADROOM * for_highest)
    friction = lumped / (2 * math.sin(theta))
    source_scale = np.where(mass > 0, 1 / np.maximum(mass + friction, _TINY), 0).astype(dtype)
    entries *= source_scale
    real[0] += 2 * math.cos(theta) * mass * source_scale
    bands.coefficients[MEMORY_ROW] = (mass - friction) * source_scale
    patch.exchange(bands.coefficients)
    viscous = replace(bands.as_viscous(side * theta), source_scale=source_scale[patch.places])
    return viscous.halved(), side * theta, bands.rearrangement.to_host(rotations[patch.places])


def _negated_bands(operator: Operator, dtype: np.dtype) -> Bands | None:
    """Return the complex bands of ``-B``."""
    count = operator.matrix.local_size
    negation = Recurrence(
        source_scale=np.ones(count), memory=np.zeros(count), centre=0j, damping=np.zeros(count), unit=1
    )
    return Bands.store(operator, negation, dtype, COMPLEX)


def _plane_waves(bands: Bands) -> np.ndarray:
    """Return plane waves from the smoothest to the roughest, at a point and at each of its neighbours.

    Their products with a row sample its symbol.
    """
    moves = np.concatenate([np.zeros((1, 3)), bands.stencil.moves])
    axes = [np.linspace(0, np.pi, reach + 1) for reach in bands.patch.reach]
    angles = np.array(list(product(*axes)))
    return np.cos(angles @ moves.T)


def _mass_phases(entries: np.ndarray, patch: Patch) -> tuple[np.ndarray, np.ndarray]:
    """Return the unit factor that makes each row's sum negative, and the rows that lack neighbours and copy it."""
    real, imag = entries
    sums = (real.sum(axis=0) + 1j * imag.sum(axis=0)).astype(np.complex64)
    whole = ((real != 0) | (imag != 0)).all(axis=0) & (sums != 0)
    rotations = np.where(whole, sums.conj() / np.where(whole, np.abs(sums), 1), 0)
    patch.fill_zeros(rotations)
    return np.where(rotations == 0, 1, rotations), np.flatnonzero(~whole & (sums != 0))


def _rotate(entries: np.ndarray, rotations: np.ndarray) -> None:
    multiply_rows(entries, np.array([rotations.real, rotations.imag], entries.dtype))


def _in_pieces(function: Callable[[np.ndarray], list[np.ndarray]], entries: np.ndarray) -> np.ndarray:
    """Return the values that a function of the entries gives for each row."""
    count = entries.shape[-1]

    def of_span(span: Span) -> list[list[np.ndarray]]:
        first, end = span
        starts = range(first, max(end, 1), _PIECE)
        return [function(entries[:, :, start : min(start + _PIECE, end)]) for start in starts]

    return np.concatenate(list(chain(*in_spans(count, of_span))), axis=1)


def _phase_corrections(waves: np.ndarray, side: int, entries: np.ndarray) -> list[np.ndarray]:
    """A copied phase is slightly off. Return factors that rotate such rows further until no derivative feeds a wave."""
    real, imag = entries
    slopes = (waves[0] - waves[1:]) @ (real + 1j * side * imag)
    phases = np.angle(slopes)
    excess = np.where(np.abs(phases) < _LARGEST_SLIP, phases, 0).max(axis=0, initial=0)
    return [np.exp(-1j * side * excess)]


def _weak_losses(waves: np.ndarray, squares: np.ndarray, side: int, entries: np.ndarray) -> list[np.ndarray]:
    """Find the phase that would make each row's stiffness real.

    Return whether its imaginary part is then little but a damping, the cosine and the sine of the phase, and that part.
    """
    real, imag = squares @ entries
    size = np.maximum(np.hypot(real, imag), _TINY)
    cosines, sines = real / size, imag / size
    real_symbols, imag_symbols = waves @ entries
    losses = cosines * imag_symbols - sines * real_symbols
    stiffness = -real_symbols.min(axis=0)
    rounding = _ROUNDING * stiffness
    is_weak = np.abs(losses - losses[0]).max(axis=0) < _DROPPED_LOSS * stiffness
    is_weak &= (cosines > math.cos(_WEAK_LOSS)) & (side * losses[0] > -rounding)
    return [is_weak, cosines, sines, losses[0] * (side * losses[0] > rounding)]


def _symbol_ranges(waves: np.ndarray, entries: np.ndarray) -> list[np.ndarray]:
    """Return the least and the largest stiffness of each row, and its largest loss."""
    real, imag = entries
    stiffness = -waves @ real
    return [stiffness.min(axis=0), stiffness.max(axis=0), np.abs(waves @ imag).max(axis=0)]


def _clear_rows(
    ranks: Collectives, patch: Patch, low: np.ndarray, high: np.ndarray, most_loss: np.ndarray, copied: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return which rows lie outside the layers, and the share of a usual such row's symbol that is negative."""
    lossiness = np.where(high > 0, most_loss / np.maximum(high, _TINY), np.inf)
    lossiness[copied] = np.inf  # Cut short, a wide stencil's symbol says nothing of the frequency.
    clear = lossiness <= _CLEAR_LOSSINESS + ranks.min(lossiness[patch.places])
    shares = np.where(clear & (low < 0), -low / np.maximum(high - low, _TINY), 0)[patch.places].astype(float)
    with_waves = shares[shares > 0]
    if not ranks.any(len(with_waves)):
        return clear, 0
    mean = math.exp(ranks.sum(np.log(with_waves)) / ranks.sum(len(with_waves)))
    return clear, min(_ABOVE_MEAN * mean, ranks.max(with_waves))


def _stable_masses(waves: np.ndarray, side: int, theta: float, entries: np.ndarray) -> list[np.ndarray]:
    """Return the least masses that keep the lowest and the highest end of each row's symbol stable."""
    real, imag = entries
    loss = side * waves @ imag
    stiffness = -waves @ real - math.tan(theta / 2) * loss
    cosine = math.cos(theta)
    for_lowest = -stiffness.min(axis=0) / (2 - 2 * cosine)
    for_highest = (stiffness + 2 / math.sin(theta) * loss).max(axis=0) / (2 + 2 * cosine)
    return [for_lowest, for_highest]
