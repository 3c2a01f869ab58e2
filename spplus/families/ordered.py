"""Ordered classes: y is k where η plus a logistic error lies between cut points k − 1 and k.

The model is McCullagh's (1980) of proportional odds, as Wood, Pya and Säfken (2016) set it out.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from spplus.errors import InputError, checks
from spplus.errors.messages import listing
from spplus.families.family import Derivatives, Family, Observations, read_theta
from spplus.families.jets import Jet, Seconds
from spplus.families.links import Link
from spplus.families.non_exponential import Latent
from spplus.families.response import POSITIVE, Ends, Expected
from spplus.matrices.arrays import BoolArray, FloatArray

_FIRST_CUT = -1.0  # since the model has an intercept
_MOST_CLASSES = 100


@dataclass(frozen=True)
class OrderedCategorical(Latent):
    """mgcv's `ocat`. The search is in the logarithms of the gaps between the cut points.

    Between cuts a and b, half the deviance is
    log(1 + exp(η − b)) + log(1 + exp(a − η)) − log(1 − exp(a − b)).
    """

    n_classes: int = 3
    gaps: tuple[float, ...] | None = None
    guess: tuple[float, ...] | None = None

    name = "ocat"
    support = POSITIVE
    argument_names = ("theta", "link", "R")
    label_in_r = "Ordered Categorical"
    label_digits = 2
    predictor_name = "log odds of a higher class"
    ratio_name = "Odds ratio"
    convex_link = "identity"

    @classmethod
    def given(cls, link: Link, arguments: Mapping[str, Any]) -> Family:
        theta, count = arguments.get("theta"), arguments.get("R")
        if count is None and theta is None:
            raise InputError('ocat() needs the number of classes, as in family="ocat(R=4)".')
        count = 2 + np.size(theta or 0) if count is None else checks.number(count, "R")
        if count not in range(3, _MOST_CLASSES + 1):
            raise InputError(
                f"R in ocat() must be a whole number from 3 to {_MOST_CLASSES}, not {count:g}. "
                'For two classes, use family="binomial".'
            )
        gaps, guess = read_theta(cls.name, arguments, int(count) - 2)
        return cls(link, int(count), gaps if gaps[0] else None, guess if guess[0] else None)

    @property
    def classes(self) -> range:
        return range(1, self.n_classes + 1)

    @property
    def parameter_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(f"cut{k}" for k in self.classes[:-1])

    @property
    def parameters(self) -> dict[str, float]:
        cuts = self._cuts[1:-1].tolist() if self.gaps else []
        return dict(zip(self.parameter_names, cuts, strict=False))

    def with_count(self, n_parameters: int) -> Family:
        return replace(self, n_classes=n_parameters + 2)

    def having(self, parameters: Mapping[str, Any]) -> Family:
        if not parameters:
            return self
        gaps = np.diff([parameters[name] for name in self.parameter_names])
        return replace(self, gaps=tuple(gaps.tolist()))

    @property
    def arguments(self) -> dict[str, Any]:
        guess = self.guess and tuple(-gap for gap in self.guess)
        return self._not_default(theta=self.gaps or guess, R=float(self.n_classes))

    def observations(
        self, response: FloatArray | pd.Categorical, weights: FloatArray, label: str
    ) -> Observations:
        if isinstance(response, pd.Categorical) or not np.isin(response, self.classes).all():
            raise InputError(
                f"ocat(R={self.n_classes}) needs classes that are numbered from 1 to "
                f"{self.n_classes}, but {label} has {_strays(response, self.classes)}. "
                "Number them in their order, and give their count as R."
            )
        data = super().observations(response, weights, label)
        empty = np.setdiff1d(self.classes, data.y[weights > 0])
        if empty.size and not self.gaps:
            raise InputError(
                f"No row of {label} is in class {empty[0]:g} of {self.n_classes}, so its cut point "
                "cannot be estimated. Number only the classes that occur, and lower R."
            )
        return data

    def started_on(self, data: Observations) -> Family:
        """Return the family with starting gaps between the cut points, from the classes' shares.

        As in mgcv, one row is first added to each class.
        """
        counts = 1 + np.bincount(data.y.astype(int) - 1, minlength=self.n_classes)
        cuts = special.logit(np.cumsum(counts)[:-1] / counts.sum())
        return replace(self, guess=tuple(np.diff(cuts).tolist()))

    @property
    def start(self) -> tuple[float, ...]:
        return () if self.gaps else tuple(np.log(self._gaps).tolist())

    def at(self, searched: FloatArray) -> Family:
        return replace(self, gaps=tuple(np.exp(searched).tolist()))

    def departures(self, y: FloatArray) -> list[str]:
        return [
            "As in mgcv, the terms and `fittedvalues` are on the scale of the log odds of a higher "
            "class. effect() and predict(type='response') are of each class's probability."
        ]

    def starting_mean(self, data: Observations) -> FloatArray:
        inner = self._cuts[1:-1]
        edges = np.r_[inner[0] - 1, inner, inner[-1] + 1]
        return (edges[1:] + edges[:-1])[data.y.astype(int) - 1] / 2

    # The likelihood

    def unit_deviance(self, y: FloatArray, mu: FloatArray) -> FloatArray:
        k, cuts = y.astype(int), self._cuts
        of_width = np.log(-np.expm1(-np.diff(cuts)))[k - 1]
        return 2 * (np.logaddexp(0, mu - cuts[k]) + np.logaddexp(0, cuts[k - 1] - mu) - of_width)

    def score(self, y: FloatArray, mu: Jet) -> list[FloatArray]:
        below, above = (_logistic(mu[0] - self._cuts[k], len(mu) - 1) for k in _sides(y))
        below[0] = -special.expit(self._cuts[y.astype(int) - 1] - mu[0])
        return [a + b for a, b in zip(below, above, strict=True)]

    def information(self, data: Observations, mu: FloatArray) -> FloatArray:
        """Return the observed information, which mgcv uses in this family. It is never negative."""
        return data.weights * self.score(data.y, [mu] * 3)[1]

    def score_in_parameters(
        self, data: Observations, score: Jet, mu: Jet
    ) -> tuple[list[Jet], Seconds]:
        # Widening a gap shifts all the cuts above it. These are the derivatives in each such shift.
        shifted = np.zeros((self.n_classes - 2, 3, len(data.y)))
        for k in _sides(data.y):
            jet = data.weights * np.array(_logistic(mu[0] - self._cuts[k], 4)[1:])
            shifted += (self._cut_slopes.T > 0)[:, np.newaxis, k] * jet
        gaps = self._gaps
        once = [-gap * in_shift for gap, in_shift in zip(gaps, shifted, strict=True)]

        def twice(values: FloatArray, order: int) -> FloatArray:
            first, second = (shifted[:, order : order + 2] @ values).T
            higher = np.maximum.outer(*[range(len(gaps))] * 2)
            return np.outer(gaps, gaps) * second[higher] - np.diag(gaps * first)

        return [list(in_gap) for in_gap in once], twice

    def half_deviance_in_parameters(self, data: Observations, mu: FloatArray) -> Derivatives:
        size, J, gaps = self.n_classes + 1, self._cut_slopes, self._gaps
        first, second = np.zeros(size), np.zeros(size)  # the derivatives in the cuts
        for k, constant in zip(_sides(data.y), (1, 0), strict=True):
            chance, density = _logistic(mu - self._cuts[k], 2)
            first += np.bincount(k, data.weights * (constant - chance), size)
            second += np.bincount(k, data.weights * density, size)
        counts = np.bincount(data.y.astype(int), data.weights, size)[2:-1]
        r = 1 / special.exprel(gaps)
        hessian = J.T * second @ J + np.diag(first @ J - counts * r * (1 - r - gaps))
        return first @ J - counts * r, hessian

    def parameter_information(self, data: Observations, eta: FloatArray) -> Derivatives:
        once = self.score_in_parameters(data, (), [eta])[0]
        among_gaps = self.half_deviance_in_parameters(data, eta)[1]
        return np.column_stack([jet[0] for jet in once]), among_gaps

    # The response

    def expected(self, eta: FloatArray) -> Expected:
        """Return the probability of each class, with its derivatives in η and in its two cuts."""
        density = _logistic(eta - self._cuts, 2)[1]
        in_cuts = np.stack([-density[:, :-1], density[:, 1:]], axis=-1)
        return Expected(self._chances(eta[:, 0]), -np.diff(density)[..., np.newaxis], in_cuts)

    def parameter_loadings(self, direct: FloatArray) -> FloatArray:
        return np.stack([self._cut_slopes[:-1], self._cut_slopes[1:]], axis=1)

    def mean_interval(self, eta: FloatArray, eta_reach: FloatArray, reach: FloatArray) -> Ends:
        value = self._chances(eta[:, 0])
        spread = value * (1 - value)
        step = np.divide(reach, spread, out=np.zeros_like(reach), where=spread > 0)
        centre = special.logit(value)
        return special.expit(centre - step), special.expit(centre + step)

    def mean_response(self, mu: FloatArray) -> FloatArray:
        """Return the mean of the class's number, which runs from 1 to R."""
        nearest, shift, _ = self._moments(mu)
        return nearest + shift

    def variance(self, mu: FloatArray, derivative: int = 0) -> FloatArray:
        _, shift, square = self._moments(mu)
        return square - shift**2

    def is_possible(self, mu: FloatArray) -> BoolArray:
        return np.isfinite(mu)

    def pearson_residuals(self, y: FloatArray, mu: FloatArray, weights: FloatArray) -> FloatArray:
        nearest, shift, square = self._moments(mu)
        return (y - nearest - shift) * np.sqrt(weights / (square - shift**2))

    def _moments(self, eta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the class in which η lies, and the mean and mean square of a class less that one.

        They are sums over the cuts of the chance of crossing each, so no large terms cancel.
        """
        nearest = np.searchsorted(self._cuts, eta).astype(float)
        shift, square = np.zeros((2, *eta.shape))
        for k, cut in enumerate(self._cuts[1:-1], 1):
            odds, steps = np.exp(-abs(eta - cut)), 2 * (k - nearest) + 1
            chance = np.copysign(odds / (1 + odds), steps)
            shift += chance
            square += chance * steps
        return nearest, shift, square

    def response_residuals(self, y: FloatArray, mu: FloatArray) -> FloatArray:
        """Return the observed class less the class between whose cut points η lies, as in mgcv."""
        return y - np.searchsorted(self._cuts, mu)

    def residual_signs(self, y: FloatArray, mu: FloatArray) -> FloatArray:
        below, above = (self._cuts[k] for k in _sides(y))
        return np.sign((below + above) / 2 - mu)

    def law(self, mu: FloatArray, weights: FloatArray, scale: float) -> Any:
        return _Classes(mu, self._cuts)

    def _chances(self, eta: FloatArray) -> FloatArray:
        """Return the probability of each class, along a new last axis."""
        return np.exp(-self.unit_deviance(np.array(self.classes, float), eta[..., np.newaxis]) / 2)

    @property
    def _gaps(self) -> FloatArray:
        return np.array(self.gaps or self.guess or [1.0] * (self.n_classes - 2))

    @property
    def _cuts(self) -> FloatArray:
        """The cut points, with −∞ and ∞ at the ends, so that class k ends at index k."""
        return np.r_[-np.inf, _FIRST_CUT, _FIRST_CUT + np.cumsum(self._gaps), np.inf]

    @property
    def _cut_slopes(self) -> FloatArray:
        """The derivatives of the cut points in the log gaps, of shape (cuts, gaps)."""
        return np.tri(self.n_classes + 1, self.n_classes - 2, -2) * self._gaps


def _sides(y: FloatArray) -> tuple[Any, Any]:
    """Return the indices of the cut points below and above each row's class."""
    return y.astype(int) - 1, y.astype(int)


def _logistic(x: FloatArray, length: int) -> list[FloatArray]:
    """Return the logistic distribution function at x and its derivatives, `length` terms in all."""
    chance = special.expit(x)
    if length == 1:
        return [chance]
    density = chance * special.expit(-x)
    return [chance, density, density * (1 - 2 * chance), density * (1 - 6 * density)][:length]


def _strays(response: FloatArray | pd.Categorical, classes: range) -> str:
    """List, for a message, the response's values that are not numbers of classes."""
    if isinstance(response, pd.Categorical):
        return f"the levels {listing(response.categories)}"
    return listing(f"{value:g}" for value in np.setdiff1d(response, classes))


@dataclass(frozen=True, eq=False)
class _Classes:
    """The distribution of an ordered class, with the methods of a scipy.stats distribution."""

    eta: FloatArray
    cuts: FloatArray

    def rvs(self, size: tuple[int, ...], random_state: np.random.Generator) -> FloatArray:
        return np.searchsorted(self.cuts, random_state.logistic(self.eta, size=size)).astype(float)

    def cdf(self, y: FloatArray) -> FloatArray:
        return special.expit(self.cuts[y.astype(int)] - self.eta)

    def sf(self, y: FloatArray) -> FloatArray:
        return special.expit(self.eta - self.cuts[y.astype(int)])

    def pmf(self, y: FloatArray) -> FloatArray:
        return self.cdf(y) * self.sf(y - 1) * -np.expm1(-np.diff(self.cuts))[y.astype(int) - 1]
