"""Thin plate regression splines (Wood 2003): bs="tp", and bs="ts" with shrinkage."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import linalg

from spplus.errors import BasisWarning, FormulaError, InputError, warn
from spplus.errors.checks import whole_number
from spplus.formula.specification import Traits
from spplus.matrices.arrays import FloatArray
from spplus.matrices.tiled import BasisMatrix
from spplus.smooths import far_field, tiling
from spplus.smooths.basis import BasisRequest, Construction, Sizes
from spplus.smooths.constraints import NullSpace
from spplus.smooths.eigen import ties
from spplus.smooths.knot_set import KnotSet
from spplus.smooths.options import about
from spplus.smooths.radial import RadialFunction, monomials, powers_below
from spplus.smooths.sites import BasisFunction

_SHRINKAGE = 0.1  # the null space's penalty, as a share of the least positive eigenvalue

# With this many knots, and sites a knot, a series for the distant knots is quicker than their sum.
_MANY_KNOTS = 500
_SITES_PER_KNOT = 8


@dataclass(frozen=True)
class ThinPlateKernel:
    """The kernel r^(2m − d), times log r if d is even, signed so that the penalty is positive.

    The constant factor of the Green's function is left out, since the columns are rescaled.
    """

    m: int
    d: int

    def __call__(self, squared: FloatArray) -> FloatArray:
        if self.d % 2:
            radial, whole_powers = np.sqrt(squared), self.m - (self.d + 1) // 2
        else:
            radial, whole_powers = np.add(squared, 1e-300), self.m - self.d // 2
            np.log(radial, out=radial)
        for _ in range(whole_powers):
            radial *= squared
        return radial if (self.m - self.d // 2) % 2 != self.d % 2 else np.negative(radial)

    @property
    def signed_odd_power(self) -> tuple[int, int] | None:
        """The sign and the power if the kernel is ± an odd power of distance, or else None."""
        return ((-1) ** (self.m - self.d // 2), 2 * self.m - self.d) if self.d % 2 else None

    @property
    def constant(self) -> float:
        """The magnitude of the Green's function's constant factor, which the kernel leaves out."""
        m, d = self.m, self.d
        common = 4**m * math.pi ** (d / 2) * math.factorial(m - 1)
        if d % 2:
            return abs(math.gamma(d / 2 - m)) / common
        return 1 / (common * math.factorial(m - d // 2))


@dataclass(frozen=True, eq=False)
class Rescaled:
    """A basis function with each column multiplied by a factor, and then less a constant."""

    function: BasisFunction
    factors: FloatArray
    centres: FloatArray

    def __call__(self, points: FloatArray) -> FloatArray:
        basis = self.function(points)[:, : len(self.factors)]
        basis *= self.factors
        basis -= self.centres
        return basis


class ThinPlate:
    """The best rank-k approximation to the thin plate spline of order m."""

    traits: ClassVar[Traits] = Traits(xt_entries=KnotSet.xt_entries)

    def __init__(self, request: BasisRequest) -> None:
        self.request = request
        self.knots = KnotSet(request, centre_first=True)
        d = len(request.sites.names)
        self.asked_order, self.keeps_null_space = _read_m(request)
        order = self.asked_order if 2 * self.asked_order > d else (d + 1) // 2 + 1
        self.kernel = ThinPlateKernel(order, d)
        null = math.comb(order + d - 1, d)
        default = null + {1: 8, 2: 27}.get(d, 100)
        free = null if self.keeps_null_space and request.code == "tp" else 0
        self.sizes = Sizes(null + 1, default, *self.knots.limit(), n_unpenalised=free)
        _require_enough_values(request, order)
        self.knots.require_full_dimension(knots_too=True)
        self._widest: tuple[FloatArray, BasisMatrix] | None = None  # knot weights, and their table

    def check(self, k: int) -> None:
        """Accept any k within `sizes`."""

    def build(self, k: int, up_to: int) -> Construction:
        if self.asked_order not in (0, self.kernel.m):
            warn(
                f"{self.request.label}: m={self.asked_order} is too low for {self.kernel.d} "
                f"variables, so the default m={self.kernel.m} is used, as in mgcv.",
                BasisWarning,
            )
        self.knots.require(k)
        powers = powers_below(self.kernel.m, self.kernel.d)
        polynomials = monomials(self.knots.points, powers)
        if is_truncated := k < len(polynomials):
            spectrum = self.knots.spectrum(self.kernel, up_to)
            if not spectrum.warn_if_tied(k, self.request.label, smallest=self.sizes.smallest):
                self.knots.warn_if_mgcv_is_inexact(self.kernel, spectrum.values[:k])
        weights, at_knots, penalty = (
            self._truncated(polynomials, k, up_to) if is_truncated else self._full(polynomials)
        )
        if not self.keeps_null_space:
            powers = powers[:0]
        function = RadialFunction(self.kernel, self.knots.shift, self.knots.points, weights, powers)
        is_costly = len(self.request.sites) > 2 * len(polynomials) > 2 * up_to
        if is_costly and (k < up_to or self._widest) and not ties(spectrum.values)[up_to - 1]:
            table = self._from_widest(function, polynomials, up_to)
        else:
            table = self._tabulated(function, at_knots)
        spline = self._normalised(function, table, penalty)
        if is_truncated:
            spline = replace(spline, has_ties=any(ties(spectrum.values[:k])))
        return _shrunk(spline) if self.request.code == "ts" else spline

    @property
    def _has_series(self) -> bool:
        """True if the kernel is r² log r, with enough knots to sum distant knots by a series."""
        return self.kernel == ThinPlateKernel(m=2, d=2) and self.knots.most >= _MANY_KNOTS

    @property
    def _has_far_field(self) -> bool:
        """True if the sites are so dense that the series for distant knots saves time at them."""
        return self._has_series and len(self.request.sites) >= _SITES_PER_KNOT * self.knots.most

    def _tabulated(self, function: RadialFunction, at_knots: FloatArray) -> BasisMatrix:
        """Return the basis at the sites. `at_knots` holds its radial columns at the knots."""
        sites, label, radial = self.request.sites, self.request.label, at_knots.shape[1]
        width = radial + len(function.powers)
        if self.keeps_null_space and tiling.stored_width(sites, width) < width:
            if self._has_far_field:
                return far_field.tiled_table(function, sites.points, label)
            return tiling.table_of(function, sites, width, label)
        if self._has_far_field:
            table = sites.new_table(width, label)
            far_field.fill_table(function, sites.points, table, label)
            return table
        known = self.knots.sites
        if _SITES_PER_KNOT * len(known) < len(sites):
            return sites.tabulate(function, width, label)
        table, others = sites.new_table(width, label), np.delete(np.arange(len(sites)), known)
        table[known] = np.hstack([at_knots, monomials(function.knots, function.powers)])
        if others.size:
            table[others] = function(sites.points[others])
        return table

    def _from_widest(
        self, function: RadialFunction, polynomials: FloatArray, up_to: int
    ) -> BasisMatrix:
        """Return the basis at the sites, as combinations of the columns at the size `up_to`.

        A smaller spline's knot weights lie in the span of a larger one's, so the kernel is summed
        only once for all the sizes.
        """
        if self._widest is None:
            weights, at_knots, _ = self._truncated(polynomials, up_to, up_to)
            self._widest = weights, self._tabulated(replace(function, weights=weights), at_knots)
        (weights, table), sites = self._widest, self.request.sites
        if weights.shape == function.weights.shape:
            self._widest = None  # since the caller overwrites it
            return table
        mixing = linalg.block_diag(weights.T @ function.weights, np.eye(len(function.powers)))
        return tiling.times(table, mixing, sites, self.request.label)

    def _truncated(
        self, polynomials: FloatArray, k: int, up_to: int
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the rank-k spline's knot weights, radial columns at the knots, and penalty.

        These are U Z, U D Z and Z'D Z, where E ≈ U D U' is the kernel matrix, T holds the
        polynomials, and Z spans the null space of T'U.
        """
        values, vectors = self.knots.spectrum(self.kernel, up_to).leading(k)
        side = NullSpace.of(polynomials.T @ vectors)
        penalty = side.restrict(side.restrict(np.diag(values)).T)
        return side.restrict(vectors), side.restrict(vectors * values), penalty

    def _full(self, polynomials: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the full-rank spline's knot weights, radial columns at the knots, and penalty.

        These are Z, E Z and Z'E Z, where E is the kernel matrix, T holds the polynomials, and Z
        spans the null space of T' with the knots sorted.
        """
        order = np.lexsort(self.knots.points.T[::-1])
        side = NullSpace.of(polynomials[order].T)
        at_knots = side.restrict(self.knots.kernel_matrix(self.kernel)[:, order])
        weights = side.restrict(np.eye(len(order))[:, order])
        return weights, at_knots, side.restrict(at_knots[order].T)

    def _normalised(
        self, function: RadialFunction, table: BasisMatrix, wiggliness: FloatArray
    ) -> Construction:
        """Return the basis and penalty with each column scaled to a root mean square of 1.

        The mean is over the rows of the data. A basis with no polynomials is then centred too.
        """
        sites, rank, width = self.request.sites, len(wiggliness), table.shape[1]
        factors = 1 / np.sqrt(sites.column_mean_squares(table))
        table = sites.with_columns(table, lambda X: X * factors)
        centres: FloatArray = np.zeros(width)
        if not self.keeps_null_space:
            assert isinstance(table, np.ndarray)
            centres = sites.column_means(table)
            table[: len(sites)] -= centres
        penalty = np.zeros((width, width))
        penalty[:rank, :rank] = (wiggliness + wiggliness.T) / (2 * self.kernel.constant)
        penalty *= np.outer(factors, factors)
        quickest = far_field.BySeries(function) if self._has_series else function
        rescaled = Rescaled(quickest, factors, centres)
        return Construction(
            rescaled, table, (penalty,), (rank,), width - rank, self.keeps_null_space
        )


def _shrunk(spline: Construction) -> Construction:
    """Give the polynomials a small penalty, so that the whole smooth can shrink to zero."""
    (penalty,), (rank,) = spline.penalties, spline.ranks
    null = np.arange(rank, len(penalty))
    penalty[null, null] = _SHRINKAGE * linalg.eigvalsh(penalty[:rank, :rank])[0]
    return replace(spline, ranks=(len(penalty),), null_space_dimension=0)


def _read_m(request: BasisRequest) -> tuple[int, bool]:
    """Return the spline's order (0 for the default), and whether the polynomials are kept."""
    order, second, *rest = request.orders(2)
    if rest or second not in (None, 0) or (second == 0 and request.code == "ts"):
        allowed = "one order" if request.code == "ts" else "an order, or c(order, 0)"
        raise FormulaError(f'{request.label}: m for bs="{request.code}" must be {allowed}.')
    with about(request.label):
        return max(0, whole_number(order or 0, "m")), second is None


def _require_enough_values(request: BasisRequest, order: int) -> None:
    """Refuse a variable that has only two values, or fewer values than the spline's order.

    Two values show no smooth effect, and with fewer than the order the polynomials are aliased.
    """
    for name, column in zip(request.sites.names, request.sites.points.T, strict=True):
        if not np.any((column > column.min()) & (column < column.max())):
            raise InputError(
                f"{request.label}: `{name}` has only two values, so it cannot be smoothed. "
                f"Use it as a parametric term, or in by=factor({name})."
            )
        if order > 3 and len(np.unique(column)) < order:
            raise InputError(
                f"{request.label}: `{name}` has only {len(np.unique(column))} values, too few "
                f"for m={order}. Lower m."
            )
