"""The rows at hand, the fit's own or new ones, with their whole offset and their weights."""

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
    rows: Predictors  # whose offset has the `offset=` argument too
    weights: FloatArray


def at_hand(
    inner: Internals,
    newdata: Any,
    weighted_by: Sequence[RowValues] = (),
    left_out: Sequence[str] = (),
    otherwise: str = "",
    as_shown: bool = False,
) -> AtHand:
    """A new row is incomplete if it lacks its offset, or one of these factors of its weight.

    `otherwise` is advice for a table that lacks a whole column of those factors. `as_shown` is
    for results by row, which under na.omit leave the fit's incomplete rows out.
    """
    design, offset, parts = inner.request.design, inner.meaning.offset, [*weighted_by]
    if newdata is None:
        rows = design.shown_rows if as_shown else design.predictors
    else:
        rows = inner.new_rows(newdata, location_only=inner.model is FIRST_STAGE, left_out=left_out)
        frame = Frame(newdata, "newdata")
        parts = [own.on(frame, otherwise) for own in parts] + ([offset.on(frame)] if offset else [])
        rows = rows.only(~np.isnan(product(parts, len(rows.kept))))
        parts = [own.kept(rows.kept) for own in parts]
        for own in parts:
            check_new_values(design, rows, own.table)
        offset = parts.pop() if offset else None
    return AtHand(rows.with_offset(offset) if offset else rows, product(parts, len(rows.offset)))


def columns_needed(
    inner: Internals, weighted_by: Sequence[RowValues] = (), left_out: Sequence[str] = ()
) -> list[str]:
    """Those that `at_hand` reads from new rows."""
    columns = inner.inputs(location_only=inner.model is FIRST_STAGE, left_out=left_out)[1]
    parts = (*weighted_by, *filter(None, [inner.meaning.offset]))
    return list(dict.fromkeys([*columns, *(name for own in parts for name in own.columns)]))
