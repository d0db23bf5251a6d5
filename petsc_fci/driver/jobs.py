"""What the driver can solve, and the memory that it announces for that. The job for a model has a file of its own."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import FCIError
from ..hooks import warn
from ..linalg.collectives import Collectives
from ..linalg.redundant import COPY_BYTES
from ..options_table import Settings
from ..plugin.fci import backend_of
from ..routes.costs import USUAL_DIGITS, VECTOR_BYTES, digits_of, row_bytes
from ..routes.route import Candidate
from ..runtime import IS_REAL, KSP, SPAN, Mat, Vec, as_scalars
from ..solve.grouping import group_count
from . import axis_names
from .files.access import Limit
from .files.matrices import read_matrix, read_rhs
from .memory import Budget, Memory, Size
from .problems.assembly import distribute
from .problems.helmholtz import POINTS_PER_WAVELENGTH, Helmholtz
from .problems.medium import Model
from .problems.stretched import StretchedProblem

DEFAULT_RTOL = 1e-5  # PETSc's.

_NEEDED_PPW = POINTS_PER_WAVELENGTH | {"pml": 3}  # A coarser grid gets a warning.
_PRESET_BYTES = 1000  # For each unknown. The paper's method has an inner GMRES.
_ROUNDING = 1e-9

# A solve stores only the directions that it needs, however many would fit.
_USUAL_DIRECTIONS = 4
_DIRECTIONS = {"coarse": 25, "contour": 15}
_BATCH_VECTORS = 10  # For each right-hand side of a batch.
_VECTORS_HELD = 12  # The right-hand side, the solution and the KSP's work space are there already.
_LEAN_VECTORS_HELD = 2
_NEAR_FACTORISATION = 3  # A factorisation that takes less than this many times the predicted work may well be needed.
_NOTABLY_MORE = 1.3


def is_too_coarse(ppw: float, needed: float) -> bool:
    """Whether a grid has fewer points per wavelength than it needs, and not just by rounding."""
    return ppw < needed * (1 - _ROUNDING)


@dataclass
class Operands:
    """One matrix, with a description, the Krylov basis that fits beside it, and its discretisation if known."""

    mat: Mat
    title: str
    budget: Budget
    problem: Helmholtz | StretchedProblem | None = None
    frequency: float | None = None
    span: int = SPAN  # Entries of a Vec for each unknown.
    tolerance: float = DEFAULT_RTOL  # Unless the options say otherwise.
    expected_error: float | None = None
    remark: str = ""
    is_continued: bool = False  # Whether the next matrix is on the same grid, and so gets the same solver.


class Job(ABC):
    """Matrices, each with right-hand sides.

    Attributes
    ----------
    matrix_count, rhs_count
        How many matrices, and how many right-hand sides for each.
    shape, depth_axis
        Of a field, depth first, and where that axis belongs in a file.
    model, sources, receivers
        The medium, if there is one, and positions in it, as the user gives them.
    shots, strengths
        The sources that fire in each right-hand side, and their complex amplitudes at the latest frequency.
    names, origin, spacing, unit
        Of the axes of those positions.
    speed_unit
        Of the model.
    summary
        Lines that say what was read.
    """

    matrix_count = 1
    rhs_count = 1
    shape: tuple[int, ...]
    depth_axis = 0
    model: Model | None = None
    sources = np.zeros((0, 0))
    receivers = np.zeros((0, 0))
    shots: Sequence[slice] = (slice(None),)
    strengths = np.ones(1, complex)
    names: Sequence[str] = ()
    origin: np.ndarray
    spacing: np.ndarray
    unit: str
    speed_unit: str

    def __init__(self, settings: Settings, ranks: Collectives) -> None:
        self._settings = settings
        self._ranks = ranks
        self.memory = Memory(ranks, settings["memory"])
        self._limit = Limit(self.memory.available())
        self.summary: list[str] = []

    @abstractmethod
    def operands(self) -> Iterator[Operands]:
        """Yield each matrix, which is built only when it is asked for."""

    @abstractmethod
    def rhs(self, mat: Mat, index: int) -> Vec:
        """Return a right-hand side for the latest matrix."""

    @property
    def has_several_solves(self) -> bool:
        return self.matrix_count > 1 or self.rhs_count > 1

    @property
    def depth_y_x(self) -> list[int]:
        """The axes in that order. It is the order that they have, unless the model's file names x before y."""
        is_swapped = tuple(self.names[1:]) == ("x", "y")
        return [0, 2, 1] if is_swapped else list(range(len(self.names)))

    def field(self, x: Vec, index: int) -> np.ndarray | None:
        """Return the solution for a right-hand side on the job's own grid, on the first rank."""
        in_pairs = x.getSize() != math.prod(self.shape)
        values = x.array_r.view(complex) if in_pairs else x.array_r
        parts = [values] if self._ranks.mpi is None else self._ranks.mpi.gather(values)
        if parts is None:
            return None
        return np.concatenate(parts).reshape(self.shape)

    def record(self, x: Vec, index: int) -> list[complex]:
        """Return the solution for a right-hand side at the receivers."""
        return []

    def _size_of(self, problem: Helmholtz | StretchedProblem) -> Size:
        route_bytes = _PRESET_BYTES if "preset" in self._settings else problem.route_bytes
        return Size(math.prod(map(float, problem.shape)), problem.entries_per_row, route_bytes)

    def _discretise(
        self, problem: Helmholtz | StretchedProblem, budget: Budget, frequency: float | None = None
    ) -> Operands:
        needed = _NEEDED_PPW[problem.method]
        resolution = f"{problem.ppw:.3g} points per wavelength"
        if is_too_coarse(problem.ppw, needed):
            warn(self._ranks.comm, f"the grid is too coarse: {resolution}, where {problem.method} needs {needed:g}")
        title = f"{problem.method}, grid {' x '.join(map(str, problem.shape))}, {resolution}"
        if frequency is not None:
            title = f"{frequency:g} Hz, {title}"
        return Operands(problem.matrix(self._ranks.comm), title, budget, problem, frequency)


def _grid_shape(settings: Settings) -> tuple[int, ...]:
    sizes = settings["n"]
    shape = sizes * settings["dim"] if len(sizes) == 1 else sizes
    if "dim" in settings and len(shape) != settings["dim"]:
        raise FCIError(f"-n has {len(sizes)} sizes, but -dim is {settings['dim']}")
    if "sponge" in settings and 2 * settings["sponge"] > min(shape):
        raise FCIError(f"-sponge {settings['sponge']} at both ends is more than the {min(shape)} points of -n")
    return shape


class PaperJob(Job):
    """One matrix, and a source in the middle of the grid."""

    unit = "grid points"
    speed_unit = "c / min c"

    def __init__(self, settings: Settings, ranks: Collectives) -> None:
        super().__init__(settings, ranks)
        self.shape = _grid_shape(settings)
        method = settings["problem"] or "fd"
        self._problem = Helmholtz.paper(method, self.shape, settings["ppw"], settings["sponge"])
        self._affordable = self.memory.afford(self._size_of(self._problem))
        self.sources = np.array([self.shape]) // 2
        self.names = axis_names(len(self.shape))
        self.origin = np.zeros(len(self.shape))
        self.spacing = np.ones(len(self.shape))
        if "plot" in settings or "output" in settings:
            speed = self._problem.slowness(slice(None)) ** -0.5
            self.model = Model(speed, tuple(self.spacing))

    def operands(self) -> Iterator[Operands]:
        yield self._discretise(self._problem, self._affordable)

    def rhs(self, mat: Mat, index: int) -> Vec:
        return self._problem.centre_source(mat)


def _has_imaginary_part(values: np.ndarray) -> bool:
    return np.iscomplexobj(values) and bool(values.imag.any())


class MatrixJob(Job):
    """Every rank reads the whole matrix, and keeps it until it is distributed."""

    def __init__(self, settings: Settings, ranks: Collectives) -> None:
        super().__init__(settings, ranks)
        with ranks.agreement():
            matrix = read_matrix(Path(settings["matrix"]), settings["variable"], self._limit, settings["scalars"])
            self._size = matrix.shape[0]
            self._rhs = self._right_hand_sides()
        self.shape = (self._size,)
        self.rhs_count = len(self._rhs)
        entries_per_row = matrix.nnz / self._size
        size = Size(self._size, entries_per_row, row_bytes("sparse wave", entries_per_row))
        self._affordable = self.memory.with_history(self.memory.afford(size), size, self.rhs_count)
        is_complex = _has_imaginary_part(matrix.data) or _has_imaginary_part(self._rhs)
        self._matrix: Any = matrix.astype(complex, copy=False) if is_complex else matrix.real.astype(float)

    def _right_hand_sides(self) -> np.ndarray:
        settings = self._settings
        if "rhs" not in settings:
            return np.random.default_rng(0).standard_normal((1, self._size))
        return read_rhs(Path(settings["rhs"]), settings["rhs_variable"], self._size, self._limit, settings["scalars"])

    def operands(self) -> Iterator[Operands]:
        title = f"{self._settings['matrix']}, {self._matrix.nnz} entries"
        if "rhs" not in self._settings:
            title += ", random right-hand side"
        mat = distribute(self._matrix, self._ranks.comm)
        self._matrix = None  # Frees its memory for the solve.
        yield Operands(mat, title, self._affordable, span=mat.getSize()[0] // self._size)

    def rhs(self, mat: Mat, index: int) -> Vec:
        b = mat.createVecLeft()
        is_real_system = IS_REAL and b.getSize() == self._size
        values = self._rhs[index].real if is_real_system else as_scalars(self._rhs[index])
        start, stop = b.getOwnershipRange()
        b.setArray(values[start:stop])
        return b


def describe_memory(job: Job, operands: Operands, ksp: KSP, plots: bool) -> str:
    """Return the peak to expect, for a KSP that is set up. Refuse a route that is known not to fit."""
    unknowns = operands.mat.getSize()[0] // operands.span
    budget = operands.budget

    def peak(directions: int, route_bytes: float) -> float:
        vectors = budget.vectors(directions) - (_LEAN_VECTORS_HELD if budget.tight else _VECTORS_HELD)
        return job.memory.expected_gibibytes(unknowns, vectors, route_bytes, plots)

    def peak_on(route: Candidate) -> float:
        is_batched = job.rhs_count > 1 and route.prediction.batch_share < 1
        batch = min(
            job.rhs_count * _BATCH_VECTORS * VECTOR_BYTES * unknowns, ksp.getComm().getSize() * budget.batch_bytes
        )
        route_bytes = route.prediction.memory
        if groups > 1:
            route_bytes = groups * (route_bytes + COPY_BYTES * solver.policy.problem.matrix.total_nonzeros)
        return peak(_DIRECTIONS.get(route.key, _USUAL_DIRECTIONS), route_bytes + is_batched * batch)

    backend = backend_of(ksp.getPC())
    if backend is None or backend.latest is None:
        directions = budget.restart if "gmres" in ksp.getType() else 0
        return f"up to {peak(directions, 0):.2g} GiB"
    solver = backend.for_solver(ksp.getPC()).solver()
    solver.expect(job.rhs_count, digits_of(ksp.rtol))
    may_group = job.rhs_count > 1 and not backend.solving.layout.paired
    groups = group_count(solver.policy.shortlist, None, job.rhs_count, digits_of(ksp.rtol)) if may_group else 1
    route, factorisation = solver.policy.current, solver.policy.factorisation
    job.memory.require(route.prediction.memory, f"the {route.key} route")
    likely = peak_on(route)
    text = f"up to {likely:.2g} GiB"
    affordable = _NEAR_FACTORISATION * route.prediction.work(USUAL_DIGITS)
    if (
        factorisation is not None
        and not route.is_factorisation
        and factorisation.prediction.work(USUAL_DIGITS) < affordable
    ):
        worst = peak_on(factorisation)
        if worst > _NOTABLY_MORE * likely:
            text += f", or {worst:.2g} GiB if it has to factorise"
    return text
