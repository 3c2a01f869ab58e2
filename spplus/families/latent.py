"""Families whose μ is the linear predictor itself, and not the mean of the response."""

import numpy as np

from spplus.families.family import Curve, Derivatives, Family, Observations
from spplus.matrices.arrays import BoolArray, FloatArray


class Latent(Family):
    """As in mgcv, the link is the identity, and the fit minimises −2 × the log-likelihood."""

    links = ("identity",)
    canonical_link = None
    scale_is_known = True
    scale_may_be_freed = False
    is_extended = True
    is_exponential = False
    has_true_deviance = False
    weights_are = "repeats"
    is_discrete = True
    fitted_are_means = False

    def allows(self, eta: FloatArray, mu: FloatArray) -> bool:
        return bool(np.isfinite(eta).all())

    def is_possible(self, mu: FloatArray) -> BoolArray:
        return np.isfinite(self.variance(mu)) & (self.variance(mu) > 0)

    def saturated_log_likelihood(self, data: Observations, scale: float) -> Curve:
        return 0.0, 0.0, 0.0

    def saturated_in_parameters(self, data: Observations, scale: float) -> Derivatives:
        count = self.expected(np.empty((0, 1))).in_parameters.shape[-1]
        return np.zeros(count), np.zeros((count, count + 1))

    def log_likelihood(self, data: Observations, mu: FloatArray, scale: float) -> float:
        return -float(data.weights @ self.unit_deviance(data.y, mu)) / 2
