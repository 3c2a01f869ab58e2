"""A request's smooths, alone and nested. From 1.9-3, mgcv makes another model of nested ones."""

from collections.abc import Sequence
from itertools import chain, combinations

import numpy as np

from spplus.errors import InputError, MgcvVersionWarning, warn
from spplus.errors.withholding import gathered
from spplus.formula.specification import SmoothSpec
from spplus.releases.mgcv import NEW_RULE, OLD_RULE, nesting_rule
from spplus.request.request import Request
from spplus.smooths import Smooth, build_smooths, constrain_nested
from spplus.smooths.options import read_options

_RELEASES = {OLD_RULE: "mgcv before 1.9-3", NEW_RULE: "mgcv 1.9-3 and later"}


def built(request: Request, specs: Sequence[SmoothSpec]) -> tuple[Smooth, ...]:
    """Some of the request's smooths, each as if alone, and sparse where that serves."""
    return build_smooths(
        specs,
        request.design.predictors,
        knots=request.knots,
        select=request.select,
        may_be_sparse=[spec for spec in specs if _may_be_sparse(request, spec, specs)],
    )


def _may_be_sparse(request: Request, spec: SmoothSpec, beside: Sequence[SmoothSpec]) -> bool:
    formula = request.design.formula
    every = formula.all_smooths
    given = [*(request.sp or ()), *chain(*request.covariate_sp.values())]
    if 0 in (*given, *chain(*(read_options(other).sp or () for other in every))):
        return False  # a penalty that is all but none is sized by dense matrices
    if any(own.id is not None or own.function == "t2" for own in every):
        return False
    if spec.is_random_effect:
        return True
    is_nested = any(spec.variables.keys() & o.variables.keys() for o in beside if o is not spec)
    # A centred smooth needs an intercept, which gSEM's last regression lacks.
    may_be_in_gsem = request.family.is_least_squares and request.spatial is not None
    is_adjuster = spec in formula.smooths and spec not in request.spatial_specs
    return formula.intercept and not is_nested and not (may_be_in_gsem and is_adjuster)


def nested(
    request: Request, smooths: Sequence[Smooth], *, intercept: bool | None = None
) -> tuple[Smooth, ...]:
    """These smooths together in a model, by the rule that the request follows.

    Beside them are the formula's parametric columns, or else just an `intercept`, or none.
    """
    X, alone = request.design.predictors.parametric, [s.unconstrained for s in smooths]
    X = X if intercept is None else np.ones((len(X), int(intercept)))
    return constrain_nested(alone, X, nesting_rule(request.mgcv_version))


def kept_by_rule(
    request: Request, smooths: Sequence[Smooth] | None = None
) -> dict[str, dict[str, list[int]]]:
    """The columns that each rule keeps of each smooth; or nothing, where both keep the same."""
    design = request.design
    specs = [spec for spec in design.formula.smooths if not spec.is_random_effect]
    if not any(a.variables.keys() & b.variables.keys() for a, b in combinations(specs, 2)):
        return {}
    kept: dict[str, dict[str, list[int]]] = {}
    with gathered():  # the fit gives these warnings itself
        alone = smooths or built(request, design.formula.smooths)
        for rule in (OLD_RULE, NEW_RULE):
            try:
                together = constrain_nested(alone, design.predictors.parametric, rule)
            except InputError:  # the rule leaves nothing of some smooth
                kept[rule] = {}
            else:
                kept[rule] = {s.label: np.asarray(s.kept_columns).tolist() for s in together}
    return {} if kept[OLD_RULE] == kept[NEW_RULE] else kept


def warn_if_rule_matters(
    request: Request, followed: str | None, smooths: Sequence[Smooth] | None = None
) -> None:
    """For a call that names no version, and so follows the newest or the mgcv at hand."""
    if not (kept := kept_by_rule(request, smooths)):
        return
    own = nesting_rule(followed)
    other = OLD_RULE if own == NEW_RULE else NEW_RULE
    warn(
        f"{_overlap(kept)} This is the model of {_RELEASES[own]}: say so with "
        f'mgcv_version="{own}", or get that of {_RELEASES[other]} with mgcv_version="{other}". '
        "With ti() for the interaction, all releases agree.",
        MgcvVersionWarning,
    )


def check_mgcv_at_hand(request: Request, found: str) -> None:
    """mgcv has only its own rule, so it cannot fit a model that the other one defines."""
    if request.mgcv_version is None:
        warn_if_rule_matters(request, found)
    elif nesting_rule(request.mgcv_version) != nesting_rule(found) and (
        kept := kept_by_rule(request)
    ):
        raise InputError(
            f"{_overlap(kept)} R has mgcv {found}, which cannot fit the model of "
            f'mgcv_version="{request.mgcv_version}". Leave `mgcv_version` out, or use the native '
            "engine."
        )


def _overlap(kept: dict[str, dict[str, list[int]]]) -> str:
    old, new = kept[OLD_RULE], kept[NEW_RULE]
    labels = [label for label in old | new if old.get(label) != new.get(label)]
    return (
        f"Releases of mgcv drop different columns of {' and '.join(labels)} where it overlaps "
        "other smooths, and so fit different models."
    )
