"""What one check found."""

import math
from dataclasses import dataclass
from typing import Literal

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


def p_text(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"


def distance_text(distance: float) -> str:
    """To two digits, and blank if there is none."""
    return "" if math.isnan(distance) else f"{float(f'{distance:.2g}'):.12g}"
