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
        """The rows with a gap in any of these columns, or None if there are none."""
        found = (self.columns[name].gaps for name in names if name in self.columns)
        return any_gap(found)

    def complete(self, kept: BoolArray) -> "Rows":
        if kept.all():
            return self
        columns = {
            name: Column(column.values[kept], _among(column.gaps, kept), column.is_text)
            for name, column in self.columns.items()
        }
        return Rows(columns, self.index, kept)

    def is_text(self, node: Node) -> bool:
        """Whether this is a column that came as text, and was not declared a factor."""
        while isinstance(node, Call) and node.function in ("(", "I"):
            node = node.arguments[0]
        column = self.columns.get(node.name) if isinstance(node, Name) else None
        return column is not None and column.is_text

    def name_row(self, row: int) -> str:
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
    """A complete row can have a gap that its terms do not need."""
    return gaps[kept] if gaps is not None and gaps[kept].any() else None


def any_gap(masks: Iterable[BoolArray | None]) -> BoolArray | None:
    union = None
    for mask in masks:
        if mask is not None:
            union = mask if union is None else union | mask
    return union
