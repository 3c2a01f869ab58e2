"""GeoTIFF and netCDF files, opened lazily and written a strip of rows at a time."""

import os
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from spplus.errors import InputError
from spplus.errors.withholding import silenced
from spplus.matrices.arrays import FloatArray
from spplus.tables.foreign import extra_module, reading
from spplus.tables.rasters.axes import Axes
from spplus.tables.rasters.grid import Grid

GEOTIFF, NETCDF = (".tif", ".tiff"), (".nc",)
# The endings that GDAL, ArcGIS and terra add to a raster's name, for the files that describe it.
COMPANIONS = [".aux.xml", ".aux.json", ".aux", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr"]
COMPANIONS += [".vat.dbf", ".vat.cpg"]

Strip = tuple[slice, Mapping[str, FloatArray]]  # some rows, and each band's values there


def is_raster(path: str | os.PathLike[str] | None) -> bool:
    """Return True if a path has the extension of a GeoTIFF or netCDF file."""
    return path is not None and Path(path).suffix.lower() in (*GEOTIFF, *NETCDF)


def require_libraries() -> None:
    """Raise `SetupError` unless the libraries that read and write rasters are installed."""
    for module in ("rioxarray", "netCDF4"):
        with silenced(RuntimeWarning, "numpy.ndarray size changed"):
            extra_module(module, "raster", "Rasters")


@contextmanager
def open_raster(path: Path) -> Iterator[Grid]:
    """Open a GeoTIFF or netCDF file as a user would, and yield a `Grid` with no values loaded."""
    require_libraries()
    import rioxarray
    import xarray

    with ExitStack() as stack:
        try:
            if not path.is_file():
                raise InputError("There is no such file.")
            with reading("a raster"), silenced(UserWarning):
                opened: Any
                if path.suffix.lower() in NETCDF:
                    as_stored: Any = {"decode_times": False, "decode_timedelta": False}
                    opened = xarray.open_dataset(path, engine="netcdf4", cache=False, **as_stored)
                else:
                    opened = rioxarray.open_rasterio(path, masked=True, cache=False, driver="GTiff")
                grid = Grid.of(stack.enter_context(opened))
        except InputError as error:
            raise InputError(f"{path}: {error}") from error.__cause__
        yield grid


def write_raster(
    path: Path, frame: Any, axes: Axes, sizes: Mapping[str, int], strips: Iterable[Strip]
) -> None:
    """Write bands on a grid's coordinates. `sizes` end with the y and x axes."""
    write = _write_netcdf if path.suffix.lower() in NETCDF else _write_geotiff
    write(path, frame, axes, sizes, strips)


def _write_geotiff(
    path: Path, frame: Any, axes: Axes, sizes: Mapping[str, int], strips: Iterable[Strip]
) -> None:
    """Write strips of rows to a GeoTIFF, and read the file back to check that it is whole.

    The check is needed because GDAL does not report a failure of its last flush.
    """
    import rasterio

    if len(sizes) > 2:
        first = next(iter(sizes))
        raise InputError(f"A GeoTIFF cannot hold the dimension {first!r}. Write a .nc file.")
    (height, width), crs = sizes.values(), axes.crs
    checksums: dict[Any, int] = {}
    place = {"crs": crs and crs.to_wkt(), "transform": _transform(frame, axes)}
    layout = {"dtype": "float64", "nodata": np.nan, "compress": "deflate", "bigtiff": "if_safer"}
    with ExitStack() as stack:
        for rows, bands in strips:
            if not checksums:
                file = rasterio.open(
                    path, "w", "GTiff", width, height, len(bands), **place, **layout
                )
                stack.enter_context(file).descriptions = tuple(bands)
            values = np.array([*bands.values()])
            window = (rows.start, rows.start + values.shape[1]), (0, width)
            file.write(values, window=window)
            checksums[window] = _checksum(values)
    with rasterio.open(path) as file:
        is_whole = all(_checksum(file.read(window=part)) == checksums[part] for part in checksums)
        if not is_whole or (crs is not None and not file.crs):
            raise OSError("it does not read back whole")


def _checksum(values: FloatArray) -> int:
    """Return a checksum of the values, in which every NaN counts as the same."""
    return zlib.crc32(np.where(np.isnan(values), np.nan, values).tobytes())


def _transform(frame: Any, axes: Axes) -> Any:
    """Return the affine transform from a GeoTIFF's cells to map coordinates.

    The grid's stated transform is used, unless the axes have since been cut, flipped or rescaled.
    Then it is worked out from the cells' centres. Uneven cells are refused.
    """
    from rasterio import Affine

    centres = [frame[dim].values.astype(float) for dim in (axes.x, axes.y)]
    centres = [values * axes.in_units_of(axes.crs) for values in centres]
    about: Any = next(
        (coord.attrs for coord in frame.coords.values() if "GeoTransform" in coord.attrs), {}
    )
    stated = np.array(about["GeoTransform"].split() if about else [np.nan] * 6, dtype=float)
    edges_and_steps = []
    for dim, coords, (edge, step) in zip(
        (axes.x, axes.y), centres, (stated[[0, 1]], stated[[3, 5]]), strict=True
    ):
        if not _are_even(coords, edge, step) and len(coords) > 1:
            step = (coords[-1] - coords[0]) / (len(coords) - 1)
            edge = coords[0] - step / 2
        if not _are_even(coords, edge, step):
            raise InputError(
                f"A GeoTIFF needs evenly spaced cells, and `{dim}` is uneven. Write a .nc file."
            )
        edges_and_steps.append((edge, step))
    (west, across), (north, down) = edges_and_steps
    return Affine(across, 0, west, 0, down, north)


def _write_netcdf(
    path: Path, frame: Any, axes: Axes, sizes: Mapping[str, int], strips: Iterable[Strip]
) -> None:
    import netCDF4
    import xarray

    crs = axes.crs
    kept = xarray.Dataset(coords={d: frame[d].variable.copy() for d in sizes if d in frame.coords})
    for coordinate in kept.coords.values():
        coordinate.attrs.pop("bounds", None)
    if crs is not None:
        kept = kept.rio.set_spatial_dims(axes.x, axes.y).rio.write_crs(crs, "spatial_ref")
        for cf_attrs in crs.cs_to_cf():
            if dim := {"X": axes.x, "Y": axes.y}.get(cf_attrs.get("axis")):
                kept[dim].attrs = cf_attrs | kept[dim].attrs
    try:
        kept.to_netcdf(path, engine="netcdf4")
        with netCDF4.Dataset(path, "a") as file:
            for dim in sizes.keys() - file.dimensions.keys():
                file.createDimension(dim, sizes[dim])
            for rows, bands in strips:
                for name, values in bands.items():
                    if name not in file.variables:
                        band = file.createVariable(name, "f8", tuple(sizes), fill_value=np.nan)
                        band.setncatts({} if crs is None else {"grid_mapping": "spatial_ref"})
                    file[name][..., rows.start : rows.start + values.shape[-2], :] = values
    except RuntimeError as error:
        if not str(error).startswith("NetCDF"):
            raise
        raise OSError(str(error)) from error


def _are_even(centres: np.ndarray, edge: float, step: float) -> bool:
    """Return whether the cells' centres are within a hundredth of a cell of a regular grid's."""
    regular = edge + step * (np.arange(len(centres)) + 0.5)
    return bool((abs(regular - centres) <= abs(step) / 100).all())
