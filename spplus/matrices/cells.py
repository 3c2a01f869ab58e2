"""The distinct pairs of two indices, by which rows are summed before any product is taken."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.qr import runs_of

Table = Callable[[slice], FloatArray]  # gives a run of the rows of a matrix

_AT_ONCE = 2**18  # entries
_FULL_ENOUGH = 1 / 30  # if this share of a product is wanted, it is quicker to compute it all


def row_products(left: FloatArray, right: FloatArray) -> FloatArray:
    """Return the row-by-row Kronecker product of two matrices."""
    if 1 in (left.shape[1], right.shape[1]):
        return left * right
    return np.einsum("ij,ik->ijk", left, right).reshape(len(left), left.shape[1] * right.shape[1])


@dataclass(frozen=True, eq=False)
class Cells:
    """The cells that the rows fall in, where a cell is a distinct pair of values of two indices.

    They are in the order of the entries of a sparse matrix, column by column: sorted by `second`,
    and then by `first`.
    """

    first: IntArray  # (cells,)
    second: IntArray  # (cells,)
    of_row: IntArray  # (n,): the cell of each row

    @classmethod
    def of(cls, first: IntArray, second: IntArray) -> "Cells":
        """Return the distinct pairs of two indices, each of which has a value for every row."""
        size = int(first.max()) + 1
        keys = second * np.int64(size) + first
        if keys.max() < 4 * len(keys):  # counting is quicker than sorting
            is_present = np.zeros(keys.max() + 1, dtype=bool)
            is_present[keys] = True
            present, of_row = (
                np.flatnonzero(is_present),
                np.cumsum(is_present, dtype="i4")[keys] - 1,
            )
        elif second.max() < 2**16 and (first[1:] > first[:-1]).all():  # each row is its own cell
            order, of_row = np.argsort(second.astype("u2"), kind="stable"), np.empty_like(keys)
            present, of_row[order] = keys[order], np.arange(len(keys))
        else:
            present, of_row = np.unique(keys, return_inverse=True)
        return cls(*(index.astype("i4") for index in (present % size, present // size, of_row)))

    def __len__(self) -> int:
        return len(self.first)

    @cached_property
    def starts(self) -> IntArray:
        """The position of the first cell for each value of `second`, then the count of cells."""
        return np.append(0, np.cumsum(np.bincount(self.second))).astype("i4")

    @cached_property
    def are_rows(self) -> bool:
        """True if each row is a separate cell, and the cells are in the order of the rows."""
        return len(self) == len(self.of_row) and bool((np.diff(self.of_row) == 1).all())

    def sums(self, values: FloatArray) -> FloatArray:
        """Return the sum of the rows' values within each cell."""
        if self.are_rows:
            return values
        return np.bincount(self.of_row, values).astype(float, copy=False)

    def times(
        self, values: Iterable[FloatArray], table: Table, shape: tuple[int, int]
    ) -> FloatArray:
        """Return S @ table for each vector of values, where S holds the vector's sums by cell.

        S is sparse, with rows indexed by `first` and columns by `second`. Each product has `shape`.
        """
        sums = [*map(self.sums, values)]
        products = np.zeros((len(sums), *shape))
        for run, cells in self._runs(shape):
            starts, right = self.starts[run.start : run.stop + 1], table(run)
            places = self.first[cells], starts - starts[0]
            matrix = sparse.csc_array((sums[0][cells], *places), shape=(shape[0], len(right)))
            matrix.check_format()  # compiled code trusts the places, and a pickle can hold any
            for product, cell_sums in zip(products, sums, strict=True):
                matrix.data = cell_sums[cells]
                product += matrix @ right
        return products

    def inner_products(self, left: FloatArray, table: Table) -> FloatArray:
        """Return, for each row of the data, the inner product left[first] · table[second]."""
        products = np.empty(len(self))
        for run, cells in self._runs(left.shape):
            right, first, second = table(run), self.first[cells], self.second[cells] - run.start
            if len(first) >= _FULL_ENOUGH * len(left) * len(right):
                products[cells] = (right @ left.T)[second, first]
                continue
            for part in runs_of(len(first), 1 + _AT_ONCE // 8 // left.shape[1]):
                pair = left.take(first[part], axis=0), right.take(second[part], axis=0)
                products[cells][part] = np.einsum("ij,ij->i", *pair)
        return products if self.are_rows else products.take(self.of_row)

    def _runs(self, shape: tuple[int, ...]) -> Iterator[tuple[slice, slice]]:
        """Yield a slice of the table's rows and the slice of their cells, for each run of rows.

        Each run costs a whole product of `shape`, so only the last has fewer rows than the product.
        """
        count = len(self.starts) - 1
        for run in runs_of(count, max(_AT_ONCE // shape[1], shape[0])):
            stop = min(run.stop, count)
            yield slice(run.start, stop), slice(self.starts[run.start], self.starts[stop])
