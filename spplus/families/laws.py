"""Quantile residuals and prediction intervals, from any family's distribution."""

from typing import Any

import numpy as np
from scipy import special

from spplus.families.response import Response, Tails
from spplus.matrices.arrays import FloatArray

_NODES = np.linspace(-5, 5, 41)
_HALVINGS = 40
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


def predictive_quantile(
    family: Response,
    eta: FloatArray,
    error: FloatArray,
    weights: FloatArray,
    scale: float,
    chance: float,
) -> FloatArray:
    """Return the quantile at probability `chance` of a new response in each row.

    The linear predictor is taken to be normal about η, with the standard deviation `error`.
    """
    mu = family.fitted(eta + error * _NODES[:, np.newaxis, np.newaxis])
    is_possible = np.isfinite(mu) & (family.variance(mu) > 0)
    shares = is_possible * np.exp(-(_NODES[:, np.newaxis] ** 2) / 2)
    mean = family.fitted(eta)
    law = family.distribution(np.where(is_possible, mu, mean), weights, scale)

    def is_reached(y: FloatArray) -> Any:
        return np.sum(shares * law.cdf(y), axis=0) >= chance * shares.sum(axis=0)

    reach = (
        np.sqrt(scale * family.variance(mean) / weights)
        + (abs(family.link.slope(eta)) * error)[:, 0]
    )
    low, high = mean - reach, mean + reach
    for doubling in 2.0 ** np.arange(1, 64):
        if (is_inside := ~is_reached(low) & is_reached(high) | np.isnan(reach)).all():
            break
        low, high = np.where(
            is_inside, [low, high], [mean - doubling * reach, mean + doubling * reach]
        )
    for _ in range(_HALVINGS):
        is_above = is_reached(middle := (low + high) / 2)
        low, high = np.where(is_above, [low, middle], [middle, high])
    if family.is_discrete:
        return family.as_response(np.rint(high) + 0.0, weights)
    return np.where((low < 0) & (high >= 0), 0.0, high)  # a Tweedie response can be exactly 0
