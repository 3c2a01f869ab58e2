"""A check along each smoothing parameter for a lower minimum than the search found."""

import numpy as np
from scipy import linalg

from spplus.fitting.implicit import ImplicitFit
from spplus.fitting.objective import Trial
from spplus.fitting.spectral import SpectralFit
from spplus.matrices.arrays import FloatArray

_STEPS = np.arange(-25, 25.1, 0.25)  # in log sp
# A minimum counts only if it is lower by this share of the score's size, and if its edf differ by
# enough to make it a different fit.
_CLEAR_GAIN = 1e-4
_OTHER_EDF = 0.25


def lower_minimum(best: Trial, L: FloatArray) -> Trial | None:
    """Return a trial with a clearly lower GCV or UBRE score than `best`, or None if none is found.

    Each column of L is the direction of one smoothing parameter. A cheap profile along it proposes
    a point, which an exact fit must confirm. REML, ML and sparse fits are not checked.
    """
    criterion, fit = best.objective.criterion, best.fit
    if criterion.is_likelihood or not np.isfinite(best.score):
        return None
    if not isinstance(fit, SpectralFit | ImplicitFit):  # a sparse fit has no cheap profile
        return None
    n, scale = criterion.n, best.objective.scale(best.parameters)
    clearly_lower = best.score - _CLEAR_GAIN * best.score_size
    proposed = []
    for axis in L.T:
        if isinstance(fit, SpectralFit):
            deviance, edf = fit.profile(np.exp(_STEPS))
        else:
            deviance, edf = _quadratic_profile(fit, [fit.free[j] for j in axis.nonzero()[0]])
        # As the edf approach n, GCV tends to 0/0, and its dips are of no interest.
        rivals = (np.abs(edf - best.edf) > _OTHER_EDF) & (criterion.gamma * edf < 0.9 * n)
        scores = criterion.prediction_error(deviance[rivals], edf[rivals], scale)
        if scores.size and scores.min() < clearly_lower:
            proposed.append(best.moved(axis * _STEPS[rivals][scores.argmin()]))
    confirmed = (trial for trial in proposed if trial.score < clearly_lower)
    return min(confirmed, key=lambda trial: trial.score, default=None)


def _quadratic_profile(fit: ImplicitFit, penalties: list[int]) -> tuple[FloatArray, FloatArray]:
    """Return the deviance and the edf along a grid of one sp, with the weights held fixed.

    If V'(X'WX + S)V = I and V'S_jV = diag(e), then adding t·S_j divides the i-th coordinate of the
    coefficients by 1 + t·e_i.
    """
    gram, b, S_j = fit.mode.gram, fit.mode.coefficients, np.zeros_like(fit.S)
    for j in penalties:
        fit.penalties[j].add_to(S_j)
    inverse_root = fit.mode.hessian.inverse_root()
    e, vectors = linalg.eigh(inverse_root.T @ S_j @ inverse_root, driver="evd", check_finite=False)
    e = np.clip(e, 0, 1)
    factors = 1 / (1 - e + np.outer(np.exp(_STEPS), e))
    V = inverse_root @ vectors
    changes = ((factors - 1) * (fit.mode.hessian.upper @ b @ vectors)) @ V.T
    growth = np.sum((changes @ gram - 2 * fit.S @ b) * changes, axis=1)
    return fit.mode.deviance + growth, factors @ np.sum(V * (gram @ V), axis=0)
