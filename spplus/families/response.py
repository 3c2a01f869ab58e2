"""What a family says of its response: the mean, the distribution, intervals and scales.

η has the shape (n, K), with a column for each linear predictor. μ is what mgcv calls the fitted
values. The defaults here are for one predictor whose link gives the mean.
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
WeightKind = Literal["precision", "trials", "repeats"]


class Support(NamedTuple):
    """The values that a response can take."""

    words: str
    contains: Callable[[FloatArray], BoolArray]


POSITIVE = Support("positive", lambda y: y > 0)
NOT_NEGATIVE = Support("zero or positive", lambda y: y >= 0)
SHARES = Support("between 0 and 1", lambda y: (y >= 0) & (y <= 1))


class Expected(NamedTuple):
    """The C predictions of each row, such as its mean or each class's chance, with their slopes."""

    value: FloatArray  # (n, C)
    slope: FloatArray  # (n, C, K), in η
    in_parameters: FloatArray  # (n, C, k), in the family's parameters as they are searched

    @classmethod
    def of_one(cls, value: FloatArray, slope: Any = 1.0) -> "Expected":
        """Return one prediction a row, of shape (n, 1), that depends on no parameter."""
        slopes = np.broadcast_to(slope, value.shape)[..., np.newaxis]
        return cls(value, slopes, np.empty((*value.shape, 0)))


class Response(ABC):
    """The side of a `Family` that predictions, effects, simulations and plots use."""

    link: Link
    name: ClassVar[str]
    support: ClassVar[Support] = Support("finite", np.isfinite)
    weights_are: ClassVar[WeightKind] = "precision"
    is_discrete: ClassVar[bool] = False
    fitted_are_means: ClassVar[bool] = True
    ratio_under_log: ClassVar[str] = "Ratio of means"  # what exp(β) is, with the log link

    @abstractmethod
    def variance(self, mu: FloatArray, derivative: int = 0) -> FloatArray: ...

    def fitted(self, eta: FloatArray) -> FloatArray:
        """Return μ. Here η may have more axes before its last, which has the predictors."""
        return self.link.mean(eta[..., 0])

    def mean_response(self, mu: FloatArray) -> FloatArray:
        return mu

    def expected(self, eta: FloatArray) -> Expected:
        return Expected.of_one(self.link.mean(eta), self.link.slope(eta))

    def mean_interval(self, eta: FloatArray, eta_reach: FloatArray, reach: FloatArray) -> Ends:
        """Return the ends of an interval for the expected values.

        A symmetric interval would reach `eta_reach` from η, and `reach` from the expected values.
        """
        low, high = (self.link.mean_near(eta, eta + side * eta_reach) for side in (-1, 1))
        return np.minimum(low, high), np.maximum(low, high)

    def law(self, mu: FloatArray, weights: FloatArray, scale: float) -> Any:
        """Return a response's distribution as in scipy.stats, or None if there is only a variance.

        A weight divides the scale, or is a number of trials, of which the law counts the successes.
        """
        return None

    def distribution(self, mu: FloatArray, weights: FloatArray, scale: float) -> Any:
        """Return the `law`, or refuse if there is none. A discrete one needs a scale of 1."""
        law = None if self.is_discrete and scale != 1 else self.law(mu, weights, scale)
        if law is None:
            raise InputError(
                f"This {self.name} fit gives a mean and a variance, but no distribution for a "
                "response. Use nb for overdispersed counts, or binomial with whole numbers of "
                "trials."
            )
        return law

    def as_response(self, outcomes: FloatArray, weights: FloatArray) -> FloatArray:
        """Return outcomes of the `law` on the response's scale, where successes are a share."""
        return outcomes / weights if self.has_trials else outcomes

    def tails(self, y: FloatArray, mu: FloatArray, weights: FloatArray, scale: float) -> Tails:
        law = self.distribution(mu, weights, scale)
        if not self.is_discrete:
            return law.cdf(y), np.zeros_like(y), law.sf(y)
        counts = y * weights if self.has_trials else y
        if not np.allclose(counts, whole := np.rint(counts), rtol=0, atol=1e-6):
            raise InputError(f"The {self.name} distribution needs whole counts, and these are not.")
        return law.cdf(whole - 1), law.pmf(whole), law.sf(whole)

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
        """What the linear predictor is, for a label: "log of the mean"."""
        return "mean" if self.predicts_mean else f"{self.link.name} of the mean"

    @property
    def ratio_name(self) -> str | None:
        """What an exponentiated coefficient is, or None if the link gives it no meaning."""
        return {"log": self.ratio_under_log, "logit": "Odds ratio"}.get(self.link.name)
