"""Files that programs write in the ordinary way, and that are easily refused or garbled."""

from pathlib import Path

import geopandas
import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

from spplus import InputError, SpplusWarning, read_table
from spplus.tables.write import table_bytes

pytestmark = pytest.mark.filterwarnings("error::spplus.SpplusWarning")
SAMPLES = Path(__file__).parent / "samples" / "columns"
TOWNS = geopandas.GeoDataFrame(
    {"name": ["Köln", "Łódź"]}, geometry=geopandas.points_from_xy([7, 19], [51, 52]), crs=4326
)


def test_an_rds_of_what_arrow_had_read():
    expected = {"x": [1.5, np.nan, 3.5], "n": [1, 2, 3], "s": ["a", np.nan, "c"]}
    expected = pd.DataFrame(expected).assign(soil=pd.Categorical(["sand", "clay", "sand"]))
    pd.testing.assert_frame_equal(read_table(SAMPLES / "from_arrow.rds"), expected)


@pytest.mark.parametrize("file", ["sf_points", "sf_points_named_rows", "sf_polygons"])
def test_write_csv_of_sf_shapes_moves_no_column(file):
    table = read_table(SAMPLES / f"{file}.csv")
    assert list(table.visits) == [4, 5, 6]
    assert list(table.note) == ["c(1, 2)", "a", "b"]
    np.testing.assert_equal(table.depth.to_numpy(), [1.5, np.nan, 3])
    if "points" in file:
        assert table[["geometry.x", "geometry.y"]].to_numpy().tolist() == [
            [0, 5],
            [1e5, 6],
            [-2.5, 7],
        ]


@pytest.mark.r
@pytest.mark.parametrize("scipen", [0, 3, 100, -4])
def test_rs_numbers_as_text_are_what_r_reads(r, tmp_path, scipen):
    path = tmp_path / "d.rds"
    theirs = r(
        f"""old <- options(scipen = {scipen}); d <- data.frame(a = 1:5)
        d$id <- as.character(c(1e5, 1e-4, Inf, 123456.5, 2)); saveRDS(d, path); options(old)
        readRDS(path)$id""",
        path=str(path),
    )
    assert list(read_table(path).id) == theirs


@pytest.mark.r
def test_rs_latin_1_is_windowss(r, tmp_path):
    code = """s <- rawToChar(as.raw(c(0x80, 0x9c, 0xe9))); Encoding(s) <- "latin1"
        saveRDS(data.frame(s), path); utf8ToInt(enc2utf8(s))"""
    theirs = r(code, path=str(tmp_path / "d.rds"))
    assert read_table(tmp_path / "d.rds").s[0] == "".join(map(chr, theirs.astype(int))) == "€œé"


def test_a_shapefile_with_no_cpg(tmp_path):
    TOWNS.to_file(tmp_path / "new.shp")
    TOWNS.to_file(tmp_path / "old.shp", encoding="cp1250")
    for name in ("new", "old"):
        (tmp_path / f"{name}.cpg").unlink()
    assert list(read_table(tmp_path / "new.shp").name) == list(TOWNS.name)
    assert list(read_table(tmp_path / "old.shp", encoding="cp1250").name) == list(TOWNS.name)
    with pytest.warns(SpplusWarning, match="not UTF-8"):
        read_table(tmp_path / "old.shp")


def test_old_stata_and_spss_encodings(tmp_path):
    for encoding in ("cp1250", "utf-8"):
        cells = [name.encode(encoding).decode("latin-1") for name in TOWNS.name]
        old = pd.DataFrame({"name": cells, "label": pd.Categorical(cells)})
        old.to_stata(tmp_path / "d.dta", version=117, write_index=False)
        table = read_table(tmp_path / "d.dta", encoding=encoding.replace("utf-8", "") or None)
        assert list(table.name) == list(table.label) == list(TOWNS.name)
    pyreadstat.write_sav(plain := pd.DataFrame({"T": ["a"]}), str(tmp_path / "d.sav"))
    pyreadstat.write_por(plain, str(tmp_path / "d.por"))
    assert read_table(tmp_path / "d.sav", encoding="latin-1")["T"][0] == "a"
    with pytest.raises(InputError, match="Leave `encoding` out"):
        read_table(tmp_path / "d.por", encoding="cp1250")


@pytest.mark.parametrize("folder", ["new!data", "a;b", "no #1"])
@pytest.mark.parametrize("file", ["m.gpkg", "m.shp", "m.geojson"])
def test_punctuation_in_a_maps_path(tmp_path, folder, file):
    (plain := tmp_path / "plain").mkdir()
    TOWNS.to_file(plain / file)
    assert list(read_table(plain.rename(tmp_path / folder) / file).name) == list(TOWNS.name)


@pytest.mark.parametrize("name", ["out", "gpkg_out", "(1)"])
def test_names_that_a_geopackage_keeps_for_itself(tmp_path, name):
    path = tmp_path / f"{name}.gpkg"
    path.write_bytes(table_bytes(TOWNS.assign(geom=["a", "b"]), path))
    back = read_table(path)
    assert list(back.geom) == ["a", "b"]
    assert back.geometry.geom_equals(TOWNS.geometry).all()


def test_merged_cells_typed_thousands_and_a_chart_sheet(tmp_path):
    book = openpyxl.Workbook()
    rows = [["north", "7,084.2"], [None, 1520.5], ["south", 3], [None, 4], [None, 5]]
    for row in [["region", "east"], *rows]:
        book.active.append(row)
    for cells in ("A2:A3", "A4:A5"):
        book.active.merge_cells(cells)
    book.create_chartsheet().add_chart(openpyxl.chart.BarChart())
    book.save(tmp_path / "d.xlsx")
    table = read_table(tmp_path / "d.xlsx")
    assert list(table.region.fillna("")) == ["north", "north", "south", "south", ""]
    assert list(table.east) == [7084.2, 1520.5, 3, 4, 5]


def test_an_r_file_with_no_data_frame_gives_its_shapes_or_says_what_it_holds():
    samples = Path(__file__).with_name("samples")
    assert read_table(samples / "boundary.rda").area.tolist() == [6]
    with pytest.raises(InputError, match=r"'depth: PackedSpatRaster'.*writeRaster"):
        read_table(samples / "packed_raster.rda")
