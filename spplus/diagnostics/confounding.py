"""A test for spatial confounding, from the augmented model."""

from typing import Any, Unpack

import numpy as np
import pandas as pd

from spplus.diagnostics.wald import Wald, WaldTest
from spplus.models.analysis import Analysis, analyse
from spplus.models.stage_checks import is_penalised
from spplus.request.arguments import with_keywords
from spplus.request.options import SpatialOptions
from spplus.results.fit import Fit, internals
from spplus.results.intervals import CovType, Intervals, smooth_tests
from spplus.results.trends import trends_of

JOINT = "(joint)"


@with_keywords
def confounding_test(
    formula: str,
    data: Any,
    *,
    cov_type: CovType = "bayes",
    groups: Any = None,
    **options: Unpack[SpatialOptions],
) -> pd.DataFrame:
    """Test whether each covariate's spatial trend and its residual have different effects.

    The augmented model is y = βx + γ trend(x) + f(location), and the spatial model assumes γ = 0.
    A small p-value says that something unmeasured varies in space with x, so that the spatial
    model's estimate of β is biased.

    Args:
        formula, data: As in `gam`.
        cov_type, groups: The covariance, as in `Fit.cov_params`.
        options: The other arguments of `augmented`.

    Returns:
        A row for each covariate: the `estimate` of γ, its `std_error`, and `df`, `statistic` (F, or
        chi-squared where the scale is known) and `p_value`. With several covariates, a last row
        "(joint)" tests them together. Where there can be no test, the numbers are NaN and `note`
        says why.

    Example:
        >>> boston = spplus.load_dataset("boston")
        >>> test = spplus.confounding_test("log(CMEDV) ~ NOX + RM + s(x, y, k=50)", boston)
        >>> print(test["statistic"].round(1).to_dict())
        {'NOX': 5.2, 'RM': 4.8, '(joint)': 4.9}
    """
    intervals = Intervals(cov_type=cov_type, groups=groups)
    return confounding_table(analyse(formula, data, **options), intervals)


def confounding_table(analysis: Analysis, intervals: Intervals) -> pd.DataFrame:
    """Return the table of `confounding_test`, from the fits that an analysis holds."""
    fit, treated = analysis.fit("augmented"), analysis.request.staged
    wald = Wald(fit, intervals)
    trends = trends_of(internals(fit).solution)
    untested = (np.nan, np.nan, *wald.test([]), _why_untestable(fit))

    rows = dict.fromkeys(treated, untested)
    for name, j in trends.items():
        estimate, error = wald.coefficients[j], np.sqrt(wald.covariance[j, j])
        rows[name] = (estimate, error, *wald.test([j]), "")
    solution = internals(fit).solution
    for block, test in zip(solution.smooths, smooth_tests(internals(fit)), strict=True):
        if name := block.spec.trend_of or "":
            rows[name] = (np.nan, np.nan, test.ref_df, test.statistic, test.p_value, "a smooth")
    if len(treated) > 1 and not analysis.request.treated_smooths:
        joint = (np.nan, np.nan, *wald.test(list(trends.values())), "")
        rows[JOINT] = joint if trends else untested
    columns = ["estimate", "std_error", *WaldTest._fields, "note"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="covariate"), columns)


def _why_untestable(fit: Fit) -> str:
    """Return a short note on why there is no test: no penalty, or a planar trend.

    A trend lies in the span of the spatial basis, so only the penalty separates the trend from the
    spatial effect. The fit's warning has the full reason. A longer note would make pandas hide the
    p-values.
    """
    inner = internals(fit)
    if not is_penalised(inner.solution, inner.request):
        return "no test: no penalty"
    return "no test: planar trend"
