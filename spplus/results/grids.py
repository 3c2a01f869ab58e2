"""Predictions for an xarray grid, given back on its coordinates."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spplus.errors import InputError
from spplus.errors.messages import listing
from spplus.formula.design import Design
from spplus.formula.geometry import coordinate_names, geometry_columns
from spplus.tables.polygons import known_crs

_WITH_ERRORS = (["fit", "se_fit"], ["fit", "conf_low"])


def is_grid(newdata: Any) -> bool:
    return type(newdata).__module__.partition(".")[0] == "xarray"


def cells_of(
    grid: Any, columns: Sequence[str], design: Design, sizes: dict[Any, int] | None = None
) -> tuple[pd.DataFrame, dict[Any, int]]:
    """A row for each cell, and the sizes of the dimensions that the rows run through."""
    grid, schema = _as_dataset(grid), design.recipe.schema
    # The coordinates of a smooth of shapes are the grid's x and y.
    pairs = map(coordinate_names, schema.reference_systems)
    axes = {own: axis for pair in pairs for own, axis in zip(pair, "xy", strict=True)}
    sources = {name: name if name in grid.variables else axes.get(name, name) for name in columns}
    if lacking := [name for name in columns if sources[name] not in grid.variables]:
        raise InputError(
            f"The grid lacks {listing(lacking)}, and has {listing(grid.variables)}. Rename a "
            f"variable, or give one value for all cells, as in grid.assign({{{lacking[0]!r}: 0}})."
        )
    used = [grid.variables[source] for source in sources.values()]
    widest = max((own.dims for own in (*used, *grid.data_vars.values())), key=len, default=())
    order = dict.fromkeys((*(widest if len(widest) > 1 else ()), *grid.sizes))
    sizes = sizes or {dim: grid.sizes[dim] for dim in order if any(dim in own.dims for own in used)}
    cells = {
        name: _decoded(own, name in (schema.time_units or ())).set_dims(sizes).values.ravel()
        for name, own in zip(columns, used, strict=True)
    }
    cells |= _in_fitted_system(cells, sources, grid, _grid_mapping(grid), design)
    return pd.DataFrame(cells) if cells else pd.DataFrame(index=[0]), sizes


def on_grid(
    grid: Any, columns: Sequence[str], design: Design, compute: Callable[[Any], Any], across: str
) -> Any:
    """`compute` for every cell. The columns of its result lie along the dimension `across`."""
    import xarray

    grid = _as_dataset(grid)
    cells, sizes = cells_of(grid, columns, design)
    dims, shape, mapping = tuple(sizes), tuple(sizes.values()), _grid_mapping(grid)
    coords = {name: own for name, own in grid.coords.items() if set(own.dims) <= set(dims)}
    coords |= {mapping: grid.variables[mapping]} if mapping else {}
    placed = {"grid_mapping": mapping} if mapping else {}
    placed |= {"crs": grid.attrs["crs"]} if "crs" in grid.attrs else {}

    def shaped(values: Any) -> Any:
        if values.ndim == 1:
            cube = values.to_numpy().reshape(shape)
            return xarray.DataArray(cube, coords, dims, values.name, placed)
        cube, own = values.to_numpy().reshape(*shape, -1), {across: list(values.columns)}
        return xarray.DataArray(cube, coords | own, (*dims, across), attrs=values.attrs | placed)

    result = compute(cells)
    if result.ndim == 2 and list(result.columns.unique(0)[:2]) in _WITH_ERRORS:
        return xarray.Dataset({name: shaped(result[name]) for name in result.columns.unique(0)})
    return shaped(result)


def _as_dataset(grid: Any) -> Any:
    """The bands of a raster, as rioxarray opens it, become variables under their names."""
    if hasattr(grid, "data_vars"):
        return grid
    names = np.atleast_1d(grid.attrs.get("long_name", ())).tolist()
    if grid.name is None and len(set(names) - {None}) == grid.sizes.get("band"):
        bands = {name: grid.isel(band=j, drop=True) for j, name in enumerate(names)}
        return bands[names[0]].to_dataset(name=names[0]).assign(bands)
    return grid.to_dataset(name=grid.name or "values")


def _decoded(variable: Any, is_time: bool) -> Any:
    """With any fill values and scale factors that its reader did not apply."""
    import xarray

    own = xarray.Variable(variable.dims, variable.data, dict(variable.attrs))
    declared = ("_FillValue", "missing_value", "nodata", "nodatavals")
    fills = [fill for key in declared for fill in np.ravel(own.attrs.pop(key, []))]
    if own.dtype.kind not in "iuf":
        return own
    # A float32 holds its fill value rounded.
    fills = [own.dtype.type(f) if own.dtype.kind == "f" else f for f in fills if f is not None]
    is_filled = np.isin(own.values, fills)
    if is_filled.any():
        own = own.copy(data=np.where(is_filled, own.dtype.type(0), own.values))
    own = xarray.decode_cf(
        xarray.Dataset({"": own}), decode_times=is_time, decode_timedelta=False, decode_coords=False
    ).variables[""]
    return own.where(~is_filled) if is_filled.any() else own


def _grid_mapping(grid: Any) -> str | None:
    """The variable that holds the CRS, as the CF conventions and rioxarray name it."""
    about = (part for own in grid.variables.values() for part in (own.attrs, own.encoding))
    names = [*(part.get("grid_mapping") for part in about), "spatial_ref", "crs"]
    return next((name for name in names if name in grid.variables and not grid[name].ndim), None)


def _in_fitted_system(
    cells: Mapping[str, Any], sources: Mapping[str, str], grid: Any, mapping: Any, design: Design
) -> dict[str, Any]:
    """The cells' coordinates, where the grid and the fit each have a CRS, and those differ."""
    stated = [own.attrs["crs"] for own in (grid, *grid.data_vars.values()) if "crs" in own.attrs]
    about = grid[mapping].attrs if mapping else {}
    if not (stated or about.keys() & {"crs_wkt", "spatial_ref", "grid_mapping_name"}):
        return {}
    systems = {
        coordinate_names(s): crs for s, crs in design.recipe.schema.reference_systems.items()
    }
    systems = {pair: crs for pair, crs in systems.items() if sources.get(pair[0]) == "x"}
    if _are_own_coordinates(design):
        systems["x", "y"] = design.geometry.crs
    converted: dict[str, Any] = {}
    for (x, y), fitted in systems.items():
        if known_crs(fitted) is None or not {x, y} <= cells.keys():
            continue
        import pyproj

        try:
            crs = pyproj.CRS.from_cf(about) if about else pyproj.CRS(stated[0])
        except pyproj.exceptions.CRSError as error:
            raise InputError(f"The grid's CRS cannot be read ({error!s:.100}).") from None
        if known_crs(crs) is not None and crs != fitted:
            transformer = pyproj.Transformer.from_crs(crs, fitted, always_xy=True)
            points = np.array(transformer.transform(cells[x], cells[y]))
            converted[x], converted[y] = np.where(np.isfinite(points), points, np.nan)
    return converted


def _are_own_coordinates(design: Design) -> bool:
    """Whether the model's columns x and y are those of its shapes, and so in their CRS."""
    table = design.predictors.table.select_dtypes(float)
    if design.geometry is None or not {"x", "y"} <= set(table):
        return False
    centres = np.column_stack(
        [own.values for own in geometry_columns("", design.geometry).values()]
    )
    return bool(np.allclose(table[["x", "y"]], centres, 0, 0.01 * np.ptp(centres, axis=0).max()))
