"""The driver's options."""

import math
from pathlib import Path

from ..errors import FCIError
from ..options_table import FLAG, POSITIVE, REAL, TEXT, Kind, Option, Settings, choice, given, integer, real, several
from ..runtime import PETSc
from .files.matrices import SCALARS
from .option_checks import refuse_misspellings
from .problems.grids import DEFAULT_ACCURACY


def number_range(text: str) -> list[float]:
    """Return one number, or those of ``first:last:step``, which includes the last."""
    if len(numbers := [REAL.convert(word) for word in text.split(":")]) == 1:
        return numbers
    first, last, step = numbers
    if not (step and 0 <= (last - first) / step < 1e6):
        raise ValueError
    return [float(f"{first + k * step:.14g}") for k in range(math.floor((last - first) / step + 1e-9) + 1)]


_FREQUENCIES = Kind(
    "positive numbers or ranges first:last:step",
    lambda raw: tuple(POSITIVE.convert(value) for word in raw.split(",") for value in number_range(word)),
)
_COUNT = integer(1, 10**6)
_SIZES = several(integer(2, 10**6), "one to three integers of at least 2", lambda sizes: 1 <= len(sizes) <= 3)

DRIVER_OPTIONS = (
    Option("problem", choice("fd", "spectral", "pml"), None, "the discretisation; by default pml for a model"),
    Option("n", _SIZES, (40,), "grid points of the paper's test problem, for all axes or for each"),
    Option("dim", integer(2, 3), 3, "dimensions of the paper's test problem"),
    Option("ppw", real("a number of at least 2", lambda x: x >= 2), None, "points in the shortest wavelength"),
    Option("sponge", integer(0, 10**4), None, "points of absorbing layer at each face"),
    Option("velocity", TEXT, None, "file with a wavespeed model"),
    Option(
        "spacing", several(POSITIVE, "positive numbers"), None, "distance between samples, for all axes or for each"
    ),
    Option("origin", several(REAL, "numbers"), None, "position of the first sample, for all axes or for each"),
    Option("distance_units", choice("m", "km", "ft"), "m", "of the spacing, the origin, sources and receivers"),
    Option("frequency", _FREQUENCIES, None, "hertz"),
    Option(
        "accuracy", real("from 0.001 to 0.5", lambda x: 1e-3 <= x <= 0.5), DEFAULT_ACCURACY, "relative error to aim for"
    ),
    Option("density", TEXT, None, "a number, or a file like the model's"),
    Option("quality", TEXT, None, "the quality factor Q: a number, or a file like the model's"),
    Option("density_variable", TEXT, None, "its name in a file that holds several arrays"),
    Option("quality_variable", TEXT, None, "its name in a file that holds several arrays"),
    Option(
        "shape", several(_COUNT, "two or three positive integers", lambda s: len(s) in (2, 3)), None, "of a raw file"
    ),
    Option("variable", TEXT, None, "name of the model or the matrix in a file that holds several arrays"),
    Option("depth_axis", choice("first", "last", "0", "1", "2", "-1"), None, "the file's axis that points down"),
    Option("units", choice("auto", "m/s", "km/s", "ft/s"), "auto", "of the speeds"),
    Option("byte_order", choice("auto", "little", "big"), "auto", "of a raw or SEG-Y file"),
    Option("resample", FLAG, True, "move the model to the grid that the frequency needs"),
    Option("free_surface", FLAG, False, "hold the field at zero at depth 0"),
    Option("sources", TEXT, None, "positions, depth first: a list of numbers and ranges, or a file"),
    Option("receivers", TEXT, None, "positions, depth first: a list of numbers and ranges, or a file"),
    Option("matrix", TEXT, None, "file with a matrix"),
    Option("rhs", TEXT, None, "file with right-hand sides for the matrix"),
    Option("rhs_variable", TEXT, None, "name of the right-hand side in a file that holds several arrays"),
    Option("scalars", choice("auto", *SCALARS), "auto", "of a PETSc binary file"),
    Option("preset", choice("paper_fd", "paper_spectral"), None, "one of the options files in the package"),
    Option("compare", FLAG, False, "also run PETSc's stock solvers"),
    Option("memory", POSITIVE, None, "GiB that the run may use on each machine; by default, what is free"),
    Option("output", TEXT, None, ".npy or .vtk file for the wavefield"),
    Option("receiver_output", TEXT, None, ".csv file for the receiver values"),
    Option("plot", TEXT, None, ".png file for a picture"),
    Option("report", TEXT, None, "JSON file for counts, times and residuals"),
)

_BELONGS_TO = {
    ("velocity",): (
        *("spacing", "origin", "distance_units", "frequency", "accuracy", "density", "quality", "shape", "depth_axis"),
        *("units", "byte_order", "resample", "free_surface", "sources", "receivers"),
    ),
    ("velocity", "receivers"): ("receiver_output",),
    ("density",): ("density_variable",),
    ("quality",): ("quality_variable",),
    ("matrix",): ("rhs", "rhs_variable", "scalars"),
}


def read_settings() -> Settings:
    """Read the options, and refuse those that would be ignored."""
    settings = Settings("Driver (python -m petsc_fci)", "", DRIVER_OPTIONS)
    settings.read("", PETSc.COMM_WORLD)
    refuse_misspellings([option.name for option in DRIVER_OPTIONS])
    for owners, names in _BELONGS_TO.items():
        for name, owner in ((name, owner) for name in names for owner in owners):
            if name in settings and owner not in settings and settings[name] != "first":
                raise FCIError(f"-{name} needs -{owner}")
    for owner, names in (("velocity", ("matrix", "n", "dim")), ("matrix", ("problem", "n", "dim", "ppw", "sponge"))):
        for name in names:
            if owner in settings and name in settings and settings[name] != "fd":
                raise FCIError(f"-{name} does not go with -{owner}")
    if "velocity" in settings and "frequency" not in settings:
        raise FCIError("-velocity needs -frequency in hertz")
    if settings["problem"] == "pml" and "velocity" not in settings:
        raise FCIError("-problem pml needs -velocity")
    if "preset" in settings:
        _load_preset(settings["preset"])
    return settings


def _load_preset(name: str) -> None:
    """Add a preset's options, below those already given."""
    package = Path(__file__).parents[1]
    folder = next(place for place in (package / "options", package.parent / "options") if place.is_dir())
    for line in (folder / f"{name}.opts").read_text().splitlines():
        if (words := line.partition("#")[0].split()) and given("", words[0][1:]) is None:
            PETSc.Options().setValue(*words)
