"""The host's best sparse factorisation, on complex arrays."""

import ctypes
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import scipy.sparse as sp

from ..errors import FCIError
from ..options_database import restored
from ..runtime import IS_REAL, PC, Comm, Mat, PETSc, ask, call, has_function, has_operation
from .collectives import Collectives
from .creation import create_aij
from .memory import free_bytes

_BLOCK_COPIES = 4  # Of a block of right-hand sides: two dense Mats, and the package's own two.
_MEGABYTE = 1e6  # MUMPS's unit.
_COORDINATE_BYTES = 32  # For each entry, of the copy that PETSc makes for the package.
_SPARSE_SHARE = 0.02  # Right-hand sides with no more nonzeros skip most of the forward substitution, in MUMPS.
# An older PETSc may solve a transposed block column by column, for which the block must be dense.
_TRANSPOSES_BLOCKS = PETSc.Sys.getVersion() >= (3, 22)
_MATOP_SOLVE_TRANSPOSE = 9
_FACTOR_INFO_REALS = 32  # More than a MatFactorInfo has. MUMPS reads none of them.

# MUMPS's controls and results, by the numbers of its manual.
_ORDERING = 7
_MINIMUM_FILL = 2
_SPARE_WORKSPACE = 14  # In per cent.
_FIND_NULL_PIVOTS = 24
_PIVOT_THRESHOLD = 1
_PREDICTED_OPERATIONS = 1
_PREDICTED_ENTRIES = 20
_MILLION = 1e6  # The unit of that count, if it is negative.
_MEGABYTES = 15
_LOW_RANK_MEGABYTES = 30
_LOW_RANK = 35
_COMPRESSED_FACTORS = 2
_LOW_RANK_TOLERANCE = 7
_EXPECTED_SIZE = 38  # Of compressed factors, in thousandths of the full ones.
_STATUS = 1
_WORKSPACE_TOO_SMALL = (-8, -9, -14, -15, -17, -20)
_SPARE_SHARES = (20, 100, 400, 2000)  # Delayed pivots can take more room than the analysis foresees.
USUAL_THRESHOLD = 0.01  # The least pivot, over the largest entry of its column. This is MUMPS's own.
_QUICK_OPERATIONS = 1.3e5  # For each row. With more, nested dissection saves what it costs.
_NO_COMPRESSION = 1000  # MUMPS would expect 600, but at four points a wavelength the factors can keep 98%.


class NoFactors(Exception):
    """A factorisation has failed, or would not fit. The text says which. It is raised on every rank."""


def best_package(ranks: Collectives) -> str | None:
    """Return the name of the best factorisation that this PETSc has for these ranks, if any."""
    for package in ("mumps", "superlu_dist"):
        if PETSc.Sys.hasExternalPackage(package):
            return package
    return "petsc" if ranks.size == 1 else None


def suits_quick_ordering(operations: float, rows: float) -> bool:
    """Return whether a factorisation is so light that nested dissection would cost more than it saves."""
    return operations < _QUICK_OPERATIONS * rows


@cache
def has_single_precision() -> bool:
    """Return whether MUMPS can work in single precision. An older PETSc ignores the option, so try it.

    Without the library it must not be tried: a recent PETSc refuses halfway, and cannot then free what it has made.
    """
    if not PETSc.Sys.hasExternalPackage("mumps") or not has_function("smumps_c" if IS_REAL else "cmumps_c"):
        return False
    three = sp.csr_matrix([[3 + 0j]])
    x = np.ones(1, complex)
    with suppress(NoFactors):
        factors = SparseFactors(Collectives(PETSc.COMM_SELF), three, FactorMethod("mumps", single=True), "fci_probe_")
        factors.factorise()
        factors.solve([x])
        factors.destroy()
        return bool(x[0].real == np.float32(x[0].real))
    return False


@dataclass(frozen=True)
class FactorMethod:
    """How to factorise.

    A ``quick`` ordering is tried first if nested dissection may cost more than it saves. A ``pivot_threshold`` of
    zero means no pivoting. ``low_rank`` is what such blocks may drop beside a unit diagonal, or zero for none.
    """

    package: str
    symmetric: bool = False
    single: bool = False
    quick: bool = False
    pivot_threshold: float = USUAL_THRESHOLD
    low_rank: float = 0.0


def _as_real(rows: sp.csr_matrix) -> sp.csr_matrix:
    """Return the real form ``[[Re, -Im], [-Im, -Re]]``, which keeps a symmetry. It maps ``x`` to ``conj(A x)``."""
    values = rows.data
    blocks = np.stack([values.real, -values.imag, -values.imag, -values.real], axis=1).reshape(-1, 2, 2)
    return sp.bsr_matrix((blocks, rows.indices, rows.indptr), (2 * rows.shape[0], 2 * rows.shape[1])).tocsr()


@contextmanager
def _private_comm(ranks: Collectives) -> Iterator[Comm]:
    """Lend a copy of the ranks' communicator, if mpi4py is there to make one.

    PETSc keeps one process grid of SuperLU_DIST on each communicator. If two factorisations share it, as those of a
    matrix and of its transpose would, some versions free a grid twice.
    """
    with ExitStack() as stack:
        comm = ranks.comm
        with suppress(ImportError):
            ranks.check()
            copy = comm.tompi4py().Dup()
            stack.callback(copy.Free)
            comm = PETSc.Comm(copy)
        yield comm


class SparseFactors:
    """The factors of a matrix, given this rank's sorted ``rows`` with global columns.

    The options of a PC under ``prefix`` apply. A real PETSc factorises the real form, unless the matrix is real.

    Attributes
    ----------
    counts
        If the package tells, the entries and the operations that its analysis predicts, as for a complex LDL^T.
    has_values
        Whether the numeric phase has been run.
    """

    def __init__(self, ranks: Collectives, rows: sp.csr_matrix, method: FactorMethod, prefix: str) -> None:
        self._ranks = ranks
        self._method = method
        self._prefix = prefix
        self._purpose = self._purpose_of(rows, method)
        self._by_parts = IS_REAL and not ranks.any(rows.data.imag)
        self._spare_shares = list(_SPARE_SHARES)
        self._analysis = ExitStack()
        self._need = 0.0  # The bytes of a factorisation on this rank, if the package tells.
        self.counts: tuple[float, float] | None = None
        self.has_values = False

        with ExitStack() as stack:
            needs_own_comm = method.package == "superlu_dist"
            self._comm = stack.enter_context(_private_comm(ranks)) if needs_own_comm else ranks.comm
            self._mat = self._created_mat(rows)
            stack.callback(self._mat.destroy)
            self._vecs = self._mat.createVecs()
            for vec in self._vecs:
                stack.callback(vec.destroy)
            self._analyse()
            if method.quick and self.counts and not suits_quick_ordering(self.counts[1], rows.shape[1]):
                self._method = replace(method, quick=False)
                self._analyse()
            self._cleanup = stack.pop_all()

    def _purpose_of(self, rows: sp.csr_matrix, method: FactorMethod) -> tuple:
        """Return all that an analysis must have been made for. Any ordering will do."""
        is_real = IS_REAL and not self._ranks.any(rows.data.imag)
        return replace(method, quick=False), is_real, rows.shape, zlib.crc32(rows.indptr), zlib.crc32(rows.indices)

    def _analyse(self) -> None:
        """Make a new PC. MUMPS's symbolic phase is run at once, since it tells what the numeric one will need."""
        self._analysis.close()
        with ExitStack() as stack, self._in_package():
            self._pc = pc = PETSc.PC().create(self._comm)
            stack.callback(pc.destroy)
            self._factors = self._configure(pc, self._mat, self._method, self._prefix)
            stack.callback(self._factors.destroy)
            self._ranks.reserve(_COORDINATE_BYTES * self._mat.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"])
            if pc.getFactorSolverType() == "mumps":
                self._call_phase("Symbolic")
                self._read_analysis()
            self._ranks.check()
            self._analysis = stack.pop_all()

    def _read_analysis(self) -> None:
        factors = self._factors
        if factors.getMumpsInfog(_STATUS) < 0:
            raise NoFactors(f"MUMPS's analysis has failed with INFOG(1) = {factors.getMumpsInfog(_STATUS)}")
        self._need = _MEGABYTE * factors.getMumpsInfo(_LOW_RANK_MEGABYTES if self._method.low_rank else _MEGABYTES)
        entries = factors.getMumpsInfog(_PREDICTED_ENTRIES)
        entries = entries if entries >= 0 else -_MILLION * entries
        triangles = 1 if self._pc.getType() == "cholesky" else 2
        parts = 2 if IS_REAL and not self._by_parts else 1
        operations = factors.getMumpsRinfog(_PREDICTED_OPERATIONS)
        self.counts = entries / triangles / parts**2, operations / triangles / parts**3

    @contextmanager
    def _in_package(self) -> Iterator[None]:
        """Give the package its options, and raise any failure on all ranks, before they free the factors together."""
        try:
            with restored(_default_options(self._method, self._prefix)), self._ranks.agreement():
                yield
        except PETSc.Error as error:
            raise NoFactors(f"the factorisation has failed with PETSc's error {error.ierr}") from None

    @property
    def summary(self) -> str:
        form = "LDL^T" if self._pc.getType() == "cholesky" else "LU"
        return f"{'block low-rank ' if self._method.low_rank else ''}{form} by {self._pc.getFactorSolverType()}"

    def take_values(self, rows: sp.csr_matrix, method: FactorMethod) -> bool:
        """Take other values for the next factorisation. Return False if the analysis does not suit them."""
        if not self._ranks.all(self._purpose_of(rows, method) == self._purpose):
            return False
        values = self._created_mat(rows)
        values.copy(self._mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        values.destroy()
        self._mat.setOption(PETSc.Mat.Option.SYMMETRIC, method.symmetric)
        return True

    def factorise(self) -> None:
        """Run the numeric phase, or raise `NoFactors`."""
        self.has_values = True
        if self._pc.getFactorSolverType() != "mumps":
            with self._in_package():
                self._pc.setUp()
        else:
            while not self._factorise_by_mumps():
                self._analyse()  # PETSc skips the numeric phase of a factor Mat that has once failed.
        if self._ranks.any(ask("PCGetFailedReason", self._pc)):
            raise NoFactors("the factorisation has met a zero pivot, or run out of memory")

    def _factorise_by_mumps(self) -> bool:
        """Return False if it is worth trying again, with the next larger workspace."""
        factors = self._factors
        given = factors.getMumpsIcntl(_SPARE_WORKSPACE)
        spare = max(self._spare_shares[0], given)
        self._need *= (100 + spare) / (100 + given)
        free = free_bytes(self._ranks)
        if self._ranks.any(self._need > free):
            raise NoFactors(f"its factors would need {self._ranks.sum(self._need) / 2**30:.3g} GiB, which is not free")
        factors.setMumpsIcntl(_SPARE_WORKSPACE, spare)
        with self._in_package():
            self._call_phase("Numeric")

        status = factors.getMumpsInfog(_STATUS)
        if status in _WORKSPACE_TOO_SMALL and len(self._spare_shares) > 1:
            self._spare_shares.pop(0)
            return False
        if status < 0:
            raise NoFactors(f"MUMPS has failed with INFOG(1) = {status}")
        return True

    @property
    def solves_transposed(self) -> bool:
        return has_operation(self._factors, _MATOP_SOLVE_TRANSPOSE)

    def destroy(self) -> None:
        self._analysis.close()
        self._cleanup.close()

    def _created_mat(self, rows: sp.csr_matrix) -> Mat:
        if IS_REAL:
            rows = rows.real if self._by_parts else _as_real(rows)
        return create_aij(rows, (rows.shape, rows.shape), self._comm)

    @property
    def leaves_room(self) -> bool:
        """Whether as much memory again is free. This is collective."""
        return self._ranks.all(self._need < free_bytes(self._ranks))

    def _configure(self, pc: PC, mat: Mat, method: FactorMethod, prefix: str) -> Mat:
        """Return the matrix that is to hold the factors."""
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, method.symmetric)
        pc.setOptionsPrefix(prefix)
        pc.setOperators(mat)
        pc.setType("cholesky" if method.symmetric else "lu")
        pc.setFactorSolverType(method.package)
        pc.setFromOptions()
        if pc.getType() not in ("lu", "cholesky"):
            raise FCIError(f"-{prefix}pc_type must be lu or cholesky, not {pc.getType()}")
        try:
            pc.setFactorSetUpSolverType()
        except PETSc.Error:
            package = f"-{prefix}pc_factor_mat_solver_type {pc.getFactorSolverType()}"
            raise FCIError(f"this PETSc has no {pc.getType()} for {package}") from None
        factors = pc.getFactorMatrix()
        factors.setOptionsPrefix(prefix)
        return factors

    def _call_phase(self, phase: str) -> None:
        kind, orderings = ("Cholesky", [None]) if self._pc.getType() == "cholesky" else ("LU", [None, None])
        arguments = orderings if phase == "Symbolic" else []
        info = (ctypes.c_double * _FACTOR_INFO_REALS)()
        call(f"Mat{kind}Factor{phase}", self._factors.handle, ctypes.c_void_p(self._mat.handle), *arguments, info)

    def solve(self, block: Sequence[np.ndarray], transposed: bool = False) -> None:
        """Turn finite right-hand sides into solutions, in place."""
        if self._by_parts:
            columns = [part for f in block for part in (f.real, f.imag) if self._ranks.any(part)]
        elif IS_REAL:
            columns = [np.conjugate(f, out=f).view(float) for f in block]
        else:
            columns = list(block)
        transposed &= self._pc.getType() != "cholesky"
        if len(columns) > 1:
            self._solve_together(columns, transposed)
            return
        solution, rhs = self._vecs
        for column in columns:
            rhs.array_w[:] = column
            self._ranks.check()
            (self._factors.solveTranspose if transposed else self._factors.solve)(rhs, solution)
            column[:] = solution.array_r

    def _solve_together(self, columns: list[np.ndarray], transposed: bool) -> None:
        self._ranks.reserve(_BLOCK_COPIES * sum(column.nbytes for column in columns))
        values = np.empty((len(columns), len(columns[0])), PETSc.ScalarType)
        with ExitStack() as stack:
            rhs = self._sparse_block(columns, transposed) or self._dense_block(np.array(columns))
            stack.callback(rhs.destroy)
            solutions = self._dense_block(values)
            stack.callback(solutions.destroy)
            function = "MatMatSolveTranspose" if transposed else "MatMatSolve"
            call(function, self._factors.handle, ctypes.c_void_p(rhs.handle), ctypes.c_void_p(solutions.handle))
        for column, solution in zip(columns, values, strict=True):
            column[:] = solution

    def _dense_block(self, columns: np.ndarray) -> Mat:
        """Return a Mat on the memory of an array, each of whose rows is a column."""
        self._ranks.check()
        sizes = self._mat.getSizes()[0], (None, len(columns))
        block = PETSc.Mat().createDense(sizes, array=columns.reshape(-1), comm=self._comm)
        block.assemble()
        return block

    def _sparse_block(self, columns: list[np.ndarray], transposed: bool) -> Mat | None:
        """Return point sources as MUMPS takes them. On several ranks it would want them all on the first."""
        if self._ranks.size > 1 or self._pc.getFactorSolverType() != "mumps" or (transposed and not _TRANSPOSES_BLOCKS):
            return None
        places = []
        for column in columns:
            places.append(np.flatnonzero(column != 0))
            if not 0 < len(places[-1]) <= _SPARSE_SHARE * len(column):
                return None
        values = np.concatenate([column[own] for column, own in zip(columns, places, strict=True)])
        starts = np.cumsum([0, *map(len, places)])
        rows = sp.csr_matrix((values, np.concatenate(places), starts), (len(columns), len(columns[0])))
        by_rows = create_aij(rows, rows.shape, self._comm)
        block = PETSc.Mat().createTranspose(by_rows)
        by_rows.destroy()
        return block


def _default_options(method: FactorMethod, prefix: str) -> dict[str, str]:
    """Return what can only be set through the database. The user's own options come first."""
    if method.package != "mumps":
        return {}
    options = {f"mat_mumps_cntl_{_PIVOT_THRESHOLD}": str(method.pivot_threshold)}
    if method.pivot_threshold:
        options[f"mat_mumps_icntl_{_FIND_NULL_PIVOTS}"] = "1"
    if method.quick:
        options[f"mat_mumps_icntl_{_ORDERING}"] = str(_MINIMUM_FILL)
    if method.low_rank:
        options[f"mat_mumps_icntl_{_LOW_RANK}"] = str(_COMPRESSED_FACTORS)
        options[f"mat_mumps_cntl_{_LOW_RANK_TOLERANCE}"] = str(method.low_rank)
        options[f"mat_mumps_icntl_{_EXPECTED_SIZE}"] = str(_NO_COMPRESSION)
    if method.single:
        options["pc_precision"] = "single"
    return {prefix + name: value for name, value in options.items()}


class SymbolicFactorCache:
    """Holds the factors of one matrix for the next, which may reuse their symbolic phase. This is collective."""

    def __init__(self) -> None:
        self._held: SparseFactors | None = None

    def put(self, factors: SparseFactors) -> None:
        """Take over some factors. Large ones are freed: they would make the next seem not to fit."""
        self.clear()
        if not factors.has_values or factors.leaves_room:
            self._held = factors
        else:
            factors.destroy()

    def analysed(self, ranks: Collectives, rows: sp.csr_matrix, method: FactorMethod, prefix: str) -> SparseFactors:
        """Return `SparseFactors` for the caller to own and to factorise, with the analysis that is held if it suits."""
        if self._held is not None and self._held.take_values(rows, method):
            factors, self._held = self._held, None
            return factors
        self.clear()
        return SparseFactors(ranks, rows, method, prefix)

    def free_values(self) -> None:
        """Free any numeric factors. An analysis alone takes little room, and stays."""
        if self._held is not None and self._held.has_values:
            self.clear()

    def clear(self) -> None:
        if self._held is not None:
            self._held.destroy()
        self._held = None
