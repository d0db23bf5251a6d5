"""The command line, `python -m petsc_fci`."""

HELP_WORDS = ("-help", "-h", "--help")
VERSION_WORDS = ("-version", "--version")

DIM_2D = 2
DIM_3D = 3
MODEL_DIMENSIONS = (DIM_2D, DIM_3D)


def axis_names(dimension: int) -> list[str]:
    return ["depth", "x"] if dimension == DIM_2D else ["depth", "y", "x"]
