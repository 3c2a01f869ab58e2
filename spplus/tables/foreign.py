"""Formats that carry their own column types, and that other libraries read for us."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Any

from spplus.errors import InputError, SetupError, SpplusError
from spplus.tables.options import LoadedFrame, ReadOptions, choose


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
    """A Parquet file, as a GeoDataFrame if it has geometry."""
    parquet = extra_module("pyarrow.parquet", "parquet", "Parquet files")
    with reading("Parquet"), path.open("rb") as file:
        source = parquet.ParquetFile(file)
        if b"geo" in (source.schema_arrow.metadata or {}):
            return LoadedFrame(
                extra_module("geopandas", "geo", "GeoParquet files").read_parquet(path)
            )
        frame = source.read().to_pandas()
        for name in frame.columns[frame.dtypes == "object"]:
            if any(isinstance(value, Decimal) for value in frame[name].dropna().iloc[:1]):
                frame[name] = frame[name].astype(float)
    return LoadedFrame(frame)


def read_map(path: Path, options: ReadOptions) -> LoadedFrame:
    """One layer of a GeoPackage, a shapefile or a GeoJSON file, as a GeoDataFrame."""
    geopandas = extra_module("geopandas", "geo", "GeoPackages, shapefiles and GeoJSON files")
    if path.suffix.lower() == ".shp":
        for suffix in (".shx", ".dbf"):
            if not any(path.with_suffix(case).exists() for case in (suffix, suffix.upper())):
                raise InputError(f"A shapefile needs {path.stem}{suffix} beside it.")
    encoding = {"encoding": options.encoding} if options.encoding else {}
    with reading("a map"):
        names = geopandas.list_layers(path.absolute())["name"].tolist()
        # QGIS keeps its colours in a layer of their own.
        layer = choose([name for name in names if name != "layer_styles"], options.table, "layer")
        return LoadedFrame(geopandas.read_file(path.absolute(), layer=layer, **encoding))
