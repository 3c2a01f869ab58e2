"""Moran's I against Cliff and Ord's moments, and against simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import spplus
from spplus.diagnostics import moran_moments
from spplus.results import robust

SIDE = 8
ROOK = {
    f"c{i}": [
        f"c{j}"
        for j in range(SIDE**2)
        if abs(i // SIDE - j // SIDE) + abs(i % SIDE - j % SIDE) == 1
    ]
    for i in range(SIDE**2)
}


@pytest.fixture
def lattice():
    rng, cells = np.random.default_rng(2), np.arange(SIDE**2)
    frame = pd.DataFrame({"cell": list(ROOK), "east": cells // SIDE, "north": cells % SIDE})
    frame["a"] = rng.normal(size=len(frame))
    return frame.assign(y=frame["a"] + np.sin(frame["east"]) + rng.normal(size=len(frame)))


def nearest(data, count):
    distances = cdist(*[data[["east", "north"]]] * 2) + np.diag(np.full(len(data), np.inf))
    links = distances <= np.sort(distances)[:, [count - 1]]
    return links / links.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("block", [7, 8192])
@pytest.mark.parametrize("k", [0, 30])  # most of 40 sites' df, so the traces go by sites
def test_regression_residuals_have_cliff_and_ords_moments(survey, engine, block, k, monkeypatch):
    monkeypatch.setattr(moran_moments, "_BLOCK_SITES", block)
    monkeypatch.setattr(robust, "_BLOCK_ROWS", block)
    survey, smooth = (survey[:40], f" + s(east, north, k={k}, fx=TRUE)") if k else (survey, "")
    fit = spplus.gam("y ~ a + b" + smooth, survey, engine=engine)
    X, e, W = fit.predict(type="lpmatrix").to_numpy(), fit.resid.to_numpy(), nearest(survey, 5)
    M, df = np.eye(len(X)) - X @ np.linalg.pinv(X), len(X) - X.shape[1]
    mean = np.trace(M @ W) / df
    second = np.trace(M @ W @ M @ W.T) + np.trace(M @ W @ M @ W) + np.trace(M @ W) ** 2
    result = spplus.morans_i(fit, 5, location=["east", "north"])
    assert result.statistic == pytest.approx(e @ W @ e / (e @ e))
    assert result.expected == pytest.approx(mean)
    assert result.variance == pytest.approx(second / (df * (df + 2)) - mean**2)
    assert result.p_value == pytest.approx(stats.norm.sf(result.z))
    assert ("missed some spatial pattern" in result.statement) == (not k)


def test_a_mean_alone_gives_the_textbook_moments(lattice):
    result = spplus.morans_i(spplus.gam("y ~ 1", lattice), ROOK, location="cell")
    W, n = np.array([[(b in near) / len(near) for b in ROOK] for near in ROOK.values()]), SIDE**2
    S1, S2 = np.sum((W + W.T) ** 2) / 2, np.sum((W.sum(0) + W.sum(1)) ** 2)
    second = (n**2 * S1 - n * S2 + 3 * n**2) / (n**2 * (n**2 - 1))
    assert result.expected == pytest.approx(-1 / (n - 1))
    assert result.variance == pytest.approx(second - result.expected**2)


def test_penalised_moments_match_draws_from_the_model(survey):
    fit = spplus.gam("y ~ a + s(east, north, k=60)", survey, sp=[0.01])
    X = fit.predict(type="lpmatrix").to_numpy()
    M = np.eye(len(X)) - X @ fit.cov_params().to_numpy() @ X.T / fit.scale
    e = np.random.default_rng(0).multivariate_normal(np.zeros(len(X)), M, 4000, method="eigh")
    draws = np.sum(e @ nearest(survey, 8) * e, axis=1) / np.sum(e**2, axis=1)
    result = spplus.morans_i(fit)
    assert result.expected == pytest.approx(draws.mean(), abs=0.1 * draws.std())
    assert result.variance == pytest.approx(draws.var(), rel=0.1)


@pytest.mark.parametrize("model", ["gam", "spatial_plus", "gsem"])
def test_a_basis_that_holds_the_field_passes_and_a_small_one_fails(survey, model):
    survey["y"] += 2 * np.sin(8 * survey["east"])
    small, large = (
        spplus.morans_i(getattr(spplus, model)(f"y ~ a + b + s(east, north, k={k})", survey))
        for k in (6, 60)
    )
    assert small.p_value < 1e-6 < 0.01 < large.p_value


def test_tied_distances_do_not_depend_on_the_order_of_rows(lattice):
    first, second = (
        spplus.morans_i(spplus.gam("y ~ a", data), 3, location=data[["east", "north"]])
        for data in (lattice, lattice.sample(frac=1, random_state=1))
    )
    assert first.z == pytest.approx(second.z)


def test_rows_at_one_site_are_pooled(lattice):
    spread = pd.concat([lattice.assign(y=lattice["y"] + shift) for shift in (-1, 1)])
    once, twice = (
        spplus.morans_i(spplus.gam("y ~ a", data), location=["east", "north"])
        for data in (lattice, spread)
    )
    assert (twice.n_sites, twice.z) == (SIDE**2, pytest.approx(once.z))


def test_rows_without_weight_take_no_part(lattice):
    weighted = spplus.gam("y ~ a", lattice, weights=1.0 * (lattice.index >= 10))
    dropped = spplus.gam("y ~ a", lattice.iloc[10:])
    for neighbours, location in [(ROOK, "cell"), (4, ["east", "north"])]:
        first, second = (
            spplus.morans_i(f, neighbours, location=location) for f in (weighted, dropped)
        )
        assert first.z == pytest.approx(second.z)


def test_a_markov_field_brings_its_own_neighbours(lattice, engine):
    formula = 'y ~ a + s(cell, bs="mrf", k=30, xt=list(nb=nb))'
    fit = spplus.gam(formula, lattice, env={"nb": ROOK}, method="REML", engine=engine)
    assert spplus.morans_i(fit) == spplus.morans_i(fit, ROOK, location=lattice["cell"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "where its rows are"),
        ({"location": "cell"}, "Areas have no distances"),
        ({"location": ["east", "north"], "neighbours": ROOK}, "needs the area of each row"),
        ({"location": ["east", "north"], "neighbours": 0}, "whole number"),
        ({"location": ["east", "north"], "neighbours": 63}, "Ask for fewer"),
        ({"location": "cell", "neighbours": {"c0": []}}, "has areas that `neighbours` lacks"),
        ({"location": "cell", "neighbours": {cell: [] for cell in ROOK}}, "No two sites"),
        ({"location": np.zeros((5, 2))}, "has 5 values"),
    ],
)
def test_bad_arguments(lattice, arguments, message):
    with pytest.raises(spplus.InputError, match=message):
        spplus.morans_i(spplus.gam("y ~ a", lattice), **arguments)
