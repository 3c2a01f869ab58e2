"""Simulated data against the theory of their design."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import spplus
from spplus import InputError, Scenario, simulate
from spplus.study.region import gabriel_neighbours
from spplus.study.simulation import checksum

SMALL = Scenario(n=80, k=15)
# Distances from the first site, on a map whose longer side is 10.
DISTANCES = np.array([0, 0.25, 0.5, 1, 5, 10])
SITES = np.column_stack([[0, 0.25, 0, 1, 3, 10], [0, 0, 0.5, 0, 4, 0]])


def small(**settings):
    return dataclasses.replace(SMALL, **settings)


def spherical(h):
    return np.where(h < 1, 1 - 1.5 * h + 0.5 * h**3, 0)


def many(scenario, count=1200):
    frames = [simulate(scenario, 1, replicate) for replicate in range(count)]
    return (np.array([frame[name].to_numpy() for frame in frames]) for name in ("x", "f"))


def assert_covariance(first, second, expected):
    """Of the first site's value with each site's, within four Monte Carlo errors."""
    products = first[:, :1] * second
    assert np.all(np.abs(products.mean(axis=0) - expected) < 4 * stats.sem(products))


def test_the_defaults_are_the_papers():
    scenario, frame = Scenario(), simulate(Scenario(), 0)
    assert scenario.formula == "y ~ x + s(t1, t2, k=300)"
    assert len(frame.drop_duplicates(["t1", "t2"])) == len(frame) == 1000
    assert np.isin(frame[["t1", "t2"]], np.linspace(0, 10, 50)).all()
    np.testing.assert_allclose(frame.mu, 3 * frame.x + frame.f, atol=1e-12)
    assert stats.kstest(frame.y - frame.mu, "norm").pvalue > 0.001


@pytest.mark.slow
def test_the_papers_fields_have_its_covariances_whatever_the_unit_of_the_sites():
    x, f = many(Scenario(sites=1000 * SITES + 5e5, k=4, smooth_fields=False))
    broad = np.exp(-DISTANCES / 5)
    assert_covariance(x, x, 0.25 * broad + 0.01 * (DISTANCES == 0))
    assert_covariance(x, f, -0.5 * broad)
    assert_covariance(f, f, broad + spherical(DISTANCES))


def test_confounding_is_a_correlation_at_each_scale():
    scales = {"confounding": 0.5, "fine_confounding": -0.6, "fine_in_x": 1, "broad_in_f": 2}
    x, f = many(Scenario(sites=SITES, k=4, smooth_fields=False, power=2, fine_range=2, **scales))
    broad, fine = np.exp(-((DISTANCES / 5) ** 2)), spherical(DISTANCES / 2)
    assert_covariance(x, f, -0.5 * broad + 0.6 * fine)
    assert_covariance(f, f, 4 * broad + fine)


@pytest.mark.parametrize("basis", ["tp", "ts", "gp", "mrf"])
def test_replaced_fields_lie_in_the_span_of_the_basis(basis):
    def unexplained(scenario):
        frame = simulate(scenario, 2)
        formula = scenario.formula.replace("y ~ x +", "x ~")
        X = np.asarray(spplus.gam(formula, frame, env=frame.attrs).predict(type="lpmatrix"))
        return np.abs(frame.f - X @ np.linalg.lstsq(X, frame.f, rcond=None)[0]).max()

    assert unexplained(small(basis=basis)) < 1e-8
    assert unexplained(small(basis=basis, smooth_fields=False)) > 0.5


@pytest.mark.r
def test_a_replaced_field_is_mgcvs_fit_to_it(r):
    one_field = {"n": 200, "k": 40, "fine_in_f": 0}
    rough = simulate(Scenario(smooth_fields=False, **one_field), 3)
    expected = r("fitted(gam(f ~ s(t1, t2, k=40), data=d))", d=rough)
    np.testing.assert_allclose(simulate(Scenario(**one_field), 3).f, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("settings", "mean", "variance"),
    [
        ({"sigma_y": 2}, lambda eta: eta, lambda mu: 4),
        ({"family": "poisson"}, np.exp, lambda mu: mu),
        ({"family": "exponential"}, np.exp, lambda mu: mu**2),
        (
            {"family": "binomial", "trials": 7},
            lambda eta: 7 * special.expit(eta),
            lambda mu: mu * (1 - mu / 7),
        ),
    ],
)
def test_responses_have_their_familys_mean_and_variance(settings, mean, variance):
    scenario = small(beta=2, intercept=0.5, fixed_sites=True, smooth_fields=False, **settings)
    rows = pd.concat(simulate(scenario, 4, replicate) for replicate in range(100))
    np.testing.assert_allclose(rows.mu, mean(0.5 + 2 * rows.x + rows.f))
    pearson = (rows.y - rows.mu) / np.sqrt(variance(rows.mu))
    assert abs(pearson.mean()) < 4 * pearson.sem()
    assert abs((pearson**2).mean() - 1) < 4 * (pearson**2).sem()


def test_uneven_noise_follows_the_covariates_own_noise():
    even, uneven = (simulate(small(broad_in_x=0, uneven_noise=share), 5) for share in (0, 0.7))
    ratio = (uneven.y - uneven.mu) / (even.y - even.mu)
    np.testing.assert_allclose(ratio**2, 0.3 + 0.7 * (even.x / 0.1) ** 2)


def test_data_depend_on_the_seed_and_the_number_alone():
    first = simulate(SMALL, 1, 2)
    others = [simulate(SMALL, seed, replicate) for seed, replicate in [(2, 1), (1, 3), (2**70, 2)]]
    np.random.seed(0)
    pd.testing.assert_frame_equal(simulate(SMALL, 1, 2), first, check_exact=True)
    assert len({checksum(frame) for frame in [first, *others]}) == 4


@pytest.mark.parametrize("fixed", [True, False])
def test_sites_are_drawn_again_unless_they_are_fixed(fixed):
    first, second = (simulate(small(fixed_sites=fixed), 0, replicate) for replicate in (0, 1))
    assert first.t2.equals(second.t2) == fixed
    assert not first.f.equals(second.f)


def test_a_users_sites_keep_their_order_and_may_repeat():
    sites = spplus.load_dataset("boston")[["x", "y"]].iloc[[*range(60), 0]]
    frame = simulate(Scenario(sites=sites, k=10), 0)
    np.testing.assert_array_equal(frame[["t1", "t2"]], sites)
    assert frame.f.iloc[-1] == pytest.approx(frame.f.iloc[0])
    frame.loc[:, "t1"] = 0.0
    np.testing.assert_array_equal(simulate(Scenario(sites=sites, k=10), 0).t1, sites.x)


def test_the_areas_of_a_full_grid_have_the_rooks_neighbours():
    grid = 0.1 * np.array([(row, column) for row in range(4) for column in range(5)])
    steps = np.abs(grid[:, np.newaxis] - grid).sum(axis=2)
    expected = [tuple(f"a{i + 1}" for i in np.flatnonzero(np.isclose(row, 0.1))) for row in steps]
    assert list(gabriel_neighbours(grid).values()) == expected


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n": 2501}, "2,500 points"),
        ({"n": 100}, "k=300 is too large"),
        ({"n": 100.5}, "`n` must be a whole number"),
        ({"k": True}, "`k` must be a whole number"),
        ({"beta": float("nan")}, "`beta` must be a finite number"),
        ({"beta": "3"}, "`beta` must be a finite number"),
        ({"sigma_x": 0}, "`sigma_x` must be positive"),
        ({"confounding": 2}, "from -1 to 1"),
        ({"power": 3}, "from 0 to 2"),
        ({"family": "gamma"}, "'gaussian', 'poisson', 'exponential', 'binomial'"),
        ({"family": "poisson", "uneven_noise": 1}, "`uneven_noise` applies to"),
        ({"trials": 5}, "`trials` applies to"),
        ({"smooth_fields": "no"}, "True or False"),
        ({"sites": SITES, "n": 7}, "6 rows of `sites`"),
        ({"sites": SITES.T}, r"\(rows, 2\)"),
        ({"sites": {"a": [1], "b": [2], "c": [3]}}, "two columns"),
        ({"sites": [["a", "b"]]}, "numbers"),
        ({"sites": [[0, 0], [1, np.nan]]}, "position 1"),
        ({"sites": [[i, 2 * i] for i in range(9)]}, "one line"),
    ],
)
def test_bad_scenarios_are_refused_by_name(settings, message):
    with pytest.raises(InputError, match=message):
        Scenario(**settings)


def test_impossible_draws_are_refused():
    with pytest.raises(InputError, match="Lower `beta`"):
        simulate(small(family="poisson", intercept=100), 0)
    with pytest.raises(InputError, match="`seed`"):
        simulate(SMALL, -1)
    with pytest.raises(InputError, match="memory"):
        simulate(Scenario(n=10**7, grid=10**6), 0)
