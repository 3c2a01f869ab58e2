"""An object as a list of parts that JSON can hold, and back.

A part is `[kind, *values]`. A value is null, a boolean, a number, text, or `[i]` for the earlier
part i. So an object that is shared stays shared, and the last part is the whole.
"""

import dataclasses
import datetime
import math
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal
from functools import cached_property
from importlib import import_module
from typing import Any, NamedTuple
from uuid import UUID

import numpy as np
import pandas as pd
from scipy import sparse

from spplus.errors import InputError
from spplus.releases.upgrades import Upgradable, home_of
from spplus.results.labels import Unlabelled, stand_in_labels
from spplus.tables.dates import in_zone, zone_name
from spplus.tables.foreign import extra_module

# The packages whose classes a result is made of. A pickle has the engines' own as well.
_PACKAGES = "matrices formula families smooths fitting request results models assessment storage"
_ENGINES = "native bridge"


class _Kind(NamedTuple):
    holds: Any  # a type, or several
    apart: Callable[[Any], Iterable[Any]]
    together: Callable[..., Any]


def geo_library(name: str) -> Any:
    return extra_module(name, "geo", "Results that hold a map")


def _plain(values: Any) -> Any:
    """Of a column or an index: numpy's array where it is one, and otherwise pandas's."""
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array


def _frame(index: pd.Index, columns: pd.Index, *arrays: Any) -> pd.DataFrame:
    rows = pd.RangeIndex(len(index))
    by_position = {i: pd.Series(values, rows, values.dtype) for i, values in enumerate(arrays)}
    return pd.DataFrame(by_position, rows).set_axis(index).set_axis(columns, axis=1)


def _sparse(data: np.ndarray, rows: np.ndarray, columns: np.ndarray, *shape: int) -> Any:
    return sparse.coo_array((data, (rows, columns)), shape)


# In order: a subclass before its parent. The names are part of the file's format.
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
    whole: Any, stand_in: Callable[[Any], Any]
) -> tuple[list[list[Any]], list[np.ndarray]]:
    """The parts, and the arrays that they name. `stand_in` says what to keep for each object."""
    parts: list[list[Any]] = []
    arrays: list[np.ndarray] = []
    places: dict[int, tuple[Any, int]] = {}  # with the object, so that its id is not used again

    def value_of(given: Any) -> Any:
        if isinstance(given, np.generic) and given.dtype.kind in "biufU":
            given = given.item()
        if isinstance(given, str | int | None) or (
            isinstance(given, float) and math.isfinite(given)
        ):
            return given
        if id(given) not in places:
            parts.append(part_of(stand_in(given)))
            places[id(given)] = given, len(parts) - 1
        return [places[id(given)][1]]

    def part_of(given: Any) -> list[Any]:
        if isinstance(given, np.ndarray) and given.dtype != object:
            arrays.append(given)
            return ["array", len(arrays) - 1]
        cls = type(given)
        if _is_in(cls.__module__, _PACKAGES) and cls is not Unlabelled:
            return ["object", cls.__module__, cls.__name__, value_of(_attributes(given))]
        by_type = (name for name, kind in _KINDS.items() if isinstance(given, kind.holds))
        name = cls.__name__ if cls.__name__ in ("GeoSeries", "CRS") else next(by_type, None)
        if name is None:
            raise InputError(
                f"This result holds a value of type {cls.__name__}, {given!r:.40}, which cannot be "
                "saved. If it labels a row, leave out `labels=True`."
            )
        return [name, *map(value_of, _KINDS[name].apart(given))]

    value_of(whole)
    return parts, arrays


def put_together(parts: list[list[Any]], array: Callable[[int], np.ndarray], n_bytes: int) -> Any:
    """The whole again. `array` reads one by its number."""
    makers = {name: kind.together for name, kind in _KINDS.items()}
    makers |= {"array": array, "object": _instance}
    made: list[Any] = []
    for kind, *values in parts:
        if kind == "unlabelled":
            check_size(range(values[0]), n_bytes)
        part = makers[kind](*(made[v[0]] if isinstance(v, list) else v for v in values))
        check_size(part, n_bytes)
        made.append(part.tocsr() if kind == "sparse" else part)
    return made[-1]


def check_size(part: Any, n_bytes: int) -> None:
    """Some parts only state their size. A true file holds a byte for each row and coefficient."""
    has_shape = isinstance(part, np.ndarray | pd.Index) or sparse.issparse(part)
    sizes = part.shape if has_shape else [len(part)] if isinstance(part, range) else []
    if max(sizes, default=0) > n_bytes:
        raise ValueError(f"it claims a size of {max(sizes):,}, and holds {n_bytes:,} bytes")


def set_attributes(instance: Any, attributes: dict[str, Any]) -> None:
    """As pickle would, but a file may not hide a method or a constant of the class."""
    cls = type(instance)
    for name in attributes.keys() - getattr(cls, "__dataclass_fields__", {}).keys():
        if hasattr(cls, name) and not isinstance(getattr(cls, name), cached_property):
            raise ValueError(f"{cls.__name__} cannot be given `{name}`")
    if dataclasses.is_dataclass(cls):
        own = {field.name for field in dataclasses.fields(cls)}
        if hidden := attributes.keys() & (cls.__dataclass_fields__.keys() - own):
            raise ValueError(f"{cls.__name__} cannot be given {hidden}")
    if isinstance(instance, Upgradable):
        instance.__setstate__(attributes)
    else:
        vars(instance).update(attributes)


def stored_class(module: str, name: str, *, with_engines: bool = False) -> type | None:
    """Any class that those packages define. A file gives it attributes, and no arguments."""
    module = home_of(module)
    if not _is_in(module, _PACKAGES) and not (with_engines and _is_in(module, _ENGINES)):
        return None
    cls = getattr(import_module(module), name, None)
    return cls if isinstance(cls, type) and cls.__module__ == module else None


def _is_in(module: str, packages: str) -> bool:
    return module.startswith(tuple(f"spplus.{package}." for package in packages.split()))


def _attributes(instance: Any) -> dict[str, Any]:
    """Less those that are computed again on demand."""
    cls, state = type(instance), instance.__getstate__() or {}
    return {k: v for k, v in state.items() if not isinstance(getattr(cls, k, 0), cached_property)}


def _instance(module: str, name: str, attributes: dict[str, Any]) -> Any:
    if (cls := stored_class(module, name)) is None:
        raise ValueError(f"{module}.{name} is no part of a result")
    instance: Any = object.__new__(cls)
    set_attributes(instance, attributes)
    return instance
