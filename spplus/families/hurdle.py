"""Counts with a separate chance of a zero, as in Wood, Pya and Säfken (2016).

A count is positive with chance p = 1 − exp(−exp(u)), where u = intercept + slope · η. It is then
Poisson with λ = exp(η), cut off at zero. An intercept of 0 and a slope of 1 give the Poisson.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from spplus.errors import InputError, checks
from spplus.families.counts import is_whole
from spplus.families.family import Derivatives, Family, Observations
from spplus.families.jets import Jet, Seconds, product, summed
from spplus.families.links import Link
from spplus.families.non_exponential import Latent
from spplus.families.response import Ends, Expected, Support
from spplus.matrices.arrays import FloatArray

_CERTAIN = 6.5  # beyond this u, 1 − p is below 1e-288
_LARGEST = 300.0  # the largest size of an exponent
_WIDEST, _HALVINGS = 100.0, 50  # the range and the steps of the bisection for a count's best η
_TINY = float(np.finfo(float).tiny)


@dataclass(frozen=True)
class ZeroInflatedPoisson(Latent):
    """mgcv's `ziP`. The search is in the intercept and log(slope − b), which are its `theta`.

    Half the deviance is exp(u) for a zero. For another count it is the Poisson's, plus G(u) − G(η),
    where G(u) = −log p.
    """

    intercept: float | None = None
    slope: float | None = None
    b: float = 0.0
    takes_weights: bool = False

    name = "ziP"
    parameter_names = ("intercept", "slope")
    argument_names = ("theta", "link", "b")
    support = Support("a whole number, zero or positive", lambda y: (y >= 0) & is_whole(y))
    null_has_offset = False
    label_in_r = "Zero inflated Poisson"
    settings_in_r: ClassVar = {".b": "b"}
    predictor_name = "log of the Poisson parameter"
    has_log_totals = True

    @classmethod
    def given(cls, link: Link, arguments: Mapping[str, Any]) -> Family:
        theta, b = arguments.get("theta"), checks.number(arguments.get("b", cls.b), "b")
        if b < 0:
            raise InputError(f"b in ziP() must be zero or positive, not {b:g}.")
        if theta is None:
            return cls(link, b=b)
        is_pair = isinstance(theta, tuple) and len(theta) == 2
        if not is_pair or not all(isinstance(v, float) and abs(v) < _LARGEST for v in theta):
            raise InputError(f"theta in ziP() must be 2 numbers of moderate size, not {theta!r}.")
        return cls(link, b=b).at(np.array(theta))

    @property
    def arguments(self) -> dict[str, Any]:
        theta = None
        if self.slope is not None:  # rounded, so that a given theta is written as it was given
            theta = self.intercept, round(float(np.log(max(self.slope - self.b, _TINY))), 13) + 0.0
        return self._not_default(theta=theta, b=self.b)

    def observations(
        self, response: FloatArray | pd.Categorical, weights: FloatArray, label: str
    ) -> Observations:
        data = super().observations(response, weights, label)
        if data.y.max() < 2:
            raise InputError(f'{label} has no count above 1. Use family="binomial", not ziP.')
        if self.slope is None and data.y.min() > 0:
            raise InputError(f'{label} has no zeros. Use family="poisson" or "nb", not ziP.')
        if (weights != 1).any() and not self.takes_weights:
            raise InputError(
                "ziP takes no `weights`, since mgcv counts them in its derivatives but not in its "
                'deviance. Repeat or leave out rows, or use family="nb".'
            )
        return data

    @property
    def start(self) -> tuple[float, ...]:
        return (0.0, 0.0) if self.slope is None else ()

    def at(self, searched: FloatArray) -> Family:
        return replace(
            self, intercept=float(searched[0]), slope=self.b + float(np.exp(searched[1]))
        )

    def departures(self, y: FloatArray) -> list[str]:
        return [
            "As in mgcv, the terms and `fittedvalues` are on the scale of the log of the Poisson "
            "parameter, which is not the mean. effect() and predict(type='response') are of means."
        ]

    def is_at_limit(self, mu: FloatArray, within: float) -> bool:
        return self._slope - self.b < within

    def starting_mean(self, data: Observations) -> FloatArray:
        return np.log(np.where(data.y == 0, 0.2, data.y))

    # The likelihood

    def unit_deviance(self, y: FloatArray, mu: FloatArray) -> FloatArray:
        u = self._u(mu)
        poisson = _exp(mu) - y * mu + special.gammaln(y + 1)
        return 2 * np.where(y > 0, poisson + log_chance(mu) - log_chance(u), _exp(u))

    def least_unit_deviance(self, y: FloatArray) -> FloatArray:
        """Return the least value over η of each row's −2 log f, which is convex in η.

        For a count of zero that value is 0.
        """
        counts, of_row = np.unique(y, return_inverse=True)
        eta = np.zeros_like(counts)
        for step in _WIDEST / 2.0 ** np.arange(1, _HALVINGS):
            eta -= step * np.sign(self.score(counts, [eta, eta])[0])
        return np.where(counts > 0, self.unit_deviance(counts, eta), 0.0)[of_row]

    def score(self, y: FloatArray, mu: Jet) -> list[FloatArray]:
        eta, length = mu[0], len(mu) - 1
        rate = _exp(eta)
        of_count = [rate + r for r in r_jet(eta, length)]
        of_count[0] = of_count[0] - y
        return [
            self._slope ** (order + 1) * of_zero + (y > 0) * of_count[order]
            for order, of_zero in enumerate(self._in_u(y, eta, length))
        ]

    def information(self, data: Observations, mu: FloatArray) -> FloatArray:
        of_zero = self._slope**2 * self._information_in_u(mu)
        return data.weights * (of_zero + _chance(self._u(mu)) * truncated(mu)[1])

    def parameter_information(self, data: Observations, eta: FloatArray) -> Derivatives:
        levers = self._u_slopes(eta)
        weighted = levers * (data.weights * self._information_in_u(eta))[:, np.newaxis]
        return self._slope * weighted, levers.T @ weighted

    def score_in_parameters(
        self, data: Observations, score: Jet, mu: Jet
    ) -> tuple[list[Jet], Seconds]:
        in_u = [data.weights * term for term in self._in_u(data.y, mu[0], 4)]
        # These are jets in η. `first` and `second` are the derivatives of half the deviance in u,
        # and `lever` is the derivative of u in the second searched parameter.
        first, second = ([self._slope**k * f for k, f in enumerate(in_u[j:])] for j in (0, 1))
        lever = [(self._slope - self.b) * term for term in mu]
        once, cross = product(first, lever), product(second, lever)
        twice = [f + g for f, g in zip(product(cross, lever), once, strict=False)]
        return [first[1:], once[1:]], summed([[second[1:], cross[1:]], [cross[1:], twice[1:]]])

    def half_deviance_in_parameters(self, data: Observations, mu: FloatArray) -> Derivatives:
        first, second = (data.weights * term for term in self._in_u(data.y, mu, 2))
        levers = self._u_slopes(mu)
        gradient = first @ levers
        return gradient, levers.T * second @ levers + np.diag([0, gradient[1]])

    # The response

    def expected(self, eta: FloatArray) -> Expected:
        u, (mean, variance) = self._u(eta), truncated(eta)
        value = _chance(u) * mean
        in_u = value * r_jet(u, 1)[0]
        slope = self._slope * in_u + _chance(u) * variance
        return Expected(value, slope[..., np.newaxis], in_u[..., np.newaxis] * self._u_slopes(eta))

    def mean_interval(self, eta: FloatArray, eta_reach: FloatArray, reach: FloatArray) -> Ends:
        value = self.mean_response(eta)
        factor = _exp(reach / np.maximum(value, _TINY))
        return value / factor, value * factor

    def mean_response(self, mu: FloatArray) -> FloatArray:
        return _chance(self._u(mu)) * truncated(mu)[0]

    def variance(self, mu: FloatArray, derivative: int = 0) -> FloatArray:
        u, (mean, variance) = self._u(mu), truncated(mu)
        return _chance(u) * (variance + np.exp(-_exp(u)) * mean**2)

    def law(self, mu: FloatArray, weights: FloatArray, scale: float) -> Any:
        return Hurdle(_exp(mu), _exp(self._u(mu)))

    @property
    def _slope(self) -> float:
        return self.b + 1 if self.slope is None else self.slope

    def _u(self, eta: FloatArray) -> FloatArray:
        """Return u = intercept + slope · η, the complementary log-log of P(y > 0)."""
        return (self.intercept or 0.0) + self._slope * eta

    def _u_slopes(self, eta: FloatArray) -> FloatArray:
        """Return the derivatives of u in the two searched parameters, along a new last axis."""
        return np.stack([np.ones_like(eta), (self._slope - self.b) * eta], axis=-1)

    def _information_in_u(self, eta: FloatArray) -> FloatArray:
        u = np.minimum(self._u(eta), _CERTAIN)
        return _exp(u) * r_jet(u, 1)[0]

    def _in_u(self, y: FloatArray, eta: FloatArray, length: int) -> list[FloatArray]:
        """Return the first `length` derivatives of half the unit deviance in u."""
        u = self._u(eta)
        of_zero = _exp(u)
        return [np.where(y > 0, -r, of_zero) for r in r_jet(u, length)]


def _exp(x: FloatArray) -> FloatArray:
    """Return exp(x), with x clipped so that the result neither overflows nor is zero."""
    return np.exp(np.clip(x, -_LARGEST, _LARGEST))


def _chance(u: FloatArray) -> FloatArray:
    """Return the probability of a positive count, 1 − exp(−exp(u))."""
    return -np.expm1(-_exp(u))


def log_chance(u: FloatArray) -> FloatArray:
    return np.log(_chance(u)) + np.minimum(u + _LARGEST, 0)


def r_jet(u: FloatArray, length: int) -> list[FloatArray]:
    """Return r = h / (exp(h) − 1), for h = exp(u), and its derivatives in u, `length` terms in all.

    r is −G′, the slope of the log probability of a positive count. The slope of r is r (1 − r − h).
    """
    h = _exp(np.minimum(u, _CERTAIN))
    r: list[FloatArray] = [h / np.expm1(h)]
    while len(r) < length:
        # For a small h, 1 − r would be all rounding.
        rest = np.where(h < 1e-5, h / 2 - h**2 / 12, 1 - r[0])
        r.append(product(r, [rest - h, *(-term - h for term in r[1:])])[-1])
    return r


def truncated(eta: FloatArray) -> list[FloatArray]:
    """Return the mean and the variance of a zero-truncated Poisson count of rate exp(η)."""
    return [_exp(eta) + r for r in r_jet(eta, 2)]


@dataclass(frozen=True, eq=False)
class Hurdle:
    """The distribution of a ziP count, with the methods of a scipy.stats distribution."""

    rate: FloatArray
    hazard: FloatArray  # −log of the chance of a zero

    def rvs(self, size: tuple[int, ...], random_state: np.random.Generator) -> FloatArray:
        """Draw random counts.

        A positive count is the first event of a Poisson process, plus the events in the time left.
        """
        left = self.rate + np.log1p(random_state.uniform(size=size) * np.expm1(-self.rate))
        is_positive = random_state.exponential(size=size) < self.hazard
        return is_positive * (1.0 + random_state.poisson(np.maximum(left, 0)))

    def sf(self, y: FloatArray) -> FloatArray:
        return np.where(y < 0, 1, self._share * special.pdtrc(np.floor(abs(y)), self.rate))

    def cdf(self, y: FloatArray) -> FloatArray:
        return np.maximum(1 - self.sf(y), 0)

    def pmf(self, y: FloatArray) -> FloatArray:
        poisson = np.exp(special.xlogy(y, self.rate) - self.rate - special.gammaln(y + 1))
        return np.where(y > 0, self._share * poisson, np.exp(-self.hazard))

    @property
    def _share(self) -> FloatArray:
        """The probability of a positive count, divided by that probability under the Poisson."""
        return np.expm1(-self.hazard) / np.expm1(-self.rate)
