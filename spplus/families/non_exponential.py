"""Base classes for the families that are outside the exponential family."""

import numpy as np

from spplus.families.family import Curve, Derivatives, Family, Observations
from spplus.matrices.arrays import BoolArray, FloatArray

_NO_ROWS = Observations(np.empty(0), np.empty(0))


class NonExponential(Family):
    """An extended family that has no scale, and that defines its `score` and `information`."""

    scale_is_known = True
    scale_may_be_freed = False
    is_extended = True
    is_exponential = False
    weights_are = "repeats"


class ByLikelihood(NonExponential):
    """A family whose `unit_deviance` is −2 log f, since its saturated fit has no closed form."""

    has_true_deviance = False

    def saturated_log_likelihood(self, data: Observations, scale: float) -> Curve:
        return 0.0, 0.0, 0.0

    def saturated_in_parameters(self, data: Observations, scale: float) -> Derivatives:
        count = len(self.half_deviance_in_parameters(_NO_ROWS, _NO_ROWS.y)[0])
        return np.zeros(count), np.zeros((count, count + 1))

    def log_likelihood(self, data: Observations, mu: FloatArray, scale: float) -> float:
        return -float(data.weights @ self.unit_deviance(data.y, mu)) / 2


class Latent(ByLikelihood):
    """A discrete family whose μ is the linear predictor itself, and not the response's mean."""

    links = ("identity",)
    is_discrete = True
    fitted_are_means = False

    def allows(self, eta: FloatArray, mu: FloatArray) -> bool:
        return bool(np.isfinite(eta).all())

    def is_possible(self, mu: FloatArray) -> BoolArray:
        return np.isfinite(self.variance(mu)) & (self.variance(mu) > 0)
