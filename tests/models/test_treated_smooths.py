"""The augmented model of a smooth effect, y ~ s(x) + s(trend of x) + s(location)."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spplus
from spplus.smooths import plan
from validation.studies import curves

DATA = curves.simulated(curves.DESIGNS["curved confounder"], 0)[:200]
DATA = DATA.assign(a=np.sin(6 * DATA.u) + np.cos(DATA.index**2), site=(DATA.index % 25).astype(str))
FORMULA = "y ~ s(x) + s(u, v, k=30)"


def words(summary):
    return " ".join(str(summary).split())


@pytest.mark.sweep(1)
@pytest.mark.r
def test_it_is_mgcvs_fit_with_the_trend_as_a_column(r, engine):
    theirs = r(
        """d$xhat <- fitted(gam(x ~ s(u, v, k = 30), data = d, method = "REML"))
        m <- gam(y ~ s(x) + s(u, v, k = 30) + s(xhat), data = d, method = "REML")
        predict(m, se.fit = TRUE)""",
        d=DATA,
    )
    fit = spplus.augmented(FORMULA, DATA, method="REML", engine=engine)
    assert list(fit.smooth_table().index) == ["s(x)", "s(u,v)", "s(trend(x))"]
    assert_allclose(fit.predict(DATA, se_fit=True).T, list(theirs.values()), atol=1e-5)


@pytest.mark.r
@pytest.mark.parametrize(
    "options",
    [
        {"covariates": ["a", "s(x)"], "method": "REML"},
        {"covariates": "s(x)", "sp": [0.1, -1], "covariate_sp": {"x": 0.01}},
        {"covariates": ["s(x)", "a"], "first_stage": {"s(x)": "a + s(u, v, k=12)"}, "select": True},
    ],
)
def test_the_engines_agree_with_rows_that_share_sites(options):
    data = pd.concat(
        [DATA, DATA.assign(x=DATA.x + np.sin(DATA.index) / 2, y=DATA.y + np.cos(DATA.index))]
    )
    found = spplus.crosscheck(f"{FORMULA} + a", data, "augmented", **options)
    assert found.agrees, found


@pytest.mark.parametrize("many_levels", [1000, 20])
def test_it_predicts_and_is_stored_like_any_fit(tmp_path, monkeypatch, many_levels):
    monkeypatch.setattr(plan, "MANY_LEVELS", many_levels)
    fit = spplus.augmented(f'{FORMULA} + a + s(site, bs="re")', DATA, covariates=["a", "s(x)"])
    fit.save(tmp_path / "fit")
    terms = fit.predict(type="terms")
    location = terms[["s(u,v)", "s(trend(x))", "trend(a)"]].sum(axis=1)
    for own in (fit, spplus.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert_allclose(own.predict(DATA[::-1]), fit.fittedvalues[::-1], atol=1e-7)
        assert_allclose(own.spatial_effect(DATA[["u", "v"]]), location, atol=1e-7)
    assert len(fit.plot().axes) >= 4


@pytest.mark.r
def test_mgcvs_fit_is_saved_for_use_with_no_r(tmp_path):
    (fit := spplus.augmented(FORMULA, DATA, engine="mgcv")).save(tmp_path / "fit")
    assert_allclose(spplus.load(tmp_path / "fit").predict(DATA), fit.fittedvalues, atol=1e-6)


def test_a_trend_that_is_a_plane_gets_no_smooth(engine):
    data = DATA.assign(x=DATA.u + np.random.default_rng(1).normal(size=200))
    with pytest.warns(spplus.ConfoundingWarning, match="the trend is a plane") as caught:
        fit = spplus.augmented(FORMULA, data, method="REML", engine=engine)
    assert len(caught) == 1
    assert_allclose(
        fit.fittedvalues, spplus.gam(FORMULA, data, method="REML").fittedvalues, atol=1e-4
    )


def test_a_smooth_is_treated_only_if_named_or_alone_and_the_summary_says_so():
    for model in (spplus.augmented, spplus.spatial_plus):
        fit = model(f"{FORMULA} + a", DATA)
        assert list(fit.covariate_fits) == ["a"]
        assert "Not treated: s(x)." in words(fit.summary())
        assert "covariates=['a', 's(x)']" in words(fit.summary())
    fit = spplus.augmented(f"{FORMULA} + a", DATA, covariates=["a", "s(x)"])
    assert list(fit.covariate_fits) == ["a", "x"]
    assert "Not treated" not in words(fit.summary()) + words(spplus.gam(FORMULA, DATA).summary())


@pytest.mark.parametrize("name", ["spatial_plus", "gsem", "compare", "bootstrap", "residualize"])
@pytest.mark.parametrize("options", [{}, {"covariates": "s(x)"}])
def test_the_other_models_point_to_the_augmented_one(name, options):
    with pytest.raises(spplus.InputError, match=r"augmented\(\)"):
        getattr(spplus, name)(FORMULA, DATA, **options)


@pytest.mark.parametrize("label", ["s(u,v)", "s(site)", "s(a):x"])
def test_only_a_curve_can_be_treated(label):
    with pytest.raises(spplus.InputError, match="one numeric column"):
        spplus.augmented('y ~ s(a, by=x) + s(site, bs="re") + s(u, v)', DATA, covariates=label)


@pytest.mark.parametrize("term", ["s(x)", "ns(x, 3)", "poly(x, 2)"])
def test_assess_gives_a_curve_one_row_and_one_set_of_checks(term, tmp_path):
    formula, groups = f"y ~ a + {term} + s(u, v, k=30)", {"cov_type": "cluster", "groups": "site"}
    answer = spplus.assess(formula, DATA, covariates=["a", term], level=0.9, **groups)
    assert list(answer.effects.index) == ["a", term]
    assert set(answer.checks.term) == {"", "a", term}
    assert not answer.unchecked
    assert not answer.checks.duplicated(["check", "term"]).any()
    expected = answer.fit.effect("x", "iqr", scale="link", level=0.9, **groups)
    answer.save(tmp_path / "answer")
    for own in (answer, spplus.load(tmp_path / "answer")):
        assert_allclose(own.effects.loc[[term], expected.columns], expected)
        assert_allclose(own.effect("x", "iqr"), expected)
        assert f"The curve of {term}" in str(own)
    assert_allclose(answer.total(), answer.fit.total(level=0.9, **groups))
    assert_allclose(
        answer.attributable("x", 0, cov_type="bayes"), answer.fit.attributable("x", 0, level=0.9)
    )


@pytest.mark.parametrize("term", ["s(x, k=5, sp=0.05)", "ns(x, 3)"])
def test_each_scale_of_a_curve_is_the_fit_with_no_spatial_penalty(term):
    answer = spplus.assess(f"y ~ {term} + s(u, v, k=20)", DATA)
    data, more = DATA, ""
    if "x" in answer.fit.covariate_fits:
        data = DATA.assign(trend=answer.fit.covariate_fits["x"].fittedvalues)
        more = f" + s(trend, sp={answer.fit.sp['s(trend(x))']})"
    for row in answer.scales.query("k > 20").itertuples():
        fit = spplus.gam(f"y ~ {term} + s(u, v, k={row.k}, fx=TRUE){more}", data)
        assert row.estimate == pytest.approx(fit.effect("x", "iqr").estimate.item(), rel=1e-3)
    assert answer.scales.k.max() > 20


def test_assess_takes_the_penalty_off_a_binary_responses_curve():
    data, options = curves.simulated(curves.DESIGNS["binary, curved"], 0), {"family": "binomial"}
    with pytest.warns(spplus.NarrowBandWarning, match="fx=TRUE"):
        spplus.augmented(FORMULA, data, method="REML", **options).curve("x")
    with warnings.catch_warnings(action="error", category=spplus.NarrowBandWarning):
        found = spplus.assess(FORMULA, data, method="REML", **options).curve("x")
    mended = FORMULA.replace("s(x)", "s(x, fx=TRUE)")
    expected = spplus.augmented(mended, data, method="REML", **options)
    assert_allclose(found, expected.curve("x", cov_type="spatial"), atol=1e-6)


@pytest.mark.sweep(1)
@pytest.mark.parametrize("design", curves.DESIGNS)
def test_the_stored_study_is_what_the_code_gives(design):
    stored = curves.load().sel(design=design)
    assert stored.sizes["replicate"] >= 200
    assert_allclose(curves.one_replicate(design, 0)[..., 0], stored["error"][0], atol=1e-3)
    if design != "binary, curved":
        assert stored["pointwise"].sel(model=curves.MODELS[-1]).mean() >= 0.92
        assert stored["simultaneous"].sel(model=curves.MODELS[-1]).all("x").mean() >= 0.92
