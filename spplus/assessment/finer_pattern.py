"""A test of whether a covariate has pattern that only the larger of two bases holds."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from spplus.matrices.arrays import FloatArray
from spplus.matrices.qr import triangle_of
from spplus.request.request import Request
from spplus.results.chi_squared_sums import upper_tail
from spplus.smooths import Smooth

_DEPENDENT = 1e-7


def finer_pattern(
    request: Request, names: Sequence[str], smaller: Sequence[Smooth], larger: Sequence[Smooth]
) -> FloatArray:
    """Return, for each named column, the p-value of a test that the larger basis adds nothing.

    The test is the F test of the added directions, with each direction weighted by its variance
    under the prior that the penalty stands for. The reason is that missed pattern lies mostly in
    the smoothest directions. The p-values are NaN if no direction is added or no residuals are
    left.
    """
    design = request.design
    x = design.predictors.parametric[:, [design.parametric_names.index(name) for name in names]]
    used = np.flatnonzero(design.weights > 0)
    parts = [np.ones(len(x)), *(smooth.columns for smooth in (*smaller, *larger)), x]
    R = triangle_of(lambda run: np.column_stack([part[used[run]] for part in parts]), len(used))
    n_smaller = 1 + sum(smooth.width for smooth in smaller)
    lengths = np.linalg.norm(R, axis=0)
    lengths[lengths == 0] = 1
    held = _span(R[:, :n_smaller] / lengths[:n_smaller])
    beyond = (R - held @ (held.T @ R))[:, n_smaller:]
    basis, x = beyond[:, : -len(names)], beyond[:, -len(names) :]
    added = _span(basis / lengths[n_smaller : -len(names)])
    df = len(used) - held.shape[1] - added.shape[1]
    if not added.size or df < 1:
        return np.full(len(names), np.nan)

    if all(smooth.penalties for smooth in larger):
        prior = linalg.block_diag(*(linalg.pinvh(sum(smooth.penalties)) for smooth in larger))
        weights, axes = linalg.eigh(added.T @ basis @ prior @ basis.T @ added)
        weights, added = np.maximum(weights, 0), added @ axes
    else:
        weights = np.ones(added.shape[1])
    scores = added.T @ x
    with np.errstate(divide="ignore"):  # a column that the larger basis holds exactly
        statistics = weights @ scores**2 / (np.sum((x - added @ scores) ** 2, axis=0) / df)
    return np.array([upper_tail(statistic, weights, df) for statistic in statistics])


def _span(columns: FloatArray) -> FloatArray:
    """Return an orthonormal basis for the span of columns of length 1."""
    return columns @ into_span(columns)


def into_span(columns: FloatArray) -> FloatArray:
    """Return the coefficients that turn columns of length 1 into an orthonormal basis."""
    R, pivots = linalg.qr(columns, mode="r", pivoting=True)
    size = columns.shape[1]
    if np.sum(np.abs(np.diag(R)) > _DEPENDENT) == size:
        return linalg.solve_triangular(R[:size], np.eye(size))[np.argsort(pivots)]
    # With pivoting, rounding error would decide which dependent columns are dropped, and so change
    # the span. Singular vectors are unique.
    _, values, axes = linalg.svd(columns, full_matrices=False)
    return axes[values > _DEPENDENT].T / values[values > _DEPENDENT]
