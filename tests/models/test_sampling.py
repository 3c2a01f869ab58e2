"""Intervals of predictions, draws, simulated responses and exceedance, against theory."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import spplus
from spplus.results.fit import internals
from spplus.smooths import plan

ENDS = ["conf_low", "conf_high"]
FAMILIES = {
    "gaussian": "height",
    "poisson": "count",
    "nb": "I(count^2)",
    "Gamma(log)": "exp(height)",
    "inverse.gaussian(log)": "exp(height)",
    "tw": "I(count * w)",
    "scat": "height",
    "betar": "I(1 / (1 + exp(-height)))",
    "binomial": "cbind(wins, 8 - wins)",
}


@pytest.mark.parametrize(("interval", "theirs"), [("confidence", "mean"), ("prediction", "obs")])
def test_a_linear_models_intervals_are_those_of_least_squares(survey, interval, theirs):
    fit = spplus.gam("height ~ z + soil", survey, weights="w")
    expected = smf.wls("height ~ z + soil", survey, weights=survey.w).fit().get_prediction()
    expected = expected.summary_frame(0.1)[[f"{theirs}_ci_lower", f"{theirs}_ci_upper"]]
    found = fit.predict(interval=interval, level=0.9)
    assert list(found) == ["fit", *ENDS]
    assert_allclose(found[ENDS], expected)


@pytest.mark.parametrize(("family", "mean"), [("poisson", np.exp), ("Gamma", np.reciprocal)])
def test_confidence_ends_come_from_the_link_scale(survey, family, mean):
    fit = spplus.gam("I(count + 1) ~ u", survey, family=family)
    new = survey[:3].assign(u=[0.1, np.nan, 0.7])
    eta, critical = (
        fit.predict(new, se_fit=True),
        stats.t.ppf(0.975, 118 if family == "Gamma" else 1e12),
    )
    expected = np.sort(mean(eta[["fit"]].to_numpy() + np.outer(eta.se_fit, [-critical, critical])))
    assert_allclose(fit.predict(new, "response", interval="confidence")[ENDS], expected)
    grid = fit.predict(xarray.Dataset(coords={"u": [0.1, 0.7]}), "response", interval="confidence")
    assert_allclose(grid.conf_high, expected[::2, 1])


def test_a_poisson_prediction_interval_allows_for_the_mean_and_the_count(survey):
    fit, new = spplus.gam("I(5 * count) ~ z", survey[:6], family="poisson"), {"z": [2.0]}
    (eta, error), ends = (
        fit.predict(new, se_fit=True).iloc[0],
        fit.predict(new, "response", interval="prediction"),
    )

    def cdf(y):
        return integrate.quad(
            lambda z: stats.norm.pdf(z) * stats.poisson.cdf(y, np.exp(eta + error * z)), -8, 8
        )[0]

    for end, chance in zip(ends[ENDS].iloc[0], (0.025, 0.975), strict=True):
        assert cdf(end - 1) < chance <= cdf(end)


@pytest.mark.parametrize("family", ["Gamma(log)", "Gamma", "nb"])
def test_prediction_intervals_are_exact_whether_the_mean_is_sure_or_not(family):
    random = np.random.default_rng(0)
    data = pd.DataFrame({"z": random.normal(size=400), "y": np.ceil(random.gamma(3, 300, 400))})
    fit = spplus.gam("y ~ z", data, family=family)
    new = {"z": [0.0, 2, 12, 25]}  # with the inverse link, the last has impossible means near it
    ends = fit.predict(new, "response", interval="prediction", level=0.9)[ENDS].to_numpy()

    def cdf(y, eta, error):
        def at(z):
            mu = 1 / (eta + error * z) if family == "Gamma" else np.exp(eta + error * z)
            if family == "nb":
                return stats.nbinom.cdf(y, fit.theta, fit.theta / (fit.theta + mu))
            return stats.gamma.cdf(y, 1 / fit.scale, scale=mu * fit.scale)

        least = max(-eta / error, -8) if family == "Gamma" else -8
        whole = integrate.quad(lambda z: stats.norm.pdf(z) * at(z), least, 8)[0]
        return whole / stats.norm.sf(least), least

    for (eta, error), pair in zip(fit.predict(new, se_fit=True).to_numpy(), ends, strict=True):
        for end, chance in zip(pair, (0.05, 0.95), strict=True):
            reached, least = cdf(end, eta, error)
            if family == "nb":
                assert cdf(end - 1, eta, error)[0] < chance <= reached
            else:  # the link's range can cut the normal half a step of 0.25 from a node
                cut = 0.125 * stats.norm.pdf(least) / stats.norm.sf(least)
                assert reached == pytest.approx(chance, abs=1e-6 + cut)


@pytest.mark.sweep(2)
@pytest.mark.parametrize("family", FAMILIES)
def test_simulated_responses_have_the_fits_mean_and_variance_and_fill_its_intervals(survey, family):
    weights = "w" if family in ("gaussian", "Gamma(log)", "inverse.gaussian(log)", "tw") else None
    fit = spplus.gam(f"{FAMILIES[family]} ~ z", survey, family=family, weights=weights)
    draws, mean = fit.simulate(2000, seed=0) / (8 if family == "binomial" else 1), fit.fittedvalues
    assert draws.index.equals(survey.index)
    inner, own = internals(fit), fit.family_parameters
    variance = fit.scale * inner.family.variance(mean.to_numpy()) / inner.solution.prior_weights
    scaled = draws.sub(mean, axis=0).div(np.sqrt(variance), axis=0).to_numpy()
    assert abs(scaled.mean()) < 0.01
    if family == "scat":
        t = draws.sub(mean, axis=0).to_numpy().ravel() / own["sigma"]
        assert stats.kstest(t, stats.t(own["nu"]).cdf).statistic < 0.005
    else:
        assert scaled.var() == pytest.approx(1, abs=0.03)
    ends = fit.predict(type="response", interval="prediction", level=0.8)
    below, above = draws.lt(ends.conf_low, axis=0), draws.gt(ends.conf_high, axis=0)
    reached = draws.le(ends.conf_low, axis=0), draws.ge(ends.conf_high, axis=0)
    for beyond, at_or_beyond in zip((below, above), reached, strict=True):
        assert beyond.mean(axis=None) < 0.105
        assert at_or_beyond.mean(axis=None) > 0.09


def test_new_rows_are_simulated_with_gaps_and_a_seed(survey):
    fit = spplus.gam("cbind(wins, 8 - wins) ~ z", survey, family="binomial")
    one, two = (fit.simulate(50, {"z": [0, np.nan]}, seed=1) for _ in range(2))
    pd.testing.assert_frame_equal(one, two)
    assert {2, 3, 4} < set(one.iloc[0]) <= set(range(9))
    assert one.iloc[1].isna().all()
    with pytest.raises(spplus.InputError, match="no distribution"):
        spplus.gam("count ~ z", survey, family="quasipoisson").simulate()
    with pytest.raises(spplus.InputError, match='type="response"'):
        fit.predict(interval="prediction")


@pytest.mark.parametrize("many_levels", [1000, 20])
def test_draws_have_the_posteriors_mean_and_covariance(monkeypatch, many_levels):
    monkeypatch.setattr(plan, "MANY_LEVELS", many_levels)
    data, env = spplus.load_dataset("nc_sids"), {"nb": spplus.load_neighbours("nc_sids")}
    fit = spplus.gam('log(BIR74) ~ x + s(county, bs="mrf", xt=list(nb=nb))', data, env=env, sp=[1])
    draws = fit.draws(40_000, seed=0)
    assert list(draws) == list(fit.params.index)
    white = np.linalg.solve(np.linalg.cholesky(fit.cov_params()), (draws - fit.params).T)
    assert_allclose(white @ white.T / 40_000, np.eye(101), atol=0.03)


def test_exceedance_is_the_share_of_the_posteriors_maps(survey):
    fit = spplus.gam("count ~ z + s(x, y, k=10)", survey, family="poisson")
    basis = fit.predict(survey, "lpmatrix").filter(like="s(x,y)")
    maps = basis @ fit.draws(20_000, seed=0)[basis.columns].T
    assert_allclose(fit.spatial_effect(exceeds=0.2), (maps > 0.2).mean(axis=1), atol=0.015)
    treated = spplus.spatial_plus(
        "count ~ z + s(x, y, k=10)", survey.eval("z = z + 9"), family="poisson"
    )
    effect = treated.spatial_effect(se_fit=True, centred=True)
    assert_allclose(treated.spatial_effect(exceeds=0), special.ndtr(effect.fit / effect.se_fit))
