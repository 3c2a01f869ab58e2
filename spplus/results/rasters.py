"""Predictions from one raster file to another, a strip of rows at a time."""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spplus.errors import InputError, warn
from spplus.errors.messages import in_command, listing, named
from spplus.errors.refusals import Refused, allowing
from spplus.errors.withholding import gathered
from spplus.families import Family
from spplus.families.latent import Latent
from spplus.formula.geometry import coordinate_names
from spplus.matrices.qr import runs_of
from spplus.matrices.threads import progress
from spplus.results.fit import Fit, internals
from spplus.results.grids import cells_of
from spplus.results.internals import CovType
from spplus.tables.foreign import reading
from spplus.tables.rasters import AXES, Strip, axes_of, is_raster, open_raster, write_raster
from spplus.tables.write import check_targets, write_files

_CELLS_AT_ONCE = 2**18


def predict_raster(
    fit: Fit,
    source: str | os.PathLike[str],
    target: str | os.PathLike[str],
    *,
    at: Mapping[str, Any] | None = None,
    cov_type: CovType = "bayes",
    groups: Any = None,
    overwrite: bool = False,
) -> None:
    """Predict for each cell of a GeoTIFF or netCDF file, which may be larger than memory.

    A band is a column of the model by its name, and the axes give the map's coordinates. The CRS
    and the missing cells are kept. This needs the extra "raster".

    Args:
        fit: One fitted model.
        source: A .tif or .nc file.
        target: The .tif or .nc file to write. Its bands are `fit` and `se_fit`, on the scale of the
            response, and then `link` and `se_link` unless that is the same. For ocat, the first two
            are `fit_1`, `se_fit_1` and so on, for the probability of each class.
        at: A value for each column that the raster lacks, such as {"year": 2020}.
        cov_type, groups: For the standard errors, as in `Fit.tidy`.
        overwrite: Replace an existing target.

    Returns:
        Nothing.

    Example:
        >>> import xarray
        >>> boston = spplus.load_dataset("boston")
        >>> fit = spplus.gam("log(CMEDV) ~ RM + s(x, y)", boston)
        >>> xarray.Dataset(coords={"x": [325, 330], "y": [4690, 4685]}).to_netcdf("grid.nc")
        >>> spplus.predict_raster(fit, "grid.nc", "prices.tif", at={"RM": 6})
    """
    source, target = (Path(os.path.expanduser(path)) for path in (source, target))
    if not (is_raster(source) and is_raster(target)):
        raise InputError(f"{source} and {target} must both be rasters, ending in .tif or .nc.")
    check_targets([target], [source], overwrite)
    with open_raster(source) as grid:
        cells = RasterCells(fit, grid, at or {})

        def write(draft: Path) -> None:
            write_raster(draft, target, grid, cells.dims, cells.strips(cov_type, groups))

        write_files({target: write}, [source], overwrite)


def predictions(fit: Fit, newdata: Any, cov_type: CovType, groups: Any) -> dict[str, pd.Series]:
    """The mean with its standard error, and the same on the scale of the link if that differs."""
    eta = fit.predict(newdata, "link", True, cov_type=cov_type, groups=groups)
    return on_both_scales(internals(fit).family, eta)


def on_both_scales(family: Family, eta: pd.DataFrame) -> dict[str, pd.Series]:
    """From the `fit` and `se_fit` of the linear predictor."""
    if family.predicts_mean:
        return dict(eta.items())
    values, columns = eta["fit"].to_numpy(), {}
    if isinstance(family, Latent):
        with np.errstate(invalid="ignore"):  # in the incomplete rows
            means, slopes = (np.atleast_2d(own.T) for own in family.expected(values)[:2])
    else:
        means, slopes = family.link.mean(values)[np.newaxis], family.link.slope(values)[np.newaxis]
    endings = [f"_{k}" for k in family.classes] or [""]
    for ending, mean, slope in zip(endings, means, slopes, strict=True):
        columns[f"fit{ending}"] = pd.Series(mean, eta.index)
        columns[f"se_fit{ending}"] = abs(slope) * eta["se_fit"]
    return columns | {"link": eta["fit"], "se_link": eta["se_fit"]}


class RasterCells:
    """A raster as the new rows of a model."""

    def __init__(self, fit: Fit, grid: Any, at: Mapping[str, Any]) -> None:
        self._fit, self._columns = fit, internals(fit).inputs(location_only=False)[1]
        if unused := [name for name in at if name not in self._columns]:
            raise InputError(
                f"`at` names {unused[0]!r}, and the model reads {listing(self._columns)}."
            )
        x, y = axes_of(grid)
        bands = [name for name, own in grid.items() if {x, y} <= set(own.dims)]
        self._masks = [] if set(bands) & set(self._columns) - set(at) else bands
        grid = grid.drop_vars([name for name in at if name in grid.variables]).assign(at)
        grid = grid.assign_coords(
            {own: grid[axis].variable for own, axis in self._on_axes(grid, x, y).items()}
        )
        self._grid, shapes = grid, internals(fit).request.design.recipe.schema.reference_systems
        of_shapes = {name for own in shapes for name in coordinate_names(own)}
        if lacking := [name for name in self._columns if name not in {*grid.variables, *of_shapes}]:
            advice = f"--at {lacking[0]}=0" if in_command.get() else f"at={{{lacking[0]!r}: 0}}"
            raise InputError(
                f"The raster lacks {named(lacking)}, and has {listing(bands) or 'no bands'}. "
                f"Name a band so, or give one value for all cells, as in {advice}."
            )
        used = {dim for name in self._columns if name in grid.variables for dim in grid[name].dims}
        self.dims = (*(dim for dim in grid.dims if dim in used - {x, y}), y, x)

    def _on_axes(self, grid: Any, x: str, y: str) -> dict[str, str]:
        """The axis of each coordinate of the map that the raster has under another name."""
        request = internals(self._fit).request
        if request.design.recipe.schema.reference_systems:
            return {own: axis for own, axis in (("x", x), ("y", y)) if own not in grid.variables}
        location, table = request.meaning.location, request.design.predictors.table
        names = location.coords or location.names
        if len(names) != 2 or any(n in grid.variables or n not in self._columns for n in names):
            return {}

        def overlaps(name: str, axis: str) -> bool:
            values, own = table[name], grid[axis].values
            return bool(values.min() <= own.max() and own.min() <= values.max())

        def is_named(name: str, axis: str) -> bool:
            words = re.split(r"[\W_]+", name.lower())
            return not set(words).isdisjoint(AXES["x" if axis == x else "y"])

        pairings = [dict(zip(names, axes, strict=True)) for axes in ((x, y), (y, x))]
        possible = [own for own in pairings if all(map(overlaps, own, own.values()))]
        if not possible:
            raise InputError(
                f"The raster does not overlap the data's {named(names)}. Reproject it to their CRS."
            )
        if len(possible) > 1:
            possible = [own for own in possible if all(map(is_named, own, own.values()))]
        if len(possible) != 1:
            raise InputError(
                f"Either of {named(names)} could be the raster's x. Call them x and y in the model."
            )
        return possible[0]

    def strips(self, cov_type: CovType, groups: Any) -> Iterator[Strip]:
        grid, design, y = self._grid, internals(self._fit).request.design, self.dims[-2]
        across = np.prod([grid.sizes[dim] for dim in self.dims]) // grid.sizes[y]
        runs, n_predicted = runs_of(grid.sizes[y], max(1, _CELLS_AT_ONCE // across)), 0
        warnings: dict[Any, Warning] = {}
        n_near, far = 0, None
        with progress("Predicting", len(runs)) as advance:
            for run in runs:
                strip = grid.isel({y: run})
                sizes = {dim: strip.sizes[dim] for dim in self.dims}
                with reading("a raster"):
                    cells = cells_of(strip, self._columns, design, sizes)[0]
                    # With no band in the model, the raster is a mask.
                    is_known = ~self._is_masked(strip, sizes) & cells.notna().all(axis=1).to_numpy()
                with gathered() as caught:
                    try:
                        bands = self._bands(cells[is_known], cov_type, groups)
                        n_near += is_known.sum()
                    except Refused as refusal:
                        if (far := refusal).name != "far_points":
                            raise
                        with allowing([far.name]):  # if another strip is near
                            bands = self._bands(cells[is_known], cov_type, groups)
                warnings = {type(own): own for own in caught} | warnings
                values = np.full((len(bands), len(cells)), np.nan)
                values[:, is_known] = [*bands.values()]
                n_predicted += is_known.sum()
                yield run, dict(zip(bands, values.reshape(-1, *sizes.values()), strict=True))
                advance()
        if not n_predicted:
            raise InputError(f"No cell of the raster has all of {named(self._columns)}.")
        if far and not n_near:
            raise far
        for kind, warning in warnings.items():
            warn(f"{'In one strip of the raster: ' * (len(runs) > 1)}{warning}", kind)

    def _is_masked(self, strip: Any, sizes: dict[str, int]) -> Any:
        gaps = (
            strip[name].isnull().all(set(strip[name].dims) - set(sizes)) for name in self._masks
        )
        flat = [own.variable.set_dims(sizes).values.ravel() for own in gaps]
        return np.all(flat, axis=0) if flat else np.False_

    def _bands(self, cells: pd.DataFrame, cov_type: CovType, groups: Any) -> dict[str, Any]:
        if len(cells):
            return predictions(self._fit, cells, cov_type, groups)
        none = pd.DataFrame(columns=["fit", "se_fit"], dtype=float)
        return on_both_scales(internals(self._fit).family, none)
