"""The conversion of an object to a list of parts that JSON can hold, and back.

A part is `[kind, *values]`, and an object of spplus is `["record", tag, {field: value}]`. A
value is null, a boolean, a number, text, or `[i]` for the earlier part i. So an object that is
shared stays shared, and the last part is the whole.
"""

import datetime
import math
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal
from typing import Any, NamedTuple
from uuid import UUID

import numpy as np
import pandas as pd
from scipy import sparse

from spplus.results.labels import Unlabelled, stand_in_labels
from spplus.storage.records import as_record
from spplus.tables.dates import in_zone, zone_name
from spplus.tables.foreign import extra_module


class _Kind(NamedTuple):
    """A kind of part: the types that it covers, and how to take a value apart and rebuild it."""

    holds: Any  # a type, or several
    apart: Callable[[Any], Iterable[Any]]
    together: Callable[..., Any]


def geo_library(name: str) -> Any:
    """Import an optional library for maps, or refuse with advice to install the extra "geo"."""
    return extra_module(name, "geo", "Results that hold a map")


def _plain(values: Any) -> Any:
    """Return a column's or index's values as a numpy array, or a pandas array for other dtypes."""
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array


def _frame(index: pd.Index, columns: pd.Index, *arrays: Any) -> pd.DataFrame:
    rows = pd.RangeIndex(len(index))
    by_position = {i: pd.Series(values, rows, values.dtype) for i, values in enumerate(arrays)}
    return pd.DataFrame(by_position, rows).set_axis(index).set_axis(columns, axis=1)


def _sparse(data: np.ndarray, rows: np.ndarray, columns: np.ndarray, *shape: int) -> Any:
    return sparse.coo_array((data, (rows, columns)), shape)


# The first match is used, so a subclass precedes its parent. The names are part of the format.
_KINDS = {
    "float": _Kind(float, lambda v: [str(v)], float),
    "unlabelled": _Kind(Unlabelled, iter, stand_in_labels),
    "tuple": _Kind(tuple, iter, lambda *items: items),
    "list": _Kind(list | range, iter, lambda *items: list(items)),
    "set": _Kind(set | frozenset, iter, lambda *items: frozenset(items)),
    "dict": _Kind(
        Mapping, lambda v: (list(v), list(v.values())), lambda k, v: dict(zip(k, v, strict=True))
    ),
    "slice": _Kind(slice, lambda v: (v.start, v.stop, v.step), slice),
    "bytes": _Kind(bytes, lambda v: [v.hex()], bytes.fromhex),
    "decimal": _Kind(Decimal, lambda v: [str(v)], Decimal),
    "uuid": _Kind(UUID, lambda v: [str(v)], UUID),
    "NA": _Kind(type(pd.NA), lambda _: (), lambda: pd.NA),
    "NaT": _Kind(type(pd.NaT), lambda _: (), lambda: pd.NaT),
    "time": _Kind(
        datetime.datetime,
        lambda v: (np.array(pd.Timestamp(v).asm8), zone_name(v.tzinfo)),
        lambda utc, zone: in_zone(pd.Timestamp(utc[()]), zone),
    ),
    "date": _Kind(datetime.date, lambda v: [v.isoformat()], datetime.date.fromisoformat),
    "interval": _Kind(pd.Interval, lambda v: (v.left, v.right, v.closed), pd.Interval),
    "period": _Kind(pd.Period, lambda v: (str(v), v.freqstr), pd.Period),
    "dtype": _Kind(np.dtype, lambda v: [v.str], np.dtype),
    "levels": _Kind(pd.CategoricalDtype, lambda v: (v.categories, v.ordered), pd.CategoricalDtype),
    "objects": _Kind(
        np.ndarray,
        lambda v: (v.shape, *v.flat),
        lambda shape, *items: np.fromiter(items, object, len(items)).reshape(shape),
    ),
    "factor": _Kind(
        pd.Categorical,
        lambda v: (v.codes, v.dtype),
        lambda codes, levels: pd.Categorical.from_codes(codes, dtype=levels),
    ),
    "times": _Kind(
        pd.arrays.DatetimeArray,
        lambda v: (v.tz_convert(None).to_numpy(), zone_name(v.tz)),
        lambda utc, zone: in_zone(pd.array(utc), zone),
    ),
    "pandas array": _Kind(
        pd.api.extensions.ExtensionArray,
        lambda v: (str(v.dtype), *v),
        lambda dtype, *items: pd.Series(items, dtype=dtype).array,
    ),
    "range index": _Kind(
        pd.RangeIndex,
        lambda v: (v.start, v.stop, v.step, v.name),
        lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    ),
    "multi-index": _Kind(
        pd.MultiIndex,
        lambda v: (list(v.levels), list(v.codes), list(v.names)),
        lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    ),
    "index": _Kind(
        pd.Index,
        lambda v: (_plain(v), v.name),
        lambda values, name: pd.Index(values, values.dtype, name=name, tupleize_cols=False),
    ),
    "frame": _Kind(
        pd.DataFrame, lambda v: (v.index, v.columns, *(_plain(c) for _, c in v.items())), _frame
    ),
    "series": _Kind(
        pd.Series,
        lambda v: (_plain(v), v.index, v.name),
        lambda values, index, name: pd.Series(values, index, values.dtype, name),
    ),
    "sparse": _Kind(
        sparse.sparray | sparse.spmatrix,
        lambda v: ((m := v.tocoo()).data, m.row, m.col, *m.shape),
        _sparse,
    ),
    # These two are known by their class's name, so that saving imports no optional library.
    "GeoSeries": _Kind(
        (),
        lambda v: (list(v.to_wkb()), v.index, v.crs, v.name),
        lambda shapes, index, crs, name: (
            geo_library("geopandas").GeoSeries.from_wkb(shapes, index, crs).rename(name)
        ),
    ),
    "CRS": _Kind((), lambda v: [v.srs], lambda text: geo_library("pyproj").CRS(text)),
}


def take_apart(
    whole: Any, stand_in: Callable[[Any], Any], otherwise: Callable[[Any], list[Any]]
) -> tuple[list[list[Any]], list[np.ndarray]]:
    """Return the parts of an object, and the arrays that they refer to by number.

    `stand_in` gives what to keep in place of each object. `otherwise` gives the part for a value
    that is neither one of our records nor of a kind that is listed here.
    """
    parts: list[list[Any]] = []
    arrays: list[np.ndarray] = []
    places: dict[int, tuple[Any, int]] = {}  # each object is held, so that its id is not reused

    def value_of(value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        is_finite = isinstance(value, float) and math.isfinite(value)
        if is_finite or isinstance(value, str | int | None):
            return value
        if id(value) not in places:
            parts.append(part_of(stand_in(value)))
            places[id(value)] = value, len(parts) - 1
        return [places[id(value)][1]]

    def part_of(value: Any) -> list[Any]:
        if isinstance(value, np.ndarray) and value.dtype != object:
            arrays.append(value)
            return ["array", len(arrays) - 1]
        if record := as_record(value):
            tag, fields = record
            return ["record", tag, {name: value_of(field) for name, field in fields.items()}]
        by_type = (name for name, kind in _KINDS.items() if isinstance(value, kind.holds))
        class_name = type(value).__name__
        name = class_name if class_name in ("GeoSeries", "CRS") else next(by_type, None)
        return (
            otherwise(value) if name is None else [name, *map(value_of, _KINDS[name].apart(value))]
        )

    value_of(whole)
    return parts, arrays


def put_together(
    parts: list[list[Any]], other_kinds: Mapping[str, Callable[..., Any]], n_bytes: int
) -> Any:
    """Return the object that has these parts. `other_kinds` makes the arrays and the records."""
    makers = {name: kind.together for name, kind in _KINDS.items()} | dict(other_kinds)
    made: list[Any] = []

    def resolved(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: resolved(field) for name, field in value.items()}
        return made[value[0]] if isinstance(value, list) else value

    for kind, *values in parts:
        if kind == "unlabelled":
            check_size(range(values[0]), n_bytes)
        part = makers[kind](*map(resolved, values))
        check_size(part, n_bytes)
        made.append(part.tocsr() if kind == "sparse" else part)
    return made[-1]


def check_size(part: Any, n_bytes: int) -> None:
    """Refuse a part that claims a dimension greater than the number of bytes in the file.

    Some parts, such as ranges and sparse matrices, only state their size. A true file holds at
    least a byte for each row and coefficient.
    """
    has_shape = isinstance(part, np.ndarray | pd.Index) or sparse.issparse(part)
    sizes = part.shape if has_shape else [len(part)] if isinstance(part, range) else []
    if max(sizes, default=0) > n_bytes:
        raise ValueError(f"it claims a size of {max(sizes):,}, and holds {n_bytes:,} bytes")
