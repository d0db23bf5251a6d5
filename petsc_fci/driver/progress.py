"""What a long solve shows meanwhile: a bar on a terminal, and a line now and then in a log."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

_FIRST_SECONDS = 2.0  # A shorter solve shows nothing.
_BAR_SECONDS = 0.5
_LINE_SHARE = 0.25  # Of the time so far, until the next line,
_LONGEST_SECONDS = 60.0  # but no more than this.
_BAR_WIDTH = 24
_CLEAR_LINE = "\r\x1b[K"
_MINUTE = 60
_HOUR = 3600


def duration(seconds: float) -> str:
    if seconds < 2 * _MINUTE:
        return f"{seconds:.0f} s"
    return f"{seconds / _MINUTE:.0f} min" if seconds < 2 * _HOUR else f"{seconds / _HOUR:.1f} h"


class Progress:
    """That of one solve towards a relative residual. One iteration can take minutes, so a thread keeps the time."""

    def __init__(self, tolerance: float, as_bar: bool) -> None:
        self._goal = math.log(1 / tolerance) if 0 < tolerance < 1 else math.inf
        self._as_bar = as_bar
        self._start = perf_counter()
        self._points = [(0.0, 1.0)]  # The seconds so far, and the relative residual then.
        self._ended = threading.Event()

    def note(self, residual: float) -> None:
        if 0 < residual < math.inf:
            self._points.append((perf_counter() - self._start, residual))

    def _seconds_left(self, elapsed: float) -> float | None:
        """Go by the later half of the iterations, since the first take the easy part and any set-up."""
        points = list(self._points)
        then, before = points[(len(points) - 1) // 2]
        latest, residual = points[-1]
        needed = self._goal + math.log(residual)
        if residual >= before or not math.isfinite(needed):
            return None
        gain = math.log(before / residual)
        since = elapsed - latest
        left = needed * (latest - then) / gain - since
        if left < 0:  # The end is overdue, so the rate is lower than it was.
            left = needed * (elapsed - then) / gain - since
        return max(left, 1)

    def text(self, elapsed: float) -> str:
        residual = self._points[-1][1]
        left = self._seconds_left(elapsed)
        outlook = "time left not yet known" if left is None else f"about {duration(left)} left"
        text = f"residual {residual:.2e} after {duration(elapsed)}, {outlook}"
        if not self._as_bar:
            return f"  {text}\n"
        filled = round(_BAR_WIDTH * min(max(-math.log(residual) / self._goal, 0), 1))
        return f"{_CLEAR_LINE}  [{'#' * filled:{_BAR_WIDTH}}] {text}"

    def _show_until_ended(self) -> None:
        wait = _FIRST_SECONDS
        has_bar = False
        while not self._ended.wait(wait):
            elapsed = perf_counter() - self._start
            print(self.text(elapsed), end="", flush=True)
            has_bar = self._as_bar
            wait = _BAR_SECONDS if has_bar else min(max(_LINE_SHARE * elapsed, _FIRST_SECONDS), _LONGEST_SECONDS)
        if has_bar:
            print(_CLEAR_LINE, end="", flush=True)

    @contextmanager
    def shown(self) -> Iterator[None]:
        thread = threading.Thread(target=self._show_until_ended, daemon=True)
        thread.start()
        try:
            yield
        finally:
            self._ended.set()
            thread.join()
