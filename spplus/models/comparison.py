"""All the models side by side, as in table 1 of the spatial+ paper, for any data."""

import math
from collections.abc import Mapping
from importlib import import_module
from typing import Any, Unpack

import pandas as pd

from spplus.errors import ConfoundingWarning, NoVariationLeft, each_warning_once, warn
from spplus.errors.refusals import Refused
from spplus.models.analysis import Analysis, analyse
from spplus.request.arguments import with_keywords
from spplus.request.model_table import MODELS
from spplus.request.options import SpatialOptions
from spplus.request.stages import chosen_stage
from spplus.results.about_rows import about_rows
from spplus.results.fit import Fit, internals
from spplus.results.intervals import CovType, Intervals
from spplus.results.layout import (
    SIGNIFICANCE_CODES,
    Lines,
    Note,
    Part,
    Summary,
    Table,
    fixed,
    number,
    percent,
    significance,
)
from spplus.results.ratios import exponentiated, interval_headings
from spplus.results.saving import Savable
from spplus.results.summary import (
    heading,
    hidden_rows,
    quick_aic,
    remarks,
    row_count,
    stage_notes,
)

_RESIDUAL_NOTE = (
    "'s deviance explained, scale and AIC are blank because its response is a residual, so "
    "they do not compare with the other models'."
)


@with_keywords
def compare(formula: str, data: Any, **options: Unpack[SpatialOptions]) -> "Comparison":
    """Fit the null, spatial, RSR, gSEM, spatial+ and augmented models, from one shared basis.

    The null model is the formula without its spatial smooth, and keeps any other smooths. gSEM is
    left out unless the response is Gaussian. A model that is refused is left out too, with a
    warning. That happens to any model whose first stage leaves no residual, and to gSEM when the
    spatial smooth is a Markov random field with an effect for each area.

    Args:
        formula, data: As in `gam`.
        options: The other arguments of `spatial_plus`.

    Returns:
        A `Comparison`, which prints like table 1 of Dupont, Wood and Augustin (2022).

    Example:
        >>> boston = spplus.load_dataset("boston")
        >>> comparison = spplus.compare("log(CMEDV) ~ NOX + RM + s(x, y, k=50)", boston)
        >>> print(list(comparison.fits))
        ['null', 'spatial', 'rsr', 'gsem', 'spatial_plus', 'augmented']
    """
    return Comparison(analyse(formula, data, **options))


class Comparison(Savable):
    """The result of `compare`: the fits of all the models to one formula.

    Attributes:
        fits: Each model's `Fit`, by the model's name.
        omitted: The reason why each model that is not in `fits` was left out, by the model's name.
    """

    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis
        self.omitted = {
            name: reason for name, model in MODELS.items() if (reason := analysis.why_not(model))
        }
        self.fits: dict[str, Fit] = {}
        failed = {}
        with each_warning_once():
            self._first_stages = analysis.first_stages(checked=False)
            for model in (model for model in MODELS if model not in self.omitted):
                try:
                    self.fits[model] = analysis.fit(model)
                except (NoVariationLeft, Refused) as error:
                    if model == "spatial":
                        raise
                    failed[model] = str(error)
        for note in _omission_notes(failed):
            warn(note, ConfoundingWarning)
        self.omitted |= failed

    @property
    def explained_by_location(self) -> pd.Series:
        """The share of each treated column's variance that its spatial trend accounts for."""
        shares = {name: stage.deviance_explained for name, stage in self._first_stages.items()}
        return pd.Series(shares, name="explained_by_location").rename_axis("term")

    def tidy(
        self,
        level: float = 0.95,
        cov_type: CovType = "bayes",
        groups: Any = None,
        *,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """Return the parametric terms of all the models in one table, indexed by model and term.

        `level`, `cov_type`, `groups` and `exponentiate` are as in `Fit.tidy`.
        """
        tables = {
            model: fit.tidy(level, cov_type, groups, exponentiate=exponentiate)
            for model, fit in self.fits.items()
        }
        return pd.concat(tables, names=["model"])

    def model_table(self) -> pd.DataFrame:
        """Return a table of how well each model fits, with a row for each model.

        The columns are the spatial smooth's edf and p-value, the deviance explained, the scale and
        the AIC. gSEM's row is NaN, because its response is a residual and does not compare with
        the other models' response. If there are several spatial smooths, each has a separate test,
        so the p-value is NaN: see each fit's `smooth_table`. The AIC of a sparse fit by REML or ML
        is NaN too, because it is costly to compute: the fit's `aic` gives it.
        """
        columns = ["smooth_edf", "smooth_p_value", "deviance_explained", "scale", "aic"]
        rows = {
            model: (*_spatial_test(fit), fit.deviance_explained, fit.scale, quick_aic(fit))
            for model, fit in self.fits.items()
            if not MODELS[model].regresses_response
        }
        table = pd.DataFrame.from_dict(rows, orient="index", columns=columns, dtype=float)
        return table.reindex(list(self.fits)).rename_axis("model")

    def summary(
        self,
        level: float = 0.95,
        cov_type: CovType = "bayes",
        groups: Any = None,
        *,
        exponentiate: bool = False,
    ) -> Summary:
        """Return a summary of each covariate's effect by model, and then of each model's fit.

        The summary prints as text, and shows as HTML in a notebook. `level`, `cov_type`, `groups`
        and `exponentiate` are as in `Fit.tidy`.
        """
        intervals = Intervals(level, cov_type, groups)
        spatial, effects = self.fits["spatial"], shown_effects(self, intervals)
        effects, name = (
            (exponentiated(effects), internals(spatial).family.ratio_name or "exp(estimate)")
            if exponentiate
            else (effects, "Estimate")
        )
        terms = self._analysis.request.design.parametric_names
        about = [*heading(spatial), *about_rows(internals(spatial))]
        parts: list[Part] = [Lines([*about, f"{spatial.criterion}, {row_count(spatial)}"])]
        parts += [
            self._effect_table(term, effects.xs(term, level="term"), intervals, name)
            for term in terms
            if term != "(Intercept)"
        ]
        parts += [self._fit_table(), Lines([SIGNIFICANCE_CODES])]
        of_residuals = (MODELS[m].label for m in self.fits if MODELS[m].regresses_response)
        parts += (Note(label + _RESIDUAL_NOTE) for label in of_residuals)
        parts += (note for fit in self.fits.values() for note in hidden_rows(fit))
        parts += map(Note, stage_notes(chosen_stage(self._analysis.request)))
        parts += remarks(spatial)
        parts += map(Note, _omission_notes(self.omitted))
        if unfinished := [MODELS[m].label for m, fit in self.fits.items() if not fit.converged]:
            parts.append(Note(f"These models did not converge: {', '.join(unfinished)}."))
        return Summary(parts)

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw each covariate's effect by model, and return the matplotlib figure.

        `ax` and the other `options` are as in `plots.plot_effects`.
        """
        return import_module("spplus.plots").plot_effects(self, ax=ax, **options)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _effect_table(
        self, term: str, by_model: pd.DataFrame, intervals: Intervals, name: str
    ) -> Table:
        """Return the table of one term's effect by model. `name` heads the column of estimates."""
        rows = [
            (
                MODELS[str(row.Index)].label,
                number(row.estimate, 4),
                number(row.std_error, 4),
                number(row.conf_low, 4),
                number(row.conf_high, 4),
                *significance(row.p_value),
            )
            for row in by_model.itertuples()
        ]
        error = "Std. Error" if name == "Estimate" else "S.E. of log"
        share = self.explained_by_location.get(term)
        remark = "not treated" if share is None else f"of which location explains {percent(share)}"
        title = f"{term}, {remark}{intervals.remark(internals(self.fits['spatial']))}"
        ends = interval_headings(intervals.level)
        return Table(title, ("", name, error, *ends, "p-value", ""), rows)

    def _fit_table(self) -> Table:
        """Return `model_table` laid out for the summary."""
        rows = [
            (
                MODELS[str(row.Index)].label,
                fixed(row.smooth_edf, 2),
                *significance(row.smooth_p_value),
                percent(row.deviance_explained),
                number(row.scale, 4),
                fixed(row.aic, 1),
            )
            for row in self.model_table().itertuples()
        ]
        headings = ("", "edf", "p-value", "", "Dev. explained", "Scale", "AIC")
        return Table(
            f"{self._analysis.request.spatial_label} and the fit of each model", headings, rows
        )


def analysis_of(comparison: Comparison) -> Analysis:
    """Return the analysis behind a comparison, so that a report can fit more models from it."""
    return comparison._analysis


def shown_effects(comparison: Comparison, intervals: Intervals) -> pd.DataFrame:
    """Return the rows of `tidy` that estimate an effect, leaving out gSEM's untreated terms."""
    fits = comparison.fits.items()
    hidden = [(model, name) for model, fit in fits for name in internals(fit).not_effects]
    return comparison.tidy(**intervals.keywords).drop(hidden)


def _omission_notes(reasons: Mapping[str, str]) -> list[str]:
    """Return notes on the models that were left out, with one note for each distinct reason."""
    models: dict[str, list[str]] = {}
    for model, reason in reasons.items():
        models.setdefault(reason, []).append(MODELS[model].label)
    return [f"Left out: {', '.join(names)}. {reason}" for reason, names in models.items()]


def _spatial_test(fit: Fit) -> tuple[float, float]:
    """Return the total edf of a fit's spatial smooths, and the spatial smooth's p-value.

    Both are NaN if the fit has no spatial smooth, and the p-value is NaN if it has several.
    """
    inner = internals(fit)
    is_spatial = [smooth.spec in inner.request.spatial_specs for smooth in inner.solution.smooths]
    if not any(is_spatial):
        return math.nan, math.nan
    rows = fit.smooth_table()[is_spatial]
    return rows["edf"].sum(), rows["p_value"].iloc[0] if len(rows) == 1 else math.nan
