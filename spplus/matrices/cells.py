"""The distinct pairs of two indices, by which rows are summed before any product is taken."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.qr import runs_of

Table = Callable[[slice], FloatArray]  # a run of its rows

_AT_ONCE = 2**18  # entries
_FULL_ENOUGH = 1 / 30  # from here, a dense product is quicker than picking out its entries


def row_products(left: FloatArray, right: FloatArray) -> FloatArray:
    """The Kronecker product, row by row."""
    if 1 in (left.shape[1], right.shape[1]):
        return left * right
    return np.einsum("ij,ik->ijk", left, right).reshape(len(left), left.shape[1] * right.shape[1])


@dataclass(frozen=True, eq=False)
class Cells:
    """The places of a sparse matrix that rows fall in, column by column."""

    first: IntArray  # (cells,)
    second: IntArray  # (cells,)
    of_row: IntArray  # (n,)

    @classmethod
    def of(cls, first: IntArray, second: IntArray) -> "Cells":
        size = int(first.max()) + 1
        keys = second * np.int64(size) + first
        if keys.max() < 4 * len(keys):  # counting is quicker than sorting
            is_present = np.zeros(keys.max() + 1, dtype=bool)
            is_present[keys] = True
            present, of_row = (
                np.flatnonzero(is_present),
                np.cumsum(is_present, dtype="i4")[keys] - 1,
            )
        else:
            present, of_row = np.unique(keys, return_inverse=True)
        return cls(*(own.astype("i4") for own in (present % size, present // size, of_row)))

    def __len__(self) -> int:
        return len(self.first)

    @cached_property
    def starts(self) -> IntArray:
        """Of each value of `second`, and then the end."""
        return np.append(0, np.cumsum(np.bincount(self.second))).astype("i4")

    @cached_property
    def are_rows(self) -> bool:
        """Each row is a cell, in the same order."""
        return len(self) == len(self.of_row) and bool((np.diff(self.of_row) == 1).all())

    def sums(self, values: FloatArray) -> FloatArray:
        if self.are_rows:
            return values
        return np.bincount(self.of_row, values).astype(float, copy=False)

    def times(
        self, values: Iterable[FloatArray], table: Table, shape: tuple[int, int]
    ) -> FloatArray:
        """For each, the matrix of its sums by cell times the table. `shape` is that product's."""
        sums = [*map(self.sums, values)]
        products = np.zeros((len(sums), *shape))
        for run, own in self._runs(shape):
            starts, right = self.starts[run.start : run.stop + 1], table(run)
            places = self.first[own], starts - starts[0]
            matrix = sparse.csc_array((sums[0][own], *places), shape=(shape[0], len(right)))
            matrix.check_format()  # compiled code trusts the places, and a pickle can hold any
            for product, each in zip(products, sums, strict=True):
                matrix.data = each[own]
                product += matrix @ right
        return products

    def inner_products(self, left: FloatArray, table: Table) -> FloatArray:
        """For each row, left[first] · table[second]."""
        products = np.empty(len(self))
        for run, own in self._runs(left.shape):
            right, first, second = table(run), self.first[own], self.second[own] - run.start
            if len(first) >= _FULL_ENOUGH * len(left) * len(right):
                products[own] = (right @ left.T)[second, first]
                continue
            for part in runs_of(len(first), 1 + _AT_ONCE // 8 // left.shape[1]):
                pair = left.take(first[part], axis=0), right.take(second[part], axis=0)
                products[own][part] = np.einsum("ij,ij->i", *pair)
        return products if self.are_rows else products.take(self.of_row)

    def _runs(self, shape: tuple[int, ...]) -> Iterator[tuple[slice, slice]]:
        """Of the table's rows, with their cells. Each costs a whole product, so none is shorter."""
        count = len(self.starts) - 1
        for run in runs_of(count, max(_AT_ONCE // shape[1], shape[0])):
            stop = min(run.stop, count)
            yield slice(run.start, stop), slice(self.starts[run.start], self.starts[stop])
