"""The agreement tables of docs/validation.md, from the stored results."""

from pathlib import Path

import pandas as pd
import xarray as xr

from spplus.agreement.tolerances import ESTIMATED, FIXED, FLAT
from validation import store
from validation.pages import markdown_table, with_blocks
from validation.store import AGREES

PAGE = Path(__file__).parents[1] / "docs" / "validation.md"
CATALOGUE = store.FOLDER / "catalogue.nc"
SWEEP = store.FOLDER / "sweep.nc"

_SHOWN = ("coefficients", "standard errors", "predictions", "edf", "score", "sp", "AIC")


def updated_page() -> str:
    """Return the text of docs/validation.md with its generated blocks rewritten."""
    catalogue, sweep = store.load(CATALOGUE), store.load(SWEEP)
    blocks = {
        "catalogue": lambda: f"{by_group(catalogue)}\n\n{largest_differences(catalogue)}",
        "sweep": lambda: f"{shares(sweep)}\n\n{largest_differences(sweep)}",
        "versions": lambda: made_with(catalogue),
    }
    return with_blocks(PAGE, blocks)


def by_group(results: xr.Dataset) -> str:
    """Return a Markdown table of how many checks agree with mgcv in each group of cases."""
    checks = _checks(results)
    groups = [*checks.groupby(checks.case.str.partition("/")[0], sort=False), ("all", checks)]
    rows = []
    for group, part in groups:
        others = part.verdict[part.verdict != AGREES].value_counts()
        causes = ", ".join(f"{count} {cause}" for cause, count in others.items())
        rows.append((group, part.case.nunique(), len(part), len(part) - others.sum(), causes))
    return markdown_table(("group", "cases", "models checked", "agree", "the rest"), rows)


def shares(results: xr.Dataset) -> str:
    """Return a Markdown table of the number and share of checks with each outcome."""
    checks = _checks(results)
    outcomes = checks.verdict.where(checks.verdict != AGREES, "agrees (" + checks.tolerances + ")")
    counts = outcomes.value_counts().to_dict()
    counts.setdefault("unexplained", 0)
    rows = [(outcome, n, f"{n / len(checks):.1%}") for outcome, n in counts.items()]
    return markdown_table(("outcome", "cases", "share"), rows)


def largest_differences(results: xr.Dataset) -> str:
    """Return a Markdown table of the largest differences from mgcv among the checks that agree.

    The table has a row for each set of tolerances, and a column for each quantity.
    """
    rows = []
    for tolerances in (FIXED, ESTIMATED, FLAT):
        chosen = ((results.verdict == AGREES) & (results.tolerances == tolerances.name)).values
        if chosen.any():
            largest = results.difference.isel(check=chosen).to_pandas().max()
            cells = ["" if pd.isna(largest[name]) else f"{largest[name]:.1e}" for name in _SHOWN]
            rows.append((tolerances.name, chosen.sum(), *cells))
    return markdown_table(("largest difference", "checks", *_SHOWN), rows)


def made_with(results: xr.Dataset) -> str:
    """Return a sentence that lists the versions of the software that made the results."""
    names = ("R", "mgcv", "rpy2", "python", "numpy", "scipy", "pandas")
    return "Measured with " + ", ".join(f"{name} {results.attrs[name]}" for name in names) + "."


def _checks(results: xr.Dataset) -> pd.DataFrame:
    return results[["case", "verdict", "tolerances"]].to_dataframe().astype(str)
