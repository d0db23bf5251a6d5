"""The driver's options."""

import ctypes
from pathlib import Path

from ..errors import FCIError
from ..options_table import FLAG, POSITIVE, TEXT, Option, Settings, choice, given, integer, real, several
from ..runtime import PETSc, call

_COUNT = integer(1, 10**6)
_SIZES = several(integer(2, 10**6), "one to three integers of at least 2", lambda sizes: 1 <= len(sizes) <= 3)

DRIVER_OPTIONS = (
    Option("problem", choice("fd", "spectral"), "fd", "the discretisation"),
    Option("n", _SIZES, (40,), "grid points of the paper's test problem, for all axes or for each"),
    Option("dim", integer(2, 3), 3, "dimensions of the paper's test problem"),
    Option("ppw", real("a number of at least 2", lambda x: x >= 2), None, "points in the shortest wavelength"),
    Option("sponge", integer(0, 10**4), None, "points of absorbing layer at each face"),
    Option("velocity", TEXT, None, "file with a wavespeed model"),
    Option("spacing", several(POSITIVE, "positive numbers"), None, "metres between samples, for all axes or for each"),
    Option("frequency", several(POSITIVE, "positive numbers"), None, "hertz; one or several"),
    Option(
        "shape", several(_COUNT, "two or three positive integers", lambda s: len(s) in (2, 3)), None, "of a raw file"
    ),
    Option("variable", TEXT, None, "name of the model or the matrix in a file that holds several arrays"),
    Option("depth_axis", choice("first", "last", "0", "1", "2", "-1"), "first", "the file's axis that points down"),
    Option("units", choice("auto", "m/s", "km/s"), "auto", "of the speeds"),
    Option("byte_order", choice("auto", "little", "big"), "auto", "of a raw or SEG-Y file"),
    Option("resample", FLAG, True, "move the model to the grid that the frequency needs"),
    Option("free_surface", FLAG, False, "hold the field at zero at depth 0"),
    Option("sources", TEXT, None, "positions in metres, depth first: a list of numbers, or a file"),
    Option("receivers", TEXT, None, "positions in metres, depth first: a list of numbers, or a file"),
    Option("matrix", TEXT, None, "file with a matrix"),
    Option("rhs", TEXT, None, "file with right-hand sides for the matrix"),
    Option("rhs_variable", TEXT, None, "name of the right-hand side in a file that holds several arrays"),
    Option("preset", choice("paper_fd", "paper_spectral"), None, "one of the options files in the package"),
    Option("compare", FLAG, False, "also run PETSc's stock solvers"),
    Option("memory", POSITIVE, None, "GiB that the run may use on each machine; by default, what is free"),
    Option("output", TEXT, None, ".npy or .vtk file for the wavefield"),
    Option("receiver_output", TEXT, None, ".csv file for the receiver values"),
    Option("plot", TEXT, None, ".png file for a picture"),
    Option("report", TEXT, None, "JSON file for counts, times and residuals"),
)

_BELONGS_TO = {
    ("velocity",): ("spacing", "frequency", "shape", "depth_axis", "units", "byte_order", "resample", "free_surface"),
    ("velocity", "receivers"): ("receiver_output",),
    ("matrix",): ("rhs", "rhs_variable"),
}


def read_settings() -> Settings:
    """Read the options, and refuse those that would be ignored."""
    settings = Settings("Driver (python -m petsc_fci)", "", DRIVER_OPTIONS)
    settings.read("", PETSc.COMM_WORLD)
    for owners, names in (*_BELONGS_TO.items(), (("velocity",), ("sources", "receivers"))):
        for name, owner in ((name, owner) for name in names for owner in owners):
            if name in settings and owner not in settings:
                raise FCIError(f"-{name} needs -{owner}")
    for owner, names in (("velocity", ("matrix", "n", "dim")), ("matrix", ("problem", "n", "dim", "ppw", "sponge"))):
        for name in names:
            if owner in settings and name in settings:
                raise FCIError(f"-{name} does not go with -{owner}")
    if "velocity" in settings and not ("spacing" in settings and "frequency" in settings):
        raise FCIError("-velocity needs -spacing in metres and -frequency in hertz")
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


def unused_options() -> list[str]:
    """Return the options that nothing has asked for, which are probably misspelt."""
    unused = []
    for name in PETSc.Options().getAll():
        used = ctypes.c_int(0)
        call("PetscOptionsUsed", 0, name.encode(), ctypes.byref(used))
        if not used.value and not name.startswith(("log_", "options_", "malloc", "memory_view")):
            unused.append(f"-{name}")
    return unused
