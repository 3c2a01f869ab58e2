"""Linear functions of a fit's coefficients on rows of data, computed a block at a time."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spplus.errors import InputError
from spplus.errors.limits import require_memory
from spplus.errors.messages import listing, suggestion
from spplus.formula.design import Design, Predictors
from spplus.formula.specification import SmoothSpec
from spplus.matrices.arrays import BoolArray, FloatArray, IntArray
from spplus.matrices.nearly_sparse import Matrix, side_by_side
from spplus.matrices.qr import runs_of
from spplus.matrices.threads import map_blocks, one_blas_thread
from spplus.results.covariances import Covariance
from spplus.results.solution import Solution
from spplus.smooths.tiling import patches

_BLOCK_ROWS = 4_096


@dataclass(frozen=True, eq=False)
class Estimates:
    """Values on m rows, of shape (m,) or (m, terms), with variances if they were asked for."""

    values: FloatArray
    variances: FloatArray | None

    def shifted(self, known: Any) -> "Estimates":
        """Return the estimates plus a known amount, which adds no variance."""
        return Estimates(self.values + known, self.variances)

    def __add__(self, other: "Estimates") -> "Estimates":
        """Return the sum of two independent sets of estimates."""
        if self.variances is None or other.variances is None:
            return Estimates(self.values + other.values, None)
        return Estimates(self.values + other.values, self.variances + other.variances)


def linear_predictor(
    solution: Solution,
    rows: Predictors,
    covariance: Covariance | None,
    counted: BoolArray | None = None,
) -> Estimates:
    """Return Xβ with no offset, over the coefficients that `counted` marks, or over all."""
    columns = slice(None) if counted is None or counted.all() else np.flatnonzero(counted)
    return _total(
        lambda block: solution.model_matrix(block)[:, columns], columns, solution, rows, covariance
    )


def matching(
    names: Any, argument: str, labels: Sequence[str], specs: Sequence[SmoothSpec]
) -> list[str]:
    """Return the labels of the terms that the user named, ignoring spaces, or refuse a name.

    "s(x):g" names the smooth of every level of g.
    """
    matched = []
    for name in names if pd.api.types.is_list_like(names) else [names]:
        wanted = "".join(str(name).split())
        is_term = any(spec.by and "".join(spec.label.split()) == wanted for spec in specs)
        matches = [label for label in labels if "".join(label.split()) == wanted]
        matches = matches or [
            label for label in labels if is_term and "".join(label.split()).startswith(wanted)
        ]
        if not matches:
            raise InputError(
                f"`{argument}` names {name!r}, which is no term of this fit."
                f"{suggestion(str(name), labels)} Its terms are {listing(labels, most=20)}."
            )
        matched += matches
    return matched


def term_contributions(
    solution: Solution, terms: Sequence[slice], rows: Predictors, covariance: Covariance | None
) -> Estimates:
    """Return each term's part of Xβ, with a column for each term."""

    def parts(block: Predictors) -> Iterator[Matrix]:
        X = solution.model_matrix(block)
        return (X[:, term] for term in terms)

    return _by_term(parts, terms, solution, rows, covariance)


def spatial_effect(
    solution: Solution,
    spatial: Sequence[SmoothSpec],
    trends: Mapping[str, tuple[float, Solution]],
    rows: Predictors,
    covariance: Covariance | None,
    *,
    centred: bool,
) -> Estimates:
    """Return the sum of the spatial smooths and the covariates' trends times their coefficients.

    `trends` maps the name of each such coefficient to its sign and its first stage. The trends are
    taken as known, and `centred` subtracts their means.
    """
    centres = {name: stage.fitted.mean() if centred else 0 for name, (_, stage) in trends.items()}
    smooths = [
        smooth for smooth in solution.smooths if smooth.spec in spatial or smooth.spec.trend_of
    ]

    def matrix(block: Predictors) -> Matrix:
        first = np.zeros((len(block.offset), n_parametric(solution)))
        for name, (sign, stage) in trends.items():
            trend = stage.model_matrix(block) @ stage.coefficients
            first[:, solution.names.index(name)] = sign * (trend - centres[name])
        return side_by_side([first, *(solution.smooth_matrix(smooth, block) for smooth in smooths)])

    columns = np.r_[(slice(n_parametric(solution)), *(smooth.columns for smooth in smooths))]
    known = sum(spec.offset(rows.variables) for spec in spatial)
    return _total(matrix, columns, solution, rows, covariance).shifted(known)


def model_matrix(solution: Solution, rows: Predictors) -> FloatArray:
    """Return the whole model matrix of these rows as a dense array."""
    shape = (len(rows.offset), len(solution.names))
    require_memory(8 * shape[0] * shape[1], f"A model matrix of {shape[0]:,} by {shape[1]:,}")
    matrix = np.empty(shape)

    def fill(block: IntArray) -> None:
        matrix[block] = np.asarray(solution.model_matrix(rows.block(block)))

    _in_blocks(fill, solution, rows)
    return matrix


def times(solution: Solution, rows: Predictors, B: FloatArray) -> FloatArray:
    """Return the model matrix X of these rows times a (p, m) matrix B, without forming all of X."""
    product = np.empty((len(rows.offset), B.shape[1]))

    def fill(block: IntArray) -> None:
        product[block] = solution.model_matrix(rows.block(block)) @ B

    _in_blocks(fill, solution, rows)
    return product


def n_parametric(solution: Solution) -> int:
    """Return the number of parametric coefficients, which come before the smooths' coefficients."""
    return solution.smooths[0].columns.start if solution.smooths else len(solution.names)


def term_columns(solution: Solution, design: Design) -> list[tuple[str, slice]]:
    """Return each term's label with the slice of its coefficients.

    A trend of the augmented model counts as a term, and the intercept does not.
    """
    parametric = solution.names[: n_parametric(solution)]
    position = {name: j for j, name in enumerate(parametric) if name != "(Intercept)"}
    terms = []
    for label, columns in design.term_columns.items():
        positions = [position.pop(n) for n in design.parametric_names[columns] if n in position]
        if positions:
            terms.append((label, slice(positions[0], positions[-1] + 1)))
    terms += [(name, slice(j, j + 1)) for name, j in position.items()]
    return terms + [(smooth.label, smooth.columns) for smooth in solution.smooths]


def _total(
    matrix: Callable[[Predictors], Matrix],
    columns: Any,
    solution: Solution,
    rows: Predictors,
    covariance: Covariance | None,
) -> Estimates:
    """Return `matrix(rows)` times the coefficients at `columns`, as one estimate for each row."""
    whole = _by_term(lambda block: [matrix(block)], [columns], solution, rows, covariance)
    return Estimates(whole.values[:, 0], None if whole.variances is None else whole.variances[:, 0])


def _by_term(
    parts: Callable[[Predictors], Iterable[Matrix]],
    terms: Sequence[Any],  # the coefficients of each part
    solution: Solution,
    rows: Predictors,
    covariance: Covariance | None,
) -> Estimates:
    """Return each matrix of `parts(rows)` times its coefficients, as a column for each term."""
    values = np.empty((len(rows.offset), len(terms)))
    variances = np.empty_like(values)

    def fill(block: IntArray) -> None:
        for j, (X, term) in enumerate(zip(parts(rows.block(block)), terms, strict=True)):
            values[block, j] = X @ solution.coefficients[term]
            if covariance is not None:
                variances[block, j] = covariance.of_rows(X, term)

    _in_blocks(fill, solution, rows)
    return Estimates(values, None if covariance is None else variances)


def _in_blocks(fill: Callable[[IntArray], None], solution: Solution, rows: Predictors) -> None:
    row_blocks = blocks(solution, rows)
    with one_blas_thread():
        map_blocks(lambda run: fill(row_blocks[run.start]), len(row_blocks), 1, "Predicting")


def blocks(solution: Solution, rows: Predictors) -> list[IntArray]:
    """Split the rows into blocks to evaluate one at a time, and return each block's positions.

    If the model has a map, each block is a compact patch of the map, where the basis is quicker to
    evaluate.
    """
    n, most = len(rows.offset), solution.posterior.rows_at_once(_BLOCK_ROWS)
    groups: list[IntArray] = [np.arange(n)]
    if n > most:
        for smooth in solution.smooths:
            variables = [rows.variables.get(label) for label in smooth.spec.variables]
            coordinates = [v for v in variables if isinstance(v, np.ndarray)]
            if len(coordinates) == len(variables) == 2:
                groups = patches(np.column_stack(coordinates), most)
                break
    # All the rows at one site fall in one patch, so a patch may need to be split further.
    return [group[run] for group in groups for run in runs_of(len(group), most)]
