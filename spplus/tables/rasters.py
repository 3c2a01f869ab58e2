"""GeoTIFF and netCDF files, read lazily and written a strip of rows at a time."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from spplus.errors import InputError
from spplus.errors.messages import listing
from spplus.errors.withholding import silenced
from spplus.matrices.arrays import FloatArray
from spplus.tables.foreign import extra_module, reading

GEOTIFF, NETCDF = (".tif", ".tiff"), (".nc",)
# What the CF conventions, and those who do without them, call the two axes.
AXES = {
    "x": ("x", "lon", "long", "longitude", "east", "easting", "projection_x_coordinate"),
    "y": ("y", "lat", "latitude", "north", "northing", "projection_y_coordinate"),
}

Strip = tuple[slice, Mapping[str, FloatArray]]  # some rows, and each band's values there


def is_raster(path: str | os.PathLike[str] | None) -> bool:
    return path is not None and Path(path).suffix.lower() in (*GEOTIFF, *NETCDF)


def require_libraries() -> None:
    for module in ("rioxarray", "netCDF4"):
        with silenced(RuntimeWarning, "numpy.ndarray size changed"):
            extra_module(module, "raster", "Rasters")


@contextmanager
def open_raster(path: Path) -> Iterator[Any]:
    """An xarray Dataset with NaN in its missing cells, whose values are still in the file."""
    require_libraries()
    import rioxarray
    import xarray

    if not path.is_file():
        raise InputError(f"{path}: There is no such file.")
    file: Any
    try:
        with reading("a raster"), silenced(UserWarning, "Dataset has no geotransform"):
            if path.suffix.lower() in NETCDF:
                file = xarray.open_dataset(path, engine="netcdf4", decode_coords="all", cache=False)
            else:
                file = rioxarray.open_rasterio(
                    path, mask_and_scale=True, band_as_variable=True, cache=False, driver="GTiff"
                )
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__
    with file:
        yield file if path.suffix.lower() in NETCDF else _with_named_bands(file, path)


def _with_named_bands(grid: Any, path: Path) -> Any:
    """By their descriptions. As in terra, a lone band that has none is named after its file."""
    if "x" not in grid.coords or grid.rio.transform().is_identity:
        raise InputError(f"{path} is rotated, or has no coordinates. Warp it to a north-up grid.")
    lone = path.stem if len(grid.data_vars) == 1 else None
    names = {name: own.attrs.get("long_name") or lone or name for name, own in grid.items()}
    if len(set(names.values())) < len(names):
        raise InputError(f"{path} has bands of one name: {listing(names.values())}. Rename them.")
    # A band may hold a coordinate, which the axis then gives.
    axes = [name for name, new in names.items() if new in AXES]
    return grid.drop_vars(axes).rename({old: new for old, new in names.items() if old not in axes})


def axes_of(grid: Any) -> tuple[str, str]:
    """The names of its dimensions from west to east, and between south and north."""
    found = []
    for axis, names in AXES.items():
        for dim in (dim for dim in grid.dims if dim in grid.coords):
            about = (dim, *(grid[dim].attrs.get(key, "") for key in ("axis", "standard_name")))
            if not {str(text).lower() for text in about}.isdisjoint(names):
                found.append(dim)
                break
        else:
            raise InputError(
                f"The raster has no {axis} axis among {listing(grid.dims)}. Name them x and y."
            )
    return found[0], found[1]


def write_raster(
    path: Path, kind: Path, grid: Any, dims: tuple[str, ...], strips: Iterable[Strip]
) -> None:
    """In the format of `kind`, on the coordinates of `grid`. `dims` end with the y and x axes."""
    grid = grid.rio.set_spatial_dims(x_dim=dims[-1], y_dim=dims[-2])
    (_write_netcdf if kind.suffix.lower() in NETCDF else _write_geotiff)(path, grid, dims, strips)


def _write_geotiff(path: Path, grid: Any, dims: tuple[str, ...], strips: Iterable[Strip]) -> None:
    import rasterio

    if len(dims) > 2:
        raise InputError(f"A GeoTIFF cannot hold the dimension {dims[0]!r}. Write a .nc file.")
    for dim in dims:
        if not np.allclose(steps := np.diff(grid[dim].values.astype(float)), steps[:1], 1e-2, 0):
            raise InputError(f"A GeoTIFF needs even cells, and `{dim}` has not. Write a .nc file.")
    (height, width), file = (grid.sizes[dim] for dim in dims), None
    place = {"crs": grid.rio.crs, "transform": grid.rio.transform(recalc=_has_moved(grid, dims))}
    layout = {"dtype": "float64", "nodata": np.nan, "compress": "deflate", "bigtiff": "if_safer"}
    try:
        for rows, bands in strips:
            if file is None:
                file = rasterio.open(
                    path, "w", "GTiff", width, height, len(bands), **place, **layout
                )
                file.descriptions = tuple(bands)
            values = np.array([*bands.values()])
            file.write(values, window=((rows.start, rows.start + values.shape[1]), (0, width)))
    finally:
        if file is not None:
            file.close()


def _has_moved(grid: Any, dims: tuple[str, ...]) -> bool:
    """From the transform that the file states, as a grid that was cut or flipped has."""
    stated = grid.rio.transform()
    ends = [stated * (0.5, 0.5), stated * (grid.rio.width - 0.5, grid.rio.height - 0.5)]
    own = np.transpose([grid[dim].values[[0, -1]] for dim in dims[::-1]])
    return not np.allclose(ends, own, 0, abs(stated.a) / 100)


def _write_netcdf(path: Path, grid: Any, dims: tuple[str, ...], strips: Iterable[Strip]) -> None:
    import netCDF4
    import xarray

    coordinates = {dim: grid[dim].variable.copy() for dim in dims if dim in grid.coords}
    frame = xarray.Dataset(coords=coordinates).rio.set_spatial_dims(dims[-1], dims[-2])
    for own in frame.coords.values():
        own.encoding.pop("bounds", None)
    if (crs := grid.rio.crs) is not None:
        frame = frame.rio.write_crs(crs, "spatial_ref", inplace=True).rio.write_coordinate_system()
    frame.to_netcdf(path, engine="netcdf4")
    with netCDF4.Dataset(path, "a") as file:
        for dim in set(dims) - set(file.dimensions):
            file.createDimension(dim, grid.sizes[dim])
        for rows, bands in strips:
            for name, values in bands.items():
                if name not in file.variables:
                    band = file.createVariable(name, "f8", dims, fill_value=np.nan)
                    band.setncatts({} if crs is None else {"grid_mapping": "spatial_ref"})
                file[name][..., rows.start : rows.start + values.shape[-2], :] = values
