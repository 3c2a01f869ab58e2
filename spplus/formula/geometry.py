"""Coordinates from a GeoDataFrame's geometry, for `s(geometry)`."""

from typing import Any

import numpy as np

from spplus.errors import InputError, warn
from spplus.listening import silenced
from spplus.tables.frames import Column, Frame, numeric_column


def coordinate_names(column: str) -> tuple[str, str]:
    return f"{column}.x", f"{column}.y"


def new_coordinates(name: str, frame: Frame, crs: Any) -> dict[str, Column]:
    """Coordinates in the fit's reference system, from a geometry or from two plain columns."""
    geometry = frame.geometry(name) if frame.is_geometry(name) else frame.geometry()
    names = coordinate_names(name)
    if geometry is None:
        if not all(part in frame for part in names):
            raise InputError(
                f"The model has a smooth of `{name}`, so newdata must be a GeoDataFrame, or have "
                f"the columns {names[0]!r} and {names[1]!r} in the fit's coordinates."
            )
        return {part: frame.column(part) for part in names}
    if (crs is None) != (geometry.crs is None):
        lacking = "The fitted data have" if crs is None else "newdata has"
        warn(f"{lacking} no CRS, so newdata's coordinates are used as they are. See set_crs().")
    elif crs is not None and geometry.crs != crs:
        geometry = geometry.to_crs(crs)
    return geometry_columns(name, geometry)


def geometry_columns(name: str, geometry: Any) -> dict[str, Column]:
    """Points stand for themselves and other shapes for their centroids. Empty ones are gaps."""
    import shapely

    shapes = np.asarray(geometry.array)
    if not (shapely.get_type_id(shapes) <= shapely.GeometryType.POINT).all():
        with silenced(RuntimeWarning):
            shapes = shapely.centroid(shapes)
    corners = shapely.bounds(shapes)  # unlike get_x, this gives NaN for an empty point
    return {part: numeric_column(corners[:, j]) for j, part in enumerate(coordinate_names(name))}
