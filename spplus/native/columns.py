"""The columns that all models of one call are made of.

A residual, a trend or a projected basis is a linear combination of the parametric columns and the
smooths' bases. So a column is held as that combination, one pass over the data serves every
Gaussian model, and the same combination gives the column on new rows.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate, chain, count, pairwise, repeat
from typing import Any

import numpy as np
from scipy import sparse

from spplus.formula.design import Design, Predictors
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.nearly_sparse import Matrix, NearlySparse
from spplus.matrices.tall import TallMatrix
from spplus.results.solution import SmoothBlock
from spplus.smooths import Smooth
from spplus.smooths.build import shared_sp
from spplus.smooths.split_tensor import Shifted
from spplus.smooths.term import SmoothFunction

INTERCEPT = "(Intercept)"


class ColumnPool:
    """A constant, the other parametric columns, each smooth's basis, and then the responses.

    Those are the `variables` of treated smooths, and a Gaussian model's own.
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
        self.matrix = self._joined(parts)
        edges = list(accumulate((part.shape[1] for part in parts), initial=0))
        self._spans = [slice(*ends) for ends in pairwise(edges)]
        self.constant, self.response = self._units([0, edges[-1] - 1]).T
        columns = self._units(range(1 - intercept, self._first_of_stages)).T
        self.parametric = dict(zip(design.parametric_names, columns, strict=True))
        self.variables = dict(
            zip(variables, self._units(edges[1 + len(smooths) : -1]).T, strict=False)
        )

    def stage_terms(self, places: Mapping[str, int]) -> dict[str, FloatArray]:
        """The combinations that are these of the first stages' parametric columns."""
        columns = self._units([self._first_of_stages + place for place in places.values()]).T
        return dict(zip(places, columns, strict=True))

    def basis(self, smooth: Smooth) -> Matrix:
        """The combinations that are one smooth's columns."""
        return self._units(self._places(smooth))

    def carried(self, combination: FloatArray, other: "ColumnPool") -> FloatArray:
        """From a pool that has the first of these smooths, and none of its responses."""
        own = other.on_predictors(combination)[1]
        return np.pad(own, (0, self._spans[-1].stop - len(own)))

    def values(self, combination: FloatArray) -> FloatArray:
        """On the training rows."""
        return self.matrix.times(combination)

    def mixed(self, mixing: Matrix) -> Any:
        """The same, as a matrix to fit with."""
        return self.matrix.mixed(mixing)

    def with_response(self, X: TallMatrix, response: FloatArray) -> tuple[TallMatrix, TallMatrix]:
        """X and y, mixed from the same parts."""
        return X, self.mixed(response[:, np.newaxis])

    def beyond(self, B: Matrix, X: FloatArray, weights: FloatArray) -> Matrix:
        """B − X (X'WX)⁻¹ X'WB"""
        root = self.matrix.root(weights)
        Q, R = np.linalg.qr(root @ X)
        return B - X @ np.linalg.solve(R, Q.T @ root @ B)

    def at(self, predictors: Predictors, mixing: Matrix) -> Matrix:
        """On new rows, which need only the variables that the combinations use."""
        whole, rows = predictors.origin or (predictors, slice(None))
        if whole is self._training:
            return self._at_training(rows, mixing)
        return columns_at(predictors, *self.on_predictors(mixing))

    def on_predictors(self, mixing: Matrix) -> tuple[tuple[Smooth, ...], Matrix]:
        """What `columns_at` takes. No column of a model matrix draws on the response."""
        return self._smooths, mixing[: self._spans[len(self._smooths)].stop]

    def _joined(self, parts: Sequence[Any]) -> Any:
        return TallMatrix(tuple(parts))

    def _at_training(self, rows: slice | IntArray, mixing: Matrix) -> Matrix:
        return self.matrix.mixed(mixing).rows(rows)

    def _places(self, smooth: Smooth) -> IntArray:
        position = [own.columns is smooth.columns for own in self._smooths].index(True)
        return self._spans[1 + position].start + smooth.kept_columns

    def _units(self, places: Any) -> FloatArray:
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
    """Combinations of the constant, the other parametric columns and these smooths' bases."""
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
            result += part() @ share if share.any() else 0
        elif share.main.nnz or share.left.any():
            term = NearlySparse.of(part()) @ share
            result = term if result is None else result + term
    return result


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """Named parametric columns, then smooths, as combinations of a pool."""

    pool: ColumnPool
    parametric: Mapping[str, FloatArray]
    smooths: Sequence[Smooth]
    projected: Mapping[Smooth, Matrix] | None = None  # in place of these smooths' own bases

    @cached_property
    def mixing(self) -> Matrix:
        projected = self.projected or {}
        bases = (projected[s] if s in projected else self.pool.basis(s) for s in self.smooths)
        parts = [*(column[:, np.newaxis] for column in self.parametric.values()), *bases]
        return NearlySparse.side_by_side(parts) if self.is_sparse else np.hstack(parts)

    @property
    def is_sparse(self) -> bool:
        return any(smooth.sparse_form for smooth in self.smooths)

    @cached_property
    def X(self) -> Any:
        """A `TallMatrix`, or with sparse smooths a `NearlySparse`."""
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
        """mgcv's names for the smoothing parameters, with a repeated one made unique as in R."""
        labels: list[str] = []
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
        """For each penalty, the first that has its smoothing parameter, if any are shared."""
        return shared_sp((smooth.spec, len(smooth.penalties)) for smooth in self.smooths)

    @property
    def shifts(self) -> FloatArray | None:
        """The multiple of the intercept that each column of a t2() lost in centring."""
        shifts = np.zeros(len(self.names))
        for block, smooth in zip(self.blocks, self.smooths, strict=True):
            is_plain = smooth.spec.by is None and smooth not in (self.projected or ())
            if is_plain and isinstance(smooth.function, Shifted):
                shifts[block.columns] = smooth.function.means[smooth.kept_columns]
        return shifts if shifts.any() and INTERCEPT in self.parametric else None

    def terms_of(self, columns: Sequence[int]) -> list[str]:
        """The parametric columns and the smooths that these positions belong to."""
        owners = [*self.parametric, *(s.label for s in self.smooths for _ in s.kept_columns)]
        return list(dict.fromkeys(owners[column] for column in columns))
