"""Pieces that messages are made of."""

import ast
import difflib
import re
import shlex
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextvars import ContextVar
from typing import Any

CENTRING = (
    "For powers or products of a variable that is far from 0, such as a year, centre it first, as "
    "in I((year - 2000)^2), or use poly()."
)

# The arguments of the command that is running, whose user has no use for Python's spelling.
in_command: ContextVar[Collection[str]] = ContextVar("in_command", default=())

# Quoted text, a number, a boolean, or a list, tuple or dict of those, after a keyword.
_KEYWORD = re.compile(
    r"""(?<![\w.`-])(\w+)=("[^"]*"|'[^']*'|-?\d+(?:\.\d+)?(?:e-?\d+)?\b|True|False"""
    r"""|[\[({](?:"[^"]*"|'[^']*'|[^\])}"'])*[\])}])"""
)
_BRACKET = re.compile(r"\w?\(|\)")
_COMMANDS = {
    "assess()": "`spplus assess`",
    "augmented()": "`spplus fit --model augmented`",
    "spatial_plus()": "`spplus fit`",
    "use gam()": "use `spplus fit --model gam`",
}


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
    flags = " ".join(_flags(name, value) for name, value in settings.items())
    in_python = ", ".join(f"{name}={value!r}" for name, value in settings.items())
    return flags if in_command.get() else f"{in_python} ({flags})"


def as_typed(message: str) -> str:
    """Return a message with its advice in the flags of the running command, if there is one.

    A keyword inside a call, as in s(x, sp=1), is part of a formula and stays as it is.
    """
    arguments = in_command.get()

    def as_flag(match: re.Match[str]) -> str:
        if match[1] not in arguments or _is_in_call(message[: match.start()]):
            return match[0]
        try:
            return _flags(match[1], ast.literal_eval(match[2].replace("...", '"VALUE"')))
        except (SyntaxError, ValueError):
            return match[0]

    typed = _KEYWORD.sub(as_flag, message)
    for function, command in _COMMANDS.items() if "formula" in arguments else ():
        typed = typed.replace(function, command)
    return typed


def _is_in_call(text_before: str) -> bool:
    open_brackets: list[str] = []
    for bracket in _BRACKET.findall(text_before):
        open_brackets = open_brackets[:-1] if bracket == ")" else [*open_brackets, bracket]
    return any(bracket != "(" for bracket in open_brackets)


def _flags(name: str, value: Any) -> str:
    flag = name.replace("_", "-")
    if isinstance(value, bool):
        return f"--{flag}" if value else "--unweighted" if name == "weighted" else f"--no-{flag}"
    values = value if isinstance(value, list | tuple) else [value]
    if isinstance(value, Mapping):
        link = " ~ " if name == "first_stage" else "="
        values = [f"{key}{link}{entry}" for key, entry in value.items()]
    return " ".join(f"--{flag} {shlex.quote(str(item))}" for item in values)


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
