"""Inference from a sample's design: the scores of its clusters, its design effect, and its tests.

With Z = W^½ X and A = (Z'Z + S)⁻¹, the coefficients miss their target by about A Σ u_g, where u_g
is the score of cluster g. Their covariance is then A J A, for the design's covariance J of Σ u_g
(Binder 1983). With no smooth, that is the covariance of R's `svyglm`.

A smooth follows each cluster's own noise, which shrinks the cluster's residuals. So they are
restored as in a jackknife, by (I − H_gg)⁻¹, where H is the part of the hat matrix that the smooths
add to the parametric terms. That part is Z B Z', with B = A less the parametric terms' own A.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from spplus.errors.limits import require_memory
from spplus.fitting.likelihood import Likelihood
from spplus.formula.design import Predictors
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.nearly_sparse import Matrix
from spplus.request.samples import Sample
from spplus.results import robust
from spplus.results.prediction import n_parametric
from spplus.results.solution import SmoothBlock, SmoothTest, Solution

_NO_SMOOTHING = 1e-6  # degrees of freedom, below which B is only rounding
_NO_VARIANCE = 1e-10  # an eigenvalue, as a share of the largest


class Scores(NamedTuple):
    """The scores of a regression's groups of rows, with each group left out of the smooths."""

    totals: FloatArray  # (groups, p)
    # A row for each direction in which a group is fitted exactly, so that it has no residual.
    unseen: FloatArray


class _SmoothPart:
    """The matrix B, with the methods of a posterior that the jackknife uses."""

    def __init__(self, regression: Any, rows: Predictors, n_parametric: int) -> None:
        self._whole, self.scale, self._first = regression.posterior, regression.scale, n_parametric
        gram = np.zeros((n_parametric, n_parametric))
        for run in robust.row_runs(regression, len(rows.offset)):
            Z = np.asarray(robust.weighted_rows(regression, rows, run)[:, :n_parametric])
            gram += Z.T @ Z
        lengths = np.sqrt(np.maximum(gram.diagonal(), np.finfo(float).tiny))
        units = np.outer(lengths, lengths)
        self._inverse = np.linalg.pinv(gram / units, 1e-12, hermitian=True) / units
        self.rank = float(np.vdot(self._inverse, gram))

    def solve(self, L: FloatArray) -> FloatArray:
        solved = np.array(self._whole.solve(L))
        solved[: self._first] -= self._inverse @ L[: self._first]
        return solved

    def quadratic_forms(self, Z: Matrix) -> FloatArray:
        first = np.asarray(Z[:, : self._first])
        return self._whole.quadratic_forms(Z) - np.sum(first @ self._inverse * first, axis=1)


def working_scores(solution: Solution, likelihood: Likelihood) -> FloatArray:
    """Return the vector e for which Z'e is the score. It is 0 in a row that has no weight."""
    pull, W = -likelihood.gradient_jet(solution.linear_predictor, 0)[0], solution.working_weights
    return np.divide(pull, np.sqrt(W), out=np.zeros_like(W), where=W > 0)


def group_scores(
    solution: Solution, rows: Predictors, e: FloatArray, codes: IntArray, of_smooths: bool = True
) -> Scores:
    """Return each group's score, as if left out of the smooths, or else of the whole fit."""
    trend, p = solution.response_solution, len(solution.names)
    regression: Any = solution if trend is None else robust.Together(solution, trend)
    hat: Any = _SmoothPart(regression, rows, n_parametric(solution) if of_smooths else 0)
    n_groups = codes.max() + 1
    require_memory(32 * n_groups * p, f"The scores of {n_groups:,} clusters")
    totals, unseen = np.zeros((n_groups, p)), [np.empty((0, p))]
    if n_groups == len(codes):
        for run in robust.row_runs(regression, n_groups):
            Z = robust.weighted_rows(regression, rows, run)
            restored = robust.left_out(hat.quadratic_forms(Z), e[run], solution.scale)
            totals[codes[run]] = np.asarray(Z[:, :p]) * restored[:, np.newaxis]
        return Scores(totals, unseen[0])
    for group, Z, group_e in robust.weighted_groups(regression, rows, e, codes):
        scores = np.asarray(robust.group_left_out(Z, group_e, hat) @ Z)[:, :p]
        totals[group] = scores[0]
        unseen.append(scores[1:])
    return Scores(totals, np.vstack(unseen))


def design_scale(solution: Solution, rows: Predictors, U: FloatArray) -> float:
    """Return the scale that the design gives the smooths, from a root U of J.

    It is tr(BJ) / tr(B Z'Z), where the model itself takes J for its own scale times Z'Z. So the
    ratio of the two scales is Rao and Scott's (1984) mean design effect, in the directions that the
    smooths use. If the smooths have shrunk to nothing, all directions count.
    """
    hat = _SmoothPart(solution, rows, n_parametric(solution))
    if (edf := solution.total_edf - hat.rank) > _NO_SMOOTHING:
        return float(hat.quadratic_forms(U).sum() / edf)
    return float(solution.posterior.quadratic_forms(U).sum() / solution.total_edf)


def design_effect(
    solution: Solution, rows: Predictors, likelihood: Likelihood, sample: Sample
) -> float:
    """Return by how many times the design's variance exceeds the model's, for the smooths."""
    scores = group_scores(solution, rows, working_scores(solution, likelihood), sample.cluster)
    U = np.vstack([sample.deviations(scores.totals), scores.unseen])
    return design_scale(solution, rows, U) / solution.scale


def smooth_test(
    solution: Solution, block: SmoothBlock, test: SmoothTest, U: FloatArray, df: float
) -> SmoothTest:
    """Return the design's test that a smooth is zero, in place of the model's `test`.

    The statistic is the rise in the penalised deviance without the smooth, b' A_bb⁻¹ b. With no
    effect it is a sum of χ² whose weights are the eigenvalues of A_bb⁻¹ (A J A)_bb. As in Rao and
    Scott (1984), it is scaled to an F on Satterthwaite's and the design's degrees of freedom.
    """
    if math.isnan(test.p_value):  # the sparse solver forms no matrix of the smooth's size
        return test
    size = block.columns.stop - block.columns.start
    A = solution.posterior.solve(np.eye(len(solution.names), size, -block.columns.start))
    lengths = np.sqrt(np.maximum(A[block.columns].diagonal(), np.finfo(float).tiny))
    values, axes = np.linalg.eigh(A[block.columns] / np.outer(lengths, lengths))
    varies = values > _NO_VARIANCE * values[-1]
    whitening = axes[:, varies] / np.sqrt(values[varies]) / lengths[:, np.newaxis]
    b, shifts = solution.coefficients[block.columns] @ whitening, U @ (A @ whitening)
    spread = shifts.T @ shifts
    if not (mean := np.trace(spread)) > 0:
        return replace(test, statistic=0.0, p_value=1.0)
    ref_df, F = float(mean**2 / np.vdot(spread, spread)), float(b @ b / mean)
    return SmoothTest(test.edf, ref_df, F, float(special.fdtrc(ref_df, df, F)))
