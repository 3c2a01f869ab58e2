"""Tables written in the formats that keep their types: Excel, Parquet and GeoPackage."""

import io
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from spplus.errors import warn
from spplus.tables.foreign import extra_module
from spplus.tables.frames import holds_shapes
from spplus.tables.headers import make_unique

_LONGEST_CELL = 32_767  # Excel's


def _workbook(frame: pd.DataFrame, target: Path) -> bytes:
    cells = {}
    for name, values in _with_row_names(frame).items():
        if holds_shapes(values.dtype):
            values = values.astype(object).map(lambda shape: shape.wkt, na_action="ignore")
        elif isinstance(values.dtype, pd.DatetimeTZDtype):
            values = values.astype(str).mask(values.isna())
        if values.dtype.kind == "O" and (values.astype(str).str.len() > _LONGEST_CELL).any():
            warn(f"{target} lacks `{name}`, which is too long for Excel. A .gpkg file keeps it.")
        else:
            cells[name] = values
    with pd.ExcelWriter(file := io.BytesIO(), "xlsxwriter") as writer:
        sheet = writer.book.add_worksheet("Sheet1")
        # Text stays text. xlsxwriter's own option for that still takes {=...} for a formula.
        sheet.add_write_handler(
            str, lambda own, *cell: own.write_string(*cell) if cell[2] else None
        )
        pd.DataFrame(cells).to_excel(writer, sheet_name="Sheet1", index=False)
    return file.getvalue()


def _parquet(frame: pd.DataFrame, target: Path) -> bytes:
    frame.to_parquet(file := io.BytesIO())
    return file.getvalue()


def _geopackage(frame: pd.DataFrame, target: Path) -> bytes:
    import pyogrio

    table = _with_row_names(frame)
    # Its names ignore case, and one is taken by the rows' numbers.
    folded = [str(name).lower() for name in table]
    *free, key = make_unique([*folded, "fid"])
    names = [old + new[len(old) :] for old, new in zip(map(str, table), free, strict=True)]
    for old, new in zip(table, names, strict=True):
        if str(old) != new:
            warn(f"In {target}, `{old}` is `{new}`, because a GeoPackage ignores case.")
    with TemporaryDirectory() as folder:
        path = Path(folder, "table.gpkg")
        renamed = table.rename(columns=dict(zip(table, names, strict=True)))
        pyogrio.write_dataframe(renamed, path, layer=target.stem, layer_options={"FID": key})
        return path.read_bytes()


def _with_row_names(frame: pd.DataFrame) -> pd.DataFrame:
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
    extra_module(*WRITERS[suffix][1:], f"{suffix} files")
