"""`assess`: which models it fits, which checks it runs, and how it shows them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import astuple, fields, replace
from functools import partial
from importlib import import_module
from typing import Any, Literal, Unpack

import numpy as np
import pandas as pd
from scipy import special

from spplus.assessment import effect_checks, noise_checks
from spplus.assessment.check import Check
from spplus.assessment.ladder import Ladder, varied_smooths
from spplus.assessment.scale_check import dependence_on_scale
from spplus.assessment.scales import Scales, fit_scales
from spplus.assessment.targets import estimates, targets_of
from spplus.assessment.wording import summarise
from spplus.assessment.working import WorkingModel
from spplus.errors import (
    FitError,
    InputError,
    LittleVariationWarning,
    NoTrendWarning,
    SpplusError,
    checks,
    warn,
)
from spplus.errors.withholding import gathered, without_warnings
from spplus.matrices.threads import one_blas_thread
from spplus.models.analysis import Analysis, analyse
from spplus.releases.upgrades import Upgradable
from spplus.request.arguments import with_keywords
from spplus.request.options import SpatialOptions
from spplus.request.stages import is_full_rank_field
from spplus.results.fit import Fit, internals
from spplus.results.internals import CovType
from spplus.results.layout import Summary
from spplus.results.robust import group_codes
from spplus.results.rows import on_all_rows
from spplus.results.saving import Savable
from spplus.results.tabulation import TableColumn, Tabulated

_MODELS = ("augmented", "spatial_plus")
_SHOWN = (0.05, 0.25, 0.5, 0.75, 0.95)  # quantiles of a curve's variable


@with_keywords
def assess(
    formula: str,
    data: Any,
    *,
    model: Literal["augmented", "spatial_plus"] = "augmented",
    level: float = 0.95,
    cov_type: CovType = "robust",
    groups: Any = None,
    **options: Unpack[SpatialOptions],
) -> "Assessment":
    """Give each covariate's effect with its interval, and the reasons to doubt it.

    A full-rank field of areas with no `first_stage` gets a smaller one, which the summary names.

    Args:
        formula, data: As in `gam`.
        model: Whose effects are the answer. "spatial_plus" is the published method.
        level, cov_type, groups: For the intervals, as in `Fit.tidy`.
        options: Those of `spatial_plus`.

    Returns:
        An `Assessment`, which prints on one screen.

    Example:
        >>> boston = spplus.load_dataset("boston")
        >>> answer = spplus.assess("log(CMEDV) ~ NOX + s(x, y, k=20)", boston)
        >>> print(answer.effects.index.tolist(), len(answer.doubts) > 0)
        ['NOX'] True
    """
    checks.choice(model, "model", _MODELS)
    checks.probability(level, "level")
    return Assessment(
        analyse(formula, data, treats_smooths=True, **options), model, level, cov_type, groups
    )


class Assessment(Savable, Tabulated, Upgradable):
    """The answer for each covariate, and what the checks found.

    Attributes:
        effects: The columns of `Fit.tidy`, by treated column. A smooth, spline or polynomial has
            one row, for the change between the quartiles of its variable.
        curves: For each of those, its `curve` at a few quantiles.
        checks: A row for each `check` and `term`: whether it is `about` bias or the interval, its
            `statistic`, whether it `passed`, and its `wording`.
        unchecked: For each check that could not be made, the reason.
        scales: By `k` and `term`, the effect with no penalty, from no adjustment (k=1) to the
            finest. `distance` is the basis's effective bandwidth, in `distance_unit`.
        k: The formula's own, or the first stage's where there is one.
        fits: "augmented", "spatial_plus" and, with no penalty, "spatial_fx".
        omitted: For each of those that was left out, the reason.
        first_stage: The one that was chosen for a full-rank field, or None.
        model, level, cov_type: As given.
    """

    def __init__(
        self, analysis: Analysis, model: str, level: float, cov_type: CovType, groups: Any
    ) -> None:
        self.model, self.level, self.cov_type = model, level, cov_type
        analysis, self.first_stage = analysis.with_stage_for_field()
        self._analysis, self.fits, self.omitted = analysis, {}, dict[str, str]()
        with _without_warnings_that_are_checks():
            self.fits[model] = fit = analysis.fit(model)
        inner, targets = internals(fit), targets_of(analysis.request)
        self.effects = estimates(fit, targets, level, cov_type=cov_type, groups=groups)
        self._groups: pd.Series | None = None
        if groups is not None:  # as numbers, since their labels need not be in a saved file
            rows, name = (
                inner.request.design.predictors,
                groups if isinstance(groups, str) else getattr(groups, "name", None),
            )
            codes = group_codes(inner.source.values_of(groups), rows, "groups")
            self._groups = pd.Series(on_all_rows(codes.astype(float), rows), rows.index, name=name)
        self.unchecked: dict[str, str] = {}
        self.scales, self.k, self.distance_unit = pd.DataFrame(), 0, ""
        with without_warnings(), one_blas_thread():
            table = inner.request.design.predictors.table
            self.curves = {
                name: self.curve(own.variable, np.unique(table[own.variable].quantile(_SHOWN)))
                for name, own in targets.items()
                if own.variable
            }
            self._fit_beside()
            found = [astuple(check) for check in self._run_checks(WorkingModel(fit, groups))]
        self.checks = pd.DataFrame(found, columns=[field.name for field in fields(Check)])

    def _upgrade(self, state: dict[str, Any]) -> None:
        state.setdefault("curves", {})
        state.setdefault("_groups", None)

    @property
    def fit(self) -> Fit:
        """The one whose effects are the answer."""
        return self.fits[self.model]

    def effect(self, variable: str, change: Any = None, **options: Any) -> pd.DataFrame:
        """`Fit.effect`, with this model and, unless others are given, these intervals."""
        return self.fit.effect(variable, change, **self._intervals(options))

    def attributable(self, variable: str, reference: Any, **options: Any) -> pd.DataFrame:
        """`Fit.attributable`, in the same way."""
        return self.fit.attributable(variable, reference, **self._intervals(options))

    def curve(self, variable: str, values: Any = None, **options: Any) -> pd.DataFrame:
        """`Fit.curve`, in the same way."""
        return self.fit.curve(variable, values, **self._intervals(options))

    def total(self, newdata: Any = None, **options: Any) -> pd.DataFrame:
        """`Fit.total`, in the same way."""
        return self.fit.total(newdata, **self._intervals(options))

    def _intervals(self, options: dict[str, Any]) -> dict[str, Any]:
        cov_type = options.get(
            "cov_type", "cluster" if options.get("groups") is not None else self.cov_type
        )
        groups = self._groups if cov_type == "cluster" else None
        return {"level": self.level, "cov_type": cov_type, "groups": groups} | options

    def _as_column(self) -> TableColumn:
        return TableColumn.of(self.fit, self.effects, self.level, self.cov_type, self._groups)

    @property
    def doubts(self) -> list[str]:
        """The wording of each check that failed."""
        return list(self.checks.loc[~self.checks["passed"], "wording"])

    def summary(self) -> Summary:
        """The effects, the doubts and what no check can see, as text and as HTML."""
        return summarise(self)

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw each effect from no adjustment to the finest, and return the matplotlib figure."""
        return import_module("spplus.plots").plot_scales(self, ax=ax, **options)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _fit_beside(self) -> None:
        analysis = self._analysis

        def unpenalised() -> Fit:
            if is_full_rank_field(analysis.request):
                raise InputError("A full-rank field needs its penalty.")
            return analysis.unpenalised().fit("spatial")

        others: dict[str, Callable[[], Fit]]
        others = {name: partial(analysis.fit, name) for name in _MODELS if name != self.model}
        if analysis.request.treated_smooths:
            del others["spatial_plus"]
        for name, fit_it in (others | {"spatial_fx": unpenalised}).items():
            try:
                if not (fit := fit_it()).converged:
                    raise FitError("It did not converge.")
                self.fits[name] = fit
            except SpplusError as error:
                self.omitted[name] = str(error)

    def _run_checks(self, model: WorkingModel) -> Iterator[Check]:
        of_terms: dict[str, Callable[[str], Check | None]] = {
            "variation left": partial(effect_checks.variation_left, model)
        }
        with self._attempt("scale"):
            null = estimates(self._analysis.fit("null"), model.targets, **model.robust)
            scales = fit_scales(model, Ladder(model.request, varied_smooths(model.request)[0]))
            # With no adjustment, the null model's own effects are the ones to show.
            unadjusted = null[["estimate", "std_error"]].to_dict()
            scales.fits[0] = replace(scales.fits[0], **unadjusted)
            self._keep(scales)
            of_terms["scale"] = partial(dependence_on_scale, model, scales)
        of_terms |= {
            "varying effect": partial(effect_checks.constant_in_space, model, level=self.level),
            "linearity": partial(effect_checks.linear, model),
            "band": partial(effect_checks.honest_band, model),
            "decisive rows": partial(effect_checks.decisive_rows, model),
        }
        of_model = {
            "convergence": noise_checks.convergence,
            "overdispersion": noise_checks.dispersion,
            "residual pattern": noise_checks.residual_pattern,
            "shared sites": noise_checks.shared_sites,
        }
        steps = [(title, partial(check, model)) for title, check in of_model.items()]
        steps += [
            (title, partial(f, name)) for name in model.targets for title, f in of_terms.items()
        ]
        for title, step in steps:
            with self._attempt(title):
                if found := step():
                    yield found

    @contextmanager
    def _attempt(self, check: str) -> Iterator[None]:
        try:
            yield
        except (InputError, FitError) as error:
            self.unchecked[check] = str(error)

    def _keep(self, scales: Scales) -> None:
        rows = [
            (fit.k, name, fit.distance, estimate, fit.std_error[name])
            for fit in scales.fits
            for name, estimate in fit.estimate.items()
        ]
        table = pd.DataFrame(rows, columns=["k", "term", "distance", "estimate", "std_error"])
        estimate, reach = (
            table["estimate"],
            special.ndtri((1 + self.level) / 2) * table["std_error"],
        )
        self.scales = table.assign(conf_low=estimate - reach, conf_high=estimate + reach)
        self.k, self.distance_unit = scales.ladder.own, scales.unit


def analysis_behind(answer: Assessment) -> Analysis:
    """What a report needs in order to fit more models. It is not public."""
    return answer._analysis


@contextmanager
def _without_warnings_that_are_checks() -> Iterator[None]:
    with gathered() as caught:
        yield
    for each in caught:
        if not isinstance(each, LittleVariationWarning | NoTrendWarning):
            warn(str(each), type(each))
