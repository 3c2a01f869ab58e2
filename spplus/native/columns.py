"""The columns that all models of one call are made of.

A residual, a trend or a projected basis is a linear combination of the parametric columns and the
smooths' bases. So a column is held as that combination, one pass over the data serves every
Gaussian model, and the same combination gives the column on new rows.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, chain, count, pairwise

import numpy as np

from spplus.arrays import FloatArray
from spplus.fitting.tall import TallMatrix
from spplus.formula.design import Design, Predictors
from spplus.results.solution import SmoothBlock
from spplus.smooths import Smooth

INTERCEPT = "(Intercept)"


class ColumnPool:
    """A constant, the other parametric columns, each smooth's basis, and a Gaussian response."""

    def __init__(self, design: Design, smooths: Sequence[Smooth], y: FloatArray | None) -> None:
        self._smooths, self._training = tuple(smooths), design.predictors
        X, intercept = design.predictors.parametric, design.formula.intercept
        with_constant = X if intercept else np.column_stack([np.ones(len(X)), X])
        parts = [with_constant, *(smooth.columns for smooth in smooths)]
        if y is not None:
            parts.append(y[:, np.newaxis])
        self.matrix = TallMatrix(tuple(parts))
        edges = list(accumulate((part.shape[1] for part in parts), initial=0))
        self._spans = [slice(*ends) for ends in pairwise(edges)]
        self._unit = np.eye(edges[-1])
        self.constant, self.response = self._unit[0], self._unit[-1]
        self.parametric = dict(
            zip(design.parametric_names, self._unit[1 - intercept :], strict=False)
        )

    def basis(self, smooth: Smooth) -> FloatArray:
        """The combinations that are one smooth's columns."""
        position = [own.columns is smooth.columns for own in self._smooths].index(True)
        return self._unit[:, self._spans[1 + position].start + smooth.kept_columns]

    def values(self, combination: FloatArray) -> FloatArray:
        """On the training rows."""
        return self.matrix.times(combination)

    def at(self, predictors: Predictors, mixing: FloatArray) -> FloatArray:
        """On new rows, which need only the variables that the combinations use."""
        whole, rows = predictors.origin or (predictors, slice(None))
        if whole is self._training:
            return self.matrix.mixed(mixing).rows(rows)
        return columns_at(predictors, *self.on_predictors(mixing))

    def on_predictors(self, mixing: FloatArray) -> tuple[tuple[Smooth, ...], FloatArray]:
        """What `columns_at` takes. No column of a model matrix draws on the response."""
        return self._smooths, mixing[: self._spans[len(self._smooths)].stop]


def columns_at(rows: Predictors, smooths: Sequence[Smooth], mixing: FloatArray) -> FloatArray:
    """Combinations of the constant, the other parametric columns and these smooths' bases."""
    widths = [smooth.columns.shape[1] for smooth in smooths]
    *weights, _ = np.split(mixing, np.cumsum([len(mixing) - sum(widths), *widths]))
    result = np.tile(weights[0][0], (len(rows.offset), 1))
    if (slopes := weights[0][1:]).any():
        result += rows.parametric[:, -len(slopes) :] @ slopes
    for smooth, own in zip(smooths, weights[1:], strict=True):
        if own.any():
            result += smooth.matrix(rows.variables) @ own
    return result


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """Named parametric columns, then smooths, as combinations of a pool."""

    pool: ColumnPool
    parametric: Mapping[str, FloatArray]
    smooths: Sequence[Smooth]
    projected: Mapping[Smooth, FloatArray] | None = None  # in place of these smooths' own bases

    @cached_property
    def mixing(self) -> FloatArray:
        projected = self.projected or {}
        bases = (projected[s] if s in projected else self.pool.basis(s) for s in self.smooths)
        return np.column_stack([*self.parametric.values(), *bases])

    @cached_property
    def X(self) -> TallMatrix:
        return self.pool.matrix.mixed(self.mixing)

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
            for j in range(len(smooth.penalties)):
                label = smooth.label + (str(j + 1) if len(smooth.penalties) > 1 else "")
                variants = chain([label], (f"{label}.{repeat}" for repeat in count(1)))
                labels.append(next(name for name in variants if name not in labels))
        return labels

    def terms_of(self, columns: Sequence[int]) -> list[str]:
        """The parametric columns and the smooths that these positions belong to."""
        owners = [*self.parametric, *(s.label for s in self.smooths for _ in s.kept_columns)]
        return list(dict.fromkeys(owners[column] for column in columns))
