"""A marker in every unused column, row, level and label is in nothing that we write."""

import gzip
import struct
import warnings
import zipfile
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose

import spplus

pytestmark = pytest.mark.filterwarnings("ignore::spplus.SpplusWarning")
N, DROPPED = 160, [3, 77]
WORD, NUMBER = "SECRET", 0.87654321012
HOMES = 5e5 + 1e4 * np.random.default_rng(1).uniform(size=(2, N))
FORMULAS = [
    "v ~ z + soil + s(x, y, k=8)",
    'v ~ scale(z) + factor(ward) + s(x, y, k=8) + s(clinic, bs="re")',
    "v ~ poly(z, 2) + ns(u, 3) + s(x, y, k=8, by=soil)",
    'v ~ z + relevel(factor(ward), "3") + s(x, y, k=8)',
    'v ~ I(soil == "clay") + relevel(soil, "sand"):z + splines::bs(u, 4) + s(x, y, k=8)',
]


def markers(*numbers):
    packed = [struct.pack(order, own) for own in numbers for order in ("<d", ">d")]
    texts = [WORD, *(repr(float(own))[:11] for own in numbers), *(own.hex() for own in packed)]
    return [*packed, *(text.encode() for text in [*texts, WORD.encode().hex()])]


def assert_clean(path, more=HOMES[0]):
    content = Path(path).read_bytes()
    if content.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            content = b"".join(map(archive.read, archive.namelist()))
    elif content.startswith(b"\x1f\x8b"):
        content = gzip.decompress(content)
    assert not [own for own in markers(NUMBER, 87654321.0, *more) if own in content]


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def patients():
    random = np.random.default_rng(0)
    x, y = np.round(HOMES, -3)
    z, u = random.normal(size=(2, N))
    data = pd.DataFrame({"x": x, "y": y, "z": z, "u": u, "w": random.uniform(1, 2, N)})
    data["v"] = z + np.sin(x / 3e3) + random.normal(size=N)
    data["ward"] = random.integers(1, 4, N).astype(float)
    data["soil"] = random.choice(["clay", "sand"], N).astype(object)
    data["clinic"] = pd.Categorical(random.choice([*"abcde"], N), [*"abcde", WORD, f"{WORD}2"])
    data["name"], data["income"] = [f"{WORD}{i}" for i in range(N)], NUMBER
    data.loc[DROPPED, ["z", "u", "w"]] = NUMBER
    data.loc[DROPPED, ["v", "ward", "soil", "clinic"]] = [np.nan, 87654321, WORD, WORD]
    data = geopandas.GeoDataFrame(data, geometry=geopandas.points_from_xy(*HOMES), crs=32633)
    return data.set_index(pd.MultiIndex.from_arrays([data.name, data.income], names=[None] * 2))


def test_the_search_finds_a_marker_that_the_model_reads(patients):
    for formula, labels in [("v ~ s(geometry, k=8)", False), ("v ~ z", True)]:
        spplus.gam(formula, patients).save("fit.spplus", labels=labels)
        with pytest.raises(AssertionError):
            assert_clean("fit.spplus")


@pytest.mark.sweep(2)
@pytest.mark.parametrize("formula", FORMULAS)
def test_a_saved_fit(patients, formula, engine):
    arguments = {"weights": 'w * (clinic != "a") + 1', "offset": "u / 9"}
    fit = spplus.spatial_plus(formula, patients, engine=engine, **arguments)
    fit.save("fit.spplus")
    assert_clean("fit.spplus")
    loaded, rows = spplus.load("fit.spplus"), patients.dropna()
    assert str(loaded.summary()) == str(fit.summary())
    assert_allclose(loaded.predict(rows), fit.predict(rows), atol=1e-6)
    assert_allclose(loaded.total(rows).estimate, fit.total().estimate)


@pytest.mark.parametrize("make", [spplus.compare, spplus.residualize, spplus.assess])
def test_every_other_saved_result(patients, make):
    more = {"cov_type": "cluster", "groups": "name"} if make is spplus.assess else {}
    make(FORMULAS[0], patients, **more).save("result.spplus")
    assert_clean("result.spplus")


def test_a_smooth_of_points_keeps_only_the_fitted_ones(patients):
    spplus.gam("v ~ z + s(geometry, k=8)", patients).save("fit.spplus")
    assert_clean("fit.spplus", HOMES[0, DROPPED])


def test_coordinates_that_the_formula_rounds_are_kept_rounded(patients):
    data = patients.assign(x=HOMES[0], y=HOMES[1])
    fit = spplus.gam("v ~ z + s(round(x, -3), round(y, -3), k=8)", data)
    fit.save("fit.spplus")
    assert_clean("fit.spplus")
    assert_allclose(spplus.load("fit.spplus").total().estimate, data.v.sum())


def test_a_field_keeps_its_areas_and_not_the_homes_in_them(patients):
    column = np.minimum((patients.x - 5e5) // 2e3, 4).astype(int)
    data, names = patients.assign(zone=np.array([*"abcde"])[column]), [*"abcde"]
    data["zone"] = pd.Categorical(data.zone, names)
    boxes = shapely.box(5e5 + 2e3 * np.arange(5), 5e5, 5e5 + 2e3 * np.arange(1, 6), 5.1e5)
    areas = geopandas.GeoDataFrame({"zone": names}, geometry=boxes, crs=32633)
    nb = {a: [b for b in names if abs(ord(a) - ord(b)) == 1] for a in names}
    for source in (nb, areas):
        fit = spplus.gam('v ~ z + s(zone, bs="mrf", xt=list(nb=nb))', data, env={"nb": source})
        fit.save("fit.spplus")
        assert_clean("fit.spplus")
    drawn = spplus.plots.plot_spatial_effect(spplus.load("fit.spplus")).axes[0]
    assert drawn.get_xlabel() == "Easting (m)"


def test_levels_whose_codes_the_model_reads_are_kept(patients):
    grades = pd.Categorical(np.resize(["low", "top"], N), ["low", "middle", "top"], ordered=True)
    fit = spplus.gam("v ~ as.numeric(grade)", patients.assign(grade=grades))
    fit.save("fit.spplus")
    found = spplus.load("fit.spplus").predict({"grade": pd.Categorical(["middle"])})
    assert found.item() == pytest.approx(fit.params @ [1, 2])


@pytest.mark.slow
def test_the_report_with_an_influential_row_and_a_warning(patients):
    patients.iloc[5, patients.columns.get_loc("z")] = 4000
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        answer = spplus.assess(FORMULAS[0], patients)
    page = spplus.report.render_report(answer, warnings=caught)
    assert "influential row(s) 6, counted from 1" in page
    assert "in row 6 (counted from 1)" in page
    Path("report.html").write_text(page)
    assert_clean("report.html")


def test_a_study_on_the_users_sites(patients):
    scenario = spplus.Scenario(sites=patients.dropna()[["x", "y"]], k=8)
    spplus.run_study(scenario, replicates=1, models=["spatial"], store="study.nc", n_jobs=1)
    assert_clean("study.nc")


@pytest.mark.sweep(1)
@pytest.mark.r
@pytest.mark.parametrize("formula", [*FORMULAS, "v ~ poly(scale(z), 2) + s(x, y, k=8)"])
@pytest.mark.parametrize("model", [spplus.gam, spplus.spatial_plus])
def test_the_object_for_r(patients, formula, model, r):
    fit = model(formula, patients, weights="w")
    fit.save("fit.spplus")
    for own in (fit, spplus.load("fit.spplus")):
        in_r = own.to_r("fit.rds", overwrite=True)
        assert_clean("fit.rds")
        slopes = r("unname(sort(coef(m)[seq_len(m$nsdf)]))", m=in_r)
        assert_allclose(slopes, np.sort(fit.tidy().estimate), atol=1e-4)


@pytest.mark.r
def test_r_is_not_asked_to_learn_again_from_fewer_rows(patients):
    spplus.assess("v ~ scale(z) + s(x, y, k=8)", patients, engine="mgcv").save("answer.spplus")
    with pytest.raises(spplus.InputError, match=r"`scale\(z\)` on the incomplete rows"):
        spplus.report.render_report(spplus.load("answer.spplus"))


@pytest.mark.parametrize("index", [np.arange(N)[::-1], np.arange(N) + 1, pd.RangeIndex(1, N + 1)])
def test_unlabelled_rows_align_with_nothing(patients, index):
    data = patients.set_axis(index)
    fit = spplus.gam(FORMULAS[0], data)
    fit.save("fit.spplus")
    spplus.load("fit.spplus").save("again.spplus")
    loaded = spplus.load("again.spplus")
    assert data.assign(fitted=loaded.fittedvalues).fitted.isna().all()
    assert_allclose(loaded.fittedvalues, fit.fittedvalues)
    groups = data.x // 2e3
    expected = fit.tidy(cov_type="cluster", groups=groups)
    for given in (groups, groups.to_numpy()):
        assert_allclose(loaded.tidy(cov_type="cluster", groups=given), expected)
    with pytest.raises(spplus.InputError, match="in their order"):
        loaded.tidy(cov_type="cluster", groups=groups.sort_values())


def test_default_positions_are_kept_and_other_labels_when_asked(patients):
    for data, labels in [(patients.reset_index(drop=True), False), (patients[:100], True)]:
        fit = spplus.gam(FORMULAS[0], data)
        fit.save("fit.spplus", labels=labels)
        pd.testing.assert_series_equal(spplus.load("fit.spplus").resid, fit.resid)
    assert f"{WORD}{N - 1}".encode() not in zipfile.ZipFile("fit.spplus").read("spplus.json")
