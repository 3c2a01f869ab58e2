"""The part of `Fit` that draws coefficients and responses, and prediction intervals."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from spplus.errors import InputError, checks
from spplus.errors.limits import require_memory
from spplus.families import Observations
from spplus.families.binomial import Binomial
from spplus.families.laws import law_of, normal_scores, predictive_quantile, tails_of
from spplus.matrices.arrays import FloatArray
from spplus.matrices.qr import runs_of
from spplus.matrices.threads import one_blas_thread
from spplus.results.at_hand import at_hand
from spplus.results.inference import critical_value
from spplus.results.internals import Internals
from spplus.results.new_levels import new_level_draws, with_new_levels
from spplus.results.rows import as_frame
from spplus.tables.rasters.grid import is_grid

_BLOCK_ROWS = 4096


class Sampling(ABC):
    @property
    @abstractmethod
    def _inner(self) -> Internals: ...

    _linear_predictor: Any

    def draws(self, n: int = 1000, *, seed: int | None = None) -> pd.DataFrame:
        """From the Gaussian posterior of the coefficients, a row for each draw.

        Example:
            >>> boston = spplus.load_dataset("boston")
            >>> print(spplus.gam("CMEDV ~ NOX + s(x, y, k=9)", boston).draws(500, seed=1).shape)
            (500, 10)
        """
        solution, n = self._inner.solution, checks.whole_number(n, "n", 1)
        require_memory(32 * n * len(solution.names), f"A table of {n:,} draws")
        with one_blas_thread():
            noise = solution.posterior.draws(n, generator(seed))
        return pd.DataFrame(solution.coefficients + noise.T, columns=list(solution.names))

    def simulate(self, n: int = 1, newdata: Any = None, *, seed: int | None = None) -> pd.DataFrame:
        """New responses about the fitted means, as R's `simulate`: a column for each of n sets.

        A binomial response is the successes if it was given by cbind(), and otherwise their share.
        New rows give their own offset, and their trials or precision. A new level of a random
        effect gets a draw of that effect in each set.

        Example:
            >>> boston = spplus.load_dataset("boston")
            >>> print(spplus.gam("CMEDV ~ NOX + s(x, y)", boston).simulate(3, seed=1).shape)
            (506, 3)
        """
        inner, n = self._inner, checks.whole_number(n, "n", 1)
        if is_grid(newdata):
            raise InputError("simulate() takes a table. For a grid, give grid.to_dataframe().")
        rows, sizes = at_hand(inner, newdata, inner.meaning.sized_by, as_shown=True)
        require_memory(24 * n * len(rows.kept), f"{n:,} sets of responses")
        random, known = generator(seed), np.flatnonzero(sizes > 0)
        eta = self._linear_predictor(rows, None, ()).values[:, np.newaxis]
        if with_new_levels(inner, rows):
            eta = eta + new_level_draws(inner, rows, n, random)
        mu, sizes = inner.family.link.mean(eta[known]), sizes[known, np.newaxis]
        responses = np.full((len(eta), n), np.nan)
        law = law_of(inner.family, mu, sizes, inner.solution.scale)
        responses[known] = law.rvs((len(known), n), random_state=random)
        if isinstance(inner.family, Binomial) and inner.meaning.trials is None:
            responses[known] /= sizes
        return as_frame(responses, rows, [f"sim_{i + 1}" for i in range(n)])


def quantile_residuals(inner: Internals, seed: Any) -> FloatArray:
    """NaN in the rows that have no weight."""
    solution = inner.solution
    rows, scores = solution.prior_weights > 0, np.full(len(solution.fitted), np.nan)
    data = Observations(solution.response[rows], inner.sizes[rows])
    chances = tails_of(inner.family, data, solution.fitted[rows], solution.scale)
    scores[rows] = normal_scores(chances, generator(seed))
    return scores


def prediction_ends(
    inner: Internals,
    eta: FloatArray,
    error: FloatArray,
    weights: FloatArray,
    level: float,
    df: float,
) -> FloatArray:
    """(rows, 2): between them lies a new response, or for a binomial one its share of successes."""
    family, scale = inner.family, inner.solution.scale
    weights = np.where(weights > 0, weights, np.nan)
    if family.is_least_squares:
        reach = critical_value(level, df) * np.sqrt(error**2 + scale / weights)
        return np.column_stack([eta - reach, eta + reach])
    ends, used = np.full((len(eta), 2), np.nan), np.flatnonzero(weights > 0)
    for rows in (used[run] for run in runs_of(len(used), _BLOCK_ROWS)):
        for j, chance in enumerate([(1 - level) / 2, (1 + level) / 2]):
            ends[rows, j] = predictive_quantile(
                family, eta[rows], error[rows], weights[rows], scale, chance
            )
    return ends / weights[:, np.newaxis] if isinstance(family, Binomial) else ends


def generator(seed: Any) -> np.random.Generator:
    return np.random.default_rng(None if seed is None else checks.whole_number(seed, "seed", 0))
