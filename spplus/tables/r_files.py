"""Data frames in R's .rds and .RData files, read without R."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spplus.errors import InputError
from spplus.errors.messages import listing
from spplus.tables import dates
from spplus.tables.assembly import with_row_names
from spplus.tables.foreign import extra_module, reading
from spplus.tables.frames import holds_shapes
from spplus.tables.headers import make_unique
from spplus.tables.levels import LARGEST_EXACT, with_contrasts
from spplus.tables.options import Doubt, LoadedFrame, ReadOptions, Severity, choose
from spplus.tables.serialised import NULL, VECTORS, Kind, RValue, unserialise
from spplus.tables.simple_features import geometry_array, point_coordinates, sp_polygons

# For times on the clock of whichever machine shows them. They are right as instants, and since
# this is not called UTC, new times that have no zone get a warning.
_UNSTATED_ZONE = "Etc/GMT+0"


def read_r_file(path: Path, options: ReadOptions) -> LoadedFrame:
    """The one data frame in the file, or the one that `options.table` names."""
    content = path.read_bytes()
    with reading("an R data file"):
        stored = unserialise(content, options.encoding)
        objects = stored.by_name() if stored.kind is Kind.PAIRLIST else {path.stem: stored}
        frames = dict(found for item in objects.items() for found in _frames_in(*item))
        # Frames inside lists, such as a model's own, are offered only where there are no others.
        names = [name for name in frames if "$" not in name or name == options.table]
        # So are matrices.
        matrices = {name: value for name, value in objects.items() if _is_matrix(value)}
        if options.table in matrices or (matrices and not frames):
            return _matrix(matrices[choose(list(matrices), options.table, "data frame")])
        maps = {name: value for name, value in objects.items() if is_map(value)}
        if (options.table in maps or (maps and not frames)) and options.table not in frames:
            return LoadedFrame(r_map(maps[choose(list(maps), options.table, "map")]))
        if objects and not frames:
            raise InputError(_describe_no_table(objects))
        return _loaded(frames[choose(names or list(frames), options.table, "data frame")])


def _describe_no_table(objects: Mapping[str, RValue]) -> str:
    kinds = {name: [*own.classes, own.kind.name.lower()][0] for name, own in objects.items()}
    is_raster = any("Raster" in kind for kind in kinds.values())
    remedy = "writeRaster(r, 'r.tif'), for predict_raster()" if is_raster else "saveRDS(data, path)"
    held = listing(f"{name}: {kind}" for name, kind in kinds.items())
    return f"The file holds no data frame, but {held}. In R, write what you need with {remedy}."


def vector(value: RValue) -> Any:
    """Dates and times stay days and seconds, which is how R's models use them."""
    if value.kind is Kind.CHARACTER:
        return [np.nan if text is None else text for text in value.items]
    values, gaps = value.items, np.isnan(value.items)
    if "factor" in value.classes:
        levels = ["NA" if level is None else level for level in value.attribute("levels").items]
        codes = np.nan_to_num(values).astype(int) - 1
        merged, distinct = pd.factorize(np.array(levels, dtype=object))  # a level can be repeated
        codes = np.append(merged, -1)[codes]
        return pd.Categorical.from_codes(codes, list(distinct), ordered="ordered" in value.classes)
    if "haven_labelled_spss" in value.classes:  # SPSS's declared codes
        low, high = value.attribute("na_range").items if value.attribute("na_range") else (1, 0)
        gaps |= np.isin(values, value.attribute("na_values").items)
        gaps |= (low <= values) & (values <= high)
        values = np.where(gaps, np.nan, values)
    if value.kind is Kind.LOGICAL:
        return pd.arrays.BooleanArray(values == 1, gaps) if gaps.any() else values == 1
    if "integer64" in value.classes:  # data.table's long identifiers, kept in doubles' bits
        values = values.view(np.int64)
        gaps = values == np.iinfo(np.int64).min
        if gaps.any() and (np.abs(values[~gaps]) > LARGEST_EXACT).any():
            return pd.arrays.IntegerArray(values, gaps)
    elif value.kind is Kind.DOUBLE:
        return values
    return np.where(gaps, np.nan, values) if gaps.any() else values.astype(np.int64)


def is_map(value: RValue) -> bool:
    """Whether it is one of sf's or sp's."""
    return bool({"sf", "sfc"} & set(value.classes) or value.attribute("polygons"))


def r_map(value: RValue) -> Any:
    """As a GeoDataFrame. sp's has no CRS here, since poly2nb does not look at it either."""
    geopandas = extra_module("geopandas", "geo", "Maps in R files")
    if "sfc" in value.classes:
        return geopandas.GeoDataFrame(geometry=geometry_array(value))
    if "sf" in value.classes:
        return _loaded(value).frame
    table = _loaded(value).frame if value.attribute("data") else None
    return geopandas.GeoDataFrame(table, geometry=sp_polygons(value))


def _table_column(value: RValue) -> Any:
    """With what new data must share: a factor's contrasts, and a time's unit and zone."""
    values = vector(value)
    if "factor" in value.classes and (contrasts := value.attribute("contrasts")):
        return with_contrasts(
            values, ("contrasts", tuple(values.categories), *contrasts_in(contrasts))
        )
    if "POSIXct" in value.classes:
        times, zone = dates.from_seconds(value.items), value.attribute("tzone").first
        with suppress(LookupError, ValueError, OSError):
            return dates.in_zone(times, zone or _UNSTATED_ZONE)
        return dates.in_zone(times, _UNSTATED_ZONE)
    if "Date" in value.classes and not (value.items[np.isfinite(value.items)] % 1).any():
        return dates.from_seconds(value.items * dates.SECONDS_IN["days"])
    return values


def _unit(value: RValue) -> str | None:
    """Of a time that stays a number, because pandas's types would count it in another unit."""
    if "difftime" in value.classes:
        return str(value.attribute("units").first).removesuffix("s")
    return "day" if "Date" in value.classes else None


def contrasts_in(value: RValue) -> tuple[Any, ...]:
    if not _is_matrix(value):
        return (str(value.first) if value.kind is Kind.CHARACTER else "of a sparse matrix",)
    names, columns = zip(*_matrix_columns(value), strict=True)
    return names, *map(tuple, np.array(columns, float).T.tolist())


def _frames_in(name: str, value: RValue) -> Iterator[tuple[str, RValue]]:
    """sp's Spatial*DataFrame classes count, with their frame in the attribute `data`."""
    if "data.frame" in (*value.classes, *value.attribute("data").classes):
        yield name, value
    elif value.kind is Kind.LIST:
        inside = value.by_name().items()
        yield from ((f"{name}${key}", item) for key, item in inside if "data.frame" in item.classes)


def _is_matrix(value: RValue) -> bool:
    return value.kind in VECTORS and len(value.attribute("dim").items) == 2


def _matrix(value: RValue) -> LoadedFrame:
    """As by as.data.frame."""
    row_names, column_names = value.attribute("dimnames").items or (NULL, NULL)
    labels, columns = zip(*_matrix_columns(value), strict=True)
    names = make_unique([label if column_names else f"V{label}" for label in labels])
    return LoadedFrame(_named(pd.DataFrame(dict(zip(names, columns, strict=True))), row_names))


def _loaded(stored: RValue) -> LoadedFrame:
    """A flaw in one column costs only that column."""
    table = stored.attribute("data") if stored.kind is Kind.S4 else stored
    own = table.attribute("row.names")
    # R stores the row names 1 to n in short, as NA and -n.
    is_short = own.kind is Kind.INTEGER and len(own.items) == 2 and np.isnan(own.first)
    rows = int(abs(own.items[1])) if is_short else len(own.items)
    given = [name or f"V{j + 1}" for j, name in enumerate(table.names or [None] * len(table.items))]
    columns: list[tuple[str, Any]] = []
    doubts = []
    for name, column in zip(given, table.items, strict=True):
        try:
            found, note = _columns_of(name, column)
            if own and any(len(values) != rows for _, values in found):
                raise ValueError("it has another length than the table")
        except (ValueError, TypeError, IndexError, RuntimeError) as error:
            found, note = [], f"was left out: {error!s:.100}."
        columns += found
        doubts += [Doubt(None, Severity.NOTE, f"Column {name!r} {note}")] if note else []
    if points := stored.attribute("coords"):  # as in as.data.frame
        columns += [column for column in _matrix_columns(points) if column[0] not in table.names]
    names = make_unique([name for name, _ in columns])
    for name, (old, _) in zip(names, columns, strict=True):
        if name != old:
            message = f"Two columns are called {old!r}. The later one is now {name!r}."
            doubts.append(Doubt(old, Severity.NOTE, message))
    frame = pd.DataFrame(dict(zip(names, (values for _, values in columns), strict=True)))
    frame = _named(frame, NULL if is_short else own)
    units = {name: _unit(column) for name, column in zip(given, table.items, strict=True)}
    numbers = frame.select_dtypes("number")
    if units := {name: unit for name, unit in units.items() if unit and name in numbers}:
        frame.attrs[dates.UNITS] = units
    if shapes := [name for name in names if holds_shapes(frame[name].dtype)]:
        import geopandas

        active = stored.attribute("sf_column").first
        frame = geopandas.GeoDataFrame(frame, geometry=active if active in shapes else shapes[0])
    return LoadedFrame(frame, doubts)


def _columns_of(name: str, column: RValue) -> tuple[list[tuple[str, Any]], str]:
    """What an R column becomes, and anything that its owner should know."""
    size = column.attribute("dim").items
    if "sfc" in column.classes:
        try:
            return [(name, geometry_array(column))], ""
        except ImportError:
            remedy = 'Shapes need the extra "geo": pip install ".[geo]"'
        if (points := point_coordinates(column)) is None:
            return [], f"was left out. {remedy}"
        found = [(f"{name}.{axis}", values) for axis, values in zip("xy", points.T, strict=True)]
        return found, f"became {found[0][0]!r} and {found[1][0]!r}. {remedy}"
    if "POSIXlt" in column.classes:
        return [], f"was left out. Convert it in R, with as.POSIXct({name})."
    if column.kind not in VECTORS or len(size) > 2:
        return [], "is not a plain vector, and was left out."
    if len(size) < 2 or size[1] == 1:  # scale() gives a matrix of one column
        return [(name, _table_column(column))], ""
    return [(f"{name}.{label}", part) for label, part in _matrix_columns(column)], ""


def _named(frame: pd.DataFrame, row_names: RValue) -> pd.DataFrame:
    labels = pd.Series(vector(row_names) if row_names.kind in VECTORS else [])
    is_named = len(labels) == len(frame) > 0 and not labels.hasnans
    if is_named and labels.tolist() != [str(row + 1) for row in range(len(frame))]:
        return with_row_names(frame, labels)
    return frame


def _matrix_columns(matrix: RValue) -> Iterator[tuple[str, Any]]:
    rows, count = map(int, matrix.attribute("dim").items)
    if rows * count != len(matrix.items):
        raise ValueError("a matrix is not of its stated size")
    labels = (matrix.attribute("dimnames").items or [NULL])[-1].items or range(1, count + 1)
    for j, label in enumerate(labels):
        yield str(label), vector(RValue(matrix.kind, matrix.items[j * rows : (j + 1) * rows]))
