"""The distance that a spatial basis stands for, which is its effective bandwidth."""

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

from spplus.assessment.ladder import Ladder
from spplus.assessment.working import WorkingModel
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.tall import TallMatrix
from spplus.matrices.threads import map_blocks
from spplus.results.places import coordinates
from spplus.smooths.sites import distinct_rows
from spplus.tables.levels import as_factor, levels_of
from spplus.tables.neighbours import adjacency, neighbours_in

_MOST_DISTANCES, _AT_ONCE = 2e6, 2**17
_ROUNDING = 1e-14

# Gives the effective bandwidth of a basis that is orthonormal once it is weighted.
Bandwidth = Callable[[TallMatrix], float]


def bandwidths(model: WorkingModel, ladder: Ladder) -> tuple[Bandwidth, str]:
    """Return a function that gives a basis's effective bandwidth, and the unit of that distance.

    The bandwidth is Keller and Szpiro's (2020): the median distance from a site to the nearest site
    at which the first site's column of the projection is negative. On a large map, the median is
    over a sample of sites. Where the smooth has no distances, the function gives
    NaN and the unit is empty.
    """
    predictors, spec = model.request.design.predictors, ladder.spec
    used = np.flatnonzero(model.root)
    variable, xt = predictors.variables[next(iter(spec.variables))], spec.arguments.get("xt")
    distances: Callable[[slice], FloatArray]  # from a run of the sites to the chosen ones
    # A further variable, such as time, is not in the map's unit, so there would be no distances.
    most_variables = max(len(model.places.names), 0 if ladder.is_spatial else 2)
    is_map = len(spec.variables) <= most_variables
    if (
        is_map
        and not ladder.holds_margins
        and (points := coordinates(spec, predictors)) is not None
    ):
        sites = used[distinct_rows(points[used])[0]]
        chosen = _sample(len(sites))
        distances = lambda run: cdist(points[sites[run]], points[sites[chosen]])  # noqa: E731
        is_on_sphere = any(traits.is_on_sphere for traits in spec.traits.values())
        unit = "degrees" if is_on_sphere else "map units"
    elif isinstance(xt, dict) and (neighbours := neighbours_in(xt)) and len(spec.variables) == 1:
        areas, place = as_factor(variable), {name: i for i, name in enumerate(neighbours)}
        codes, first = np.unique(areas.codes[used], return_index=True)
        sites, chosen, levels = used[first], _sample(len(first)), levels_of(areas)
        nodes = np.array([place[levels[code]] for code in codes])
        links = dijkstra(adjacency(neighbours), indices=nodes[chosen], unweighted=True)
        distances, unit = links.T[nodes].__getitem__, "links"
    else:
        return lambda _: math.nan, ""

    def bandwidth(Q: TallMatrix) -> float:
        if Q.shape[1] >= len(sites):  # no site borrows from another
            return math.nan
        projection = Q.mixed(Q.rows(sites[chosen]).T)
        rounding = _ROUNDING / np.mean(model.root[sites] ** 2)

        def nearest(run: slice) -> FloatArray:
            with np.errstate(all="ignore"):  # a division is quicker than a choice by the mask
                return np.fmin.reduce(distances(run) / (projection.rows(sites[run]) < -rounding))

        runs = map_blocks(nearest, len(sites), _AT_ONCE // len(chosen))
        middle = float(np.median(np.fmin.reduce(runs, initial=np.inf)))
        return middle if math.isfinite(middle) else math.nan

    return bandwidth, unit


def _sample(sites: int) -> IntArray:
    """Return the positions of a seeded random sample of the sites, or of all if they are few."""
    count = max(int(_MOST_DISTANCES / sites), 100)
    return np.random.default_rng(0).permutation(sites)[:count]
