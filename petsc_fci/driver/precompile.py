"""The driver's commands that solve nothing of the user's: fill Numba's cache, and write sample files."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..errors import FCIError
from ..linalg.collectives import Collectives
from ..options_database import restored
from ..plugin.fci import FCI
from ..plugin.many import solve_many
from ..runtime import KSP, Mat, PETSc
from .files.access import PendingFile
from .problems import specimens
from .problems.assembly import distribute
from .problems.grids import Choices
from .problems.helmholtz import salt_section
from .problems.medium import Model
from .problems.survey import Survey

_PREFIX = "precompile_"  # Keeps the user's options away.
_RTOLS = (0.3, 1e-7)  # The solve keeps its basis in single precision for the first, and in double for the second.
_BLOCKS = (4, 8, 16)  # Each width of a block has kernels of its own.
_SWEEP = 6  # Matrices, which is enough for the block product of the earlier solutions.
_LARGE_POINTS = 300  # Enough for the kernel of the bounds, and for columns that 16 bits do not span.
_SHIFT = 1e-3
_RING = 1000

Builder = Callable[[], Mat]

_TAYLOR = {"fci_shifted_ksp_poly_type": "taylor"}
_CSR = {"pc_fci_kernel": "csr"}
_DOUBLE = {"pc_fci_precision": "double"}
_CONTOURS = (
    {"pc_fci_form": "direct", "pc_fci_nodes": "2", **_TAYLOR},
    {"pc_fci_form": "doubled", **_TAYLOR},
)

_MODEL = Path("model.npy")
_MATRIX = Path("matrix.npz")
_MODEL_SHAPE = (100, 250)
_GRID_SHAPE = (32, 32, 32)  # The LU of -compare takes seconds on this, and over a minute on 48 points a side.


class _Case(NamedTuple):
    """A matrix, the options for each route on it, and how else they are used than to solve one system."""

    name: str
    build: Builder
    routes: Sequence[dict[str, str]]
    as_map: bool = False
    in_blocks: bool = False
    in_sweep: bool = False


def _routes(*keys: str) -> list[dict[str, str]]:
    return [{"pc_fci_route": key} for key in keys]


def _from_scipy(function: Callable, *arguments: object, **options: object) -> Builder:
    return lambda: distribute(function(*arguments, **options), PETSc.COMM_WORLD)


def _from_model(method: str, dimension: int, density: bool = False) -> Mat:
    speed = 1500 + 50 * np.indices((8,) * dimension)[0]
    model = Model(speed, (20.0,) * dimension, speed / 1500 if density else None)
    choices = Choices(method, ppw=12 if density else 6, width=6)
    return Survey(model, 8, choices).problem.matrix(PETSc.COMM_WORLD)


def _cases() -> Iterator[_Case]:
    wave = _routes("wave")
    two_grid = _routes("two_grid")
    for shape in ((40, 40), (24, 24, 24)):
        name = f"{len(shape)}D"
        for density in (False, True):
            medium = "a varying density" if density else "a uniform density"
            damped = _from_scipy(specimens.grid, shape, density=density)
            yield _Case(f"{name} grid, {medium}", damped, wave, as_map=True, in_blocks=density)
            yield _Case(f"{name} grids, {medium}", damped, two_grid)
            yield _Case(
                f"{name} PML, {medium}",
                _from_scipy(specimens.grid, shape, True, density),
                wave + two_grid,
                in_blocks=density,
            )
            yield _Case(
                f"{name} model, {medium}", partial(_from_model, "pml", len(shape), density), wave, in_blocks=density
            )
        yield _Case(f"{name} compact grid", _from_scipy(specimens.compact_grid, shape), wave, as_map=True)
        compact = _from_scipy(specimens.compact_grid, shape, layers=True)
        yield _Case(f"{name} compact grid with a PML", compact, wave, in_blocks=True)
        yield _Case(f"{name} Bloch grid", _from_scipy(specimens.grid, shape, phase=1j), wave, as_map=True)
        for order in (2, 4):
            solid = _from_scipy(specimens.elastic, [length // 2 for length in shape], order)
            yield _Case(f"{name} elastic grid of order {order}", solid, wave)
        yield _Case(f"{name} Fourier model", partial(_from_model, "spectral", len(shape)), _routes("born"), as_map=True)

    yield _Case("Yee grid", _from_scipy(specimens.yee, 12, layers=False), wave)
    yield _Case("Yee grid with a PML", _from_scipy(specimens.yee, 12, layers=True), [*wave, {**wave[0], **_DOUBLE}])
    yield _Case("Yee grid with a metal", _from_scipy(specimens.yee, 12, layers=True, metal=True), wave)

    layered = _from_scipy(specimens.grid, (10, 10, 10), layers=True)
    yield _Case("Krylov methods", layered, _routes("krylov"))
    yield _Case("Kaczmarz sweeps", _from_scipy(specimens.ring, _RING), _routes("krylov"), in_blocks=True)
    yield _Case("ILU polynomial", layered, _routes("factorised"), as_map=True)
    mesh = _from_scipy(specimens.scrambled, specimens.grid((10, 10, 10)))
    yield _Case("mesh", mesh, [*wave, _CSR, {**wave[0], **_DOUBLE}], as_map=True, in_blocks=True, in_sweep=True)
    yield _Case("contours", mesh, _CONTOURS, as_map=True)
    large = specimens.scrambled(specimens.compact_grid((_LARGE_POINTS, _LARGE_POINTS)))
    yield _Case("large mesh", _from_scipy(lambda: large), wave)
    yield _Case("large mesh, far coupled", _from_scipy(specimens.with_hub, large), wave, in_blocks=True)
    quadratic = _from_scipy(specimens.scrambled, specimens.elements("nodal_2"))
    yield _Case("quadratic elements", quadratic, [*_routes("coarse", "krylov"), {"pc_fci_route": "coarse", **_DOUBLE}])
    for order in (1, 3):
        nodal = _from_scipy(specimens.scrambled, specimens.elements(f"nodal_{order}"))
        yield _Case(f"nodal elements of order {order}", nodal, _routes("coarse"))
    for order in (1, 2):
        edges = _from_scipy(specimens.elements, f"edge_{order}")
        yield _Case(f"edge elements of order {order}", edges, _routes("coarse"))


def precompile() -> None:
    """This is collective. A few kernels serve only several ranks, and are compiled only by them."""
    start = perf_counter()
    for case in _cases():
        mat = case.build()
        for options in case.routes:
            with restored({_PREFIX + name: value for name, value in options.items()}):
                _exercise(mat, case.as_map, case.in_blocks)
                if case.in_sweep:
                    _sweep(mat)
        mat.destroy()
        PETSc.Sys.Print(f"{case.name}: ready after {perf_counter() - start:.0f} s")


def _owned(stack: ExitStack, thing: Any) -> Any:
    stack.callback(thing.destroy)
    return thing


def _solver(mat: Mat, stack: ExitStack, rtol: float) -> KSP:
    ksp = _owned(stack, PETSc.KSP().create(mat.getComm()))
    ksp.setOptionsPrefix(_PREFIX)
    ksp.setOperators(mat)
    ksp.setType("fgmres")
    ksp.setTolerances(rtol, max_it=20)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(FCI())
    ksp.setFromOptions()
    return ksp


def _exercise(mat: Mat, as_map: bool, in_blocks: bool) -> None:
    """Use a route as the solver in both directions, and perhaps as a fixed map and on blocks."""
    with ExitStack() as stack:
        x, b = (_owned(stack, vec) for vec in mat.createVecs())
        b.setRandom()
        for rtol in _RTOLS[::-1]:
            ksp = _solver(mat, stack, rtol)
            ksp.solve(b, x)
        ksp.solveTranspose(b, x)
        if as_map:
            ksp.getPC().apply(b, x)
        for width in _BLOCKS if in_blocks else ():
            sources = _owned(stack, PETSc.Mat().createDense((mat.getSizes()[0], (None, width))))
            sources.setUp()
            sources.setRandom()
            fields = _owned(stack, sources.duplicate())
            for transpose in (False, True):
                solve_many(_solver(mat, stack, _RTOLS[0]), sources, fields, transpose=transpose)


def _sweep(mat: Mat) -> None:
    with ExitStack() as stack:
        x, b = (_owned(stack, vec) for vec in mat.createVecs())
        b.setRandom()
        ksp = _solver(mat, stack, _RTOLS[-1])
        for _ in range(_SWEEP):
            mat.shift(_SHIFT)
            ksp.solve(b, x)


def write_samples(ranks: Collectives) -> None:
    """Write both into the current folder, unless a file of either name is there."""
    with ranks.agreement():
        if ranks.rank == 0:
            _write()
    PETSc.Sys.Print(f"wrote {_MODEL}, a synthetic salt dome for -spacing 20, and {_MATRIX}, a 3D grid with a PML")


def _write() -> None:
    for path in (_MODEL, _MATRIX):
        if path.exists():
            raise FCIError(f"-samples would overwrite {path}: run it in another folder")
    writers = {
        _MODEL: lambda file: np.save(file, salt_section(_MODEL_SHAPE)),
        _MATRIX: lambda file: sp.save_npz(file, specimens.grid(_GRID_SHAPE, layers=True)),
    }
    for path, write in writers.items():
        pending = PendingFile("-samples", path)
        try:
            with pending.writing(), pending.path.open("wb") as file:
                write(file)
            pending.commit()
        finally:
            pending.discard()
