"""The variogram of a model's residuals, beside the variogram that the model expects.

A fit takes pattern out of its residuals, which have covariance M = I − ZAZ' and not I. So even the
right model gives no flat variogram, and the band comes from noise that has been through the fit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial

from spplus.diagnostics.display import Displayed
from spplus.diagnostics.pairs import pair_sums
from spplus.diagnostics.sites import given_location
from spplus.errors import InputError, checks
from spplus.errors.limits import MAX_BINS, require_memory
from spplus.formula.geometry import geometry_columns
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.nearly_sparse import NearlySparse, scaled_rows
from spplus.matrices.tall import TallMatrix
from spplus.matrices.threads import map_tasks, one_blas_thread
from spplus.request.location import smooth_of_location
from spplus.results.fit import Fit, internals
from spplus.results.joint_scores import smoother_of
from spplus.results.places import Places
from spplus.results.robust import training_matrix
from spplus.results.sampling import generator
from spplus.smooths.sites import distinct_rows

_SETS, _AT_ONCE, _MOST_SITES = 200, 10, 10_000
_WORTH_THREADS = 5000  # rows
_PAIRS_A_ROW = 2  # the test uses the nearest bins, until they hold this many pairs for each row
_EARTH = 6371.0088  # the Earth's mean radius, in km
_THIRD = 0.33333  # the default cutoff, as a share of the map's diagonal, as in gstat
_NODES = (1 - np.cos(np.linspace(0, np.pi, 11))) / 2
# The coefficients of a polynomial that approximates √(1 − h), for h in [0, 1].
_ROOT = Polynomial.fit(_NODES, np.sqrt(1 - _NODES), 10).convert().coef


@dataclass(frozen=True, eq=False, repr=False)
class Variogram(Displayed):
    """Half the mean squared difference of Pearson residuals, by the distance between their rows.

    Attributes:
        table: For each bin that has any `pairs`, their mean `distance` and `semivariance`. Under
            the model, the semivariance has the mean `expected`, and lies from `low` to `high` 95%
            of the time. `correlation` is the correlogram: the pairs' mean product over their mean
            square.
        p_value: The p-value of a test of the model, against a higher correlation among the
            nearest pairs.
        unit: The unit of the distances: "km" on the sphere, and otherwise "map units".
    """

    table: pd.DataFrame
    p_value: float
    unit: str
    _rows: str

    def plot(self, ax: Any = None) -> Any:
        """Draw the variogram with its band, on `ax` if given, and return the matplotlib figure."""
        return import_module("spplus.plots.residuals").draw_variogram(self.table, self.unit, ax)

    def _content(self) -> tuple[str, pd.DataFrame, str]:
        finding = "Near rows are no more alike than the model allows"
        advice = ""
        if self.p_value < 0.05:
            finding = "Near rows are more alike than the model allows"
            advice = ' Raise the k of its spatial smooth, and use cov_type="spatial".'
        title = f"Variogram of the Pearson residuals of {self._rows}, in {self.unit}"
        return title, self.table, f"{finding} (p = {self.p_value:.2g}).{advice}"


def variogram(
    fit: Fit,
    *,
    bins: int = 15,
    cutoff: float | None = None,
    location: Any = None,
    seed: int | None = 0,
) -> Variogram:
    """Return gstat's sample variogram of the Pearson residuals, with the model's expected band.

    Args:
        fit: One fitted model. Beyond 10,000 sites, a sample of that many is used.
        bins: The number of bins, of equal width, between 0 and `cutoff`.
        cutoff: The greatest distance. By default, a third of the map's diagonal.
        location: Coordinates, such as ["x", "y"]. By default, those of the spatial smooth, or
            else the centres of a GeoDataFrame's shapes.
        seed: The seed of the band's simulations.

    Returns:
        A `Variogram`, which prints and plots.

    Example:
        >>> boston = spplus.load_dataset("boston")
        >>> fit = spplus.gam("log(CMEDV) ~ NOX + s(x, y, k=20)", boston)
        >>> print(spplus.variogram(fit).p_value < 0.05)
        True
    """
    internals(fit).refuse_survey(
        "The band of a variogram", "The design's errors hold whatever the residuals' pattern."
    )
    solution, random = internals(fit).solution, generator(seed)
    bins, copies = checks.whole_number(bins, "bins", 1, MAX_BINS), internals(fit).copies
    require_memory(128 * _AT_ONCE * copies.sum(), f"A variogram of {copies.sum():,.0f} rows")
    rows = np.repeat(np.arange(len(copies)), copies.astype(int) * (solution.prior_weights > 0))
    points, is_on_sphere = _points(fit, location)
    first, site = distinct_rows(points[rows])
    sites = points[rows][first]
    if cutoff is None:
        diagonal = np.linalg.norm(np.ptp(sites, axis=0), axis=0, keepdims=True)
        cutoff = _THIRD * (_arcs(diagonal) if is_on_sphere else diagonal).item()
    edges = np.linspace(0, checks.positive(cutoff, "cutoff"), bins + 1)
    chosen = np.sort(random.permutation(len(sites))[:_MOST_SITES])
    counts = np.bincount(site).astype(float)[chosen]

    def pooled(e: FloatArray) -> FloatArray:
        return np.array([_sums_by(site, e)[:, chosen], _sums_by(site, e**2)[:, chosen]])

    with one_blas_thread():
        observed = (internals(fit).residuals("pearson") / np.sqrt(copies))[np.newaxis, rows]
        simulate, streams = _simulator(fit, rows), random.spawn(_SETS // _AT_ONCE)
        is_long = len(rows) >= _WORTH_THREADS
        batches = map_tasks(lambda stream: pooled(simulate(stream)), streams, is_long, "Simulating")
        sums, squares = np.hstack([pooled(observed), *batches]).swapaxes(1, 2)
        distance_of = _arcs if is_on_sphere else np.asarray
        totals = pair_sums(sites[chosen], counts, sums, squares, edges, distance_of)
    if not (is_used := totals.pairs > 0).any():
        raise InputError(f"No two rows are within cutoff={cutoff:g} of each other. Raise it.")
    pairs, lengths, spreads, products = (total[..., is_used] for total in vars(totals).values())
    semivariance, *expected = (spreads - products) / (2 * pairs)
    low, high = np.quantile(expected, [0.025, 0.975], axis=0)
    columns = {
        "distance": lengths / pairs,
        "pairs": pairs.astype(int),
        "semivariance": semivariance,
    }
    columns |= {"expected": np.mean(expected, axis=0), "low": low, "high": high}
    columns |= {"correlation": products[0] / spreads[0]}
    table = pd.DataFrame(columns, pd.Index(np.flatnonzero(is_used) + 1, name="bin"))
    # The test uses the correlation, since the residuals may be larger wherever the sites are dense.
    nearest = slice(1 + np.searchsorted(pairs.cumsum(), _PAIRS_A_ROW * counts.sum()))
    alike = products[:, nearest].sum(axis=1) / spreads[:, nearest].sum(axis=1)
    used = f"{int(counts.sum()):,} rows" + (" (a sample)" if len(chosen) < len(sites) else "")
    unit = "km" if is_on_sphere else "map units"
    return Variogram(table, float(np.mean(alike >= alike[0])), unit, used)


def _points(fit: Fit, location: Any) -> tuple[FloatArray, bool]:
    """Return the coordinates of the complete rows, and whether they lie on a sphere."""
    request = internals(fit).request
    if location is not None:
        columns = given_location(location, fit).values()
        if all(isinstance(column, np.ndarray) and np.isfinite(column).all() for column in columns):
            return np.column_stack([*columns]).astype(float), False
        raise InputError('`location` must be finite coordinates, as in ["x", "y"].')
    has_map = request.meaning.location.coords or smooth_of_location(request.design, request.spatial)
    if has_map and (places := Places.of(request)).points is not None:
        return places.points[places.site], places.is_on_sphere
    if request.design.geometry is None:
        raise InputError('The model has no coordinates. Give them, as in location=["x", "y"].')
    centres = geometry_columns("", request.design.geometry).values()
    return np.column_stack([column.values for column in centres]), False


def _arcs(chords: FloatArray) -> FloatArray:
    """Return great-circle distances in km, from chords of a sphere of radius 180 / π."""
    return 2 * _EARTH * np.arcsin(np.minimum(np.radians(chords) / 2, 1))


def _sums_by(codes: IntArray, values: FloatArray, count: int = 0) -> FloatArray:
    """Return the sums by code of each row of the values, for at least `count` codes."""
    return np.array([np.bincount(codes, row, count) for row in values], dtype=float)


def _simulator(fit: Fit, rows: IntArray) -> Callable[[np.random.Generator], FloatArray]:
    """Return a function that simulates sets of Pearson residuals, as they would be after the fit.

    Each set starts as Pearson residuals ε about the true means. A fit responds to the scores u,
    and removes (I − M^½) u from them. In an exponential family u is ε. Under heavy tails u is
    bounded, so an outlier hardly moves its neighbours' residuals.

    I − M^½ is a polynomial in ZAZ', which is evaluated on coefficients, with no pass over the rows.
    """
    inner = internals(fit)
    solution, family, copies = inner.solution, inner.family, inner.copies
    smoother = smoother_of(inner)
    by_row = (
        solution.fitted,
        solution.linear_predictor,
        inner.sizes,
        solution.prior_weights / copies,
    )
    mu, eta, sizes, weights = (values[rows] for values in by_row)
    X, W = training_matrix(smoother, inner.request.design.predictors), smoother.working_weights
    X = TallMatrix((X,)) if isinstance(X, np.ndarray) else X
    R = scaled_rows(X, np.sqrt(W)) if isinstance(X, NearlySparse) else X.root(W)  # R'R = Z'Z
    root, solve = np.sqrt(W / copies)[rows], smoother.posterior.solve
    total, shape = np.sum(inner.residuals("pearson") ** 2), (_AT_ONCE, len(rows))

    def simulate(random: np.random.Generator) -> FloatArray:
        to_pearson = root
        try:
            y = family.distribution(mu, sizes, solution.scale).rvs(shape, random_state=random)
            y = family.as_response(y, sizes)
            u = noise = family.pearson_residuals(y, mu, weights)
        except InputError:  # a quasi family has only a variance
            u = noise = random.normal(0, np.sqrt(solution.scale), shape)
        else:
            if not family.is_exponential and family.fitted_are_means:
                slope = family.link.slope(eta)
                u = -weights * family.score(y, [mu, slope])[0] / root
                to_pearson = slope * np.sqrt(weights / family.variance(mu))
        response = solve((_sums_by(rows, root * u, len(W)) @ X).T)
        b = _ROOT[-1] * response
        for coefficient in _ROOT[-2:0:-1]:
            b = coefficient * response + solve(((R @ b).T @ R).T)
        e = noise + to_pearson * (X @ b).T[:, rows]
        if solution.scale_estimated or inner.request.family.start:  # the sill was fitted too
            e *= np.sqrt(total / np.sum(e**2, axis=1, keepdims=True))
        return e

    return simulate
