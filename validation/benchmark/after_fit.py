"""The times of the steps that follow a fit, as multiples of that fit's time in the same run.

With --million, it times the fit and `assess` on a million rows instead, with their memory.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

import spplus
from validation.benchmark.measures import cost_of, seconds
from validation.benchmark.space_time import monitoring

FORMULA = "y ~ x + s(depth) + s(t1, t2, k=100)"
DESIGNS = {"30,000 distinct sites": (30_000, None), "100,000 rows at 2,000 sites": (100_000, 2000)}


def steps(data: pd.DataFrame) -> dict[str, Callable[[], Any]]:
    """Return the fit of a negative binomial model, and each step that may follow it, by title."""

    def fitted() -> spplus.Fit:
        return spplus.gam(FORMULA, data, family="nb")

    fit = fitted()
    return {
        "the fit": fitted,
        "prediction intervals for its rows": lambda: fit.predict(
            type="response", interval="prediction"
        ),
        "`assess`": lambda: spplus.assess(FORMULA, data, family="nb"),
        "`variogram`": lambda: spplus.variogram(fit),
        "`gam_check`": lambda: spplus.gam_check(fit, seed=0),
    }


def table_of(rows: int, sites: int | None) -> pd.DataFrame:
    """Simulate visits with only the model's columns, so that `assess` finds no period."""
    return monitoring(rows, sites, "nb")[["y", "x", "depth", "t1", "t2"]]


def median_times(data: pd.DataFrame) -> pd.Series:
    """Return each step's median time. The steps take turns, so a slow spell favours none."""
    calls = steps(data)
    rounds = [{title: seconds(step, 1) for title, step in calls.items()} for _ in range(3)]
    return pd.DataFrame(rounds).median()


def on_a_million_rows() -> None:
    print("| a million rows | the fit | `assess` |\n|---|--:|--:|", flush=True)
    for title, sites in (("distinct sites", None), ("at 20,000 sites", 20_000)):
        data = table_of(1_000_000, sites)
        fit, assess = (
            cost_of(partial(function, FORMULA, data, family="nb"))
            for function in (spplus.gam, spplus.assess)
        )
        print(f"| {title} | {fit} | {assess} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m validation.benchmark.after_fit", description=__doc__
    )
    parser.add_argument("--million", action="store_true")
    warnings.simplefilter("ignore", spplus.SpplusWarning)
    if parser.parse_args().million:
        return on_a_million_rows()
    first, second = (median_times(table_of(*design)) for design in DESIGNS.values())
    one, other = DESIGNS
    print(f"| step | {one} | in fits | {other} |\n|---|--:|--:|--:|")
    for title, time in first.items():
        print(f"| {title} | {time:.2f} s | {time / first['the fit']:.1f} | {second[title]:.2f} s |")


if __name__ == "__main__":
    main()
