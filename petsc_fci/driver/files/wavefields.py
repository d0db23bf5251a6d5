"""Wavefields, written one at a time as they are solved."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

SUFFIXES = (".npy", ".vtk")

_NPY_DTYPE = np.dtype("<c16")
_NPY_PREAMBLE_BYTES = 10  # The magic string, the version and the header's length.


def _npy_header(shape: Sequence[int]) -> dict[str, Any]:
    return {"descr": _NPY_DTYPE.str, "fortran_order": False, "shape": tuple(shape)}


def start_npy(path: Path, shape: Sequence[int]) -> None:
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, _npy_header(shape))


def append_npy(path: Path, field: np.ndarray) -> None:
    with path.open("ab") as file:
        np.ascontiguousarray(field, _NPY_DTYPE).tofile(file)


def shorten_npy(path: Path, shape: Sequence[int]) -> None:
    """Make a file hold only its first fields, under a header of the same length."""
    with path.open("r+b") as file:
        np.lib.format.read_magic(file)
        np.lib.format.read_array_header_1_0(file)
        data_start = file.tell()
        header_length = data_start - _NPY_PREAMBLE_BYTES
        header = repr(_npy_header(shape)).ljust(header_length - 1) + "\n"
        file.seek(_NPY_PREAMBLE_BYTES)
        file.write(header.encode())
        file.truncate(data_start + _NPY_DTYPE.itemsize * math.prod(shape))


class VtkAxis(NamedTuple):
    points: int = 1
    origin: float = 0.0
    spacing: float = 1.0


def start_vtk(path: Path, axes: Sequence[VtkAxis]) -> None:
    """Begin a legacy VTK image, given its z, y and x. That is the order of the axes of its arrays."""
    points, origin, spacing = (
        " ".join(f"{value:.12g}" for value in values) for values in zip(*axes[::-1], strict=True)
    )
    lines = (
        "# vtk DataFile Version 3.0",
        "petsc_fci wavefield",
        "BINARY",
        "DATASET STRUCTURED_POINTS",
        f"DIMENSIONS {points}",
        f"ORIGIN {origin}",
        f"SPACING {spacing}",
        f"POINT_DATA {math.prod(axis.points for axis in axes)}",
    )
    path.write_text("\n".join(lines) + "\n")


def append_vtk(path: Path, name: str, values: np.ndarray) -> None:
    with path.open("ab") as file:
        file.write(f"SCALARS {name} double 1\nLOOKUP_TABLE default\n".encode())
        file.write(np.ascontiguousarray(values, ">f8").tobytes() + b"\n")
