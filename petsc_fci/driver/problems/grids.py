"""Choose the grid and the absorbing layers for one frequency, and say what error to expect of them."""

import math
from dataclasses import dataclass

import numpy as np

from .helmholtz import POINTS_PER_WAVELENGTH, SPONGE_WIDTH
from .medium import Model
from .stretched import MEAN_STRETCH, fitted_weights

REACH = 20  # Wavelengths from the source, up to which the accuracy holds.
DEFAULT_ACCURACY = 0.03
_VARYING = {
    2: 8,
    3: 6,
}  # Points per wavelength by dimension. Six are enough but where waves cancel; 2D can afford more.


@dataclass(frozen=True)
class Choices:
    """What the user has fixed. ``method`` is ``pml``, ``fd`` or ``spectral``, and ``width`` is in points."""

    method: str
    accuracy: float = DEFAULT_ACCURACY
    ppw: float | None = None
    width: int | None = None
    free_surface: bool = False
    resample: bool = True


@dataclass(frozen=True)
class Grid:
    """The metres between points, the points of layer at both ends of each axis, and the error to expect.

    That is relative, at `REACH` wavelengths. With ``thin`` layers, waves along the edges are worse off. ``loss``
    is that of a gentle sponge.
    """

    step: float
    ppw: float
    widths: list[tuple[int, int]]
    error: float
    thin: bool
    loss: float | None


def _fourier_points(model: Model) -> float:
    """Return the points per wavelength for the default accuracy. Interfaces scatter into shorter waves."""
    return 4.5 if np.ptp(model.speed) == 0 else 6


def _points_per_wavelength(model: Model, choices: Choices, wavelength: float) -> float:
    if choices.method == "fd":
        return POINTS_PER_WAVELENGTH["fd"]
    finer = DEFAULT_ACCURACY / choices.accuracy
    if choices.method == "spectral":
        return max(3.5, _fourier_points(model) * finer ** (0.3 if finer > 1 else 0.15))
    # Interpolation, interfaces and, most of all, steps in the density each need some points of their own.
    least = 4 * finer**0.2 if np.ptp(model.speed) == 0 else _VARYING[model.speed.ndim] * finer**0.33
    least = max(least if model.density is None else 12 * finer**0.5, 3)
    phase = 2 * np.pi * max(float(np.linalg.norm(model.lengths)) / wavelength, 5)
    return next(
        (ppw for ppw in least * 1.03 ** np.arange(40) if phase * fitted_weights(ppw)[1] < choices.accuracy / 3),
        least * 3.2,
    )


def _layer(model: Model, choices: Choices, frequency: float, axis: int, end: int) -> float:
    """Return the metres of layer that absorb even the waves that run along a face.

    After a distance ``L``, what comes back from a depth ``d`` has met the face at the cosine ``2 d / L``. A PML has
    to take enough of it at that angle. A sponge has to stay clear of the first Fresnel zone, and so is thicker.
    """
    wavelength = float(np.take(model.speed, end, axis).max()) / frequency
    along = min(REACH * wavelength, float(np.linalg.norm(np.delete(model.lengths, axis))))
    nepers = math.log(5 / choices.accuracy)
    if choices.method == "spectral":
        return 0.28 * nepers * math.sqrt(wavelength * max(along, 8 * wavelength))
    return math.sqrt(nepers * wavelength * max(along, 6 * wavelength) / (8 * np.pi * MEAN_STRETCH))


def sponge_width(model: Model, method: str, ppw: float) -> int:
    """Return as many wavelengths of sponge as the paper's, and more where the waves are longer."""
    stretch = math.sqrt(model.speed.max() / model.speed.min()) * ppw / POINTS_PER_WAVELENGTH[method]
    return max(4, math.ceil(SPONGE_WIDTH[method] * stretch))


def choose_grid(model: Model, frequency: float, choices: Choices) -> Grid:
    """A model that has about the points that ``fd`` needs keeps its own grid, as does any without ``resample``."""
    method, slowest, own = choices.method, float(model.speed.min()), min(model.spacing)
    wavelength = slowest / frequency
    step = wavelength / (choices.ppw or _points_per_wavelength(model, choices, wavelength))
    fitting = method == "fd" and choices.ppw is None and own == max(model.spacing) and 0.8 * step <= own <= step
    step = own if fitting or not choices.resample else step
    ppw, width, axes = wavelength / step, choices.width, range(model.speed.ndim)
    needed = [[_layer(model, choices, frequency, axis, end) / step for end in (0, -1)] for axis in axes]
    if width is None and method == "fd":
        width = sponge_width(model, method, ppw)
    least = 16 if choices.free_surface else 10
    widths = [
        (max(math.ceil(low), least), max(math.ceil(high), least)) if width is None else (width, width)
        for low, high in needed
    ]
    if method == "fd":
        error = 2 * np.pi * REACH * (2 * np.pi / ppw) ** 2 / 24
    elif method == "spectral":
        coarser = _fourier_points(model) / ppw
        error = DEFAULT_ACCURACY * coarser ** (1 / 0.15 if coarser > 1 else 1 / 0.3)
    else:
        error = 2 * np.pi * REACH * fitted_weights(ppw)[1] + choices.accuracy / 2
    loss = (10 if choices.free_surface else 1) / choices.accuracy if method == "spectral" and width is None else None
    thin = (method != "pml" and loss is None) or bool(np.less(widths, needed).any())
    return Grid(step, ppw, widths, min(error, 1), thin, loss)
