"""Dates as R counts them, and data that are fitted but were seldom meant."""

import warnings

import numpy as np
import pandas as pd
import polars
import pytest
from numpy.testing import assert_allclose

import spplus


@pytest.fixture(scope="module")
def d():
    random = np.random.default_rng(0)
    d = pd.DataFrame(random.uniform(size=(120, 3)), columns=["x", "y", "z"])
    d["days"] = 18262.0 + random.integers(0, 30, 120)  # from 1 January 2020
    d["v"] = d.z + np.sin(4 * d.x) + d.days / 30 + random.normal(0, 0.2, 120)
    return d.assign(day=pd.to_datetime(d.days, unit="D"))


def from_workbook(d, folder):
    d.to_excel(folder / "d.xlsx", index=False)
    return spplus.read_table(folder / "d.xlsx")


@pytest.mark.sweep(10)
@pytest.mark.parametrize(
    ("term", "form"),
    [
        ("day", lambda d, _: d),
        ("day", from_workbook),
        ("as.numeric(day)", lambda d, _: d.assign(day=d.day.dt.date)),
        ("day", lambda d, _: d.astype({"day": "date32[pyarrow]"})),
        ("day", lambda d, _: polars.from_pandas(d).with_columns(polars.col("day").dt.date())),
        ("as.numeric(as.Date(day))", lambda d, _: d.astype({"day": str})),
        ('as.Date(day, "%d/%m/%Y")', lambda d, _: d.assign(day=d.day.dt.strftime("%d/%m/%Y"))),
        ("as.Date(day)", lambda d, _: d.assign(day=d.day + pd.Timedelta("13h"))),
        ('as.Date(day, origin="1899-12-30")', lambda d, _: d.assign(day=d.days + 25569)),
        ('I(day - as.Date("1970-01-01"))', lambda d, _: d),
    ],
)
def test_a_date_is_its_days_since_1970(d, term, form, engine, tmp_path):
    data = form(d, tmp_path)
    fit = spplus.gam(f"v ~ {term} + s(x, y, k=10)", data, engine=engine)
    expected = spplus.gam("v ~ days + s(x, y, k=10)", d)
    assert_allclose(fit.params[:2], expected.params[:2], rtol=1e-5)
    assert_allclose(fit.predict(data[:5]), expected.predict(d[:5]), rtol=1e-7)


@pytest.mark.r
def test_times_are_seconds_as_in_r_and_new_rows_keep_that_unit(d, r):
    times = d.assign(day=d.day + pd.to_timedelta(d.index % 24, unit="h"))
    fit = spplus.gam("v ~ day", times)
    code = 'd$day <- as.POSIXct(d$day, tz="UTC"); coef(lm(v ~ day, d))'
    assert_allclose(fit.params, r(code, d=times.astype({"day": str})), rtol=1e-6)
    assert fit.predict(times[:1]).item() == pytest.approx(fit.fittedvalues[0])  # at midnight
    assert fit.predict(times[:1].astype({"day": str})).item() == pytest.approx(fit.fittedvalues[0])


def test_a_factor_of_dates_has_rs_labels(d):
    fit = spplus.gam("v ~ factor(day)", d)
    assert fit.params.index[1] == "factor(day)2020-01-02"
    assert_allclose(fit.predict(d[:3]), fit.fittedvalues[:3])


@pytest.mark.parametrize("format", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%d-%b-%Y", "%F %H:%M"])
def test_dates_as_text_are_refused_as_a_factor(d, format):
    with pytest.raises(spplus.InputError, match=r"dates as text.*as\.Date\(day"):
        spplus.gam("v ~ day", d.assign(day=d.day.dt.strftime(format)))


def test_a_spreadsheets_serial_numbers_are_told_their_origin(d):
    with pytest.raises(spplus.InputError, match='origin="1899-12-30"'):
        spplus.gam("v ~ as.Date(day)", d.assign(day=d.days + 25569))


def test_a_date_that_cannot_be_read_names_its_row(d):
    with pytest.raises(spplus.InputError, match=r"cannot read '\d+/01/2020' in row 1 .*format"):
        spplus.gam("v ~ as.Date(day)", d.assign(day=d.day.dt.strftime("%d/%m/%Y")))


def test_text_with_negatives_in_brackets_is_no_factor(d):
    text = d.assign(z=[f"({-z:.2f})" if z < 0 else f"{z:.2f}" for z in d.z - 0.5])
    with pytest.raises(spplus.InputError, match="`z` holds numbers as text"):
        spplus.gam("v ~ z", text)
    expected = spplus.gam("v ~ z", d.assign(z=(d.z - 0.5).round(2))).params
    assert_allclose(spplus.gam("v ~ as.numeric(z)", text).params, expected)


@pytest.mark.parametrize("code", [-9999, -999.9, -99, 9999, -32768, -3.4e38])
def test_a_code_among_the_values_is_named_with_its_rows(d, code):
    coded = d.assign(z=d.z.mask(d.index.isin([2, 7]), code))
    with pytest.raises(spplus.InputError, match=r"`z` is .* in row 3 \(index 2\), row 8 .*missing"):
        spplus.gam("v ~ z", coded)


def test_a_far_value_that_is_no_code_is_named_and_fitted(d):
    with pytest.warns(spplus.SpplusWarning, match=r"`z` is 123456 in rows 3, 8 \(counted from 1\)"):
        spplus.gam("v ~ z", d.assign(z=d.z.mask(d.index.isin([2, 7]), 123456)))


@pytest.mark.parametrize(
    ("change", "terms", "words"),
    [
        (
            {
                "x": lambda d: (5e5 + d.x) * (d.index != 4),
                "y": lambda d: (d.y + 7e6) * (d.index != 4),
            },
            "s(x, y, k=4)",
            r"\(0, 0\).* row 5",
        ),
        ({"site": lambda d: d.index % 12}, 's(site, bs="re")', r"one slope.*factor\(site\)"),
    ],
)
def test_slips_that_mgcv_passes(d, change, terms, words):
    with pytest.raises(spplus.InputError, match=words):
        spplus.gam(f"v ~ {terms}", d.assign(**change))


def test_a_map_across_the_date_line_is_pointed_out(d):
    with pytest.warns(spplus.BasisWarning, match=r'date line.*bs="sos"'):
        spplus.gam("v ~ s(x, y)", d.assign(x=(d.x * 10 + 355) % 360 - 180))


def test_ordinary_data_get_no_warning(d):
    random = np.random.default_rng(0)
    grid = {"x": d.index % 12, "y": d.index // 12, "g": (d.index % 7).astype(str).map("g{}".format)}
    tails = {"a": random.lognormal(0, 2, 120), "b": np.minimum(random.poisson(90, 120), 99)}
    with warnings.catch_warnings(action="error"):
        spplus.gam(
            'v ~ a + b + s(x, y, k=10) + s(g, days, bs="re")',
            d.assign(**grid, **tails),
            method="REML",
        )


def test_a_format_for_numbers_is_refused_since_r_takes_it_for_the_origin(d):
    with pytest.raises(spplus.FormulaError, match=r"gives a format.*origin="):
        spplus.gam('v ~ as.Date(days, "1899-12-30")', d)


@pytest.mark.filterwarnings("error::spplus.SpplusWarning")
def test_longitude_first_on_the_sphere_is_refused(survey):
    data = survey.assign(lon=10 * survey.x - 10, lat=8 * survey.y + 40)
    with pytest.raises(spplus.InputError, match=r'Write s\(lat, lon, bs="sos"\)'):
        spplus.gam('zinc ~ s(lon, lat, bs="sos", k=12)', data)
    spplus.gam('zinc ~ s(lat, lon, bs="sos", k=12)', data)
