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
    """Values on m rows, (m,) or (m, terms), with their variances if a covariance was given."""

    values: FloatArray
    variances: FloatArray | None

    def shifted(self, known: Any) -> "Estimates":
        return Estimates(self.values + known, self.variances)

    def __add__(self, other: "Estimates") -> "Estimates":
        """The sum of independent estimates."""
        if self.variances is None or other.variances is None:
            return Estimates(self.values + other.values, None)
        return Estimates(self.values + other.values, self.variances + other.variances)


def linear_predictor(
    solution: Solution,
    rows: Predictors,
    covariance: Covariance | None,
    counted: BoolArray | None = None,
) -> Estimates:
    """Xβ over the `counted` coefficients, or all, with no offset."""
    columns = slice(None) if counted is None or counted.all() else np.flatnonzero(counted)
    return _total(
        lambda block: solution.model_matrix(block)[:, columns], columns, solution, rows, covariance
    )


def matching(
    given: Any, argument: str, labels: Sequence[str], specs: Sequence[SmoothSpec]
) -> list[str]:
    """The labels that are named, whatever their spaces. "s(x):g" names every level's smooth."""
    found = []
    for name in given if pd.api.types.is_list_like(given) else [given]:
        wanted = "".join(str(name).split())
        is_term = any(spec.by and "".join(spec.label.split()) == wanted for spec in specs)
        own = [label for label in labels if "".join(label.split()) == wanted]
        own = own or [
            label for label in labels if is_term and "".join(label.split()).startswith(wanted)
        ]
        if not own:
            raise InputError(
                f"`{argument}` names {name!r}, which is no term of this fit."
                f"{suggestion(str(name), labels)} Its terms are {listing(labels, most=20)}."
            )
        found += own
    return found


def term_contributions(
    solution: Solution, terms: Sequence[slice], rows: Predictors, covariance: Covariance | None
) -> Estimates:
    """Each term's part of Xβ."""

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
    """The spatial smooths, plus some coefficients times trends, which are taken as known.

    `trends` gives each such coefficient's sign and first stage, by its name.
    """
    centres = {name: stage.fitted.mean() if centred else 0 for name, (_, stage) in trends.items()}
    smooths = [own for own in solution.smooths if own.spec in spatial or own.spec.trend_of]

    def matrix(block: Predictors) -> Matrix:
        first = np.zeros((len(block.offset), n_parametric(solution)))
        for name, (sign, stage) in trends.items():
            trend = stage.model_matrix(block) @ stage.coefficients
            first[:, solution.names.index(name)] = sign * (trend - centres[name])
        return side_by_side([first, *(solution.smooth_matrix(own, block) for own in smooths)])

    columns = np.r_[(slice(n_parametric(solution)), *(own.columns for own in smooths))]
    known = sum(spec.offset(rows.variables) for spec in spatial)
    return _total(matrix, columns, solution, rows, covariance).shifted(known)


def model_matrix(solution: Solution, rows: Predictors) -> FloatArray:
    """All of X."""
    shape = (len(rows.offset), len(solution.names))
    require_memory(8 * shape[0] * shape[1], f"A model matrix of {shape[0]:,} by {shape[1]:,}")
    matrix = np.empty(shape)

    def fill(block: IntArray) -> None:
        matrix[block] = np.asarray(solution.model_matrix(rows.block(block)))

    _in_blocks(fill, solution, rows)
    return matrix


def times(solution: Solution, rows: Predictors, B: FloatArray) -> FloatArray:
    """XB, for B of (p, m)."""
    product = np.empty((len(rows.offset), B.shape[1]))

    def fill(block: IntArray) -> None:
        product[block] = solution.model_matrix(rows.block(block)) @ B

    _in_blocks(fill, solution, rows)
    return product


def n_parametric(solution: Solution) -> int:
    """The number of coefficients that come before the smooths'."""
    return solution.smooths[0].columns.start if solution.smooths else len(solution.names)


def term_columns(solution: Solution, design: Design) -> list[tuple[str, slice]]:
    """Each term's label and coefficients. A trend is a term, and the intercept is none."""
    parametric = solution.names[: n_parametric(solution)]
    position = {name: j for j, name in enumerate(parametric) if name != "(Intercept)"}
    terms = []
    for label, columns in design.term_columns.items():
        found = [position.pop(n) for n in design.parametric_names[columns] if n in position]
        if found:
            terms.append((label, slice(found[0], found[-1] + 1)))
    terms += [(name, slice(j, j + 1)) for name, j in position.items()]
    return terms + [(smooth.label, smooth.columns) for smooth in solution.smooths]


def _total(
    matrix: Callable[[Predictors], Matrix],
    columns: Any,
    solution: Solution,
    rows: Predictors,
    covariance: Covariance | None,
) -> Estimates:
    whole = _by_term(lambda block: [matrix(block)], [columns], solution, rows, covariance)
    return Estimates(whole.values[:, 0], None if whole.variances is None else whole.variances[:, 0])


def _by_term(
    parts: Callable[[Predictors], Iterable[Matrix]],
    terms: Sequence[Any],  # the coefficients of each part
    solution: Solution,
    rows: Predictors,
    covariance: Covariance | None,
) -> Estimates:
    values = np.empty((len(rows.offset), len(terms)))
    variances = np.empty_like(values)

    def fill(block: IntArray) -> None:
        for j, (own, term) in enumerate(zip(parts(rows.block(block)), terms, strict=True)):
            values[block, j] = own @ solution.coefficients[term]
            if covariance is not None:
                variances[block, j] = covariance.of_rows(own, term)

    _in_blocks(fill, solution, rows)
    return Estimates(values, None if covariance is None else variances)


def _in_blocks(fill: Callable[[IntArray], None], solution: Solution, rows: Predictors) -> None:
    own = blocks(solution, rows)
    with one_blas_thread():
        map_blocks(lambda one: fill(own[one.start]), len(own), 1, "Predicting")


def blocks(solution: Solution, rows: Predictors) -> list[IntArray]:
    """Where there is a map, each block is a patch of it, on which the basis is quicker."""
    n, most = len(rows.offset), solution.posterior.rows_at_once(_BLOCK_ROWS)
    groups: list[IntArray] = [np.arange(n)]
    if n > most:
        for smooth in solution.smooths:
            variables = [rows.variables.get(label) for label in smooth.spec.variables]
            coordinates = [v for v in variables if isinstance(v, np.ndarray)]
            if len(coordinates) == len(variables) == 2:
                groups = patches(np.column_stack(coordinates), most)
                break
    # Rows at one site are one patch, however many they are.
    return [own[run] for own in groups for run in runs_of(len(own), most)]
