"""Designs that look like real studies: surveys, panels, districts, and faults to be found.

Each takes a seed. The covariate is `x`, the response `y` and the site `u`, `v`. A column `g` is the
natural cluster, and `t` the year.
"""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special
from scipy.spatial.distance import cdist

import spplus
from validation.studies.published import Replicate

FORMULA, BETA = "y ~ x + s(u, v, k=60)", 0.5
_PANEL = "y ~ x + factor(t) + s(u, v, k=60)"


def _replicate(sites, x, y, formula=FORMULA, options: Any = None, **others) -> Replicate:
    data = pd.DataFrame({"u": sites[:, 0], "v": sites[:, 1], "x": x, "y": y, **others})
    return Replicate(data, BETA, formula, options or {})


def _start(tag, seed, n):
    rng = np.random.default_rng([tag, seed])
    return rng, rng.uniform(size=(n, 2))


def _standard(values):
    return (values - values.mean()) / values.std()


def smooth(rng, sites, reach=0.2, waves=200):
    """A standardised field of correlation exp(−d² / 2 reach²). k = 60 holds a reach of 0.2."""
    angles = sites @ rng.normal(size=(sites.shape[1], waves)) / reach
    return _standard(np.cos(angles + rng.uniform(0, 2 * np.pi, waves)).sum(axis=1))


def rough(rng, sites, reach, count=1):
    """Independent fields of correlation exp(−d / reach), one a row."""
    correlation = np.exp(-cdist(sites, sites) / reach) + 1e-9 * np.eye(len(sites))
    return (linalg.cholesky(correlation, lower=True) @ rng.normal(size=(len(sites), count))).T


def _confounded(rng, sites, own=0.6):
    """A smooth confounder, and an exposure made of it, a field of its own and noise."""
    z = smooth(rng, sites)
    return z, 0.7 * z + 0.4 * smooth(rng, sites) + own * rng.normal(size=len(sites))


# With no bias


def binary(seed):
    rng, sites = _start(101, seed, 800)
    z, x = _confounded(rng, sites)
    y = rng.binomial(1, special.expit(-0.5 + BETA * x + 0.8 * z))
    return _replicate(sites, x, y, options={"family": "binomial"})


def overdispersed(seed):
    rng, sites = _start(102, seed, 500)
    z, x = _confounded(rng, sites)
    y = rng.poisson(np.exp(1.5 + BETA * x + 0.3 * z) * rng.gamma(3, 1 / 3, 500))
    return _replicate(sites, x, y, options={"family": "poisson"})


def households(seed):
    """A coin is tossed for each of 200 households of three."""
    rng, homes = _start(103, seed, 200)
    g = np.repeat(np.arange(200), 3)
    x = rng.binomial(1, 0.5, 200)[g]
    y = BETA * x + (smooth(rng, homes) + 0.7 * rng.normal(size=200))[g] + rng.normal(size=600)
    return _replicate(homes[g], x, y)


def districts(seed, groups=None):
    """People with their own addresses, an exposure by district (40), and district effects."""
    rng, sites = _start(106, seed, 600)
    g = cdist(sites, rng.uniform(size=(40, 2))).argmin(axis=1)
    z = smooth(rng, sites)
    mean = np.bincount(g, z, 40) / np.maximum(np.bincount(g, minlength=40), 1)
    x = (0.7 * mean + 0.6 * rng.normal(size=40))[g]
    y = BETA * x + z + 0.4 * rng.normal(size=40)[g] + rng.normal(size=600)
    return _replicate(sites, x, y, options={"groups": groups}, g=g)


def villages(seed, groups=None):
    """100 villages around 8 towns, with 6 households each at their own coordinates."""
    rng, towns = _start(108, seed, 8)
    centres = towns[rng.integers(8, size=100)] + 0.08 * rng.normal(size=(100, 2))
    g = np.repeat(np.arange(100), 6)
    sites = centres[g] + 0.003 * rng.normal(size=(600, 2))
    z, x = _confounded(rng, sites, 0.3)
    x = x + 0.5 * rng.normal(size=100)[g]
    y = BETA * x + z + 0.5 * rng.normal(size=100)[g] + rng.normal(size=600)
    return _replicate(sites, x, y, options={"groups": groups}, g=g)


def fine_errors(seed, n=600, k=60):
    """x and the errors have independent fields that are finer than the basis."""
    rng, sites = _start(111, seed, n)
    of_x, of_y = rough(rng, sites, 0.05, 2)
    x = smooth(rng, sites) + of_x + 0.2 * rng.normal(size=n)
    y = BETA * x + smooth(rng, sites) + of_y + 0.4 * rng.normal(size=n)
    return _replicate(sites, x, y, f"y ~ x + s(u, v, k={k})")


def globe(seed):
    """The same on the whole sphere."""
    rng, sites = _start(114, seed, 400)
    lat, lon = np.arcsin(2 * sites[:, 0] - 1), 2 * np.pi * (sites[:, 1] - 0.5)
    points = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    (of_x, of_y), z = rough(rng, points, 0.2, 2), smooth(rng, points, 0.8)
    x = z + of_x + 0.2 * rng.normal(size=400)
    y = BETA * x + z + of_y + 0.4 * rng.normal(size=400)
    return _replicate(np.degrees([lat, lon]).T, x, y, 'y ~ x + s(u, v, bs="sos", k=40)')


@cache
def _counties():
    table = spplus.load_dataset("nc_sids")
    sites = table[["x", "y"]].to_numpy()
    return sites / np.ptp(sites[:, 0]), table["county"], {"nb": spplus.load_neighbours("nc_sids")}


def counties(seed):
    """The same on North Carolina's 100 counties, of which the model knows only the neighbours."""
    rng, (sites, county, env) = np.random.default_rng([115, seed]), _counties()
    of_x, of_y = rough(rng, sites, 0.06, 2)
    x, y = of_x + 0.3 * rng.normal(size=100), of_y + 0.4 * rng.normal(size=100)
    formula = 'y ~ x + s(g, bs="mrf", k=15, xt=list(nb=nb))'
    return _replicate(sites, x, BETA * x + y, formula, {"env": env}, g=county)


@cache
def _boston():
    table = spplus.load_dataset("boston")
    return _standard(table["NOX"].to_numpy()), table[["x", "y"]].to_numpy()


def boston_noise(seed):
    """Boston's real NOX, and an outcome of spatial noise of range 2 km."""
    rng, (x, sites) = np.random.default_rng([113, seed]), _boston()
    return _replicate(
        sites, x, BETA * x + rough(rng, sites, 2.0)[0] + 0.5 * rng.normal(size=len(x))
    )


def _panel(tag, seed):
    rng, sites = _start(tag, seed, 120)
    return rng, sites, np.tile(np.arange(120), 5), np.repeat(np.arange(5), 120)


def visits(seed, shared=0.0):
    """Five visits to 120 sites, whose own levels of x and y have the correlation `shared`."""
    rng, sites, g, t = _panel(116, seed)
    (z, x), (own, other) = _confounded(rng, sites, 0), rng.normal(size=(2, 120))
    x = (x + 0.6 * own)[g] + 0.4 * rng.normal(size=600)
    level = z + 0.7 * (shared * own + np.sqrt(1 - shared**2) * other)
    y = BETA * x + level[g] + 0.7 * rng.normal(size=600)
    return _replicate(sites[g], x, y, _PANEL, {"covariates": "x"}, t=t)


# With a confounder that the model misses


def moving_confounder(seed, formula=_PANEL, drifts=True):
    """120 sites in 5 years. The confounder drifts across the map, or is new each year."""
    rng, sites, g, t = _panel(112, seed)
    if drifts:
        z = smooth(rng, sites[g] - 0.08 * t[:, None] * [1, 0.5], 0.25)
    else:
        z = np.concatenate([smooth(rng, sites, 0.3) for _ in range(5)])
    x = 0.7 * z + 0.4 * smooth(rng, sites)[g] + 0.6 * rng.normal(size=600)
    y = BETA * x + z + rng.normal(size=600)
    return _replicate(sites[g], x, y, formula, {"covariates": "x"}, t=t, g=g)


def small_basis(seed):
    """A smooth confounder, and k = 15 for it."""
    rng, sites = _start(117, seed, 600)
    z = smooth(rng, sites, 0.12)
    x = 0.7 * z + 0.6 * rng.normal(size=600)
    return _replicate(sites, x, BETA * x + z + rng.normal(size=600), "y ~ x + s(u, v, k=15)")


def fine_confounder(seed, size=0.5, noise=1.0):
    """x and y share a field that is finer than the basis."""
    rng, sites = _start(118, seed, 600)
    (z, x), fine = _confounded(rng, sites), smooth(rng, sites, 0.04)
    x = x + 0.5 * fine
    return _replicate(sites, x, BETA * x + z + size * fine + noise * rng.normal(size=600))


# With an effect that one slope does not give


def varying(seed):
    """The effect rises from west to east, where x varies more. `beta` is its mean."""
    rng, sites = _start(119, seed, 600)
    z, x = _confounded(rng, sites, 0.3 + 0.6 * sites[:, 0])
    return _replicate(sites, x, (BETA + 3 * (sites[:, 0] - 0.5)) * x + z + rng.normal(size=600))


def curved(seed):
    """`beta` is the mean slope between the quartiles."""
    rng, sites = _start(120, seed, 600)
    z, x = _confounded(rng, sites)
    low, high = np.quantile(x, [0.25, 0.75])
    made = _replicate(sites, x, 2 * np.tanh(x) + 0.2 * x**2 + z + rng.normal(size=600))
    return made._replace(
        beta=2 * (np.tanh(high) - np.tanh(low)) / (high - low) + 0.2 * (low + high)
    )


def slip(seed):
    """A misplaced decimal point in one row."""
    rng, sites = _start(121, seed, 400)
    z, x = _confounded(rng, sites)
    y, row = BETA * x + z + rng.normal(size=400), np.argmax(x - 0.7 * z)
    y[row] += 40
    return _replicate(sites, x, y)
