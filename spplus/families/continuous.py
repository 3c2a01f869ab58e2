"""The Gaussian, gamma and inverse Gaussian distributions."""

from typing import Any

import numpy as np
import scipy
from scipy import special

from spplus.families.family import Curve, Family, Observations, normal_saturated_log_likelihood
from spplus.families.response import POSITIVE
from spplus.matrices.arrays import FloatArray


class Gaussian(Family):
    name = "gaussian"
    links = ("identity", "log", "inverse")
    canonical_link = "identity"
    variance_polynomial = (1.0,)

    def unit_deviance(self, y: FloatArray, mu: FloatArray) -> FloatArray:
        return (y - mu) ** 2

    def saturated_log_likelihood(self, data: Observations, scale: float) -> Curve:
        return normal_saturated_log_likelihood(data, scale, 2 * np.pi)

    def log_likelihood(self, data: Observations, mu: FloatArray, scale: float) -> float:
        n, variance = data.y.size, scale * data.weights.mean()
        with np.errstate(divide="ignore"):
            return (np.log(data.weights).sum() - n * (np.log(2 * np.pi * variance) + 1)) / 2

    def law(self, mu: FloatArray, weights: FloatArray, scale: float) -> Any:
        return scipy.stats.norm(mu, np.sqrt(scale / weights))

    def likelihood_scale(self, data: Observations, deviance: float) -> float:
        return deviance / data.weights.sum()  # maximum likelihood, as in glm

    def starting_mean(self, data: Observations) -> FloatArray:
        small = 0.01 * data.y.std(ddof=1)
        if self.link.name == "log":
            return np.maximum(data.y, small)
        return np.where(data.y == 0, small, data.y) if self.link.name == "inverse" else data.y


class Gamma(Family):
    support = POSITIVE
    name = "Gamma"
    links = ("inverse", "log", "identity")
    canonical_link = "inverse"
    variance_polynomial = (0.0, 0.0, 1.0)

    def law(self, mu: FloatArray, weights: FloatArray, scale: float) -> Any:
        return scipy.stats.gamma(1 / (spread := scale / weights), scale=mu * spread)

    def unit_deviance(self, y: FloatArray, mu: FloatArray) -> FloatArray:
        return 2 * ((y - mu) / mu - np.log(y / mu))

    def saturated_log_likelihood(self, data: Observations, scale: float) -> Curve:
        used = data.weights > 0
        shape = data.weights[used] / scale
        value = shape * np.log(shape) - shape - special.gammaln(shape) - np.log(data.y[used])
        slope = shape * (special.digamma(shape) - np.log(shape))
        curvature = shape - shape**2 * special.polygamma(1, shape) - slope
        return value.sum(), slope.sum(), curvature.sum()

    def log_likelihood(self, data: Observations, mu: FloatArray, scale: float) -> float:
        shape, ratio = 1 / scale, data.y / (mu * scale)
        density = shape * np.log(ratio) - ratio - special.gammaln(shape) - np.log(data.y)
        return float(data.weights @ density)


class InverseGaussian(Family):
    support = POSITIVE
    name = "inverse.gaussian"
    links = ("1/mu^2", "inverse", "log", "identity")
    canonical_link = "1/mu^2"
    variance_polynomial = (0.0, 0.0, 0.0, 1.0)

    def law(self, mu: FloatArray, weights: FloatArray, scale: float) -> Any:
        return scipy.stats.invgauss(mu * (spread := scale / weights), scale=1 / spread)

    def unit_deviance(self, y: FloatArray, mu: FloatArray) -> FloatArray:
        return (y - mu) ** 2 / (y * mu**2)

    def saturated_log_likelihood(self, data: Observations, scale: float) -> Curve:
        value, slope, curvature = normal_saturated_log_likelihood(data, scale, 2 * np.pi)
        return value - 1.5 * np.log(data.y[data.weights > 0]).sum(), slope, curvature

    def log_likelihood(self, data: Observations, mu: FloatArray, scale: float) -> float:
        return float(-data.weights @ (np.log(2 * np.pi * scale * data.y**3) + 1) / 2)
