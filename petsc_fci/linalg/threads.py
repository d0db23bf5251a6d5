"""The threads of a rank. Kernels release Python's lock, so each thread can take a span of a kernel's rows."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from itertools import pairwise
from typing import Any, TypeAlias, TypeVar

Span: TypeAlias = tuple[int, int]  # A first index, and the end.
Value = TypeVar("Value")

_SHORTEST_SPAN = 50_000  # Rows. To wake a thread takes about as long as a pass over a vector of this length.

_allowed = ContextVar("threads", default=1)


@cache
def _pool(helpers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(helpers, thread_name_prefix="petsc_fci")


os.register_at_fork(after_in_child=_pool.cache_clear)  # A child inherits a pool, but not its threads.


def on_threads(threads: int, function: Callable[[Any], Value], items: Iterable[Any]) -> list[Value]:
    """Call a function on every item. The calling thread takes the first."""
    items = list(items)
    if threads == 1 or len(items) <= 1:
        return [function(item) for item in items]
    others = [_pool(threads - 1).submit(function, item) for item in items[1:]]
    try:
        first = function(items[0])
    finally:
        wait(others)
    return [first, *(each.result() for each in others)]


@contextmanager
def allowing(threads: int) -> Iterator[None]:
    """Let `in_spans` use some threads, in the passes over rows and vectors that belong to no one route."""
    token = _allowed.set(threads)
    try:
        yield
    finally:
        _allowed.reset(token)


def spans_of(count: int, rows_an_item: int = 1) -> list[Span]:
    """Return one for each thread that is allowed, and that some items can keep busy."""
    threads = max(min(_allowed.get(), count, count * rows_an_item // _SHORTEST_SPAN), 1)
    return list(pairwise(count * k // threads for k in range(threads + 1)))


def in_spans(count: int, kernel: Callable[..., Value], *arguments: Any, rows_an_item: int = 1) -> list[Value]:
    """Call ``kernel(span, *arguments)`` so that the spans cover some items, and return what each call does."""
    return on_threads(_allowed.get(), lambda span: kernel(span, *arguments), spans_of(count, rows_an_item))
