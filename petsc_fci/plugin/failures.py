"""How a failure reaches the caller: as an exception if every rank that could wait has it too, else as a failed PC."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ..errors import FCIError, RankFailure, cause_of, discard
from ..hooks import warn
from ..linalg.collectives import Collectives
from ..runtime import PC, PETSc, Vec, call
from .host_solve import NotConverged

_NO_ERROR = 0
_SUBPC_ERROR = PETSc.PC.FailedReason.SUBPC_ERROR if hasattr(PETSc.PC, "FailedReason") else 5
_BLOCK = re.compile(r"(^|_)sub_")


def clear_failure(pc: PC) -> None:
    call("PCSetFailedReason", pc.handle, _NO_ERROR)


def mark_failed(pc: PC, outputs: Sequence[Vec] = ()) -> None:
    """Fail as a factorisation does. The next norm of an output tells every rank of a KSP."""
    call("PCSetFailedReason", pc.handle, _SUBPC_ERROR)
    for vec in outputs:
        vec.set(math.inf)


def _may_be_alone(pc: PC) -> bool:
    """Return whether ranks or blocks that FCI cannot see may be part of the same solve."""
    is_block = bool(_BLOCK.search(pc.getOptionsPrefix() or ""))
    return is_block or pc.getComm().getSize() < PETSc.COMM_WORLD.getSize()


@contextmanager
def contained(pc: PC, reset: Callable[[], None], outputs: Sequence[Vec] = ()) -> Iterator[None]:
    """Make the ranks agree on any failure, and turn what must not be raised into a message and a failed PC.

    If only some ranks have failed, what they have built may differ, so ``reset`` is called to free it all.
    """
    try:
        with Collectives(pc.getComm()).agreement():
            yield
    except NotConverged as failure:
        warn(pc.getComm(), f"not converged: {failure}")
        discard(failure)
        mark_failed(pc, outputs)
    except (FCIError, PETSc.Error, np.linalg.LinAlgError) as error:
        if isinstance(cause_of(error), RankFailure):
            reset()
        if not _may_be_alone(pc):
            raise
        place = f"the solver under -{pc.getOptionsPrefix() or ''}ksp_ fails on rank {PETSc.COMM_WORLD.getRank()}"
        warn(pc.getComm(), f"{place}: {cause_of(error) or error}")
        discard(error)
        mark_failed(pc, outputs)
