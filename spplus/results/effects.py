"""The part of `Fit` that gives effects as they are reported: differences, ratios and curves."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from spplus.errors import InputError, NarrowBandWarning, checks, warn
from spplus.errors.limits import MAX_BAND_POINTS
from spplus.errors.messages import named
from spplus.errors.refusals import refuse
from spplus.matrices.arrays import FloatArray
from spplus.matrices.qr import runs_of
from spplus.results.about_rows import risk_note
from spplus.results.averages import sums
from spplus.results.changes import AS_OBSERVED, Exposure, Setting
from spplus.results.inference import critical_value, inference_table, simultaneous_critical_value
from spplus.results.internals import Internals
from spplus.results.intervals import CovType, Intervals
from spplus.results.linearised import Linearised
from spplus.results.new_levels import with_new_levels
from spplus.results.population import Population
from spplus.results.predictive import Predictive
from spplus.results.ratios import exponentiated
from spplus.results.responses import ParameterSpread

Scale = Literal["difference", "ratio", "link"]
_POINTS = 100
_NO_SHRINKAGE = 0.01  # degrees of freedom


class Effects(Predictive):
    """The methods of `Fit` that give effects, attributable cases, curves and totals.

    Each result has the columns of `tidy`, with intervals by the delta method. The effect of
    location, and every first stage's trend, stay as fitted while a column changes. A row is
    weighted by its trials and repeats, and its offset is included, whether that is a term or an
    argument. For ocat and multinom, what is said of the mean response holds for each class's
    probability, and the index has a last level, `class`. With several linear predictors the mean
    changes through them all, and a result on the link scale has a row for each.
    """

    def effect(
        self,
        variable: str,
        change: Any = None,
        *,
        scale: Scale = "difference",
        by: Any = None,
        newdata: Any = None,
        weights: Any = None,
        exponentiate: bool = False,
        level: float = 0.95,
        cov_type: CovType = "bayes",
        groups: Any = None,
    ) -> pd.DataFrame:
        """Return the average effect of changing a column of the data, through all its terms.

        Args:
            variable: The column, as it is in the data: "x" for a term log(x). A matrix changes at
                every lag, which gives the cumulative effect.
            change: A number to add to each row, by default 1; a pair (from, to); "iqr", the pair
                of quartiles; or "sd". A column of 0 and 1 goes from one to the other. For a
                factor, by default each level against the reference.
            scale: The "difference" or "ratio" of the mean responses, or "link" for the mean
                difference of the linear predictors. A ratio's interval and test are from its log.
            by: A column or a list of columns. Each combination of their values gets its own effect.
            newdata: The rows to average over, by default the fitted rows.
            weights: How much each row counts, in place of its trials and repeats: a number, an
                array, a column or an expression.
            exponentiate: With scale="link", give an odds or rate ratio.
            level, cov_type, groups: For the intervals, as in `tidy`.

        Returns:
            A row for each group and level. `.attrs["change"]` has the change in words.

        Example:
            >>> boston = spplus.load_dataset("boston")
            >>> fit = spplus.augmented("CMEDV ~ log(NOX) + RM + s(x, y, k=50)", boston)
            >>> print(fit.effect("NOX", "iqr").attrs["change"])
            from 0.449 to 0.624
        """
        checks.choice(scale, "scale", get_args(Scale))
        if checks.flag(exponentiate, "exponentiate") and scale != "link":
            raise InputError(
                '`exponentiate` is for scale="link". Give both, or scale="ratio" alone.'
            )
        inner, exposure = self._inner, Exposure(self._inner, variable)
        before, others, words = exposure.contrasts(change)
        population = Population.of(inner, newdata, weights, by).for_means()
        if scale == "link" and not inner.meaning.survey:  # an odds ratio has the model's errors
            population = replace(population, cluster=None)
        settings = [before, *others.values()]
        means = sums(inner, population, exposure, settings, on_link=scale == "link")
        if scale == "ratio" and not (means.value > 0).all():
            raise InputError('A ratio needs positive mean responses. Use scale="difference".')
        effects = (means[1:] / means[:1]).log() if scale == "ratio" else means[1:] - means[:1]
        is_single_change = list(others) == [variable]
        labels = pd.Index(list(others), name="term" if is_single_change else variable)
        intervals = Intervals(level, cov_type, groups)
        table = self._table(effects, population, labels, intervals, on_link=scale == "link")
        table = _without_labels(table, population) if is_single_change else table
        table = from_logs(table) if scale == "ratio" else table
        table = exponentiated(table) if exponentiate else table
        table.attrs["change"] = words
        return table

    def attributable(
        self,
        variable: str,
        reference: Any,
        *,
        by: Any = None,
        weights: Any = None,
        level: float = 0.95,
        cov_type: CovType = "bayes",
        groups: Any = None,
    ) -> pd.DataFrame:
        """Return how much of the fitted total is attributable to a column of the data.

        That is the fitted total, less the total with the column at `reference` in every row.

        Args:
            variable, by, weights, level, cov_type, groups: As in `effect`.
            reference: The value that the column would have with no exposure.

        Returns:
            For each group of `by`, the row `cases` with the difference of the totals, and the row
            `fraction` with that difference as a share of the fitted total.

        Example:
            >>> counties = spplus.load_dataset("nc_sids").eval("share = NWBIR74 / BIR74")
            >>> formula = "SID74 ~ share + offset(log(BIR74)) + s(x, y, k=15)"
            >>> fit = spplus.gam(formula, counties, family="poisson")
            >>> print(fit.attributable("share", 0).index.tolist())
            ['cases', 'fraction']
        """
        inner, exposure = self._inner, Exposure(self._inner, variable)
        population = Population.of(inner, None, weights, by)
        totals = sums(inner, population, exposure, [AS_OBSERVED, _setting(reference)])
        cases = totals[:1] - totals[1:]
        stacked = Linearised.joined([cases, cases / totals[:1]])
        labels = pd.Index(["cases", "fraction"], name="attributable")
        return self._table(stacked, population, labels, Intervals(level, cov_type, groups))

    def curve(
        self,
        variable: str,
        values: Iterable[Any] | None = None,
        *,
        reference: Any = None,
        by: Any = None,
        exponentiate: bool = False,
        simultaneous: bool = False,
        level: float = 0.95,
        cov_type: CovType = "bayes",
        groups: Any = None,
    ) -> pd.DataFrame:
        """Return the effect of a column at each value against a reference, on the link scale.

        Args:
            variable, by, exponentiate, level, cov_type, groups: As in `effect`.
            values: The values of the column, by default 100 over its range, or a factor's levels.
            reference: The value to compare with, by default the median, or a factor's first level.
            simultaneous: Give a band that holds each group's whole curve with probability `level`,
                in place of pointwise intervals.

        Returns:
            A row for each group and value. `.attrs["reference"]` has the reference.

        Example:
            >>> boston = spplus.load_dataset("boston")
            >>> fit = spplus.augmented("log(CMEDV) ~ s(RM) + s(x, y, k=50)", boston)
            >>> print(fit.curve("RM", [6, 8], reference=6)["estimate"].round(1).tolist())
            [0.0, 0.7]
        """
        inner, exposure = self._inner, Exposure(self._inner, variable)
        levels, observed = exposure.levels or exposure.two_values, exposure.observed
        if values is None:
            values = levels or np.linspace(observed.min(), observed.max(), _POINTS)
        labels = pd.Index(
            list(values) if pd.api.types.is_list_like(values) else [values], name=variable
        )
        if labels.empty:
            raise InputError("`values` is empty. Give at least one value, or leave it out.")
        if reference is None:
            reference = levels[0] if levels else exposure.median()
        if is_joint := checks.flag(simultaneous, "simultaneous"):
            checks.whole_number(len(labels), "the number of values in a band", 0, MAX_BAND_POINTS)
        population = replace(Population.of(inner, None, None, by).for_means(), cluster=None)
        means = sums(
            inner, population, exposure, [*map(_setting, [reference, *labels])], on_link=True
        )
        table = self._table(
            means[1:] - means[:1],
            population,
            labels,
            Intervals(level, cov_type, groups),
            is_joint,
            on_link=True,
        )
        _warn_of_narrow_band(inner, exposure)
        table = exponentiated(table) if checks.flag(exponentiate, "exponentiate") else table
        table.attrs.update(reference=reference, is_factor=levels is not None)
        return table

    def total(
        self,
        newdata: Any = None,
        *,
        weights: Any = None,
        by: Any = None,
        mean: bool = False,
        level: float = 0.95,
        cov_type: CovType = "bayes",
        groups: Any = None,
    ) -> pd.DataFrame:
        """Return the sum of the mean responses, each times its row's trials and repeats.

        Under a log link, and for ziP, the interval is found on the log scale.

        Args:
            newdata: The rows to sum over, by default the fitted rows.
            weights: How much each row counts, in place of its trials and repeats. Give the areas of
                a grid's cells, for example.
            mean: If True, divide each group's sum by its weights, to give a mean or a prevalence.
            by, level, cov_type, groups: As in `effect`.

        Example:
            >>> counties = spplus.load_dataset("nc_sids")
            >>> fit = spplus.gam("SID74 ~ offset(log(BIR74)) + s(x, y)", counties, family="poisson")
            >>> print(round(fit.total()["estimate"].item()), counties.SID74.sum())
            667 667
        """
        population = Population.of(self._inner, newdata, weights, by)
        if new := with_new_levels(self._inner, population.rows):
            refuse(
                "new_levels",
                f"{named(block.label for block in new)} meets new levels, whose effects a total "
                "would take for 0, with no variance. Give the rows levels of the fit, or add up "
                "the columns of simulate(), which draws those effects.",
                self._inner.request.allow,
            )
        population = population.for_means() if checks.flag(mean, "mean") else population
        labels = pd.Index(["mean" if mean else "total"], name="term")
        totals = sums(self._inner, population)
        table = self._table(totals, population, labels, Intervals(level, cov_type, groups))
        table = with_log_interval(table) if self._inner.family.has_log_totals else table
        return _without_labels(table, population)

    def _table(
        self,
        quantities: Linearised,
        population: Population,
        labels: pd.Index,
        intervals: Intervals,
        is_joint: bool = False,
        on_link: bool = False,
    ) -> pd.DataFrame:
        """Return a table of estimates with errors, tests and intervals by the delta method.

        The axes of `quantities` are the label, the group and any class. With `is_joint`, each
        group's intervals form a simultaneous band. gSEM's two regressions are taken as independent.
        """
        inners = [self._inner, *([self.response_fit._inner] if self.response_fit else [])]
        covariances = [intervals.covariance(inner, of_population=not on_link) for inner in inners]
        n_estimated = quantities.gradient.shape[-1] - population.n_clusters

        def covariance(gradients: FloatArray) -> Any:
            first, others, by_cluster = np.split(gradients.T, [covariances[0].size, n_estimated])
            V = covariances[0].of_combinations(first, by_cluster if population.n_clusters else None)
            return V + sum(trend.of_combinations(others) for trend in covariances[1:])

        df, by_group = intervals.df(self._inner), quantities.swapaxes(0, 1)
        variances, gradient, p = (
            by_group.variances(covariance),
            by_group.gradient,
            covariances[0].size,
        )
        if n_estimated > p and not self.response_fit:  # the mean depends on the family's parameters
            spread = ParameterSpread.of(self._inner, intervals)
            direct = gradient[:, p:n_estimated].toarray()[:, np.newaxis]
            moves = gradient[:, :p] @ spread.slopes
            variances += spread.added(direct, np.eye(n_estimated - p)[np.newaxis], 1, moves)[:, 0]
        critical: Any = critical_value(level := intervals.level, df)
        if is_joint:
            size = by_group.value[0].size
            critical_by_group = [
                simultaneous_critical_value(covariance(gradient[group].toarray()), level, df)
                for group in runs_of(len(variances), size)
            ]
            critical = np.repeat(critical_by_group, size)
        levels = [labels] if population.groups is None else [population.groups, labels]
        if quantities.value.ndim > 2:
            family = self._inner.family
            kinds = family.predictor_names if on_link else family.classes
            levels.append(pd.Index(kinds, name="class" if family.classes else "predictor"))
        index = _crossed(levels) if levels[1:] else labels
        estimates = by_group.value.ravel()
        table = inference_table(estimates, np.sqrt(np.maximum(variances, 0)), df, critical, index)
        if not on_link and (note := risk_note(self._inner)):
            table.attrs["note"] = note
        return table


def _crossed(indexes: Sequence[pd.Index]) -> pd.MultiIndex:
    """Return every combination of the indexes' entries. An index may have several levels."""
    places = np.indices([*map(len, indexes)]).reshape(len(indexes), -1)
    expanded = (index[positions] for index, positions in zip(indexes, places, strict=True))
    return pd.MultiIndex.from_arrays(
        [index.get_level_values(level) for index in expanded for level in range(index.nlevels)]
    )


def _without_labels(table: pd.DataFrame, population: Population) -> pd.DataFrame:
    """Drop the index level that has the same label in every row, if the table has groups."""
    return table if population.groups is None else table.droplevel(population.groups.nlevels)


def _setting(value: Any) -> Setting:
    if pd.api.types.is_list_like(value):
        raise InputError(
            f"A reference or value must be a single number or level, not {value!r:.40}."
        )
    return Setting(value)


def from_logs(table: pd.DataFrame) -> pd.DataFrame:
    """Turn a table of log ratios into ratios, with standard errors of the ratios as in emmeans."""
    ratios = exponentiated(table)
    return ratios.assign(std_error=ratios["estimate"] * ratios["std_error"])


def with_log_interval(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table of totals with each interval made symmetric on the log scale."""
    estimate, ends = table["estimate"], ["conf_low", "conf_high"]
    relative = table[ends].div(estimate.where(estimate > 0, 1), axis=0)
    return table.assign(**np.exp(relative - 1).mul(estimate, axis=0))


def _warn_of_narrow_band(inner: Internals, exposure: Exposure) -> None:
    """Warn that a penalised curve's band may be too narrow, if the response is 0 or 1.

    The band is the same as mgcv's. Such a response carries so little information that the penalty
    can straighten a true bend.
    """
    solution = inner.solution
    if exposure.levels or not inner.meaning.event or not np.isin(solution.response, (0, 1)).all():
        return
    for block in exposure.smooths:
        edf = solution.edf[block.columns]
        is_curve = len(block.spec.variables) == 1 and block.spec.function == "s"
        if is_curve and not block.spec.is_random_effect and edf.size - edf.sum() > _NO_SHRINKAGE:
            warn(
                f"With a response of 0 or 1, the penalty on {block.label} can straighten a true "
                "bend, and its band then covers a little less often than it says. assess() takes "
                "the penalty off a treated smooth, and so does fx=TRUE.",
                NarrowBandWarning,
            )
            return
