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


def start_vtk(path: Path, shape: Sequence[int], spacing: Sequence[float]) -> None:
    """Begin a legacy VTK image. Its x is the last axis of the arrays."""
    padding = [1] * (3 - len(shape))
    lines = (
        "# vtk DataFile Version 3.0",
        "petsc_fci wavefield",
        "BINARY",
        "DATASET STRUCTURED_POINTS",
        "DIMENSIONS " + " ".join(map(str, [*shape[::-1], *padding])),
        "ORIGIN 0 0 0",
        "SPACING " + " ".join(map(str, [*spacing[::-1], *padding])),
        f"POINT_DATA {np.prod(shape)}",
    )
    path.write_text("\n".join(lines) + "\n")


def append_vtk(path: Path, name: str, values: np.ndarray) -> None:
    with path.open("ab") as file:
        file.write(f"SCALARS {name} double 1\nLOOKUP_TABLE default\n".encode())
        file.write(np.ascontiguousarray(values, ">f8").tobytes() + b"\n")
