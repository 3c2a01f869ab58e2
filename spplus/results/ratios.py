"""Effects on a log or logit scale, as ratios."""

import numpy as np
import pandas as pd

from spplus.families import Family
from spplus.results.layout import Table, number

ENDS = ["estimate", "conf_low", "conf_high"]


def exponentiated(effects: pd.DataFrame, columns: list[str] = ENDS) -> pd.DataFrame:
    """As in R's broom, the standard error and the test stay on the scale of the link."""
    with np.errstate(over="ignore"):
        return effects.assign(**{column: np.exp(effects[column]) for column in columns})


def ratio_table(
    effects: pd.DataFrame, family: Family, level: float, title: str = "For one unit more"
) -> Table:
    """From effects on the scale of the link."""
    rows = [
        (str(name), *(number(value, 4 + 2 * (abs(ends[0] - 1) < 0.01)) for value in ends))
        for name, *ends in exponentiated(effects)[ENDS].itertuples()
    ]
    headings = ("", family.ratio_name or "exp(estimate)", *interval_headings(level))
    return Table(title, headings, rows)


def interval_headings(level: float) -> list[str]:
    return [f"{50 * (1 + side * level):g}%" for side in (-1, 1)]
