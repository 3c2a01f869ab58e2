"""Dates that a formula compares with text, as in `day >= "2020-03-01"`.

A column of dates is held as numbers, so the text is replaced by a name whose value in `env` is the
date's number. That name prints as the user typed the date.
"""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spplus.errors import FormulaError
from spplus.formula.deparse import deparse
from spplus.formula.options import Constants, as_vector
from spplus.formula.parser import COMPARISONS
from spplus.formula.syntax import Call, Name, Node, replaced, walk
from spplus.tables import dates
from spplus.tables.frames import Column, Frame
from spplus.tables.levels import levels_of

_YEAR_FIRST = re.compile(r"\s*\d{4}([-/])\d\d?\1\d\d?(?!\d)")


class _Clock(NamedTuple):
    """The unit and the time zone in which a column of dates is counted."""

    unit: str
    zone: dates.Zone


def with_dates_read(node: Node, frame: Frame, env: dict[str, Any]) -> Node:
    """Return the expression with a name in place of each fixed date that a column is compared to.

    The date's number is stored under that name in `env`.
    """
    calls = (part for part in walk(node) if isinstance(part, Call))
    read = {
        call: _read(call, frame, env) for call in calls if call.function in (*COMPARISONS, "%in%")
    }
    return replaced(node, {old: new for old, new in read.items() if new != old})


def _read(call: Call, frame: Frame, env: dict[str, Any]) -> Call:
    """Return a comparison with its fixed date replaced by a name, whose number goes in `env`.

    A comparison that does not set a column of dates against a fixed date is only checked.
    """
    moments = [_moments(side, frame, env) for side in call.arguments]
    if all(moments):
        return call
    if not any(moments):
        _check_columns(call, frame)
        return call
    place = 0 if moments[0] else 1
    fixed, other = call.arguments[place], call.arguments[1 - place]
    if (clock := _clock(other, frame)) is None:
        _check_not_dates(call, other, moments[place], frame)
        return call
    numbers = [_number(moment, clock, call) for moment in moments[place]]
    label, value = deparse(fixed), tuple(numbers) if call.function == "%in%" else numbers[0]
    if call.function != "%in%" and len(numbers) > 1:
        raise FormulaError(f"`{deparse(call)}` compares with several dates. Use %in%.")
    # A name from `env` must keep its value there, so its number is stored under "(name)".
    name = Name(f"({label})" if isinstance(fixed, Name) else label, is_verbatim=True)
    if env.setdefault(name.name, value) != value:
        raise FormulaError(
            f"{label} is compared with times that are counted in different ways. Compute "
            f"`{deparse(call)}` as a column of the data."
        )
    return Call(call.function, (other, name) if place else (name, other), call.keywords)


def _moments(node: Node, frame: Frame, env: dict[str, Any]) -> list[Any]:
    """Return the texts or dates in a constant, or an empty list for any other expression."""
    if isinstance(node, Call) and node.function == "as.Date" and len(node.arguments) == 1:
        texts = _moments(node.arguments[0], frame, env)
        return [_timestamp(text, node).normalize() for text in texts]
    if any(isinstance(part, Name) and part.name in frame for part in walk(node)):
        return []
    try:
        value = Constants(env).value(node)
    except FormulaError:
        return []
    items = value if isinstance(value, list) else as_vector(value)
    return [*items] if all(isinstance(item, str | datetime.date) for item in items) else []


def _column(node: Node, frame: Frame) -> Column | None:
    """Return the column that a bare name refers to, or None for a geometry or anything else."""
    is_column = isinstance(node, Name) and node.name in frame and not frame.is_geometry(node.name)
    return frame.column(node.name) if is_column and isinstance(node, Name) else None


def _clock(node: Node, frame: Frame) -> _Clock | None:
    """Return the unit and time zone in which an expression counts, or None if it is not a date."""
    if not isinstance(node, Call):
        column = _column(node, frame)
        is_date = column is not None and column.time_unit in dates.DATE_UNITS
        return _Clock(str(column.time_unit), column.time_zone) if column and is_date else None
    if node.function == "as.Date":
        return _Clock("days", None)
    if node.function not in ("(", "I", "+", "-", "pmin", "pmax"):
        return None
    clocks = [clock for part in node.arguments if (clock := _clock(part, frame))]
    is_duration = node.function == "-" and len(clocks) > 1
    return clocks[0] if clocks and not is_duration else None


def _timestamp(moment: Any, call: Call) -> pd.Timestamp:
    """Return a date or its text as a timestamp, and refuse text that is not year-month-day."""
    is_clear = not isinstance(moment, str) or _YEAR_FIRST.match(moment)
    time = pd.to_datetime(moment, errors="coerce") if is_clear else pd.NaT
    if time is pd.NaT:
        raise FormulaError(
            f"In `{deparse(call)}`, {moment!r} is not a date in the form year-month-day. "
            'Write it as in "2020-03-01", or "2020-03-01 14:30".'
        )
    return time


def _number(moment: Any, clock: _Clock, call: Call) -> float:
    """Return a date as a number in a column's unit. A time with no zone takes the column's zone."""
    time = _timestamp(moment, call)
    seconds = np.array([time.timestamp()])
    if time.tzinfo is None and clock.zone is not None:
        seconds = dates.from_the_clock(seconds, clock.zone, f"`{deparse(call)}`")
    return float(seconds[0] / dates.SECONDS_IN[clock.unit])


def _check_not_dates(call: Call, other: Node, moments: list[Any], frame: Frame) -> None:
    """Refuse to compare a text column with a date, or a numeric column with a date in quotes."""
    texts = [moment for moment in moments if isinstance(moment, str)]
    column = _column(other, frame)
    if column is not None and isinstance(column.values, pd.Categorical):
        is_wrong = not texts
    else:
        is_number = column is not None or getattr(other, "function", "") == "as.numeric"
        is_wrong = bool(texts) and is_number and dates.look_like_dates(texts)
    if is_wrong:
        raise _mismatch(call, other)


def _check_columns(call: Call, frame: Frame) -> None:
    """Refuse to compare a column of dates with dates held as text, or with times in seconds."""
    clocks = [_clock(side, frame) for side in call.arguments]
    for side, clock, other_clock in zip(call.arguments, clocks, clocks[::-1], strict=True):
        if other_clock is None:
            continue
        values = getattr(_column(side, frame), "values", None)
        is_text = isinstance(values, pd.Categorical) and dates.look_like_dates(levels_of(values))
        units_differ = clock is not None and clock.unit == "seconds" != other_clock.unit
        if is_text or units_differ:
            raise _mismatch(call, side)


def _mismatch(call: Call, side: Node) -> FormulaError:
    """Return the error for a comparison of a date with something that can never equal it."""
    return FormulaError(
        f"`{deparse(call)}` compares a date with `{deparse(side)}`, which is not the same kind "
        f"of date, so they would never match. Write as.Date({deparse(side)}) in its place."
    )
