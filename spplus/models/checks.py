"""Checks of the data and of the fits, kept here so that both engines report a fault alike."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import linalg

from spplus.errors import (
    BasisWarning,
    InputError,
    warn,
)
from spplus.errors.messages import CENTRING, named
from spplus.errors.refusals import refuse
from spplus.errors.withholding import gathered
from spplus.families import Observations
from spplus.fitting.estimate import Rule
from spplus.fitting.penalties import PenaltySet
from spplus.formula.design import Design
from spplus.formula.recipe import smooth_variables
from spplus.formula.specification import SmoothSpec
from spplus.matrices.arrays import FloatArray
from spplus.matrices.qr import qr_triangle, triangle_of
from spplus.request.request import Request
from spplus.request.roles import estimates_sp
from spplus.request.samples import survey_advice
from spplus.results.solution import Solution, interpolates
from spplus.smooths.plan import TermPlan

NOTHING_LEFT = 1e-10  # the share of a column's variance that counts as none

# The largest share of rows with no weight. At this share, a 95% interval covers only 92%.
_MOST_UNWEIGHTED = 0.2

# As in R's glm, a column is a combination of others if they leave only this share of its length.
_DEPENDENT = 1e-11
# A column is far from zero if its range is less than this share of its largest absolute value.
_FAR_FROM_ZERO = 0.1


def check_response_varies(design: Design) -> None:
    """Refuse a response that is the same in every row, unless an offset leaves something to fit.

    A constant response has a deviance of zero, which leaves no criterion to minimise.
    """
    response: FloatArray = np.asarray(design.response)
    if isinstance(design.response, pd.Categorical) or response.ndim > 1:
        return  # the binomial family checks a factor or a cbind() response
    values = response[design.weights > 0]
    has_offset = design.predictors.offset.any() or design.extra_offset.any()
    if values.min() == values.max() and not (has_offset and values[0]):
        raise InputError(
            f"The response {design.response_label} is {values[0]:g} in every row that is used, "
            "so there is nothing to explain."
        )


def check_response_suits_family(request: Request) -> None:
    """Refuse a response that the family would misread, or for which it lacks a needed likelihood.

    Also refuse data in which many rows have no weight, if those rows would bias the scale.
    """
    design, family, label = request.design, request.family, request.design.response_label
    data = family.observations(design.response, design.weights, label)
    rule = Rule(request.method, request.scale, request.gamma)
    has_known_scale = rule.known_scale(family) is not None
    if lack := family.lacks_likelihood(data, label):
        problem, remedy = lack
        if request.method != "GCV.Cp" and estimates_sp(request):
            raise InputError(f"{problem} for {request.method} to maximise. {remedy}")
        if not has_known_scale:
            warn(f"{problem}, and AIC is infinite. {remedy}")
    for name, problem in family.misreadings(data, label, has_known_scale).items():
        refuse(name, problem, request.allow)
    _check_binary_weights(request, data)
    unweighted = np.count_nonzero(data.weights == 0)
    are_many = unweighted > _MOST_UNWEIGHTED * len(data.y)
    if are_many and not (has_known_scale or rule.is_direct(family)):
        refuse(
            "zero_weights",
            f"{unweighted:,} of {len(data.y):,} rows have no weight or no trials. They would count "
            "as perfect fits in the estimate of the scale, which makes every error too small. "
            "Leave them out of the data, and give them to predict() if you need their values.",
            request.allow,
        )


def _check_binary_weights(request: Request, data: Observations) -> None:
    """Refuse weights on a response of 0 or 1, since nothing in the data says what they are."""
    meaning, weights = request.meaning, request.design.weights
    is_binary = np.isin(data.y, (0, 1)).all() and (data.trials is None or data.trials.max() <= 1)
    is_weighted = meaning.is_settled and not meaning.sample and not np.isin(weights, (0, 1)).all()
    if request.family.has_trials and is_binary and is_weighted:
        name = meaning.weights and meaning.weights.text
        refuse(
            "binary_weights",
            f"The response {request.design.response_label} is 0 or 1, so its weights either repeat "
            "each row or are sampling weights, and the data cannot say which. If they are sampling "
            f"weights, give {survey_advice(name or None)} in place of them, with any strata and "
            "clusters. Only if each counts that many independent rows is mgcv's fit the right one.",
            request.allow,
        )


def check_parametric_columns(request: Request) -> None:
    """Refuse a treated column that is constant, or collinear with other parametric columns.

    Also refuse a model that has more parametric coefficients than rows.
    """
    design = request.design
    names, matrix = design.parametric_names, design.predictors.parametric
    used = design.weights > 0
    if np.count_nonzero(used) < len(names):
        raise InputError(
            f"The model has {len(names)} parametric coefficients, but only "
            f"{np.count_nonzero(used)} complete row(s). Use fewer terms or more rows."
        )
    triangle = _triangle([matrix], design.weights)
    lengths = np.linalg.norm(triangle, axis=0)
    kept: list[int] = []
    for j, name in enumerate(names if request.treated else ()):
        # After a dependent column the diagonal is unreliable, so factorise again without it.
        R = triangle if len(kept) == j else qr_triangle(triangle[:, [*kept, j]])
        last = len(kept)
        if abs(R[last, last]) > _DEPENDENT * lengths[j]:
            kept.append(j)
            continue
        shares = abs(linalg.solve_triangular(R[:last, :last], R[:last, last]) * lengths[kept])
        others = [names[kept[i]] for i in np.flatnonzero(shares > 1e-7 * shares.max(initial=0))]
        if not {name, *others} & set(request.treated):
            continue
        values = matrix[used, j]
        if np.ptp(values) <= _DEPENDENT * abs(values[0]):
            raise InputError(
                f"`{name}` is constant: it is {values[0]:g} in every row that is used, so its "
                "effect cannot be estimated. Take it out of the formula."
            )
        raise InputError(
            f"`{name}` is collinear with {named(others)}, so their effects cannot be told "
            "apart. Take one of them out of the formula."
            + (f" {CENTRING}" if np.ptp(values) < _FAR_FROM_ZERO * abs(values).max() else "")
        )


def refuse_coordinates_as_covariates(request: Request) -> None:
    """Refuse a treated column that is a linear function of the coordinates.

    Its first stage would leave no residual, so this check runs before any first stage is fitted.
    """
    design, spatial = request.design, request.spatial
    if spatial is None or spatial.by is not None:
        return
    variables = [design.predictors.variables[label] for label in spatial.variables]
    coordinates: list[FloatArray] = [
        np.asarray(v) for v in variables if not isinstance(v, pd.Categorical)
    ]
    plane = [np.ones(len(design.weights)), *(v - v.mean() for v in coordinates)]
    triangle = _triangle([*plane, design.predictors.parametric], design.weights)
    for name in request.treated:
        column = triangle[:, len(plane) + design.parametric_names.index(name)]
        left, about_mean, whole = (column[i:] @ column[i:] for i in (len(plane), 1, 0))
        if left <= max(NOTHING_LEFT * about_mean, _DEPENDENT**2 * whole):
            raise InputError(f"{wholly_spatial(name, spatial.label)} Take it out of the formula.")


def check_effects_are_not_in_smooths(request: Request) -> None:
    """Refuse a treated covariate whose linear effect is also in a smooth, as in z + s(z).

    The fit itself would not notice, because the covariate's residual is not collinear with the
    smooth, although the covariate is.
    """
    design = request.design
    for spec in design.formula.smooths:
        for name in (name for name in request.treated if name in smooth_variables([spec])):
            column = design.predictors.parametric[:, design.parametric_names.index(name)]
            parts = [np.ones(len(column)), *_unpenalised_columns(request, spec), column]
            last = _triangle(parts, design.weights)[:, -1]
            if last[-1] ** 2 > NOTHING_LEFT * (last[1:] @ last[1:]):
                continue
            problem = (
                f"`{name}` is collinear with {spec.label}, which holds its linear effect already, "
                "so its coefficient is not its effect."
            )
            remedy = "Leave it out of `covariates`, or take one of the two out of the formula."
            if spec.by is None:
                raise InputError(f"{problem} {remedy}")
            size = len(spec.variables)
            centred = f'ti({spec.inside}, d={size}, bs="tp", k={10 * size}, by={name})'
            remedy += f" For its mean effect, use augmented() with {centred}, which is centred."
            refuse("varying_effect", f"{problem} {remedy}", request.allow)


def _unpenalised_columns(request: Request, spec: SmoothSpec) -> Iterator[FloatArray]:
    """Yield the part of each of a term's smooths that no penalty touches, as columns."""
    plan = TermPlan(spec, request.design.predictors.variables, request.knots)
    with gathered():  # the fit gives these warnings itself
        smooths = plan.build(plan.own_k, select=request.select)
    for smooth in smooths:
        free: FloatArray = np.eye(smooth.width)
        if smooth.penalties:
            free = PenaltySet(smooth.penalties, smooth.penalty_ranks).coordinates.unpenalised
        yield smooth.columns @ free


def warn_if_interpolated(solution: Solution, request: Request) -> None:
    """Warn if the smoothing parameters were estimated and the fit passes through nearly every row.

    The criterion is then flat, so rounding decides where the search for `sp` stops.
    """
    if estimates_sp(request) and (interpolation := _interpolation(solution)):
        problem, remedy = interpolation
        warn(
            f"{problem} So the scale, AIC and the fitted values' errors depend on where the "
            f"search for sp stopped, and will differ from mgcv's. {remedy}",
            BasisWarning,
        )


def refuse_no_residuals(solution: Solution) -> None:
    """Refuse to assess a fit that passes through nearly every row."""
    if interpolation := _interpolation(solution):
        problem, remedy = interpolation
        raise InputError(f"{problem} So no residuals are left to assess it by. {remedy}")


def _interpolation(solution: Solution) -> tuple[str, str] | None:
    """Return the texts of a problem and its remedy if the fit interpolates, or else None."""
    rows = int(np.count_nonzero(solution.prior_weights))
    can_interpolate = solution.scale_estimated and len(solution.names) >= rows and solution.sp
    if not (can_interpolate and interpolates(solution.total_edf, rows)):
        return None
    largest = max(solution.smooths, key=lambda block: block.columns.stop - block.columns.start)
    return (
        f"{largest.label} interpolates: it has a degree of freedom for nearly each of the "
        f"{rows:,} rows.",
        f"Give it a k well below the number of rows, such as k={min(max(rows // 4, 4), 300)}.",
    )


def spans_constant(design: Design, names: Sequence[str]) -> bool:
    """Return True if the named columns can add up to a constant, as all a factor's levels do."""
    columns = design.predictors.parametric[:, [name in names for name in design.parametric_names]]
    constant = _triangle([columns, np.ones(len(columns))], design.weights)[:, -1]
    return bool(constant[-1] ** 2 <= NOTHING_LEFT * (constant @ constant))


def check_mean_is_fitted(request: Request) -> None:
    """Refuse a spatial+ model that has no intercept, and no untreated terms that can stand for one.

    The residuals and the smooths are all centred, so none of them can fit the response's mean.
    """
    design = request.design
    untreated = [name for name in design.parametric_names if name not in request.treated]
    if not design.formula.intercept and not spans_constant(design, untreated):
        refuse(
            "no_intercept",
            "The formula has no intercept, and the residuals of spatial+ are centred like the "
            "smooth, so no term is left to fit the mean. Keep the intercept: take the - 1 or + 0 "
            "out of the formula.",
            request.allow,
        )


def wholly_spatial(name: str, smooth_label: str) -> str:
    """Return the sentence that says that location explains all of a covariate."""
    return (
        f"`{name}` is a function of location alone: {smooth_label} explains all of it, so no "
        "variation is left to estimate its effect from."
    )


def _triangle(parts: Sequence[FloatArray], weights: FloatArray) -> FloatArray:
    """Return R of the QR factorisation of the columns, over the rows that have weight."""
    used = np.flatnonzero(weights)
    R = triangle_of(lambda run: np.column_stack([part[used[run]] for part in parts]), len(used))
    return np.pad(R, ((0, R.shape[1] - len(R)), (0, 0)))
