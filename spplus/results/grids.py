"""Predictions for an xarray grid, given back on its coordinates."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import pandas as pd

from spplus.errors import InputError
from spplus.formula.geometry import coordinate_names
from spplus.messages import listing


def is_grid(newdata: Any) -> bool:
    return type(newdata).__module__.partition(".")[0] == "xarray"


def on_grid(
    grid: Any,
    columns: Sequence[str],
    shapes: Iterable[str],
    compute: Callable[[Any], Any],
    across: str,
) -> Any:
    """`compute` for every cell. The columns of its result lie along the dimension `across`."""
    import xarray

    if isinstance(grid, xarray.DataArray):
        grid = grid.to_dataset(name=grid.name or "values")
    # The coordinates of a smooth of shapes are the grid's x and y, in the fit's own system.
    axes = {own: axis for s in shapes for own, axis in zip(coordinate_names(s), "xy", strict=True)}
    sources = {name: name if name in grid.variables else axes.get(name, name) for name in columns}
    if lacking := [name for name in columns if sources[name] not in grid.variables]:
        raise InputError(
            f"The grid lacks {listing(lacking)}, and has {listing(grid.variables)}. Rename a "
            f"variable, or give one value for all cells, as in grid.assign({{{lacking[0]!r}: 0}})."
        )
    widest_first = sorted(columns, key=lambda name: -grid[sources[name]].ndim)
    arrays = xarray.broadcast(*(grid[sources[name]] for name in widest_first))
    table = pd.DataFrame(
        {name: a.values.ravel() for name, a in zip(widest_first, arrays, strict=True)}
    )
    dims, shape = (arrays[0].dims, arrays[0].shape) if arrays else ((), ())
    coords = {name: own for name, own in grid.coords.items() if set(own.dims) <= set(dims)}

    def shaped(values: Any) -> Any:
        if values.ndim == 1:
            return xarray.DataArray(values.to_numpy().reshape(shape), coords, dims, values.name)
        cube, own = values.to_numpy().reshape(*shape, -1), {across: list(values.columns)}
        return xarray.DataArray(cube, coords | own, (*dims, across), attrs=values.attrs)

    result = compute(table if arrays else pd.DataFrame(index=[0]))
    if result.ndim == 2 and list(result.columns.unique(0)) == ["fit", "se_fit"]:
        return xarray.Dataset({name: shaped(result[name]) for name in ("fit", "se_fit")})
    return shaped(result)
