"""How much pattern the covariates and the response keep beyond a basis, and the bias it can hide.

The bias of an effect a'z is a'f, for the field f that the basis misses. Only the pattern in a can
meet f, so the bias is at most ‖a‖ × √(the share of a that is pattern) × ‖f‖, and in general that
times the correlation of the two patterns.

A band is the set of directions that one basis of the ladder adds to the basis before. A variable's
spectrum is its sum of squares in each band.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from spplus.assessment.finer_pattern import into_span
from spplus.assessment.ladder import Ladder
from spplus.assessment.working import WorkingModel
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.qr import runs_of
from spplus.matrices.tall import TallMatrix
from spplus.matrices.tiled import BasisMatrix

_QUANTILE = 0.9  # the quantile of the bias that is reported, since its factors are uncertain
_COVARIATE_REACH, _RESPONSE_REACH = 5, 20  # a spectrum is fitted from direction k / reach onwards
_DECAYS = np.array([1.5, 2, 2.5, 3, 4, 5])[:, np.newaxis, np.newaxis]  # 1.5 is an exponential field
_HEIGHTS = np.exp(np.linspace(-10, 6, 80))[:, np.newaxis]
# Priors on the heights. The response's noise hides a weak pattern, so the response's prior is flat
# in the pattern's standard deviation, which does not favour heights too small to be seen.
_COVARIATE_PRIOR, _RESPONSE_PRIOR = np.ones(len(_HEIGHTS)), np.sqrt(_HEIGHTS).ravel()
_CHANCES = (np.arange(100) + 0.5) / 100
_COMPACT = 0.1  # groups are compact if less of the coordinates' variance than this lies within them
_MOST_INDICATORS, _ROWS_AT_ONCE, _NOTHING = 500, 8192, 1e-12


class Projection(NamedTuple):
    """A projection onto a basis: the orthonormal columns Q, and each row's leverage."""

    Q: TallMatrix  # orthonormal once it is weighted
    leverage: FloatArray


class PatternByScale:
    """The sums of squares that each basis of a ladder leaves in the covariates and the response.

    The rows are first averaged by unit, such as a site. `unit` gives each row's unit, numbered in
    order of first appearance. The means of the `groups` are removed along with each basis.
    """

    def __init__(self, model: WorkingModel, unit: IntArray, groups: IntArray) -> None:
        self._model, self._unit = model, unit
        W, n = model.root**2, len(model.root)
        self._weights = np.bincount(self._unit, W).astype(float)
        shares = np.divide(W, self._weights[self._unit], out=np.zeros(n), where=W > 0)
        self._averaging = sparse.csc_array((shares, (self._unit, np.arange(n))))
        columns = [model.covariate_regression(name)[1] for name in model.targets]
        values = np.column_stack([*columns, model.response_less_effects])
        self._values = self._averaging @ (values - np.average(values, axis=0, weights=W))
        indicators = sparse.csr_array((np.ones(n), (np.arange(n), groups)))
        self._means = (self._averaging @ indicators).toarray()
        self._total = self._weights @ self._values**2
        self._left: list[FloatArray] = []  # by basis: the sums of squares left, the response's last
        self._free: list[FloatArray] = []  # by basis: Σ (1 − leverage), unweighted and weighted

    def add(self, basis: Sequence[BasisMatrix], by_row: Projection) -> None:
        """Record the sums of squares that the next basis leaves. The first basis must be empty.

        `by_row` is the projection of the rows onto that basis and a constant.
        """
        W, is_by_row = self._weights, len(self._weights) == len(self._unit)
        Q, leverage = by_row if is_by_row and self._means.shape[1] == 1 else self._onto(basis)
        free = np.maximum(1 - leverage, 0) * (W > 0)
        self._left.append(W @ (self._values - Q @ (self._values.T * W @ Q).T) ** 2)
        self._free.append(np.array([free.sum(), free @ W]))

    def _onto(self, basis: Sequence[BasisMatrix]) -> Projection:
        """Return the projection of the units' means onto the basis and the groups' indicators."""
        columns = TallMatrix((self._means, *map(self._averaged, basis)))
        R = columns.exact_root(self._weights)
        lengths = np.linalg.norm(R, axis=0)
        B = np.diag(1 / np.where(lengths > 0, lengths, 1))
        Q = columns.mixed(B @ into_span(R @ B))
        return Projection(Q, self._weights * Q.squared_lengths())

    def _averaged(self, part: BasisMatrix) -> BasisMatrix:
        """Return a part of the basis with its rows averaged by unit."""
        if len(self._weights) == len(part):
            return part
        runs = runs_of(len(part), _ROWS_AT_ONCE)
        return np.asarray(sum(self._averaging[:, run] @ part[run] for run in runs))

    def most_bias(self, name: str, rung: int, influence: FloatArray) -> float:
        """Return the largest bias in influence'z that pattern finer than a basis could cause.

        `rung` is the position of that basis in the ladder.
        """
        j, W = list(self._model.targets).index(name), self._weights
        bands = -np.diff(self._left, axis=0, append=0)
        counts, weighted = -np.diff(self._free, axis=0, append=0).T
        is_absorbed = (self._left[rung] <= _NOTHING * self._total)[[j, -1]].any()
        if counts[rung:].sum() < 0.5 or is_absorbed:
            return 0.0
        # The covariate's noise has constant variance before weighting, so rows count by weight.
        x_bands = np.divide(bands[:, j] * counts, weighted, out=0 * counts, where=counts > 0.5)
        by_unit = np.bincount(self._unit, influence * self._model.root)[W > 0] / np.sqrt(W[W > 0])
        return largest_bias(x_bands, bands[:, -1], counts, rung, by_unit @ by_unit)


def largest_bias(
    x_bands: FloatArray, y_bands: FloatArray, counts: FloatArray, rung: int, size: float
) -> float:
    """Return the 90th percentile of the bias from perfectly correlated pattern beyond a rung.

    The bands are the covariate's and the response's spectra, and `size` is ‖a‖².
    """
    x = _pattern_beyond(x_bands, counts, rung, _COVARIATE_REACH, _COVARIATE_PRIOR)
    y = _pattern_beyond(y_bands, counts, rung, _RESPONSE_REACH, _RESPONSE_PRIOR)
    # The model's claim, that its basis holds both patterns, has a prior probability of a half.
    if (held := special.expit(x.log_odds_held + y.log_odds_held)) >= _QUANTILE:
        return 0.0
    share = x.pattern / (x.pattern + x.noise * counts[rung:].sum())
    squares = size * np.outer(share, y.pattern)
    return float(np.sqrt(np.quantile(squares, (_QUANTILE - held) / (1 - held))))


def spectra(model: WorkingModel, ladder: Ladder) -> list[PatternByScale]:
    """Return the spectra, one or two, whose biases add up to the bias from finer pattern.

    Rows are averaged by site, because what the rows of a site share is noise and not spatial
    pattern. What a group shares is noise too. So with groups there is a spectrum of the pattern
    within groups, and another of the pattern among groups if the groups are many and compact.
    """
    variables, spec = model.request.design.predictors.variables, ladder.spec
    table = pd.DataFrame({name: variables[name] for name in spec.variables})
    if spec.by and isinstance(by := variables[spec.by[0]], pd.Categorical):
        table[spec.by[0]] = by
    site = table.groupby(list(table), observed=True, sort=False).ngroup().to_numpy()
    groups, places, one_group = model.groups, model.places, np.zeros(len(site), dtype=int)
    if groups is None:
        return [PatternByScale(model, site, one_group)]
    is_small = groups.max() >= ladder.formula_k and site.max() <= places.site.max()
    if is_small and places.points is not None:
        points = places.points[places.site]
        within = model.root[:, np.newaxis] * (points - model.means_by(groups, points))
        whole = model.root[:, np.newaxis] * (points - model.means_by(one_group, points))
        is_small = np.sum(within**2) < _COMPACT * np.sum(whole**2)
    if is_small and groups.max() >= site.max():
        return [PatternByScale(model, site, one_group)]
    among = [PatternByScale(model, groups, one_group)] if is_small else []
    if groups.max() >= _MOST_INDICATORS:
        return among or [PatternByScale(model, site, one_group)]
    return [*among, PatternByScale(model, site, groups)]


class _Beyond(NamedTuple):
    """The posterior of a variable's pattern beyond a basis."""

    pattern: FloatArray  # percentiles of its sum of squares, if it continues beyond the basis
    noise: FloatArray  # the variance of the noise that goes with each percentile
    log_odds_held: float  # the log Bayes factor in favour of no pattern beyond the basis


def _pattern_beyond(
    sums: FloatArray, counts: FloatArray, rung: int, reach: float, prior: FloatArray
) -> _Beyond:
    """Estimate how much pattern lies beyond the basis at `rung`, from sums of squares by band.

    `counts` is the number of directions in each band. Direction j is taken to have variance σ²(1 +
    height × (j / k)^−decay). Little of a weak pattern shows beyond k, so this law is fitted to
    coarser bands too, by Whittle's likelihood on a grid of heights and decays.
    """
    edges = 1 + np.cumsum([0, *counts])
    k = edges[rung]
    tails = _HEIGHTS * k * (edges / k) ** (1 - _DECAYS) / (_DECAYS - 1)
    used = (edges[:-1] >= k / reach) & (counts > 0.5)

    def fitted(by_band: FloatArray) -> tuple[FloatArray, FloatArray]:
        variances = 1 + by_band[..., used] / counts[used]
        noise = np.sum(np.maximum(sums[used], 0) / variances, axis=-1) / counts[used].sum()
        log_likelihood = -np.log(variances * noise[..., np.newaxis]) @ counts[used] / 2
        return (log_likelihood + np.log(prior)).ravel(), noise.ravel()

    log_posterior, noise = fitted(-np.diff(tails))
    if_held = fitted(-np.diff(tails) * (edges[:-1] < k))[0]
    in_noise = (tails[..., rung] - tails[..., -1]).ravel()
    order = np.argsort(in_noise)
    chosen = order[np.searchsorted(special.softmax(log_posterior[order]).cumsum(), _CHANCES)]
    log_odds = special.logsumexp(if_held) - special.logsumexp(log_posterior)
    return _Beyond(in_noise[chosen] * noise[chosen], noise[chosen], float(log_odds))
