"""One rank's part in measuring a solve on more ranks than there are cores: cluster.py KIND SIZE FOLDER.

It runs under Open MPI with waiting.c preloaded. The processor time of the busiest rank, less its waiting, is what the
solve would take with a core for each rank and a free network. The first rank prints a line of JSON.
"""

import ctypes
import json
import sys
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import earth
import gallery
import numpy as np
import scipy.sparse as sp
from maxwell import Maxwell
from measure import configured
from scipy.sparse.csgraph import reverse_cuthill_mckee

from petsc_fci import solve_many
from petsc_fci.linalg.collectives import Collectives
from petsc_fci.linalg.creation import create_aij
from petsc_fci.linalg.halo import Channel
from petsc_fci.runtime import Mat, PETSc

WORLD = Collectives(PETSc.COMM_WORLD)
RTOL = 1e-6
SHOTS = 64
SPONGE = 12  # Points.
BISECTIONS = 3

traffic: Counter[str] = Counter()


def layered_grid(n: int, in_boxes: bool) -> tuple[Mat, np.ndarray]:
    """Return seven points on six layers in a sponge, assembled by each rank for its part of a DMDA, and a source."""
    split = None if in_boxes else (1, 1, WORLD.size)
    grid = PETSc.DMDA().create([n] * 3, stencil_type="star", stencil_width=1, proc_sizes=split)
    z, y, x = np.ogrid[tuple(slice(*ends) for ends in grid.getRanges()[::-1])]
    from_wall = np.minimum(np.minimum(np.minimum(z, n - 1 - z), np.minimum(y, n - 1 - y)), np.minimum(x, n - 1 - x))
    damping = np.maximum(1 - from_wall / SPONGE, 0) ** 2
    mass = (2 * np.pi / 9 * 1500 / (1500 + 500 * (6 * z // n))) ** 2 * (1 + 1.2j * damping)

    mat = grid.createMatrix()
    starts, columns, _ = mat.getValuesCSR()
    rows = mat.getOwnershipRange()[0] + np.repeat(np.arange(mass.size), np.diff(starts))
    values = np.full(len(columns), -1 + 0j)
    values[columns == rows] = 6 - mass.ravel()
    mat.setValuesCSR(starts, columns, values)
    mat.assemble()
    source = (x == n // 3) & (y == n // 2) & (z == n // 3)
    return mat, source.reshape(-1, 1)


def _bisected(matrix: Any, rows: np.ndarray, depth: int) -> np.ndarray:
    """Return an order in which each of 2**depth equal ranges of rows is a compact part of the mesh."""
    if not depth:
        return rows
    order = rows[reverse_cuthill_mckee(matrix[rows][:, rows], symmetric_mode=True)]
    return np.concatenate([_bisected(matrix, half, depth - 1) for half in np.array_split(order, 2)])


def _assembled(kind: str, n: int) -> tuple[Any, np.ndarray]:
    if kind == "yee":
        matrix, load = Maxwell.cube(n, "stretched").problem()
        return matrix, load[:, None]
    if kind == "shots":
        return earth.acoustic([n] * 3), earth.shots([n] * 3, SHOTS).toarray()
    if kind == "open":
        matrix, load = gallery.finite_elements(n, 3, 2, n / 4)
    else:
        matrix, load = gallery.finite_elements(n, 3, 2, n / 10, "hard", loss=0.01)
    order = _bisected(sp.csr_matrix(matrix), np.arange(len(load)), BISECTIONS)
    return sp.csr_matrix(matrix)[order][:, order], load[order, None]


def from_folder(kind: str, n: int, folder: Path) -> tuple[Mat, np.ndarray]:
    """The run on one rank assembles the matrix, and leaves it for the others."""
    if WORLD.size == 1:
        matrix, loads = _assembled(kind, n)
        sp.save_npz(folder / "matrix", sp.csr_matrix(matrix).sorted_indices(), compressed=False)
        np.save(folder / "loads", loads)
    loads = np.load(folder / "loads.npy", mmap_mode="r")
    own = slice(*(len(loads) * rank // WORLD.size for rank in (WORLD.rank, WORLD.rank + 1)))
    rows = sp.load_npz(folder / "matrix.npz")[own]
    return create_aij(rows, (rows.shape, rows.shape), WORLD.comm), np.array(loads[own])


def _counting(method: Callable, amounts: Callable[[Any], dict[str, int]]) -> Callable:
    def counted(owner: Any, *arguments: Any) -> Any:
        traffic.update(amounts(owner))
        return method(owner, *arguments)

    return counted


def count_traffic() -> None:
    """From now on count FCI's exchanges of ghosts, and its reductions. PETSc's and MUMPS's messages are not seen."""
    Channel.start = _counting(
        Channel.start, lambda own: {"messages": len(own._requests) // 2, "bytes": own._outgoing.nbytes}
    )
    Collectives._roll_call = _counting(Collectives._roll_call, lambda _: {"reductions": 1})
    Collectives.total = _counting(Collectives.total, lambda _: {"reductions": 1})


def main(kind: str, n: int, folder: Path) -> None:
    mat, loads = layered_grid(n, kind == "dmda") if kind in ("dmda", "natural") else from_folder(kind, n, folder)
    block = PETSc.Mat().createDense((mat.getSizes()[0], (None, loads.shape[1])))
    block.setUp()
    block.getDenseArray()[:] = loads
    block.assemble()
    fields = block.duplicate()
    waiting = ctypes.CDLL(None).waiting_seconds
    waiting.restype = ctypes.c_double

    def seconds() -> float:
        ksp = configured(mat, f"-ksp_rtol {RTOL}")
        start = time.thread_time() - waiting()
        reasons = solve_many(ksp, block, fields)
        taken = time.thread_time() - waiting() - start
        assert reasons.min() > 0
        ksp.destroy()
        return WORLD.max(taken)

    originals = Channel.start, Collectives._roll_call, Collectives.total
    count_traffic()
    seconds()  # This also loads the kernels.
    Channel.start, Collectives._roll_call, Collectives.total = originals
    figures = {name: WORLD.max(traffic[name]) for name in ("messages", "bytes", "reductions")}
    figures["seconds"] = min(seconds() for _ in range(2))
    load = block.getColumnVector(0)
    assert (load - mat * fields.getColumnVector(0)).norm() <= 1.001 * RTOL * load.norm()
    PETSc.Sys.Print(json.dumps(figures))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), Path(sys.argv[3]))
