"""The one reader of grids: any xarray object, opened by a user or from a file, as named bands."""

import re
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from spplus.errors import InputError
from spplus.errors.messages import listing
from spplus.tables.rasters.axes import Axes
from spplus.tables.rasters.bands import Band
from spplus.tables.rasters.gdal_tables import GdalBand, gdal_bands

# rioxarray lists the keys of `_BY_BAND` for all bands, and gives `_TAGS` for the first band alone.
_BY_BAND = {"long_name": "long_name", "units": "units", "nodatavals": "nodata"}
_BY_BAND |= {"scales": "scale_factor", "offsets": "add_offset"}
_TAGS = ("valid_range", "valid_min", "valid_max", "flag_values", "flag_meanings", "flag_masks")
_STACK = "band_data"  # rioxarray's name for a variable that holds all bands


def is_grid(data: Any) -> bool:
    """Return True for an xarray object, without importing xarray."""
    return type(data).__module__.partition(".")[0] == "xarray"


@dataclass(frozen=True, eq=False)
class Grid:
    """A raster as named bands, with its coordinates, its map axes and its CRS."""

    frame: Any  # a Dataset of the coordinates alone, with the grid mapping among them
    bands: Mapping[str, Band]  # apart from the frame, so that a band may have an axis's name
    sizes: Mapping[str, int]  # in the order of the widest band's dimensions
    axes: Axes | None
    placing: Mapping[str, Any]  # the attributes that give a result the same CRS

    @classmethod
    def of(cls, data: Any) -> "Grid":
        """Read a Dataset or a DataArray. No value is loaded yet."""
        is_array = not hasattr(data, "data_vars")
        whole = data.to_dataset(name=data.name or _STACK) if is_array else data
        mapping = _grid_mapping(whole)
        whole = whole.set_coords([mapping] if mapping else [])
        bands = [*_bands(whole)]
        if len({band.name for band in bands}) < len(bands):
            names = listing(band.name for band in bands)
            raise InputError(f"Some of the raster's bands share a name: {names}. Rename them.")
        frame = whole.coords.to_dataset()
        if not any("band" in band.variable.dims for band in bands):
            frame = frame.drop_vars("band", errors="ignore") if "band" in frame.dims else frame
        widest = max((band.variable.dims for band in bands), key=len, default=())
        order = dict.fromkeys((*(widest if len(widest) > 1 else ()), *whole.sizes))
        placing = {"grid_mapping": mapping} if mapping else {}
        placing |= {"crs": whole.attrs["crs"]} if "crs" in whole.attrs else {}
        sizes, axes = {dim: whole.sizes[dim] for dim in order}, Axes.of(whole, mapping)
        return cls(frame, {band.name: band for band in bands}, sizes, axes, placing)

    def __contains__(self, name: object) -> bool:
        return name in self.bands or name in self.frame.variables

    def __getitem__(self, name: str) -> Band:
        return self.bands[name] if name in self.bands else self.coordinate(name)

    def coordinate(self, name: str) -> Band:
        """Return the named coordinate, even if a band has that name, or else the band."""
        variables = self.frame.variables
        return Band(name, variables[name]) if name in variables else self.bands[name]

    def having(self, values: Mapping[str, Any]) -> "Grid":
        """Return the grid with more bands: single values, or arrays on its coordinates."""
        import xarray

        new_bands = {}
        for name, value in values.items():
            if is_grid(value):
                value = value.squeeze("band", drop=True) if value.sizes.get("band") == 1 else value
                value = xarray.align(self.frame, value, join="left")[1]
            new_bands[name] = Band(name, xarray.Dataset({"": value}).variables[""])
        sizes = {dim: n for band in new_bands.values() for dim, n in band.variable.sizes.items()}
        return replace(self, bands={**self.bands, **new_bands}, sizes={**self.sizes, **sizes})

    def part(self, where: dict[str, slice]) -> "Grid":
        """Return the part of the grid within the given slices of its dimensions."""
        frame = self.frame.isel(where)
        bands = {name: band.part(where) for name, band in self.bands.items()}
        sizes = {**self.sizes, **{dim: frame.sizes[dim] for dim in where}}
        return replace(self, frame=frame, bands=bands, sizes=sizes)


def _grid_mapping(grid: Any) -> str | None:
    """Return the name of the variable that holds the CRS, by CF's or rioxarray's rule, or None."""
    variables = grid.variables.values()
    about = (part for variable in variables for part in (variable.attrs, variable.encoding))
    stated = (str(part.get("grid_mapping")).partition(":")[0] for part in about)
    names = [*stated, "spatial_ref", "crs"]
    return next((name for name in names if name in grid.variables and grid[name].size == 1), None)


def _bands(grid: Any) -> Iterator[Band]:
    """Yield each band of a Dataset, under the best name that its metadata or its file give."""
    in_file = cache(gdal_bands)
    for key, array in grid.items():
        name, source = str(key), Path(str(array.encoding.get("source")))
        is_from_gdal = "rasterio_dtype" in array.encoding and source.is_file()
        known = in_file(source) if is_from_gdal else []
        parts, n_bands = _parts(name, array, grid)
        for part in parts:
            number = _number(name, part, known)
            band = _one_band(name, part, number, known)
            if n_bands > len(known) > 0 and _needs_decoding(band):
                raise InputError(
                    f"The raster is a stack of several files, and states only how to decode "
                    f"{source.name}. Open each with mask_and_scale=True, and give it a name in a "
                    "Dataset."
                )
            if not re.fullmatch(rf"{_STACK}|(band_)?\d+", name):
                yield band
                continue
            label = part.coords["band"].item() if "band" in part.coords else None
            names = [label if isinstance(label, str) else "", band.variable.attrs.get("long_name")]
            # As in terra, a lone band with no description is named after its file.
            file_name = source.stem if len(known) == 1 else ""
            names += [file_name, f"band_{number}" if number else "", name]
            yield replace(band, name=next(text for text in names if text and isinstance(text, str)))


def _needs_decoding(band: Band) -> bool:
    """Return True if a band states a scale, an offset, categories or a valid range."""
    attrs = band.variable.attrs
    is_packed = (attrs.get("scale_factor", 1), attrs.get("add_offset", 0)) != (1, 0)
    return bool(is_packed or band.tables or attrs.keys() & _TAGS)


def _parts(name: str, array: Any, grid: Any) -> tuple[list[Any], int]:
    """Return the bands of a variable, and the number of bands that share its attributes."""
    if name == _STACK and "band" in array.dims:
        return [array.isel(band=j) for j in range(array.sizes["band"])], array.sizes["band"]
    # `to_dataset("band")` leaves the attributes of all bands on the Dataset.
    if array.attrs or array.ndim < 2 or not grid.attrs.keys() & {"scales", "offsets", "add_offset"}:
        return [array], 1
    as_read = [str(key) for key, band in grid.items() if "rasterio_dtype" in band.encoding]
    if name in as_read:
        return [array.assign_attrs(grid.attrs)], len(as_read)
    if (grid.attrs.get("scale_factor"), grid.attrs.get("add_offset")) != (1, 0):
        raise InputError(
            f"The grid states a scale and an offset, which may or may not be those of `{name}`. "
            "Open its file with mask_and_scale=True."
        )
    return [array], 1


def _number(name: str, array: Any, known: list[GdalBand]) -> int | None:
    """Return a band's number in its file, counted from 1, or None if nothing shows the number."""
    label = array.coords["band"].values if "band" in array.coords else np.array([])
    if label.size == 1 and label.dtype.kind in "iu":
        return int(label.item())
    if match := re.fullmatch(r"(?:band_)?(\d+)", name):
        return int(match[1])
    described = array.attrs.get("long_name")
    listed = [*described] if isinstance(described, tuple | list) else []
    listed = listed or [band.description for band in known]
    for candidate in (name, *map(str, label.ravel()), described):
        if isinstance(candidate, str) and listed.count(candidate) == 1:
            return listed.index(candidate) + 1
    return 1 if len(listed) == 1 else None  # a position is no evidence, since bands get reordered


def _one_band(name: str, array: Any, number: int | None, known: list[GdalBand]) -> Band:
    """Return a band with only the attributes that apply to it.

    rioxarray gives some attributes as lists for all bands, and others for the first band alone.
    """
    variable = array.variable.copy(deep=False)
    if variable.attrs.keys() & {"scales", "offsets"} and "dtype" in variable.encoding:
        _check_rioxarray()
    in_file = known[number - 1] if number and number <= len(known) else None
    is_later = number != 1 and (number is not None or len(known) > 1)
    if is_later and not re.fullmatch(r"band_\d+", name):
        for about in (variable.attrs, variable.encoding):
            for key in _TAGS:
                about.pop(key, None)
    for about in (variable.attrs, variable.encoding):
        for key, band_key in _BY_BAND.items():
            if not isinstance(listed := about.get(key), tuple | list):
                continue
            if number and number <= len(listed):
                about[band_key] = about.pop(key)[number - 1]
            elif key in ("scales", "offsets") and len(set(listed)) > 1 and about is variable.attrs:
                raise InputError(
                    f"The raster's bands differ in their {key}, and `{name}` does not show which "
                    "band it is. Open the file with mask_and_scale=True."
                )
    if in_file is None and any(band.categories for band in known):
        raise InputError(
            f"The raster's file names its categories, and `{name}` does not show which band it is. "
            "Open the file with band_as_variable=True, and describe each band in the file."
        )
    if in_file is None:
        return Band(name, variable)
    if in_file.has_mask and "dtype" not in variable.encoding:
        raise InputError("The raster's file has a mask. Open it with masked=True.")
    variable.attrs |= {key: in_file.tags[key] for key in _TAGS if key in in_file.tags}
    return Band(name, variable, tuple(in_file.categories))


def _check_rioxarray() -> None:
    """Refuse a rioxarray that lists the scales of masked bands whether or not it applied them."""
    installed = getattr(sys.modules.get("rioxarray"), "__version__", None)
    if installed and np.lib.NumpyVersion(installed) < "0.18.0":
        raise InputError(
            f"The raster's bands differ in their scales or offsets, and rioxarray {installed} does "
            "not say whether it applied them. Open the file with band_as_variable=True, or run: "
            'pip install "rioxarray>=0.18"'
        )
