"""Tail probabilities of a weighted sum of independent chi-squared variables."""

import numpy as np

from spplus.matrices.arrays import FloatArray

_SPACING = 0.08  # between the nodes of the quadrature, as a multiple of `lean`
_RUN = np.arange(150) + 0.5
_FARTHEST = 50


def upper_tail(statistic: float, weights: FloatArray, residual_df: float | None = None) -> float:
    """Return P(Σ wᵢχ²₁ > statistic), where the wᵢ are the `weights`.

    With an estimated scale on ν = `residual_df`, return P(Σ wᵢχ²₁ > statistic · χ²_ν / ν). The
    moment generating function is inverted along a hyperbola through the saddle point, where the
    integrand is smooth, so that even a tiny probability has all its digits.
    """
    from scipy.optimize import brentq  # slow to import, and most fits never need it

    if not weights.size or not statistic > 1e-30 * weights.max():
        return 1.0
    if not np.isfinite(statistic):
        return 0.0
    w, df = np.unique(weights / weights.max(), return_counts=True)
    x = statistic / weights.max()
    if residual_df is not None:
        x, w, df = 0.0, np.append(w, -x / residual_df), np.append(df, residual_df)

    def slope(s: float) -> float:
        return float(df @ (w / (1 - 2 * w * s))) - x - 1 / s

    edge = 0.5 * (1 - 1e-15)
    if slope(edge) < 0:
        return 0.0
    saddle = brentq(slope, 1e-12, edge, xtol=1e-17)
    width = (2 * df @ (w / (1 - 2 * w * saddle)) ** 2 + saddle**-2) ** -0.5
    # `lean` tilts the path from the vertical. It is kept small because the integrand swells like
    # exp(lean² · len(weights) / 4) where the path passes its poles.
    lean = min(0.5, 3 / np.sqrt(weights.size))
    integral, spacing = 0j, _SPACING * lean
    for start in np.arange(0, _FARTHEST, spacing * len(_RUN)):
        t = start + spacing * _RUN
        s = saddle + width * (lean * (np.cosh(t) - 1) + 1j * np.sinh(t))
        ds = width * (lean * np.sinh(t) + 1j * np.cosh(t)) * spacing
        terms = np.exp(-np.log(1 - 2 * np.outer(s, w)) @ df / 2 - s * x) / s * ds
        integral += terms.sum()
        if abs(terms[-1]) <= 1e-20 * abs(integral.imag):
            break
    return float(np.clip(integral.imag / np.pi, 0, 1))
