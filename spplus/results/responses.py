"""Predictions with their errors and intervals, on the scale of the link or of the response."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spplus.families.joint import diagonal
from spplus.families.laws import predictive_quantiles
from spplus.families.response import Ends, Expected
from spplus.formula.design import Predictors
from spplus.matrices.arrays import FloatArray
from spplus.matrices.threads import map_blocks
from spplus.results import prediction
from spplus.results.internals import Internals
from spplus.results.intervals import Intervals
from spplus.results.new_levels import new_level_variances
from spplus.results.prediction import Estimates
from spplus.results.rows import as_frame, as_series

_BLOCK_ROWS = 3000


@dataclass(frozen=True, eq=False)
class ParameterSpread:
    """The variance that a family's k parameters θ add to a mean that depends on them.

    mgcv's covariances take θ as known. The probability of a middle class depends chiefly on its cut
    points, so its interval would then be far too short. The added variance comes from the joint
    information of θ and β.
    """

    slopes: FloatArray  # (p, k): how the best β moves with θ
    covariance: FloatArray  # (k, k): of θ
    is_in_beta: bool  # True if the covariance of β already allows for the uncertainty of θ

    @classmethod
    def of(cls, inner: Internals, intervals: Intervals) -> "ParameterSpread":
        _, slopes, covariance = inner.parameter_information()
        if inner.meaning.survey and inner.request.family.start:
            shifts = np.asarray(intervals.covariance(inner).parameter_shifts)
            return cls(slopes, shifts.T @ shifts, True)
        return cls(slopes, covariance, intervals.cov_type == "unconditional")

    def added(
        self, direct: FloatArray, loadings: FloatArray, slope: Any, moves: FloatArray
    ) -> FloatArray:
        """Return the variance that the uncertainty of θ adds to C quantities in each of n rows.

        With β fixed, their slopes in θ are `direct` (n, C, m) times `loadings` (C, m, k). As β
        moves with θ, they gain `slope` (n, C) times `moves` (n, k).
        """
        spread = loadings @ self.covariance
        own = np.einsum("icm,cmj,icj->ic", direct, spread @ loadings.swapaxes(1, 2), direct)
        shared = np.einsum("icm,icm->ic", direct, np.tensordot(moves, spread, (1, 2)))
        through_beta = np.sum(moves @ self.covariance * moves, axis=1, keepdims=True)
        return own + 2 * slope * shared + (0 if self.is_in_beta else slope**2 * through_beta)


def predictions(
    inner: Internals,
    rows: Predictors,
    eta: Estimates,
    on_response: bool = False,
    se_fit: bool = False,
    intervals: Intervals | None = None,
    counted: Any = None,
    sizes: FloatArray | None = None,
) -> pd.Series | pd.DataFrame:
    """Return `fit`, and any of `se_fit`, `conf_low` and `conf_high`, for each row and class.

    `counted` marks the coefficients that are in η. With the rows' `sizes`, which are their trials
    or precisions, the interval is for a new response and not for the mean.
    """
    family, n, is_joint = inner.family, len(eta.values), eta.values.ndim > 1
    link = eta.values if is_joint else eta.values[:, np.newaxis]
    K, labels = link.shape[1], list(family.predictor_names if not on_response else family.classes)
    if sizes is not None or not is_joint:
        value, slope, direct = family.expected(link) if on_response else Expected.of_link(link)
    elif on_response:
        labels, (value, slope, direct) = inner.joint.predicted(link)
    else:
        value, slope, direct = Expected.of_link(link)

    def variances_of(V: FloatArray) -> FloatArray:
        return np.einsum("ica,iab,icb->ic", slope, V, slope)

    columns = {"fit": value}
    if se_fit and eta.variances is not None:
        columns["se_fit"] = np.sqrt(variances_of(eta.variances.reshape(n, K, K)))
    if intervals is not None and eta.variances is not None:
        V = eta.variances.reshape(n, K, K) + diagonal(*new_level_variances(inner, rows).T)
        critical, variances = intervals.critical_value(inner), variances_of(V)
        error = np.sqrt(np.einsum("iaa->ia", V))
        if sizes is not None:
            ends = _prediction_ends(inner, link, V, sizes, intervals)
        elif on_response:
            if direct.size:
                spread = ParameterSpread.of(inner, intervals)
                slopes = spread.slopes * counted[:, np.newaxis]
                moves = prediction.times(inner.solution, rows, slopes)
                added = spread.added(
                    direct, family.parameter_loadings(direct), slope[..., 0], moves
                )
                variances = np.maximum(variances + added, 0)
            ends = family.mean_interval(link, critical * error, critical * np.sqrt(variances))
        else:
            ends = link - critical * error, link + critical * error
        columns["conf_low"], columns["conf_high"] = ends
    names: Any = list(columns)
    if value.shape[1] > 1:
        kinds = pd.Index(labels, name="class" if family.classes else "predictor")
        names = kinds if len(names) == 1 else pd.MultiIndex.from_product([names, kinds])
    if len(names) == 1:
        return as_series(value[:, 0], rows, "fit")
    return as_frame(np.hstack([*columns.values()]), rows, names)


def _prediction_ends(
    inner: Internals, eta: FloatArray, V: FloatArray, sizes: FloatArray, intervals: Intervals
) -> Ends:
    """Return the low and high ends of each row's prediction interval, or NaN for no weight."""
    family, scale = inner.family, inner.solution.scale
    sizes = np.where(sizes > 0, sizes, np.nan)
    if family.is_least_squares:
        reach = intervals.critical_value(inner) * np.sqrt(V[:, 0] + scale / sizes[:, np.newaxis])
        return eta - reach, eta + reach
    ends, used = np.full((2, len(eta), 1), np.nan), np.flatnonzero(sizes > 0)
    chances = (1 + np.array([-1, 1]) * intervals.level) / 2

    def fill(run: slice) -> None:
        rows = used[run]
        ends[:, rows, 0] = predictive_quantiles(
            family, eta[rows], V[rows], sizes[rows], scale, chances
        )

    map_blocks(fill, len(used), _BLOCK_ROWS, "Prediction intervals")
    return ends[0], ends[1]
