"""The coefficients of FDTD on a rank's cells, as the kernel reads them."""

from collections.abc import Iterable
from functools import reduce

import numpy as np

from ...linalg.collectives import Collectives
from ...linalg.line_tables import LineTables
from ...polynomials import fdtd_coefficients
from ...polynomials.leapfrog_coefficients import one_pole
from . import fdtd_kernels
from .cells import COMPONENTS, Cells
from .edge_kernels import FACES
from .grid import YeeGrid


def create_medium(
    ranks: Collectives, grid: YeeGrid, cells: Cells, theta: float, dtype: np.dtype
) -> tuple[fdtd_kernels.Medium, int]:
    """Return the medium, and how many rows each part of the fields has."""
    lines = LineTables(cells.patch, 2 * fdtd_kernels.FILTER_ROWS, dtype)
    _filter_tables(grid, theta, lines)
    flags = lines.flags
    electric = fdtd_coefficients.electric(grid.terms.mass, grid.terms.bound, theta)
    is_damped = ranks.any(electric.loss)
    is_metallic = ranks.any(electric.drude)

    if grid.weights is not None:
        end = fdtd_kernels.H_MEMORY_ROW
    elif is_metallic:
        end = fdtd_kernels.DRUDE_ROW
    else:
        end = fdtd_kernels.E_MEMORY_ROW if is_damped else fdtd_kernels.E_GAIN_ROW
    materials = cells.zeros(end + COMPONENTS)

    def rows(first: int) -> np.ndarray:
        return materials[first : first + COMPONENTS]

    cells.spread(electric.gain, rows(fdtd_kernels.E_GAIN_ROW))
    if is_damped:
        cells.spread(electric.loss, rows(fdtd_kernels.E_MEMORY_ROW))
        mark(flags, fdtd_kernels.DAMPED, rows(fdtd_kernels.E_MEMORY_ROW))
        np.subtract(1, rows(fdtd_kernels.E_MEMORY_ROW), out=rows(fdtd_kernels.E_MEMORY_ROW))
    if is_metallic:
        cells.spread(electric.drude, rows(fdtd_kernels.DRUDE_ROW))
        mark(flags, fdtd_kernels.METALLIC, rows(fdtd_kernels.DRUDE_ROW))
    if grid.weights is not None:
        excess = _on_faces(cells, grid.weights.real) + 1j * _on_faces(cells, grid.weights.imag)
        mark(flags, fdtd_kernels.MAGNETIC, excess)
        rows(fdtd_kernels.H_GAIN_ROW)[:], rows(fdtd_kernels.H_MEMORY_ROW)[:] = fdtd_coefficients.magnetic(
            1 + excess, theta
        )

    counts = [fdtd_kernels.STATES_AN_AXIS if lengths.imag.any() else 0 for lengths in grid.lengths]
    counts.append(COMPONENTS if is_metallic else 0)
    *states, row_count = np.cumsum([fdtd_kernels.FIELD_ROWS, *counts]).tolist()
    return fdtd_kernels.Medium(flags, materials, lines.tables, tuple(states)), row_count


def mark(flags: np.ndarray, flag: int, rows: Iterable[np.ndarray]) -> None:
    """Set a flag for just those vectors of cells in which some row is not zero."""
    nonzero = reduce(np.logical_or, (row != 0 for row in rows))
    present = nonzero.reshape(len(flags), -1).view(np.uint32).any(axis=1)  # Four lanes at a time.
    flags &= ~np.uint16(flag)
    flags[present] |= flag


def _filter_tables(grid: YeeGrid, theta: float, lines: LineTables) -> None:
    """Store the filter of each length, and flag the stretched ones. ``H`` has the cells', and ``E`` the nodes'."""
    for axis, count in enumerate(grid.shape):
        for half, offset in ((fdtd_kernels.H, 1), (fdtd_kernels.E, 0)):
            lengths = grid.lengths[axis, offset::2][:count]
            filters = np.where(lengths != 0, one_pole(np.where(lengths != 0, lengths, 1), theta), 0)
            lines.store(axis, fdtd_kernels.FILTER_ROWS * half, filters)
            lines.flag(axis, 3 * half + axis, lengths.imag != 0)


def _on_faces(cells: Cells, values: np.ndarray) -> np.ndarray:
    """Return by normal and cell a value that each row has for its faces. Maybe only one edge of a face knows it."""
    faces = cells.zeros(COMPONENTS)
    edges = cells.zeros(COMPONENTS)
    for face in range(FACES):
        cells.spread(values[:, face], edges)
        turn, is_above = divmod(face, 2)
        for component, known in enumerate(edges):
            axis = (component + 1 + turn) % 3
            normal = (component + 2 - turn) % 3
            moved = known if is_above else known[cells.patch.strides[axis] :]
            np.copyto(faces[normal, : len(moved)], moved, where=moved != 0)
    cells.patch.exchange(faces)
    return faces
