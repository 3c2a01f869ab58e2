"""Checks that a covariate has one linear effect, and enough variation to show it."""

import math
import re
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
from scipy import special

from spplus.assessment.check import LEVEL, Check, p_text
from spplus.assessment.working import WorkingModel
from spplus.diagnostics.sites import coordinates
from spplus.errors import SpplusError
from spplus.errors.messages import listing, named
from spplus.errors.withholding import without_warnings
from spplus.formula.design import Predictors
from spplus.formula.specification import SmoothSpec
from spplus.matrices.arrays import FloatArray
from spplus.models.analysis import Analysis
from spplus.models.checks import shrinks_residuals
from spplus.request.nested import built
from spplus.request.roles import penalty_counts
from spplus.results.effects import narrow_band
from spplus.results.fit import internals

_LITTLE_LEFT = 0.005  # of a covariate's variance
_AREA_PATTERNS, _AREA_EFFECT_K = 6, 30
_MOST_ROWS, _DECISIVE = 5, 2  # a move, in standard errors from the other rows


def variation_left(model: WorkingModel, name: str) -> Check:
    stage, term = max(model.stages(name), key=lambda own: own.r_squared), named([name])
    share, rows = 1 - stage.r_squared, np.count_nonzero(stage.prior_weights)
    if shrinks_residuals(stage):
        wording = (
            f"The first stage of {term} takes {stage.total_edf:,.0f} degrees of freedom from "
            f"{rows:,} rows, which can inflate its effect many times. Set k={max(rows // 4, 4)}."
        )
        return Check("variation left", name, "bias", share, False, wording)
    wording = f"Location leaves {100 * share:.2g}% of the variance of {term}, adjusted for its edf."
    if share < _LITTLE_LEFT:
        wording += " Its effect rests on that remnant, which may be mere error or rounding."
        others = [own for own in model.targets if own != name]
        wording += (
            f" If it is only a control variable, set covariates={others!r}."
            if others
            else " These data cannot tell it from location: quote no effect."
        )
    return Check("variation left", name, "bias", share, share >= _LITTLE_LEFT, wording)


def constant_in_space(model: WorkingModel, name: str, level: float) -> Check:
    """A test of the covariate's residual times a quadratic in the coordinates."""
    residual, term = model.residual(name), named([name])
    p_value = model.test_of_added(residual[:, np.newaxis] * _broad_patterns(model))
    if p_value >= LEVEL:
        wording = f"The effect of {term} is not seen to vary over the map ({p_text(p_value)})."
        return Check("varying effect", name, "bias", p_value, True, wording)
    wording = (
        f"The effect of {term} varies over the map ({p_text(p_value)}), so the estimate is not "
        "its mean. "
    )
    if _is_number(model, name):
        smooth = _varying_smooth(model, name)
        try:
            mean, error = _mean_effect(model, name)
            reach = special.ndtri((1 + level) / 2) * error
            wording += f"That is {mean:.3g} ({mean - reach:.3g} to {mean + reach:.3g}), "
            wording += f"from {smooth} in place of {term}. Fit that with gam, and plot it."
        except SpplusError:
            wording += f"Fit gam with {smooth} in place of {term}, and plot it."
    else:
        wording += "Fit the regions apart, or give its term a smooth of location with by=."
    return Check("varying effect", name, "bias", p_value, False, wording)


def linear(model: WorkingModel, name: str) -> Check | None:
    """A test of its square and cube, less those of its trend, which a confounder could explain."""
    x, term = model.covariate(name), named([name])
    if not _is_number(model, name) or (values := len(np.unique(x))) < 3:
        return None
    own, trend = x - x.mean(), model.stages(name)[0].fitted - x.mean()
    p_value = model.test_of_added(np.column_stack([own**2 - trend**2, own**3 - trend**3]))
    wording = f"The effect of {term} shows no sign of nonlinearity ({p_text(p_value)})."
    if p_value < LEVEL:
        curve = f"s({name})" if values >= 10 else f"factor({name})"
        wording = (
            f"The effect of {term} is not linear ({p_text(p_value)}), so one slope is only an "
            f"average. Assess it with {curve} in its place"
            + (", named in `covariates`." if values >= 10 else ".")
        )
    return Check("linearity", name, "bias", p_value, p_value >= LEVEL, wording)


def honest_band(model: WorkingModel, name: str) -> Check | None:
    blocks = [own for own in model.solution.smooths if own.spec is model.targets[name].smooth]
    wording = narrow_band(internals(model.fit), blocks)
    return Check("band", name, "interval", math.nan, False, wording) if wording else None


def decisive_rows(model: WorkingModel, name: str) -> Check:
    """Whether the estimate lies outside the interval that all but a few rows give."""
    shifts, term = model.influence(name) * model.left_out, named([name])
    order = np.argsort(shifts)
    most = min(_MOST_ROWS, math.ceil(np.count_nonzero(model.root) / 100))
    sets = [rows[:count] for count in range(1, most + 1) for rows in (order, order[::-1])]
    moves = [abs(shifts[rows].sum()) / np.linalg.norm(np.delete(shifts, rows)) for rows in sets]
    rows = next((rows for rows, move in zip(sets, moves, strict=True) if move > _DECISIVE), None)
    if rows is None:
        wording = f"The effect of {term} does not depend on a few influential rows."
        return Check("decisive rows", name, "interval", max(moves), True, wording)
    predictors = model.request.design.predictors
    places = np.sort(np.flatnonzero(predictors.kept)[rows])
    wording = (
        f"The effect of {term} depends on influential row(s) {listing((places + 1).tolist())}. "
        f"Without them it is about {model.estimate(name) - shifts[rows].sum():.3g}. Check them for "
        f"errors, and assess data.drop(index={predictors.index[places].tolist()!r}) too."
    )
    return Check("decisive rows", name, "interval", max(moves), False, wording)


def _is_number(model: WorkingModel, name: str) -> bool:
    """Whether the column is a whole term of one numeric variable."""
    is_curve = model.targets[name].variable is not None
    return len(model.request.design.formula.terms.get(name, ())) == 1 and not is_curve


def _broad_patterns(model: WorkingModel) -> FloatArray:
    request, spec = model.request, model.request.spatial
    assert spec is not None
    if (points := coordinates(spec, request.design.predictors)) is None:
        return np.asarray(built(request, [_resized(spec, _AREA_PATTERNS)])[0].columns)
    axes = list((points - points.mean(axis=0)).T)
    return np.column_stack([*axes, *(u * v for u, v in combinations_with_replacement(axes, 2))])


def _resized(spec: SmoothSpec, k: int | None) -> SmoothSpec:
    kept = {name: own for name, own in spec.arguments.items() if name in ("bs", "xt", "d")}
    return replace(spec, by=None, arguments=kept | ({"k": float(k)} if k else {}))


def _varying_k(model: WorkingModel) -> int | None:
    spec, variables = model.request.spatial, model.request.design.predictors.variables
    assert spec is not None
    if not spec.takes_areas:
        return None
    return min(_AREA_EFFECT_K, len(pd.unique(variables[next(iter(spec.variables))])) // 2)


def _varying_smooth(model: WorkingModel, name: str) -> str:
    """As text for a formula."""
    spec, text = model.request.spatial, model.request.design.formula.text
    assert spec is not None
    arguments = [spec.inside.replace(",", ", ")]
    arguments += [f'bs="{bs}"'] if isinstance(bs := spec.arguments.get("bs"), str) else []
    if k := _varying_k(model):
        arguments += [f"k={k}", *re.findall(r"xt\s*=\s*(?:list\([^()]*\)|[\w.]+)", text)[:1]]
    return f"{spec.function}({', '.join(arguments)}, by={name})"


def _mean_effect(model: WorkingModel, name: str) -> tuple[float, float]:
    """With its robust standard error: the mean over the rows of b, in y ~ b(location) x + f."""
    request, design, lead = model.request, model.request.design, model.request.spatial
    assert lead is not None
    by = replace(
        _resized(lead, _varying_k(model)),
        label=f"{lead.label}:{name}",
        by=(name, design.formula.terms[name][0]),
    )

    def having(values: FloatArray) -> Predictors:
        return replace(design.predictors, variables={**design.predictors.variables, name: values})

    x = model.covariate(name)
    formula = replace(design.formula, smooths=(*design.formula.smooths, by), stages=())
    design = replace(design, formula=formula, predictors=having(x))
    request = replace(
        request, design=design, treated=(), treated_smooths=(), first_stages={}, covariate_sp={}
    )
    if request.sp is not None:
        request = replace(request, sp=(*request.sp, *[-1.0] * penalty_counts(request, [by])[by]))
    with without_warnings():  # x stays in the model, where the smooth repeats it
        inner = internals(Analysis(request, "native").fit("spatial"))
    solution, block = inner.solution, inner.solution.smooths[-1]
    mean = np.zeros(len(solution.names))
    mean[solution.names.index(name)] = 1
    mean[block.columns] = np.mean(solution.smooth_matrix(block, having(np.ones_like(x))), axis=0)
    variance = inner.covariance(**model.robust).of_rows(mean[np.newaxis])
    return float(mean @ solution.coefficients), float(np.sqrt(variance[0]))
