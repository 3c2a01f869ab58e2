"""The sites of a smooth: the distinct combinations of its variables.

A basis is computed once at each site. The matrix of those values is called its table.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import pandas as pd

from spplus.errors.limits import require_memory
from spplus.formula.design import Variable
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.indexed import IndexedMatrix
from spplus.matrices.threads import map_blocks
from spplus.matrices.tiled import BasisMatrix, Tile, TiledMatrix
from spplus.smooths.r_mean import r_mean
from spplus.tables.levels import level_label

Result = TypeVar("Result")
Levels = tuple[str, ...] | None  # None for a numeric variable
BasisFunction = Callable[[FloatArray], FloatArray]  # maps (m, d) points to the (m, k) basis

# With this many rows, and this many rows a site, a basis is held at its sites, with an index.
MANY_ROWS, _ROWS_AT_A_SITE = 8000, 4
_NUMBERS_IN_CACHE = 2**17


def cached_rows(width: int) -> int:
    """Return how many rows of this width fit in a core's cache."""
    return max(16, _NUMBERS_IN_CACHE // max(width, 1))


def row_blocks(n_rows: int, width: int) -> list[slice]:
    """Return slices that split the rows into blocks which each fit in a core's cache."""
    step = cached_rows(width)
    return [slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step)]


def levels_of(variable: Variable) -> Levels:
    """Return the names of a factor's levels, or None for a numeric variable."""
    if isinstance(variable, pd.Categorical):
        return tuple(map(level_label, variable.categories))
    return None


def as_numbers(variable: Variable, levels: Levels) -> FloatArray:
    """Return a variable as floats. A factor becomes positions in `levels`, or -1 if not there."""
    if levels is None:
        return np.asarray(variable, dtype=float).reshape(len(variable))
    factor = pd.Categorical(variable)
    positions = pd.Index(levels).get_indexer(levels_of(factor))
    return np.append(positions, -1.0)[factor.codes]


def as_points(variables: Mapping[str, Variable], levels: Mapping[str, Levels]) -> FloatArray:
    """Return the (m, d) matrix of the variables that `levels` names, with factors as positions."""
    return np.column_stack([as_numbers(variables[name], levels[name]) for name in levels])


def distinct_rows(points: FloatArray) -> tuple[IntArray, IntArray]:
    """Return the position where each distinct row first appears, and each row's distinct number.

    The distinct rows are numbered in order of first appearance.
    """
    of_row, distinct = pd.factorize(points[:, 0])
    for column in points.T[1:]:
        if len(distinct) == len(points):
            break
        at_distinct = np.empty(len(distinct))
        at_distinct[of_row] = column
        if np.array_equal(at_distinct[of_row], column):  # as when x alone tells the sites apart
            continue
        codes, values = pd.factorize(column)
        of_row, distinct = pd.factorize(of_row * len(values) + codes)
    return np.maximum.accumulate(of_row).searchsorted(np.arange(len(distinct))), of_row


@dataclass(frozen=True, eq=False)
class Sites:
    """The distinct points at which the rows of the data lie, in order of first appearance.

    So row i is at a site numbered i or less.
    """

    levels: Mapping[str, Levels]  # by variable, in order
    points: FloatArray  # (n_sites, d), with a factor as the position of its level
    first_row: IntArray  # (n_sites,): the first row at each site
    of_row: IntArray  # (n,): the site of each row
    counts: FloatArray  # (n_sites,): the number of rows at each site

    @classmethod
    def of(cls, variables: Mapping[str, Variable], levels: Mapping[str, Levels]) -> "Sites":
        """Return the distinct combinations of the variables that `levels` names."""
        points = as_points(variables, levels)
        first, of_row = distinct_rows(points)
        return cls(levels, points[first], first, of_row, np.bincount(of_row).astype(float))

    def __len__(self) -> int:
        return len(self.points)

    @property
    def names(self) -> Sequence[str]:
        return list(self.levels)

    @property
    def are_many_rows(self) -> bool:
        return len(self.of_row) >= MANY_ROWS

    @property
    def are_repeated(self) -> bool:
        """True if so many rows share sites that a basis is best held by site, with an index."""
        return self.are_many_rows and _ROWS_AT_A_SITE * len(self) <= len(self.of_row)

    @property
    def stored_rows(self) -> int:
        """The number of rows of a basis's table: a row for each site, or else for each data row."""
        return len(self) if self.are_repeated else len(self.of_row)

    def with_levels(self, levels: tuple[str, ...]) -> "Sites":
        """Return the sites of a single factor, recoded to `levels`, which include its levels."""
        (name,) = self.names
        factor = pd.Categorical.from_codes(self.points[:, 0].astype(int), self.levels[name])
        points = as_numbers(factor, levels)[:, np.newaxis]
        return replace(self, levels={name: levels}, points=points)

    def without(self, name: str) -> "Sites":
        """Return the sites that the other variables have once the named variable is left out."""
        points = np.delete(self.points, self.names.index(name), axis=1)
        first, of_site = distinct_rows(points)
        levels = {other: labels for other, labels in self.levels.items() if other != name}
        counts = np.bincount(of_site, self.counts).astype(float)
        return Sites(levels, points[first], self.first_row[first], of_site[self.of_row], counts)

    def mean(self) -> FloatArray:
        """Return the mean of each variable over the rows of the data."""
        return np.array([r_mean(column[self.of_row]) for column in self.points.T])

    def new_table(self, width: int, label: str) -> FloatArray:
        """Return an empty array for a basis, and refuse a size that would not fit in memory.

        Until `spread` is called, the leading rows of the array stand for the sites.
        """
        n = self.stored_rows
        require_memory(8 * n * width, f"The basis of {label}, {n:,} rows by {width:,} columns,")
        return np.empty((n, width))

    def tabulate(self, function: BasisFunction, width: int, label: str) -> FloatArray:
        """Return a new table whose leading rows hold the basis function's value at each site."""
        table = self.new_table(width, label)

        def fill(rows: slice) -> None:
            table[: len(self)][rows] = function(self.points[rows])

        map_blocks(fill, len(self), 4 * cached_rows(width), f"Basis of {label}")
        return table

    def summarise(
        self, table: BasisMatrix, summary: Callable[[FloatArray], Result]
    ) -> list[Result]:
        """Apply `summary` to blocks of the table's site rows, and list the results in any order."""
        width = table.shape[1]
        if not isinstance(table, TiledMatrix):
            return map_blocks(lambda rows: summary(table[rows]), len(self), cached_rows(width))

        def of_tile(tile: Tile) -> list[Result]:
            blocks = row_blocks(len(tile.rows), 2 * width)
            return [summary(tile.scores[rows] @ tile.loadings) for rows in blocks]

        return [result for results in table.each(of_tile) for result in results]

    def column_mean_squares(self, table: BasisMatrix) -> FloatArray:
        """Return the mean square of each column of a basis over the rows of the data."""

        def of_tile(tile: Tile) -> FloatArray:
            scaled = tile.scores * np.sqrt(self.counts[tile.rows])[:, np.newaxis]
            return np.einsum("ij,ij->j", scaled.T @ scaled @ tile.loadings, tile.loadings)

        if isinstance(table, TiledMatrix):
            sums = table.each(of_tile)
        else:
            blocks = row_blocks(len(self), table.shape[1])
            sums = [self.counts[rows] @ table[rows] ** 2 for rows in blocks]
        return np.sum(sums, axis=0) / len(self.of_row)

    def column_means(self, table: BasisMatrix) -> FloatArray:
        """Return the mean of each column of a basis over the rows of the data."""
        if isinstance(table, IndexedMatrix):
            return np.ones(len(table)) @ table / len(table)
        at_sites = table if isinstance(table, TiledMatrix) else table[: len(self)]
        return self.counts @ at_sites / len(self.of_row)

    def with_columns(
        self, table: BasisMatrix, linear_map: Callable[[FloatArray], FloatArray]
    ) -> BasisMatrix:
        """Return the table with a linear map applied to its columns. The table is overwritten.

        The map must not increase the number of columns.
        """
        if not isinstance(table, np.ndarray):
            return table.with_columns(linear_map)
        n, width = len(table), linear_map(table[:1]).shape[1]
        # Each block lands at or before the place that it came from, so none is overwritten early.
        mapped = table.reshape(-1)[: n * width].reshape(n, width)
        for rows in row_blocks(len(self), 4 * width):
            mapped[rows] = linear_map(table[rows])
        return mapped

    def spread(self, table: BasisMatrix) -> BasisMatrix:
        """Expand a table with a row for each site to a matrix with a row for each data row.

        An array is overwritten from the last row back, so no site's values are lost before use.
        """
        if len(self) == len(self.of_row) or isinstance(table, IndexedMatrix):
            return table
        if isinstance(table, TiledMatrix):
            return table.with_rows(self.of_row)
        if self.are_repeated:
            return IndexedMatrix.of(table[: len(self)], self.of_row)
        for rows in reversed(row_blocks(*table.shape)):
            table[rows] = table[self.of_row[rows]]
        return table
