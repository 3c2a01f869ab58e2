"""The confounding test, the tests of terms, the basis check and concurvity, against theory."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spplus

FORMULA = "y ~ a + s(east, north, k=25)"


def test_it_finds_the_confounded_covariate(survey):
    # y holds −field, and a's trend is the field, so the trend's coefficient is −1.
    table = spplus.confounding_test("y ~ a + b + s(east, north, k=25) + s(t)", survey)
    assert table.loc["a", "estimate"] == pytest.approx(-1, abs=3 * table.loc["a", "std_error"])
    assert table.loc["a", "p_value"] < 1e-3 < 0.01 < table.loc["b", "p_value"]
    assert table.loc["(joint)", "p_value"] < 1e-3


@pytest.mark.parametrize("cov_type", ["bayes", "robust", "cluster"])
@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("count", "poisson")])
def test_one_covariate_has_the_p_value_of_its_trend(survey, cov_type, response, family):
    formula = f"{response} ~ a + s(east, north, k=15)"
    covariance = {"cov_type": cov_type, "groups": "town" if cov_type == "cluster" else None}
    table = spplus.confounding_test(formula, survey, family=family, **covariance)
    expected = spplus.augmented(formula, survey, family=family).tidy(**covariance).loc["trend(a)"]
    assert list(table.index) == ["a"]
    assert table.loc["a", "p_value"] == pytest.approx(expected["p_value"], rel=1e-8)


@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ a + b + s(east, north, fx=TRUE)", {}), ("y ~ a + b + s(east, north)", {"sp": [0]})],
)
def test_without_a_penalty_there_is_no_test(survey, engine, formula, options):
    with pytest.warns(spplus.ConfoundingWarning, match="no penalty"):
        table = spplus.confounding_test(formula, survey, engine=engine, **options)
    assert table["p_value"].isna().all()
    assert set(table["note"]) == {"no test: no penalty"}


def test_a_planar_trend_is_left_out_of_the_joint_test(survey, engine):
    formula = "y ~ a + b + s(east, north, k=15)"
    with pytest.warns(spplus.ConfoundingWarning, match="plane"):
        table = spplus.confounding_test(formula, survey, covariate_sp={"b": 1e9}, engine=engine)
    assert np.isnan(table.loc["b", "p_value"])
    assert table.loc["b", "note"] == "no test: planar trend"
    assert table.loc["(joint)", "p_value"] == table.loc["a", "p_value"] > 0


def test_the_joint_test_does_not_depend_on_units(survey):
    formula = "y ~ a + b + s(east, north, k=15)"
    rescaled = spplus.confounding_test(formula, survey.assign(a=1e6 * survey["a"]))
    assert_allclose(rescaled["p_value"], spplus.confounding_test(formula, survey)["p_value"], 1e-4)


def test_anova_is_the_f_test_of_nested_linear_models(survey):
    full, reduced = spplus.gam("y ~ a + soil", survey), spplus.gam("y ~ a", survey)
    F = (reduced.deviance - full.deviance) / 2 / full.scale
    assert spplus.anova(full).loc["soil"].tolist()[:2] == pytest.approx([2, F])


def test_anova_gathers_the_trends_of_a_terms_columns(survey):
    fit = spplus.augmented("y ~ poly(a, 2) + s(east, north, k=20)", survey, covariate_sp=0.1)
    table = spplus.anova(fit)
    assert list(table.index) == ["poly(a, 2)", "trend(poly(a, 2))", "s(east,north)"]
    assert table["df"].tolist()[:2] == [2, 2]


def test_anova_of_gsem_which_has_no_intercept(survey):
    fit = spplus.gsem(FORMULA, survey)
    assert spplus.anova(fit)["statistic"].tolist() == pytest.approx([fit.tvalues["a"] ** 2])


def test_k_check_flags_only_the_basis_that_is_too_small(survey):
    survey["y"] += np.sin(25 * survey["t"])
    small, large = (
        spplus.k_check(spplus.gam(f"{FORMULA} + s(t, k={k})", survey), subsample=200, seed=4)
        for k in (4, 25)
    )
    assert small.loc["s(t)", "k_index"] < 0.6 < 0.9 < large.loc["s(t)", "k_index"]
    assert small.loc["s(t)", "p_value"] < 0.01 < large.loc["s(t)", "p_value"]


def test_k_check_is_seeded(survey):
    fit = spplus.gam(FORMULA, survey)
    first, again, other = (spplus.k_check(fit, subsample=99, seed=seed) for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


def test_k_check_of_a_tensor_product_of_expressions_is_that_of_columns(survey, engine):
    survey["wet"] = survey["b"] > 0
    survey["root"] = np.sqrt(survey["wet"] + 1 + survey["east"])
    inside, outside = (
        spplus.k_check(spplus.rsr(f"y ~ a + te({first}, north, k=4)", survey, engine=engine))
        for first in ("sqrt(wet + 1 + east)", "root")
    )
    assert_allclose(inside["k_index"], outside["k_index"], atol=2e-3)


def test_concurvity_of_a_covariate_is_its_r_squared_on_the_basis(survey):
    table = spplus.concurvity(spplus.gam(FORMULA, survey), by_term=True)
    on_basis = spplus.gam("a ~ s(east, north, k=25, fx=TRUE)", survey)
    assert list(table.columns) == ["a", "s(east,north)"]
    assert_allclose(table["a"], on_basis.deviance_explained)


def test_rsr_has_no_concurvity_with_its_covariates(survey):
    assert_allclose(spplus.concurvity(spplus.rsr(FORMULA, survey), by_term=True), 0, atol=1e-12)


def test_a_trend_lies_wholly_in_the_basis(survey):
    table = spplus.concurvity(spplus.augmented(FORMULA, survey), by_term=True)
    assert_allclose(table["trend(a)"], 1)
    assert_allclose(table["a"], spplus.concurvity(spplus.gam(FORMULA, survey), by_term=True)["a"])


@pytest.mark.parametrize("name", ["anova", "k_check", "concurvity", "morans_i"])
def test_only_a_fit_is_taken(name):
    with pytest.raises(spplus.InputError, match=r"needs one fitted model.*not str"):
        getattr(spplus, name)("y ~ a")


def test_a_model_without_smooths(survey):
    fit = spplus.gam("y ~ a", survey)
    assert spplus.k_check(fit).empty
    with pytest.raises(spplus.InputError, match="needs a model with a smooth"):
        spplus.concurvity(fit)
