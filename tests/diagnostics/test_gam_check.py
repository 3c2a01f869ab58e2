"""The tests on simulated residuals: against DHARMa, and on models whose truth is known."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import spplus
from spplus.diagnostics import simulated
from validation.residual_checks import SOUND, fitted

RECORDED = pd.read_csv(Path(__file__).parent / "recorded" / "dharma.csv", index_col=0)


@pytest.mark.sweep(2)
@pytest.mark.parametrize("response", RECORDED.columns[2:])
def test_it_finds_what_dharma_finds(response, engine):
    formula, dharma = f"{response} ~ s(u, v, k=30)", RECORDED[response]
    fit = spplus.gam(formula, RECORDED[4:], family="poisson", method="REML", engine=engine)
    table = spplus.gam_check(fit, seed=1).table
    for test in ("dispersion", "zeros"):
        assert (table.p_value[test] < 0.05) == (dharma[f"p_{test}"] < 0.05)
    assert table.statistic["zeros"] == pytest.approx(dharma["zeros"], rel=0.05)
    assert (table.p_value["uniformity"] < 0.05) == (response != "sound")


@pytest.mark.sweep(6)
@pytest.mark.parametrize("name", SOUND)
def test_a_sound_model_of_each_family_passes(name, monkeypatch):
    monkeypatch.setattr(simulated, "_SETS", 200)
    checks = [spplus.gam_check(fitted(name, seed), seed=seed) for seed in range(2)]
    assert min(check.table.p_value.min() for check in checks) > 0.05
    assert np.mean([check.table.statistic["dispersion"] for check in checks]) == pytest.approx(
        1, abs=0.25
    )
    assert "no fault" in str(checks[0])


def test_a_fit_with_an_effect_for_every_row_is_not_underdispersed():
    random = np.random.default_rng(0)
    data = {
        "row": pd.Categorical(range(400)),
        "y": random.poisson(np.exp(random.normal(2, 0.5, 400))),
    }
    fit = spplus.gam('y ~ s(row, bs="re")', data, family="poisson", method="REML")
    assert np.sum(fit.residuals("pearson") ** 2) < 200
    assert spplus.gam_check(fit, seed=0).table.p_value.min() > 0.05


def test_the_variance_ratio_is_the_true_one_and_its_advice_passes():
    random = np.random.default_rng(0)
    data = {"x": random.random(3000), "y": random.negative_binomial(2, 1 / 3, 3000)}
    check = spplus.gam_check(spplus.gam("y ~ x", data, family="poisson"), seed=0)
    assert check.table.statistic["dispersion"] == pytest.approx(3, rel=0.1)
    assert 'family="nb"' in str(check)
    assert "no fault" in str(spplus.gam_check(spplus.gam("y ~ x", data, family="nb"), seed=0))


def test_a_small_basis_is_named_and_a_quasi_family_is_not_simulated(survey):
    survey["wavy"] = np.round(20 + 15 * np.sin(20 * survey.t**2))
    fit = spplus.gam("wavy ~ s(t, k=5) + s(a, k=5)", survey, family="quasipoisson")
    check = spplus.gam_check(fit)
    assert check.converged
    assert "Raise k in `s(t)`:" in str(check)
    assert "not tested" in str(check)
    assert check.table.isna().all(axis=None)
    assert len(check.plot(Figure()).axes) == 4


def test_quantile_residuals_are_the_normal_scores_of_the_distribution(survey, engine):
    survey.loc[3, "w"] = 0
    fit = spplus.gam("size ~ a", survey, family="Gamma(link=log)", weights="w", engine=engine)
    shape = (survey.w / fit.scale).where(survey.w > 0)
    expected = stats.norm.ppf(
        stats.gamma.cdf(survey["size"], shape, scale=fit.fittedvalues / shape)
    )
    assert_allclose(fit.residuals("quantile"), expected, atol=1e-9)
    fit = spplus.gam("cbind(hits, trials - hits) ~ a", survey, family="binomial", engine=engine)
    law, chances = (
        stats.binom(survey.trials, fit.fittedvalues),
        stats.norm.cdf(fit.residuals("quantile", seed=1)),
    )
    shares = (chances - law.cdf(survey.hits - 1)) / law.pmf(survey.hits)
    assert_allclose(shares, np.random.default_rng(1).uniform(size=240), atol=1e-8)


def test_lrt_is_chisq(survey):
    fits = [spplus.gam(formula, survey) for formula in ("y ~ a", "y ~ a + s(t)")]
    assert spplus.anova(*fits, test="LRT").equals(spplus.anova(*fits, test="Chisq"))
