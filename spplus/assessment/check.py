"""What one check found."""

import math
from collections.abc import Iterable
from dataclasses import astuple, dataclass, fields
from typing import Literal

import pandas as pd

from spplus.results.layout import number

# Of each test. There are several, and together they should seldom cry wolf.
LEVEL = 0.01


@dataclass(frozen=True)
class Check:
    check: str
    term: str  # empty for a check of the whole model
    about: Literal["bias", "interval"]
    statistic: float
    passed: bool
    wording: str
    remedy: str = ""


def check_table(checks: Iterable[Check]) -> pd.DataFrame:
    """A term's checks come with causes first. A later remedy would fail while the cause is left."""
    rows, doubted = [], set()
    for own in checks:
        remedy = own.remedy
        if own.term and remedy:
            remedy = (
                "The doubt above can cause this: start there." if own.term in doubted else remedy
            )
            doubted.add(own.term)
        rows.append((*astuple(own)[:-2], f"{own.wording} {remedy}".strip()))
    return pd.DataFrame(rows, columns=[field.name for field in fields(Check)[:-1]])


def p_text(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"


def range_text(low: float, high: float) -> str:
    """With enough digits to tell its ends apart."""
    size = max(abs(low), abs(high)) / (high - low) if math.inf > high > low else 1
    digits = max(3, min(math.ceil(math.log10(size)) + 2, 8))
    return f"{number(low, digits)} to {number(high, digits)}"


def distance_text(distance: float) -> str:
    """To two digits, and blank if there is none."""
    return "" if math.isnan(distance) else f"{float(f'{distance:.2g}'):.12g}"
