"""Pieces that messages are made of."""

import difflib
import shlex
from collections.abc import Iterable, Mapping, Sequence
from contextvars import ContextVar
from typing import Any

CENTRING = (
    "For powers or products of a variable that is far from 0, such as a year, centre it first, as "
    "in I((year - 2000)^2), or use poly()."
)

# Whether the user typed a command, and so has no use for Python's spelling.
in_command = ContextVar("in_command", default=False)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Return the items quoted and joined by commas, ending in "and 3 more" if there are many."""
    all_items = list(items)
    shown = ", ".join(repr(item) for item in all_items[:most])
    return shown + (f" and {len(all_items) - most:,} more" if len(all_items) > most else "")


def named(terms: Iterable[str], most: int = 12) -> str:
    """Return terms of a formula as a phrase for a message, such as "`a`, `b` and `c`"."""
    quoted = [term if "`" in term else f"`{term}`" for term in terms]
    *first, last = [*quoted[:most], "others"] if len(quoted) > most else quoted
    return f"{', '.join(first)} and {last}" if first else last


def option(name: str, value: Any) -> str:
    """Return one option as the user would type it, for the advice in a message."""
    return options(**{name: value})


def options(**settings: Any) -> str:
    """Return options as the user would type them, for the advice in a message.

    In a command the text is "--skip 1". From Python it has both forms: "skip=1 (--skip 1)".
    """
    flags = []
    for name, value in settings.items():
        values = value if isinstance(value, list) else [value]
        if isinstance(value, Mapping):
            values = [f"{column} ~ {terms}" for column, terms in value.items()]
        flags += [f"--{name.replace('_', '-')} {shlex.quote(str(item))}" for item in values]
    in_python = ", ".join(f"{name}={value!r}" for name, value in settings.items())
    return " ".join(flags) if in_command.get() else f"{in_python} ({' '.join(flags)})"


def shown(cell: str) -> str:
    """Return a cell's text in quotation marks, cut short enough for a message."""
    return repr(cell if len(cell) <= 40 else cell[:37] + "...")


def suggestion(word: str, candidates: Sequence[str], likeness: float = 0.6) -> str:
    """Return " Did you mean ...?" with the nearest candidate, or "" if no candidate is near."""
    folded = {candidate.casefold().strip(): candidate for candidate in candidates}
    nearest = difflib.get_close_matches(word.casefold()[:100], folded, 1, likeness)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""


def row_name(index: Any, position: int) -> str:
    """Return a row's name for a message: its number from 1, as in a file, and its pandas label."""
    return f"row {position + 1} (index {index[position : position + 1].tolist()[0]!r})"
