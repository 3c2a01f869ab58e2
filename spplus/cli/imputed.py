"""What `fit` and `assess` do with a file of several imputed tables, one under another."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from spplus.assessment import Assessment, Pooled
from spplus.assessment.imputed import pooled_calls
from spplus.cli.inputs import Problem
from spplus.cli.running import print_json, records
from spplus.errors import InputError
from spplus.results.about_rows import row_facts
from spplus.results.fit import internals
from spplus.results.ratios import exponentiated, ratio_table
from spplus.tables.frames import Frame


def pooled_over(
    column: str, problem: Problem, analyse: Callable[[Problem], Any], scheduler: str | None
) -> Pooled:
    """Return the pooled results of the tables that `column` tells apart.

    The table numbered 0 is left out, since that is where R's mice puts the data with their gaps.
    """
    Frame(problem.data).column(column)  # a misspelt name is refused, with a suggestion
    if (labels := problem.data[column]).isna().any():
        raise InputError(f"`{column}` must give every row the number of its imputed table.")
    groups = problem.data[~labels.isin([0, "0"])].groupby(column, observed=True)
    tables = [table.reset_index(drop=True) for _, table in groups]
    calls = [partial(analyse, replace(problem, data=table)) for table in tables]
    return pooled_calls(calls, tables, scheduler)


def show_pooled(
    pooled: Pooled, changed: Any, as_json: bool, exponentiate: bool, **intervals: Any
) -> None:
    """Print pooled results. Pooled fits are shown with these `intervals`."""
    inner, is_assessed = internals(pooled.fits[1]), isinstance(pooled.results[0], Assessment)
    effects = pooled.effects if is_assessed else pooled.tidy(**intervals).drop(inner.not_effects)
    if not as_json:
        print(pooled.summary() if is_assessed else pooled.summary(**intervals))
        if exponentiate and not (is_assessed and inner.family.ratio_name):
            print(f"\n{ratio_table(effects, inner.family, intervals['level']).as_text()}")
        return
    content = {"model": inner.model.name, "formula": pooled.fits[1].formula, **row_facts(inner)}
    content |= {"imputations": len(pooled.results), "exponentiate": exponentiate}
    content |= {"level": intervals["level"], "cov_type": intervals["cov_type"]}
    content |= {"effects": records(exponentiated(effects) if exponentiate else effects)}
    if is_assessed:
        bounds = exponentiated(pooled.bounds, ["low", "high"]) if exponentiate else pooled.bounds
        content |= {"bounds": records(bounds), "doubts": pooled.doubts}
    print_json(content | {"changes": changed.to_dict("records")})
