"""The deviance as a function of the linear predictor, and its derivatives.

In an exponential family, half the deviance q has dq/dη = −w (y − μ) a, where a = μ′/V(μ).
A "jet" is a list of a function's values and its successive derivatives in η, row by row.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from spplus.families import Family, Observations
from spplus.families.jets import Jet, Seconds, composed, product, quotient
from spplus.matrices.arrays import FloatArray
from spplus.matrices.qr import runs_of
from spplus.matrices.threads import map_tasks

_RUN = 2**16  # rows at a time, since a jet takes dozens of temporary vectors


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A family, a response and an offset, which together give the deviance at any η."""

    family: Family
    data: Observations
    offset: FloatArray | float

    def deviance(self, eta: FloatArray) -> float:
        """Return the deviance at η, or infinity if the family does not allow those means."""
        if len(eta) > 2 * _RUN:
            return sum(map_tasks(lambda run: run[1].deviance(eta[run[0]]), self._runs, True))
        mu = self.family.link.mean(eta)
        with np.errstate(all="ignore"):
            if not self.family.allows(eta, mu):
                return np.inf
            total = float(self.data.weights @ self.family.unit_deviance(self.data.y, mu))
        return total if np.isfinite(total) else np.inf

    def fisher_weights(self, eta: FloatArray) -> FloatArray:
        """Return Fisher's weights, the W of the spatial+ paper: w μ′² / V(μ).

        Outside the exponential family they are the expected information in η.
        """
        if not self.family.is_exponential:
            mu, slope = self._mean_jet(eta, 1)
            return slope**2 * self.family.information(self.data, mu)
        return self.fisher_jet(eta, 0)[0]

    def fisher_jet(self, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return an exponential family's Fisher weights, and `order` derivatives of them in η."""
        if len(eta) > 2 * _RUN:
            return self._by_runs(lambda part, rows: part.fisher_jet(eta[rows], order), order + 1)
        mu = self._mean_jet(eta, order + 1)
        return [self.data.weights * term for term in product(mu[1:], self._a_jet(mu))]

    def gradient_jet(self, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return each row's dq/dη, for q half the deviance, and `order` further derivatives in η.

        The first of those derivatives is Newton's weight.
        """
        if len(eta) > 2 * _RUN:
            return self._by_runs(lambda part, rows: part.gradient_jet(eta[rows], order), order + 1)
        if self.is_canonical:
            mu = self._mean_jet(eta, order)
            weights = self.data.weights * self._canonical_a
            return [weights * term for term in (mu[0] - self.data.y, *mu[1:])]
        mu = self._mean_jet(eta, order + 1)
        if not self.family.is_exponential:
            return [self.data.weights * term for term in self.family.score(self.data.y, mu)]
        error = [mu[0] - self.data.y, *mu[1:]]
        return [self.data.weights * term for term in product(error, self._a_jet(mu))]

    def parameter_jets(self, eta: FloatArray) -> tuple[list[Jet], Seconds]:
        """Return the first and second derivatives of `gradient_jet` in the family's parameters."""
        score, mu = self.gradient_jet(eta, 2), self._mean_jet(eta, 3)
        return self.family.score_in_parameters(self.data, score, mu)

    def starting_weights(self) -> FloatArray:
        """Return the weights with which PIRLS starts, at μ ≈ y.

        They are Fisher's, except that a family that is not exponential takes Newton's if none of
        those is negative.
        """
        family = self.family
        if family.is_least_squares:
            return self.data.weights
        eta = family.link(family.starting_mean(self.data))
        if not family.is_exponential:
            first, second = self.gradient_jet(eta, 1)
            in_mu = second - first * family.link.slope_ratios(eta)[0]
            if in_mu.min() >= 0:
                return in_mu
        return self.fisher_weights(eta)

    def scale_estimate(self, eta: FloatArray, residual_df: float, kind: str = "fletcher") -> float:
        """Estimate the scale, by default by Pearson's statistic with Fletcher's (2012) correction.

        `kind` is "fletcher", "pearson" or "deviance".
        """
        if kind == "deviance":
            return self.deviance(eta) / residual_df
        mu = self.family.link.mean(eta)
        error = self.data.y - mu
        relative = error / self.family.variance(mu)
        skew = max(-0.9, float(np.mean(self.family.variance(mu, 1) * relative)))
        pearson = float(self.data.weights @ (error * relative)) / residual_df
        return pearson / (1 + skew) if kind == "fletcher" else pearson

    def sandwich_scores(self, eta: FloatArray) -> FloatArray:
        """Return each row's slope of half the deviance in η, for the sandwich covariance.

        As in mgcv, the prior weights are left out, except in an extended family.
        """
        return (self if self.family.is_extended else self.unweighted).gradient_jet(eta, 0)[0]

    @property
    def unweighted(self) -> "Likelihood":
        return replace(self, data=replace(self.data, weights=np.ones_like(self.data.y)))

    @property
    def is_canonical(self) -> bool:
        return self.family.link.name == self.family.canonical_link

    @property
    def _runs(self) -> list[tuple[slice, "Likelihood"]]:
        """The rows in consecutive blocks, each as a slice and the likelihood of those rows."""
        y, weights, trials = self.data.y, self.data.weights, self.data.trials
        runs = []
        for rows in runs_of(len(y), _RUN):
            data = Observations(y[rows], weights[rows], None if trials is None else trials[rows])
            runs.append((rows, Likelihood(self.family, data, 0.0)))
        return runs

    def _by_runs(self, jet: Callable[["Likelihood", slice], Jet], length: int) -> list[FloatArray]:
        """Compute a jet of `length` terms block by block, in threads, and join the blocks."""
        whole: list[FloatArray] = [np.empty(len(self.data.y)) for _ in range(length)]

        def fill(run: tuple[slice, Likelihood]) -> None:
            for values, block in zip(whole, jet(run[1], run[0]), strict=True):
                values[run[0]] = block

        map_tasks(fill, self._runs, True)
        return whole

    def _mean_jet(self, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return μ and its first `order` derivatives in η."""
        link = self.family.link
        if not order:
            return [link.mean(eta)]
        slope = link.slope(eta)
        higher = link.slope_ratios(eta)[: order - 1] if order > 1 else ()
        return [link.mean(eta), slope, *(slope * ratio for ratio in higher)]

    @property
    def _canonical_a(self) -> FloatArray:
        """The constant a = μ′/V(μ) of a canonical link, taken where rounding is least."""
        middle = np.array([0.5])
        return self.family.link.slope(self.family.link(middle)) / self.family.variance(middle)

    def _a_jet(self, mu: Jet) -> list[FloatArray]:
        """Return a = μ′/V(μ) and its derivatives in η, given μ and its derivatives."""
        order = len(mu) - 2
        if self.is_canonical:
            return [self._canonical_a, *[np.zeros(1)] * order]
        v = [self.family.variance(mu[0], derivative) for derivative in range(order + 1)]
        return quotient(mu[1:], composed(v, mu))
