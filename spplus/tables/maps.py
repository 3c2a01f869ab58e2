"""GeoPackages, shapefiles and GeoJSON files."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from spplus.errors import InputError
from spplus.errors.withholding import silenced
from spplus.tables.decoding import from_latin_1
from spplus.tables.foreign import extra_module, reading
from spplus.tables.levels import LONG_NUMBER
from spplus.tables.options import LoadedFrame, ReadOptions, choose

_ANSI = b"\x57"  # GDAL's default, which it writes over UTF-8 too


def read_map(path: Path, options: ReadOptions) -> LoadedFrame:
    """Read one layer of a GeoPackage, shapefile or GeoJSON file as a GeoDataFrame."""
    if path.suffix.lower() == ".shp":
        for suffix in (".shx", ".dbf"):
            if not _beside(path, suffix):
                raise InputError(f"A shapefile needs {path.stem}{suffix} beside it.")
    with _opened(path) as (pyogrio, file):
        # QGIS keeps its colours in a layer of their own.
        names = [name for name, _ in pyogrio.list_layers(file) if name != "layer_styles"]
        source = {"layer": choose(names, options.table, "layer"), "encoding": options.encoding}
        page = None if options.encoding else _code_page(path)
        is_unstated = page in (b"\0", _ANSI)
        source |= {"encoding": "ISO-8859-1"} if is_unstated else {}
        with silenced(UserWarning, "Potential loss of precision"):
            frame = pyogrio.read_dataframe(file, **source)
        about = pyogrio.read_info(file, **source)
        for name, dtype in zip(about["fields"], about["dtypes"], strict=True):
            if dtype == "int64" and frame[name].hasnans and frame[name].abs().max() >= LONG_NUMBER:
                frame[name] = _long_numbers(pyogrio, file, source, frame[name])
    return from_latin_1(frame, None, page == _ANSI) if is_unstated else LoadedFrame(frame)


def polygon_layers(path: Path) -> list[str]:
    """Return the names of a GeoPackage's layers of polygons.

    Other formats hold only one layer, and give an empty list.
    """
    if path.suffix.lower() != ".gpkg" or not path.is_file():
        return []
    with _opened(path) as (pyogrio, file):
        layers = pyogrio.list_layers(file)
    return [name for name, kind in layers if kind and "Point" not in kind and "Line" not in kind]


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, Path]]:
    """Yield the pyogrio module, and a path to the map that pyogrio can open.

    pyogrio takes a path for a URI and cuts it at any of !;?#, so a map with such a path is copied
    to a temporary folder.
    """
    purpose = "GeoPackages, shapefiles and GeoJSON files"
    pyogrio = [extra_module(name, "geo", purpose) for name in ("geopandas", "pyogrio")][-1]
    with reading("a map"), TemporaryDirectory() as folder:
        file = path.absolute()
        if set(str(file)) & set("!;?#"):
            for part in file.parent.iterdir():
                if part.stem == path.stem and part.is_file():
                    shutil.copyfile(part, Path(folder, "map").with_suffix(part.suffix))
            file = Path(folder, "map").with_suffix(path.suffix)
        yield pyogrio, file


def _beside(path: Path, suffix: str) -> Path | None:
    """Return the file that has the same name and another suffix, or None if there is none."""
    parts = (path.with_suffix(case) for case in (suffix, suffix.upper()))
    return next((part for part in parts if part.exists()), None)


def _code_page(path: Path) -> bytes | None:
    """Return the byte that states the code page in the header of a shapefile's .dbf table.

    Return None if a .cpg file states the encoding, or if the file is not a shapefile.
    """
    table = _beside(path, ".dbf") if path.suffix.lower() in (".shp", ".dbf") else None
    if table is None or _beside(path, ".cpg"):
        return None
    with table.open("rb") as file:
        return file.read(30)[29:]


def _long_numbers(pyogrio: Any, file: Path, source: dict[str, Any], rounded: pd.Series) -> Any:
    """Return the exact values of a column of long integers that has missing values.

    pyogrio rounds such a column to floats, so the rows that have a value are read again alone.
    """
    quoted = str(rounded.name).replace('"', '""')
    present = pyogrio.read_dataframe(file, where=f'"{quoted}" IS NOT NULL', **source)[rounded.name]
    return present.astype("Int64").set_axis(rounded.dropna().index).reindex(rounded.index)
