"""Low-rank Gaussian process smooths (Kammann and Wand 2003): bs="gp"."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.polynomial.polynomial import polyval

from spplus.errors import FormulaError
from spplus.formula.specification import Traits
from spplus.matrices.arrays import FloatArray
from spplus.matrices.tiled import BasisMatrix
from spplus.smooths.basis import BasisRequest, Construction, Sizes
from spplus.smooths.knot_set import KnotSet
from spplus.smooths.radial import RadialFunction, squared_distances
from spplus.smooths.tiling import table_of

_SPHERICAL, _POWER_EXPONENTIAL, _DEFAULT = 1, 2, 3
_MATERN = {3: (1, 1), 4: (1, 1, 1 / 3), 5: (1, 1, 2 / 5, 1 / 15)}  # ν = 1.5, 2.5 and 3.5


@dataclass(frozen=True)
class Correlation:
    """The correlation function that mgcv numbers `kind`."""

    kind: int
    range: float
    power: float

    def __call__(self, squared: FloatArray) -> FloatArray:
        r = np.sqrt(squared, out=squared) / self.range
        if self.kind == _SPHERICAL:
            r = np.minimum(r, 1)
            return 1 - r * (1.5 - 0.5 * r * r)
        if self.kind == _POWER_EXPONENTIAL:
            return np.exp(-(r**self.power))
        return polyval(r, _MATERN[self.kind]) * np.exp(-r)


class GaussianProcess:
    """The basis of the leading eigenfunctions of a correlation, with a linear or constant trend."""

    traits: ClassVar[Traits] = Traits(xt_entries=KnotSet.xt_entries)

    def __init__(self, request: BasisRequest) -> None:
        self.request = request
        self.kind, self.given_range, self.power = _read_m(request)
        self.knots = KnotSet(request, centre_first=False)
        d = len(request.sites.names)
        self.powers = np.eye(d + 1, d, -1, dtype=int)[: d + 1 if self.kind > 0 else 1]
        default = d + 1 + {1: 10, 2: 30}.get(d, 100)
        largest, limit = self.knots.limit(beyond_knots=len(self.powers))
        self.sizes = Sizes(d + 2, default, largest, limit, n_unpenalised=len(self.powers))
        if self.kind > 0:
            self.knots.require_full_dimension(knots_too=False)

    @cached_property
    def correlation(self) -> Correlation:
        """The correlation function, whose default range is the greatest distance between knots."""
        knots, reach = self.knots.points, self.given_range
        if reach <= 0:
            reach = float(np.sqrt(squared_distances(knots, knots).max()))
        return Correlation(abs(self.kind), reach, self.power)

    def check(self, k: int) -> None:
        """Accept any k within `sizes`."""

    def build(self, k: int, up_to: int) -> Construction:
        knots, trend = self.knots, len(self.powers)
        rank = k - trend
        knots.require(rank)
        if rank < len(knots.points):
            values, weights = knots.iterated_eigenpairs(
                self.correlation, rank, up_to - trend, self.sizes.smallest, offset=trend
            )
            # Eigenvalues that are lost in rounding may come out negative.
            precision = np.diag(np.abs(values))
        else:
            weights, precision = np.eye(rank), knots.kernel_matrix(self.correlation)
        function = RadialFunction(self.correlation, knots.shift, knots.points, weights, self.powers)
        sites, label = self.request.sites, self.request.label
        if abs(self.kind) == _SPHERICAL and self.given_range > 0:
            # This correlation has kinks, so tiles of the basis would not have low rank.
            table: BasisMatrix = sites.tabulate(function, k, label)
        else:
            table = table_of(function, sites, k, label)
        return Construction(function, table, (np.pad(precision, (0, trend)),), (rank,), trend)


def _read_m(request: BasisRequest) -> tuple[int, float, float]:
    """Return the correlation's kind, its range (0 for the default) and its power, from `m`.

    A negative kind means that there is no linear trend.
    """
    m: tuple[float | None, ...] = (_DEFAULT,) if request.m in ((), (None,)) else request.m
    kind, reach, power, *rest = m + (0.0, 1.0)[len(m) - 1 :]
    if rest or kind is None or reach is None or power is None or abs(kind) not in range(1, 6):
        raise FormulaError(
            f'{request.label}: m for bs="gp" is c(kind, range, power), or its first entries. '
            "The kinds are 1 (spherical), 2 (power exponential) and 3 to 5 (Matérn), or their "
            "negatives for no linear trend."
        )
    if not 0 < power <= 2:
        raise FormulaError(
            f"{request.label}: the power, m[3], must be above 0 and at most 2, not {power:g}."
        )
    return int(kind), reach, power
