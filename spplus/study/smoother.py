"""The spline that stands in for a simulated field.

The spline is not fitted by an engine, whose search stops only near a minimum of GCV. Here the
lowest minimum is found to rounding error, so a seed's data stay the same when a search changes.
"""

import numpy as np
from scipy import linalg, optimize

from spplus.matrices.arrays import FloatArray
from spplus.smooths.term import Smooth

_STEPS = 400  # the number of values of log λ that are scanned for the lowest minimum
_MARGIN = 12.0  # how far the scan goes, in log λ, past where shrinkage begins and ends


class Smoother:
    """A smooth and an intercept in the Demmler–Reinsch basis, which is orthonormal.

    The fit shrinks the i-th component by 1 / (1 + λ · roughness[i]).
    """

    def __init__(self, smooth: Smooth) -> None:
        (penalty,), (rank,) = smooth.penalties, smooth.penalty_ranks
        X = np.column_stack([np.ones(len(smooth.columns)), smooth.columns[:]])
        Q, R = linalg.qr(X, mode="economic")
        half = linalg.solve_triangular(R, np.pad(penalty, (1, 0)), trans="T")
        roughness, rotation = linalg.eigh(linalg.solve_triangular(R, half.T, trans="T"))
        self.n_unpenalised = len(roughness) - rank
        self.roughness = np.maximum(roughness, np.finfo(float).eps * roughness[-1])
        self.roughness[: self.n_unpenalised] = 0
        self.basis = Q @ rotation

    def fitted(self, values: FloatArray) -> FloatArray:
        """Smooth `values`, and return the fitted values at the λ with the least GCV."""
        n, k = self.basis.shape
        if k == n:
            return values  # already in the span, and GCV would be 0 / 0
        components = values @ self.basis
        unexplained = np.sum((values - self.basis @ components) ** 2)

        def log_gcv(log_sp: float) -> tuple[float, float]:
            """Return log GCV, up to a constant, and its derivative with respect to log λ."""
            kept = self._kept(log_sp)
            lost = (components * (1 - kept)) ** 2
            deviance, freedom = unexplained + lost.sum(), n - kept.sum()
            slope = 2 * (lost @ kept) / deviance - 2 * (kept @ (1 - kept)) / freedom
            return np.log(deviance / freedom**2), slope

        low, high = -np.log(self.roughness[[-1, self.n_unpenalised]])
        trials = np.linspace(low - _MARGIN, high + _MARGIN, _STEPS)
        scores, slopes = np.array([log_gcv(trial) for trial in trials]).T
        best = int(np.argmin(scores))
        log_sp = trials[best]
        if 0 < best < _STEPS - 1 and slopes[best - 1] < 0 < slopes[best + 1]:
            bracket = trials[best - 1], trials[best + 1]
            log_sp = optimize.brentq(lambda trial: log_gcv(trial)[1], *bracket, xtol=1e-13)
        return self.basis @ (components * self._kept(log_sp))

    def _kept(self, log_sp: float) -> FloatArray:
        """Return the share of each component that the fit keeps at this log λ."""
        return 1 / (1 + np.exp(log_sp) * self.roughness)
