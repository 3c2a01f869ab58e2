"""Simulated tables with a spatially confounded covariate, and a response of any family."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial import Delaunay, KDTree

from spplus.matrices.arrays import FloatArray

COORDINATES = ("x", "y", "t")
Draw = Callable[[np.random.Generator, FloatArray], FloatArray]

_TRIALS = 12
# Each function draws a response from a linear predictor of about unit size. The means stay well
# inside their range, so that every link of the family can fit them.
RESPONSES: dict[str, Draw] = {
    "normal": lambda rng, eta: rng.normal(eta, 0.5),
    "positive": lambda rng, eta: rng.gamma(12, (4 + 3 * np.tanh(eta / 2)) / 12),
    "waiting": lambda rng, eta: rng.exponential(np.exp(eta)),
    "count": lambda rng, eta: rng.poisson(np.exp(1 + 0.6 * eta)),
    "large_count": lambda rng, eta: rng.poisson(25 + 15 * np.tanh(eta / 2)),
    "clumped": lambda rng, eta: rng.poisson(rng.gamma(3, np.exp(1.5 + 0.6 * eta) / 3)),
    "binary": lambda rng, eta: rng.binomial(1, special.expit(0.8 * eta)),
    "successes": lambda rng, eta: rng.binomial(_TRIALS, 0.3 + 0.2 * np.tanh(eta / 2)),
}
# These responses use a separate random stream, so that the other columns do not depend on them.
_MORE_RESPONSES: dict[str, Draw] = {
    "amount": lambda rng, eta: rng.gamma(
        1.5 * rng.poisson(np.exp(0.3 + 0.4 * eta)), np.exp(eta / 4)
    ),
    "wild": lambda rng, eta: eta + 0.4 * rng.standard_t(5, len(eta)),
    "share": lambda rng, eta: rng.beta(6 + 4 * np.tanh(eta / 2), 6 - 4 * np.tanh(eta / 2)),
}
_TWO_COLUMNS = "cbind(successes, trials - successes)"

# Each short name gives a family, and the response that suits that family.
FAMILIES = {
    "gaussian": ("gaussian", "normal"),
    "gaussian-log": ("gaussian(link=log)", "positive"),
    "poisson": ("poisson", "count"),
    "quasipoisson": ("quasipoisson", "clumped"),
    "binary": ("binomial", "binary"),
    "binomial": ("binomial", _TWO_COLUMNS),
    "quasibinomial": ("quasibinomial", _TWO_COLUMNS),
    "gamma": ("Gamma", "positive"),
    "inverse-gaussian": ("inverse.gaussian", "positive"),
    "exponential": ("exponential", "waiting"),
    "nb": ("nb", "clumped"),
    "negbin": ("negbin(3)", "clumped"),
}
OTHER_LINKS = {
    f"{family.lower().replace('.', '-')}-{link}": (f"{family}(link={link})", response)
    for family, response, links in [
        ("gaussian", "positive", ["inverse"]),
        ("poisson", "large_count", ["identity", "sqrt"]),
        ("binomial", _TWO_COLUMNS, ["probit", "cloglog", "cauchit", "log"]),
        ("Gamma", "positive", ["log", "identity"]),
        ("inverse.gaussian", "positive", ["log", "inverse", "identity"]),
        ("nb", "clumped", ["sqrt"]),
    ]
    for link in links
}


MORE_FAMILIES = {
    "tw": ("tw", "amount"),
    "tw-sqrt": ("tw(link=sqrt)", "amount"),
    "tweedie": ("Tweedie(p=1.4, link=log)", "amount"),
    "scat": ("scat", "wild"),
    "scat-log": ("scat(link=log)", "positive"),
    "betar": ("betar", "share"),
    "betar-probit": ("betar(link=probit)", "share"),
}


def simulate_table(
    rng: np.random.Generator, n: int, dimension: int = 2, signal: float = 1.0
) -> pd.DataFrame:
    """Simulate a table of n sites, with covariates and a response for every family.

    The covariate `a` shares a spatial field with the responses, `b` has little to do with location,
    and `g` is a factor. `season` and `block` are for smooths that are not spatial. `signal` scales
    the effects of the fields, of `season` and of `block`.
    """
    sites = rng.uniform(size=(n, len(COORDINATES)))
    confounder, second_field = (_field(rng, sites[:, :dimension]) for _ in range(2))
    season, block = rng.uniform(size=n), rng.permutation(n) % 8
    level = rng.permutation(n) % 3
    a, b = 0.6 * confounder + rng.normal(0, 0.6, n), 0.3 * second_field + rng.normal(size=n)
    smooth = 0.6 * second_field - 0.5 * confounder + 0.4 * np.sin(2 * np.pi * season)
    eta = 0.5 * a - 0.2 * b + 0.2 * (level - 1) + signal * (smooth + rng.normal(0, 0.3, 8)[block])
    (separate_rng,) = rng.spawn(1)
    return pd.DataFrame(
        {
            **dict(zip(COORDINATES, sites.T, strict=True)),
            **{"a": a, "b": b, "season": season},
            "g": [f"g{code}" for code in level],
            "block": [f"b{code}" for code in block],
            "w": rng.uniform(0.3, 3, n),
            "shift": rng.normal(0, 0.1, n),
            "trials": _TRIALS,
            **{name: draw(rng, eta) for name, draw in RESPONSES.items()},
            **{name: draw(separate_rng, eta) for name, draw in _MORE_RESPONSES.items()},
        }
    )


def divide_into_areas(table: pd.DataFrame, count: int) -> tuple[list[str], dict[str, list[str]]]:
    """Divide the map into areas, and return each row's area and each area's neighbours.

    The areas are the Voronoi cells around the sites of the first `count` rows.
    """
    sites = table[["x", "y"]].to_numpy()
    names = [f"area{index:02}" for index in range(count)]
    starts, others = Delaunay(sites[:count]).vertex_neighbor_vertices
    neighbours = {
        name: [names[other] for other in sorted(others[starts[index] : starts[index + 1]])]
        for index, name in enumerate(names)
    }
    return [names[index] for index in KDTree(sites[:count]).query(sites)[1]], neighbours


def _field(rng: np.random.Generator, sites: FloatArray) -> FloatArray:
    """Draw a smooth random field of unit variance at the sites, as a sum of waves."""
    waves = 8
    frequencies = rng.normal(0, 4, (sites.shape[1], waves))
    phases = rng.uniform(0, 2 * np.pi, waves)
    return np.sqrt(2 / waves) * np.cos(sites @ frequencies + phases).sum(axis=1)
