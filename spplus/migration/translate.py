"""The whole way: write the script of a saved model, run it natively, and compare the numbers."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spplus.agreement import Agreement, compare_fits
from spplus.agreement.bam import rows_from_bam, with_bam
from spplus.agreement.check import judged_in_r
from spplus.agreement.pair import EnginePair
from spplus.agreement.result import ARBITRARY_AXES, UNEXPLAINED
from spplus.agreement.tolerances import FLAT
from spplus.agreement.twins import axes_reason
from spplus.errors import InputError, SetupError, warn
from spplus.errors.withholding import gathered
from spplus.matrices.arrays import FloatArray
from spplus.migration.call import CallReader
from spplus.migration.columns import match_data
from spplus.migration.saved import SavedGam, kept_columns, saved_numbers
from spplus.migration.script import Script, literal
from spplus.models.api import bam, gam
from spplus.releases.mgcv import NEW_RULE, OLD_RULE
from spplus.request.arguments import make_request, with_bam_arguments
from spplus.request.nested import kept_by_rule
from spplus.results.fit import Fit, internals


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
    fit = (bam if script.function == "bam" else gam)(script.formula, script.data, **script.values())
    if (rows := len(internals(fit).request.design.weights)) != len(saved.frame):
        raise InputError(
            f"The data have {rows:,} complete rows, and R fitted {len(saved.frame):,}. "
            "Give the table that the R script used."
        )
    numbers = saved_numbers(saved._model)
    if script.function == "bam":
        slopes = np.array([*numbers["coefficients"].values()])
        return _against_gam(fit, {"parametric": slopes, "link": numbers["fitted values"]})
    found = compare_fits(fit, numbers)
    labels = [block.label for block in internals(fit).solution.smooths if block.has_arbitrary_axes]
    if found.agrees or not labels:
        return found
    doubt = "That is the likely cause, which `spplus crosscheck` can confirm where there is R."
    return replace(found, cause=ARBITRARY_AXES, explanation=f"{axes_reason(labels)} {doubt}")


def _against_gam(fit: Fit, from_bam: Mapping[str, FloatArray]) -> Agreement:
    """bam saved only an approximation, so it takes R to judge the exact fit."""
    rows = rows_from_bam(fit, from_bam)
    try:
        found = judged_in_r(EnginePair.with_mgcv_at_hand(internals(fit).request, None), "spatial")
    except SetupError:
        cause = None if all(row.agrees for row in rows) else UNEXPLAINED
        note = "With no R to fit it in gam(), the model was only checked to be near bam()'s."
        found = Agreement(tuple(rows), replace(FLAT, name="near bam"), cause, note)
    if not all(row.agrees for row in rows):
        warn(
            "The saved fit is more than a standard error from the exact one. Either bam()'s "
            "approximation is poor here, or these are not the data that it was given."
        )
    return with_bam(found, fit, from_bam)


def _choose_nesting_rule(saved: SavedGam, script: Script) -> None:
    """A fit does not record its mgcv's version, but it does the columns that were dropped."""
    with gathered():  # the refit gives these warnings itself
        values = (
            with_bam_arguments(script.values()) if script.function == "bam" else script.values()
        )
        request = make_request(script.formula, script.data, needs_spatial=False, **values)
    if not (by_rule := kept_by_rule(request)):
        return
    in_r = list(map(kept_columns, saved._model["smooth"].items))

    def likeness(rule: str) -> tuple[bool, bool]:
        kept = list(by_rule[rule].values())
        return list(map(len, kept)) == list(map(len, in_r)), kept == in_r

    script.arguments["mgcv_version"] = literal(max(NEW_RULE, OLD_RULE, key=likeness))
