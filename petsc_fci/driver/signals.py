"""Ctrl-C, SIGTERM and a closed pipe. An exception would have to pass through PETSc's C, so the handler exits itself."""

import os
import signal
import sys
import time
from collections.abc import Callable
from typing import Any

from .files.access import remove_leftovers

_ENDING = (signal.SIGINT, signal.SIGTERM, signal.SIGPIPE)


def on_interruption(rescue: Callable[[], list[str]] = list, first_rank: bool = True) -> None:
    """From now on, end with one line and the usual status. ``rescue`` saves what is finished, and returns its files."""

    def end(number: int, _: Any) -> None:
        for each in _ENDING:
            signal.signal(each, signal.SIG_IGN)
        try:
            kept = rescue() if first_rank else []
            line = (
                f"petsc_fci: stopped by {signal.Signals(number).name}"
                + f"; finished results are in {', '.join(kept)}" * bool(kept)
            )
            if first_rank:
                os.write(sys.stderr.fileno(), f"{line}\n".encode())
        finally:
            remove_leftovers()
            time.sleep(0 if first_rank else 2)  # A launcher kills the first rank as soon as another has ended.
            os._exit(128 + number)

    for each in _ENDING:
        signal.signal(each, end)
