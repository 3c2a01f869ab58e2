"""Whether estimates have settled as the spatial basis grows, and how to say so.

Movement alone does not show that k is too small, because penalised estimates also drift with the
amount of smoothing. Confounding escapes a basis only through pattern in the covariate that the
basis cannot hold. So a small move counts where there is such pattern, and a large one always.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import linalg

from spplus.errors.messages import named
from spplus.matrices.arrays import FloatArray
from spplus.matrices.qr import triangle_of
from spplus.request.request import Request
from spplus.results.chi_squared_sums import upper_tail
from spplus.smooths import Smooth

# Moves are in standard errors at the smaller k.
SMALL_MOVE = 0.25
LARGE_MOVE = 1.0
FINER_PATTERN_LEVEL = 0.05

_DEPENDENT = 1e-7


def finer_pattern(
    request: Request, names: Sequence[str], smaller: Sequence[Smooth], larger: Sequence[Smooth]
) -> FloatArray:
    """For each column, the p-value of a test that the larger basis explains no more of it.

    It is the F test of the added directions, with each weighted by its variance under the prior
    that the penalty stands for. Missed pattern lies mostly in the smoothest of them.
    """
    design = request.design
    x = design.predictors.parametric[:, [design.parametric_names.index(name) for name in names]]
    used = np.flatnonzero(design.weights > 0)
    parts = [np.ones(len(x)), *(smooth.columns for smooth in (*smaller, *larger)), x]
    R = triangle_of(lambda run: np.column_stack([part[used[run]] for part in parts]), len(used))
    n_smaller = 1 + sum(smooth.columns.shape[1] for smooth in smaller)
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


def judge(before: pd.DataFrame, after: pd.DataFrame, p_finer: FloatArray) -> pd.DataFrame:
    """By term: the `move` in standard errors, `p_finer`, and whether it has `settled`."""
    move = (after["estimate"] - before["estimate"]) / before["std_error"]
    allowed = np.where(p_finer < FINER_PATTERN_LEVEL, SMALL_MOVE, LARGE_MOVE)
    return pd.DataFrame({"move": move, "p_finer": p_finer, "settled": move.abs() <= allowed})


def describe(
    changes: pd.DataFrame, table: pd.DataFrame, ks: tuple[int, int], own: int, largest: int
) -> str:
    """The finding in words. `own` is the formula's k, and `largest` the most the data allow."""
    between = f"from k={ks[0]} to k={ks[1]}"
    if changes["settled"].all():
        most = changes["move"].abs().max()
        return (
            f"The estimates have settled: at k={ks[1]}, each is within "
            f"{np.ceil(100 * most) / 100:.2f} standard errors of its value at k={ks[0]}."
            + (f" The formula has only k={own}, so use k={ks[0]} or more." if own < ks[0] else "")
        )
    estimates = table.set_index(["term", "k"])["estimate"]
    unsettled = changes[~changes["settled"]]
    moves = "; ".join(
        f"{named([term])} goes from {estimates[term, ks[0]]:.4g} to {estimates[term, ks[1]]:.4g} "
        f"({abs(move):.2f} standard errors)"
        for term, move in unsettled["move"].items()
    )
    sentences = [f"The estimates have not settled: {between}, {moves}."]
    is_rough = unsettled["p_finer"] < FINER_PATTERN_LEVEL
    if is_rough.any():
        remedy = (
            "A larger k helps only if they settle there, and assess() looks for such a k."
            if ks[1] < largest
            else f"k={largest} is the most that the data allow, so report the range."
        )
        sentences.append(
            f"There is spatial pattern in {named(unsettled.index[is_rough])} too fine for "
            f"k={ks[0]}. Any confounding at that scale stays in the estimate, and no interval "
            f"allows for it. {remedy}"
        )
    if not is_rough.all():
        sentences.append(
            f"No pattern too fine for k={ks[0]} was found in {named(unsettled.index[~is_rough])}"
            ", so the cause may be the smoothing, or fine pattern in the response. Compare the "
            "other models, and report the range."
        )
    return " ".join(sentences)


def _span(columns: FloatArray) -> FloatArray:
    """An orthonormal basis for columns that were scaled to length 1."""
    Q, R, _ = linalg.qr(columns, mode="economic", pivoting=True)
    return Q[:, np.abs(np.diag(R)) > _DEPENDENT]


def into_span(columns: FloatArray) -> FloatArray:
    """The coefficients that turn such columns into that basis."""
    R, pivots = linalg.qr(columns, mode="r", pivoting=True)
    rank = int(np.sum(np.abs(np.diag(R)) > _DEPENDENT))
    coefficients = np.zeros((columns.shape[1], rank))
    if rank:
        coefficients[pivots[:rank]] = linalg.solve_triangular(R[:rank, :rank], np.eye(rank))
    return coefficients
