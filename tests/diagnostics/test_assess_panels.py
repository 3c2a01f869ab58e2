"""Panels: the period, a confounder that moves, and what an effect compares."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from test_assess_numbers import basis, check

import spplus
from spplus.results.intervals import Intervals
from validation.studies import advice, realistic

pytestmark = pytest.mark.filterwarnings("ignore::spplus.SpplusWarning")

SMALL = "y ~ x + factor(t) + s(u, v, k=12, fx=TRUE)"


def panel(make=realistic.moving_confounder, sites=50, **options):
    data = make(1, **options).data
    return data.assign(site=data.index % 120).query(f"site < {sites}").reset_index(drop=True)


@pytest.fixture(scope="module")
def counties():
    wide = spplus.load_dataset("nc_sids")
    data = pd.wide_to_long(wide, ["BIR", "SID", "NWBIR"], "county", "year").reset_index()
    data = data.assign(share=data.NWBIR / data.BIR, county=data.county.astype("category"))
    formula = "SID ~ share + lat + factor(year) + offset(log(BIR))"
    field, env = 's(county, bs="mrf", xt=list(nb=nb))', {"nb": spplus.load_neighbours("nc_sids")}
    return f"{formula} + {field}", data, {"family": "poisson", "method": "REML", "env": env}


def test_a_confounder_that_moves_is_found_and_the_advice_removes_it():
    data, beta, formula, options = made = realistic.moving_confounder(2)
    answer = spplus.assess(formula, data, **options)
    assert answer.period == "t"
    assert answer.effects.conf_low["x"] > beta
    assert "te(u, v, t, d=c(2, 1), k=c(30, 5)) in place of s(u,v) + factor(t)" in answer.doubts[0]
    assert all("start there" in doubt for doubt in answer.doubts[1:])
    low, high = advice.followed(answer.doubts[0], made)
    assert low < beta < high


def test_the_test_is_that_of_the_covariates_moving_trend_beside_its_means_by_site():
    data = panel()
    answer = spplus.assess(SMALL, data, covariates="x", groups="site", cov_type="cluster")
    u, v, years = data.u, data.v, pd.get_dummies(data.t).to_numpy(float)
    cubic = np.column_stack([u**i * v**j for i in range(4) for j in range(4 - i)])
    D = np.column_stack([basis(data, 12), years[:, 1:]])
    moving = ((years - 0.2)[:, :, None] * cubic[:, None]).reshape(len(data), -1)
    # The part of x that lies in the moving columns, once they are free of the model's terms.
    X = np.column_stack([data.x, D])
    free = moving - X @ np.linalg.pinv(X) @ moving
    trend = moving @ np.linalg.pinv(free.T @ free, 1e-12) @ moving.T @ sm.OLS(data.x, D).fit().resid
    X = np.column_stack([X, data.groupby("site").x.transform("mean")])
    M = np.eye(len(X)) - X @ np.linalg.pinv(X)
    block = Intervals(cov_type="spatial", groups="site").clusters(
        spplus.results.fit.internals(answer.fit)
    )
    sums = np.bincount(block, (M @ trend) * (M @ data.y) / np.sqrt(M.diagonal()))
    z = trend @ M @ data.y / np.linalg.norm(sums)
    assert check(answer, "moving confounder").statistic == pytest.approx(
        2 * stats.norm.sf(abs(z)), rel=1e-3
    )


@pytest.mark.parametrize(
    ("column", "terms", "given", "found"),
    [
        ("t", "", None, "t"),
        ("occasion", "", None, "occasion"),
        ("occasion", "occasion + ", None, "occasion"),
        ("t", "", "site", "site"),
    ],
)
def test_the_period_is_found_from_the_repeated_sites_or_given(column, terms, given, found):
    data = panel(sites=30).drop(columns="g").rename(columns={"t": column})
    answer = spplus.assess(f"y ~ x + {terms}s(u, v, k=8)", data, covariates="x", period=given)
    assert answer.period == found


def test_sites_that_never_repeat_have_a_period_only_if_the_formula_names_a_time(survey):
    data = survey.assign(year=survey.index % 3, batch=survey.index % 4)
    found = [
        spplus.assess(f"y ~ a + {terms} + s(east, north, k=8)", data, covariates="a").period
        for terms in ("batch", "factor(year)")
    ]
    assert found == [None, "year"]


@pytest.mark.parametrize(("period", "message"), [("one", "only one value"), ("yr", "yr")])
def test_a_period_that_cannot_serve_is_refused(period, message):
    with pytest.raises(spplus.InputError, match=message):
        spplus.assess(SMALL, panel(sites=30).assign(one=1), period=period)


def test_the_effects_within_and_between_sites_are_mundlaks():
    data = panel(realistic.visits, shared=1)
    answer = spplus.assess(SMALL, data, covariates="x", cov_type="cluster", groups="site")
    mean, years = data.groupby("site").x.transform("mean"), pd.get_dummies(data.t).iloc[:, 1:]
    X = np.column_stack([data.x - mean, mean, basis(data, 12), years]).astype(float)
    fit = sm.OLS(data.y.to_numpy(), X).fit()
    moves = [
        sm.OLS(data.y[kept].to_numpy(), X[kept]).fit().params[:2] - fit.params[:2]
        for kept in (data.site != site for site in range(50))
    ]
    table, errors = answer.comparisons.set_index("comparison"), np.linalg.norm(moves, axis=0)
    assert_allclose(table.estimate[["within", "between"]], fit.params[:2], rtol=1e-6)
    # The leverages are the answer's, which lacks the one column of means among its 17.
    assert_allclose(table.std_error, errors, rtol=1 / 17)
    assert_allclose(table.conf_low, table.estimate - stats.t.isf(0.025, 49) * table.std_error)
    assert table.weight @ table.estimate == pytest.approx(answer.effects.estimate["x"])
    found = check(answer, "comparison")
    z = np.diff(fit.params[:2]).item() / np.linalg.norm(np.diff(moves))
    assert stats.t.isf(found.statistic / 2, 49) == pytest.approx(abs(z), rel=1 / 17)
    assert not found.passed
    assert "compares each site with itself over `t`" in found.wording
    assert f"It is {fit.params[0]:#.4g} (" in found.wording


def test_comparisons_that_differ_are_shown_as_ratios_under_a_log_link():
    data = panel(realistic.visits, 120, shared=1).assign(y=lambda d: np.exp(d.y / 2))
    answer = spplus.assess(SMALL, data, covariates="x", family="quasipoisson")
    within, between = np.exp(answer.comparisons.estimate)
    wording = check(answer, "comparison").wording
    assert f"The rate ratio is {within:#.4g} (" in wording
    assert f"and {between:#.4g} (" in wording


def test_each_column_gets_its_own_first_stage_and_its_comparison_is_named(counties):
    formula, data, options = counties
    alone = spplus.assess(formula, data, covariates="share", **options)
    both = spplus.assess(formula, data, covariates=["share", "lat"], **options)
    assert alone.first_stage is None
    assert list(both.first_stage) == ["lat"]
    move = both.effects.estimate["share"] - alone.effects.estimate["share"]
    assert abs(move) < alone.effects.std_error["share"] / 10
    assert "`share` compares each area with itself over `year`" in str(both)
    assert "`lat` compares each area with its neighbours" in str(both)


def test_the_variation_left_is_what_all_the_other_terms_leave():
    data = panel().eval("x = x + 3 * t")
    left = check(spplus.assess(SMALL, data, covariates="x"), "variation left")
    others = np.column_stack([basis(data, 12), pd.get_dummies(data.t).iloc[:, 1:]]).astype(float)
    expected = 1 - sm.OLS(data.x, others).fit().rsquared_adj
    assert left.statistic == pytest.approx(expected)
    assert f"leave {100 * expected:.3g}%" in left.wording
