"""Link functions, η = g(μ), with the derivatives of μ(η) that Newton's method needs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from spplus.matrices.arrays import FloatArray

# As in R, a mean stays this far from the edge of its range, so that weights stay positive.
EDGE = float(np.finfo(float).eps)
_LOGIT_EDGE = 30.0  # beyond this η, R's binomial() puts the mean at its edge


class Link(ABC):
    name: str

    @abstractmethod
    def __call__(self, mu: FloatArray) -> FloatArray:
        """Return the linear predictor η = g(μ)."""

    @abstractmethod
    def mean(self, eta: FloatArray) -> FloatArray:
        """Return the mean μ = g⁻¹(η), or NaN where η is outside the link's range."""

    def mean_near(self, eta: FloatArray, end: FloatArray) -> FloatArray:
        """Return the mean at one end of an interval about η."""
        return self.mean(end)

    @abstractmethod
    def slope(self, eta: FloatArray) -> FloatArray:
        """Return dμ/dη."""

    @abstractmethod
    def slope_ratios(self, eta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the second, third and fourth derivatives of μ(η), each divided by the first."""


@dataclass(frozen=True)
class Power(Link):
    """A power link, for which μ = η^exponent."""

    name: str
    exponent: float

    def __call__(self, mu: FloatArray) -> FloatArray:
        return mu ** (1 / self.exponent)

    def mean(self, eta: FloatArray) -> FloatArray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return eta**self.exponent

    def mean_near(self, eta: FloatArray, end: FloatArray) -> FloatArray:
        """Return the mean at one end of an interval about η.

        Except for the identity, a power link has no mean across η = 0. An end that lies across 0
        from η gets the limit of the mean at 0.
        """
        is_beyond = (end * eta < 0) & (self.exponent != 1)
        return self.mean(np.where(is_beyond, np.copysign(0, eta), end))

    def slope(self, eta: FloatArray) -> FloatArray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.exponent * eta ** (self.exponent - 1)

    def slope_ratios(self, eta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        if self.exponent == 1:
            return (np.zeros_like(eta),) * 3
        second = (self.exponent - 1) / eta
        third = second * (self.exponent - 2) / eta
        return second, third, third * (self.exponent - 3) / eta


class Log(Link):
    name = "log"

    def __call__(self, mu: FloatArray) -> FloatArray:
        return np.log(mu)

    def mean(self, eta: FloatArray) -> FloatArray:
        with np.errstate(over="ignore"):
            return np.maximum(np.exp(eta), EDGE)

    def slope(self, eta: FloatArray) -> FloatArray:
        return self.mean(eta)

    def slope_ratios(self, eta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        return (np.ones_like(eta),) * 3


class Logit(Link):
    name = "logit"

    def __call__(self, mu: FloatArray) -> FloatArray:
        return special.logit(mu)

    def mean(self, eta: FloatArray) -> FloatArray:
        odds = np.exp(np.where(np.abs(eta) > _LOGIT_EDGE, -np.sign(eta) * np.log(EDGE), eta))
        return odds / (1 + odds)

    def slope(self, eta: FloatArray) -> FloatArray:
        return np.where(np.abs(eta) > _LOGIT_EDGE, EDGE, special.expit(eta) * special.expit(-eta))

    def slope_ratios(self, eta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        skew, spread = -np.tanh(eta / 2), self.slope(eta)
        return skew, 1 - 6 * spread, skew * (1 - 12 * spread)


class Probit(Link):
    name = "probit"

    def __call__(self, mu: FloatArray) -> FloatArray:
        return special.ndtri(mu)

    def mean(self, eta: FloatArray) -> FloatArray:
        return np.clip(special.ndtr(eta), EDGE, 1 - EDGE)

    def slope(self, eta: FloatArray) -> FloatArray:
        return np.maximum(np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi), EDGE)

    def slope_ratios(self, eta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        return -eta, eta**2 - 1, eta * (3 - eta**2)


class ComplementaryLogLog(Link):
    name = "cloglog"

    def __call__(self, mu: FloatArray) -> FloatArray:
        return np.log(-np.log1p(-mu))

    def mean(self, eta: FloatArray) -> FloatArray:
        return np.clip(-np.expm1(-self._hazard(eta)), EDGE, 1 - EDGE)

    def slope(self, eta: FloatArray) -> FloatArray:
        hazard = self._hazard(eta)
        return np.maximum(hazard * np.exp(-hazard), EDGE)

    def slope_ratios(self, eta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        h = self._hazard(eta)
        return 1 - h, 1 - 3 * h + h**2, 1 - 7 * h + 6 * h**2 - h**3

    @staticmethod
    def _hazard(eta: FloatArray) -> FloatArray:
        return np.exp(np.minimum(eta, 4.0))  # μ has reached its edge by η = 3.6


class Cauchit(Link):
    name = "cauchit"

    def __call__(self, mu: FloatArray) -> FloatArray:
        return np.tan(np.pi * (mu - 0.5))

    def mean(self, eta: FloatArray) -> FloatArray:
        return np.clip(np.arctan2(1, -eta) / np.pi, EDGE, 1 - EDGE)

    def slope(self, eta: FloatArray) -> FloatArray:
        return np.maximum(1 / (np.pi * (1 + eta**2)), EDGE)

    def slope_ratios(self, eta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        u = 1 / (1 + eta**2)
        return -2 * eta * u, (6 * eta**2 - 2) * u**2, 24 * eta * (1 - eta**2) * u**3


LINKS: dict[str, Link] = {
    link.name: link
    for link in (
        Power("identity", 1),
        Power("inverse", -1),
        Power("sqrt", 2),
        Power("1/mu^2", -0.5),
        Log(),
        Logit(),
        Probit(),
        ComplementaryLogLog(),
        Cauchit(),
    )
}


def power_link(power: float) -> Link:
    """Return the link of R's power(): η = μ^power, or the log link for a power of 0 or less."""
    if power <= 0 or power == 1:
        return LINKS["identity" if power == 1 else "log"]
    return Power(f"mu^{round(power, 3):g}", 1 / power)
