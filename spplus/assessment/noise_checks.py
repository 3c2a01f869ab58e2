"""Checks that the residuals are what the model takes them for."""

import numpy as np
import pandas as pd
from scipy import special

from spplus.assessment.check import LEVEL, Check, p_text
from spplus.assessment.working import WorkingModel
from spplus.diagnostics import morans_i
from spplus.errors.messages import named, option

# In large data, smaller faults are clear but do no harm.
_MOST_DISPERSION, _MOST_CORRELATION = 1.3, 0.05


def convergence(model: WorkingModel) -> Check:
    if model.fit.converged:
        return Check("convergence", "", "bias", 1.0, True, "The fit converged.")
    wording = "The fit did not converge. Its warning gives the cause, and what to do."
    return Check("convergence", "", "bias", 0.0, False, wording)


def dispersion(model: WorkingModel) -> Check | None:
    """Where the scale is taken as known. A response of 0 or 1 cannot be overdispersed."""
    solution, family = model.solution, model.request.family
    if solution.scale_estimated or family.name not in ("poisson", "binomial", "Gamma", "gaussian"):
        return None
    if family.name == "binomial" and np.isin(solution.response, (0, 1)).all():
        return None
    chi_squared, df = model.e @ model.e / model.scale, solution.df_resid
    df -= np.count_nonzero(solution.prior_weights == 0)
    ratio = float(chi_squared / df)
    passed = ratio < _MOST_DISPERSION or special.chdtrc(df, chi_squared) >= LEVEL
    wording = f"Pearson's chi-squared is {ratio:.1f} times its degrees of freedom."
    if not passed:
        link = "" if family.link.name == family.links[0] else f"(link={family.link.name})"
        quasi = option("family", f"quasi{family.name}{link}")
        step = quasi if family.can_separate else option("scale", -1)
        wording = (
            f"The response is overdispersed: {wording} So the smooth overfits, and "
            f"default intervals are too narrow. Use {step}."
        )
    return Check("overdispersion", "", "interval", ratio, bool(passed), wording)


def residual_pattern(model: WorkingModel) -> Check:
    moran = morans_i(model.fit)
    evidence = f"Moran's I is {moran.statistic:.2f} against {moran.expected:.2f}"
    passed = moran.p_value >= LEVEL or moran.statistic - moran.expected < _MOST_CORRELATION
    wording = f"The residuals show no spatial autocorrelation: {evidence}."
    if not passed:
        wording = (
            f"The residuals are spatially autocorrelated ({evidence}, {p_text(moran.p_value)}), "
            "so the intervals may be too narrow. "
        )
        wording += (
            'Put each row in a district, and use cov_type="cluster", groups="district".'
            if model.groups is None
            else "Clusters allow for that only if they are wider than the pattern."
        )
    return Check("residual pattern", "", "interval", moran.z, passed, wording)


def shared_sites(model: WorkingModel) -> Check | None:
    """Moran's I pools the rows of a site, so it cannot see that they are correlated."""
    assert model.request.spatial is not None
    names, variables = model.request.spatial.variables, model.request.design.predictors.variables
    table = pd.DataFrame({name: variables[name] for name in names})
    site, e = table.groupby(list(names), observed=True).ngroup().to_numpy(), model.e
    sums, squares, fourths = (np.bincount(site, e**power) for power in (1, 2, 4))
    pairs, variance = np.sum(sums**2 - squares), 2 * np.sum(squares**2 - fourths)
    if model.groups is not None or site.max() + 1 > 0.9 * len(site) or variance <= 0:
        return None
    z = pairs / np.sqrt(variance)  # the smooth makes its mean negative, so the test is cautious
    passed, wording = bool(special.ndtr(-z) >= LEVEL), "Rows at one site show no correlation."
    if not passed:
        wording = (
            f"Rows at one site are correlated ({p_text(special.ndtr(-z))}), so the intervals may "
            f'be too narrow. Use cov_type="cluster", groups="site", with a column that numbers the '
            f"values of {named(names)}."
        )
    return Check("shared sites", "", "interval", z, passed, wording)
