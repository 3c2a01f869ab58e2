"""A column keeps its meaning from the file to the fit, to new data and to the output."""

import pickle
from contextlib import nullcontext
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import polars
import pyarrow.parquet
import pytest
from numpy.testing import assert_allclose

import spplus
from spplus import InputError, SpplusWarning, read_table
from spplus.tables.write import table_bytes

pytestmark = pytest.mark.filterwarnings("error::spplus.SpplusWarning")
SAMPLES = Path(__file__).parent / "samples" / "columns"
CELLS = [617700169958293503, 617700169958293501, None, 617700169958031359]


def as_list(column):
    return [None if pd.isna(value) else int(value) for value in column]


@pytest.mark.parametrize("file", ["long.rds", "long.csv", "long.parquet"])
def test_long_identifiers_are_read_whole(file):
    assert as_list(read_table(SAMPLES / file).cell) == CELLS
    assert as_list(read_table(SAMPLES / file, missing=CELLS[0]).cell) == [None, *CELLS[1:]]


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet", ".gpkg"])
def test_long_identifiers_are_written_whole(tmp_path, suffix):
    table = geopandas.GeoDataFrame(
        read_table(SAMPLES / "long.rds"), geometry=geopandas.points_from_xy(*np.eye(2, 4)), crs=5070
    )
    (path := tmp_path / f"out{suffix}").write_bytes(table_bytes(table, path))
    assert as_list(read_table(path).cell) == CELLS


@pytest.mark.parametrize(
    "read",
    [read_table, polars.read_parquet, pyarrow.parquet.read_table],
    ids=lambda f: f.__module__,
)
def test_long_identifiers_are_distinct_levels(read):
    table = read(SAMPLES / "long.parquet")
    data = {"cell": as_list(pd.Series(CELLS * 2, dtype=object)), "v": [1, 2, 0, 4, 3, 8, 0, 10]}
    with pytest.warns(spplus.DroppedRowsWarning):
        fit = spplus.gam("v ~ 0 + factor(cell)", data)
    means = {f"factor(cell){CELLS[i]}": mean for i, mean in [(3, 7), (1, 5), (0, 2)]}
    assert fit.params.to_dict() == pytest.approx(means)
    assert_allclose(fit.predict(table), [2, 5, np.nan, 7])


def test_long_identifiers_as_clusters_and_in_comparisons(survey):
    near = survey.assign(short=np.arange(120) % 12).eval(f"long = {CELLS[0]} + short")
    fit = spplus.gam("height ~ z", near)
    short, long = (fit.tidy(cov_type="cluster", groups=name) for name in ("short", "long"))
    pd.testing.assert_frame_equal(short, long)
    expected = spplus.gam("height ~ I(short == 1)", near).params.to_numpy()
    assert_allclose(spplus.gam(f'height ~ I(long == "{CELLS[0] + 1}")', near).params, expected)
    with pytest.raises(spplus.FormulaError, match="Put it in quotes"):
        spplus.gam(f"height ~ I(long == {CELLS[0] + 1})", near)
    with pytest.raises(spplus.InputError, match="have been rounded"):
        spplus.gam("height ~ factor(long)", near.assign(long=near.long + 1024.0 * near.short))


def test_a_workbook_gets_text_for_what_excel_cannot_hold(tmp_path):
    table = pd.DataFrame({"day": pd.to_datetime(["1854-08-31", "1900-01-15"]), "v": [1, 2]})
    (path := tmp_path / "d.xlsx").write_bytes(table_bytes(table, path))
    assert list(pd.to_datetime(pd.read_excel(path, engine="openpyxl").day)) == list(table.day)
    with pytest.raises(InputError, match="1,048,576 rows"):
        table_bytes(pd.DataFrame({"fit": np.zeros(2**20)}), path)


@pytest.mark.parametrize("file", ["times.dta", "times.sav"])
def test_times_count_as_they_do_in_haven(file):
    table, counted = (
        read_table(SAMPLES / file).assign(v=[1, 2, 4]),
        pd.read_csv(SAMPLES / "times.csv"),
    )
    for name in counted:
        line = np.polyfit(counted[name] - counted[name][0], table.v, 1)[::-1]
        fit = spplus.gam(f"v ~ I({name} - {counted[name][0]})", table)
        assert fit.params.to_numpy() == pytest.approx(line)


@pytest.mark.r
@pytest.mark.parametrize(
    ("in_r", "in_python"),
    [
        ("as.Date('2021-01-01') + n", lambda days: pd.Timestamp("2021") + days),
        ("as.POSIXct('2021-01-01', 'UTC') + 86400 * n", lambda days: pd.Timestamp("2021") + days),
        (
            "as.POSIXct('2021-01-01', 'Australia/Sydney') + 86400 * n",
            lambda days: pd.Timestamp("2020-12-31 13:00", tz="UTC") + days,
        ),
        ("as.difftime(24 * n, units = 'hours')", lambda days: days),
        ("as.difftime(n / 7, units = 'weeks')", lambda days: days),
    ],
    ids=["Date", "UTC", "Sydney", "hours", "weeks"],
)
def test_rs_times_keep_their_unit_and_zone(r, tmp_path, in_r, in_python):
    path = tmp_path / "d.rds"
    slope = r(
        f"""n <- 5 * 1:60; d <- data.frame(v = n / 100 + sin(n), t = {in_r}); saveRDS(d, path)
        coef(lm(v ~ t, data = d))[2]""",
        path=str(path),
    )
    fit = spplus.gam("v ~ t", read_table(path), method="REML")
    assert_allclose(fit.params["t"], slope, rtol=1e-6)
    new = pd.DataFrame({"t": in_python(pd.to_timedelta(5 * np.arange(1, 61), "D"))})
    fit.save(tmp_path / "fit.spplus")
    for each in (fit, spplus.load(tmp_path / "fit.spplus"), pickle.loads(pickle.dumps(fit))):
        assert_allclose(each.predict(new), fit.fittedvalues, atol=1e-8)


def test_where_one_side_has_no_zone_both_are_read_from_one_clock(survey):
    clock = pd.Timestamp("2021-06-01") + pd.to_timedelta(72 * survey.u, "h")
    local = clock.dt.tz_localize("Australia/Sydney")
    for fitted, new in [(local, clock), (clock, local)]:
        fit = spplus.gam("height ~ s(t)", survey.assign(t=fitted), allow="new_times")
        with pytest.warns(SpplusWarning, match="no time zone") if new is clock else nullcontext():
            assert_allclose(fit.predict(survey.assign(t=new)), fit.fittedvalues, atol=1e-8)
    with pytest.raises(spplus.InputError, match=r"no time zone.*Australia/Sydney"):
        spplus.gam("height ~ s(t)", survey.assign(t=clock)).predict(survey.assign(t=local))
    fit = spplus.gam("height ~ s(t)", survey.assign(t=local))
    for new in (local.dt.tz_convert("Europe/Oslo"), local.astype(str)):
        assert_allclose(fit.predict(survey.assign(t=new)), fit.fittedvalues, atol=1e-8)


def test_times_for_a_fit_of_plain_numbers_are_refused(survey):
    fit = spplus.gam("height ~ u", survey)
    with pytest.raises(spplus.InputError, match="`u` was plain numbers"):
        fit.predict({"u": pd.to_datetime(["1970-01-02"])})


@pytest.mark.sweep(4)
@pytest.mark.r
@pytest.mark.parametrize(
    "given",
    [
        "contr.sum(3)",
        "cbind(wet = c(2, -1, 0), `very dry` = c(1, 1, -3))",
        *(f"'contr.{name}'" for name in ("sum", "helmert", "SAS", "poly", "treatment")),
    ],
)
def test_a_factors_contrasts_are_rs(r, survey, tmp_path, engine, given):
    formula, path = "height ~ z * soil + s(x, y, k=10)", tmp_path / "d.rds"
    theirs = r(
        f"""d$soil <- factor(d$soil); contrasts(d$soil) <- {given}; saveRDS(d, path)
        m <- gam({formula}, data = d); as.list(coef(m)[1:6])""",
        d=survey,
        path=str(path),
    )
    fit = spplus.gam(formula, read_table(path), engine=engine)
    assert list(fit.params.index[:6]) == list(theirs)
    assert_allclose(fit.params[:6], np.ravel(list(theirs.values())), atol=1e-5)
    fit.save(tmp_path / "fit.spplus")
    for each in (fit, spplus.load(tmp_path / "fit.spplus"), pickle.loads(pickle.dumps(fit))):
        assert_allclose(each.predict(survey[-2:]), fit.fittedvalues[-2:])


@pytest.mark.r
def test_contrasts_that_cannot_be_honoured_are_named(r, survey, tmp_path):
    code = """contr.own <- function(...) contr.sum(...); d$soil <- factor(d$soil)
        d$own <- d$soil; contrasts(d$own) <- "contr.own"; contrasts(d$soil) <- contr.sum(3)
        saveRDS(d, path)"""
    r(code, d=survey, path=str(tmp_path / "d.rds"))
    table, usual = read_table(tmp_path / "d.rds"), spplus.gam("height ~ soil", survey).params
    with pytest.raises(InputError, match=r"'contr\.own'.*factor\(own\)"):
        spplus.gam("height ~ own", table)
    assert_allclose(spplus.gam("height ~ factor(own)", table).params, usual)
    with pytest.warns(SpplusWarning, match="usual contrasts"):
        assert_allclose(spplus.gam("height ~ soil", table[table.soil != "sand"]).params, usual[:2])
    (path := tmp_path / "out.parquet").write_bytes(table_bytes(table, path))
    assert list(read_table(path).soil) == list(survey.soil)


@pytest.mark.parametrize("levels", [["F", "M"], ["01", "A2"], ["1.50", "more"]])
def test_new_data_whose_reader_met_one_level_only(survey, tmp_path, levels):
    data = survey.assign(kind=levels * 60)
    fit = spplus.gam("height ~ kind", data)
    data[::2].to_csv(tmp_path / "new.csv", index=False)
    assert_allclose(fit.predict(pd.read_csv(tmp_path / "new.csv")), data.height[::2].mean())
