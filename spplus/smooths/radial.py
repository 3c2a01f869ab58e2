"""The parts that several bases share: a kernel of the distance to knots, and monomials."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.threads import map_blocks
from spplus.smooths.piecewise import PowerSums
from spplus.smooths.sites import cached_rows

Kernel = Callable[[FloatArray], FloatArray]  # takes squared distances, and may overwrite them

_MANY_KNOTS = 300


def squared_distances(points: FloatArray, knots: FloatArray) -> FloatArray:
    """Return the (m, n_knots) squared distances from the points to the knots.

    They are computed from differences, so that small distances stay exact.
    """
    from scipy.spatial.distance import cdist

    return cdist(points, knots, "sqeuclidean")


def piecewise_sums(kernel: Kernel, knots: FloatArray) -> PowerSums | None:
    """Return a `PowerSums` that sums the kernel over the knots quickly, or None if none applies.

    It applies to many knots along a line, with a kernel that is ± an odd power of distance.
    """
    signed_power = getattr(kernel, "signed_odd_power", None)
    if signed_power is None or knots.shape[1] > 1 or len(knots) < _MANY_KNOTS:
        return None
    return PowerSums(knots[:, 0], *signed_power)


def powers_below(m: int, d: int) -> IntArray:
    """Return the exponents of the monomials in d variables of degree below m, a row for each.

    The first variable's exponent changes fastest.
    """
    factors = combinations_with_replacement(range(d + 1), m - 1)
    powers = np.array([[chosen.count(variable) for variable in range(d)] for chosen in factors])
    return powers[np.lexsort(powers.T)]


def monomials(points: FloatArray, powers: IntArray) -> FloatArray:
    """Return the monomials at the points, with a column for each row of exponents in `powers`."""
    columns = np.ones((len(points), len(powers)))
    for column, variable in zip(*np.nonzero(powers), strict=True):
        columns[:, column] *= points[:, variable] ** int(powers[column, variable])
    return columns


@dataclass(frozen=True, eq=False)
class RadialFunction:
    """The columns kernel(|x − knots|) · weights, then the monomials of x, with x centred."""

    kernel: Kernel
    shift: FloatArray
    knots: FloatArray
    weights: FloatArray
    powers: IntArray

    def __call__(self, points: FloatArray) -> FloatArray:
        centred = points - self.shift
        width = self.weights.shape[1]
        basis = np.empty((len(points), width + len(self.powers)))

        def fill(rows: slice) -> None:
            radial = self.kernel(squared_distances(centred[rows], self.knots))
            np.matmul(radial, self.weights, out=basis[rows, :width])

        if sums := piecewise_sums(self.kernel, self.knots):
            basis[:, :width] = sums.at(centred[:, 0], self.weights)
        else:
            # BLAS copies the weights for each block, so many of them call for more rows.
            map_blocks(fill, len(points), max(cached_rows(len(self.knots)), width))
        basis[:, width:] = monomials(centred, self.powers)
        return basis
