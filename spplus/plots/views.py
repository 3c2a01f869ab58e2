"""The rows at which to evaluate a function, and where in a panel each row is drawn."""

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
    """A layout of `count` places, and the place at which each row is drawn.

    A place is whatever shows one value: a grid's node, a site, an area or a point on a curve.
    """

    layout: Arrangement
    of_row: IntArray
    count: int
    names: tuple[str, ...] = ()  # the variables along a grid's axes

    @property
    def sizes(self) -> IntArray:
        """The number of rows at each place."""
        return np.bincount(self.of_row, minlength=self.count)

    def means(self, values: FloatArray) -> FloatArray:
        """Return the mean of the finite values at each place, or NaN where a place has none."""
        known = np.isfinite(values)
        rows = np.bincount(self.of_row[known], minlength=self.count)
        totals = np.bincount(self.of_row[known], values[known], minlength=self.count)
        return np.divide(totals, rows, out=np.full(self.count, np.nan), where=rows > 0)

    def table(self, variables: Mapping[str, Any]) -> pd.DataFrame:
        """Return a table with a row for each place, holding the variables at that place.

        Every node of a grid gets values, even if it has no row. Any other empty place gets NaN.
        """
        places, first = self.one_row_each()
        table = pd.DataFrame(dict(variables)).iloc[first].set_axis(places.of_row)
        table = table.reindex(range(self.count))
        if isinstance(grid := self.layout, Surface) and grid.sites is not None:
            table = table.ffill().bfill()
            for name, nodes in zip(self.names, np.meshgrid(grid.x, grid.y), strict=True):
                table[name] = nodes.ravel()
        return table

    def one_row_each(self) -> tuple["Placement", IntArray]:
        """Return a placement with only the first row at each place, and those rows' positions."""
        occupied, first = np.unique(self.of_row, return_index=True)
        return dataclasses.replace(self, of_row=occupied), first


@dataclass(frozen=True, eq=False)
class View:
    """The rows of predictors that one panel shows, and the places at which they are drawn."""

    places: Placement
    predictors: Predictors
    note: str = ""  # the values at which other variables are held

    def evaluate(self, function: Callable[[Predictors], FloatArray]) -> list[FloatArray]:
        """Evaluate a function on the rows, and return each of its columns averaged by place.

        Given m rows, the function returns an array of shape (m, c).
        """
        starts = range(0, len(self.places.of_row), _ROWS_AT_ONCE)
        blocks = [function(self.predictors.block(slice(i, i + _ROWS_AT_ONCE))) for i in starts]
        return [self.places.means(column) for column in np.concatenate(blocks).T]

    def noting(self, text: str) -> "View":
        """Return the view with `text` put at the start of its note."""
        return dataclasses.replace(self, note=f"{text}, {self.note}" if self.note else text)

    def title(self, text: str) -> str:
        """Return `text`, with the view's note on a second line if there is a note."""
        return f"{text}\n{self.note}" if self.note else text
