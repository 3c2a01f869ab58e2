"""`ns()` and `bs()` of R's splines package: regression splines with no penalty."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spplus.errors import FormulaError, InputError, checks
from spplus.errors.limits import MAX_KNOTS, MAX_POLYNOMIAL_DEGREE, require_memory
from spplus.formula.options import as_vector
from spplus.matrices.arrays import FloatArray


def b_splines(knots: FloatArray, degree: int) -> Any:
    """Return a function of x and a derivative's order, which gives a column for each B-spline."""
    from scipy.interpolate import BSpline

    return BSpline(knots, np.eye(len(knots) - degree - 1), degree)


@dataclass(frozen=True, eq=False)
class Spline:
    """The basis of `ns()` or `bs()`, with its knots fixed by the training rows.

    Beyond the boundary knots, `ns()` continues as a straight line, and `bs()` goes on curving.
    """

    knots: FloatArray
    degree: int
    combinations: FloatArray  # each column weights the B-splines to make a column of the basis
    is_natural: bool

    @classmethod
    def natural(cls, label: str, x: FloatArray, **options: Any) -> "Spline":
        """Return the basis of `ns()`, a cubic spline with no curvature at its boundary knots."""
        knots, kept = _read(label, x, options, degree=3, n_constraints=2)
        curvatures = b_splines(knots, 3)(knots[[0, -1]], 2) @ kept
        return cls(knots, 3, kept @ np.linalg.qr(curvatures.T, mode="complete")[0][:, 2:], True)

    @classmethod
    def plain(cls, label: str, x: FloatArray, degree: Any = 3.0, **options: Any) -> "Spline":
        """Return the basis of `bs()`, which is B-splines with no constraint at the boundary."""
        if degree not in range(1, MAX_POLYNOMIAL_DEGREE + 1):
            raise FormulaError(f"The degree of `{label}` must be a whole number, 1 or more.")
        knots, kept = _read(label, x, options, degree=int(degree), n_constraints=0)
        return cls(knots, int(degree), kept, False)

    def apply(self, x: FloatArray) -> FloatArray:
        splines = b_splines(self.knots, self.degree)
        if not self.is_natural:
            return splines(x) @ self.combinations
        inside = np.clip(x, self.knots[0], self.knots[-1])
        return (splines(inside) + (x - inside)[:, None] * splines(inside, 1)) @ self.combinations


def _read(
    label: str, x: FloatArray, options: dict[str, Any], degree: int, n_constraints: int
) -> tuple[FloatArray, FloatArray]:
    """Read a spline's options, and return its knots and a matrix that picks the B-splines in use.

    The matrix is the identity, less its first column if the spline has no intercept.
    """

    def numbers(name: str) -> list[float]:
        return sorted(checks.number(v, f"{name} in {label}") for v in as_vector(options[name]))

    options = {name: value for name, value in options.items() if value is not None}
    first = int(not checks.flag(options.get("intercept", False), "intercept", "TRUE or FALSE"))
    ends = numbers("Boundary.knots") if "Boundary.knots" in options else [x.min(), x.max()]
    if len(ends) != 2 or not np.any((x >= ends[0]) & (x <= ends[1])):
        raise FormulaError(f"Boundary.knots in `{label}` must be two numbers around the data.")
    inner: Any = numbers("knots") if "knots" in options else []
    if "df" in options and "knots" not in options:
        least = degree + 1 - first - n_constraints
        count = checks.whole_number(options["df"], f"df in {label}", least, MAX_KNOTS) - least
        inner = np.quantile(
            x[(x >= ends[0]) & (x <= ends[1])], np.arange(1, count + 1) / (count + 1)
        )
    count = checks.whole_number(len(inner), f"the number of knots in {label}", 0, MAX_KNOTS)
    require_memory(32 * (len(x) + count) * count, f"`{label}`")
    if not ends[0] < min(inner, default=ends[1]) or not max(inner, default=ends[0]) < ends[1]:
        raise InputError(
            f"`{label}` has a knot at or beyond an end of its range, {ends[0]:g} to {ends[1]:g}, "
            "as where many values are equal. Lower df, or give knots= inside that range."
        )
    knots = np.concatenate([[ends[0]] * (degree + 1), inner, [ends[1]] * (degree + 1)])
    return knots, np.eye(len(knots) - degree - 1)[:, first:]
