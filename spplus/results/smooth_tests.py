"""Tests that a smooth is zero. `residual_df` is None where the scale is known."""

import numpy as np
from scipy import linalg, special

from spplus.matrices.arrays import BoolArray, FloatArray
from spplus.results.chi_squared_sums import upper_tail

_EPSILON = float(np.finfo(float).eps)

# The chi-squared statistic, its reference degrees of freedom, and the p-value.
Outcome = tuple[float, float, float]


def wald_test(
    root: FloatArray,
    coefficients: FloatArray,
    covariance: FloatArray,
    rank: float,
    residual_df: float | None,
) -> Outcome:
    """Test that a smooth is zero, and return the statistic, its reference df and the p-value.

    The statistic is f'V⁻f for the smooth's values f, with a pseudoinverse of fractional rank (Wood
    2013a).
    """
    R = linalg.qr(root, mode="r")[0][: root.shape[1]]
    variances, directions = (
        part[..., ::-1] for part in linalg.eigh(R @ covariance @ R.T, driver="evd")
    )
    rank = min(rank, int(np.sum(variances > variances[0] * _EPSILON**0.9)))
    count = max(1, int(np.ceil(rank)))
    signs = np.where(directions[0, :count] < 0, -1, 1)
    z = signs * (R @ coefficients @ directions[:, :count]) / np.sqrt(variances[:count])
    fraction = rank % 1
    if rank <= 1 or fraction == 0:
        statistic = float(z @ z)
        if residual_df is None:
            return statistic, count, float(special.chdtrc(count, statistic))
        df = _whole(residual_df) if fraction else residual_df
        return statistic, count, float(special.fdtrc(count, df, statistic / count))

    # The last two components share 1 + fraction degrees of freedom. The sign of their cross term
    # is arbitrary, so the p-value is the mean over both signs.
    link = np.sqrt(fraction * (1 - fraction) / 2)
    squares, cross = z[:-1] @ z[:-1] + fraction * z[-1] ** 2, 2 * link * z[-2] * z[-1]
    weights = np.append(np.ones(count - 2), np.linalg.eigvalsh([[1, link], [link, fraction]]))
    scale_df = None if residual_df is None else _whole(residual_df)
    tails = [upper_tail(squares + sign * cross, weights, scale_df) for sign in (1, -1)]
    return float(squares + cross), rank, float(np.mean(tails))


def variance_component_test(
    root: FloatArray,
    S: FloatArray,
    coefficients: FloatArray,
    covariance: FloatArray,
    scale: float,
    term: slice,
    random: BoolArray,
    residual_df: float | None,
) -> Outcome:
    """Test that a fully penalised smooth is zero, and return the statistic, its df and p-value.

    The smooth has no unpenalised part, so the null hypothesis is on a boundary (Wood 2013b).
    `random` marks the coefficients of the other random effects, which vary under the null
    hypothesis too.
    """
    spread = np.eye(len(root))
    if random.any():
        Z = root[:, random]
        spread = linalg.cholesky(spread + Z @ linalg.pinvh(S[np.ix_(random, random)]) @ Z.T)
    root = spread @ root
    is_tested = np.zeros_like(random)
    is_tested[term] = True
    order = np.concatenate([np.flatnonzero(~random & ~is_tested), np.flatnonzero(is_tested)])
    values, vectors = linalg.eigh(S[np.ix_(order, order)], driver="evd")
    stacked = np.vstack([root[:, order], (vectors * np.sqrt(np.maximum(values, 0))).T])
    last = slice(order.size - is_tested.sum(), order.size)
    R = linalg.qr(stacked, mode="r")[0][last, last]

    statistic = float(np.sum((R @ coefficients[term]) ** 2)) / scale
    weights = linalg.svdvals(R @ covariance[term] @ root.T / scale) ** 2
    weights = weights[weights > weights.max() * _EPSILON**0.8]
    scale_df = None if residual_df is None else _whole(residual_df)
    return statistic, weights.size, upper_tail(statistic, weights, scale_df)


def _whole(residual_df: float) -> int:
    """Round the residual df, as mgcv does where the reference distribution is a mixture."""
    return max(1, round(residual_df))
