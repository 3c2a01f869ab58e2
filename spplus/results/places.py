"""Where a model's rows were observed, and compact blocks of those places."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import sparse

from spplus.errors import InputError
from spplus.formula.design import Predictors, Variable
from spplus.formula.specification import SmoothSpec
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.request.location import smooth_of_location, unsettled
from spplus.request.request import Request
from spplus.smooths.areas import read_graph
from spplus.smooths.options import read_options
from spplus.smooths.sites import distinct_rows
from spplus.smooths.sphere import unit_vectors
from spplus.tables.levels import as_factor, levels_of

_BLOCKS, _FEWEST_BLOCKS, _ROWS_IN_BLOCK = 40, 12, 10


@dataclass(frozen=True, eq=False)
class Places:
    """The distinct sites of the map, with each row's site.

    A smooth of space and time has the same sites in every period.
    """

    spec: SmoothSpec | None  # the spatial smooth, or None if only coordinates are known
    names: tuple[str, ...]  # the variables that make the map
    site: IntArray  # the number of each row's site
    points: FloatArray | None  # (sites, d), or None for a map of areas
    links: sparse.csr_array | None  # (sites, sites) between neighbours, or None for points
    is_on_sphere: bool = False

    @classmethod
    def at(cls, points: FloatArray) -> "Places":
        """Return the sites of rows that have these coordinates."""
        first, site = distinct_rows(points)
        return cls(None, (), site, points[first], None)

    @classmethod
    def of(cls, request: Request) -> "Places":
        """Return the sites of a model's map, from `coords` or from its spatial smooth."""
        predictors, location = request.design.predictors, request.meaning.location
        spec, names = smooth_of_location(request.design, request.spatial), location.names
        if location.points is not None:
            return replace(cls.at(location.points), spec=spec, names=names)
        if spec is None:
            raise InputError(
                "This needs the map of the spatial smooth, and the model has no one such smooth. "
                'Name the map\'s columns in the model\'s call, as in coords=("x", "y").'
            )
        if not names:
            raise unsettled(spec)
        if (points := coordinates(spec, predictors, names)) is not None:
            is_on_sphere = spec.traits[names[0]].is_on_sphere
            return replace(cls.at(points), spec=spec, names=names, is_on_sphere=is_on_sphere)
        areas = as_factor(predictors.variables[names[0]])
        used, site = np.unique(areas.codes, return_inverse=True)
        if not spec.takes_areas:  # the levels of a random effect have no neighbours
            return cls(spec, names, site, None, sparse.csr_array((len(used), len(used))))
        xt = next(margin.xt for margin in read_options(spec).margins if margin.names == names)
        levels, knots = levels_of(areas), cast(Any, request.knots.get(names[0]))
        graph = read_graph(spec.label, xt, levels, knots)
        order = pd.Index(graph.names).get_indexer([levels[code] for code in used])
        return cls(spec, names, site, None, abs(graph.penalty[order][:, order]))

    def blocks(
        self,
        used: IntArray,
        count: int | None,
        groups: IntArray | None = None,
        observations: float = 0,
    ) -> IntArray:
        """Cut the map into `count` compact blocks, and return the block of each `used` row.

        No site is split between blocks, or with `groups` no group is. If `count` is None, it
        follows from the number of rows, or of `observations` that the rows stand for.
        """
        site = self.site[used]
        unit = np.unique(site if groups is None else groups[used], return_inverse=True)[1]
        units = unit.max() + 1
        if count is None:
            # A block must be wide enough to hold its sites' neighbours.
            wanted = max(len(used), observations) // _ROWS_IN_BLOCK
            count = min(units, int(np.clip(wanted, _FEWEST_BLOCKS, _BLOCKS)))
        elif count > units:
            raise InputError(f"groups={count:,} is more blocks than the {units:,} distinct sites.")
        holds = (sparse.csr_array((np.ones(len(site)), (unit, site))) > 0).astype(float)
        if self.points is not None:
            centres = holds @ self.points[: holds.shape[1]] / holds.sum(axis=1)[:, np.newaxis]
            return _bisected(_along_longest_side(centres), units, count)[unit]
        assert self.links is not None
        links = self.links[: holds.shape[1], : holds.shape[1]]
        return _bisected(_along_longest_path(holds @ links @ holds.T), units, count)[unit]


def coordinates(
    spec: SmoothSpec, predictors: Predictors, names: Sequence[str] = ()
) -> FloatArray | None:
    """Return the named variables of a smooth, or all its variables, as (n, d) coordinates.

    Return None if any variable holds areas or the levels of a factor.
    """
    traits = [spec.traits[name] for name in names or spec.variables]
    columns: list[Variable] = [predictors.variables[name] for name in names or spec.variables]
    if any(trait.takes_areas for trait in traits) or any(
        isinstance(column, pd.Categorical) for column in columns
    ):
        return None
    points = np.column_stack(columns).astype(float)
    on_sphere = np.array([trait.is_on_sphere for trait in traits])
    if not on_sphere.any():
        return points
    # Points in three dimensions have no break at the date line. The globe's radius is 180 / π, so
    # that distances are in degrees.
    return np.hstack([np.degrees(unit_vectors(points[:, on_sphere][:, :2])), points[:, ~on_sphere]])


Ordering = Callable[[IntArray], IntArray]  # sorts sites from one end of their region to the other


def _bisected(ordering: Ordering, sites: int, count: int) -> IntArray:
    """Return each site's block, from cutting the sites in two until there are `count` blocks."""
    block_of_site = np.zeros(sites, dtype=int)

    def cut(members: IntArray, blocks: range) -> None:
        if len(blocks) == 1:
            block_of_site[members] = blocks[0]
            return
        members, half = members[ordering(members)], len(blocks) // 2
        middle = len(members) * half // len(blocks)
        cut(members[:middle], blocks[:half])
        cut(members[middle:], blocks[half:])

    cut(np.arange(sites), range(count))
    return block_of_site


def _along_longest_side(points: FloatArray) -> Ordering:
    """Return a function that sorts points along the longest side of their bounding box."""
    sides = np.ascontiguousarray(points.T)

    def ordering(members: IntArray) -> IntArray:
        keys = (positions := sides.take(members, axis=1))[np.argsort(np.ptp(positions, axis=1))]
        # A plain sort is many times quicker, and only ties need the other sides.
        order = np.argsort(keys[-1])
        return order if np.diff(keys[-1][order]).all() else np.lexsort(keys)

    return ordering


def _along_longest_path(links: sparse.csr_array) -> Ordering:
    """Return a function that sorts areas from one end of the neighbour graph to the other.

    In each connected piece of the map, areas are sorted by how much nearer they are to one end than
    to the other.
    """
    from scipy.sparse.csgraph import connected_components, dijkstra

    def ordering(members: IntArray) -> IntArray:
        among = sparse.csr_matrix(links[members][:, members])
        piece = connected_components(among, directed=False)[1]
        lasts = np.cumsum(np.bincount(piece)) - 1

        def from_farthest(distances: FloatArray) -> FloatArray:
            ends = np.lexsort([distances, piece])[lasts]
            return dijkstra(among, False, ends, unweighted=True, min_only=True)

        from_end = from_farthest(from_farthest(np.zeros(len(members))))
        return np.lexsort([from_end, from_end - from_farthest(from_end), piece])

    return ordering
