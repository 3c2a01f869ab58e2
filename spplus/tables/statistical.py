"""The files of Stata, SPSS and SAS. The codes that they declare missing are read as missing."""

import codecs
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spplus.errors import InputError
from spplus.errors.messages import option
from spplus.errors.withholding import silenced
from spplus.tables import dates
from spplus.tables.assembly import check_named_columns
from spplus.tables.decoding import from_latin_1
from spplus.tables.foreign import extra_module, reading
from spplus.tables.levels import level_label
from spplus.tables.options import Doubt, LoadedFrame, ReadOptions, Severity

_READERS = {".sav": "sav", ".zsav": "sav", ".por": "por", ".sas7bdat": "sas7bdat", ".xpt": "xport"}
SPSS_AND_SAS = tuple(_READERS)
_STATA_EPOCH = pd.Timestamp("1960").timestamp()


def read_stata(path: Path, options: ReadOptions) -> LoadedFrame:
    with (
        reading("a Stata file"),
        silenced(),
        pd.read_stata(
            path, convert_categoricals=False, convert_dates=False, iterator=True
        ) as reader,
    ):
        frame, tables = reader.read(), reader.value_labels()
        # pandas's categories fail where two codes share a label, and hide partial labels.
        names, formats, is_unicode = reader._lbllist, reader._fmtlist, reader._format_version >= 118
        for column, form in zip(list(frame), formats, strict=True):
            frame[column] = _stata_times(frame[column], form)
    labels = {column: tables.get(name, {}) for column, name in zip(frame, names, strict=True)}
    table = _with_labels(frame, labels, options)
    if is_unicode and not options.encoding:
        return table
    recoded = from_latin_1(table.frame, options.encoding)
    return LoadedFrame(recoded.frame, table.doubts + recoded.doubts)


def _stata_times(values: pd.Series, form: str) -> Any:
    """Convert a Stata column of days or clock times to pandas times, going by its format.

    Weeks, months, quarters and years stay numbers, as in Stata's models and in haven.
    """
    if values.dtype.kind not in "if" or not (match := re.match(r"%-?(t?d|t[cC])", form)):
        return values
    is_date, numbers = match[1].endswith("d"), values.to_numpy(float)
    seconds = numbers * dates.SECONDS_IN["days"] if is_date else numbers / 1000
    return dates.in_zone(dates.from_seconds(seconds + _STATA_EPOCH), None if is_date else "UTC")


def read_spss_or_sas(path: Path, options: ReadOptions) -> LoadedFrame:
    library = extra_module("pyreadstat", "spss", "SPSS and SAS files")
    kind = _READERS[path.suffix.lower()]
    if options.encoding and kind == "por":
        raise InputError(
            "A portable SPSS file holds its own table of letters. Leave `encoding` out."
        )
    keywords = {"encoding": _iconv_name(options.encoding)} if options.encoding else {}
    with reading("an SPSS or SAS file"):
        try:
            frame, about = getattr(library, f"read_{kind}")(str(path), **keywords)
        except Exception as error:
            if not re.search("encoding|decode|character set|byte sequence", str(error), re.I):
                raise
            raise InputError(
                f"Its text cannot be read as {options.encoding or 'it declares'}. Name the file's "
                f"encoding, as in {option('encoding', 'cp1252')}."
            ) from None
    for name, values in frame.items():
        if values.dtype.kind == "M":  # times and not dates, even if they are all at midnight
            frame[name] = values.dt.tz_localize("UTC")
    return _with_labels(frame, about.variable_value_labels, options)


def _iconv_name(encoding: str) -> str:
    """Return the name by which iconv, and so pyreadstat, knows a Python encoding."""
    try:
        name = codecs.lookup(encoding).name
    except LookupError:  # iconv knows some encodings that Python does not
        return encoding
    name = name.replace("iso8859", "iso-8859").replace("mac-roman", "macintosh")
    return name.replace("euc_", "euc-").upper()


def _with_labels(
    frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]], options: ReadOptions
) -> LoadedFrame:
    """Apply a file's value labels, and return the frame with any doubts.

    A column whose codes all have labels becomes a factor, in the order of the codes. A column with
    only some labels stays numbers, and gets a doubt.
    """
    check_named_columns(list(frame), options)
    columns, doubts = dict(frame.items()), []
    for name, values in frame.items():
        if values.dtype.kind == "O":
            if name in options.numeric:
                raise InputError(
                    f"Column {name!r} is text in this file, and `numeric` is for its value labels. "
                    f"Write as.numeric({name}) in the formula."
                )
            columns[name] = values.mask(values.eq(""))
        elif values.dtype.kind in "if":
            columns[name] = values.astype(np.int64 if values.dtype.kind == "i" else float)
        label_of = labels.get(str(name))
        if not label_of or values.dtype.kind not in "if" or name in options.numeric:
            continue
        codes = [c for c in np.unique(values.dropna()) if level_label(c) not in options.missing]
        if all(code in label_of for code in codes):
            levels = list(dict.fromkeys(label_of[code] for code in codes))
            labelled = values.map({code: label_of[code] for code in codes})
            columns[name] = pd.Categorical(labelled, levels)
        elif marked := [code for code in codes if code in label_of]:
            code, label = level_label(marked[0]), label_of[marked[0]]
            message = (
                f"Column {name!r} is read as numbers, but {code} has the label {label!r}. "
                f"Give {option('missing', code)} if it means a missing value, or "
                f"{option('numeric', name)} to confirm."
            )
            doubts.append(Doubt(str(name), Severity.NOTE, message))
    return LoadedFrame(pd.DataFrame(columns), doubts)
