"""The class `Fit`, a fitted model that looks the same whichever engine fitted it."""

import dataclasses
import math
import os
from functools import cached_property
from importlib import import_module
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from spplus.errors import InputError, checks
from spplus.families import GAUSSIAN, Family
from spplus.families.series import Series
from spplus.formula.specification import suffix_of
from spplus.matrices.arrays import FloatArray
from spplus.matrices.threads import one_blas_thread
from spplus.request.model_table import FIRST_STAGE
from spplus.request.request import Request
from spplus.request.several import focused, part_request
from spplus.results.contrasts import TTest, read_hypotheses
from spplus.results.effects import Effects
from spplus.results.inference import components_table
from spplus.results.internals import Internals
from spplus.results.intervals import DEFAULT, CovType, Intervals, smooth_tests
from spplus.results.layout import Summary
from spplus.results.prediction import parametric_positions
from spplus.results.ratios import exponentiated
from spplus.results.rows import Source, as_frame, as_series
from spplus.results.sampling import Sampling, quantile_residuals
from spplus.results.saving import Savable
from spplus.results.solution import Solution, aic_df
from spplus.results.summary import summarise
from spplus.results.tabulation import TableColumn

EngineResidual = Literal["deviance", "pearson", "scaled.pearson", "working", "response"]
ResidualType = Literal[EngineResidual, "quantile", "normalized"]


class Fit(Effects, Sampling, Savable):
    """A fitted model, with mgcv's numbers under statsmodels' names.

    Results with a value for each row are on the index of the data. They have NaN in the rows that
    were dropped, unless `na_action` is "na.omit", which leaves those rows out. gSEM's fitted values
    and predictions are on the response's scale, and all its other numbers come from its last
    regression.

    Attributes:
        model: "null", "spatial", "spatial_plus", "rsr", "gsem", "augmented" or "first_stage".
        engine: "native" or "mgcv".
        formula: The formula that was given. A first stage has "column ~ right-hand side".
    """

    def __init__(
        self,
        solution: Solution,
        request: Request,
        model: str,
        engine: str,
        source: Source | None = None,
        formula: str | None = None,
    ) -> None:
        self._solution, self._request = solution, request
        self._source = source or Source()
        self.model, self.engine = model, engine
        self.formula = formula or request.design.formula.text

    @property
    def family(self) -> str:
        """The family's name as mgcv prints it, such as "poisson" or "Negative Binomial(2.1)"."""
        return self._inner.family.label

    @property
    def link(self) -> str:
        """The link function's name, or with several linear predictors all their names."""
        return " ".join(self._request.family.link_names)

    @property
    def params(self) -> pd.Series:
        """All coefficients, under R's names and in R's order."""
        return self._by_coefficient(self._solution.coefficients, "estimate")

    @property
    def bse(self) -> pd.Series:
        """The coefficients' standard errors, from the Bayesian covariance as in `summary.gam`."""
        return self._coefficient_table()["std_error"]

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients divided by their standard errors."""
        return self._coefficient_table()["statistic"]

    @property
    def pvalues(self) -> pd.Series:
        """The coefficients' two-sided p-values.

        They come from the t distribution if the scale is estimated, and otherwise from the normal.
        """
        return self._coefficient_table()["p_value"]

    def cov_params(self, cov_type: CovType = "bayes", groups: Any = None) -> pd.DataFrame:
        """Return the covariance matrix of the coefficients.

        Args:
            cov_type: "bayes", "frequentist", "unconditional" and "sandwich" are the covariances of
                `vcov.gam`. "robust" is a sandwich that allows for heteroscedasticity (HC3).
                "cluster" allows for dependence within `groups`, and "spatial" for dependence within
                compact blocks of the map.
            groups: For "cluster", a column or a label for each row. For "spatial", the number of
                blocks, by default up to 40, or a column whose groups no block may split.
        """
        names = list(self._solution.names)
        covariance = Intervals(cov_type=cov_type, groups=groups).covariance(self._inner)
        return pd.DataFrame(covariance.among(), names, names, copy=True)

    def conf_int(
        self, alpha: float = 0.05, cov_type: CovType = "bayes", groups: Any = None
    ) -> pd.DataFrame:
        """Return intervals of level 1 − `alpha` for all coefficients, in columns 0 and 1.

        `cov_type` and `groups` choose the covariance, as in `cov_params`.
        """
        level = 1 - checks.probability(alpha, "alpha")
        table = self._coefficient_table(Intervals(level, cov_type, groups))
        return table[["conf_low", "conf_high"]].set_axis([0, 1], axis=1)

    def tidy(
        self,
        level: float = 0.95,
        cov_type: CovType = "bayes",
        groups: Any = None,
        *,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """Return a table of the parametric coefficients, with errors, tests and intervals.

        Args:
            level: The confidence level of the intervals.
            cov_type, groups: The covariance to use, as in `cov_params`.
            exponentiate: Turn the estimate and the interval's ends into ratios. The standard error
                and the test stay on the scale of the link.
        """
        intervals, columns = (
            Intervals(level, cov_type, groups),
            parametric_positions(self._solution),
        )
        table = self._coefficient_table(intervals, columns).rename_axis("term")
        return exponentiated(table) if checks.flag(exponentiate, "exponentiate") else table

    def with_intervals(
        self, level: float = 0.95, cov_type: CovType = "bayes", groups: Any = None
    ) -> TableColumn:
        """Return the fit as a column for `maketables.ETable`, with the chosen standard errors.

        The table says which kind of standard error it shows. `level`, `cov_type` and `groups` are
        as in `tidy`.
        """
        effects = self.tidy(level, cov_type, groups).drop(self._inner.not_effects)
        return TableColumn(self, effects, Intervals(level, cov_type, groups).label(self._inner))

    def to_list(self) -> list[TableColumn]:
        """Return `[with_intervals()]`, which `maketables.ETable` shows in place of the fit.

        Without this method, maketables would take the fit for a model of statsmodels, and would
        list the coefficients of the smooths too.
        """
        return [self.with_intervals()]

    def t_test(self, r_matrix: Any, *, cov_type: CovType = "bayes", groups: Any = None) -> TTest:
        """Test linear combinations of the coefficients, each with a t or z test.

        Args:
            r_matrix: The hypotheses, as text such as "a - b = 0, c", as a matrix R for Rβ = 0, or
                as a pair (R, q) for Rβ = q.
            cov_type, groups: The covariance to use, as in `cov_params`.

        Example:
            >>> boston = spplus.load_dataset("boston")
            >>> fit = spplus.gam("log(CMEDV) ~ NOX + RM + s(x, y, k=20)", boston)
            >>> print(fit.t_test("NOX + RM = 0").pvalue < 0.05)
            [ True]
        """
        solution = self._solution
        labels, R, q = read_hypotheses(r_matrix, solution.names, parametric_positions(solution))
        intervals = Intervals(cov_type=cov_type, groups=groups)
        errors = np.sqrt(intervals.covariance(self._inner).of_rows(R))
        return TTest(labels, R @ solution.coefficients, errors, q, intervals.df(self._inner))

    def smooth_table(self) -> pd.DataFrame:
        """Return each smooth's degrees of freedom and its test against zero (Wood 2013)."""
        rows = [dataclasses.astuple(test) for test in smooth_tests(self._inner)]
        labels = pd.Index([smooth.label for smooth in self._solution.smooths], name="smooth")
        return pd.DataFrame(rows, labels, ["edf", "ref_df", "statistic", "p_value"], dtype=float)

    def variance_components(self, level: float = 0.95) -> pd.DataFrame:
        """Return the standard deviation that each estimated `sp` stands for, as `gam.vcomp` does.

        A random effect's standard deviation is in the unit of the linear predictor, and the row
        "scale" is the standard deviation of the noise. The intervals have the confidence `level`,
        and need REML or ML. An interval from 0 to infinity marks a term that the data do not need.
        """
        if (deviations := self._solution.standard_deviations) is None:
            raise InputError("This fit was stored with no variance components. Fit it again.")
        return components_table(deviations, level)

    @property
    def edf(self) -> float:
        """The total effective degrees of freedom."""
        return self._solution.total_edf

    @property
    def score(self) -> float:
        """The smoothing criterion at its minimum, which is mgcv's `gcv.ubre`."""
        return float(self._solution.score)

    @property
    def criterion(self) -> str:
        """The name of the smoothing criterion, which is "GCV", "UBRE", "REML" or "ML"."""
        return self._solution.criterion

    @property
    def sp(self) -> pd.Series:
        """The smoothing parameters, both estimated and fixed, on mgcv's scale."""
        return pd.Series(dict(self._solution.sp), name="sp", dtype=float)

    @property
    def scale(self) -> float:
        """The scale parameter, which for a Gaussian response is the variance."""
        return float(self._solution.scale)

    @property
    def family_parameters(self) -> dict[str, float]:
        """The family's parameters other than the scale, by name.

        These are a two-part model's `dispersion`, nb's `theta`, tw's `p`, scat's `nu` and `sigma`,
        betar's `phi`, ziP's `intercept` and `slope`, and ocat's `cut1`, `cut2` and so on.
        """
        return dict(self._solution.family_parameters)

    @property
    def theta(self) -> Any:
        """The values of `family_parameters`, as mgcv's `getTheta(TRUE)` gives them.

        This is a number for one parameter, a tuple for several, and None if the family has none.
        """
        values = tuple(self.family_parameters.values())
        return values[0] if len(values) == 1 else values or None

    @property
    def correlation(self) -> dict[str, float]:
        """The parameters of the errors' correlation by nlme's names, such as `Phi` or `range`."""
        return errors.parameters if (errors := self._solution.correlation) else {}

    @property
    def deviance(self) -> float:
        """The residual deviance."""
        return float(self._solution.deviance)

    @property
    def null_deviance(self) -> float:
        """The deviance of the model that has only the intercept and the offsets."""
        return float(self._solution.null_deviance)

    @property
    def deviance_explained(self) -> float:
        """The share of the null deviance that the model explains, from 0 to 1."""
        return 1 - self.deviance / self.null_deviance if self.null_deviance else math.nan

    @property
    def r_squared(self) -> float:
        """The adjusted R², as in `summary.gam`. It is NaN for ziP and ocat, where mgcv has none."""
        return float(self._solution.r_squared)

    @property
    def llf(self) -> float:
        """The log-likelihood, or NaN for a quasi family or a survey, which have none."""
        return math.nan if self._inner.meaning.survey else float(self._solution.log_likelihood)

    @property
    def aic(self) -> float:
        """The AIC, with mgcv's degrees of freedom.

        Under REML and ML, the degrees of freedom are corrected for the choice of `sp`.
        """
        return -2 * self.llf + 2 * aic_df(self._solution)

    @property
    def bic(self) -> float:
        """The BIC, with the same degrees of freedom as `aic`."""
        return -2 * self.llf + math.log(self.nobs) * aic_df(self._solution)

    @property
    def nobs(self) -> int:
        """The number of complete rows whose weight is not zero, as R's `nobs`."""
        return int(np.count_nonzero(self._solution.prior_weights))

    @property
    def df_resid(self) -> float:
        """The residual degrees of freedom."""
        return float(self._solution.df_resid)

    @property
    def converged(self) -> bool:
        """True if every stage of the fit converged."""
        solution = self._solution
        stages = [solution, *solution.covariate_solutions.values(), solution.response_solution]
        return all(stage.converged for stage in stages if stage is not None)

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The fitted means, with all offsets.

        For ziP and ocat the values are the linear predictor, as in mgcv. For a case-control sample
        they are the population's risks. A family of several linear predictors gives a frame of
        mgcv's columns, and a two-part model the mean.
        """
        inner = self._inner
        if inner.family.is_joint:
            columns = inner.joint.fitted_columns(*Series.variables(self._solution.fitted, 0))
            frame = self._by_predictor(
                np.column_stack([c.value for c in columns.values()]), columns
            )
            return frame if len(columns) > 1 else frame.iloc[:, 0].rename("fitted")
        inner.require_risks("fitted risks")
        fitted = self._solution.fitted if self.response_fit is None else self._fitted_link()
        if (sample := inner.meaning.sample) and sample.shift:
            fitted = inner.family.fitted((self._fitted_link() - sample.shift)[:, np.newaxis])
        return self._by_row(fitted, "fitted")

    @property
    def resid(self) -> pd.Series:
        """The response less its fitted mean, as in statsmodels. See `residuals` for R's default.

        For ocat, as in mgcv, it is the observed class less the class in which the linear predictor
        lies.
        """
        return self.residuals("response")

    def residuals(self, type: ResidualType = "deviance", seed: int | None = None) -> pd.Series:
        """Return the residuals, as `residuals.gam` does.

        Args:
            type: "deviance", "pearson", "scaled.pearson", "working" or "response", as in mgcv.
                "quantile" gives randomised quantile residuals, which are standard normal under the
                model. "normalized" gives scaled Pearson residuals with any correlation of the
                errors taken out, as in nlme.
            seed: The seed for the randomisation of quantile residuals.
        """
        if checks.choice(type, "type", get_args(ResidualType)) == "quantile":
            return self._by_row(quantile_residuals(self._inner, seed), "residual")
        if type == "working":
            self._inner.refuse_several("A working residual", 'Use type="quantile".')
        if type == "normalized":
            return self._by_row(self._inner.residuals("pearson") / self.scale**0.5, "residual")
        return self._by_row(self._inner.residuals(type, whitened=False), "residual")

    @property
    def working_weights(self) -> pd.Series | pd.DataFrame:
        """The PIRLS weights at convergence, which are mgcv's `weights` and the paper's W.

        With several linear predictors they are a frame of each predictor's Fisher information.
        """
        if (family := self._request.family).is_joint:
            return self._by_predictor(self._solution.working_weights, family.predictor_names)
        return self._by_row(self._solution.working_weights, "working_weight")

    @property
    def covariate_fits(self) -> dict[str, "Fit"]:
        """The first stages by column, each the regression of a treated column on location."""
        return {
            name: on_location(stage, self._request, self.engine, self._source, name)
            for name, stage in self._solution.covariate_solutions.items()
        }

    @cached_property
    def response_fit(self) -> "Fit | None":
        """gSEM's regression on location of the response less any offset. None for other models."""
        stage, label = self._solution.response_solution, self._request.design.response_label
        return (
            None
            if stage is None
            else on_location(stage, self._request, self.engine, self._source, label)
        )

    def summary(
        self, cov_type: CovType = "bayes", groups: Any = None, *, exponentiate: bool = False
    ) -> Summary:
        """Return what `summary.gam` prints. It shows as text, or as HTML in a notebook.

        `cov_type` and `groups` choose the covariance for the parametric terms, as in `cov_params`.
        With `exponentiate`, those terms are shown as ratios with their 95% intervals, as in `tidy`.
        """
        intervals = Intervals(cov_type=cov_type, groups=groups)
        with one_blas_thread():
            return summarise(self, intervals, checks.flag(exponentiate, "exponentiate"))

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw the smooths, and return the matplotlib figure.

        `ax` and the `options` are passed to `plots.plot_fit`.
        """
        return import_module("spplus.plots").plot_fit(self, ax=ax, **options)

    def smooth_values(self, label: str, n: int = 100, **options: Any) -> pd.DataFrame:
        """Return the values that a plot of the smooth named `label` shows, as `plot.gam` does.

        The table has the smooth's variables, then `fit`, `se_fit`, `conf_low` and `conf_high`, at
        `n` values along each axis. The `options` are `level`, `cov_type`, `groups`, `se_with_mean`
        and `too_far`, as in `plots.plot_fit`. A point that is too far from the data has NaN.

        Example:
            >>> boston = spplus.load_dataset("boston")
            >>> print(list(spplus.gam("CMEDV ~ s(RM)", boston).smooth_values("s(RM)")))
            ['RM', 'fit', 'se_fit', 'conf_low', 'conf_high']
        """
        return import_module("spplus.plots.values").smooth_values(self, label, n, **options)

    def to_r(self, path: str | os.PathLike[str] | None = None, *, overwrite: bool = False) -> Any:
        """Fit the model again in R, and return mgcv's `gam` object through rpy2.

        With a `path` the model is also written as an .rds file, which opens in R with mgcv alone.
        An existing file is replaced only with `overwrite`.

        In R, `predict` on a spatial+ model needs each treated covariate's residual, as
        `x_residual`. On an augmented model it needs the covariate's trend too, as `x_trend`.
        `m$prepare(newdata)` adds these columns to raw data, `m$first_stages` holds the regressions
        behind them, and `m$note` explains this.
        """
        return import_module("spplus.bridge.export").to_r(self, path, overwrite)

    def __repr__(self) -> str:
        return (
            f"<Fit {self.model}: {self.formula}; {self.family}, n={self.nobs}, "
            f"edf={self.edf:.4g}, {self.criterion}={self.score:.5g}>"
        )

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _coefficient_table(
        self, intervals: Intervals = DEFAULT, columns: Any = slice(None)
    ) -> pd.DataFrame:
        """Return estimates, tests and intervals for the coefficients at `columns`."""
        inner, names = self._inner, np.array(self._solution.names, object)[columns].tolist()
        variances = intervals.covariance(inner).diagonal(columns)
        return intervals.table(inner, self._solution.coefficients[columns], variances, names)

    def _by_coefficient(self, values: FloatArray, name: str) -> pd.Series:
        return pd.Series(values, index=list(self._solution.names), name=name, copy=True)

    def _by_predictor(self, values: FloatArray, names: Any) -> pd.DataFrame:
        return as_frame(values, self._request.design.shown_rows, list(names))

    def _by_row(self, values: FloatArray, name: str) -> pd.Series:
        return as_series(values, self._request.design.shown_rows, name)


def on_location(
    solution: Solution,
    request: Request,
    engine: str,
    source: Source | None,
    label: str,
    family: Family = GAUSSIAN,
) -> Fit:
    """Wrap the solution of a first stage as a `Fit` of the column `label`.

    The right-hand side is the spatial smooths, or the first stage that was given for that column.
    """
    if request.family.is_joint:
        part = request.design.part_of(label)
        if request.family.parts:  # the stage has that part's rows
            request, label = part_request(request, part), label.removesuffix(suffix_of(part))
        else:
            request = focused(request, part)
    stage = request.stage_of(label)
    first_stages = {} if stage is None else {label: request.first_stages[label]}
    of_stage = dataclasses.replace(
        request,
        family=family,
        error_sd={},
        scale=0.0,
        treated=(label,),
        treated_smooths=(),
        first_stages=first_stages,
    )
    formula = f"{label} ~ {request.spatial_label if stage is None else stage.text}"
    return Fit(solution, of_stage, FIRST_STAGE.name, engine, source, formula)


def internals(fit: Fit) -> Internals:
    """Return the private parts of a `Fit` that diagnostics, plots and reports need."""
    if not isinstance(fit, Fit):
        raise InputError(
            "This needs one fitted model, a Fit such as the result of spatial_plus() or "
            f"compare(...).fits['spatial_plus'], not {type(fit).__name__}."
        )
    return fit._inner


def give_table(fit: Fit, data: Any) -> None:
    """Give a fit that was pickled the table that it was fitted to. This is not public."""
    fit._source = Source(data)
