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
    """Quoted items, cut short where there are many."""
    every = list(items)
    shown = ", ".join(repr(item) for item in every[:most])
    return shown + (f" and {len(every) - most:,} more" if len(every) > most else "")


def named(terms: Iterable[str], most: int = 12) -> str:
    """Terms of a formula, as "`a`, `b` and `c`"."""
    every = [term if "`" in term else f"`{term}`" for term in terms]
    *first, last = every[:most] + ["others"] * (len(every) > most)
    return f"{', '.join(first)} and {last}" if first else last


def option(name: str, value: Any) -> str:
    return options(**{name: value})


def options(**given: Any) -> str:
    """Options as they are typed on the command line, and from Python as they are written too."""
    flags = []
    for name, value in given.items():
        each = value if isinstance(value, list) else [value]
        if isinstance(value, Mapping):
            each = [f"{column} ~ {terms}" for column, terms in value.items()]
        flags += [f"--{name.replace('_', '-')} {shlex.quote(str(one))}" for one in each]
    written = ", ".join(f"{name}={value!r}" for name, value in given.items())
    return " ".join(flags) if in_command.get() else f"{written} ({' '.join(flags)})"


def shown(cell: str) -> str:
    """A cell's text, short enough for a message."""
    return repr(cell if len(cell) <= 40 else cell[:37] + "...")


def suggestion(word: str, candidates: Sequence[str], likeness: float = 0.6) -> str:
    """A sentence with the nearest candidate, or nothing if none is near."""
    folded = {candidate.casefold().strip(): candidate for candidate in candidates}
    nearest = difflib.get_close_matches(word.casefold()[:100], folded, 1, likeness)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""


def row_name(index: Any, position: int) -> str:
    """A row counted from 1, as in a file, and by its label, as in pandas."""
    return f"row {position + 1} (index {index[position : position + 1].tolist()[0]!r})"
