"""Data frames in R's .rds and .RData files, read without R."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from spplus.errors import InputError
from spplus.listening import silenced
from spplus.tables.assembly import with_row_names
from spplus.tables.compression import decompressed
from spplus.tables.foreign import reading
from spplus.tables.headers import make_unique
from spplus.tables.options import Doubt, ReadOptions, Severity, Table, choose

Attributes = Mapping[str, Any]


def read_r_file(path: Path, options: ReadOptions) -> Table:
    """The one data frame in the file, or the one that `options.table` names."""
    # rdata warns of each class that it leaves as a plain vector or list.
    with reading("an R data file"), silenced():
        try:
            tables = _read_with_rdata(path, options.encoding)
        except (ValueError, NotImplementedError):
            if options.encoding is not None or path.suffix.lower() == ".rds":
                raise
            tables = _frames_beside_models(path)
    # Frames inside lists, such as a model's own, are offered only where there are no others.
    names = [name for name in tables if "$" not in name or name == options.table]
    return tables[choose(names or list(tables), options.table, "data frame")]


def _read_with_rdata(path: Path, encoding: str | None) -> dict[str, Table]:
    import rdata

    parsed = rdata.parser.parse_data(decompressed(path.read_bytes()), extension=path.suffix.lower())
    tables, failure = {}, None
    for name, stored in _stored_objects(parsed.object, path.stem):
        try:
            value = rdata.conversion.convert(
                replace(parsed, object=stored),
                _CONSTRUCTORS,
                default_encoding=encoding,
                force_default_encoding=encoding is not None,
            )
        except Exception as error:
            # A workspace may hold functions and models beside the data.
            failure = error
        else:
            tables.update(_tables_in(name, value))
    if failure and not tables:
        raise failure
    return tables


def _frames_beside_models(path: Path) -> dict[str, Table]:
    """rdata cannot get past a gam object in a workspace, and our reader of saved models can."""
    from spplus.migration.serialised import Kind, RValue, unserialise

    def convert(value: RValue) -> Any:
        if value.kind is Kind.CHARACTER:
            items: Any = np.array(value.items, dtype=object)
        elif value.kind in (Kind.LOGICAL, Kind.INTEGER):
            whole = np.nan_to_num(value.items).astype(bool if value.kind is Kind.LOGICAL else int)
            items = np.ma.masked_array(whole, np.isnan(value.items))
        elif value.kind is Kind.DOUBLE and "integer64" not in value.classes:
            items = value.items
        else:
            return None
        if "factor" in value.classes:
            return _factor(items, {key: part.items for key, part in value.attributes.items()})
        return items if len(items) == (value.attribute("dim").first or len(items)) else None

    tables = {}
    for name, frame in unserialise(path.read_bytes()).by_name().items():
        if "data.frame" in frame.classes:
            columns = {label: convert(column) for label, column in frame.by_name().items()}
            row_names = convert(frame.attribute("row.names"))
            tables[name] = _data_frame(columns, {"names": frame.names, "row.names": row_names})
    return tables


def _stored_objects(node: Any, file_name: str) -> Iterator[tuple[str, Any]]:
    """An .rds file holds one object, and a workspace a linked list of named ones."""
    if node.info.type.name != "LIST":
        yield file_name, node
    while node.info.type.name == "LIST":
        symbol = node.tag.referenced_object or node.tag
        yield symbol.value.value.decode(errors="replace"), node.value[0]
        node = node.value[1]


def _tables_in(name: str, value: Any) -> dict[str, Table]:
    if isinstance(value, dict):
        return {f"{name}${key}": item for key, item in value.items() if isinstance(item, Table)}
    if isinstance(value, SimpleNamespace) and isinstance(getattr(value, "data", None), Table):
        # The Spatial*DataFrame classes of sp: points give their coordinates, as in as.data.frame.
        coordinates, value = getattr(value, "coords", None), value.data
        if coordinates is not None:
            for label, column in _matrix_columns(coordinates).items():
                if label not in value.frame:
                    value.frame[label] = column
    return {name: value} if isinstance(value, Table) else {}


def _data_frame(columns: Mapping[str, Any], attributes: Attributes) -> Table:
    if len(columns) != len(attributes["names"]):
        raise InputError("The data frame has two columns of one name. Rename one in R.")
    names, values, doubts = [], [], []
    for name, column in columns.items():
        if not hasattr(column, "ndim") or column.ndim > 2:
            message = f"Column {str(name)!r} is not a plain vector, and was left out."
            doubts.append(Doubt(None, Severity.NOTE, message))
        elif column.ndim == 1 or column.shape[1] == 1:  # scale() gives a matrix of one column
            names.append(str(name))
            values.append(_vector(column))
        else:
            parts = _matrix_columns(column)
            names += [f"{name}.{label}" for label in parts]
            values += parts.values()
    frame = pd.DataFrame(dict(zip(make_unique(names), values, strict=True)))
    row_names = attributes.get("row.names", ())
    # R stores the row names 1 to n in short, as NA and -n.
    if len(row_names) == len(frame) > 0 and not np.ma.is_masked(row_names):
        labels = pd.Series(_vector(row_names))
        counted = labels.tolist() == [str(row + 1) for row in range(len(frame))]
        frame = frame if counted else with_row_names(frame, labels)
    return Table(frame, doubts)


def _matrix_columns(matrix: Any) -> dict[str, Any]:
    labels = range(1, matrix.shape[1] + 1)
    if hasattr(matrix, "coords") and matrix.dims[1] in matrix.coords:
        labels = matrix.coords[matrix.dims[1]].values
    return {str(label): _vector(matrix[:, i]) for i, label in enumerate(labels)}


def _vector(column: Any) -> Any:
    if isinstance(column, pd.Categorical | pd.Index):
        return column
    gaps, values = np.ma.getmaskarray(column).ravel(), np.asarray(column).ravel()
    if values.dtype.kind == "b":
        return pd.arrays.BooleanArray(values, gaps) if gaps.any() else values
    if values.dtype.kind == "i":
        return np.where(gaps, np.nan, values) if gaps.any() else values.astype(np.int64)
    if values.dtype.kind == "f":
        # R's NA is a signalling NaN, which numpy would warn of in every sum.
        return np.where(np.isnan(values), np.nan, values)
    return [np.nan if value is None else value for value in values.tolist()]


def _factor(codes: Any, attributes: Attributes) -> pd.Categorical:
    levels = ["NA" if level is None else str(level) for level in attributes["levels"]]
    ordered = "ordered" in attributes["class"]
    return pd.Categorical.from_codes(np.ma.filled(codes, 0) - 1, levels, ordered=ordered)


def _integer64(bits: Any, attributes: Attributes) -> Any:
    """bit64, which data.table uses for long identifiers, keeps integers in doubles' bits."""
    return np.ma.masked_equal(np.array(bits, np.float64).view(np.int64), np.iinfo(np.int64).min)


# Dates and times stay numbers of days and seconds, which is how R's models use them.
_CONSTRUCTORS: dict[Any, Any] = {
    "data.frame": _data_frame,
    "factor": _factor,
    "ordered": _factor,
    "integer64": _integer64,
}
