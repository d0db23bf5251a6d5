"""One picture of a solve: the model, the wavefield, the residuals, and the spectrum with the contour."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..spectrum.rectangle import Contour
from . import DIM_2D
from .files.access import import_extra

# The figure's size, in inches.
_WIDTH = 11
_ROW_HEIGHT = 3.1
_TITLE_HEIGHT = 0.6
_DOTS_PER_INCH = 110
_COLOURBAR_BOUNDS = (1.03, 0, 0.035, 1)  # Left, bottom, width and height, in fractions of its panel.

_SATURATED_PERCENTILE = 97  # The colours end here, or the peak at the source would leave the rest pale.
_UNIFORM_RTOL = 1e-6  # A plane whose speed varies by less has nothing to show.
_FAINT = 0.05  # So has one with less than this share of the largest contrast.
_RESIDUAL_FLOOR = 1e-300  # A logarithmic axis has no place for zero.
_MAX_MARKED_ITERATIONS = 60  # More markers would merge into the line.
_MAX_LEGEND_ENTRIES = 10  # After so many, Matplotlib's colours repeat.


@dataclass
class Frame:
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
    title: str
    field: np.ndarray
    model: Frame | None
    sources: np.ndarray
    receivers: np.ndarray
    contour: Contour | None


@dataclass
class _Section:
    """A plane of the model and the field. x runs across it, and the model's ``vertical`` axis runs down it."""

    speed: np.ndarray
    field: np.ndarray
    vertical: int
    caption: str = ""


def load_figure() -> Any:
    return import_extra("matplotlib.figure", "plot", "-plot").Figure


def draw(path: Path, scene: Scene, histories: dict[str, list[float]]) -> None:
    """Save a row of two panels for each section of the model, and one for the residuals and the spectrum."""
    sections = _sections(scene)
    rows = len(sections) + 1
    figure = load_figure()(figsize=(_WIDTH, _ROW_HEIGHT * rows + _TITLE_HEIGHT), layout="constrained")
    figure.suptitle(scene.title)
    panels = figure.subplots(rows, 2, squeeze=False)
    if scene.model is not None:
        for row, section in enumerate(sections):
            _draw_section(panels[row], scene.model, section)
        _draw_survey(panels[0, 0], scene.sources, scene.receivers)
    _draw_histories(panels[-1, 0], histories)
    _draw_spectrum(panels[-1, 1], scene.contour)
    figure.savefig(path, format="png", dpi=_DOTS_PER_INCH)


def _sections(scene: Scene) -> list[_Section]:
    """Cut a volume upright through the source, and level at the depth where the speed varies most.

    The upright cut moves to the nearest plane in which the speed varies, if that through the source shows nothing.
    """
    model = scene.model
    if model is None:
        return []
    if scene.field.ndim == DIM_2D:
        return [_Section(model.speed, scene.field, vertical=0)]
    depth, y, _ = (round(index) for index in (scene.sources.mean(axis=0) - model.origin) / model.spacing)
    variation = model.speed.std(axis=(1, 2))
    if variation.max() > _UNIFORM_RTOL * model.speed.min():
        depth = int(variation.argmax())
    contrasts = np.ptp(model.speed, axis=(0, 2))
    if contrasts[y] < _FAINT * contrasts.max():
        telling = np.flatnonzero(contrasts > (1 - _FAINT) * contrasts.max())
        y = int(telling[np.abs(telling - y).argmin()])
    upright = _Section(model.speed[:, y], scene.field[:, y], vertical=0, caption=_caption(model, 1, y))
    level = _Section(model.speed[depth], scene.field[depth], vertical=1, caption=_caption(model, 0, depth))
    return [upright, level]


def _caption(model: Frame, axis: int, plane: int) -> str:
    position = model.origin[axis] + plane * model.spacing[axis]
    return f" at {model.names[axis]} = {position:g}"


def _draw_section(panels: Any, model: Frame, section: _Section) -> None:
    top, bottom = model.edges(section.vertical)
    left, right = model.edges(-1)
    ylabel = f"{model.names[section.vertical]} ({model.unit})"

    def show(axes: Any, values: np.ndarray, title: str, label: str, **colours: Any) -> None:
        image = axes.imshow(values, extent=(left, right, bottom, top), **colours)
        axes.figure.colorbar(image, cax=axes.inset_axes(_COLOURBAR_BOUNDS), label=label)
        axes.set(title=title + section.caption, ylabel=ylabel, xlabel=f"{model.names[-1]} ({model.unit})")

    slowest = model.speed.min()
    fastest = model.speed.max()
    show(panels[0], section.speed, "Wavespeed", model.speed_unit, cmap="viridis", vmin=slowest, vmax=fastest)
    wave = section.field.real
    limit = np.percentile(np.abs(wave), _SATURATED_PERCENTILE) or 1
    show(panels[1], wave, "Wavefield", "real part", cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation="lanczos")


def _draw_survey(axes: Any, sources: np.ndarray, receivers: np.ndarray) -> None:
    """Mark the sources and the receivers on an upright section."""
    size = 9 if len(sources) == 1 else 3
    axes.plot(sources[:, -1], sources[:, 0], "r*", markersize=size, clip_on=False, zorder=3, label="source")
    if len(receivers):
        x = receivers[:, -1]
        depth = receivers[:, 0]
        axes.plot(x, depth, "wv", markersize=3, markeredgecolor="k", markeredgewidth=0.2, label="receivers")
    axes.legend(loc="lower right", fontsize="x-small")


def _draw_histories(axes: Any, histories: dict[str, list[float]]) -> None:
    for index, (name, history) in enumerate(histories.items()):
        marker = "." if len(history) < _MAX_MARKED_ITERATIONS else None
        label = name if index < _MAX_LEGEND_ENTRIES else None
        axes.semilogy(np.maximum(history, _RESIDUAL_FLOOR), marker=marker, label=label)
    axes.legend(fontsize="small")
    axes.set(title="Convergence", xlabel="iteration", ylabel="relative residual")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.grid(alpha=0.3)


def _draw_spectrum(axes: Any, contour: Contour | None) -> None:
    if contour is None:
        axes.set_axis_off()
        return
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
