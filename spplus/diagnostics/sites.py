"""The places where a model's rows were observed, and which are neighbours."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from spplus.errors import InputError
from spplus.errors.checks import whole_number
from spplus.formula.design import Variable
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.results.fit import Fit, internals
from spplus.results.robust import on_complete_rows
from spplus.smooths.sites import distinct_rows
from spplus.tables.levels import as_factor
from spplus.tables.neighbour_files import Neighbours
from spplus.tables.neighbours import adjacency

_SAME_DISTANCE = 1 + 1e-9


def given_location(location: Any, fit: Fit) -> dict[str, Variable]:
    """Return the columns that the user's `location` gives, by name, on the fit's complete rows.

    `location` is a frame, a matrix, a list of up to three names or arrays, or one name or array.
    """
    if isinstance(location, pd.DataFrame):
        columns = [column for _, column in location.items()]
    elif len(getattr(location, "shape", ())) == 2:
        columns = list(np.asarray(location).T)
    elif isinstance(location, list | tuple) and len(location) <= 3:
        columns = list(location)
    else:
        columns = [location]
    if not columns:
        raise InputError("`location` has no columns.")
    predictors = internals(fit).request.design.predictors
    values = [
        on_complete_rows(internals(fit).source.values_of(c), predictors, "location")
        for c in columns
    ]
    if len(values) > 1:
        return {str(position): column for position, column in enumerate(values)}
    name = columns[0] if isinstance(columns[0], str) else getattr(columns[0], "name", None)
    return {str(name or "location"): values[0]}


def nearest_links(points: FloatArray, count: Any) -> tuple[IntArray, sparse.csr_array]:
    """Return each row's site, and a matrix that links each site to its `count` nearest sites.

    Sites that tie with the last of these are linked too, so that on a grid the order of the rows
    does not matter.
    """
    if not np.isfinite(points).all():
        raise InputError("`location` has an infinite coordinate. Correct or drop that row.")
    first, site_of_row = distinct_rows(points)
    sites, count = points[first], whole_number(count, "neighbours", 1)
    if count >= len(sites) - 1:
        raise InputError(
            f"With only {len(sites)} distinct sites, neighbours={count} makes each a neighbour of "
            "every other. Ask for fewer."
        )
    tree = KDTree(sites)
    distances, nearest = tree.query(sites, count + 2)
    reach = distances[:, count] * _SAME_DISTANCE
    is_tied = distances[:, -1] <= reach
    clear, tied = np.flatnonzero(~is_tied), np.flatnonzero(is_tied)
    within = tree.query_ball_point(sites[tied], reach[tied])
    source = np.append(
        np.repeat(clear, count + 1), np.repeat(tied, np.fromiter(map(len, within), int))
    )
    target = np.concatenate([nearest[clear, :-1].ravel(), *within])
    return site_of_row, _links(source, target, len(sites))


def listed_links(areas: Variable, neighbours: Neighbours) -> tuple[IntArray, sparse.csr_array]:
    """Return each row's area, and the matrix of links between the areas that have data."""
    factor = as_factor(areas)
    area_of_row, used = pd.factorize(factor.codes)
    order = pd.Index(list(neighbours)).get_indexer(factor.categories[used])
    return area_of_row, adjacency(neighbours)[order][:, order]


def _links(source: IntArray, target: IntArray, n: int) -> sparse.csr_array:
    """Return the n × n matrix with a 1 for each link, leaving out links from a site to itself."""
    apart = source != target
    return sparse.csr_array((np.ones(apart.sum()), (source[apart], target[apart])), shape=(n, n))
