"""The files of Stata, SPSS and SAS. The missing values that they declare are gaps."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spplus.errors import InputError
from spplus.listening import silenced
from spplus.messages import option
from spplus.tables.assembly import check_named_columns
from spplus.tables.foreign import extra_module, reading
from spplus.tables.levels import level_label
from spplus.tables.options import Doubt, LoadedFrame, ReadOptions, Severity

_READERS = {".sav": "sav", ".zsav": "sav", ".por": "por", ".sas7bdat": "sas7bdat", ".xpt": "xport"}
SPSS_AND_SAS = tuple(_READERS)


def read_stata(path: Path, options: ReadOptions) -> LoadedFrame:
    with (
        reading("a Stata file"),
        silenced(),
        pd.read_stata(path, convert_categoricals=False, iterator=True) as reader,
    ):
        frame, tables = reader.read(), reader.value_labels()
        # pandas's own categories fail where two codes share a label, and hide partial labels.
        names = getattr(reader, "_lbllist", frame.columns)
    labels = {column: tables.get(name, {}) for column, name in zip(frame, names, strict=True)}
    return _with_labels(frame, labels, options)


def read_spss_or_sas(path: Path, options: ReadOptions) -> LoadedFrame:
    library = extra_module("pyreadstat", "spss", "SPSS and SAS files")
    read = getattr(library, f"read_{_READERS[path.suffix.lower()]}")
    with reading("an SPSS or SAS file"):
        frame, about = read(
            str(path), **({"encoding": options.encoding} if options.encoding else {})
        )
    return _with_labels(frame, about.variable_value_labels, options)


def _with_labels(
    frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]], options: ReadOptions
) -> LoadedFrame:
    """Codes that all have labels are a factor, in the order of the codes."""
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
        own = labels.get(str(name))
        if not own or values.dtype.kind not in "if" or name in options.numeric:
            continue
        codes = [c for c in np.unique(values.dropna()) if level_label(c) not in options.missing]
        if all(code in own for code in codes):
            levels = list(dict.fromkeys(own[code] for code in codes))
            columns[name] = pd.Categorical(values.map({code: own[code] for code in codes}), levels)
        elif marked := [code for code in codes if code in own]:
            code = level_label(marked[0])
            message = (
                f"Column {name!r} is numbers, of which {code} has the label {own[marked[0]]!r}. "
                f"Give {option('missing', code)} if it means a missing value, or "
                f"{option('numeric', name)} to confirm."
            )
            doubts.append(Doubt(str(name), Severity.NOTE, message))
    return LoadedFrame(pd.DataFrame(columns), doubts)
