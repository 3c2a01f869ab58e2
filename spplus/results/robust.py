"""Covariances that stay valid under heteroscedasticity, or correlation within clusters.

With Z = W^½ X, A = (Z'Z + S)⁻¹, the hat matrix H = Z A Z' and scores e (as a rule Pearson
residuals), leaving out a group g of rows moves the coefficients by

    d_g = A Z_g' (I − H_gg)⁻¹ e_g.

The covariance is Σ d_g d_g', plus the expected squared smoothing bias, which is the Bayesian
covariance less the frequentist. With no penalty this is HC3 for single rows and CR3 for groups.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from spplus.errors import InputError, warn
from spplus.errors.limits import require_memory
from spplus.formula.design import Predictors, Variable
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.tall import qr_triangle
from spplus.matrices.threads import one_blas_thread
from spplus.results.solution import Solution
from spplus.tables.frames import Frame

_BLOCK_ROWS = 8192
_FEW_GROUPS = 10
# Where 1 − leverage is below this, the residual is zero whatever the noise, so it tells nothing
# and the model's own variance stands in.
_FITTED_EXACTLY = 1e-7


def robust_covariance(solution: Solution, predictors: Predictors, e: FloatArray) -> FloatArray:
    """The (p, p) sandwich in which each row has its own variance."""
    with one_blas_thread():
        A = inverse_information(solution)
        covariance = _squared_bias(solution)
        for rows, Z in weighted_blocks(solution, predictors):
            ZA = Z @ A
            leverage = np.einsum("ij,ij->i", ZA, Z)
            shifts = ZA * left_out(leverage, e[rows], solution.scale)[:, np.newaxis]
            covariance += shifts.T @ shifts
    return covariance


def clusters(solution: Solution, predictors: Predictors, groups: Any) -> IntArray:
    codes = group_codes(groups, predictors, "groups")
    count = len(np.unique(codes[solution.prior_weights > 0]))
    if count < 2:
        raise InputError("`groups` puts every row in one group. Clustering needs two or more.")
    if count < _FEW_GROUPS:
        warn(f"There are only {count} groups, so clustered intervals and p-values are rough.")
    return codes


def cluster_covariance(
    solution: Solution, predictors: Predictors, e: FloatArray, codes: IntArray
) -> FloatArray:
    """The (p, p) sandwich in which the rows of a group may be correlated in any way."""
    with one_blas_thread():
        A = inverse_information(solution)
        covariance = _squared_bias(solution)
        for run in _runs_of_groups(rows_by_group(codes)):
            rows = np.concatenate(run)
            blocks = (
                np.column_stack([Z, e[rows[part]]])
                for part, Z in weighted_blocks(solution, predictors, rows)
            )
            if len(run) == 1:
                groups = [triangle_of(blocks)]
            else:
                groups = np.split(next(blocks), np.cumsum([len(own) for own in run[:-1]]))
            shifts = np.vstack([_group_shifts(Ze, A, solution.scale) for Ze in groups])
            covariance += shifts.T @ shifts
    return covariance


def _runs_of_groups(groups: list[IntArray]) -> Iterator[list[IntArray]]:
    """As many as fit in one block of rows, or else a single one."""
    run: list[IntArray] = []
    size = 0
    for group in groups:
        if run and size + len(group) > _BLOCK_ROWS:
            yield run
            run, size = [], 0
        run.append(group)
        size += len(group)
    yield run


def inverse_information(solution: Solution) -> FloatArray:
    """A = (X'WX + S)⁻¹."""
    if (posterior := solution.posterior) is not None:
        p = len(solution.names)
        require_memory(32 * p**2, f"This needs the covariance of all {p:,} coefficients, which")
        return posterior.times(np.eye(p))
    return solution.covariance("bayes") / solution.scale


def matrix_blocks(
    solution: Solution, predictors: Predictors, rows: IntArray | None = None
) -> Iterator[tuple[slice, FloatArray]]:
    """The model matrix, or these rows of it, in runs, so that large data need no copy of it."""
    for start in range(0, len(predictors.offset if rows is None else rows), _BLOCK_ROWS):
        run = slice(start, start + _BLOCK_ROWS)
        block = predictors.block(run if rows is None else rows[run])
        yield run, np.asarray(solution.model_matrix(block))


def weighted_blocks(
    solution: Solution, predictors: Predictors, rows: IntArray | None = None
) -> Iterator[tuple[slice, FloatArray]]:
    """The same of Z = W^½ X."""
    weights = solution.working_weights if rows is None else solution.working_weights[rows]
    for run, X in matrix_blocks(solution, predictors, rows):
        yield run, np.sqrt(weights[run])[:, np.newaxis] * X


def triangle_of(blocks: Iterable[FloatArray]) -> FloatArray:
    """R of a matrix's QR, from runs of its rows. It has the same inner products in few rows."""
    kept: list[FloatArray] = []
    for block in blocks:
        kept = [qr_triangle(np.vstack([*kept, block]))]
    return kept[0]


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


def _squared_bias(solution: Solution) -> FloatArray:
    return solution.covariance("bayes") - solution.covariance("frequentist")


def left_out(leverage: FloatArray, e: FloatArray, scale: float) -> FloatArray:
    """Each row's score in a fit to the others."""
    informative = 1 - leverage > _FITTED_EXACTLY
    return np.divide(e, 1 - leverage, out=np.full_like(e, np.sqrt(scale)), where=informative)


def group_left_out(hat: FloatArray, e: FloatArray, scale: float) -> FloatArray:
    """A group's scores in a fit to the others, then a row for each direction that it fixes."""
    leverage, axes = np.linalg.eigh(hat)
    parts = axes.T * left_out(leverage, axes.T @ e, scale)[:, np.newaxis]
    informative = 1 - leverage > _FITTED_EXACTLY
    return np.vstack([parts[informative].sum(axis=0), parts[~informative]])


def _group_shifts(Ze: FloatArray, A: FloatArray, scale: float) -> FloatArray:
    """From a group's rows of Z, with e as one more column."""
    if len(Ze) > len(A) + 1:  # a rotation of the rows changes nothing, and leaves only p + 1
        Ze = qr_triangle(Ze)
    Z, e = Ze[:, :-1], Ze[:, -1]
    ZA = Z @ A
    return group_left_out(ZA @ Z.T, e, scale) @ ZA
