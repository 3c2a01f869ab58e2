"""A tall matrix held as groups of rows, each of low rank.

Over a small patch of the map, hundreds of smooth basis functions are combinations of a few dozen,
to within rounding. Kept in that form, a basis takes a fraction of the memory and the arithmetic.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.indexed import IndexedMatrix
from spplus.matrices.threads import map_blocks

Result = TypeVar("Result")

_TASKS = 16


@dataclass(frozen=True, eq=False)
class Tile:
    """A group of rows of a matrix in low-rank form: matrix[rows] = scores @ loadings."""

    rows: IntArray
    scores: FloatArray  # (len(rows), rank)
    loadings: FloatArray  # (rank, columns)


@dataclass(frozen=True, eq=False)
class TiledMatrix:
    """A tall matrix held as low-rank tiles, with each row in one tile.

    Products and chosen rows come out as they would from an array.
    """

    tiles: tuple[Tile, ...]

    __array_ufunc__ = None  # so that numpy leaves `vector @ matrix` to us

    @cached_property
    def shape(self) -> tuple[int, int]:
        return sum(len(tile.rows) for tile in self.tiles), self.tiles[0].loadings.shape[1]

    def __len__(self) -> int:
        return self.shape[0]

    def __matmul__(self, coefficients: FloatArray) -> FloatArray:
        product = np.empty((len(self), *coefficients.shape[1:]))

        def fill(tile: Tile) -> None:
            product[tile.rows] = np.dot(tile.scores, tile.loadings @ coefficients)

        self.each(fill)
        return product

    def __rmatmul__(self, values: FloatArray) -> FloatArray:
        parts = self.each(lambda tile: np.dot(values[..., tile.rows], tile.scores) @ tile.loadings)
        return np.sum(parts, axis=0)

    def __getitem__(self, rows: slice | IntArray) -> FloatArray:
        chosen = np.empty((len(self._places[rows]), self.shape[1]))
        for tile in self._tiles_of(rows):
            chosen[tile.rows] = tile.scores @ tile.loadings
        return chosen

    def each(self, function: Callable[[Tile], Result]) -> list[Result]:
        """Apply a function to each tile, on all cores, and return the results in order."""
        count = len(self.tiles)
        runs = map_blocks(lambda run: [*map(function, self.tiles[run])], count, 1 + count // _TASKS)
        return [result for run in runs for result in run]

    def with_rows(self, rows: IntArray) -> "TiledMatrix":
        """Return the chosen rows, which may repeat, as another `TiledMatrix`."""
        return TiledMatrix(tuple(self._tiles_of(rows)))

    def with_columns(self, linear_map: Callable[[FloatArray], FloatArray]) -> "TiledMatrix":
        """Return the matrix with a linear map applied to its columns. This matrix is overwritten.

        The map must not increase the number of columns.
        """
        width = linear_map(self.tiles[0].loadings).shape[1]
        for tile in self.tiles:
            tile.loadings[:, :width] = linear_map(tile.loadings)
        return TiledMatrix(tuple(replace(t, loadings=t.loadings[:, :width]) for t in self.tiles))

    def scaled_rows(self, factors: FloatArray) -> "TiledMatrix":
        """Return the matrix with each row multiplied by its factor."""
        scaled = (replace(t, scores=t.scores * factors[t.rows, np.newaxis]) for t in self.tiles)
        return TiledMatrix(tuple(scaled))

    @cached_property
    def _places(self) -> IntArray:
        """An (n, 2) array of the number of each row's tile, and the row's position in that tile."""
        places = np.empty((len(self), 2), dtype=np.intp)
        for number, tile in enumerate(self.tiles):
            places[tile.rows, 0], places[tile.rows, 1] = number, np.arange(len(tile.rows))
        return places

    def _tiles_of(self, rows: slice | IntArray) -> Iterator[Tile]:
        """Yield the tiles of the matrix that is made of the chosen rows."""
        numbers, positions = self._places[rows].T
        order = np.argsort(numbers, kind="stable")
        present, starts = np.unique(numbers[order], return_index=True)
        for number, tile_rows in zip(present, np.split(order, starts[1:]), strict=False):
            tile = self.tiles[number]
            yield Tile(tile_rows, tile.scores[positions[tile_rows]], tile.loadings)


BasisMatrix = FloatArray | TiledMatrix | IndexedMatrix
