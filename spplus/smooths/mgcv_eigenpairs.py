"""Leading eigenpairs as mgcv's `slanczos` gives them (Demmel 1997, section 7.2).

That iteration stops once the residuals are small beside the *largest* eigenvalue. For a smooth
correlation, the last kept eigenvalues are as small as those residuals, so their vectors have not
converged, and mgcv's basis is not exact. Only the same iteration, from the same start to the same
step, reproduces that basis.
"""

import numpy as np

from spplus.errors import TiedEigenvaluesWarning, warn
from spplus.matrices.arrays import FloatArray
from spplus.smooths.eigen import TIED, rule_signs, ties
from spplus.smooths.lanczos import lanczos, upper_product

_TOLERANCE = np.finfo(float).eps ** 0.5


def eigenpairs_as_in_mgcv(matrix: FloatArray, k: int) -> tuple[FloatArray, FloatArray] | None:
    """Return the k eigenvalues of largest magnitude and their vectors, as mgcv finds them.

    They are sorted by falling signed value, and serve "gp", "ds" and "sos". Return None if
    eigenvalues are tied, since rounding then steers the iteration.
    """
    values, vectors = _iterate(matrix, k)
    if len(values) <= k or any(ties(values[: k + 1])):
        return None
    order = np.argsort(-values[:k])
    return values[order], vectors[:, order] * rule_signs(vectors[:, order])


def misses_a_tie(matrix: FloatArray, leading: FloatArray) -> bool:
    """Return True if mgcv's iteration for a thin plate spline may miss one of these eigenvalues.

    `leading` holds the exact values. The iteration sees the second of two equal eigenvalues only
    when rounding errors have grown along its vector. mgcv iterates somewhat longer for a spline
    than this check does, which leaves a margin for its rounding.
    """
    iterated = _iterate(matrix, len(leading))[0][: len(leading)]
    return len(iterated) < len(leading) or not np.allclose(abs(iterated), abs(leading), TIED, 0)


def warn_of_symmetry(label: str, remedy: str) -> None:
    """Warn that regular sites give equal eigenvalues, some of which mgcv may miss."""
    warn(
        f"{label}: the sites are so regular that eigenvalues are equal, and mgcv's iteration can "
        f"miss some of them. This basis has them all, so mgcv's fit may differ. {remedy}",
        TiedEigenvaluesWarning,
    )


def _iterate(matrix: FloatArray, k: int) -> tuple[FloatArray, FloatArray]:
    """Iterate as mgcv does, and return all the Ritz values and the vectors of the first k.

    The values are in order of falling magnitude. Both arrays are empty if the iteration runs out of
    new directions.
    """
    n = len(matrix)
    check_every = max(1, min(max(10, k // 2), n // 10))
    basis = np.empty((n, n))
    for step, tridiagonal in enumerate(lanczos(upper_product(matrix), _start(n), basis)):
        is_last = step == n - 1
        if not is_last and tridiagonal.is_exhausted:
            return np.empty(0), np.empty((n, 0))
        if is_last or (step >= k and step % check_every == 0):
            values, vectors, residuals = tridiagonal.ritz()
            if residuals[:k].max() < _TOLERANCE * abs(values[0]):
                break
    return values, basis[: len(tridiagonal)].T @ vectors[:, :k]


def _start(n: int) -> FloatArray:
    """Return mgcv's starting vector: n draws of a small congruential generator, centred on zero."""
    states = [1]
    for _ in range(n):
        states.append((106 * states[-1] + 1283) % 6075)
    return np.array(states[1:]) / 6075 - 0.5
