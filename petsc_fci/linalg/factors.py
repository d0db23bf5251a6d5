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
from ..options_table import restored
from ..runtime import IS_REAL, PC, Mat, PETSc, ask, call, has_function, has_operation
from .collectives import Collectives
from .creation import create_aij
from .memory import free_bytes

_BLOCK_COPIES = 4  # Of a block of right-hand sides: two dense Mats, and the package's own two.
_MEGABYTE = 1e6  # MUMPS's unit.
_COORDINATE_BYTES = 32  # For each entry, of the copy that PETSc makes for the package.
_MATOP_SOLVE_TRANSPOSE = 9
_FACTOR_INFO_REALS = 32  # More than a MatFactorInfo has. MUMPS reads none of them.

# MUMPS's controls and results, by the numbers of its manual.
_ORDERING = 7
_MINIMUM_FILL = 2
_SPARE_WORKSPACE = 14  # In per cent.
_FIND_NULL_PIVOTS = 24
_PIVOT_THRESHOLD = 1
_PREDICTED_OPERATIONS = 1
_PREDICTED_MEGABYTES = 15
_STATUS = 1
_WORKSPACE_TOO_SMALL = (-8, -9, -14, -15, -17, -20)
_SPARE_SHARES = (20, 100, 400, 2000)  # Delayed pivots can take more room than the analysis foresees.
QUICK_OPERATIONS = 1.3e5  # For each row. With more, nested dissection saves what it costs.
_REAL_FORM_OPERATIONS = 4  # Eight times as many, against twice the time for an ordering.


class NoFactors(Exception):
    """A factorisation has failed, or would not fit. The text says which. It is raised on every rank."""


class _TooMuchFill(Exception):
    """A quick ordering has turned out to be a poor one."""


class _WorkspaceTooSmall(NoFactors):
    """Delayed pivots have taken more room than MUMPS was given."""


@contextmanager
def _as_no_factors() -> Iterator[None]:
    try:
        yield
    except PETSc.Error as error:
        raise NoFactors(f"the factorisation has failed with PETSc's error {error.ierr}") from None


def best_package(ranks: Collectives) -> str | None:
    """Return the name of the best factorisation that this PETSc has for these ranks, if any."""
    for package in ("mumps", "superlu_dist"):
        if PETSc.Sys.hasExternalPackage(package):
            return package
    return "petsc" if ranks.size == 1 else None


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
        factors.solve([x])
        factors.destroy()
        return bool(x[0].real == np.float32(x[0].real))
    return False


@dataclass(frozen=True)
class FactorMethod:
    """How to factorise.

    A ``quick`` ordering is tried first if nested dissection may cost more than it saves. Without ``pivoting`` MUMPS
    takes a fifth less time, and its factors can be poor.
    """

    package: str
    symmetric: bool = False
    single: bool = False
    quick: bool = False
    pivoting: bool = True


def _as_real(rows: sp.csr_matrix) -> sp.csr_matrix:
    """Return the real form ``[[Re, -Im], [-Im, -Re]]``, which keeps a symmetry. It maps ``x`` to ``conj(A x)``."""
    values = rows.data
    blocks = np.stack([values.real, -values.imag, -values.imag, -values.real], axis=1).reshape(-1, 2, 2)
    return sp.bsr_matrix((blocks, rows.indices, rows.indptr), (2 * rows.shape[0], 2 * rows.shape[1])).tocsr()


class SparseFactors:
    """The factors of a matrix, given this rank's sorted ``rows`` with global columns.

    The options of a PC under ``prefix`` apply. A real PETSc factorises the real form, unless the matrix is real.
    """

    def __init__(self, ranks: Collectives, rows: sp.csr_matrix, method: FactorMethod, prefix: str) -> None:
        self._ranks = ranks
        self._by_parts = IS_REAL and not ranks.any(rows.data.imag)
        self._prefix = prefix
        self._purpose = self._purpose_of(rows, method)
        self._need = 0.0  # The bytes of a factorisation on this rank, if the package tells.
        self._most_quick_operations = QUICK_OPERATIONS * rows.shape[1]
        if IS_REAL and not self._by_parts:
            self._most_quick_operations *= _REAL_FORM_OPERATIONS
        with ExitStack() as stack:
            self._mat = mat = self._created_mat(rows)
            stack.callback(mat.destroy)
            del rows
            stack.enter_context(self._first_success(mat, method, prefix))
            self.solves_transposed = has_operation(self._factors, _MATOP_SOLVE_TRANSPOSE)
            self._sizes = mat.getSizes()[0]
            with ranks.agreement():  # Freeing the factors is collective, so no rank may fail alone.
                self._vecs = mat.createVecs()
            for vec in self._vecs:
                stack.callback(vec.destroy)
            self._cleanup = stack.pop_all()

    def _purpose_of(self, rows: sp.csr_matrix, method: FactorMethod) -> tuple:
        """Return all that a symbolic factorisation depends on."""
        is_real = IS_REAL and not self._ranks.any(rows.data.imag)
        return method, is_real, rows.shape, rows.nnz, zlib.crc32(rows.indptr), zlib.crc32(rows.indices)

    def _created_mat(self, rows: sp.csr_matrix) -> Mat:
        if IS_REAL:
            rows = rows.real if self._by_parts else _as_real(rows)
        return create_aij(rows, (rows.shape, rows.shape), self._ranks.comm)

    def _first_success(self, mat: Mat, method: FactorMethod, prefix: str) -> ExitStack:
        """Factorise, and return what frees the factors.

        Each attempt has a new PC, since PETSc skips the numeric phase of a factor Mat that has once failed.
        """
        for spare in _SPARE_SHARES:
            self._spare = spare
            with suppress(_WorkspaceTooSmall):
                try:
                    return self._attempt(mat, method, prefix)
                except _TooMuchFill:
                    method = replace(method, quick=False)
                    return self._attempt(mat, method, prefix)
        raise NoFactors(f"MUMPS needs more than {self._spare}% of spare workspace")

    def _attempt(self, mat: Mat, method: FactorMethod, prefix: str) -> ExitStack:
        with (
            ExitStack() as stack,
            restored(_default_options(method, prefix)),
            _as_no_factors(),
            self._ranks.agreement(),
        ):
            self._pc = pc = PETSc.PC().create(self._ranks.comm)
            stack.callback(pc.destroy)
            self._factors = self._configure(pc, mat, method, prefix)
            stack.callback(self._factors.destroy)
            self._ranks.reserve(_COORDINATE_BYTES * mat.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"])
            if pc.getFactorSolverType() == "mumps":
                self._analyse_by_mumps(method.quick)
            self._factorise()
            self.summary = f"{'LDL^T' if pc.getType() == 'cholesky' else 'LU'} by {pc.getFactorSolverType()}"
            return stack.pop_all()

    @property
    def leaves_room(self) -> bool:
        """Whether as much memory again is free. This is collective."""
        return self._ranks.all(self._need < free_bytes(self._ranks))

    def refactorise(self, rows: sp.csr_matrix, method: FactorMethod) -> bool:
        """Take new values, and keep the symbolic factorisation. Return False if that does not suit them."""
        if not self._ranks.all(self._purpose_of(rows, method) == self._purpose):
            return False
        values = self._created_mat(rows)
        try:
            with restored(_default_options(method, self._prefix)), _as_no_factors():
                values.copy(self._mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
                self._mat.setOption(PETSc.Mat.Option.SYMMETRIC, method.symmetric)
                self._factorise()
        except NoFactors:
            return False
        finally:
            values.destroy()
        return True

    def _factorise(self) -> None:
        if self._pc.getFactorSolverType() == "mumps":
            self._factorise_by_mumps()
        else:
            self._pc.setUp()
        if self._ranks.any(ask("PCGetFailedReason", self._pc)):
            raise NoFactors("the factorisation has met a zero pivot, or run out of memory")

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

    def _analyse_by_mumps(self, quick: bool) -> None:
        """Run MUMPS's analysis apart from its numeric phase, since it tells what memory that needs."""
        factors = self._factors
        self._call_phase("Symbolic")
        if quick and factors.getMumpsRinfog(_PREDICTED_OPERATIONS) > self._most_quick_operations:
            raise _TooMuchFill
        self._need = _MEGABYTE * factors.getMumpsInfo(_PREDICTED_MEGABYTES)

    def _factorise_by_mumps(self) -> None:
        factors = self._factors
        given = factors.getMumpsIcntl(_SPARE_WORKSPACE)
        spare = max(self._spare, given)
        self._need *= (100 + spare) / (100 + given)
        if self._ranks.any(self._need > free_bytes(self._ranks)):
            raise NoFactors(f"its factors would need {self._ranks.sum(self._need) / 2**30:.3g} GiB, which is not free")
        factors.setMumpsIcntl(_SPARE_WORKSPACE, spare)
        self._call_phase("Numeric")
        status = factors.getMumpsInfog(_STATUS)
        if status < 0:
            failure = _WorkspaceTooSmall if status in _WORKSPACE_TOO_SMALL else NoFactors
            raise failure(f"MUMPS has failed with INFOG(1) = {status}")

    def solve(self, block: Sequence[np.ndarray], transposed: bool = False) -> None:
        """Turn finite right-hand sides into solutions, in place."""
        if self._by_parts:
            columns = [part for f in block for part in (f.real, f.imag) if self._ranks.any(part)]
        elif IS_REAL:
            columns = [np.conjugate(f, out=f).view(float) for f in block]
        else:
            columns = list(block)
        if len(columns) > 1 and not transposed:
            self._solve_together(columns)
            return
        solution, rhs = self._vecs
        for column in columns:
            rhs.array_w[:] = column
            self._ranks.check()
            (self._factors.solveTranspose if transposed else self._factors.solve)(rhs, solution)
            column[:] = solution.array_r

    def _solve_together(self, columns: list[np.ndarray]) -> None:
        with ExitStack() as stack:
            self._ranks.reserve(_BLOCK_COPIES * sum(column.nbytes for column in columns))
            rhs = PETSc.Mat().createDense((self._sizes, (None, len(columns))), comm=self._ranks.comm)
            stack.callback(rhs.destroy)
            rhs.setUp()
            rhs.getDenseArray()[:] = np.transpose(columns)
            rhs.assemble()
            solutions = rhs.duplicate()
            stack.callback(solutions.destroy)
            self._factors.matSolve(rhs, solutions)
            for column, solution in zip(columns, solutions.getDenseArray().T.copy(), strict=True):
                column[:] = solution

    def destroy(self) -> None:
        self._cleanup.close()


def _default_options(method: FactorMethod, prefix: str) -> dict[str, str | None]:
    """Return what can only be set through the database. The user's own options come first."""
    if method.package != "mumps":
        return {}
    options = {}
    if method.pivoting:
        options[f"mat_mumps_icntl_{_FIND_NULL_PIVOTS}"] = "1"
    else:
        options[f"mat_mumps_cntl_{_PIVOT_THRESHOLD}"] = "0"
    if method.quick:
        options[f"mat_mumps_icntl_{_ORDERING}"] = str(_MINIMUM_FILL)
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
        if factors.leaves_room:
            self._held = factors
        else:
            factors.destroy()

    def factorise(self, ranks: Collectives, rows: sp.csr_matrix, method: FactorMethod, prefix: str) -> SparseFactors:
        """Return `SparseFactors` for the caller to own, with the symbolic factorisation of those held if it suits."""
        if self._held is not None and self._held.refactorise(rows, method):
            factors, self._held = self._held, None
            return factors
        self.clear()
        return SparseFactors(ranks, rows, method, prefix)

    def clear(self) -> None:
        if self._held is not None:
            self._held.destroy()
        self._held = None
