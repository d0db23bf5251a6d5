"""Small collective operations on a PETSc communicator, and the agreement of its ranks on a failure.

Any allocation can fail on one rank alone. So before each message the ranks `check` that all are still there, by the
reduction of a flag. A rank that has failed joins that reduction from the nearest `agreement`, and all raise its error.
A maximum travels with that flag, and so needs no check of its own. One rank needs no mpi4py.
"""

import math
import pickle
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..errors import FCIError, OutOfMemory, RankFailure, cause_of, release_frames
from ..runtime import Comm, PETSc
from .vector_kernels import largest, squares

_PETSC_ERR_MEM = 55
# A failed rank waits this many seconds for the others. If they wait inside PETSc or MPI instead, it ends the job.
_PATIENCE = 60
_POLL = 1e-4  # Seconds.
_TAG = 8  # A `Halo` has the one before.

_unchecked_loops = 0  # How many `allocation_free` loops this process is in.


class Collectives:
    """The ranks of a communicator."""

    def __init__(self, comm: Comm) -> None:
        self.comm = comm
        self.size: int = comm.getSize()
        self.rank: int = comm.getRank()
        self.mpi: Any = None
        self.mpi_module: Any = None
        if self.size > 1:
            try:
                self.mpi = comm.tompi4py()
                self.mpi_module = sys.modules["mpi4py.MPI"]
            except ImportError:
                raise FCIError("on several ranks petsc_fci needs mpi4py, built on the same MPI as PETSc") from None

    def gather(self, item: Any) -> list[Any]:
        """Return every rank's item, on every rank. An item must be a few numbers, or a rank's share of a sample."""
        self.check()
        return [item] if self.mpi is None else self.mpi.allgather(item)

    def best(self, score: float, item: Any) -> Any:
        """Return the item of the first rank that has the highest score."""
        if self.mpi is None:
            return item
        winner = self.min(self.rank if score == self.max(score) else self.size)
        return self.mpi.bcast(item, int(winner))

    def from_rank(self, rank: int, item: Any) -> Any:
        self.check()
        return item if self.mpi is None else self.mpi.bcast(item, rank)

    def exchange(self, items: dict[int, Any]) -> dict[int, Any]:
        """Send an item to each of some ranks. Return those that arrive, by their senders in order."""
        if self.mpi is None:
            return items
        is_addressed = np.zeros(self.size, np.intc)
        is_addressed[[rank for rank in items if rank != self.rank]] = 1
        count = np.zeros(1, np.intc)
        messages = {rank: pickle.dumps((self.rank, item), -1) for rank, item in items.items() if rank != self.rank}
        self.check()
        self.mpi.Reduce_scatter_block(is_addressed, count)  # No rank gets past this before all have ended their last.
        requests = [self.mpi.Isend(message, rank, _TAG) for rank, message in messages.items()]
        arrived = [self._receive() for _ in range(count[0])]
        self.mpi_module.Request.Waitall(requests)
        own = [(self.rank, items[self.rank])] if self.rank in items else []
        return dict(sorted([*own, *map(pickle.loads, arrived)], key=lambda pair: pair[0]))

    def _receive(self) -> bytearray:
        status = self.mpi_module.Status()
        message = self.mpi.Mprobe(tag=_TAG, status=status)
        buffer = bytearray(status.Get_count())
        message.Recv(buffer)
        return buffer

    def total(self, values: np.ndarray) -> np.ndarray:
        """Add up an array over the ranks, entry by entry."""
        if self.mpi is None:
            return values
        reduced = np.empty_like(values)
        self.check()
        self.mpi.Allreduce(values, reduced)
        return reduced

    def max(self, values: Any) -> float:
        """Return the largest of all ranks' values, or NaN if there is one among them."""
        local = float(np.asarray(values, float).max(initial=-np.inf))
        return local if self.mpi is None else self._checked_max(local)

    def _checked_max(self, value: float) -> float:
        first_failed, _, top = self._roll_call(None, value)
        if first_failed < self.size:
            raise self.mpi.bcast(None, first_failed)
        return top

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
        return self.best(len(values), float(np.median(values)) if len(values) else math.nan)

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
        return self.max(largest(values.view(float)))

    def any(self, flags: Any) -> bool:
        """Return whether any flag is set on any rank."""
        return self.max(np.any(flags)) > 0

    def all(self, flags: Any) -> bool:
        """Return whether all flags are set on all ranks."""
        return not self.any(not np.all(flags))

    def check(self) -> None:
        """Raise the error of any rank that has failed. Call this before a message, which that rank would not answer."""
        if self.mpi is not None and not _unchecked_loops:
            self._checked_max(0)

    def reserve(self, needed: float) -> None:
        """Fail on all ranks unless each can allocate a given number of bytes.

        PETSc would fail on one, and the others wait.
        """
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
        first_failed, is_common, _ = self._roll_call(failure, 0)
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

    def _roll_call(self, failure: RankFailure | None, value: float) -> tuple[int, bool, float]:
        """Return the first rank that has failed, or the size; whether all have an ordinary error; and the top value."""
        is_ordinary = failure is not None and not isinstance(failure, OutOfMemory)
        is_nan = math.isnan(value)
        top = np.array(
            [-self.size if failure is None else -self.rank, not is_ordinary, is_nan, 0 if is_nan else value], float
        )
        if self.mpi is not None:
            request = self.mpi.Iallreduce(self.mpi_module.IN_PLACE, top, self.mpi_module.MAX)
            if failure is not None:
                self._abort_unless_answered(request, failure)
            request.Wait()
        negated_rank, has_other, has_nan, value = top.tolist()
        return -int(negated_rank), not has_other, math.nan if has_nan else value

    def _abort_unless_answered(self, request: Any, failure: RankFailure) -> None:
        deadline = time.monotonic() + _PATIENCE
        while not request.Test():
            if time.monotonic() > deadline:
                print(f"petsc_fci: error: {failure}; the other ranks do not answer", file=sys.stderr, flush=True)
                self.mpi.Abort(1)
            time.sleep(_POLL)
