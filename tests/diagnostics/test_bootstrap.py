"""The bootstrap against the sandwich that it should approach, and against refits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spplus
from spplus.diagnostics import resampling
from spplus.results.places import Places

FORMULA = "y ~ a + s(east, north, k=12)"


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        ("null", f"{FORMULA} + s(t, k=5)", {}),
        ("spatial", "y ~ soil + a + s(east, north, k=12) + s(east, k=5)", {"select": True}),
        ("rsr", "count ~ a + offset(b / 9) + te(east, north, k=3)", {"family": "poisson"}),
        ("gsem", f"{FORMULA} + s(t, k=5)", {"weights": "w", "method": "REML"}),
        ("spatial_plus", "y ~ a + b + s(east, north, k=12, sp=0.1)", {"offset": "t"}),
        ("spatial_plus", "count ~ a + s(east, north, k=12)", {"family": "poisson"}),
        ("augmented", "size ~ a + s(east, north, k=12)", {"family": "Gamma(link=log)"}),
        ("spatial_plus", "cbind(hits, trials - hits) ~ a + s(east, north)", {"family": "binomial"}),
    ],
)
def test_a_resample_of_every_row_once_gives_the_estimate(
    survey, monkeypatch, model, formula, options
):
    def shuffled(members, copies, random):
        return random.permutation(len(survey)), 1

    monkeypatch.setattr(resampling, "_resample", shuffled)
    result = spplus.bootstrap(formula, survey, model, replicates=2, **options)
    expected = result.fit.tidy()
    assert list(result.draws.columns) == list(expected.index)
    assert_allclose((result.draws - expected["estimate"]) / expected["std_error"], 0, atol=1e-5)


def test_rows_see_uneven_noise(survey):
    rng = np.random.default_rng(1)
    survey["a"] = rng.normal(size=len(survey))
    survey["y"] = survey["a"] * (1 + rng.normal(size=len(survey)))
    result = spplus.bootstrap("y ~ a", survey, "spatial", replicates=300)
    # Here the estimate's variance is Σa⁴ / (Σa²)², about three times the model's.
    expected = np.sqrt(np.sum(survey["a"] ** 4)) / np.sum(survey["a"] ** 2)
    assert result.tidy().loc["a", "std_error"] == pytest.approx(expected, rel=0.25)
    assert result.tidy().loc["a", "std_error"] > 1.3 * result.fit.bse["a"]


def test_blocks_see_through_copied_rows(survey):
    """Four copies of each row hold no more than one, which only whole blocks reflect."""
    copies = pd.concat([survey.assign(original=range(len(survey)))] * 4)
    once = spplus.bootstrap("y ~ a", survey, "spatial", replicates=20)
    blocks = spplus.bootstrap("y ~ a", copies, "spatial", replicates=20, blocks="original")
    assert_allclose(blocks.draws, once.draws)
    assert_allclose(blocks.tidy(), once.tidy())


def test_it_is_seeded(survey):
    first, again, other = (
        spplus.bootstrap(FORMULA, survey, replicates=3, blocks=12, seed=seed) for seed in (5, 5, 6)
    )
    assert first.draws.equals(again.draws)
    assert not first.draws.equals(other.draws)
    assert "3 resamples of 12 blocks" in str(first)
    assert_allclose(np.diag(first.cov_params()), first.tidy()["std_error"] ** 2)


def test_blocks_of_a_square_grid_are_squares_that_keep_sites_whole():
    sites = np.array([(east, north) for east in range(8) for north in range(8)] * 2, dtype=float)
    blocks = Places.at(sites).blocks(np.arange(len(sites)), 16)
    assert np.array_equal(pd.factorize(blocks)[0], pd.factorize((sites // 2) @ [4, 1])[0])
    assert set(np.bincount(Places.at(sites).blocks(np.arange(len(sites)), 7)) // 2) == {9, 10}


def test_resamples_that_miss_a_rare_level_are_counted(survey):
    survey["rare"] = np.arange(len(survey)) < 2
    with pytest.warns(spplus.SpplusWarning, match="could not be fitted.*rare"):
        result = spplus.bootstrap("y ~ rare", survey, "spatial", replicates=40, seed=2)
    random = np.random.default_rng(2)
    missed = sum(random.integers(240, size=240).min() >= 2 for _ in range(40))
    assert (result.n_failed, len(result.draws)) == (missed, 40 - missed)


def test_it_stops_if_most_resamples_fail(survey):
    survey["rare"] = pd.Categorical(np.minimum(np.arange(len(survey)), 8))
    with pytest.raises(spplus.FitError, match="could not be fitted"):
        spplus.bootstrap("y ~ rare", survey, "spatial", replicates=6)


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        (FORMULA, {"replicates": 1}, "`replicates` must be a whole number"),
        (FORMULA, {"seed": None}, "`seed` must be a whole number"),
        (FORMULA, {"blocks": 2.5}, "`blocks` must be a whole number"),
        (FORMULA, {"blocks": 999}, "more than the 240 distinct sites"),
        (FORMULA, {"blocks": np.zeros(240)}, "every row in one block"),
        (FORMULA, {"engine": "mgcv"}, 'needs engine="native"'),
        (FORMULA, {"model": "plus"}, "no model 'plus'"),
        ('y ~ a + s(soil, bs="re")', {"blocks": 20}, "needs a spatial smooth of coordinates"),
    ],
)
def test_bad_arguments(survey, formula, arguments, message):
    with pytest.raises(spplus.InputError, match=message):
        spplus.bootstrap(formula, survey, **arguments)
