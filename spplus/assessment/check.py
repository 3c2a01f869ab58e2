"""The result of one check, and how its numbers are written."""

import math
from collections.abc import Iterable
from dataclasses import astuple, dataclass, fields
from typing import Literal

import pandas as pd

from spplus.results.layout import number

# The significance level of each test. It is low so that several tests seldom give a false alarm.
LEVEL = 0.01
HARMLESS_BIAS = 0.5  # in standard errors, which leaves a 95% interval covering 92%


@dataclass(frozen=True)
class Check:
    """The result of one check: whether it passed, the finding in words, and what to do."""

    check: str
    term: str  # empty for a check of the whole model
    about: Literal["bias", "interval"]
    statistic: float
    passed: bool
    wording: str
    remedy: str = ""


def check_table(checks: Iterable[Check]) -> pd.DataFrame:
    """Return a table with a row for each check, whose wording ends with the remedy.

    A term's checks must come with the causes first. Only the term's first remedy is shown, since a
    later remedy would fail while the cause remains.
    """
    rows, doubted = [], set()
    for check in checks:
        remedy = check.remedy
        if check.term and remedy:
            if check.term in doubted:
                remedy = "The doubt above can cause this: start there."
            doubted.add(check.term)
        rows.append((*astuple(check)[:-2], f"{check.wording} {remedy}".strip()))
    return pd.DataFrame(rows, columns=[field.name for field in fields(Check)[:-1]])


def p_text(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"


def range_text(low: float, high: float) -> str:
    """Return "low to high", with enough digits to tell the two ends apart."""
    size = max(abs(low), abs(high)) / (high - low) if math.inf > high > low else 1
    digits = max(3, min(math.ceil(math.log10(size)) + 2, 8))
    return f"{number(low, digits)} to {number(high, digits)}"


def distance_text(distance: float) -> str:
    """Return a distance as text with two significant digits, or an empty string for NaN."""
    return "" if math.isnan(distance) else f"{float(f'{distance:.2g}'):.12g}"
