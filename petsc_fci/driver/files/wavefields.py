"""Wavefields, written one at a time as they are solved."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

SUFFIXES = (".npy", ".vtk")


def start_npy(path: Path, shape: Sequence[int]) -> None:
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<c16", "fortran_order": False, "shape": tuple(shape)})


def append_npy(path: Path, field: np.ndarray) -> None:
    with path.open("ab") as file:
        np.ascontiguousarray(field, "<c16").tofile(file)


def shorten_npy(path: Path, shape: Sequence[int]) -> None:
    """Make a file hold only its first fields, under a header of the same length."""
    with path.open("r+b") as file:
        np.lib.format.read_magic(file)
        np.lib.format.read_array_header_1_0(file)
        start = file.tell()
        file.seek(10)
        file.write(
            repr({"descr": "<c16", "fortran_order": False, "shape": tuple(shape)}).ljust(start - 11).encode() + b"\n"
        )
        file.truncate(start + 16 * int(np.prod(shape)))


def start_vtk(path: Path, shape: Sequence[int], spacing: Sequence[float], origin: Sequence[float]) -> None:
    """Begin a legacy VTK image of arrays with depth first, which is its z. A section lies in the plane y = 0."""

    def triple(values: Sequence[float], missing: float) -> str:
        return " ".join(
            f"{value:.12g}" for value in (values[-1], values[1] if len(values) == 3 else missing, values[0])
        )

    lines = (
        "# vtk DataFile Version 3.0",
        "petsc_fci wavefield",
        "BINARY",
        "DATASET STRUCTURED_POINTS",
        f"DIMENSIONS {triple(shape, 1)}",
        f"ORIGIN {triple(origin, 0)}",
        f"SPACING {triple(spacing, 1)}",
        f"POINT_DATA {np.prod(shape)}",
    )
    path.write_text("\n".join(lines) + "\n")


def append_vtk(path: Path, name: str, values: np.ndarray) -> None:
    with path.open("ab") as file:
        file.write(f"SCALARS {name} double 1\nLOOKUP_TABLE default\n".encode())
        file.write(np.ascontiguousarray(values, ">f8").tobytes() + b"\n")
