"""Leading eigenpairs as mgcv's `slanczos` gives them (Demmel 1997, section 7.2).

It stops once the residuals are small beside the *largest* eigenvalue. A smooth correlation's last
kept eigenvalues are of that size too, so their vectors have not converged, and mgcv's basis is
not the exact one. Only the same iteration, from the same start to the same step, reproduces it.
"""

import numpy as np

from spplus.errors import TiedEigenvaluesWarning, warn
from spplus.matrices.arrays import FloatArray
from spplus.smooths.eigen import TIED, rule_signs, ties
from spplus.smooths.lanczos import lanczos, upper_product

_TOLERANCE = np.finfo(float).eps ** 0.5


def eigenpairs_as_in_mgcv(matrix: FloatArray, k: int) -> tuple[FloatArray, FloatArray] | None:
    """The k pairs of largest magnitude, by falling signed value, as "gp", "ds" and "sos" get them.

    None where eigenvalues are tied, since rounding then steers the iteration.
    """
    values, vectors = _iterate(matrix, k)
    if len(values) <= k or any(ties(values[: k + 1])):
        return None
    order = np.argsort(-values[:k])
    return values[order], vectors[:, order] * rule_signs(vectors[:, order])


def misses_a_tie(matrix: FloatArray, leading: FloatArray) -> bool:
    """Whether a thin plate spline's iteration may stop short of these exact eigenvalues.

    Of two equal eigenvalues it sees the second only when rounding errors have grown into it.
    mgcv runs a spline's for somewhat longer than this, which leaves a margin for its rounding.
    """
    found = _iterate(matrix, len(leading))[0][: len(leading)]
    return len(found) < len(leading) or not np.allclose(abs(found), abs(leading), TIED, 0)


def warn_of_symmetry(label: str, remedy: str) -> None:
    warn(
        f"{label}: the sites are so regular that eigenvalues are equal, and mgcv's iteration can "
        f"miss some of them. This basis has them all, so mgcv's fit may differ. {remedy}",
        TiedEigenvaluesWarning,
    )


def _iterate(matrix: FloatArray, k: int) -> tuple[FloatArray, FloatArray]:
    """All the Ritz values by falling magnitude, and the vectors of the first k.

    There are none if the iteration runs out of new directions.
    """
    n = len(matrix)
    check_every = max(1, min(max(10, k // 2), n // 10))
    basis = np.empty((n, n))
    for step, known in enumerate(lanczos(upper_product(matrix), _start(n), basis)):
        is_last = step == n - 1
        if not is_last and known.is_exhausted:
            return np.empty(0), np.empty((n, 0))
        if is_last or (step >= k and step % check_every == 0):
            values, vectors, residuals = known.ritz()
            if residuals[:k].max() < _TOLERANCE * abs(values[0]):
                break
    return values, basis[: len(known)].T @ vectors[:, :k]


def _start(n: int) -> FloatArray:
    """Draws from a small congruential generator, centred on zero."""
    states = [1]
    for _ in range(n):
        states.append((106 * states[-1] + 1283) % 6075)
    return np.array(states[1:]) / 6075 - 0.5
