"""Exchange of ghost values between the ranks that share them."""

from dataclasses import dataclass, field

import numpy as np

from ..kernels.pointwise import gather, scatter
from .collectives import Collectives

_TAG = 7  # PETSc takes its own tags from the top of the range.


@dataclass
class _Link:
    """The places that go to or come from one rank. With ``whole``, the span that they cover travels unpacked."""

    rank: int
    places: np.ndarray
    whole: bool = False
    _packed: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    def messages(self, fields: np.ndarray) -> list[np.ndarray]:
        if self.whole:
            return list(fields[:, self.places[0] : self.places[-1] + 1])
        if (len(self._packed), self._packed.dtype) != (len(fields), fields.dtype):
            self._packed = np.empty((len(fields), len(self.places)), fields.dtype)
        return [self._packed]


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
        self._mpi = ranks.mpi
        self._receives: list[_Link] = []
        self._sends: list[_Link] = []
        mine = (ranges[ranks.rank] <= ghosts) & (ghosts < ranges[ranks.rank + 1])  # As on a periodic grid.
        sources = ghosts[mine] - ranges[ranks.rank]
        self._copies = [
            _Link(ranks.rank, at.astype(np.uint32))
            for at in (sources if own_places is None else own_places[sources], ghost_places[mine])
        ]
        if ranks.mpi is None:
            return
        owners = np.searchsorted(ranges, ghosts, side="right") - 1  # Past any ranks without rows.
        requests: list[tuple | None] = [None] * ranks.size
        for owner in np.unique(owners[~mine]).tolist():
            theirs = owners == owner
            places = ghost_places[theirs].astype(np.uint32)
            others = () if own_places is None or not padded else (own_places, ghost_places[~theirs])
            alone = bool(others) and not any(((places[0] < at) & (at < places[-1])).any() for at in others)
            requests[owner] = ghosts[theirs] - ranges[owner], np.diff(places) if alone else None
            self._receives.append(_Link(owner, places))
        whole = [False] * ranks.size
        for rank, request in enumerate(ranks.mpi.alltoall(requests)):
            if request is not None:
                places = (request[0] if own_places is None else own_places[request[0]]).astype(np.uint32)
                whole[rank] = request[1] is not None and np.array_equal(np.diff(places), request[1])
                self._sends.append(_Link(rank, places, whole[rank]))
        agreed = ranks.mpi.alltoall(whole)
        for link in self._receives:
            link.whole = agreed[link.rank]

    def exchange(self, fields: np.ndarray) -> None:
        """Update the ghost entries of each row of ``fields``."""
        if not (self._receives or self._sends or len(self._copies[0].places)):
            return
        requests = [self._mpi.Irecv(data, link.rank, _TAG) for link in self._receives for data in link.messages(fields)]
        for link in self._sends:
            if not link.whole:
                gather(fields, link.places, *link.messages(fields))
            requests += [self._mpi.Isend(data, link.rank, _TAG) for data in link.messages(fields)]
        if len(self._copies[0].places):
            gather(fields, self._copies[0].places, *self._copies[0].messages(fields))
            scatter(*self._copies[0].messages(fields), self._copies[1].places, fields)
        for request in requests:
            request.Wait()
        for link in self._receives:
            if not link.whole:
                scatter(*link.messages(fields), link.places, fields)
