"""Cubic regression splines, set by their values at the knots (Wood 2017, section 5.3)."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from spplus.errors import InputError
from spplus.formula.specification import Traits
from spplus.matrices.arrays import FloatArray
from spplus.smooths.basis import BasisRequest, Construction, Sizes
from spplus.smooths.eigen import rule_axes

_DEFAULT_K = 10
_SHRINKAGE = (0.1, 0.01)  # the lines' penalties, as shares of the least positive eigenvalue


@dataclass(frozen=True, eq=False)
class CubicFunction:
    """A cubic spline's basis function. Beyond the knots it repeats if cyclic, or runs straight."""

    knots: FloatArray
    values: FloatArray  # maps the coefficients to the value at each knot
    curvatures: FloatArray  # maps the coefficients to the second derivative at each knot
    is_cyclic: bool

    def __call__(self, points: FloatArray) -> FloatArray:
        x, knots = points[:, 0], self.knots
        if self.is_cyclic:
            x = knots[0] + (x - knots[0]) % (knots[-1] - knots[0])
        left = np.clip(np.searchsorted(knots, x) - 1, 0, len(knots) - 2)
        width = np.diff(knots)[left]
        t = (x - knots[left]) / width
        basis = np.zeros((len(x), self.values.shape[1]))
        for knot, share in ((left, 1 - t), (left + 1, t)):
            inside = np.clip(share, 0, 1)
            cubic = inside**3 - inside + (3 * inside**2 - 1) * (share - inside)
            basis += share[:, np.newaxis] * self.values[knot]
            basis += (cubic * width**2 / 6)[:, np.newaxis] * self.curvatures[knot]
        return basis


class Cubic:
    """The natural spline, bs="cr", or the cyclic one, bs="cc"."""

    traits: ClassVar[Traits] = Traits(is_set_by_values=True, is_thin_plate_if_several=True)

    def __init__(self, request: BasisRequest) -> None:
        request.require_one_variable()
        request.require_numbers()
        self.request = request
        self.is_cyclic = request.code == "cc"
        (self.name,) = request.sites.names
        self.values = request.sites.points[:, 0]
        self.given = request.numeric_knots(self.name) if self.name in request.knots else None
        if self.is_cyclic and self.given is not None and len(self.given) == 2:
            self.values, self.given = np.union1d(self.values, self.given), None
        largest = len(self.values)
        if self.is_cyclic and self.given is not None:
            largest = max(largest, len(self.given))
        limit = f"distinct values of `{self.name}`"
        smallest, null = (4, 1) if self.is_cyclic else (3, 2)
        self.sizes = Sizes(smallest, _DEFAULT_K, largest, limit, n_unpenalised=null)

    def check(self, k: int) -> None:
        """Refuse the user's knots unless there are k of them, in increasing order."""
        if self.given is None:
            return
        if len(self.given) != k:
            ends = ", or just the two ends of the cycle" if self.is_cyclic else ""
            raise InputError(
                f"{self.request.label} has k={k}, but {len(self.given)} knots for "
                f"`{self.name}`. Give k knots{ends}."
            )
        if np.any(np.diff(self.given) <= 0):
            raise InputError(f"The knots for `{self.name}` in {self.request.label} must increase.")

    def build(self, k: int, up_to: int) -> Construction:
        knots = np.quantile(self.values, np.linspace(0, 1, k)) if self.given is None else self.given
        gaps, steps = np.diff(knots), np.diff(np.eye(k), axis=0)
        # A continuous slope at the knots means B·curvatures = D·values.
        d = -steps.T @ (steps / gaps[:, np.newaxis])
        b = np.abs(steps).T @ (np.abs(steps) * gaps[:, np.newaxis]) / 6
        b[np.diag_indices(k)] *= 2
        if self.is_cyclic:
            values = free = np.eye(k - 1)[np.arange(k) % (k - 1)]
        else:
            values, free = np.eye(k), np.eye(k)[:, 1:-1]
        b, d = free.T @ b @ free, free.T @ d @ values
        curvatures = np.linalg.solve(b, d)
        function = CubicFunction(knots, values, free @ curvatures, self.is_cyclic)
        width, penalty = values.shape[1], d.T @ curvatures
        table = self.request.sites.tabulate(function, width, self.request.label)
        return Construction(function, table, ((penalty + penalty.T) / 2,), (k - 2,), width - k + 2)


class CyclicCubic(Cubic):
    """The cyclic cubic spline, bs="cc", whose two ends are joined."""

    traits = Traits(has_edges=False, is_set_by_values=True)


class ShrunkCubic(Cubic):
    """The cubic spline bs="cs", which penalises straight lines a little and so can shrink to 0."""

    def __init__(self, request: BasisRequest) -> None:
        super().__init__(request)
        self.sizes = replace(self.sizes, n_unpenalised=0)

    def build(self, k: int, up_to: int) -> Construction:
        spline = super().build(k, up_to)
        values, vectors = np.linalg.eigh(spline.penalties[0])
        lines = rule_axes(vectors[:, :2])
        penalty = spline.penalties[0] + values[2] * (lines * _SHRINKAGE) @ lines.T
        return Construction(
            spline.function, spline.table, (penalty,), (k,), 0, has_arbitrary_axes=True
        )
