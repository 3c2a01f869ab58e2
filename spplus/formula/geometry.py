"""Coordinates or areas from a GeoDataFrame's geometry, for `s(geometry)`."""

from typing import Any

import numpy as np
import pandas as pd

from spplus.errors import InputError, warn
from spplus.errors.withholding import silenced
from spplus.tables.frames import Column, Frame, numeric_column
from spplus.tables.levels import level_label
from spplus.tables.polygons import known_crs

_SAME_SHAPE = 1e-6  # a distance, as a share of the map's size


def coordinate_names(column: str) -> tuple[str, str]:
    return f"{column}.x", f"{column}.y"


def new_coordinates(name: str, frame: Frame, crs: Any) -> dict[str, Column]:
    """Return new rows' coordinates in the fit's CRS, from a geometry or from two plain columns."""
    geometry = _in_fitted_system(name, frame, crs)
    names = coordinate_names(name)
    if geometry is None:
        if not all(part in frame for part in names):
            raise InputError(
                f"The model has a smooth of `{name}`, so newdata must be a GeoDataFrame, or have "
                f"the columns {names[0]!r} and {names[1]!r} in the fit's coordinates."
            )
        return {part: frame.column(part) for part in names}
    return geometry_columns(name, geometry)


def _in_fitted_system(name: str, frame: Frame, crs: Any) -> Any:
    """Return a new table's geometry in the fit's CRS, or None if the table has no geometry."""
    geometry = frame.geometry(name) if frame.is_geometry(name) else frame.geometry()
    if geometry is None:
        return None
    crs = known_crs(crs)
    if (crs is None) != (known_crs(geometry.crs) is None):
        lacking = "The fitted data have" if crs is None else "newdata has"
        warn(f"{lacking} no CRS, so newdata's coordinates are used as they are. See set_crs().")
    elif crs is not None and geometry.crs != crs:
        geometry = geometry.to_crs(crs)
    return geometry


def geometry_columns(name: str, geometry: Any) -> dict[str, Column]:
    """Return the x and y columns of a geometry, using the centroid of a shape that is no point.

    An empty shape gives missing values.
    """
    import shapely

    shapes = np.asarray(geometry.array)
    if not (shapely.get_type_id(shapes) <= shapely.GeometryType.POINT).all():
        with silenced(RuntimeWarning):
            shapes = shapely.centroid(shapes)
    corners = shapely.bounds(shapes)  # unlike get_x, this gives NaN for an empty point
    return {part: numeric_column(corners[:, j]) for j, part in enumerate(coordinate_names(name))}


def area_name(column: str) -> str:
    return f"{column}.area"


def distinct_areas(geometry: Any) -> tuple[Column, pd.DataFrame]:
    """Return a factor of each row's area, and a table of each area's centroid and bounds.

    Rows with the same shape are one area. The table serves to recognise the areas in new data.
    """
    marks = _marks(geometry)
    codes = marks.groupby(list(marks), sort=False).ngroup().fillna(-1).to_numpy(dtype=int)
    first = np.unique(codes, return_index=True)[1][int(codes.min() < 0) :]
    names = pd.Index([level_label(label) for label in geometry.index[first]])
    names = names if names.is_unique else pd.Index([str(row) for row in first])
    areas = pd.Categorical.from_codes(codes, names)
    return Column(areas, codes < 0 if codes.min() < 0 else None), marks.iloc[first].set_axis(names)


def known_areas(name: str, frame: Frame, crs: Any, known: pd.DataFrame) -> Column:
    """Return the fitted area that each new row's shape matches, and refuse an unknown shape."""
    from scipy.spatial import KDTree

    if area_name(name) in frame:
        return frame.column(area_name(name))
    if (geometry := _in_fitted_system(name, frame, crs)) is None:
        raise InputError(f"The model's areas are the shapes in `{name}`, which newdata lacks.")
    marks = _marks(geometry).to_numpy()
    gaps = np.isnan(marks).any(axis=1)
    distances, nearest = KDTree(known).query(np.nan_to_num(marks))
    if (is_new := (distances > _SAME_SHAPE * np.ptp(known.to_numpy(), axis=0).max()) & ~gaps).any():
        raise InputError(
            f"The shape in {frame.name_row(int(is_new.argmax()))} of newdata is none of the areas "
            "that were fitted. To predict for an area, fit with its row and a missing response."
        )
    areas = pd.Categorical.from_codes(np.where(gaps, -1, nearest), known.index)
    return Column(areas, gaps if gaps.any() else None)


def _marks(geometry: Any) -> pd.DataFrame:
    """Return each shape's centroid and bounds, which identify it even after a reprojection."""
    centroids = [column.values for column in geometry_columns("", geometry).values()]
    return pd.DataFrame(np.column_stack([*centroids, geometry.bounds]))
