"""Dates and times as R's numbers: days, or seconds, since 1970 began."""

import datetime
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from spplus.errors import InputError
from spplus.matrices.arrays import FloatArray

Zone = str | float | None  # a name, or the seconds from UTC
UTC = (0.0, "UTC", "GMT", "Etc/UTC")

DATE_UNITS = ("days", "seconds")
SECONDS_IN = {"days": 86_400, "seconds": 1}
# These units are for plain numbers whose file states a unit. `frame.attrs[UNITS]` has it by column.
SECONDS_IN |= {"week": 604_800, "day": 86_400, "hour": 3600, "min": 60, "sec": 1}
UNITS = "time units"
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\\.?"
_DAY = (
    r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:\d\d){1,2}"
    rf"|\d\d?[- ]?{_MONTH}[- ]?(?:\d\d){{1,2}}|{_MONTH} \d\d?,? \d{{4}}"
)
_TIME = r"\d\d?:\d\d(?::[\d.]+)?(?: ?[ap]m)?(?: ?(?:z|utc|[-+][\d:]+))?"
_DATE = re.compile(rf"\s*(?:(?:{_DAY})(?:[ t]{_TIME})?|{_TIME})\s*", re.IGNORECASE)


def as_numbers(times: pd.Series, kind: str, what: str) -> tuple[FloatArray, str, Zone]:
    """Return dates, times or durations as numbers, with their unit and their time zone.

    The unit is "days" or "seconds", and dates count from 1970. `kind` is from pandas's
    `infer_dtype`. pandas has no type for dates, so times that have no zone and are all at midnight
    are days.
    """
    try:
        if kind == "time":
            times = times.map(str, na_action="ignore")
        if kind.startswith("time") or times.dtype.kind == "m":
            elapsed, zone = pd.to_timedelta(times), None
        else:
            if kind == "period":
                times = times.map(lambda period: period.start_time, na_action="ignore")
            zone = zone_name(getattr(next(iter(times.dropna()), None), "tzinfo", None))
            utc = pd.to_datetime(
                times.astype(object) if hasattr(times.dtype, "pyarrow_dtype") else times, utc=True
            )
            elapsed = utc - pd.Timestamp("1970", tz="UTC").as_unit("s")
        seconds = elapsed.dt.total_seconds().to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{what} holds dates that cannot be read ({error!s:.80}).") from None
    are_days = zone is None and not (seconds % SECONDS_IN["days"] > 0).any()
    unit = "days" if are_days else "seconds"
    return seconds / SECONDS_IN[unit], unit, zone


def zone_name(zone: Any) -> Zone:
    """Return a time zone's name, or else its offset from UTC in seconds, or None for no zone."""
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    if (offset := zone.utcoffset(None)) is not None:
        return float(offset.total_seconds())
    return f"dateutil/{zone._filename}" if hasattr(zone, "_filename") else "tzlocal()"


def tzinfo(zone: Zone) -> Any:
    """Return a time zone in a form that pandas accepts: an offset becomes a `timezone` object."""
    return datetime.timezone(datetime.timedelta(seconds=zone)) if isinstance(zone, float) else zone


def in_zone(utc: Any, zone: Zone) -> Any:
    """Convert UTC times that state no zone to `zone`, or leave them unchanged if `zone` is None."""
    return utc if zone is None else utc.tz_localize("UTC").tz_convert(tzinfo(zone))


def from_seconds(seconds: FloatArray) -> pd.DatetimeIndex:
    """Convert seconds since 1970 to pandas times.

    They are rounded to the microsecond, which is all that a float holds for a date of today.
    """
    whole = np.floor(seconds := np.where(np.isfinite(seconds), seconds, np.nan))
    fraction = np.round(1e6 * (seconds - whole)).astype("timedelta64[us]")
    return pd.DatetimeIndex(whole.astype("datetime64[s]") + fraction)


def on_the_clock(seconds: FloatArray, zone: Zone) -> FloatArray:
    """Shift seconds since 1970 so that, read as UTC, they show the local clock time in `zone`."""
    times = from_seconds(seconds)
    shift = in_zone(times, zone).tz_localize(None) - times
    return seconds + shift.total_seconds().to_numpy()


def from_the_clock(seconds: FloatArray, zone: Zone, what: str) -> FloatArray:
    """Convert local clock times in `zone`, counted as if in UTC, to true seconds since 1970.

    This reverses `on_the_clock`. A time that the clocks skip or repeat is refused.
    """
    times = from_seconds(seconds)
    local = times.tz_localize(tzinfo(zone), ambiguous="NaT", nonexistent="NaT")
    if (is_unclear := local.isna() & times.notna()).any():
        raise InputError(
            f"{what} has no time zone, and the clocks of {tzinfo(zone)} skip or repeat "
            f"{times[is_unclear][0]}. Give it a zone, with .dt.tz_localize()."
        )
    return seconds + (local.tz_convert(None) - times).total_seconds().to_numpy()


def as_labels(numbers: FloatArray, unit: str, zone: Zone = None) -> list[str]:
    """Return days or seconds since 1970 as text, as R prints dates and times."""
    seconds = numbers * SECONDS_IN[unit]
    times = (seconds if zone is None else on_the_clock(seconds, zone)).astype("datetime64[s]")
    return [text.replace("T", " ").removesuffix(" 00:00:00") for text in times.astype(str).tolist()]


def look_like_dates(labels: Iterable[str]) -> bool:
    """Return True if every label is written like a date or a time of day."""
    return all(map(_DATE.fullmatch, labels))
