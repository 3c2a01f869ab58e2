"""Rows at which to evaluate a function, and the places of a layout to which they belong."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spplus.formula.design import Predictors
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.plots.layouts import Arrangement, Surface

_ROWS_AT_ONCE = 10_000


@dataclass(frozen=True, eq=False)
class Placement:
    """A layout of `count` places, and the place of each of some rows."""

    layout: Arrangement
    of_row: IntArray
    count: int
    names: tuple[str, ...] = ()  # of the variables along a grid's axes

    @property
    def sizes(self) -> IntArray:
        """The number of rows at each place."""
        return np.bincount(self.of_row, minlength=self.count)

    def means(self, values: FloatArray) -> FloatArray:
        """Of the rows at each place, leaving out NaN. A place with no row gets NaN."""
        known = np.isfinite(values)
        rows = np.bincount(self.of_row[known], minlength=self.count)
        totals = np.bincount(self.of_row[known], values[known], minlength=self.count)
        return np.divide(totals, rows, out=np.full(self.count, np.nan), where=rows > 0)

    def table(self, variables: Mapping[str, Any]) -> pd.DataFrame:
        """The rows' variables by place. Every node of a grid has them, and no other empty place."""
        places, first = self.one_row_each()
        table = pd.DataFrame(dict(variables)).iloc[first].set_axis(places.of_row)
        table = table.reindex(range(self.count))
        if isinstance(grid := self.layout, Surface) and grid.sites is not None:
            table = table.ffill().bfill()
            for name, nodes in zip(self.names, np.meshgrid(grid.x, grid.y), strict=True):
                table[name] = nodes.ravel()
        return table

    def one_row_each(self) -> tuple["Placement", IntArray]:
        """The same places with only their first rows, and which rows those are."""
        occupied, first = np.unique(self.of_row, return_index=True)
        return dataclasses.replace(self, of_row=occupied), first


@dataclass(frozen=True, eq=False)
class View:
    """One panel's worth of predictors."""

    places: Placement
    predictors: Predictors
    note: str = ""  # the values at which other variables are held

    def evaluate(self, function: Callable[[Predictors], FloatArray]) -> list[FloatArray]:
        """Each column of an (m, c) function of m rows, by place."""
        starts = range(0, len(self.places.of_row), _ROWS_AT_ONCE)
        blocks = [function(self.predictors.block(slice(i, i + _ROWS_AT_ONCE))) for i in starts]
        return [self.places.means(column) for column in np.concatenate(blocks).T]

    def noting(self, text: str) -> "View":
        return dataclasses.replace(self, note=f"{text}, {self.note}" if self.note else text)

    def title(self, text: str) -> str:
        return f"{text}\n{self.note}" if self.note else text
