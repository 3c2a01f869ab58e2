"""Duchon's (1977) splines, of which the thin plate splines are those with s = 0: bs="ds"."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from spplus.errors import BasisWarning, FormulaError, warn
from spplus.formula.specification import Traits
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.smooths.basis import BasisRequest, Construction, Sizes
from spplus.smooths.knot_set import KnotSet
from spplus.smooths.radial import Kernel, RadialFunction, monomials, powers_below
from spplus.smooths.tiling import table_of


@dataclass(frozen=True)
class PowerKernel:
    """The kernel r^exponent, times log r for an even exponent, signed for a positive penalty."""

    exponent: int
    factor: float = 1.0

    def __call__(self, squared: FloatArray) -> FloatArray:
        whole_powers, is_odd = divmod(self.exponent, 2)
        radial = np.sqrt(squared) if is_odd else np.log(squared + 1e-300) / 2
        for _ in range(whole_powers):
            radial *= squared
        radial *= self.factor * (-1) ** (whole_powers + 1)
        return radial


class Duchon:
    """Duchon's spline, which penalises the m-th derivatives and weights frequency τ by |τ|^2s."""

    traits: ClassVar[Traits] = Traits(xt_entries=KnotSet.xt_entries)

    def __init__(self, request: BasisRequest) -> None:
        self.request, self.knots = request, KnotSet(request, centre_first=False)
        d = len(request.sites.names)
        self.asked = _read_m(request)
        m, s = max(1, round(self.asked[0])), round(2 * self.asked[1]) / 2
        s = math.copysign(min(abs(s), (d - 1) / 2), s)
        self.m, self.s = m, max(s, (d + 1) / 2 - m)  # the least s for a continuous function
        null = math.comb(m + d - 1, d)
        self.sizes = Sizes(
            null + 2, null + {1: 10, 2: 30}.get(d, 100), *self.knots.limit(), n_unpenalised=null
        )
        if m > 1:
            self.knots.require_full_dimension(knots_too=True)

    def check(self, k: int) -> None:
        """Accept any k within `sizes`."""

    def build(self, k: int, up_to: int) -> Construction:
        sites, label, d = self.request.sites, self.request.label, len(self.request.sites.names)
        if (self.m, self.s) != self.asked:
            hint = " A margin's two orders go in a list, as in m=list(c(1, 0.5), NA)."
            warn(
                f"{label}: m=c({self.asked[0]:g}, {self.asked[1]:g}) gives no spline in {d} "
                f"variable(s), so m=c({self.m}, {self.s:g}) is used, as in mgcv."
                + (hint if self.request.is_margin else ""),
                BasisWarning,
            )
        kernel = PowerKernel(round(2 * (self.m + self.s) - d))
        powers = powers_below(self.m, d)
        function, penalty = low_rank(self.knots, kernel, powers, k, up_to, self.sizes.smallest)
        table = table_of(function, sites, k, label)
        rank, null = k - len(powers), len(powers)
        return Construction(
            function, table, (penalty,), (rank,), null, has_ties=self.knots.has_ties
        )


def low_rank(
    knots: KnotSet, kernel: Kernel, powers: IntArray, k: int, up_to: int, smallest: int
) -> tuple[RadialFunction, FloatArray]:
    """Return the basis function and the penalty of a kernel spline of rank k (Wood 2003).

    The columns are E U Z and T, and the penalty is Z'D Z. Here E ≈ U D U' is the kernel matrix, T
    holds the monomials, and Z spans the null space of T'U.
    """
    knots.require(k)
    if k < len(knots.points):
        values, U = knots.iterated_eigenpairs(kernel, k, up_to, smallest)
        D = np.diag(values)
    else:
        U, D = np.eye(k), knots.kernel_matrix(kernel)
    Z = np.linalg.qr(U.T @ monomials(knots.points, powers), mode="complete")[0][:, len(powers) :]
    penalty = np.pad(Z.T @ D @ Z, (0, len(powers)))
    function = RadialFunction(kernel, knots.shift, knots.points, U @ Z, powers)
    return function, (penalty + penalty.T) / 2


def _read_m(request: BasisRequest) -> tuple[float, float]:
    """Return the order m and the frequency power s that the user asked for, by default 2 and 0."""
    m, s, *rest = request.orders(2)
    if rest:
        raise FormulaError(f'{request.label}: m for bs="ds" is an order, or c(order, s).')
    return 2 if m is None else m, s or 0
