"""Checks that a covariate has one linear effect, and enough variation to show it."""

import math

import numpy as np

from spplus.assessment.check import LEVEL, Check, p_text
from spplus.assessment.working import WorkingModel
from spplus.errors.messages import in_command, listing, named, option
from spplus.matrices.arrays import BoolArray, FloatArray, IntArray
from spplus.models.stage_checks import shrinks_residuals
from spplus.results.fit import internals
from spplus.results.quantiles import QUARTILES

_LITTLE_LEFT = 0.005  # as a share of a covariate's variance
FEWEST_FOR_SMOOTH = 10  # distinct values of the covariate
# Up to 5 rows are decisive if they move an effect by over 2 standard errors of the other rows' fit.
_MOST_ROWS, DECISIVE = 5, 2


def variation_left(model: WorkingModel, name: str) -> Check:
    """Check that location and the other terms leave enough of a covariate's variance.

    The share left is 1 less the adjusted R² of the covariate's regression on the model's other
    terms. The check also fails if the first stage takes too many degrees of freedom.
    """
    stage, term = max(model.stages(name), key=lambda stage: stage.r_squared), named([name])
    rows, left = np.count_nonzero(model.root), model.covariate_regression(name)[0]
    x = model.root * (model.values(name) - np.average(model.values(name), weights=model.root**2))
    n = model.copies[model.root > 0].sum()
    df = n - max(stage.total_edf, model.solution.total_edf - 1)
    share = min(float(left @ left / max(df, 1) / (x @ x / (n - 1))), 1)
    if shrinks_residuals(stage):
        wording = (
            f"The first stage of {term} takes {stage.total_edf:,.0f} degrees of freedom from "
            f"{rows:,} rows, which can inflate its effect many times."
        )
        remedy = f"Set k={max(rows // 4, 4)}."
        return Check("variation left", name, "bias", share, False, wording, remedy)
    wording = f"Location and the other terms leave {100 * share:.3g}% of the variance of {term}."
    if share >= _LITTLE_LEFT:
        return Check("variation left", name, "bias", share, True, wording)
    wording += " Its effect rests on that remnant, which may be mere error or rounding."
    remedy = "No model can separate its effect from the effects of those terms, so quote none."
    if others := [other for other in model.targets if other != name]:
        remedy += f" If it is only a control variable, set {option('covariates', others)}."
    return Check("variation left", name, "bias", share, False, wording, remedy)


def bends(model: WorkingModel, name: str) -> FloatArray | None:
    """Return columns for a test of curvature: kinks |x − q| at the covariate's quartiles q.

    The same kinks of the covariate's spatial trend are subtracted, since a confounder could explain
    them. Powers of x would rest on a few extreme rows, which makes a robust test weak. The result
    is None unless the target is a plain number with three or more values.
    """
    x = model.covariate(name)
    if not model.is_number(name) or len(values := np.unique(x)) < 3:
        return None
    trend = model.stages(name)[0].fitted
    return np.column_stack([abs(x - at) - abs(trend - at) for at in np.quantile(values, QUARTILES)])


def linear(model: WorkingModel, name: str) -> Check | None:
    """Check that a covariate's effect is linear. Return None if the test does not apply."""
    if (columns := bends(model, name)) is None:
        return None
    p_value, term, design = model.test_of_added(columns), named([name]), model.request.design
    if p_value >= LEVEL:
        wording = f"The test for a curve in the effect of {term} has {p_text(p_value)}."
        return Check("linearity", name, "bias", p_value, True, wording)
    wording = f"The effect of {term} is not linear ({p_text(p_value)}), so one slope misleads."
    if name in model.errors.names:
        remedy = "`error_sd` cannot correct a curve, so no interval can be relied on."
        return Check("linearity", name, "bias", p_value, False, wording, remedy)
    # A curve that is not treated would bring the confounding back.
    has_few = len(np.unique(model.covariate(name))) < FEWEST_FOR_SMOOTH
    curve = f"factor({name})" if has_few else f"s({name})"
    terms = {n: t for t, span in design.term_columns.items() for n in design.parametric_names[span]}
    treated = [
        *dict.fromkeys(
            curve if target == name else terms.get(target, target) for target in model.targets
        )
    ]
    covariates = option("covariates", treated if len(treated) > 1 else curve)
    # A penalty would flatten the curve, by more than half a standard error between the quartiles.
    written = curve if has_few else f"s({name}, k=7, fx=TRUE)"
    remedy = f"Assess it with {written} in its place and {covariates}, and report the curve."
    return Check("linearity", name, "bias", p_value, False, wording, remedy)


def decisive_rows(model: WorkingModel, name: str) -> Check:
    """Check whether leaving out a few rows gives an interval that excludes the estimate."""
    shifts, term = model.influence(name) * model.left_out, named([name])
    most = min(_MOST_ROWS, math.ceil(np.count_nonzero(model.root) / 100))
    is_single = model.copies == 1  # a row that stands for many is not a few observations
    largest = _largest_moves(shifts, is_single, most)[1]
    rows = _largest_moves(shifts, is_single & _may_be_wrong(model, name, most), most)[0]
    if rows is None:
        wording = f"The effect of {term} does not depend on a few influential rows."
        if largest > DECISIVE:
            wording = (
                f"There are few events to show the effect of {term}, so each of them moves it. "
                "They are the evidence, so keep them all, and report the interval."
            )
        return Check("decisive rows", name, "interval", largest, True, wording)
    predictors = model.request.design.predictors
    places = np.sort(np.flatnonzero(predictors.kept)[rows])
    # Rows are named by number, since a report is passed on, and a row's label may name a person.
    wording = (
        f"The effect of {term} depends on the influential row(s) {listing((places + 1).tolist())}, "
        f"counted from 1. Without them it is about {model.estimate(name) - shifts[rows].sum():.3g}."
    )
    rest = f"data.reset_index(drop=True).drop(index={places.tolist()})"
    rest = "the file without them" if in_command.get() else rest
    remedy = f"Check them for errors, and assess {rest} too."
    return Check("decisive rows", name, "interval", largest, False, wording, remedy)


def _largest_moves(
    shifts: FloatArray, is_candidate: BoolArray, most: int
) -> tuple[IntArray | None, float]:
    """Return the fewest candidate rows that are decisive, if any are, and the largest move."""
    order = np.argsort(alone := shifts * is_candidate)
    sets = [rows[:count] for count in range(1, most + 1) for rows in (order, order[::-1])]
    moves = [abs(alone[rows].sum()) / np.linalg.norm(np.delete(shifts, rows)) for rows in sets]
    decisive = (rows for rows, move in zip(sets, moves, strict=True) if move > DECISIVE)
    return next(decisive, None), float(max(moves))


def _may_be_wrong(model: WorkingModel, name: str, most: int) -> BoolArray:
    """Return the rows whose response or covariate could be an outlier.

    One event or none is no outlier where less than one is expected, however much it moves an
    effect. Such a row is suspect only if its covariate is among the `most` at either extreme.
    """
    solution, family, x = model.solution, model.request.family, model.covariate(name)
    is_ordinary = np.isin(solution.response, (0, 1)) & (solution.fitted <= 1) & family.can_separate
    if family.has_trials:
        is_ordinary &= internals(model.fit).sizes <= 1
    low, high = np.sort(x)[[most, -most - 1]]
    return ~is_ordinary | (x < low) | (x > high)
