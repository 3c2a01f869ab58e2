"""Formats that carry their own column types, and that other libraries read for us."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from spplus.errors import InputError, SetupError, SpplusError
from spplus.tables.levels import LARGEST_EXACT, whole_numbers
from spplus.tables.options import LoadedFrame, ReadOptions


def extra_module(module: str, extra: str, purpose: str) -> Any:
    """Import a module that one of the package's extras brings."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise SetupError(
            f'{purpose} need the extra "{extra}" ({error}). '
            f'In the folder of spplus, run: pip install ".[{extra}]"'
        ) from None


@contextmanager
def reading(kind: str) -> Iterator[None]:
    """Report whatever a library raises on a damaged file as a fault of that file."""
    try:
        yield
    except (SpplusError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in a Rust library is not an Exception
        reason = str(error).strip().partition("\n")[0][:200] or type(error).__name__
        raise InputError(
            f"This cannot be read as {kind}: it is damaged, or in another format ({reason})."
        ) from error


def read_parquet(path: Path, options: ReadOptions) -> LoadedFrame:
    """Read a Parquet file, as a GeoDataFrame if it has geometry."""
    parquet = extra_module("pyarrow.parquet", "parquet", "Parquet files")
    with reading("Parquet"), path.open("rb") as file:
        table = parquet.ParquetFile(file).read()
        if b"geo" in (table.schema.metadata or {}):
            frame = extra_module("geopandas", "geo", "GeoParquet files").read_parquet(path)
        else:
            frame = table.to_pandas()
    return LoadedFrame(_with_exact_numbers(frame, table))


def _with_exact_numbers(frame: pd.DataFrame, table: Any) -> pd.DataFrame:
    """Return the frame with Arrow's decimals, and integers that have missing values, as floats.

    A column of whole numbers that floats would round, such as identifiers, is kept exact.
    """
    for field in table.schema:
        is_number = str(field.type).startswith(("int64", "uint64", "decimal"))
        if not is_number or field.name not in frame or frame[field.name].dtype.kind in "iu":
            continue
        frame[field.name] = floats = frame[field.name].astype(float)
        if floats.abs().max() > LARGEST_EXACT and not getattr(field.type, "scale", 0):
            values = [None if cell is None else int(cell) for cell in table[field.name].to_pylist()]
            exact = whole_numbers(values)
            frame[field.name] = pd.array(values, object) if exact is None else exact
    return frame
