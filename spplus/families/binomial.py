"""The binomial distribution, and the forms that its response takes."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd
import scipy
from scipy import special

from spplus.errors import InputError
from spplus.families.family import Curve, Family, Observations, Quasi
from spplus.families.response import SHARES
from spplus.matrices.arrays import FloatArray


class Binomial(Family):
    name = "binomial"
    links = ("logit", "probit", "cloglog", "cauchit", "log")
    canonical_link = "logit"
    variance_polynomial = (0.0, 1.0, -1.0)
    scale_is_known = True
    can_separate = True
    support = SHARES._replace(words="between 0 and 1 (write counts as cbind(successes, failures))")
    weights_are = "trials"
    is_discrete = True
    ratio_under_log = "Risk ratio"
    quasi: ClassVar[str | None] = "quasibinomial"
    if_overdispersed = 'try family="quasibinomial"'

    def law(self, mu: FloatArray, weights: FloatArray, scale: float) -> Any:
        if not np.allclose(weights, trials := np.rint(weights)):
            return None
        return scipy.stats.binom(trials.astype(int), mu)

    def unit_deviance(self, y: FloatArray, mu: FloatArray) -> FloatArray:
        return 2 * (special.rel_entr(y, mu) + special.rel_entr(1 - y, 1 - mu))

    def saturated_log_likelihood(self, data: Observations, scale: float) -> Curve:
        return self.log_likelihood(data, data.y, scale), 0.0, 0.0

    def log_likelihood(self, data: Observations, mu: FloatArray, scale: float) -> float:
        # Without a column of failures, the weights are the numbers of trials.
        trials = data.weights if data.trials is None or data.trials.max() <= 1 else data.trials
        used = trials > 0
        n, successes, mu = np.round(trials[used]), np.round((trials * data.y)[used]), mu[used]
        ways = -special.betaln(successes + 1, n - successes + 1) - np.log(n + 1)
        density = ways + special.xlogy(successes, mu) + special.xlog1py(n - successes, -mu)
        return float((data.weights[used] / trials[used]) @ density)

    def starting_mean(self, data: Observations) -> FloatArray:
        trials = data.weights if data.trials is None else data.trials
        return (trials * data.y + 0.5) / (trials + 1)

    def misreadings(self, data: Observations, label: str, has_known_scale: bool) -> dict[str, str]:
        shares = data.y[(data.y > 0) & (data.y < 1) & (data.weights > 0)]
        if not has_known_scale or not len(shares) or data.weights.max() > 1:
            return {}
        problem = (
            f"The response {label} has shares such as {shares[0]:g}, and no numbers of trials, so "
            "each would count as one trial. Write cbind(successes, failures), give the trials as "
            '`weights`, or use family="quasibinomial".'
        )
        return {"fractional_counts": problem}

    def observations(
        self, response: FloatArray | pd.Categorical, weights: FloatArray, label: str
    ) -> Observations:
        if isinstance(response, pd.Categorical):
            return Observations(_second_level(response, label), weights)
        if response.ndim == 1:
            single = super().observations(response, weights, label)
            return Observations(np.where(weights == 0, 0.0, single.y), weights)
        if response.shape[1] != 2:
            raise InputError(f"The response {label} must be cbind(successes, failures).")
        if response.min() < 0:
            raise InputError(
                f"The response {label} holds a negative count, {response.min():g}. "
                "Its columns are the successes and the failures, so check that no row has more "
                "successes than trials."
            )
        trials = response.sum(axis=1)
        proportions = response[:, 0] / np.where(trials > 0, trials, 1)
        return Observations(proportions, weights * trials, trials)


def _second_level(response: pd.Categorical, label: str) -> FloatArray:
    """Return 1 where a factor response has its second level and 0 elsewhere. Refuse a third."""
    levels = list(response.categories)
    if len(levels) > 2:
        raise InputError(
            f"The binomial response {label} has {len(levels)} levels, beginning "
            f"{', '.join(map(repr, levels[:3]))}. Say which one is a success, as in "
            f'I({label} != "{levels[0]}").'
        )
    return (response.codes > 0).astype(float)


class QuasiBinomial(Quasi, Binomial):
    name = "quasibinomial"
