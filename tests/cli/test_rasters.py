"""Predictions from one raster to another."""

import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import xarray
from numpy.testing import assert_allclose

import spplus
from spplus.results import rasters

FORMULA = "count ~ depth + factor(cover) + offset(log(effort)) + s(east, north, k=12)"
CRS, CELL = "EPSG:32633", 100


@pytest.fixture
def sites(tmp_path):
    random = np.random.default_rng(0)
    u, v, depth = random.uniform(size=(3, 200))
    data = pd.DataFrame({"east": 5e5 + 3000 * u, "north": 4e6 - 2000 * v, "depth": depth})
    data = data.assign(cover=random.choice([2, 5], 200), effort=2.0)
    data["count"] = random.poisson(np.exp(1 + depth + u * u - 2 * v))
    data.to_csv(tmp_path / "sites.csv", index=False)
    return data


def write_tif(path, bands, size=CELL, **options):
    values, transform = np.array([*bands.values()]), rasterio.Affine(size, 0, 5e5, 0, -size, 4e6)
    count, height, width = values.shape
    options = {"crs": CRS, "transform": transform, "nodata": -9999, "dtype": "float32"} | options
    with rasterio.open(path, "w", "GTiff", width, height, count, **options) as file:
        file.write(values)
        file.descriptions = tuple(bands)


@pytest.fixture
def cells(tmp_path):
    """20 rows by 30, of which the first three and one more cell are missing."""
    row, column = np.indices((20, 30))
    depth, cover = (row + 2.0 * column) / 128, np.where(column % 3, 2, 5)
    depth[:3], cover[10, 4] = -9999, -9999
    write_tif(
        tmp_path / "in.tif", {"unused": np.full((20, 30), -9999), "depth": depth, "cover": cover}
    )
    table = {"east": 5e5 + CELL * (column + 0.5), "north": 4e6 - CELL * (row + 0.5)}
    table |= {"depth": depth, "cover": cover}
    return pd.DataFrame({name: own.ravel() for name, own in table.items()}).replace(-9999, np.nan)


@pytest.mark.sweep(2)
@pytest.mark.parametrize("source", ["in.tif", "in.nc"])
@pytest.mark.parametrize("target", ["out.tif", "out.nc"])
def test_each_cell_gets_its_own_prediction_on_the_same_map(
    cli, sites, cells, monkeypatch, source, target
):
    monkeypatch.setattr(rasters, "_CELLS_AT_ONCE", 90)
    with rioxarray.open_rasterio("in.tif", masked=True) as bands:
        grid = xarray.Dataset(
            {
                name: bands[j].drop_vars("band").drop_attrs()
                for j, name in [(1, "depth"), (2, "cover")]
            }
        )
        # From the south up and with x first, as such files may be.
        grid.rio.write_crs(CRS).sortby("y").transpose("x", "y").to_netcdf("in.nc")
    given = ("--newdata", source, "--predictions", target, "--at", "effort=3")
    cli("fit", "sites.csv", FORMULA, "--family", "poisson", "--covariates", "depth", *given)
    fit = spplus.spatial_plus(FORMULA, sites, family="poisson", covariates="depth")
    expected = fit.predict(cells.assign(effort=3), "response", se_fit=True)
    if target == "out.tif":
        written = rioxarray.open_rasterio(target, masked=True).load()
        assert written.long_name == ("fit", "se_fit", "link", "se_link")
    else:
        written = xarray.load_dataset(target, decode_coords="all").to_dataarray()
    assert written.rio.crs == CRS
    written = written.sortby("y", ascending=False)
    assert_allclose([written.x[0], written.y[0]], cells.loc[0, ["east", "north"]], rtol=1e-12)
    assert_allclose(written.values[:2].reshape(2, -1).T, expected, rtol=1e-9)
    assert expected.fit.isna().sum() == 91


def test_a_raster_masks_a_model_of_location_and_reprojects_to_its_crs(sites, cells, tmp_path):
    import geopandas

    points = geopandas.points_from_xy(sites.east, sites.north, crs=CRS).to_crs("EPSG:3035")
    fit = spplus.gam("depth ~ s(geometry, k=8)", geopandas.GeoDataFrame(sites, geometry=points))
    write_tif(tmp_path / "mask.tif", {"sea": cells.depth.fillna(-9999).to_numpy().reshape(20, 30)})
    spplus.predict_raster(fit, tmp_path / "mask.tif", tmp_path / "out.tif")
    new = geopandas.GeoDataFrame(
        geometry=geopandas.points_from_xy(cells.east, cells.north, crs=CRS)
    )
    expected = fit.predict(new.to_crs("EPSG:3035")).where(cells.depth.notna())
    with rasterio.open(tmp_path / "out.tif") as file:
        assert_allclose(file.read(1).ravel(), expected, rtol=1e-7)


def test_bands_of_an_opened_raster_are_variables(sites, cells, tmp_path):
    fit = spplus.gam("count ~ depth + s(x, y)", sites.rename(columns={"east": "x", "north": "y"}))
    with rioxarray.open_rasterio(tmp_path / "in.tif") as bands:
        found = fit.predict(bands)
    assert found.rio.crs == CRS
    assert_allclose(found.values.ravel(), fit.predict(cells.assign(x=cells.east, y=cells.north)))


@pytest.mark.slow
def test_a_large_raster_is_never_held_whole(sites, tmp_path, monkeypatch):
    monkeypatch.setattr(rasters, "_CELLS_AT_ONCE", 20_000)
    write_tif(tmp_path / "in.tif", {"depth": np.ones((1000, 1500), "f4")}, 2, compress="deflate")
    fit = spplus.gam("count ~ depth", sites)
    write_tif(tmp_path / "small.tif", {"depth": np.ones((4, 4), "f4")}, 2)
    spplus.predict_raster(fit, tmp_path / "small.tif", tmp_path / "small.nc")  # for its imports
    tracemalloc.start()
    spplus.predict_raster(fit, tmp_path / "in.tif", tmp_path / "out.nc")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 1000 * 1500 / 2


def test_mistakes_are_named_and_leave_no_file(cli, sites, cells):
    def told(source, *more, formula="count ~ depth + s(east, north, k=6)", target="out.tif"):
        given = ("--model", "gam", "--newdata", source, "--predictions", target, *more)
        return cli("fit", "sites.csv", formula, *given, code=2).err

    assert "--at effort=" in told("in.tif", formula=FORMULA)
    assert "names 'year'" in told("in.tif", "--at", "year=1")
    assert "never overwritten" in told("in.tif", "--force", target="in.tif")
    assert "must both end" in told("in.tif", target="out.csv")
    Path("text.tif").write_text("no raster")
    assert "cannot be read as a raster" in told("text.tif")
    ones = {"depth": np.ones((4, 4))}
    write_tif("far.tif", ones, transform=rasterio.Affine(1, 0, 10, 0, -1, 50))
    assert "does not overlap" in told("far.tif")
    write_tif("turned.tif", ones, transform=rasterio.Affine(90, 9, 5e5, 9, -90, 4e6))
    assert "rotated" in told("turned.tif")
    write_tif("empty.tif", {"depth": np.full((4, 4), -9999)})
    assert "No cell" in told("empty.tif")
    sites.assign(u=sites.east / 1e7, v=sites.east[::-1].array / 1e7).to_csv("sites.csv")
    xarray.Dataset(coords={"x": [0, 1], "y": [0, 1]}).to_netcdf("unit.nc")
    assert "could be the raster's x" in told("unit.nc", formula="count ~ s(u, v, k=6)")
    assert not [*Path().glob("out.*"), *Path().glob(".spplus*")]
