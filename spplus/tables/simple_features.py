"""The geometry of R's spatial objects: sf's geometry columns and sp's polygons."""

from typing import Any

import numpy as np

from spplus.matrices.arrays import FloatArray
from spplus.tables.serialised import Kind, RValue


def point_coordinates(column: RValue) -> FloatArray | None:
    """Return the (n, 2) coordinates of an sf geometry column, or None unless all are points."""
    if not all("POINT" in shape.classes for shape in column.items):
        return None
    return np.array([shape.items[:2] for shape in column.items]).reshape(-1, 2)


def geometry_array(column: RValue) -> Any:
    """Convert an sf geometry column to a GeoPandas array. Raise ImportError without geopandas."""
    import geopandas

    crs = _reference_system(column.attribute("crs"))
    if (points := point_coordinates(column)) is not None and not np.isnan(points).any():
        return geopandas.points_from_xy(*points.T, crs=crs)
    return geopandas.GeoSeries([_shape(shape) for shape in column.items], crs=crs).array


def sp_polygons(value: RValue) -> list[Any]:
    """Return a shapely MultiPolygon for each area of an sp object."""
    import shapely

    def area(rings: list[RValue]) -> Any:
        parts: dict[bool, list[Any]] = {True: [], False: []}
        for ring in rings:
            is_hole = bool(ring.attribute("hole").first)
            parts[is_hole].append(shapely.Polygon(_coordinates(ring.attribute("coords"))))
        # Only borders matter here, so a hole goes with any ring that can hold it.
        outer: list[tuple[Any, list[Any]]] = [(shell, []) for shell in parts[False]]
        for hole in parts[True]:
            holders = (holes for shell, holes in outer if shell.envelope.covers(hole.envelope))
            next(holders, outer[0][1]).append(hole.exterior)
        return shapely.MultiPolygon([shapely.Polygon(s.exterior, holes) for s, holes in outer])

    return [area(item.attribute("Polygons").items) for item in value.attribute("polygons").items]


def _reference_system(crs: RValue) -> Any:
    """Convert an sf `crs` to a pyproj CRS, or return None if it states none.

    sf has kept `wkt` since 2020, and before that `epsg` and `proj4string`.
    """
    import pyproj

    epsg = crs["epsg"].first
    texts = (crs["wkt"].first, epsg and epsg > 0 and f"EPSG:{epsg:.0f}", crs["proj4string"].first)
    text = next(filter(None, texts), None)
    return text and pyproj.CRS(text)


def _shape(value: RValue) -> Any:
    """Convert one sf geometry to a shapely geometry."""
    import shapely
    from shapely.geometry import shape

    kinds = ("Point", "LineString", "Polygon", "MultiPoint", "MultiLineString", "MultiPolygon")
    kind = {name.upper(): name for name in kinds}.get(value.classes[1])
    if value.classes[1] == "GEOMETRYCOLLECTION":
        return shapely.GeometryCollection([_shape(part) for part in value.items])
    if kind is None:
        raise ValueError(f"it holds a {value.classes[1]}, which sf::st_cast can simplify")
    if kind == "Point":
        return shapely.Point(*() if np.isnan(value.items[:2]).any() else value.items[:2])
    return shape({"type": kind, "coordinates": _coordinates(value)})


def _coordinates(value: RValue) -> list[Any]:
    """Return the [x, y] of each vertex in an R matrix, or nested lists for a list of matrices.

    Heights and measures are left out.
    """
    if value.kind is Kind.LIST:
        return [_coordinates(part) for part in value.items]
    return value.items.reshape(value.attribute("dim").items.astype(int), order="F")[:, :2].tolist()
