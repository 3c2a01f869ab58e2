"""Covariances that stay valid under heteroscedasticity, or correlation within clusters.

With Z = W^½ X, A = (Z'Z + S)⁻¹, the hat matrix H = Z A Z' and scores e (as a rule Pearson
residuals), leaving out a group g of rows moves the coefficients by

    d_g = A Z_g' (I − H_gg)⁻¹ e_g.

`row_scores` and `group_scores` return a matrix U for which Σ d_g d_g' = A U'U A. With no penalty
that is HC3 for single rows and CR3 for groups. A root of a matrix M is any R with R'R = M'M.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import accumulate, pairwise
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy import linalg, sparse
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

_BLOCK_ROWS, _WORTH_THREADS = 8192, 10_000
_FEW_GROUPS, _FEW_ROWS = 10, 16
_LARGE_GROUP, _MANY, _MOST_FIXED = 64, 1000, 30  # rows, coefficients, directions
# Where 1 − leverage is below this, the residual is zero whatever the noise, so it tells nothing
# and the model's own variance stands in.
_FITTED_EXACTLY = 1e-7
_WHITENED: WeakKeyDictionary[Solution, FloatArray] = WeakKeyDictionary()


def sandwich_scores(solution: Solution, predictors: Predictors, scores: FloatArray) -> Matrix:
    """Return the matrix U of mgcv's sandwich covariance A U'U A, from each row's score.

    mgcv inflates it by n / (n − edf), in place of a correction for each row's leverage.
    """
    scores = scores * np.sqrt(len(scores) / solution.df_resid)

    def of_run(rows: slice) -> Matrix:
        return scaled_rows(solution.model_matrix(predictors.block(rows)), scores[rows])

    return root_of(of_run, row_runs(solution, len(scores)))


def row_scores(
    solution: Solution, predictors: Predictors, e: FloatArray, copies: FloatArray
) -> Matrix:
    """Return the matrix U of the HC3 sandwich A U'U A, which lets each row's variance differ."""
    if (X := tall_matrix(solution)) is not None and X.is_indexed:
        errors = left_out(hat_values(solution, predictors), e, solution.scale, copies)
        return X.exact_root(solution.working_weights * errors**2)

    def of_run(rows: slice) -> Matrix:
        Z, posterior = weighted_rows(solution, predictors, rows), solution.posterior
        leverage = posterior.quadratic_forms(Z)
        return scaled_rows(Z, left_out(leverage, e[rows], posterior.scale, copies[rows]))

    return root_of(of_run, row_runs(solution, len(e)))


def check_clusters(codes: IntArray) -> None:
    """Refuse a single cluster, and warn if there are only a few."""
    count = len(np.unique(codes))
    if count < 2:
        raise InputError("`groups` puts every row in one group. Clustering needs two or more.")
    if count < _FEW_GROUPS:
        warn(f"There are only {count} groups, so clustered intervals and p-values are rough.")


def group_scores(
    solution: Solution, predictors: Predictors, e: FloatArray, codes: IntArray
) -> Matrix:
    """Return the matrix U of the CR3 sandwich A U'U A, which allows correlation within groups."""

    def of_run(groups: list[IntArray]) -> Matrix:
        Z, parts = weighted_groups(solution, predictors, e, groups)
        blocks = [group_left_out(*part, solution.posterior) for part in parts]
        return NearlySparse.of(sparse.block_diag([*map(sparse.coo_array, blocks)])) @ Z

    return root_of(of_run, list(runs_of_groups(solution, codes)))


def weighted_groups(
    solution: Solution, predictors: Predictors, e: FloatArray, groups: list[IntArray]
) -> tuple[Matrix, list[tuple[Matrix, FloatArray]]]:
    """Return these groups' rows of Z, and each group's Z and e. A large group is condensed."""
    X, beside, sizes = tall_matrix(solution), e[:, np.newaxis], [*map(len, groups)]
    Ze: Matrix
    if X is not None and X.is_indexed and np.mean(sizes) > _LARGE_GROUP:
        blocks = [
            X.condensed(rows, solution.working_weights, beside) for rows in groups if len(rows)
        ]
        Ze, sizes = np.vstack(blocks), [*map(len, blocks)]
    else:
        Ze = condensed(solution, predictors, np.concatenate(groups), beside)
    Z, run_e = Ze[:, :-1], np.ravel(Ze[:, -1:])
    return Z, [(Z[a:b], run_e[a:b]) for a, b in pairwise(accumulate(sizes, initial=0))]


def clustered_variances(
    rows_of: Callable[[IntArray], Matrix],
    count: int,
    without: Callable[[Any, FloatArray], FloatArray],
    codes: IntArray,
) -> FloatArray:
    """Return the cluster-robust variances Σ d_g² of `count` linear statistics a'z.

    z is the weighted working response, and d_g is the change in a statistic when group g is left
    out. `rows_of` returns the chosen rows of [Z, e, a], or a matrix with the same cross-products.
    From a group's Z and e, `without` gives its scores as `group_left_out` does.
    """

    def of_group(rows: IntArray) -> FloatArray:
        block = rows_of(rows)
        Z, ea = block[:, : -count - 1], np.asarray(block[:, -count - 1 :])
        return np.sum((without(Z, ea[:, 0]) @ ea[:, 1:]) ** 2, axis=0)

    groups = [rows for rows in rows_by_group(codes) if len(rows)]
    is_long = len(codes) > max(_WORTH_THREADS, _LARGE_GROUP * len(groups))
    return np.sum(map_tasks(of_group, groups, is_long), axis=0)


class Together:
    """gSEM's two regressions as one, since leaving rows out also moves the response's trend.

    They are nearly orthogonal, so the hat matrix is the sum of the two.
    """

    def __init__(self, last: Solution, trend: Solution) -> None:
        self._parts = (slice(len(last.names)), last), (slice(len(last.names), None), trend)
        self.working_weights, self.scale, self.posterior = last.working_weights, last.scale, self
        self.rows_at_once, self.correlation = trend.posterior.rows_at_once, None

    def model_matrix(self, rows: Predictors) -> Matrix:
        return side_by_side([stage.model_matrix(rows) for _, stage in self._parts])

    def solve(self, L: FloatArray) -> FloatArray:
        return np.concatenate([stage.posterior.solve(L[at]) for at, stage in self._parts])

    def quadratic_forms(self, Z: Matrix) -> FloatArray:
        return np.sum(
            [stage.posterior.quadratic_forms(Z[:, at]) for at, stage in self._parts], axis=0
        )


def tall_matrix(solution: Solution) -> TallMatrix | None:
    """Return the model matrix that a native fit holds in memory, or None for any other fit."""
    return getattr(solution, "tall_matrix", None)


def training_matrix(solution: Solution, predictors: Predictors) -> Any:
    """Return the model matrix of the fitted rows, for use in matrix products.

    A native fit's matrix is returned as the fit holds it, and is never formed in full. With
    correlated errors the matrix is whitened.
    """
    held = getattr(getattr(solution, "columns", None), "X", None)
    if held is not None or solution.correlation is None:
        return solution.model_matrix(predictors) if held is None else held
    if solution not in _WHITENED:
        X = np.asarray(solution.model_matrix(predictors))
        _WHITENED[solution] = solution.correlation.whitened(X, solution.prior_weights)
    return _WHITENED[solution]


def hat_values(solution: Solution, predictors: Predictors) -> FloatArray:
    """Return the diagonal of a fit's hat matrix."""
    X = training_matrix(solution, predictors)
    return solution.working_weights * solution.posterior.quadratic_forms(X)


def condensed(
    solution: Solution, predictors: Predictors, rows: IntArray, beside: FloatArray
) -> Matrix:
    """Return the chosen rows of [W^½ X, beside], or fewer rows with the same cross-products.

    The rows are condensed only if they fill several blocks, or are many at repeated sites.
    """
    runs = [rows[run] for run in row_runs(solution, len(rows))]
    X, is_large = tall_matrix(solution), len(rows) > _LARGE_GROUP
    if X is not None and (len(runs) > 1 or (is_large and X.is_indexed)):
        return X.condensed(rows, solution.working_weights, beside)
    return root_of(
        lambda run: side_by_side([weighted_rows(solution, predictors, run), beside[run]]), runs
    )


def runs_of_groups(solution: Solution, codes: IntArray) -> Iterator[list[IntArray]]:
    """Yield lists of groups' rows that fill at most one block. A larger group comes alone."""
    run, size, most = list[IntArray](), 0, solution.posterior.rows_at_once(_BLOCK_ROWS)
    for group in rows_by_group(codes):
        if run and size + len(group) > most:
            yield run
            run, size = [], 0
        run.append(group)
        size += len(group)
    yield run


def row_runs(solution: Solution, n_rows: int) -> list[slice]:
    """Return slices that cut the rows into blocks, so that X need not be copied whole."""
    return runs_of(n_rows, solution.posterior.rows_at_once(_BLOCK_ROWS))


def fitted_rows(solution: Solution, predictors: Predictors, rows: slice | IntArray) -> Matrix:
    """Return the chosen rows of the model matrix X, whitened if the errors are correlated."""
    if solution.correlation:
        return training_matrix(solution, predictors)[rows]
    return solution.model_matrix(predictors.block(rows))


def weighted_rows(solution: Solution, predictors: Predictors, rows: slice | IntArray) -> Matrix:
    """Return the chosen rows of the weighted model matrix Z = W^½ X."""
    X = fitted_rows(solution, predictors, rows)
    return scaled_rows(X, np.sqrt(solution.working_weights[rows]))


def on_complete_rows(values: Any, predictors: Predictors, argument: str) -> Variable:
    """Return an argument's values on the complete rows, and refuse a missing value.

    The argument has a value for each row of the data, or names a column of the model.
    """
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
    labelled = frame.beside(values, f"`{argument}`").as_labels(argument)
    if labelled.gaps is not None and (missing := labelled.gaps & predictors.kept).any():
        raise InputError(
            f"`{argument}` is missing in {frame.name_row(int(missing.argmax()))}. "
            "Give every row a value, or drop those rows before fitting."
        )
    return labelled.values[predictors.kept]


def group_codes(labels: Any, predictors: Predictors, argument: str) -> IntArray:
    """Return the group of each complete row, numbered from 0."""
    return pd.factorize(on_complete_rows(labels, predictors, argument))[0]


def rows_by_group(codes: IntArray) -> list[IntArray]:
    """Return the positions of each group's rows."""
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def left_out(leverage: FloatArray, e: FloatArray, scale: float, copies: Any = 1) -> FloatArray:
    """Return each row's score in a fit that leaves the row out, which is e / (1 − leverage).

    If a row stands for several `copies`, one copy at a time is left out. A row that is fitted
    exactly gets √scale.
    """
    leverage, e = leverage / copies, e / np.sqrt(copies)
    informative = 1 - leverage > _FITTED_EXACTLY
    return np.divide(e, 1 - leverage, out=np.full_like(e, np.sqrt(scale)), where=informative)


def group_left_out(Z: Matrix, e: FloatArray, posterior: Posterior) -> FloatArray:
    """Return a group's scores in a fit that leaves the group out, (I − H_gg)⁻¹ e, as a first row.

    A further row follows for each direction in which the group is fitted exactly. The residuals
    tell nothing there, so that row is the direction times √scale.
    """
    size, p = Z.shape
    if size > _LARGE_GROUP and p > _MANY and (scores := _by_iteration(Z, e, posterior)) is not None:
        return scores
    require_memory(32 * size * p, f"Leaving out a group of {size:,} rows")
    if size > p:
        return _within_span(np.asarray(Z), e, partial(group_left_out, posterior=posterior))
    return _by_hat_matrix(Z @ posterior.solve(np.asarray(Z).T), e, posterior.scale)


def orthonormal_left_out(U: FloatArray, e: FloatArray, scale: float) -> FloatArray:
    """Return what `group_left_out` does, for a group's rows U of orthonormal columns: H = UU'."""
    if len(U) <= U.shape[1]:
        return _by_hat_matrix(U @ U.T, e, scale)
    if (shift := _unless_exact(U.T @ U, e @ U)) is not None:
        return (e + U @ shift)[np.newaxis]
    return _within_span(U, e, partial(orthonormal_left_out, scale=scale))


def _within_span(
    Z: FloatArray, e: FloatArray, without: Callable[[FloatArray, FloatArray], FloatArray]
) -> FloatArray:
    """Return `without(Z, e)` for a tall Z, whose fit changes only the part of e in Z's span."""
    Q, R = np.linalg.qr(Z)
    scores = without(R, e @ Q) @ Q.T
    scores[0] += e - Q @ (e @ Q)
    return scores


def _by_hat_matrix(H: FloatArray, e: FloatArray, scale: float) -> FloatArray:
    """Return what `group_left_out` does, from the group's block H of the hat matrix."""
    if len(e) > _FEW_ROWS and (scores := _unless_exact(H, e)) is not None:
        return scores[np.newaxis]
    leverage, axes = np.linalg.eigh(H)
    parts = axes.T * left_out(leverage, axes.T @ e, scale)[:, np.newaxis]
    informative = 1 - leverage > _FITTED_EXACTLY
    return np.vstack([parts[informative].sum(axis=0), parts[~informative]])


def _unless_exact(H: FloatArray, e: FloatArray) -> FloatArray | None:
    """Return (I − H)⁻¹ e with no eigenvectors, or None if some direction is fitted exactly."""
    free = np.eye(len(H)) - H
    try:
        root = np.linalg.cholesky(free)
        np.fill_diagonal(free, free.diagonal() - _FITTED_EXACTLY)
        np.linalg.cholesky(free)
    except np.linalg.LinAlgError:
        return None
    return linalg.cho_solve((root.T, False), e, check_finite=False)


def _by_iteration(Z: Matrix, e: FloatArray, posterior: Posterior) -> FloatArray | None:
    """Return a group's scores in a fit that leaves the group out, by conjugate gradients.

    The result has the form of `group_left_out`'s, and no matrix of the group's size is formed.
    Return None if the iteration fails.
    """
    fixed, random = np.empty((0, len(e))), np.random.default_rng(0)

    def times(v: FloatArray) -> FloatArray:
        """Return (I − H) v, with eigenvalue 1 in place of 0 in known directions of exact fit."""
        return v - Z @ posterior.solve(v @ Z) + fixed @ v @ fixed

    operator = LinearOperator((len(e), len(e)), times, dtype=float)
    while len(fixed) <= _MOST_FIXED:
        # The part of a random vector that a solve cannot recover is another direction of exact fit.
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
