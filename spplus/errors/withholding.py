"""Warnings withheld in one thread, while every other thread still hears its own.

`warnings.catch_warnings` swaps the whole process's filters and puts back what it found, so two
threads that overlap in it can leave the process silent for good.
"""

import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

# Where `errors.warn` puts a warning in place of giving it.
gathering: ContextVar[list[Any] | None] = ContextVar("gathering", default=None)


@contextmanager
def gathered() -> Iterator[list[Any]]:
    """Withhold spplus's own warnings, and collect them in a list."""
    caught: list[Any] = []
    token = gathering.set(caught)
    try:
        yield caught
    finally:
        gathering.reset(token)


class _InThisThread:
    """Stands for a filter's pattern, of which Python asks only `match`."""

    def __init__(self, pattern: str) -> None:
        self._pattern, self.thread = re.compile(pattern), threading.current_thread()

    def match(self, text: str) -> bool:
        return threading.current_thread() is self.thread and bool(self._pattern.match(text))


@contextmanager
def silenced(category: type[Warning] = Warning, pattern: str = "") -> Iterator[None]:
    """Drop any library's warnings of a category, or those of them that begin with a pattern."""
    matcher: Any = _InThisThread(pattern)
    entry, filters = ("ignore", matcher, category, None, 0), warnings.filters
    filters.insert(0, entry)  # type: ignore[attr-defined]
    try:
        yield
    finally:
        matcher.thread = None  # other code may have copied the filters meanwhile
        for held in (filters, warnings.filters):
            with suppress(ValueError):
                held.remove(entry)  # type: ignore[attr-defined]


@contextmanager
def without_warnings() -> Iterator[None]:
    """For trial fits, whose warnings, numpy's too, are not about the user's model."""
    with gathered(), silenced():
        yield
