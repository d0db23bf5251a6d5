"""Exchange of ghost values between the ranks that share them."""

import numpy as np

from ..kernels.pointwise import gather, scatter
from .team import Team

_TAG = 7  # PETSc takes its own tags from the top of the range.


class Halo:
    """A plan that copies entries of a field from the ranks that own them.

    Parameters
    ----------
    ranges
        The first global index of each rank, and the global size.
    ghosts, ghost_places
        The global indices that this rank needs, and where in a field they go.
    own_places
        Where in a field this rank's own entries are; by default, at the start.
    """

    def __init__(
        self,
        team: Team,
        ranges: np.ndarray,
        ghosts: np.ndarray,
        ghost_places: np.ndarray,
        own_places: np.ndarray | None = None,
    ) -> None:
        self._mpi = team.mpi
        self._receives: list[tuple[int, np.ndarray]] = []
        self._sends: list[tuple[int, np.ndarray]] = []
        if team.mpi is None:
            return
        owners = np.searchsorted(ranges, ghosts, side="right") - 1
        requests: list[np.ndarray | None] = [None] * team.size
        for owner in np.unique(owners).tolist():
            theirs = owners == owner
            requests[owner] = ghosts[theirs] - ranges[owner]
            self._receives.append((owner, ghost_places[theirs].astype(np.uint32)))
        for rank, wanted in enumerate(team.mpi.alltoall(requests)):
            if wanted is not None:
                self._sends.append((rank, (wanted if own_places is None else own_places[wanted]).astype(np.uint32)))

    def exchange(self, fields: np.ndarray) -> None:
        """Update the ghost entries of each row of ``fields``."""
        incoming = [np.empty((len(fields), len(places)), fields.dtype) for _, places in self._receives]
        outgoing = [np.empty((len(fields), len(places)), fields.dtype) for _, places in self._sends]
        requests = [self._mpi.Irecv(data, rank, _TAG) for (rank, _), data in zip(self._receives, incoming, strict=True)]
        for (rank, places), data in zip(self._sends, outgoing, strict=True):
            gather(fields, places, data)
            requests.append(self._mpi.Isend(data, rank, _TAG))
        for request in requests:
            request.Wait()
        for (_, places), data in zip(self._receives, incoming, strict=True):
            scatter(data, places, fields)
