"""Dates and times as R's numbers: days, or seconds, since 1970 began."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from spplus.arrays import FloatArray
from spplus.errors import InputError

SECONDS_IN = {"days": 86_400, "seconds": 1}
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\\.?"
_DAY = (
    r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:\d\d){1,2}"
    rf"|\d\d?[- ]?{_MONTH}[- ]?(?:\d\d){{1,2}}|{_MONTH} \d\d?,? \d{{4}}"
)
_TIME = r"\d\d?:\d\d(?::[\d.]+)?(?: ?[ap]m)?(?: ?(?:z|utc|[-+][\d:]+))?"
_DATE = re.compile(rf"\s*(?:(?:{_DAY})(?:[ t]{_TIME})?|{_TIME})\s*", re.IGNORECASE)


def as_numbers(times: pd.Series, kind: str, what: str) -> tuple[FloatArray, str]:
    """With their unit. pandas has no type for dates, so times that are all at midnight are days.

    `kind` is from `infer_dtype`. A time with no zone is in UTC.
    """
    try:
        if kind == "time":
            times = times.map(str, na_action="ignore")
        if kind.startswith("time") or times.dtype.kind == "m":
            elapsed, has_zone = pd.to_timedelta(times), False
        else:
            if kind == "period":
                times = times.map(lambda period: period.start_time, na_action="ignore")
            has_zone = any(getattr(time, "tzinfo", None) for time in times.dropna().iloc[:1])
            utc = pd.to_datetime(
                times.astype(object) if hasattr(times.dtype, "pyarrow_dtype") else times, utc=True
            )
            elapsed = utc - pd.Timestamp("1970", tz="UTC").as_unit("s")
        seconds = elapsed.dt.total_seconds().to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{what} holds dates that cannot be read ({error!s:.80}).") from None
    are_days = not has_zone and not (seconds % SECONDS_IN["days"] > 0).any()
    unit = "days" if are_days else "seconds"
    return seconds / SECONDS_IN[unit], unit


def as_labels(numbers: FloatArray, unit: str) -> list[str]:
    """As R prints them."""
    times = (numbers * SECONDS_IN[unit]).astype("datetime64[s]")
    return [text.replace("T", " ").removesuffix(" 00:00:00") for text in times.astype(str).tolist()]


def look_like_dates(labels: Iterable[str]) -> bool:
    return all(map(_DATE.fullmatch, labels))
