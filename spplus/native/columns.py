"""The columns that all models of one call are made of.

A residual, a trend or a projected basis is a linear combination of the parametric columns and the
smooths' bases. So a column is held as that combination, one pass over the data serves every
Gaussian model, and the same combination gives the column on new rows.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate, chain, count, pairwise, repeat
from typing import Any

import numpy as np
from scipy import sparse

from spplus.errors.limits import require_memory
from spplus.formula.design import Design, Predictors
from spplus.formula.lists import INTERCEPT
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.nearly_sparse import Matrix, NearlySparse
from spplus.matrices.tall import TallMatrix
from spplus.request.request import TermPenalty
from spplus.results.solution import SmoothBlock
from spplus.smooths import Smooth
from spplus.smooths.build import shared_sp
from spplus.smooths.split_tensor import Shifted
from spplus.smooths.term import SmoothFunction


class ColumnPool:
    """The pool: one matrix of all the columns that a call's regressions are built from.

    It holds a constant, the other parametric columns, each smooth's basis, and then the responses.
    The responses are the `variables` of treated smooths and, in least squares, the model's
    response. Any other column is held as a "combination": a vector of coefficients on the pool. A
    "mixing" is a matrix whose columns are combinations.
    """

    def __init__(
        self,
        design: Design,
        smooths: Sequence[Smooth],
        y: FloatArray | None,
        variables: Sequence[str],
    ) -> None:
        self._smooths, self._training = tuple(smooths), design.predictors
        X, intercept = design.predictors.parametric, design.formula.intercept
        first = X if intercept else np.column_stack([np.ones(len(X)), X])
        self._first_of_stages = first.shape[1]
        if design.predictors.stage_terms is not None:
            first = np.hstack([first, design.predictors.stage_terms])
        parts = [first, *(smooth.columns for smooth in smooths)]
        parts += [design.column(name)[:, np.newaxis] for name in variables]
        if y is not None:
            parts.append(y[:, np.newaxis])
        self.matrix = self.raw = self._joined(parts)
        edges = list(accumulate((part.shape[1] for part in parts), initial=0))
        self._spans = [slice(*ends) for ends in pairwise(edges)]
        self.constant, self.response = self._units([0, edges[-1] - 1]).T
        columns = self._units(range(1 - intercept, self._first_of_stages)).T
        self.parametric = dict(zip(design.parametric_names, columns, strict=True))
        self.variables = dict(
            zip(variables, self._units(edges[1 + len(smooths) : -1]).T, strict=False)
        )

    def changed(self, change: Callable[[FloatArray], FloatArray]) -> "ColumnPool":
        """Return the pool with a linear change to its columns as fitted, and not as predicted."""
        pool = copy(self)
        pool.matrix = TallMatrix((change(self._dense),))
        return pool

    @cached_property
    def _dense(self) -> FloatArray:
        require_memory(32 * math.prod(self.raw.shape), "A model matrix with correlated errors")
        return self.raw.rows(slice(None))

    def stage_terms(self, places: Mapping[str, int]) -> dict[str, FloatArray]:
        """Return the combinations that give the first stages' parametric columns, by name."""
        columns = self._units([self._first_of_stages + place for place in places.values()]).T
        return dict(zip(places, columns, strict=True))

    def basis(self, smooth: Smooth) -> Matrix:
        """Return the combinations of the pool that give one smooth's columns."""
        return self._units(self._places(smooth))

    def carried(self, combination: FloatArray, other: "ColumnPool") -> FloatArray:
        """Convert a combination of the pool `other` to the same column in this wider pool.

        The smooths of `other` must be the first smooths of this pool, and the combination must use
        no response.
        """
        on_predictors = other.on_predictors(combination)[1]
        return np.pad(on_predictors, (0, self._spans[-1].stop - len(on_predictors)))

    def values(self, combination: FloatArray) -> FloatArray:
        """Return the values of a combination of the pool's columns on the training rows."""
        return self.matrix.times(combination)

    def mixed(self, mixing: Matrix) -> Any:
        """Return several combinations on the training rows, as a model matrix to fit with."""
        return self.matrix.mixed(mixing)

    def with_response(self, X: TallMatrix, response: FloatArray) -> tuple[TallMatrix, TallMatrix]:
        """Return X and the response as combinations of the same columns, as least squares needs."""
        return X, self.mixed(response[:, np.newaxis])

    def beyond(self, B: Matrix, X: FloatArray, weights: FloatArray) -> Matrix:
        """Return B − X (X'WX)⁻¹ X'WB, the residuals of B on X. All are combinations of the pool."""
        root = self.matrix.root(weights)
        Q, R = np.linalg.qr(root @ X)
        return B - X @ np.linalg.solve(R, Q.T @ root @ B)

    def at(self, predictors: Predictors, mixing: Matrix) -> Matrix:
        """Return the values of the combinations in `mixing` on the rows of `predictors`.

        New rows need only the variables that the combinations use.
        """
        whole, rows = predictors.origin or (predictors, slice(None))
        if whole is self._training:
            return self._at_training(rows, mixing)
        return columns_at(predictors, *self.on_predictors(mixing))

    def on_predictors(self, mixing: Matrix) -> tuple[tuple[Smooth, ...], Matrix]:
        """Return the pool's smooths, and `mixing` without the responses' rows, for `columns_at`.

        Those rows can go because no column of a model matrix uses a response.
        """
        return self._smooths, mixing[: self._spans[len(self._smooths)].stop]

    def _joined(self, parts: Sequence[Any]) -> Any:
        return TallMatrix(tuple(parts))

    def _at_training(self, rows: slice | IntArray, mixing: Matrix) -> Matrix:
        return self.raw.mixed(mixing).rows(rows)

    def _places(self, smooth: Smooth) -> IntArray:
        """Return the positions in the pool of the columns that a smooth keeps."""
        position = [pooled.columns is smooth.columns for pooled in self._smooths].index(True)
        return self._spans[1 + position].start + smooth.kept_columns

    def _units(self, places: Any) -> FloatArray:
        """Return the combinations that pick out the pool's columns at these positions."""
        units = np.zeros((self._spans[-1].stop, len(places)))
        units[list(places), range(len(places))] = 1
        return units


class SparsePool(ColumnPool):
    """A pool with sparse smooths. A regression that holds none of them gets dense columns."""

    def basis(self, smooth: Smooth) -> Matrix:
        if smooth.sparse_form is None:
            return super().basis(smooth)
        identity = sparse.eye_array(self._spans[-1].stop, format="csc")
        return NearlySparse.of(identity[:, self._places(smooth)])

    def values(self, combination: FloatArray) -> FloatArray:
        return self.matrix @ combination

    def mixed(self, mixing: Matrix) -> Any:
        X = self.matrix @ mixing
        return X if isinstance(X, NearlySparse) else TallMatrix((X,))

    def with_response(self, X: TallMatrix, response: FloatArray) -> tuple[TallMatrix, TallMatrix]:
        both = TallMatrix((*X.parts, self.values(response[:, np.newaxis])))
        columns = np.eye(X.parts[0].shape[1] + 1)
        return both.mixed(columns[:, :-1]), both.mixed(columns[:, -1:])

    def beyond(self, B: Matrix, X: FloatArray, weights: FloatArray) -> Matrix:
        root = np.sqrt(weights)
        Q, R = np.linalg.qr(root[:, np.newaxis] * self.values(X))
        slopes = np.linalg.solve(R, Q.T * root @ self.matrix @ B)
        return (
            B + NearlySparse.product(-X, slopes.T)
            if isinstance(B, NearlySparse)
            else B - X @ slopes
        )

    def _joined(self, parts: Sequence[Any]) -> Any:
        return NearlySparse.side_by_side([part[:] for part in parts])

    def _at_training(self, rows: slice | IntArray, mixing: Matrix) -> Matrix:
        return self.matrix[rows] @ mixing


def columns_at(rows: Predictors, smooths: Sequence[SmoothFunction], mixing: Matrix) -> Matrix:
    """Return the values on these rows of the combinations in `mixing`.

    They combine the constant, the other parametric columns and the smooths' bases, in that order.
    """
    widths = [smooth.width for smooth in smooths]
    n, n_first = len(rows.offset), len(mixing) - sum(widths)

    def first_part() -> FloatArray:
        terms = (
            rows.parametric
            if rows.stage_terms is None
            else np.hstack([rows.parametric, rows.stage_terms])
        )
        return terms[:, 1 - n_first :]

    parts: list[Any] = [
        lambda: np.ones((n, 1)),
        first_part,
        *(partial(s.matrix, rows.variables) for s in smooths),
    ]
    shares = (mixing[a:b] for a, b in pairwise(accumulate([1, n_first - 1, *widths], initial=0)))
    result: Any = np.zeros((n, mixing.shape[1])) if isinstance(mixing, np.ndarray) else None
    for part, share in zip(parts, shares, strict=True):
        if isinstance(share, np.ndarray):
            if len(reached := np.flatnonzero(share.any(axis=0))):
                span = slice(reached[0], reached[-1] + 1)
                is_picked = np.array_equal(share[:, span], np.eye(len(share)))
                result[:, span] += part() if is_picked else part() @ share[:, span]
        elif share.main.nnz or share.left.any():
            term = NearlySparse.of(part()) @ share
            result = term if result is None else result + term
    return result


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """A regression's named parametric columns and its smooths, as combinations of a pool."""

    pool: ColumnPool
    parametric: Mapping[str, FloatArray]
    smooths: Sequence[Smooth]
    projected: Mapping[Smooth, Matrix] | None = None  # RSR's replacements for some smooths' bases
    penalties: Sequence[TermPenalty] = ()  # those of parametric terms, which come first in `sp`

    @cached_property
    def mixing(self) -> Matrix:
        """The matrix M for which the model matrix is the pool's columns times M."""
        projected = self.projected or {}
        bases = (projected[s] if s in projected else self.pool.basis(s) for s in self.smooths)
        parts = [*(column[:, np.newaxis] for column in self.parametric.values()), *bases]
        return NearlySparse.side_by_side(parts) if self.is_sparse else np.hstack(parts)

    @property
    def is_sparse(self) -> bool:
        return any(smooth.sparse_form for smooth in self.smooths)

    @cached_property
    def X(self) -> Any:
        """The model matrix on the training rows: a `TallMatrix`, or a `NearlySparse` if sparse."""
        return self.pool.mixed(self.mixing)

    @cached_property
    def blocks(self) -> tuple[SmoothBlock, ...]:
        sizes = (smooth.kept_columns.size for smooth in self.smooths)
        spans = pairwise(accumulate(sizes, initial=len(self.parametric)))
        return tuple(
            SmoothBlock(smooth.label, smooth.spec, slice(*span), smooth.has_arbitrary_axes)
            for smooth, span in zip(self.smooths, spans, strict=True)
        )

    @cached_property
    def names(self) -> tuple[str, ...]:
        numbered = (f"{s.label}.{i + 1}" for s in self.smooths for i in range(s.kept_columns.size))
        return (*self.parametric, *numbered)

    @cached_property
    def penalty_labels(self) -> list[str]:
        """mgcv's names for the smoothing parameters, with a repeated name made unique as in R."""
        labels = [penalty.label for penalty in self.penalties]
        for smooth in self.smooths:
            numbers = map(str, count(1)) if len(smooth.penalties) > 1 else [""]
            endings = chain(smooth.penalty_names, repeat("")) if smooth.penalty_names else numbers
            for _, ending in zip(smooth.penalties, endings, strict=False):
                label = smooth.label + ending
                variants = chain([label], (f"{label}.{again}" for again in count(1)))
                labels.append(next(name for name in variants if name not in labels))
        return labels

    @property
    def links(self) -> IntArray | None:
        """For each penalty, the first penalty that shares its sp, or None if no sp is shared."""
        links = shared_sp((smooth.spec, len(smooth.penalties)) for smooth in self.smooths)
        first = len(self.penalties)
        return None if links is None else np.r_[:first, first + links]

    @property
    def shifts(self) -> FloatArray | None:
        """The constant that centring took from each column of a t2() smooth, and 0 for the others.

        It is None if no column was shifted, or if the model has no intercept.
        """
        shifts = np.zeros(len(self.names))
        for block, smooth in zip(self.blocks, self.smooths, strict=True):
            is_plain = smooth.spec.by is None and smooth not in (self.projected or ())
            if is_plain and isinstance(smooth.function, Shifted):
                shifts[block.columns] = smooth.function.means[smooth.kept_columns]
        return shifts if shifts.any() and INTERCEPT in self.parametric else None

    def terms_of(self, columns: Sequence[int]) -> list[str]:
        """Return the names of the parametric columns and smooths that these positions belong to."""
        owners = [*self.parametric, *(s.label for s in self.smooths for _ in s.kept_columns)]
        return list(dict.fromkeys(owners[column] for column in columns))
