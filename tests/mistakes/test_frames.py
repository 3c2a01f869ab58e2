"""Every kind of frame gives the result of a plain pandas one, in both engines."""

import pickle

import geopandas
import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal

import spplus

pytestmark = pytest.mark.filterwarnings("error::spplus.errors.SpplusWarning")

TERMS = "elevation + soil + wet + s(x, y, k=12)"
SOILS = ["clay", "peat", "sand"]
KINDS = {
    "polars": polars.from_pandas,
    "lazy polars": lambda d: polars.from_pandas(d).lazy(),
    "polars categorical": lambda d: polars.from_pandas(d).cast({"soil": polars.Categorical}),
    "polars enum": lambda d: polars.from_pandas(d).cast({"soil": polars.Enum(SOILS)}),
    "arrow table": pyarrow.Table.from_pandas,
    "nullable": lambda d: d.convert_dtypes(),
    "arrow types": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "dict of lists": lambda d: d.to_dict("list"),
    "dict of arrays": lambda d: {name: d[name].to_numpy() for name in d},
    "repeated index": lambda d: d.set_axis(["b", "a"] * (len(d) // 2)),
    "two-level index": lambda d: d.set_index(["soil", "wet"], drop=False),
}


@pytest.mark.sweep(3)
@pytest.mark.parametrize("kind", KINDS)
def test_other_frames_with_gaps(fit, survey, kind):
    plain = survey.assign(wet=(survey.index % 3 == 0).astype(object))
    plain.loc[2, "elevation"], plain.loc[5, "soil"], plain.loc[7, "wet"] = np.nan, None, None
    other = KINDS[kind](plain)
    with pytest.warns(spplus.DroppedRowsWarning, match="3 of 80 rows"):
        fitted, expected = fit(other, TERMS), fit(plain, TERMS)
    assert fitted.nobs == 77
    pd.testing.assert_series_equal(fitted.params, expected.params)
    assert_array_equal(fitted.fittedvalues, expected.fittedvalues)
    assert_allclose(fitted.predict(other), expected.fittedvalues, atol=1e-9)
    if isinstance(other, pd.DataFrame):
        for values in (fitted.fittedvalues, fitted.resid, fitted.predict(other)):
            assert values.index.equals(other.index)


def test_weights_in_another_order_are_not_matched_by_position(fit, survey):
    with pytest.raises(spplus.InputError, match="same row labels as data, in another order"):
        fit(survey, weights=survey.zinc.sort_values())


def test_a_fit_and_its_data_leave_each_other_alone(fit, survey):
    original = survey.copy()
    fitted = fit(survey)
    pd.testing.assert_frame_equal(survey, original)
    survey.loc[:, ["x", "elevation"]] = 0.0
    assert_allclose(fitted.predict(), fit(original).fittedvalues, atol=1e-9)


ON_SHAPES = "elevation + s(geometry, k=12)"


@pytest.fixture
def in_metres(survey):
    return survey.assign(x=survey.x * 1e4 + 4.5e5, y=survey.y * 1e4 + 5.5e6)


@pytest.fixture
def points(in_metres):
    shapes = geopandas.points_from_xy(in_metres.x, in_metres.y, crs=32632)
    return geopandas.GeoDataFrame(in_metres.drop(columns=["x", "y"]), geometry=shapes)


@pytest.mark.parametrize("radius", [0, 500], ids=["points", "polygons"])
def test_a_smooth_of_geometry_uses_points_or_centroids(fit, in_metres, points, radius):
    data = points.set_geometry(points.buffer(radius)) if radius else points
    fitted = fit(data, ON_SHAPES)
    assert list(fitted.smooth_table().index) == ["s(geometry)"]
    assert_allclose(fitted.fittedvalues, fit(in_metres).fittedvalues, atol=1e-6)


@pytest.mark.parametrize("crs", [4326, 3035])
def test_newdata_is_put_into_the_crs_of_the_fit(fit, points, crs):
    fitted, new = fit(points, ON_SHAPES), points.to_crs(crs).rename_geometry("geom")
    assert_allclose(fitted.predict(new), fitted.fittedvalues, atol=1e-6)
    assert_allclose(fitted.spatial_effect(new[["geom"]]), fitted.spatial_effect(), atol=1e-6)


def test_longitude_and_latitude(fit, points):
    with pytest.warns(spplus.SpplusWarning, match="longitude and latitude.*to_crs"):
        fit(points.to_crs(4326), ON_SHAPES)


def test_newdata_without_a_crs_or_without_shapes(fit, points, in_metres):
    fitted = fit(points, ON_SHAPES)
    with pytest.warns(spplus.SpplusWarning, match="newdata has no CRS"):
        fitted.predict(
            points.set_geometry(list(points.geometry)).set_crs(None, allow_override=True)
        )
    with pytest.raises(spplus.InputError, match="must be a GeoDataFrame, or have the columns"):
        fitted.predict(in_metres)
    named = in_metres.rename(columns={"x": "geometry.x", "y": "geometry.y"})
    assert_allclose(fitted.predict(named), fitted.fittedvalues, atol=1e-8)


def test_missing_and_empty_shapes_are_gaps(fit, points):
    points.loc[[3, 4], "geometry"] = [None, shapely.Point()]
    with pytest.warns(spplus.DroppedRowsWarning, match="2 of 80 rows"):
        assert fit(points, ON_SHAPES).nobs == 78


def test_x_and_y_of_a_frame_that_has_only_shapes(fit, points):
    with pytest.raises(spplus.InputError, match=r"write s\(geometry\)"):
        fit(points)


def test_polygons_give_the_neighbours_of_areas(fit, survey):
    column, row = survey.x.astype(int), survey.y.astype(int)
    cells = shapely.box(column, row, column + 1, row + 1)
    data = geopandas.GeoDataFrame(survey.assign(cell=10 * column + row), geometry=cells)
    places = {cell: np.array(divmod(cell, 10)) for cell in data.cell}
    queen = {a: [b for b in places if abs(places[a] - places[b]).max() == 1] for a in places}
    fitted = fit(data, 'elevation + s(cell, bs="mrf")')
    expected = fit(data, 'elevation + s(cell, bs="mrf", xt=list(nb=nb))', env={"nb": queen})
    assert_allclose(fitted.params, expected.params, atol=1e-10)
    assert_allclose(fitted.predict(data[:9]), expected.fittedvalues[:9], atol=1e-9)


@pytest.mark.sweep(1)
def test_a_fit_can_be_pickled(fit, points):
    fitted = fit(points, "poly(elevation, 2) + soil + s(geometry, k=12)")
    copy, new = pickle.loads(pickle.dumps(fitted)), points[:9].to_crs(3035)
    assert str(copy.summary()) == str(fitted.summary())
    pd.testing.assert_frame_equal(copy.predict(new, se_fit=True), fitted.predict(new, se_fit=True))
