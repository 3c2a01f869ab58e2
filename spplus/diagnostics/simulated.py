"""`gam_check`: convergence, the sizes of the bases, and tests on simulated residuals.

The tests are DHARMa's (Hartig 2022), as posterior predictive checks (Gelman, Meng and Stern 1996):
each set of responses is simulated about means that are drawn from the posterior, and the data are
measured from those same means. Measured from the fitted means instead, a flexible fit would seem
underdispersed.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from spplus.diagnostics.basis_check import k_check
from spplus.diagnostics.display import Displayed, as_table
from spplus.errors import InputError
from spplus.errors.messages import named
from spplus.families.laws import normal_scores
from spplus.formula.specification import traits_among
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.threads import map_tasks, one_blas_thread
from spplus.results.fit import Fit, internals
from spplus.results.layout import Lines, Note, Summary
from spplus.results.robust import fitted_rows
from spplus.results.sampling import generator

TESTS = ("uniformity", "dispersion", "zeros")
_SETS, _AT_ONCE, _MOST_ROWS = 1000, 40, 20_000
_WORTH_THREADS = 1000  # rows
_LARGEST_MEAN = 1e12  # no count can be drawn with a larger mean
_SIGNIFICANT, _NEARLY_FULL = 0.05, 0.8


@dataclass(frozen=True, eq=False, repr=False)
class GamCheck(Displayed):
    """The checks of whether a fit converged, has large enough bases, and suits its family.

    Attributes:
        fit: The model.
        table: A `statistic` and a `p_value` for `uniformity`, `dispersion` and `zeros`. They are
            NaN for a quasi family, which gives no distribution to simulate.
        k_check: The table that the function `k_check` returns.
    """

    fit: Fit
    table: pd.DataFrame
    k_check: pd.DataFrame
    _untested: str = ""

    @property
    def converged(self) -> bool:
        """True if every stage of the fit converged."""
        return self.fit.converged

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw the residual plots, and return the matplotlib figure.

        `ax` and `options` are passed to `spplus.plots.plot_residuals`.
        """
        return import_module("spplus.plots").plot_residuals(self.fit, ax, **options)

    def summary(self) -> Summary:
        """Return the result laid out for reading, which is also how it prints."""
        state = "converged" if self.converged else "DID NOT CONVERGE"
        parts: list[Any] = [Lines([f"The fit by {self.fit.criterion} {state}."])]
        if len(self.k_check):
            parts += [as_table("Basis dimensions", self.k_check), Note(self._about_k())]
        title, table, sentences = self._content()
        if not self._untested:
            parts.append(as_table(title, table))
        return Summary([*parts, Note(sentences)])

    def _about_k(self) -> str:
        """Return a sentence that names the smooths whose k should be raised, if there are any."""
        k = self.k_check
        small = k.index[(k.p_value < _SIGNIFICANT) & (k.edf > _NEARLY_FULL * k.k_prime)]
        if len(small):
            blocks = (
                block for block in internals(self.fit).solution.smooths if block.label in small
            )
            more = "".join(t.if_too_small for t in traits_among(block.spec for block in blocks))
            reason = "the edf is near its limit, and pattern is left"
            return f"Raise k in {named(small)}: {reason}.{more}"
        return "No smooth has both a low p-value and an edf near its limit."

    def _content(self) -> tuple[str, pd.DataFrame, str]:
        rows = min(self.fit.nobs, _MOST_ROWS)
        title = f"Residuals of {rows:,} rows, against {_SETS:,} simulated sets"
        return title, self.table, self._untested or " ".join(self._findings())

    def _findings(self) -> Iterator[str]:
        """Yield sentences that say what the tests found, and what to do."""
        family, (ratio, p) = internals(self.fit).family, self.table.T.to_numpy()
        is_uneven, is_dispersed, has_zeros = p < _SIGNIFICANT
        if is_dispersed:
            yield f"The variance is {ratio[1]:.2g} times what the family allows."
        if has_zeros:
            yield f"There are {'more' if ratio[2] > 1 else 'fewer'} zeros than the model expects."
        if is_uneven:
            yield "The responses do not have the family's distribution."
        if not (p < _SIGNIFICANT).any():
            yield "These tests find no fault with the family. They do not look for confounding."
        elif family.if_overdispersed and is_dispersed and ratio[1] > 1:
            yield f"The intervals are too narrow: {family.if_overdispersed}."
        else:
            yield 'For the effects, use cov_type="robust". To predict, try another family.'
        if family.if_many_zeros and has_zeros and ratio[2] > 1:
            yield f"For the zeros, {family.if_many_zeros}."


def gam_check(fit: Fit, *, seed: int | None = None) -> GamCheck:
    """Check a fit as mgcv's `gam.check` does, with tests on simulated residuals as in DHARMa.

    `uniformity` is the Kolmogorov-Smirnov distance of the quantile residuals from their
    distribution. `dispersion` is the Pearson statistic, and `zeros` the number of zeros, each
    divided by what the model expects. Beyond 20,000 rows, the tests use a sample of that many.

    Args:
        fit: One fitted model.
        seed: The seed of the simulations.

    Returns:
        A `GamCheck`, which prints and plots.

    Example:
        >>> counties = spplus.load_dataset("nc_sids")
        >>> fit = spplus.gam("NWBIR74 ~ log(BIR74) + s(x, y, k=10)", counties, family="poisson")
        >>> print(spplus.gam_check(fit, seed=1).table.loc["dispersion", "p_value"] < 0.01)
        True
    """
    random, inner = generator(seed), internals(fit)
    rows = np.flatnonzero(inner.solution.prior_weights > 0)
    ends = np.cumsum(inner.copies[rows]).astype(int)
    chosen = np.arange(min(ends[-1], _MOST_ROWS))
    if ends[-1] > _MOST_ROWS:
        chosen = np.sort(random.choice(ends[-1], _MOST_ROWS, replace=False))
    rows = rows[np.searchsorted(ends, chosen, "right")]
    bases = k_check(fit, seed=int(random.integers(2**32)))
    table = pd.DataFrame(np.nan, pd.Index(TESTS, name="test"), ["statistic", "p_value"])
    try:
        with one_blas_thread():
            distances, observed, simulated = _simulate(fit, rows, random)
    except InputError as lack:
        return GamCheck(fit, table, bases, f"The residuals are not tested. {lack}")
    from scipy import stats

    distance = np.median(distances)
    table.loc["uniformity"] = distance, stats.kstwo.sf(distance, len(rows))
    for name, in_data, in_sets in zip(TESTS[1:], observed, simulated, strict=True):
        beyond = min(np.sum(in_sets >= in_data), np.sum(in_sets <= in_data))
        with np.errstate(divide="ignore", invalid="ignore"):
            table.loc[name] = (
                np.median(in_data) / in_sets.mean(),
                min(2 * (beyond + 1) / (_SETS + 1), 1),
            )
    return GamCheck(fit, table, bases)


def _simulate(
    fit: Fit, rows: IntArray, random: np.random.Generator
) -> tuple[list[float], FloatArray, FloatArray]:
    """Simulate sets of responses, and return (distances, observed, simulated).

    `distances` holds the Kolmogorov-Smirnov distance of the quantile residuals from uniform, for
    one set in each batch. `observed` and `simulated` are (2, sets) arrays of Pearson statistics and
    counts of zeros, for the data and for the simulated responses.
    """
    internals(fit).refuse_survey(
        "Simulation from the model", "The design's errors do not rest on the family."
    )
    inner = internals(fit)
    solution, family = inner.solution, inner.family
    y, sizes = inner.whitened_response[rows, np.newaxis], inner.sizes[rows, np.newaxis]
    weights = (solution.prior_weights / inner.copies)[rows, np.newaxis]
    X = fitted_rows(solution, inner.request.design.predictors, rows)
    # A continuous response counts as zero if it is so small that the data would record it as 0.
    least = np.abs(y[y != 0]).min(initial=np.inf) / 2 if family.can_be_negative else 0

    def statistics(responses: FloatArray, mu: FloatArray) -> FloatArray:
        """Return the Pearson statistics and the counts of zeros, for the data and the responses."""
        both = np.array(np.broadcast_arrays(y, responses))
        pearson = np.sum(family.pearson_residuals(both, mu, weights) ** 2, axis=1)
        return np.stack([pearson, np.sum(abs(both) <= least, axis=1)], axis=1)

    fitted = solution.fitted[rows, np.newaxis]
    largest = _LARGEST_MEAN + 1e3 * abs(family.mean_response(fitted))
    centre = solution.linear_predictor[rows].reshape(len(rows), 1, -1)
    steps = np.arange(len(rows) + 1) / len(rows)
    batches = np.split(solution.posterior.draws(_SETS, random), _SETS // _AT_ONCE, axis=1)
    streams = random.spawn(len(batches))  # so that threads change no draw

    def of_batch(number: int) -> tuple[float, FloatArray, FloatArray]:
        draws, stream = batches[number], streams[number]
        with np.errstate(all="ignore"):
            moves = [X @ (draws * enters[:, np.newaxis]) for enters in inner.reach.T]
            mu = family.fitted(eta := centre + np.stack(moves, axis=-1))
            is_possible = family.is_possible(mu) & (family.mean_response(mu) < largest)
        if not is_possible.all():
            mu = family.fitted(np.where(is_possible[..., np.newaxis], eta, centre))
        law = family.distribution(mu, sizes, solution.scale)
        responses = family.as_response(law.rvs(mu.shape[:2], random_state=stream), sizes)
        tails = family.tails(y[:, 0], mu[:, 0], sizes[:, 0], solution.scale)
        chances = np.sort(special.ndtr(normal_scores(tails, stream)))
        distance = max(np.max(steps[1:] - chances), np.max(chances - steps[:-1]))
        observed, simulated = statistics(responses, mu)
        return distance, observed, simulated

    results = map_tasks(of_batch, range(len(batches)), len(rows) >= _WORTH_THREADS, "Simulating")
    distances, observed, simulated = zip(*results, strict=True)
    return list(distances), np.hstack(observed), np.hstack(simulated)
