"""A fit as mgcv's own object, for use in R with no spplus."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spplus.bridge import session
from spplus.bridge.convert import RObject
from spplus.bridge.engine import refuse_crashes
from spplus.bridge.names import restore, safe_name
from spplus.bridge.translate import problem_arguments
from spplus.errors import warn
from spplus.errors.withholding import gathered
from spplus.formula.syntax import Call, Constant, Name
from spplus.matrices.arrays import FloatArray
from spplus.request.model_table import FIRST_STAGE
from spplus.results.fit import Fit, internals
from spplus.results.internals import Internals
from spplus.results.solution import Solution
from spplus.results.trends import trend_smooths, trends_of
from spplus.tables.headers import make_unique, r_name
from spplus.tables.levels import contrasts_of, with_contrasts
from spplus.tables.write import check_targets, write_files

_SAME = 1e-3  # in standard errors, as where a criterion is flat


def to_r(fit: Fit, path: str | os.PathLike[str] | None, overwrite: bool) -> Any:
    inner, targets = internals(fit), [] if path is None else [Path(os.path.expanduser(path))]
    check_targets(targets, [], overwrite)
    if inner.model is not FIRST_STAGE:
        refuse_crashes(inner.request)
    with gathered():  # the fit has given its own
        gap = _gap(inner, gam := _plain(inner, holds_sp=False))
        if gap > _SAME:
            gam, gap = min(
                [(gam, gap), (held := _plain(inner, holds_sp=True), _gap(inner, held))],
                key=lambda pair: pair[1],
            )
    if gap > _SAME:
        warn(
            f"mgcv's fit differs from this one by up to {gap:.2g} standard errors in a row, even "
            "at the same sp. `crosscheck` names the cause."
        )
    write_files({target: session.to_bytes(gam) for target in targets}, [], overwrite)

    def wrapped() -> Any:
        from rpy2.robjects import ListVector

        return ListVector(gam.sexp)

    return session.run(wrapped)


def _plain(inner: Internals, *, holds_sp: bool) -> RObject:
    """mgcv searches for `sp` itself if it can, since AIC and the covariances allow for that."""
    request, solution = inner.request, inner.solution
    is_stage = inner.model is FIRST_STAGE
    # gSEM's regression of the response is a first stage with no column.
    treated = tuple(name for name in request.treated if not is_stage or name in _columns(inner))
    request = replace(request, treated=treated, family=inner.family if holds_sp else request.family)
    arguments = _readable(problem_arguments(request, fitted_rows_only=True), _r_names(inner))
    problem = session.keep("bridge_problem", **arguments)
    in_r = session.call("staged_names", problem) if request.staged else ()
    names = dict(zip(request.staged, in_r, strict=True))

    def sp_of(own: Solution, given: Any = None) -> Any:
        return tuple(own.sp.values()) or None if holds_sp else given

    def stage(name: str, own: Solution) -> RObject:
        place = request.staged.index(name) + 1 if name in names else None
        given = request.covariate_sp.get(name)
        label = names.get(name, "response")
        numbers = own.response, own.prior_weights, sp_of(own, given)
        return session.keep("bridge_stage", problem, label, *numbers, place)

    if is_stage:
        return stage(inner.request.treated[0], solution)
    trends, response = (
        {**trends_of(solution), **trend_smooths(solution)},
        solution.response_solution,
    )
    return session.keep(
        "plain_model",
        problem,
        inner.model.name if request.design.formula.smooths else "spatial",
        {names[name]: stage(name, own) for name, own in solution.covariate_solutions.items()},
        tuple(names[name] for name in trends) or None,
        sp_of(solution),
        response and stage("", response),
    )


def _columns(inner: Internals) -> set[str]:
    return set(inner.request.design.parametric_names)


def _gap(inner: Internals, gam: RObject) -> float:
    """The largest difference of the linear predictors, in mgcv's standard errors."""
    found: dict[str, FloatArray] = session.call("link_and_errors", gam)
    gaps = abs(found["link"] - inner.solution.linear_predictor)
    return float(np.max(gaps / np.where(found["errors"] > 0, found["errors"], np.inf)))


def _r_names(inner: Internals) -> dict[str, str]:
    """From the bridge's stand-ins to the names that R's read.csv would give."""
    design = inner.request.design
    columns = sorted([*design.predictors.table, *design.constants], key=lambda n: safe_name(n) != n)
    # In any other locale R would garble accents, as its own read.csv does.
    encoding = "utf-8" if session.call("l10n_info")["UTF-8"].item() else "ascii"
    plain = [r_name(name.encode(encoding, "replace").decode()) for name in columns]
    return dict(zip(map(safe_name, columns), make_unique(plain), strict=True))


def _readable(value: Any, names: Mapping[str, str]) -> Any:
    def each(part: Any) -> Any:
        return _readable(part, names)

    match value:
        case str():
            return names.get(value) or restore(value)
        case Name(name):
            return Name(names.get(name, name))
        case Constant(str(text)):
            return Constant(restore(text))
        case Call(function, arguments, keywords):
            return Call(function, each(arguments), keywords)
        case pd.DataFrame():
            return pd.DataFrame(
                {each(name): each(own.array) for name, own in value.items()}, value.index
            )
        case pd.Categorical():
            renamed = value.rename_categories([restore(level) for level in value.categories])
            return with_contrasts(renamed, each(contrasts_of(value)))
        case Mapping():
            return {each(key): each(item) for key, item in value.items()}
        case tuple() | list():
            return type(value)(map(each, value))
    return value
