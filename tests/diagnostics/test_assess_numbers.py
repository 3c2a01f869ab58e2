"""Each number of an assessment, found again from refits or from matrices of rows by rows."""

import re
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from private_names import sparse
from scipy import integrate, linalg, optimize, stats
from scipy.spatial.distance import cdist

import spplus
from spplus.results.fit import internals
from spplus.results.intervals import Intervals

pytestmark = pytest.mark.filterwarnings("ignore::spplus.SpplusWarning")

SPACE = "s(u, v, k=16)"
CASES = {
    "weighted": (f"y ~ x + {SPACE}", {"weights": "w", "cov_type": "robust"}),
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
        inner, self.trend = internals(fit), fit.covariate_fits["x"].fittedvalues
        self.blocks = Intervals(cov_type="spatial", groups=options.get("groups")).clusters(inner)
        self.clusters = self.data.batch if "groups" in options else self.blocks

    def score_test(self, *columns):
        """By Imhof's integral, for the quadratic form of the scores in the model's own variance."""
        C, M = self.root[:, None] * np.column_stack(columns), self.M
        noise = np.outer(*[self.e / np.sqrt(np.diag(M))] * 2) * np.equal.outer(*[self.blocks] * 2)
        V = C.T @ (M @ noise @ M + self.fit.scale * (M - M @ M)) @ C
        weights = linalg.eigvalsh(V, C.T @ M @ C)
        weights /= self.e @ C @ np.linalg.solve(C.T @ M @ C, C.T @ self.e)

        def wave(t):
            angle = np.sum(np.arctan(weights * t)) - t
            return np.sin(angle / 2) / t / np.prod(1 + (weights * t) ** 2) ** 0.25

        return 0.5 + integrate.quad(wave, 0, 3000, limit=3000)[0] / np.pi


@pytest.fixture(scope="module", params=CASES)
def model(request):
    return Regression(request.param)


def test_each_scale_is_least_squares_on_the_working_response_with_the_answers_errors(model):
    scales, is_robust = model.answer.scales, model.answer.cov_type == "robust"
    assert scales.k.tolist() == [1, 8, 16, 32, 88]
    # A sparse term stays as it was fitted.
    z = np.asarray(model.z - model.root * model.fit.predict(type="terms").get("s(rater)", 0))
    for row in scales[1:].itertuples():
        X = model.root[:, None] * np.column_stack([model.data.x, basis(model.data, row.k)])
        fit = sm.OLS(z, X).fit(cov_type="HC2")
        assert row.estimate == pytest.approx(fit.params[0], rel=1e-6)
        if is_robust:
            assert row.std_error == pytest.approx(fit.bse[0], rel=1e-6)
        elif row.k < 88:  # there a block can hold the only rows that fix a function
            others = [model.clusters != own for own in np.unique(model.clusters)]
            moves = [sm.OLS(z[kept], X[kept]).fit().params[0] - fit.params[0] for kept in others]
            assert row.std_error == pytest.approx(np.linalg.norm(moves), rel=1e-5)
    df = np.inf if is_robust else len(np.unique(model.clusters)) - 1
    ends = stats.t.interval(0.9, df, scales.estimate, scales.std_error)
    assert_allclose(scales[["conf_low", "conf_high"]].T, ends)


def test_the_first_scale_is_the_glm_with_hc3_errors():
    data = sample()
    row = spplus.assess(f"y ~ x + {SPACE}", data, weights="w", cov_type="robust").scales.iloc[0]
    fit = sm.WLS(data.y, sm.add_constant(data.x), data.w).fit(cov_type="HC3")
    assert_allclose([row.estimate, row.std_error], [fit.params.x, fit.bse.x])


def test_a_scales_error_has_the_squared_bias_of_the_other_smooths():
    data = sample().assign(x=lambda d: d.x + np.sin(9 * d.t))
    answer = spplus.assess(f"y ~ x + s(t, sp=0.1) + {SPACE}", data, cov_type="robust")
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
    assert check(model.answer, "varying effect").statistic == pytest.approx(expected, abs=5e-4)


def test_linearity_is_tested_by_kinks_at_the_quartiles_less_the_trends(model):
    x = model.data.x
    kinks = (abs(x - at) - abs(model.trend - at) for at in x.quantile([0.25, 0.75]))
    expected = model.score_test(*kinks)
    assert check(model.answer, "linearity").statistic == pytest.approx(expected, abs=5e-4)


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
    assert f"row(s) {row + 1}, counted from 1. " in wording
    assert f"Without them it is about {refit.params.x:.3g}." in wording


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
    answer = spplus.assess(formula, data.assign(y=noise + size * ripple), cov_type="robust")
    found = check(answer, "residual pattern")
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
    data, ks = sample(wave=9).assign(batch=np.arange(120) % 12), [16, 32, 88]
    designs = [np.column_stack([data.x, basis(data, k)]) for k in ks]
    own, *finer = (np.linalg.pinv(X)[0] for X in designs)
    M = np.eye(len(data)) - designs[0] @ np.linalg.pinv(designs[0])
    noise, confounder = np.random.default_rng(0).normal(size=len(data)), finer[0] - own

    def bonferroni(size):
        y = noise + size * confounder
        errors = M @ y / np.sqrt(np.diag(M))
        sums = [np.bincount(data.batch, (a - own) * errors) for a in finer]
        z = [(a - own) @ y for a in finer] / np.linalg.norm(sums, axis=1)
        return len(z) * 2 * stats.norm.sf(np.abs(z).max())

    size = optimize.brentq(lambda size: bonferroni(size) - p_value, 0, 1000)
    answer = spplus.assess(
        "y ~ x + s(u, v, k=16, fx=TRUE)", data.assign(y=noise + size * confounder), groups="batch"
    )
    assert answer.scales.k.tolist()[2:] == ks
    assert check(answer, "scale").passed == (p_value > 0.01)


def test_a_range_to_report_has_sampling_error_and_leaves_out_the_coarser_scales():
    answer = spplus.assess(
        "y ~ x + s(u, v, k=16)", sample(n=400, wave=30).eval("x = x + 3 * u\ny = y - 60 * u")
    )
    rows = pd.concat([answer.effects, answer.scales.query("k >= 16")])
    assert answer.scales.conf_low.min() < rows.conf_low.min()
    found = re.search(
        r"relied on.* sampling error, (\S+) to (\S+),", check(answer, "scale").wording
    )
    assert_allclose(
        np.array(found.groups(), float), [rows.conf_low.min(), rows.conf_high.max()], rtol=5e-3
    )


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
