"""The Python for each call that an R script makes on a model, with its gaps from R's numbers."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from spplus import diagnostics
from spplus.agreement.tolerances import FLAT
from spplus.errors import InputError
from spplus.errors.messages import listing
from spplus.migration import use_checks as check
from spplus.migration.recording import Use
from spplus.migration.script import Written, dictionary, literal
from spplus.migration.use_checks import Gap, Moved, values_of
from spplus.results.fit import internals
from spplus.results.rasters import predict_raster
from spplus.tables.rasters.files import open_raster

_PREDICTIONS = ("link", "terms", "response", "lpmatrix")
_RESIDUALS = ("deviance", "pearson", "scaled.pearson", "working", "response")


@dataclass(frozen=True)
class ModelCall:
    """One recorded call, with its models and with its table or raster as Python has them."""

    use: Use
    models: Sequence[Moved]
    data: Written | None
    output: str  # the path of a raster to write

    @property
    def model(self) -> Moved:
        return self.models[0]

    @property
    def fit(self) -> Written:
        return self.model.written

    def option(self, name: str, default: Any = None) -> Any:
        return self.use.options.get(name, default)

    def listed(self, name: str) -> list[Any]:
        value = self.option(name, [])
        return value if isinstance(value, list) else [value]

    def choice(self, name: str, allowed: Sequence[str]) -> str:
        """Return the value that an option names or abbreviates. The first is the default."""
        given = str(self.option(name, allowed[0]))
        if found := [value for value in allowed if value.startswith(given)]:
            return found[0]
        raise InputError(f"spplus lacks {name}={given!r}.")

    def refuse(self, *names: str) -> None:
        if given := [name for name in names if name in self.use.options]:
            raise InputError(f"spplus lacks the argument `{given[0]}` here.")

    @property
    def cov_type(self) -> str | None:
        kinds = {"sandwich": "sandwich", "freq": "frequentist", "unconditional": "unconditional"}
        return next((kind for name, kind in kinds.items() if self.option(name)), None)

    def in_r(self, name: str = "values") -> Any:
        return values_of(self.use.numbers[name])


@dataclass(frozen=True)
class Python:
    """The Python for a call: an expression, and how far its numbers are from R's."""

    text: str
    gaps: Iterable[Gap]
    word: str  # what the result is, to name its variable or its figure
    shown: bool = True  # False if the expression has no value to print
    figure: str | None = None  # the text that turns the result into a figure, which may be empty
    notes: Sequence[str] = field(default_factory=list)


def called(owner: Written, name: str, *arguments: Any, **keywords: Any) -> Written:
    """Call a method or a function, and return its value with the text of just that call.

    A keyword whose value is None is left out.
    """
    given = [a if isinstance(a, Written) else literal(a) for a in arguments]
    named = {key: literal(value) for key, value in keywords.items() if value is not None}
    texts = [*(a.text for a in given), *(f"{key}={a.text}" for key, a in named.items())]
    value = getattr(owner.value, name)(
        *(a.value for a in given), **{k: a.value for k, a in named.items()}
    )
    return Written(value, f"{owner.text}.{name}({', '.join(texts)})")


PACKAGE = Written(SimpleNamespace(**vars(diagnostics), predict_raster=predict_raster), "spplus")


def _summary(call: ModelCall) -> Python:
    call.refuse("dispersion")
    summary = called(call.fit, "summary", cov_type=call.cov_type)
    gaps = check.of_summary(call.model, call.use.numbers) if not call.cov_type else ()
    return Python(summary.text, gaps, "summary")


def _predict(call: ModelCall) -> Python:
    if (kind := call.option("type", "link")) not in _PREDICTIONS:
        raise InputError(f"spplus lacks type={kind!r}, and mgcv takes no abbreviation here.")
    rows, options = [call.data] if call.data else [], _terms_to_predict(call)

    def predicted(scale: str, with_errors: bool) -> Written:
        scale_if_needed = None if scale == "link" else scale
        return called(
            call.fit, "predict", *rows, type=scale_if_needed, se_fit=with_errors or None, **options
        )

    wants_errors = bool(call.option("se.fit")) and kind != "lpmatrix"
    result, inner = predicted(kind, wants_errors), internals(call.model.fit)
    table = (result if wants_errors else predicted(kind.replace("lpmatrix", "link"), True)).value
    if kind == "terms":
        return Python(result.text, _of_terms(call, table), "terms")
    values, notes = table["fit"], []
    if kind == "lpmatrix":
        values = result.value.to_numpy() @ (
            inner.solution.coefficients[:, np.newaxis] * inner.reach
        )
        notes.append("Its smooths' columns may have other signs than R's.")
    numbers = values, table["se_fit"], call.in_r(), call.in_r("errors")
    ours, errors, in_r, errors_in_r = map(np.asarray if rows else _known, numbers)
    gaps = [check.in_errors("predictions", ours, in_r, errors)]
    if wants_errors:
        gaps.append(check.relative("prediction errors", errors, errors_in_r))
        if not gaps[-1].agrees([call.model]) and inner.family.is_joint and table["fit"].ndim == 1:
            size = gaps.pop().size  # of a mean that several predictors make
            notes.append(
                f"But its errors are the delta method's, and R's differ by up to {size:.0%}."
            )
    return Python(result.text, gaps, "matrix" if kind == "lpmatrix" else "predicted", notes=notes)


def _terms_to_predict(call: ModelCall) -> dict[str, Any]:
    """Return `terms`, `exclude` and `cov_type`. As in R, a label that is no term's is ignored."""
    design = internals(call.model.fit).request.design
    known = {"(Intercept)", *design.term_columns, *call.model.smooths}
    terms, excluded = ([t for t in call.listed(n) if t in known] for n in ("terms", "exclude"))
    if call.listed("terms") and not terms:
        raise InputError(f"`terms` names none of the model's terms, {listing(sorted(known))}.")
    excluded += call.model.random_effects
    return {"terms": terms or None, "exclude": excluded or None, "cov_type": call.cov_type}


def _of_terms(call: ModelCall, table: pd.DataFrame) -> Iterable[Gap]:
    labels = call.use.numbers["values"].attribute("dimnames").items[1].items
    columns, errors = call.in_r().reshape(len(labels), -1), call.in_r("errors")
    table = table if call.data else table.dropna()
    least = np.sqrt(internals(call.model.fit).solution.posterior.variances([0]))
    for j, (label, in_r) in enumerate(zip(labels, columns, strict=True)):
        if label in table["fit"] and label not in call.model.arbitrary:
            known = slice(None) if call.data else ~np.isnan(in_r)
            units = np.hypot(table["se_fit"][label], least)
            yield check.in_errors("terms", table["fit"][label], in_r[known], units)
            if errors.size:
                in_r_errors = errors.reshape(len(labels), -1)[j][known]
                yield check.relative("errors of terms", table["se_fit"][label], in_r_errors, units)


def _known(values: Any) -> Any:
    """Return the values of the fitted rows, whether or not the dropped rows hold NaN."""
    flat = np.asarray(values, dtype=float).ravel("F")
    return flat[~np.isnan(flat)]


def _raster(call: ModelCall) -> Python:
    assert call.data is not None
    call.refuse("terms", "exclude")
    kind = call.choice("type", ("link", "response"))
    options = {"at": call.option("cond"), "cov_type": call.cov_type, "overwrite": True}
    with TemporaryDirectory() as folder:
        target = Written(Path(folder, "out.tif"), literal(call.output).text)
        result = called(PACKAGE, "predict_raster", call.fit, call.data, target, **options)
        with open_raster(target.value) as grid:
            band = "link" if kind == "link" and "link" in grid.bands else "fit"
            if band not in grid.bands:
                raise InputError("Its prediction has several columns, so its band is not known.")
            ours, errors = (grid[n].values().values.ravel() for n in (band, f"se_{band}"))
    if call.option("se.fit") and call.listed("select")[:1] == [2]:  # which was `index`
        ours, band = errors, f"se_{band}"
    gap = check.in_errors("predictions", ours, call.in_r(), errors)
    return Python(result.text, [gap], "", False, notes=[f'R\'s values are in the band "{band}".'])


def _fitted(call: ModelCall) -> Python:
    fit, effects = call.model.fit, call.model.random_effects
    result = Written(fit.fittedvalues, f"{call.fit.text}.fittedvalues")
    if effects:
        result = called(call.fit, "predict", type="response", exclude=effects)
    return Python(result.text, [_gap_by_row("fitted values", result, call)], "fitted")


def _residuals(call: ModelCall) -> Python:
    if call.model.random_effects:
        raise InputError("R leaves the random effects in these residuals, and spplus does not.")
    kind = call.choice("type", _RESIDUALS)
    result = called(call.fit, "residuals", *[kind] * (kind != "deviance"))
    return Python(result.text, [_gap_by_row("residuals", result, call)], "residuals")


def _gap_by_row(quantity: str, result: Written, call: ModelCall) -> Gap:
    ours = _known(result.value)
    return check.relative(quantity, ours, _known(call.in_r()), abs(ours) + ours.std())


_BASES_DIFFER = "The parametric part is compared. A smooth's coefficients may have other signs."


def _coef(call: ModelCall) -> Python:
    values = dict(zip(call.use.numbers["values"].names, call.in_r(), strict=True))
    gaps = call.model.judged({"coefficients": values})
    return Python(
        f"{call.fit.text}.params",
        gaps,
        "coefficients",
        notes=[_BASES_DIFFER] * bool(call.model.smooths),
    )


def _vcov(call: ModelCall) -> Python:
    call.refuse("dispersion")
    result = called(call.fit, "cov_params", *filter(None, [call.cov_type]))
    names = call.model.fit.tidy().index
    V, kept = result.value.loc[names, names].to_numpy(), ~names.isin(call.model.arbitrary)
    sizes = np.where(np.outer(kept, kept), np.sqrt(np.outer(V.diagonal(), V.diagonal())), np.inf)
    gap = check.relative("covariances", V, call.in_r(), sizes)
    return Python(
        result.text, [gap], "covariance", notes=[_BASES_DIFFER] * bool(call.model.smooths)
    )


def _of_each_model(call: ModelCall, attribute: str) -> dict[str, Written]:
    """Return the text that reads an attribute of each model, by the model's name."""
    return {str(m.name): Written(None, f"{m.name}.{attribute}") for m in call.models}


def _aic(call: ModelCall) -> Python:
    call.refuse("k")
    pairs = zip(call.models, call.in_r(), strict=True)
    gaps = [gap for model, aic in pairs if np.isfinite(aic) for gap in model.judged({"AIC": aic})]
    if len(call.models) == 1:
        return Python(f"{call.fit.text}.aic", gaps, "aic")
    fits = dictionary({str(m.name): m.written for m in call.models})
    try:
        return Python(called(PACKAGE, "aic_table", fits).text, gaps, "aic")
    except InputError as error:  # R prints the numbers all the same, and so must the script
        each = dictionary(_of_each_model(call, "aic"))
        return Python(each.text, gaps, "aic", notes=[f"CHECK THIS: {error}"])


def _statistic(attribute: str, share_of_aic: float) -> Callable[[ModelCall], Python]:
    """Return the translation of a number whose tolerance is a multiple of the AIC's."""

    def translate(call: ModelCall) -> Python:
        ours = [getattr(model.fit, attribute) for model in call.models]
        n = int(call.model.fit.nobs)
        times = share_of_aic * (np.log(n) if attribute == "bic" else 1)
        gap = check.absolute(call.use.function, ours, call.in_r(), "AIC", times, n)
        each = _of_each_model(call, attribute)
        text = dictionary(each).text if len(each) > 1 else f"{call.fit.text}.{attribute}"
        return Python(text, [gap], attribute)

    return translate


def _deviance(call: ModelCall) -> Python:
    gaps = call.model.judged({"deviance": call.in_r()[0]})
    return Python(f"{call.fit.text}.deviance", gaps, "deviance")


def _anova(call: ModelCall) -> Python:
    call.refuse("dispersion")
    fits = [model.written for model in call.models]
    if len(fits) == 1:
        result = called(PACKAGE, "anova", *fits, cov_type=call.cov_type)
        p_values = call.in_r("terms")
        gap = check.absolute(
            "p-values", result.value["p_value"][: len(p_values)], p_values, "smooth p-values"
        )
        return Python(result.text, [gap, *check.of_summary(call.model, call.use.numbers)], "anova")
    test = call.choice("test", ("F", "Chisq", "LRT")) if call.option("test") else None
    result = called(PACKAGE, "anova", *fits, test=test)
    df, deviance = call.in_r().reshape(2, -1)
    gaps = [
        check.absolute("residual df", result.value["df_resid"], df, "reference df", 2),
        check.relative("deviance", result.value["deviance_resid"], deviance),
    ]
    return Python(result.text, gaps, "anova")


_RANDOM = "Its p-values come from other random numbers than R's."


def _k_check(call: ModelCall) -> Python:
    result = called(PACKAGE, "k_check", call.fit)
    ours = result.value.loc[call.model.smooths, ["k_prime", "edf"]]
    gap = check.absolute("k and edf", ours, call.in_r(), "edf")
    return Python(result.text, [gap], "k_check", notes=[_RANDOM])


def _gam_check(call: ModelCall) -> Python:
    result, gaps = (
        called(PACKAGE, "gam_check", call.fit, seed=1),
        check.of_smooths(call.model, call.use.numbers),
    )
    return Python(result.text, gaps, "check", figure=".plot()", notes=[_RANDOM])


def _concurvity(call: ModelCall) -> Python:
    is_full = bool(call.option("full", True))
    result = called(PACKAGE, "concurvity", call.fit, full=None if is_full else False)
    ours = result.value if is_full else pd.concat(result.value)
    gaps = [check.relative("concurvity", ours, call.in_r(), 1.0)]
    return Python(result.text, gaps * (not call.model.random_effects), "concurvity")


def _components(call: ModelCall) -> Python:
    if not call.option("rescale", True):
        call.refuse("rescale")
    result = called(call.fit, "variance_components", level=call.option("conf.lev"))
    size, low, high = result.value.to_numpy().T[:, : len(call.in_r())]
    # Where an sp runs to infinity the interval is endless, or with GCV no sp is compared.
    with np.errstate(all="ignore"):
        reach = np.log(high / low)
    is_settled = call.model.tolerances is not FLAT
    units = np.where(np.isnan(reach), 1 if is_settled else np.inf, np.maximum(reach, 1))
    gap = check.relative("standard deviations", np.log(size), np.log(call.in_r()), units)
    return Python(result.text, [gap] * bool(len(size)), "components")


def selected(call: ModelCall) -> list[str]:
    """Return the smooths that `select` names or numbers, or all of them."""
    labels, wanted = call.model.smooths, call.listed("select") or call.listed("smooth")
    if not wanted:
        return labels
    if isinstance(wanted[0], bool):
        return [label for label, is_wanted in zip(labels, wanted, strict=False) if is_wanted]
    if isinstance(wanted[0], str):
        is_partial = call.option("partial_match")
        return [s for s in labels if any(w in s if is_partial else w == s for w in wanted)]
    return [labels[int(number) - 1] for number in wanted if 1 <= number <= len(labels)]


def _smooth_estimates(call: ModelCall) -> Python:
    call.refuse("data")
    options = {
        "n": int(call.option("n", 100)),
        "se_with_mean": bool(call.option("overall_uncertainty", True)),
        "too_far": call.option("dist", 0),
        "cov_type": call.cov_type,
    }
    gaps, tables = [*check.of_smooths(call.model, call.use.numbers)], {}
    for label in selected(call):
        tables[label] = called(call.fit, "smooth_values", label, **options)
        ours, in_r = tables[label].value, values_of(call.use.numbers["values"][label])
        if len(ours) == len(in_r) and ours.shape[1] == 5 and label not in call.model.arbitrary:
            errors = values_of(call.use.numbers["errors"][label])  # a curve, on the same grid
            gaps.append(check.in_errors("estimates", ours["fit"], in_r, ours["se_fit"]))
            gaps.append(check.relative("standard errors", ours["se_fit"], errors))
    if not tables:
        raise InputError("It selects no smooth.")
    (label, first), *others = tables.items()
    each = first.text.replace(literal(label).text, "label", 1)
    text = f"{{label: {each} for label in {literal([*tables]).text}}}" if others else first.text
    return Python(text, gaps, "smooths")


USES: dict[str, Callable[[ModelCall], Python]] = {
    "summary": _summary,
    "predict": _predict,
    "raster": _raster,
    "fitted": _fitted,
    "residuals": _residuals,
    "coef": _coef,
    "vcov": _vcov,
    "AIC": _aic,
    "BIC": _statistic("bic", 0.5),
    "logLik": _statistic("llf", 0.5),
    "deviance": _deviance,
    "anova": _anova,
    "k.check": _k_check,
    "gam.check": _gam_check,
    "concurvity": _concurvity,
    "gam.vcomp": _components,
    "smooth_estimates": _smooth_estimates,
}
