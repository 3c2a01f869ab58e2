"""A set of sites, with all that depends on them alone: covariances, neighbours and the basis."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from spplus.errors.limits import require_memory
from spplus.formula.building import build_design
from spplus.matrices.arrays import FloatArray
from spplus.matrices.threads import whatever_the_threads
from spplus.smooths.build import build_smooths
from spplus.smooths.catalogue import traits_of
from spplus.smooths.radial import squared_distances
from spplus.smooths.term import Smooth
from spplus.study.scenario import Scenario
from spplus.study.smoother import Smoother

_SIDE = 10.0  # the length of a side of the paper's map
_NUGGET = 1e-9  # keeps the covariance of a very smooth field positive definite


class StudyArea:
    """The sites of one replicate, or of all replicates if the sites are fixed.

    The neighbours, the basis and the factors of the covariance matrices are each built only once.
    """

    def __init__(self, scenario: Scenario, rng: np.random.Generator) -> None:
        self.scenario = scenario
        candidates = _candidates(scenario)
        rows = np.sort(rng.choice(len(candidates), scenario.n, replace=False))
        self.points = candidates[rows]
        distinct, site_of_row = np.unique(self.points, axis=0, return_inverse=True)
        require_memory(40 * len(distinct) ** 2, f"A random field on {len(distinct):,} sites")
        self._site_of_row = site_of_row.ravel()
        corner, side = candidates.min(axis=0), np.ptp(candidates, axis=0).max()
        self._sites = (distinct - corner) * (_SIDE / side)
        self._roots: dict[tuple[str, float], FloatArray] = {}

    @property
    def columns(self) -> dict[str, Any]:
        """The columns that say where each row is: t1, t2 and, if the scenario has areas, area."""
        columns: dict[str, Any] = {"t1": self.points[:, 0], "t2": self.points[:, 1]}
        if self.scenario.has_areas:
            columns["area"] = pd.Categorical.from_codes(self._site_of_row, list(self.env["nb"]))
        return columns

    @cached_property
    def env(self) -> dict[str, Any]:
        """The objects besides columns that the scenario's formula names: `nb`, or nothing."""
        return {"nb": gabriel_neighbours(self._sites)} if self.scenario.has_areas else {}

    @cached_property
    def smooths(self) -> tuple[Smooth, ...]:
        """The spatial smooth of the scenario's formula, built on these sites."""
        zeros = np.zeros(self.scenario.n)
        table = {**self.columns, "x": zeros, "y": zeros}
        design = build_design(self.scenario.formula, table, traits_of, env=self.env)
        with whatever_the_threads():
            return build_smooths(design.formula.smooths, design.predictors, knots={}, select=False)

    def field(self, covariance: str, reach: float, rng: np.random.Generator) -> FloatArray:
        """Draw a Gaussian random field with the range `reach`, and return its value at each row.

        If the scenario has `smooth_fields`, return the values of the spline fitted to the field.
        """
        if (covariance, reach) not in self._roots:
            self._roots[covariance, reach] = self._root(covariance, reach)
        at_sites = self._roots[covariance, reach] @ rng.standard_normal(len(self._sites))
        values = at_sites[self._site_of_row]
        return self._smoother.fitted(values) if self.scenario.smooth_fields else values

    @cached_property
    def _smoother(self) -> Smoother:
        return Smoother(self.smooths[0])

    def _root(self, covariance: str, reach: float) -> FloatArray:
        """Return the lower Cholesky factor of a field's covariance matrix at the distinct sites."""
        h = np.sqrt(squared_distances(self._sites, self._sites)) / reach
        if covariance == "exponential":
            matrix = np.exp(-(h**self.scenario.power))
        else:
            h = np.minimum(h, 1)
            matrix = 1 - h * (1.5 - 0.5 * h * h)
        matrix[np.diag_indices_from(matrix)] += _NUGGET
        return linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)


def _candidates(scenario: Scenario) -> FloatArray:
    """Return the points from which sites are drawn: the user's `sites`, or else a square grid."""
    if scenario.sites is not None:
        return np.array(scenario.sites)
    require_memory(48 * scenario.grid**2, f"A grid of {scenario.grid:,} points a side")
    side = np.linspace(0, _SIDE, scenario.grid)
    return np.column_stack([np.repeat(side, len(side)), np.tile(side, len(side))])


def gabriel_neighbours(sites: FloatArray) -> dict[str, tuple[str, ...]]:
    """Return each site's neighbours in the Gabriel graph, with the sites named a1, a2 and so on.

    Two sites are neighbours if no third site lies on or in the circle that has them as a diameter.
    This graph is connected, is unique even where a triangulation is not, and gives each inner
    point of a full grid its four neighbours.
    """
    squared = squared_distances(sites, sites)
    names = [f"a{site + 1}" for site in range(len(sites))]
    neighbours = {}
    for site, name in enumerate(names):
        # By Thales, c is on or in the circle with diameter ab if |ac|² + |cb|² ≤ |ab|².
        detours = squared[site] + squared
        on_or_in = np.count_nonzero(detours <= (1 + 1e-9) * squared[site, :, np.newaxis], axis=1)
        neighbours[name] = tuple(names[other] for other in np.flatnonzero(on_or_in == 2))
    return neighbours
