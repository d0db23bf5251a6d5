"""The driver's options."""

from pathlib import Path

from ..errors import FCIError
from ..options_database import given
from ..options_table import FLAG, POSITIVE, REAL, TEXT, Kind, Option, Settings, choice, integer, real, several
from ..runtime import PETSc
from . import DIM_2D, DIM_3D, MODEL_DIMENSIONS
from .files.access import inputs
from .files.labels import METRES
from .files.petsc_binary import SCALARS
from .files.velocity import SPEED_UNITS
from .option_checks import number_range, refuse_unknown
from .problems.grids import DEFAULT_ACCURACY, NYQUIST_PPW

# Larger sizes are slips.
_MAX_AXIS_POINTS = 10**6
_MAX_SPONGE_POINTS = 10**4

# The goals for which the rules that choose a grid are meant.
_FINEST_ACCURACY = 0.001
_COARSEST_ACCURACY = 0.5


def _frequencies(text: str) -> tuple[float, ...]:
    numbers = []
    for word in text.split(","):
        numbers += number_range(word)
    return tuple(POSITIVE.convert(number) for number in numbers)


_FREQUENCIES = Kind("positive numbers or ranges first:last:step", _frequencies)
_SPACINGS = several(POSITIVE, "positive numbers")
_PPW = real(f"a number of at least {NYQUIST_PPW}", lambda ppw: ppw >= NYQUIST_PPW)
_ACCURACY = real(
    f"from {_FINEST_ACCURACY} to {_COARSEST_ACCURACY}",
    lambda accuracy: _FINEST_ACCURACY <= accuracy <= _COARSEST_ACCURACY,
)
_SIZES = several(
    integer(2, _MAX_AXIS_POINTS),
    "one to three integers of at least 2",
    lambda sizes: 1 <= len(sizes) <= DIM_3D,
)
_SHAPE = several(
    integer(1, _MAX_AXIS_POINTS),
    "two or three positive integers",
    lambda shape: len(shape) in MODEL_DIMENSIONS,
)

DRIVER_OPTIONS = (
    Option("problem", choice("fd", "spectral", "pml"), None, "the discretisation; by default pml for a model"),
    Option("n", _SIZES, (40,), "grid points of the paper's test problem, for all axes or for each"),
    Option("dim", integer(DIM_2D, DIM_3D), 3, "dimensions of the paper's test problem"),
    Option("ppw", _PPW, None, "points in the shortest wavelength"),
    Option("sponge", integer(0, _MAX_SPONGE_POINTS), None, "points of absorbing layer at each face"),
    Option("velocity", TEXT, None, "file with a wavespeed model"),
    Option("spacing", _SPACINGS, None, "distance between samples, for all axes or for each"),
    Option("origin", several(REAL, "numbers"), None, "position of the first sample, for all axes or for each"),
    Option("distance_units", choice(*METRES), "m", "of the spacing, the origin, sources and receivers"),
    Option("frequency", _FREQUENCIES, None, "hertz"),
    Option("accuracy", _ACCURACY, DEFAULT_ACCURACY, "relative error to aim for"),
    Option("density", TEXT, None, "a number, or a file like the model's"),
    Option("quality", TEXT, None, "the quality factor Q: a number, or a file like the model's"),
    Option("density_variable", TEXT, None, "its name in a file that holds several arrays"),
    Option("quality_variable", TEXT, None, "its name in a file that holds several arrays"),
    Option("shape", _SHAPE, None, "of a raw file"),
    Option("variable", TEXT, None, "name of the model or the matrix in a file that holds several arrays"),
    Option("depth_axis", choice("first", "last", "0", "1", "2", "-1"), None, "the file's axis that points down"),
    Option("units", choice("auto", *SPEED_UNITS), "auto", "of the speeds"),
    Option("byte_order", choice("auto", "little", "big"), "auto", "of a raw or Seismic Unix file"),
    Option("resample", FLAG, True, "move the model to the grid that the frequency needs"),
    Option("free_surface", FLAG, False, "hold the field at zero at depth 0"),
    Option("sources", TEXT, None, "positions, depth first: a list of numbers and ranges, or a file"),
    Option("sources_together", FLAG, False, "fire all the sources in one solve, each with its amplitude and phase"),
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
    Option("samples", FLAG, False, "write model.npy and matrix.npz to try, and solve nothing"),
    Option("precompile", FLAG, False, "compile every kernel into the cache, and solve nothing"),
)
OPTION_NAMES = tuple(option.name for option in DRIVER_OPTIONS)

# Each option, and those that mean nothing without it.
_DEPENDENTS = {
    "velocity": (
        "spacing",
        "origin",
        "distance_units",
        "frequency",
        "accuracy",
        "density",
        "quality",
        "shape",
        "depth_axis",
        "units",
        "byte_order",
        "resample",
        "free_surface",
        "sources",
        "receivers",
        "receiver_output",
    ),
    "sources": ("sources_together",),
    "receivers": ("receiver_output",),
    "density": ("density_variable",),
    "quality": ("quality_variable",),
    "matrix": ("rhs", "rhs_variable", "scalars"),
}
_OF_A_SOLVE = ("velocity", "matrix", "n", "output", "plot", "report")
# Each option, and those that it rules out.
_CONFLICTS = {
    "velocity": ("matrix", "n", "dim"),
    "matrix": ("problem", "n", "dim", "ppw", "sponge"),
    "precompile": _OF_A_SOLVE,
    "samples": _OF_A_SOLVE,
}


def driver_settings() -> Settings:
    """Return the driver's options at their defaults."""
    return Settings("Driver (petsc-fci, or python -m petsc_fci)", "", DRIVER_OPTIONS)


def read_settings() -> Settings:
    """Read the options, and refuse those that would be ignored."""
    settings = driver_settings()
    settings.read("", PETSc.COMM_WORLD)
    refuse_unknown(OPTION_NAMES)
    _refuse_orphans(settings)
    _refuse_conflicts(settings)
    if "velocity" in settings and "frequency" not in settings:
        raise FCIError("-velocity needs -frequency in hertz")
    if settings["problem"] == "pml" and "velocity" not in settings:
        raise FCIError("-problem pml needs -velocity")
    if "preset" in settings:
        _load_preset(settings["preset"])
    return settings


def _refuse_orphans(settings: Settings) -> None:
    for owner, names in _DEPENDENTS.items():
        if owner in settings:
            continue
        for name in names:
            if name in settings:
                raise FCIError(f"-{name} needs -{owner}")


def _refuse_conflicts(settings: Settings) -> None:
    for owner, names in _CONFLICTS.items():
        if owner not in settings:
            continue
        for name in names:
            if name in settings:
                raise FCIError(f"-{name} does not go with -{owner}")


def _preset_folder() -> Path:
    """The presets are inside an installed package, and beside it in a checkout."""
    package = Path(__file__).parents[1]
    installed = package / "options"
    return installed if installed.is_dir() else package.parent / "options"


def _load_preset(name: str) -> None:
    """Add a preset's options, below those already given."""
    path = _preset_folder() / f"{name}.opts"
    inputs.add(path)
    for line in path.read_text().splitlines():
        words = line.partition("#")[0].split()
        if words and given("", words[0].removeprefix("-")) is None:
            PETSc.Options().setValue(*words)
