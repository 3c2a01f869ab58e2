"""The `Family` base class, which says what every response distribution must provide."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from spplus.errors import InputError, checks
from spplus.families.jets import Jet, Seconds
from spplus.families.links import Link
from spplus.families.response import Response
from spplus.matrices.arrays import BoolArray, FloatArray

# A value, with its first two derivatives.
Curve = tuple[float, float, float]
Derivatives = tuple[FloatArray, FloatArray]  # a gradient and a Hessian


@dataclass(frozen=True, eq=False)
class Observations:
    """A checked response with its weights, in the form that the likelihood uses."""

    y: FloatArray  # binomial counts as proportions
    weights: FloatArray  # prior weights, times the binomial trials
    trials: FloatArray | None = None  # the row totals of a two-column binomial response

    @cached_property
    def tallied(self) -> "Observations":
        """The observations reduced to one row for each distinct response, with summed weights."""
        of_row, y = pd.factorize(self.y, sort=True)
        return Observations(y, np.bincount(of_row, self.weights).astype(float))

    @cached_property
    def log_weights(self) -> tuple[float, int]:
        """The sum of log w over the rows of positive weight, and the number of those rows."""
        positive = self.weights[self.weights > 0]
        return float(np.log(positive).sum()), positive.size


@dataclass(frozen=True)
class Family(Response):
    """A response's distribution, with its link.

    Any parameters other than the scale are fields of the class, named in `parameter_names`. To have
    them estimated, a family gives a `start`, on a search scale that it chooses. It must then define
    `at` and the three methods for derivatives that follow `at`. A family that is not exponential
    also defines `score` and `information`.

    A "jet" is a list of a function's values and its successive derivatives in η, row by row.
    """

    link: Link

    links: ClassVar[tuple[str, ...]]  # the default first
    canonical_link: ClassVar[str | None] = None
    variance_polynomial: ClassVar[tuple[float, ...]]  # V(μ), from the constant term up
    scale_is_known: ClassVar[bool] = False
    scale_may_be_freed: ClassVar[bool] = True  # by `scale=-1`, under GCV
    is_extended: ClassVar[bool] = False  # mgcv fits it only by REML or ML, in a separate routine
    is_exponential: ClassVar[bool] = True  # if so, the score follows from the variance function
    has_true_deviance: ClassVar[bool] = True  # if not, see `least_unit_deviance`
    takes_power_link: ClassVar[bool] = False
    parameter_names: ClassVar[tuple[str, ...]] = ()
    argument_names: ClassVar[tuple[str, ...]] = ("link",)  # of the family's call in R, in order
    can_separate: ClassVar[bool] = False  # a response can lie at a limit of the mean, such as 0
    null_has_offset: ClassVar[bool] = True  # mgcv's null deviance includes the offset
    quasi: ClassVar[str | None] = None  # the family with the same variance and a free scale
    if_overdispersed: ClassVar[str | None] = None  # the advice of `gam_check` on overdispersion
    if_many_zeros: ClassVar[str | None] = None
    convex_link: ClassVar[str | None] = None  # the link that makes an extended deviance convex in η
    label_in_r: ClassVar[str | None] = None  # how mgcv's label starts, if not with the name
    label_digits: ClassVar[int] = 3
    optimiser_in_r: ClassVar[str | None] = None  # how mgcv chooses sp, if not by Newton's method
    has_offsets_since: ClassVar[str] = "1.8"  # earlier releases of mgcv ignore its offsets
    settings_in_r: ClassVar[Mapping[str, str]] = {}  # fields, by their names in R's saved model

    @classmethod
    def given(cls, link: Link, arguments: Mapping[str, Any]) -> "Family":
        """Build the family from its link and the other arguments of its call in R."""
        return cls(link)

    @property
    def parameters(self) -> dict[str, float]:
        """The family's parameters by name, leaving out any that are still to be estimated."""
        return {name: v for name in self.parameter_names if (v := vars(self)[name]) is not None}

    @property
    def arguments(self) -> dict[str, Any]:
        """The arguments, other than the link, of the call that gives this family in R."""
        return self.parameters

    def _not_default(self, **values: Any) -> dict[str, Any]:
        """Return the values that are neither None nor the default, under R's dotted names."""
        changed = {n: v for n, v in values.items() if v not in (None, getattr(type(self), n, None))}
        return {name.replace("_", "."): value for name, value in changed.items()}

    def for_survey(self) -> "Family":
        """Return the family that counts a weight in full, if mgcv's own does not."""
        return self.having({"takes_weights": True}) if "takes_weights" in vars(self) else self

    @property
    def is_mgcvs(self) -> bool:
        return not vars(self).get("takes_weights")

    def in_release(self, version: str | None) -> "Family":
        """Return the family as a release of mgcv defines it. None stands for the newest."""
        return self

    @property
    def parts(self) -> tuple[tuple["Family", str], ...]:
        """The family of each part that is fitted apart, with what its response is.

        That is "presence", or on the positive rows the "amount" or the "log amount".
        """
        return ()

    def excess_log_likelihood(self, y: FloatArray) -> float:
        """Return the constant by which mgcv's log-likelihood exceeds the true one."""
        return 0.0

    def with_count(self, n_parameters: int) -> "Family":
        """Return the family that has this many parameters, where their number can vary."""
        return self

    def started_on(self, data: Observations) -> "Family":
        """Return the family with any starting values that depend on the response filled in."""
        return self

    def having(self, parameters: Mapping[str, Any]) -> "Family":
        """Return a copy of the family with its parameters set to these values."""
        return replace(self, **parameters)

    @property
    def start(self) -> tuple[float, ...]:
        """The starting values of the parameters that are to be estimated, on the search's scale."""
        return ()

    def at(self, searched: FloatArray) -> "Family":
        """Return the family with its parameters set to these values on the search's scale."""
        return self

    def saturated_in_parameters(self, data: Observations, scale: float) -> Derivatives:
        """Return the saturated log-likelihood's gradient and Hessian in the family's parameters.

        The Hessian has an extra last column, for the cross derivatives with log(scale).
        """
        raise NotImplementedError

    def half_deviance_in_parameters(self, data: Observations, mu: FloatArray) -> Derivatives:
        """Return the gradient and Hessian of half the deviance in the family's parameters.

        The means μ are held fixed.
        """
        raise NotImplementedError

    def score_in_parameters(
        self, data: Observations, score: Jet, mu: Jet
    ) -> tuple[list[Jet], Seconds]:
        """Return the first and the second derivatives of the score in the family's parameters.

        The score is the slope of half the deviance in η. The list has a jet for each parameter.
        """
        raise NotImplementedError

    def parameter_information(self, data: Observations, eta: FloatArray) -> Derivatives:
        """Return two blocks of the information matrix, for the family's k parameters.

        The first, (n, k), is between each row's η and the parameters. The second, (k, k), is among
        the parameters. A family needs this method only if its `expected` values depend on them.
        """
        raise NotImplementedError

    def score(self, y: FloatArray, mu: Jet) -> list[FloatArray]:
        """Return the slope of half the unit deviance in η, followed by its derivatives in η.

        `mu` holds μ and its derivatives in η, and the result has one term fewer.
        """
        raise NotImplementedError

    def information(self, data: Observations, mu: FloatArray) -> FloatArray:
        """Return each row's expected second derivative of half the deviance in μ."""
        return data.weights / self.variance(mu)

    def least_unit_deviance(self, y: FloatArray) -> FloatArray:
        """Return the least `unit_deviance` for each y, which a reported deviance subtracts.

        It is zero unless the family's `unit_deviance` is −2 log f.
        """
        return np.zeros_like(y)

    def held_out_deviance(self, y: FloatArray, mu: FloatArray) -> FloatArray:
        """Return the loss by which cross-validation scores each prediction."""
        return self.unit_deviance(y, mu) - self.least_unit_deviance(y)

    def is_at_limit(self, mu: FloatArray, within: float) -> bool:
        """Return True if a parameter of the family has all but reached a limit of its range.

        `within` is the share of the variance that going the rest of the way may still change.
        """
        return False

    def likelihood_scale(self, data: Observations, deviance: float) -> float | None:
        """Return the estimate of the scale that R's AIC uses, or None if that is the fit's."""
        return None

    @property
    def label(self) -> str:
        """The family's name as mgcv prints it, with any parameters that are known."""
        values = (f"{round(v, self.label_digits) + 0.0:.15g}" for v in self.parameters.values())
        return (self.label_in_r or self.name) + (f"({','.join(values)})" if self.parameters else "")

    @property
    def is_least_squares(self) -> bool:
        return self.name == "gaussian" and self.link.name == "identity"

    def variance(self, mu: FloatArray, derivative: int = 0) -> FloatArray:
        """Return the variance function V(μ), or its derivative of the given order."""
        coefficients = list(self.variance_polynomial)
        for _ in range(derivative):
            coefficients = [power * c for power, c in enumerate(coefficients)][1:]
        total = np.full_like(mu, coefficients.pop() if coefficients else 0, dtype=float)
        for coefficient in reversed(coefficients):
            total *= mu
            total += coefficient
        return total

    def response_residuals(self, y: FloatArray, mu: FloatArray) -> FloatArray:
        return y - self.mean_response(mu)

    def residual_signs(self, y: FloatArray, mu: FloatArray) -> FloatArray:
        """Return the signs of the deviance residuals."""
        return np.sign(self.response_residuals(y, mu))

    def pearson_residuals(self, y: FloatArray, mu: FloatArray, weights: FloatArray) -> FloatArray:
        return (y - self.mean_response(mu)) * np.sqrt(weights / self.variance(mu))

    def is_possible(self, mu: FloatArray) -> BoolArray:
        """Return, for each μ, True if a response can be drawn with that fitted value."""
        return np.isfinite(mu) & (self.variance(mu) > 0) & self.support.contains(mu)

    @abstractmethod
    def unit_deviance(self, y: FloatArray, mu: FloatArray) -> FloatArray: ...

    @abstractmethod
    def saturated_log_likelihood(self, data: Observations, scale: float) -> Curve:
        """Return the log-likelihood at μ = y, and its first two derivatives in log(scale)."""

    @abstractmethod
    def log_likelihood(self, data: Observations, mu: FloatArray, scale: float) -> float:
        """Return the log-likelihood that R's AIC uses, or NaN for a quasi family.

        A prior weight counts as a number of repeats of its row.
        """

    def starting_mean(self, data: Observations) -> FloatArray:
        return data.y

    def misreadings(
        self, data: Observations, label: str, has_known_scale: bool
    ) -> Mapping[str, str]:
        """Return a message for each way in which mgcv's fit to this response would mislead.

        The keys are the names of the refusals.
        """
        return {}

    def departures(self, y: FloatArray) -> list[str]:
        """Return notes for the summary on where mgcv's numbers are not what they seem."""
        return []

    def without_departures(self, y: FloatArray) -> "Departure | None":
        """Return mgcv's known fault in this family, with the nearest family that is free of it.

        The result is None if no fault is known for this response.
        """
        return None

    def lacks_likelihood(self, data: Observations, label: str) -> tuple[str, str] | None:
        """Return a problem and its remedy if the response has no likelihood, or else None.

        Such a response can still be fitted.
        """
        return None

    def crashes_mgcv_by_ml(self, weights: FloatArray) -> tuple[str, str] | None:
        """Return a cause and its remedy if an ML fit could crash R, or else None.

        The crash comes from negative working weights.
        """
        if not self.is_extended or self.link.name == self.convex_link or weights.all():
            return None
        return f"{self.name}, weights of zero", "only the rows that have weight"

    def allows(self, eta: FloatArray, mu: FloatArray) -> bool:
        """Return True if all these linear predictors and means are valid for the family."""
        if self.link.name.startswith(("sqrt", "mu^")) and eta.min() <= 0:
            return False
        if not self.can_be_negative and not mu.min() > 0:
            return False
        return bool(np.isfinite(mu).all() and self.variance(mu).min() > 0)

    def observations(
        self, response: FloatArray | pd.Categorical, weights: FloatArray, label: str
    ) -> Observations:
        """Return the response as `Observations`, or refuse it if the family cannot take it."""
        if isinstance(response, pd.Categorical):
            raise InputError(
                f"The response {label} is a factor, but the {self.name} family needs "
                "numbers. Convert it, or use family='binomial' for two categories."
            )
        if response.ndim != 1:
            raise InputError(
                f"The response {label} has {response.shape[1]} columns, which only the binomial "
                "and quasibinomial families take. Pass family='binomial'."
            )
        outside = response[~self.support.contains(response)]
        if outside.size:
            raise InputError(
                f"The {self.name} family needs a response that is {self.support.words}, but "
                f"{label} has {outside.size} other value(s), the first being {outside[0]:g}. "
                "Correct them, or choose another family."
            )
        return Observations(response, weights)


class OneTheta(Family):
    """A family with one positive parameter, R's `theta`, which is searched for on the log scale."""

    guess: float | None

    @property
    def size(self) -> float:
        """The parameter, or its starting value if it is still to be estimated."""
        return next(iter(self.parameters.values()), self.guess or 1.0)

    @property
    def arguments(self) -> dict[str, Any]:
        return self._not_default(theta=self.size if self.parameters else self.guess and -self.guess)

    @property
    def start(self) -> tuple[float, ...]:
        return () if self.parameters else (float(np.log(self.size)),)

    def at(self, searched: FloatArray) -> Family:
        return self.having({self.parameter_names[0]: float(np.exp(searched[0]))})


class Departure(NamedTuple):
    """A known fault of mgcv's in one family, with a `family` that is free of the fault.

    `crosscheck` confirms the fault by refitting with that family.
    """

    cause: str
    note: str
    change: str  # completes "With ..., the engines agree"
    family: Family


class Quasi(Family):
    """A quasi family: a variance function with a free scale, but no likelihood or distribution."""

    scale_is_known = False
    quasi: ClassVar[str | None] = None

    def law(self, mu: FloatArray, weights: FloatArray, scale: float) -> None:
        return None

    def saturated_log_likelihood(self, data: Observations, scale: float) -> Curve:
        return normal_saturated_log_likelihood(data, scale, 1.0)

    def log_likelihood(self, data: Observations, mu: FloatArray, scale: float) -> float:
        return np.nan


def normal_saturated_log_likelihood(data: Observations, scale: float, constant: float) -> Curve:
    """Return Σ ½ log(w / (constant · scale)), and its first two derivatives in log(scale).

    The sum is over the rows of positive weight.
    """
    total, count = data.log_weights
    return (total - count * np.log(constant * scale)) / 2, -count / 2, 0.0


def read_theta(family: str, arguments: Mapping[str, Any], count: int) -> tuple[Any, Any]:
    """Read a family's `theta` argument, and return its fixed values and its starting values.

    Each is a tuple of `count` numbers, or of Nones where it does not apply. If any value is
    negative, the absolute values are starting values. If any is 0, or `theta` is absent, neither
    applies.
    """
    theta, unset = arguments.get("theta"), (None,) * count
    values = () if theta is None else (theta if isinstance(theta, tuple) else (theta,))
    if values and (len(values) != count or not all(isinstance(v, float) for v in values)):
        raise InputError(f"theta in {family}() must be {count} number(s), not {theta!r}.")
    if not values or 0 in values:
        return unset, unset
    sizes = tuple(checks.positive(abs(value), "theta") for value in values)
    return (unset, sizes) if min(values) < 0 else (sizes, unset)
