"""Tweedie's distribution for 1 < p < 2: a Poisson sum of gammas, with V(μ) = μᵖ."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy import special

from spplus.errors import InputError, checks
from spplus.families.family import Curve, Derivatives, Family, Observations, read_theta
from spplus.families.jets import Jet, Seconds, composed, product, summed
from spplus.families.links import Link
from spplus.families.response import NOT_NEGATIVE, Tails
from spplus.families.tweedie_series import CompoundPoisson, saturated_log_density, tails
from spplus.matrices.arrays import FloatArray
from spplus.tables.levels import number_text


@dataclass(frozen=True)
class Tweedie(Family):
    """mgcv's `Tweedie`: the Tweedie family with a given power p."""

    p: float | None = None

    name = "Tweedie"
    label_in_r = "Tweedie"
    ratio_under_log = "Rate ratio"
    links = ("log", "identity", "inverse", "sqrt")
    takes_power_link = True
    parameter_names = ("p",)
    argument_names: ClassVar[tuple[str, ...]] = ("p", "link")
    can_separate = True
    support = NOT_NEGATIVE

    @classmethod
    def given(cls, link: Link, arguments: Mapping[str, Any]) -> Family:
        if not isinstance(p := arguments.get("p"), float) or not 1 < p < 2:
            raise InputError(
                'Tweedie() needs a p above 1 and below 2, as in Tweedie(p=1.5). Use "tw" to '
                'estimate it, "quasipoisson" for 1, or "Gamma(link=log)" for 2.'
            )
        return cls(link, p)

    @property
    def power(self) -> float:
        assert self.p is not None
        return self.p

    @property
    def label(self) -> str:
        return f"Tweedie({number_text(self.power)})"

    def variance(self, mu: FloatArray, derivative: int = 0) -> FloatArray:
        p = self.power
        return special.poch(p - derivative + 1, derivative) * mu ** (p - derivative)

    def law(self, mu: FloatArray, weights: FloatArray, scale: float) -> Any:
        return CompoundPoisson(mu, self.power, scale / weights)

    def tails(self, y: FloatArray, mu: FloatArray, weights: FloatArray, scale: float) -> Tails:
        return tails(y, mu, self.power, scale / weights)

    def unit_deviance(self, y: FloatArray, mu: FloatArray) -> FloatArray:
        return 2 * self._half_deviance(y, mu, 0)

    def _half_deviance(self, y: FloatArray, mu: FloatArray, order: int) -> FloatArray:
        """Return half the unit deviance, ∫ (t − y) t⁻ᵖ dt from y to μ, or a derivative in p."""
        positive = np.where(y > 0, y, 1)

        def factor(t: FloatArray, c: float) -> Any:
            """Return the integral of t^(c − 1) (−log t)^order, divided by t^c."""
            if order == 0:
                return 1 / c
            shifted = np.log(t) - 1 / c
            return (-shifted if order == 1 else shifted**2 + 1 / c**2) / c

        def antiderivative(t: FloatArray) -> FloatArray:
            c = 1 - self.power
            return t**c * (t * factor(t, c + 1) - y * factor(t, c))

        return antiderivative(mu) - np.where(y > 0, antiderivative(positive), 0)

    def saturated_log_likelihood(self, data: Observations, scale: float) -> Curve:
        value, slopes, curvatures = saturated_log_density(data, self.power, scale, in_power=False)
        return value, slopes[-1], curvatures[-1, -1]

    def log_likelihood(self, data: Observations, mu: FloatArray, scale: float) -> float:
        misfit = data.weights @ self._half_deviance(data.y, mu, 0) / scale
        return self.saturated_log_likelihood(data, scale)[0] - float(misfit)

    def starting_mean(self, data: Observations) -> FloatArray:
        return np.where(data.y == 0, 0.1, data.y)


@dataclass(frozen=True)
class EstimableTweedie(Tweedie):
    """mgcv's `tw`: the Tweedie family whose power p is estimated unless it is given.

    p lies between the bounds a and b, and the search is in the logit of (p − a) / (b − a).
    """

    a: float = 1.01
    b: float = 1.99
    guess: float | None = None

    name = "tw"
    convex_link = "log"
    settings_in_r: ClassVar = {".a": "a", ".b": "b"}
    takes_power_link = False
    is_extended = True
    argument_names = ("theta", "link", "a", "b")

    @classmethod
    def given(cls, link: Link, arguments: Mapping[str, Any]) -> Family:
        a, b = (checks.number(arguments.get(n, getattr(cls, n)), n) for n in ("a", "b"))
        (p,), (guess,) = read_theta(cls.name, arguments, 1)
        if not 1 < a < (p or guess or (a + b) / 2) < b < 2:
            raise InputError(f"tw() needs 1 < a < p < b < 2, where a is {a:g} and b is {b:g}.")
        return cls(link, p, a, b, guess)

    @property
    def arguments(self) -> dict[str, Any]:
        return self._not_default(theta=self.p or (self.guess and -self.guess), a=self.a, b=self.b)

    @property
    def power(self) -> float:
        return self.p or self.guess or (self.a + self.b) / 2

    @property
    def label(self) -> str:
        return "Tweedie" + (f"(p={round(self.p, 3):g})" if self.p else "")

    @property
    def start(self) -> tuple[float, ...]:
        return () if self.p else (float(special.logit(self._share)),)

    def at(self, searched: FloatArray) -> Family:
        return replace(self, p=self.a + (self.b - self.a) * float(special.expit(searched[0])))

    def crashes_mgcv_by_ml(self, weights: FloatArray) -> tuple[str, str] | None:
        is_convex = self.link.name == self.convex_link
        return None if is_convex else (f"tw(link={self.link.name})", "the log link")

    def is_at_limit(self, mu: FloatArray, within: float) -> bool:
        return min(self._share, 1 - self._share) < within / 10

    def score_in_parameters(
        self, data: Observations, score: Jet, mu: Jet
    ) -> tuple[list[Jet], Seconds]:
        slope, curvature = self._power_slopes
        log_mu = composed([np.log(mu[0]), 1 / mu[0], -1 / mu[0] ** 2], mu)
        in_p = product(score, [-term for term in log_mu])
        twice = product(in_p, [curvature - slope**2 * log_mu[0], -(slope**2) * log_mu[1]])
        return [[slope * term for term in in_p]], summed([[twice]])

    def saturated_in_parameters(self, data: Observations, scale: float) -> Derivatives:
        _, gradient, hessian = saturated_log_density(data, self.power, scale, in_power=True)
        slopes, curvatures = self._in_logit(gradient[0], hessian[0, 0])
        return slopes, np.append(curvatures, [[self._power_slopes[0] * hessian[0, 1]]], axis=1)

    def half_deviance_in_parameters(self, data: Observations, mu: FloatArray) -> Derivatives:
        first, second = (data.weights @ self._half_deviance(data.y, mu, order) for order in (1, 2))
        return self._in_logit(float(first), float(second))

    def _in_logit(self, first: float, second: float) -> Derivatives:
        """Convert two derivatives in p to a gradient and a Hessian on the search's scale."""
        slope, curvature = self._power_slopes
        return np.array([first * slope]), np.array([[second * slope**2 + first * curvature]])

    @property
    def _share(self) -> float:
        """The position of p between its bounds, (p − a) / (b − a)."""
        return (self.power - self.a) / (self.b - self.a)

    @property
    def _power_slopes(self) -> tuple[float, float]:
        """The first two derivatives of p in the searched parameter, the logit of `_share`."""
        slope = (self.b - self.a) * self._share * (1 - self._share)
        return slope, slope * (1 - 2 * self._share)
