"""Small collective operations on a PETSc communicator, and the agreement of its ranks on a failure.

Any allocation can fail on one rank alone. So before each message the ranks `check` that all are still there, by the
reduction of a flag. A rank that has failed joins that reduction from the nearest `agreement`, and all raise its error.
One rank needs no mpi4py.
"""

import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import numpy as np

from ..errors import FCIError, OutOfMemory, RankFailure, cause_of, release_frames
from ..runtime import Comm, PETSc
from .vector_kernels import largest, squares

_PETSC_ERR_MEM = 55
# A failed rank waits so many seconds for the others. If they wait inside PETSc or MPI instead, it ends the job.
_PATIENCE = 60
_POLL = 1e-4  # Seconds.

_unchecked_loops = 0  # How many `allocation_free` loops this process is in.


class Collectives:
    """The ranks of a communicator."""

    def __init__(self, comm: Comm) -> None:
        self.comm = comm
        self.size: int = comm.getSize()
        self.rank: int = comm.getRank()
        self.mpi: Any = None
        if self.size > 1:
            try:
                self.mpi = comm.tompi4py()
                self._operations = import_module("mpi4py.MPI")
            except ImportError:
                raise FCIError("on several ranks petsc_fci needs mpi4py, built on the same MPI as PETSc") from None

    def gather(self, item: Any) -> list[Any]:
        """Return every rank's item, on every rank."""
        self.check()
        return [item] if self.mpi is None else self.mpi.allgather(item)

    def exchange(self, items: list[Any]) -> list[Any]:
        """Send one item to each rank, and return the one that each has sent here."""
        self.check()
        return items if self.mpi is None else self.mpi.alltoall(items)

    def _reduced(self, values: np.ndarray, operation: str) -> np.ndarray:
        if self.mpi is None:
            return values
        reduced = np.empty_like(values)
        self.check()
        self.mpi.Allreduce(values, reduced, getattr(self._operations, operation))
        return reduced

    def total(self, values: np.ndarray) -> np.ndarray:
        """Add up an array over the ranks, entry by entry."""
        return self._reduced(values, "SUM")

    def max(self, values: Any) -> float:
        """Return the largest of all ranks' values, or NaN if there is one among them."""
        local = np.max(np.asarray(values, float), initial=-np.inf)
        top, has_nan = self._reduced(np.array([local, np.isnan(local)]), "MAX")
        return math.nan if has_nan else float(top)

    def min(self, values: Any) -> float:
        """Return the smallest of all ranks' values, or NaN if there is one among them."""
        return -self.max(-np.min(np.asarray(values, float), initial=np.inf))

    def sum(self, values: Any) -> Any:
        """Return the sum of all ranks' values, in the widest of their types: integer, real or complex."""
        local = np.sum(values)
        if self.mpi is None:
            return local
        kind = np.asarray(local).dtype.kind
        real, imag, reals, complexes = self.total(np.array([local.real, local.imag, kind == "f", kind == "c"], float))
        if complexes:
            return np.complex128(complex(real, imag))
        return real if reals else np.int64(real)

    def typical(self, values: np.ndarray) -> float:
        """Return the median on the rank that has the most values, or NaN if none has any."""
        most = self.max(len(values))
        if not most:
            return math.nan
        return self.max(np.median(values) if len(values) == most else -np.inf)

    def norm(self, values: np.ndarray) -> float:
        """Return the 2-norm of a complex vector."""
        local = np.array([squares(values.view(float))])
        return float(np.sqrt(self.total(local)[0]))

    def dot(self, x: np.ndarray, y: np.ndarray) -> complex:
        """Return ``x^H y``."""
        local = np.array([np.vdot(x, y)])
        return complex(self.total(local)[0])

    def largest(self, values: np.ndarray) -> float:
        """Return the largest real or imaginary part of a complex vector, or infinity if one is not finite."""
        local = np.array([largest(values.view(float))], float)
        return float(self._reduced(local, "MAX")[0])

    def any(self, flags: Any) -> bool:
        """Return whether any flag is set on any rank."""
        return bool(self.total(np.array([np.any(flags)], int))[0])

    def all(self, flags: Any) -> bool:
        """Return whether all flags are set on all ranks."""
        return not self.any(not np.all(flags))

    def check(self) -> None:
        """Raise the error of any rank that has failed. Call this before a message, which that rank would not answer."""
        if self.mpi is None or _unchecked_loops:
            return
        first_failed, _ = self._roll_call(None)
        if first_failed < self.size:
            raise self.mpi.bcast(None, first_failed)

    def reserve(self, needed: float) -> None:
        """Fail on all ranks unless each can allocate so many bytes. PETSc would fail on one, and the others wait."""
        if self.mpi is not None:
            np.empty(int(needed), np.uint8)
            self.check()

    @contextmanager
    def allocation_free(self) -> Iterator[None]:
        """Check once, and then run a loop whose arrays all exist without checks, which would double its messages."""
        global _unchecked_loops
        self.check()
        _unchecked_loops += 1
        try:
            yield
        finally:
            _unchecked_loops -= 1

    @contextmanager
    def agreement(self) -> Iterator[None]:
        """Run work that may fail on some ranks only, and raise the first one's error on all of them."""
        try:
            yield
        except Exception as error:
            if isinstance(cause_of(error), RankFailure):
                raise
            self._announce(error)
            raise
        self.check()

    def _announce(self, error: Exception) -> None:
        """Raise a `RankFailure` on all ranks. Return instead if all have an error, and none for want of memory."""
        failure = self._as_failure(error)
        first_failed, is_common = self._roll_call(failure)
        if not is_common:
            release_frames(error)
            raise failure if self.mpi is None else self.mpi.bcast(failure, first_failed)

    def _as_failure(self, error: Exception) -> RankFailure:
        place = f" on rank {self.rank}" if self.size > 1 else ""
        if isinstance(error, PETSc.Error) and error.ierr == _PETSC_ERR_MEM:
            return OutOfMemory(f"out of memory{place}: an allocation of PETSc's has failed")
        if isinstance(error, MemoryError) or isinstance(error.__cause__, MemoryError):
            return OutOfMemory(f"out of memory{place}: {str(error.__cause__ or error) or 'an allocation has failed'}")
        return RankFailure(str(cause_of(error) or f"{type(error).__name__}{place}: {error}"))

    def _roll_call(self, failure: RankFailure | None) -> tuple[int, bool]:
        """Return the first rank that has failed, or the size, and whether all have an ordinary error."""
        is_ordinary = failure is not None and not isinstance(failure, OutOfMemory)
        own = np.array([self.size if failure is None else self.rank, is_ordinary], int)
        least = own.copy()
        if self.mpi is not None:
            request = self.mpi.Iallreduce(own, least, self._operations.MIN)
            if failure is not None:
                self._abort_unless_answered(request, failure)
            request.Wait()
        return int(least[0]), bool(least[1])

    def _abort_unless_answered(self, request: Any, failure: RankFailure) -> None:
        deadline = time.monotonic() + _PATIENCE
        while not request.Test():
            if time.monotonic() > deadline:
                print(f"petsc_fci: error: {failure}; the other ranks do not answer", file=sys.stderr, flush=True)
                self.mpi.Abort(1)
            time.sleep(_POLL)
