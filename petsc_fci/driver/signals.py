"""Ctrl-C, SIGTERM and a closed pipe. An exception would have to pass through PETSc's C, so the handler exits itself."""

import os
import signal
import sys
import time
from collections.abc import Callable
from types import FrameType

from .files.access import remove_leftovers

_ENDING_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGPIPE)
_SIGNAL_STATUS = 128  # A shell reports a signal as this plus its number.
_GRACE_SECONDS = 2  # Time for the first rank to save: a launcher kills it as soon as another has ended.


def _rescue_and_report(number: int, rescue: Callable[[], list[str]] | None) -> None:
    kept = [] if rescue is None else rescue()
    line = f"petsc_fci: stopped by {signal.Signals(number).name}"
    if kept:
        line += f"; finished results are in {', '.join(kept)}"
    os.write(sys.stderr.fileno(), f"{line}\n".encode())


def on_interruption(rescue: Callable[[], list[str]] | None = None, first_rank: bool = True) -> None:
    """From now on, end with one line and the usual status. ``rescue`` saves what is finished, and returns its files."""

    def end(number: int, _frame: FrameType | None) -> None:
        for each in _ENDING_SIGNALS:
            signal.signal(each, signal.SIG_IGN)
        try:
            if first_rank:
                _rescue_and_report(number, rescue)
        finally:
            remove_leftovers()
            if not first_rank:
                time.sleep(_GRACE_SECONDS)
            os._exit(_SIGNAL_STATUS + number)

    for each in _ENDING_SIGNALS:
        signal.signal(each, end)
