"""One picture of a solve: the model, the wavefield, the receivers, the residuals, and any contour."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..spectrum.rectangle import Contour
from . import DIM_2D
from .files.access import import_extra

# The figure's size, in inches.
_WIDTH = 12
_CURVE_HEIGHT = 2.8
_TITLE_HEIGHT = 0.4
_MARGIN_WIDTH = 1.6  # Beside an image, for its labels and its colour bar.
_MARGIN_HEIGHT = 0.75
_BAR_GAP = 0.06
_BAR_WIDTH = 0.14
_DOTS_PER_INCH = 100

# Of a section's height over its width. Beyond these it is stretched, so that it stays legible.
_FLATTEST = 0.18
_TALLEST = 2
_STACKED_BELOW = 0.45  # The three images of a flatter section lie one above the other.

# The colours of the real part are linear up to this percentile of the amplitude, and then logarithmic to its peak.
_LINEAR_PERCENTILE = 25
_TICK_PLACES = (0.08, 0.29, 0.5, 0.71, 0.92)  # Along their bar, before rounding.
_FAINTEST_PERCENTILE = 3  # The decibels end here,
_MOST_DECIBELS = 100  # or so far below the peak.
_TINY = 1e-300  # A logarithm has no place for zero.
_MAX_MARKED_POINTS = 60  # More markers would merge into the line.
_MAX_LEGEND_ENTRIES = 10  # After this many, Matplotlib's colours repeat.


@dataclass
class PlotFrame:
    """Speeds with depth first, and where their samples are."""

    speed: np.ndarray
    speed_unit: str
    origin: np.ndarray
    spacing: np.ndarray
    unit: str
    names: Sequence[str]

    def edges(self, axis: int) -> np.ndarray:
        """Return where the cells around the samples start and end."""
        return self.origin[axis] + self.spacing[axis] * np.array([-0.5, self.speed.shape[axis] - 0.5])


@dataclass
class Scene:
    """One solve. ``recorded`` has its values at the ``receivers``."""

    title: str
    field: np.ndarray
    model: PlotFrame | None
    sources: np.ndarray
    receivers: np.ndarray
    recorded: np.ndarray
    contour: Contour | None


@dataclass
class _Section:
    """A plane of a scene. The last axis runs across it, and the ``vertical`` one down it."""

    model: PlotFrame
    vertical: int
    plane: tuple[int | slice, ...] = ()
    caption: str = ""

    @property
    def true_aspect(self) -> float:
        return float(np.ptp(self.model.edges(self.vertical)) / np.ptp(self.model.edges(-1)))

    @property
    def aspect(self) -> float:
        return min(max(self.true_aspect, _FLATTEST), _TALLEST)

    @property
    def layout(self) -> tuple[int, int]:
        """The rows and the columns of its three images."""
        return (3, 1) if self.aspect < _STACKED_BELOW else (1, 3)

    @property
    def width(self) -> float:
        """Of one image."""
        return _WIDTH / self.layout[1] - _MARGIN_WIDTH

    @property
    def height(self) -> float:
        """Of all three."""
        return self.layout[0] * (self.aspect * self.width + _MARGIN_HEIGHT)


def import_matplotlib(module: str) -> Any:
    return import_extra(f"matplotlib.{module}", "plot", "-plot")


def draw(path: Path, scene: Scene, histories: dict[str, list[float]]) -> None:
    """Save three images of each section of the model, above a row of curves."""
    sections = _sections(scene)
    heights = [*(section.height for section in sections), _CURVE_HEIGHT]
    figure = import_matplotlib("figure").Figure((_WIDTH, sum(heights) + _TITLE_HEIGHT), layout="constrained")
    figure.suptitle(scene.title, parse_math=False, usetex=False)  # It may hold a file's name.
    *bands, last = figure.subfigures(len(heights), height_ratios=heights, squeeze=False).ravel()
    for band, section in zip(bands, sections, strict=True):
        _draw_section(band.subplots(*section.layout), scene, section)

    curves: list[Callable[[Any], None]] = [partial(_draw_histories, histories=histories)]
    if scene.model is not None and len(scene.receivers) > 1:
        curves.insert(0, partial(_draw_receivers, scene=scene, model=scene.model))
    if scene.contour is not None:
        curves.append(partial(_draw_spectrum, contour=scene.contour))
    for axes, draw_curve in zip(last.subplots(1, len(curves), squeeze=False).ravel(), curves, strict=True):
        draw_curve(axes)
    figure.savefig(path, format="png", dpi=_DOTS_PER_INCH)


def _centre_of_interest(scene: Scene, model: PlotFrame) -> list[int]:
    """Return the sample at a lone source, or at an array's focus.

    That is its only receiver, or else the loudest sample that is half an aperture away from it.
    """
    points = scene.receivers if len(scene.sources) > 1 == len(scene.receivers) else scene.sources
    indices = (points - model.origin) / model.spacing
    half_aperture = np.ptp(points, axis=0).max() / 2
    squared_distance = 0
    for samples, taken, step in zip(np.indices(scene.field.shape, sparse=True), indices.T, model.spacing, strict=True):
        squared_distance = squared_distance + (step * (samples - np.clip(samples, taken.min(), taken.max()))) ** 2
    amplitude = np.abs(scene.field) * (squared_distance >= half_aperture**2)
    if not (half_aperture and amplitude.any()):
        return [round(index) for index in indices.mean(axis=0)]
    return [int(index) for index in np.unravel_index(amplitude.argmax(), amplitude.shape)]


def _sections(scene: Scene) -> list[_Section]:
    """Cut a volume upright and level, through the source or the focus."""
    model = scene.model
    if model is None:
        return []
    if scene.field.ndim == DIM_2D:
        return [_Section(model, vertical=0)]
    depth, y, _ = centre = _centre_of_interest(scene, model)
    positions = model.origin + centre * model.spacing
    captions = [f" at {name} = {position:g}" for name, position in zip(model.names, positions, strict=True)]
    return [_Section(model, 0, (slice(None), y), captions[1]), _Section(model, 1, (depth,), captions[0])]


def _decibels(values: np.ndarray) -> np.ndarray:
    return 20 * np.log10(np.maximum(np.abs(values), _TINY))


def _draw_section(panels: Any, scene: Scene, section: _Section) -> None:
    model = section.model
    top, bottom = model.edges(section.vertical)
    left, right = model.edges(-1)
    ylabel = f"{model.names[section.vertical]} ({model.unit})"
    if section.aspect != section.true_aspect:
        ylabel += f", scaled by {section.aspect / section.true_aspect:.2g}"

    bar_bounds = np.array([1, 0, 0, 1]) + np.array([_BAR_GAP, 0, _BAR_WIDTH, 0]) / section.width

    def show(axes: Any, values: np.ndarray, title: str, label: str, ticks: Any = None, **colours: Any) -> None:
        image = axes.imshow(values, extent=(left, right, bottom, top), aspect="auto", **colours)
        axes.figure.colorbar(
            image, cax=axes.inset_axes(bar_bounds), label=label, ticks=ticks, format="%.4g"
        ).minorticks_off()
        axes.set(title=title, ylabel=ylabel, xlabel=f"{model.names[-1]} ({model.unit})", box_aspect=section.aspect)

    speed = model.speed[section.plane]
    title = "Wavespeed" + section.caption
    if np.ptp(speed) == 0 < np.ptp(model.speed):  # The plane itself shows nothing.
        normal = 1 - section.vertical
        speed = model.speed.mean(axis=normal)
        title = f"Mean wavespeed along {model.names[normal]}"
    show(panels[0], speed, title, model.speed_unit, cmap="viridis", vmin=model.speed.min(), vmax=model.speed.max())
    if section.vertical == 0:
        _draw_survey(panels[0], scene.sources, scene.receivers)

    field = np.nan_to_num(scene.field[section.plane])
    peak = np.abs(field).max() or 1
    linear_width = max(np.percentile(np.abs(field), _LINEAR_PERCENTILE), peak * 10 ** (-_MOST_DECIBELS / 20))
    norm = import_matplotlib("colors").AsinhNorm(linear_width, -peak, peak)
    ticks = [float(f"{value:.1g}") for value in norm.inverse(np.array(_TICK_PLACES))]
    title = "Real part" + section.caption
    show(panels[1], field.real, title, "", ticks, cmap="RdBu_r", norm=norm, interpolation="lanczos")

    levels = _decibels(field)
    faintest = max(np.percentile(levels, _FAINTEST_PERCENTILE), levels.max() - _MOST_DECIBELS)
    show(panels[2], levels, "Amplitude" + section.caption, "dB", cmap="magma", vmin=faintest, vmax=levels.max())


def _draw_survey(axes: Any, sources: np.ndarray, receivers: np.ndarray) -> None:
    """Mark the sources and the receivers on an upright section."""
    size = 9 if len(sources) == 1 else 3
    axes.plot(sources[:, -1], sources[:, 0], "r*", markersize=size, clip_on=False, zorder=3, label="source")
    if len(receivers):
        x = receivers[:, -1]
        depth = receivers[:, 0]
        axes.plot(x, depth, "wv", markersize=3, markeredgecolor="k", markeredgewidth=0.2, label="receivers")
    axes.legend(loc="lower right", fontsize="x-small")


def _draw_receivers(axes: Any, scene: Scene, model: PlotFrame) -> None:
    """Plot the amplitude against the coordinate that varies most, if that runs one way, or else against the order."""
    axis = int(np.ptp(scene.receivers, axis=0).argmax())
    places = scene.receivers[:, axis]
    label = f"{model.names[axis]} ({model.unit})"
    if abs(np.sign(np.diff(places)).sum()) < len(places) - 1:
        places = np.arange(len(places))
        label = "receiver"
    levels = np.where(scene.recorded == 0, np.nan, _decibels(scene.recorded))
    axes.plot(places, levels, marker="." if len(places) < _MAX_MARKED_POINTS else None)
    axes.set(title="Amplitude at the receivers", xlabel=label, ylabel="dB")
    axes.grid(alpha=0.3)


def _draw_histories(axes: Any, histories: dict[str, list[float]]) -> None:
    for index, (name, history) in enumerate(histories.items()):
        marker = "." if len(history) < _MAX_MARKED_POINTS else None
        label = name if index < _MAX_LEGEND_ENTRIES else None
        axes.semilogy(np.maximum(history, _TINY), marker=marker, label=label)
    axes.legend(fontsize="small")
    axes.set(title="Convergence", xlabel="iteration", ylabel="relative residual")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.grid(alpha=0.3)


def _draw_spectrum(axes: Any, contour: Contour) -> None:
    corners = contour.box.vertices
    axes.fill(corners.real, corners.imag, color="tab:blue", alpha=0.3, label="encloses the spectrum")
    if len(contour.outline):
        axes.plot(contour.outline.real, contour.outline.imag, color="tab:red", linewidth=1, label=contour.shape)
    nodes = contour.nodes
    axes.plot(nodes.real, nodes.imag, "o", color="tab:red", label="nodes" if len(nodes) > 1 else "the one node")
    axes.plot(0, 0, "k+", label="origin")
    operator = "iC - I" if contour.doubled else "the normalised operator"
    axes.set(title=f"Spectrum of {operator}", xlabel="Re", ylabel="Im")
    axes.margins(0.05, 0.25)
    axes.locator_params(nbins=6)
    axes.legend(loc="best", fontsize="small")
