"""The columns of a text file or a sheet, put together as a frame."""

import re
from collections.abc import Collection, Sequence
from difflib import get_close_matches

import numpy as np
import pandas as pd

from spplus.errors import InputError
from spplus.errors.messages import option, shown
from spplus.tables.columns import LineOf, TextColumn
from spplus.tables.decoding import about_guess
from spplus.tables.headers import name_columns
from spplus.tables.levels import LARGEST_EXACT
from spplus.tables.options import Doubt, LoadedFrame, ReadOptions, Severity

_TOTAL = re.compile(r"(grand )?(totals?|totale|totaal|sum|summe|gesamt|mean|average):?", re.I)


def assemble(
    headers: Sequence[str],
    columns: Sequence[pd.Series],
    options: ReadOptions,
    line_of: LineOf,
    marks: Collection[str],
    guess: str | None = None,
) -> LoadedFrame:
    """Put the columns of a text file or sheet together as a frame, with the doubts about them.

    Columns of numbers or dates are kept, and text columns are interpreted. `marks` are the file's
    decimal marks, and `guess` is its code page if that was guessed.
    """
    names, doubts = name_columns(headers)
    check_named_columns(names, options)
    values = {}
    for header, name, cells in zip(headers, names, columns, strict=True):
        if cells.dtype.kind in "ifMm":
            values[name] = cells.to_numpy()
        else:
            column = TextColumn(name, cells, options, line_of)
            values[name] = _narrow(column.convert(marks))
            if guess and (odd := next((x for x in column.labels if not x.isascii()), None)):
                column.doubt(Severity.NOTE, odd, about_guess(guess))
            doubts += column.doubts
        if not header and pd.isna(values[name]).all():
            del values[name]
    if guess and (odd := next((name for name in names if not name.isascii()), None)):
        message = f"The header has {shown(odd)}{about_guess(guess)}"
        doubts.append(Doubt(None, Severity.NOTE, message))
    frame = _without_blank_rows(pd.DataFrame(values, copy=False))
    if options.skip_footer is None:
        _refuse_totals(frame, line_of)
    frame = frame.reset_index(drop=True)
    if not headers[0] and names[0] in frame and _are_row_names(frame[names[0]]):
        frame = with_row_names(frame.drop(columns=names[0]), frame[names[0]])
        doubts = [doubt for doubt in doubts if doubt.column != names[0]]
    return LoadedFrame(frame, doubts)


def with_row_names(frame: pd.DataFrame, row_names: pd.Series) -> pd.DataFrame:
    """Return the frame with the row names as its index, unless they only count the rows."""
    counts_rows = row_names.dtype.kind == "i" and (np.diff(row_names) == 1).all()
    if not (counts_rows and row_names.iloc[0] in (0, 1)):
        frame.index = pd.Index(row_names.array)
    return frame


def _are_row_names(column: pd.Series) -> bool:
    return column.dtype.kind != "f" and column.is_unique and not column.hasnans


def check_named_columns(names: list[str], options: ReadOptions) -> None:
    """Refuse a name in the option `text` or `numeric` that is not a column of the file."""
    for name in (*options.text, *options.numeric):
        if name not in names:
            hint = "".join(f" Did you mean {x!r}?" for x in get_close_matches(name, names, 1))
            raise InputError(f"There is no column {name!r} to read as text or as numbers.{hint}")


def _narrow(values: np.ndarray) -> np.ndarray:
    """Return values as plain integers if all are whole and none is missing, or else unchanged.

    So the type does not depend on whether the file writes 1 or 1.0.
    """
    if isinstance(values, pd.arrays.IntegerArray) and not values.isna().any():
        return values.to_numpy(values.dtype.numpy_dtype)
    if not isinstance(values, np.ndarray) or values.dtype.kind != "f":
        return values
    whole = (np.abs(values) <= LARGEST_EXACT) & (values == np.round(values))
    return values.astype(np.int64) if whole.all() else values


def _without_blank_rows(frame: pd.DataFrame) -> pd.DataFrame:
    blank = np.ones(len(frame), bool)
    for name in frame:
        blank &= frame[name].isna().to_numpy()
        if not blank.any():
            return frame
    if blank.all():
        raise InputError("There are no rows of data below the column names.")
    frame = frame[~blank].copy()
    for name in frame:
        if frame[name].dtype.kind == "f":
            frame[name] = _narrow(frame[name].to_numpy())
        elif frame[name].dtype.kind == "b" and not frame[name].hasnans:
            frame[name] = frame[name].astype(bool)
    return frame


def _refuse_totals(frame: pd.DataFrame, line_of: LineOf) -> None:
    """Refuse a table whose last row looks like totals, by its label or by its sums.

    Such a row would be fitted as one more site, and a very influential one.
    """
    if len(frame) < 3:
        return
    labelled, sums, others = False, 0, 0
    for name in frame:
        above, last = frame[name].iloc[:-1], frame[name].iloc[-1]
        if isinstance(last, str):
            labelled |= bool(_TOTAL.fullmatch(last)) and not (above == last).any()
        elif above.dtype.kind in "if" and pd.notna(last) and np.isfinite(last):
            with np.errstate(all="ignore"):
                is_sum = bool(np.isclose(above.sum(), last, rtol=1e-4, atol=0))
            is_sum = bool(is_sum and np.count_nonzero(above.fillna(0)) >= 4)
            sums, others = sums + is_sum, others + (not is_sum)
    if labelled or sums >= max(2, others):
        raise InputError(
            f"Line {line_of(int(frame.index[-1]))} looks like a row of totals. Leave it out with "
            f"{option('skip_footer', 1)}, or keep it with {option('skip_footer', 0)}."
        )
