"""Quantile residuals and prediction intervals, from any family's distribution."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from spplus.families.family import Family
from spplus.families.response import Ends, Tails
from spplus.matrices.arrays import BoolArray, FloatArray, IntArray

_LINE = np.linspace(-5, 5, 41)
_NODES = {2: 7, 3: 4}  # along each axis, by the number of linear predictors
# Five Gauss-Hermite nodes are as exact as the line's 41, to about 1e-7 of a chance, if between them
# the mean moves by at most this many standard deviations, and the log variance by at most this.
_FEW_NODES, _LITTLE_CHANGE = 5, 0.5
_MOST_DOUBLINGS = 64
_SMALLEST_TAIL = 1e-300


def normal_scores(chances: Tails, random: np.random.Generator) -> FloatArray:
    """Return randomised quantile residuals (Dunn and Smyth 1996), given each response's `tails`.

    Under the right model they are standard normal.
    """
    (less, mass, more), share = chances, random.uniform(size=len(chances[0]))
    below, above = less + share * mass, more + (1 - share) * mass
    # The smaller tail keeps its digits, where the other would round to 1.
    tail = np.maximum(np.minimum(below, above), _SMALLEST_TAIL)
    return np.where(below < above, 1, -1) * special.ndtri(tail)


def predictive_quantiles(
    family: Family,
    eta: FloatArray,
    V: FloatArray,
    weights: FloatArray,
    scale: float,
    chances: FloatArray,
) -> FloatArray:
    """Return the quantiles of a new response, with a row for each of the `chances`.

    A row's linear predictors are taken to be normal about η, with the covariance matrix V.
    """
    centre, slope, K = family.fitted(eta), family.expected(eta).slope[:, 0], eta.shape[1]
    variance = scale * family.variance(centre) / weights + np.einsum(
        "ia,iab,ib->i", slope, V, slope
    )
    trials = weights if family.has_trials else 1
    mean, spread = trials * family.mean_response(centre), trials * np.sqrt(variance)
    has_law = np.isfinite(spread)
    if K == 1:
        few = _grid(_FEW_NODES, 1)
        is_narrow = _Mixture.of(family, eta, V, weights, scale, *few).is_narrow(centre)
        rules = [(is_narrow, few), (has_law & ~is_narrow, _line())]
    else:
        rules = [(has_law, _grid(_NODES[K], K))]
    quantiles = np.full((len(chances), len(eta)), np.nan)
    for rows, rule in rules:
        mixture = _Mixture.of(family, eta[rows], V[rows], weights[rows], scale, *rule)
        for quantile, chance in zip(quantiles, chances, strict=True):
            quantile[rows] = mixture.quantile(chance, mean[rows], spread[rows])
    return family.as_response(quantiles, weights)


def _line() -> tuple[FloatArray, FloatArray]:
    """Return evenly spaced points and weights that stand for one standard normal variable."""
    return _LINE[:, np.newaxis], np.exp(-(_LINE**2) / 2)


def _grid(count: int, n_predictors: int) -> tuple[FloatArray, FloatArray]:
    """Return Gauss-Hermite points and weights for a standard normal in this many dimensions."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    grid = np.indices([count] * n_predictors).reshape(n_predictors, -1).T
    return nodes[grid], weights[grid].prod(axis=1)


@dataclass(frozen=True, eq=False)
class _Mixture:
    """The law of each row's new outcome: the family's, mixed over some values of μ."""

    family: Family
    mu: FloatArray  # by node and row
    shares: FloatArray  # by node and row, and 0 where the node has no possible mean
    weights: FloatArray
    scale: float

    @classmethod
    def of(
        cls,
        family: Family,
        eta: FloatArray,
        V: FloatArray,
        weights: FloatArray,
        scale: float,
        nodes: FloatArray,
        shares: FloatArray,
    ) -> "_Mixture":
        """Return the mixture over N(η, V), given nodes and shares for a standard normal."""
        variances, axes = np.linalg.eigh(V)
        etas = eta + np.einsum(
            "iab,jb->jia", axes * np.sqrt(np.maximum(variances, 0))[:, None], nodes
        )
        with np.errstate(all="ignore"):
            is_possible = family.is_possible(family.fitted(etas))
            shares = is_possible * shares[:, np.newaxis]
            shares /= shares.sum(axis=0)
        mu = family.fitted(np.where(is_possible[..., np.newaxis], etas, eta))
        return cls(family, mu, shares, weights, scale)

    def is_narrow(self, centre: FloatArray) -> BoolArray:
        """Return True for each row whose law changes little from μ = `centre` to any node."""
        family = self.family
        with np.errstate(all="ignore"):
            variance = family.variance(centre)
            shifts = family.mean_response(self.mu) - family.mean_response(centre)
            shifts = abs(shifts) / np.sqrt(self.scale * variance / self.weights)
            changes = np.maximum(shifts, abs(np.log(family.variance(self.mu) / variance)))
        return np.asarray(np.all((changes <= _LITTLE_CHANGE) & (self.shares > 0), axis=0))

    def cdf(self, outcomes: FloatArray, rows: IntArray) -> FloatArray:
        """Return the chance of at most these outcomes, in these rows."""
        if not len(rows):
            return np.empty(0)
        law = self.family.distribution(self.mu[:, rows], self.weights[rows], self.scale)
        return np.sum(self.shares[:, rows] * law.cdf(outcomes), axis=0)

    def quantile(self, chance: float, mean: FloatArray, spread: FloatArray) -> FloatArray:
        """Return each row's least outcome whose `cdf` reaches `chance`.

        The search starts from the quantile of a normal law with this mean and standard deviation.
        """
        low, high = self._bracket(chance, mean + special.ndtri(chance) * spread, spread / 4)
        rows = np.flatnonzero((low < high) & np.isfinite(high - low))
        if self.family.is_discrete:
            while len(rows := rows[np.nextafter(low[rows] + 1, np.inf) < high[rows]]):
                middle = np.floor((low[rows] + high[rows]) / 2)
                is_reached = self.cdf(middle, rows) >= chance
                high[rows[is_reached]], low[rows[~is_reached]] = (
                    middle[is_reached],
                    middle[~is_reached],
                )
        elif len(rows):
            from scipy.optimize.elementwise import find_root

            def excess(share: FloatArray, rows: Any) -> FloatArray:
                return self.cdf(low[rows] * (1 - share) + high[rows] * share, rows) - chance

            share = find_root(excess, (0.0, 1.0), args=(rows,), tolerances={"xatol": 1e-12}).x
            high[rows] = low[rows] * (1 - share) + high[rows] * share
        return high

    def _bracket(self, chance: float, guess: FloatArray, step: FloatArray) -> Ends:
        """Return an outcome below each row's quantile and one at or above it, by doubling steps.

        Both are 0 where the chance of exactly 0 is enough.
        """
        rows = np.arange(len(guess))
        low, high = np.full((2, len(rows)), [[-np.inf], [np.inf]])
        if not self.family.can_be_negative:
            low[:], guess = 0, np.maximum(guess, step)
            high[self.cdf(low, rows) >= chance] = 0
        if self.family.is_discrete:
            guess, step = np.ceil(guess), np.ceil(step)
        for doublings in range(_MOST_DOUBLINGS):
            rows = rows[(low[rows] < guess[rows]) & (guess[rows] < high[rows])]
            if not len(rows):
                break
            is_reached = self.cdf(guess[rows], rows) >= chance
            above, below = rows[is_reached], rows[~is_reached]
            high[above], low[below] = guess[above], guess[below]
            guess[rows] += np.where(is_reached, -1, 1) * 2.0**doublings * step[rows]
        return low, high
