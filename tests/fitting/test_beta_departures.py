"""Where betar differs from mgcv, brute force says which is right."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import spplus


def log_density(y, mu, theta):
    return stats.beta.logpdf(y, mu * theta, (1 - mu) * theta)


@pytest.fixture
def shares():
    rng = np.random.default_rng(4)
    group, z = np.arange(200) % 8, rng.normal(size=200)
    mu = stats.cauchy.cdf(z + 2 * np.sin(group))
    p = rng.beta(10 * mu, 10 * (1 - mu)).clip(1e-4, 1 - 1e-4)
    return pd.DataFrame({"p": p, "z": z, "group": pd.Categorical(group)})


def test_the_cauchit_links_criterion_is_laplaces_approximation(shares):
    family, sp = "betar(theta=10, link=cauchit)", 0.5
    fit = spplus.gam('p ~ z + s(group, bs="re")', shares, family=family, sp=[sp])
    x = np.column_stack([np.ones(200), shares.z, pd.get_dummies(shares.group)]).astype(float)
    penalty, beta, step = np.diag([0, 0, *[sp] * 8]), fit.params.to_numpy(), 1e-3
    below, at, above = (
        log_density(shares.p, stats.cauchy.cdf(x @ beta + h), 10) for h in (-step, 0, step)
    )
    hessian = x.T * ((2 * at - below - above) / step**2) @ x + penalty
    log_determinants = np.linalg.slogdet(hessian)[1] - 8 * np.log(sp)
    expected = -at.sum() + (beta @ penalty @ beta + log_determinants) / 2 - np.log(2 * np.pi)
    assert fit.score == pytest.approx(expected, abs=1e-4)
    assert "mgcv's betar" in " ".join(str(fit.summary()).split())


@pytest.fixture
def with_ends(shares):
    return shares.assign(p=shares.p.mask(shares.p > 0.95, 1).mask(shares.p < 0.05, 0))[:60]


@pytest.mark.filterwarnings("ignore::spplus.SpplusWarning")
def test_the_deviance_with_zeros_and_ones_is_from_each_rows_best_mean(with_ends):
    fit = spplus.gam("p ~ z", with_ends, family="betar(theta=3, eps=1e-12)")
    y = with_ends.p.clip(1e-12, 1 - 1e-12)
    best = [
        optimize.minimize_scalar(lambda mu, y=own: -log_density(y, mu, 3), bounds=(0, 1)).fun
        for own in y
    ]
    expected = -2 * (sum(best) + log_density(y, fit.fittedvalues, 3).sum())
    assert fit.deviance == pytest.approx(expected, rel=1e-6)
    assert "saturated likelihood" in " ".join(str(fit.summary()).split())


@pytest.mark.r
@pytest.mark.filterwarnings("ignore::spplus.SpplusWarning")
def test_crosscheck_names_both_causes(shares, with_ends):
    for data, family in [(shares, "betar(link=cauchit)"), (with_ends, "betar")]:
        formula = 'p ~ z + s(group, bs="re")'
        found = spplus.crosscheck(formula, data, "gam", family=family, allow="beta_bounds")
        assert found.cause == "beta regression"
