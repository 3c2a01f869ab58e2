"""The bounds of an assessment, found again from matrices of rows by rows."""

from itertools import product
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special
from test_assess_numbers import SPACE, basis, check, sample

import spplus
from spplus.assessment.finer_pattern import into_span
from spplus.assessment.ladder import Ladder
from validation.studies import realistic
from validation.studies.published import zaccardi

pytestmark = pytest.mark.filterwarnings("ignore::spplus.SpplusWarning")


def power_laws(values, data, ks, own, reach, prior, noise=1.0):
    """The patterns beyond `own` and the noise's variances at 100 quantiles, and the odds of none.

    `noise` has the variance of each row once it is weighted, up to a factor.
    """
    root = np.sqrt(data.w.to_numpy())
    bases = [root[:, None] * B for B in (1, *(basis(data, k) for k in ks[1:]))]
    hats = [*(B @ np.linalg.pinv(B) for B in bases), np.eye(len(data))]
    edges, bands = [*ks, len(data)], [i for i, k in enumerate(ks) if k >= own / reach]
    projections, counts = np.diff(hats, axis=0)[bands], np.diff(edges)[bands]
    levels = np.array([np.sum(P.diagonal() * noise) for P in projections]) / counts
    sums = np.sum((projections @ (root * values.to_numpy())) ** 2, axis=1) / levels
    laws = []
    for decay, height in product([1.5, 2, 2.5, 3, 4, 5], np.exp(np.linspace(-10, 6, 80))):
        for end in (len(data), own):
            # The integral of height × (j / own)^−decay over j, up to each edge or the end.
            integral = height * own**decay * np.minimum(edges, end) ** (1.0 - decay) / (1 - decay)
            variances = 1 + np.diff(integral)[bands] / counts
            scale = np.sum(sums / variances) / counts.sum()
            chance = np.log(prior(height)) - counts @ np.log(variances * scale) / 2
            laws.append((integral[-1] - integral[ks.index(own)], scale, chance))
    going_on, ending = np.array(sorted(laws[::2])), np.array(laws[1::2])
    below = np.cumsum(special.softmax(going_on[:, 2]))
    size, scale, _ = going_on[[np.argmax(below >= q) for q in np.linspace(0.005, 0.995, 100)]].T
    return size * scale, scale, special.logsumexp(ending[:, 2]) - special.logsumexp(going_on[:, 2])


@pytest.mark.parametrize(("wave", "power"), [(9, 0), (9, 1), (5, 1)])
def test_the_bounds_add_the_ninth_decile_of_the_bias_of_perfectly_correlated_patterns(wave, power):
    data = sample(wave=wave).assign(w=lambda d: d.w**power)
    answer = spplus.assess(f"y ~ x + {SPACE}", data, weights="w")
    fit, ks, effect = answer.fit, answer.scales.k.tolist(), answer.effects.loc["x"]
    in_x, noise, odds_x = power_laws(data.x, data, ks, 16, 5, np.ones_like, data.w.to_numpy())
    in_y, _, odds_y = power_laws(data.y - fit.params.x * data.x, data, ks, 16, 20, np.sqrt)
    length = fit.tidy(cov_type="frequentist").std_error.x / np.sqrt(fit.scale)
    biases = length * np.sqrt(np.outer(in_x / (in_x + noise * (len(data) - 16)), in_y))
    bias = answer.bounds.high["x"] - effect.conf_high
    held = special.expit(odds_x + odds_y)
    assert held + (1 - held) * np.mean(biases <= bias) == pytest.approx(0.9, abs=0.002)
    assert answer.bounds.low["x"] == pytest.approx(effect.conf_low - bias)
    assert check(answer, "scale").statistic == pytest.approx(bias / effect.std_error)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_correlation_is_the_share_of_that_bias_which_takes_the_interval_to_zero(sign):
    answer = spplus.assess(f"y ~ x + {SPACE}", sample(wave=9).eval(f"y = {sign} * (y + 9 * x)"))
    effect, bounds = answer.effects.loc["x"], answer.bounds.loc["x"]
    nearer_end = effect.conf_low if sign > 0 else effect.conf_high
    assert sign * nearer_end > 0
    assert nearer_end == pytest.approx(sign * bounds.correlation * (effect.conf_low - bounds.low))


def test_a_confounder_as_strong_as_the_robustness_value_takes_the_estimate_to_zero():
    data = sample()
    share = spplus.assess("y ~ x + s(u, v, k=16, fx=TRUE)", data).bounds.robustness_value["x"]
    B = basis(data, 16)
    X = np.column_stack([data.x, B])
    of_x, of_y = sm.OLS(data.x, B).fit().resid, sm.OLS(data.y, X).fit().resid
    other = sm.OLS(data.t, np.column_stack([X, data.y])).fit().resid
    # It explains that share of x given the map, and of y given both.
    weights = np.sqrt([share, (1 - share) * share, (1 - share) ** 2])
    confounder = weights @ [own / np.linalg.norm(own) for own in (of_x, of_y, other)]
    refit = sm.OLS(data.y.to_numpy(), np.column_stack([X, confounder])).fit()
    assert refit.params[0] == pytest.approx(0, abs=1e-8)


def test_a_confounder_at_every_scale_is_within_the_bounds_and_gets_no_all_clear():
    data, beta, formula, _ = zaccardi(1, range_x=0.2, range_w=0.2)
    answer = spplus.assess(formula, data)
    assert answer.bounds.low["x"] < beta < answer.effects.conf_low["x"]
    assert not answer.doubts
    assert "No check raised a doubt" not in (text := " ".join(str(answer).split()))
    assert "Finer confounding cannot be ruled out" in text
    ratio = np.ptp(answer.bounds.loc["x"][:2]) / np.ptp(answer.effects.iloc[0][-2:])
    assert f"are {ratio:.1f} times as wide" in text


def test_the_correlation_that_would_erase_an_effect_is_said_in_a_line():
    data, _, formula, _ = realistic.fine_errors(1, n=300, k=30)
    answer = spplus.assess(formula, data)
    erasing = f"a correlation of {answer.bounds.correlation['x']:.2f} between finer patterns would"
    assert erasing in " ".join(str(answer).split())


@pytest.mark.sweep(1)
@pytest.mark.parametrize("design", [realistic.villages, realistic.districts])
def test_what_a_group_shares_is_not_spatial_pattern(design):
    data, _, formula, _ = design(1)
    widths = [
        np.ptp(own.bounds.loc["x"][:2]) / np.ptp(own.effects.iloc[0][-2:])
        for own in (spplus.assess(formula, data, groups=groups) for groups in (None, "g"))
    ]
    assert widths[0] > 1.5 > widths[1]


def test_the_units_of_the_data_do_not_change_the_verdict():
    data = sample(wave=9)
    first, second = (
        spplus.assess(f"y ~ x + {SPACE}", own, weights="w").bounds.loc["x"]
        for own in (data, pd.DataFrame(data).eval("x = x * 1000 + 5\ny = y / 10\nw = w * 7"))
    )
    assert_allclose(second * [1e4, 1e4, 1, 1], first, rtol=1e-3)


@pytest.mark.sweep(1)
@pytest.mark.parametrize(("villages", "spread"), [(20, 0.05), (250, 0.0003)], ids=["in", "among"])
def test_fine_pattern_within_groups_or_among_small_ones_still_counts(villages, spread):
    random, g, reach = np.random.default_rng(0), np.arange(1000) % villages, 0.04
    sites = random.uniform(size=(villages, 2))[g] + random.normal(0, spread, (1000, 2))
    x, y = (realistic.smooth(random, sites, reach) + random.normal(0, 0.3, 1000) for _ in "xy")
    data = pd.DataFrame(sites, columns=["u", "v"]).assign(x=x, y=y, g=g)
    answer = spplus.assess("y ~ x + s(u, v, k=12)", data, groups="g")
    assert np.ptp(answer.bounds.loc["x"][:2]) > 1.5 * np.ptp(answer.effects.iloc[0][-2:])


def test_the_screen_has_the_bounds_as_ratios_and_a_word_on_a_scale_that_leaves_the_interval():
    answer = spplus.assess("count ~ x + s(u, v, k=8)", sample(wave=9), family="poisson")
    row = next(line for line in str(answer).splitlines() if " to " in line and line[0] == "x")
    _, low, high, ratio_low, _, ratio_high, _, robustness = row.split()
    bounds = answer.bounds.loc["x"]
    assert_allclose(np.array([low, high], float), bounds[:2], rtol=1e-3)
    assert_allclose(np.array([ratio_low, ratio_high], float), np.exp(bounds[:2]), rtol=5e-3)
    assert robustness == f"{bounds.robustness_value:.1%}"
    assert answer.scales.estimate.max() > answer.effects.conf_high["x"]
    assert check(answer, "scale").passed
    assert "which may be chance" in " ".join(str(answer).split())


def test_the_span_of_a_nearly_singular_basis_does_not_depend_on_rounding():
    x = np.linspace(0, 1, 60)
    bumps = np.exp(-np.square(x[:, None] - np.linspace(0, 1, 40)) / 0.05)
    bumps /= np.linalg.norm(bumps, axis=0)
    Q, other = (bumps @ into_span(bumps * (1 + 1e-15 * sign * np.arange(40))) for sign in (-1, 1))
    assert Q.shape[1] == np.linalg.matrix_rank(bumps, tol=1e-7) < 40
    assert_allclose(Q @ Q.T, other @ other.T, atol=1e-6)


def test_the_rows_of_a_site_count_in_the_bounds_by_their_weights():
    """Two rows at a site say of its pattern what their weighted mean says, with both weights."""
    sites = sample(wave=9)
    rng = np.random.default_rng(1)
    share, apart = rng.uniform(0.05, 0.3, len(sites)), rng.normal(0, 5, len(sites))
    light = sites.assign(w=sites.w * share, y=sites.y + apart * (1 - share))
    heavy = sites.assign(w=sites.w * (1 - share), y=sites.y - apart * share)

    def bias(data):
        answer = spplus.assess("y ~ x + s(u, v, k=16, fx=TRUE)", data, weights="w")
        return answer.bounds.high["x"] - answer.effects.conf_high["x"], answer.scales.k.tolist()

    with mock.patch.object(Ladder, "sizes", return_value=[8, 16, 32, 64]):
        (of_means, ks), (of_rows, same_ks) = bias(sites), bias(pd.concat([light, heavy]))
    assert ks == same_ks
    assert of_means > 0
    assert of_rows == pytest.approx(of_means)
