"""A few eigenpairs of largest magnitude, to full precision, by block Lanczos iteration.

A kernel's eigenvalues fall quickly, so k of them need about 2k directions. Where that is a small
part of the matrix, this is much faster than reducing all of it.
"""

import numpy as np
from scipy import linalg

from spplus.arrays import FloatArray

_BLOCK = 8  # more than one, so that equal eigenvalues show as such
_WORTHWHILE = 0.36  # the expected directions, as a share of the matrix's size


def leading_eigenpairs(matrix: FloatArray, count: int) -> tuple[FloatArray, FloatArray] | None:
    """By falling magnitude. None where the iteration would not be the faster way."""
    n, next_check = len(matrix), 2 * count + 11 * _BLOCK
    if next_check > _WORTHWHILE * n:
        return None
    basis, projected = np.empty((n // 2, n)), np.zeros((n // 2, n // 2))
    block, _ = _orthonormal(np.random.default_rng(0).standard_normal((_BLOCK, n)))
    for size in range(_BLOCK, n // 2 + 1, _BLOCK):
        basis[size - _BLOCK : size] = block
        known, images = basis[:size], block @ matrix
        projected[size - _BLOCK : size, :size] = inside = images @ known.T
        block, beyond = _orthonormal(images - inside @ known)
        # A second pass removes what rounding left of the known directions.
        block, left = _orthonormal(block - (block @ known.T) @ known)
        if np.abs(np.diag(left)).min() < 0.5:
            return None  # the matrix has no further directions above rounding
        if size >= next_check:
            values, vectors = linalg.eigh(projected[:size, :size], driver="evd")
            best = np.argsort(-np.abs(values), kind="stable")[:count]
            residuals = np.linalg.norm(beyond @ vectors[-_BLOCK:, best], axis=0)
            if residuals.max() <= np.finfo(float).eps * abs(values[best[0]]):
                return values[best], known.T @ vectors[:, best]
            next_check = int(1.15 * size)
    return None


def _orthonormal(rows: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Orthonormal rows Q, and the R for which the given rows are R'Q."""
    Q, R = linalg.qr(rows.T, mode="economic", check_finite=False)
    return Q.T, R
