"""The places where a model's rows were observed: their neighbours, and blocks of them."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from spplus.errors import InputError
from spplus.errors.checks import whole_number
from spplus.formula.design import Predictors, Variable
from spplus.formula.specification import SmoothSpec
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.smooths.sites import distinct_rows
from spplus.smooths.sphere import unit_vectors
from spplus.tables.levels import as_factor
from spplus.tables.neighbour_files import Neighbours
from spplus.tables.neighbours import adjacency

_SAME_DISTANCE = 1 + 1e-9


def coordinates(spec: SmoothSpec, predictors: Predictors) -> FloatArray | None:
    """The (n, d) variables of a smooth, or None if it is over areas or the levels of a factor."""
    columns = [predictors.variables[name] for name in spec.variables]
    if spec.takes_areas or any(isinstance(column, pd.Categorical) for column in columns):
        return None
    points = np.column_stack(columns).astype(float)
    on_sphere = np.array([spec.traits[name].is_on_sphere for name in spec.variables])
    if not on_sphere.any():
        return points
    # In space, so that distance ignores the date line, and on a globe whose radian is 57 degrees.
    return np.hstack([np.degrees(unit_vectors(points[:, on_sphere][:, :2])), points[:, ~on_sphere]])


def nearest_links(points: FloatArray, count: Any) -> tuple[IntArray, sparse.csr_array]:
    """The site of each row, and links from each site to its nearest others.

    All that tie with the last are linked, so the order of the rows does not matter on a grid.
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
    """The area of each row, and the links between areas that have data."""
    factor = as_factor(areas)
    area_of_row, used = pd.factorize(factor.codes)
    order = pd.Index(list(neighbours)).get_indexer(factor.categories[used])
    return area_of_row, adjacency(neighbours)[order][:, order]


def compact_blocks(points: FloatArray, count: int) -> IntArray:
    """Each row's block, from cutting across the longest side until there are `count` of them.

    The blocks have nearly equal numbers of sites, and a site is never split.
    """
    first, site_of_row = distinct_rows(points)
    sites = points[first]
    if count > len(sites):
        raise InputError(f"blocks={count:,} is more than the {len(sites):,} distinct sites.")
    block_of_site = np.zeros(len(sites), dtype=int)

    def cut(members: IntArray, blocks: range) -> None:
        if len(blocks) == 1:
            block_of_site[members] = blocks[0]
            return
        axes = np.argsort(np.ptp(sites[members], axis=0))
        members = members[np.lexsort(sites[members].T[axes])]
        half = len(blocks) // 2
        middle = len(members) * half // len(blocks)
        cut(members[:middle], blocks[:half])
        cut(members[middle:], blocks[half:])

    cut(np.arange(len(sites)), range(count))
    return block_of_site[site_of_row]


def _links(source: IntArray, target: IntArray, n: int) -> sparse.csr_array:
    apart = source != target
    return sparse.csr_array((np.ones(apart.sum()), (source[apart], target[apart])), shape=(n, n))
