"""Effects over many levels, groups and classes: their values, and the memory that they take."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import spplus
from spplus.families import parse_family
from spplus.results import averages, linearised, prediction
from spplus.smooths import plan
from spplus.smooths.random_effect import Interaction


def visits(n, levels):
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.random((n, 4)), columns=["x", "t", "u", "v"])
    data["g"] = pd.Categorical.from_codes(
        np.arange(n) % levels, [f"g{j:04}" for j in range(levels)]
    )
    data["h"] = random.choice(list("abc"), n)
    eta = data.x * (1 + data.g.cat.codes % 2) + np.sin(4 * data.t) + data.g.cat.codes % 3 / 3
    ranks = (eta + random.logistic(size=n)).rank(pct=True)
    return data.assign(y=random.poisson(np.exp(eta)), eta=eta, ranks=ranks)


def peak_megabytes(step):
    tracemalloc.start()
    try:
        step()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("many_levels", [1000, 5])
@pytest.mark.parametrize("by", [None, "h"])
@pytest.mark.parametrize(
    "terms",
    [
        "g * x + s(t, k=5)",
        "x + s(g, bs='re') + s(g, x, bs='re') + offset(t * (g == 'g0002'))",
        "x + s(g, I((x - 0.5) * (h != 'a')), h, bs='re') + s(g, by=x, bs='re')",
        "x + s(g, pmax(x - 0.5, 0), t, bs='re')",  # two slopes, and zeros within a level
    ],
)
def test_each_levels_effect_is_that_of_its_own_model_matrix(monkeypatch, terms, by, many_levels):
    monkeypatch.setattr(plan, "MANY_LEVELS", many_levels)
    monkeypatch.setattr(averages, "_MOST_CHANGED", 8000)  # so that settings come in several runs
    monkeypatch.setattr(prediction, "_BLOCK_ROWS", 100)
    monkeypatch.setattr(linearised, "_AT_ONCE", 7)
    data = visits(240, 6)
    fit = spplus.gam(f"y ~ {terms}", data, family="poisson", method="REML")
    V, groups = fit.cov_params().to_numpy(), data[by] if by else np.zeros(len(data))

    def mean_and_gradient(level):
        rows = data.assign(g=level)
        mu = fit.predict(rows, "response")
        slopes = fit.predict(rows, "lpmatrix").mul(mu, axis=0)
        return mu.groupby(groups).mean().to_numpy(), slopes.groupby(groups).mean().to_numpy()

    means, gradients = map(
        np.array, zip(*map(mean_and_gradient, data.g.cat.categories), strict=True)
    )
    change = (gradients[1:] - gradients[0]).swapaxes(0, 1).reshape(-1, len(V))
    effects = fit.effect("g", by=by)
    assert_allclose(effects.estimate, (means[1:] - means[0]).T.ravel(), atol=1e-10)
    assert_allclose(effects.std_error, np.sqrt(np.sum(change @ V * change, axis=1)), atol=1e-10)


def test_random_slopes_are_not_evaluated_for_each_row_at_each_level(monkeypatch):
    fit, sizes = spplus.gamm4("y ~ x", visits(600, 30), random="~(x || g)"), []
    evaluate = Interaction.as_sparse
    monkeypatch.setattr(
        Interaction, "as_sparse", lambda f, x: sizes.append(len(x)) or evaluate(f, x)
    )
    fit.effect("g")
    assert 0 < sum(sizes) < 4 * 600


@pytest.mark.parametrize("cov_type", ["bayes", "robust"])
def test_a_curve_for_each_of_a_thousand_slopes_is_right_and_small(cov_type):
    fit = spplus.gamm4("y ~ x + s(t, k=5)", visits(4000, 1000), random="~(x || g)")
    curves = []
    # A gradient in all 2,006 coefficients, for each of 100,000 points, would take 1,600 MB.
    assert peak_megabytes(lambda: curves.append(fit.curve("x", by="g", cov_type=cov_type))) < 100
    R = np.isin(fit.params.index, ["x", "s(g,x).778"]) * 1.0
    slope, curve = fit.t_test(R, cov_type=cov_type), curves[0].loc["g0777"]
    steps = curve.index - curves[0].attrs["reference"]
    assert_allclose(curve.estimate, slope.effect * steps)
    assert_allclose(curve.std_error, slope.sd * abs(steps))


@pytest.mark.slow
def test_a_hundred_classes_take_memory_by_the_class_and_not_by_the_pair():
    data = visits(2000, 2).assign(y=lambda d: np.ceil(100 * d.ranks))
    fits = []
    steps = (
        lambda: fits.append(spplus.gam("y ~ x + s(t, k=5)", data, family="ocat(R=100)")),
        lambda: fits[0].predict(type="response", interval="confidence"),
        lambda: fits[0].effect("x"),
    )
    for step in steps:  # a number for each row and pair of classes would take 160 MB
        assert peak_megabytes(step) < 80


def test_the_moments_of_a_class_keep_their_digits_in_the_tails():
    family = parse_family("ocat(theta=c(0.5, 2, 1))", None)[0]
    eta, cuts = np.array([-45, -3, -1, -0.7, 0.4, 2.5, 8, 50]), np.array([-1, -0.5, 1.5, 2.5])
    edges = np.r_[-np.inf, cuts, np.inf]
    below, above = edges[:-1] - eta[:, None], edges[1:] - eta[:, None]
    chances = special.expit(above) * special.expit(-below) * -np.expm1(-np.diff(edges))
    mean = chances @ np.arange(1, 6)
    variance = np.sum(chances * (np.arange(1, 6) - mean[:, None]) ** 2, axis=1)
    assert_allclose(family.mean_response(eta), mean)
    assert_allclose(family.variance(eta), variance)
    pearson = family.pearson_residuals(np.full(8, 3.0), eta, np.full(8, 2.0))
    assert_allclose(pearson, (3 - mean) * np.sqrt(2 / variance))


def test_many_lines_have_distinct_colours_and_a_legend_that_fits():
    data = visits(600, 2).assign(y=lambda d: np.ceil(25 * d.ranks))
    ax = spplus.plots.plot_response(spplus.gam("y ~ x", data, family="ocat(R=25)"), "x").axes[0]
    assert len({tuple(line.get_color()) for line in ax.lines}) == 25
    names = [text.get_text() for text in ax.get_legend().get_texts()]
    assert (len(names), names[0], names[-1]) == (10, "y = 1", "y = 25")
