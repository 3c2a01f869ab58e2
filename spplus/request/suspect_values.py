"""Checks for data that mgcv fits in silence, though they are seldom what was meant."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from spplus.errors import BasisWarning, FormulaError, warn
from spplus.errors.messages import listing, option, row_name
from spplus.errors.refusals import allowing, refuse
from spplus.formula.design import Design, Predictors
from spplus.formula.evaluator import FACTOR_FUNCTIONS
from spplus.formula.options import Constants, as_vector
from spplus.formula.parser import COMPARISONS
from spplus.formula.reading import response_parts
from spplus.formula.recipe import area_variables, predictor_nodes
from spplus.formula.signatures import match_arguments, operand_names
from spplus.formula.specification import SmoothSpec
from spplus.formula.syntax import Call, Name, Node
from spplus.matrices.arrays import BoolArray, FloatArray
from spplus.smooths.options import read_options

_NINES = [
    sign * (10.0**digits - less)
    for sign in (1, -1)
    for digits in range(2, 10)
    for less in (1, 2, 0.1, 0.01)
]
_OTHERS = [-9, -888, -8888, -7777, -32768, -32767, 32767, 65535, -(2**31)]
_CODES = np.sort(np.array(_NINES + _OTHERS, dtype=np.float32))
# Most columns lie within this span, which has no code, and so are spared a search.
_NO_CODES = _CODES[_CODES < 0].max() + 1, _CODES[_CODES > 0].min() - 1
_FILL_VALUES = 1e19  # and larger, as rasters and netCDF files have
# How far from the others a value must lie, as a multiple of their range.
_FAR_CODE, _FAR_SMALL_CODE, _FAR_VALUE = 1, 3, 100
_ALONE = 3  # how far a negative code must lie, as a multiple of the others' widest gap
# How far a site must lie, as a multiple of the other sites' greatest distance from their centre.
_FAR_ORIGIN, _FAR_SITE = 2, 10
_ENOUGH = 20  # the number of rows that is needed to tell what is far


def check_suspect_values(design: Design) -> None:
    """Refuse missing-value codes and numbered groups, and warn of stray sites and far values."""
    rows, on_maps = design.predictors, set[str]()
    for spec in design.formula.all_smooths:
        _check_numbered_groups(design, spec)
    for name, values in (measurements := _measurements(design)).items():
        check_codes(rows, name, values)
    if len(rows.table) < _ENOUGH:
        return
    for spec in (spec for spec in design.formula.smooths if not spec.matrices):
        for margin in read_options(spec).margins:
            names = [n for n in margin.names if isinstance(rows.variables[n], np.ndarray)]
            if len(names) == 2 and spec.traits[names[0]].has_edges and on_maps.isdisjoint(names):
                on_maps.update(names)
                _check_stray_sites(design, names)
    for name, values in measurements.items():
        if name in rows.table and name not in on_maps:
            _warn_of_far_value(rows, name, values)


def check_new_values(design: Design, rows: Predictors, new: pd.DataFrame) -> None:
    """Refuse a missing-value code in new rows, if it is far from the new and fitted values."""
    with allowing(design.allow):
        for name, fitted in _measurements(design).items():
            if name in new and new[name].dtype.kind == "f":
                check_codes(rows, name, new[name].to_numpy(), fitted)


def _measurements(design: Design) -> dict[str, FloatArray]:
    """Return the values of the numeric columns whose size enters the model, by name.

    Columns that are only labels are left out, since a factor's level 99 is only a name.
    """
    formula, areas = design.formula, area_variables(design.formula.all_smooths).values()
    nodes = [*response_parts(formula.response), *predictor_nodes(formula)]
    nodes = [node for node in nodes if node not in areas]
    tables = [design.predictors.table, *(argument.table for argument in design.arguments)]
    sized = {
        name
        for node in (*nodes, *(argument.node for argument in design.arguments))
        for name in _sized(node)
    }
    return {
        str(name): column.to_numpy()
        for table in tables
        for name, column in table.items()
        if name in sized and column.dtype.kind == "f"
    }


def _sized(node: Node) -> Iterator[str]:
    """Yield the names of the columns whose numeric size enters an expression.

    Left out are columns that are only labels, and columns that an ifelse() tests for a
    missing-value code.
    """
    if isinstance(node, Name):
        yield node.name
    if not isinstance(node, Call) or node.function in (*FACTOR_FUNCTIONS, "==", "!=", "%in%"):
        return
    operands = match_arguments(node)[0]
    screened = _screened(operands[0]) if node.function == "ifelse" else ()
    yield from (name for part in operands for name in _sized(part) if name not in screened)


def _screened(test: Node) -> list[str]:
    """Return the columns in a condition if it compares with a missing-value code, or else []."""
    if isinstance(test, Call) and test.function in (*COMPARISONS, "%in%"):
        with suppress(FormulaError, TypeError, ValueError):
            limits = np.array(as_vector(Constants({}).value(test.arguments[1])), dtype=float)
            return operand_names(test) if _are_codes(limits).any() else []
    return []


def check_codes(rows: Predictors, name: str, values: FloatArray, fitted: Any = ()) -> None:
    """Refuse a value such as -9999 that is a usual missing-value code and far from the others.

    For new rows, the `fitted` values count among the others.
    """
    if not (is_code := _are_codes(values)).any():
        return
    others = np.append(values[~is_code], fitted)
    others = np.sort(pd.unique(others[~np.isnan(others)]))
    has_enough = len(values) + len(fitted) >= _ENOUGH and len(others) > 1
    if not len(others):
        return
    low, high = others[[0, -1]]
    for value in np.unique(values[is_code]):
        gap = max(low - value, value - high)
        is_far = gap > (high - low) * (_FAR_CODE if abs(value) >= 100 else _FAR_SMALL_CODE)
        # Incomes and elevations span more than the distance to -9999, but never come near it.
        is_alone = value <= -99 and low >= 0 and gap > _ALONE * np.diff(others).max(initial=0)
        if (is_far or is_alone) and (has_enough or abs(value) >= 999):
            code = option("missing", repr(float(value)).removesuffix(".0"))
            refuse(
                "missing_code",
                f"`{name}` is {value:g} in {_rows(rows, values == value)}, far from its other "
                f"values, {low:.4g} to {high:.4g}. If it is a missing-value code, make it NaN, "
                f"or read the file with {code}.",
            )


def _are_codes(values: FloatArray) -> BoolArray:
    """Return a mask of the values that are usual missing-value codes or rasters' fill values."""
    are_codes = np.abs(values) > _FILL_VALUES
    possible = np.flatnonzero((values < _NO_CODES[0]) | (values > _NO_CODES[1]))
    rounded = values[possible].clip(-1e30, 1e30).astype(np.float32)
    are_codes[possible] |= _CODES.take(_CODES.searchsorted(rounded), mode="clip") == rounded
    return are_codes


def _warn_of_far_value(rows: Predictors, name: str, values: FloatArray) -> None:
    """Warn if a column's most extreme value lies very far from its other values.

    The value is not a known code, and a catch or an outbreak can be that large, so the fit stands.
    """
    known = values[~np.isnan(values)]
    if not len(known) or _are_codes(ends := np.array([known.min(), known.max()])).any():
        return
    value = ends[np.abs(ends - known.mean()).argmax()]
    others = known[known != value]
    if len(others) and 0 < _FAR_VALUE * np.ptp(others) < np.abs(others - value).min():
        warn(
            f"`{name}` is {value:g} in {_numbers(rows, values == value)}, far from its other "
            f"values, {others.min():.4g} to {others.max():.4g}. Check that it is not a mistake."
        )


def _check_stray_sites(design: Design, names: list[str]) -> None:
    """Refuse sites at (0, 0) that lie far from the rest, and warn of other far-off sites."""
    x, y = (np.asarray(design.predictors.variables[name]) for name in names)
    distance = np.sqrt((x - np.median(x)) ** 2 + (y - np.median(y)) ** 2)

    def problem(is_stray: BoolArray) -> str:
        first = is_stray.argmax()
        return (
            f"The site ({x[first]:g}, {y[first]:g}) of `{names[0]}` and `{names[1]}`, in "
            f"{_numbers(design.predictors, is_stray)}, lies far from all the others, and distorts "
            "the smooth. Correct it, or make it a missing value."
        )

    def is_far(is_stray: BoolArray, times: float) -> bool:
        return bool(0 < times * distance[~is_stray].max() <= distance[is_stray].min())

    at_origin = (x == 0) & (y == 0)
    is_stray = distance > _FAR_SITE * np.quantile(distance, 0.98, method="lower")
    if 0 < at_origin.mean() < 0.25 and is_far(at_origin, _FAR_ORIGIN):
        refuse("missing_code", problem(at_origin))
    elif is_stray.any() and is_far(is_stray, _FAR_SITE):
        warn(problem(is_stray), BasisWarning)


def _check_numbered_groups(design: Design, spec: SmoothSpec) -> None:
    """Refuse a random effect of whole numbers, which would be one slope and not group effects.

    Whole numbers beside a factor pass, because they are then a random slope.
    """
    for margin in read_options(spec).margins:
        if not spec.traits[margin.names[0]].is_random_effect:
            continue
        columns = {name: design.predictors.variables[name] for name in margin.names}
        numbers = {
            name: column for name, column in columns.items() if isinstance(column, np.ndarray)
        }
        whole = [name for name, values in numbers.items() if not (values % 1).any()]
        if whole and len(numbers) == len(columns):
            refuse(
                "numbered_groups",
                f'{spec.label} with bs="re" would fit one slope, because `{whole[0]}` holds '
                f"numbers. For an effect of each value, write factor({whole[0]}) in it, or make "
                "the column a factor.",
            )


def _numbers(rows: Predictors, chosen: BoolArray) -> str:
    """Return a phrase that lists the chosen rows by their numbers, for a warning.

    A warning goes into the report, so it gives no row label, which might name a person.
    """
    numbers = (np.flatnonzero(rows.kept)[chosen] + 1).tolist()
    return f"{'rows' if len(numbers) > 1 else 'row'} {listing(numbers, 5)} (counted from 1)"


def _rows(rows: Predictors, chosen: BoolArray) -> str:
    """Return a phrase that names the first five of the chosen rows, for an error."""
    places = np.flatnonzero(rows.kept)[chosen]
    shown = ", ".join(row_name(rows.index, int(row)) for row in places[:5])
    return shown + (f" and {len(places) - 5:,} more" if len(places) > 5 else "")
