"""The simulations of three other papers, written from their descriptions and their seeds."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.spatial.distance import cdist

from spplus.smooths import r_sample
from validation.studies.r_stream import RStream

_ZACCARDI_DRAWS = 150


class Replicate(NamedTuple):
    """A simulated data set, with its true effect and the formula and options to fit it."""

    data: pd.DataFrame
    beta: float
    formula: str
    options: dict[str, Any] = {}  # noqa: RUF012


def gilbert(seed: int, scenario: str = "simple", n: int = 1000) -> Replicate:
    """Simulate one replicate of the design of Gilbert, Datta, Casey and Ogburn.

    The source is bjg345/approaches_confounding_geostatistics, whose seeds are 1 to 500. In the
    scenario "simple" the covariate is mostly noise, and in "smooth" it is a function of location
    alone. In "heterogeneous" the effect varies in space, with mean 1.
    """
    stream = RStream(seed)
    sites = (2 * stream.uniform(2 * n) - 1).reshape(2, n).T
    angle = 2 * np.pi * sites.prod(axis=1)
    confounder, effect = np.sin(angle) + sites.sum(axis=1), np.ones(n)
    if scenario == "simple":
        rest_of_x = 5 * stream.normal(n)
    elif scenario == "smooth":
        rest_of_x = np.cos(angle)
    else:
        rest_of_x, effect = 5 * np.exp(confounder / 2) * stream.normal(n), 1 + confounder
    x = confounder**3 + rest_of_x
    y = effect * x + 3 * confounder + stream.normal(n)
    return Replicate(_frame(sites, x, y), 1.0, "y ~ x + s(u, v, k=200)")


def zaccardi(seed: int, range_x: float = 0.05, range_w: float = 0.5) -> Replicate:
    """Simulate one replicate of the design of Zaccardi, Valentini, Ippoliti and Schmidt.

    The source is czaccard/spatial_confounding_SS. The covariate and the confounder are exponential
    fields whose innovations have correlation 0.5. The sites and x are fixed. The authors'
    replicates are 1 to 100, and later replicates continue the same random streams.
    """
    sites, x, responses = _zaccardi(range_x, range_w, -(-seed // _ZACCARDI_DRAWS) * _ZACCARDI_DRAWS)
    return Replicate(_frame(sites, x, responses[seed - 1]), 2.0, "y ~ x + s(u, v, k=150)")


def wiecha(
    seed: int, x_field: str = "smooth", confounder: str = "smooth", n: int = 1000
) -> Replicate:
    """Simulate one replicate of the design of Wiecha, Hoppin and Reich.

    The source is nbwiecha/Double-Spatial-Regression. `x_field` and `confounder` say whether each
    field is "smooth" or "rough".
    """
    rng = np.random.default_rng([3, seed])
    sites = rng.uniform(size=(n, 2))
    distance = cdist(sites, sites)

    @cache
    def root(kind: str) -> np.ndarray:
        """Return the lower Cholesky factor of the correlation of a smooth or a rough field."""
        if kind == "rough":
            correlation = (1 + distance / 0.072) * np.exp(-distance / 0.072)  # Matérn, ν = 1.5
        else:
            h = np.minimum(0.301187465825 * distance / 0.2, 1)  # Gneiting's function
            correlation = (1 + h * (8 + h * (25 + 32 * h))) * (((1 - h) ** 2) ** 2) ** 2
        return linalg.cholesky(correlation + 1e-10 * np.eye(n), lower=True)

    first, second, x_noise, noise = rng.normal(size=(4, n))
    x = root(x_field) @ first + 0.1 * x_noise
    f = root(confounder) @ (0.5 * first + np.sqrt(0.75) * second)
    return Replicate(_frame(sites, x, 0.5 * x + f + noise), 0.5, "y ~ x + s(u, v, k=300)")


@cache
def _zaccardi(range_x: float, range_w: float, replicates: int, total: int = 550) -> tuple:
    """Return the 500 sites of Zaccardi's design, x, and a row of responses for each replicate."""
    cells = r_sample.sample(64**2, total, seed=231)
    sites = np.column_stack([cells % 64, cells // 64]) / 64
    distance = cdist(sites, sites)
    correlation_x, correlation_w = np.exp(-distance / range_x), np.exp(-distance / range_w)
    field = RStream(5324).normal(total) @ _pivoted_root(correlation_x)
    white = linalg.solve_triangular(linalg.cholesky(correlation_x, lower=True), field, lower=True)
    shared = 0.5 * linalg.cholesky(correlation_w, lower=True) @ white
    size = 0.15 * 2 / np.polyfit(field, shared, 1)[0]  # makes least squares 15% too high
    draws = RStream(334).normal(replicates * total).reshape(replicates, total)
    confounder = size * shared + draws @ _pivoted_root(size**2 * 0.75 * correlation_w)
    x = field + 0.1 * RStream(5462).normal(total)
    noise = 0.5 * RStream(642).normal(replicates * total).reshape(replicates, total)
    return sites[:500], x[:500], (1 + 2 * x + confounder + noise)[:, :500]


def _pivoted_root(covariance: np.ndarray) -> np.ndarray:
    """Return a matrix R with R'R = `covariance`, from a pivoted Cholesky factorisation."""
    upper, pivots, _, _ = linalg.lapack.dpstrf(covariance)
    return np.triu(upper)[:, np.argsort(pivots)]


def _frame(sites: np.ndarray, x: np.ndarray, y: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"u": sites[:, 0], "v": sites[:, 1], "x": x, "y": y})
