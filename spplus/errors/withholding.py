"""Ways to withhold warnings in one thread, while other threads still give their warnings.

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

# While this holds a list, `errors.warn` appends its warnings to the list and does not show them.
gathering: ContextVar[list[Any] | None] = ContextVar("gathering", default=None)


@contextmanager
def gathered() -> Iterator[list[Any]]:
    """Withhold spplus's warnings inside the block, and yield the list that collects them."""
    caught: list[Any] = []
    token = gathering.set(caught)
    try:
        yield caught
    finally:
        gathering.reset(token)


class _InThisThread:
    """A pattern for a warning filter that matches only in the thread that made it.

    It can stand in for a compiled regular expression, because Python calls only `match`.
    """

    def __init__(self, pattern: str) -> None:
        self._pattern, self.thread = re.compile(pattern), threading.current_thread()

    def match(self, text: str) -> bool:
        return threading.current_thread() is self.thread and bool(self._pattern.match(text))


@contextmanager
def silenced(category: type[Warning] = Warning, pattern: str = "") -> Iterator[None]:
    """Drop any library's warnings of a category inside the block, in this thread only.

    With a `pattern`, only the warnings whose message begins with that pattern are dropped.
    """
    matcher: Any = _InThisThread(pattern)
    entry, filters = ("ignore", matcher, category, None, 0), warnings.filters
    filters.insert(0, entry)  # type: ignore[attr-defined]
    try:
        yield
    finally:
        matcher.thread = None  # other code may have copied the filters meanwhile
        for filter_list in (filters, warnings.filters):
            with suppress(ValueError):
                filter_list.remove(entry)  # type: ignore[attr-defined]


@contextmanager
def without_warnings() -> Iterator[None]:
    """Drop all warnings inside the block, including numpy's.

    This is for trial fits, whose warnings are not about the user's model.
    """
    with gathered(), silenced():
        yield
