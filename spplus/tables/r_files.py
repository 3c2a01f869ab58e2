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

# The zone for R's times that state none, which R shows in the local zone. They are right as
# instants, and since this zone is not called UTC, new times that have no zone get a warning.
_UNSTATED_ZONE = "Etc/GMT+0"


def read_r_file(path: Path, options: ReadOptions) -> LoadedFrame:
    """Read the only data frame in an R file, or the object that `options.table` names.

    A file with no data frame may give a matrix or a map instead.
    """
    content = path.read_bytes()
    with reading("an R data file"):
        stored = unserialise(content, options.encoding)
        objects = stored.by_name() if stored.kind is Kind.PAIRLIST else {path.stem: stored}
        frames = dict(pair for item in objects.items() for pair in _frames_in(*item))
        # Frames inside lists, such as a model's data, are offered only where there are no others.
        names = [name for name in frames if "$" not in name or name == options.table]
        # Matrices and maps are offered only where there is no data frame.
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
    """Return the message for an R file with no data frame, listing what the file does hold."""
    kinds = {name: [*value.classes, value.kind.name.lower()][0] for name, value in objects.items()}
    is_raster = any("Raster" in kind for kind in kinds.values())
    remedy = "writeRaster(r, 'r.tif'), for predict_raster()" if is_raster else "saveRDS(data, path)"
    held = listing(f"{name}: {kind}" for name, kind in kinds.items())
    return f"The file holds no data frame, but {held}. In R, write what you need with {remedy}."


def vector(value: RValue) -> Any:
    """Convert an R vector to a list of text, a Categorical or an array, keeping missing values.

    Dates and times stay days and seconds, which is how R's models use them.
    """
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
    """Return True if an R object is an sf object or geometry column, or holds sp's polygons."""
    return bool({"sf", "sfc"} & set(value.classes) or value.attribute("polygons"))


def r_map(value: RValue) -> Any:
    """Convert an sf or sp map to a GeoDataFrame.

    An sp map gets no CRS, because spdep's poly2nb does not look at its CRS either.
    """
    geopandas = extra_module("geopandas", "geo", "Maps in R files")
    if "sfc" in value.classes:
        return geopandas.GeoDataFrame(geometry=geometry_array(value))
    if "sf" in value.classes:
        return _loaded(value).frame
    table = _loaded(value).frame if value.attribute("data") else None
    return geopandas.GeoDataFrame(table, geometry=sp_polygons(value))


def _table_column(value: RValue) -> Any:
    """Convert an R vector to a column for a frame, with dates and times as pandas's types.

    The column keeps what new data must share: a factor's contrasts, and a time's unit and zone.
    """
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
    """Return the time unit of an R difftime or Date, such as "hour", or None for other classes.

    The unit is needed where the column stays numbers, because pandas's types would count it in
    another unit.
    """
    if "difftime" in value.classes:
        return str(value.attribute("units").first).removesuffix("s")
    return "day" if "Date" in value.classes else None


def contrasts_in(value: RValue) -> tuple[Any, ...]:
    """Convert the `contrasts` attribute of an R factor to a tuple.

    A matrix gives its column names, followed by a row for each level. Otherwise the one item is the
    name of the contrast function, or "of a sparse matrix".
    """
    if not _is_matrix(value):
        return (str(value.first) if value.kind is Kind.CHARACTER else "of a sparse matrix",)
    names, columns = zip(*_matrix_columns(value), strict=True)
    return names, *map(tuple, np.array(columns, float).T.tolist())


def _frames_in(name: str, value: RValue) -> Iterator[tuple[str, RValue]]:
    """Yield the name and value of an R object if it is a data frame, or of each frame it lists.

    sp's Spatial*DataFrame classes count, with their frame in the attribute `data`.
    """
    if "data.frame" in (*value.classes, *value.attribute("data").classes):
        yield name, value
    elif value.kind is Kind.LIST:
        inside = value.by_name().items()
        yield from ((f"{name}${key}", item) for key, item in inside if "data.frame" in item.classes)


def _is_matrix(value: RValue) -> bool:
    return value.kind in VECTORS and len(value.attribute("dim").items) == 2


def _matrix(value: RValue) -> LoadedFrame:
    """Convert an R matrix to a frame, as R's as.data.frame does."""
    row_names, column_names = value.attribute("dimnames").items or (NULL, NULL)
    labels, columns = zip(*_matrix_columns(value), strict=True)
    names = make_unique([label if column_names else f"V{label}" for label in labels])
    return LoadedFrame(_named(pd.DataFrame(dict(zip(names, columns, strict=True))), row_names))


def _loaded(stored: RValue) -> LoadedFrame:
    """Convert an R data frame to a pandas or GeoPandas frame, with doubts about its columns.

    A column that cannot be converted is left out with a doubt, and the other columns are kept.
    """
    table = stored.attribute("data") if stored.kind is Kind.S4 else stored
    row_names = table.attribute("row.names")
    # R stores the row names 1 to n in short, as NA and -n.
    is_short = (
        row_names.kind is Kind.INTEGER and len(row_names.items) == 2 and np.isnan(row_names.first)
    )
    rows = int(abs(row_names.items[1])) if is_short else len(row_names.items)
    stored_names = [
        name or f"V{j + 1}" for j, name in enumerate(table.names or [None] * len(table.items))
    ]
    columns: list[tuple[str, Any]] = []
    doubts = []
    for name, column in zip(stored_names, table.items, strict=True):
        try:
            converted, note = _columns_of(name, column)
            if row_names and any(len(values) != rows for _, values in converted):
                raise ValueError("it has another length than the table")
        except (ValueError, TypeError, IndexError, RuntimeError) as error:
            converted, note = [], f"was left out: {error!s:.100}."
        columns += converted
        doubts += [Doubt(None, Severity.NOTE, f"Column {name!r} {note}")] if note else []
    if points := stored.attribute("coords"):  # as in as.data.frame
        columns += [column for column in _matrix_columns(points) if column[0] not in table.names]
    names = make_unique([name for name, _ in columns])
    for name, (old, _) in zip(names, columns, strict=True):
        if name != old:
            message = f"Two columns are called {old!r}. The later one is now {name!r}."
            doubts.append(Doubt(old, Severity.NOTE, message))
    frame = pd.DataFrame(dict(zip(names, (values for _, values in columns), strict=True)))
    frame = _named(frame, NULL if is_short else row_names)
    units = {name: _unit(column) for name, column in zip(stored_names, table.items, strict=True)}
    numbers = frame.select_dtypes("number")
    if units := {name: unit for name, unit in units.items() if unit and name in numbers}:
        frame.attrs[dates.UNITS] = units
    if shapes := [name for name in names if holds_shapes(frame[name].dtype)]:
        import geopandas

        active = stored.attribute("sf_column").first
        frame = geopandas.GeoDataFrame(frame, geometry=active if active in shapes else shapes[0])
    return LoadedFrame(frame, doubts)


def _columns_of(name: str, column: RValue) -> tuple[list[tuple[str, Any]], str]:
    """Return the (name, values) pairs that an R column becomes, and a note for the user or ""."""
    size = column.attribute("dim").items
    if "sfc" in column.classes:
        try:
            return [(name, geometry_array(column))], ""
        except ImportError:
            remedy = 'Shapes need the extra "geo": pip install ".[geo]"'
        if (points := point_coordinates(column)) is None:
            return [], f"was left out. {remedy}"
        axes = [(f"{name}.{axis}", values) for axis, values in zip("xy", points.T, strict=True)]
        return axes, f"became {axes[0][0]!r} and {axes[1][0]!r}. {remedy}"
    if "POSIXlt" in column.classes:
        return [], f"was left out. Convert it in R, with as.POSIXct({name})."
    if column.kind not in VECTORS or len(size) > 2:
        return [], "is not a plain vector, and was left out."
    if len(size) < 2 or size[1] == 1:  # scale() gives a matrix of one column
        return [(name, _table_column(column))], ""
    return [(f"{name}.{label}", part) for label, part in _matrix_columns(column)], ""


def _named(frame: pd.DataFrame, row_names: RValue) -> pd.DataFrame:
    """Return the frame with R's row names as its index, unless they only count the rows."""
    labels = pd.Series(vector(row_names) if row_names.kind in VECTORS else [])
    is_named = len(labels) == len(frame) > 0 and not labels.hasnans
    if is_named and labels.tolist() != [str(row + 1) for row in range(len(frame))]:
        return with_row_names(frame, labels)
    return frame


def _matrix_columns(matrix: RValue) -> Iterator[tuple[str, Any]]:
    """Yield each column of an R matrix as its name, or else its number, and its values."""
    rows, count = map(int, matrix.attribute("dim").items)
    if rows * count != len(matrix.items):
        raise ValueError("a matrix is not of its stated size")
    labels = (matrix.attribute("dimnames").items or [NULL])[-1].items or range(1, count + 1)
    for j, label in enumerate(labels):
        yield str(label), vector(RValue(matrix.kind, matrix.items[j * rows : (j + 1) * rows]))
