"""Maps, statistical packages' files and codes for gaps. `samples/make.R` made the samples."""

import sys
import zipfile
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_array_equal

import spplus
from spplus import InputError, read_table

SAMPLES = Path(__file__).with_name("samples")
WELLS = pd.DataFrame(
    {"depth": [1.5, -999.9, 3.0], "soil": ["clay", "n.d.", "sand"], "n": [1, 2, 3]}
)
MAP = geopandas.GeoDataFrame(
    WELLS, geometry=geopandas.points_from_xy([0, 1, 2], [3, 4, 5]), crs=5070
)


def test_sf_points_keep_their_coordinates_and_system():
    points = read_table(SAMPLES / "sf_points.rds")
    assert points.crs.to_epsg() == 5070
    assert points.get_coordinates().to_numpy().tolist() == [[0, 5], [10, 15], [20, 25]]


def test_without_geopandas_sf_points_give_two_columns(monkeypatch):
    monkeypatch.setitem(sys.modules, "geopandas", None)
    with pytest.warns(spplus.SpplusWarning, match="became 'geometry.x' and 'geometry.y'"):
        assert read_table(SAMPLES / "sf_points.rds")["geometry.y"].tolist() == [5, 15, 25]


def test_sf_shapes_of_every_kind():
    areas = read_table(SAMPLES / "sf_workspace.RData", table="areas")
    assert (areas.geometry.name, areas.crs.to_epsg()) == ("outline", 4326)
    assert [shape.area for shape in areas.geometry] == [15, 5, 0, 0, 0, 9]
    assert (areas.geometry["D"].y, areas.geometry["E"].length) == (2, 8)


def test_a_matrix_is_read_by_name_and_a_flawed_column_costs_only_itself():
    path = SAMPLES / "sf_workspace.RData"
    assert read_table(path, table="coords").to_dict("list") == {
        "east": [1, 2, 3],
        "north": [0.5, 1.5, 2.5],
    }
    with pytest.warns(spplus.SpplusWarning, match="'nested' is not a plain|Two columns"):
        flawed = read_table(path, table="flawed")
    assert flawed.to_dict("list") == {"a": [1, 2], "a.1": [3, 4], "twice": ["u", "u"]}


@pytest.mark.filterwarnings("ignore:.*has the label")
@pytest.mark.parametrize("end", [".dta", ".sav", ".xpt", ".sas7bdat", "_from_spss.rds"])
def test_declared_and_given_codes_are_gaps_and_dates_are_days(end):
    survey = read_table(SAMPLES / f"survey{end}", missing=-999)
    assert_array_equal(survey["income"], [10.5, np.nan, 0, np.nan])
    line = spplus.gam("y ~ day", survey.assign(y=[1, 2.1, 3.1, 4]))
    assert line.params.tolist() == pytest.approx(
        np.polyfit(18262 + np.arange(4), [1, 2.1, 3.1, 4], 1)[::-1]
    )


@pytest.mark.parametrize("end", [".dta", ".sav"])
def test_value_labels_make_a_factor_only_if_every_code_has_one(end):
    with pytest.warns(spplus.SpplusWarning, match="-8 has the label 'refused'.*missing='-8'"):
        survey = read_table(SAMPLES / f"survey{end}")
    assert survey["soil"].cat.categories.tolist() == ["sand", "clay"]
    assert survey["soil"].tolist() == ["clay", "sand", "clay", "sand"]
    assert survey["note"].isna().tolist() == [False, True, False, False]
    again = read_table(SAMPLES / f"survey{end}", missing="-8", numeric="soil")
    assert_array_equal(again[["soil", "age"]].T, [[2, 1, 2, 1], [30, np.nan, 41, 52]])


def zipped_shapefile(path):
    MAP.to_file(path.with_name("wells.shp"))
    with zipfile.ZipFile(path, "w") as archive:
        for part in path.parent.glob("wells.*"):
            archive.write(part, f"../maps/{part.name}")
            archive.writestr(f"__MACOSX/maps/._{part.name}", "")


def lone_dbf(path):
    MAP.to_file(path.with_suffix(".shp"))
    path.with_suffix(".shp").unlink()


@pytest.mark.parametrize(
    ("name", "save", "is_map"),
    [
        ("a.json", lambda path: MAP.to_file(path, driver="GeoJSON"), True),
        ("a.zip", zipped_shapefile, True),
        ("a.gpkg", MAP.to_file, True),
        ("a.parquet", MAP.astype({"depth": "float32", "soil": "category"}).to_parquet, True),
        ("a.dbf", lone_dbf, False),
        ("a.csv.zip", lambda path: WELLS.to_csv(path, index=False), False),
        ("a.xlsx", lambda path: WELLS.to_excel(path, index=False), False),
    ],
)
def test_missing_works_in_every_format(tmp_path, name, save, is_map):
    save(tmp_path / name)
    table = read_table(tmp_path / name, missing=["-999.90", "n.d."])
    assert_array_equal(table["depth"], [1.5, np.nan, 3])
    assert table["soil"].dropna().tolist() == ["clay", "sand"]
    assert not is_map or (table.crs.to_epsg(), table.geometry.y.tolist()) == (5070, [3, 4, 5])


@pytest.mark.parametrize(
    ("save", "words"),
    [
        (WELLS.to_feather, "This is Feather"),
        (WELLS.to_pickle, "This is a pickle"),
        (WELLS.to_json, "JSON that is not GeoJSON"),
        (lambda path: xarray.Dataset({"a": ("x", [1.0])}).to_netcdf(path), "netCDF"),
        (WELLS.to_parquet, "End its name with .parquet"),
        (WELLS.to_stata, "End its name with .dta"),
    ],
)
def test_another_format_is_named_and_not_parsed_as_text(tmp_path, save, words):
    save(tmp_path / "a.dat")
    with pytest.raises(InputError, match=words):
        read_table(tmp_path / "a.dat")


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_negative_numbers_in_brackets_or_with_the_sign_behind(tmp_path, suffix):
    cells = pd.DataFrame({"a": ["(1.8)", "2.5", "1.8-", "(1234.5)"], "b": [0.5, 1, 2, 3]})
    (cells.to_csv if suffix == "csv" else cells.to_excel)(tmp_path / f"a.{suffix}", index=False)
    assert read_table(tmp_path / f"a.{suffix}")["a"].tolist() == [-1.8, 2.5, -1.8, -1234.5]


def test_a_header_that_begins_like_parquet_is_still_text(tmp_path):
    (tmp_path / "light.csv").write_text("PAR1,PAR2\n1,2\n3,4\n")
    assert read_table(tmp_path / "light.csv")["PAR1"].tolist() == [1, 3]


def test_numeric_is_refused_for_a_packages_text():
    with pytest.raises(InputError, match=r"'note' is text.*as\.numeric\(note\)"):
        read_table(SAMPLES / "survey.dta", numeric="note")
