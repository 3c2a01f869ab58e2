"""Whichever way a raster is opened, its cells get what the same rows of a table get."""

import shutil
from pathlib import Path

import geopandas
import netCDF4
import numpy as np
import pandas as pd
import pyogrio
import pyproj
import pytest
import rasterio
import rioxarray
import xarray
from numpy.testing import assert_allclose

import spplus

pytestmark = pytest.mark.filterwarnings(
    "ignore::PendingDeprecationWarning", "ignore:.*differ across bands", "ignore:.*have gaps"
)
TERRA = Path(__file__).with_name("samples") / "rasters"
UNIT_SQUARE = rasterio.Affine(1 / 3, 0, 0, 0, -0.5, 1)
CELLS = pd.DataFrame({"x": [1 / 6, 0.5, 5 / 6] * 2, "y": np.repeat([0.75, 0.25], 3)})
Z = [-1, -0.5, 0, 0.5, 1, np.nan]
OPENERS = {
    ".tif": [
        rioxarray.open_rasterio,
        lambda path: rioxarray.open_rasterio(path, masked=True),
        lambda path: rioxarray.open_rasterio(path, mask_and_scale=True),
        lambda path: rioxarray.open_rasterio(path, band_as_variable=True),
        lambda path: rioxarray.open_rasterio(path).isel(band=slice(None, None, -1)),
        lambda path: rioxarray.open_rasterio(path).to_dataset("band"),
        lambda path: xarray.open_dataset(path, engine="rasterio"),
    ],
    ".nc": [
        xarray.open_dataset,
        lambda path: xarray.open_dataset(path, decode_coords="all"),
        lambda path: xarray.open_dataset(path, decode_cf=False),
    ],
}


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_read_as(fit, path, cells, openers=None):
    """By `predict_raster`, and by `predict` and `total` after each way of opening the file."""
    expected = fit.predict(cells, "response")
    spplus.predict_raster(fit, path, "out.nc", overwrite=True)
    assert_allclose(xarray.load_dataset("out.nc").fit.values.ravel(), expected, atol=1e-5)
    for opener in openers or OPENERS[Path(path).suffix]:
        with opener(path) as grid:
            assert_allclose(fit.predict(grid, "response").values.ravel(), expected, atol=1e-5)
            assert fit.total(grid).estimate.item() == pytest.approx(expected.sum(), abs=1e-4)


def write_tif(path, bands, transform=UNIT_SQUARE, dtype="float64", crs=None, nodata=None, **stated):
    place = {"transform": transform, "dtype": dtype, "crs": crs, "nodata": nodata}
    with rasterio.open(path, "w", "GTiff", 3, 2, len(bands), **place) as file:
        file.write(np.reshape([*bands.values()], (-1, 2, 3)).astype(dtype))
        file.descriptions = tuple(bands)
        for name, value in stated.items():
            setattr(file, name, value)
    return path


def write_nc(path, dtype="f4", stored=(0.5,) * 6, axes=None, mapping=None, **attrs):
    """The variable z, as it is stored. Cells beyond `stored` are never written."""
    with netCDF4.Dataset(path, "w") as file:
        axes = axes or {"y": ([0.75, 0.25], {}), "x": ([1 / 6, 0.5, 5 / 6], {})}
        for name, (values, about) in axes.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", (name,)).setncatts(about)
            file[name][:] = values
        z = file.createVariable("z", dtype, tuple(axes))
        z.set_auto_maskandscale(False)
        z.setncatts(attrs | ({"grid_mapping": "map"} if mapping else {}))
        for place, value in zip(np.ndindex(z.shape), stored, strict=False):
            z[place] = value
        if mapping:
            file.createVariable("map", "i4").setncatts(mapping)
    return path


@pytest.fixture
def fit(survey):
    return spplus.gam("height ~ z + s(x, y, k=10)", survey)


@pytest.fixture
def sites(survey):
    """600 km across, in UTM zone 32, with their coordinates in several forms."""
    points = geopandas.points_from_xy(2e5 + 6e5 * survey.x, 5e6 + 6e5 * survey.y, crs=32632)
    sites = geopandas.GeoDataFrame(survey[["height", "z"]], geometry=points)
    degrees = sites.to_crs(4326).geometry
    return sites.assign(**columns_at(degrees.x, degrees.y))


def columns_at(lon, lat):
    east, north = pyproj.Transformer.from_crs(4326, 32632, always_xy=True).transform(lon, lat)
    lon, lat, east, north = map(np.asarray, (lon, lat, east, north))
    found = {"a": east, "b": north, "a_km": east / 1e3, "b_km": north / 1e3, "lon": lon, "lat": lat}
    return found | {"p": lon, "q": lat, "y": east, "x": north}


def cells_at(x, y, crs):
    points = geopandas.points_from_xy(np.tile(x, len(y)), np.repeat(y, len(x)), crs=crs)
    degrees = points.to_crs(4326)
    return geopandas.GeoDataFrame(columns_at(degrees.x, degrees.y), geometry=points).assign(z=0.5)


@pytest.mark.slow
def test_each_band_has_its_own_scale_offset_and_valid_range(survey):
    fit = spplus.gam("height ~ z + u + s(x, y, k=10)", survey)
    bands = {"z": [1, 2, 3, 4, 9, 0], "u": [30, 40, 50, 99, 70, 80]}
    write_tif("in.tif", bands, dtype="uint16", nodata=0, scales=(0.1, 0.01), offsets=(-0.5, 0.1))
    with rasterio.open("in.tif", "r+") as file:
        file.update_tags(1, valid_range="{1,5}")
        file.update_tags(2, valid_range="0, 90")
    z, u = [-0.4, -0.3, -0.2, -0.1, np.nan, np.nan], [0.4, 0.5, 0.6, np.nan, 0.8, 0.9]
    assert_read_as(fit, "in.tif", CELLS.assign(z=z, u=u))


def test_scales_that_an_old_rioxarray_may_have_applied_are_refused(survey, monkeypatch):
    monkeypatch.setattr(rioxarray, "__version__", "0.17.0")
    fit = spplus.gam("height ~ z + u + s(x, y, k=10)", survey)
    write_tif("in.tif", {"z": range(6), "u": range(6)}, dtype="uint16", scales=(0.1, 0.2))
    with pytest.raises(spplus.InputError, match="band_as_variable=True"):
        fit.predict(rioxarray.open_rasterio("in.tif", masked=True))
    advised = rioxarray.open_rasterio("in.tif", masked=True, band_as_variable=True)
    expected = fit.predict(CELLS.assign(z=0.1 * np.arange(6), u=0.2 * np.arange(6)))
    assert_allclose(fit.predict(advised).values.ravel(), expected, atol=1e-5)


def test_terras_packed_band(fit):
    assert_read_as(fit, TERRA / "packed.tif", CELLS.assign(z=Z))


def test_a_scale_that_may_have_been_applied_is_refused(fit):
    packed = rioxarray.open_rasterio(TERRA / "packed.tif", masked=True)
    expected = fit.predict(CELLS.assign(z=Z))
    assert_allclose(fit.predict(packed.where(packed < 1e4)).values.ravel(), expected, atol=1e-5)
    by_hand = (packed * 0.01 + 5).assign_attrs(packed.attrs).rename("z")
    with pytest.raises(spplus.InputError, match=r"changed since.*\.attrs = \{\}"):
        fit.predict(by_hand)
    by_hand.attrs = {}
    assert_allclose(fit.predict(by_hand).values.ravel(), expected, atol=1e-5)


def test_a_files_mask_is_applied_or_asked_for(fit):
    with rasterio.open(write_tif("in.tif", {"z": np.nan_to_num(Z)}), "r+") as file:
        file.write_mask(~np.isnan(Z).reshape(2, 3))
    assert_read_as(fit, "in.tif", CELLS.assign(z=Z), OPENERS[".tif"][1:3])
    with pytest.raises(spplus.InputError, match="masked=True"):
        fit.predict(rioxarray.open_rasterio("in.tif"))


@pytest.mark.parametrize(
    ("dtype", "stored", "attrs"),
    [
        ("f4", [0.1, 254, -3, 1, 0.3, 0], {"valid_range": np.float32([0.1, 1])}),
        ("f8", [0.1, 254, -3, 1, 0.3, 0], {"valid_min": 0.1, "valid_max": 0.3}),
        ("f4", [0.5, 0.25], {}),
        ("i2", [5, 10, -20], {"scale_factor": 0.1, "add_offset": 0.2}),
        ("i2", [5, 10, 11, 0, -1, 3], {"scale_factor": 0.1, "valid_range": np.int16([0, 10])}),
        ("i2", [5, 10, 11, 0, -1, 3], {"scale_factor": -0.1, "valid_max": np.int16(10)}),
        (
            "i1",
            [5, -56, -2, 0, -1, 3],
            {"scale_factor": 0.005, "_Unsigned": "true", "valid_range": np.int8([0, -6])},
        ),
    ],
)
def test_the_cells_that_netcdf4_masks_are_missing(fit, dtype, stored, attrs):
    with netCDF4.Dataset(write_nc("in.nc", dtype, stored, **attrs)) as file:
        z = file["z"][:].astype(float).filled(np.nan).ravel()
    assert 0 < np.isnan(z).sum() < 6
    assert_read_as(fit, "in.nc", CELLS.assign(z=z))


def test_a_valid_range_of_the_scales_type_is_in_the_unpacked_units(fit):
    attrs = {"scale_factor": np.float32(0.01), "valid_range": np.float32([-0.6, 2])}
    write_nc("in.nc", "i2", [-100, -50, 0, 50, 100, 300], **attrs)
    assert_read_as(fit, "in.nc", CELLS.assign(z=[np.nan, *Z[1:]]))


def test_categories_go_by_the_names_that_terra_wrote(survey):
    zones = np.resize([1, 2, 3, 10], len(survey))
    data = survey.assign(zone=zones, height=survey.height + zones)
    fit = spplus.gam("height ~ z + soil + factor(zone) + s(x, y, k=10)", data)
    soil = ["sand", "loam", "clay", "sand", None, "loam"]
    cells = CELLS.assign(z=Z, soil=soil, zone=[10, 2, 1, 3, 10, 2])
    assert_read_as(fit, TERRA / "stack.tif", cells)
    by_soil = fit.total(rioxarray.open_rasterio(TERRA / "stack.tif"), by="soil")
    pd.testing.assert_frame_equal(by_soil, fit.total(cells, by="soil"))


@pytest.mark.sweep(1)
@pytest.mark.parametrize("name", ["table.tif", "table_beside.tif"])
def test_an_attribute_table_gives_the_names_that_the_fit_knows_or_else_its_codes(survey, name):
    soil = ["sand", "loam", "clay", "sand", "clay", "loam"]
    fit = spplus.gam("height ~ soil + s(x, y, k=10)", survey)
    assert_read_as(fit, TERRA / name, CELLS.assign(soil=soil))
    codes = {"clay": 11, "loam": 21, "sand": 410}
    data = survey.assign(soil=survey.soil.map(codes))
    fit = spplus.gam("height ~ factor(soil) + s(x, y, k=10)", data)
    assert_read_as(fit, TERRA / name, CELLS.assign(soil=[*map(codes.get, soil)]))


def test_a_dbase_table_beside_the_file_names_its_codes(survey):
    write_tif("in.tif", {"soil": [7, 8, 9, 9, 8, 7]}, dtype="uint8")
    table = pd.DataFrame({"Value": [7, 8, 9], "Count": 2, "Kind": ["sand", "clay", "loam"]})
    pyogrio.write_dataframe(table, "in.tif.vat.dbf", driver="ESRI Shapefile")
    cells = CELLS.assign(soil=["sand", "clay", "loam", "loam", "clay", "sand"])
    assert_read_as(spplus.gam("height ~ soil + s(x, y, k=10)", survey), "in.tif", cells)


def test_flag_meanings_name_the_codes(survey):
    data = survey.assign(z=survey.soil.replace("sand", "coarse sand"))
    flags = {"flag_values": np.int8([1, 2, 5]), "flag_meanings": "loam coarse_sand clay"}
    write_nc("in.nc", "i1", [5, 2, 1, 1, 2, 9], **flags)
    cells = CELLS.assign(z=["clay", "coarse sand", "loam", "loam", "coarse sand", None])
    with pytest.warns(spplus.SpplusWarning, match="codes '9' of `z` have no name"):
        assert_read_as(spplus.gam("height ~ z + s(x, y, k=10)", data), "in.nc", cells)


@pytest.mark.sweep(2)
@pytest.mark.parametrize(
    "smooth",
    [
        "s(geometry, k=10)",
        "s(a, b, k=10)",
        "s(x, y, k=10)",  # with x to the north, as surveyors have it
        "s(b_km, a_km, k=10)",
        "s(I(a / 1000), I(b / 1000), k=10)",
        "te(p, q, k=3)",
        "s(a, k=4) + s(b, k=4)",
        "b + s(geometry, k=10)",
    ],
)
def test_another_crs_is_converted_whatever_the_coordinates_are_called(sites, smooth):
    fit = spplus.gam(f"height ~ z + {smooth}", sites)
    write_tif("in.tif", {"z": [0.5] * 6}, rasterio.Affine(5e4, 0, 1e5, 0, -5e4, 5.3e6), crs=32633)
    cells = cells_at([1.25e5, 1.75e5, 2.25e5], [5.275e6, 5.225e6], 32633)
    assert_read_as(fit, "in.tif", cells, OPENERS[".tif"][:1])
    fit.save("fit.spplus")
    assert_read_as(spplus.load("fit.spplus"), "in.tif", cells, OPENERS[".tif"][:1])


def test_a_longitude_and_a_latitude_need_no_geodataframe(sites):
    fit = spplus.gam("height ~ z + s(lon, lat, k=10)", pd.DataFrame(sites.drop(columns="geometry")))
    write_tif("in.tif", {"z": [0.5] * 6}, rasterio.Affine(5e4, 0, 1e5, 0, -5e4, 5.3e6), crs=32633)
    assert_read_as(fit, "in.tif", cells_at([1.25e5, 1.75e5, 2.25e5], [5.275e6, 5.225e6], 32633))


UTM = pyproj.CRS(32632).to_cf()
IN_KM = {key: own for key, own in UTM.items() if key != "crs_wkt"} | {"false_easting": 500.0}


@pytest.mark.sweep(3)
@pytest.mark.parametrize(
    ("units", "metres", "mapping"),
    [
        ("km", 1e3, UTM),
        ("km", 1e3, IN_KM),
        ("100 km", 1e5, UTM),
        ("feet", 0.3048, UTM),
        ("kilometers", 1e3, None),
        ("m", 1, UTM),
    ],
)
def test_the_units_of_the_axes_are_converted_and_kept(sites, units, metres, mapping):
    x, y = np.array([3e5, 4e5, 5e5]), np.array([5.3e6, 5.1e6])
    axes = {"y": (y / metres, {"units": units}), "x": (x / metres, {"units": units})}
    fit = spplus.gam("height ~ z + s(geometry, k=10)", sites)
    assert_read_as(fit, write_nc("in.nc", axes=axes, mapping=mapping), cells_at(x, y, 32632))
    assert xarray.load_dataset("out.nc").x.units == units
    spplus.predict_raster(fit, "in.nc", "out.tif")
    with rasterio.open("out.tif") as file:
        assert_allclose(file.xy(1, 2), np.array([5e5, 5.1e6]) / (1 if mapping else metres))


@pytest.mark.parametrize("smooth", ["s(geometry, k=10)", "s(lon, lat, k=10)", "s(p, q, k=10)"])
@pytest.mark.parametrize("is_map", [True, False])
def test_degrees_from_0_to_360(sites, smooth, is_map):
    shift = 0 if is_map and "geometry" in smooth else 9  # so that the sites straddle Greenwich
    data = sites if not shift else pd.DataFrame(sites[["height", "z", "lon", "lat"]])
    data = data.assign(lon=data.lon - shift, p=data.lon - shift, q=data.lat)
    if "geometry" in smooth and shift:
        points = geopandas.points_from_xy(data.lon, data.lat, crs=4326)
        data, smooth = geopandas.GeoDataFrame(data, geometry=points), 's(geometry, bs="sos", k=10)'
    x, y = np.array([7.0, 10, 11]) - shift, [49, 47]
    axes = {"j": (y, {"units": "degrees_north"}), "i": (x % 360, {"units": "degrees_east"})}
    fit = spplus.gam(f"height ~ z + {smooth}", data)
    assert_read_as(fit, write_nc("in.nc", axes=axes), cells_at(x, y, 4326))


def test_a_crs_in_feet_with_axes_in_km(sites):
    feet = pyproj.CRS("+proj=utm +zone=32 +datum=WGS84 +units=ft")
    axes = {"y": ([5300, 5100], {"units": "km"}), "x": ([300, 400, 500], {"units": "km"})}
    fit = spplus.gam("height ~ z + s(geometry, k=10)", sites)
    cells = cells_at([3e5, 4e5, 5e5], [5.3e6, 5.1e6], 32632)
    assert_read_as(fit, write_nc("in.nc", axes=axes, mapping=feet.to_cf()), cells)


def test_a_fit_across_the_date_line_gets_longitudes_beyond_180(survey):
    fit = spplus.gam("height ~ s(lon, lat, k=10)", survey.eval("lon = 170 + 30 * x\nlat = 9 * y"))
    grid = xarray.Dataset(coords={"lat": [4.0], "lon": [175.0, -175.0]})
    assert_allclose(fit.predict(grid)[0], fit.predict({"lon": [175, 185], "lat": [4, 4]}))


def timed(values, **about):
    axes = {"time": (values, about), "y": ([0.75, 0.25], {}), "x": ([1 / 6, 0.5, 5 / 6], {})}
    return write_nc("in.nc", stored=[0.5] * 12, axes=axes)


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_times_are_counted_as_the_fit_counted_them(survey, calendar):
    days, formula = np.arange(len(survey)) % 10, "height ~ z + time + s(x, y, k=10)"
    data, start = survey.assign(height=survey.height + days), pd.Timestamp("2021-01-01")
    cells = pd.concat([CELLS.assign(time=2), CELLS.assign(time=7)]).assign(z=0.5)
    timed([2, 7], units="days since 2021-01-01", calendar=calendar)
    assert_read_as(spplus.gam(formula, data.assign(time=days)), "in.nc", cells)
    timed([24, 144], units="hours since 2021-01-02", calendar=calendar)
    fit = spplus.gam(formula, data.assign(time=start + pd.to_timedelta(days, "D")))
    assert_read_as(fit, "in.nc", cells.assign(time=start + pd.to_timedelta(cells.time, "D")))
    assert xarray.load_dataset("out.nc", decode_times=False).time.values.tolist() == [24, 144]
    with pytest.raises(spplus.InputError, match=r"from 0 to 9\. The grid's are hours since 2021"):
        spplus.predict_raster(spplus.gam(formula, data.assign(time=days)), "in.nc", "other.nc")


def test_a_band_named_x_is_that_band_and_an_axis_is_no_covariate(survey):
    data = survey.assign(east=survey.x, north=survey.y, x=survey.z)
    fit = spplus.gam("height ~ x + s(east, north, k=10)", data)
    cells = CELLS.set_axis(["east", "north"], axis=1).assign(x=Z)
    assert_read_as(fit, write_tif("in.tif", {"x": Z, "y": [9] * 6}), cells)
    with pytest.raises(spplus.InputError, match="lacks `x`"):
        spplus.predict_raster(fit, write_tif("in.tif", {"z": Z}), "other.tif")
    write_tif("in.tif", {"z": Z}, rasterio.Affine(100, 0, 5e5, 0, -100, 4e6))
    with pytest.raises(spplus.InputError, match="lacks `x`"):
        spplus.predict_raster(spplus.gam("height ~ x", data), "in.tif", "other.tif")


def test_a_raster_that_the_model_does_not_read_is_its_mask(survey):
    fit = spplus.gam("height ~ s(x, y, k=10)", survey)
    assert_read_as(fit, write_tif("in.tif", {"land": Z}), CELLS[:5].reindex(CELLS.index))


def test_a_total_takes_its_weights_from_another_raster(fit):
    grid = rioxarray.open_rasterio(write_tif("in.tif", {"z": np.nan_to_num(Z)}))
    write_tif("area.tif", {"area": range(6)}, dtype="int16", scales=(2.5,))
    found = fit.total(grid, weights=rioxarray.open_rasterio("area.tif").sortby("y"))
    expected = fit.predict(CELLS.assign(z=np.nan_to_num(Z))) @ (2.5 * np.arange(6))
    assert found.estimate.item() == pytest.approx(expected)


@pytest.mark.parametrize("degrees", [1e-3, 30, 90, 270])
def test_every_rotation_is_refused(fit, degrees):
    write_tif("in.tif", {"z": Z}, rasterio.Affine.rotation(degrees) * UNIT_SQUARE)
    with pytest.raises(spplus.InputError, match="rotated"):
        spplus.predict_raster(fit, "in.tif", "out.tif")
    with pytest.raises(spplus.InputError, match="rotated"):
        fit.predict(rioxarray.open_rasterio("in.tif"))


def test_the_files_beside_a_raster_are_replaced_with_it(fit):
    pole = "+proj=ob_tran +o_proj=longlat +o_lat_p=39.25 +o_lon_p=0 +lon_0=18 +datum=WGS84"
    for name in ("stack.tif", "stack.tif.aux.xml"):
        shutil.copy(TERRA / name, name.replace("stack", "out"))
    with rasterio.Env(TIFF_USE_OVR=True), rasterio.open("out.tif", "r+") as file:
        file.build_overviews([2])
    spplus.predict_raster(fit, write_tif("in.tif", {"z": Z}, crs=pole), "out.tif", overwrite=True)
    with rasterio.open("in.tif") as source, rasterio.open("out.tif") as file:
        assert file.crs.to_dict() == source.crs.to_dict()
        assert (file.overviews(1), file.descriptions) == ([], ("fit", "se_fit"))
    spplus.predict_raster(fit, write_tif("in.tif", {"z": Z}), "out.tif", overwrite=True)
    assert sorted(path.name for path in Path().iterdir()) == ["in.tif", "out.tif"]


def test_of_two_columns_with_the_fits_levels_that_of_the_bands_name_is_read(survey):
    soil, path = ["sand", "clay", "loam", "loam", "clay", "sand"], TERRA / "two_columns.tif"
    assert_read_as(
        spplus.gam("height ~ soil + s(x, y, k=10)", survey), path, CELLS.assign(soil=soil)
    )
    fit = spplus.gam("height ~ kind", survey.assign(kind=survey.soil))
    with pytest.raises(spplus.InputError, match="each of the columns 'before', 'soil'"):
        fit.predict(rioxarray.open_rasterio(path).rename("kind"))


def test_metadata_that_may_no_longer_be_true_are_refused(survey):
    fit = spplus.gam("height ~ z + u + s(x, y, k=10)", survey)
    ranged = xarray.open_dataset(write_nc("in.nc", stored=[*Z[:5], 0], valid_max=np.float32(1)))
    one = rioxarray.open_rasterio(write_tif("z.tif", {"z": [1] * 6}, dtype="uint8", offsets=(2,)))
    other = rioxarray.open_rasterio(write_tif("u.tif", {"u": [1] * 6}, dtype="uint8"))
    write_tif("both.tif", {"": [1] * 6, " ": [2] * 6}, dtype="uint8", scales=(0.1, 0.2))
    both = rioxarray.open_rasterio("both.tif").to_dataset("band").rename({1: "u", 2: "z"})
    for grid, message in [
        (ranged.assign(z=(ranged.z * 1.8).assign_attrs(ranged.z.attrs), u=0), "valid range"),
        ((one + 2).assign_attrs(one.attrs).to_dataset(name="z").assign(u=0), "an offset of 2"),
        (xarray.concat([one, other], "band").assign_coords(band=["z", "u"]), "several files"),
        (both[["z", "u"]], "does not show which band"),
    ]:
        with pytest.raises(spplus.InputError, match=message):
            fit.predict(grid)


def test_degrees_that_are_no_dimensions_place_the_cells(sites):
    fit = spplus.gam("height ~ s(p, q, k=10)", sites)
    lon, lat = np.array([[7.0, 8], [7.5, 8.6]]), np.array([[46, 46.2], [47, 47.3]])
    curved = xarray.Dataset(coords={"y": [46, 47], "x": [7, 8]}).assign_coords(
        east=(("y", "x"), lon, {"units": "degrees_east"}),
        north=(("y", "x"), lat, {"units": "degrees_north"}),
    )
    expected = fit.predict({"p": lon.ravel(), "q": lat.ravel()})
    assert_allclose(fit.predict(curved).values.ravel(), expected)
    line = xarray.Dataset(coords={"latitude": [46.0, 47], "longitude": [7.0, 8]}).isel(latitude=0)
    assert_allclose(fit.predict(line), fit.predict({"p": [7, 8], "q": [46, 46]}))


def test_a_crs_that_cannot_be_used_stops_only_a_fit_that_needs_it(fit, sites):
    grid = xarray.Dataset({"z": 0.5}, {"y": [0.75], "x": [0.5]})
    unread = grid.assign_attrs(crs="RD New (EPSG:28992)")
    assert fit.predict(unread).item() == fit.predict(grid).item()
    placed = spplus.gam("height ~ z + s(geometry, k=10)", sites)
    for own in (unread, grid.assign_attrs(crs='LOCAL_CS["RD",UNIT["metre",1]]')):
        with pytest.raises(spplus.InputError, match="write_crs"):
            placed.predict(own)


def test_a_grid_too_large_for_memory_is_refused(fit):
    axis = np.linspace(0, 1, 200_000)
    with pytest.raises(spplus.InputError, match="predict_raster"):
        fit.predict(xarray.Dataset({"z": 0.5}, {"y": axis, "x": axis}))
