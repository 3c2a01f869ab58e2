"""What one check found."""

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
