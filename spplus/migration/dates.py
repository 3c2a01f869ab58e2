"""Dates in the user's table, which R's model took as days or seconds since 1970."""

import numpy as np
import pandas as pd

from spplus.formula.evaluator import FACTOR_FUNCTIONS
from spplus.migration.cells import difference
from spplus.migration.saved import SavedGam
from spplus.migration.script import Script, Written, literal

_UNITS = ("days", "seconds")  # of R's Date and POSIXct
_EPOCH = pd.Timestamp(0, tz="UTC")


def is_date(saved: SavedGam, name: str, column: pd.Series) -> bool:
    """Return True if R had numbers where the table has dates, or text that may be dates."""
    if column.dtype.kind in "iufb" or any(f"{f}({name})" in saved.frame for f in FACTOR_FUNCTIONS):
        return False
    is_stray_text = pd.to_numeric(column.dropna().astype(str), errors="coerce").notna().any()
    return saved._range_of(name) is not None and not is_stray_text


def date_as_numbers(saved: SavedGam, script: Script, name: str) -> Written | None:
    """Return a column of dates as R's days or seconds, with the Python that converts it.

    Return None if neither unit gives R's numbers. Times count as UTC.
    """
    try:
        elapsed = pd.to_datetime(script.data[name], format="ISO8601", utc=True) - _EPOCH
    except (TypeError, ValueError):
        return None
    in_r = saved_column(saved, name)
    for unit in _UNITS:
        numbers = elapsed / pd.Timedelta(1, unit)
        fitted = numbers[saved.rows_of(script.data).index]
        if in_r is None:  # the date appears only within an expression, so compare its range
            is_same = bool(np.isin(saved._range_of(name) or (), numbers).all())
        else:
            is_same = not difference(fitted, saved.frame[in_r])
        if is_same:
            dates = f'pd.to_datetime(data[{literal(name).text}], format="ISO8601", utc=True)'
            return Written(
                numbers, f'({dates} - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(1, "{unit}")'
            )
    return None


def saved_column(saved: SavedGam, name: str) -> str | None:
    """Return the name of the model frame's column that holds a date's numbers, or None."""
    return next((label for label in (name, f"as.numeric({name})") if label in saved.frame), None)
