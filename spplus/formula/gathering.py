"""Finding the columns that a formula names, in the training table and in new ones."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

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
from spplus.tables import dates
from spplus.tables.frames import Column, Frame, numeric_column
from spplus.tables.levels import as_factor, levels_of, make_factor, with_known_levels, with_levels

_TRUTH = {"FALSE": False, "TRUE": True, "False": False, "True": True, "0": False, "1": True}


@dataclass(frozen=True, eq=False)
class Schema:
    """What the training columns were, so that new ones can be read in the same way."""

    dtypes: Mapping[str, Any]
    reference_systems: Mapping[str, Any]  # the CRS of each geometry column in a smooth
    areas: Mapping[str, pd.DataFrame] | None = None  # see `distinct_areas`
    time_units: Mapping[str, str] | None = None  # of the columns that held dates

    def read(self, nodes: Iterable[Node], frame: Frame, stand_ins: pd.DataFrame) -> Rows:
        """The columns of `stand_ins` are not read: its first row takes their place."""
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
                repeated = stand_ins[name].iloc[np.zeros(len(frame.index), dtype=int)]
                coordinates[name] = frame.beside(repeated.array, name)
            source = name if name in frame else name.rpartition("$")[2]  # `b` serves for `a$b`
            column = coordinates[name] if name in coordinates else frame.column(source)
            if unit := (self.time_units or {}).get(name):
                column = _in_unit(name, column, unit, frame)
            columns[name] = conform(name, column, self.dtypes[name], frame)
        return Rows(columns, frame.index)


def gather_columns(
    nodes: Sequence[Node], frame: Frame, env: Mapping[str, Any], geometries: Iterable[str]
) -> tuple[Rows, Schema]:
    """Each name is a column if the table has it, and is otherwise looked for in `env`."""
    # Standing alone, `T` is a misspelt column, and not R's TRUE.
    built_in = BUILT_IN.keys() - {node.name for node in nodes if isinstance(node, Name)}
    parts = [part for node in nodes for part in walk_operands(node)]
    uses = Counter(part.name for part in parts if isinstance(part, Name))
    converted = _first_arguments(parts, ("as.numeric", "as.integer"))
    as_factors = _first_arguments(parts, FACTOR_FUNCTIONS)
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
        if name in columns and columns[name].is_text and converted[name] == uses[name]:
            columns[name] = conform(name, columns[name], np.dtype(float), frame)
        if name in columns and as_factors[name] == uses[name]:
            columns[name] = _dates_as_labels(columns[name])
    dtypes = {name: column.values.dtype for name, column in columns.items()}
    units = {name: column.time_unit for name, column in columns.items() if column.time_unit}
    return Rows(columns, frame.index), Schema(dtypes, reference_systems, areas, units)


def _first_arguments(parts: Iterable[Node], functions: Sequence[str]) -> Counter[str]:
    """How often each name goes straight into one of these functions."""
    calls = (part for part in parts if isinstance(part, Call) and part.function in functions)
    return Counter(first.name for call in calls if isinstance(first := call.arguments[0], Name))


def _dates_as_labels(column: Column) -> Column:
    if column.time_unit is None:
        return column
    codes, distinct = pd.factorize(column.values, sort=True)
    return Column(make_factor(codes, dates.as_labels(distinct, column.time_unit)), column.gaps)


def _in_unit(name: str, column: Column, unit: str, frame: Frame) -> Column:
    """New dates as the fit counted its own. Numbers are taken to be in that unit."""
    if column.is_text and dates.look_like_dates(levels_of(column.values)):
        times = pd.to_datetime(np.asarray(column.values), format="ISO8601", errors="coerce")
        if times.isna().sum() == column.values.isna().sum():
            column = frame.beside(times, f"`{name}`")
    if column.time_unit is None:
        return column
    return numeric_column(
        column.values * dates.SECONDS_IN[column.time_unit] / dates.SECONDS_IN[unit]
    )


def _is_array(value: Any) -> bool:
    is_scalar = isinstance(value, str) or getattr(value, "ndim", None) == 0
    return hasattr(value, "__len__") and not is_scalar


def conform(name: str, column: Column, dtype: Any, frame: Frame) -> Column:
    values = column.values
    if isinstance(dtype, pd.CategoricalDtype):
        values = _dates_as_labels(column).values
        factor = with_levels(as_factor(values), dtype.categories.tolist(), bool(dtype.ordered))
        return Column(factor, column.gaps)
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
