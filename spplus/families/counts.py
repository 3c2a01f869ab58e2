"""The Poisson and negative binomial distributions."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy
from scipy import special

from spplus.errors import InputError
from spplus.families.family import (
    Curve,
    Derivatives,
    Family,
    Observations,
    OneTheta,
    Quasi,
    read_theta,
)
from spplus.families.jets import Jet, Seconds, product, quotient, summed
from spplus.families.links import Link
from spplus.families.response import NOT_NEGATIVE
from spplus.matrices.arrays import BoolArray, FloatArray


def is_whole(values: FloatArray) -> BoolArray:
    return np.abs(values - np.round(values)) <= 1e-7 * np.maximum(1, np.abs(values))


class _Counts(Family):
    links = ("log", "identity", "sqrt")
    can_separate = True
    is_discrete = True
    weights_are = "repeats"
    ratio_under_log = "Rate ratio"
    support = NOT_NEGATIVE

    def misreadings(self, data: Observations, label: str, has_known_scale: bool) -> dict[str, str]:
        if not has_known_scale or not len(fractions := data.y[~is_whole(data.y)]):
            return {}
        problem = (
            f"The response {label} is not a whole number in {len(fractions):,} row(s), such as "
            f"{fractions[0]:g}, and the {self.name} family would give each value the variance of a "
            "count of that size. "
            'For a rate, give the counts and offset(log(exposure)). Or use family="quasipoisson".'
        )
        return {"fractional_counts": problem}


class Poisson(_Counts):
    name = "poisson"
    canonical_link = "log"
    variance_polynomial = (0.0, 1.0)
    scale_is_known = True
    quasi: ClassVar[str | None] = "quasipoisson"
    if_overdispersed = 'try family="nb", with cov_type="robust"'
    if_many_zeros = 'try family="ziP", and keep it if its AIC is below that of "nb"'

    def law(self, mu: FloatArray, weights: FloatArray, scale: float) -> Any:
        return scipy.stats.poisson(mu)

    def lacks_likelihood(self, data: Observations, label: str) -> tuple[str, str] | None:
        if not self.scale_is_known or is_whole(data.y).all():
            return None
        return (
            f"The response {label} is not a whole number, so it has no Poisson likelihood",
            'Use family="quasipoisson". For a rate, give the counts and offset(log(exposure)).',
        )

    def unit_deviance(self, y: FloatArray, mu: FloatArray) -> FloatArray:
        return 2 * special.kl_div(y, mu)

    def saturated_log_likelihood(self, data: Observations, scale: float) -> Curve:
        return self.log_likelihood(data.tallied, data.tallied.y, scale), 0.0, 0.0

    def log_likelihood(self, data: Observations, mu: FloatArray, scale: float) -> float:
        if not is_whole(data.y).all():
            return -np.inf
        return float(data.weights @ (special.xlogy(data.y, mu) - mu - special.gammaln(data.y + 1)))

    def starting_mean(self, data: Observations) -> FloatArray:
        return data.y + 0.1


class QuasiPoisson(Quasi, Poisson):
    name = "quasipoisson"


@dataclass(frozen=True)
class NegativeBinomial(_Counts, OneTheta):
    """mgcv's `negbin`: the negative binomial with V(μ) = μ + μ²/θ, for a given θ."""

    theta: float | None = None
    guess: float | None = None

    name = "negbin"
    label_in_r = "Negative Binomial"
    scale_is_known = True
    scale_may_be_freed = False
    parameter_names = ("theta",)
    argument_names = ("theta", "link")

    @classmethod
    def given(cls, link: Link, arguments: Mapping[str, Any]) -> Family:
        (theta,), (guess,) = read_theta(cls.name, arguments, 1)
        if theta is None and not cls.is_extended:
            raise InputError(
                "negbin() needs one positive number for theta, as in negbin(2.5). "
                'To estimate it, use family="nb".'
            )
        return cls(link, theta, guess)

    def law(self, mu: FloatArray, weights: FloatArray, scale: float) -> Any:
        return scipy.stats.nbinom(self.size, self.size / (self.size + mu))

    @property
    def variance_polynomial(self) -> tuple[float, ...]:  # type: ignore[override]
        return 0.0, 1.0, 1 / self.size

    def unit_deviance(self, y: FloatArray, mu: FloatArray) -> FloatArray:
        theta = self.size
        # In this form no two large terms cancel, whether the counts are huge or θ is.
        near = special.xlog1py(y, theta * (y - mu) / (mu * (y + theta)))
        return 2 * (near - theta * np.log1p((y - mu) / (mu + theta)))

    def saturated_log_likelihood(self, data: Observations, scale: float) -> Curve:
        return self.log_likelihood(data.tallied, data.tallied.y, scale), 0.0, 0.0

    def log_likelihood(self, data: Observations, mu: FloatArray, scale: float) -> float:
        y, theta = data.y, self.size
        ways = -special.betaln(y + 1, theta) - np.log(y + theta)
        density = ways + special.xlogy(y, mu / (mu + theta)) - theta * np.log1p(mu / theta)
        return float(data.weights @ density)

    def starting_mean(self, data: Observations) -> FloatArray:
        return np.where(data.y == 0, 1 / 6, data.y)


class EstimableNegativeBinomial(NegativeBinomial):
    """mgcv's `nb`, whose θ is estimated beside the smoothing parameters unless it is given."""

    name = "nb"
    convex_link = "log"
    is_extended = True

    def is_at_limit(self, mu: FloatArray, within: float) -> bool:
        return bool(mu.mean() / self.size < within)

    def score_in_parameters(
        self, data: Observations, score: Jet, mu: Jet
    ) -> tuple[list[Jet], Seconds]:
        share = quotient(mu, [mu[0] + self.size, *mu[1:]])
        once = product(score, share)
        return [once], summed([[product(once, [2 * share[0] - 1, 2 * share[1]])]])

    def saturated_in_parameters(self, data: Observations, scale: float) -> Derivatives:
        data = data.tallied
        y, theta = data.y, self.size
        first = special.digamma(y + theta) - special.digamma(theta) - np.log1p(y / theta)
        second = special.polygamma(1, y + theta) - special.polygamma(1, theta)
        second += y / (theta * (y + theta))
        slope = theta * float(data.weights @ first)
        curvature = slope + theta**2 * float(data.weights @ second)
        return np.array([slope]), np.array([[curvature, 0.0]])

    def half_deviance_in_parameters(self, data: Observations, mu: FloatArray) -> Derivatives:
        y, theta = data.y, self.size
        excess = (y - mu) / (mu + theta)
        slope = theta * float(data.weights @ (excess - np.log1p(excess)))
        curvature = slope - theta**2 * float(data.weights @ (excess**2 / (y + theta)))
        return np.array([slope]), np.array([[curvature]])
