"""Tables written in the formats that keep their types: Excel, Parquet and GeoPackage."""

import datetime
import io
import re
from decimal import Decimal
from numbers import Integral
from pathlib import Path
from typing import Any

import pandas as pd

from spplus.errors import warn
from spplus.tables.foreign import extra_module
from spplus.tables.frames import holds_shapes
from spplus.tables.headers import make_unique
from spplus.tables.levels import LONG_NUMBER

_LONGEST_CELL, _MOST_ROWS, _MOST_COLUMNS = 32_767, 1_048_576, 16_384  # Excel's
_FIRST_MONTH = 1900, 3  # Excel has no day before 1900, and wrongly has 29 February 1900


def _workbook(frame: pd.DataFrame, target: Path) -> bytes:
    """Return the frame as the bytes of an .xlsx file.

    A column with text too long for Excel's cells is left out, with a warning.
    """
    table, cells = _with_row_names(frame), {}
    if len(table) + 1 > _MOST_ROWS or table.shape[1] > _MOST_COLUMNS:
        raise ValueError(
            f"it has {len(table):,} rows and {table.shape[1]:,} columns, and a sheet has room for "
            f"{_MOST_ROWS - 1:,} below the names, and {_MOST_COLUMNS:,}"
        )
    for name, values in table.items():
        if holds_shapes(values.dtype):
            values = values.astype(object).map(lambda shape: shape.wkt, na_action="ignore")
        elif values.dtype.kind not in "fb" and any(map(_is_beyond_excel, values.dropna().unique())):
            values = values.astype(object).map(str, na_action="ignore")
        if values.dtype.kind == "O" and (values.astype(str).str.len() > _LONGEST_CELL).any():
            warn(f"{target} lacks `{name}`, which is too long for Excel. A .gpkg file keeps it.")
        else:
            cells[name] = values
    in_memory = {"options": {"in_memory": True}}
    with pd.ExcelWriter(file := io.BytesIO(), "xlsxwriter", engine_kwargs=in_memory) as writer:
        sheet = writer.book.add_worksheet("Sheet1")
        # Text stays text. xlsxwriter's option for that still takes {=...} for a formula.
        sheet.add_write_handler(
            str, lambda worksheet, *cell: worksheet.write_string(*cell) if cell[2] else None
        )
        pd.DataFrame(cells).to_excel(writer, sheet_name="Sheet1", index=False)
    return file.getvalue()


def _is_beyond_excel(cell: Any) -> bool:
    """Return True if Excel cannot hold a value: an early date, a zoned time or a long integer."""
    if isinstance(cell, datetime.date):
        is_early = (cell.year, cell.month) < _FIRST_MONTH
        return is_early or getattr(cell, "tzinfo", None) is not None
    return isinstance(cell, Integral | Decimal) and abs(int(cell)) >= LONG_NUMBER


def _parquet(frame: pd.DataFrame, target: Path) -> bytes:
    """Return the frame as the bytes of a Parquet file."""
    frame.to_parquet(file := io.BytesIO())
    return file.getvalue()


def _geopackage(frame: pd.DataFrame, target: Path) -> bytes:
    """Return the frame as the bytes of a GeoPackage, renaming columns that differ only in case."""
    import pyogrio

    table = _with_row_names(frame)
    # A GeoPackage ignores case in names, and needs two columns for the rows' numbers and shapes.
    folded = [str(name).lower() for name in table]
    *free, key, shapes = make_unique([*folded, "fid", "geom"])
    names = [old + new[len(old) :] for old, new in zip(map(str, table), free, strict=True)]
    for old, new in zip(table, names, strict=True):
        if str(old) != new:
            warn(f"In {target}, `{old}` is `{new}`, because a GeoPackage ignores case.")
    renamed = table.rename(columns=dict(zip(table, names, strict=True)))
    # GDAL refuses a layer's name that starts with punctuation or with a reserved prefix.
    is_free = re.match(r"(?!gpkg|sqlite_|rtree_)\w", target.stem, re.IGNORECASE)
    layer = target.stem if is_free else f"layer_{target.stem}"
    reserved_columns = {"FID": key, "GEOMETRY_NAME": shapes}
    pyogrio.write_dataframe(
        renamed, file := io.BytesIO(), layer, "GPKG", layer_options=reserved_columns
    )
    return file.getvalue()


def _with_row_names(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame with its index as a first column, unless the index only counts the rows."""
    if isinstance(frame.index, pd.RangeIndex):
        return frame
    name = make_unique([*map(str, frame), str(frame.index.name or "row")])[-1]
    return frame.rename_axis(name).reset_index()


# By extension: the writer, the module that it needs, and that module's extra.
WRITERS: dict[str, tuple[Any, str, str]] = {
    ".xlsx": (_workbook, "xlsxwriter", "excel"),
    ".parquet": (_parquet, "pyarrow", "parquet"),
    ".gpkg": (_geopackage, "pyogrio", "geo"),
}


def require_writer(suffix: str) -> None:
    """Raise `SetupError` unless the library that writes files with this extension is installed."""
    extra_module(*WRITERS[suffix][1:], f"{suffix} files")
