"""Each number of an assessment, found again from refits or from matrices of rows by rows."""

import re
from functools import partial
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from private_names import sparse
from scipy import optimize, special, stats
from scipy.spatial.distance import cdist

import spplus

pytestmark = pytest.mark.filterwarnings("ignore::spplus.SpplusWarning")

SPACE = "s(u, v, k=16)"
CASES = {
    "weighted": (f"y ~ x + {SPACE}", {"weights": "w"}),
    "counts": (f"count ~ x + offset(t) + {SPACE}", {"family": "poisson", "offset": "t"}),
    "inverse link": (f"size ~ x + {SPACE}", {"family": "Gamma"}),
    "clustered": (f"y ~ x + {SPACE}", {"weights": "w", "cov_type": "cluster", "groups": "batch"}),
    "sparse": (f'y ~ x + {SPACE} + s(rater, bs="re")', {"weights": "w"}),
}


def sample(n=120, wave=4):
    rng = np.random.default_rng(5)
    u, v, t = rng.uniform(size=(3, n))
    field = np.sin(wave * u) * np.cos(wave * v)
    x, w = field + rng.normal(0, 0.5, n), rng.uniform(0.3, 3, n)
    eta = 0.5 * x - field + np.cos(7 * u) / 2
    columns = {
        "y": 10 * eta + rng.normal(0, 3 / np.sqrt(w)),
        "count": rng.poisson(np.exp(1 + eta + 2 * t)),
        "size": rng.gamma(20, 1 / (20 * (3 + eta))),
        "batch": rng.integers(30, size=n),
    }
    return pd.DataFrame(columns).assign(u=u, v=v, t=t, x=x, w=w)


def with_raters(data):
    rater = data.index % 24
    return data.assign(rater=pd.Categorical(rater), y=data.y + 4 * np.sin(rater))


def basis(data, k):
    """With the constant."""
    return spplus.gam(f"x ~ s(u, v, k={k}, fx=TRUE)", data).predict(type="lpmatrix").to_numpy()


def check(answer, name):
    return answer.checks.set_index("check").loc[name]


class Regression:
    """The weighted regression that an answer's fit ends in, with each row scaled by √W."""

    def __init__(self, case):
        formula, options = CASES[case]
        self.data = with_raters(sample()) if case == "sparse" else sample()
        assess = partial(sparse, spplus.assess) if case == "sparse" else spplus.assess
        self.answer = assess(formula, self.data, level=0.9, **options)
        self.fit = fit = self.answer.fits["augmented"]
        self.root = np.sqrt(fit.working_weights.to_numpy())
        self.Z = self.root[:, None] * fit.predict(type="lpmatrix").to_numpy()
        self.e = self.root * fit.residuals("working").to_numpy()
        self.z = self.Z @ fit.params.to_numpy() + self.e
        self.information = np.linalg.inv(fit.cov_params() / fit.scale)
        self.M = np.eye(len(self.z)) - self.Z @ np.linalg.solve(self.information, self.Z.T)
        groups = self.data.batch if "groups" in options else self.data.index
        self.together = np.equal.outer(*[groups.to_numpy()] * 2)
        self.trend = fit.covariate_fits["x"].fittedvalues

    def noise(self, e, M):
        """HC2's estimate of the covariance of the rows."""
        return np.outer(*[e / np.sqrt(np.diag(M))] * 2) * self.together

    def score_test(self, *columns):
        C, M = self.root[:, None] * np.column_stack(columns), self.M
        V = C.T @ (M @ self.noise(self.e, M) @ M + self.fit.scale * (M - M @ M)) @ C
        return stats.chi2.sf(self.e @ C @ np.linalg.solve(V, C.T @ self.e), len(columns))


@pytest.fixture(scope="module", params=CASES)
def model(request):
    return Regression(request.param)


def test_each_scale_is_least_squares_on_the_working_response_with_hc2_errors(model):
    scales = model.answer.scales
    assert scales.k.tolist() == [1, 8, 16, 32, 88]
    # A sparse term stays as it was fitted.
    z = model.z - model.root * model.fit.predict(type="terms").get("s(rater)", 0)
    for row in scales[1:].itertuples():
        X = model.root[:, None] * np.column_stack([model.data.x, basis(model.data, row.k)])
        fit, inverse = sm.OLS(np.asarray(z), X).fit(cov_type="HC2"), np.linalg.pinv(X)
        error = fit.bse[0]
        if model.answer.cov_type == "cluster":
            noise = model.noise(fit.resid, np.eye(len(X)) - X @ inverse)
            error = np.sqrt(inverse[0] @ noise @ inverse[0])
        assert_allclose([row.estimate, row.std_error], [fit.params[0], error], rtol=1e-6)
    ends = stats.norm.interval(0.9, scales.estimate, scales.std_error)
    assert_allclose(scales[["conf_low", "conf_high"]].T, ends)


def test_the_first_scale_is_the_glm_with_hc3_errors():
    data = sample()
    row = spplus.assess(f"y ~ x + {SPACE}", data, weights="w").scales.iloc[0]
    fit = sm.WLS(data.y, sm.add_constant(data.x), data.w).fit(cov_type="HC3")
    assert_allclose([row.estimate, row.std_error], [fit.params.x, fit.bse.x])


def test_a_scales_error_has_the_squared_bias_of_the_other_smooths():
    data = sample().assign(x=lambda d: d.x + np.sin(9 * d.t))
    answer = spplus.assess(f"y ~ x + s(t, sp=0.1) + {SPACE}", data)
    fit = spplus.gam("y ~ x + s(t, sp=0.1) + s(u, v, k=32, fx=TRUE)", data)
    X, A = fit.predict(type="lpmatrix").to_numpy(), fit.cov_params().to_numpy() / fit.scale
    hc2 = (A @ X.T)[1] ** 2 @ (fit.resid**2 / (1 - np.diag(X @ A @ X.T)))
    squared_bias = answer.fits["augmented"].scale * (A - A @ X.T @ X @ A)[1, 1]
    assert squared_bias > hc2 / 100
    assert answer.scales.set_index("k").std_error[32] == pytest.approx(np.sqrt(hc2 + squared_bias))


def test_a_varying_effect_is_tested_by_the_residual_times_a_quadratic(model):
    d = model.data
    u, v = d.u - d.u.mean(), d.v - d.v.mean()
    expected = model.score_test(*((d.x - model.trend) * own for own in (u, v, u**2, u * v, v**2)))
    assert check(model.answer, "varying effect").statistic == pytest.approx(expected, rel=1e-5)


def test_linearity_is_tested_by_the_square_and_cube_less_the_trends(model):
    x, trend = model.data.x - model.data.x.mean(), model.trend - model.data.x.mean()
    expected = model.score_test(x**2 - trend**2, x**3 - trend**3)
    assert check(model.answer, "linearity").statistic == pytest.approx(expected, rel=1e-5)


def test_decisive_rows_are_measured_by_leaving_out_each_row(model):
    def estimate(rows_out):
        Z, z = model.Z[rows_out], model.z[rows_out]
        return np.linalg.solve(model.information - Z.T @ Z, model.Z.T @ model.z - Z.T @ z)[1]

    moves = np.sort([estimate([row]) - estimate([]) for row in range(len(model.z))])
    # One row in a hundred makes two, from either end.
    sizes = [abs(m[:j].sum()) / np.linalg.norm(m[j:]) for m in (moves, moves[::-1]) for j in (1, 2)]
    assert check(model.answer, "decisive rows").statistic == pytest.approx(max(sizes), rel=1e-5)


@pytest.mark.parametrize("slip", [-150, 150])
def test_the_estimate_without_an_influential_row_is_that_of_a_refit(slip):
    data = sample()
    row = (data.x - data.x.mean()).abs().idxmax()
    data.loc[row, "y"] += slip
    answer = spplus.assess(f"y ~ x + {SPACE}", data, weights="w")
    fit, wording = answer.fits["augmented"], check(answer, "decisive rows").wording
    data = data.assign(trend=fit.covariate_fits["x"].fittedvalues, w=data.w * (data.index != row))
    refit = spplus.gam(f"y ~ x + trend + {SPACE}", data, weights="w", sp=fit.sp)
    assert f"row(s) {row + 1}. Without them it is about {refit.params.x:.3g}." in wording


def test_the_variation_left_is_the_first_stages_variance_over_the_covariates():
    data = sample()
    left = check(spplus.assess(f"y ~ x + {SPACE}", data), "variation left")
    stage = spplus.gam(f"x ~ {SPACE}", data)
    expected = (stage.resid**2).sum() / (len(data) - stage.edf) / data.x.var()
    assert left.statistic == pytest.approx(expected)
    assert f"leaves {100 * expected:.2g}%" in left.wording


def test_rows_without_weight_give_overdispersion_no_degrees_of_freedom():
    data = sample().assign(w=lambda d: 1.0 * (d.index >= 20))
    answer = spplus.assess(f"count ~ x + {SPACE}", data, family="poisson", weights="w")
    fit = answer.fits["augmented"]
    chi_squared = ((data["count"] - fit.fittedvalues) ** 2 / fit.fittedvalues)[20:].sum()
    assert check(answer, "overdispersion").statistic == pytest.approx(chi_squared / (100 - fit.edf))


def test_overdispersion_is_measured_against_a_scale_that_was_given():
    answer = spplus.assess(f"y ~ x + {SPACE}", data := sample(), weights="w", scale=4.0)
    fit = answer.fits["augmented"]
    expected = data.w @ fit.resid**2 / 4 / (len(data) - fit.edf)
    assert check(answer, "overdispersion").statistic == pytest.approx(expected)


@pytest.mark.parametrize("excess", [0.049, 0.051])
def test_a_clear_residual_pattern_is_a_doubt_only_if_it_is_five_hundredths_over_its_mean(excess):
    data, formula = sample(n=700), "y ~ x + s(u, v, k=10, fx=TRUE)"
    noise, ripple = np.random.default_rng(0).normal(size=len(data)), np.sin(25 * data.u)
    X = np.column_stack([data.x, basis(data, 10)])
    M, distances = np.eye(len(X)) - X @ np.linalg.pinv(X), cdist(*[data[["u", "v"]]] * 2)
    W = ((distances > 0) & (distances <= np.sort(distances)[:, [8]])) / 8
    mean = np.sum(M * W) / np.trace(M)

    def over_the_mean(size):
        e = M @ (noise + size * ripple)
        return e @ W @ e / (e @ e) - mean

    size = optimize.brentq(lambda size: over_the_mean(size) - excess, 0, 10)
    found = check(spplus.assess(formula, data.assign(y=noise + size * ripple)), "residual pattern")
    assert found.statistic > stats.norm.isf(0.01)
    assert found.passed == (excess < 0.05)


def test_shared_sites_are_tested_by_the_products_of_each_pair_of_their_residuals():
    data = sample()
    site = data.index % 45
    data = data.assign(u=data.u[site].to_numpy(), v=data.v[site].to_numpy())
    answer = spplus.assess(f"y ~ x + {SPACE}", data, weights="w")
    e = answer.fits["augmented"].resid * np.sqrt(data.w)
    products = [e[i] * e[j] for i, j in combinations(data.index, 2) if site[i] == site[j]]
    expected = np.sum(products) / np.linalg.norm(products)
    assert check(answer, "shared sites").statistic == pytest.approx(expected)


@pytest.mark.parametrize("p_value", [0.0099, 0.0101])
def test_an_estimate_moves_if_hausmans_test_rejects_at_one_percent_over_the_finer_scales(p_value):
    data, ks = sample(wave=9), [16, 32, 88]
    designs = [np.column_stack([data.x, basis(data, k)]) for k in ks]
    own, *finer = (np.linalg.pinv(X)[0] for X in designs)
    M = np.eye(len(data)) - designs[0] @ np.linalg.pinv(designs[0])
    noise, confounder = np.random.default_rng(0).normal(size=len(data)), finer[0] - own

    def bonferroni(size):
        y = noise + size * confounder
        variances = (M @ y) ** 2 / np.diag(M)
        z = [(a - own) @ y / np.sqrt((a - own) ** 2 @ variances) for a in finer]
        return len(z) * 2 * stats.norm.sf(np.abs(z).max())

    size = optimize.brentq(lambda size: bonferroni(size) - p_value, 0, 1000)
    answer = spplus.assess(
        "y ~ x + s(u, v, k=16, fx=TRUE)", data.assign(y=noise + size * confounder)
    )
    assert answer.scales.k.tolist()[2:] == ks
    assert ("it moves to" in check(answer, "scale").wording) == (p_value < 0.01)


def pattern_beyond(values, data, ks, own, reach, noise=1.0):
    """Each power law's chance, and the sum of squares that it puts beyond `own`, in variances.

    `noise` has the variance of each row once it is weighted, up to a factor.
    """
    root = np.sqrt(data.w.to_numpy())
    bases = [root[:, None] * B for B in (1, *(basis(data, k) for k in ks[1:]))]
    hats = [*(B @ np.linalg.pinv(B) for B in bases), np.eye(len(data))]
    edges = [*ks, len(data)]
    bands = [i for i, k in enumerate(ks) if k >= own / reach]
    projections, counts = np.diff(hats, axis=0)[bands], np.diff(edges)[bands]
    levels = np.array([np.sum(P.diagonal() * noise) for P in projections]) / counts
    sums = np.sum((projections @ (root * values.to_numpy())) ** 2, axis=1) / levels
    likelihoods, patterns = [], []
    for decay, height in product([1.5, 2, 2.5, 3, 4, 5], np.exp(np.linspace(-10, 6, 80))):
        # The integral of height × (j / own)^−decay over j, up to each edge.
        integral = height * own**decay * np.array(edges, float) ** (1 - decay) / (1 - decay)
        variances = 1 + np.diff(integral)[bands] / counts
        variances *= np.sum(sums / variances) / counts.sum()
        likelihoods.append(-np.sum(counts * np.log(variances) + sums / variances) / 2)
        patterns.append(integral[-1] - integral[ks.index(own)])
    return special.softmax(likelihoods), np.array(patterns)


@pytest.mark.parametrize("power", [0, 1], ids=["even", "weighted"])
def test_the_hidden_bias_is_that_of_power_laws_whose_patterns_are_perfectly_correlated(power):
    data = sample(wave=9).assign(w=lambda d: d.w**power)
    answer = spplus.assess(f"y ~ x + {SPACE}", data, weights="w")
    fit, ks = answer.fits["augmented"], answer.scales.k.tolist()
    chances, pattern = pattern_beyond(data.x, data, ks, 16, reach=5, noise=data.w.to_numpy())
    correlation = chances @ np.sqrt(pattern / (pattern + len(data) - 16))
    chances, pattern = pattern_beyond(data.y - fit.params.x * data.x, data, ks, 16, reach=20)
    in_errors = fit.tidy(cov_type="frequentist").std_error.x / fit.bse.x
    expected, found = correlation * (chances @ np.sqrt(pattern)) * in_errors, check(answer, "scale")
    assert found.statistic == pytest.approx(expected, rel=1e-6)
    assert f"a bias of {expected:.1f} standard errors" in found.wording


def test_the_mean_of_a_varying_effect_has_the_robust_interval_of_the_fit_that_is_named():
    data = sample().assign(y=lambda d: d.y + 30 * d.x * d.u)
    wording = check(spplus.assess(f"y ~ x + {SPACE}", data, level=0.8), "varying effect").wording
    fit = spplus.gam(f"y ~ {SPACE} + s(u, v, by=x)", data)
    one, zero = (fit.predict(data.assign(x=x), "lpmatrix").mean() for x in (1, 0))
    mean, variance = (
        (one - zero) @ fit.params,
        (one - zero) @ fit.cov_params("robust") @ (one - zero),
    )
    shown = re.search(r"That is (\S+) \((\S+) to (\S+)\)", wording).groups()
    assert list(shown) == [
        f"{v:.3g}" for v in (mean, *stats.norm.interval(0.8, mean, variance**0.5))
    ]


def test_an_effect_that_never_settles_is_given_as_its_range_over_the_scales():
    answer = spplus.assess(f"y ~ x + {SPACE}", sample(wave=14))
    estimates = [answer.effects.estimate.x, *answer.scales.estimate]
    ends = f"{min(estimates):.3g} to {max(estimates):.3g}."
    assert check(answer, "scale").wording.endswith(f"its range over the scales, {ends}")


def test_the_distance_between_areas_is_counted_in_links():
    """Along a chain, in no order, the areas i and j are |i − j| links apart."""
    data = sample().assign(place=np.random.default_rng(0).permutation(120) % 60)
    data["area"] = pd.Categorical(data.place.map("a{}".format))
    env = {"nb": {f"a{i}": [f"a{j}" for j in (i - 1, i + 1) if 0 <= j < 60] for i in range(60)}}
    answer = spplus.assess('y ~ x + s(area, bs="mrf", k=8, xt=list(nb=nb))', data, env=env)
    # The smoothest patterns of a chain are cosines.
    B = np.cos(np.pi * np.outer(np.arange(60) + 0.5, np.arange(8)) / 60)
    links = np.abs(np.subtract.outer(*[np.arange(60)] * 2))
    nearest = np.where(B @ np.linalg.pinv(B) < -1e-12, links, np.inf).min(axis=1)
    assert answer.distance_unit == "links"
    assert answer.scales.set_index("k").distance[8] == np.median(nearest)
