"""A tall matrix held as its distinct rows and an index, or as the two margins of a tensor product.

Real data repeat their sites, days and levels exactly, so nothing is rounded.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.cells import Cells, row_products


@dataclass(frozen=True, eq=False)
class Margin:
    """A matrix held as a table of rows and an index, so that row i is table[index[i]]."""

    table: Any  # an array, or any matrix that returns chosen rows as an array
    index: IntArray

    @property
    def width(self) -> int:
        return int(self.table.shape[1])

    @property
    def is_one(self) -> bool:
        """True if the table is the single number 1, as a minor margin is with no tensor product."""
        return self.table.shape == (1, 1) and self.table[:].item() == 1

    def has_index_of(self, other: "Margin") -> bool:
        """Return True if the two margins have the same index, into tables of the same length."""
        is_alike = len(self.table) == len(other.table)
        return is_alike and (self.index is other.index or np.array_equal(self.index, other.index))

    def at(self, rows: slice | IntArray) -> "Margin":
        """Return the margin on the chosen rows, with the same table."""
        return (
            self
            if isinstance(rows, slice) and rows == slice(None)
            else Margin(self.table, self.index[rows])
        )

    def __getitem__(self, rows: slice | IntArray) -> FloatArray:
        if isinstance(self.table, np.ndarray):  # `take` is the quicker
            return self.table.take(self.index[rows], axis=0)
        return self.table[self.index[rows]]


@dataclass(frozen=True, eq=False)
class IndexedMatrix:
    """A tall matrix whose row i is factors[i] × (main[i] ⊗ minor[i]) @ loadings.

    Products and chosen rows come out as they would from an array.
    """

    main: Margin  # the wider margin
    minor: Margin
    factors: FloatArray | None = None
    loadings: FloatArray | None = None

    __array_ufunc__ = None  # so that numpy leaves `vector @ matrix` to us

    @classmethod
    def of(cls, table: Any, index: IntArray) -> "IndexedMatrix":
        """Return the indexed matrix whose row i is table[index[i]]."""
        return cls(
            Margin(table, index), Margin(np.ones((1, 1)), np.broadcast_to(np.int32(0), len(index)))
        )

    @property
    def shape(self) -> tuple[int, int]:
        width = self.main.width * self.minor.width
        return len(self), width if self.loadings is None else self.loadings.shape[1]

    def __len__(self) -> int:
        return len(self.main.index)

    @cached_property
    def support(self) -> slice | IntArray:
        """The rows whose factor is not zero, such as the rows of one level of a `by` factor."""
        if self.factors is None or self.factors.all():
            return slice(None)
        return np.flatnonzero(self.factors)

    def __getitem__(self, rows: slice | IntArray) -> FloatArray:
        chosen = self.main[rows]
        chosen = chosen if self.minor.is_one else row_products(chosen, self.minor[rows])
        chosen = chosen if self.loadings is None else chosen @ self.loadings
        return chosen if self.factors is None else chosen * self.factors[rows, np.newaxis]

    def __matmul__(self, coefficients: FloatArray) -> FloatArray:
        product = np.zeros((*coefficients.shape[1:], len(self))).T
        self.add_product(coefficients, product)
        return product

    def add_product(self, coefficients: FloatArray, total: FloatArray) -> None:
        """Add the matrix times the coefficients to `total`, in place."""
        loaded = coefficients if self.loadings is None else self.loadings @ coefficients
        loaded, rows = loaded.reshape(self.main.width, self.minor.width, -1), self.support
        at_sites = np.tensordot(loaded, self._main.table, (0, 1))  # (minor, columns, sites)
        for j, column in enumerate(total.reshape(len(self), -1).T):
            if self._cells is None:
                values = (self.minor.table[0] @ at_sites[:, j]).take(self._main.index)
            else:
                values = self._cells.inner_products(at_sites[:, j].T, self.minor.table.__getitem__)
            column[rows] += values if self.factors is None else values * self.factors[rows]

    def __rmatmul__(self, values: FloatArray) -> FloatArray:
        main, minor, weights = self._main, self.minor.table, values[..., self.support]
        weights = weights if self.factors is None else weights * self.factors[self.support]
        count, rows = len(main.table), np.atleast_2d(weights)
        if self._cells is None:
            sums = np.array([np.outer(np.bincount(main.index, row, count), minor) for row in rows])
        else:  # (rows, sites, minor)
            sums = self._cells.times(rows, minor.__getitem__, (count, self.minor.width))
        product = np.tensordot(sums, main.table, (1, 0)).transpose(0, 2, 1)
        product = product.reshape(*values.shape[:-1], -1)
        return product if self.loadings is None else product @ self.loadings

    def with_columns(self, linear_map: Callable[[FloatArray], FloatArray]) -> "IndexedMatrix":
        """Return the matrix with a linear map applied to its columns."""
        loadings = np.eye(self.shape[1]) if self.loadings is None else self.loadings
        return replace(self, loadings=linear_map(loadings))

    def scaled_rows(self, factors: FloatArray) -> "IndexedMatrix":
        return replace(self, factors=factors if self.factors is None else factors * self.factors)

    def absolute(self) -> "IndexedMatrix | None":
        """Return the matrix of absolute values, or None if the loadings mix several columns."""
        if self.loadings is not None and (np.count_nonzero(self.loadings, axis=0) > 1).any():
            return None
        main, minor = (
            Margin(abs(margin.table), margin.index) for margin in (self.main, self.minor)
        )
        others = (None if array is None else abs(array) for array in (self.factors, self.loadings))
        return IndexedMatrix(main, minor, *others)

    @cached_property
    def _main(self) -> Margin:
        """The main margin on the nonzero rows, with only the sites that those rows use."""
        if isinstance(self.support, slice):
            return self.main
        sites, index = np.unique(self.main.index[self.support], return_inverse=True)
        return Margin(self.main.table[sites], index)

    @cached_property
    def _cells(self) -> Cells | None:
        """The cells of the two indices on the nonzero rows, or None for a one-row minor table."""
        if len(self.minor.table) == 1:
            return None
        return Cells.of(self._main.index, self.minor.index[self.support])
