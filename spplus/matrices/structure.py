"""X'WX and diag(XAX'), a pair of parts at a time, where some parts are indexed."""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.linalg import multi_dot

from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.crossings import Crossing
from spplus.matrices.indexed import IndexedMatrix
from spplus.matrices.threads import map_tasks

_HUGE = 2**21  # rows, beyond which the sums by cell are held for one set of weights at a time

Share = tuple[
    IntArray, FloatArray
]  # the columns of X that a side reaches, and its loadings on them
_Pair = tuple[Share, Share, Any, int]


class Structure:
    """Each indexed part is a side. The `plain` parts, as one `TallMatrix`, are the last.

    `spans` say which rows of a mixing belong to each.
    """

    def __init__(self, indexed: Sequence[IndexedMatrix], plain: Any, spans: list[IntArray]) -> None:
        self._n_rows, self._plain, self._spans = len(indexed[0]), plain, spans
        self._sides, self._crossings = [*indexed], dict[tuple[int, int], Crossing | None]()
        if plain is not None:
            self._sides.append(IndexedMatrix.of(plain, np.arange(self._n_rows, dtype="i4")))

    def shares(self, mixing: FloatArray) -> list[Share]:
        shares: list[Share] = []
        for side, span in zip(self._sides, self._spans, strict=True):
            columns = np.flatnonzero(mixing[span].any(axis=0))
            own = mixing[np.ix_(span, columns)]
            shares.append((columns, own if side.loadings is None else side.loadings @ own))
        return shares

    def grams(
        self, weights: Sequence[FloatArray], shares: list[Share], size: int
    ) -> list[FloatArray]:
        if len(weights) > 1 and self._n_rows > _HUGE:
            return [self.grams([own], shares, size)[0] for own in weights]

        def of_pair(pair: _Pair) -> list[FloatArray]:
            (_, left), (_, right), crossing, times = pair
            return [multi_dot([left.T, own, right]) * times for own in crossing.grams(weights)]

        halves, pairs = np.zeros((len(weights), size, size)), list(self._pairs(shares))
        for ((rows, _), (columns, _), *_), own in zip(
            pairs, map_tasks(of_pair, pairs, True), strict=True
        ):
            halves[:, rows[:, np.newaxis], columns] += own
        return [(half + half.T) / 2 for half in halves]

    def quadratic_forms(self, middle: FloatArray, shares: list[Share]) -> FloatArray:
        middle, pairs = (middle + middle.T) / 2, list(self._pairs(shares))

        def of_pairs(some: list[_Pair]) -> FloatArray:
            forms = np.zeros(self._n_rows)
            for (rows, left), (columns, right), crossing, times in some:
                own = multi_dot([left, middle[np.ix_(rows, columns)], right.T]) * times
                if crossing is self._plain:
                    forms += crossing.quadratic_forms(own)
                else:
                    crossing.add_forms(own, forms)
            return forms

        return np.add(*map_tasks(of_pairs, [pairs[::2], pairs[1::2]], True))

    def _pairs(self, shares: list[Share]) -> Iterator[_Pair]:
        """Those that are in use and share a row, with the times that each counts."""
        used = [j for j, (columns, _) in enumerate(shares) if len(columns)]
        for i, j in combinations_with_replacement(used, 2):
            if self._sides[i].main.table is self._plain:
                yield shares[i], shares[i], self._plain, 1
                continue
            if (i, j) not in self._crossings:
                self._crossings[i, j] = Crossing.of(self._sides[i], self._sides[j])
            if crossing := self._crossings[i, j]:
                yield shares[i], shares[j], crossing, 1 + (i != j)
