"""Numbers of the diagnostics that simulation pins too loosely, from dense matrices and refits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.spatial.distance import cdist

import spplus

pytestmark = pytest.mark.filterwarnings("ignore::spplus.SpplusWarning")

FORMULA = "y ~ a + s(east, north, k=20)"


def design(fit):
    return fit.predict(type="lpmatrix").to_numpy()


@pytest.mark.parametrize("model", ["gam", "gsem"])
def test_morans_i_of_a_penalised_fit_pools_sites_of_uneven_size(survey, model):
    site = np.random.default_rng(0).integers(70, size=len(survey))
    survey[["east", "north"]] = survey[["east", "north"]].to_numpy()[site]
    fit = getattr(spplus, model)(FORMULA, survey, weights="w")
    smoother, root = fit.response_fit or fit, np.sqrt(survey.w.to_numpy())
    Z = root[:, None] * design(smoother)
    hat = Z @ smoother.cov_params().to_numpy() @ Z.T / smoother.scale

    sites, first, sizes = np.unique(site, return_index=True, return_counts=True)
    pool = np.equal.outer(sites, site) / np.sqrt(sizes)[:, None]
    distances = cdist(*[survey[["east", "north"]].iloc[first]] * 2)
    W = ((distances > 0) & (distances <= np.sort(distances)[:, [8]])) / 8
    e, M = pool @ (root * fit.resid), pool @ (np.eye(len(Z)) - hat) @ pool.T
    # I less its mean is e'Ce / e'e, and its variance the mean square of the one over the other's.
    mean = np.trace(M @ W) / np.trace(M)
    C = (W + W.T) / 2 - mean * np.eye(len(W))
    variance = 2 * np.trace(C @ M @ C @ M) / (np.trace(M) ** 2 + 2 * np.trace(M @ M))
    found = spplus.morans_i(fit)
    expected = [e @ W @ e / (e @ e), mean, variance]
    assert_allclose([found.statistic, found.expected, found.variance], expected, rtol=1e-6)


def test_the_k_index_of_a_subsample_keeps_each_residual_with_its_row(survey):
    fit = spplus.gam("y ~ a + s(t, k=6)", survey)
    along = fit.resid.to_numpy()[survey.t.argsort()]
    subsamples = (np.delete(along, row) for row in range(len(along)))
    possible = np.array([np.mean(np.diff(e) ** 2) / 2 / np.mean(e**2) for e in subsamples])
    found = spplus.k_check(fit, subsample=len(survey) - 1, n_rep=1).k_index.item()
    assert np.abs(possible - found).min() < 1e-12


@pytest.mark.parametrize("blocks", [None, "town"])
def test_a_bootstrap_is_least_squares_on_each_resample_with_t_intervals(survey, blocks):
    options = {"weights": "w", "offset": "t", "replicates": 12, "seed": 4, "blocks": blocks}
    result = spplus.bootstrap("y ~ a + offset(b)", survey, "gam", **options)
    labels = survey[blocks] if blocks else survey.index
    units = [np.flatnonzero(labels == label) for label in labels.unique()]

    def line(rows):
        d = survey.iloc[rows]
        return np.polyfit(d.a, d.y - d.b - d.t, 1, w=np.sqrt(d.w))[::-1]

    resamples = np.random.default_rng(4).integers(len(units), size=(12, len(units)))
    draws = [line(np.concatenate([units[unit] for unit in drawn])) for drawn in resamples]
    assert_allclose(result.draws, draws)
    b, error, t = line(slice(None)), np.std(draws, axis=0, ddof=1), stats.t(len(units) - 1)
    reach = t.ppf(0.9) * error
    expected = [b, error, b / error, 2 * t.sf(abs(b / error)), b - reach, b + reach]
    assert_allclose(result.tidy(0.8).T, expected, rtol=1e-6)


def test_a_move_is_in_the_standard_errors_of_the_smaller_basis(survey):
    small, large = (spplus.spatial_plus(f"y ~ a + s(east, north, k={k})", survey) for k in (6, 30))
    found = spplus.basis_sensitivity(FORMULA, survey, k=[6, 30]).changes.move["a"]
    assert found == pytest.approx((large.params.a - small.params.a) / small.bse.a, abs=2e-4)


def chance_of_being_positive(weights):
    """Of a weighted sum of independent chi-squared variables with 1 df, by Imhof (1961)."""

    def integrand(u):
        height = np.exp(-np.log1p((weights * u) ** 2).sum() / 4) / u
        return height * np.sin(np.arctan(weights * u).sum() / 2)

    return 0.5 + integrate.quad(integrand, 0, np.inf, limit=200)[0] / np.pi


def test_finer_pattern_weights_the_added_directions_by_the_prior(survey):
    small, large = (spplus.gam(f"b ~ s(east, north, k={k})", survey, sp=[1.0]) for k in (12, 30))
    held, X, x = design(small), design(large), survey.b.to_numpy()
    penalty = (np.linalg.inv(large.cov_params() / large.scale) - X.T @ X)[1:, 1:]
    beyond = (X - held @ np.linalg.pinv(held) @ X)[:, 1:]
    prior = beyond @ np.linalg.pinv(penalty, 1e-9) @ beyond.T
    prior, df = prior / np.trace(prior), len(x) - 30
    statistic = x @ prior @ x / (np.sum((x - X @ np.linalg.pinv(X) @ x) ** 2) / df)
    weights = np.append(np.linalg.eigvalsh(prior)[-18:], np.full(df, -statistic / df))
    found = spplus.basis_sensitivity("y ~ b + s(east, north)", survey, k=[12, 30]).changes
    assert found.p_finer["b"] == pytest.approx(chance_of_being_positive(weights), abs=1e-6)


def test_the_covariance_that_is_asked_for_reaches_each_size_and_the_test_of_confounding(survey):
    clusters = {"cov_type": "cluster", "groups": "town"}
    fits = (spplus.spatial_plus(f"y ~ a + s(east, north, k={k})", survey) for k in (6, 30))
    columns = ["estimate", "std_error", "conf_low", "conf_high"]
    found = spplus.basis_sensitivity(FORMULA, survey, k=[6, 30], level=0.8, **clusters).table
    expected = [fit.tidy(0.8, **clusters).loc["a", columns] for fit in fits]
    assert_allclose(found[columns], expected, rtol=1e-4)

    survey["trend"] = spplus.gam("a ~ s(east, north, k=20)", survey).fittedvalues
    by_hand = spplus.gam(f"{FORMULA} + trend", survey).tidy(**clusters).loc["trend"]
    found = spplus.confounding_test(FORMULA, survey, **clusters).loc["a"]
    assert_allclose([found.std_error, found.p_value], by_hand[["std_error", "p_value"]], rtol=1e-4)
