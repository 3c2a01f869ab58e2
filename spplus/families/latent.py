"""Families whose μ is the linear predictor itself, and not the mean of the response."""

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from spplus.families.family import Curve, Derivatives, Family, Observations
from spplus.matrices.arrays import BoolArray, FloatArray


class Expected(NamedTuple):
    """What is predicted on the scale of the response. Classes, if any, are one more axis."""

    value: FloatArray
    slope: FloatArray  # in η
    in_parameters: FloatArray  # its slopes in those of the search, along a last axis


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
    latent_name = ""  # what η is, in a label

    @property
    def predicts_mean(self) -> bool:
        return False

    @abstractmethod
    def expected(self, eta: FloatArray) -> Expected: ...

    @abstractmethod
    def interval(self, value: FloatArray, reach: FloatArray) -> tuple[FloatArray, FloatArray]:
        """About an expected value. It is symmetric on a scale that keeps it within range."""

    @abstractmethod
    def law(self, eta: FloatArray) -> Any:
        """With scipy's `rvs`, `cdf`, `sf` and `pmf`."""

    @abstractmethod
    def parameter_information(self, data: Observations, eta: FloatArray) -> Derivatives:
        """Between each row's η and the k parameters of the search, (n, k), and among those."""

    def allows(self, eta: FloatArray, mu: FloatArray) -> bool:
        return bool(np.isfinite(eta).all())

    def is_possible(self, mu: FloatArray) -> BoolArray:
        return np.isfinite(self.variance(mu)) & (self.variance(mu) > 0)

    def saturated_log_likelihood(self, data: Observations, scale: float) -> Curve:
        return 0.0, 0.0, 0.0

    def saturated_in_parameters(self, data: Observations, scale: float) -> Derivatives:
        count = self.expected(np.empty(0)).in_parameters.shape[-1]
        return np.zeros(count), np.zeros((count, count + 1))

    def log_likelihood(self, data: Observations, mu: FloatArray, scale: float) -> float:
        return -float(data.weights @ self.unit_deviance(data.y, mu)) / 2
