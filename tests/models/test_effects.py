"""Effects, totals and curves: against marginaleffects, closed forms and the posterior itself."""

import pickle
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose
from scipy import special, stats

import spplus
from spplus.results import inference, prediction
from spplus.smooths import plan

pytestmark = pytest.mark.filterwarnings("error::spplus.SpplusWarning")
RECORDED = Path(__file__).parent / "recorded"
DATA = pd.read_csv(RECORDED / "effects_data.csv")
ANSWERS = pd.read_csv(RECORDED / "effects.csv").fillna({"by": ""})
TERMS = "log(dose) * soil + poly(year, 2) + s(age, k=6) + s(u, v, k=15)"
CHANGES = {
    "step": ("dose", 0.5),
    "iqr": ("dose", "iqr"),
    "pair": ("age", (2, 4)),
    "levels": ("soil", None),
    "years": ("year", (2007, 2009)),
}
BOTH = ["estimate", "std_error"]


@cache
def fitted(family, engine="native"):
    formula = f"{family} ~ {TERMS}" + " + offset(log(w))" * (family == "poisson")
    return spplus.gam(formula, DATA, family=family, method="REML", engine=engine)


@pytest.mark.sweep(20)
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "tw"])
def test_effects_are_those_of_marginaleffects(family, change, engine):
    answers = ANSWERS.query("family == @family and change == @change").groupby(["scale", "by"])
    assert len(answers) >= 3
    for (scale, by), theirs in answers:
        options = {"scale": scale, "by": by or None, "weights": "w" if by == "soil" else None}
        estimate, error = (
            fitted(family, engine).effect(*CHANGES[change], **options)[BOTH].T.to_numpy()
        )
        if scale == "ratio":
            estimate, error = np.log(estimate), error / estimate
        assert_allclose((estimate - theirs.estimate) / error, 0, atol=1e-4)
        assert_allclose(error, theirs["std.error"], rtol=1e-4)


@pytest.mark.sweep(17)
@pytest.mark.parametrize("model", ["gam", "rsr", "gsem", "spatial_plus", "augmented"])
@pytest.mark.parametrize("cov_type", ["bayes", "frequentist", "sandwich", "robust", "cluster"])
def test_a_unit_more_of_a_linear_term_is_its_coefficient(survey, model, cov_type):
    warnings.simplefilter("ignore", spplus.NoTrendWarning)  # the soils have no pattern
    fit = getattr(spplus, model)("height ~ z + soil + s(x, y, k=12)", survey, method="REML")
    groups = np.arange(120) % 15 if cov_type == "cluster" else None
    intervals = {"level": 0.9, "cov_type": cov_type, "groups": groups}
    expected = fit.tidy(**intervals)
    assert_allclose(fit.effect("z", **intervals), expected.loc[["z"]])
    assert_allclose(fit.effect("soil", **intervals), expected.loc[["soilloam", "soilsand"]])
    assert list(fit.effect("soil").index) == ["loam", "sand"]
    assert fit.effect("z", "sd").estimate.item() == pytest.approx(fit.params["z"] * survey.z.std())


@pytest.mark.parametrize("model", ["spatial_plus", "augmented"])
def test_a_trend_stays_as_fitted_where_its_stage_holds_the_column(survey, model):
    options = {"covariates": "z", "first_stage": "u + s(x, y, k=8)", "family": "poisson"}
    fit = getattr(spplus, model)("count ~ z + u + s(x, y, k=12)", survey, **options)
    ratio = fit.tidy(exponentiate=True).loc[["u"]]
    assert_allclose(fit.effect("u", scale="link", exponentiate=True), ratio)
    assert_allclose(fit.effect("u", scale="ratio"), ratio.eval("std_error = std_error * estimate"))
    expected = fit.fittedvalues.mean() * (ratio.estimate.item() - 1)
    assert fit.effect("u").estimate.item() == pytest.approx(expected)


def test_a_column_counts_in_an_offset_and_a_by_and_groups_keep_their_order(survey):
    data = survey.assign(soil=pd.Categorical(survey.soil, ["sand", "clay", "loam"]))
    formula = "count ~ s(x, y, by=z, k=8) + offset(log(exposure))"
    fit = spplus.gam(formula, data, family="poisson", offset="u")
    assert fit.effect("exposure", (1, 3), scale="ratio").estimate.item() == pytest.approx(3)
    more = fit.predict(data.eval("z = z + 1"), "response") * np.exp(data.u)
    expected = (more - fit.fittedvalues).groupby(data.soil, observed=True).mean()
    assert fit.effect("z", by="soil").estimate.to_dict() == pytest.approx(expected.to_dict())
    assert list(fit.effect("z", by="soil").index) == ["sand", "clay", "loam"]


def test_attributable_cases_have_their_closed_form(survey):
    fit = spplus.gam("count ~ z + s(x, y, k=10)", survey, family="poisson")
    X, X0 = (fit.predict(own, "lpmatrix").to_numpy() for own in (survey, survey.assign(z=0.2)))
    mu, mu0 = np.exp(X @ fit.params), np.exp(X0 @ fit.params)
    total, rest = mu.sum(), mu0.sum()
    gradients = np.array([mu @ X - mu0 @ X0, rest * (mu @ X) / total**2 - mu0 @ X0 / total])
    errors = np.sqrt(np.diag(gradients @ fit.cov_params().to_numpy() @ gradients.T))
    found = fit.attributable("z", 0.2)
    assert list(found.index) == ["cases", "fraction"]
    assert_allclose(found[BOTH].T, [[total - rest, 1 - rest / total], errors])
    by_soil = fit.attributable("z", 0.2, by="soil").xs("cases", level=1)
    assert_allclose(by_soil.estimate, pd.Series(mu - mu0).groupby(survey.soil.to_numpy()).sum())


def test_binomial_cases_count_trials(survey):
    fit = spplus.gam("cbind(wins, 8 - wins) ~ z", survey, family="binomial")
    expected = survey.wins.sum() - 8 * 120 * special.expit(fit.params["(Intercept)"])
    assert fit.attributable("z", 0).estimate["cases"] == pytest.approx(expected)


@pytest.mark.parametrize(("response", "family"), [("count", "poisson"), ("height", "gaussian")])
def test_a_total_agrees_with_a_simulation_from_the_posterior(survey, response, family):
    fit = spplus.augmented(f"{response} ~ z + s(x, y, k=10)", survey, family=family)
    new = survey[::2]
    eta = fit.predict(new, "lpmatrix") @ fit.draws(20_000, seed=0).T
    totals = new.w @ (np.exp(eta) if family == "poisson" else eta)
    found = fit.total(new, weights="w").iloc[0]
    assert found.estimate == pytest.approx(new.w @ fit.predict(new, "response"))
    assert found.std_error == pytest.approx(totals.std(), rel=0.03)
    # The mean of a sum of exponentials lies a little above the sum at the estimate.
    ends = totals.quantile([0.025, 0.975]) - totals.median() + found.estimate
    assert_allclose(found[["conf_low", "conf_high"]], ends, atol=0.15 * found.std_error)
    if family == "poisson":
        assert found.conf_low * found.conf_high == pytest.approx(found.estimate**2)


def test_gsems_total_adds_the_responses_trend(survey):
    fit = spplus.gsem("height ~ z + s(x, y, k=10)", survey)
    one = fit.predict(survey[:1], se_fit=True).to_numpy()
    assert_allclose(fit.total(survey[:1])[BOTH], one)
    assert fit.total().estimate.item() == pytest.approx(fit.fittedvalues.sum())


def test_a_grids_total_counts_the_cells_that_have_values(survey):
    fit = spplus.gam("count ~ z + s(x, y, k=10)", survey, family="poisson")
    z = (("y", "x"), [[0, 1], [np.nan, 2]])
    grid = xarray.Dataset({"z": z, "area": ("y", [2.0, 3])}, {"y": [0.2, 0.7], "x": [0.3, 0.6]})
    for weights in ("area", grid.area):
        with pytest.warns(spplus.DroppedRowsWarning, match="1 of 4"):
            found = fit.total(grid, weights=weights).estimate.item()
        assert found == pytest.approx((fit.predict(grid, "response") * grid.area).sum().item())


def test_a_curve_is_the_difference_of_two_rows_of_the_model_matrix():
    fit, ages = fitted("poisson"), [1.5, 3, 4.5]
    rows = DATA.iloc[[0] * 4].assign(age=[DATA.age.median(), *ages])
    X = fit.predict(rows, "lpmatrix").to_numpy()
    expected = fit.t_test(X[1:] - X[0], cov_type="robust")
    found = fit.curve("age", ages, cov_type="robust")
    assert_allclose(found[BOTH].T, [expected.effect, expected.sd])
    assert_allclose(fit.curve("age", ages, exponentiate=True).estimate, np.exp(expected.effect))
    assert len(fit.curve("age")) == 100
    by_soil = fit.curve("dose", [2], reference=1, by="soil").estimate / np.log(2)
    slopes = fit.params["log(dose)"] + np.r_[0, fit.params.filter(like=":soil")]
    assert_allclose(by_soil, slopes)


def test_a_simultaneous_band_holds_that_share_of_the_posteriors_curves():
    fit, ages = fitted("poisson"), np.linspace(1, 5, 30)
    X = fit.predict(DATA.iloc[[0] * 31].assign(age=[3, *ages]), "lpmatrix").to_numpy()
    curves = fit.draws(20_000, seed=1).to_numpy() @ (X[1:] - X[0]).T
    band = fit.curve("age", ages, reference=3, simultaneous=True, level=0.9)
    is_held = (curves > band.conf_low.to_numpy()) & (curves < band.conf_high.to_numpy())
    assert is_held.all(axis=1).mean() == pytest.approx(0.9, abs=0.01)


def test_the_band_of_a_straight_line_needs_no_widening(survey):
    fit = spplus.gam("height ~ z", survey[:9])
    assert_allclose(
        fit.curve("z", simultaneous=True).conf_high, fit.curve("z").conf_high, atol=0.03
    )
    reach = fit.curve("z", [1], reference=0, simultaneous=True).eval(
        "(conf_high - estimate) / std_error"
    )
    assert reach.item() == pytest.approx(stats.t.ppf(0.975, 7), rel=0.02)


def test_the_band_of_two_independent_estimates_is_the_studentised_maximum_modulus():
    reach = inference.simultaneous_critical_value(np.diag([1.0, 9.0]), level=0.95, df=4)
    sigma = stats.chi(4, scale=1 / np.sqrt(4))
    held = sigma.expect(lambda s: (2 * stats.norm.cdf(reach * s) - 1) ** 2)
    assert held == pytest.approx(0.95, abs=0.005)


def everything(fit):
    return pd.concat([
        fit.effect("z", "iqr", scale="ratio", cov_type="robust"),
        fit.attributable("z", 0),
        fit.curve("u", [0.1, 0.9]),
        fit.total(by="site"),
    ])  # fmt: skip


def test_sparse_stored_and_blockwise_fits_give_the_same(survey, monkeypatch, tmp_path):
    data = survey.assign(site=[f"s{i % 25}" for i in range(120)])
    formula = 'count ~ z + s(u, k=5) + s(site, bs="re") + s(x, y, k=8)'
    options = {"family": "poisson", "sp": [1, 2, 3]}
    expected = everything(spplus.augmented(formula, data, **options))
    monkeypatch.setattr(prediction, "_BLOCK_ROWS", 7)
    for levels in (1000, 20):
        monkeypatch.setattr(plan, "MANY_LEVELS", levels)
        (fit := spplus.augmented(formula, data, **options)).save(tmp_path / "fit")
        for own in (fit, spplus.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
            assert_allclose(everything(own), expected, rtol=1e-5, atol=1e-9)


def test_dates_as_a_change_and_as_groups(survey):
    data = survey.assign(day=pd.Timestamp("2021") + pd.to_timedelta(np.arange(120) % 3, "D"))
    fit = spplus.gam("height ~ day + z", data)
    pair = pd.to_datetime(["2021-01-01", "2021-01-11"])
    assert fit.effect("day", pair).estimate.item() == pytest.approx(10 * fit.params["day"])
    assert list(fit.effect("z", by="day").index) == ["2021-01-01", "2021-01-02", "2021-01-03"]


def test_a_number_that_is_made_a_factor_has_levels():
    fit = spplus.gam("gaussian ~ factor(year, levels=c(2009, 2007, 2008))", DATA)
    assert fit.effect("year").estimate.to_dict() == pytest.approx(
        dict(zip([2007, 2008], fit.params[1:], strict=True))
    )


def test_a_change_that_leaves_a_smooths_data_is_pointed_out():
    with pytest.warns(spplus.ExtrapolationWarning, match="age"):
        fitted("gaussian").effect("age", 100)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.effect("log(z)"), "No term of the model uses"),
        (lambda fit: fit.effect("x"), "effect of location"),
        (lambda fit: fit.effect("u"), "`u` is not treated"),
        (lambda fit: fit.effect("z", "range"), "'iqr', 'sd'"),
        (lambda fit: fit.effect("z", (1, 2, 3)), r"\(from, to\)"),
        (lambda fit: fit.effect("z", (0, np.nan)), "missing value"),
        (lambda fit: fit.effect("z", (-50, 0), scale="ratio"), "positive mean"),
        (lambda fit: fit.effect("z", exponentiate=True), 'scale="link"'),
        (lambda fit: fit.effect("z", weights=-1), "negative"),
        (lambda fit: fit.effect("z", weights=0), "no mean"),
        (lambda fit: fit.effect("z", by="region"), "region"),
        (lambda fit: fit.effect("soil", 1), "is a factor"),
        (lambda fit: fit.effect("soil", ("clay", "peat")), "peat"),
        (lambda fit: fit.attributable("z", [0, 1]), "single"),
        (lambda fit: fit.curve("z", []), "empty"),
        (lambda fit: fit.total(level=95), "between 0 and 1"),
        (lambda fit: fit.covariate_fits["z"].effect("x"), "first stage"),
    ],
)
def test_refusals(survey, call, message):
    fit = spplus.gsem(
        "height ~ z + soil + u + s(x, y, k=10)", survey, covariates=["z", "soil"], method="REML"
    )
    with pytest.raises(spplus.InputError, match=message):
        call(fit)
