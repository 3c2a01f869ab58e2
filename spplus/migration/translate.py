"""The whole way: write the script of a saved model, run it natively, and compare the numbers."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from spplus.agreement import Agreement, compare_fits
from spplus.errors import InputError
from spplus.listening import gathered
from spplus.mgcv_versions import NEW_RULE, OLD_RULE
from spplus.migration.call import CallReader
from spplus.migration.columns import match_data
from spplus.migration.saved import SavedGam, kept_columns, saved_numbers
from spplus.migration.script import Script, literal
from spplus.models.api import gam
from spplus.request.arguments import make_request
from spplus.request.nested import kept_by_rule
from spplus.results.fit import internals


def translate(saved: SavedGam, data: pd.DataFrame, env: Mapping[str, Any]) -> Script:
    """The script that fits the saved model to `data`. `env` has values that R did not save."""
    script = Script(data.copy(deep=False))
    reader = CallReader(saved, script, env)
    columns = reader.read_formula()
    reader.read_arguments()
    match_data(saved, script, columns)
    _choose_nesting_rule(saved, script)
    return script


def refit(saved: SavedGam, script: Script) -> Agreement:
    """Make the script's call, and compare its numbers with those that mgcv saved."""
    fit = gam(script.formula, script.data, **script.values())
    if (rows := len(internals(fit).request.design.weights)) != len(saved.frame):
        raise InputError(
            f"The data have {rows:,} complete rows, and R fitted {len(saved.frame):,}. "
            "Give the table that the R script used."
        )
    return compare_fits(fit, saved_numbers(saved._model))


def _choose_nesting_rule(saved: SavedGam, script: Script) -> None:
    """A fit does not record its mgcv's version, but it does the columns that were dropped."""
    with gathered():  # the refit gives these warnings itself
        request = make_request(script.formula, script.data, needs_spatial=False, **script.values())
    if not (by_rule := kept_by_rule(request)):
        return
    in_r = list(map(kept_columns, saved._model["smooth"].items))

    def likeness(rule: str) -> tuple[bool, bool]:
        kept = list(by_rule[rule].values())
        return list(map(len, kept)) == list(map(len, in_r)), kept == in_r

    script.arguments["mgcv_version"] = literal(max(NEW_RULE, OLD_RULE, key=likeness))
