"""B-splines with a penalty on differences (Eilers and Marx 1996), or on derivatives (Wood 2017)."""

from typing import Any, ClassVar

import numpy as np

from spplus.errors import FormulaError, InputError
from spplus.errors.limits import MAX_COLUMNS
from spplus.formula.specification import Traits
from spplus.formula.splines import b_splines
from spplus.matrices.arrays import FloatArray
from spplus.smooths.basis import BasisColumns, BasisRequest, Construction, Sizes

_DEFAULT_K = 10
_MARGIN = 0.001  # the knots reach beyond each end of the range by this share of the range


class PSpline:
    """The P-spline basis, bs="ps", where m = c(degree − 1, the order of the differences)."""

    traits: ClassVar[Traits] = Traits(is_thin_plate_if_several=True)
    _is_cyclic = False

    def __init__(self, request: BasisRequest) -> None:
        request.require_one_variable()
        request.require_numbers()
        self.request, (self.name,) = request, request.sites.names
        self.given = request.numeric_knots(self.name) if self.name in request.knots else None
        self.degree, self.orders = self._read_m()
        null = 1 if self._is_cyclic else min(self.orders)
        limit = MAX_COLUMNS, "columns that a term may have"
        self.sizes = Sizes(1, _DEFAULT_K, *limit, n_penalties=len(self.orders), n_unpenalised=null)

    def check(self, k: int) -> None:
        """Refuse a k too small for m, and knots that do not increase or do not cover the data."""
        label, x = self.request.label, self.request.sites.points
        if k < (least := max(self.degree + (not self._is_cyclic), max(self.orders) + 1, 2)):
            raise InputError(f"{label}: k={k} is too small for its m. Set k to {least} or more.")
        knots = self._knots(k)
        if np.any(np.diff(knots) < 0) or not knots[self.degree] < knots[-self.degree - 1]:
            raise InputError(f"The knots for `{self.name}` in {label} must increase.")
        low, high = knots[self.degree], knots[-self.degree - 1]
        if x.min() < low or x.max() > high:
            raise InputError(
                f"{label}: the knots cover {low:g} to {high:g}, but `{self.name}` runs from "
                f"{x.min():g} to {x.max():g}. Widen them."
            )

    @staticmethod
    def columns(points: FloatArray, knots: FloatArray, degree: int, is_cyclic: bool) -> FloatArray:
        """Return the B-splines at the points.

        Beyond the interior knots they repeat if cyclic, and otherwise run straight.
        """
        x, splines = points[:, 0], b_splines(knots, degree)
        low, high = knots[degree], knots[-degree - 1]
        if is_cyclic:
            basis = splines(low + (x - low) % (high - low))
            k = basis.shape[1] - degree
            basis[:, :degree] += basis[:, k:]
            return basis[:, :k]
        inside = np.clip(x, low, high)
        # In R, a spline of degree 1 has no slope at its last knot.
        basis, beyond = splines(inside), (x < low) | ((x > high) & (degree > 1))
        basis[beyond] += (x - inside)[beyond, np.newaxis] * splines(inside[beyond], 1)
        return basis

    def build(self, k: int, up_to: int) -> Construction:
        settings = {"knots": self._knots(k), "degree": self.degree, "is_cyclic": self._is_cyclic}
        function = BasisColumns(PSpline, settings)
        table = self.request.sites.tabulate(function, k, self.request.label)
        roots = [self._penalty_root(k, order) for order in self.orders]
        ranks = tuple(k - (1 if self._is_cyclic else order) for order in self.orders)
        return Construction(function, table, tuple(D.T @ D for D in roots), ranks, k - max(ranks))

    def _penalty_root(self, k: int, order: int) -> FloatArray:
        """Return the difference matrix D of this order, for which the penalty is D'D."""
        return np.diff(np.eye(k), order, axis=0)

    def _read_m(self) -> tuple[int, tuple[int, ...]]:
        """Return the degree of the spline, and a tuple with the order of its differences."""
        m = self.request.m * 2 if len(self.request.m) == 1 else self.request.m or (2, 2)
        first, second, *rest = (2 if value is None else value for value in m)
        if rest or first % 1 or second % 1 or first < -1 or second < self._is_cyclic:
            raise FormulaError(
                f'{self.request.label}: m for bs="{self.request.code}" is two whole numbers: the '
                "degree less 1, and the order of the differences, as in the default m=c(2, 2)."
            )
        return int(first) + 1, (int(second),)

    def _knots(self, k: int) -> FloatArray:
        """Return the user's full set of knots, or else evenly spaced knots for k B-splines."""
        if (user_knots := self._all_given(k + self.degree + 1)) is not None:
            return user_knots
        low, high = self._ends
        low, high = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
        beyond = self.degree * (high - low) / (k - self.degree)
        return np.linspace(low - beyond, high + beyond, k + self.degree + 1)

    @property
    def _ends(self) -> tuple[float, float]:
        """The least and greatest of the user's knots, or of the data if no knots are given."""
        values = self.request.sites.points if self.given is None else self.given
        return values.min(), values.max()

    def _all_given(self, count: int) -> FloatArray | None:
        """Return the user's knots, or None if the user gave no knots or only the two ends.

        Any other number of knots than `count` is refused.
        """
        if self.given is None or len(self.given) == 2:
            return None
        if len(self.given) != count:
            raise InputError(
                f"{self.request.label} needs {count} knots for `{self.name}` at this k and m, or "
                f"just the two ends of its range, not {len(self.given)}."
            )
        return self.given


class CyclicPSpline(PSpline):
    """The cyclic P-spline basis, bs="cp", whose two ends are joined."""

    traits = Traits(has_edges=False, is_thin_plate_if_several=True)
    _is_cyclic = True

    def _penalty_root(self, k: int, order: int) -> FloatArray:
        return np.linalg.matrix_power(np.roll(np.eye(k), 1, axis=0) - np.eye(k), order)

    def _knots(self, k: int) -> FloatArray:
        user_knots = self._all_given(k + 1)
        cycle = np.linspace(*self._ends, k + 1) if user_knots is None else user_knots
        period = cycle[-1] - cycle[0]
        before, after = cycle[k - self.degree : k] - period, cycle[1 : self.degree + 1] + period
        return np.concatenate([before, cycle, after])


class DerivativePenalised(PSpline):
    """The B-spline basis with penalties on integrated squared derivatives, bs="bs".

    m = c(degree, the order of each derivative that is penalised).
    """

    traits = Traits()

    def _penalty_root(self, k: int, order: int) -> FloatArray:
        """Return a matrix D for which D'D is the integrated squared derivative of this order.

        The integral is by Gauss's rule between each two knots, which is exact for these
        polynomials.
        """
        nodes, weights = np.polynomial.legendre.leggauss(self.degree - order + 1)
        knots = self._knots(k)
        interior = knots[self.degree : k + 1, np.newaxis]
        halves = np.diff(interior, axis=0) / 2
        x, weights = (interior[:-1] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()
        return np.sqrt(weights)[:, np.newaxis] * b_splines(knots, self.degree)(x, order)

    def _read_m(self) -> tuple[int, tuple[int, ...]]:
        """Return the degree of the spline, and the orders of the derivatives that are penalised."""
        degree, first, *others = self.request.orders(2)
        degree = (3 if first is None else first + 1) if degree is None else degree
        orders: list[Any] = [max(degree - 1, 0) if first is None else first, *others]
        is_valid = all(
            value is not None and value % 1 == 0 and 0 <= value <= degree
            for value in (degree, *orders)
        )
        if not is_valid or len(set(orders)) < len(orders):
            raise FormulaError(
                f'{self.request.label}: m for bs="bs" is the degree, and then distinct orders of '
                "derivative from 0 to that degree, as in the default m=c(3, 2)."
            )
        return int(degree), tuple(map(int, orders))

    def _knots(self, k: int) -> FloatArray:
        """Return the knots for k B-splines: as for a P-spline, unless the user gave four.

        Of four given knots, the outer two bound the penalty, and the other interior knots are
        spread evenly between the inner two.
        """
        if self.given is None or len(self.given) != 4 or k + self.degree + 1 == 4:
            return super()._knots(k)
        low, inner_low, inner_high, high = np.sort(self.given)
        steps = np.arange(self.degree + 1) * (high - low) / (k - self.degree)
        inner = np.linspace(inner_low, inner_high, k - self.degree - 1)
        return np.concatenate([low - steps[::-1], inner, high + steps])
