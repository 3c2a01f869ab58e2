"""What every response distribution provides."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from spplus.errors import InputError, checks
from spplus.families.jets import Jet
from spplus.families.links import Link
from spplus.families.response import Response
from spplus.matrices.arrays import BoolArray, FloatArray

# A value, with its first two derivatives.
Curve = tuple[float, float, float]
Derivatives = tuple[FloatArray, FloatArray]  # a gradient and a Hessian


@dataclass(frozen=True, eq=False)
class Observations:
    """A response as the likelihood sees it."""

    y: FloatArray  # binomial counts as proportions
    weights: FloatArray  # prior weights, times the binomial trials
    trials: FloatArray | None = None  # of a two-column binomial response

    @cached_property
    def tallied(self) -> "Observations":
        """Each distinct response, with the sum of its weights."""
        of_row, y = pd.factorize(self.y, sort=True)
        return Observations(y, np.bincount(of_row, self.weights).astype(float))

    @cached_property
    def log_weights(self) -> tuple[float, int]:
        """The sum of log w over the rows that have weight, and their number."""
        positive = self.weights[self.weights > 0]
        return float(np.log(positive).sum()), positive.size


@dataclass(frozen=True)
class Family(Response):
    """A response's distribution, with its link.

    A family's parameters beside the scale are fields of its class, named in `parameter_names`. It
    has them estimated, on a scale of its own choice, by giving a `start`. It must then have `at`
    and the three derivatives that follow it. One that is no exponential family also gives its
    `score` and `information`.
    """

    link: Link

    links: ClassVar[tuple[str, ...]]  # the default first
    canonical_link: ClassVar[str | None] = None
    variance_polynomial: ClassVar[tuple[float, ...]]  # V(μ), from the constant term up
    scale_is_known: ClassVar[bool] = False
    scale_may_be_freed: ClassVar[bool] = True  # by `scale=-1`, under GCV
    is_extended: ClassVar[bool] = False  # mgcv fits it by REML or ML alone, in a routine of its own
    is_exponential: ClassVar[bool] = True  # so that its variance gives its score
    has_true_deviance: ClassVar[bool] = True  # or else see `least_unit_deviance`
    takes_power_link: ClassVar[bool] = False
    parameter_names: ClassVar[tuple[str, ...]] = ()
    argument_names: ClassVar[tuple[str, ...]] = ("link",)  # of its call in R, in order
    can_separate: ClassVar[bool] = False  # a response can lie at a limit of the mean, such as 0
    null_has_offset: ClassVar[bool] = True  # in mgcv's null deviance
    quasi: ClassVar[str | None] = None  # the family with the same variance and a free scale
    if_overdispersed: ClassVar[str | None] = None  # what `gam_check` then advises
    if_many_zeros: ClassVar[str | None] = None
    convex_link: ClassVar[str | None] = None  # of an extended family's deviance, in η
    label_in_r: ClassVar[str | None] = None  # how mgcv's label starts, if not with the name
    settings_in_r: ClassVar[Mapping[str, str]] = {}  # its fields, by their names in a saved model

    @classmethod
    def given(cls, link: Link, arguments: Mapping[str, Any]) -> "Family":
        """From the arguments of its call."""
        return cls(link)

    @property
    def parameters(self) -> dict[str, float]:
        """Those that have a value."""
        return {name: v for name in self.parameter_names if (v := vars(self)[name]) is not None}

    @property
    def arguments(self) -> dict[str, Any]:
        """Those that give this family in R, apart from the link."""
        return self.parameters

    def _not_default(self, **values: Any) -> dict[str, Any]:
        own = {n: v for n, v in values.items() if v not in (None, getattr(type(self), n, None))}
        return {name.replace("_", "."): value for name, value in own.items()}

    def with_count(self, n_parameters: int) -> "Family":
        """Return the family that has this many parameters, where their number can vary."""
        return self

    def started_on(self, data: Observations) -> "Family":
        """With any starting values that depend on the response."""
        return self

    def having(self, parameters: Mapping[str, Any]) -> "Family":
        return replace(self, **parameters)

    @property
    def start(self) -> tuple[float, ...]:
        """Of the search for the parameters that are still to be estimated."""
        return ()

    def at(self, searched: FloatArray) -> "Family":
        return self

    def saturated_in_parameters(self, data: Observations, scale: float) -> Derivatives:
        """Of the log-likelihood at μ = y. The Hessian has a last column for log(scale)."""
        raise NotImplementedError

    def half_deviance_in_parameters(self, data: Observations, mu: FloatArray) -> Derivatives:
        """With μ held still."""
        raise NotImplementedError

    def score_in_parameters(
        self, data: Observations, score: Jet, mu: Jet
    ) -> tuple[list[Jet], list[list[Jet]]]:
        """The jet of half the deviance's slope in η, differentiated in each one and each pair."""
        raise NotImplementedError

    def parameter_information(self, data: Observations, eta: FloatArray) -> Derivatives:
        """Return the information between each row's η and the k parameters, and among those.

        A family needs it only if its `expected` values depend on its parameters.
        """
        raise NotImplementedError

    def score(self, y: FloatArray, mu: Jet) -> list[FloatArray]:
        """The jet of half the unit deviance's slope in η, which is one order shorter than μ's."""
        raise NotImplementedError

    def information(self, data: Observations, mu: FloatArray) -> FloatArray:
        """The expected curvature of half the deviance in μ."""
        return data.weights / self.variance(mu)

    def least_unit_deviance(self, y: FloatArray) -> FloatArray:
        """What a reported deviance takes off `unit_deviance`."""
        return np.zeros_like(y)

    def is_at_limit(self, mu: FloatArray, within: float) -> bool:
        """Whether a parameter has run so far that this share of the variance is left to change."""
        return False

    def likelihood_scale(self, data: Observations, deviance: float) -> float | None:
        """The estimate that R's AIC takes, where that is not the fit's own."""
        return None

    @property
    def label(self) -> str:
        """The name that mgcv prints."""
        return self.label_in_r or self.name

    @property
    def is_least_squares(self) -> bool:
        return self.name == "gaussian" and self.link.name == "identity"

    def variance(self, mu: FloatArray, derivative: int = 0) -> FloatArray:
        """V(μ), or one of its derivatives."""
        coefficients = list(self.variance_polynomial)
        for _ in range(derivative):
            coefficients = [power * c for power, c in enumerate(coefficients)][1:]
        total = np.zeros_like(mu)
        for coefficient in reversed(coefficients):
            total = total * mu + coefficient
        return total

    def response_residuals(self, y: FloatArray, mu: FloatArray) -> FloatArray:
        return y - self.mean_response(mu)

    def residual_signs(self, y: FloatArray, mu: FloatArray) -> FloatArray:
        """Of the deviance residuals."""
        return np.sign(self.response_residuals(y, mu))

    def pearson_residuals(self, y: FloatArray, mu: FloatArray, weights: FloatArray) -> FloatArray:
        return (y - self.mean_response(mu)) * np.sqrt(weights / self.variance(mu))

    def is_possible(self, mu: FloatArray) -> BoolArray:
        """Whether a response can be drawn about each μ."""
        return np.isfinite(mu) & (self.variance(mu) > 0) & self.support.contains(mu)

    @abstractmethod
    def unit_deviance(self, y: FloatArray, mu: FloatArray) -> FloatArray: ...

    @abstractmethod
    def saturated_log_likelihood(self, data: Observations, scale: float) -> Curve:
        """The log-likelihood at μ = y, with its derivatives in log(scale)."""

    @abstractmethod
    def log_likelihood(self, data: Observations, mu: FloatArray, scale: float) -> float:
        """As R's AIC has it, where a prior weight counts as repeats. NaN for a quasi family."""

    def starting_mean(self, data: Observations) -> FloatArray:
        return data.y

    def misreadings(
        self, data: Observations, label: str, has_known_scale: bool
    ) -> Mapping[str, str]:
        """By the name of its refusal, each way in which mgcv's fit to this response misleads."""
        return {}

    def departures(self, y: FloatArray) -> list[str]:
        """Where mgcv's numbers for this response are not what they seem, for the summary."""
        return []

    def without_departures(self, y: FloatArray) -> "Departure | None":
        """Return the nearest family in which mgcv has no known fault, if it has one in this."""
        return None

    def lacks_likelihood(self, data: Observations, label: str) -> tuple[str, str] | None:
        """Return the problem and its remedy, if this response can be fitted but has no density."""
        return None

    def crashes_mgcv_by_ml(self, weights: FloatArray) -> tuple[str, str] | None:
        """Return the cause and its remedy, if negative working weights could crash R under ML."""
        if not self.is_extended or self.link.name == self.convex_link or weights.all():
            return None
        return f"{self.name}, weights of zero", "only the rows that have weight"

    def is_like(self, other: "Family") -> bool:
        """Return whether two families differ in no more than their parameters."""
        return (self.name, self.link.name) == (other.name, other.link.name)

    def allows(self, eta: FloatArray, mu: FloatArray) -> bool:
        """Whether these means are possible."""
        if self.link.name.startswith(("sqrt", "mu^")) and eta.min() <= 0:
            return False
        if not self.can_be_negative and not mu.min() > 0:
            return False
        return bool(np.isfinite(mu).all() and self.variance(mu).min() > 0)

    def observations(
        self, response: FloatArray | pd.Categorical, weights: FloatArray, label: str
    ) -> Observations:
        """Check a response against the family's range."""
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


class Departure(NamedTuple):
    """A known fault of mgcv's in one family, which `crosscheck` confirms by taking it away."""

    cause: str
    note: str
    change: str  # completes "With ..., the engines agree"
    family: Family


class Quasi(Family):
    """A family's variance with a free scale, which gives it no likelihood and no distribution."""

    scale_is_known = False
    quasi: ClassVar[str | None] = None

    def law(self, mu: FloatArray, weights: FloatArray, scale: float) -> None:
        return None

    def saturated_log_likelihood(self, data: Observations, scale: float) -> Curve:
        return normal_saturated_log_likelihood(data, scale, 1.0)

    def log_likelihood(self, data: Observations, mu: FloatArray, scale: float) -> float:
        return np.nan


def normal_saturated_log_likelihood(data: Observations, scale: float, constant: float) -> Curve:
    """Σ ½ log(w / (constant · scale)) over the rows that have weight."""
    total, count = data.log_weights
    return (total - count * np.log(constant * scale)) / 2, -count / 2, 0.0


def read_theta(family: str, arguments: Mapping[str, Any], count: int) -> tuple[Any, Any]:
    """The fixed values and the starting ones, or None for each. A negative value is a start."""
    given, none = arguments.get("theta"), (None,) * count
    values = () if given is None else given if isinstance(given, tuple) else (given,)
    if values and (len(values) != count or not all(isinstance(v, float) for v in values)):
        raise InputError(f"theta in {family}() must be {count} number(s), not {given!r}.")
    if not values or 0 in values:
        return none, none
    sizes = tuple(checks.positive(abs(value), "theta") for value in values)
    return (none, sizes) if min(values) < 0 else (sizes, none)
