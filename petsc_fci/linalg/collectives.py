"""Small collective operations on a PETSc communicator. One rank needs no mpi4py."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..errors import FCIError
from ..runtime import Comm
from .vector_kernels import largest, squares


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
            except ImportError:
                raise FCIError("on several ranks petsc_fci needs mpi4py, built on the same MPI as PETSc") from None

    def gather(self, item: Any) -> list[Any]:
        """Return every rank's item, on every rank."""
        return [item] if self.mpi is None else self.mpi.allgather(item)

    def max(self, values: Any) -> float:
        """Return the largest of all ranks' values, or NaN if there is one among them."""
        local = np.max(np.asarray(values, float), initial=-np.inf)
        return float(np.max(self.gather(local)))

    def min(self, values: Any) -> float:
        """Return the smallest of all ranks' values, or NaN if there is one among them."""
        local = np.min(np.asarray(values, float), initial=np.inf)
        return float(np.min(self.gather(local)))

    def sum(self, values: Any) -> Any:
        """Return the sum of all ranks' values."""
        return sum(self.gather(np.sum(values)))

    def typical(self, values: np.ndarray) -> float:
        """Return the median on the rank that has the most values, or NaN if none has any."""
        _, median = max(self.gather((len(values), np.median(values) if len(values) else np.nan)))
        return float(median)

    def total(self, values: np.ndarray) -> np.ndarray:
        """Add up an array over the ranks, entry by entry."""
        if self.mpi is None:
            return values
        totals = np.empty_like(values)
        self.mpi.Allreduce(values, totals)
        return totals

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
        return max(self.gather(largest(values.view(float))))

    def any(self, flags: Any) -> bool:
        """Return whether any flag is set on any rank."""
        return any(self.gather(bool(np.any(flags))))

    def all(self, flags: Any) -> bool:
        """Return whether all flags are set on all ranks."""
        return all(self.gather(bool(np.all(flags))))

    @contextmanager
    def agreement(self) -> Iterator[None]:
        """Run work that does not communicate, and raise the first rank's `FCIError` on all of them."""
        message = None
        try:
            yield
        except FCIError as error:
            message = str(error)
        except MemoryError as error:
            message = f"out of memory: {error}"
        for found in self.gather(message):
            if found is not None:
                raise FCIError(found)
