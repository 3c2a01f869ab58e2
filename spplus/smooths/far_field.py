"""The usual thin plate basis at very many sites, patch by patch.

Seen from a small patch, the kernel r² log r² of a distant knot is a rapidly converging series
(Beatson and Newsam 1992). With the site z and the knot w as complex numbers measured from the
patch's centre,

    |z − w|² log|z − w|² = 2 Re Σ_j (a_j |w|² + b_j |z|²) (z/w)^j,

    a = log|w|, −1 − 2 log|w|, 1/(1·2), 1/(2·3), …      b = 1 + log|w|, −1/(1·2), −1/(2·3), …

So all distant knots together add only these few functions of z, and only the near ones are
evaluated site by site. The series is cut where its terms fall below rounding.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from spplus.matrices.arrays import FloatArray
from spplus.matrices.threads import map_blocks
from spplus.matrices.tiled import TiledMatrix
from spplus.smooths import tiling
from spplus.smooths.radial import RadialFunction, monomials, squared_distances

_FAR = 2.5  # a knot is distant beyond this many radii of the patch
_TERMS = 31  # the first term left out is at most 2.5⁻³¹ / (30·31) = 5e-16 of |w|²
_TAIL = 1 / (np.arange(1, _TERMS) * np.arange(2, _TERMS + 1))
_LEAST_PATCH = 500  # for fewer points, the series' coefficients cost more than they save


@dataclass(frozen=True, eq=False)
class BySeries:
    """A thin plate basis function that sums its distant knots by a series where that is quicker.

    It does so when the points are many, and most knots are far from all of them.
    """

    function: RadialFunction

    def __call__(self, points: FloatArray) -> FloatArray:
        if len(points) >= _LEAST_PATCH:
            centred = points - self.function.shift
            _, w, radius = _from_centre(centred, self.function.knots)
            if np.median(np.abs(w)) > _FAR * radius:
                functions, coefficients = _expansion(self.function, centred)
                return functions @ coefficients
        return self.function(points)


def fill_table(function: RadialFunction, points: FloatArray, table: FloatArray, label: str) -> None:
    """Write the basis at the points into the table's leading rows."""
    groups = tiling.patches(points)

    def fill(position: slice) -> None:
        (rows,) = groups[position]
        functions, coefficients = _expansion(function, points[rows] - function.shift)
        table[rows] = functions @ coefficients

    map_blocks(fill, len(groups), 1, f"Basis of {label}")


def tiled_table(function: RadialFunction, points: FloatArray, label: str) -> TiledMatrix:
    """Return the basis at the points as a `TiledMatrix`, using the series for distant knots."""
    width = function.weights.shape[1] + len(function.powers)
    return tiling.tiled_table(
        lambda patch: _expansion(function, patch - function.shift), points, width, label
    )


def _expansion(function: RadialFunction, points: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return two matrices, functions and coefficients, whose product is the basis on a patch.

    The functions are the series' terms, the near knots' kernels and the polynomials, at the patch's
    points.
    """
    z, w, radius = _from_centre(points, function.knots)
    is_near = np.abs(w) < _FAR * radius
    w[is_near] = radius  # any value will do, since their series are left out

    # Both z and 1/w are taken in units of the radius, so that no power overflows.
    inverse_powers, log_w = _powers(radius / w.conj(), first=2.0 * ~is_near), np.log(np.abs(w))
    a_terms, b_terms = inverse_powers * np.abs(w) ** 2, inverse_powers * radius**2
    a_terms[0] *= log_w
    a_terms[1] *= -1 - 2 * log_w
    a_terms[2:] *= _TAIL[:-1, np.newaxis, np.newaxis]
    b_terms[0] *= 1 + log_w
    b_terms[1:] *= -_TAIL[:, np.newaxis, np.newaxis]

    powers = _powers(z / radius, first=1.0).reshape(-1, len(z))
    near = function.kernel(squared_distances(function.knots[is_near], points))
    polynomials = monomials(points, function.powers).T
    functions = np.vstack([powers, powers * np.abs(z / radius) ** 2, near, polynomials])
    far = [terms.reshape(-1, len(w)) @ function.weights for terms in (a_terms, b_terms)]
    radial = np.vstack([*far, function.weights[is_near]])
    return functions.T, block_diag(radial, np.eye(len(polynomials)))


def _from_centre(points: FloatArray, knots: FloatArray) -> tuple[Any, Any, float]:
    """Return the points z and knots w as complex offsets from a patch's centre, and its radius."""
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    z, w = (points - centre) @ [1, 1j], (knots - centre) @ [1, 1j]
    return z, w, float(np.abs(z).max()) or 1.0


def _powers(base: Any, first: FloatArray | float) -> FloatArray:
    """Return the real and imaginary parts of first · base^j, with shape (terms, 2, len(base))."""
    parts, power = np.empty((_TERMS, 2, len(base))), first * np.ones_like(base)
    for part in parts:
        part[:] = power.view(float).reshape(-1, 2).T
        power *= base
    return parts
