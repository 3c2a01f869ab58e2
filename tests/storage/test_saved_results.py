"""What is saved, or was pickled by any release, opens with the same numbers and no R."""

import datetime
import json
import pickle
import subprocess
import sys
import zipfile
from decimal import Decimal
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import make

import spplus
from spplus.models.comparison import analysis_of

pytestmark = pytest.mark.filterwarnings("ignore::spplus.SpplusWarning")

SAMPLES = Path(__file__).parent / "samples"
ARCHIVES = ["pickles-pandas2", "pickles-pandas3", "saved-1"]
NAMES = [n for n in zipfile.ZipFile(SAMPLES / "pickles-pandas2.zip").namelist() if "." not in n]
PANDAS_2 = pd.__version__ < "3"


@cache
def sample(archive, name):
    return zipfile.ZipFile(SAMPLES / f"{archive}.zip").read(name)


def assert_as_it_was(archive, name, result):
    then, now = json.loads(sample(archive, f"{name}.json")), make.report(name, result)
    assert now["summary"] == then["summary"]
    np.testing.assert_allclose(now["predicted"], then["predicted"], rtol=1e-9, atol=1e-12)


def reopened(result, folder, **options):
    result.save(folder / "result.spplus", **options)
    return spplus.load(folder / "result.spplus")


@pytest.mark.sweep(8)
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("archive", ARCHIVES)
def test_every_sample_opens_as_it_was_and_can_be_saved_again(archive, name, tmp_path):
    if PANDAS_2 and archive == "pickles-pandas3":
        pytest.skip("pandas does not read the pickles of its later releases")
    (tmp_path / name).write_bytes(sample(archive, name))
    result = spplus.load(tmp_path / name)
    assert_as_it_was(archive, name, result)
    assert_as_it_was(archive, name, pickle.loads(pickle.dumps(result)))
    if name != "mgcv" or archive.startswith("saved"):  # the sample's R object was taken out
        assert_as_it_was(archive, name, reopened(result, tmp_path))


def test_an_old_pickle_keeps_the_rule_for_nesting_that_it_was_fitted_by(tmp_path):
    (tmp_path / "old").write_bytes(sample("pickles-pandas2", "nested"))
    old = spplus.load(tmp_path / "old")
    today = spplus.gam(make.NESTED, make.counties(), method="REML", mgcv_version="1.8")
    for comparison in (old, reopened(old, tmp_path)):
        refitted = analysis_of(comparison).of(analysis_of(comparison).request).fit("spatial")
        assert list(refitted.params.index) == list(today.params.index)


def assert_same_fit(loaded, fit, new, rtol):
    def same(ask):
        np.testing.assert_allclose(ask(loaded), ask(fit), rtol=rtol, atol=rtol)

    assert str(loaded.summary()) == str(fit.summary())
    for kind in ("link", "response", "terms", "lpmatrix"):
        same(lambda f, kind=kind: f.predict(new, kind, se_fit=kind != "lpmatrix"))
    for kind in ("frequentist", "unconditional", "sandwich", "robust"):
        same(lambda f, kind=kind: f.tidy(cov_type=kind))
    same(lambda f: f.predict(se_fit=True))
    same(lambda f: f.residuals("pearson"))
    if fit.model != "null":
        same(lambda f: f.spatial_effect(new if fit.model == "rsr" else new[["x", "y"]], True))


@pytest.mark.sweep(1)
@pytest.mark.parametrize("engine", ["native", pytest.param("mgcv", marks=pytest.mark.r)])
def test_each_model_answers_as_before_it_was_saved(engine, tmp_path):
    data = make.counties()
    formula = "log(BIR74) ~ share + kind + s(lat, k=4, by=kind) + s(x, y, k=12)"
    comparison = spplus.compare(formula, data, engine=engine, method="REML", spatial="s(x,y)")
    loaded = reopened(comparison, tmp_path)
    new = data.assign(x=data.x + 7, lat=data.lat[::-1].to_numpy(), share=0.3)
    for name, fit in comparison.fits.items():
        assert_same_fit(loaded.fits[name], fit, new, 1e-10 if engine == "native" else 1e-6)


@pytest.mark.slow
@pytest.mark.r
def test_mgcvs_fit_predicts_an_area_without_data_where_there_is_no_r(tmp_path):
    counties, nb = spplus.load_dataset("nc_sids"), spplus.load_neighbours("nc_sids")
    counties["share"] = counties.NWBIR74 / counties.BIR74
    fit = spplus.spatial_plus(
        make.AREAS, counties.iloc[5:], family="poisson", env={"nb": nb}, engine="mgcv"
    )
    fit.save(tmp_path / "fit")
    counties.to_pickle(tmp_path / "new")
    program = (
        "import sys; sys.modules['rpy2'] = None; import spplus, pandas;"
        "print(spplus.load('fit').predict(pandas.read_pickle('new')).tolist())"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path)
    np.testing.assert_allclose(json.loads(printed), fit.predict(counties), rtol=1e-8)


@pytest.mark.r
def test_mgcvs_fit_is_not_saved_if_its_basis_is_not_ours(tmp_path, monkeypatch):
    fit = spplus.gam(make.PLAIN, make.counties(), engine="mgcv")
    monkeypatch.setattr(
        "spplus.smooths.Smooth.matrix", lambda s, v: s.function(np.c_[v["y"], v["x"]])
    )
    with pytest.raises(spplus.InputError, match=r"s\(x,y\).*native engine"):
        fit.save(tmp_path / "fit")
    assert not list(tmp_path.iterdir())
    (tmp_path / "pickled").write_bytes(pickle.dumps(fit))  # which keeps R's own fit
    again, new = spplus.load(tmp_path / "pickled"), make.counties().assign(share=0.3)
    assert_same_fit(again, fit, new, 1e-12)


@pytest.mark.slow
def test_a_loaded_fit_serves_the_diagnostics_the_plots_and_the_report(tmp_path):
    comparison = spplus.compare(make.PLAIN, make.counties())
    loaded = reopened(comparison, tmp_path)
    fit, again = comparison.fits["spatial_plus"], loaded.fits["spatial_plus"]
    for check in (spplus.anova, spplus.concurvity, spplus.k_check):
        pd.testing.assert_frame_equal(check(again), check(fit))
    assert again.plot().axes
    assert "Spatial+" in spplus.report.render_report(loaded)


DAYS = pd.date_range("2020-03-01", periods=48)
INDEXES = {
    "numbers": pd.Index(np.arange(48) * 1.5, name="km"),
    "mixed": pd.Index([None, ("a", 1), Decimal("1.5"), datetime.date(2020, 1, 1), *range(44)]),
    "dates": DAYS,
    "zoned": DAYS.tz_localize("Europe/Berlin"),
    "offset": DAYS.tz_localize("+05:30"),
    "periods": DAYS.to_period("D"),
    "spans": DAYS - DAYS[0],
    "intervals": pd.interval_range(0, 48),
    "categories": pd.CategoricalIndex(["b", "a"] * 24, ["b", "a", "c"], ordered=True),
    "nullable": pd.Index([None, *range(47)], dtype="Int64"),
    "levels": pd.MultiIndex.from_arrays([["a", None] * 24, DAYS], names=["site", None]),
}


@pytest.mark.parametrize("name", INDEXES)
def test_the_rows_keep_their_labels_when_asked(name, tmp_path):
    fit = spplus.gam("share ~ gappy", make.counties().set_axis(INDEXES[name]))
    (tmp_path / "pickled").write_bytes(pickle.dumps(fit))
    pickled, expected = spplus.load(tmp_path / "pickled").fittedvalues, fit.fittedvalues
    if name == "categories":  # a stored result has no label that no row has
        expected.index = expected.index.remove_unused_categories()
    pd.testing.assert_series_equal(pickled, expected, check_freq=False)
    saved = reopened(fit, tmp_path, labels=True).fittedvalues
    pd.testing.assert_series_equal(saved, expected, check_freq=False)


def test_a_label_that_cannot_be_saved_is_named_with_a_remedy(tmp_path):
    data = make.counties().set_axis([complex(i, 1) if i else object() for i in range(48)])
    with pytest.raises(spplus.InputError, match=r"type object.*leave out `labels=True`"):
        spplus.gam("share ~ gappy", data).save(tmp_path / "fit", labels=True)
    spplus.gam("share ~ gappy", data).save(tmp_path / "fit")
    pickled = pickle.loads(pickle.dumps(spplus.gam("share ~ gappy", data)))
    assert list(pickled.fittedvalues.index[1:]) == list(data.index[1:])


def test_the_file_holds_no_column_that_the_model_does_not_use(tmp_path):
    spplus.gam(make.PLAIN, make.counties().assign(patient="Jane Roe")).save(tmp_path / "fit")
    with zipfile.ZipFile(tmp_path / "fit") as archive:
        assert b"share" in archive.read("spplus.json")
        assert b"patient" not in archive.read("spplus.json")


def test_only_a_saved_result_is_replaced_and_only_in_one_step(tmp_path, monkeypatch):
    fit, path = spplus.gam(make.PLAIN, make.counties()), tmp_path / "data.csv"
    path.write_text("x,y\n1,2\n")
    with pytest.raises(spplus.InputError, match="overwrite=True"):
        fit.save(path)
    assert path.read_text() == "x,y\n1,2\n"
    fit.save(path, overwrite=True)
    fit.save(str(path))
    before = path.read_bytes()

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(spplus.InputError, match="No space left"):
        spplus.gam("share ~ gappy", make.counties()).save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.filterwarnings("ignore::spplus.AliasingWarning")
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ('count ~ ns(z, 2) + s(y, x, bs="sos", k=8) + s(u, bs="ps", k=5)', "tw"),
        ('height ~ d$z + s(x, y, bs="ds", k=8) + s(u, soil, bs="fs", k=4, m=1)', "scat"),
        ("I(wins / 10 + 0.1) ~ z + s(x, y, by=z, k=6)", "betar"),
    ],
)
def test_the_rarer_bases_and_families_can_be_kept(survey, tmp_path, formula, family):
    options = {"env": {"d": survey}, "control": {"maxit": 300}, "na_action": "na.omit"}
    fit = spplus.bam(formula, survey, family=family, **options)
    fit.save(tmp_path / "saved")
    (tmp_path / "pickled").write_bytes(pickle.dumps(fit))
    for name in ("saved", "pickled"):
        again = spplus.load(tmp_path / name)
        assert str(again.summary()) == str(fit.summary())
        assert_allclose(again.predict(survey, se_fit=True), fit.predict(survey, se_fit=True))
