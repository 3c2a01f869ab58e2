"""The residuals' variogram is gstat's, and its band is what the model leaves."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import threadpoolctl
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

import spplus
from spplus.diagnostics import semivariance
from spplus.diagnostics.pairs import pair_sums

RECORDED = pd.read_csv(Path(__file__).parent / "recorded" / "variograms.csv", index_col=0)
PRICE = "log(CMEDV) ~ NOX + s(x, y, k=20, fx=TRUE)"


@pytest.mark.parametrize("case", RECORDED.index.unique())
def test_it_is_gstats(case):
    boston, sids = map(spplus.load_dataset, ("boston", "nc_sids"))
    if case == "sids":
        formula = "SID74 ~ offset(log(BIR74)) + s(x, y, k=10, fx=TRUE)"
        found = spplus.variogram(spplus.gam(formula, sids, family="poisson"), bins=40, cutoff=200)
    elif case == "coarse":
        found = spplus.variogram(
            spplus.gam(PRICE, boston.round({"x": 0, "y": 0})), bins=10, cutoff=10
        )
    else:
        found = spplus.variogram(spplus.gam(PRICE, boston, weights="RM"))
    assert_allclose(found.table[RECORDED.columns], RECORDED.loc[case], rtol=1e-6)


def test_the_expectation_is_that_of_residuals_with_covariance_i_minus_h(
    survey, engine, monkeypatch
):
    monkeypatch.setattr(semivariance, "_SETS", 4000)
    fit = spplus.gam(
        "count ~ s(east, north, k=80)", survey, family="poisson", sp=[0.002], engine=engine
    )
    Z = fit.predict(type="lpmatrix").to_numpy() * np.sqrt(fit.working_weights.to_numpy())[:, None]
    M = np.eye(len(Z)) - Z @ fit.cov_params().to_numpy() @ Z.T
    halves = (M.diagonal() + M.diagonal()[:, None]) / 2 - M
    bins = np.ceil(cdist(*[survey[["east", "north"]]] * 2) / 0.06)
    table = spplus.variogram(fit, bins=4, cutoff=0.24).table
    assert_allclose(table.expected, [halves[bins == j].mean() for j in table.index], rtol=0.012)
    e = fit.residuals("pearson").to_numpy()
    correlations = [
        np.outer(e, e)[bins == j].sum() / (e**2 @ (bins == j)).sum() for j in range(1, 5)
    ]
    assert_allclose(table.correlation, correlations)
    assert table.expected.min() < 0.7  # so the fit has mattered


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "poisson", "quasipoisson"])
def test_the_band_holds_a_sound_model_and_not_a_missed_pattern(family):
    random, inside, p_values = np.random.default_rng(0), [], []

    def of(roughness):
        x, y = random.uniform(size=(2, 250))
        eta = 1 + np.sin(3 * x) + roughness * np.sin(25 * x) * np.sin(25 * y)
        z = random.normal(eta, 0.5) if family == "gaussian" else random.poisson(np.exp(eta))
        fit = spplus.gam(
            "z ~ s(x, y, k=20)", {"x": x, "y": y, "z": z}, family=family, method="REML"
        )
        return spplus.variogram(fit)

    for found in (of(0) for _ in range(30)):
        inside.append(found.table.semivariance.between(found.table.low, found.table.high).mean())
        p_values.append(found.p_value)
    assert 0.88 < np.mean(inside) < 0.995
    assert np.sum(np.less(p_values, 0.05)) <= stats.binom.ppf(0.99, 30, 0.05)
    missed = sum("are more alike" in str(of(1)) for _ in range(20))
    assert missed > stats.binom.ppf(0.999, 20, 0.05)


def test_an_outlier_of_a_scaled_t_fit_leaves_its_neighbours_residuals_alone():
    """The fit hardly follows one, so it leaves less negative correlation than least squares."""
    random, leverage = np.random.default_rng(0), 60 / 600
    x, y = random.uniform(size=(2, 600))
    data = {"x": x, "y": y, "z": random.standard_t(4, 600)}

    def covariance(family, share):
        """Of near residuals, about -share * H, where their own variance is 1 - share * leverage."""
        fit = spplus.gam("z ~ s(x, y, k=60, fx=TRUE)", data, family=family)
        nearest = spplus.variogram(fit, cutoff=0.06, bins=1).table.expected.item()
        return (1 - nearest / np.mean(fit.residuals("pearson") ** 2)) * (1 - share * leverage)

    nu = spplus.gam("z ~ s(x, y, k=60, fx=TRUE)", data, family="scat").theta[0]
    share = (nu + 3) * (nu - 2) / ((nu + 1) * nu)  # the efficiency of least squares
    ratio = covariance("scat", share) / covariance("gaussian", 1)
    assert ratio == pytest.approx(share, abs=0.12)


def test_distances_on_the_sphere_are_arcs_and_areas_need_a_location():
    data = pd.DataFrame({"lat": [0, 0, 60, -30] * 5, "lon": [179, -179, 0, 20] * 5})
    data = data.assign(z=np.sin(np.arange(20)), lat=data.lat + np.repeat([0, 10, 20, -10, -20], 4))
    fit = spplus.gam('z ~ s(lat, lon, bs="sos", k=6)', data)
    table = spplus.variogram(fit, bins=1, cutoff=210).table
    arc = 2 * 6371.0088 * np.arcsin(np.cos(np.radians(20)) * np.sin(np.radians(1)))
    assert_allclose(table[["pairs", "distance"]], [[2, arc]])
    sids, nb = spplus.load_dataset("nc_sids"), spplus.load_neighbours("nc_sids")
    fit = spplus.gam('SID74 ~ s(county, bs="mrf", k=9, xt=list(nb=nb))', sids, env={"nb": nb})
    with pytest.raises(spplus.InputError, match="location="):
        spplus.variogram(fit)
    found = spplus.variogram(fit, location=["x", "y"])
    assert_allclose(found.plot(Figure()).axes[0].lines[1].get_ydata(), found.table.semivariance)


def test_the_band_is_that_of_a_chi_squared_where_the_pairs_are_independent(monkeypatch):
    """With a known variance of 1, half a pair's squared difference is χ² on 1 df."""
    monkeypatch.setattr(semivariance, "_SETS", 10_000)
    random, pairs = np.random.default_rng(0), 30
    x = np.repeat(10.0 * np.arange(pairs), 2) + np.tile([0, 1], pairs)
    fit = spplus.gam("z ~ 1", {"x": x, "y": 0 * x, "z": random.normal(size=2 * pairs)}, scale=1)
    table = spplus.variogram(fit, bins=1, cutoff=2, location=["x", "y"]).table
    assert_allclose(table[["low", "high"]], [stats.chi2.ppf([0.025, 0.975], pairs) / pairs], 0.025)


@pytest.mark.parametrize("on_sphere", [False, True])
def test_the_sums_by_rings_are_those_over_all_pairs_of_rows(on_sphere):
    random = np.random.default_rng(0)
    sites = np.indices((24, 24)).reshape(2, -1).T * 1.0  # many distances are a bin's edge exactly
    edges, distance_of = np.arange(8.0), np.asarray
    if on_sphere:
        sites = random.normal(size=(576, 3))
        sites *= 180 / np.pi / np.linalg.norm(sites, axis=1, keepdims=True)
        edges, distance_of = np.linspace(0, 18_000, 8), semivariance._arcs
    site = np.r_[:576, random.integers(576, size=300)]
    e, pooling = random.normal(size=(len(site), 2)), np.equal.outer(range(576), site) * 1.0
    found = pair_sums(sites, pooling.sum(axis=1), pooling @ e, pooling @ e**2, edges, distance_of)
    i, j = np.triu_indices(len(site), 1)
    apart = distance_of(np.linalg.norm(sites[site[i]] - sites[site[j]], axis=1))
    bins = np.equal.outer(np.maximum(np.searchsorted(edges, apart), 1), range(1, 8)) * 1.0
    assert_allclose(found.pairs, bins.sum(axis=0))
    assert_allclose(found.lengths, apart @ bins)
    assert_allclose(found.squares, (e[i] ** 2 + e[j] ** 2).T @ bins)
    assert_allclose(found.products, 2 * (e[i] * e[j]).T @ bins)


def test_threads_change_no_simulation(survey, monkeypatch):
    fit = spplus.gam("count ~ s(east, north, k=10)", survey, family="nb")
    alone = spplus.variogram(fit).table, spplus.gam_check(fit, seed=3).table
    monkeypatch.setattr(semivariance, "_WORTH_THREADS", 0)
    monkeypatch.setattr("spplus.diagnostics.simulated._WORTH_THREADS", 0)
    with threadpoolctl.threadpool_limits(2):
        assert_allclose(spplus.variogram(fit).table, alone[0])
        assert_allclose(spplus.gam_check(fit, seed=3).table, alone[1])
