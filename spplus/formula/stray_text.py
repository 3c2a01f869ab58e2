"""Text columns that were meant to be numbers, dates or an event."""

import re
from collections.abc import Callable
from typing import NoReturn

import numpy as np
import pandas as pd

from spplus.errors import InputError
from spplus.errors.refusals import refuse
from spplus.formula.as_date import formats_of
from spplus.formula.deparse import deparse
from spplus.formula.syntax import Constant
from spplus.matrices.arrays import BoolArray, FloatArray
from spplus.tables.cells import with_sign_first
from spplus.tables.dates import look_like_dates
from spplus.tables.levels import levels_of, used_levels

_SIZE = r"(?:[0-9]+(?:[.,][0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_NUMBER = re.compile(rf"\s*(?:[-+−]?{_SIZE}|\({_SIZE}\)|{_SIZE}-)\s*")
_SHARE_OF_CELLS = 0.9
_SHARE_OF_LEVELS = 0.8
_MANY_LEVELS = 10

RowNamer = Callable[[int], str]


def check_meant_as_factor(label: str, text: pd.Categorical, name_row: RowNamer) -> None:
    """Refuse a text column that holds measurements or dates, and would become a factor.

    Codes such as "1", "2" and "3" pass.
    """
    is_number = _looks_numeric(text)
    remedy = f" If it is meant as categories, write factor({label})."
    if not is_number.any():
        if look_like_dates(levels_of(text)):
            problem = f"`{label}` holds dates as text, a factor of {len(is_number):,} levels."
            refuse("text_dates", f"{problem} {_as_days(label, text)}{remedy}")
        return
    has_many = is_number.sum() >= _MANY_LEVELS
    if not is_number.all():
        most_levels = has_many and is_number.mean() >= _SHARE_OF_LEVELS
        if most_levels or is_number[text.codes].mean() >= _SHARE_OF_CELLS:
            raise InputError(describe_text(label, text, name_row) + remedy)
    elif has_many and any(re.search(r"[.,(]|-\s*$", level) for level in levels_of(text)):
        raise InputError(describe_text(label, text, name_row) + remedy)
    elif has_many and not any(
        re.match(r"0\d", level) for level in levels_of(text)
    ):  # "01" is a code
        refuse(
            "text_numbers",
            f"`{label}` holds numbers as text, a factor of {len(is_number):,} levels. If it is a "
            f"measurement, write as.numeric({label}).{remedy}",
        )


def refuse_text_response(label: str, text: pd.Categorical, name_row: RowNamer) -> NoReturn:
    """Refuse a response that is text, and say how to write it as numbers or as an event.

    Otherwise alphabetical order would choose the event, and of "case" and "control" it would choose
    "control".
    """
    levels, is_number = used_levels(text), _looks_numeric(text)
    if is_number.all() and not any("," in level for level in levels):
        raise InputError(
            f"The response `{label}` holds numbers as text. Write as.numeric({label})."
        )
    if is_number.sum() > 1:
        raise InputError(describe_text(label, text, name_row))
    events = [f"I({label} == {deparse(Constant(level))})" for level in levels[:3]]
    raise InputError(
        f"The response `{label}` is text, which does not say what the event is. With "
        f'family="binomial", write {" or ".join(events)} in its place. Are its values the classes '
        "of ocat? Number them from 1."
    )


def describe_text(label: str, text: pd.Categorical, name_row: RowNamer) -> str:
    """Return a message that says why a column is not numbers, with the first cell at fault."""
    is_number = _looks_numeric(text)
    if not is_number.any() and look_like_dates(levels_of(text)):
        return f"`{label}` holds dates as text, where numbers are needed. {_as_days(label, text)}"
    if not is_number.any():
        return f"`{label}` holds text or categories, where numbers are needed."
    strays = np.flatnonzero(~is_number[text.codes] & (text.codes >= 0))
    if len(strays) == 0:
        has_commas = any("," in level for level in levels_of(text))
        kind = "text with commas" if has_commas else "text or categories"
        return f"`{label}` holds numbers as {kind}. Convert the column to numbers."
    more = f" (one of {len(strays):,} such cells)" if len(strays) > 1 else ""
    return (
        f"`{label}` holds numbers, but {name_row(int(strays[0]))} has {text[strays[0]]!r}{more}. "
        "Correct the cell, or make it a missing value."
    )


def text_to_numbers(label: str, text: pd.Categorical, name_row: RowNamer) -> FloatArray:
    """Convert a text column to floats, and refuse a cell that is not a number or has a comma."""
    levels = levels_of(text)
    is_plain = _looks_numeric(text) & np.array(["," not in level for level in levels], dtype=bool)
    if not np.append(is_plain, True)[text.codes].all():
        raise InputError(describe_text(label, text, name_row))
    numbers = [
        float(with_sign_first(level.strip()).replace("−", "-")) if plain else np.nan
        for level, plain in zip(levels, is_plain, strict=True)
    ]
    return np.array([*numbers, np.nan])[text.codes]


def _as_days(label: str, text: pd.Categorical) -> str:
    """Return advice on the as.Date() call that turns this column of text dates into days."""
    if all(re.match(r"\s*\d{4}[-/]", level) for level in levels_of(text)):
        return f"For days, write as.numeric(as.Date({label}))."
    calls = [
        f'as.numeric(as.Date({label}, "{pattern}"))' for pattern in formats_of(levels_of(text))
    ]
    if len(calls) > 1 and '"%m' in calls[-1]:
        return f"Write {calls[0]} if the day comes first, or {calls[-1]} if the month does."
    return f"For days, write {calls[0] if calls else f'as.numeric(as.Date({label}, format))'}."


def _looks_numeric(text: pd.Categorical) -> BoolArray:
    """Return, for each level of a text column, whether it is written as a number."""
    return np.array([bool(_NUMBER.fullmatch(level)) for level in levels_of(text)], dtype=bool)
