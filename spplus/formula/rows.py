"""The columns that a model uses, on all rows of a table or on the complete ones."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spplus.errors.messages import row_name
from spplus.formula.syntax import Call, Name, Node
from spplus.matrices.arrays import BoolArray
from spplus.tables.frames import Column


@dataclass(frozen=True, eq=False)
class Rows:
    columns: Mapping[str, Column]
    index: pd.Index  # of the whole table
    kept: BoolArray | None = None  # which rows of it the columns hold; None for all

    def __len__(self) -> int:
        return len(self.index) if self.kept is None else int(np.count_nonzero(self.kept))

    def gaps(self, names: Iterable[str]) -> BoolArray | None:
        """Return a mask of the rows missing in any of these columns, or None if none is."""
        masks = (self.columns[name].gaps for name in names if name in self.columns)
        return any_gap(masks)

    def complete(self, kept: BoolArray) -> "Rows":
        """Return the same columns on only the rows that `kept` selects."""
        if kept.all():
            return self
        columns = {
            name: Column(column.values[kept], _among(column.gaps, kept), column.is_text)
            for name, column in self.columns.items()
        }
        return Rows(columns, self.index, kept)

    def is_text(self, node: Node) -> bool:
        """Return True if the expression is a column that came as text, and not as a factor."""
        while isinstance(node, Call) and node.function in ("(", "I"):
            node = node.arguments[0]
        column = self.columns.get(node.name) if isinstance(node, Name) else None
        return column is not None and column.is_text

    def name_row(self, row: int) -> str:
        """Return the name by which a message refers to one of these rows in the whole table."""
        return row_name(
            self.index, row if self.kept is None else int(np.flatnonzero(self.kept)[row])
        )

    def table(self) -> pd.DataFrame:
        arrays = {
            name: pd.arrays.BooleanArray(column.values, column.gaps)
            if column.gaps is not None and column.values.dtype == bool
            else column.values
            for name, column in self.columns.items()
        }
        return pd.DataFrame(arrays, index=pd.RangeIndex(len(self)), copy=False)


def _among(gaps: BoolArray | None, kept: BoolArray) -> BoolArray | None:
    """Return the mask of missing values on the kept rows, or None if they have none.

    A complete row can have a missing value that its terms do not need.
    """
    return gaps[kept] if gaps is not None and gaps[kept].any() else None


def any_gap(masks: Iterable[BoolArray | None]) -> BoolArray | None:
    """Return the union of these masks of missing values, or None if every mask is None."""
    union = None
    for mask in masks:
        if mask is not None:
            union = mask if union is None else union | mask
    return union
