"""One row an area at full rank has more coefficients than rows, so mgcv 1.8 cannot check it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import spplus
from spplus.bridge import session
from spplus.smooths import plan

FIELD = 's(county, bs="mrf", xt=list(nb=nb))'


@pytest.fixture(scope="module")
def counties():
    data, neighbours = spplus.load_dataset("nc_sids"), spplus.load_neighbours("nc_sids")
    data = data.assign(
        share=data.NWBIR74 / data.BIR74, rate=(1000 * data.SID74 / data.BIR74) ** 0.5
    )
    adjacent = np.array([data.county.isin(neighbours[name]) for name in data.county], dtype=float)
    laplacian = np.diag(adjacent.sum(axis=1)) - adjacent
    # mgcv divides a penalty by its 1-norm, when the basis is a matrix of indicators.
    return data, {"nb": neighbours}, laplacian / np.linalg.norm(laplacian, 1)


def with_area_effects(covariate, laplacian):
    """The model matrix and penalty in (β, f), where f holds the constant."""
    return np.column_stack([covariate, np.eye(len(laplacian))]), np.pad(laplacian, (1, 0))


def poisson_mode(X, S, counts, offset):
    coefficients = np.r_[0, np.full(len(counts), np.log(counts.sum() / np.exp(offset).sum()))]
    for _ in range(30):
        mu = np.exp(X @ coefficients + offset)
        information = X.T @ (mu[:, None] * X) + S
        coefficients += np.linalg.solve(information, X.T @ (counts - mu) - S @ coefficients)
    return coefficients, mu, np.linalg.inv(information)


@pytest.mark.parametrize("interior", [True, False])
def test_gaussian_fit_minimises_the_direct_gcv(counties, interior):
    """For the rates as they are, GCV falls all the way to sp = 0. Noise gives it a minimum."""
    data, env, laplacian = counties
    noise = np.random.default_rng(1).normal(size=len(data))
    data = data.assign(rate=data.rate + interior * (data.x / data.x.std() + noise))
    (X, S), y = with_area_effects(data.share, laplacian), data.rate.to_numpy()

    def gcv(log_sp):
        influence = X @ np.linalg.solve(X.T @ X + np.exp(log_sp) * S, X.T)
        return len(y) * np.sum((y - influence @ y) ** 2) / (len(y) - np.trace(influence)) ** 2

    best = optimize.minimize_scalar(gcv, bounds=(-12, 10), options={"xatol": 1e-8})
    fit = spplus.gam(f"rate ~ share + {FIELD}", data, env=env)
    assert len(fit.params) > fit.nobs
    assert fit.score == pytest.approx(best.fun, rel=1e-6 if interior else 1e-4)
    assert not interior or fit.sp.item() == pytest.approx(np.exp(best.x), rel=1e-3)
    expected = np.linalg.solve(X.T @ X + fit.sp.item() * S, X.T @ y)
    assert_allclose(fit.fittedvalues, X @ expected, atol=1e-7)


def test_poisson_spatial_plus_is_the_direct_two_stage_solution(counties):
    data, env, laplacian = counties
    counts, offset, x = data.SID74.to_numpy(), np.log(data.BIR74.to_numpy()), data.share.to_numpy()
    X, S = with_area_effects(x, laplacian)
    spatial, weights, _ = poisson_mode(X, 40 * S, counts, offset)
    residual = x - np.linalg.solve(np.diag(weights) + 20 * laplacian, weights * x)
    X, S = with_area_effects(residual, laplacian)
    plus, mu, covariance = poisson_mode(X, 40 * S, counts, offset)

    formula = f"SID74 ~ share + offset(log(BIR74)) + {FIELD}"
    fits = spplus.compare(formula, data, family="poisson", env=env, sp=40, covariate_sp=20).fits
    error = covariance[0, 0] ** 0.5
    assert fits["spatial"].params["share"] == pytest.approx(spatial[0], abs=1e-6 * error)
    assert fits["spatial_plus"].params["share"] == pytest.approx(plus[0], abs=1e-6 * error)
    assert fits["spatial_plus"].bse["share"] == pytest.approx(error, rel=1e-6)
    assert_allclose(fits["spatial_plus"].fittedvalues, mu, rtol=1e-6)


@pytest.mark.parametrize("method", ["GCV.Cp", "REML", "ML"])
def test_a_first_stage_that_interpolates_is_refused_and_compare_goes_on(counties, method):
    data, env, _ = counties
    formula = f"SID74 ~ share + offset(log(BIR74)) + {FIELD}"
    options = {"family": "poisson", "method": method, "env": env, "allow": "full_rank_stage"}
    with pytest.raises(spplus.InputError, match=r"passes through every row.*first_stage='s"):
        spplus.spatial_plus(formula, data, **options)
    with pytest.warns(spplus.ConfoundingWarning, match=r"Left out: Spatial\+, Augmented"):
        comparison = spplus.compare(formula, data, **options)
    assert list(comparison.fits) == ["null", "spatial", "rsr"]
    assert "Left out: Spatial+, Augmented" in str(comparison)
    reduced = spplus.compare(formula.replace("xt=", "k=30, xt="), data, **options)
    assert list(reduced.omitted) == ["gsem"]


def test_a_first_stage_that_nearly_interpolates_is_refused():
    lattice = spplus.Scenario(basis="mrf", grid=8, n=64, k=64)
    data = spplus.simulate(lattice, 0)
    options = {"env": data.attrs, "covariate_sp": {"x": 0.5}}
    with pytest.raises(spplus.InputError, match=r"on 64 rows.*inflate the estimate"):
        spplus.spatial_plus(lattice.formula, data, **options)
    fit = spplus.spatial_plus(lattice.formula, data, allow="full_rank_stage", **options)
    assert 32 < fit.covariate_fits["x"].edf < 63


@pytest.mark.parametrize("model", [spplus.spatial_plus, spplus.augmented])
def test_the_default_first_stage_is_that_of_assess_and_finds_the_truth(model):
    cells, rng = np.indices((12, 10)).reshape(2, -1).T, np.random.default_rng(0)
    formula, field = 'v ~ z + s(id, bs="mrf", xt=list(nb=nb))', np.sin(cells / 2).sum(axis=1)
    env = {"nb": abs(cells[:, np.newaxis] - cells).sum(axis=2) == 1}
    options, estimates = {"family": "poisson", "method": "REML", "env": env}, []
    for _ in range(6):
        z = 0.7 * field + rng.normal(0, 0.4, 120)
        data = {"z": z, "id": np.arange(120), "v": rng.poisson(20 * np.exp((z - field) / 2))}
        estimates.append((fit := model(formula, data, **options)).params["z"])
    stage = spplus.assess(formula, data, **options).first_stage
    assert f"first_stage={stage!r}" in " ".join(str(fit.summary()).split())
    assert np.mean(estimates) == pytest.approx(0.5, abs=0.06)


@pytest.mark.r
@pytest.mark.parametrize("many_levels", [50, 500], ids=["sparse", "dense"])
@pytest.mark.parametrize("family", ["poisson", "quasipoisson"])
def test_against_an_mgcv_that_takes_it(r, counties, monkeypatch, many_levels, family):
    monkeypatch.setattr(plan, "MANY_LEVELS", many_levels)
    data, env, _ = counties
    formula = f"SID74 ~ share + offset(log(BIR74)) + {FIELD}"
    options = {"family": family, "method": "REML", "first_stage": "s(x, y, k=30, fx=TRUE)"}
    if r('packageVersion("mgcv") >= "1.9.0"'):
        agreement = spplus.crosscheck(formula, data, env=env, **options)
        assert agreement.agrees, agreement
    else:
        with pytest.raises(spplus.SpplusError, match="more coefficients than"):
            spplus.crosscheck(formula, data, env=env, **options)


@pytest.mark.r
def test_r_alone_asks_for_a_first_stage(r, counties):
    data, env, _ = counties
    code = """source(path, local = TRUE); d$county <- factor(d$county)
    nb <- setNames(lapply(seq_len(100), function(i) which(A[i, ] > 0)), d$county)
    formula <- rate ~ share + s(county, bs = "mrf", xt = list(nb = nb))
    tryCatch(spatial_plus(formula, rbind(d, d)), error = conditionMessage)"""
    adjacent = np.array([data.county.isin(env["nb"][name]) for name in data.county], dtype=float)
    path = str(session.reference_folder() / "spplus.R")
    assert "first_stage = ~ s(x, y" in r(code, d=data, A=adjacent, path=path)[0]
