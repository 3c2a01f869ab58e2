"""The distribution of a new response about its mean, for simulations and prediction intervals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from spplus.errors import InputError
from spplus.families.family import Family, Observations, Tails
from spplus.families.latent import Latent
from spplus.families.tweedie_series import tails
from spplus.matrices.arrays import FloatArray

_NODES = np.linspace(-5, 5, 41)
_HALVINGS = 40
_SMALLEST_TAIL = 1e-300


def law_of(family: Family, mu: FloatArray, weights: FloatArray, scale: float) -> Any:
    """With scipy's `rvs` and `cdf`. A weight divides the scale, or is a binomial's trials."""
    from scipy import stats

    if isinstance(family, Latent) and scale == 1:
        return family.law(mu)
    own, spread = family.parameters, scale / weights
    match family.name:
        case "gaussian":
            return stats.norm(mu, np.sqrt(spread))
        case "Gamma":
            return stats.gamma(1 / spread, scale=mu * spread)
        case "inverse.gaussian":
            return stats.invgauss(mu * spread, scale=1 / spread)
        case "Tweedie" | "tw":
            return _CompoundPoisson(mu, own["p"], spread)
        case "scat":
            return stats.t(own["nu"], mu, own["sigma"])
        case "betar":
            return stats.beta(mu * own["phi"], (1 - mu) * own["phi"])
        case "poisson" if scale == 1:
            return stats.poisson(mu)
        case "nb" | "negbin" if scale == 1:
            return stats.nbinom(own["theta"], own["theta"] / (own["theta"] + mu))
        case "binomial" if scale == 1 and np.allclose(weights, np.rint(weights)):
            return stats.binom(np.rint(weights).astype(int), mu)
    raise InputError(
        f"This {family.name} fit gives a mean and a variance, but no distribution for a response. "
        "Use nb for overdispersed counts, or binomial with whole numbers of trials."
    )


def tails_of(family: Family, data: Observations, mu: FloatArray, scale: float) -> Tails:
    """Under `law_of`, in which a weight on a count only repeats its row."""
    law = law_of(family, mu, data.weights, scale)
    if isinstance(law, _CompoundPoisson):
        return tails(data.y, mu, law.p, law.scale)
    if not is_count(family):
        return law.cdf(data.y), np.zeros_like(mu), law.sf(data.y)
    counts = data.y * data.weights if family.name == "binomial" else data.y
    if not np.allclose(counts, whole := np.rint(counts), rtol=0, atol=1e-6):
        raise InputError(f"The {family.name} distribution needs whole counts, and these are not.")
    return law.cdf(whole - 1), law.pmf(whole), law.sf(whole)


def normal_scores(chances: Tails, random: np.random.Generator) -> FloatArray:
    """Randomised quantile residuals (Dunn and Smyth 1996), which the right model makes normal."""
    (less, mass, more), share = chances, random.uniform(size=len(chances[0]))
    below, above = less + share * mass, more + (1 - share) * mass
    # The smaller tail keeps its digits, where the other would round to 1.
    tail = np.maximum(np.minimum(below, above), _SMALLEST_TAIL)
    return np.where(below < above, 1, -1) * special.ndtri(tail)


def is_count(family: Family) -> bool:
    return family.name in ("poisson", "nb", "negbin", "binomial", "ziP", "ocat")


def predictive_quantile(
    family: Family,
    eta: FloatArray,
    error: FloatArray,
    weights: FloatArray,
    scale: float,
    chance: float,
) -> FloatArray:
    """Of a new response, whose linear predictor is normal about η."""
    mu = family.link.mean(eta + error * _NODES[:, np.newaxis])
    is_possible = np.isfinite(mu) & (family.variance(mu) > 0)
    shares = is_possible * np.exp(-(_NODES[:, np.newaxis] ** 2) / 2)
    mean = family.link.mean(eta)
    law = law_of(family, np.where(is_possible, mu, mean), weights, scale)

    def is_reached(y: FloatArray) -> Any:
        return np.sum(shares * law.cdf(y), axis=0) >= chance * shares.sum(axis=0)

    reach = np.sqrt(scale * family.variance(mean) / weights) + abs(family.link.slope(eta)) * error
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
    if is_count(family):
        return np.rint(high) + 0.0
    return np.where((low < 0) & (high >= 0), 0.0, high)  # a Tweedie response can be exactly 0


@dataclass(frozen=True, eq=False)
class _CompoundPoisson:
    mu: FloatArray
    p: float
    scale: Any

    def rvs(self, size: tuple[int, ...], random_state: np.random.Generator) -> FloatArray:
        mu, p, scale = self.mu, self.p, self.scale
        events = random_state.poisson(mu ** (2 - p) / ((2 - p) * scale), size)
        return random_state.gamma(events * (2 - p) / (p - 1), (p - 1) * scale * mu ** (p - 1))

    def cdf(self, y: FloatArray) -> FloatArray:
        y, mu, scale = np.broadcast_arrays(y, self.mu, self.scale)
        above = tails(np.maximum(y, 0).ravel(), mu.ravel(), self.p, scale.ravel())[2]
        return np.where(y < 0, 0, 1 - above.reshape(y.shape))
