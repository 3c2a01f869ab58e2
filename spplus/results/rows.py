"""The user's table, and the placing of values for its complete rows back on all its rows."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spplus.formula.design import Predictors
from spplus.matrices.arrays import FloatArray
from spplus.tables.frames import Frame


class Source:
    """The user's table, kept so that a fit can be asked about a column that it does not use.

    A saved or pickled result leaves it out, so as not to carry data that the model never saw.
    """

    def __init__(self, data: Any = None) -> None:
        # A shallow copy costs nothing, and stays as it is if the table is later sorted in place.
        if isinstance(data, pd.DataFrame):
            data = data.copy(deep=False)
        self._data = dict(data) if isinstance(data, Mapping) else data

    @property
    def table(self) -> Any:
        return self._data

    def values_of(self, argument: Any) -> Any:
        """Return the values of the table's column that `argument` names.

        An argument that is not a name is returned unchanged, and so is a name if there is no table.
        """
        if self._data is None or not isinstance(argument, str):
            return argument
        column = Frame(self._data).column(argument)
        if column.integers is not None:
            return column.integers
        if column.gaps is not None and column.values.dtype == bool:
            return pd.arrays.BooleanArray(column.values, column.gaps)
        return column.values


def on_all_rows(values: FloatArray, rows: Predictors) -> FloatArray:
    """Spread values for the complete rows over all rows, with NaN in the incomplete rows.

    If every row is complete, `values` is returned without a copy.
    """
    if len(values) == len(rows.kept):
        return values
    spread = np.full((len(rows.kept), *values.shape[1:]), np.nan)
    spread[rows.kept] = values
    return spread


def as_series(values: FloatArray, rows: Predictors, name: str) -> pd.Series:
    """Return values for the complete rows as a series on the table's index, with NaN elsewhere.

    The values are copied, so that changing the series cannot change the fit.
    """
    return pd.Series(on_all_rows(values, rows), index=rows.index, name=name, copy=True)


def as_frame(values: FloatArray, rows: Predictors, columns: Sequence[str]) -> pd.DataFrame:
    """Return values for the complete rows as a frame on the table's index, with NaN elsewhere.

    No copy is made, so `values` must be an array that nothing else holds.
    """
    return pd.DataFrame(on_all_rows(values, rows), index=rows.index, columns=columns, copy=False)
