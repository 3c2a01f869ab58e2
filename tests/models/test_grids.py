"""A grid's cells get what the same rows of a table get."""

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray
from numpy.testing import assert_allclose

import spplus
from spplus.tables.polygons import touching_pairs

pytestmark = pytest.mark.filterwarnings("error::spplus.SpplusWarning")
AXES = {"y": [0.7, 0.3], "x": [0.2, 0.5, 0.8]}
CELLS = pd.MultiIndex.from_product(AXES.values(), names=AXES).to_frame(index=False)


@pytest.fixture
def fit(survey):
    return spplus.spatial_plus("height ~ z + s(x, y, k=12)", survey)


@pytest.mark.parametrize("dims", [("y", "x"), ("x", "y")])
def test_the_order_of_the_dimensions_is_kept(fit, dims):
    bare = xarray.Dataset(coords={dim: AXES[dim] for dim in dims})
    raster = xarray.Dataset({"z": (("y", "x"), np.ones((2, 3)))}, AXES).transpose(*dims)
    for grid in (bare.assign(z=1), raster):
        assert fit.predict(grid).dims == fit.spatial_effect(grid).dims == dims
        found = fit.predict(grid).transpose("y", "x").to_numpy().ravel()
        assert_allclose(found, fit.predict(CELLS.assign(z=1)))


@pytest.mark.parametrize("key", ["_FillValue", "missing_value", "nodata"])
def test_fill_values_and_scale_factors_are_applied(fit, key):
    stored = np.array([[50, 255, 10], [40, 60, 0]], "uint8")
    about = {key: 255, "scale_factor": 0.02, "add_offset": -0.5}
    grid = xarray.Dataset({"z": (("y", "x"), stored, about)}, AXES)
    expected = fit.predict(CELLS.assign(z=[0.5, np.nan, -0.3, 0.3, 0.7, -0.5]))
    assert_allclose(fit.predict(grid).to_numpy().ravel(), expected, rtol=1e-6)
    assert grid.z.attrs == about


@pytest.mark.parametrize("smooth", ["s(geometry, k=12)", "s(x, y, k=12)"])
@pytest.mark.parametrize("crs", [25832, 25833, 4326])
def test_another_crs_is_converted_and_comes_back(survey, smooth, crs):
    data = survey.eval("x = 3e5 + 6e5 * x").eval("y = 5.3e6 + 6e5 * y")
    sites = geopandas.GeoDataFrame(
        data, geometry=geopandas.points_from_xy(data.x, data.y), crs=25832
    )
    fit, cell = spplus.gam(f"height ~ {smooth}", sites), sites[:1].to_crs(crs).geometry
    coords = {"y": cell.y.to_numpy(), "x": cell.x.to_numpy()}
    grid = xarray.Dataset(coords=coords | {"spatial_ref": ((), 0, pyproj.CRS(crs).to_cf())})
    found = fit.predict(grid)
    assert found.item() == pytest.approx(fit.fittedvalues.iloc[0])
    assert pyproj.CRS.from_cf(found[found.attrs["grid_mapping"]].attrs) == crs
    assert found.x.item() == cell.x.item()


def test_a_geopackages_stand_in_for_no_crs_is_no_crs(survey):
    axes = [f'AXIS["{name}",unspecified,LENGTHUNIT["unknown",0]]' for name in "xy"]
    unknown = f'ENGCRS["Undefined",EDATUM["Unknown"],CS[Cartesian,2],{",".join(axes)}]'
    points = geopandas.points_from_xy(survey.x, survey.y)
    sites = geopandas.GeoDataFrame(survey, geometry=points, crs=unknown)
    fit = spplus.gam("height ~ s(geometry, k=10)", sites)
    with pytest.warns(spplus.SpplusWarning, match="fitted data have no CRS"):
        found = fit.predict(sites.set_crs(25832, allow_override=True))
    assert_allclose(found, fit.fittedvalues)
    grid = xarray.Dataset(coords=AXES)
    assert_allclose(fit.predict(grid.assign_attrs(crs="EPSG:25832")), fit.predict(grid))
    squares = geopandas.points_from_xy([0, 2], [0, 0], crs=unknown).buffer(1, cap_style="square")
    assert [0, 1] in touching_pairs(geopandas.GeoSeries(squares)).tolist()
