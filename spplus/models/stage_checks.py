"""Checks of the regressions on location, and of what they leave to estimate an effect from."""

import numpy as np

from spplus.errors import (
    LittleVariationWarning,
    NoTrendWarning,
    NoVariationLeft,
    warn,
)
from spplus.errors.messages import named
from spplus.errors.refusals import refuse
from spplus.models.checks import NOTHING_LEFT, wholly_spatial
from spplus.request.request import Request
from spplus.request.stages import is_full_rank_field, passes_through, smaller_stage
from spplus.results.solution import Solution
from spplus.results.trends import trend_smooths, trends_of

_LITTLE_LEFT = 0.01  # of a covariate's variance, unexplained by location

# Degrees of freedom that count as none.
_NO_RESIDUAL_DF = 0.1
_NO_SHRINKAGE = 1e-6


def refuse_interpolation(name: str, stage: Solution, request: Request) -> None:
    """Refuse a regression on location that passes through every row, and so leaves no residual.

    The criterion can choose such a fit when the smooth has a coefficient for every row.
    """
    if np.count_nonzero(stage.prior_weights) - stage.total_edf < _NO_RESIDUAL_DF:
        remedy = (
            _smaller_stage(name, request)
            if name in request.staged
            else "Give the smooth a k well below the number of rows, or fix its `sp`."
        )
        raise NoVariationLeft(
            f"The regression of `{name}` on location passes through every row, because "
            f"{_stage_label(name, request)} has a coefficient for each. So no variation is left to "
            f"estimate an effect from. {remedy}"
        )


def check_variation_left(name: str, first_stage: Solution, request: Request) -> None:
    """Refuse or warn if a first stage leaves too little of its covariate to estimate an effect.

    The effect is estimated from the variation that location does not explain. A first stage is
    refused if it leaves none, or if it shrinks the residuals. There is a warning if it leaves less
    than 1% of the variance.
    """
    refuse_interpolation(name, first_stage, request)
    share, label = 1 - first_stage.deviance / first_stage.null_deviance, _stage_label(name, request)
    if not 1 - share > NOTHING_LEFT:
        raise NoVariationLeft(
            f"{wholly_spatial(name, label)} If it varies from site to site, use a k well "
            "below the number of sites. Otherwise take it out of the formula, or of `covariates`."
            + (f" {_smaller_stage(name, request)}" if is_full_rank_field(request) else "")
        )
    rows = np.count_nonzero(first_stage.prior_weights)
    if shrinks_residuals(first_stage):
        refuse(
            "full_rank_stage",
            f"The regression of `{name}` on location uses {first_stage.total_edf:,.0f} degrees of "
            f"freedom on {rows:,} rows, because {label} has a coefficient for each. Its "
            "residuals are shrunk, which can inflate the estimate several times over. "
            f"{_smaller_stage(name, request)}",
            request.allow,
        )
    elif 1 - share < _LITTLE_LEFT:
        percent = f"{share:.1%}" if share < 0.999 else "over 99.9%"
        warn(
            f"Location explains {percent} of `{name}`, so nearly no variation is left to estimate "
            f"its effect from. The estimate will be imprecise, and may change with the k of "
            f"{label}. If it is only a control variable, leave it out of `covariates`.",
            LittleVariationWarning,
        )


def check_stages_are_not_full_rank(request: Request) -> None:
    """Refuse a first stage that has an effect for each area and could interpolate its covariate.

    Such a stage shrinks the residuals whatever its edf. It is accepted if `covariate_sp` fixes its
    smoothing parameter.
    """
    for name in (name for name in request.staged if name not in request.covariate_sp):
        stage = request.stage_of(name)
        for spec in request.spatial_specs if stage is None else stage.smooths:
            if passes_through(request, spec, name):
                refuse(
                    "full_rank_stage",
                    f"The first stage of `{name}`, {spec.label}, has a coefficient for each area. "
                    "So it shrinks the residuals, which can inflate the estimate several times "
                    "over. Give it a k well below the number of areas, or leave `first_stage` out.",
                    request.allow,
                )


def check_field_leaves_residuals(request: Request) -> None:
    """Refuse gSEM if the spatial smooth has an effect for each area and can match a covariate.

    gSEM is sound with such a smooth only if all its regressions on location use that smooth with
    one given `sp`, so that case is accepted.
    """
    if request.sp is not None and not request.first_stages:
        return
    if names := [n for n in request.staged if passes_through(request, request.spatial, n)]:
        refuse(
            "full_rank_stage",
            f"gSEM takes {request.spatial_label} out of the response, and that has a coefficient "
            f"for each area, so part of the effect of {named(names)} goes with it. Use "
            "augmented() or spatial_plus(), or give the field a k well below the number of areas.",
            request.allow,
        )


def shrinks_residuals(first_stage: Solution) -> bool:
    """Return True if a first stage has a coefficient for each row, and uses most of them."""
    rows = np.count_nonzero(first_stage.prior_weights)
    return bool(len(first_stage.names) >= rows and first_stage.total_edf > rows / 2)


def is_penalised(solution: Solution, request: Request) -> bool:
    """Return True if a penalty shrinks the fit's spatial smooths.

    This is judged by the edf, because mgcv reports sp=0 as a tiny positive number.
    """
    blocks = (block for block in solution.smooths if block.spec in request.spatial_specs)
    edf = np.concatenate([solution.edf[block.columns] for block in blocks])
    return bool(edf.size - edf.sum() > _NO_SHRINKAGE)


def warn_of_missing_trends(augmented: Solution, request: Request) -> None:
    """Warn of each covariate whose trend term was left out of the augmented model, and say why.

    A trend that lies in the span of the spatial basis is identified only by the penalty.
    """
    present = {*trends_of(augmented), *trend_smooths(augmented)}
    missing = [name for name in augmented.covariate_solutions if name not in present]
    if not missing:
        return
    cause = f"the trend is a plane, which {request.spatial_label} does not penalise"
    if not is_penalised(augmented, request):
        cause = f"{request.spatial_label} has no penalty"
    elif any(map(request.stage_of, missing)):
        cause = "the trend is in the part of the model that has no penalty"
    warn(
        f"The augmented model has no trend term for {named(missing)}: "
        f"{cause}, so the smooth already adjusts for that trend in full.",
        NoTrendWarning,
    )


def _stage_label(name: str, request: Request) -> str:
    """Return the right-hand side of a column's first stage, for a message."""
    stage = request.stage_of(name)
    return request.spatial_label if stage is None else stage.text


def _smaller_stage(name: str, request: Request) -> str:
    """Return the advice on how to give a column a smaller first stage."""
    if request.stage_of(name) is not None:
        return "Give `first_stage` a k well below the number of rows."
    advice = f"Give the covariates a smaller smooth: first_stage='{smaller_stage(request)}'."
    if is_full_rank_field(request):
        advice += (
            " If you have the areas' centroids, prefer first_stage='s(x, y, k=30, fx=TRUE)' in "
            "them, which leaves less of a smooth confounder."
        )
    return f"{advice} Then see with basis_sensitivity() how the estimate depends on that k."
