"""The rows that a result is computed on, fitted or new, with their whole offset and weights."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from spplus.formula.arguments import RowValues
from spplus.formula.design import Predictors
from spplus.matrices.arrays import FloatArray
from spplus.request.meaning import product
from spplus.request.model_table import FIRST_STAGE
from spplus.request.suspect_values import check_new_values
from spplus.results.internals import Internals
from spplus.tables.frames import Frame


class AtHand(NamedTuple):
    """The rows to compute on, and a weight for each row."""

    rows: Predictors  # their offset includes the `offset=` argument
    weights: FloatArray


def at_hand(
    inner: Internals,
    newdata: Any,
    weighted_by: Sequence[RowValues] = (),
    left_out: Sequence[str] = (),
    otherwise: str = "",
    as_shown: bool = False,
) -> AtHand:
    """Return the rows of `newdata`, or else the fitted rows, with their whole offset and weights.

    A row's weight is the product of the factors in `weighted_by`. A new row counts as incomplete if
    it lacks its offset or one of those factors. `left_out` lists the terms that are not evaluated.

    `otherwise` is the advice for a table that lacks a whole column of those factors. `as_shown` is
    for results with a value for each row, which under na.omit leave out the fit's incomplete rows.
    """
    design, offset, parts = inner.request.design, inner.meaning.offset, [*weighted_by]
    if newdata is None:
        rows = design.shown_rows if as_shown else design.predictors
    else:
        rows = inner.new_rows(newdata, location_only=inner.model is FIRST_STAGE, left_out=left_out)
        frame = Frame(newdata, "newdata")
        parts = [part.on(frame, otherwise) for part in parts] + (
            [offset.on(frame)] if offset else []
        )
        rows = rows.only(~np.isnan(product(parts, len(rows.kept))))
        parts = [part.kept(rows.kept) for part in parts]
        for part in parts:
            check_new_values(design, rows, part.table)
        offset = parts.pop() if offset else None
    return AtHand(rows.with_offset(offset) if offset else rows, product(parts, len(rows.offset)))


def columns_needed(
    inner: Internals, weighted_by: Sequence[RowValues] = (), left_out: Sequence[str] = ()
) -> list[str]:
    """Return the names of the columns that `at_hand` reads from new rows."""
    columns = inner.inputs(location_only=inner.model is FIRST_STAGE, left_out=left_out)[1]
    parts = (*weighted_by, *filter(None, [inner.meaning.offset]))
    return list(dict.fromkeys([*columns, *(name for part in parts for name in part.columns)]))
