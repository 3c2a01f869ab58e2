"""Predictions on the response's scale for ziP and ocat, whose own parameters enter them.

mgcv's covariances take those parameters as known. A middle class's chance depends chiefly on its
cut points, so an interval for it would be far too short: ours add what the parameters contribute.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spplus.families import Observations
from spplus.families.latent import Latent
from spplus.formula.design import Predictors
from spplus.matrices.arrays import BoolArray, FloatArray
from spplus.matrices.threads import one_blas_thread
from spplus.results import prediction, robust
from spplus.results.internals import Internals
from spplus.results.prediction import Estimates
from spplus.results.rows import as_frame, as_series


@dataclass(frozen=True, eq=False)
class ParameterSpread:
    """From the joint information of the coefficients β and the family's k parameters θ."""

    slopes: FloatArray  # (p, k): how the best β moves with θ
    covariance: FloatArray  # (k, k): of θ
    is_in_beta: bool  # the covariance of β has their share already

    @classmethod
    def of(cls, inner: Internals, cov_type: str) -> "ParameterSpread":
        solution, family = inner.solution, inner.family
        assert isinstance(family, Latent)
        data = Observations(solution.response, solution.prior_weights)
        by_row, own = family.parameter_information(data, solution.linear_predictor)
        with one_blas_thread():
            cross = (by_row.T @ robust.training_matrix(solution, inner.request.design.predictors)).T
            slopes = -solution.posterior.solve(cross)
        is_estimated = bool(inner.request.family.start)
        covariance = is_estimated * np.linalg.pinv(own + cross.T @ slopes, hermitian=True)
        return cls(slopes, covariance, cov_type == "unconditional")

    def added(self, direct: FloatArray, through_beta: FloatArray) -> FloatArray:
        """To the variances of quantities with these slopes in θ, which lie along the last axis."""

        def variances(slopes: FloatArray) -> FloatArray:
            return np.sum(slopes @ self.covariance * slopes, axis=-1)

        return variances(direct + through_beta) - self.is_in_beta * variances(through_beta)


def responses(
    inner: Internals,
    rows: Predictors,
    eta: Estimates,
    se_fit: bool,
    interval: tuple[float, str, BoolArray, Any] | None,
) -> pd.Series | pd.DataFrame:
    """`interval` has the critical value, the kind of covariance, the coefficients that count, and
    the variance that new levels add to η."""
    family = inner.family
    assert isinstance(family, Latent)
    value, slope, direct = family.expected(eta.values)
    columns = {"fit": value}
    if eta.variances is not None:
        variances = (slope.T**2 * eta.variances).T
        if se_fit:
            columns["se_fit"] = np.sqrt(variances)
        if interval is not None:
            critical, cov_type, counted, unseen = interval
            variances = variances + (slope.T**2 * unseen).T
            spread = ParameterSpread.of(inner, cov_type)
            moves = prediction.times(inner.solution, rows, spread.slopes * counted[:, np.newaxis])
            variances += spread.added(direct, np.einsum("i...,ik->i...k", slope, moves))
            reach = critical * np.sqrt(np.maximum(variances, 0))
            columns["conf_low"], columns["conf_high"] = family.interval(value, reach)
    classes = pd.Index(family.classes, name="class")
    labelled = {
        name: as_frame(own, rows, classes) if len(classes) else as_series(own, rows, name)
        for name, own in columns.items()
    }
    return labelled["fit"] if len(labelled) == 1 else pd.concat(labelled, axis=1)
