"""R's `as.Date`, which here gives the number of days since 1 January 1970."""

from collections.abc import Callable, Sequence
from datetime import date, datetime
from typing import Any

import numpy as np
import pandas as pd

from spplus.errors import FormulaError, InputError
from spplus.errors.refusals import refuse
from spplus.tables.dates import SECONDS_IN
from spplus.tables.levels import levels_of

_LAST_DAY = 3e6  # beyond the year 9999, so a larger number is a time in seconds
_SERIALS = 29_220, 60_000  # as a spreadsheet numbers the days from 1980 to 2064
_EPOCH = date(1970, 1, 1).toordinal()
_SHORTHANDS = {"%F": "%Y-%m-%d", "%T": "%H:%M:%S", "%e": "%d"}


def as_date(
    label: str, x: Any, name_row: Callable[[int], str], format: Any = None, origin: Any = None
) -> Any:
    """Convert text, dates or numbers to days since 1970. Text that R would make NA is an error."""
    if not isinstance(format, str | None) or not isinstance(origin, str | None):
        raise FormulaError(f"The format and origin of `{label}` must be text.")
    if not isinstance(x, str | pd.Categorical):
        if format is not None:
            raise FormulaError(
                f"`{label}` gives a format, which is for text, to dates or numbers. Leave it out, "
                'or if it is the day that they count from, name it: origin="1899-12-30".'
            )
        if origin is None and np.all(np.isnan(x) | ((x > _SERIALS[0]) & (x < _SERIALS[1]))):
            refuse(
                "serial_dates",
                f"`{label}` counts days from 1970, which puts these after 2050. If they are a "
                'spreadsheet\'s serial numbers, add origin="1899-12-30", and otherwise '
                'origin="1970-01-01".',
            )
        start = 0 if origin is None else as_date(label, origin, name_row)
        return start + np.floor(np.where(np.abs(x) > _LAST_DAY, x / SECONDS_IN["days"], x))
    texts, codes = ([x], np.zeros(1, int)) if isinstance(x, str) else (levels_of(x), x.codes)
    days = np.array([*(_day_of(text.strip(), format) for text in texts), np.nan])[codes]
    if len(unread := np.flatnonzero(np.isnan(days) & (codes >= 0))):
        where = "" if isinstance(x, str) else f" in {name_row(int(unread[0]))}"
        formats = " or ".join(f'"{pattern}"' for pattern in formats_of(texts))
        raise InputError(
            f"`{label}` cannot read {texts[codes[unread[0]]]!r}{where} as "
            f"{format or 'year-month-day'}. Correct it, or give its format{formats and ': '}"
            f"{formats}."
        )
    return float(days[0]) if isinstance(x, str) else days


def formats_of(texts: Sequence[str]) -> list[str]:
    """Return the common date formats that can read all these texts, day-first formats first."""
    usual = (
        mark.join([*start, year])
        for start in (("%d", "%m"), ("%d", "%b"), ("%d", "%B"), ("%m", "%d"))
        for mark in "/.- "
        for year in ("%Y", "%y")
    )
    return [
        pattern
        for pattern in usual
        if not any(np.isnan(_day_of(text.strip(), pattern)) for text in texts)
    ]


def _day_of(text: str, format: str | None) -> float:
    """Return the days since 1970 for a date written as text, or NaN if it cannot be read."""
    for pattern in ("%Y-%m-%d", "%Y/%m/%d") if format is None else (format,):
        for short, long in _SHORTHANDS.items():
            pattern = pattern.replace(short, long)
        for part in (text, text.replace("T", " ").partition(" ")[0]):  # R ignores a time after it
            try:
                return datetime.strptime(part, pattern).toordinal() - _EPOCH
            except ValueError:
                continue
    return np.nan
