"""What a family says of its response: the mean, the distribution, intervals and scales.

η has the shape (n, K), with a column for each linear predictor. μ is what mgcv calls the fitted
values. The defaults here are for a single linear predictor, whose inverse link is the mean.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from spplus.errors import InputError
from spplus.families.links import Link
from spplus.matrices.arrays import BoolArray, FloatArray

Ends = tuple[FloatArray, FloatArray]
Tails = tuple[FloatArray, FloatArray, FloatArray]  # the chances of less than y, of y, and of more
# A weight divides the variance, or is the number of trials behind a share, or repeats its row.
WeightKind = Literal["precision", "trials", "repeats", "sampling"]


class Support(NamedTuple):
    """The values that a response can take."""

    words: str
    contains: Callable[[FloatArray], BoolArray]


POSITIVE = Support("positive", lambda y: y > 0)
NOT_NEGATIVE = Support("zero or positive", lambda y: y >= 0)
SHARES = Support("between 0 and 1", lambda y: (y >= 0) & (y <= 1))


class Expected(NamedTuple):
    """Each row's C predictions, such as its mean or class probabilities, with their slopes."""

    value: FloatArray  # (n, C)
    slope: FloatArray  # (n, C, K), the derivatives in η
    in_parameters: FloatArray  # (n, C, m), those in the family's parameters: see their loadings

    @classmethod
    def of_link(cls, eta: FloatArray) -> "Expected":
        """Build an `Expected` whose predictions are the linear predictors themselves."""
        slopes = np.broadcast_to(np.eye(eta.shape[1]), (*eta.shape, eta.shape[1]))
        return cls(eta, slopes, np.empty((*eta.shape, 0)))


class Response(ABC):
    """The part of a `Family` that predictions, effects, simulations and plots use."""

    link: Link
    name: ClassVar[str]
    support: ClassVar[Support] = Support("finite", np.isfinite)
    weights_are: ClassVar[WeightKind] = "precision"
    is_discrete: ClassVar[bool] = False
    fitted_are_means: ClassVar[bool] = True
    is_joint: ClassVar[bool] = False  # it takes a list of formulas: see `joint.py`
    predictor_names: ClassVar[tuple[Any, ...]] = ("link",)
    ratio_under_log: ClassVar[str] = "Ratio of means"  # what exp(β) is, with the log link

    @abstractmethod
    def variance(self, mu: FloatArray, derivative: int = 0) -> FloatArray: ...

    def fitted(self, eta: FloatArray) -> FloatArray:
        """Return the fitted values μ. η may have any axes before its last, of predictors."""
        return self.link.mean(eta[..., 0])

    def mean_response(self, mu: FloatArray) -> FloatArray:
        """Return the mean of the response, given the fitted values μ."""
        return mu

    def expected(self, eta: FloatArray) -> Expected:
        """Return the predictions on the response's scale at η, with their derivatives."""
        slope = self.link.slope(eta)[..., np.newaxis]
        return Expected(self.link.mean(eta), slope, np.empty((*eta.shape, 0)))

    def parameter_loadings(self, direct: FloatArray) -> FloatArray:
        """Return the (C, m, k) slopes of what the `in_parameters` of `expected` are taken in.

        The slopes are in the family's k parameters, on the search's scale. By default the m are
        those parameters themselves.
        """
        return np.broadcast_to(np.eye(direct.shape[2]), (*direct.shape[1:], direct.shape[2]))

    def mean_interval(self, eta: FloatArray, eta_reach: FloatArray, reach: FloatArray) -> Ends:
        """Return the lower and upper ends of an interval for the expected values.

        `eta_reach` is the half-width of a symmetric interval about η, and `reach` is that of a
        symmetric interval about the expected values. Each family uses whichever suits it.
        """
        low, high = (self.link.mean_near(eta, eta + side * eta_reach) for side in (-1, 1))
        return np.minimum(low, high), np.maximum(low, high)

    def law(self, mu: FloatArray, weights: FloatArray, scale: float) -> Any:
        """Return a response's distribution as in scipy.stats, or None if there is only a variance.

        A weight divides the scale, or is a number of trials. With trials, the distribution is that
        of the number of successes.
        """
        return None

    def distribution(self, mu: FloatArray, weights: FloatArray, scale: float) -> Any:
        """Return the response's distribution (its `law`), or refuse if the fit gives none.

        A discrete family has a distribution only if the scale is 1.
        """
        law = None if self.is_discrete and scale != 1 else self.law(mu, weights, scale)
        if law is None:
            raise InputError(
                f"This {self.name} fit gives a mean and a variance, but no distribution for a "
                "response. Use nb for overdispersed counts, or binomial with whole numbers of "
                "trials."
            )
        return law

    def as_response(self, outcomes: FloatArray, weights: FloatArray) -> FloatArray:
        """Put outcomes of the `law` on the response's scale: counts of successes become shares."""
        return outcomes / weights if self.has_trials else outcomes

    def tails(self, y: FloatArray, mu: FloatArray, weights: FloatArray, scale: float) -> Tails:
        """Return the probabilities of a response below y, equal to y, and above y."""
        law = self.distribution(mu, weights, scale)
        if not self.is_discrete:
            return law.cdf(y), np.zeros_like(y), law.sf(y)
        counts = y * weights if self.has_trials else y
        if not np.allclose(counts, whole := np.rint(counts), rtol=0, atol=1e-6):
            raise InputError(
                f"The {self.name} distribution needs whole counts, but some responses are not "
                "whole counts."
            )
        return law.cdf(whole - 1), law.pmf(whole), law.sf(whole)

    @property
    def link_names(self) -> tuple[str, ...]:
        return (self.link.name,)

    @property
    def can_be_negative(self) -> bool:
        return bool(self.support.contains(-np.ones(1))[0])

    @property
    def has_trials(self) -> bool:
        """True if the response is a share of successes, so that its mean is a probability."""
        return self.weights_are == "trials"

    @property
    def classes(self) -> range:
        """The classes whose probabilities are predicted. A numeric response has none."""
        return range(0)

    @property
    def predicts_mean(self) -> bool:
        """True if the linear predictor is itself the mean of the response."""
        return self.fitted_are_means and self.link.name == "identity"

    @property
    def has_log_totals(self) -> bool:
        """True if the interval of a total is symmetric on the log scale."""
        return self.link.name == "log"

    @property
    def predictor_name(self) -> str:
        """The linear predictor's name for a label, such as "log of the mean"."""
        return "mean" if self.predicts_mean else f"{self.link.name} of the mean"

    @property
    def ratio_name(self) -> str | None:
        """The name of exp(coefficient), such as "Odds ratio", or None if it has no meaning."""
        return {"log": self.ratio_under_log, "logit": "Odds ratio"}.get(self.link.name)
