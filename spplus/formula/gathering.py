"""The gathering of the columns that a formula names, from the training table or a new table."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spplus.errors import InputError, warn
from spplus.errors.messages import listing
from spplus.errors.refusals import refuse
from spplus.formula.evaluator import FACTOR_FUNCTIONS
from spplus.formula.geometry import (
    area_name,
    coordinate_names,
    distinct_areas,
    geometry_columns,
    known_areas,
    new_coordinates,
)
from spplus.formula.options import BUILT_IN, member_of
from spplus.formula.rows import Rows
from spplus.formula.signatures import operand_names, walk_operands
from spplus.formula.stray_text import text_to_numbers
from spplus.formula.syntax import Call, Name, Node
from spplus.matrices.arrays import FloatArray
from spplus.tables import dates
from spplus.tables.cells import LOGICAL
from spplus.tables.frames import Column, Frame, numeric_column
from spplus.tables.levels import (
    LARGEST_EXACT,
    as_factor,
    level_label,
    levels_of,
    make_factor,
    plain_label,
    used_levels,
    with_known_levels,
    with_levels,
)

_TRUTH = {"FALSE": False, "TRUE": True, "False": False, "True": True, "0": False, "1": True}
_OFFSET = re.compile(r":\d\d(\.\d+)? ?(z|utc|[-+][\d:]+)\s*$", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Schema:
    """The types of the training columns, so that new columns can be read in the same way."""

    dtypes: Mapping[str, Any]
    reference_systems: Mapping[str, Any]  # the CRS of each geometry column in a smooth
    areas: Mapping[str, pd.DataFrame] | None = None  # see `distinct_areas`
    time_units: Mapping[str, str] | None = None  # the unit of each column that held dates
    # The time zone of each such column, or None if a saved file lacks the zones.
    time_zones: Mapping[str, dates.Zone] | None = None

    def read(self, nodes: Iterable[Node], frame: Frame, stand_ins: pd.DataFrame) -> Rows:
        """Read the columns that these expressions use from a new table, with the training types.

        A column of `stand_ins` is not read from the table: its first known value fills every row.
        """
        names = [name for node in nodes for name in operand_names(node) if name in self.dtypes]
        coordinates: dict[str, Column] = {}
        for geometry, crs in self.reference_systems.items():
            if (x := coordinate_names(geometry)[0]) in names and x not in stand_ins:
                coordinates |= new_coordinates(geometry, frame, crs)
            if self.areas and (area := area_name(geometry)) in names and area not in stand_ins:
                coordinates[area] = known_areas(geometry, frame, crs, self.areas[geometry])
        columns = {}
        for name in dict.fromkeys(names):
            if name in stand_ins:
                first = stand_ins[name].notna().argmax()
                repeated = stand_ins[name].iloc[np.full(len(frame.index), first)]
                coordinates[name] = frame.beside(repeated.array, name)
            source = name if name in frame else name.rpartition("$")[2]  # `b` serves for `a$b`
            column = coordinates[name] if name in coordinates else frame.column(source)
            if name not in stand_ins:
                column = self._in_fitted_time(name, column, frame)
            columns[name] = conform(name, column, self.dtypes[name], frame)
        return Rows(columns, frame.index)

    def _in_fitted_time(self, name: str, column: Column, frame: Frame) -> Column:
        """Convert a new column of times to the unit and time zone that the fit used.

        Plain numbers are taken to be in that unit already.
        """
        unit, zones = (self.time_units or {}).get(name), self.time_zones
        is_factor = isinstance(self.dtypes[name], pd.CategoricalDtype)
        if unit and not is_factor:
            column = _dates_from_text(name, column, frame)
        if column.time_unit is None:
            return column
        if unit is None:
            if not is_factor and zones is not None:
                refuse(
                    "new_times",
                    f"`{name}` was plain numbers in the fit, and newdata's times would be counted "
                    f"in {column.time_unit.removesuffix('s')}s, from 1970 if they are dates. Give "
                    "newdata numbers of the fit's kind.",
                )
            return replace(column, time_zone=None)  # a file that lacks zones has labels in UTC
        seconds = column.values * dates.SECONDS_IN[column.time_unit]
        zone = None if zones is None else zones[name]
        if zones is not None and {unit, column.time_unit} <= set(dates.DATE_UNITS):
            seconds = _in_zone(name, seconds, column.time_zone, zone)
        return Column(seconds / dates.SECONDS_IN[unit], column.gaps, False, unit, zone)


def gather_columns(
    nodes: Sequence[Node],
    frame: Frame,
    env: Mapping[str, Any],
    geometries: Iterable[str],
    area_nodes: Iterable[Node] = (),
) -> tuple[Rows, Schema]:
    """Return the columns that these expressions use, and the schema for reading new tables alike.

    A name is a column if the table has it, and is otherwise looked for in `env`.
    """
    # Standing alone, `T` is a misspelt column, and not R's TRUE.
    built_in = BUILT_IN.keys() - {node.name for node in nodes if isinstance(node, Name)}
    parts = [part for node in nodes for part in walk_operands(node)]
    uses = Counter(part.name for part in parts if isinstance(part, Name))
    converted = _first_arguments(parts, ("as.numeric", "as.integer"))
    as_factors = _first_arguments(parts, FACTOR_FUNCTIONS)
    compared = _operands(parts, ("==", "!=", "%in%"))
    naming = {node.name for node in area_nodes if isinstance(node, Name)}
    columns: dict[str, Column] = {}
    reference_systems, areas = {}, {}
    for name in geometries:
        geometry = frame.geometry(name)
        if coordinate_names(name)[0] in uses:
            columns |= geometry_columns(name, geometry)
        if area_name(name) in uses:
            columns[area_name(name)], areas[name] = distinct_areas(geometry)
        reference_systems[name] = geometry.crs
    members = {part.name for part in parts if isinstance(part, Name) and part.is_verbatim}
    for name in uses:
        if name in columns:
            continue
        if name in members and name not in frame:
            if _is_array(value := env[name] if name in env else member_of(env, name)):
                columns[name] = frame.beside(value, f"`{name}`")
        elif name in frame or (name not in env and name not in built_in):
            columns[name] = frame.column(name)
        elif name in env and _is_array(env[name]):
            columns[name] = frame.beside(env[name], f"`{name}` in env")
    timed = {name: column for name, column in columns.items() if column.time_unit}
    for name, column in columns.items():
        if column.is_text and converted[name] == uses[name]:
            columns[name] = conform(name, column, np.dtype(float), frame)
        elif as_factors[name] == uses[name] > 0:
            columns[name] = _dates_as_labels(column.as_labels(name))
        elif name in naming:
            columns[name] = column.as_labels(name)
        elif as_factors[name] or compared[name]:
            are_only_labels = as_factors[name] + compared[name] == uses[name]
            columns[name] = _long_numbers(name, column, are_only_labels, as_factors[name] > 0)
    dtypes = {name: column.values.dtype for name, column in columns.items()}
    units = {name: str(column.time_unit) for name, column in timed.items()}
    zones = {name: column.time_zone for name, column in timed.items()}
    return Rows(columns, frame.index), Schema(dtypes, reference_systems, areas, units, zones)


def _long_numbers(name: str, column: Column, are_only_labels: bool, is_factor: bool) -> Column:
    """Return long whole numbers as exact labels, if the formula uses them only as labels.

    Floats, or the labels made from floats, could mistake one such number for another. A column that
    is also used as a number is returned unchanged, or refused if that would merge values.
    """
    if column.integers is None or not (is_factor or np.nanmax(abs(column.values)) > LARGEST_EXACT):
        return column
    labels = column.as_labels(name)
    if are_only_labels:
        return labels
    if len(as_factor(column.values).categories) < len(labels.values.categories):
        raise InputError(
            f"`{name}` has numbers that differ only beyond their 15th digit, and the formula uses "
            "it both as a number and as a label. Copy the column for one of those uses."
        )
    return column


def _operands(parts: Iterable[Node], functions: Sequence[str]) -> Counter[str]:
    """Count how often each name is a direct argument of one of these functions."""
    calls = (part for part in parts if isinstance(part, Call) and part.function in functions)
    return Counter(
        operand.name for call in calls for operand in call.arguments if isinstance(operand, Name)
    )


def _first_arguments(parts: Iterable[Node], functions: Sequence[str]) -> Counter[str]:
    """Count how often each name is the first argument of one of these functions."""
    calls = (part for part in parts if isinstance(part, Call) and part.function in functions)
    return Counter(first.name for call in calls if isinstance(first := call.arguments[0], Name))


def _dates_as_labels(column: Column) -> Column:
    """Return a column of dates as a factor of their labels, and any other column unchanged."""
    if (unit := column.time_unit) is None or unit not in dates.DATE_UNITS:
        return column
    codes, distinct = pd.factorize(column.values, sort=True)
    return Column(
        make_factor(codes, dates.as_labels(distinct, unit, column.time_zone)), column.gaps
    )


def _dates_from_text(name: str, column: Column, frame: Frame) -> Column:
    """Return a text column as times if all its cells are ISO 8601 dates, and else unchanged."""
    if not column.is_text or not dates.look_like_dates(labels := levels_of(column.values)):
        return column
    # Offsets may differ from row to row, as summer time begins.
    has_offset = [bool(_OFFSET.search(label)) for label in labels]
    if any(has_offset) and not all(has_offset):
        raise InputError(f"`{name}` gives a time zone in some rows only. Give it in all or none.")
    text = np.asarray(column.values)
    times = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=any(has_offset))
    return frame.beside(times, f"`{name}`") if times.isna().sum() == pd.isna(text).sum() else column


def _in_zone(
    name: str, seconds: FloatArray, new_zone: dates.Zone, fitted_zone: dates.Zone
) -> FloatArray:
    """Return new times, in seconds, as the fit counted time.

    They change only if just one of the new column and the fitted column has a time zone. Both are
    then taken to show the local time of that zone, with a warning or a refusal.
    """
    zone = fitted_zone if new_zone is None else new_zone
    if (new_zone is None) == (fitted_zone is None) or zone in dates.UTC:
        return seconds
    if new_zone is None:
        warn(
            f"`{name}` has no time zone in newdata, so it is taken to be in the fit's, "
            f"{dates.tzinfo(zone)}. To say which it is in, use .dt.tz_localize()."
        )
        return dates.from_the_clock(seconds, zone, f"`{name}`")
    refuse(
        "new_times",
        f"`{name}` had no time zone in the fit, which need not have been in newdata's, "
        f"{dates.tzinfo(zone)}. To say which it was in, use "
        ".dt.tz_convert(zone).dt.tz_localize(None) on newdata.",
    )
    return dates.on_the_clock(seconds, zone)


def _is_array(value: Any) -> bool:
    is_scalar = isinstance(value, str) or getattr(value, "ndim", None) == 0
    return hasattr(value, "__len__") and not is_scalar


def conform(name: str, column: Column, dtype: Any, frame: Frame) -> Column:
    """Convert a column to `dtype`, which is a factor with given levels, booleans or floats."""
    values = column.values
    if isinstance(dtype, pd.CategoricalDtype):
        levels = dtype.categories.tolist()
        factor = as_factor(_dates_as_labels(column.as_labels(name)).values)
        if not isinstance(values, pd.Categorical):
            factor = _spelt_as_fitted(name, factor, levels)
        return Column(with_levels(factor, levels, bool(dtype.ordered)), column.gaps)
    if values.dtype == dtype:
        return column
    if dtype.kind == "b":
        factor = as_factor(values)
        if not set(levels_of(factor)) <= set(_TRUTH):
            factor = with_known_levels(factor, ["FALSE", "TRUE"], False, name)
        truth = np.array([*(_TRUTH[level] for level in levels_of(factor)), False])
        return Column(truth[factor.codes], column.gaps)
    if isinstance(values, pd.Categorical):
        return numeric_column(text_to_numbers(name, values, frame.name_row))
    return numeric_column(values if column.gaps is None else np.where(column.gaps, np.nan, values))


def _spelt_as_fitted(name: str, factor: pd.Categorical, levels: list[str]) -> pd.Categorical:
    """Return new values with the spelling of the fitted text levels that they stand for.

    A file reader that meets only the level "F" or "01" makes FALSE or 1 of it.
    """
    spellings: dict[str, list[str]] = {}
    for level in levels if not set(used_levels(factor)) <= set(levels) else ():
        as_read = level_label(LOGICAL[level]) if level in LOGICAL else plain_label(level)
        spellings.setdefault(as_read, []).append(level)
    labels = []
    for label in levels_of(factor):
        matches = [label] if label in levels else spellings.get(plain_label(label), [label])
        if len(matches) > 1:
            raise InputError(
                f"`{name}` was text in the fit, and newdata's {label} could be any of its levels "
                f"{listing(matches)}. Give the column as text."
            )
        labels += matches
    return make_factor(factor.codes, labels)
