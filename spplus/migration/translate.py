"""The whole way: write the script of a saved model, run it natively, and compare the numbers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spplus.agreement import Agreement
from spplus.errors import InputError
from spplus.errors.withholding import gathered
from spplus.formula.specification import SmoothSpec
from spplus.migration.call import CallReader
from spplus.migration.columns import match_data
from spplus.migration.running import run, with_faults_allowed
from spplus.migration.saved import SavedGam, kept_columns, knots_of
from spplus.migration.script import Script, dictionary, literal
from spplus.migration.verdict import verdict_on
from spplus.releases.mgcv import NEW_RULE, OLD_RULE
from spplus.request.arguments import as_gam, checked_knots, make_request
from spplus.request.nested import kept_by_rule
from spplus.request.request import Request
from spplus.smooths import build_smooths

_ROWS_COMPARED, _SAME_COLUMN = 5_000, 1e-7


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
        if is_same and not _has_saved_terms(saved, request):
            problem = "R computed a term such as scale(x) before it dropped rows"
        elif is_same or len(data) == len(saved.frame):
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
        request = with_faults_allowed(script, checked)
        if script.may_have_knots:
            _add_given_knots(saved, script, request)
            request = with_faults_allowed(script, checked)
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


def _has_saved_terms(saved: SavedGam, request: Request) -> bool:
    """Whether the terms that learn from the rows, as `scale(x)` does, have R's values."""
    design = request.design
    for label in design.recipe.learnt:
        for name, in_r in (label, label), (f"{label}1", f"{label}.1"):
            is_ours = name in design.parametric_names or name in design.predictors.variables
            theirs = saved.frame.get(in_r)
            if is_ours and theirs is not None and theirs.dtype == float:
                ours = design.column(name)
                if ours.dtype == float and not np.allclose(ours, theirs, 0, 1e-8 * theirs.std()):
                    return False
    return True


def refit(saved: SavedGam, script: Script) -> Agreement:
    """Make the script's call, and compare its numbers with those that mgcv saved."""
    return verdict_on(run(script), saved, script)


def _add_given_knots(saved: SavedGam, script: Script, request: Request) -> None:
    """A fit keeps every smooth's knots, so the given ones are those that the data do not give."""
    every, given = [*map(knots_of, saved._model["smooth"].items)], dict[str, Any]()
    for spec in request.design.formula.smooths:
        candidates = [own for own in every if own.keys() == spec.variables.keys()]
        if candidates and not any(_are_defaults(request, spec, own) for own in candidates):
            given |= candidates[0]
    if given:
        knots = script.saved_knots({name: saved.knots[name] for name in given})
        script.arguments["knots"] = dictionary(knots)


def _are_defaults(request: Request, spec: SmoothSpec, knots: Mapping[str, Any]) -> bool:
    """Whether a smooth has the same functions, on some of the rows, without these knots."""
    rows = request.design.predictors
    some = rows.take(slice(None, None, 1 + len(rows.offset) // _ROWS_COMPARED)).variables
    try:
        given, default = (
            np.asarray(build_smooths([spec], rows, knots=own, select=False)[0].matrix(some))
            for own in (checked_knots(knots, request.design), {})
        )
    except InputError:
        return False
    left = given - default @ np.linalg.lstsq(default, given, rcond=None)[0]
    is_spanned = np.linalg.norm(left, axis=0) <= _SAME_COLUMN * np.linalg.norm(given, axis=0)
    return given.shape == default.shape and bool(is_spanned.all())


def _choose_nesting_rule(saved: SavedGam, script: Script, request: Request) -> None:
    """A fit does not record its mgcv's version, but it does the columns that were dropped."""
    if not (by_rule := kept_by_rule(request)):
        return
    in_r = list(map(kept_columns, saved._model["smooth"].items))

    def likeness(rule: str) -> tuple[bool, bool]:
        kept = list(by_rule[rule].values())[: len(in_r)]  # gamm's random effects follow
        return list(map(len, kept)) == list(map(len, in_r)), kept == in_r

    script.arguments["mgcv_version"] = literal(max(NEW_RULE, OLD_RULE, key=likeness))
