"""Each refusal gives a better call, and ends with the `allow=` that gives mgcv's number."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import spplus
from spplus.errors.refusals import REFUSALS
from validation import refusals

pytestmark = pytest.mark.filterwarnings("ignore::spplus.SpplusWarning")

SLOPE = 0.5
MAP = "s(x, y, k=15)"


@pytest.fixture(scope="module")
def sites():
    rng, n = np.random.default_rng(0), 400
    x, y = rng.uniform(size=(2, n))
    z, site, day = rng.normal(size=n), rng.integers(1, 21, n), rng.integers(0, 40, n)
    eta = SLOPE * z + np.sin(3 * x)
    people, year = rng.integers(5, 40, n), rng.integers(2000, 2021, n)
    columns = {
        "x": x,
        "y": y,
        "z": z,
        "site": site,
        "people": people,
        "year": year,
        "height": eta + rng.normal(size=20)[site - 1] / 4 + rng.normal(scale=0.3, size=n),
        "cases": rng.poisson(people * np.exp(eta - 1)),
        "wins": rng.binomial(people, expit(eta)),
        "cover": np.where(np.arange(n) < 3, 0, rng.beta(30 * expit(eta), 30 * expit(-eta))),
        "coded": np.where(np.arange(n) < 3, -9999, z),
        "mended": np.where(np.arange(n) < 3, np.nan, z),
        "day": (pd.Timestamp("2020-01-01") + pd.to_timedelta(day, "D")).astype(str),
        "serial": 43831 + day,
        "age": (20 + day).astype(str),
        "long_id": 1e18 + 1e6 * site,
        "lon": 60 + 70 * x,
        "lat": 40 * y,
        "half": np.arange(n) % 2,
    }
    return pd.DataFrame(columns).eval("rate = cases / people").eval("share = wins / people")


class Fault(NamedTuple):
    name: str
    formula: str
    advice: str  # in the message
    better: str  # the formula that follows it
    options: dict = {}  # noqa: RUF012
    better_options: dict | None = None


FAULTS = [
    Fault("missing_code", "height ~ coded", "NaN", "height ~ mended"),
    Fault(
        "text_dates",
        "height ~ z + day",
        "as.numeric(as.Date(day))",
        "height ~ z + as.numeric(as.Date(day))",
    ),
    Fault("text_numbers", "height ~ z + age", "as.numeric(age)", "height ~ z + as.numeric(age)"),
    Fault(
        "serial_dates",
        "height ~ z + as.numeric(as.Date(serial))",
        'origin="1899-12-30"',
        'height ~ z + as.numeric(as.Date(serial, origin="1899-12-30"))',
        {"method": "REML"},
    ),
    Fault("rounded_ids", "height ~ z + factor(long_id)", "integers", "height ~ z + factor(site)"),
    Fault(
        "numbered_groups",
        'height ~ z + s(site, bs="re")',
        "factor(site)",
        'height ~ z + s(factor(site), bs="re")',
    ),
    Fault(
        "longitude_first",
        'height ~ z + s(lon, lat, bs="sos", k=15)',
        's(lat, lon, bs="sos")',
        'height ~ z + s(lat, lon, bs="sos", k=15)',
    ),
    Fault(
        "fractional_counts",
        "rate ~ z",
        "offset(log(exposure))",
        "cases ~ z + offset(log(people))",
        {"family": "poisson"},
    ),
    Fault(
        "fractional_counts",
        "rate ~ z",
        "quasipoisson",
        "rate ~ z",
        {"family": "nb"},
        {"family": "quasipoisson"},
    ),
    Fault(
        "fractional_counts",
        "share ~ z",
        "cbind(successes, failures)",
        "cbind(wins, people - wins) ~ z",
        {"family": "binomial"},
    ),
    Fault(
        "beta_bounds",
        "cover ~ z",
        "quasibinomial",
        "cover ~ z",
        {"family": "betar"},
        {"family": "quasibinomial"},
    ),
    Fault(
        "scat_weights",
        "height ~ z",
        '"gaussian"',
        "height ~ z",
        {"family": "scat", "weights": "people"},
        {"weights": "people"},
    ),
    Fault(
        "zero_weights",
        "height ~ z",
        "Leave them out",
        "height ~ z",
        {"weights": "half", "method": "REML"},
        {},
    ),
    Fault(
        "lost_column",
        "height ~ z + year + I(year^2) + I(year^3) + I(year^4)",
        "poly(year, 4)",
        "height ~ z + poly(year, 4)",
    ),
]
each_fault = pytest.mark.parametrize("fault", FAULTS, ids=[own.name for own in FAULTS])


def on_the_map(formula):
    return formula if "sos" in formula else f"{formula} + {MAP}"


def refusal(call, name):
    with pytest.raises(spplus.InputError) as caught:
        call()
    message = str(caught.value)
    assert message.endswith(f'allow="{name}"'), message
    return message


@each_fault
def test_the_advice_finds_the_true_slope(sites, fault):
    message = refusal(
        lambda: spplus.gam(on_the_map(fault.formula), sites, **fault.options), fault.name
    )
    assert fault.advice in message
    options = fault.options if fault.better_options is None else fault.better_options
    slope = spplus.gam(on_the_map(fault.better), sites, **options).tidy().iloc[1]
    assert abs(slope["estimate"] - SLOPE) < 3 * slope["std_error"] < 0.15


@pytest.mark.sweep(3)
@pytest.mark.r
@pytest.mark.parametrize(
    "fault",
    [own for own in FAULTS if own.name != "lost_column"],
    ids=lambda own: own.name,
)
def test_allow_gives_the_number_of_mgcv(sites, fault, r):
    formula, options = on_the_map(fault.formula), fault.options
    written = ", ".join(
        f"{key}={value!r}" if key == "method" else f"{key}={value}"
        for key, value in options.items()
    )
    formula_in_r = formula.replace("as.Date(serial)", 'as.Date(serial, origin="1970-01-01")')
    expected = r(f"suppressWarnings(coef(gam({formula_in_r}, data=d, {written})))[2]", d=sites)
    for engine in "native", "mgcv":
        fit = spplus.gam(formula, sites, allow=fault.name, engine=engine, **options)
        assert fit.params.iloc[1] == pytest.approx(expected[0], rel=1e-4)


@each_fault
def test_an_allowed_fit_says_so_and_stays_allowed(sites, fault, tmp_path):
    fit = spplus.gam(on_the_map(fault.formula), sites, allow=[fault.name], **fault.options)
    fit.save(tmp_path / "fit.spplus")
    for own in fit, spplus.load(tmp_path / "fit.spplus"):
        assert f"Allowed: {fault.name}" in str(own.summary())
        np.testing.assert_allclose(own.predict(sites, "response"), fit.fittedvalues, rtol=1e-5)


def test_allow_waives_only_what_it_names_and_only_in_its_call(sites):
    formula = f'height ~ coded + s(site, bs="re") + {MAP}'
    with pytest.raises(spplus.InputError) as caught:
        spplus.gam(formula, sites, allow="numbered_groups")
    both = '["numbered_groups", "missing_code"]'
    assert str(caught.value).endswith(f"allow={both}")
    spplus.gam(formula, sites, allow=["numbered_groups", "missing_code"])
    refusal(lambda: spplus.gam(formula, sites), "numbered_groups")


@pytest.mark.parametrize("given", [True, "all", ["missing_codes"]])
def test_allow_takes_only_the_names(sites, given):
    with pytest.raises(spplus.InputError, match="allow"):
        spplus.gam("height ~ z", sites, allow=given)


@pytest.mark.parametrize("code", [-9999, -999, 9999, -99.9, -32768, -3.4028235e38, 9.96921e36])
@pytest.mark.parametrize("column", ["z", "height", "x", "people"])
def test_a_code_anywhere(sites, column, code):
    coded = sites.assign(**{column: sites[column].astype(float).mask(sites.index < 2, code)})
    formula = f"height ~ z + offset(people / 100) + {MAP}"
    assert f"`{column}`" in refusal(lambda: spplus.spatial_plus(formula, coded), "missing_code")
    if column != "height":
        fit = spplus.gam(formula, sites)
        for call in fit.predict, fit.total, lambda new: fit.simulate(1, new):
            refusal(lambda call=call: call(coded[:3]), "missing_code")


def test_a_value_like_a_code_among_others_of_its_size_stands(sites):
    wide = sites.assign(z=np.append(np.round(sites.z[:-2] * 4000), [-9999, 999]))
    assert spplus.gam(f"height ~ z + {MAP}", wide).nobs == len(sites)


def test_a_negative_code_among_incomes_that_span_more_than_its_distance(sites):
    incomes = sites.assign(z=(1e4 + 8e4 * sites.y).mask(sites.index < 2, -9999))
    refusal(lambda: spplus.gam("height ~ z", incomes), "missing_code")


def test_new_elevations_may_run_through_999(sites):
    fit = spplus.gam("height ~ I(z / 100)", sites.assign(z=400 * sites.y))
    assert np.isfinite(fit.predict({"z": np.arange(2000.0)})).all()


def test_a_fill_value_among_the_weights_of_a_total(sites):
    fit, filled = spplus.gam("height ~ z", sites), sites.people.mask(sites.index < 2, 65535)
    refusal(lambda: fit.total(sites.assign(area=filled), weights="area / 2"), "missing_code")


def test_the_advised_eps_moves_only_the_rows_at_the_bound(sites):
    message = refusal(lambda: spplus.gam("cover ~ z", sites, family="betar"), "beta_bounds")
    family = re.search(r"betar\(eps=(.*?)\)", message)
    inside = sites.cover[sites.cover > 0]
    assert 0.2 < float(family[1]) / np.minimum(inside, 1 - inside).min() < 1
    slope = spplus.gam(f"cover ~ z + {MAP}", sites, family=family[0]).tidy().loc["z"]
    assert abs(slope["estimate"] - SLOPE) < 3 * slope["std_error"] < 0.15


def test_ones_that_are_a_beta_distributions_own_rounding_stand():
    y = np.random.default_rng(0).beta(0.2, 0.1, 2000)
    assert (y == 1).any()
    assert spplus.gam("y ~ 1", {"y": y}, family="betar").theta == pytest.approx(0.3, rel=0.1)


@pytest.mark.parametrize(
    ("format", "step"), [("%m/%d/%Y", "MS"), ("%m/%d/%Y", "5D"), ("%d.%m.%y", "5D")]
)
def test_the_advice_for_dates_has_each_format_that_reads_them(sites, format, step):
    days = pd.date_range("2020-01-01", periods=12, freq=step).strftime(format)
    dated = sites.assign(day=np.resize(days, len(sites)))
    message = refusal(lambda: spplus.gam("height ~ day", dated), "text_dates")
    assert f'as.Date(day, "{format}")' in message
    assert message.count("as.Date") == 1 + (step == "MS")


def test_a_code_in_coords_or_beside_a_single_other_value(sites):
    refusal(lambda: spplus.gam("height ~ z", sites, coords=("coded", "y")), "missing_code")
    flags = sites.assign(z=np.where(sites.half, 1, -9999))
    refusal(lambda: spplus.gam("height ~ z", flags), "missing_code")


@pytest.mark.parametrize("terms", [f"{MAP} + te(z, people, k=3)", "te(x, y, year, k=3)"])
def test_far_points_where_no_map_is_settled(sites, terms):
    fit = spplus.gam(f"height ~ {terms}", sites)
    refusal(lambda: fit.predict(sites.assign(x=sites.x + 5e5, y=sites.y + 5e6)), "far_points")
    assert np.isfinite(fit.predict(sites.assign(year=2050))).all()


def test_assess_refuses_a_field_that_interpolates_and_its_k_serves():
    cells, rng = np.indices((6, 6)).reshape(2, -1).T, np.random.default_rng(0)
    env, z = {"nb": abs(cells[:, None] - cells).sum(axis=2) == 1}, rng.normal(size=36)
    data = {"id": np.arange(36), "z": z, "v": cells[:, 0] + z + 0.3 * rng.normal(size=36)}
    with pytest.raises(spplus.InputError, match=r"interpolates.*k=9"):
        spplus.assess('v ~ z + s(id, bs="mrf", xt=list(nb=nb))', data, env=env)
    found = spplus.assess('v ~ z + s(id, bs="mrf", k=9, xt=list(nb=nb))', data, env=env).effects
    assert found.conf_low["z"] < 1 < found.conf_high["z"] < 1.5


def test_a_site_at_the_origin(sites):
    lost = sites.assign(lon=sites.lon.mask(sites.index < 2, 0) / 10, lat=sites.lat / 10 + 50)
    lost.loc[:1, "lat"] = 0
    refusal(lambda: spplus.gam("height ~ s(lon, lat)", lost), "missing_code")


def test_whole_numbers_beside_a_factor_are_a_random_slope(sites):
    fit = spplus.gam('height ~ z + s(factor(site), people, bs="re")', sites)
    assert len(fit.params) == 2 + 20


def test_spatial_plus_without_an_intercept(sites, engine):
    def fit(**options):
        return spplus.spatial_plus(f"height ~ z - 1 + {MAP}", sites, engine=engine, **options)

    refusal(fit, "no_intercept")
    assert "(Intercept)" not in fit(allow="no_intercept").params


def test_spatial_plus_beside_a_varying_effect(sites, engine):
    formula = f"height ~ z + {MAP} + s(x, y, k=15, by=z)"
    options = {"spatial": "s(x,y)", "engine": engine}
    message = refusal(lambda: spplus.spatial_plus(formula, sites, **options), "varying_effect")
    centred = re.search(r"with (ti\(.*\)), which", message)[1]
    slope = spplus.augmented(f"height ~ z + {MAP} + {centred}", sites, **options).tidy().loc["z"]
    assert abs(slope["estimate"] - SLOPE) < 3 * slope["std_error"] < 0.1


def test_the_sandwich_with_weights(sites):
    formula = f"height ~ z + {MAP}"
    fit = spplus.gam(formula, sites, weights="people")
    refusal(lambda: fit.tidy(cov_type="sandwich"), "sandwich_weights")
    spplus.gam(formula, sites, weights="people", allow="sandwich_weights").tidy(cov_type="sandwich")


def test_new_points_far_from_all_the_data(sites):
    formula, in_metres = f"height ~ z + {MAP}", sites.assign(x=sites.x * 1e3 + 5e5)
    fit = spplus.gam(formula, sites)
    for call in fit.predict, fit.spatial_effect, fit.total:
        refusal(lambda call=call: call(in_metres), "far_points")
    assert np.isfinite(spplus.gam(formula, sites, allow="far_points").predict(in_metres)).all()
    with pytest.warns(spplus.ExtrapolationWarning):
        fit.predict(sites.assign(x=sites.x * 5))


def test_new_dates_where_the_fit_had_numbers(sites):
    fit = spplus.gam("height ~ z + serial", sites)
    refusal(lambda: fit.predict(sites.assign(serial=pd.to_datetime(sites.day))), "new_times")


def test_a_total_over_new_levels(sites):
    fit = spplus.gam('height ~ z + s(site, bs="re")', sites.astype({"site": "category"}))
    refusal(
        lambda: fit.total(sites.assign(site=(sites.site + 20).astype("category"))), "new_levels"
    )


def test_the_manual_has_the_table():
    assert refusals.PAGE.read_text(encoding="utf-8") == refusals.updated_page()


def test_every_refusal_is_tested_somewhere():
    tests = "".join(own.read_text("utf-8") for own in Path(__file__).parents[1].rglob("test_*.py"))
    assert [name for name in REFUSALS if f'"{name}"' not in tests] == []
