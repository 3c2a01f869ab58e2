"""The whole way: write the script of a saved model, run it natively, and compare the numbers."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from spplus.agreement import Agreement, compare_fits
from spplus.agreement.bam import rows_from_bam, with_bam
from spplus.agreement.check import judged_in_r
from spplus.agreement.pair import EnginePair
from spplus.agreement.result import (
    ARBITRARY_AXES,
    OTHER_DATA,
    TIED_EIGENVALUES,
    UNEXPLAINED,
)
from spplus.agreement.ties import has_ties
from spplus.agreement.tolerances import FLAT
from spplus.agreement.twins import TIES_REASON, axes_reason
from spplus.errors import InputError, SpplusError, warn
from spplus.errors.refusals import Refused
from spplus.errors.withholding import gathered
from spplus.matrices.arrays import FloatArray
from spplus.migration.call import CallReader
from spplus.migration.columns import match_data
from spplus.migration.saved import SavedGam, kept_columns, saved_numbers
from spplus.migration.script import Script, literal
from spplus.models import api
from spplus.releases.mgcv import NEW_RULE, OLD_RULE
from spplus.request.arguments import as_gam, make_request
from spplus.request.nested import kept_by_rule
from spplus.request.request import Request
from spplus.results.fit import Fit, internals

_MOST_WORK_IN_R = 3e8  # rows times coefficients squared: some seconds

Result = TypeVar("Result")


def translate(saved: SavedGam, data: pd.DataFrame | None, env: Mapping[str, Any]) -> Script:
    """The script that fits the saved model to `data`, or else to its own model frame.

    `env` has values that R did not save.
    """
    if data is None or len(data) < len(saved.frame):
        return _translated(saved, data, env)[0]
    problem = f"R fitted {len(saved.frame):,} rows, and their numbers lead to others in the data"
    # Row names are no evidence where a script has filtered or summed its table, and renumbered it.
    try:
        script, request = _translated(saved, data, env)
        is_same = not script.has_changed_columns and _has_saved_response(saved, request)
        if is_same or len(data) == len(saved.frame):
            return script
    except InputError as error:
        if len(data) == len(saved.frame):
            problem = f"The data do not serve ({str(error).partition('. ')[0].rstrip('.')})"
    script = _translated(saved, None, env)[0]
    script.notes.append(f"{problem}, so the script reads the saved model's own frame.")
    return script


def _translated(
    saved: SavedGam, data: pd.DataFrame | None, env: Mapping[str, Any]
) -> tuple[Script, Request]:
    script = Script((saved.frame if data is None else data).copy(deep=False))
    script.needs_saved = script.is_on_frame = data is None
    reader = CallReader(saved, script, env)
    columns = reader.read_formula()
    reader.read_arguments()
    match_data(saved, script, columns)

    def checked() -> Request:
        formula, table, values = as_gam(
            script.function, script.formula, script.data, script.values()
        )
        return make_request(formula, table, needs_spatial=False, **values)

    with gathered():  # the refit gives these warnings itself
        request = _with_faults_allowed(script, checked)
    if request.meaning.event and isinstance(request.design.response, pd.Categorical):
        script.remarks.append(f"As in R, the event is that {request.meaning.event}.")
    _choose_nesting_rule(saved, script, request)
    return script, request


def _has_saved_response(saved: SavedGam, request: Request) -> bool:
    design, theirs = request.design, saved._model["y"].items
    ours = request.family.observations(design.response, design.weights, design.response_label).y
    used = design.weights > 0
    return len(ours) == len(theirs) and bool(
        np.allclose(ours[used], theirs[used], rtol=1e-10, atol=0)
    )


def run(script: Script) -> Fit:
    """Make the script's call."""
    function = getattr(api, script.function)
    return _with_faults_allowed(
        script, lambda: function(script.formula, script.data, **script.values())
    )


def _with_faults_allowed(script: Script, call: Callable[[], Result]) -> Result:
    """Add each refusal to the script's `allow`, until the call goes through."""
    while True:
        try:
            return call()
        except Refused as refusal:
            if refusal.name in script.values().get("allow", ()):
                raise
            script.allow(refusal)


def refit(saved: SavedGam, script: Script) -> Agreement:
    """Make the script's call, and compare its numbers with those that mgcv saved."""
    fit = run(script)
    if (rows := len(internals(fit).request.design.weights)) != len(saved.frame):
        raise InputError(
            f"The data have {rows:,} complete rows, and R fitted {len(saved.frame):,}. "
            "Give the table that the R script used."
        )
    if saved._mixed is not None:  # whose fitted values lack the random effects
        return _against_gam(
            fit, {"parametric": saved._model["coefficients"].items[: len(fit.tidy())]}
        )
    numbers = _under_our_labels(saved_numbers(saved._model), script, fit)
    if "bam" in saved._model.classes:
        slopes = np.array([*numbers["coefficients"].values()])
        return _against_gam(fit, {"parametric": slopes, "link": numbers["fitted values"]})
    found = compare_fits(fit, numbers)
    if found.agrees:
        return found
    if script.has_changed_columns:
        return replace(found, cause=OTHER_DATA, explanation=" ".join(script.notes))
    return _with_cause(found, fit)


def _under_our_labels(numbers: dict[str, Any], script: Script, fit: Fit) -> dict[str, Any]:
    """Where a column stands for one of R's expressions, or a covariate for its residual."""
    ours = [*fit.tidy().index, *fit.smooth_table().index, *fit.sp.index]

    def in_r(label: str) -> str:
        label = script.r_labels.get(label, label)
        for column, expression in script.r_labels.items():
            label = label.replace(column, expression) if column.startswith("`") else label
        return label

    def parts(label: str) -> tuple[str, ...]:
        """Those of an interaction come in another order where a matrix was taken apart."""
        return tuple(sorted(label.split(":")))

    own = {parts(in_r(label)): label for label in ours}
    return {
        quantity: {own.get(parts(term), term): value for term, value in values.items()}
        if isinstance(values, dict)
        else values
        for quantity, values in numbers.items()
    }


def _with_cause(found: Agreement, fit: Fit) -> Agreement:
    """That of `crosscheck` where there is R, and otherwise the likely one."""
    request, smooths = internals(fit).request, internals(fit).solution.smooths
    if (live := _judged_if_quick(fit)) is not None and not live.agrees:
        return replace(found, cause=live.cause, explanation=live.explanation)
    doubt = "That is the likely cause, which `spplus crosscheck` can confirm where there is R."
    doubt = doubt if live is None else "That is the likely cause, though the R here agrees."
    if labels := [block.label for block in smooths if block.has_arbitrary_axes]:
        return replace(found, cause=ARBITRARY_AXES, explanation=f"{axes_reason(labels)} {doubt}")
    if any(has_ties(request, block.spec) for block in smooths):
        return replace(found, cause=TIED_EIGENVALUES, explanation=f"{TIES_REASON} {doubt}")
    advice = (
        "Where there is R, `spplus crosscheck` looks for the cause."
        if live is None
        else f"mgcv {live.mgcv_version} here agrees with spplus, so the saved fit had other data, "
        "options that steer its search, or another release of mgcv."
    )
    return replace(found, explanation=f"{advice} {found.explanation}".strip())


def _judged_if_quick(fit: Fit) -> Agreement | None:
    """By gam in R, if there is one and the model is small. A large one would take it minutes."""
    if len(fit.params) ** 2 * fit.nobs > _MOST_WORK_IN_R:
        return None
    try:
        with gathered():
            return judged_in_r(
                EnginePair.with_mgcv_at_hand(internals(fit).request, None), fit.model
            )
    except SpplusError:
        return None


def _against_gam(fit: Fit, from_bam: Mapping[str, FloatArray]) -> Agreement:
    """bam or gamm saved only an approximation, so it takes R to judge the exact fit."""
    rows = rows_from_bam(fit, from_bam)
    if (found := _judged_if_quick(fit)) is None:
        cause = None if all(row.agrees for row in rows) else UNEXPLAINED
        note = (
            "The model was only checked to be near the saved one. `spplus crosscheck` judges it "
            "against gam(), which needs R, and time if the model is large."
        )
        found = Agreement(tuple(rows), replace(FLAT, name="near bam"), cause, note)
    else:
        note = "The comparisons are with a new fit by gam() in R."
        found = replace(found, explanation=f"{note} {found.explanation}".strip())
    if not all(row.agrees for row in rows):
        warn(
            "The saved fit is more than a standard error from the exact one. Either R's "
            "approximation is poor here or ended at another minimum, or these are not the data "
            "that it was given."
        )
    return with_bam(found, fit, from_bam)


def _choose_nesting_rule(saved: SavedGam, script: Script, request: Request) -> None:
    """A fit does not record its mgcv's version, but it does the columns that were dropped."""
    if not (by_rule := kept_by_rule(request)):
        return
    in_r = list(map(kept_columns, saved._model["smooth"].items))

    def likeness(rule: str) -> tuple[bool, bool]:
        kept = list(by_rule[rule].values())[: len(in_r)]  # gamm's random effects follow
        return list(map(len, kept)) == list(map(len, in_r)), kept == in_r

    script.arguments["mgcv_version"] = literal(max(NEW_RULE, OLD_RULE, key=likeness))
