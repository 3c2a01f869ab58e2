"""Beta regression, for proportions that do not come from counts.

The model is y ~ Beta(μφ, (1 − μ)φ) (Ferrari and Cribari-Neto 2004).
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import scipy
from scipy import special

from spplus.errors import checks
from spplus.families.family import (
    Departure,
    Derivatives,
    Family,
    Observations,
    OneTheta,
    read_theta,
)
from spplus.families.jets import Jet, Seconds, composed, product, summed
from spplus.families.links import Link, Logit
from spplus.families.non_exponential import ByLikelihood
from spplus.families.response import SHARES
from spplus.matrices.arrays import FloatArray

_CAUSE = "beta regression"
NEAREST_FOR_MGCV = 1e-8  # the least distance from 0 or 1 at which mgcv finds a row's best mean
CAUCHIT_NOTE = (
    "With the cauchit link, mgcv's betar has half the link's second derivative in its criterion, "
    "so it ends at a slightly different sp and theta. This fit is at the true minimum."
)
EDGE_NOTE = (
    f"For responses within {NEAREST_FOR_MGCV:g} of 0 or 1, mgcv's betar misses the saturated "
    "likelihood, so its deviance is too small, or even negative. The fit is the same, and the "
    "deviance here is the true one."
)


@dataclass(frozen=True)
class Beta(ByLikelihood, OneTheta):
    """mgcv's `betar`. Unless φ is given, the search is in its logarithm.

    The best μ for a row is not y, and has no closed form. So the fit minimises −2 log f, and the
    true deviance is found once, at the end.
    """

    phi: float | None = None
    eps: float = 100 * float(np.finfo(float).eps)
    guess: float | None = None

    name = "betar"
    label_in_r = "Beta regression"
    settings_in_r: ClassVar = {".betarEps": "eps"}
    links = ("logit", "probit", "cloglog", "cauchit")
    parameter_names = ("phi",)
    argument_names = ("theta", "link", "eps")
    support = SHARES

    @classmethod
    def given(cls, link: Link, arguments: Mapping[str, Any]) -> Family:
        (phi,), (guess,) = read_theta(cls.name, arguments, 1)
        return cls(link, phi, checks.positive(arguments.get("eps", cls.eps), "eps", 0.5), guess)

    @property
    def arguments(self) -> dict[str, Any]:
        return super().arguments | self._not_default(eps=self.eps)

    def observations(
        self, response: FloatArray | pd.Categorical, weights: FloatArray, label: str
    ) -> Observations:
        y = super().observations(response, weights, label).y
        return Observations(np.clip(y, self.eps, 1 - self.eps), weights)

    def misreadings(self, data: Observations, label: str, has_known_scale: bool) -> dict[str, str]:
        y = data.y[data.weights > 0]
        at_bound = np.isin(y, (self.eps, 1 - self.eps))
        nearest = np.minimum(y, 1 - y)[~at_bound].min(initial=0.5)
        # If other responses lie at least half as far out on the logit scale as the bound does,
        # an exact 0 or 1 is only such a value, rounded.
        if not at_bound.any() or self.eps != Beta.eps or nearest < np.sqrt(self.eps):
            return {}
        problem = (
            f"The response {label} is exactly 0 or 1 in {at_bound.sum():,} row(s), which a beta "
            f"distribution cannot give. They would be moved inside by {self.eps:.1e}, and the fit "
            f"depends on that distance. Choose it, as in betar(eps={nearest / 2:.1g}), about half "
            'the distance of the nearest other response, or use family="quasibinomial".'
        )
        return {"beta_bounds": problem}

    def departures(self, y: FloatArray) -> list[str]:
        notes = [CAUCHIT_NOTE] if self.link.name == "cauchit" else []
        return [*notes, EDGE_NOTE] if self._is_at_edge(y) else notes

    def without_departures(self, y: FloatArray) -> Departure | None:
        clear = replace(self, eps=1e-6) if self._is_at_edge(y) else self
        if self.link.name == "cauchit":
            return Departure(_CAUSE, CAUCHIT_NOTE, "the logit link", replace(clear, link=Logit()))
        return None if clear is self else Departure(_CAUSE, EDGE_NOTE, "betar(eps=1e-6)", clear)

    def law(self, mu: FloatArray, weights: FloatArray, scale: float) -> Any:
        return scipy.stats.beta(mu * self.size, (1 - mu) * self.size)

    def _is_at_edge(self, y: FloatArray) -> bool:
        """Return True if a response is so near 0 or 1 that mgcv gets the deviance wrong."""
        return bool(max(np.minimum(y, 1 - y).min(), self.eps) < NEAREST_FOR_MGCV)

    @property
    def variance_polynomial(self) -> tuple[float, ...]:  # type: ignore[override]
        return 0.0, 1 / (1 + self.size), -1 / (1 + self.size)

    def information(self, data: Observations, mu: FloatArray) -> FloatArray:
        return data.weights * self._slopes(data.y, mu, 1)[1]

    def unit_deviance(self, y: FloatArray, mu: FloatArray) -> FloatArray:
        a, b = mu * self.size, (1 - mu) * self.size
        return 2 * (special.betaln(a, b) - (a - 1) * np.log(y) - (b - 1) * np.log1p(-y))

    def least_unit_deviance(self, y: FloatArray) -> FloatArray:
        """Return the least value over μ of each row's −2 log f.

        The best μ is found by bisection on its logit, since the slope of −log f rises with μ.
        """
        logit, step = np.zeros_like(y), 16.0
        for _ in range(45):
            logit -= step * np.sign(self._slopes(y, special.expit(logit), 0)[0])
            step /= 2
        return self.unit_deviance(y, special.expit(logit))

    def score(self, y: FloatArray, mu: Jet) -> list[FloatArray]:
        return product(composed(self._slopes(y, mu[0], len(mu) - 2), mu), mu[1:])

    def score_in_parameters(
        self, data: Observations, score: Jet, mu: Jet
    ) -> tuple[list[Jet], Seconds]:
        phi = self.size
        a, b = mu[0] * phi, (1 - mu[0]) * phi
        of_a, of_b = ([_polygamma(n, shape) for n in range(4)] for shape in (a, b))

        def through_shapes(n: int, times: int) -> FloatArray:
            """Return φⁿ⁺¹ (aᵗ ψ⁽ⁿ⁺ᵗ⁾(a) ∓ bᵗ ψ⁽ⁿ⁺ᵗ⁾(b)), a term of the t-th derivative in log φ.

            t is `times`, and the sign is minus for an even n.
            """
            first, second = a**times * of_a[n + times], b**times * of_b[n + times]
            return phi ** (n + 1) * (first - (-1) ** n * second)

        plain = [through_shapes(n, 0) for n in range(3)]
        plain[0] -= phi * special.logit(data.y)
        once = [(n + 1) * plain[n] + through_shapes(n, 1) for n in range(3)]
        twice = [
            (n + 1) * once[n] + (n + 2) * through_shapes(n, 1) + through_shapes(n, 2)
            for n in range(2)
        ]
        weighted = [data.weights * term for term in mu[1:]]
        return [product(composed(once, mu), weighted)], summed(
            [[product(composed(twice, mu), weighted)]]
        )

    def half_deviance_in_parameters(self, data: Observations, mu: FloatArray) -> Derivatives:
        phi, y = self.size, data.y
        a, b = mu * phi, (1 - mu) * phi
        first = a * (special.digamma(a) - np.log(y)) + b * (special.digamma(b) - np.log1p(-y))
        second = a**2 * _polygamma(1, a) + b**2 * _polygamma(1, b)
        slope = data.weights @ (first - phi * special.digamma(phi))
        curvature = slope + data.weights @ (second - phi**2 * special.polygamma(1, phi))
        return np.array([slope]), np.array([[curvature]])

    def _slopes(self, y: FloatArray, mu: FloatArray, order: int) -> list[FloatArray]:
        """Return the slope of −log f in μ, followed by `order` further derivatives in μ."""
        phi = self.size
        slopes = [
            phi ** (n + 1) * (_polygamma(n, mu * phi) - (-1) ** n * _polygamma(n, (1 - mu) * phi))
            for n in range(order + 1)
        ]
        return [slopes[0] - phi * special.logit(y), *slopes[1:]]


def _polygamma(n: int, x: FloatArray) -> FloatArray:
    return special.polygamma(n, x) if n else special.digamma(x)
