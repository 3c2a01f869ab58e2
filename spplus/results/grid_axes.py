"""Which of a model's columns a grid's axes give, and those in the model's own coordinates."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from spplus.errors import InputError
from spplus.errors.messages import named
from spplus.formula.signatures import operand_names
from spplus.matrices.arrays import FloatArray
from spplus.request.location import smooth_of_location
from spplus.request.map_columns import (
    MapColumns,
    columns_in_degrees,
    is_named_as_axis,
    transformer,
)
from spplus.request.request import Request
from spplus.tables.rasters.axes import Axes
from spplus.tables.rasters.grid import Grid


def columns_on_axes(
    request: Request, of_shapes: Sequence[MapColumns], grid: Grid, columns: Sequence[str]
) -> list[MapColumns]:
    """Return each pair of columns that the axes give. A band of a column's name comes first."""
    if (axes := grid.axes) is None:
        return []
    design, names = request.design, _map_names(request)
    pairs = [*of_shapes]
    paired = {name for own in pairs for name in (own.x, own.y)}
    degrees = columns_in_degrees(design, names or tuple(columns))
    if degrees and paired.isdisjoint((degrees.x, degrees.y)):
        pairs.append(degrees)
    elif len(names) == 2 and paired.isdisjoint(names) and set(names) <= set(columns):
        pairs += _by_overlap(request, grid, axes, names)

    def is_needed(name: str) -> bool:
        return name in columns and (name not in grid or name in (axes.x, axes.y))

    return [own for own in pairs if is_needed(own.x) or is_needed(own.y)]


def converted(
    pair: MapColumns, axes: Axes, x: FloatArray, y: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the cells' centres in the columns' CRS and unit, with NaN where they have none."""
    if pair.crs is None:
        return x, y
    own = axes.crs
    if own is None and (isinstance(pair.crs, str) or not axes.units):
        return x, y  # the grid says nothing, so it is taken to be in the fit's terms
    points = np.array([x, y], dtype=float) * axes.in_units_of(own or pair.crs)
    if own is not None and not own.equals(pair.crs, ignore_axis_order=True):
        from pyproj.exceptions import ProjError

        try:
            points = np.array(transformer(own, pair.crs).transform(*points))
        except ProjError:
            raise InputError(
                f"The grid's CRS, {own.name!r}, cannot be converted to the fit's. If they are the "
                "same, give the grid that one with grid.rio.write_crs(data.crs)."
            ) from None
    east, north = np.where(np.isfinite(points), points / pair.unit, np.nan)
    return east, north


def near_fitted_longitudes(longitudes: FloatArray, fitted: FloatArray) -> FloatArray:
    """Return them from -180 to 180, or from 0 to 360, whichever is nearer the fit's."""
    centre = (np.min(fitted) + np.max(fitted)) / 2
    return np.asarray(longitudes - 360 * np.round((longitudes - centre) / 360))


def longitude_columns(
    request: Request,
    of_shapes: Sequence[MapColumns],
    grid: Grid,
    pairs: Sequence[MapColumns],
    columns: Sequence[str],
) -> set[str]:
    """Return those that the fit's CRS, their names or the grid's units show to be longitudes."""
    design, axes = request.design, grid.axes
    found = {own.x for own in of_shapes if getattr(own.crs, "is_geographic", 0)}
    if degrees := columns_in_degrees(design, tuple(columns)):
        found.add(degrees.x)
    if axes and _is_geographic(axes):
        found |= {own.x for own in pairs if own.crs is None}
    return found & set(columns)


def _is_geographic(axes: Axes) -> bool:
    with suppress(InputError):  # a fit of no known CRS can do without the grid's
        return bool(getattr(axes.crs, "is_geographic", False))
    return axes.are_degrees


def _map_names(request: Request) -> tuple[str, ...]:
    """The raw columns behind the map's variables, which may be such as `I(east / 1000)`."""
    location, spec = request.meaning.location, smooth_of_location(request.design, request.spatial)
    if location.coords or spec is None:
        return location.coords
    table = request.design.predictors.table.select_dtypes(float)
    names = (name for label in location.names for name in operand_names(spec.variables[label]))
    return tuple(name for name in dict.fromkeys(names) if name in table)


def _by_overlap(
    request: Request, grid: Grid, axes: Axes, names: tuple[str, ...]
) -> list[MapColumns]:
    """Pair two columns of no known CRS with the axes, by their names or by where they lie."""
    pairs = [MapColumns(names[0], names[1]), MapColumns(names[1], names[0])]
    if same := [own for own in pairs if (own.x, own.y) == (axes.x, axes.y)]:
        return same
    if any(name in grid for name in names):
        return []
    table = request.design.predictors.table

    def overlaps(name: str, axis: str) -> bool:
        fitted, own = table[name].to_numpy(), grid.coordinate(axis).values().values
        if axis == axes.x and _is_geographic(axes) and np.abs(fitted).max() <= 360:
            own = near_fitted_longitudes(own, fitted)
        return bool(fitted.min() <= np.nanmax(own) and np.nanmin(own) <= fitted.max())

    pairs = [own for own in pairs if overlaps(own.x, axes.x) and overlaps(own.y, axes.y)]
    if not pairs:
        raise InputError(
            f"The raster does not overlap the data's {named(names)}. Reproject it to their CRS, "
            "or fit the model to a GeoDataFrame that has one."
        )
    if len(pairs) > 1:
        pairs = [own for own in pairs if is_named_as_axis(own.x, 0) and is_named_as_axis(own.y, 1)]
    if len(pairs) != 1:
        raise InputError(
            f"Either of {named(names)} could be the raster's x. Call them x and y in the model."
        )
    return pairs
