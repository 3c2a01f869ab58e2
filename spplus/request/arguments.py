"""From the arguments of a call to a checked `Request`."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar, get_args

import numpy as np
import pandas as pd

from spplus.errors import InputError, checks
from spplus.errors.messages import listing, suggestion
from spplus.families import parse_family
from spplus.fitting.control import read_control
from spplus.formula.design import Design, build_design
from spplus.formula.recipe import area_variables
from spplus.matrices.arrays import FloatArray
from spplus.releases.mgcv import checked_version
from spplus.request.options import BamOptions, Method, NaAction, SpatialOptions
from spplus.request.request import Request
from spplus.request.roles import find_spatial, find_treated, penalty_counts
from spplus.request.stages import find_first_stages, stage_texts
from spplus.request.suspect_values import warn_of_suspect_values
from spplus.smooths.build import check_knots
from spplus.smooths.catalogue import traits_of
from spplus.smooths.degrees import advise_on_degrees
from spplus.tables.levels import level_label

_OTHER_MGCV_METHODS = ("GACV.Cp", "P-REML", "P-ML", "NCV", "QNCV")

_BAM_DEFAULTS = {"discrete": False, "nthreads": 1, "chunk_size": 10_000, "samfrac": 1}

Function = TypeVar("Function", bound=Callable[..., Any])

# The arguments of mgcv's gam that we lack, and what to do instead where there is a way.
_OTHER_MGCV_ARGUMENTS = {
    "subset": " Select the rows of the data first.",
    "drop.intercept": " Write - 1 in the formula.",
    "optimizer": " The search follows mgcv's default.",
    **dict.fromkeys(
        ("rho", "AR.start"),
        ' For correlation in time, add a smooth of it, or use cov_type="cluster".',
    ),
    "random": ' A random intercept is s(group, bs="re") in the formula.',
    "correlation": " For spatial correlation, put a smooth of location in the formula.",
    **dict.fromkeys(("cluster", "gc.level", "use.chol"), " It changes no number: leave it out."),
    **dict.fromkeys(("H", "min.sp", "fit", "paraPen", "G", "in.out", "coef", "nei"), ""),
    **dict.fromkeys(("start", "etastart", "mustart"), ""),
}


class _UnknownArgumentError(InputError, TypeError):
    """Also a TypeError, which is what Python raises for a keyword that a function lacks."""


def make_request(
    formula: str,
    data: Any,
    *,
    family: str = "gaussian",
    method: str = "GCV.Cp",
    weights: Any = None,
    offset: Any = None,
    sp: Any = None,
    scale: float = 0,
    gamma: float = 1,
    select: bool = False,
    knots: Any = None,
    env: Mapping[str, Any] | None = None,
    na_action: str = "na.exclude",
    drop_unused_levels: bool = True,
    control: Mapping[str, Any] | None = None,
    mgcv_version: str | None = None,
    spatial: str | Sequence[str] | None = None,
    covariates: str | Sequence[str] | None = None,
    weighted: bool = True,
    covariate_sp: Any = None,
    first_stage: Any = None,
    tolerance: float | None = None,
    needs_spatial: bool = True,
    bam: Mapping[str, Any] | None = None,
    **unknown: Any,
) -> Request:
    """Check a call. The options that need no data come first, so that a slip fails at once."""
    refuse_unknown(unknown)
    distribution, fixed_scale = parse_family(family, env if isinstance(env, Mapping) else None)
    options: dict[str, Any] = {
        "method": _method(method),
        "scale": _scale(scale, fixed_scale, family),
        "gamma": checks.positive(gamma, "gamma"),
        "select": checks.flag(select, "select"),
        "weighted": checks.flag(weighted, "weighted"),
        "sp": None if sp is None else _numbers(sp, "sp"),
        "tolerance": None if tolerance is None else checks.positive(tolerance, "tolerance"),
        "mgcv_version": checked_version(mgcv_version),
        "control": read_control(control),
        "bam": {"method": method} if bam is None and method == "fREML" else bam,
    }
    design = build_design(
        formula,
        data,
        traits_of,
        weights=weights,
        offset=offset,
        env=env,
        na_action=checks.choice(na_action, "na_action", get_args(NaAction)),
        drop_unused_levels=checks.flag(drop_unused_levels, "drop_unused_levels"),
        stages=stage_texts(first_stage),
        with_knots=knots if isinstance(knots, Mapping | pd.DataFrame) else (),
    )
    advise_on_degrees(design)
    lead, others = find_spatial(design.formula.smooths, spatial, required=needs_spatial)
    request = Request(
        design=design,
        family=distribution,
        knots=_knots(knots, design),
        spatial=lead,
        also_spatial=others,
        treated=find_treated(design, covariates) if needs_spatial else (),
        covariate_sp={},
        **options,
    )
    check_knots(design.formula.all_smooths, request.knots)
    _check_sp_length(request)
    warn_of_suspect_values(design)
    request = dataclasses.replace(request, first_stages=find_first_stages(request, first_stage))
    return dataclasses.replace(request, covariate_sp=_covariate_sp(covariate_sp, request))


def with_keywords(function: Function) -> Function:
    """Spell out a function's `**options: Unpack[...]`, for help() and for editors that run it."""
    signature = inspect.signature(function)
    *own, options = signature.parameters.values()
    defaults = {name: p.default for name, p in inspect.signature(make_request).parameters.items()}
    defaults |= {"engine": "native", **_BAM_DEFAULTS}
    if get_args(options.annotation)[0] is BamOptions:
        defaults["method"] = "fREML"
    own += [
        inspect.Parameter(name, options.KEYWORD_ONLY, default=defaults[name], annotation=kind)
        for name, kind in get_args(options.annotation)[0].__annotations__.items()
    ]
    function.__signature__ = signature.replace(parameters=own)  # type: ignore[attr-defined]
    return function


def with_bam_arguments(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options of `bam`, as `make_request` takes them."""
    rest = {"method": "fREML", **options}
    if rest.get("rho") in (None, 0):  # the default, which asks for nothing
        rest.pop("rho", None)
    discrete, nthreads, chunk_size, samfrac = (rest.pop(*each) for each in _BAM_DEFAULTS.items())
    if not isinstance(discrete, bool | np.bool_):  # it may be the numbers of bins
        discrete = _numbers(discrete, "discrete")
    bam = {
        "method": rest["method"],
        "discrete": discrete,
        "nthreads": checks.whole_number(nthreads, "nthreads", 1),
        "chunk.size": checks.whole_number(chunk_size, "chunk_size", 1),
        "samfrac": checks.positive(samfrac, "samfrac", 1),
    }
    return {**rest, "bam": bam}


def refuse_unknown(unknown: Iterable[str]) -> None:
    """Refuse keywords that a function does not take, and say which of them are mgcv's."""
    for name in unknown:
        in_r = name.replace("_", ".")
        if in_r in _OTHER_MGCV_ARGUMENTS:
            message = f"mgcv's argument `{in_r}` is not supported.{_OTHER_MGCV_ARGUMENTS[in_r]}"
        elif name in BamOptions.__optional_keys__ - SpatialOptions.__optional_keys__:
            message = f"`{name}` is for the model bam alone, and changes no number. Leave it out."
        elif name in SpatialOptions.__optional_keys__:
            message = f"`{name}` does not apply to this model. Leave it out."
        elif name in ("k", "bs", "m", "fx", "by", "xt"):
            message = f"`{name}` is an option of a smooth: write it as s(x, y, {name}=...)."
        else:
            near = suggestion(name, list(SpatialOptions.__annotations__))
            message = f"There is no argument `{name}`.{near}"
        raise _UnknownArgumentError(message)


def _method(method: Any) -> str:
    if isinstance(method, str) and method in get_args(Method):
        return method.removeprefix("f")
    choices = "Choose 'GCV.Cp' (GCV, or UBRE where the scale is known), 'REML', 'fREML' or 'ML'."
    if isinstance(method, str) and method in _OTHER_MGCV_METHODS:
        raise InputError(f"mgcv's method {method!r} is not supported. {choices}")
    raise InputError(f"There is no method {method!r}. {choices}")


def _scale(scale: Any, fixed: float | None, family: str) -> float:
    value = checks.number(scale, "scale")
    if fixed is not None and value not in (0, fixed):
        raise InputError(
            f"The family {family!r} has scale {fixed:g}, so scale={value:g} contradicts it. "
            "Leave `scale` out, or use family='Gamma(link=log)'."
        )
    return value if fixed is None else fixed


def _numbers(values: Any, name: str) -> tuple[float, ...]:
    if isinstance(values, Mapping):
        raise InputError(f"`{name}` must be numbers in the order of the penalties, as in fit.sp.")
    return tuple(checks.number(value, name) for value in np.array(values, dtype=object).ravel())


def _check_sp_length(request: Request) -> None:
    if request.sp is None:
        return
    counts = penalty_counts(request)
    if len(request.sp) != sum(counts.values()):
        shares = ", ".join(f"{count} for {spec.label}" for spec, count in counts.items())
        raise InputError(
            f"`sp` has {len(request.sp)} value(s), but needs one for each penalty: "
            f"{shares or 'none, as the formula has no smooth'}. A negative value is estimated."
        )


def _covariate_sp(given: Any, request: Request) -> dict[str, tuple[float, ...]]:
    if given is None or request.spatial is None:
        return {}
    by_column = given if isinstance(given, Mapping) else dict.fromkeys(request.treated, given)
    checked = {}
    for name, values in by_column.items():
        if name not in request.treated:
            raise InputError(
                f"`covariate_sp` names {name!r}, which is not a treated column. "
                f"Those are {listing(request.treated) or 'none'}."
            )
        checked[name], stage = _numbers(values, "covariate_sp"), request.stage_of(name)
        specs = request.spatial_specs if stage is None else stage.smooths
        count = sum(penalty_counts(request, specs).values())
        if len(checked[name]) != count:
            raise InputError(
                f"`covariate_sp` has {len(checked[name])} value(s) for {name!r}, but needs "
                f"{count}: one for each penalty of {' + '.join(s.label for s in specs) or 'none'}."
            )
    return {name: values for name, values in checked.items() if values}


def _knots(knots: Any, design: Design) -> dict[str, FloatArray | tuple[str, ...]]:
    if knots is None:
        return {}
    if not isinstance(knots, Mapping | pd.DataFrame):
        raise InputError('`knots` must give values by variable, as in {"x": [...], "y": [...]}.')
    areas = area_variables(design.formula.all_smooths)
    checked: dict[str, FloatArray | tuple[str, ...]] = {}
    for name, values in knots.items():
        try:
            is_area = name in areas
            checked[name] = tuple(map(level_label, values)) if is_area else np.array(values, float)
        except (TypeError, ValueError):
            kind = "the areas' names" if is_area else "numbers"
            raise InputError(f"The knots for `{name}` must be a sequence of {kind}.") from None
    return checked
