"""The scaled t family, for heavy tails: (y − μ)/σ is Student's t on ν degrees of freedom."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import scipy
from scipy import special

from spplus.errors import InputError, checks
from spplus.families.family import Curve, Derivatives, Family, Observations, read_theta
from spplus.families.jets import Jet, Seconds, product, quotient, summed
from spplus.families.links import Link
from spplus.families.non_exponential import NonExponential
from spplus.matrices.arrays import FloatArray

_AS_NORMAL = 999  # mgcv prints a larger ν as Inf


@dataclass(frozen=True)
class ScaledT(NonExponential):
    """mgcv's `scat`. Unless ν and σ are given, the search is in log(ν − min_df) and log σ.

    Half the deviance is A/2 · log(1 + r²/C), for the residual r, A = ν + 1 and C = νσ².
    """

    nu: float | None = None
    sigma: float | None = None
    min_df: float = 3.0
    guess: tuple[float, float] | None = None
    takes_weights: bool = False

    name = "scat"
    label_in_r = "Scaled t"
    settings_in_r: ClassVar = {".min.df": "min_df"}
    links = ("identity", "log", "inverse")
    parameter_names = ("nu", "sigma")
    argument_names = ("theta", "link", "min.df")

    @classmethod
    def given(cls, link: Link, arguments: Mapping[str, Any]) -> Family:
        min_df = checks.number(arguments.get("min.df", cls.min_df), "min.df")
        (nu, sigma), (guess, guessed_sigma) = read_theta(cls.name, arguments, 2)
        if not 2 <= min_df < (nu or guess or np.inf):
            raise InputError(
                f"scat() needs a min.df of 2 or more, and below theta[1]. It is {min_df:g}."
            )
        return cls(link, nu, sigma, min_df, (guess, guessed_sigma) if guess else None)

    @property
    def arguments(self) -> dict[str, Any]:
        guess = self.guess and (-self.guess[0], self.guess[1])
        return self._not_default(theta=self._shape if self.nu else guess, min_df=self.min_df)

    @property
    def label(self) -> str:
        if not self.nu:
            return "scaled t"
        nu, sigma = (f"{round(value, 3):.15g}" for value in self._shape)
        return f"Scaled t({'Inf' if self.nu > _AS_NORMAL else nu},{sigma})"

    def misreadings(self, data: Observations, label: str, has_known_scale: bool) -> dict[str, str]:
        problem = (
            "scat counts `weights` in the estimates, and not in their errors or the edf. If the "
            "weights are counts, repeat the rows instead, as in "
            "data.loc[data.index.repeat(weights)]. "
            'For precisions, use family="gaussian" with cov_type="robust".'
        )
        return {"scat_weights": problem} if (data.weights != 1).any() and self.is_mgcvs else {}

    def started_on(self, data: Observations) -> Family:
        return replace(self, guess=(self.min_df + np.exp(1.5), 0.8 * float(data.y.std(ddof=1))))

    @property
    def start(self) -> tuple[float, ...]:
        nu, sigma = self._shape
        return () if self.nu else (float(np.log(nu - self.min_df)), float(np.log(sigma)))

    def at(self, searched: FloatArray) -> Family:
        beyond, sigma = np.exp(searched).tolist()
        return replace(self, nu=self.min_df + beyond, sigma=sigma)

    def is_at_limit(self, mu: FloatArray, within: float) -> bool:
        nu = self._shape[0]
        return min(2 / nu, nu - self.min_df) < within

    def law(self, mu: FloatArray, weights: FloatArray, scale: float) -> Any:
        nu, sigma = self._shape
        return scipy.stats.t(nu, mu, sigma)

    def variance(self, mu: FloatArray, derivative: int = 0) -> FloatArray:
        nu, sigma = self._shape
        return np.full_like(mu, 0 if derivative else sigma**2 * nu / (nu - 2))

    def information(self, data: Observations, mu: FloatArray) -> FloatArray:
        """Return each row's expected information in μ, without its prior weight.

        mgcv leaves the prior weights out here, and so out of the edf and the covariance.
        """
        nu, sigma = self._shape
        weights = data.weights if self.takes_weights else np.ones_like(mu)
        return weights * ((nu + 1) / ((nu + 3) * sigma**2))

    def unit_deviance(self, y: FloatArray, mu: FloatArray) -> FloatArray:
        nu, sigma = self._shape
        return (nu + 1) * np.log1p(((y - mu) / sigma) ** 2 / nu)

    def score(self, y: FloatArray, mu: Jet) -> list[FloatArray]:
        nu, sigma = self._shape
        pull = product([mu[0] - y, *mu[1:]], self._share(y, mu))
        return [(nu + 1) / (nu * sigma**2) * term for term in product(pull, mu[1:])]

    def saturated_log_likelihood(self, data: Observations, scale: float) -> Curve:
        nu, sigma = self._shape
        peak = -special.betaln(nu / 2, 0.5) - np.log(nu * sigma**2) / 2
        return float(data.weights.sum() * peak), 0.0, 0.0

    def log_likelihood(self, data: Observations, mu: FloatArray, scale: float) -> float:
        misfit = data.weights @ self.unit_deviance(data.y, mu) / 2
        return self.saturated_log_likelihood(data, scale)[0] - float(misfit)

    def starting_mean(self, data: Observations) -> FloatArray:
        y = np.where(data.y == 0, 0.1, data.y)
        return np.maximum(y, 0.1 * np.abs(y).min()) if self.link.name == "log" else y

    def score_in_parameters(
        self, data: Observations, score: Jet, mu: Jet
    ) -> tuple[list[Jet], Seconds]:
        (a, aa), (c, cc), u = *self._log_slopes, self._share(data.y, mu)
        with_u = product(score, u)
        with_uu = product(with_u, u)

        def combined(plain: float, once: float, twice: float) -> Jet:
            terms = zip(score, with_u, with_uu, strict=True)
            return [plain * f + once * g + twice * h for f, g, h in terms]

        plain, cross = np.outer(a, a) + aa, np.outer(a, c) + np.outer(c, a) + cc + np.outer(c, c)
        twice = [
            [combined(plain[i, j], -cross[i, j], 2 * c[i] * c[j]) for j in (0, 1)] for i in (0, 1)
        ]
        return [combined(a[i], -c[i], 0) for i in (0, 1)], summed(twice)

    def half_deviance_in_parameters(self, data: Observations, mu: FloatArray) -> Derivatives:
        (a, aa), (c, cc), (u,) = *self._log_slopes, self._share(data.y, [mu])
        weights = data.weights * (self._shape[0] + 1) / 2
        value = data.weights @ self.unit_deviance(data.y, mu) / 2
        first, second = weights @ (u - 1), weights @ (u * (1 - u))  # in log C
        cross = np.outer(a, c) + np.outer(c, a) + cc
        hessian = value * (np.outer(a, a) + aa) + first * cross + second * np.outer(c, c)
        return value * a + first * c, hessian

    def saturated_in_parameters(self, data: Observations, scale: float) -> Derivatives:
        nu = self._shape[0]
        beyond, halves = nu - self.min_df, [nu / 2, (nu + 1) / 2]
        slope = beyond * (np.diff(special.digamma(halves))[0] - 1 / nu) / 2
        curvature = beyond**2 * (np.diff(special.polygamma(1, halves))[0] / 4 + 0.5 / nu**2)
        total = data.weights.sum()
        return total * np.array([slope, -1]), total * np.diag([slope + curvature, 0, 0])[:2]

    @property
    def _shape(self) -> tuple[float, float]:
        """The parameters ν and σ, or their starting values if they are still to be estimated."""
        if self.nu and self.sigma:
            return self.nu, self.sigma
        return self.guess or (self.min_df + 1, 1.0)

    def _share(self, y: FloatArray, mu: Jet) -> list[FloatArray]:
        """Return u = C / (C + r²) and its derivatives in η, for the residual r and C = νσ²."""
        nu, sigma = self._shape
        r = [(mu[0] - y) / sigma, *(term / sigma for term in mu[1:])]
        squares = product(r, r)
        constant = [np.full_like(y, nu), *[np.zeros(1)] * (len(mu) - 1)]
        return quotient(constant, [nu + squares[0], *squares[1:]])

    @property
    def _log_slopes(self) -> tuple[Derivatives, Derivatives]:
        """The gradient and Hessian, in the searched parameters, of log(ν + 1) and of log(νσ²)."""
        nu = self._shape[0]
        a, c = (nu - self.min_df) / (nu + 1), (nu - self.min_df) / nu
        return (
            (np.array([a, 0]), np.diag([a * (1 - a), 0])),
            (np.array([c, 2]), np.diag([c * (1 - c), 0])),
        )
