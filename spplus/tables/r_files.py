"""Data frames in R's .rds and .RData files, read without R."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spplus.errors import InputError
from spplus.tables.assembly import with_row_names
from spplus.tables.foreign import reading
from spplus.tables.headers import make_unique
from spplus.tables.options import Doubt, LoadedFrame, ReadOptions, Severity, choose
from spplus.tables.serialised import NULL, VECTORS, Kind, RValue, unserialise


def read_r_file(path: Path, options: ReadOptions) -> LoadedFrame:
    """The one data frame in the file, or the one that `options.table` names."""
    content = path.read_bytes()
    with reading("an R data file"):
        stored = unserialise(content, options.encoding)
        objects = stored.by_name() if stored.kind is Kind.PAIRLIST else {path.stem: stored}
        frames = dict(found for item in objects.items() for found in _frames_in(*item))
        # Frames inside lists, such as a model's own, are offered only where there are no others.
        names = [name for name in frames if "$" not in name or name == options.table]
        return _loaded(frames[choose(names or list(frames), options.table, "data frame")])


def vector(value: RValue) -> Any:
    """A column. Dates and times stay days and seconds, which is how R's models use them."""
    if value.kind is Kind.CHARACTER:
        return [np.nan if text is None else text for text in value.items]
    values, gaps = value.items, np.isnan(value.items)
    if "factor" in value.classes:
        levels = ["NA" if level is None else level for level in value.attribute("levels").items]
        codes = np.nan_to_num(values).astype(int) - 1
        return pd.Categorical.from_codes(codes, levels, ordered="ordered" in value.classes)
    if value.kind is Kind.LOGICAL:
        return pd.arrays.BooleanArray(values == 1, gaps) if gaps.any() else values == 1
    if "integer64" in value.classes:  # data.table's long identifiers, kept in doubles' bits
        values = values.view(np.int64)
        gaps = values == np.iinfo(np.int64).min
    elif value.kind is Kind.DOUBLE:
        return values
    return np.where(gaps, np.nan, values) if gaps.any() else values.astype(np.int64)


def _frames_in(name: str, value: RValue) -> Iterator[tuple[str, RValue]]:
    """sp's Spatial*DataFrame classes count, with their frame in the attribute `data`."""
    if "data.frame" in (*value.classes, *value.attribute("data").classes):
        yield name, value
    elif value.kind is Kind.LIST:
        inside = value.by_name().items()
        yield from ((f"{name}${key}", item) for key, item in inside if "data.frame" in item.classes)


def _loaded(stored: RValue) -> LoadedFrame:
    table = stored.attribute("data") if stored.kind is Kind.S4 else stored
    if len(set(table.names)) < len(table.names):
        raise InputError("The data frame has two columns of one name. Rename one in R.")
    columns, doubts = [], []
    for name, column in zip(table.names, table.items, strict=True):
        size = column.attribute("dim").items
        if column.kind not in VECTORS or len(size) > 2:
            message = f"Column {name!r} is not a plain vector, and was left out."
            doubts.append(Doubt(None, Severity.NOTE, message))
        elif len(size) < 2 or size[1] == 1:  # scale() gives a matrix of one column
            columns.append((str(name), vector(column)))
        else:
            columns += [(f"{name}.{label}", part) for label, part in _matrix_columns(column)]
    if points := stored.attribute("coords"):  # as in as.data.frame
        columns += [column for column in _matrix_columns(points) if column[0] not in table.names]
    names = make_unique([name for name, _ in columns])
    frame = pd.DataFrame(dict(zip(names, (values for _, values in columns), strict=True)))
    labels = pd.Series(vector(own) if (own := table.attribute("row.names")) else [])
    # R stores the row names 1 to n in short, as NA and -n.
    is_named = len(labels) == len(frame) > 0 and not labels.hasnans
    if is_named and labels.tolist() != [str(row + 1) for row in range(len(frame))]:
        frame = with_row_names(frame, labels)
    return LoadedFrame(frame, doubts)


def _matrix_columns(matrix: RValue) -> Iterator[tuple[str, Any]]:
    rows, count = map(int, matrix.attribute("dim").items)
    if rows * count != len(matrix.items):
        raise ValueError("a matrix is not of its stated size")
    labels = (matrix.attribute("dimnames").items or [NULL])[-1].items or range(1, count + 1)
    for j, label in enumerate(labels):
        yield str(label), vector(RValue(matrix.kind, matrix.items[j * rows : (j + 1) * rows]))
