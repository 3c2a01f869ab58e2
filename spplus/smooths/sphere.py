"""Splines on the sphere (Wahba 1981; Wendelberger 1981), of latitude and longitude: bs="sos"."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import special

from spplus.errors import FormulaError
from spplus.formula.specification import Traits
from spplus.matrices.arrays import FloatArray
from spplus.smooths.basis import BasisRequest, Construction, Sizes
from spplus.smooths.duchon import PowerKernel, low_rank
from spplus.smooths.knot_set import KnotSet
from spplus.smooths.radial import Kernel, powers_below
from spplus.smooths.sites import BasisFunction
from spplus.smooths.thin_plate import Rescaled
from spplus.smooths.tiling import table_of

_DEFAULT_K = 50
# Wahba's table 1: the polynomials in W, from the constant up, by which m! q_m multiplies
# log(1 + 1/√W), 2√W and 1.
_WAHBA = {
    1: ((0, 2), (-1,), (1,)),
    2: ((0, -4, 12), (0, -6), (1, 6)),
    3: ((0, 0, -72, 120), (0, 16, -60), (2, -6, 60)),
    4: ((0, 0, 144, -1440, 1680), (0, 0, 440, -840), (6, -8, -300, 840)),
}


def unit_vectors(degrees: FloatArray) -> FloatArray:
    """Return points on the unit sphere in three dimensions, from rows of latitude and longitude."""
    latitude, longitude = np.radians(degrees).T
    ring = np.cos(latitude)
    return np.column_stack([ring * np.sin(longitude), ring * np.cos(longitude), np.sin(latitude)])


@dataclass(frozen=True)
class SphereKernel:
    """The kernel of a spline of order m on the sphere, as a function of the squared chord.

    W = (1 − cos angle) / 2 is a quarter of the squared chord.
    """

    m: int

    def __call__(self, squared: FloatArray) -> FloatArray:
        W = np.clip(squared / 4, 1e-300, 1)
        if self.m == 0:
            return (1 - np.pi**2 / 6 + special.spence(W)) / (4 * np.pi)
        root, (a, b, c) = np.sqrt(W), (polyval(W, coefficients) for coefficients in _WAHBA[self.m])
        q = (a * np.log1p(1 / root) + b * 2 * root + c) / math.factorial(self.m)
        return (q - 1 / (self.m + 1)) / (2 * np.pi * math.factorial(self.m))


@dataclass(frozen=True, eq=False)
class OnSphere:
    """A basis function of latitude and longitude, made from a function of unit vectors."""

    function: BasisFunction

    def __call__(self, points: FloatArray) -> FloatArray:
        return self.function(unit_vectors(points))


class Sphere:
    """The basis of a spline on the sphere, bs="sos".

    Order 0 is the sphere's thin plate spline, orders 1 to 4 are Wahba's splines, and orders −1 and
    −2 are Duchon's.
    """

    traits: ClassVar[Traits] = Traits(
        is_on_sphere=True, has_edges=False, xt_entries=KnotSet.xt_entries
    )

    def __init__(self, request: BasisRequest) -> None:
        if len(request.sites.names) != 2:
            raise FormulaError(
                f'{request.label}: bs="sos" takes a latitude and then a longitude, in degrees. '
                "In a tensor product, put them in one margin, as with d=c(2, 1)."
            )
        order, *rest = request.orders(1)
        if rest or (order or 0) not in range(-2, 5):
            raise FormulaError(f'{request.label}: m for bs="sos" is a whole number from -2 to 4.')
        self.request, self.m = request, int(order or 0)
        self.knots = KnotSet(request, centre_first=False, embedding=unit_vectors)
        self.powers = powers_below(2 if self.m == -1 else 1, 3)
        null = len(self.powers)
        self.sizes = Sizes(null + 2, _DEFAULT_K, *self.knots.limit(), n_unpenalised=null)

    def check(self, k: int) -> None:
        """Accept any k within `sizes`."""

    def build(self, k: int, up_to: int) -> Construction:
        sites, label = self.request.sites, self.request.label
        radial, penalty = low_rank(
            self.knots, self._kernel, self.powers, k, up_to, self.sizes.smallest
        )
        table = table_of(OnSphere(radial), sites, k, label)
        # Every column but the constant gets a standard deviation of 1.
        n, null = len(sites.of_row), len(self.powers)
        variances = (
            (sites.column_mean_squares(table) - sites.column_means(table) ** 2) * n / (n - 1)
        )
        variances[k - null] = 1
        factors = 1 / np.sqrt(variances)
        return Construction(
            Rescaled(OnSphere(radial), factors, np.zeros(k)),
            sites.with_columns(table, lambda X: X * factors),
            (penalty * np.outer(factors, factors),),
            (k - null,),
            null,
            has_ties=self.knots.has_ties,
        )

    @property
    def _kernel(self) -> Kernel:
        duchon = {-2: PowerKernel(1), -1: PowerKernel(2, 1 / (8 * np.pi))}
        return duchon.get(self.m) or SphereKernel(self.m)
