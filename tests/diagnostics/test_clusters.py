"""Clustered covariances where the rows have unequal weights, and the tests that rest on them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from private_names import ESTIMATED, FIXED
from scipy import stats

import spplus

RECORDED = pd.read_csv(Path(__file__).parent / "recorded" / "cr3.csv", index_col=[0, 1])


def assert_same_covariance(found, expected, tolerance):
    errors = np.sqrt(np.diag(expected))
    assert_allclose((found - expected) / np.outer(errors, errors), 0, atol=tolerance)


@pytest.mark.parametrize(("formula", "family"), RECORDED.index)
def test_a_glm_has_clubsandwichs_cr3(formula, family):
    data = spplus.load_dataset("nc_sids").eval("share = NWBIR74 / BIR74")
    fit = spplus.gam(formula, data, family=family)
    found = fit.cov_params("cluster", groups=np.arange(len(data)) ** 2 % 23)
    expected = RECORDED.loc[formula, family].to_numpy().reshape(3, 3)
    assert_same_covariance(found, expected, 2 * FIXED.coefficients)


def test_with_prior_weights_it_is_the_jackknife_at_fixed_sp_plus_the_squared_bias(survey):
    formula = "y ~ a + s(east, north, k=12)"
    fit = spplus.gam(formula, survey, weights="w")
    moves = [
        spplus.gam(formula, survey, weights=survey.w * (survey.town != town), sp=fit.sp).params
        - fit.params
        for town in survey.town.unique()
    ]
    expected = np.transpose(moves) @ moves + fit.cov_params() - fit.cov_params("frequentist")
    assert_same_covariance(fit.cov_params("cluster", groups="town"), expected, 1e-8)


@pytest.mark.r
@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("count", "poisson"),
        ("count", "nb()"),
        ("size", "Gamma(link=log)"),
        ("cbind(hits, trials - hits)", 'binomial(link="probit")'),
    ],
)
def test_with_a_penalty_it_is_a_scoring_step_from_mgcvs_fit_without_each_group(
    r, survey, response, family
):
    formula = f"{response} ~ a + soil + s(east, north, k=15)"
    code = f"""
        m <- gam({formula}, {family}, d, weights = w, method = "REML")
        X <- model.matrix(m); mu <- fitted(m); information <- solve(m$Vp / m$sig2)
        score <- m$prior.weights * (m$y - mu) * m$family$mu.eta(m$linear.predictors) /
          m$family$variance(mu)
        moves <- sapply(split(seq_along(mu), d$town), function(g) solve(
          information - crossprod(X[g, ], m$weights[g] * X[g, ]), crossprod(X[g, ], score[g])))
        (tcrossprod(moves) + m$Vp - m$Ve)[1:4, 1:4]"""
    fit = spplus.gam(formula, survey, family=family, weights="w", method="REML")
    found = fit.cov_params("cluster", groups="town").iloc[:4, :4]
    assert_same_covariance(found, r(code, d=survey), 2 * ESTIMATED.coefficients)


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("count", "poisson")])
def test_clustered_tests_have_one_df_less_than_the_groups_that_have_weight(
    survey, response, family
):
    weights = 1.0 * (survey.town != 5)
    fit = spplus.gam(f"{response} ~ b + soil", survey, family=family, weights=weights)
    clusters, t = {"cov_type": "cluster", "groups": "town"}, stats.t(16 - 1 - 1)
    V, b = fit.cov_params(**clusters).to_numpy(), fit.params.to_numpy()
    errors, table = np.sqrt(np.diag(V)), fit.tidy(0.9, **clusters)
    assert_allclose(table.p_value, 2 * t.sf(abs(b / errors)))
    assert_allclose(table.conf_high, b + t.ppf(0.95) * errors)

    test = fit.t_test("b = -0.1", **clusters)
    assert_allclose(test.pvalue, 2 * t.sf(abs(b[1] + 0.1) / errors[1]))
    assert_allclose(test.conf_int(0.2)[0], b[1] + t.ppf([0.1, 0.9]) * errors[1])

    F = b[2:] @ np.linalg.solve(V[2:, 2:], b[2:]) / 2
    assert_allclose(spplus.anova(fit, **clusters).loc["soil"], [2, F, stats.f.sf(F, 2, 14)])


@pytest.mark.r
@pytest.mark.parametrize(
    ("response", "family", "log_density"),
    [
        ("y", "scat(c(5, 0.4))", "dt((d$y - eta) / 0.4, 5, log = TRUE)"),
        ("share", "betar(8)", "dbeta(d$share, 8 * plogis(eta), 8 * plogis(-eta), log = TRUE)"),
    ],
    ids=["scat", "betar"],
)
def test_outside_the_exponential_families_the_score_is_the_slope_of_the_log_density(
    r, survey, response, family, log_density
):
    survey["share"] = (survey.hits + 1) / (survey.trials + 2)
    formula = f"{response} ~ a + b + s(east, north, k=15)"
    code = f"""
        m <- gam({formula}, {family}, d, method = "REML")
        X <- model.matrix(m); density <- function(eta) {log_density}
        score <- (density(m$linear.predictors + 1e-5) - density(m$linear.predictors - 1e-5)) / 2e-5
        lapply(list(robust = seq_along(score), cluster = d$town), function(groups) {{
          moves <- sapply(split(seq_along(score), groups), function(g) solve(
            solve(m$Vp) - crossprod(sqrt(m$weights[g]) * X[g, , drop = FALSE]),
            crossprod(X[g, , drop = FALSE], score[g])))
          (tcrossprod(moves) + m$Vp - m$Ve)[1:3, 1:3]
        }})"""
    fit = spplus.gam(formula, survey, family=family, method="REML")
    for kind, expected in r(code, d=survey).items():
        found = fit.cov_params(kind, groups="town" if kind == "cluster" else None).iloc[:3, :3]
        assert_same_covariance(found, expected, 2 * ESTIMATED.coefficients)


def test_the_errors_within_and_between_sites_hold_where_a_block_has_more_rows_than_coefficients():
    random, count = np.random.default_rng(0), 2000
    site, (u, v) = np.repeat(range(count), 2), random.random((2, count))
    x = random.normal(size=count)[site] + random.normal(size=2 * count)
    data = pd.DataFrame({"u": u[site], "v": v[site], "x": x, "y": x + random.normal(size=len(x))})
    errors = spplus.assess("y ~ x + s(u, v, k=10)", data, groups=100).comparisons["std_error"]
    # Each site has a sum of squares of 1 within it, and of 3 in its mean.
    np.testing.assert_allclose(errors, 1 / np.sqrt([count, 3 * count]), rtol=0.2)
