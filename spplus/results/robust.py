"""Covariances that stay valid under heteroscedasticity, or correlation within clusters.

With Z = W^½ X, A = (Z'Z + S)⁻¹, the hat matrix H = Z A Z' and scores e (as a rule Pearson
residuals), leaving out a group g of rows moves the coefficients by

    d_g = A Z_g' (I − H_gg)⁻¹ e_g.

Each function gives a matrix U for which Σ d_g d_g' = A U'U A. With no penalty that is HC3 for
single rows and CR3 for groups.
"""

from collections.abc import Callable, Iterator
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from spplus.errors import InputError, warn
from spplus.errors.limits import require_memory
from spplus.fitting.posterior import Posterior
from spplus.formula.design import Predictors, Variable
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.nearly_sparse import Matrix, NearlySparse, scaled_rows, side_by_side
from spplus.matrices.qr import root_of, runs_of
from spplus.matrices.tall import TallMatrix
from spplus.matrices.threads import map_tasks
from spplus.results.labels import digest_of, is_default
from spplus.results.solution import Solution
from spplus.tables.frames import Frame

_BLOCK_ROWS, _WORTH_THREADS = 8192, 50_000
_FEW_GROUPS = 10
_LARGE_GROUP, _MANY, _MOST_FIXED = 64, 1000, 30  # rows, coefficients, directions
# Where 1 − leverage is below this, the residual is zero whatever the noise, so it tells nothing
# and the model's own variance stands in.
_FITTED_EXACTLY = 1e-7


def sandwich_scores(solution: Solution, predictors: Predictors, pulls: FloatArray) -> Matrix:
    """mgcv's, with n / (n − edf) in place of each row's leverage."""
    pulls = pulls * np.sqrt(len(pulls) / solution.df_resid)

    def of_run(rows: slice) -> Matrix:
        return scaled_rows(solution.model_matrix(predictors.block(rows)), pulls[rows])

    return root_of(of_run, row_runs(solution, len(pulls)))


def row_scores(
    solution: Solution, predictors: Predictors, e: FloatArray, copies: FloatArray
) -> Matrix:
    """Each row has its own variance."""
    if (X := tall_matrix(solution)) is not None and X.is_indexed:
        W, posterior = solution.working_weights, solution.posterior
        leverage = W * posterior.quadratic_forms(X)
        return X.exact_root(W * left_out(leverage, e, posterior.scale, copies) ** 2)

    def of_run(rows: slice) -> Matrix:
        Z, posterior = weighted_rows(solution, predictors, rows), solution.posterior
        leverage = posterior.quadratic_forms(Z)
        return scaled_rows(Z, left_out(leverage, e[rows], posterior.scale, copies[rows]))

    return root_of(of_run, row_runs(solution, len(e)))


def check_clusters(codes: IntArray) -> None:
    count = len(np.unique(codes))
    if count < 2:
        raise InputError("`groups` puts every row in one group. Clustering needs two or more.")
    if count < _FEW_GROUPS:
        warn(f"There are only {count} groups, so clustered intervals and p-values are rough.")


def group_scores(
    solution: Solution, predictors: Predictors, e: FloatArray, codes: IntArray
) -> Matrix:
    """The rows of a group may be correlated in any way."""
    posterior = solution.posterior

    def of_run(groups: list[IntArray]) -> Matrix:
        # A group that fills several blocks is rotated into few rows, which changes nothing.
        Ze = condensed(solution, predictors, np.concatenate(groups), e[:, np.newaxis])
        Z, own_e = Ze[:, :-1], np.ravel(Ze[:, -1:])
        spans = pairwise(accumulate(map(len, groups), initial=0))
        blocks = [_group_left_out(Z[a:b], own_e[a:b], posterior) for a, b in spans]
        return NearlySparse.of(sparse.block_diag([*map(sparse.coo_array, blocks)])) @ Z

    most = posterior.rows_at_once(_BLOCK_ROWS)
    return root_of(of_run, list(_runs_of_groups(rows_by_group(codes), most)))


def clustered_variances(
    rows_of: Callable[[IntArray], Matrix], count: int, posterior: Posterior, codes: IntArray
) -> FloatArray:
    """Σ d_g² for `count` statistics a'z. `rows_of` gives rows of [Z, e, a], or their root."""

    def of_group(rows: IntArray) -> FloatArray:
        block = rows_of(rows)
        Z, ea = block[:, : -count - 1], np.asarray(block[:, -count - 1 :])
        return np.sum((_group_left_out(Z, ea[:, 0], posterior) @ ea[:, 1:]) ** 2, axis=0)

    groups = [rows for rows in rows_by_group(codes) if len(rows)]
    return np.sum(map_tasks(of_group, groups, len(codes) > _WORTH_THREADS), axis=0)


def residual_scores(
    solution: Solution, predictors: Predictors, e: FloatArray, codes: IntArray | None
) -> Matrix:
    """Of a regression of residuals. Leaving rows out moves the trend that they lost, too."""
    assert solution.response_solution is not None
    both: Any = _Together(solution, solution.response_solution)
    scores = (
        row_scores(both, predictors, e, np.ones(len(e)))
        if codes is None
        else group_scores(both, predictors, e, codes)
    )
    return scores[:, : len(solution.names)]


class _Together:
    """Two nearly orthogonal regressions as one, whose hat matrix is the sum of theirs."""

    def __init__(self, last: Solution, trend: Solution) -> None:
        self._parts = (slice(len(last.names)), last), (slice(len(last.names), None), trend)
        self.working_weights, self.scale, self.posterior = last.working_weights, last.scale, self
        self.rows_at_once = trend.posterior.rows_at_once

    def model_matrix(self, rows: Predictors) -> Matrix:
        return side_by_side([own.model_matrix(rows) for _, own in self._parts])

    def solve(self, L: FloatArray) -> FloatArray:
        return np.concatenate([own.posterior.solve(L[at]) for at, own in self._parts])

    def quadratic_forms(self, Z: Matrix) -> FloatArray:
        return np.sum([own.posterior.quadratic_forms(Z[:, at]) for at, own in self._parts], axis=0)


def tall_matrix(solution: Solution) -> TallMatrix | None:
    """Only a native fit that is still in memory has its model matrix at hand."""
    return getattr(solution, "tall_matrix", None)


def training_matrix(solution: Solution, predictors: Predictors) -> Any:
    """X, for products. A native fit's is never formed."""
    held = getattr(getattr(solution, "columns", None), "X", None)
    return solution.model_matrix(predictors) if held is None else held


def condensed(
    solution: Solution, predictors: Predictors, rows: IntArray, beside: FloatArray
) -> Matrix:
    """These rows of [Z, beside], or if they fill several blocks, a root of them."""
    runs = [rows[run] for run in row_runs(solution, len(rows))]
    if len(runs) > 1 and (X := tall_matrix(solution)) is not None:
        return X.condensed(rows, solution.working_weights, beside)
    return root_of(
        lambda own: side_by_side([weighted_rows(solution, predictors, own), beside[own]]), runs
    )


def _runs_of_groups(groups: list[IntArray], most: int) -> Iterator[list[IntArray]]:
    """As many as fit in one block of rows, or else a single one."""
    run: list[IntArray] = []
    size = 0
    for group in groups:
        if run and size + len(group) > most:
            yield run
            run, size = [], 0
        run.append(group)
        size += len(group)
    yield run


def row_runs(solution: Solution, n_rows: int) -> list[slice]:
    """So that large data need no copy of the model matrix."""
    return runs_of(n_rows, solution.posterior.rows_at_once(_BLOCK_ROWS))


def weighted_rows(solution: Solution, predictors: Predictors, rows: slice | IntArray) -> Matrix:
    """Of Z = W^½ X."""
    X = solution.model_matrix(predictors.block(rows))
    return scaled_rows(X, np.sqrt(solution.working_weights[rows]))


def on_complete_rows(values: Any, predictors: Predictors, argument: str) -> Variable:
    """An argument that has a value for each row of the data, or names a column of the model."""
    if isinstance(values, str):
        if values not in predictors.table:
            raise InputError(
                f"`{argument}` names {values!r}, and the fit holds no such column. "
                f"Pass its values, as in {argument}=data[{values!r}]."
            )
        column = predictors.table[values]
        return column.array if column.dtype == "category" else column.to_numpy()
    if isinstance(values, pd.Series) and predictors.order_digest:
        labels = values.index
        is_known = is_default(labels) or labels.equals(predictors.index)
        if not is_known and digest_of(labels) != predictors.order_digest:
            raise InputError(
                f"`{argument}` does not have the fitted table's row labels in their order, and the "
                "fit was saved without them. Give it in that order, or pass its .to_numpy() to "
                "match by position."
            )
    frame = Frame(pd.DataFrame(index=predictors.index))
    given = frame.beside(values, f"`{argument}`").as_labels(argument)
    if given.gaps is not None and (missing := given.gaps & predictors.kept).any():
        raise InputError(
            f"`{argument}` is missing in {frame.name_row(int(missing.argmax()))}. "
            "Give every row a value, or drop those rows before fitting."
        )
    return given.values[predictors.kept]


def group_codes(labels: Any, predictors: Predictors, argument: str) -> IntArray:
    """The group of each complete row, numbered from 0."""
    return pd.factorize(on_complete_rows(labels, predictors, argument))[0]


def rows_by_group(codes: IntArray) -> list[IntArray]:
    """The positions of each group's rows."""
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def left_out(leverage: FloatArray, e: FloatArray, scale: float, copies: Any = 1) -> FloatArray:
    """Each row's score in a fit to the others. Of its copies, one at a time is left out."""
    leverage, e = leverage / copies, e / np.sqrt(copies)
    informative = 1 - leverage > _FITTED_EXACTLY
    return np.divide(e, 1 - leverage, out=np.full_like(e, np.sqrt(scale)), where=informative)


def _group_left_out(Z: Matrix, e: FloatArray, posterior: Posterior) -> FloatArray:
    """A group's scores in a fit to the others, then a row for each direction that it fixes."""
    size, p = Z.shape
    if size > _LARGE_GROUP and p > _MANY and (found := _by_iteration(Z, e, posterior)) is not None:
        return found
    require_memory(32 * size * p, f"Leaving out a group of {size:,} rows")
    if size > p:  # only the span of its columns matters
        Q, R = np.linalg.qr(np.asarray(Z))
        return _group_left_out(R, Q.T @ e, posterior) @ Q.T
    leverage, axes = np.linalg.eigh(Z @ posterior.solve(np.asarray(Z).T))
    parts = axes.T * left_out(leverage, axes.T @ e, posterior.scale)[:, np.newaxis]
    informative = 1 - leverage > _FITTED_EXACTLY
    return np.vstack([parts[informative].sum(axis=0), parts[~informative]])


def _by_iteration(Z: Matrix, e: FloatArray, posterior: Posterior) -> FloatArray | None:
    """The same by conjugate gradients, with no matrix of the group's size. None if they fail."""
    fixed, random = np.empty((0, len(e))), np.random.default_rng(0)

    def times(v: FloatArray) -> FloatArray:
        """I − H, with 1 in place of 0 along the directions that are known to be fixed."""
        return v - Z @ posterior.solve(v @ Z) + fixed @ v @ fixed

    operator = LinearOperator((len(e), len(e)), times, dtype=float)
    while len(fixed) <= _MOST_FIXED:
        # What a solve cannot give back of a random vector is another such direction.
        solved, failed = cg(
            operator, times(probe := random.normal(size=len(e))), rtol=1e-11, maxiter=len(e)
        )
        if failed:
            break
        if not (lost := probe - solved) @ times(lost) < _FITTED_EXACTLY * lost @ lost:
            scores, failed = cg(operator, e - fixed @ e @ fixed, rtol=1e-11, maxiter=len(e))
            return None if failed else np.vstack([scores, np.sqrt(posterior.scale) * fixed])
        fixed = np.vstack([fixed, lost / np.linalg.norm(lost)])
    return None
