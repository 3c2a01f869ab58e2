"""A grid's x and y axes, with their units and their CRS."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from spplus.errors import InputError
from spplus.tables.foreign import extra_module
from spplus.tables.polygons import known_crs

# The names of the two axes, in the CF conventions and in common use.
AXIS_NAMES = (
    ("x", "lon", "long", "longitude", "east", "easting", "projection_x_coordinate"),
    ("y", "lat", "latitude", "north", "northing", "projection_y_coordinate"),
)
_DEGREES = (r"degrees?_?e(ast)?", r"degrees?_?n(orth)?")
_ROTATED_POLE = ("grid_longitude", "grid_latitude")
DEGREES_CRS = "EPSG:4326"


@dataclass(frozen=True, eq=False)
class Axes:
    """The names of a grid's x and y coordinates, with their units and their CRS."""

    x: str
    y: str
    units: str  # as the x axis states them, or empty
    stated: Any  # the attributes of CF's grid mapping, or a CRS in any other form, or None
    in_degrees: "Axes | None" = None  # each cell's longitude and latitude, if those are given too

    @classmethod
    def of(cls, grid: Any, mapping: str | None) -> "Axes | None":
        """Return the map axes of a Dataset, or None if it has none. A rotated grid is refused."""
        about = dict(grid[mapping].attrs) if mapping else {}
        transform = np.array(str(about.get("GeoTransform", "")).split(), dtype=float)
        if len(transform) == 6 and transform[[2, 4]].any():
            raise InputError(
                "The raster is rotated. Warp it to a north-up grid, as `gdalwarp in.tif out.tif` "
                "does."
            )
        x, y = _axis(grid, 0), _axis(grid, 1)
        if x is None or y is None or transform.tolist() == [0, 1, 0, 0, 0, 1]:  # mere positions
            return None
        holders = (grid, *grid.data_vars.values())
        crs_attributes = (holder.attrs["crs"] for holder in holders if "crs" in holder.attrs)
        is_mapped = about.keys() & {"crs_wkt", "spatial_ref", "grid_mapping_name"}
        units = str(grid[x].attrs.get("units", "")).strip()
        east, north = (_angle(grid, which) for which in (0, 1))
        in_degrees = cls(east, north, "degrees_east", None) if east and north else None
        return cls(x, y, units, about if is_mapped else next(crs_attributes, None), in_degrees)

    @property
    def placed(self) -> "Axes":
        """The axes that locate the cells on the globe.

        They are the grid's longitudes and latitudes if it has those and states no CRS, and
        otherwise these axes.
        """
        return self.in_degrees if self.in_degrees and self.stated is None else self

    @property
    def are_degrees(self) -> bool:
        """True if the units say that the axes are the longitude and the latitude."""
        return _is_angle({"units": self.units}, 0)

    @cached_property
    def crs(self) -> Any:
        """The grid's pyproj CRS, or None if the CRS is unknown."""
        if self.stated is None and not self.are_degrees:
            return None
        pyproj = extra_module("pyproj", "raster", "Grids with a CRS")
        try:
            if isinstance(self.stated, dict):
                crs = pyproj.CRS.from_cf(self.stated | self._false_origin)
            else:
                crs = pyproj.CRS(DEGREES_CRS if self.stated is None else self.stated)
        except (pyproj.exceptions.CRSError, KeyError) as error:
            raise InputError(
                f"The grid's CRS cannot be read ({error!s:.100}). Give it one by its code, as in "
                'grid.rio.write_crs("EPSG:28992").'
            ) from None
        # A grid of degrees may carry the projection that it was warped from.
        return crs.geodetic_crs if self.are_degrees and crs.is_projected else known_crs(crs)

    def in_units_of(self, crs: Any) -> float:
        """Return the factor that converts the axes' coordinates to the units of a CRS."""
        if crs is None or crs.is_geographic or self.units.lower() in ("", "1", "unknown", "none"):
            return 1.0
        ratio = self._metres / crs.axis_info[0].unit_conversion_factor
        # Files write "feet" for the surveyor's foot too, which is longer by two in a million.
        return 1.0 if abs(ratio - 1) < 1e-5 else float(ratio)

    @property
    def _false_origin(self) -> dict[str, float]:
        """The false easting and northing in metres, or an empty dict if none needs converting.

        CF gives them in the units of the axes, and pyproj reads them in metres.
        """
        is_read = self.units and not self.units.startswith("deg") and "crs_wkt" not in self.stated
        keys = [key for key in ("false_easting", "false_northing") if self.stated.get(key)]
        return {key: self.stated[key] * self._metres for key in keys if is_read}

    @property
    def _metres(self) -> float:
        """The length of one unit of the axes, in metres."""
        from pyproj.database import get_units_map

        count, _, name = self.units.partition(" ")
        if not re.fullmatch(r"\d+\.?\d*(e[-+]?\d+)?", count):
            count, name = "1", self.units
        name = name.lower().replace("_", " ").replace("meter", "metre").replace("feet", "foot")
        name = name.removesuffix(" east")
        for unit in get_units_map(category="linear").values():
            if name.removesuffix("s") in (unit.name.lower(), unit.proj_short_name):
                return float(count) * float(unit.conv_factor)
        raise InputError(
            f"The grid's `{self.x}` is in {self.units!r}, which is no unit of length. Give the "
            'axes in the unit of their CRS, and name that unit, as in "m".'
        )


def _axis(grid: Any, which: int) -> str | None:
    """Return the name of the x axis (`which` is 0) or the y axis (1), or None if there is none.

    An axis is known by its name or its attributes, and dimensions are tried first.
    """
    for name in sorted(
        grid.coords, key=lambda name: (name not in grid.dims, name not in ("x", "y"))
    ):
        attrs = grid[name].attrs
        labels = (name, attrs.get("axis"), attrs.get("standard_name"))
        about = {str(label).lower() for label in labels}
        if _is_angle(attrs, which) or about & {*AXIS_NAMES[which], _ROTATED_POLE[which]}:
            return str(name)
    return name if (name := "xy"[which]) in grid.variables else None


def _angle(grid: Any, which: int) -> str | None:
    """Return the name of the coordinate in degrees east (`which` is 0) or north (1), or None."""
    names = (str(name) for name, coord in grid.coords.items() if _is_angle(coord.attrs, which))
    return next(names, None)


def _is_angle(attrs: dict[str, Any], which: int) -> bool:
    """Return True if the attributes state units of degrees east (`which` is 0) or north (1)."""
    return bool(re.fullmatch(_DEGREES[which], str(attrs.get("units")), re.IGNORECASE))
