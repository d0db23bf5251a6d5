"""One picture of a solve: the model, the wavefield, the residuals, and the spectrum with the contour."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..numerics.contours import Contour
from .files.access import optional


@dataclass
class Frame:
    """Speeds with depth first, and where their samples are. In grid points the speeds are relative."""

    speed: np.ndarray
    origin: np.ndarray
    spacing: np.ndarray
    unit: str


@dataclass
class Scene:
    title: str
    field: np.ndarray
    model: Frame | None
    source: np.ndarray | None
    receivers: np.ndarray
    contour: Contour | None


def load_figure() -> Any:
    return optional("matplotlib.figure", "plot", "-plot").Figure


def draw(path: Path, scene: Scene, histories: dict[str, list[float]]) -> None:
    slices = 0 if scene.model is None else scene.field.ndim - 1
    figure = load_figure()(figsize=(11, 3.1 * (slices + 1) + 0.6), layout="constrained")
    figure.suptitle(scene.title)
    panels = figure.subplots(slices + 1, 2, squeeze=False)
    for row in range(slices):
        _draw_slice(panels[row], scene, horizontal=row == 1)
    for k, (label, history) in enumerate(histories.items()):
        panels[-1, 0].semilogy(
            np.maximum(history, 1e-300), marker="." if len(history) < 60 else None, label=label if k < 10 else None
        )
    panels[-1, 0].legend(fontsize="small")
    panels[-1, 0].set(title="Convergence", xlabel="iteration", ylabel="relative residual")
    panels[-1, 0].xaxis.get_major_locator().set_params(integer=True)
    panels[-1, 0].grid(alpha=0.3)
    _draw_spectrum(panels[-1, 1], scene.contour)
    figure.savefig(path, format="png", dpi=110)


def _draw_slice(panels: Any, scene: Scene, horizontal: bool) -> None:
    """Draw speed and field on an upright plane through the source, or at the depth where the speed varies most."""
    assert scene.model is not None and scene.source is not None
    model, unit = scene.model, scene.model.unit
    names, kept, index, where = ["depth", "y", "x"], [0, -1], [slice(None)] * scene.field.ndim, ""
    if scene.field.ndim == 3:
        cut = 0 if horizontal else 1
        kept, plane = [1 - cut, 2], round((scene.source - model.origin)[cut] / model.spacing[cut])
        if horizontal and (variation := model.speed.std(axis=(1, 2))).max() > 1e-6 * model.speed.min():
            plane = int(variation.argmax())
        index[cut], where = plane, f" at {names[cut]} = {model.origin[cut] + plane * model.spacing[cut]:g}"  # type: ignore[call-overload]
    (top, bottom), (left, right) = (
        model.origin[k] + model.spacing[k] * np.array([-0.5, model.speed.shape[k] - 0.5]) for k in kept
    )
    wave = scene.field[tuple(index)].real
    limit = np.percentile(np.abs(wave), 97) or 1
    speeds = {"cmap": "viridis", "vmin": model.speed.min(), "vmax": model.speed.max()}
    images = (
        (model.speed[tuple(index)], "Wavespeed", "c / min c" if unit == "grid points" else "m/s", speeds),
        (wave, "Wavefield", "real part", {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}),
    )
    for axes, (values, title, label, style) in zip(panels, images, strict=True):
        image = axes.imshow(values, extent=(left, right, bottom, top), **style)
        axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.035, 1)), label=label)
        axes.set(title=title + where, ylabel=f"{names[kept[0]]} ({unit})", xlabel=f"x ({unit})")
    if horizontal:
        return
    panels[0].plot(*scene.source[kept[::-1]], "r*", markersize=9, clip_on=False, zorder=3, label="source")
    if len(scene.receivers):
        panels[0].plot(
            *scene.receivers[:, kept[::-1]].T,
            "wv",
            markersize=3,
            markeredgecolor="k",
            markeredgewidth=0.2,
            label="receivers",
        )
    panels[0].legend(loc="lower right", fontsize="x-small")


def _draw_spectrum(axes: Any, contour: Contour | None) -> None:
    if contour is None:
        axes.set_axis_off()
        return
    corners, nodes = contour.box.vertices, contour.nodes
    axes.fill(corners.real, corners.imag, color="tab:blue", alpha=0.3, label="encloses the spectrum")
    if len(contour.outline):
        axes.plot(contour.outline.real, contour.outline.imag, color="tab:red", linewidth=1, label=contour.shape)
    axes.plot(nodes.real, nodes.imag, "o", color="tab:red", label="nodes" if len(nodes) > 1 else "the one node")
    axes.plot(0, 0, "k+", label="origin")
    axes.set(
        title=f"Spectrum of {'iC - I' if contour.doubled else 'the normalised operator'}", xlabel="Re", ylabel="Im"
    )
    axes.margins(0.05, 0.25)
    axes.locator_params(nbins=6)
    axes.legend(loc="best", fontsize="small")
