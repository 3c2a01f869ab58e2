"""Excel and OpenDocument sheets."""

from datetime import date, datetime, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spplus.errors import InputError
from spplus.tables.assembly import assemble
from spplus.tables.cells import MISSING_NUMBER, OTHER_MARK, proven_marks, tidy
from spplus.tables.foreign import extra_module, reading
from spplus.tables.headers import SAMPLE_ROWS, FileRow, find_heading, name_columns
from spplus.tables.options import LoadedFrame, ReadOptions, choose


def read_workbook(path: Path, options: ReadOptions) -> LoadedFrame:
    """Read one sheet of a workbook. Messages number its rows as the spreadsheet does."""
    (grid, merged), decimal = _read_grid(path, options.table), options.decimal or "."
    filled = [line for line, row in enumerate(grid, 1) if any(cell != "" for cell in row)]
    filled = [line for line in filled if line > (options.skip or 0)]
    filled = filled[: max(0, len(filled) - (options.skip_footer or 0))]
    used = [i for i in range(len(grid[0])) if any(grid[line - 1][i] != "" for line in filled)]
    rows = (FileRow(line, [_spell(grid[line - 1][i], decimal) for i in used]) for line in filled)
    heading = find_heading(list(islice(rows, SAMPLE_ROWS)), options.skip)
    lines = [line for line in filled if line >= heading.data[0].line]
    for (top, left), (bottom, _) in merged:  # a value that is merged down holds for each row
        for row in grid[top + 1 : bottom + 1] if top + 1 >= lines[0] and left in used else ():
            row[left] = grid[top][left]
    columns = [
        _column([grid[line - 1][i] for line in lines], name, options)
        for i, name in zip(used, name_columns(heading.header.cells)[0], strict=True)
    ]
    # Numeric cells say nothing about the marks in numbers that were typed as text.
    table = assemble(heading.header.cells, columns, options, lines.__getitem__, set(OTHER_MARK))
    return LoadedFrame(table.frame, heading.doubts + table.doubts)


def _read_grid(path: Path, wanted: str | None) -> tuple[list[list[Any]], list[Any]]:
    """Return a sheet's cells as a list of rows, and the corners of each merged range."""
    calamine = extra_module("python_calamine", "excel", "Excel files")
    with reading("a workbook"), path.open("rb") as file:
        book = calamine.CalamineWorkbook.from_filelike(file)
        names = [name for name in book.sheet_names if name == wanted] or book.sheet_names
        sheets = {name: book.get_sheet_by_name(name) for name in names}
        name = choose([name for name in names if sheets[name].height], wanted, "sheet")
        grid: list[list[Any]] = sheets[name].to_python(skip_empty_area=False)
        merged = sheets[name].merged_cell_ranges or []
    if not grid:
        raise InputError(f"Sheet {name!r} is empty.")
    return grid, merged


def _spell(cell: Any, decimal: str) -> str:
    """Return a spreadsheet cell as the text that a CSV file would hold."""
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0").replace(".", decimal)
    return str(cell).upper() if isinstance(cell, bool) else tidy(str(cell))


def _column(cells: list[Any], name: str, options: ReadOptions) -> pd.Series:
    """Return a sheet's column as fractional numbers, dates or durations, or else as text.

    Whole numbers become text too, and are interpreted later like the cells of a text file.
    """
    typed = proven_marks(c for c in cells if isinstance(c, str) and "," in c and "." in c)
    spelt = [_spell(cell, options.decimal or ("," if typed == {","} else ".")) for cell in cells]
    gaps = MISSING_NUMBER.union(options.missing)
    values = [np.nan if text in gaps else cell for cell, text in zip(cells, spelt, strict=True)]
    if name not in options.text and all(type(value) in (int, float) for value in values):
        numbers = pd.Series(values, dtype=float)
        if (numbers % 1 != 0).any():
            return numbers
    kinds = {type(value) for value in values if value is not np.nan}
    if name not in options.text and kinds and kinds <= {date, datetime}:
        return pd.Series(np.array([None if v is np.nan else v for v in values], "datetime64[ms]"))
    if name not in options.text and kinds and kinds <= {time, timedelta}:
        return pd.to_timedelta(pd.Series([v if v is np.nan else str(v) for v in values]))
    return pd.Series(spelt, dtype=object)
