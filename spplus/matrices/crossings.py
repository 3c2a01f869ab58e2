"""A'WB and diag(A M B') for two indexed matrices, with neither one formed (Li and Wood 2020).

Row i of A is a[i] ⊗ α[i], where a and α are its main and minor margins, and row i of B is
b[i] ⊗ β[i]. So A'WB sums w a ⊗ α ⊗ b ⊗ β over the rows, and each subclass of `_Sum` takes that sum
in a different order. The caller applies the matrices' loadings.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from itertools import product

import numpy as np

from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.cells import Cells, Table, row_products
from spplus.matrices.indexed import IndexedMatrix, Margin
from spplus.matrices.qr import runs_of

_AT_ONCE, _MOST_KEPT = 2**16, 2**21  # entries
# The unit of cost is the time taken to pick one entry from a table.
_MULTIPLICATION, _CALL, _PAIR = 0.05, 20_000, 100_000
LEAST_GAIN = 1.5  # the estimated speed-up that an indexed form needs to replace a plain array


def cost_of_array(n_rows: int, width: int) -> float:
    """Return the estimated cost of X'WX for a plain array X of this shape."""
    return n_rows * width * (1 + _MULTIPLICATION * width / 2)


def cost_of_margins(n_rows: int, main: tuple[int, int], minor: tuple[int, int]) -> float:
    """Return the estimated cost of X'WX for a tensor product with margin tables of these shapes."""
    a, alpha = (
        Margin(np.broadcast_to(0.0, shape), np.broadcast_to(number, n_rows))
        for number, shape in enumerate((main, minor))
    )
    return min(order(a, alpha, a, alpha).cost for order in (_BySite, _ByValue))


@dataclass(frozen=True, eq=False)
class _Sum(ABC):
    """One order in which to sum w a ⊗ α ⊗ b ⊗ β over the rows, with its estimated cost."""

    a: Margin
    alpha: Margin
    b: Margin
    beta: Margin

    @property
    @abstractmethod
    def cost(self) -> float: ...

    @abstractmethod
    def grams(self, weights: Sequence[FloatArray]) -> FloatArray:
        """Return A'WB for each vector of weights, as an array with axes for a, α, b and β."""

    @abstractmethod
    def forms(self, middle: FloatArray) -> FloatArray:
        """Return diag(A M B'), where `middle` is M as an array with axes for a, α, b and β."""

    @property
    def shape(self) -> tuple[int, int, int, int]:
        return self.a.width, self.alpha.width, self.b.width, self.beta.width

    @cached_property
    def shares_sites(self) -> bool:
        """True if the main margins of A and B have the same index."""
        return self.a.has_index_of(self.b)

    def count(self, *margins: Margin) -> float:
        """Return an upper bound on the number of distinct combinations of the margins' rows.

        A margin with the same index as another adds no combinations.
        """
        total = 1.0
        for i, margin in enumerate(margins):
            if not any(map(margin.has_index_of, margins[:i])):
                total *= len(margin.table)
        return min(total, len(self.a.index))


def _combinations(*margins: Margin) -> tuple[IntArray, list[Margin]]:
    """Return the number of each row's combination of margins, and the margins by combination."""
    index = margins[0].index
    picks: list[IntArray] = [np.arange(len(margins[0].table), dtype="i4")]
    for margin in margins[1:]:
        cells = Cells.of(index, margin.index)
        index, picks = cells.of_row, [*(pick[cells.first] for pick in picks), cells.second]
    return index, [Margin(margin.table, pick) for margin, pick in zip(margins, picks, strict=True)]


def _products_at(margins: Sequence[Margin], run: slice) -> FloatArray:
    """Return the row-wise Kronecker product of the margins, on a run of rows."""
    return reduce(row_products, (margin[run] for margin in margins))


class _BySite(_Sum):
    """The order that first sums the other margins within each site of the main margin a.

    If b has the same sites as a, it is left out of those sums and multiplied in afterwards.
    """

    @property
    def _rest(self) -> tuple[Margin, ...]:
        """The margins that are summed within each site of a."""
        return (self.alpha, self.beta) if self.shares_sites else (self.alpha, self.b, self.beta)

    @property
    def _width(self) -> int:
        return int(np.prod([margin.width for margin in self._rest]))

    @property
    def cost(self) -> float:
        last = len(self.a.table) * (self.b.width if self.shares_sites else 1)
        first = self.count(self.a, *self._rest) + 2 * self.count(*self._rest)
        return self._width * (first + last * (1 + _MULTIPLICATION * self.a.width))

    @cached_property
    def _layout(self) -> tuple[Cells, list[Margin]]:
        """The cells of a's sites by combinations of the other margins, and those margins."""
        varying = [margin for margin in self._rest if not margin.is_one] or [self.alpha]
        index, margins = _combinations(*varying)
        return Cells.of(self.a.index, index), margins

    @cached_property
    def _table(self) -> Table:
        """A function that gives runs of rows of the other margins' product, stored if small."""
        margins = self._layout[1]
        if len(margins[0].index) * self._width > _MOST_KEPT:
            return partial(_products_at, margins)
        return _products_at(margins, slice(None)).__getitem__

    def _site_runs(self) -> list[slice]:
        return runs_of(len(self.a.table), 1 + _AT_ONCE // (self._width * self.b.width))

    def grams(self, weights: Sequence[FloatArray]) -> FloatArray:
        a, b, (p, q, r, s) = self.a.table, self.b.table, self.shape
        sums = self._layout[0].times(weights, self._table, (len(a), self._width))
        if not self.shares_sites:
            return (a.T @ sums).reshape(-1, p, q, r, s)
        grams = np.zeros((len(weights), p, q * s * r))
        for run, (j, site_sums) in product(self._site_runs(), enumerate(sums)):
            grams[j] += a[run].T @ row_products(site_sums[run], b[run])
        return grams.reshape(-1, p, q, s, r).swapaxes(3, 4)

    def forms(self, middle: FloatArray) -> FloatArray:
        a = self.a.table
        if not self.shares_sites:
            left = a @ middle.reshape(self.a.width, -1)
        else:
            middle, left = (
                middle.swapaxes(2, 3).reshape(self.a.width, -1),
                np.empty((len(a), self._width)),
            )
            for run in self._site_runs():
                half = (a[run] @ middle).reshape(-1, self._width, self.b.width)
                left[run] = (half @ self.b.table[run][:, :, np.newaxis])[:, :, 0]
        return self._layout[0].inner_products(left, self._table)


class _ByValue(_Sum):
    """The order that first takes a'Wb for each value of the minor margins, such as each year.

    The sites of the main margins need not repeat.
    """

    @property
    def cost(self) -> float:
        p, q, r, s = self.shape
        cells, values = (
            self.count(self.a, self.alpha, self.b, self.beta),
            self.count(self.alpha, self.beta),
        )
        of_value = _CALL + p * r * (1 + _MULTIPLICATION * q * s)
        return cells * (p + r + _MULTIPLICATION * p * r) + values * of_value

    @cached_property
    def _layout(self) -> tuple[Cells, Margin, Margin, FloatArray]:
        """The cells of main and minor values, a and b at those cells, and α ⊗ β at each value."""
        value, (alpha, beta) = _combinations(self.alpha, self.beta)
        pair, (a, b) = _combinations(self.a, self.b)
        cells = Cells.of(pair, value)
        return cells, a.at(cells.first), b.at(cells.first), row_products(alpha[:], beta[:])

    def _runs(self) -> list[tuple[int, slice]]:
        """Return pairs of a value of the minor margins and a short slice of its cells."""
        starts, step = self._layout[0].starts, 1 + _AT_ONCE // (self.a.width + self.b.width)
        return [
            (value, slice(start, min(start + step, end)))
            for value, end in enumerate(starts[1:])
            for start in range(starts[value], end, step)
        ]

    def grams(self, weights: Sequence[FloatArray]) -> FloatArray:
        (cells, a, b, minor), (p, q, r, s) = self._layout, self.shape
        sums, by_value = [*map(cells.sums, weights)], np.zeros((len(weights), len(minor), p, r))
        for value, run in self._runs():
            left, right = a[run], b[run]
            for j, cell_weights in enumerate(sums):
                by_value[j, value] += left.T @ (right * cell_weights[run, np.newaxis])
        grams = minor.T @ by_value.reshape(len(weights), len(minor), p * r)
        return grams.reshape(-1, q, s, p, r).transpose(0, 3, 1, 4, 2)

    def forms(self, middle: FloatArray) -> FloatArray:
        (cells, a, b, minor), (p, q, r, s) = self._layout, self.shape
        by_value = np.tensordot(minor, middle.transpose(1, 3, 0, 2).reshape(q * s, p, r), 1)
        forms = np.empty(len(cells))
        for value, run in self._runs():
            forms[run] = np.einsum("ij,ij->i", a[run] @ by_value[value], b[run])
        return forms.take(cells.of_row)


@dataclass(frozen=True, eq=False)
class Crossing:
    """The products of two indexed matrices A and B, taken over the rows where neither is zero."""

    rows: slice | IntArray
    factors: FloatArray | None
    order: _Sum
    is_mirrored: bool  # True if `order` computes B'WA, which must be transposed

    @classmethod
    def of(cls, A: IndexedMatrix, B: IndexedMatrix) -> "Crossing | None":
        """Return the crossing of A and B that sums in the cheapest order.

        Return None if there is no row in which both matrices are nonzero.
        """
        rows = A.support
        if not isinstance(B.support, slice):
            assert B.factors is not None
            rows = B.support if isinstance(rows, slice) else rows[B.factors[rows] != 0]
            if not len(rows):
                return None
        row_factors = [matrix.factors[rows] for matrix in (A, B) if matrix.factors is not None]
        factors = np.prod(row_factors, axis=0) if row_factors else None
        a, alpha, b, beta = (margin.at(rows) for margin in (A.main, A.minor, B.main, B.minor))
        orders = [_BySite(a, alpha, b, beta), _ByValue(a, alpha, b, beta)]
        if isinstance(b.table, np.ndarray):
            orders.append(mirrored := _BySite(b, beta, a, alpha))
        best = min(orders, key=lambda order: order.cost)
        return cls(rows, factors, best, len(orders) == 3 and best is mirrored)

    @cached_property
    def cost(self) -> float:
        return _PAIR + 2 * len(self.order.a.index) + self.order.cost

    def grams(self, weights: Sequence[FloatArray]) -> FloatArray:
        """Return A'WB for each vector of weights."""
        row_weights = [
            w[self.rows] if self.factors is None else w[self.rows] * self.factors for w in weights
        ]
        p, q, r, s = self.order.shape
        grams = self.order.grams(row_weights).reshape(-1, p * q, r * s)
        return grams.swapaxes(1, 2) if self.is_mirrored else grams

    def add_forms(self, middle: FloatArray, total: FloatArray) -> None:
        """Add diag(A M B') to `total` in place, where M is `middle`."""
        forms = self.order.forms(
            (middle.T if self.is_mirrored else middle).reshape(self.order.shape)
        )
        total[self.rows] += forms if self.factors is None else forms * self.factors
