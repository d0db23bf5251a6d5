"""Exchange of ghost values between the ranks that share them."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .collectives import Collectives
from .vector_kernels import copy_runs

_TAG = 7  # PETSc takes its own tags from the top of the range.


class _Request(NamedTuple):
    """The owner's local indices that a rank needs. If it can take a whole span, ``gaps`` lie between their places."""

    indices: np.ndarray
    gaps: np.ndarray | None


def _runs(sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return a copy between places as `copy_runs` takes it."""
    breaks = np.ones(len(sources), bool)
    breaks[1:] = (np.diff(sources.astype(np.int64)) != 1) | (np.diff(targets.astype(np.int64)) != 1)
    starts = np.flatnonzero(breaks)
    return np.stack([sources[starts], targets[starts], np.diff(starts, append=len(sources))], axis=1).astype(np.uint32)


class _Link:
    """The places that go to or come from one rank. With ``whole``, the span that they cover travels unpacked."""

    def __init__(self, rank: int, places: np.ndarray) -> None:
        self.rank = rank
        self.places = places.astype(np.uint32)
        self.whole = False
        self._packed = np.zeros((0, 0))

    def packed(self, fields: np.ndarray) -> np.ndarray:
        """Return a buffer for these places of the fields."""
        if len(self._packed) != len(fields) or self._packed.dtype != fields.dtype:
            self._packed = np.empty((len(fields), len(self.places)), fields.dtype)
        return self._packed

    @cached_property
    def _packing(self) -> np.ndarray:
        return _runs(self.places, np.arange(len(self.places)))

    @cached_property
    def _unpacking(self) -> np.ndarray:
        return _runs(np.arange(len(self.places)), self.places)

    def pack(self, fields: np.ndarray) -> None:
        if not self.whole:
            copy_runs(fields, self.packed(fields), self._packing)

    def unpack(self, fields: np.ndarray) -> None:
        if not self.whole:
            copy_runs(self.packed(fields), fields, self._unpacking)

    def messages(self, fields: np.ndarray) -> list[np.ndarray]:
        """Return the arrays that travel."""
        if self.whole:
            return list(fields[:, self.places[0] : self.places[-1] + 1])
        return [self.packed(fields)]

    def spans_any(self, places: np.ndarray) -> bool:
        """Return whether any of these places lies between the link's first and its last."""
        return bool(((self.places[0] < places) & (places < self.places[-1])).any())


class Halo:
    """A plan that copies entries of a field from the ranks that own them.

    Parameters
    ----------
    ranges
        The first global index of each rank, and the global size.
    ghosts, ghost_places
        The global indices that this rank needs, and where in a field they go.
    own_places
        Where this rank's own entries are, if not at the start.
    padded
        Whether fields have contiguous rows, in which any place that is neither own nor ghost may be overwritten.
    """

    def __init__(
        self,
        ranks: Collectives,
        ranges: np.ndarray,
        ghosts: np.ndarray,
        ghost_places: np.ndarray,
        own_places: np.ndarray | None = None,
        padded: bool = False,
    ) -> None:
        self._ranks = ranks
        self._mpi = ranks.mpi
        self._receives: list[_Link] = []
        self._sends: list[_Link] = []
        owners = np.searchsorted(ranges, ghosts, side="right") - 1  # Past any ranks without rows.
        mine = owners == ranks.rank  # As on a periodic grid.
        self._images = _runs(_places_of(ghosts[mine] - ranges[ranks.rank], own_places), ghost_places[mine])
        if ranks.mpi is None:
            return

        requests: list[_Request | None] = [None] * ranks.size
        for owner in np.unique(owners[~mine]).tolist():
            theirs = owners == owner
            link = _Link(owner, ghost_places[theirs])
            gaps = None
            if padded and own_places is not None:
                shares_its_span = link.spans_any(own_places) or link.spans_any(ghost_places[~theirs])
                gaps = None if shares_its_span else np.diff(link.places)
            requests[owner] = _Request(ghosts[theirs] - ranges[owner], gaps)
            self._receives.append(link)
        self._answer(ranks.exchange(requests), own_places)

    def _answer(self, requests: list[_Request | None], own_places: np.ndarray | None) -> None:
        """Plan what each rank has asked for, and agree with it on whether whole spans travel."""
        whole = [False] * len(requests)
        for rank, request in enumerate(requests):
            if request is None:
                continue
            link = _Link(rank, _places_of(request.indices, own_places))
            link.whole = request.gaps is not None and np.array_equal(np.diff(link.places), request.gaps)
            whole[rank] = link.whole
            self._sends.append(link)
        agreed = self._ranks.exchange(whole)
        for link in self._receives:
            link.whole = agreed[link.rank]

    def exchange(self, fields: np.ndarray) -> None:
        """Update the ghost entries of each row of ``fields``."""
        requests = self._start(fields)
        if len(self._images):
            copy_runs(fields, fields, self._images)
        for request in requests:
            request.Wait()
        for link in self._receives:
            link.unpack(fields)

    def add_to_owners(self, field: np.ndarray) -> None:
        """Add the entries at other ranks' ghosts to this rank's own: the transpose of `exchange`."""
        outgoing = [field[link.places] for link in self._receives]
        incoming = [np.empty((len(link.places), *field.shape[1:]), field.dtype) for link in self._sends]
        self._ranks.check()
        requests = [self._mpi.Irecv(part, link.rank, _TAG) for link, part in zip(self._sends, incoming, strict=True)]
        for link, part in zip(self._receives, outgoing, strict=True):
            requests.append(self._mpi.Isend(part, link.rank, _TAG))
        for request in requests:
            request.Wait()
        for link, part in zip(self._sends, incoming, strict=True):
            field[link.places] += part

    def _start(self, fields: np.ndarray) -> list[Any]:
        """Post all receives and sends, and return MPI's requests."""
        for link in self._sends:
            link.pack(fields)
        incoming = [(message, link.rank) for link in self._receives for message in link.messages(fields)]
        outgoing = [(message, link.rank) for link in self._sends for message in link.messages(fields)]
        self._ranks.check()
        requests = [self._mpi.Irecv(message, rank, _TAG) for message, rank in incoming]
        return requests + [self._mpi.Isend(message, rank, _TAG) for message, rank in outgoing]


def ghost_halo(ranks: Collectives, ranges: np.ndarray, ghosts: np.ndarray) -> Halo:
    """Return the halo of fields that hold a rank's own entries in order, and then these ghosts."""
    count = ranges[ranks.rank + 1] - ranges[ranks.rank]
    return Halo(ranks, ranges, ghosts.astype(np.int64), count + np.arange(len(ghosts)))


def _places_of(indices: np.ndarray, own_places: np.ndarray | None) -> np.ndarray:
    return indices if own_places is None else own_places[indices]
