"""A fitted model, the same from either engine."""

import dataclasses
import math
import os
from functools import cached_property
from importlib import import_module
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from spplus.errors import InputError, checks
from spplus.families import GAUSSIAN
from spplus.matrices.arrays import FloatArray
from spplus.matrices.threads import one_blas_thread
from spplus.request.model_table import FIRST_STAGE
from spplus.request.request import Request
from spplus.results.contrasts import TTest, read_hypotheses
from spplus.results.effects import Effects
from spplus.results.inference import components_table, critical_value, inference_table
from spplus.results.internals import Internals
from spplus.results.intervals import DEFAULT, CovType, Intervals
from spplus.results.layout import Summary
from spplus.results.prediction import n_parametric
from spplus.results.predictive import Predictive
from spplus.results.ratios import exponentiated
from spplus.results.rows import Source, as_series
from spplus.results.sampling import Sampling, quantile_residuals
from spplus.results.saving import Savable
from spplus.results.solution import Solution, aic_df
from spplus.results.summary import summarise
from spplus.results.tabulation import TableColumn

ResidualType = Literal["deviance", "pearson", "scaled.pearson", "working", "response", "quantile"]


class Fit(Predictive, Effects, Sampling, Savable):
    """A fitted model, with mgcv's numbers under statsmodels' names.

    Values for rows are on the index of the data, with NaN for the rows that were dropped, unless
    `na_action` is "na.omit". gSEM's fitted values and predictions are on the response's scale, and
    all its other numbers are those of its last regression.

    Attributes:
        model: "null", "spatial", "spatial_plus", "rsr", "gsem", "augmented" or "first_stage".
        engine: "native" or "mgcv".
        formula: The formula that was given. For a first stage, its column and right-hand side.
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
        """As mgcv prints it: "poisson", or "Negative Binomial(2.1)"."""
        return self._inner.family.label

    @property
    def link(self) -> str:
        """The link function's name."""
        return self._request.family.link.name

    @property
    def params(self) -> pd.Series:
        """All coefficients, under R's names and in R's order."""
        return self._by_coefficient(self._solution.coefficients, "estimate")

    @property
    def bse(self) -> pd.Series:
        """Standard errors, from the Bayesian covariance as in `summary.gam`."""
        return self._coefficient_table()["std_error"]

    @property
    def tvalues(self) -> pd.Series:
        """Estimates over their standard errors."""
        return self._coefficient_table()["statistic"]

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided: from t where the scale is estimated, and otherwise from the normal."""
        return self._coefficient_table()["p_value"]

    def cov_params(self, cov_type: CovType = "bayes", groups: Any = None) -> pd.DataFrame:
        """The covariance of the coefficients.

        "bayes", "frequentist", "unconditional" and "sandwich" are those of `vcov.gam`. "robust" is
        a sandwich for heteroscedasticity (HC3), and "cluster" one for dependence within `groups`.
        "spatial" clusters by compact blocks of the map: `groups` is then their number, by default
        up to 40, or a column whose groups no block splits.
        """
        names = list(self._solution.names)
        covariance = Intervals(cov_type=cov_type, groups=groups).covariance(self._inner)
        return pd.DataFrame(covariance.among(), names, names, copy=True)

    def conf_int(
        self, alpha: float = 0.05, cov_type: CovType = "bayes", groups: Any = None
    ) -> pd.DataFrame:
        """Intervals of level 1 - alpha for all coefficients, in columns 0 and 1."""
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
        """The parametric terms, with standard errors, tests and intervals.

        With `exponentiate`, the estimate and the interval's ends are ratios.
        """
        intervals, count = Intervals(level, cov_type, groups), n_parametric(self._solution)
        table = self._coefficient_table(intervals, count).rename_axis("term")
        return exponentiated(table) if checks.flag(exponentiate, "exponentiate") else table

    def with_intervals(
        self, level: float = 0.95, cov_type: CovType = "bayes", groups: Any = None
    ) -> TableColumn:
        """For `maketables.ETable`, which then shows these errors and says which they are."""
        effects = self.tidy(level, cov_type, groups).drop(self._inner.not_effects)
        return TableColumn(self, effects, Intervals(level, cov_type, groups).label)

    def to_list(self) -> list[TableColumn]:
        """Return `[with_intervals()]`, which `maketables.ETable` shows in place of the fit.

        Without this, it would take the fit for a model of statsmodels and list the basis too.
        """
        return [self.with_intervals()]

    def t_test(self, r_matrix: Any, *, cov_type: CovType = "bayes", groups: Any = None) -> TTest:
        """Test linear combinations: text such as "a - b = 0, c", a matrix R, or (R, q) for Rβ = q.

        Example:
            >>> boston = spplus.load_dataset("boston")
            >>> fit = spplus.gam("log(CMEDV) ~ NOX + RM + s(x, y, k=20)", boston)
            >>> print(fit.t_test("NOX + RM = 0").pvalue < 0.05)
            [ True]
        """
        solution = self._solution
        labels, R, q = read_hypotheses(r_matrix, solution.names, n_parametric(solution))
        intervals = Intervals(cov_type=cov_type, groups=groups)
        errors = np.sqrt(intervals.covariance(self._inner).of_rows(R))
        return TTest(labels, R @ solution.coefficients, errors, q, intervals.df(self._inner))

    def smooth_table(self) -> pd.DataFrame:
        """Each smooth's degrees of freedom and its test against zero (Wood 2013)."""
        with one_blas_thread():
            rows = [dataclasses.astuple(test) for test in self._solution.smooth_tests()]
        labels = pd.Index([smooth.label for smooth in self._solution.smooths], name="smooth")
        return pd.DataFrame(rows, labels, ["edf", "ref_df", "statistic", "p_value"], dtype=float)

    def variance_components(self, level: float = 0.95) -> pd.DataFrame:
        """As `gam.vcomp`: the standard deviation that each estimated `sp` stands for.

        That of a random effect is in the unit of the linear predictor, and "scale" is the noise's.
        The intervals need REML or ML. One that runs from 0 to infinity is of a term that the data
        do not need.
        """
        if (found := self._solution.standard_deviations) is None:
            raise InputError("This fit was stored with no variance components. Fit it again.")
        return components_table(found, level)

    @property
    def edf(self) -> float:
        """The total effective degrees of freedom."""
        return self._solution.total_edf

    @property
    def score(self) -> float:
        """The criterion at its minimum: mgcv's `gcv.ubre`."""
        return float(self._solution.score)

    @property
    def criterion(self) -> str:
        """GCV, UBRE, REML or ML."""
        return self._solution.criterion

    @property
    def sp(self) -> pd.Series:
        """The smoothing parameters, fixed ones too, on mgcv's scale."""
        return pd.Series(dict(self._solution.sp), name="sp", dtype=float)

    @property
    def scale(self) -> float:
        """The scale parameter: for a Gaussian response, the variance."""
        return float(self._solution.scale)

    @property
    def family_parameters(self) -> dict[str, float]:
        """Beside the scale: nb's `theta`, tw's `p`, scat's `nu` and `sigma`, betar's `phi`, ziP's
        `intercept` and `slope`, and ocat's `cut1`, `cut2` and so on."""
        return dict(self._solution.family_parameters)

    @property
    def theta(self) -> Any:
        """Their values, as mgcv's `getTheta(TRUE)`: a number, a tuple of several, or else None."""
        values = tuple(self.family_parameters.values())
        return values[0] if len(values) == 1 else values or None

    @property
    def deviance(self) -> float:
        """The residual deviance."""
        return float(self._solution.deviance)

    @property
    def null_deviance(self) -> float:
        """The deviance with only the intercept and offsets."""
        return float(self._solution.null_deviance)

    @property
    def deviance_explained(self) -> float:
        """As a share, from 0 to 1."""
        return 1 - self.deviance / self.null_deviance if self.null_deviance else math.nan

    @property
    def r_squared(self) -> float:
        """Adjusted, as in `summary.gam`. NaN for ziP and ocat, for which it gives none."""
        return float(self._solution.r_squared)

    @property
    def llf(self) -> float:
        """The log-likelihood. NaN for a quasi family."""
        return float(self._solution.log_likelihood)

    @property
    def aic(self) -> float:
        """With mgcv's degrees of freedom, which REML and ML correct for the choice of `sp`."""
        return -2 * self.llf + 2 * aic_df(self._solution)

    @property
    def bic(self) -> float:
        """With the same degrees of freedom as `aic`."""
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
        """Whether every stage of the fit converged."""
        solution = self._solution
        stages = [solution, *solution.covariate_solutions.values(), solution.response_solution]
        return all(stage.converged for stage in stages if stage is not None)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted means, with all offsets. For ziP and ocat it is η, as in mgcv."""
        fitted = self._solution.fitted if self.response_fit is None else self._fitted_link()
        return self._by_row(fitted, "fitted")

    @property
    def resid(self) -> pd.Series:
        """The response less its fitted mean, as in statsmodels. See `residuals` for R's default.

        For ocat, as in mgcv, it is the class less that in which the linear predictor lies.
        """
        return self.residuals("response")

    def residuals(self, type: ResidualType = "deviance", seed: int | None = None) -> pd.Series:
        """As `residuals.gam`: "deviance", "pearson", "scaled.pearson", "working" or "response".

        "quantile" gives randomised quantile residuals, which are standard normal under the model.
        """
        if checks.choice(type, "type", get_args(ResidualType)) == "quantile":
            return self._by_row(quantile_residuals(self._inner, seed), "residual")
        return self._by_row(self._inner.residuals(type), "residual")

    @property
    def working_weights(self) -> pd.Series:
        """The converged PIRLS weights: mgcv's `weights`, and the paper's W."""
        return self._by_row(self._solution.working_weights, "working_weight")

    @property
    def covariate_fits(self) -> dict[str, "Fit"]:
        """The regression of each treated column on location."""
        return {
            name: on_location(stage, self._request, self.engine, self._source, name)
            for name, stage in self._solution.covariate_solutions.items()
        }

    @cached_property
    def response_fit(self) -> "Fit | None":
        """For gSEM, the regression on location of the response, less any offset."""
        stage, label = self._solution.response_solution, self._request.design.response_label
        return (
            None
            if stage is None
            else on_location(stage, self._request, self.engine, self._source, label)
        )

    def summary(self, cov_type: CovType = "bayes", groups: Any = None) -> Summary:
        """What `summary.gam` prints, as text and, in a notebook, as HTML."""
        with one_blas_thread():
            return summarise(self, Intervals(cov_type=cov_type, groups=groups))

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw the smooths as `plots.plot_fit` does, and return the matplotlib figure."""
        return import_module("spplus.plots").plot_fit(self, ax=ax, **options)

    def smooth_values(self, label: str, n: int = 100, **options: Any) -> pd.DataFrame:
        """The table behind a smooth's panel, as `plot.gam` returns it.

        It has the smooth's variables, then `fit`, `se_fit`, `conf_low` and `conf_high`, at `n`
        values along each axis. The options are `level`, `cov_type`, `groups`, `se_with_mean` and
        `too_far`, as in `plots.plot_fit`. A node that is too far from the data has NaN.

        Example:
            >>> boston = spplus.load_dataset("boston")
            >>> print(list(spplus.gam("CMEDV ~ s(RM)", boston).smooth_values("s(RM)")))
            ['RM', 'fit', 'se_fit', 'conf_low', 'conf_high']
        """
        return import_module("spplus.plots.values").smooth_values(self, label, n, **options)

    def to_r(self, path: str | os.PathLike[str] | None = None, *, overwrite: bool = False) -> Any:
        """The model as mgcv's own `gam` object, through rpy2. It needs R, which fits it again.

        With a path it is also written as an .rds file, which opens in R with mgcv alone. An
        existing file is replaced only with `overwrite`.

        The `predict` of spatial+ takes each treated covariate's residual, as `x_residual`, and
        that of the augmented model its trend too, as `x_trend`. In R, `m$prepare(newdata)` adds
        them to raw data, `m$first_stages` has their regressions, and `m$note` says so.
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
        self, intervals: Intervals = DEFAULT, count: int | None = None
    ) -> pd.DataFrame:
        """For the first `count` coefficients, or all."""
        estimate = self._solution.coefficients[:count]
        error = np.sqrt(intervals.covariance(self._inner).diagonal(slice(count)))
        df, names = intervals.df(self._inner), list(self._solution.names[:count])
        return inference_table(estimate, error, df, critical_value(intervals.level, df), names)

    def _by_coefficient(self, values: FloatArray, name: str) -> pd.Series:
        return pd.Series(values, index=list(self._solution.names), name=name, copy=True)

    def _by_row(self, values: FloatArray, name: str) -> pd.Series:
        return as_series(values, self._request.design.shown_rows, name)


def on_location(
    solution: Solution, request: Request, engine: str, source: Source | None, label: str
) -> Fit:
    """The Gaussian regression of a column on the spatial smooths, or on its own first stage."""
    stage = request.stage_of(label)
    own = {} if stage is None else {label: request.first_stages[label]}
    gaussian = dataclasses.replace(
        request,
        family=GAUSSIAN,
        scale=0.0,
        treated=(label,),
        treated_smooths=(),
        first_stages=own,
    )
    formula = f"{label} ~ {request.spatial_label if stage is None else stage.text}"
    return Fit(solution, gaussian, FIRST_STAGE.name, engine, source, formula)


def internals(fit: Fit) -> Internals:
    """What diagnostics, plots and reports need of a fit, beyond its public members."""
    if not isinstance(fit, Fit):
        raise InputError(
            "This needs one fitted model, a Fit such as the result of spatial_plus() or "
            f"compare(...).fits['spatial_plus'], not {type(fit).__name__}."
        )
    return fit._inner
