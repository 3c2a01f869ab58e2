"""The contrasts of factors, and the orthogonal polynomials that `poly()` shares with them."""

from dataclasses import dataclass

import numpy as np

from spplus.errors import InputError
from spplus.matrices.arrays import FloatArray
from spplus.tables.levels import Contrasts

MAX_ORDERED_LEVELS = 95  # R's contr.poly refuses more


@dataclass(frozen=True, eq=False)
class OrthogonalPolynomials:
    """Orthogonal polynomials, stored as the coefficients of their three-term recurrence.

    With x centred on `mean`, b[j+1] p[j+1] = (x - a[j]) p[j] - b[j] p[j-1], from p[0] = 1 / b[0].
    """

    mean: float
    a: FloatArray
    b: FloatArray

    @classmethod
    def over(cls, x: FloatArray, degree: int) -> "OrthogonalPolynomials":
        """Return the polynomials that are orthonormal over the points x."""
        mean = float(x.mean())
        return cls(mean, *_lanczos(x - mean, degree)[1:])

    def at(self, x: FloatArray) -> FloatArray:
        """Return the polynomials' values at x as an (n, degree) matrix, without the constant."""
        centred = x - self.mean
        columns = np.empty((len(x), len(self.a)), order="F")
        previous, current = np.zeros(len(x)), np.full(len(x), 1 / self.b[0])
        for j, shift in enumerate(self.a):
            columns[:, j] = ((centred - shift) * current - self.b[j] * previous) / self.b[j + 1]
            previous, current = current, columns[:, j]
        return columns


def polynomial_contrasts(n_levels: int) -> FloatArray:
    """Return R's contr.poly, a matrix of shape (n_levels, n_levels - 1)."""
    return _lanczos(np.arange(n_levels) - (n_levels - 1) / 2, n_levels - 1)[0][:, 1:]


def polynomial_contrast_names(n_levels: int) -> list[str]:
    return [".L", ".Q", ".C", *(f"^{degree}" for degree in range(4, n_levels))][: n_levels - 1]


def _lanczos(x: FloatArray, degree: int) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the orthonormal polynomials' values at x, and their recurrence's `a` and `b`."""
    columns = np.empty((len(x), degree + 1), order="F")
    a, b = np.empty(degree), np.full(degree + 1, np.sqrt(len(x)))
    columns[:, 0] = 1 / b[0]
    for j in range(degree):
        raised, lower = x * columns[:, j], columns[:, : j + 1]
        a[j] = raised @ columns[:, j]
        for _ in range(2):  # the second pass removes what rounding left of the lower degrees
            raised -= lower @ (lower.T @ raised)
        b[j + 1] = np.linalg.norm(raised)
        columns[:, j + 1] = raised / b[j + 1]
    return columns, a, b


def declared_contrasts(variable: str, contrasts: Contrasts) -> tuple[tuple[str, ...], FloatArray]:
    """Return the column names and the (levels, columns) matrix of a factor's contrasts from R."""
    _, levels, function, *rows = contrasts
    if rows:
        return function, np.array(rows)
    n = len(levels)
    numbered, unit = tuple(str(j + 1) for j in range(n - 1)), np.eye(n)
    match function:
        case "contr.treatment":
            return levels[1:], unit[:, 1:]
        case "contr.SAS":
            return levels[:-1], unit[:, :-1]
        case "contr.sum":
            return numbered, unit[:, :-1] - unit[:, -1:]
        case "contr.helmert":
            return numbered, (unit * np.arange(n) - np.triu(np.ones((n, n)), 1))[:, 1:]
        case "contr.poly" if n <= MAX_ORDERED_LEVELS:
            return tuple(polynomial_contrast_names(n)), polynomial_contrasts(n)
    raise InputError(
        f"`{variable}` has the contrasts {function!r} from its R file, which spplus lacks. Save "
        f"them as a matrix, by contrasts({variable}) <- as.matrix(contrasts({variable})) in R, or "
        f"write factor({variable}) for the usual ones."
    )
