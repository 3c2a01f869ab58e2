"""Workbooks, Parquet, maps and R's own files."""

import contextlib
import sys
import warnings
from decimal import Decimal

import geopandas
import numpy as np
import openpyxl
import pandas as pd
import pytest

from spplus.errors import InputError, SetupError, SpplusWarning
from spplus.tables.read import read_table

pytestmark = pytest.mark.filterwarnings("error::spplus.errors.SpplusWarning")

FRAME = pd.DataFrame({"site": ["Åre", "b", "c"], "x": [1.234, np.nan, 2.5], "n": [3, 1, 2]})
ROWS = [["site", "x", "n"], ["Åre", 1.234, 3], ["b", "NA", "1"], [" c ", 2.5, 2]]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def points():
    return geopandas.GeoDataFrame(
        FRAME, geometry=geopandas.points_from_xy([0, 1, 2], [5, 3, 4]), crs=28992
    )


def test_a_sheet_with_a_title_margins_and_numbers_typed_as_text(tmp_path):
    rows = [[], [None, "Survey"], [], *([None, *row] for row in ROWS)]
    pd.testing.assert_frame_equal(read_table(workbook(tmp_path / "a.XLSX", data=rows)), FRAME)


def test_one_of_several_sheets_must_be_chosen(tmp_path):
    path = workbook(tmp_path / "a.xlsx", notes=[["read me"]], data=ROWS)
    with pytest.raises(InputError, match=r"several sheets.*'notes', 'data'.*--table"):
        read_table(path)
    with pytest.raises(InputError, match="no sheet 'Data'"):
        read_table(path, table="Data")
    pd.testing.assert_frame_equal(read_table(path, table="data"), FRAME)


def test_a_stray_word_in_a_sheet_is_named_by_its_row(tmp_path):
    path = workbook(tmp_path / "a.xlsx", data=[[], *ROWS, [], ["d", "lost", 4]])
    with pytest.warns(SpplusWarning, match="'x' has 'lost' on line 7"):
        read_table(path)


def test_true_numbers_in_a_sheet_are_never_ambiguous(tmp_path):
    rows = [["a", "wet"], [1.234, True], ["2.345", False], [7, True]]
    with pytest.raises(InputError, match="--decimal"):
        read_table(workbook(tmp_path / "typed.xlsx", data=rows))
    rows[2][0] = 2.345
    frame = read_table(workbook(tmp_path / "true.xlsx", data=rows))
    assert frame.to_dict("list") == {"a": [1.234, 2.345, 7], "wet": [True, False, True]}


def test_parquet_keeps_levels_and_gives_decimals_as_numbers(tmp_path):
    frame = FRAME.assign(soil=pd.Categorical(["b", "a", "b"], ["b", "a"]))
    frame.assign(price=[Decimal("0.1"), None, Decimal("2")]).to_parquet(tmp_path / "a.parquet")
    expected = frame.assign(price=[0.1, np.nan, 2])
    pd.testing.assert_frame_equal(read_table(tmp_path / "a.parquet"), expected)


@pytest.mark.parametrize("name", ["a.gpkg", "a.shp", "a.geojson", "a.parquet"])
def test_maps_keep_their_geometry(tmp_path, name):
    (points().to_parquet if name == "a.parquet" else points().to_file)(tmp_path / name)
    frame = read_table(tmp_path / name)
    pd.testing.assert_frame_equal(pd.DataFrame(frame[list(FRAME)]), FRAME, check_dtype=False)
    assert frame.geometry.y.tolist() == [5, 3, 4]
    assert frame.crs.to_epsg() == 28992


def test_one_of_several_layers_must_be_chosen(tmp_path):
    points().to_file(tmp_path / "a.gpkg", layer="all")
    points()[:2].to_file(tmp_path / "a.gpkg", layer="some")
    with pytest.raises(InputError, match="several layers"):
        read_table(tmp_path / "a.gpkg")
    assert len(read_table(tmp_path / "a.gpkg", table="some")) == 2


def test_a_shapefile_without_its_table(tmp_path):
    points().to_file(tmp_path / "a.shp")
    (tmp_path / "a.dbf").unlink()
    with pytest.raises(InputError, match=r"needs a\.dbf"):
        read_table(tmp_path / "a.shp")


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("a.xlsx", "python_calamine", "excel"),
        ("a.parquet", "pyarrow.parquet", "parquet"),
        ("a.gpkg", "geopandas", "geo"),
    ],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name, module, extra):
    (tmp_path / name).touch()
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(SetupError, match=rf'pip install "\.\[{extra}\]"'):
        read_table(tmp_path / name)


@pytest.mark.parametrize("suffix", ["xlsx", "xls", "parquet", "gpkg", "rds", "RData"])
@pytest.mark.parametrize("content", [b"", b"x,y\n1,2\n", b"\x1f\x8b\x08", b"PK\x03\x04"])
def test_a_damaged_file_gives_our_error(tmp_path, suffix, content):
    (tmp_path / f"a.{suffix}").write_bytes(content)
    with pytest.raises(InputError, match="cannot be read as"):
        read_table(tmp_path / f"a.{suffix}")


R_FRAME = """
d <- data.frame(y=c(1/3, NA, 2), n=c(1L, NA, 3L), wet=c(TRUE, NA, FALSE),
                soil=factor(c("sand", NA, "clay"), levels=c("sand", "peat", "clay")),
                class=ordered(c(2, 10, 2), levels=c(10, 2)), name=c("NA", NA, "\\u00e9"),
                day=as.Date("1970-01-02") + 0:2)
d$z <- scale(1:3)
d$at <- cbind(east=1:3, north=4:6)
"""


@pytest.mark.r
@pytest.mark.parametrize("how", ["", "compress='xz'", "compress=FALSE, version=2", "ascii=TRUE"])
def test_an_rds_file_keeps_types_and_the_order_of_levels(r, tmp_path, how):
    r(f"{R_FRAME}saveRDS(d, path, {how})", path=str(tmp_path / "d.rds"))
    expected = {
        "y": [1 / 3, np.nan, 2],
        "n": [1, np.nan, 3],
        "wet": pd.array([True, None, False]),
        "soil": pd.Categorical(["sand", None, "clay"], ["sand", "peat", "clay"]),
        "class": pd.Categorical(["2", "10", "2"], ["10", "2"], ordered=True),
        "name": ["NA", np.nan, "é"],
        "day": np.array([1, 2, 3], "datetime64[D]").astype("datetime64[us]"),
        "z": [-1.0, 0, 1],
        "at.east": [1, 2, 3],
        "at.north": [4, 5, 6],
    }
    pd.testing.assert_frame_equal(read_table(tmp_path / "d.rds"), pd.DataFrame(expected))


@pytest.mark.r
def test_a_workspace_with_several_frames_and_other_things(r, tmp_path):
    path = tmp_path / "work.RData"
    code = "e <- d[c(3, 1), ]; f <- function(x) x; m <- lm(y ~ n, d); save(d, f, m, e, file=path)"
    r(R_FRAME + code, path=str(path))
    with pytest.raises(InputError, match=r"several data frames\. Choose from 'd', 'e', as in"):
        read_table(path)
    assert read_table(path, table="e").y.to_dict() == {3: 2, 1: 1 / 3}
    r("k <- 3; save(k, file=path)", path=str(path))
    with pytest.raises(InputError, match="no data frame"):
        read_table(path)


@pytest.mark.r
def test_a_workspace_that_holds_a_fitted_gam(r, tmp_path):
    alone, beside = tmp_path / "alone.RData", tmp_path / "beside.RData"
    code = """d$at <- NULL; e <- d[c(3, 1), ]; save(d, e, file=alone)
              m <- gam(dist ~ s(speed), data=cars); save(m, d, e, file=beside)"""
    r(R_FRAME + code, alone=str(alone), beside=str(beside))
    for name in "de":
        pd.testing.assert_frame_equal(read_table(beside, table=name), read_table(alone, table=name))


@pytest.mark.r
@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "geojson", "rds", "rda", "csv.gz"])
def test_a_file_damaged_anywhere_gives_a_table_or_our_error(r, tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    writers = {
        "xlsx": lambda: workbook(path, data=ROWS),
        "parquet": lambda: FRAME.to_parquet(path),
        "geojson": lambda: path.write_text(geopandas.GeoSeries.from_xy([1], [2]).to_json()),
        "rds": lambda: r(R_FRAME + "saveRDS(d, path, compress=FALSE)", path=str(path)),
        "rda": lambda: r(R_FRAME + "save(d, file=path, compress=FALSE)", path=str(path)),
        "csv.gz": lambda: FRAME.to_csv(path, index=False),
    }
    writers[suffix]()
    assert len(read_table(path))
    content, rng = path.read_bytes(), np.random.default_rng(0)
    for place in rng.integers(len(content), size=30):
        rest = rng.bytes(1) + content[place + 1 :] if rng.random() < 0.8 else b""
        path.write_bytes(content[:place] + rest)
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
            assert isinstance(read_table(path), pd.DataFrame)


@pytest.mark.r
def test_spatial_points_give_their_coordinates(r, tmp_path):
    code = "d <- data.frame(x=c(1, 2), y=c(5, 7), z=3:4); sp::coordinates(d) <- ~x + y"
    r(code + "; saveRDS(d, path)", path=str(tmp_path / "d.rds"))
    assert read_table(tmp_path / "d.rds").to_dict("list") == {"z": [3, 4], "x": [1, 2], "y": [5, 7]}
