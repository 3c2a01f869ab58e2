"""X'WX and diag(XAX'), a pair of groups of columns at a time, where some groups repeat rows."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse

from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.crossings import Crossing, cost_of_array
from spplus.matrices.indexed import IndexedMatrix
from spplus.matrices.threads import map_tasks

_WORTH_THREADS = 5e6  # a cost, in the unit of `crossings`
_SPARSE = 0.02  # the share of loadings that are not zero, below which sparse products are quicker
_HUGE = 2**21  # rows, beyond which the sums by cell are held for one set of weights at a time

# The columns of X that a side contributes to, and the side's loadings on those columns.
Share = tuple[IntArray, Any]
_Pair = tuple[Share, Share, Any, int]


class Structure:
    """The plan for the products of a `TallMatrix` X, a pair of groups of stored columns at a time.

    Each group is called a side. Every matrix in `indexed`, which is stored as its distinct rows and
    an index, is a side. The other columns, in the `TallMatrix` `plain`, are the last side. X is the
    stored columns times a small matrix, and `spans` gives that matrix's rows for each side.
    """

    def __init__(self, indexed: Sequence[IndexedMatrix], plain: Any, spans: list[IntArray]) -> None:
        self._n_rows, self._plain, self._spans = len(indexed[0]), plain, spans
        self._sides = [*indexed]
        if plain is not None:
            self._sides.append(IndexedMatrix.of(plain, np.arange(self._n_rows, dtype="i4")))
        pairs = combinations_with_replacement(enumerate(self._sides), 2)
        self._crossings: dict[tuple[int, int], Any] = {
            (i, j): crossing
            for (i, A), (j, B) in pairs
            if i < len(indexed) and (crossing := Crossing.of(A, B))
        }
        self.cost: float = sum(crossing.cost for crossing in self._crossings.values())
        if plain is not None:
            self._crossings[len(indexed), len(indexed)] = plain
            self.cost += cost_of_array(*plain.shape)

    def shares(self, mixing: FloatArray) -> list[Share]:
        """Return, for each side, the columns of X that it adds to and its loadings on them."""
        shares: list[Share] = []
        for side, span in zip(self._sides, self._spans, strict=True):
            columns = np.flatnonzero(mixing[span].any(axis=0))
            block = mixing[np.ix_(span, columns)]
            block = block if side.loadings is None else side.loadings @ block
            is_sparse = np.count_nonzero(block) < _SPARSE * block.size  # as for a random effect
            shares.append((columns, sparse.csr_array(block) if is_sparse else block))
        return shares

    def grams(
        self, weights: Sequence[FloatArray], shares: list[Share], size: int
    ) -> list[FloatArray]:
        """Return X'WX for each vector of weights, where X has `size` columns."""
        if len(weights) > 1 and self._n_rows > _HUGE:
            return [self.grams([w], shares, size)[0] for w in weights]

        def of_pair(pair: _Pair) -> list[FloatArray]:
            (_, left), (_, right), crossing, times = pair
            return [left.T @ gram @ right * times for gram in crossing.grams(weights)]

        halves, pairs = np.zeros((len(weights), size, size)), self._pairs(shares)
        for ((rows, _), (columns, _), *_), blocks in zip(
            pairs, map_tasks(of_pair, pairs, self.cost > _WORTH_THREADS), strict=True
        ):
            halves[:, rows[:, np.newaxis], columns] += blocks
        return [(half + half.T) / 2 for half in halves]

    def quadratic_forms(self, middle: FloatArray, shares: list[Share]) -> FloatArray:
        """Return diag(X A X'), where A is `middle`."""
        middle, pairs = (middle + middle.T) / 2, self._pairs(shares)

        def of_pairs(chosen: list[_Pair]) -> FloatArray:
            forms = np.zeros(self._n_rows)
            for (rows, left), (columns, right), crossing, times in chosen:
                block = left @ middle[np.ix_(rows, columns)] @ right.T * times
                if crossing is self._plain:
                    forms += crossing.quadratic_forms(block)
                else:
                    crossing.add_forms(block, forms)
            return forms

        return np.add(*map_tasks(of_pairs, [pairs[::2], pairs[1::2]], self.cost > _WORTH_THREADS))

    def _pairs(self, shares: list[Share]) -> list[_Pair]:
        """Return, for each pair of sides in use, both shares, the crossing and a multiplier.

        The multiplier is 2 for two different sides, since the transposed pair is left out.
        """
        return [
            (shares[i], shares[j], crossing, 1 + (i != j))
            for (i, j), crossing in self._crossings.items()
            if len(shares[i][0]) and len(shares[j][0])
        ]
