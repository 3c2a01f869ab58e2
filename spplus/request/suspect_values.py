"""Data that mgcv fits in silence, though they are seldom what was meant."""

import numpy as np

from spplus.errors import BasisWarning, warn
from spplus.errors.messages import option, row_name
from spplus.formula.design import Design
from spplus.formula.specification import SmoothSpec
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
_FILL_VALUES = 1e19  # and larger, as rasters and netCDF files have
# How far from the others a value must lie, as a multiple of their range.
_FAR_CODE, _FAR_SMALL_CODE, _FAR_VALUE = 1, 3, 100
# The same for a site, as a multiple of the others' greatest distance from their centre.
_FAR_ORIGIN, _FAR_SITE = 2, 10
_ENOUGH = 20  # rows, to tell what is far


def warn_of_suspect_values(design: Design) -> None:
    table, variables = design.predictors.table, design.predictors.variables
    on_maps: set[str] = set()
    for spec in design.formula.smooths:
        if spec.is_random_effect:
            _warn_of_numbered_groups(design, spec)
        for margin in read_options(spec).margins if len(table) >= _ENOUGH else ():
            names = [n for n in margin.names if isinstance(variables[n], np.ndarray)]
            if len(names) == 2 and spec.traits[names[0]].has_edges and on_maps.isdisjoint(names):
                on_maps.update(names)
                _warn_of_stray_sites(design, names)
    for name, column in table.items():
        if column.dtype.kind == "f" and len(table) >= _ENOUGH:
            _warn_of_codes(design, str(name), column.to_numpy(), only_codes=name in on_maps)


def _warn_of_codes(design: Design, name: str, values: FloatArray, only_codes: bool) -> None:
    ends = np.array([values.min(), values.max()])
    if (are_codes := _are_codes(ends)).any():
        is_suspect, suspects = _are_codes(values), ends[are_codes]
    elif only_codes:
        return
    else:
        suspects = ends[[np.abs(ends - values.mean()).argmax()]]
        is_suspect = values == suspects[0]
    others = values[~is_suspect]
    if not len(others) or (low := others.min()) == (high := others.max()):
        return
    for value in suspects:
        far = _FAR_SMALL_CODE if abs(value) < 100 else _FAR_CODE
        if max(low - value, value - high) > (far if are_codes.any() else _FAR_VALUE) * (high - low):
            warn(
                f"`{name}` is {value:g} in {_rows(design, values == value)}, far from its other "
                f"values, {low:.4g} to {high:.4g}. If it is a missing-value code, make it NaN, "
                f"or read the file with {option('missing', repr(float(value)).removesuffix('.0'))}."
            )


def _are_codes(values: FloatArray) -> BoolArray:
    rounded = values.clip(-1e30, 1e30).astype(np.float32)
    nearest = _CODES.take(_CODES.searchsorted(rounded), mode="clip")
    return (nearest == rounded) | (np.abs(values) > _FILL_VALUES)


def _warn_of_stray_sites(design: Design, names: list[str]) -> None:
    x, y = (np.asarray(design.predictors.variables[name]) for name in names)
    distance = np.hypot(x - np.median(x), y - np.median(y))
    is_stray, far = (x == 0) & (y == 0), _FAR_ORIGIN
    if not 0 < is_stray.mean() < 0.25 or distance[is_stray][0] < far * distance[~is_stray].max():
        is_stray, far = (
            distance > _FAR_SITE * np.quantile(distance, 0.98, method="lower"),
            _FAR_SITE,
        )
    if is_stray.any() and 0 < far * distance[~is_stray].max() <= distance[is_stray].min():
        first = is_stray.argmax()
        warn(
            f"The site ({x[first]:g}, {y[first]:g}) of `{names[0]}` and `{names[1]}`, in "
            f"{_rows(design, is_stray)}, lies far from all the others, and distorts the smooth. "
            "Correct it, or make it a missing value.",
            BasisWarning,
        )


def _warn_of_numbered_groups(design: Design, spec: SmoothSpec) -> None:
    columns = {name: design.predictors.variables[name] for name in spec.variables}
    numbers = {name: values for name, values in columns.items() if isinstance(values, np.ndarray)}
    whole = [name for name, values in numbers.items() if not (values % 1).any()]
    if whole and len(numbers) == len(columns):
        warn(
            f'{spec.label} with bs="re" fits one slope, as in mgcv, because `{whole[0]}` holds '
            f"numbers. For an effect of each value, write factor({whole[0]}) in it, or make the "
            "column a factor.",
            BasisWarning,
        )


def _rows(design: Design, chosen: BoolArray) -> str:
    rows = np.flatnonzero(design.predictors.kept)[chosen]
    shown = ", ".join(row_name(design.predictors.index, int(row)) for row in rows[:5])
    return shown + (f" and {len(rows) - 5:,} more" if len(rows) > 5 else "")
