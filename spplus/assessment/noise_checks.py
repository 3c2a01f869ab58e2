"""Checks of convergence, and of what the intervals assume about the residuals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from spplus.assessment.check import LEVEL, Check, p_text
from spplus.assessment.working import WorkingModel
from spplus.diagnostics import morans_i
from spplus.errors.messages import option, options

# In large data, faults smaller than these are significant but do no harm.
_MOST_DISPERSION, _MOST_CORRELATION = 1.3, 0.05
_ALLOWED = " The intervals allow for that."


def convergence(model: WorkingModel) -> Check:
    if model.fit.converged:
        return Check("convergence", "", "bias", 1.0, True, "The fit converged.")
    wording = "The fit did not converge. Its warning gives the cause, and what to do."
    return Check("convergence", "", "bias", 0.0, False, wording)


def dispersion(model: WorkingModel) -> Check | None:
    """Check for overdispersion by Pearson's χ², where the family's scale is taken as known.

    Return None if the check does not apply, as for a response of 0 or 1, which cannot be
    overdispersed.
    """
    solution, family = model.solution, model.request.family
    if solution.scale_estimated or family.is_extended or not family.scale_may_be_freed:
        return None
    if family.has_trials and np.isin(solution.response, (0, 1)).all():
        return None
    chi_squared, df = model.e @ model.e / model.scale, solution.df_resid
    df += np.sum(model.copies - 1) - np.count_nonzero(solution.prior_weights == 0)
    ratio = float(chi_squared / df)
    passed = ratio < _MOST_DISPERSION or special.chdtrc(df, chi_squared) >= LEVEL
    wording = f"Pearson's chi-squared is {ratio:.1f} times its degrees of freedom."
    if not passed:
        wording = f"The response is overdispersed: {wording}"
        if model.asked.is_robust:
            return Check("overdispersion", "", "interval", ratio, True, wording + _ALLOWED)
        link = "" if family.link.name == family.links[0] else f"(link={family.link.name})"
        free: dict[str, Any] = (
            {"family": f"{family.quasi}{link}"} if family.quasi else {"scale": -1}
        )
        # One scale for all rows is not enough where the variance has another form.
        step = options(**free, cov_type="spatial")
        wording += f" So these intervals are too narrow. Use {step}."
    return Check("overdispersion", "", "interval", ratio, bool(passed), wording)


def residual_pattern(model: WorkingModel) -> Check:
    """Check the residuals for spatial autocorrelation, by Moran's I."""
    moran = morans_i(model.fit)
    evidence = f"Moran's I is {moran.statistic:.2f} against {moran.expected:.2f}"
    passed = moran.p_value >= LEVEL or moran.statistic - moran.expected < _MOST_CORRELATION
    if passed:
        wording = f"In the residuals, {evidence} ({p_text(moran.p_value)})."
        return Check("residual pattern", "", "interval", moran.z, True, wording)
    wording = f"The residuals are spatially autocorrelated ({evidence}, {p_text(moran.p_value)})."
    is_allowed = model.asked.cov_type == "spatial"
    return _dependence(model, "residual pattern", moran.z, wording, is_allowed)


def shared_sites(model: WorkingModel) -> Check | None:
    """Check for correlation among the rows of a site. Return None if few rows share a site.

    Moran's I sums the rows of each site, so it cannot see this correlation.
    """
    site, e = model.places.site, model.e / np.sqrt(model.copies)
    sums, squares, fourths = (np.bincount(site, model.copies * e**power) for power in (1, 2, 4))
    pairs, variance = np.sum(sums**2 - squares), 2 * np.sum(squares**2 - fourths)
    if not model.has_repeats or variance <= 0:
        return None
    z = pairs / np.sqrt(variance)  # the smooth makes z's mean negative, so the test is cautious
    if (p_value := special.ndtr(-z)) >= LEVEL:
        wording = f"The test for correlation among the rows at one site has {p_text(p_value)}."
        return Check("shared sites", "", "interval", z, True, wording)
    wording = f"Rows at one site are correlated ({p_text(p_value)})."
    clusters, used = model.clusters, model.root > 0
    is_whole = (
        clusters is not None and pd.Series(clusters[used]).groupby(site[used]).nunique().max() == 1
    )
    return _dependence(model, "shared sites", z, wording, bool(is_whole))


def _dependence(model: WorkingModel, check: str, z: float, wording: str, allowed: bool) -> Check:
    """Return the check for correlated residuals, which passes if the intervals allow for them."""
    if allowed:
        return Check(check, "", "interval", z, True, wording + _ALLOWED)
    remedy = f"Use {option('cov_type', 'spatial')}"
    remedy += " with no groups." if model.asked.cov_type == "spatial" else "."
    return Check(
        check, "", "interval", z, False, f"{wording} So the intervals may be too narrow.", remedy
    )
