"""Weights in a likelihood and in residuals, and `gamma` in UBRE, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spplus


def test_weights_beside_cbind_multiply_each_rows_binomial_log_density(survey):
    data = survey.assign(times=1 + np.arange(len(survey)) % 3)
    fit = spplus.gam("cbind(wins, 8 - wins) ~ 1", data, family="binomial", weights="times")
    chance = np.average(data.wins, weights=data.times) / 8
    assert fit.llf == pytest.approx(data.times @ stats.binom.logpmf(data.wins, 8, chance))


def test_a_weight_divides_the_scale_in_a_tweedies_quantile_residuals(survey):
    """With p = 1.5 the response is a Poisson sum of exponentials."""
    data = survey.assign(amount=np.exp(survey.height))
    fit = spplus.gam("amount ~ 1", data, family="Tweedie(1.5)", weights="w", scale=0.8)
    y, scale = data.amount.to_numpy(), 0.8 / data.w.to_numpy()
    root_mean, terms = np.sqrt(np.average(y, weights=data.w)), np.arange(1, 100)[:, np.newaxis]
    chances = stats.poisson.pmf(terms, 2 * root_mean / scale)
    above = np.sum(chances * stats.gamma.sf(y, terms, scale=scale * root_mean / 2), axis=0)
    assert_allclose(fit.residuals("quantile"), stats.norm.isf(above), atol=1e-6)


def test_gamma_multiplies_the_degrees_of_freedom_in_ubre(survey):
    fit = spplus.gam("count ~ soil", survey, family="poisson", method="GCV.Cp", gamma=1.4)
    y, n = survey["count"], len(survey)
    means = y.groupby(survey.soil).transform("mean")
    deviance = 2 * np.sum(stats.poisson.logpmf(y, y) - stats.poisson.logpmf(y, means))
    assert fit.criterion == "UBRE"
    assert fit.score == pytest.approx(deviance / n - 1 + 2 * 1.4 * 3 / n)
