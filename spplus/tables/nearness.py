"""Whether linked areas lie near each other, which tests the way that they were matched."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spplus.errors.withholding import silenced
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.tables.frames import Frame

_CLEAR = 3.0  # standard errors of a rank-sum test
_FEWEST_LINKS = 10  # with fewer, not even the shortest possible links could reach `_CLEAR`
_MOST_SAMPLED = 400  # areas, whose distances from each other show what chance would give
_ABOUT_AS_NEAR = 1.5  # times the distance to the nearest area
_APART = 2  # the least ratio of the spread between areas to the spread of rows within an area

# A merge leaves pairs such as pop.x and pop.y, so only a few words may stand beside an x.
_BEFORE, _AFTER = "(?:coords?|centroid|geometry|point|utm)[._ ]?", "[._ ]?(?:k?m|coord.*|utm)"
_AXES = (
    (rf"((?:{_BEFORE})?)x((?:{_AFTER})?)", "y"),
    (r"(|.*[^a-z])(?:lon|long|lng)(|[^a-z].*)", "lat"),
    (r"(.*)longitude(.*)", "latitude"),
    (r"(.*)easting(.*)", "northing"),
)


@dataclass(frozen=True, eq=False)
class Centres:
    """A point for each area."""

    name: str  # for messages
    points: FloatArray  # (areas, d), with NaN for an area that has none

    def known(self, links: IntArray) -> IntArray:
        """Return the rows of the (m, 2) links for which both areas have a point."""
        return links[np.isfinite(self.points[links]).all(axis=(1, 2))]

    def are_near(self, links: IntArray) -> bool | None:
        """Return True if linked areas lie near each other, as on a map, and False if not.

        Return None if there are too few links to tell, so many that they cannot all be short, or
        too few distinct points.
        """
        from scipy.spatial.distance import pdist

        links = self.known(links)
        linked = self.points[np.unique(links)]
        if not _FEWEST_LINKS <= len(links) <= len(linked) * (len(linked) - 1) / 4:
            return None
        if len(np.unique(linked, axis=0)) < len(linked) / 2:  # the points are of larger regions
            return None
        lengths, step = self._lengths(links), -(-len(linked) // _MOST_SAMPLED)
        are_short = _are_shorter(lengths, pdist(linked[::step]))
        return are_short and self._reach_the_nearest(links, lengths)

    def _lengths(self, links: IntArray) -> FloatArray:
        return np.linalg.norm(self.points[links[:, 0]] - self.points[links[:, 1]], axis=1)

    def _reach_the_nearest(self, links: IntArray, lengths: FloatArray) -> bool:
        """Return True if at least half of the areas have a link about as short as any could be.

        An area's shortest link is compared with the distance to its nearest area. A true map
        passes. Two different orders that both run from west to east fail, although their links are
        shorter than chance.
        """
        from scipy.spatial import KDTree

        shortest = pd.Series(np.repeat(lengths, 2)).groupby(links.ravel()).min()
        points = self.points[shortest.index]
        nearest = KDTree(points).query(points, 2)[0][:, 1]
        return bool(np.mean(shortest <= _ABOUT_AS_NEAR * nearest) >= 0.5)


def _are_shorter(lengths: FloatArray, others: FloatArray) -> bool:
    """Return True if `lengths` are clearly shorter than `others`, by Wilcoxon's rank-sum test."""
    m, n = len(lengths), len(others)
    ranks = pd.Series(np.append(lengths, others)).rank().to_numpy()
    return bool(m * (m + n + 1) / 2 - ranks[:m].sum() > _CLEAR * np.sqrt(m * n * (m + n + 1) / 12))


def whereabouts(frame: Frame, areas: pd.Categorical, measured: Collection[str]) -> Centres | None:
    """Return the centre of each area, or None if the data do not say where the areas lie.

    The centres come from the geometry, or from two columns named like coordinates. A column x or y
    is not a coordinate if it is among `measured`, the response and the covariates.
    """
    if (geometry := frame.geometry()) is not None:
        first = np.unique(areas.codes, return_index=True)[1]  # a panel repeats its shapes
        with silenced():  # degrees serve as well as metres here
            centres = geometry.iloc[first].centroid.bounds.to_numpy()[:, :2]
        return Centres("the data's geometry", _by_area(centres, areas[first]))
    by_lower_case = {name.lower(): name for name in frame.names}
    for pattern, north_word in _AXES:
        for lower, east in by_lower_case.items():
            match = re.fullmatch(pattern, lower)
            north = match and by_lower_case.get(north_word.join(match.groups()))
            if not north or (north_word == "y" and {east, north} & set(measured)):
                continue
            if len(columns := _numbers(frame, [east, north])) != 2:
                continue
            points = _by_area(by_row := np.column_stack(columns), areas)
            # Columns say where an area is only if its rows are close, compared with the areas.
            centres = pd.DataFrame(points[areas.codes])
            if _APART**2 * (by_row - centres).var().sum() < centres.var().sum():
                return Centres(f"`{east}` and `{north}`", points)
    return None


def _numbers(frame: Frame, names: Collection[str]) -> list[FloatArray]:
    """Return the values of each named column that holds numbers, and leave the others out."""
    usable = (name for name in names if frame.holds_numbers(name))
    return [frame.column(name).values for name in usable]


def _by_area(values: FloatArray, areas: pd.Categorical) -> FloatArray:
    """Return the column means of each area's rows, with NaN for an area that has no rows."""
    means = pd.DataFrame(values).groupby(areas.codes).mean()
    return means.reindex(range(len(areas.categories))).to_numpy()
