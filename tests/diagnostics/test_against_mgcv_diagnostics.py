"""Covariances, k.check, concurvity and anova.gam against plain calls of mgcv."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spplus

pytestmark = pytest.mark.r

TERMS = "a + soil + s(east, north, k=15) + s(t, k=6)"
FAMILIES = [
    ("y", "gaussian", "GCV.Cp", None),
    ("y", "gaussian", "REML", "w"),
    ("y", "gaussian", "ML", None),
    ("count", "poisson", "GCV.Cp", None),
    ("count", "poisson", "REML", "w"),
    ("count", "quasipoisson", "REML", None),
    ("count", "nb()", "REML", None),
    ("size", "Gamma(link=log)", "GCV.Cp", "w"),
    ("size", "Gamma(link=log)", "REML", None),
    ("cbind(hits, trials - hits)", "binomial", "REML", None),
    ("cbind(hits, trials - hits)", 'binomial(link="probit")', "GCV.Cp", None),
]


def in_r(r, code, formula, data, family="gaussian", method="GCV.Cp", weights=None):
    options = f'family={family}, method="{method}", weights={weights or "NULL"}'
    return r(f"m <- gam({formula}, data=d, {options}); {code}", d=data)


def both(r, code, formula, data, engine="native", **options):
    fit = spplus.gam(formula, data, engine=engine, allow="sandwich_weights", **options)
    return fit, in_r(r, code, formula, data, **options)


@pytest.mark.sweep(7)
@pytest.mark.parametrize(("response", "family", "method", "weights"), FAMILIES)
def test_covariances_and_term_tests(r, survey, response, family, method, weights):
    code = """list(
        X = model.matrix(m), bayes = vcov(m), frequentist = vcov(m, freq=TRUE),
        unconditional = vcov(m, unconditional=TRUE), sandwich = vcov(m, sandwich=TRUE),
        terms = anova(m)$pTerms.table, frequentist_terms = anova(m, freq=TRUE)$pTerms.table,
        smooths = anova(m)$s.table)"""
    options = {"family": family, "method": method, "weights": weights}
    fit, expected = both(r, code, f"{response} ~ {TERMS}", survey, **options)
    signs = np.sign(np.sum(fit.predict(type="lpmatrix").to_numpy() * expected["X"], axis=0))
    for kind in ("bayes", "frequentist", "unconditional", "sandwich"):
        errors = np.sqrt(np.diag(expected[kind]))
        difference = fit.cov_params(kind).to_numpy() * np.outer(signs, signs) - expected[kind]
        assert np.abs(difference / np.outer(errors, errors)).max() < 1e-4, kind

    table = spplus.anova(fit)
    assert list(table.index) == ["a", "soil", "s(east,north)", "s(t)"]
    assert_allclose(table.iloc[:2], expected["terms"], rtol=1e-4, atol=1e-9)
    assert_allclose(table.iloc[2:, :2], expected["smooths"][:, 1:3], rtol=1e-4)
    frequentist = spplus.anova(fit, cov_type="frequentist").iloc[:2]
    assert_allclose(frequentist, expected["frequentist_terms"], rtol=1e-4, atol=1e-9)


@pytest.mark.sweep(8)
@pytest.mark.parametrize(("response", "family", "method", "weights"), FAMILIES)
def test_robust_covariance_from_mgcvs_own_leverages(r, survey, response, family, method, weights):
    code = """
        X <- model.matrix(m); A <- m$Vp / m$sig2
        slope <- m$family$mu.eta(m$linear.predictors)
        score <- m$prior.weights * (m$y - fitted(m)) * slope / m$family$variance(fitted(m))
        V <- crossprod(X %*% A * score / (1 - influence(m))) + m$Vp - m$Ve
        sqrt(diag(V))"""
    options = {"family": family, "method": method, "weights": weights}
    fit, expected = both(r, code, f"{response} ~ {TERMS}", survey, **options)
    assert_allclose(np.sqrt(np.diag(fit.cov_params("robust"))), expected, rtol=1e-4)


@pytest.mark.parametrize(
    "terms", ["poly(a, 3) + soil * b + s(east, north, k=12)", "soil + a - 1 + s(t)", "soil + a"]
)
def test_anova_of_terms_with_several_columns(r, survey, engine, terms):
    code = "a <- anova(m)$pTerms.table; list(names = rownames(a), table = a)"
    fit, expected = both(r, code, f"y ~ {terms}", survey, engine)
    table = spplus.anova(fit).iloc[: len(expected["names"])]
    assert list(table.index) == expected["names"]
    assert_allclose(table, expected["table"], rtol=1e-4, atol=1e-9)


@pytest.mark.sweep(3)
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        (f"y ~ {TERMS}", "gaussian"),
        ("count ~ a + s(east, north, t, k=20)", "poisson"),
        ("y ~ a + te(east, t, k=4) + ti(north, b, k=4)", "gaussian"),
        ('y ~ s(soil, bs="re") + s(t, by=soil, k=5) + s(east, by=a, k=5)', "gaussian"),
    ],
)
def test_k_check(r, survey, engine, formula, family):
    survey["east"] *= 30
    code = "set.seed(1); k <- k.check(m, n.rep=1000); list(names = rownames(k), table = k)"
    fit, expected = both(r, code, formula, survey, engine, family=family, method="REML")
    table = spplus.k_check(fit, n_rep=1000)
    assert list(table.index) == expected["names"]
    assert_allclose(table.iloc[:, :3], expected["table"][:, :3], atol=1e-3)
    # Two independent sets of 1,000 shuffles differ with a standard deviation of at most 0.023.
    assert_allclose(table["p_value"], expected["table"][:, 3], atol=0.08)


@pytest.mark.parametrize(
    "terms", [TERMS, "a + b - 1 + s(east, north, k=15)", "s(t, k=6) + te(east, north, k=4) - 1"]
)
def test_concurvity(r, survey, engine, terms):
    code = "list(full = concurvity(m), names = colnames(concurvity(m)), pairs = concurvity(m, F))"
    fit, expected = both(r, code, f"y ~ {terms}", survey, engine)
    full, pairs = spplus.concurvity(fit), spplus.concurvity(fit, full=False)
    assert list(full.columns) == expected["names"]
    assert_allclose(full, expected["full"], atol=1e-5)
    assert list(pairs) == list(full.index) == list(expected["pairs"])
    for measure, table in pairs.items():
        assert_allclose(table, expected["pairs"][measure], atol=1e-5)


def test_confounding_test_against_two_stages_by_hand(r, survey, engine):
    code = """
        for (x in c("a", "b")) {
          d[[paste0("trend_", x)]] <- fitted(gam(d[[x]] ~ s(east, north, k=20), data=d))
        }
        d$trends <- cbind(d$trend_a, d$trend_b)
        m <- gam(y ~ a + b + trends + s(east, north, k=20), data=d)
        list(each = summary(m)$p.table[4:5, ], joint = anova(m)$pTerms.table["trends", ])"""
    expected = r(code, d=survey)
    table = spplus.confounding_test("y ~ a + b + s(east, north, k=20)", survey, engine=engine)
    assert list(table.index) == ["a", "b", "(joint)"]
    each = table.iloc[:2][["estimate", "std_error", "p_value"]]
    assert_allclose(each, expected["each"][:, [0, 1, 3]], rtol=1e-3, atol=1e-9)
    joint = table.iloc[2][["df", "statistic", "p_value"]].astype(float)
    assert_allclose(joint, expected["joint"], rtol=1e-3, atol=1e-9)


def test_a_bootstrap_draw_is_mgcvs_fit_with_the_repeats_as_weights(r, survey):
    result = spplus.bootstrap("y ~ a + s(east, north, k=20)", survey, replicates=2, seed=3)
    rows = np.random.default_rng(3).integers(len(survey), size=len(survey))
    survey["copies"] = np.bincount(rows, minlength=len(survey))
    code = """
        first <- gam(a ~ s(east, north, k=20), data=d)
        d$r <- d$a - fitted(first)
        second <- gam(y ~ r + s(east, north, k=20), data=d)
        d$r <- d$a - fitted(gam(a ~ s(east, north, k=20), data=d, weights=copies, sp=first$sp))
        coef(gam(y ~ r + s(east, north, k=20), data=d, weights=copies, sp=second$sp))[1:2]"""
    assert_allclose(result.draws.iloc[0], r(code, d=survey), atol=1e-4 * result.fit.bse["a"])
